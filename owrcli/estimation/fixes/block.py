"""Epochs side by side in dense arrays: a row for each measurement, a column for each epoch."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from owrcli.common.arrays import Bools, Columns, Floats, Ints, stable_order
from owrcli.recording.measurements.model import Clock, Measurements

# For speed, about a window's worth: every call into numpy is a turn at the interpreter lock.
_MEASUREMENTS_A_BLOCK = 400_000
# A block is as tall as its largest epoch. To save padding, blocks are cut at a half of the largest
# epoch's size, at a quarter, and so on, this many times.
_HALVINGS = 7


@dataclass(frozen=True)
class Block:
    """Some epochs' measurements, in arrays of shape (measurements, epochs).

    Short epochs are padded. The padding has no weight, and nor has a measurement that is left out.
    """

    row: Ints  # each cell's place among the measurements
    anchor_m: Floats  # with a further first axis for x, y and z
    value_m: Floats
    weight: Floats
    clock: Ints  # each epoch's kind of clock term

    @cached_property
    def clock_variance_m2(self) -> Floats:
        """How well a known position would fix a free clock term: 1 / sum(w). 0 for the others."""
        variance_m2 = 1 / (self.weight.sum(axis=0) + 1e-30)
        return np.where(self.clock == Clock.FREE, variance_m2, 0)

    @property
    def used(self) -> Ints:
        """How many measurements of each epoch have weight."""
        count: Ints = np.count_nonzero(self.weight, axis=0)
        return count

    def degrees_of_freedom(self, axes: int) -> Ints:
        return self.used - unknowns(self.clock, axes)


def unknowns(clock: Ints, axes: int) -> Ints:
    """Return how many measurements it takes to solve each epoch on its own."""
    return np.where(clock == Clock.FREE, axes + 1, axes)


def pick(columns: Columns, epochs: Ints | Bools) -> Columns:
    """Copy epochs out of a dataclass of arrays whose last axis counts them.

    A field may itself be such a dataclass.
    """
    if epochs.dtype == bool:
        epochs = np.flatnonzero(epochs)
    picked = {}
    for field in fields(columns):
        column: Any = getattr(columns, field.name)
        if isinstance(column, np.ndarray):
            picked[field.name] = column.take(epochs, axis=-1)
        else:
            picked[field.name] = pick(column, epochs)
    return replace(columns, **picked)


def put(columns: Columns, epochs: Ints, values: Columns) -> None:
    """Overwrite those epochs of a dataclass of arrays, in place."""
    for field in fields(columns):
        getattr(columns, field.name)[..., epochs] = getattr(values, field.name)


def either(chosen: Bools, these: Columns, others: Columns) -> Columns:
    """Return the chosen epochs from `these` and the rest from `others`, as `np.where` would."""
    merged = {
        field.name: np.where(chosen, getattr(these, field.name), getattr(others, field.name))
        for field in fields(these)
    }
    return replace(these, **merged)


def dense(
    measured: Measurements,
    epochs: Ints,
    anchors_m: Floats,
    weight: Floats,
    dtype: type[np.floating] = np.float64,
) -> Block:
    """Return a block of these epochs, none of which may be empty.

    `weight` has an entry for each of the measurements.
    """
    sizes = measured.sizes
    size = sizes[epochs]
    place = np.arange(size.max())[:, None]
    row = np.minimum(place, size - 1)  # padding repeats an epoch's last measurement
    row += (np.cumsum(sizes) - sizes).take(epochs)
    weight = weight.take(row).astype(dtype, copy=False)
    shortest = size.min()
    np.copyto(weight[shortest:], 0, where=place[shortest:] >= size)
    return Block(
        row=row,
        anchor_m=anchors_m.T.astype(dtype).take(measured.anchor.take(row), axis=1),
        value_m=measured.value_m.take(row).astype(dtype, copy=False),
        weight=weight,
        clock=measured.clock[epochs],
    )


def like_sized(sizes: Ints, chosen: Bools) -> Iterator[Ints]:
    """Yield the chosen epochs in sets that make blocks of bounded size, with little padding."""
    order = np.flatnonzero(chosen)
    if len(order) == 0:
        return
    order = order[stable_order(sizes[order])]
    running_total = np.cumsum(sizes[order])
    total = running_total[-1]
    parts = int(np.ceil(total / _MEASUREMENTS_A_BLOCK))
    cuts_for_length = np.searchsorted(running_total, total * np.arange(1, parts) / parts)
    halved_sizes = sizes.max() // 2 ** np.arange(1, _HALVINGS + 1)
    cuts_for_padding = np.searchsorted(sizes[order], halved_sizes)
    for epochs in np.split(order, np.union1d(cuts_for_length, cuts_for_padding)):
        if len(epochs):
            yield epochs
