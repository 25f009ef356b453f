"""A trajectory's covariance, at its knots: from white noise, and from errors that last.

Averaging does not shrink a lasting error. A steady metre at anchor k moves the coefficients by
A^-1 B' g_k, where g_k is the gradient that it adds to each epoch. The covariance gains that move
times its transpose, for each anchor, scaled by the variance of the anchor's lasting error.

Reflections only lengthen a path, so the lasting errors of ranges, which have no clock term to take
what they share, also move the track all together.

A body's radios share an anchor's error, which leaves its yaw as it is. Each has some error of its
own as well. What is unknown of its odometry's constants moves the track too.
"""

import numpy as np

from owrcli.common import banded
from owrcli.common.arrays import (
    Floats,
    Ints,
    changes,
    group_numbers,
    group_places,
    group_sum,
    nearest,
)
from owrcli.estimation.fixes.estimates import Noise
from owrcli.estimation.fixes.least_squares import reduced_jacobian
from owrcli.estimation.tracks import fit as em
from owrcli.estimation.tracks.fit import TrackFit
from owrcli.estimation.tracks.problem import Problem
from owrcli.estimation.tracks.wheels import Wheels
from owrcli.recording.measurements.model import Clock

# For speed, the moves of only this many anchors are found apart. Beyond that, anchors share one,
# with random signs.
_MOST_MOVES = 16
# A measurement that seems clear in the midst of a spell may only be its least late, by this much.
_LEAST_LATE_M = 0.5
# It is in the midst of one as far as this many measurements on both sides are blocked.
_MIDST_REACH = 6
# On a body, each radio's own lasting error is this share of the size of the one that they share.
_OWN_SHARE = 0.5
# Between epochs, wheels may slip unseen by this share of the way, and gain it back before the next.
_UNSEEN_SLIP_SHARE = 0.03


def covariance_m2(problem: Problem, fit: TrackFit, noise: Noise) -> Floats:
    """Return the covariance of all channels at the knot where each cell begins, or a piece ends."""
    paths = problem.paths
    axes = len(fit.coefficients_m)
    block = em.weighted_block(problem, fit)
    at = em.linearisation(problem, fit)
    normal = em.normal_equations(problem, fit, at)
    # What a metre of error in each row of the paths adds to its epoch's gradient.
    gradient = (reduced_jacobian(at.jacobian, block) * block.weight).reshape(axes, -1)
    gradient = gradient.take(paths.slot, axis=1)

    # Each column of these is one independent error: first each anchor's own, and then shared ones.
    sigma_m = np.sqrt(_lasting_m2(problem, fit) + noise.bias_sigma_m[paths.anchor] ** 2)
    sign = np.random.default_rng(0).choice([-1, 1], len(noise.sigma_m))[paths.anchor]
    piece = problem.piece[paths.epoch]
    begins_anchor = changes(piece, paths.anchor)
    own_column = group_places(changes(piece[begins_anchor]))[group_numbers(begins_anchor)]
    own_column %= _MOST_MOVES
    pulls = [_pulls(problem, gradient * (sigma_m * sign), own_column)]
    shared_errors_m = list(noise.bias_modes_m.T[:, paths.anchor])
    is_range = (problem.measured.clock == Clock.NONE)[paths.epoch]
    if is_range.any():
        shared_errors_m.append(np.where(is_range, sigma_m, 0))
    one_column = np.zeros_like(own_column)
    pulls += [_pulls(problem, gradient * error_m, one_column) for error_m in shared_errors_m]
    if problem.arms is not None and problem.arms.radio.any():
        radio = problem.arms.radio[paths.epoch]
        for own in np.unique(radio):
            own_m = np.where(radio == own, _OWN_SHARE * sigma_m, 0)
            pulls.append(_pulls(problem, gradient * (own_m * sign), own_column))

    move_m = banded.solve(banded.factorise(normal.band), np.hstack(pulls))
    if normal.border is not None:
        whole = normal.bordered_step()
        root = np.linalg.cholesky(np.linalg.inv(whole.information))
        move_m = np.hstack([move_m, whole.response @ root])
    move_m = move_m.reshape(problem.grid.size, axes, -1)
    move_m = (move_m[:-1] + move_m[1:]) / 2  # at the knots
    whole_m2: Floats = normal.covariance_m2() + np.einsum("nik,njk->ijn", move_m, move_m)
    if fit.wheels is not None:
        whole_m2[[0, 1], [0, 1]] += (
            _UNSEEN_SLIP_SHARE * _unchecked_way_m(problem, fit.wheels)
        ) ** 2
    return whole_m2


def _unchecked_way_m(problem: Problem, wheels: Wheels) -> Floats:
    """Return, at each knot, how far the wheels have gone from the nearest epoch."""
    grid = problem.grid
    way_m = wheels.odometry.integral(np.abs(wheels.odometry.speed_m_s))
    knot_s = grid.time_s + grid.step_s[grid.piece] / 2
    at_knots_m = np.interp(knot_s, wheels.time_s, way_m)
    at_epochs_m = np.interp(problem.measured.epochs.time_s, wheels.time_s, way_m)
    return nearest(grid.piece, at_knots_m, problem.piece, at_epochs_m)[1][:-1]


def _lasting_m2(problem: Problem, fit: TrackFit) -> Floats:
    """Return the variance of the lasting error of each row of the paths."""
    paths = problem.paths
    lasting_m2 = fit.errors.lasting_m2 + paths.variance_m2
    if problem.searching:
        blocked = 1 - fit.clear
        blocked_before = paths.mean(blocked, -_MIDST_REACH, 0)
        blocked_after = paths.mean(blocked, 0, _MIDST_REACH)
        lasting_m2 += (np.minimum(blocked_before, blocked_after) * _LEAST_LATE_M) ** 2
    return lasting_m2


def _pulls(problem: Problem, gradient: Floats, column: Ints) -> Floats:
    """Return B' g, with a column for each error. Rows of the paths in one `column` err together."""
    epochs = len(problem.first)
    columns = column.max() + 1
    key = problem.paths.epoch * columns + column
    by_axis = [group_sum(key, row, epochs * columns).reshape(epochs, -1) for row in gradient]
    return problem.basis.gather(np.hstack(by_axis)).reshape(-1, columns)
