"""The picture of `owr clocks`: each clock over time, its Allan deviation, and the timing error."""

from typing import Any

import numpy as np

from owrcli.assessment.timing.document import METHODS, ClockReport
from owrcli.assessment.timing.series import FrequencySeries
from owrcli.formats.files.source import PathName
from owrcli.presentation.plots.canvas import MARKERS, colour, label, picture, short_ids
from owrcli.presentation.plots.clocks import MOST_NAMED, UNNAMED, line_style


def draw_stability(report: ClockReport, series: FrequencySeries, path: PathName) -> None:
    with picture(path, (12, 7.5)) as figure:
        panels = figure.subplot_mosaic([["offset", "allan"], ["detrended", "timing"]])
        _draw_clocks(figure, panels, report, series)
        _draw_timing(panels["timing"], report)


def _draw_clocks(figure: Any, panels: Any, report: ClockReport, series: FrequencySeries) -> None:
    """Draw every clock in three panels. Those that wander most get a colour and a name."""
    clocks = list(report.anchors.values())
    ids = short_ids(list(report.anchors), 8)
    wander = np.array([clock.wander or 0 for clock in clocks])
    named = np.sort(np.argsort(-wander)[:MOST_NAMED]).tolist()
    time_s = (np.arange(series.frequency.shape[1]) + 0.5) * series.step_s
    lines = []
    for number, clock in enumerate(clocks):
        look = {"linewidth": 1.2} | (
            line_style(named.index(number)) if number in named else UNNAMED
        )
        (line,) = panels["offset"].plot(time_s, 1e6 * series.frequency[number], **look)
        panels["detrended"].plot(time_s, 1e9 * series.detrended[number], **look)
        taus_s = [point.tau for point in clock.allan]
        panels["allan"].plot(taus_s, [point.deviation for point in clock.allan], marker=".", **look)
        if number in named:
            lines.append(line)
    figure.legend(lines, [ids[number] for number in named], loc="outside lower center", ncols=8)

    panels["offset"].set(title=f"Offset from {label(report.reference)}", ylabel="ppm")
    panels["detrended"].set(
        title="The same without drift and warm-up", ylabel="ppb", xlabel="seconds from the start"
    )
    panels["allan"].set(title="Allan deviation of each clock", xlabel="averaging time (s)")
    if any(clock.allan for clock in clocks):
        _log_axes(panels["allan"])


def _draw_timing(axes: Any, report: ClockReport) -> None:
    axes.set(title="Timing error of an arrival", xlabel="beacon interval (s)", ylabel="cm RMS")
    if not report.timing:
        return
    intervals_s = [row.interval for row in report.timing]
    for number, method in enumerate(METHODS):
        error_m = np.array([getattr(row, method) for row in report.timing], dtype=float)
        axes.plot(
            intervals_s, 100 * error_m, marker=MARKERS[number], color=colour(number), label=method
        )
    axes.axhline(100 * report.noise, color="0.3", linestyle="--", label="the radios' own noise")
    _log_axes(axes)
    axes.legend()


def _log_axes(axes: Any) -> None:
    """Make both axes logarithmic, with labels in plain text."""
    from matplotlib.ticker import LogLocator, NullFormatter

    axes.set(xscale="log", yscale="log")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if axis is axes.xaxis else (1, 3)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
