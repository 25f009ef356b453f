"""The banded normal equations of a trajectory: its epochs' least squares, and a motion prior.

With B the spline's basis, N and g each epoch's information and gradient, D the second
difference and S the inverse of its variance, a Gauss-Newton step d for the coefficients c solves

    (B' N B + D' S D) d = B' g - D' S D c                                               (1)

A piece's first velocity has a wide prior too, so that a lone epoch is still solved.

A few unknowns k may hold for the whole trajectory. They border the banded matrix A, and are found
from its Schur complement:

    [A  E] [d]   [r]
    [E' C] [k] = [s],    (C - E' A^-1 E) k = s - E' A^-1 r                              (2)
"""

from dataclasses import dataclass

import numpy as np

from owrcli.common import banded
from owrcli.common.arrays import Floats, group_sum
from owrcli.estimation.error_model import ANY_SIZE_M
from owrcli.estimation.splines.knots import Basis, TrackKnots

# The first velocity's sigma. It need only be above anything that a tag does.
_FIRST_SPEED_M_S = 30.0
# A row of D, and the products of its entries that are 0, 1 and 2 apart, which make up D' S D.
_SECOND_DIFFERENCE = (1, -2, 1)
_PRODUCTS = ((1, 4, 1), (-2, -2), (1,))


@dataclass(frozen=True)
class Border:
    """E, C and s of equation 2."""

    columns: Floats
    corner: Floats
    right: Floats


@dataclass(frozen=True)
class Step:
    """The solution of equation 2, and what it says of the constants k."""

    coefficients: Floats  # d, with a row for each axis
    constants: Floats
    information: Floats  # the Schur complement
    response: Floats  # A^-1 E: how far d falls for each unit of k
    cost: float  # log det of the whole matrix, less the fall in chi-squared


@dataclass(frozen=True)
class NormalEquations:
    """Equation 1: the lower band of its matrix, and its right side.

    The unknowns run axis by axis within each coefficient.
    """

    band: Floats
    right: Floats
    border: Border | None = None

    def __add__(self, other: "NormalEquations") -> "NormalEquations":
        """Join the equations of two kinds of measurement, of which only one may have a border."""
        return NormalEquations(
            self.band + other.band, self.right + other.right, self.border or other.border
        )

    @property
    def axes(self) -> int:
        return len(self.band) // 3

    def step(self) -> Floats:
        """Return d, with a row for each axis. Any constants are held."""
        solution = banded.solve(banded.factorise(self.band), self.right)
        return solution.reshape(-1, self.axes).T

    def bordered_step(self, share: float = 1.0) -> Step:
        """Solve equation 2. The constants go only this `share` of their way."""
        border = self.border
        assert border is not None
        factor = banded.factorise(self.band)
        held = banded.solve(factor, self.right)
        response = banded.solve(factor, border.columns)
        information = border.corner - border.columns.T @ response
        constants = share * np.linalg.solve(information, border.right - border.columns.T @ held)
        step = held - response @ constants
        log_determinant = 2 * np.log(factor[0]).sum() + np.linalg.slogdet(information)[1]
        return Step(
            coefficients=step.reshape(-1, self.axes).T,
            constants=constants,
            information=information,
            response=response,
            cost=float(log_determinant - step @ self.right - constants @ border.right),
        )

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


def of_rows(
    basis: Basis, by_coefficient: Floats, by_constant: Floats, weight: Floats, residual: Floats
) -> NormalEquations:
    """Return the equations of residuals that depend in any way on their cell's three coefficients.

    At each of the basis's times there are a few kinds of residual, which the first axis counts. The
    last counts the times. `by_coefficient` has the coefficient and the axis between those.
    """
    kinds, _, axes, count = by_coefficient.shape
    size = basis.grid.size * axes
    jacobian = by_coefficient.reshape(kinds, 3 * axes, count)
    weighted = jacobian * weight[:, None]
    unknown = basis.cell * axes + np.arange(3 * axes)[:, None]

    def gathered(own: Floats, other: Floats) -> Floats:
        """Sum the products over the kinds, and add them to the first unknowns of each cell."""
        products = np.einsum("kin,kin->in", own, np.broadcast_to(other, own.shape))
        return group_sum(unknown[: len(products)].ravel(), products.ravel(), size)

    band = [gathered(weighted[:, : 3 * axes - d], jacobian[:, d:]) for d in range(3 * axes)]
    columns = [gathered(weighted, slope[:, None]) for slope in by_constant.swapaxes(0, 1)]
    border = Border(
        columns=np.stack(columns, axis=1),
        corner=np.einsum("kin,kjn->ij", by_constant * weight[:, None], by_constant),
        right=np.einsum("kin,kn->i", by_constant, weight * residual),
    )
    return NormalEquations(np.stack(band), gathered(weighted, residual[:, None]), border)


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
