"""Some tags' measurements laid out for fitting: cut into pieces, on a spline, and by path."""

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
from owrcli.formats.arrow import MISSING
from owrcli.recording.measurements.model import Epochs, Measurements


@dataclass(frozen=True)
class Paths:
    """The measurements sorted by piece, anchor and time. All that is kept for each is so sorted."""

    slot: Ints  # its place in the block, flattened
    row: Ints  # its place among the measurements
    epoch: Ints
    anchor: Ints
    first: Bools
    since_s: Floats
    variance_m2: Floats
    blocked_odds: Floats

    @cached_property
    def number(self) -> Ints:
        return group_numbers(self.first)

    def mean(self, values: Floats, begin: int, end: int) -> Floats:
        """Average over each row's own path, from `begin` to `end` rows after it."""
        heads, tails = (edge[self.number] for edge in group_bounds(self.first))
        row, total = np.arange(len(values)), np.append(0, np.cumsum(values))
        low, high = np.maximum(row + begin, heads), np.minimum(row + end, tails) + 1
        return np.asarray((total[high] - total[low]) / (high - low))


class Problem:
    """`measured` is sorted by tag and time, synced, and has a measurement in every epoch."""

    def __init__(self, measured: Measurements, first: Bools, space: Space) -> None:
        """`first` marks the epoch that begins each piece."""
        self.measured, self.first, self.space = measured, first, space
        self.searching = False  # any path may be blocked, and not only one with large residuals
        time_s, count = measured.epochs.time_s, len(first)
        self.basis = Basis.covering(measured.epochs.tag, time_s, first)
        self.piece, self.grid, self.tag = group_numbers(first), self.basis.grid, self.basis.grid.tag
        self.block = dense(
            measured, np.arange(count), space.anchors_m, np.ones(len(measured.anchor))
        )

        row = stable_order(measured.anchor)
        row = row[stable_order(self.piece[measured.epoch[row]])]
        epoch, anchor = measured.epoch[row], measured.anchor[row]
        slot = (row - self.block.row[0, epoch]) * count + epoch
        since_s = np.diff(time_s[epoch], prepend=0)
        begins = changes(self.piece[epoch], anchor)
        odds = 0.0 * row if measured.blocked_odds is None else measured.blocked_odds[row]
        self.paths = Paths(
            slot, row, epoch, anchor, begins, since_s, measured.variance_m2[row], odds
        )
        # For each row of the paths, the coefficient that has most say at its time.
        self.nearest = self.basis.cell[epoch] + 1

    @cached_property
    def path_tag(self) -> Ints:
        """The tag of each row of the paths."""
        return np.asarray(self.tag[self.piece[self.paths.epoch]])

    def piece_at(self, epochs: Epochs) -> Ints:
        """Return the piece that covers each epoch's tag and time, or MISSING."""
        own, (heads, tails) = self.measured.epochs, group_bounds(self.first)
        # Complex numbers sort by their real part first, so one search serves both columns.
        begins = own.tag[heads] + 1j * own.time_s[heads]
        piece = np.searchsorted(begins, epochs.tag + 1j * epochs.time_s, "right") - 1
        inside = (own.tag[heads][piece] == epochs.tag) & (epochs.time_s <= own.time_s[tails][piece])
        return np.where(inside & (piece >= 0), piece, MISSING)

    def weighted(self, weight: Floats) -> Block:
        """Return the block with these weights, one for each row of `paths`."""
        slots = np.zeros(self.block.weight.shape)
        slots.ravel()[self.paths.slot] = weight
        return replace(self.block, weight=slots)

    def position_m(self, coefficients_m: Floats, basis: Basis | None = None) -> Floats:
        """Return x, y and z, with the given height where z is not solved."""
        solved_m = (basis or self.basis).evaluate(coefficients_m)
        if self.space.axes == 3:
            return solved_m
        return np.vstack([solved_m, np.full(solved_m.shape[1], self.space.height_m)])

    def unexplained_m(self, coefficients_m: Floats) -> Floats:
        """Return each slot's value, less its distance."""
        return self.block.value_m - distances_m(self.block, self.position_m(coefficients_m))[1]
