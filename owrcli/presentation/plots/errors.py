"""A report's picture: the floor map, the error's distribution, and the error over time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from owrcli.assessment.reporting.document import LABELS
from owrcli.assessment.reporting.figures import RunFigures
from owrcli.assessment.reporting.points import FixPoints, Points
from owrcli.assessment.reporting.residuals import MOST_TIME_BINS
from owrcli.assessment.reporting.sizes import Sizes
from owrcli.common.arrays import (
    Floats,
    Ints,
    changes,
    group_mean,
    group_numbers,
    group_quantile,
    order_by,
    take,
)
from owrcli.estimation.fixes.neighbours import find_gaps
from owrcli.formats.anchors import Anchors
from owrcli.formats.files.source import PathName
from owrcli.presentation.plots.canvas import (
    COLOURS,
    DASHES,
    MARKERS,
    LegendEntry,
    colour,
    floor_map,
    good_to_bad_colours,
    label,
    legend,
    picture,
)
from owrcli.presentation.plots.floor_plan import FloorPlan, draw_floor_plan
from owrcli.presentation.plots.gaps import Gaps, has_position, has_truth

# For memory, a picture is made from a sample of about this many rows of each run.
_SAMPLE_ROWS = 200_000
# For speed, a panel draws at most this many of them as dots.
_MOST_DOTS = 30_000
# Without errors, this many runs get a map each, and a legend names the tags if they are this few.
_MOST_MAPS = 3
_MOST_NAMED_TAGS = 14
# More fixes than this are drawn so small that the truth must go behind them.
_MOST_UNDER_TRUTH = 2_500
# Truth that stands at no more places than this is drawn as crosses.
_MOST_CROSSES = 200
# The truth's line is broken where it leaps further than this.
_LONGEST_LINE_M = 2.0
# Where a tag was not heard. It is on no scale of errors.
_UNHEARD_COLOUR = "#7b1fa2"
# A distribution is drawn through every fifth of a percent.
_CURVE_SHARES = np.linspace(0, 1, 501)
_AT_P50 = 250
_AT_P99 = 495
# Curves whose medians are further apart than this share a logarithmic axis.
_LOG_RATIO = 8
# A bin of time has at least this many errors, on average, to take its percentiles from.
_ROWS_PER_BIN = 25
# Keeps an axis from having no length where all errors are 0. It is in the picture's unit.
_LEAST_AXIS = 1e-6


@dataclass(frozen=True)
class _Unit:
    """Centimetres or metres."""

    name: str
    scale: float  # how many of it make a metre


def draw_report(
    runs: list[RunFigures], anchors: Anchors | None, plan: FloorPlan | None, path: PathName
) -> None:
    """Draw the runs' errors, with a map of the first; or if none has any, a map of each."""
    measured = [(run, run.headline) for run in runs if run.headline]
    if not measured:
        _draw_maps(runs[:_MOST_MAPS], anchors, plan, path)
        return
    least_m = min(getattr(run.run.errors, kind).p50 for run, kind in measured)
    unit = _Unit("cm", 100) if least_m < 1 else _Unit("m", 1)
    first, first_kind = measured[0]
    error_name = _error_name(first_kind, unit)
    if len(runs) == 1:
        curves = [(LABELS[kind], sizes) for kind, sizes in first.sizes.items() if sizes.count]
    else:
        curves = [(label(run.run.name), run.sizes[kind]) for run, kind in measured]

    with picture(path, (12, 6.2)) as figure:
        layout = [["map", "curves"], ["map", "time"]]
        panels = figure.subplot_mosaic(layout, width_ratios=[1.15, 1])
        draw_floor_plan(panels["map"], plan)
        _draw_error_map(panels["map"], first, first_kind, unit, anchors)
        _draw_distributions(panels["curves"], curves, unit)
        panels["curves"].set_xlabel(f"error ({unit.name})" if len(runs) == 1 else error_name)
        for number, (run, kind) in enumerate(measured):
            points = run.sample(_SAMPLE_ROWS)
            error = points.size_m(kind) * unit.scale
            since_s = points.time_s - run.shown.start_s
            _draw_over_time(panels["time"], since_s, error, number, alone=len(measured) == 1)
        panels["time"].set_ylabel(error_name)


def _error_name(kind: str, unit: _Unit) -> str:
    return f"{LABELS[kind]} error ({unit.name})"


def _draw_maps(
    runs: list[RunFigures], anchors: Anchors | None, plan: FloorPlan | None, path: PathName
) -> None:
    with picture(path, (7.5 * len(runs), 7)) as figure:
        panels = figure.subplots(1, len(runs), squeeze=False)[0]
        for run, axes in zip(runs, panels, strict=True):
            draw_floor_plan(axes, plan)
            _draw_fixes(axes, run, anchors)


def _thinned(rows: Ints) -> Ints:
    """Return at most `_MOST_DOTS` of these rows, in order, and the same ones on every run."""
    return np.sort(np.random.default_rng(0).permutation(rows)[:_MOST_DOTS])


def _dot_area(dots: int) -> float:
    """Return a dot's area in square points. The more there are, the smaller each is."""
    return float(np.clip(12_000 / max(dots, 1), 2, 14))


def _part_of(shown: int, total: int) -> str:
    return f"{total:,}" if shown == total else f"{shown:,} of {total:,}"


def _draw_fixes(axes: Any, run: RunFigures, anchors: Anchors | None) -> None:
    """Draw a map of the fixes, coloured by their tag."""
    points = run.sample(_SAMPLE_ROWS)
    entries = floor_map(axes, anchors)
    rows = _thinned(np.flatnonzero(~np.isnan(points.position_m[:, 0])))
    for number, tag in enumerate(np.unique(points.tag[rows])):
        x_m, y_m, _ = points.position_m[rows[points.tag[rows] == tag]].T
        look = {
            "color": colour(number),
            "linestyle": "",
            "marker": MARKERS[number // len(COLOURS) % len(MARKERS)],
            "markeredgewidth": 0,
        }
        axes.plot(x_m, y_m, markersize=_dot_area(len(rows)) ** 0.5, rasterized=True, **look)
        if len(run.tags) <= _MOST_NAMED_TAGS:
            (full_size,) = axes.plot([], [], **look)
            entries.append((full_size, f"tag {label(run.tags[tag], 16)}"))
    axes.set_title(f"{label(run.run.name, 40)}: {_part_of(len(rows), run.run.counts.solved)} fixes")
    if len(rows) == 0:
        axes.text(0.5, 0.5, "no ok fixes to draw", transform=axes.transAxes, ha="center")
    legend(axes, entries, columns=5)


def _draw_error_map(
    axes: Any, run: RunFigures, kind: str, unit: _Unit, anchors: Anchors | None
) -> None:
    """Draw a map of the fixes, coloured by their error. A measurement is drawn at its truth."""
    points = run.sample(_SAMPLE_ROWS)
    error = points.size_m(kind) * unit.scale
    matched = np.flatnonzero(~np.isnan(error))
    entries = floor_map(axes, anchors)
    if isinstance(points, FixPoints):
        entries += _draw_background(axes, run, points)
        place_m = points.position_m
        noun = "fixes"
    else:
        place_m = points.truth_m
        noun = f"{kind}s"
    # In any fixed order, the last drawn would colour a crowded map.
    rows = np.random.default_rng(0).permutation(_thinned(matched))
    dots = axes.scatter(
        *place_m[rows, :2].T,
        c=error[rows],
        s=_dot_area(len(rows)),
        cmap=good_to_bad_colours(),
        vmin=0,
        vmax=max(np.quantile(error[rows], 0.99), _LEAST_AXIS),
        linewidths=0,
        rasterized=True,
        zorder=2,
    )
    name = _error_name(kind, unit)
    axes.figure.colorbar(dots, ax=axes, label=name, extend="max", shrink=0.8, pad=0.02)
    count = _part_of(len(rows), run.sizes[kind].count)
    axes.set_title(f"{label(run.run.name, 24)}: {count} {noun}")
    legend(axes, entries)


def _draw_background(axes: Any, run: RunFigures, points: FixPoints) -> list[LegendEntry]:
    """Draw the truth, the marks' names, where tags went unheard, and the fixes with no truth."""
    entries = [(_draw_truth(axes, run, points), "truth")]
    unmatched = _thinned(np.flatnonzero(has_position(points) & ~points.matched))
    if len(unmatched):
        look = {"color": "0.7", "markersize": 1.5, "zorder": 1, "rasterized": True}
        entries.append((axes.plot(*points.position_m[unmatched, :2].T, ".", **look)[0], "no truth"))
    unheard_m = run.availability.unheard.place_m
    if not np.isnan(unheard_m).all():
        look = {"color": _UNHEARD_COLOUR, "markersize": 4, "zorder": 4}
        entries.append((axes.plot(*unheard_m.T, "x", **look)[0], "not heard"))
    named = {(stop.name, *stop.truth[:2]) for stop in run.run.stops if stop.name and stop.truth}
    for name, *place_m in sorted(named)[:_MOST_CROSSES]:
        place = {"xytext": (0, -13), "textcoords": "offset points", "ha": "center"}
        axes.annotate(label(str(name)), place_m, fontsize=8, zorder=6, **place)
    return entries


def _draw_truth(axes: Any, run: RunFigures, points: Points) -> Any:
    """Draw still tags and stops as crosses, and tracks as lines or dots. Return a legend handle."""
    look = {"color": COLOURS[1], "rasterized": True}
    rows = np.flatnonzero(has_truth(points))
    rows = rows[order_by(points.tag[rows], points.time_s[rows])]
    place_m = points.truth_m[rows, :2]

    spots_m = place_m[changes(*place_m.T)]
    stands_still = len(spots_m) <= max(len(rows) / 3, 1)
    if stands_still and len(spots_m) <= _MOST_CROSSES:
        return axes.plot(*spots_m.T, "+", markersize=9, zorder=4, **look)[0]

    breaks = changes(points.tag[rows]) | Gaps.of(run, has_truth).breaks(take(points, rows))
    breaks[1:] |= np.linalg.norm(np.diff(place_m, axis=0), axis=1) > _LONGEST_LINE_M
    is_scattered = breaks.mean() > 0.5
    if is_scattered or len(rows) > _MOST_DOTS:
        dots_m = place_m[_thinned(np.arange(len(rows)))]
        return axes.plot(*dots_m.T, ".", markersize=0.6, zorder=1, **look)[0]

    line_m = np.insert(place_m, np.flatnonzero(breaks), np.nan, axis=0)  # NaN breaks a line
    zorder = 1 if len(rows) > _MOST_UNDER_TRUTH else 3
    return axes.plot(*line_m.T, linewidth=0.5, zorder=zorder, **look)[0]


def _line_style(number: int) -> dict[str, Any]:
    return {"color": colour(number), "linestyle": DASHES[number % len(DASHES)]}


def _draw_distributions(axes: Any, curves: list[tuple[str, Sizes]], unit: _Unit) -> None:
    """Draw the cumulative distribution of each of some named sizes, the 3-D error first."""
    last_name, _ = curves[-1]
    if last_name == LABELS["spatial"]:
        curves = curves[::-1]
    lines = []
    names = []
    medians = []
    reach = _LEAST_AXIS
    for number, (name, sizes) in enumerate(curves):
        curve = sizes.curve_m(_CURVE_SHARES) * unit.scale
        p50, p95 = sizes.quantiles_m([0.5, 0.95]) * unit.scale
        lines += axes.plot(curve, 100 * _CURVE_SHARES, **_line_style(number))
        names.append(f"{name}: p50 {p50:.3g}, p95 {p95:.3g} {unit.name}")
        medians.append(max(curve[_AT_P50], _LEAST_AXIS))
        reach = max(reach, min(curve[-1], 1.3 * curve[_AT_P99]))  # a few outliers are cut off
    axes.set(title="Error distribution", ylabel="share within (%)", xlim=(0, reach), ylim=(0, 101))
    are_far_apart = max(medians) > _LOG_RATIO * min(medians)
    none_is_near_zero = _LOG_RATIO * min(medians) > 1e-3
    if are_far_apart and none_is_near_zero:
        axes.set(xlim=(min(medians) / 10, reach), xscale="log")
        axes.xaxis.set_major_formatter("{x:g}")
    axes.legend(lines, names, loc="lower right", frameon=True, edgecolor="none", fontsize=8)


def _draw_over_time(axes: Any, since_s: Floats, error: Floats, number: int, alone: bool) -> None:
    """Draw the nth run's median error over time; and if it is alone, its p95 and each error too.

    Errors that lack times are drawn by their row instead.
    """
    known = ~np.isnan(error)
    is_timed = not np.isnan(since_s[known]).any()
    elapsed = since_s if is_timed else np.arange(len(error), dtype=float)
    elapsed = elapsed[known]
    error = error[known]

    middles, p50, p95 = _running_percentiles(elapsed, error)

    if alone:
        rows = _thinned(np.arange(len(error)))
        area = _dot_area(len(rows)) / 2
        axes.scatter(
            elapsed[rows], error[rows], s=area, color="0.75", linewidths=0, rasterized=True
        )
        axes.plot(middles, p95, color=COLOURS[1], linestyle="--", linewidth=1, label="p95")
    axes.plot(middles, p50, linewidth=1.2, label="median", **_line_style(number))
    if alone:
        axes.legend(loc="upper right", ncols=2)
    axes.set(
        title="Error over time" if alone else "Median error over time",
        xlabel="seconds from the start" if is_timed else "row",
    )
    _, top_so_far = axes.get_ylim()
    top = max(1.15 * np.nanmax(error if alone else p50), _LEAST_AXIS)
    axes.set_ylim(0, top if number == 0 else max(top_so_far, top))


def _running_percentiles(elapsed: Floats, error: Floats) -> Floats:
    """Return the middle, p50 and p95 of each bin of time, with NaN wherever a gap parts two."""
    order = np.argsort(elapsed)
    elapsed = elapsed[order]
    bins = int(np.clip(len(error) // _ROWS_PER_BIN, 1, MOST_TIME_BINS))
    width = max(float(np.ptp(elapsed)), 1e-9) / bins
    after_gap = find_gaps(np.zeros(len(elapsed), dtype=int), elapsed)
    begins_bin = after_gap | changes(np.minimum((elapsed - elapsed[0]) // width, bins - 1))
    in_bin = group_numbers(begins_bin)
    percentiles = group_quantile(in_bin, error[order], in_bin[-1] + 1, np.array([[0.5], [0.95]]))
    line = np.vstack([group_mean(in_bin, elapsed, 0), percentiles])
    return np.insert(line, np.flatnonzero(after_gap[begins_bin]), np.nan, axis=1)
