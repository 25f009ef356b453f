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


@dataclass(frozen=True)
class Normal:
    """Equation 1. Unknowns run axis by axis within each coefficient."""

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
        return banded.combination_covariances(self.band, starts, np.tile(np.eye(self.axes), 2) / 2)


def stiffness(grid: TrackKnots, motion: Floats) -> Floats:
    """Return S from the acceleration's spectral density, for each axis and coefficient."""
    return np.asarray(grid.is_cell / (motion * grid.step_s[grid.piece] ** 3))


def second_differences(coefficients_m: Floats) -> Floats:
    """One for each coefficient; a piece's last two mean nothing, and have no stiffness."""
    return np.diff(coefficients_m, 2, append=np.zeros((len(coefficients_m), 2)))


def of_data(basis: Basis, information: Floats, gradient: Floats) -> Normal:
    """Return B' N B and B' g."""
    axes = len(gradient)
    band = np.zeros((basis.grid.size, axes, 3 * axes))  # coefficient, axis, offset below diagonal
    lower = np.tril_indices(axes)
    entries, entry = np.ascontiguousarray(information[lower].T), np.zeros((axes, axes), dtype=int)
    entry[lower] = entry.T[lower] = np.arange(len(lower[0]))
    for apart in range(3):
        column, row = (
            np.triu_indices(axes) if apart == 0 else np.indices((axes, axes)).reshape(2, -1)
        )
        summed = basis.gather(entries, apart)
        band[:, column, apart * axes + row - column] = summed[:, entry[row, column]]
    return Normal(band.reshape(-1, 3 * axes).T, basis.gather(gradient.T).ravel())


def of_values(basis: Basis, values_m: Floats, information: Floats, start_m: Floats) -> Normal:
    """Return B' N B and B' g where the spline itself was measured."""
    left_m = values_m - basis.evaluate(start_m)
    return of_data(basis, information, np.einsum("ijn,jn->in", information, left_m))


def with_prior(data: Normal, grid: TrackKnots, motion: Floats, coefficients_m: Floats) -> Normal:
    """Add D' S D and its gradient."""
    stiff = stiffness(grid, motion)
    axes, size = coefficients_m.shape
    band, right = data.band.copy(order="F"), data.right.copy()
    first, start = (_FIRST_SPEED_M_S * grid.step_s) ** -2, grid.starts
    weighted = stiff * second_differences(coefficients_m)
    for axis in range(axes):
        own, gradient = band[::axes, axis::axes], right[axis::axes]
        for apart, kernel in enumerate(([1, 4, 1], [-2, -2], [1])):
            own[apart] += np.convolve(stiff[axis], kernel)[:size]
        gradient -= np.convolve(weighted[axis], [1, -2, 1])[:size]
        own[0] += ANY_SIZE_M**-2  # or a piece that two anchors heard would be singular
        pull = first * (coefficients_m[axis, start + 1] - coefficients_m[axis, start])
        own[0, start] += first
        own[0, start + 1] += first
        own[1, start] -= first
        gradient[start] += pull
        gradient[start + 1] -= pull
    return Normal(band, right)
