"""Fit trajectories by expectation-maximisation.

`reweigh` finds each measurement's chance of being clear, and `improve` takes a Gauss-Newton step
with those weights. Both can assume `extra_m` of further noise, while the trajectory is rough.
"""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import Bools, Floats, group_sum, take
from owrcli.common.robust import LOW_QUANTILE, OUTLIER_SIGMAS
from owrcli.estimation.fixes.block import Block
from owrcli.estimation.fixes.least_squares import (
    Linearisation,
    information,
    linearise,
    without_clock,
)
from owrcli.estimation.splines import motion_noise
from owrcli.estimation.splines.normal import NormalEquations, of_data, with_prior
from owrcli.estimation.tracks import errors
from owrcli.estimation.tracks.blocked import PathResiduals, clear_probability
from owrcli.estimation.tracks.errors import TrackErrors, leave_one_out
from owrcli.estimation.tracks.height import UsualHeight
from owrcli.estimation.tracks.problem import Problem
from owrcli.estimation.tracks.wheels import Wheels
from owrcli.recording.measurements.model import MAX_CLOCK_SIGMA_M, Clock

# How firmly a trajectory is kept where a tag may be: enough to choose a side, and no more.
SOFT_WALL_M = 0.2
# `converge` stops once no coefficient moves this far, or after so many steps. `refine` follows it.
_NEAR_ENOUGH_M = 0.3
_MOST_STEPS = 8
# A new lag moves the odometry's samples across the knots, which its derivative does not foresee.
# Whole steps would then swing to and fro, so the odometry's constants take this share of each.
_CONSTANTS_SHARE = 2 / 3
# Levenberg's damping of a step in yaw, per rad^2. Where little tells the yaw, a free step is of
# radians, and carries the origin off along the tangent to its circle round the radios.
_YAW_DAMPING = 1.0


@dataclass(frozen=True)
class TrackFit:
    """The state of a problem's fit."""

    # A row for each axis and then for any yaw, and a column for each coefficient.
    coefficients_m: Floats
    motion: Floats  # the spectral density of acceleration, in m^2/s^3
    # An entry for each row of the paths.
    clear: Floats  # the chance that it is sound
    errors: TrackErrors
    cost: Floats  # its share of -2 log likelihood

    height: UsualHeight | None = None  # a prior that only the search sets
    wheels: Wheels | None = None
    sharing: Floats | None = None  # how many rows of its path share each row's lasting error

    def merged(self, other: "TrackFit", coefficients: Bools, rows: Bools) -> "TrackFit":
        """Return this fit with the marked coefficients and rows taken from the other."""
        return replace(
            self,
            coefficients_m=np.where(coefficients, other.coefficients_m, self.coefficients_m),
            clear=np.where(rows, other.clear, self.clear),
        )


def variances_m2(problem: Problem, fit: TrackFit, extra_m: float = 0.0) -> Floats:
    """Return the whole variance of each row of the paths, if it is clear."""
    lasting_m2 = fit.errors.lasting_m2
    if fit.sharing is not None:
        lasting_m2 = lasting_m2 * fit.sharing
    return fit.errors.white_m2 + lasting_m2 + problem.paths.variance_m2 + extra_m**2


def weighted_block(problem: Problem, fit: TrackFit, extra_m: float = 0.0) -> Block:
    """Return the measurements, each weighted by its chance of being clear over its variance."""
    clear = fit.clear + 1e-9  # so that each clock term stays defined
    return problem.weighted(clear / variances_m2(problem, fit, extra_m))


def first_guess(problem: Problem, fit: TrackFit, extra_m: float) -> TrackFit:
    """Weigh the measurements by a trajectory that may be `extra_m` off, as a first guess.

    Blocked paths only ever add, so each clock term is read at a low quantile of its epoch.
    """
    block = problem.block
    unexplained_m = problem.unexplained_m(fit.coefficients_m)
    ranked_m = np.sort(np.where(block.weight > 0, unexplained_m, np.inf), axis=0)
    rank = np.rint(LOW_QUANTILE * (problem.measured.sizes - 1)).astype(int)
    clock_m = np.where(block.clock == Clock.FREE, ranked_m[rank, np.arange(len(rank))], 0)
    residual_m = (unexplained_m - clock_m).take(problem.paths.slot)
    sigmas2 = residual_m**2 / (fit.errors.white_m2 + extra_m**2)
    return replace(fit, clear=1 / (1 + sigmas2) ** 2)


def linearisation(problem: Problem, fit: TrackFit, extra_m: float = 0.0) -> Linearisation:
    """Return each epoch's least squares, at the trajectory."""
    block = weighted_block(problem, fit, extra_m)
    at = linearise(block, problem.radios_m(fit.coefficients_m), problem.space.axes)
    if problem.arms is None:
        return at
    jacobian = problem.arms.with_yaw(at.jacobian, problem.basis.evaluate(fit.coefficients_m[-1]))
    return replace(
        at,
        jacobian=jacobian,
        information=information(jacobian, block),
        gradient=np.einsum("ikn,kn->in", jacobian, block.weight * at.residual_m),
    )


def residuals_m(problem: Problem, fit: TrackFit) -> Floats:
    """Return the residual of each row of the paths."""
    block = weighted_block(problem, fit)
    return without_clock(problem.unexplained_m(fit.coefficients_m), block).take(problem.paths.slot)


def normal_equations(problem: Problem, fit: TrackFit, at: Linearisation) -> NormalEquations:
    """Return the equations of the epochs' least squares, the prior on motion, and any odometry."""
    data = of_data(problem.basis, at.information, at.gradient)
    normal = with_prior(data, problem.grid, fit.motion, fit.coefficients_m)
    if fit.wheels is None:
        return normal
    return normal + fit.wheels.equations(fit.wheels.residuals(problem, fit.coefficients_m))


def step(
    problem: Problem, fit: TrackFit, at: Linearisation, wall_m: Floats | float = SOFT_WALL_M
) -> TrackFit:
    """Take a Gauss-Newton step, no longer than the site's radius: the maximisation step.

    A position where no tag may be is pulled back, with sigma `wall_m`.
    """
    normal = normal_equations(problem, fit, _with_walls(problem, fit, at, wall_m))
    if fit.height:
        fit.height.add_to(normal, fit.coefficients_m)
    if problem.arms is not None:
        normal.band[0, normal.axes - 1 :: normal.axes] += _YAW_DAMPING
    if fit.wheels is None:
        step_m = normal.step()
    else:
        whole = normal.bordered_step(_CONSTANTS_SHARE)
        step_m = whole.coefficients
        fit = replace(fit, wheels=fit.wheels.moved(whole.constants))
    step_m /= np.maximum(np.linalg.norm(step_m, axis=0) / problem.space.radius_m, 1)
    return replace(fit, coefficients_m=fit.coefficients_m + step_m)


def _with_walls(
    problem: Problem, fit: TrackFit, at: Linearisation, wall_m: Floats | float
) -> Linearisation:
    """Add a measurement of the nearest allowed place to each epoch that is past a wall."""
    space = problem.space
    if not space.side and space.bounds_m is None:
        return at
    position_m = problem.position_m(fit.coefficients_m)
    back_m = np.zeros(at.gradient.shape)
    back_m[: space.axes] = (space.nearest_allowed(position_m) - position_m)[: space.axes]
    jacobian = back_m / np.maximum(np.linalg.norm(back_m, axis=0), 1e-9) / wall_m
    return replace(
        at,
        information=at.information + jacobian * jacobian[:, None],
        gradient=at.gradient + back_m / wall_m**2,
    )


def improve(problem: Problem, fit: TrackFit, extra_m: float = 0.0) -> TrackFit:
    """Linearise at the trajectory, and take one step."""
    return step(problem, fit, linearisation(problem, fit, extra_m))


def converge(problem: Problem, fit: TrackFit) -> TrackFit:
    """Take steps, with the weights as they are, until the trajectory is near its answer."""
    for _ in range(_MOST_STEPS):
        before_m = fit.coefficients_m
        fit = improve(problem, fit)
        if np.abs(fit.coefficients_m - before_m).max() < _NEAR_ENOUGH_M:
            break
    return fit


def reweigh(
    problem: Problem, fit: TrackFit, extra_m: float = 0.0, site_m2: Floats | None = None
) -> TrackFit:
    """Find each measurement's chance of being clear: the expectation step.

    Given `site_m2`, each anchor's variance on the site, the errors are estimated afresh as well.
    """
    paths = problem.paths
    block = weighted_block(problem, fit, extra_m)
    residual_m = without_clock(problem.unexplained_m(fit.coefficients_m), block)
    apart = leave_one_out(problem, block, residual_m)
    # The clock term's error is made of the same two parts as the measurements that set it.
    widening = 1 + apart.clock_m2 / variances_m2(problem, fit, extra_m)

    track_errors = fit.errors
    if site_m2 is not None:
        # An anchor that the site distrusts says nothing of the others' errors.
        trusted = np.where(paths.variance_m2 <= MAX_CLOCK_SIGMA_M**2, fit.clear, 0)
        white_m2 = errors.white_m2(problem, apart.residual_m, widening, trusted, site_m2)
        if extra_m == 0:
            around_m2 = errors.lasting_m2(problem, residual_m.take(paths.slot), trusted, white_m2)
            track_errors = TrackErrors(white_m2, lasting_m2=around_m2[problem.nearest])
        else:  # the extra noise stands for what lasts
            track_errors = TrackErrors(white_m2, lasting_m2=np.zeros(len(white_m2)))

    residuals = PathResiduals(
        first=paths.first,
        since_s=paths.since_s,
        residual_m=apart.residual_m,
        white_m2=track_errors.white_m2 * widening,
        lasting_m2=(track_errors.lasting_m2 + paths.variance_m2 + extra_m**2) * widening,
        blocked_log_odds=paths.blocked_log_odds,
    )
    # A path with no outlier is clear, with no need of the model.
    is_outlier = apart.residual_m**2 > OUTLIER_SIGMAS**2 * track_errors.white_m2 * widening
    path_has_outlier = group_sum(paths.number, is_outlier, 0) > 0
    rows = np.flatnonzero(path_has_outlier[paths.number] | problem.searching)
    clear = np.ones(len(is_outlier))
    cost = np.zeros(len(is_outlier))
    if len(rows):
        clear[rows], cost[rows] = clear_probability(take(residuals, rows))
    return replace(fit, clear=clear, errors=track_errors, cost=cost)


def refine(problem: Problem, fit: TrackFit, site_m2: Floats, motion: float | None) -> TrackFit:
    """From near the answer, settle the errors, the motion noise, and then the turns.

    `motion`, in m/s^1.5, overrules the motion noise that the data suggests.
    """
    basis = problem.basis
    fit = reweigh(problem, fit, site_m2=site_m2)
    at = linearisation(problem, fit)
    has_yaw = problem.arms is not None
    usual = motion_noise.most_likely(
        basis, at.information, at.gradient, fit.coefficients_m, has_yaw
    )
    if motion:
        usual[: problem.space.axes] = motion**2
    fit = step(problem, replace(fit, motion=usual), at)
    fit = reweigh(problem, fit, site_m2=site_m2)
    at = linearisation(problem, fit)
    for _ in range(motion_noise.TURN_ROUNDS):
        local = motion_noise.local(basis, at.information, fit.coefficients_m, usual, fit.motion)
        fit = step(problem, replace(fit, motion=local), at)
        if problem.searching:
            fit = reweigh(problem, fit, site_m2=site_m2)
        at = linearisation(problem, fit)
    return replace(fit, motion=np.maximum(fit.motion, usual))
