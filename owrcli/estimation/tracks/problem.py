"""Some tags' measurements laid out for fitting: cut into pieces, on a spline, and by path.

A piece is one tag's run of epochs with no long gap. A path is a piece's measurements at one anchor.
On a body, each radio has its own paths.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    group_bounds,
    group_numbers,
    stable_order,
)
from owrcli.estimation.fixes.block import Block, dense
from owrcli.estimation.fixes.least_squares import distances_m
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.splines.knots import Basis
from owrcli.estimation.tracks.arms import Arms
from owrcli.recording.measurements.model import Epochs, Measurements, Spans


@dataclass(frozen=True)
class Paths:
    """A problem's measurements, sorted by piece, anchor and time. A path is one anchor in a piece.

    Every array of a track's fit that has an entry for each measurement is in this order.
    """

    slot: Ints  # its place in the block, flattened
    row: Ints  # its place among the measurements
    epoch: Ints
    anchor: Ints
    first: Bools  # it begins a path
    since_s: Floats  # the time since the row before
    variance_m2: Floats  # what `Measurements` knows of its error, without the anchor's noise
    blocked_log_odds: Floats  # the log of how much likelier its power is if it is blocked

    @classmethod
    def of(cls, measured: Measurements, piece: Ints, radio: Ints | None, block: Block) -> "Paths":
        """Return the paths, given each epoch's piece and radio, and the block of all the epochs."""
        path = measured.anchor
        if radio is not None:
            path = path * (radio.max() + 1) + radio[measured.epoch]
        row = stable_order(path)
        row = row[stable_order(piece[measured.epoch[row]])]
        epoch = measured.epoch[row]
        anchor = measured.anchor[row]
        place_in_epoch = row - block.row[0, epoch]
        odds = measured.blocked_log_odds
        return cls(
            slot=place_in_epoch * len(piece) + epoch,
            row=row,
            epoch=epoch,
            anchor=anchor,
            first=changes(piece[epoch], path[row]),
            since_s=np.diff(measured.epochs.time_s[epoch], prepend=0),
            variance_m2=measured.variance_m2[row],
            blocked_log_odds=np.zeros(len(row)) if odds is None else odds[row],
        )

    @cached_property
    def number(self) -> Ints:
        """Each row's path, counted from 0."""
        return group_numbers(self.first)

    def mean(self, values: Floats, begin: int, end: int) -> Floats:
        """Average over each row's own path, from `begin` to `end` rows after it."""
        heads, tails = (edge[self.number] for edge in group_bounds(self.first))
        row = np.arange(len(values))
        total = np.append(0, np.cumsum(values))
        low = np.maximum(row + begin, heads)
        high = np.minimum(row + end, tails) + 1
        return np.asarray((total[high] - total[low]) / (high - low))


class Problem:
    """All that stays fixed while some tags' trajectories are fitted.

    `measured` is sorted by tag and time, synced, and has a measurement in every epoch. `first`
    marks the epoch that begins each piece. With `arms`, they are all of one body, whose yaw is a
    further channel of the spline, after its axes.
    """

    def __init__(
        self,
        measured: Measurements,
        first: Bools,
        space: Space,
        arms: Arms | None = None,
        most_step_s: float = np.inf,
    ) -> None:
        self.arms = arms
        self.measured = measured
        self.first = first
        self.space = space
        # Set before a search: any path may then be blocked, and not only one with large residuals.
        self.searching = False
        self.basis = Basis.covering(measured.epochs.tag, measured.epochs.time_s, first, most_step_s)
        self.grid = self.basis.grid
        self.piece = group_numbers(first)  # of each epoch
        self.tag = self.grid.tag  # of each piece
        self.block = dense(
            measured, np.arange(len(first)), space.anchors_m, weight=np.ones(len(measured.anchor))
        )
        self.paths = Paths.of(measured, self.piece, arms.radio if arms else None, self.block)
        # For each row of the paths, the coefficient that has most say at its time.
        self.nearest = self.basis.cell[self.paths.epoch] + 1

    @cached_property
    def path_tag(self) -> Ints:
        """The tag of each row of the paths."""
        return np.asarray(self.tag[self.piece[self.paths.epoch]])

    def piece_at(self, epochs: Epochs) -> Ints:
        """Return the piece that covers each epoch's tag and time, or MISSING."""
        return Spans.of(self.measured.epochs, self.first).covering(epochs)

    def basis_at(self, time_s: Floats) -> tuple[Ints, Basis]:
        """Return those of some times that the knots of a lone body cover, and the basis at them."""
        start_s = self.grid.first_knot * self.grid.step_s
        end_s = start_s + self.grid.cells * self.grid.step_s
        piece = np.searchsorted(start_s, time_s, "right") - 1
        covered = np.flatnonzero((piece >= 0) & (time_s <= end_s[piece]))
        return covered, self.grid.at(piece[covered], time_s[covered])

    def weighted(self, weight: Floats) -> Block:
        """Return the block with these weights, one for each row of `paths`."""
        slots = np.zeros(self.block.weight.shape)
        slots.ravel()[self.paths.slot] = weight
        return replace(self.block, weight=slots)

    def position_m(self, coefficients_m: Floats, basis: Basis | None = None) -> Floats:
        """Return x, y and z at the epochs, or at the times of `basis`. z may be a given height."""
        solved_m = (basis or self.basis).evaluate(coefficients_m[: self.space.axes])
        if self.space.axes == 3:
            return solved_m
        return np.vstack([solved_m, np.full(solved_m.shape[1], self.space.height_m)])

    def radios_m(self, coefficients_m: Floats) -> Floats:
        """Return where each epoch's radio was."""
        position_m = self.position_m(coefficients_m)
        if self.arms is None:
            return position_m
        return position_m + self.arms.turned_m(self.basis.evaluate(coefficients_m[-1]))

    def unexplained_m(self, coefficients_m: Floats) -> Floats:
        """Return each slot's value, less its distance."""
        distance_m = distances_m(self.block, self.radios_m(coefficients_m))[1]
        return self.block.value_m - distance_m
