"""The banded normal equations of a trajectory: its epochs' least squares, and a motion prior.

With B the spline's basis, N and g each epoch's information and gradient, D the second
difference and S the inverse of its variance, a Gauss-Newton step d for the coefficients c solves

    (B' N B + D' S D) d = B' g - D' S D c                                               (1)

A piece's first velocity has a wide prior too, so that a lone epoch is still solved.
"""

from dataclasses import dataclass

import numpy as np

from owrcli.common import banded
from owrcli.common.arrays import Floats
from owrcli.estimation.error_model import ANY_SIZE_M
from owrcli.estimation.splines.knots import Basis, TrackKnots

# The first velocity's sigma. It need only be above anything that a tag does.
_FIRST_SPEED_M_S = 30.0
# A row of D, and the products of its entries that are 0, 1 and 2 apart, which make up D' S D.
_SECOND_DIFFERENCE = (1, -2, 1)
_PRODUCTS = ((1, 4, 1), (-2, -2), (1,))


@dataclass(frozen=True)
class NormalEquations:
    """Equation 1: the lower band of its matrix, and its right side.

    The unknowns run axis by axis within each coefficient.
    """

    band: Floats
    right: Floats

    @property
    def axes(self) -> int:
        return len(self.band) // 3

    def step(self) -> Floats:
        """Return d, with a row for each axis."""
        solution = banded.solve(banded.factorise(self.band), self.right)
        return solution.reshape(-1, self.axes).T

    def covariance_m2(self) -> Floats:
        """Return the covariance at the knot where each cell begins, or a piece ends."""
        starts = np.arange(0, len(self.right) - self.axes, self.axes)
        # At a knot, the spline is the mean of two successive coefficients.
        mean_of_two = np.tile(np.eye(self.axes), 2) / 2
        return banded.combination_covariances(self.band, starts, mean_of_two)


def stiffness(grid: TrackKnots, motion: Floats) -> Floats:
    """Return S from the acceleration's spectral density, for each axis and coefficient."""
    step_s3 = grid.step_s**3
    return np.where(grid.is_cell, 1 / (motion * step_s3[grid.piece]), 0)


def second_differences(coefficients_m: Floats) -> Floats:
    """Return D c for each coefficient. A piece's last two mean nothing, and have no stiffness."""
    return np.diff(coefficients_m, 2, append=np.zeros((len(coefficients_m), 2)))


def of_data(basis: Basis, information: Floats, gradient: Floats) -> NormalEquations:
    """Return B' N B and B' g, from N and g at each of the basis's times."""
    axes = len(gradient)
    # N is symmetric, so only its lower half is summed. `entry[i, j]` says where N[i, j] is in that.
    lower = np.tril_indices(axes)
    entries = np.ascontiguousarray(information[lower].T)
    entry = np.zeros((axes, axes), dtype=int)
    entry[lower] = np.arange(len(lower[0]))
    entry = np.maximum(entry, entry.T)

    band = np.zeros((basis.grid.size, axes, 3 * axes))  # coefficient, axis, offset below diagonal
    for apart in range(3):
        if apart == 0:  # the band holds only the lower half of a block on the diagonal
            column, row = np.triu_indices(axes)
        else:
            column, row = np.indices((axes, axes)).reshape(2, -1)
        summed = basis.gather_diagonal(entries, apart)
        band[:, column, apart * axes + row - column] = summed[:, entry[row, column]]
    return NormalEquations(band.reshape(-1, 3 * axes).T, basis.gather(gradient.T).ravel())


def of_values(
    basis: Basis, values_m: Floats, information: Floats, start_m: Floats
) -> NormalEquations:
    """Return B' N B and B' g where the spline itself was measured, about coefficients `start_m`."""
    residual_m = values_m - basis.evaluate(start_m)
    return of_data(basis, information, np.einsum("ijn,jn->in", information, residual_m))


def with_prior(
    data: NormalEquations, grid: TrackKnots, motion: Floats, coefficients_m: Floats
) -> NormalEquations:
    """Return the data's equations plus D' S D and its gradient. `motion` is the density q."""
    axes, size = coefficients_m.shape
    band = data.band.copy(order="F")
    right = data.right.copy()
    stiff = stiffness(grid, motion)
    weighted_bends = stiff * second_differences(coefficients_m)
    start = grid.starts
    first_step_weight = (_FIRST_SPEED_M_S * grid.step_s) ** -2
    for axis in range(axes):
        # Views of this axis's own three diagonals, and of its right side.
        diagonals = band[::axes, axis::axes]
        gradient = right[axis::axes]
        for apart, products in enumerate(_PRODUCTS):
            diagonals[apart] += np.convolve(stiff[axis], products)[:size]
        gradient -= np.convolve(weighted_bends[axis], _SECOND_DIFFERENCE)[:size]
        diagonals[0] += ANY_SIZE_M**-2  # or a piece that two anchors heard would be singular

        # The prior on each piece's first velocity.
        first_step_m = coefficients_m[axis, start + 1] - coefficients_m[axis, start]
        diagonals[0, start] += first_step_weight
        diagonals[0, start + 1] += first_step_weight
        diagonals[1, start] -= first_step_weight
        gradient[start] += first_step_weight * first_step_m
        gradient[start + 1] -= first_step_weight * first_step_m
    return NormalEquations(band, right)
