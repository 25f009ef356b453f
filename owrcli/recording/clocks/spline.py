"""One cubic spline per clock on shared knots, and the least-squares problem that couples them."""

from dataclasses import dataclass
from itertools import combinations_with_replacement, pairwise

import numpy as np
from scipy.sparse import csc_array, csr_array

from owrcli.common import banded
from owrcli.common.arrays import Bools, Floats, Ints, group_sum, ranges
from owrcli.recording.clocks.segments import SegmentFrames

# Four uniform B-splines are nonzero in a cell. With u the share of the way through it, row p holds
# their coefficients of u^p.
_BASIS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
# Iteration stops once what is left would move the fit by a few thousandths of its sigma, or else
# after this many steps.
_TOLERANCE = 1e-6
_MOST_ITERATIONS = 500
# These shares of their diagonals are added to the shared bend's band and to the clocks' own, so
# that they can be factorised.
_SHARED_RIDGE = 1e-9
_OWN_RIDGE = 1e-12
# A spline keeps about this close to its straight line. Without such a pull, slowing all clocks to
# a standstill would be the best fit, since it shrinks every residual to nothing.
_MOST_BEND_M = 1e4
# Beyond a clock's frames, its curvature is uncertain by this share.
_CURVATURE_SIGMA_SHARE = 0.3
# Curvature that lasts this long is warm-up, and is not penalised as wander.
_WARM_UP_S = 8.0


@dataclass(frozen=True)
class ClockKnots:
    """Knots `step_s` apart from time 0. Each segment covers `cells` between them from `first_cell`.

    All segments' coefficients lie in one array, and a cell goes by the first of its four there.
    """

    step_s: float
    first_cell: Ints
    cells: Ints

    @classmethod
    def covering(cls, start_s: Floats, end_s: Floats, step_s: float) -> "ClockKnots":
        """Return the knots that cover each segment from its start to its end."""
        first = np.floor(start_s / step_s).astype(int)
        last = np.floor(end_s / step_s).astype(int)
        return cls(step_s, first_cell=first, cells=last - first + 1)

    @property
    def coefficients(self) -> Ints:
        """How many coefficients each segment has."""
        return self.cells + 3

    @property
    def starts(self) -> Ints:
        """Where each segment's coefficients begin."""
        return np.asarray(np.cumsum(self.coefficients) - self.coefficients)

    @property
    def size(self) -> int:
        """How many coefficients there are in all."""
        return int(self.coefficients.sum())

    def find(self, segment: Ints, time_s: Floats) -> tuple[Ints, Floats]:
        """Return each time's cell, and the share of the way through it."""
        share = time_s / self.step_s
        whole = np.floor(share)
        share -= whole
        return whole.astype(int) + (self.starts - self.first_cell).take(segment), share

    def spans(self, first_s: float, last_s: float) -> bool:
        """Return whether every segment covers all of this time."""
        first, last = np.floor([first_s / self.step_s, last_s / self.step_s])
        return bool(first >= self.first_cell.max() and last < (self.first_cell + self.cells).min())

    def covers(self, segment: Ints, cell: Ints) -> Bools:
        """Mark the cells, as `find` numbers them, that are their segment's own."""
        place = cell - self.starts.take(segment)
        return np.asarray((place >= 0) & (place < self.cells.take(segment)))


def evaluate(coefficients: Floats, cell: Ints, share: Floats) -> Floats:
    """Return the splines' values at places from `ClockKnots.find`, by Horner's rule."""
    padded = np.append(coefficients, np.zeros(3))
    # Row p holds each cell's coefficient of share^p.
    polynomials = _BASIS @ np.lib.stride_tricks.sliding_window_view(padded, 4).T
    value: Floats = polynomials[3].take(cell, mode="clip")
    for power in (2, 1, 0):
        value *= share
        value += polynomials[power].take(cell, mode="clip")
    return value


class Network:
    """The least-squares problem of all the clocks' splines. It minimises

        sum over frames of  w (spline[target] - spline[source] - constant[link] - offset)^2
          + sum over bends of  (bend - warm-up)^2 / (wander step^3)

    where a bend is a second difference of a clock's coefficients. The second sum is the roughness.

    Each directed link's constant is free and is eliminated. Conjugate gradients solve the rest,
    so the cost follows the frames that exist. They are preconditioned by each clock's own banded
    block, and by the bend that all clocks of a component share, which no frame can see.

    scipy's `cg` can stop only on the plain residual, which the stiffest terms swamp. It took 1.5
    times as long at best, and on a hall of 26 anchors it left errors of metres.
    """

    def __init__(
        self, knots: ClockKnots, frames: SegmentFrames, wander_m2_s3: Floats, component: Ints
    ) -> None:
        """`wander_m2_s3` and `component` have an entry for each segment."""
        self.knots = knots
        self.coefficients_m = np.zeros(knots.size)
        self._link_sizes = np.bincount(frames.link)
        self._link_starts, _ = frames.link_bounds

        # These have a row for each stamp: a frame's send stamp, then its receive stamp.
        self._cell, share = knots.find(
            np.column_stack([frames.source, frames.target]).ravel(),
            np.column_stack([frames.sent_s, frames.heard_s]).ravel(),
        )
        self._powers = _powers(share, highest=6)
        self._design = _design_matrix(self._cell, self._powers, knots.size)
        self._transposed = self._design.T

        # A bend starts at each of a segment's coefficients but the last two. The second differences
        # that reach from one segment into the next have no stiffness.
        self._bend_counts = knots.cells + 1
        self._bends = ranges(knots.starts, self._bend_counts)
        stiffness = 1 / (wander_m2_s3 * knots.step_s**3)
        self._stiffness = np.zeros(knots.size - 2)
        self._stiffness[self._bends] = np.repeat(stiffness, self._bend_counts)
        self._warm_up_m = np.zeros(knots.size - 2)

        self._shared_knot = _shared_knots(knots, component)
        self._shared_factor = banded.factorise(self._shared_band())

        # The first and last cell that has a frame, for each segment.
        seen = np.flatnonzero(np.bincount(self._cell, minlength=knots.size))
        self._first_seen = seen[np.searchsorted(seen, knots.starts)]
        self._last_seen = seen[np.searchsorted(seen, knots.starts + knots.cells) - 1]

    def expect_warm_up(self, curvature_m_s2: Floats) -> None:
        """Measure each clock's roughness against this steady curvature."""
        bend_m = curvature_m_s2 * self.knots.step_s**2
        self._warm_up_m[self._bends] = np.repeat(bend_m, self._bend_counts)

    def follow_warm_up(self) -> None:
        """Measure roughness from now on against each clock's mean bend, `_WARM_UP_S` either way."""
        first = np.repeat(self._first_seen, self._bend_counts)
        last = np.repeat(self._last_seen, self._bend_counts)
        centre = np.clip(self._bends, first, last + 1)
        reach = int(_WARM_UP_S / self.knots.step_s) + 1
        begin = np.maximum(centre - reach, first)
        end = np.minimum(centre + reach + 1, last + 2)
        slope_m = np.diff(self.coefficients_m)
        self._warm_up_m[self._bends] = (slope_m[end] - slope_m[begin]) / (end - begin)

    def fitted_m(self) -> Floats:
        """Return, for each frame, its target's spline less its source's."""
        fitted_m: Floats = self._design @ self.coefficients_m
        return fitted_m

    def solve(self, offset_m: Floats, weight: Floats) -> None:
        """Improve the coefficients for these frames' weights, starting from the present ones."""
        self._own_band = self._own_blocks(weight)
        own_factor = banded.factorise(self._own_band)
        link_weight = np.add.reduceat(weight, self._link_starts)

        def gradient_of(misfit_m: Floats, bend_m: Floats) -> Floats:
            """Return half the cost's gradient, with each link's weighted mean taken out."""
            weighted = weight * misfit_m
            mean_m = np.add.reduceat(weighted, self._link_starts) / link_weight
            weighted -= weight * np.repeat(mean_m, self._link_sizes)
            roughness = np.convolve(self._stiffness * bend_m, [1, -2, 1])
            gradient: Floats = self._transposed @ weighted + roughness
            return gradient

        bend_m = np.diff(self.coefficients_m, 2) - self._warm_up_m
        residual = -gradient_of(self.fitted_m() - offset_m, bend_m)
        residual -= self.coefficients_m / _MOST_BEND_M**2
        direction = np.zeros(len(residual))
        last_energy = 1.0
        for _ in range(_MOST_ITERATIONS):
            preconditioned = self._precondition(residual, own_factor)
            # r' M^-1 r, for residual r and preconditioner M
            energy = float(np.sum(residual * preconditioned))
            if energy < _TOLERANCE * len(residual):
                break
            direction = preconditioned + energy / last_energy * direction
            hessian_direction = gradient_of(self._design @ direction, np.diff(direction, 2))
            hessian_direction += direction / _MOST_BEND_M**2
            curvature = float(np.sum(direction * hessian_direction))
            if curvature <= 0:
                break
            step_length = energy / curvature
            self.coefficients_m += step_length * direction
            residual -= step_length * hessian_direction
            last_energy = energy

    def variances_m2(self) -> Floats:
        """Return each clock's variance in the middle of each cell, given its neighbours' clocks.

        It is for the weights of the last `solve`. Coefficients that begin no cell get infinity.
        """
        knots = self.knots
        cells = ranges(knots.starts, knots.cells)
        basis_at_middle = _BASIS.T @ 0.5 ** np.arange(4)
        fit_m2 = banded.combination_covariances(self._own_band, cells, basis_at_middle[None])[0, 0]

        # Beyond a clock's frames, an error in its warm-up grows as the square of the distance.
        first = np.repeat(self._first_seen, knots.cells)
        last = np.repeat(self._last_seen, knots.cells)
        cells_beyond = np.maximum(np.abs(cells - np.clip(cells, first, last)) - 0.5, 0)
        bend_m = np.maximum(np.abs(self._warm_up_m[cells]), np.std(self._warm_up_m[cells]))
        drift_m = _CURVATURE_SIGMA_SHARE * bend_m * cells_beyond**2 / 2

        variance_m2 = np.full(knots.size, np.inf)
        variance_m2[cells] = np.where(fit_m2 > 0, fit_m2 + drift_m**2, np.inf)
        return variance_m2

    def _precondition(self, residual: Floats, own_factor: Floats) -> Floats:
        """Return M^-1 r: each clock's step on its own, plus the step of all together."""
        step = banded.solve(own_factor, residual)
        together = group_sum(self._shared_knot, residual, 0)
        step += banded.solve(self._shared_factor, together)[self._shared_knot]
        return step

    def _shared_band(self) -> Floats:
        """Return the band of the normal matrix for a bend that a component's clocks all share."""
        stiffness = group_sum(self._shared_knot[self._bends], self._stiffness[self._bends], 0)
        band = _roughness_band(stiffness)
        band[0] = band[0] * (1 + _SHARED_RIDGE) + np.bincount(self._shared_knot) / _MOST_BEND_M**2
        return band

    def _own_blocks(self, weight: Floats) -> Floats:
        """Return the band of the normal matrix, without the terms that couple two clocks.

        Two B-splines' product is of degree 6, so each cell needs only sum(w u^p) up to that.
        """
        size = self.knots.size
        stamps = len(self._cell)
        weight_in_cell = csc_array(
            (np.repeat(weight, 2), self._cell, np.arange(stamps + 1)), shape=(size, stamps)
        )
        moments = weight_in_cell @ self._powers
        band = np.zeros((4, size))
        for low, high in combinations_with_replacement(range(4), 2):
            products = moments @ np.convolve(_BASIS[:, low], _BASIS[:, high])
            band[high - low, low:] += products[: size - low]
        band[:3] += _roughness_band(self._stiffness)
        band[0] = band[0] * (1 + _OWN_RIDGE) + 1 / _MOST_BEND_M**2
        return band


def _powers(share: Floats, highest: int) -> Floats:
    """Return a column for each power from 0 up. np.vander takes twice as long."""
    powers = np.ones((highest + 1, len(share)))
    for lower, higher in pairwise(powers):
        np.multiply(lower, share, out=higher)
    return np.ascontiguousarray(powers.T)


def _design_matrix(cell: Ints, powers: Floats, size: int) -> csr_array:
    """Return the matrix that takes the coefficients to `spline[target] - spline[source]`.

    Each frame's row has eight entries: four B-splines at each of its two stamps.
    """
    values = powers[:, :4] @ _BASIS
    values[::2] *= -1  # the sources
    columns = cell.astype(np.int32)[:, None] + np.arange(4, dtype=np.int32)
    row_starts = np.arange(0, values.size + 1, 8, dtype=np.int32)
    return csr_array((values.ravel(), columns.ravel(), row_starts), shape=(len(cell) // 2, size))


def _shared_knots(knots: ClockKnots, component: Ints) -> Ints:
    """Number the coefficients, so that those of one component at one time get the same number."""
    first = knots.first_cell - knots.first_cell.min()
    component_stride = (first + knots.coefficients).max()
    place = ranges(first + component * component_stride, knots.coefficients)
    return np.unique(place, return_inverse=True)[1]


def _roughness_band(stiffness: Floats) -> Floats:
    """Return the band of D' diag(stiffness) D, where D takes second differences."""
    diagonals = ([1, 4, 1], [-2, -2, 0], [1, 0, 0])  # of the outer product of [1, -2, 1]
    return np.array([np.convolve(stiffness, diagonal) for diagonal in diagonals])
