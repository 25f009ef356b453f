"""`plan`: from a layout and a floor to what it will give, and where more anchors should go."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from owrcli.assessment.planning.assumptions import assumptions
from owrcli.assessment.planning.document import Plan
from owrcli.assessment.planning.gates import plan_gates
from owrcli.assessment.planning.summary import MOST_CELLS, Brief, cells_table, summarise
from owrcli.common import allowed
from owrcli.common.findings import ranked
from owrcli.common.limits import HIGHEST_ROOF_M, MAX_ANCHORS
from owrcli.errors import OwrError
from owrcli.estimation.calibration.saved import load_calibration
from owrcli.estimation.fixes.space import STOREY_M
from owrcli.estimation.planning.floor import Floor
from owrcli.estimation.planning.mounts import mounts_m
from owrcli.estimation.planning.proposal import propose
from owrcli.formats.anchors import Anchors, read_anchors, read_candidates
from owrcli.formats.calibration import Calibration
from owrcli.formats.containers.typed import TableInput
from owrcli.formats.files.source import PathName
from owrcli.formats.options import Reading
from owrcli.formats.tables import ANCHORS, CELLS
from owrcli.formats.values.degrees import with_degrees
from owrcli.formats.walls import read_walls
from owrcli.formats.writing.writer import table_format, write_tables
from owrcli.presentation.plots.canvas import check_picture
from owrcli.presentation.plots.floor_plan import read_floor_plan
from owrcli.presentation.plots.plan import draw_plan

# Tags ride at about this height, on a person or a cart.
_USUAL_HEIGHT_M = 1.0
# What most sites ask of 95% of their positions.
_USUAL_TARGET_M = 0.3
# Testing more paths against walls than this would take over half a minute.
_MOST_TESTS = 2e9


@dataclass(frozen=True, kw_only=True)
class PlanRequest:
    """All that is asked of `plan`, by the names of its options."""

    area: Sequence[float] | None
    height: float | None
    known_height: bool
    measure: str | None
    walls: TableInput | None
    reach: float | None
    like: Calibration | PathName | None
    target: float | None
    add: int
    candidates: TableInput | None
    ceiling: float | None
    output: PathName | None
    limits: Sequence[tuple[str, float]]
    cells: PathName | None
    plot: PathName | None
    floor_plan: PathName | None
    floor_extent: Sequence[float] | None

    def __post_init__(self) -> None:
        allowed.area_m(self.area)
        allowed.COORDINATE_M.check_optional("height", self.height)
        allowed.COORDINATE_M.check_optional("ceiling", self.ceiling)
        allowed.UPPER_LIMIT.check_optional("reach", self.reach)
        allowed.TARGET_M.check_optional("target", self.target)
        allowed.ADDED_ANCHORS.check("add", self.add)
        if self.measure is not None:
            allowed.check_choice("measure", self.measure, allowed.MEASURES)
        if not self.add and (self.candidates is not None or self.ceiling is not None):
            raise OwrError("--candidates and --ceiling say where to add anchors. Give --add too.")


def plan_site(given: TableInput | None, request: PlanRequest, reading: Reading) -> Plan:
    """Return the plan that `owr plan` shows, and write the files that were asked for."""
    reading.files.reads(request.floor_plan)
    reading.files.writes(request.output, request.cells, request.plot)
    table_format(request.output)
    table_format(request.cells)
    if request.plot is not None:
        check_picture(request.plot)
    picture = read_floor_plan(request.floor_plan, request.floor_extent)
    if given is None and not request.add:
        raise OwrError(
            "There are no anchors to judge. Give their file, or --add N to propose some."
        )

    anchors = Anchors([], np.zeros((0, 3))) if given is None else read_anchors(given, reading)
    brief = _brief(anchors, request, reading)
    layout = anchors
    ceiling_m = None
    if request.add:
        layout, ceiling_m = _with_more(anchors, brief, request, reading)
    _check_work(len(layout.ids) * (MOST_CELLS + len(layout.ids)), brief.floor)
    coverage = brief.coverage(layout)
    plan = summarise(brief, coverage, len(layout.ids) - len(anchors.ids), ceiling_m)

    if request.plot is not None:
        draw_plan(plan, coverage, brief.floor.walls, picture, request.plot)
    if request.cells is not None:
        write_tables([cells_table(coverage)], CELLS, request.cells)
    if request.output is not None:
        table = layout.table()
        if anchors.height_m is not None:  # the given file had no z, which says that all is level
            table = table.drop_columns("z")
        write_tables([with_degrees(table, reading.origin)], ANCHORS, request.output)
    reading.finish()
    reading.reporter.record_all(plan.findings)
    gates = plan_gates(plan, request.limits)
    return replace(plan, gates=gates, findings=ranked(reading.reporter.findings))


def _brief(anchors: Anchors, request: PlanRequest, reading: Reading) -> Brief:
    """Read what the layout is for, with a default for all that the user left open."""
    like = load_calibration(request.like, reading)
    assumed = assumptions(like, request.reach, reading.reporter)
    low_m, high_m = np.reshape(_area_m(anchors, request), (2, 2))
    floor = Floor(
        low_m=low_m,
        high_m=high_m,
        height_m=_height_m(anchors, request),
        walls=read_walls(request.walls, reading),
        reach_m=assumed.reach or math.inf,
    )
    ranged = like is not None and bool(like.calibration.tags)
    return Brief(
        floor=floor,
        measure=request.measure or ("ranges" if ranged else "differences"),
        known_height=request.known_height or anchors.height_m is not None,
        assumed=assumed,
        target_m=request.target or dict(request.limits).get("horizontal.p95") or _USUAL_TARGET_M,
    )


def _area_m(anchors: Anchors, request: PlanRequest) -> Sequence[float]:
    given_m = allowed.area_m(request.area)
    if given_m is not None:
        return given_m
    on_floor_m = anchors.position_m[:, :2]
    if not anchors.ids or not np.ptp(on_floor_m, axis=0).all():
        raise OwrError("The anchors do not span a floor. Give --area X0,Y0,X1,Y1.")
    return [*on_floor_m.min(axis=0), *on_floor_m.max(axis=0)]


def _height_m(anchors: Anchors, request: PlanRequest) -> float:
    if request.height is not None:
        return request.height
    if anchors.height_m is not None:
        return anchors.height_m
    z_m = anchors.position_m[:, 2]
    if anchors.ids and not -STOREY_M < z_m.min() < HIGHEST_ROOF_M:
        raise OwrError(f"{anchors.file} does not count z from the floor. Give the tags' --height.")
    return _USUAL_HEIGHT_M


def _with_more(
    anchors: Anchors, brief: Brief, request: PlanRequest, reading: Reading
) -> tuple[Anchors, float | None]:
    """Return the layout with the proposed anchors last, and any ceiling that was assumed."""
    floor = brief.floor
    if len(anchors.ids) + request.add > MAX_ANCHORS:
        raise OwrError(f"That would be over {MAX_ANCHORS:,} anchors. Split the site into parts.")
    ceiling_m = None
    if request.candidates is None:
        ceiling_m = _ceiling_m(anchors, floor, request)
        places_m = mounts_m(floor, ceiling_m, on_two_levels=not brief.known_height)
        names: Sequence[str | None] = [None] * len(places_m)
    else:
        names, places_m = read_candidates(request.candidates, reading)
    places = len(places_m) + len(anchors.ids)
    _check_work(places * (places + MOST_CELLS), floor)
    chosen = propose(
        floor, anchors.position_m, places_m, int(request.add), brief.model, brief.aim_m
    )
    if len(chosen) < request.add:
        raise OwrError(
            f"There is room for only {len(chosen)} more anchors, since they must stand apart. "
            "Lower --add, or give more --candidates."
        )
    ids = _with_new_ids(anchors.ids, [names[n] for n in chosen])
    return Anchors(ids, np.vstack([anchors.position_m, places_m[chosen]])), ceiling_m


def _ceiling_m(anchors: Anchors, floor: Floor, request: PlanRequest) -> float:
    """Return --ceiling; or else the highest anchor's or wall's z, and at least a storey's."""
    if anchors.height_m is not None:
        return anchors.height_m
    if request.ceiling is not None:
        return request.ceiling
    tops_m = floor.walls.top_m[np.isfinite(floor.walls.top_m)]
    storey_m = floor.height_m - _USUAL_HEIGHT_M + STOREY_M
    return float(max([storey_m, *tops_m, *anchors.position_m[:, 2]]))


def _with_new_ids(ids: list[str], wanted: Sequence[str | None]) -> list[str]:
    """Add each wanted id, or else the next of N1, N2 and so on that is free."""
    ids = list(ids)
    for name in wanted:
        if name is None or name in ids:
            name = next(f"N{n}" for n in count(1) if f"N{n}" not in (*ids, *wanted))
        ids.append(name)
    return ids


def _check_work(paths: int, floor: Floor) -> None:
    if paths * len(floor.walls) > _MOST_TESTS:
        raise OwrError(
            f"Testing {paths:,} paths against {len(floor.walls):,} walls would take too long. "
            "Give fewer walls or --candidates, or plan one part of the site at a time."
        )
