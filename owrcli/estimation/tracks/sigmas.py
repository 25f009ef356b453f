"""A trajectory's covariance, at its knots: from white noise, and from errors that last.

Averaging does not shrink a lasting error. A steady metre at anchor k moves the coefficients by
A^-1 B' g_k, where g_k is the gradient that it adds to each epoch. The covariance gains that move
times its transpose, for each anchor, scaled by the variance of the anchor's lasting error.

Reflections only lengthen a path, so the lasting errors of ranges, which have no clock term to take
what they share, also move the track all together.
"""

import numpy as np

from owrcli.common import banded
from owrcli.common.arrays import Floats, Ints, changes, group_places, group_sum
from owrcli.common.robust import HALF_WIDTH
from owrcli.estimation.fixes.estimates import Noise
from owrcli.estimation.fixes.least_squares import reduced_jacobian
from owrcli.estimation.tracks import fit as em
from owrcli.estimation.tracks.fit import TrackFit
from owrcli.estimation.tracks.problem import Problem
from owrcli.recording.measurements.model import Clock

# The moves of this many anchors are found apart. Beyond that, anchors share one, with random signs.
_MOST_MOVES = 16
# A measurement that seems clear in the midst of a spell may only be its least late, by this much.
_LEAST_LATE_M = 0.5


def covariance_m2(problem: Problem, fit: TrackFit, noise: Noise) -> Floats:
    """Return the position's covariance at the knot where each cell begins, or a piece ends."""
    grid, paths, axes = problem.grid, problem.paths, problem.space.axes
    block = problem.weighted(em.weights(problem, fit))
    at = em.linearised(problem, fit)
    normal = em.normal(problem, fit, at, None)

    sigma_m = np.sqrt(_lasting_m2(problem, fit) + noise.bias_sigma_m[paths.anchor] ** 2)
    ranged = (problem.measured.clock == Clock.NONE)[paths.epoch]
    common_m = sigma_m * ranged
    sigma_m *= np.random.default_rng(0).choice([-1, 1], len(noise.sigma_m))[paths.anchor]
    gradient = (reduced_jacobian(at.jacobian, block) * block.weight).reshape(axes, -1)
    gradient = gradient.take(paths.slot, axis=1)
    turn = group_places(changes(problem.piece[paths.epoch[paths.first]]))[paths.number]
    right = [_pulls(problem, gradient * sigma_m, turn % _MOST_MOVES)]
    shared_m = [*noise.bias_modes_m.T[:, paths.anchor], *([common_m] if ranged.any() else [])]
    right += [_pulls(problem, gradient * one_m, 0 * turn) for one_m in shared_m]
    move_m = banded.solve(banded.factorise(normal.band), np.hstack(right)).reshape(
        grid.size, axes, -1
    )
    move_m = (move_m[:-1] + move_m[1:]) / 2
    return np.asarray(normal.covariance_m2() + np.einsum("nik,njk->ijn", move_m, move_m))


def _lasting_m2(problem: Problem, fit: TrackFit) -> Floats:
    paths, blocked = problem.paths, 1 - fit.clear
    lasting_m2 = fit.errors.lasting_m2 + paths.variance_m2
    if problem.searching:
        reach = 2 * HALF_WIDTH
        midst = np.minimum(paths.mean(blocked, -reach, 0), paths.mean(blocked, 0, reach))
        lasting_m2 += (midst * _LEAST_LATE_M) ** 2
    return lasting_m2


def _pulls(problem: Problem, gradient: Floats, column: Ints) -> Floats:
    """Return B' g. Rows of the paths that have one `column` err together."""
    epochs, columns = len(problem.first), column.max() + 1
    key = problem.paths.epoch * columns + column
    each = [group_sum(key, row, epochs * columns).reshape(epochs, -1) for row in gradient]
    return problem.basis.gather(np.hstack(each)).reshape(-1, columns)
