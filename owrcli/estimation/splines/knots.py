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
    """Knots lie on whole multiples of the step, so two windows share them. One row a piece."""

    step_s: Floats
    first_knot: Ints
    cells: Ints
    tag: Ints  # numbered afresh, from 0

    @classmethod
    def covering(cls, tag: Ints, time_s: Floats, first: Bools) -> "TrackKnots":
        """`first` marks the time at which each piece begins."""
        piece, (heads, tails) = group_numbers(first), group_bounds(first)
        usual_s = group_quantile(piece[~first], np.diff(time_s)[~first[1:]], len(heads))
        ratio = np.fmax(_RATE_TOLERANCE * usual_s / SHORTEST_STEP_S, 1)
        step_s = SHORTEST_STEP_S * 2 ** np.floor(np.log2(ratio))
        begin, end = (np.floor(time_s[rows] / step_s).astype(np.int64) for rows in (heads, tails))
        return cls(step_s, begin, end - begin + 1, group_numbers(changes(tag[first])))

    @cached_property
    def starts(self) -> Ints:
        """Where each piece's coefficients begin: two more than it has cells."""
        return np.asarray(np.cumsum(self.cells + 2) - self.cells - 2)

    @cached_property
    def piece(self) -> Ints:
        """Each coefficient's piece."""
        return np.repeat(np.arange(len(self.cells)), self.cells + 2)

    @property
    def size(self) -> int:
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
        knots = time_s / self.step_s[piece] - self.first_knot[piece]
        cell = np.clip(np.floor(knots), 0, self.cells[piece] - 1).astype(int)
        return Basis(self, cell + self.starts[piece], knots - cell)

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
    cell: Ints
    share: Floats

    @classmethod
    def covering(cls, tag: Ints, time_s: Floats, first: Bools) -> "Basis":
        return TrackKnots.covering(tag, time_s, first).at(group_numbers(first), time_s)

    def through(self, values: Floats) -> Floats:
        """Return coefficients on the straight lines between the values, as a start."""
        # Each piece is timed in its own coefficients, which puts them all on one line.
        place, piece = self.cell + self.share + 0.5, self.grid.piece
        heads, tails = group_bounds(changes(piece[self.cell]))
        wanted = np.clip(np.arange(self.grid.size), place[heads][piece], place[tails][piece])
        return np.stack([np.interp(wanted, place, row) for row in values])

    @cached_property
    def values(self) -> Floats:
        u = self.share
        return np.stack([(1 - u) ** 2 / 2, 0.5 + u * (1 - u), u * u / 2])

    def evaluate(self, coefficients: Floats) -> Floats:
        found: Floats = sum(
            coefficients.take(self.cell + n, axis=-1) * value for n, value in enumerate(self.values)
        )  # type: ignore[assignment]
        return found

    def rate(self, coefficients: Floats) -> Floats:
        step_s = self.grid.step_s[self.grid.piece[self.cell]]
        return np.asarray(self.between_knots(np.diff(coefficients)) / step_s)

    def between_knots(self, at_knots: Floats) -> Floats:
        """Interpolate linearly between values at each cell's two ends."""
        before, after = (at_knots.take(self.cell + n, axis=-1) for n in (0, 1))
        return np.asarray(before + (after - before) * self.share)

    def gather(self, values: Floats, apart: int | None = None) -> Floats:
        """Return B' v, or for `apart`, the diagonal of B' diag(v) B that far below the main one.

        `values` has a row for each time, and the result a row for each coefficient.
        """
        return np.asarray(self._matrices[apart] @ values)

    @cached_property
    def _matrices(self) -> dict[int | None, Any]:
        def matrix(entries: Floats) -> Any:
            rows = (self.cell[:, None] + np.arange(len(entries))).ravel()
            starts = np.arange(0, len(rows) + 1, len(entries))
            return csc_array((entries.T.ravel(), rows, starts), (self.grid.size, len(self.cell)))

        products: dict[int | None, Any] = {
            n: matrix(self.values[: 3 - n] * self.values[n:]) for n in range(3)
        }
        return products | {None: matrix(self.values)}
