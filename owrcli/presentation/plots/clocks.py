"""A calibration's picture: each clock's offset over time, and the links on the floor map."""

from typing import Any

import numpy as np

from owrcli.estimation.calibration.frames import FrameCalibration
from owrcli.formats.anchors import Anchors
from owrcli.formats.files.source import PathName
from owrcli.presentation.plots.biases import biases_height_in, draw_biases
from owrcli.presentation.plots.canvas import floor_map, label, legend, picture, short_ids, style
from owrcli.presentation.plots.links import arc, draw_links

_MOST_NAMED = 14


def draw_calibration(site: FrameCalibration, anchors: Anchors | None, path: PathName) -> None:
    """What the truth showed, if there was any, goes below; or alone, if there are no clocks."""
    clocks = len(site.series.time_s) > 0 or anchors is None
    biases = anchors is not None and (site.calibration.learnt is not None or not clocks)
    heights = [6.2] * clocks + [biases_height_in(len(anchors.ids)) if anchors else 0] * biases
    with picture(path, (12.5 if anchors else 7, sum(heights))) as figure:
        parts = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
        if clocks:
            panels = parts[0].subplot_mosaic("OL;WL" if anchors else "O;W")
            _offsets(panels["O"], panels["W"], site)
            if anchors:
                _links(panels["L"], site, anchors)
        if anchors and biases:
            draw_biases(parts[-1], site.calibration, anchors)


def _offsets(whole: Any, wander: Any, site: FrameCalibration) -> None:
    """Offsets are tens of ppm apart and wander by tenths, so the wander gets its own panel."""
    series, described = site.series, site.calibration.anchors
    start_s = np.min(series.time_s - series.length_s / 2) if len(series.time_s) else 0
    spread = np.array([anchor.offset_sigma_ppm or 0 for anchor in described.values()])
    named, entries, marks = np.sort(np.argsort(-spread)[:_MOST_NAMED]).tolist(), [], []
    ids = short_ids(list(described), 6)
    for number, anchor in enumerate(described.values()):
        rows = np.flatnonzero(series.anchor == number)
        if len(rows) == 0:
            continue
        rows = rows[np.argsort(series.time_s[rows])]
        time_s, offset_ppm = series.time_s[rows] - start_s, series.offset_ppm[rows]
        restarts_s = [b.end_s - start_s for b in site.breaks if b.anchor == number and b.restart]
        silent = np.flatnonzero(np.diff(time_s) > 2 * series.length_s.max()) + 1
        look = style(named.index(number)) if number in named else {"color": "0.8", "zorder": 1}
        for axes, values in ((wander, offset_ppm - (anchor.offset_ppm or 0)), (whole, offset_ppm)):
            (line,) = axes.plot(
                *(np.insert(v, silent, np.nan) for v in (time_s, values)), linewidth=1.2, **look
            )
            if restarts_s:
                marks = axes.plot(restarts_s, np.interp(restarts_s, time_s, values), "kx", zorder=5)
        if number in named:
            entries.append((line, ids[number]))
    whole.set(title=f"Offset from {label(site.calibration.reference)}", ylabel="ppm")
    wander.set(title="Offset less its mean", ylabel="ppm", xlabel="seconds from the start")
    handles, names = (
        zip(*entries, *((mark, "restart") for mark in marks), strict=True) if entries else ((), ())
    )
    wander.legend(
        handles,
        names,
        loc="upper center",
        bbox_to_anchor=(0.5, -0.22),
        ncols=7 if max(map(len, ids)) <= 4 else 5,
        fontsize=8,
    )


def _links(axes: Any, site: FrameCalibration, anchors: Anchors) -> None:
    from matplotlib.collections import LineCollection

    entries, place_m = (
        floor_map(axes, anchors),
        dict(zip(anchors.ids, anchors.position_m[:, :2], strict=True)),
    )
    links = sorted(site.calibration.links, key=lambda link: abs(link.excess or 0))
    if one_way := [arc(place_m[n.a], place_m[n.b]) for n in links if n.excess is None]:
        lines = LineCollection(one_way, colors="0.6", linestyles=":", linewidths=0.8)
        entries.append((axes.add_collection(lines), "one-way: excess unknown"))
    if ranged := [link for link in links if link.excess is not None]:
        ends_m = np.array([(place_m[link.a], place_m[link.b]) for link in ranged])
        wrong = np.array([bool({"long", "short"} & set(link.faults)) for link in ranged])
        draw_links(axes, ends_m, np.array([link.excess for link in ranged]), wrong)
    for name, anchor in site.calibration.anchors.items():
        if anchor.suggested_position:
            x_m, y_m = zip(place_m[name], anchor.suggested_position[:2], strict=True)
            (line,) = axes.plot(x_m, y_m, "-o", color="#D55E00", markevery=[1], zorder=6)
            entries.append((line, f"where its ranges put {label(name, 12)}"))
    axes.set_title("Links, by how much longer they read than surveyed")
    legend(axes, entries)
