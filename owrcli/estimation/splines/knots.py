"""Trajectories as quadratic B-splines, one piece for each unbroken stretch of one tag.

With knots h apart and u the share of the way through cell i,

    p(t) = (1 - u)^2 / 2 c[i] + (1/2 + u - u^2) c[i + 1] + u^2 / 2 c[i + 2]              (1)

The acceleration is constant in each cell: the second difference of c, over h^2. If it is white
noise of spectral density q, that difference has variance q h^3.                        (2)
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    group_bounds,
    group_numbers,
    group_quantile,
)

# Knots are this far apart, doubled for as long as the epochs are still as close as the knots.
SHORTEST_STEP_S = 0.1
# Blinks at a nominal 0.2 s may be this much closer without halving the step.
_RATE_TOLERANCE = 1.05


@dataclass(frozen=True)
class TrackKnots:
    """The knots of some splines, with one entry for each piece.

    Knots lie on whole multiples of the step, so two windows share them. The pieces' coefficients
    are numbered in one run, piece after piece.
    """

    step_s: Floats
    first_knot: Ints  # its time, in steps
    cells: Ints  # how many intervals between knots
    tag: Ints  # numbered afresh, from 0

    @classmethod
    def covering(
        cls, tag: Ints, time_s: Floats, first: Bools, most_step_s: float = np.inf
    ) -> "TrackKnots":
        """Return knots for these times, sorted by tag. `first` marks where each piece begins.

        `most_step_s` is the step of any other measurements that the knots must follow.
        """
        piece = group_numbers(first)
        heads, tails = group_bounds(first)
        usual_s = group_quantile(piece[~first], np.diff(time_s)[~first[1:]], len(heads))
        ratio = np.fmax(_RATE_TOLERANCE * np.minimum(usual_s, most_step_s) / SHORTEST_STEP_S, 1)
        step_s = SHORTEST_STEP_S * 2 ** np.floor(np.log2(ratio))
        first_cell = np.floor(time_s[heads] / step_s).astype(np.int64)
        last_cell = np.floor(time_s[tails] / step_s).astype(np.int64)
        return cls(
            step_s=step_s,
            first_knot=first_cell,
            cells=last_cell - first_cell + 1,
            tag=group_numbers(changes(tag[first])),
        )

    @cached_property
    def starts(self) -> Ints:
        """Where each piece's coefficients begin. It has two more of them than cells."""
        return np.asarray(np.cumsum(self.cells + 2) - self.cells - 2)

    @cached_property
    def piece(self) -> Ints:
        """Each coefficient's piece."""
        return np.repeat(np.arange(len(self.cells)), self.cells + 2)

    @property
    def size(self) -> int:
        """How many coefficients there are."""
        return len(self.piece)

    @cached_property
    def place(self) -> Ints:
        """Each coefficient's number within its piece."""
        return np.asarray(np.arange(self.size) - self.starts[self.piece])

    @cached_property
    def is_cell(self) -> Bools:
        """Marks the coefficients at which a cell, and so a second difference, begins."""
        return np.asarray(self.place < self.cells[self.piece])

    @property
    def time_s(self) -> Floats:
        """When each coefficient has most say."""
        return np.asarray(
            (self.first_knot[self.piece] + self.place - 0.5) * self.step_s[self.piece]
        )

    def at(self, piece: Ints, time_s: Floats) -> "Basis":
        """Return the basis at these times, each in its given piece."""
        knots = time_s / self.step_s[piece] - self.first_knot[piece]
        cell = np.clip(np.floor(knots), 0, self.cells[piece] - 1).astype(int)
        return Basis(self, cell=cell + self.starts[piece], share=knots - cell)

    def derivative(self, coefficients: Floats) -> Floats:
        """Return the coefficients of a spline that is about this one's change per second."""
        here = np.arange(self.size)
        before = here - np.minimum(self.place, 1)
        after = here + np.minimum(self.cells[self.piece] + 1 - self.place, 1)
        apart_s = (after - before) * self.step_s[self.piece]
        return np.asarray((coefficients[:, after] - coefficients[:, before]) / apart_s)

    def local_sum(self, values: Floats, reach_s: float) -> Floats:
        """Sum values, one for each coefficient, over those within reach in the same piece."""
        reach = np.rint(reach_s / self.step_s).astype(int)[self.piece]
        here = np.arange(self.size)
        low = here - np.minimum(reach, self.place)
        high = here + np.minimum(reach, self.cells[self.piece] + 1 - self.place)
        total = np.insert(np.cumsum(values, axis=-1), 0, 0, axis=-1)
        return np.asarray(total.take(high + 1, axis=-1) - total.take(low, axis=-1))


@dataclass(frozen=True)
class Basis:
    """Equation 1 at some times. Coefficients and results have a row for each axis."""

    grid: TrackKnots
    cell: Ints  # i: the first of each time's three coefficients
    share: Floats  # u

    @classmethod
    def covering(
        cls, tag: Ints, time_s: Floats, first: Bools, most_step_s: float = np.inf
    ) -> "Basis":
        """Return the basis at these times, on knots that are made to cover them."""
        return TrackKnots.covering(tag, time_s, first, most_step_s).at(group_numbers(first), time_s)

    def through(self, values: Floats) -> Floats:
        """Return coefficients on the straight lines between the values, as a start."""
        # Each piece is timed in its own coefficients, which puts them all on one line.
        place = self.cell + self.share + 0.5
        piece = self.grid.piece
        heads, tails = group_bounds(changes(piece[self.cell]))
        wanted = np.clip(np.arange(self.grid.size), place[heads][piece], place[tails][piece])
        return np.stack([np.interp(wanted, place, row) for row in values])

    @cached_property
    def values(self) -> Floats:
        """The weights of each time's three coefficients, a row each."""
        u = self.share
        return np.stack([(1 - u) ** 2 / 2, 0.5 + u * (1 - u), u * u / 2])

    @cached_property
    def slopes(self) -> Floats:
        """Their weights in the spline's change per second."""
        u = self.share
        return np.stack([u - 1, 1 - 2 * u, u]) / self.grid.step_s[self.grid.piece[self.cell]]

    def evaluate(self, coefficients: Floats) -> Floats:
        """Return the spline at each time (eq. 1)."""
        found: Floats = coefficients.take(self.cell, axis=-1) * self.values[0]
        found += coefficients.take(self.cell + 1, axis=-1) * self.values[1]
        found += coefficients.take(self.cell + 2, axis=-1) * self.values[2]
        return found

    def rate(self, coefficients: Floats) -> Floats:
        """Return the spline's change per second at each time."""
        step_s = self.grid.step_s[self.grid.piece[self.cell]]
        return np.asarray(self.between_knots(np.diff(coefficients)) / step_s)

    def between_knots(self, at_knots: Floats) -> Floats:
        """Interpolate linearly between values at each cell's two ends."""
        before = at_knots.take(self.cell, axis=-1)
        after = at_knots.take(self.cell + 1, axis=-1)
        return np.asarray(before + (after - before) * self.share)

    def gather(self, values: Floats) -> Floats:
        """Return B' v, where B is the matrix that takes coefficients to the spline at each time.

        `values` has a row for each time, and the result a row for each coefficient.
        """
        return np.asarray(self._transpose @ values)

    def gather_diagonal(self, values: Floats, apart: int) -> Floats:
        """Return the diagonal of B' diag(v) B that is `apart` below the main one: 0, 1 or 2."""
        return np.asarray(self._products[apart] @ values)

    @cached_property
    def _transpose(self) -> Any:
        return self._sparse(self.values)

    @cached_property
    def _products(self) -> list[Any]:
        return [self._sparse(self.values[: 3 - apart] * self.values[apart:]) for apart in range(3)]

    def _sparse(self, entries: Floats) -> Any:
        """Return a matrix with a column for each time, whose entries begin at that time's cell."""
        rows = (self.cell[:, None] + np.arange(len(entries))).ravel()
        starts = np.arange(0, len(rows) + 1, len(entries))
        return csc_array((entries.T.ravel(), rows, starts), (self.grid.size, len(self.cell)))
