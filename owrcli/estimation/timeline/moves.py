"""Find the moments at which an anchor was moved, or its delay changed.

`proposals` offers a few moments, and `sides` tests each. A change that is found cuts the time in
two, and each part is searched again.
"""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Floats, take
from owrcli.estimation.calibration.settle import SiteEstimate
from owrcli.estimation.fixes.choice import DECISIVE, TIE
from owrcli.estimation.site.snooping import Cause
from owrcli.estimation.timeline.proposals import SHORTEST_S, Proposal, propose
from owrcli.estimation.timeline.sample_fixes import SampleFixes, SampleRows
from owrcli.estimation.timeline.sides import Sides

# For speed, no more changes than this are sought.
MOST_MOVES = 8
# Errors that last also wander with time, so a change must be this many times their size.
_LASTING_RATIO = 4.0
# An anchor that is this rough on the side where it reads longer was blocked there, and not moved.
_OBSTACLE_ROUGHNESS = 1.8
# If the likeliest moment is further than this from the proposed one, the test is made again there.
_SAME_MOMENT_S = 2.0


@dataclass(frozen=True)
class Move:
    """A lasting change in one anchor's place or delay."""

    anchor: int
    time_s: float
    cause: Cause
    move_m: Floats  # roughly
    was_as_surveyed: bool  # before the change; or else it is nearer to its entry after it


def find_moves(fixes: SampleFixes, site: SiteEstimate) -> list[Move]:
    """Return the changes in order of time.

    The fixes were solved under `site`, which was fitted as if nothing had changed.
    """
    moves: list[Move] = []
    waiting = [(-np.inf, np.inf)]
    while waiting and len(moves) < MOST_MOVES:
        start_s, end_s = waiting.pop(0)
        rows = take(fixes.rows, (fixes.rows.time_s >= start_s) & (fixes.rows.time_s < end_s))
        for proposal in propose(rows):
            move = _tested(proposal, fixes, rows, site)
            if move is not None:
                moves.append(move)
                waiting += [(start_s, move.time_s), (move.time_s, end_s)]
                break
    return sorted(moves, key=lambda move: move.time_s)


def _tested(
    proposal: Proposal, fixes: SampleFixes, rows: SampleRows, site: SiteEstimate
) -> Move | None:
    """Return the change that a test at about the proposed moment singles out, if any."""
    epochs = np.unique(rows.epoch)
    sides = Sides(fixes, epochs, proposal.time_s, site, proposal.anchor)
    tests = sides.tests_of_change()
    if tests.log_odds.max() < 0:
        return None
    # The fit of the whole has bent the residuals that the proposal came from.
    moment_s = sides.likeliest_moment_s()
    if min(moment_s - rows.time_s[0], rows.time_s[-1] - moment_s) < SHORTEST_S:
        moment_s = proposal.time_s
    if abs(moment_s - proposal.time_s) > _SAME_MOMENT_S:
        sides = Sides(fixes, epochs, moment_s, site, proposal.anchor)
        tests = sides.tests_of_change()

    # The best of many moments is tested, so the odds must be decisive.
    accusation = tests.accusation(np.ones(len(tests.late), dtype=bool), DECISIVE)
    if accusation is None or len(accusation.anchors) > 1:
        return None
    (anchor,) = accusation.anchors
    if not _is_more_than_multipath(sides, rows, anchor, tests.offset_m[anchor], site):
        return None
    wrong_before = sides.tests_of_survey(sides.before).evidence[anchor]
    wrong_after = sides.tests_of_survey(sides.after).evidence[anchor]
    # A survey is usually made first.
    return Move(
        anchor=anchor,
        time_s=moment_s,
        cause=accusation.cause,
        move_m=tests.offset_m[anchor, 1:],
        was_as_surveyed=wrong_before < wrong_after + TIE / 2,
    )


def _is_more_than_multipath(
    sides: Sides, rows: SampleRows, anchor: int, offset_m: Floats, site: SiteEstimate
) -> bool:
    """Return whether a change of an anchor's delay, x, y and z is too large and clean for that."""
    if anchor == site.site_calibration.evidence.seen.links.master:
        return True  # every receiver shows its move
    change_m = offset_m[0] + rows.away[rows.anchor == anchor] @ offset_m[1:]
    if len(change_m) == 0:
        return False
    lasting_m = max(sides.before.lasting_m, sides.after.lasting_m)
    longer = sides.after if change_m.mean() > 0 else sides.before
    is_large = np.sqrt(np.mean(change_m**2)) >= _LASTING_RATIO * lasting_m
    return bool(is_large and longer.roughness[anchor] <= _OBSTACLE_ROUGHNESS)
