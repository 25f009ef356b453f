"""The numbers behind a page's charts, as its script reads them. Their size has a bound."""

from typing import Any

import numpy as np

from owrcli.assessment.reporting.blocked import often_blocked
from owrcli.assessment.reporting.document import LABELS
from owrcli.assessment.reporting.measured import RunFigures
from owrcli.assessment.reporting.points import FixPoints, Points
from owrcli.assessment.reporting.residuals import TIME_BINS
from owrcli.common.arrays import Floats, Ints, order_by, split_by, take
from owrcli.common.text import naturally, printable
from owrcli.estimation.residuals import StoredResiduals
from owrcli.estimation.tracks.stored import OK
from owrcli.formats.anchors import Anchors
from owrcli.presentation.page.anchors import Heard, heard_by
from owrcli.presentation.page.cells import FloorCells, floor_cells
from owrcli.presentation.page.numbers import listed, whole_numbers

# For all runs together. A point takes about 55 bytes.
MOST_POINTS = 20_000
_MOST_TAGS = 300
_MOST_SETS = 4_000
_MOST_BLOCKED = 25
_MOST_STATUSES = 10
_ROWS_A_BIN = 5
_CURVE = np.linspace(0, 1, 201)


def chart_data(
    run: RunFigures, anchors: Anchors | None, kept: StoredResiduals | None, most_points: int
) -> dict[str, Any]:
    points, kind = run.sample(most_points), run.headline
    data: dict[str, Any] = {
        "name": printable(run.run.name),
        "kind": LABELS[kind] if kind else None,
        "rows": run.rows,
        "timed": bool(run.span),
        "tagCount": len(run.tags),
        "fixedHeight": run.run.fixed_height,
        "curves": {
            LABELS[kind]: listed(sizes.curve_m(_CURVE), 5)
            for kind, sizes in run.sizes.items()
            if sizes.count and not (run.run.fixed_height and kind in ("vertical", "spatial"))
        },
    }
    points = take(points, order_by(points.tag, _since(run, points)))
    # The few sets of anchors that fixes have are listed once, and each fix gives its set's number.
    sets: dict[Heard, int] = {}
    extra = {}
    if isinstance(points, FixPoints):
        heard = (
            heard_by(run, points, kept)
            if anchors and run.blocked and run.blocked.ids == anchors.ids
            else []
        )
        numbers = [
            sets.setdefault(one, len(sets)) if len(sets) < _MOST_SETS else sets.get(one, np.nan)
            for one in heard
        ]
        extra = {
            "heard": np.array([numbers or np.full(len(points.row), np.nan)], dtype=float),
            "ellipse": np.vstack([1e3 * points.sigma_m[:, :2].T, 100 * points.correlation[:, 0]]),
        }
    data |= {"tags": _tags(run, points, extra), "heard": list(sets)}
    if isinstance(points, FixPoints):
        data |= _over_time(run)
        if cells := floor_cells(run, points, anchors):
            data["cells"] = _cells(cells)
    return data


def _since(run: RunFigures, points: Points) -> Floats:
    """Seconds from the first row, or rows if there are no times."""
    return points.time_s - run.span.start_s if run.span else points.row.astype(float)


def _tags(run: RunFigures, points: Points, extra: dict[str, Floats]) -> list[dict[str, Any]]:
    """`points` are in order of tag and time. `extra` has more rows of figures for them."""
    if len(points.row) == 0:
        return []
    since, place_m = _since(run, points), points.position_m
    error_m = points.size_m(run.headline) if run.headline else np.full(len(since), np.nan)
    found = []
    for rows in sorted(split_by(points.tag), key=len, reverse=True)[:_MOST_TAGS]:
        # Each tag's places are in tenths of a millimetre from its own origin, to keep them short.
        both_m = np.vstack([place_m[rows], points.truth_m[rows]])
        origin_m = np.nan_to_num(np.fmin.reduce(both_m))
        fix, truth = np.split(np.rint((both_m - origin_m).T * 1e4), 2, axis=1)
        found.append(
            {
                "name": printable(run.tags[points.tag[rows[0]]]),
                "origin": origin_m.tolist(),
                "time": listed(since[rows], 2),
                "fix": whole_numbers(fix),
                "truth": whole_numbers(truth),
                "error": whole_numbers(error_m[None, rows] * 1e4)[0],
            }
            | {name: whole_numbers(figures[:, rows]) for name, figures in extra.items()}
        )
    return sorted(found, key=lambda tag: naturally(tag["name"]))


def _over_time(run: RunFigures) -> dict[str, Any]:
    """Count every row's status, and every anchor left out, in bins of time."""
    assert run.blocked  # it is there for fixes
    bins, ids = int(np.clip(run.rows // _ROWS_A_BIN, 1, TIME_BINS)), run.blocked.ids
    width = max(run.span.end_s - run.span.start_s if run.span else run.rows, 1e-3) / bins
    statuses, blocked = np.zeros((len(run.statuses), bins)), np.zeros((len(ids), bins))
    for points in run.parts:
        since = _since(run, points)
        column: Ints = (np.nan_to_num(since) / width).clip(0, bins - 1).astype(int)
        row, anchor = run.blocked.pairs(points)
        np.add.at(statuses, (points.status, column), ~np.isnan(since))
        np.add.at(blocked, (anchor, column[row]), ~np.isnan(since[row]))
    worst = [ids.index(name) for name in often_blocked(run.run)[:_MOST_BLOCKED]]
    common = np.argsort(-statuses.sum(axis=1), kind="stable")[:_MOST_STATUSES]
    rows, solved = (np.where(n > 0, n, np.nan) for n in (statuses.sum(axis=0), statuses[OK]))
    return {
        "bins": listed((np.arange(bins) + 0.5) * width),
        "statuses": [
            [printable(run.statuses[n]), listed(statuses[n] / rows, 3)]
            for n in np.sort(common)
            if statuses[n].any()
        ],
        "blocked": [[printable(ids[n]), listed(blocked[n] / solved, 3)] for n in worst],
    }


def _cells(cells: FloorCells) -> dict[str, Any]:
    return {
        "x": listed(cells.x_m),
        "y": listed(cells.y_m),
        "size": cells.size_m,
        "noise": listed(np.array([cells.noise_m]))[0],
    } | {
        name: listed(values)
        for name, values in (
            ("error", cells.error_m),
            ("availability", cells.availability),
            ("predicted", cells.predicted_m),
        )
        if np.isfinite(values).any()
    }
