"""Fit trajectories by expectation-maximisation: weigh each measurement by its chance of being
clear, take a Gauss-Newton step, and repeat."""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import Bools, Floats, group_sum, take
from owrcli.common.robust import LOW_QUANTILE, OUTLIER_SIGMAS
from owrcli.estimation.fixes.choice import SAME_PLACE_M
from owrcli.estimation.fixes.least_squares import Linearisation, linearise, without_clock
from owrcli.estimation.splines import motion_noise
from owrcli.estimation.splines.normal import Normal, of_data, with_prior
from owrcli.estimation.tracks import errors
from owrcli.estimation.tracks.blocked import PathResiduals, clear_probability
from owrcli.estimation.tracks.errors import TrackErrors, leave_one_out
from owrcli.estimation.tracks.height import UsualHeight
from owrcli.estimation.tracks.problem import Problem
from owrcli.recording.measurements.model import MAX_CLOCK_SIGMA_M, Clock

# How firmly a trajectory is kept where a tag may be: enough to choose a side, and no more.
SOFT_WALL_M = 0.2
_MOST_STEPS = 8


@dataclass(frozen=True)
class TrackFit:
    """Coefficients and `motion` have a row for each axis; the rest follows the paths."""

    coefficients_m: Floats
    motion: Floats
    clear: Floats
    errors: TrackErrors
    cost: Floats  # each measurement's share of -2 log likelihood
    height: UsualHeight | None = None

    def merged(self, other: "TrackFit", coefficients: Bools, rows: Bools) -> "TrackFit":
        """Return this fit with the marked coefficients and rows taken from the other."""
        return replace(
            self,
            coefficients_m=np.where(coefficients, other.coefficients_m, self.coefficients_m),
            clear=np.where(rows, other.clear, self.clear),
        )


def variances_m2(problem: Problem, fit: TrackFit) -> Floats:
    return fit.errors.white_m2 + fit.errors.lasting_m2 + problem.paths.variance_m2


def weights(problem: Problem, fit: TrackFit, extra_m: float = 0.0) -> Floats:
    variance_m2 = variances_m2(problem, fit) + extra_m**2
    return np.asarray((fit.clear + 1e-9) / variance_m2)  # so that each clock term stays defined


def first_guess(problem: Problem, fit: TrackFit, extra_m: float) -> TrackFit:
    """Weigh the measurements by a trajectory that may be `extra_m` off, as a first guess."""
    block, left_m = problem.block, problem.unexplained_m(fit.coefficients_m)
    ranked_m = np.sort(np.where(block.weight > 0, left_m, np.inf), axis=0)
    rank = np.rint(LOW_QUANTILE * (problem.measured.sizes - 1)).astype(int)
    left_m -= (block.clock == Clock.FREE) * ranked_m[rank, np.arange(len(rank))]
    sigmas2 = left_m.take(problem.paths.slot) ** 2 / (fit.errors.white_m2 + extra_m**2)
    return replace(fit, clear=1 / (1 + sigmas2) ** 2)


def linearised(problem: Problem, fit: TrackFit, extra_m: float = 0.0) -> Linearisation:
    block = problem.weighted(weights(problem, fit, extra_m))
    return linearise(block, problem.position_m(fit.coefficients_m), problem.space.axes)


def residuals_m(problem: Problem, fit: TrackFit) -> Floats:
    block = problem.weighted(weights(problem, fit))
    return without_clock(problem.unexplained_m(fit.coefficients_m), block).take(problem.paths.slot)


def normal(
    problem: Problem, fit: TrackFit, at: Linearisation, wall_m: Floats | float | None
) -> Normal:
    """Return the normal equations. A position past a wall is pulled back, with sigma `wall_m`."""
    information, gradient, space = at.information, at.gradient, problem.space
    if wall_m is not None and (space.side or space.bounds_m is not None):
        position_m = problem.position_m(fit.coefficients_m)
        back_m = (space.nearest_allowed(position_m) - position_m)[: space.axes]
        normal = back_m / np.maximum(np.linalg.norm(back_m, axis=0), 1e-9) / wall_m
        information = information + normal * normal[:, None]
        gradient = gradient + back_m / wall_m**2
    data = of_data(problem.basis, information, gradient)
    found = with_prior(data, problem.grid, fit.motion, fit.coefficients_m)
    if fit.height and wall_m is not None:
        return fit.height.added(found, fit.coefficients_m)
    return found


def step(
    problem: Problem, fit: TrackFit, at: Linearisation, wall_m: Floats | float = SOFT_WALL_M
) -> TrackFit:
    """The maximisation step."""
    step_m = normal(problem, fit, at, wall_m).step()
    step_m /= np.maximum(np.linalg.norm(step_m, axis=0) / problem.space.radius_m, 1)
    return replace(fit, coefficients_m=fit.coefficients_m + step_m)


def improve(problem: Problem, fit: TrackFit, extra_m: float = 0.0) -> TrackFit:
    return step(problem, fit, linearised(problem, fit, extra_m))


def converged(problem: Problem, fit: TrackFit) -> TrackFit:
    """Take steps, with the weights as they are, until the trajectory is near its answer."""
    for _ in range(_MOST_STEPS):
        before_m, fit = fit.coefficients_m, improve(problem, fit)
        if np.abs(fit.coefficients_m - before_m).max() < SAME_PLACE_M:
            break
    return fit


def reweigh(
    problem: Problem, fit: TrackFit, extra_m: float = 0.0, site_m2: Floats | None = None
) -> TrackFit:
    """The expectation step. With the site's noise, the errors are estimated afresh as well."""
    paths, block = problem.paths, problem.weighted(weights(problem, fit, extra_m))
    residual_m = without_clock(problem.unexplained_m(fit.coefficients_m), block)
    left, track_errors = leave_one_out(problem, block, residual_m), fit.errors
    # The clock term's error is made of the same two parts as the measurements that set it.
    widened = 1 + left.clock_m2 / (variances_m2(problem, fit) + extra_m**2)
    if site_m2 is not None:
        # An anchor that the site distrusts says nothing of the others' errors.
        trusted = fit.clear * (paths.variance_m2 <= MAX_CLOCK_SIGMA_M**2)
        own_m2 = errors.white_m2(problem, left.residual_m, widened, trusted, site_m2)
        around_m2 = errors.lasting_m2(problem, residual_m.take(paths.slot), trusted, own_m2)
        track_errors = TrackErrors(own_m2, around_m2[problem.nearest] * (extra_m == 0))
    lasting_m2 = track_errors.lasting_m2 + paths.variance_m2 + extra_m**2
    residuals = PathResiduals(
        paths.first,
        paths.since_s,
        left.residual_m,
        track_errors.white_m2 * widened,
        lasting_m2 * widened,
        paths.blocked_odds,
    )
    # A path with no outlier is clear, with no need of the model.
    far = left.residual_m**2 > OUTLIER_SIGMAS**2 * track_errors.white_m2 * widened
    rows = np.flatnonzero((group_sum(paths.number, far, 0) > 0)[paths.number] | problem.searching)
    clear, cost = np.ones(len(far)), np.zeros(len(far))
    if len(rows):
        clear[rows], cost[rows] = clear_probability(take(residuals, rows))
    return replace(fit, clear=clear, errors=track_errors, cost=cost)


def refine(problem: Problem, fit: TrackFit, site_m2: Floats, motion: float | None) -> TrackFit:
    """From near the answer: settle the errors, the motion noise, and then the turns."""
    fit = reweigh(problem, fit, site_m2=site_m2)
    at = linearised(problem, fit)
    usual = motion_noise.most_likely(problem.basis, at.information, at.gradient, fit.coefficients_m)
    if motion:
        usual[:] = motion**2
    fit = step(problem, replace(fit, motion=usual), at)
    fit = reweigh(problem, fit, site_m2=site_m2)
    at = linearised(problem, fit)
    for _ in range(motion_noise.TURN_ROUNDS):
        local = motion_noise.local(
            problem.basis, at.information, fit.coefficients_m, usual, fit.motion
        )
        fit = step(problem, replace(fit, motion=local), at)
        if problem.searching:
            fit = reweigh(problem, fit, site_m2=site_m2)
        at = linearised(problem, fit)
    return replace(fit, motion=np.maximum(fit.motion, usual))
