"""The numbers behind a page's charts of the anchors: residuals, links, and who heard each fix."""

from typing import Any

import numpy as np

from owrcli.assessment.reporting.measured import RunFigures
from owrcli.assessment.reporting.points import FixPoints
from owrcli.assessment.reporting.residuals import ByAnchor
from owrcli.common.arrays import changes, nearest, spread_evenly
from owrcli.common.text import printable
from owrcli.estimation.residuals import StoredResiduals
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import Calibration
from owrcli.presentation.page.numbers import listed
from owrcli.presentation.plots.links import arc

# A large site's page shows the anchors that read longest, and the links that are worst.
_MOST_ANCHORS = 40
_MOST_LINKS = 300
_MOST_DOTS = 12_000
# A row is shown with the anchors of a round that is this near to it in time.
_NEAR_S = 1.0
_MOST_LINES = 12

# Anchors by their numbers: those that were used, and those that were left out.
Heard = tuple[tuple[int, ...], tuple[int, ...]]


def residual_data(by_anchor: ByAnchor, start_s: float) -> dict[str, Any]:
    ids, some = by_anchor.kept.anchors.ids, by_anchor.sample
    worst = sorted(by_anchor.figures, key=lambda name: -(by_anchor.figures[name].p95 or 0))[
        :_MOST_ANCHORS
    ]
    anchors = []
    for number in sorted(map(ids.index, worst)):
        rows = np.flatnonzero(some.anchor == number)
        rows = rows[spread_evenly(len(rows), _MOST_DOTS // len(worst))] if len(rows) else rows
        anchors.append(
            {
                "name": printable(ids[number]),
                "number": number,
                "overTime": listed(by_anchor.over_time[number], 3),
                "overFloor": listed(by_anchor.over_floor[number], 3),
                "time": listed(some.time_s[rows] - start_s, 2),
                "residual": listed(some.residual_m[rows], 3),
                "blocked": some.blocked[rows].astype(int).tolist(),
            }
        )
    return {
        "anchors": anchors,
        "worst": printable(worst[0]),
        "of": len(by_anchor.figures),
        "times": listed(by_anchor.times_s - start_s, 2),
        "x": listed(by_anchor.x_m),
        "y": listed(by_anchor.y_m),
    }


def link_data(site: Calibration, anchors: Anchors) -> dict[str, Any]:
    place_m = dict(zip(anchors.ids, anchors.position_m[:, :2], strict=True))
    links = [link for link in site.links if link.a in place_m and link.b in place_m]
    shown = sorted(links, key=lambda link: (link.suspect, abs(link.excess or 0)))[-_MOST_LINKS:]
    return {
        "of": len(links),
        "links": [
            {
                "name": printable(f"{link.a}-{link.b}"),
                "path": listed(arc(place_m[link.a], place_m[link.b]).T, 2),
                "excess": link.excess and round(link.excess, 3),
                "faults": link.faults,
            }
            for link in shown
        ],
    }


def heard_by(run: RunFigures, points: FixPoints, kept: StoredResiduals | None) -> list[Heard]:
    """Return each point's anchors. A table of fixes shows those used only if it used all others."""
    assert run.blocked  # it is there for fixes
    if kept is not None:
        return _from_residuals(run, points, kept)
    left_out: list[list[int]] = [[] for _ in points.row]
    for row, anchor in zip(*(pairs.tolist() for pairs in run.blocked.pairs(points)), strict=True):
        left_out[row].append(anchor)
    every = range(len(run.blocked.ids))
    return [
        (
            tuple(n for n in every if n not in out)
            if used + len(out) == len(every) <= _MOST_LINES
            else (),
            tuple(out),
        )
        for used, out in zip(points.anchors.tolist(), left_out, strict=True)
    ]


def _from_residuals(run: RunFigures, points: FixPoints, kept: StoredResiduals) -> list[Heard]:
    code = {name: number for number, name in enumerate(kept.tags)}
    tag = np.array([code[name] for name in run.tags])[points.tag]
    found: list[Heard] = [((), ())] * len(tag)
    best_s = np.full(len(tag), _NEAR_S)
    for part in kept.parts:
        starts = np.flatnonzero(changes(part.tag, part.time_s))
        epoch, apart_s = nearest(tag, points.time_s, part.tag[starts], part.time_s[starts])
        ends = np.append(starts[1:], len(part.tag))
        for row in np.flatnonzero(apart_s < best_s):
            own = slice(starts[epoch[row]], ends[epoch[row]])
            anchor, blocked = part.anchor[own], part.blocked[own]
            used, out = (
                np.sort(anchor[rows])[:_MOST_LINES].tolist() for rows in (~blocked, blocked)
            )
            found[row] = (tuple(used), tuple(out))
        best_s = np.minimum(best_s, apart_s)
    return found
