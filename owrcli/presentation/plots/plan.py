"""A plan's picture: maps of the predicted errors, and of the anchors in view."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from owrcli.assessment.planning.document import Plan
from owrcli.assessment.planning.errors import P95_PER_RMS
from owrcli.common.arrays import Floats
from owrcli.estimation.fixes.checks import HEIGHT_ALLOWANCE
from owrcli.estimation.planning.floor import Coverage
from owrcli.formats.files.source import PathName
from owrcli.formats.walls import Walls
from owrcli.presentation.plots.canvas import floor_map, good_to_bad_colours, picture
from owrcli.presentation.plots.floor_plan import FloorPlan, draw_floor_plan

_NOTHING = "0.6"  # the grey of a cell that has no figure
_MAP_WIDTH_IN = 5.5
# A map is drawn between these times as high as it is wide.
_ASPECTS = (0.35, 1.3)


@dataclass(frozen=True)
class _Map:
    """One figure for each cell, with the values that are drawn as the best and as the worst."""

    title: str
    values: Floats
    good: float
    bad: float


def draw_plan(
    plan: Plan, coverage: Coverage, walls: Walls, floor_plan: FloorPlan | None, path: PathName
) -> None:
    """Draw four maps, or three if the tags' height is known."""
    x0, y0, x1, y1 = plan.area
    height_in = _MAP_WIDTH_IN * np.clip((y1 - y0) / (x1 - x0), *_ASPECTS)
    maps = _maps(plan, coverage)
    with picture(path, (2 * _MAP_WIDTH_IN + 1, 2 * height_in + 1.2)) as figure:
        for number, one in enumerate(maps, 1):
            axes = figure.add_subplot(2, 2, number)
            draw_floor_plan(axes, floor_plan)
            _draw_cells(axes, one, plan, is_see_through=floor_plan is not None)
            floor_map(axes, coverage.anchors)
            entries = _draw_walls(axes, walls) | _draw_roles(axes, plan)
        figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=4)


def _maps(plan: Plan, coverage: Coverage) -> list[_Map]:
    """The target is in the middle of the colours, and so is the fewest anchors for a position."""
    variances = coverage.variances
    fewest = coverage.prediction.model.fewest_anchors
    target_cm = 100 * plan.target
    horizontal_cm = 100 * P95_PER_RMS * np.sqrt(variances.horizontal_m2)
    vertical_cm = 100 * P95_PER_RMS * np.sqrt(variances.vertical_m2)
    maps = [
        _Map(
            f"95% of horizontal errors are within (cm); the target is {target_cm:g}",
            np.where(coverage.has_position, horizontal_cm, np.nan),
            good=0,
            bad=2 * target_cm,
        ),
        _Map("Anchors in view", variances.anchors.astype(float), good=2 * fewest, bad=0),
        _Map(
            "Blue where an anchor that read a metre wrong would show",
            np.where(coverage.has_position, coverage.is_checked, np.nan),
            good=1,
            bad=0,
        ),
    ]
    if not plan.known_height:
        values = np.where(coverage.has_height, vertical_cm, np.nan)
        bad_cm = 2 * HEIGHT_ALLOWANCE * target_cm
        maps.insert(1, _Map("95% of vertical errors are within (cm)", values, good=0, bad=bad_cm))
    return maps


def _draw_cells(axes: Any, one: _Map, plan: Plan, is_see_through: bool) -> None:
    x0, y0, x1, y1 = plan.area
    colours = good_to_bad_colours().with_extremes(bad=_NOTHING)
    image = axes.imshow(
        one.values.reshape(-1, round((x1 - x0) / plan.cell[0])),
        origin="lower",
        extent=(x0, x1, y0, y1),
        cmap=colours if one.good < one.bad else colours.reversed(),
        vmin=min(one.good, one.bad),
        vmax=max(one.good, one.bad),
        interpolation="nearest",
        alpha=0.6 if is_see_through else 1.0,
        zorder=1,
    )
    axes.use_sticky_edges = False
    axes.set_title(one.title)
    is_yes_or_no = (one.bad, one.good) == (0, 1)
    if not is_yes_or_no:
        axes.figure.colorbar(image, extend="max", shrink=0.8)


def _draw_walls(axes: Any, walls: Walls) -> dict[str, Any]:
    """Draw the walls, and return the legend's entries for them and for the grey cells."""
    from matplotlib.collections import LineCollection
    from matplotlib.patches import Patch

    entries: dict[str, Any] = {"no position, or no height": Patch(color=_NOTHING)}
    if len(walls):
        ends_m = list(np.stack([walls.start_m, walls.end_m], axis=1))
        entries["wall"] = axes.add_collection(LineCollection(ends_m, color="0.15", zorder=3))
    return entries


def _draw_roles(axes: Any, plan: Plan) -> dict[str, Any]:
    """Mark the anchors that are new and those that send, and return the legend's entries."""
    added = [anchor.position[:2] for anchor in plan.anchors.values() if anchor.added]
    masters = [plan.anchors[name].position[:2] for name in plan.masters]
    entries = {}
    if added:
        entries["anchor to add"] = axes.scatter(
            *np.transpose(added), marker="^", s=45, color="white", edgecolors="black", zorder=5.5
        )
    if masters:
        entries["should send"] = axes.scatter(
            *np.transpose(masters), s=200, facecolors="none", edgecolors="black", zorder=5
        )
    return entries
