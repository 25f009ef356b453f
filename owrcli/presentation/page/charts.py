"""The numbers behind a page's charts, as its script reads them. Their size has a bound."""

from typing import Any

import numpy as np

from owrcli.assessment.reporting.document import KINDS_WITH_HEIGHT, LABELS, Group
from owrcli.assessment.reporting.figures import RunFigures
from owrcli.assessment.reporting.left_out import LeftOutTally, often_blocked
from owrcli.assessment.reporting.points import FixPoints, Points
from owrcli.assessment.reporting.residuals import MOST_TIME_BINS
from owrcli.common.arrays import Floats, Ints, group_sum, order_by, split_by, spread_evenly, take
from owrcli.common.text import naturally, printable
from owrcli.estimation.residuals import StoredResiduals
from owrcli.estimation.tracks.stored import HORIZONTAL, OK
from owrcli.formats.anchors import Anchors
from owrcli.presentation.page.anchors import FixAnchors, anchors_from_residuals, anchors_from_table
from owrcli.presentation.page.cells import FloorCells, floor_cells
from owrcli.presentation.page.numbers import listed, whole_numbers
from owrcli.presentation.plots.gaps import Gaps, has_position, has_truth
from owrcli.presentation.views.verdict import tag_summary

# For all runs together. A point takes about 55 bytes.
MOST_POINTS = 20_000
# These bound the size of each run too: its tags, its distinct sets of anchors, and the anchors and
# the statuses that are shown over time.
_MOST_TAGS = 300
_MOST_ANCHOR_SETS = 4_000
_MOST_BLOCKED_ANCHORS = 25
_MOST_STATUSES = 10
_MOST_MARKS = 300
_MOST_UNHEARD = 1_000
# A bin of time has at least this many rows on average.
_ROWS_PER_BIN = 5
# Keeps the bins from having no width where all rows have one time.
_LEAST_SPAN_S = 1e-3
# A distribution is drawn through every half of a percent.
_CURVE_SHARES = np.linspace(0, 1, 201)
# Places and errors go as whole tenths of a millimetre, to keep them short. common.js agrees.
_PER_METRE = 1e4


def chart_data(
    run: RunFigures, anchors: Anchors | None, residuals: StoredResiduals | None, most_points: int
) -> dict[str, Any]:
    """Return all that the page draws of one run, with a sample of about `most_points` rows."""
    points = run.sample(most_points)
    points = take(points, order_by(points.tag, _elapsed(run, points)))
    data: dict[str, Any] = {
        "name": printable(run.run.name),
        "kind": LABELS[run.headline] if run.headline else None,
        "rows": run.rows,
        "timed": bool(run.span),
        "tagCount": len(run.tags),
        "fixedHeight": run.run.fixed_height,
        "curves": _curves(run),
        "zero": run.shown.start_s if run.span else None,
        "length": run.shown.end_s - run.shown.start_s if run.span else None,
        "marks": [_mark(stop) for stop in run.run.stops[:_MOST_MARKS]],
        "unheard": _unheard(run),
        "hasOutages": bool(run.run.outages),
    }
    if not isinstance(points, FixPoints):
        return data | {"tags": _tags(run, points, {}), "heard": []}

    assert run.left_out  # it is there for fixes
    anchor_sets: list[FixAnchors] = []
    set_number: Floats = np.full(len(points.row), np.nan)
    if anchors and run.left_out.ids == anchors.ids:
        if residuals is None:
            of_points = anchors_from_table(points, run.left_out)
        else:
            of_points = anchors_from_residuals(points, run.tags, residuals)
        anchor_sets, set_number = _numbered(of_points)
    # The ellipse is sigma x and sigma y in millimetres, and their correlation in percent.
    ellipse = np.vstack([1e3 * points.sigma_m[:, :2].T, 100 * points.correlation[:, 0]])
    extra = {"heard": set_number[None], "ellipse": ellipse}
    if not np.isnan(points.yaw_rad).all():
        extra["yaw"] = np.degrees(points.yaw_rad)[None]
    data["tags"] = _tags(run, points, extra)
    data["heard"] = anchor_sets
    data |= _over_time(run, run.left_out)
    if cells := floor_cells(run, points, anchors):
        data["cells"] = _cells(cells)
    return data


def _mark(stop: Group) -> dict[str, Any]:
    name = printable(stop.name or "")
    return {"name": name, "tag": printable(stop.tag), "at": stop.truth, "missed": stop.solved == 0}


def _unheard(run: RunFigures) -> list[Any]:
    """Return x and y of some places where the truth has a tag that was not heard."""
    place_m = run.availability.unheard.place_m
    place_m = np.unique(place_m[~np.isnan(place_m[:, 0])].round(2), axis=0)
    return listed(place_m[spread_evenly(len(place_m), _MOST_UNHEARD)].T, 2)


def _elapsed(run: RunFigures, points: Points) -> Floats:
    """Return the seconds from the first row, or the rows' numbers if there are no times."""
    return points.time_s - run.shown.start_s if run.span else points.row.astype(float)


def _curves(run: RunFigures) -> dict[str, list[Any]]:
    hidden = KINDS_WITH_HEIGHT if run.run.fixed_height else ()
    return {
        LABELS[kind]: listed(sizes.curve_m(_CURVE_SHARES), 5)
        for kind, sizes in run.sizes.items()
        if sizes.count and kind not in hidden
    }


def _numbered(of_points: list[FixAnchors]) -> tuple[list[FixAnchors], Floats]:
    """Return the few distinct sets of anchors, and each point's place among them.

    That is NaN for a point whose set came too late to find room.
    """
    numbers: dict[FixAnchors, int] = {}
    for anchors in of_points:
        if len(numbers) < _MOST_ANCHOR_SETS:
            numbers.setdefault(anchors, len(numbers))
    return list(numbers), np.array([numbers.get(anchors, np.nan) for anchors in of_points], float)


def _tags(run: RunFigures, points: Points, extra: dict[str, Floats]) -> list[dict[str, Any]]:
    """Return the points of each of the tags that have most. They must be in order of tag and time.

    `extra` has further figures by their name in the script, each as [figure, point].
    """
    if len(points.row) == 0:
        return []
    elapsed = _elapsed(run, points)
    position_m = points.position_m
    error_m = points.size_m(run.headline) if run.headline else np.full(len(elapsed), np.nan)
    gaps = {"fix": Gaps.of(run, has_position), "truth": Gaps.of(run, has_truth)}
    breaks = {which: one.breaks(points) for which, one in gaps.items()}
    tags = []
    for rows in sorted(split_by(points.tag), key=len, reverse=True)[:_MOST_TAGS]:
        fix_m = position_m[rows]
        true_m = points.truth_m[rows]
        # Each tag has an origin of its own, to keep its numbers short.
        origin_m = np.nan_to_num(np.fmin.reduce(np.vstack([fix_m, true_m])))
        name = run.tags[points.tag[rows[0]]]
        tag = {
            "name": printable(name),
            "figures": tag_summary(run.run, name),
            "breaks": {which: np.flatnonzero(of[rows]).tolist() for which, of in breaks.items()},
            "origin": origin_m.tolist(),
            "time": listed(elapsed[rows], 2),
            "fix": [whole_numbers(axis_m * _PER_METRE) for axis_m in (fix_m - origin_m).T],
            "truth": [whole_numbers(axis_m * _PER_METRE) for axis_m in (true_m - origin_m).T],
            "error": whole_numbers(error_m[rows] * _PER_METRE),
        }
        for key, figures in extra.items():
            tag[key] = [whole_numbers(figure[rows]) for figure in figures]
        tags.append(tag)
    return sorted(tags, key=lambda tag: naturally(tag["name"]))


def _over_time(run: RunFigures, left_out: LeftOutTally) -> dict[str, Any]:
    """Return, in bins of time, the shares of the commonest statuses and of the worst anchors.

    A status is a share of all rows, with those that silent tags would have had.
    An anchor has the share of the solved ones that left it out.
    """
    bins = int(np.clip(run.rows // _ROWS_PER_BIN, 1, MOST_TIME_BINS))
    span = run.shown.end_s - run.shown.start_s if run.span else run.rows
    width = max(span, _LEAST_SPAN_S) / bins

    def bin_of(elapsed: Floats) -> Ints:
        return (np.nan_to_num(elapsed) / width).clip(0, bins - 1).astype(int)

    statuses = [*run.statuses, HORIZONTAL, "not heard"]
    horizontal = len(run.statuses)
    by_status = np.zeros((len(statuses), bins))
    by_anchor = np.zeros((len(left_out.ids), bins))
    for points in run.parts:
        elapsed = _elapsed(run, points)
        timed = ~np.isnan(elapsed)
        in_bin = bin_of(elapsed)
        status = np.where(points.is_horizontal, horizontal, points.status)
        np.add.at(by_status, (status[timed], in_bin[timed]), 1)
        row, anchor = left_out.pairs(points)
        np.add.at(by_anchor, (anchor[timed[row]], in_bin[row[timed[row]]]), 1)
    by_status[-1] = _unheard_rows(run, width, bins)

    status_shares = _shares(by_status, by_status.sum(axis=0))
    anchor_shares = _shares(by_anchor, by_status[OK] + by_status[horizontal])
    commonest = np.argsort(-by_status.sum(axis=1), kind="stable")[:_MOST_STATUSES]
    return {
        "bins": listed((np.arange(bins) + 0.5) * width),
        "statuses": [
            [printable(statuses[status]), listed(status_shares[status], 3)]
            for status in np.sort(commonest)
            if by_status[status].any()
        ],
        "blocked": [
            [printable(name), listed(anchor_shares[left_out.ids.index(name)], 3)]
            for name in often_blocked(run.run)[:_MOST_BLOCKED_ANCHORS]
        ],
    }


def _unheard_rows(run: RunFigures, width_s: float, bins: int) -> Floats:
    """Return how many rows the tags' silences cost in each bin of time."""
    unheard = run.availability.unheard
    in_bin = ((unheard.time_s - run.shown.start_s) / width_s).clip(0, bins - 1).astype(int)
    return group_sum(in_bin, unheard.rows, bins)


def _shares(counts: Floats, total: Floats) -> Floats:
    return counts / np.where(total > 0, total, np.nan)


def _cells(cells: FloorCells) -> dict[str, Any]:
    """Return the cells' places, and each map that has anything to show."""
    data = {
        "x": listed(cells.x_m),
        "y": listed(cells.y_m),
        "size": cells.size_m,
        "noise": listed(np.array([cells.noise_m]))[0],
    }
    maps = {
        "error": cells.error_m,
        "availability": cells.availability,
        "predicted": cells.predicted_m,
    }
    return data | {
        name: listed(values) for name, values in maps.items() if np.isfinite(values).any()
    }
