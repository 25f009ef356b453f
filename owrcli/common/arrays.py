"""Array types, and the operations on groups of rows that numpy lacks.

Groups are given in one of two ways. `group` numbers each row's group from 0, in any order, and the
result then has an entry for at least `size` groups. `first` marks the first row of each group, for
rows that are sorted already.
"""

from dataclasses import fields, replace
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Numbers = Floats | Ints | Bools
Records = NDArray[np.void]

Columns = TypeVar("Columns", bound="DataclassInstance")

# A normal distribution's sigma over its median absolute deviation.
MAD_TO_SIGMA = 1.4826
# Sorting a rolling median's spans copies them, so this many at a time bounds the memory.
_MEDIANS_AT_ONCE = 1 << 14
# Groups are like-sized if padding them all to the widest takes at most this many times their rows.
_MOST_PADDING_RATIO = 2


def take(columns: Columns, rows: Ints | Bools | slice) -> Columns:
    """Select rows from a dataclass of equally long arrays."""
    if not isinstance(rows, slice) and rows.dtype == bool:  # numpy would search it for each array
        rows = np.flatnonzero(rows)
    return replace(columns, **{f.name: getattr(columns, f.name)[rows] for f in fields(columns)})


def put(columns: Columns, rows: Ints, values: Columns) -> None:
    """Overwrite these rows of a dataclass of equally long arrays."""
    for field in fields(columns):
        getattr(columns, field.name)[rows] = getattr(values, field.name)


def concatenate(parts: list[Columns]) -> Columns:
    """Join dataclasses of equally long arrays, row after row."""
    joined = {
        field.name: np.concatenate([getattr(part, field.name) for part in parts])
        for field in fields(parts[0])
    }
    return replace(parts[0], **joined)


def changes(*keys: NDArray[Any]) -> Bools:
    """Mark the first row, and each row in which a key differs from the row before."""
    changed = np.zeros(len(keys[0]), dtype=bool)
    changed[:1] = True
    for key in keys:
        changed[1:] |= key[1:] != key[:-1]
    return changed


def group_numbers(first: Bools) -> Ints:
    """Number the groups 0, 1, ... given a mark on the first row of each."""
    return np.asarray(np.cumsum(first) - 1)


def group_places(first: Bools) -> Ints:
    """Number each group's rows 0, 1, ... given a mark on the first row of each."""
    return np.asarray(np.arange(len(first)) - np.flatnonzero(first)[group_numbers(first)])


def group_bounds(first: Bools) -> tuple[Ints, Ints]:
    """Return each group's first and last row, given a mark on the first row of each."""
    starts = np.flatnonzero(first)
    next_starts = np.append(starts, len(first))[1:]
    return starts, next_starts - 1


def order_by(group: Ints, values: Numbers) -> Ints:
    """Return the order that sorts by group, then by value, keeping ties as they are."""
    order = np.argsort(values, kind="stable")
    return order[stable_order(group[order])]


def stable_order(group: Ints) -> Ints:
    """Return the order that sorts non-negative labels, keeping ties as they are."""
    fits_16_bits = len(group) > 0 and group.max() <= np.iinfo(np.uint16).max
    if fits_16_bits and group.itemsize > 2:
        group = group.astype(np.uint16)  # numpy sorts these in linear time
    return np.argsort(group, kind="stable")


def split_by(group: Ints) -> list[Ints]:
    """Return the rows of each group that has any, in order."""
    order = stable_order(group)
    return np.split(order, np.flatnonzero(changes(group[order]))[1:])


def group_sum(group: Ints, values: Numbers, size: int) -> Floats:
    return np.bincount(group, values, size).astype(float, copy=False)


def group_mean(group: Ints, values: Numbers, size: int, weight: Numbers | None = None) -> Floats:
    """Return each group's mean, or 0 for an empty group."""
    weighted = values if weight is None else np.multiply(values, weight)
    total = group_sum(group, weighted, size)
    count = np.bincount(group, weight, size)
    return total / np.where(count > 0, count, 1)


def group_quantile(
    group: Ints, values: Floats | Ints, size: int, share: float | Floats = 0.5
) -> Floats:
    """Return each group's quantile (by default the median), or NaN for an empty group.

    A column of shares gives a row for each. numpy's and scipy's take one group a call.
    """
    count = np.bincount(group, minlength=size)
    ordered, start = _sort_within_groups(group, values, count)
    place = np.where(count > 0, start + (count - 1) * share, len(ordered) - 1)
    low = ordered[np.floor(place).astype(int)]
    high = ordered[np.ceil(place).astype(int)]
    quantile: Floats = low + (high - low) * (place % 1)
    return quantile


def _sort_within_groups(group: Ints, values: Floats | Ints, count: Ints) -> tuple[Floats, Ints]:
    """Return the values by group and then by size, and where each group starts among them.

    One NaN is added at the end, for empty groups to point at.
    """
    widest = int(count.max(initial=0))
    like_sized = len(count) * widest <= _MOST_PADDING_RATIO * len(group)
    if like_sized and (group[1:] >= group[:-1]).all():
        # Sorting like-sized groups side by side is three times as fast as sorting by two keys.
        table = np.full((len(count), widest), np.nan)
        table[np.arange(widest) < count[:, None]] = values
        table.sort(axis=1)
        return np.append(table, np.nan), np.arange(len(count)) * widest
    by_value = np.argsort(values)
    ordered = values[by_value[stable_order(group[by_value])]]
    return np.append(ordered, np.nan), np.cumsum(count) - count


def group_scatter(group: Ints, values: Floats, size: int, share: float = 0.5) -> Floats:
    """Return each group's sigma about zero, judged by the `share` of its values nearest zero."""
    sigmas = NormalDist().inv_cdf(0.5 + share / 2)  # that share of normal values is within these
    return group_quantile(group, np.abs(values), size, share) / sigmas


def group_lines(group: Ints, x: Floats, y: Floats, size: int) -> tuple[Floats, Floats, Floats]:
    """Fit a straight line to each group; return its mean x, its mean y and its slope."""
    mean_x = group_mean(group, x, size)
    mean_y = group_mean(group, y, size)
    dx = x - mean_x[group]
    sum_xx = group_sum(group, dx * dx, size)
    sum_xy = group_sum(group, dx * (y - mean_y[group]), size)
    return mean_x, mean_y, sum_xy / np.where(sum_xx > 0, sum_xx, 1)


def rolling_median(values: Floats, first: Bools, half_width: int) -> Floats:
    """Return the median about each row; near a group's end the span slides to stay inside.

    A group shorter than the span is repeated to fill it.
    """
    width = 2 * half_width + 1
    starts, ends = group_bounds(first)
    group = group_numbers(first)
    span_start = np.minimum(np.arange(len(values)) - half_width, ends[group] - 2 * half_width)
    span_start = np.maximum(span_start, starts[group])

    lengths = ends - starts + 1
    short = np.flatnonzero(lengths < width)
    if len(short):
        # Each short group gets one span of its own, after all the values.
        repeated_rows = starts[short, None] + np.arange(width) % lengths[short, None]
        own_span = np.full(len(starts), -1)
        own_span[short] = len(values) + width * np.arange(len(short))
        span_start = np.where(own_span[group] < 0, span_start, own_span[group])
        values = np.append(values, values[repeated_rows])

    median = np.empty(len(values))  # of the span that starts at each row
    for start in range(0, len(values) - width + 1, _MEDIANS_AT_ONCE):
        spans = sliding_window_view(values[start : start + _MEDIANS_AT_ONCE + width - 1], width)
        median[start : start + len(spans)] = np.sort(spans, axis=1)[:, half_width]
    return median[span_start]


def ranges(starts: Ints, counts: Ints) -> Ints:
    """Concatenate `arange(start, start + count)` for each pair."""
    offset: Ints = np.repeat(starts - (np.cumsum(counts) - counts), counts)
    offset += np.arange(len(offset))
    return offset


def nearest(
    key: Ints, time_s: Floats, known_key: Ints, known_time_s: Floats
) -> tuple[Ints, Floats]:
    """Find, for each row, the known row with the same key that is nearest in time.

    Returns its index and how far away it is: infinitely far where no row has that key.
    """
    found = np.zeros(len(key), dtype=int)
    apart_s = np.full(len(key), np.inf)
    if len(known_key) == 0:
        return found, apart_s
    # Complex numbers sort by their real part first, so one search serves both columns.
    known = known_key + 1j * known_time_s
    order = np.argsort(known, kind="stable")
    after = np.searchsorted(known[order], key + 1j * time_s)
    for side in (after - 1, after):
        row = order[np.clip(side, 0, len(order) - 1)]
        gap_s = np.where(known_key[row] == key, np.abs(known_time_s[row] - time_s), np.inf)
        found = np.where(gap_s < apart_s, row, found)
        apart_s = np.minimum(gap_s, apart_s)
    return found, apart_s


def lookup(key: Ints, known: Ints) -> tuple[Ints, Bools]:
    """Return where each key stands among the known ones, and whether it is there at all."""
    if len(known) == 0:
        return np.zeros(len(key), dtype=int), np.zeros(len(key), dtype=bool)
    order = np.argsort(known, kind="stable")
    row = order.take(np.searchsorted(known[order], key), mode="clip")
    return row, known[row] == key


def spread_evenly(count: int, most: int) -> Ints:
    """Return at most `most` of `range(count)`, evenly spaced."""
    taken = min(count, most)
    return ((np.arange(taken) + 0.5) * (count / max(taken, 1))).astype(int)
