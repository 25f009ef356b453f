"""A calibration's picture: each clock's offset over time, and the links on the floor map."""

from typing import Any

import numpy as np

from owrcli.estimation.calibration.frames import FrameCalibration
from owrcli.formats.anchors import Anchors
from owrcli.formats.files.source import PathName
from owrcli.presentation.plots.biases import biases_height_in, draw_biases
from owrcli.presentation.plots.canvas import (
    COLOURS,
    DASHES,
    LegendEntry,
    colour,
    floor_map,
    label,
    legend,
    picture,
    short_ids,
)
from owrcli.presentation.plots.links import arc, draw_links

# Of the part with the offsets and the links.
_CLOCKS_HEIGHT_IN = 6.2
# This many clocks, those with the largest sigmas, get a colour and a name. The rest are grey.
MOST_NAMED = 14
UNNAMED: dict[str, Any] = {"color": "0.8", "zorder": 1}


def draw_calibration(site: FrameCalibration, anchors: Anchors | None, path: PathName) -> None:
    """Draw the clocks and the links, and below them the biases if there was truth.

    A recording with no clocks gets the biases alone.
    """
    shows_clocks = len(site.series.time_s) > 0 or anchors is None
    shows_biases = site.calibration.learnt is not None or not shows_clocks
    heights_in = []
    if shows_clocks:
        heights_in.append(_CLOCKS_HEIGHT_IN)
    if anchors and shows_biases:
        heights_in.append(biases_height_in(len(anchors.ids)))

    with picture(path, (12.5 if anchors else 7, sum(heights_in))) as figure:
        parts = figure.subfigures(len(heights_in), squeeze=False, height_ratios=heights_in)[:, 0]
        if shows_clocks:
            with_links = [["offset", "links"], ["wander", "links"]]
            panels = parts[0].subplot_mosaic(with_links if anchors else [["offset"], ["wander"]])
            _draw_offsets(panels["offset"], panels["wander"], site)
            if anchors:
                _draw_link_map(panels["links"], site, anchors)
        if anchors and shows_biases:
            draw_biases(parts[-1], site.calibration, anchors)


def _draw_offsets(offset_axes: Any, wander_axes: Any, site: FrameCalibration) -> None:
    """Draw each clock's offset. They are tens of ppm apart, so their wander gets its own panel."""
    series = site.series
    anchors = site.calibration.anchors
    ids = short_ids(list(anchors), 6)
    start_s = np.min(series.time_s - series.length_s / 2) if len(series.time_s) else 0
    sigma_ppm = np.array([anchor.offset_sigma_ppm or 0 for anchor in anchors.values()])
    named = np.sort(np.argsort(-sigma_ppm)[:MOST_NAMED]).tolist()

    entries: list[LegendEntry] = []
    restart_mark = None
    for number, anchor in enumerate(anchors.values()):
        rows = np.flatnonzero(series.anchor == number)
        if len(rows) == 0:
            continue
        rows = rows[np.argsort(series.time_s[rows])]
        time_s = series.time_s[rows] - start_s
        offset_ppm = series.offset_ppm[rows]
        wander_ppm = offset_ppm - (anchor.offset_ppm or 0)
        restarts_s = [
            gap.end_s - start_s for gap in site.breaks if gap.anchor == number and gap.restart
        ]
        after_silence = np.flatnonzero(np.diff(time_s) > 2 * series.length_s.max()) + 1
        look = line_style(named.index(number)) if number in named else UNNAMED
        for axes, values_ppm in ((wander_axes, wander_ppm), (offset_axes, offset_ppm)):
            (line,) = axes.plot(
                np.insert(time_s, after_silence, np.nan),  # NaN breaks a line
                np.insert(values_ppm, after_silence, np.nan),
                linewidth=1.2,
                **look,
            )
            if restarts_s:
                at_restarts_ppm = np.interp(restarts_s, time_s, values_ppm)
                (restart_mark,) = axes.plot(restarts_s, at_restarts_ppm, "kx", zorder=5)
        if number in named:
            entries.append((line, ids[number]))
    if entries and restart_mark is not None:
        entries.append((restart_mark, "restart"))

    offset_axes.set(title=f"Offset from {label(site.calibration.reference)}", ylabel="ppm")
    wander_axes.set(title="Offset less its mean", ylabel="ppm", xlabel="seconds from the start")
    wander_axes.legend(
        [handle for handle, _ in entries],
        [name for _, name in entries],
        loc="upper center",
        bbox_to_anchor=(0.5, -0.22),
        ncols=7 if max(map(len, ids)) <= 4 else 5,
        fontsize=8,
    )


def line_style(number: int) -> dict[str, Any]:
    """Go through the colours, and then through them again with the next kind of dash."""
    return {"color": colour(number), "linestyle": DASHES[number // len(COLOURS) % len(DASHES)]}


def _draw_link_map(axes: Any, site: FrameCalibration, anchors: Anchors) -> None:
    """Draw the links on the floor, and where its ranges put each anchor that seems misplaced."""
    from matplotlib.collections import LineCollection

    entries = floor_map(axes, anchors)
    place_m = dict(zip(anchors.ids, anchors.position_m[:, :2], strict=True))
    links = sorted(site.calibration.links, key=lambda link: abs(link.excess or 0))
    one_way = [link for link in links if link.excess is None]
    two_way = [link for link in links if link.excess is not None]
    if one_way:
        arcs_m = [arc(place_m[link.a], place_m[link.b]) for link in one_way]
        lines = LineCollection(arcs_m, colors="0.6", linestyles=":", linewidths=0.8)
        entries.append((axes.add_collection(lines), "one-way: excess unknown"))
    if two_way:
        draw_links(
            axes,
            ends_m=np.array([(place_m[link.a], place_m[link.b]) for link in two_way]),
            excess_m=np.array([link.excess for link in two_way]),
            faulty=np.array(["long" in link.faults or "short" in link.faults for link in two_way]),
        )
    for name, anchor in site.calibration.anchors.items():
        if anchor.suggested_position:
            move_m = np.array([place_m[name], anchor.suggested_position[:2]])
            (line,) = axes.plot(*move_m.T, "-o", color=COLOURS[1], markevery=[1], zorder=6)
            entries.append((line, f"where its ranges put {label(name, 12)}"))
    axes.set_title("Links, by how much longer they read than surveyed")
    legend(axes, entries)
