"""Where a trajectory's fit starts: on the running median of the tag's own fixes."""

from dataclasses import dataclass

import numpy as np

from owrcli.common import algebra
from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    group_mean,
    group_quantile,
    nearest,
    rolling_median,
    take,
)
from owrcli.common.hampel import GROSS_M, hampel
from owrcli.common.markov import forwards_backwards
from owrcli.common.robust import HALF_WIDTH, NOISE_SIGMAS
from owrcli.estimation.fixes.block import pick
from owrcli.estimation.fixes.choice import TIE
from owrcli.estimation.fixes.estimates import Estimates
from owrcli.estimation.fixes.neighbours import misses, step_likelihood
from owrcli.estimation.fixes.status import Status
from owrcli.estimation.splines.knots import TrackKnots
from owrcli.estimation.tracks.problem import Problem
from owrcli.recording.measurements.model import Clock, Epochs

# A tag is erratic if its median fix misses the line through its neighbours by this much more than
# noise. That is judged on a sample of at least this many fixes.
_ERRATIC_MISS_M = 0.6
_FEWEST_MISSES = 5
# A median that reaches further than this either side cuts corners by metres.
_MEDIAN_S = 2.0
# Whether two solutions tie is judged over this long either side.
_OPEN_S = 0.5


@dataclass(frozen=True)
class Start:
    """The coefficients that a fit starts from, and how far from each another answer may be.

    Each array has a row for each axis, and a column for each coefficient.
    """

    coefficients_m: Floats  # on the way through each fix's likelier solution
    apart_m: Floats  # from the way through the fixes' other solutions
    open_m: Floats  # and from those that the fixes before and after do not rule out


def erratic_tags(epochs: Epochs, fixes: Estimates) -> Ints:
    """Return the tags that move too far between epochs for a trajectory to say anything.

    The fixes must be sorted by tag and time.
    """
    placed = fixes.placed
    epochs = take(epochs, placed)
    fixes = pick(fixes, placed)
    sigma_m = np.sqrt(np.abs(algebra.diagonal(fixes.covariance_m2)))
    missed = misses(epochs, fixes.position_m, sigma_m)
    noise_m = NOISE_SIGMAS * np.linalg.norm(missed.sigma_m, axis=0)
    beyond_noise_m = np.linalg.norm(missed.miss_m, axis=0) - noise_m
    tag = epochs.tag[missed.row]
    count = np.bincount(tag)
    erratic = group_quantile(tag, beyond_noise_m, len(count)) > _ERRATIC_MISS_M
    return np.flatnonzero(erratic & (count >= _FEWEST_MISSES))


def start_of(problem: Problem, epochs: Epochs, fixes: Estimates, troubled: bool) -> Start:
    """Return a start through the fixes at these epochs, which must be sorted by tag and time."""
    has_rival = ~np.isnan(fixes.rival_m[0])
    if troubled:  # blocked paths give second solutions of all kinds, most of them no use
        has_rival &= np.isin(fixes.status, [Status.AMBIGUOUS, Status.HORIZONTAL])
    plausible = fixes.placed | has_rival | problem.space.is_near(fixes.position_m)
    piece = problem.piece_at(epochs)
    usable = np.flatnonzero((piece >= 0) & plausible)
    piece = piece[usable]
    time_s = epochs.time_s[usable]
    best_m = fixes.position_m[:, usable]
    if not has_rival[usable].any():
        start_m = _through(problem, piece, time_s, best_m)
        return Start(start_m, apart_m=np.zeros_like(start_m), open_m=np.zeros_like(start_m))

    rival_m = np.where(has_rival, fixes.rival_m, fixes.position_m)[:, usable]
    chance = _chances(np.stack([best_m, rival_m]), time_s, changes(piece))
    best_is_likelier = chance[0] >= chance[1]
    likelier_m = _through(problem, piece, time_s, np.where(best_is_likelier, best_m, rival_m))
    other_m = _through(problem, piece, time_s, np.where(best_is_likelier, rival_m, best_m))
    is_open = chance.min(axis=0) > np.exp(-TIE / 2)
    open_m = np.where(is_open, np.abs(best_m - rival_m), 0)[: problem.space.axes]
    return Start(
        coefficients_m=likelier_m,
        apart_m=np.abs(other_m - likelier_m),
        open_m=_mostly_open_m(problem.grid, piece, time_s, open_m),
    )


def wild_measurements(problem: Problem, start: Start, left_out: Bools) -> Bools:
    """Mark the rows of the paths that leap from the start and back, though no fix left them out.

    A fix with little to spare cannot tell which of its measurements is wrong.
    """
    paths = problem.paths
    epochs = problem.measured.epochs
    has_clock = problem.measured.clock == Clock.FREE
    unexplained_m = problem.unexplained_m(start.coefficients_m).take(paths.slot)
    mean_m = np.where(has_clock, group_mean(paths.epoch, unexplained_m, len(epochs), ~left_out), 0)
    if not (np.abs(unexplained_m - mean_m[paths.epoch])[~left_out] > GROSS_M / 2).any():
        return np.zeros(len(left_out), dtype=bool)  # for speed
    median_m = np.where(has_clock, group_quantile(paths.epoch, unexplained_m, len(epochs)), 0)
    residual_m = unexplained_m - median_m[paths.epoch]
    return hampel(residual_m, epochs.time_s[paths.epoch], paths.first, GROSS_M)


def _chances(both_m: Floats, time_s: Floats, first: Bools) -> Floats:
    """Return the probability of each of the fixes' two solutions, given that tags do not leap.

    `both_m` is indexed by solution, axis and fix. Where the two come close, the tag may pass from
    one to the other. So between two such places nothing chooses, unless a fix has just one.
    """
    before_m = np.roll(both_m, 1, axis=-1)
    step_m2 = np.sum((both_m[None] - before_m[:, None]) ** 2, axis=2)  # from each, to each
    steps = np.where(first, 1.0, step_likelihood(step_m2, np.diff(time_s, prepend=0)))
    forwards, backwards = forwards_backwards(steps)
    chance = forwards * backwards
    return np.asarray(chance / chance.sum(axis=0))


def _mostly_open_m(grid: TrackKnots, piece: Ints, time_s: Floats, open_m: Floats) -> Floats:
    """Return the mean of the fixes' `open_m` around each coefficient, or 0 unless most have one.

    Noise merges or splits the solutions of a fix now and then, so the majority near it counts.
    """
    closest, _ = nearest(grid.piece, grid.time_s, piece, time_s)
    open_m = np.where(piece[closest] == grid.piece, open_m[:, closest], 0)
    count = grid.local_sum(open_m.any(axis=0).astype(float), _OPEN_S)
    is_majority = count > grid.local_sum(np.ones(grid.size), _OPEN_S) / 2
    return np.where(is_majority, grid.local_sum(open_m, _OPEN_S) / np.maximum(count, 1), 0)


def _through(problem: Problem, piece: Ints, time_s: Floats, position_m: Floats) -> Floats:
    """Return coefficients that follow the running median of these fixes.

    A piece with no fix starts among the anchors that heard it.
    """
    space = problem.space
    bare = np.flatnonzero(~np.isin(problem.piece, piece))
    if len(bare):
        middle_m = space.bounded(space.among(problem.measured.select(bare)))
        piece = np.append(piece, problem.piece[bare])
        order = np.argsort(piece, kind="stable")
        piece = piece[order]
        time_s = np.append(time_s, problem.measured.epochs.time_s[bare])[order]
        position_m = np.hstack([position_m, middle_m])[:, order]
    first = changes(piece)
    step_s = group_quantile(piece[~first], np.diff(time_s)[~first[1:]], piece[-1] + 1)[piece]
    half_widths = np.fmin(_MEDIAN_S // np.maximum(step_s, 1e-6), HALF_WIDTH).astype(int)
    median_m = position_m[: space.axes].copy()
    for half_width in np.unique(half_widths):
        own = half_widths == half_width
        for axis_m in median_m:
            axis_m[own] = rolling_median(axis_m[own], first[own], half_width)
    return problem.grid.at(piece, time_s).through(median_m)
