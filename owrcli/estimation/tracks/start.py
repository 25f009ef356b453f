"""Where a trajectory's fit starts: on the running median of the tag's own fixes."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from owrcli.common import algebra
from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    group_quantile,
    nearest,
    rolling_median,
    take,
)
from owrcli.common.markov import forwards_backwards
from owrcli.common.robust import FEWEST_TO_JUDGE, HALF_WIDTH, NOISE_SIGMAS
from owrcli.estimation.fixes.block import pick
from owrcli.estimation.fixes.choice import ELSEWHERE_M, SAME_PLACE_M, TIE
from owrcli.estimation.fixes.estimates import Estimates
from owrcli.estimation.fixes.neighbours import misses_m
from owrcli.estimation.fixes.status import Status
from owrcli.estimation.tracks.problem import Problem
from owrcli.recording.measurements.model import Epochs

# A median that reaches further than this either side cuts corners by metres.
_MEDIAN_S = 2.0
# A step from one fix to the next has Student's t density, with this scale and this power.
_WALK_M_S = 1.0
_LEAP_POWER = 3
# Whether two solutions tie is judged over this long either side.
_OPEN_S = 0.5


def erratic_tags(epochs: Epochs, fixes: Estimates) -> Ints:
    """Return the tags that move too far between epochs for a trajectory to say anything.

    The fixes must be sorted by tag and time.
    """
    epochs, fixes = take(epochs, fixes.ok), pick(fixes, fixes.ok)
    sigma_m = np.sqrt(np.abs(algebra.diagonal(fixes.covariance_m2)))
    middle, miss_m, sigma_m = misses_m(epochs, fixes.position_m, sigma_m)
    miss_m = np.linalg.norm(miss_m, axis=0) - NOISE_SIGMAS * np.linalg.norm(sigma_m, axis=0)
    count = np.bincount(epochs.tag[middle])
    erratic = group_quantile(epochs.tag[middle], miss_m, len(count)) > ELSEWHERE_M
    return np.flatnonzero(erratic & (count >= FEWEST_TO_JUDGE / 2))


@dataclass(frozen=True)
class Start:
    """Each has a row for each axis, and a column for each coefficient."""

    likelier_m: Floats
    apart_m: Floats  # from the way through the fixes' other solutions
    open_m: Floats  # and from those that the fixes before and after do not rule out


def start_of(problem: Problem, epochs: Epochs, fixes: Estimates, troubled: bool) -> Start:
    """The fixes must be sorted by tag and time."""
    space, piece = problem.space, problem.piece_at(epochs)
    tied = ~np.isnan(fixes.rival_m[0])
    if troubled:  # blocked paths give second solutions of all kinds, most of them no use
        tied &= np.isin(fixes.status, [Status.AMBIGUOUS, Status.HORIZONTAL])
    near = space.is_near(fixes.position_m)
    usable = np.flatnonzero((piece >= 0) & (fixes.ok | tied | near))
    piece, time_s = piece[usable], epochs.time_s[usable]
    best_m = fixes.position_m[:, usable]
    if not tied[usable].any():
        start_m = _through(problem, piece, time_s, best_m)
        return Start(start_m, apart_m=0 * start_m, open_m=0 * start_m)
    both_m = np.stack([best_m, np.where(tied, fixes.rival_m, fixes.position_m)[:, usable]])
    chance = _chances(both_m, time_s, changes(piece))
    both_m = np.where(chance[0] >= chance[1], both_m, both_m[::-1])
    apart_m = np.abs(both_m[0] - both_m[1]) * (chance.min(axis=0) > np.exp(-TIE / 2))
    grid = problem.grid
    closest, _ = nearest(grid.piece, grid.time_s, piece, time_s)
    open_m = apart_m[: space.axes, closest] * (piece[closest] == grid.piece)
    # Noise merges or splits the solutions of a fix now and then, so the majority near it counts.
    count = grid.local_sum(1.0 * open_m.any(axis=0), _OPEN_S)
    mostly = count > grid.local_sum(np.ones(grid.size), _OPEN_S) / 2
    open_m = mostly * grid.local_sum(open_m, _OPEN_S) / np.maximum(count, 1)
    likelier_m, other_m = (_through(problem, piece, time_s, one_m) for one_m in both_m)
    return Start(likelier_m, np.abs(other_m - likelier_m), open_m)


def _chances(both_m: Floats, time_s: Floats, first: Bools) -> Floats:
    """Return the probability of each of the fixes' two solutions, given that tags do not leap.

    Where the two come close, the tag may pass from one to the other. So between two such places
    nothing chooses, unless a fix has only one solution.
    """
    step_m2 = np.sum((both_m[None] - np.roll(both_m, 1, axis=-1)[:, None]) ** 2, axis=2)
    usual_m2 = SAME_PLACE_M**2 + (_WALK_M_S * np.diff(time_s, prepend=0)) ** 2
    steps = np.where(first, 1.0, (1 + step_m2 / usual_m2) ** -_LEAP_POWER)
    chance = np.prod(forwards_backwards(steps), axis=0)
    return np.asarray(chance / chance.sum(axis=0))


def _through(problem: Problem, piece: Ints, time_s: Floats, position_m: Floats) -> Floats:
    """Follow the running median. A piece with no fix starts among the anchors that heard it."""
    if len(bare := np.flatnonzero(~np.isin(problem.piece, piece))):
        middle_m = problem.space.bounded(problem.space.among(problem.measured.select(bare)))
        order = np.argsort(piece := np.append(piece, problem.piece[bare]), kind="stable")
        time_s = np.append(time_s, problem.measured.epochs.time_s[bare])[order]
        piece, position_m = piece[order], np.hstack([position_m, middle_m])[:, order]
    first = changes(piece)
    step_s = group_quantile(piece[~first], np.diff(time_s)[~first[1:]], piece[-1] + 1)[piece]
    width = np.fmin(_MEDIAN_S // np.maximum(step_s, 1e-6), HALF_WIDTH).astype(int)
    median_m = position_m[: problem.space.axes].copy()
    for half_width, axis_m in product(np.unique(width), median_m):
        own = width == half_width
        axis_m[own] = rolling_median(axis_m[own], first[own], half_width)
    return problem.grid.at(piece, time_s).through(median_m)
