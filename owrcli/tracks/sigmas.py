"""A trajectory's covariance, at its knots: from white noise, and from errors that last.

Averaging does not shrink a lasting error. A steady metre at anchor k moves the coefficients by
A^-1 B' g_k, where g_k is the gradient that it adds to each epoch. The covariance gains that move
times its transpose, for each anchor, scaled by the variance of the anchor's lasting error.
"""

import numpy as np

from owrcli import banded
from owrcli.arrays import Floats, group_sum
from owrcli.positions.least_squares import reduced_jacobian
from owrcli.tracks import fit as em
from owrcli.tracks.fit import Fit
from owrcli.tracks.problem import Problem

# The moves of this many anchors are found apart. Beyond that, anchors share one, with random signs.
_MOST_MOVES = 16


def covariance_m2(problem: Problem, fit: Fit, bias_sigma_m: Floats) -> Floats:
    """Return the position's covariance at the knot where each cell begins, or a piece ends."""
    grid, paths, unknowns, axes = problem.grid, problem.paths, problem.unknowns, problem.space.axes
    block = problem.weighted(em.weights(problem, fit))
    at = problem.linearise(block, fit.coefficients_m)
    band = em.normal(problem, fit, at, None).band
    middle = np.tile(np.eye(axes, unknowns), 2) / 2
    found_m2 = banded.combination_covariances(band, unknowns * np.arange(grid.size - 1), middle)

    sigma_m = np.sqrt(fit.errors.lasting_m2 + paths.variance_m2 + bias_sigma_m[paths.anchor] ** 2)
    # A piece's paths are numbered from 0, in the order of their anchors.
    turn = (
        paths.number
        - paths.number[np.searchsorted(problem.piece[paths.epoch], problem.piece[paths.epoch])]
    )
    sigma_m *= np.random.default_rng(0).choice([-1, 1], len(bias_sigma_m))[paths.anchor]
    gradient = (reduced_jacobian(at.jacobian, block) * block.weight).reshape(unknowns, -1)
    gradient, moves = gradient.take(paths.slot, axis=1) * sigma_m, min(turn.max() + 1, _MOST_MOVES)
    key, count = paths.epoch * moves + turn % moves, len(problem.first)
    right = np.stack([group_sum(key, row, count * moves).reshape(count, -1) for row in gradient], 1)
    right = problem.basis.gather(right.reshape(count, -1)).reshape(-1, moves)
    move_m = banded.solve(banded.factorise(band), right).reshape(grid.size, unknowns, moves)[
        :, :axes
    ]
    move_m = (move_m[:-1] + move_m[1:]) / 2
    return np.asarray(found_m2 + np.einsum("nik,njk->ijn", move_m, move_m))
