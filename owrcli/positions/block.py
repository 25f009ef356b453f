"""Blinks side by side in dense arrays: a row for each arrival, a column for each blink."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from owrcli.arrays import Bools, Columns, Floats, Ints, stable_order
from owrcli.arrivals.model import Heard

# About a window's worth: every call into numpy is a turn at the interpreter lock.
_ARRIVALS_A_BLOCK = 400_000


@dataclass(frozen=True)
class Block:
    """`at_m` has the anchors' x, y and z first. Padding and what is left out have no weight."""

    anchor: Ints
    at_m: Floats
    range_m: Floats
    weight: Floats

    @cached_property
    def total(self) -> Floats:
        return np.asarray(self.weight.sum(axis=0))

    @property
    def used(self) -> Ints:
        count: Ints = np.count_nonzero(self.weight, axis=0)
        return count


def pick(columns: Columns, blinks: Ints | Bools) -> Columns:
    """Select blinks from a dataclass of arrays whose last axis counts them."""
    blinks = np.flatnonzero(blinks) if blinks.dtype == bool else blinks
    picked = {f.name: getattr(columns, f.name).take(blinks, axis=-1) for f in fields(columns)}
    return replace(columns, **picked)


def put(columns: Columns, blinks: Ints, values: Columns) -> None:
    """Overwrite those blinks."""
    for field in fields(columns):
        getattr(columns, field.name)[..., blinks] = getattr(values, field.name)


def blocks(
    heard: Heard, position_m: Floats, noise_m: Floats, fewest: int, single: bool = False
) -> Iterator[tuple[Ints, Block]]:
    """Yield the blinks that `fewest` anchors heard, and their numbers. All rows must be synced.

    With `single`, blinks that have two arrivals to spare come as float32, which is twice as fast
    and still resolves a hundredth of a millimetre in a hall.
    """
    counts = np.bincount(heard.blink)
    starts, order = np.cumsum(counts) - counts, stable_order(counts)
    order = order[counts[order] >= fewest]
    # Blinks of like size go together, so that little is padding.
    total = np.cumsum(counts[order])
    parts = -(-total[-1:].sum() // _ARRIVALS_A_BLOCK)
    cuts = np.searchsorted(total, total[-1:] * np.arange(1, parts) / parts)
    # A block is as tall as its largest blink, so it holds none under half that size.
    cuts = np.union1d(
        cuts, np.searchsorted(counts[order], counts.max(initial=0) // 2 ** np.arange(1, 8))
    )
    if single:
        cuts = np.union1d(cuts, np.searchsorted(counts[order], [fewest + 2]))
    for blinks in np.split(order, cuts):
        if len(blinks):
            place, size = np.arange(counts[blinks[-1]])[:, None], counts[blinks]
            row = starts[blinks] + np.minimum(place, size - 1)
            real = np.float32 if single and size[0] >= fewest + 2 else np.float64
            anchor = heard.anchor.take(row)
            variance_m2 = np.square(noise_m).take(anchor) + heard.variance_m2.take(row)
            at_m = position_m.T.astype(real).take(anchor, axis=1)
            weight = (place < size) / variance_m2.astype(real)
            yield blinks, Block(anchor, at_m, heard.range_m.take(row).astype(real), weight)
