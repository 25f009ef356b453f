"""A report's picture: the floor map, the error's distribution, and the error over time."""

from typing import Any

import numpy as np

from owrcli.assessment.reporting.document import LABELS
from owrcli.assessment.reporting.measured import RunFigures
from owrcli.assessment.reporting.points import Points
from owrcli.assessment.reporting.residuals import TIME_BINS
from owrcli.assessment.reporting.sizes import Sizes
from owrcli.common.arrays import Bools, Floats, Ints, changes, group_quantile, order_by
from owrcli.formats.anchors import Anchors
from owrcli.formats.files.source import PathName
from owrcli.presentation.plots.canvas import (
    COLOURS,
    DASHES,
    MARKERS,
    floor_map,
    heat,
    label,
    legend,
    picture,
    style,
)
from owrcli.presentation.plots.floor_plan import FloorPlan

_SAMPLE = 200_000
_MOST_POINTS = 30_000
_MOST_NAMED_TAGS = 14
# Curves further apart than this share a logarithmic axis.
_LOG_RATIO = 8
# More fixes than this are drawn so small that the truth must go behind them.
_MOST_UNDER_TRUTH = 2_500
_MOST_CROSSES = 200
_LONGEST_LINE_M = 2.0


def draw_report(
    runs: list[RunFigures], anchors: Anchors | None, plan: FloorPlan | None, path: PathName
) -> None:
    """The map shows the first run."""
    measured = [(run, kind) for run in runs if (kind := run.headline)]
    if not measured:
        with picture(path, (7.5 * min(len(runs), 3), 7)) as figure:
            for run, axes in zip(
                runs, figure.subplots(1, min(len(runs), 3), squeeze=False)[0], strict=False
            ):
                _under(axes, plan)
                _tracks(axes, run, anchors)
        return
    run, kind = measured[0]
    least_m = min(getattr(one.run.errors, its).p50 for one, its in measured)
    scale, unit = (100, "cm") if least_m < 1 else (1, "m")
    with picture(path, (12, 6.2)) as figure:
        panels = figure.subplot_mosaic("MC;MT", width_ratios=[1.15, 1])
        _under(panels["M"], plan)
        _error_map(panels["M"], run, kind, scale, f"{LABELS[kind]} error ({unit})", anchors)
        curves = [(label(one.run.name), one.sizes[its]) for one, its in measured]
        if len(runs) == 1:
            curves = [(LABELS[its], sizes) for its, sizes in run.sizes.items() if sizes.count]
        _distributions(panels["C"], curves, scale, unit)
        panels["C"].set_xlabel(f"{LABELS[kind] + ' ' if len(runs) > 1 else ''}error ({unit})")
        for number, (one, its) in enumerate(measured):
            points = one.sample(_SAMPLE)
            _over_time(
                panels["T"], points.time_s, points.size_m(its) * scale, number, len(measured) == 1
            )
        panels["T"].set_ylabel(f"{LABELS[kind]} error ({unit})")


def _under(axes: Any, plan: FloorPlan | None) -> None:
    if plan:
        x0, y0, x1, y1 = plan.extent_m
        axes.imshow(plan.image, extent=(x0, x1, y0, y1), alpha=0.6, zorder=0)
        axes.use_sticky_edges = False


def _some(chosen: Bools) -> Ints:
    rows = np.flatnonzero(chosen)
    return np.sort(np.random.default_rng(0).permutation(rows)[:_MOST_POINTS])


def _dot_size(points: int) -> float:
    return float(np.clip(12_000 / max(points, 1), 2, 14))


def _shown(shown: int, total: int) -> str:
    return f"{total:,}" if shown == total else f"{shown:,} of {total:,}"


def _tracks(axes: Any, run: RunFigures, anchors: Anchors | None) -> None:
    points = run.sample(_SAMPLE)
    entries, solved = floor_map(axes, anchors), ~np.isnan(points.position_m[:, 0])
    rows = _some(solved)
    for number, tag in enumerate(np.unique(points.tag[rows])):
        x_m, y_m, _ = points.position_m[rows[points.tag[rows] == tag]].T
        marker = MARKERS[number // len(COLOURS) % len(MARKERS)]
        look = {
            "color": style(number)["color"],
            "linestyle": "",
            "marker": marker,
            "markeredgewidth": 0,
        }
        axes.plot(x_m, y_m, markersize=_dot_size(len(rows)) ** 0.5, rasterized=True, **look)
        if len(run.tags) <= _MOST_NAMED_TAGS:
            entries.append((axes.plot([], [], **look)[0], f"tag {label(run.tags[tag], 16)}"))
    axes.set_title(f"{label(run.run.name, 40)}: {_shown(len(rows), run.run.counts.solved)} fixes")
    if len(rows) == 0:
        axes.text(0.5, 0.5, "no ok fixes to draw", transform=axes.transAxes, ha="center")
    legend(axes, entries, 5)


def _truth(axes: Any, points: Points, rows: Ints) -> Any:
    """Draw still tags and stops as crosses, and tracks as lines. Returns a legend handle."""
    crowded, look = len(rows) > _MOST_UNDER_TRUTH, {"color": COLOURS[1], "rasterized": True}
    rows = rows[order_by(points.tag[rows], points.time_s[rows])]
    place_m = points.truth_m[rows, :2]
    spots_m = place_m[changes(*place_m.T)]
    if len(spots_m) <= min(_MOST_CROSSES, max(len(rows) / 3, 1)):
        return axes.plot(*spots_m.T, "+", markersize=9, zorder=4, **look)[0]
    breaks = changes(points.tag[rows])
    breaks[1:] |= np.linalg.norm(np.diff(place_m, axis=0), axis=1) > _LONGEST_LINE_M
    if breaks.mean() > 0.5 or len(rows) > _MOST_POINTS:  # too scattered, or too many, for lines
        return axes.plot(
            *place_m[_some(np.ones(len(rows), dtype=bool))].T, ".", markersize=0.6, zorder=1, **look
        )[0]
    line_m = np.insert(place_m, np.flatnonzero(breaks), np.nan, axis=0)
    return axes.plot(*line_m.T, linewidth=0.5, zorder=1 if crowded else 3, **look)[0]


def _error_map(
    axes: Any, run: RunFigures, kind: str, scale: float, name: str, anchors: Anchors | None
) -> None:
    points = run.sample(_SAMPLE)
    size = points.size_m(kind) * scale
    entries, matched = floor_map(axes, anchors), ~np.isnan(size)
    rows = _some(matched)
    fixes = not np.isnan(points.position_m[rows]).all()
    if fixes:
        entries.append((_truth(axes, points, np.flatnonzero(matched)), "truth"))
    # In any fixed order, the last drawn would colour a crowded map.
    rows = np.random.default_rng(0).permutation(rows)
    dots = axes.scatter(
        *(points.position_m if fixes else points.truth_m)[rows, :2].T,
        c=size[rows],
        s=_dot_size(len(rows)),
        cmap=heat(),
        vmin=0,
        vmax=max(np.quantile(size[rows], 0.99), 1e-6),
        linewidths=0,
        rasterized=True,
        zorder=2,
    )
    axes.figure.colorbar(dots, ax=axes, label=name, extend="max", shrink=0.8, pad=0.02)
    what = "fixes" if fixes else f"{kind}s"
    axes.set_title(f"{label(run.run.name, 24)}: {_shown(len(rows), run.sizes[kind].count)} {what}")
    legend(axes, entries)


def _distributions(axes: Any, curves: list[tuple[str, Sizes]], scale: float, unit: str) -> None:
    shares, lines, names, reach = np.linspace(0, 1, 501), [], [], 1e-6
    for number, (name, size) in enumerate(reversed(curves) if curves[-1][0] == "3-D" else curves):
        sizes, (p50, p95) = size.curve_m(shares) * scale, size.quantiles_m([0.5, 0.95]) * scale
        look = style(number) | {"linestyle": DASHES[number % len(DASHES)]}
        lines += axes.plot(sizes, 100 * shares, **look)
        names.append(f"{name}: p50 {p50:.3g}, p95 {p95:.3g} {unit}")
        reach = max(reach, min(sizes[-1], 1.3 * sizes[495]))
    axes.set(title="Error distribution", ylabel="share within (%)", xlim=(0, reach), ylim=(0, 101))
    medians = [max(line.get_xdata()[250], 1e-6) for line in lines]
    if max(medians) > _LOG_RATIO * min(medians) > 1e-3:
        axes.set(xlim=(min(medians) / 10, reach), xscale="log")
        axes.xaxis.set_major_formatter("{x:g}")
    axes.legend(lines, names, loc="lower right", frameon=True, edgecolor="none", fontsize=8)


def _over_time(axes: Any, time_s: Floats, size: Floats, number: int, alone: bool) -> None:
    known = ~np.isnan(size)
    timed = not np.isnan(time_s[known]).any()
    since = (time_s - np.nanmin(time_s) if timed else np.arange(len(size)))[known]
    size, bins = size[known], int(np.clip(known.sum() // 25, 1, TIME_BINS))
    width = max(float(since.max()), 1e-9) / bins
    place = np.minimum(since / width, bins - 1).astype(int)
    middle, (p50, p95) = (
        (np.arange(bins) + 0.5) * width,
        group_quantile(place, size, bins, np.array([[0.5], [0.95]])),
    )
    if alone:
        rows = _some(np.ones(len(size), dtype=bool))
        axes.scatter(
            since[rows],
            size[rows],
            s=_dot_size(len(rows)) / 2,
            color="0.75",
            linewidths=0,
            rasterized=True,
        )
        axes.plot(middle, p95, color=COLOURS[1], linestyle="--", linewidth=1, label="p95")
    look = style(number) | {"linestyle": DASHES[number % len(DASHES)]}
    axes.plot(middle, p50, linewidth=1.2, label="median", **look)
    if alone:
        axes.legend(loc="upper right", ncols=2)
    axes.set(
        title="Error over time" if alone else "Median error over time",
        xlabel="seconds from the first blink" if timed else "row",
    )
    axes.set_ylim(
        0, max(axes.get_ylim()[1] * (number > 0), 1.15 * np.nanmax(size if alone else p50), 1e-6)
    )
