"""Epochs side by side in dense arrays: a row for each measurement, a column for each epoch."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from owrcli.common.arrays import Bools, Columns, Floats, Ints, stable_order
from owrcli.recording.measurements.model import Clock, Measurements

# About a window's worth: every call into numpy is a turn at the interpreter lock.
_MEASUREMENTS_A_BLOCK = 400_000


@dataclass(frozen=True)
class Block:
    """Padding, and what is left out, have no weight."""

    row: Ints  # each cell's place among the measurements
    anchor_m: Floats  # x, y and z come first
    value_m: Floats
    weight: Floats
    clock: Ints  # each epoch's kind of clock term

    @cached_property
    def clock_variance_m2(self) -> Floats:
        """How well a known position would fix a free clock term: 1 / sum(w). 0 for the others."""
        free = (self.clock == Clock.FREE).astype(self.weight.dtype)
        variance_m2: Floats = free / (self.weight.sum(axis=0) + 1e-30)
        return variance_m2

    @property
    def used(self) -> Ints:
        count: Ints = np.count_nonzero(self.weight, axis=0)
        return count

    def degrees_of_freedom(self, axes: int) -> Ints:
        return self.used - unknowns(self.clock, axes)


def unknowns(clock: Ints, axes: int) -> Ints:
    """Return how many measurements it takes to solve each epoch on its own."""
    return np.asarray(axes + (clock == Clock.FREE))


def pick(columns: Columns, epochs: Ints | Bools) -> Columns:
    """Select epochs from a dataclass of arrays whose last axis counts them."""
    epochs = np.flatnonzero(epochs) if epochs.dtype == bool else epochs
    picked = {f.name: getattr(columns, f.name).take(epochs, axis=-1) for f in fields(columns)}
    return replace(columns, **picked)


def put(columns: Columns, epochs: Ints, values: Columns) -> None:
    """Overwrite those epochs."""
    for field in fields(columns):
        getattr(columns, field.name)[..., epochs] = getattr(values, field.name)


def dense(
    measured: Measurements,
    epochs: Ints,
    anchors_m: Floats,
    weight: Floats,
    dtype: type[np.floating] = np.float64,
) -> Block:
    """Return these epochs, each of which must have a measurement. `weight` has a row for each."""
    sizes = measured.sizes
    size = sizes[epochs]
    place = np.arange(size.max())[:, None]
    row = np.minimum(place, size - 1)
    row += (np.cumsum(sizes) - sizes).take(epochs)
    weight = weight.take(row).astype(dtype, copy=False)
    weight[size.min() :] *= place[size.min() :] < size
    return Block(
        row,
        anchors_m.T.astype(dtype).take(measured.anchor.take(row), axis=1),
        measured.value_m.take(row).astype(dtype, copy=False),
        weight,
        measured.clock[epochs],
    )


def like_sized(sizes: Ints, chosen: Bools) -> Iterator[Ints]:
    """Yield the chosen epochs in sets that make blocks of bounded size, with little padding."""
    order = np.flatnonzero(chosen)
    order = order[stable_order(sizes[order])]
    total = np.cumsum(sizes[order])
    parts = -(-total[-1:].sum() // _MEASUREMENTS_A_BLOCK)
    cuts = np.searchsorted(total, total[-1:] * np.arange(1, parts) / parts)
    # A block is as tall as its largest epoch, so it holds none under half that size.
    halves = np.searchsorted(sizes[order], sizes.max(initial=0) // 2 ** np.arange(1, 8))
    return (epochs for epochs in np.split(order, np.union1d(cuts, halves)) if len(epochs))
