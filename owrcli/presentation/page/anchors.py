"""The numbers behind a page's charts of the anchors: residuals, links, and who heard each fix."""

from typing import Any, NamedTuple

import numpy as np

from owrcli.assessment.reporting.left_out import LeftOutTally
from owrcli.assessment.reporting.points import FixPoints
from owrcli.assessment.reporting.residuals import ResidualSummary
from owrcli.common.arrays import changes, group_bounds, nearest, spread_evenly
from owrcli.common.text import printable
from owrcli.estimation.residuals import StoredResiduals
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import Calibration
from owrcli.presentation.page.numbers import listed
from owrcli.presentation.plots.links import arc

# To bound its size, a large site's page shows only the anchors that read longest, the links that
# are worst, and this many single residuals of all those anchors together.
_MOST_ANCHORS = 40
_MOST_LINKS = 300
_MOST_DOTS = 12_000
# A row is shown with the anchors of an epoch that is this near to it in time.
_NEAR_S = 1.0
# Playback draws a line from a tag to at most this many of the anchors that were used.
_MOST_LINES = 12


class FixAnchors(NamedTuple):
    """The anchors of one fix, by their numbers. The page's script gets it as a pair of lists."""

    used: tuple[int, ...]
    left_out: tuple[int, ...]


def residual_data(residuals: ResidualSummary, start_s: float, named: list[str]) -> dict[str, Any]:
    """Return the residuals of the anchors that findings have `named`, and those that read longest.

    Times are counted from `start_s`.
    """
    ids = residuals.stored.anchors.ids
    figures = residuals.figures
    sample = residuals.sample
    by_length = sorted(figures, key=lambda name: -(figures[name].p95 or 0))
    worst = [name for name in dict.fromkeys([*named, *by_length]) if name in ids][:_MOST_ANCHORS]
    anchors = []
    for number in sorted(ids.index(name) for name in worst):
        rows = np.flatnonzero(sample.anchor == number)
        rows = rows[spread_evenly(len(rows), _MOST_DOTS // len(worst))]
        anchors.append(
            {
                "name": printable(ids[number]),
                "number": number,
                "overTime": listed(residuals.over_time_m[number], 3),
                "overFloor": listed(residuals.over_floor_m[number], 3),
                "time": listed(sample.time_s[rows] - start_s, 2),
                "residual": listed(sample.residual_m[rows], 3),
                "blocked": sample.blocked[rows].astype(int).tolist(),
            }
        )
    return {
        "anchors": anchors,
        "worst": printable(worst[0]),
        "of": max(len(figures), len(worst)),
        "times": listed(residuals.times_s - start_s, 2),
        "x": listed(residuals.x_m),
        "y": listed(residuals.y_m),
    }


def link_data(site: Calibration, anchors: Anchors) -> dict[str, Any]:
    """Return the worst links between these anchors as arcs on the floor, the very worst last."""
    place_m = dict(zip(anchors.ids, anchors.position_m[:, :2], strict=True))
    links = [link for link in site.links if link.a in place_m and link.b in place_m]
    shown = sorted(links, key=lambda link: (link.suspect, abs(link.excess or 0)))[-_MOST_LINKS:]
    return {
        "of": len(links),
        "links": [
            {
                "name": printable(f"{link.a}-{link.b}"),
                "path": listed(arc(place_m[link.a], place_m[link.b]).T, 2),
                "excess": None if link.excess is None else round(link.excess, 3),
                "faults": link.faults,
            }
            for link in shown
        ],
    }


def anchors_from_table(points: FixPoints, tally: LeftOutTally) -> list[FixAnchors]:
    """Return each point's anchors, as far as a table of fixes shows them.

    It names only those left out, so those used are known only where they are all of the others.
    """
    left_out_of: list[list[int]] = [[] for _ in points.row]
    rows, anchors = tally.pairs(points)
    for row, anchor in zip(rows.tolist(), anchors.tolist(), strict=True):
        left_out_of[row].append(anchor)

    total = len(tally.ids)
    of_points = []
    for count_used, left_out in zip(points.anchors.tolist(), left_out_of, strict=True):
        used = []
        if count_used + len(left_out) == total and total <= _MOST_LINES:
            used = [anchor for anchor in range(total) if anchor not in left_out]
        of_points.append(FixAnchors(tuple(used), tuple(left_out)))
    return of_points


def anchors_from_residuals(
    points: FixPoints, tags: list[str], residuals: StoredResiduals
) -> list[FixAnchors]:
    """Return for each point the anchors of its tag's nearest epoch, or none if that is not near.

    `tags` has the names of the points' tag codes, which are not those of the residuals.
    """
    code_of = {name: code for code, name in enumerate(residuals.tags)}
    tag = np.array([code_of[name] for name in tags])[points.tag]
    of_points = [FixAnchors((), ())] * len(tag)
    nearest_s = np.full(len(tag), _NEAR_S)
    for part in residuals.parts:
        first, last = group_bounds(changes(part.tag, part.time_s))
        epoch, apart_s = nearest(tag, points.time_s, part.tag[first], part.time_s[first])
        for row in np.flatnonzero(apart_s < nearest_s):
            of_epoch = slice(first[epoch[row]], last[epoch[row]] + 1)
            anchor = part.anchor[of_epoch]
            blocked = part.blocked[of_epoch]
            of_points[row] = FixAnchors(
                used=tuple(np.sort(anchor[~blocked])[:_MOST_LINES].tolist()),
                left_out=tuple(np.sort(anchor[blocked])[:_MOST_LINES].tolist()),
            )
        nearest_s = np.minimum(nearest_s, apart_s)
    return of_points
