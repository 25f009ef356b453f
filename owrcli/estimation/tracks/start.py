"""Where a trajectory's fit starts: on the running median of the tag's own fixes."""

import numpy as np

from owrcli.common.arrays import Floats, Ints, changes, group_bounds, group_quantile, rolling_median
from owrcli.estimation.fixes.block import Block, pick
from owrcli.estimation.fixes.estimates import Estimates
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.fixes.status import Status
from owrcli.estimation.tracks.problem import Problem
from owrcli.measurements.model import Epochs

# The median takes this many fixes either side, or fewer if those would reach further than this.
# Over longer, it cuts corners by metres.
_HALF_WIDTH = 3
_MEDIAN_S = 2.0
# A failed fix this many site sizes beyond the anchors is a worse start than the middle of them.
_FAR_SHARE = 0.5
# A tag is erratic if its fixes typically miss their two neighbours' middle by this, and by this
# many sigmas more. It takes this many fixes to tell.
_ERRATIC_M = 0.7
_ERRATIC_SIGMAS = 3.0
_FEWEST_FIXES = 5


def erratic_tags(epochs: Epochs, fixes: Estimates) -> Ints:
    """Return the tags that move too far between epochs for a trajectory to say anything.

    The fixes must be sorted by tag and time.
    """
    ok, tag, time_s = fixes.ok, epochs.tag, epochs.time_s
    mid = 1 + np.flatnonzero(ok[:-2] & ok[1:-1] & ok[2:] & (tag[:-2] == tag[2:]))
    share = (time_s[mid] - time_s[mid - 1]) / (time_s[mid + 1] - time_s[mid - 1] + 1e-9)
    before_m, here_m, after_m = (fixes.position_m[:, mid + n] for n in (-1, 0, 1))
    miss_m = np.linalg.norm(here_m - before_m - share * (after_m - before_m), axis=0)
    miss_m -= _ERRATIC_SIGMAS * np.sqrt(np.abs(np.trace(fixes.covariance_m2)[mid]))
    count = np.bincount(tag[mid])
    erratic = group_quantile(tag[mid], miss_m, len(count)) > _ERRATIC_M
    return np.flatnonzero(erratic & (count >= _FEWEST_FIXES))


def starts_m(problem: Problem, epochs: Epochs, fixes: Estimates) -> tuple[Floats, Floats]:
    """Return two sets of coefficients, which differ where the fixes have two solutions.

    The fixes must be sorted by tag and time.
    """
    space, piece = problem.space, problem.piece_at(epochs)
    tied = fixes.status == Status.AMBIGUOUS
    near = space.beyond_m(fixes.position_m) < _FAR_SHARE * space.size_m
    usable = np.flatnonzero((piece >= 0) & (fixes.ok | tied | near))
    piece, time_s = piece[usable], epochs.time_s[usable]
    best_m = fixes.position_m[:, usable]
    if not tied[usable].any():
        start_m = _through(problem, piece, time_s, best_m)
        return start_m, start_m
    # Each start keeps to one side of the anchors' flattest direction.
    other_m = np.where(tied, fixes.rival_m, fixes.position_m)[:, usable]
    swap = space.normal @ (best_m - other_m)[: space.axes] < 0
    return (
        _through(problem, piece, time_s, np.where(swap, other_m, best_m)),
        _through(problem, piece, time_s, np.where(swap, best_m, other_m)),
    )


def _through(problem: Problem, piece: Ints, time_s: Floats, position_m: Floats) -> Floats:
    """A piece with no fix starts among the anchors that heard it."""
    if len(bare := np.flatnonzero(~np.isin(problem.piece, piece))):
        middle_m = _among_the_anchors_m(pick(problem.block, bare), problem.space)
        order = np.argsort(piece := np.append(piece, problem.piece[bare]), kind="stable")
        time_s = np.append(time_s, problem.found.epochs.time_s[bare])[order]
        piece, position_m = piece[order], np.hstack([position_m, middle_m])[:, order]
    solved_m = position_m[: problem.space.axes]
    return np.stack([_along(problem, piece, time_s, axis_m) for axis_m in solved_m])


def _among_the_anchors_m(block: Block, space: Space) -> Floats:
    middle_m = np.einsum("ikn,kn->in", block.anchor_m, block.weight) / block.weight.sum(axis=0)
    middle_m[space.axes :] = space.height_m
    return space.nearest_allowed(space.folded(middle_m))


def _along(problem: Problem, piece: Ints, time_s: Floats, values_m: Floats) -> Floats:
    """Return each coefficient's value on the running median of its piece's."""
    grid, first = problem.grid, changes(piece)
    step_s = group_quantile(piece[~first], np.diff(time_s)[~first[1:]], len(grid.cells))[piece]
    width = np.fmin(_MEDIAN_S // np.maximum(step_s, 1e-6), _HALF_WIDTH).astype(int)
    smooth_m = values_m.copy()
    for half_width in np.unique(width):
        own = width == half_width
        smooth_m[own] = rolling_median(values_m[own], first[own], half_width)
    # Each piece is timed in its own coefficients, which puts them all on one line.
    place = grid.starts[piece] + time_s / grid.step_s[piece] - grid.first_knot[piece] + 0.5
    heads, tails = group_bounds(first)
    wanted = np.clip(np.arange(grid.size), place[heads][grid.piece], place[tails][grid.piece])
    return np.interp(wanted, place, smooth_m)
