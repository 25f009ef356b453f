"""One cubic spline per clock on a shared grid, and the least-squares problem that couples them."""

from dataclasses import dataclass
from itertools import combinations_with_replacement, pairwise

import numpy as np
from scipy.sparse import csc_array, csr_array

from owrcli.common import banded
from owrcli.common.arrays import Bools, Floats, Ints, group_sum, ranges

# Row p holds the four uniform B-splines' coefficients of u^p.
_POWERS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_MOST_ITERATIONS = 500
# Iteration stops once what is left would move the fit by a few thousandths of its sigma.
_TOLERANCE = 1e-6
# Added to the shared bend's diagonal, as a share of it, so that it can be factorised.
_RIDGE = 1e-9
# A spline keeps about this close to its straight line. Without such a pull, slowing all clocks to
# a standstill would be the best fit, since it shrinks every residual to nothing.
_MOST_BEND_M = 1e4
# Beyond a clock's frames, its curvature is uncertain by this share.
_CURVATURE_SIGMA_SHARE = 0.3
# Curvature that lasts this long is warm-up, and is not penalised as wander.
_WARM_UP_S = 8.0


@dataclass(frozen=True)
class ClockKnots:
    """Cells of `step_s` from time 0. Each segment covers `cells` of them from `first_cell`."""

    step_s: float
    first_cell: Ints
    cells: Ints

    @classmethod
    def covering(cls, start_s: Floats, end_s: Floats, step_s: float) -> "ClockKnots":
        first, last = (np.floor(edge_s / step_s).astype(int) for edge_s in (start_s, end_s))
        return cls(step_s, first, last - first + 1)

    @property
    def starts(self) -> Ints:
        """Where each segment's coefficients begin: three more than it has cells."""
        return np.asarray(np.cumsum(self.cells + 3) - self.cells - 3)

    @property
    def size(self) -> int:
        return int((self.cells + 3).sum())

    def find(self, segment: Ints, time_s: Floats) -> tuple[Ints, Floats]:
        """Return each time's first coefficient, and how far through its cell it is."""
        place = time_s / self.step_s
        whole = np.floor(place)
        place -= whole
        return whole.astype(int) + (self.starts - self.first_cell).take(segment), place

    def spans(self, first_s: float, last_s: float) -> bool:
        """Whether every segment covers all of this time."""
        first, last = np.floor([first_s / self.step_s, last_s / self.step_s])
        return bool(first >= self.first_cell.max() and last < (self.first_cell + self.cells).min())

    def covers(self, segment: Ints, cell: Ints) -> Bools:
        """Mark the cells, as `find` numbers them, that are their segment's own."""
        place = cell - self.starts.take(segment)
        return np.asarray((place >= 0) & (place < self.cells.take(segment)))


def evaluate(coefficients: Floats, cell: Ints, share: Floats) -> Floats:
    padded = np.append(coefficients, np.zeros(3))
    powers = _POWERS @ np.lib.stride_tricks.sliding_window_view(padded, 4).T
    value: Floats = powers[3].take(cell, mode="clip")
    for power in powers[2::-1]:
        value *= share
        value += power.take(cell, mode="clip")
    return value


class Network:
    """Minimises `sum w (spline[target] - spline[source] - constant[link] - offset)^2 + roughness`.

    Roughness is sum (second difference of coefficients - warm-up)^2 / (wander step^3).

    Each directed link's constant is free and is eliminated. Conjugate gradients solve the rest,
    so the cost follows the frames that exist. They are preconditioned by each clock's own banded
    block, and by the bend that all clocks of a component share, which no frame can see.

    scipy's `cg` can stop only on the plain residual, which the stiffest terms swamp. It took 1.5
    times as long at best, and on a hall of 26 anchors it left errors of metres.
    """

    def __init__(
        self,
        grid: ClockKnots,
        ends: Ints,
        times_s: Floats,
        link: Ints,
        wander: Floats,
        component: Ints,
    ) -> None:
        """`ends` and `times_s` have a row for sources and a row for targets."""
        self.grid, self._sizes = grid, np.bincount(link)
        self._link_starts = np.cumsum(self._sizes) - self._sizes
        self._cell, share = grid.find(ends, times_s)
        self._powers = _powers(share.T.ravel(), 6)
        values = self._powers[:, :4] @ _POWERS
        values[::2] *= -1  # the sources
        columns = self._cell.T.astype(np.int32)[:, :, None] + np.arange(4, dtype=np.int32)
        self._design = csr_array(
            (values.ravel(), columns.ravel(), np.arange(0, values.size + 1, 8, dtype=np.int32)),
            shape=(len(link), grid.size),
        )
        self._transposed = self._design.T
        # A second difference starts at each of a segment's coefficients but the last two.
        self._stiffness = np.zeros(grid.size - 2)
        self._bends = ranges(grid.starts, grid.cells + 1)
        self._stiffness[self._bends] = np.repeat(1 / (wander * grid.step_s**3), grid.cells + 1)
        first = grid.first_cell - grid.first_cell.min()
        knots = ranges(first + component * (first + grid.cells + 3).max(), grid.cells + 3)
        self._shared = np.unique(knots, return_inverse=True)[1]
        shared = _roughness(group_sum(self._shared[self._bends], self._stiffness[self._bends], 0))
        shared[0] = shared[0] * (1 + _RIDGE) + np.bincount(self._shared) / _MOST_BEND_M**2
        self._shared_factor = banded.factorise(shared)
        self.coefficients_m = np.zeros(grid.size)
        self._warm_up_m = np.zeros(grid.size - 2)
        # The first and last cell that has a frame, for each segment.
        seen = np.flatnonzero(np.bincount(self._cell.ravel(), minlength=grid.size))
        self._first = seen[np.searchsorted(seen, grid.starts)]
        self._last = seen[np.searchsorted(seen, grid.starts + grid.cells) - 1]

    def expect_warm_up(self, curvature_m_s2: Floats) -> None:
        """Measure each clock's roughness against this curvature."""
        bend_m = curvature_m_s2 * self.grid.step_s**2
        self._warm_up_m[self._bends] = np.repeat(bend_m, self.grid.cells + 1)

    def fitted_m(self) -> Floats:
        fitted: Floats = self._design @ self.coefficients_m
        return fitted

    def solve(self, offset_m: Floats, weight: Floats) -> None:
        """Improve the coefficients for these weights."""
        self._band = self._own_blocks(weight)
        factor = banded.factorise(self._band)
        total = np.add.reduceat(weight, self._link_starts)

        def gradient_of(misfit_m: Floats, bend_m: Floats) -> Floats:
            """Return half the cost's gradient, with each link's weighted mean taken out."""
            weighted = weight * misfit_m
            mean_m = np.add.reduceat(weighted, self._link_starts) / total
            weighted -= weight * np.repeat(mean_m, self._sizes)
            roughness = np.convolve(self._stiffness * bend_m, [1, -2, 1])
            gradient: Floats = self._transposed @ weighted + roughness
            return gradient

        bend_m = np.diff(self.coefficients_m, 2) - self._warm_up_m
        residual = -gradient_of(self.fitted_m() - offset_m, bend_m)
        residual -= self.coefficients_m / _MOST_BEND_M**2
        direction, previous = np.zeros(len(residual)), 1.0
        for _ in range(_MOST_ITERATIONS):
            step = banded.solve(factor, residual)
            together = group_sum(self._shared, residual, 0)
            step += banded.solve(self._shared_factor, together)[self._shared]
            # r' M^-1 r, for residual r and preconditioner M
            energy = float(np.sum(residual * step))
            if energy < _TOLERANCE * len(residual):
                break
            direction = step + energy / previous * direction
            hessian_direction = gradient_of(self._design @ direction, np.diff(direction, 2))
            hessian_direction += direction / _MOST_BEND_M**2
            if (curvature := float(np.sum(direction * hessian_direction))) <= 0:
                break
            self.coefficients_m += energy / curvature * direction
            residual -= energy / curvature * hessian_direction
            previous = energy

    def follow_warm_up(self) -> None:
        """Measure roughness from now on against each clock's lasting curvature."""
        first, last = (np.repeat(cell, self.grid.cells + 1) for cell in (self._first, self._last))
        place, reach = np.clip(self._bends, first, last + 1), int(_WARM_UP_S / self.grid.step_s) + 1
        begin, end = np.maximum(place - reach, first), np.minimum(place + reach + 1, last + 2)
        slope_m = np.diff(self.coefficients_m)
        self._warm_up_m[self._bends] = (slope_m[end] - slope_m[begin]) / (end - begin)

    def variances_m2(self) -> Floats:
        """Return each clock's variance in the middle of each cell, given its neighbours' clocks."""
        cells = ranges(self.grid.starts, self.grid.cells)
        middle = _POWERS.T @ 0.5 ** np.arange(4)
        variance_m2 = np.full(self.grid.size, np.inf)
        found_m2 = banded.combination_covariances(self._band, cells, middle[None])[0, 0]
        first, last = (np.repeat(cell, self.grid.cells) for cell in (self._first, self._last))
        beyond = np.maximum(np.abs(cells - np.clip(cells, first, last)) - 0.5, 0)
        bend_m = np.maximum(np.abs(self._warm_up_m[cells]), np.std(self._warm_up_m[cells]))
        drift_m = _CURVATURE_SIGMA_SHARE * bend_m * beyond**2 / 2
        variance_m2[cells] = np.where(found_m2 > 0, found_m2 + drift_m**2, np.inf)
        return variance_m2

    def _own_blocks(self, weight: Floats) -> Floats:
        """Two B-splines' product is of degree 6, so each cell needs only sum(w u^p) up to that."""
        size, stamps = self.grid.size, len(self._powers)
        by_cell = (np.repeat(weight, 2), self._cell.T.ravel(), np.arange(stamps + 1))
        band, moments = np.zeros((4, size)), csc_array(by_cell, (size, stamps)) @ self._powers
        for low, high in combinations_with_replacement(range(4), 2):
            total = moments @ np.convolve(_POWERS[:, low], _POWERS[:, high])
            band[high - low, low:] += total[: size - low]
        band[:3] += _roughness(self._stiffness)
        band[0] = band[0] * (1 + 1e-12) + 1 / _MOST_BEND_M**2
        return band


def _powers(share: Floats, highest: int) -> Floats:
    """Return a column for each power from 0 up. np.vander takes twice as long."""
    powers = np.ones((highest + 1, len(share)))
    for lower, higher in pairwise(powers):
        np.multiply(lower, share, out=higher)
    return np.ascontiguousarray(powers.T)


def _roughness(stiffness: Floats) -> Floats:
    """Return the band of the penalty on second differences."""
    return np.array([np.convolve(stiffness, row) for row in ([1, 4, 1], [-2, -2, 0], [1, 0, 0])])
