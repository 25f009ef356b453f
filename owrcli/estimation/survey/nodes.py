"""Work out which nodes of a recording are its anchors, and the ranges between those."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow.compute as pc

from owrcli.common.arrays import Bools, Floats, Ints, group_quantile
from owrcli.common.limits import MAX_TAGS
from owrcli.common.robust import LOW_QUANTILE
from owrcli.common.text import naturally
from owrcli.estimation.calibration.findings import MIN_JITTER_M
from owrcli.estimation.site.observations import Links
from owrcli.formats.arrow import Names, floats
from owrcli.recording.clocks.pairs import by_key, find_pairs
from owrcli.recording.clocks.whole import Clocks


def _steady(one: Ints, other: Ints, jitter_m: Floats, size: int) -> Bools:
    """The best of an anchor's links are steady, however many moving tags it has links to."""
    ends = np.append(one, other)
    return np.asarray(group_quantile(ends, np.tile(jitter_m, 2), size, LOW_QUANTILE) < MIN_JITTER_M)


def anchors_of_log(clocks: Clocks, listed: list[str]) -> list[str]:
    """Return the nodes that stand still and are linked as the site's anchors are."""
    ids, pairs = clocks.log.anchor_ids, find_pairs(clocks)
    steady = _steady(pairs.one, pairs.other, pairs.jitter_m, len(ids))
    among = steady[pairs.one] & steady[pairs.other] & ~np.isnan(pairs.range_m)
    if among.any():
        steady &= np.isin(np.arange(len(ids)), [pairs.one[among], pairs.other[among]])
    # A node that is at one end of every link, and that the user has left out, is a tag.
    hub = np.bincount(np.append(pairs.one, pairs.other), minlength=len(ids)) == len(pairs.one)
    steady &= ~hub | np.isin(ids, listed or ids)
    return [name for name, still in zip(ids, steady, strict=True) if still]


def anchors_of_differences(tables: Iterable[Any]) -> list[str]:
    columns = (table[name] for table in tables for name in ("anchor", "reference"))
    return sorted({n for column in columns for n in pc.unique(column).to_pylist()}, key=naturally)


class RangedPairs:
    """Each `tag` and `anchor` of a ranges table, with its median range and how much that varies."""

    def __init__(self, tables: Iterable[Any]) -> None:
        self._names, parts = Names(), []
        for table in tables:
            key = self._names.encode(table["tag"]).astype(np.int64) * MAX_TAGS
            key, range_m = key + self._names.encode(table["anchor"]), floats(table, "range")
            parts.append(by_key(key[range_m > 0], range_m[range_m > 0]))
        key, range_m, jitter_m = (np.concatenate(column) for column in zip(*parts, strict=True))
        keys, self._range_m, between_m = by_key(key, range_m)
        within_m = group_quantile(np.searchsorted(keys, key), jitter_m, len(keys))
        self._jitter_m = np.hypot(within_m, between_m)
        self._tag, self._anchor = np.divmod(keys, MAX_TAGS)

    def anchors(self, listed: list[str]) -> list[str]:
        """Return the nodes under `anchor`, but for moving tags that an anchor ranged to.

        Where anchors measure each pair once, the first of them is only ever under `tag`, and the
        last only under `anchor`.
        """
        names = self._names.names
        asks, answers = (np.isin(np.arange(len(names)), end) for end in (self._tag, self._anchor))
        steady = _steady(self._tag, self._anchor, self._jitter_m, len(names))
        if not (asks & answers).any():
            return sorted(np.array(names)[answers].tolist(), key=naturally)
        is_anchor, first = answers & (steady | ~asks), asks & ~answers & steady
        if first.sum() == 1 and (is_anchor & ~asks).any() and not listed:
            is_anchor |= first
        return sorted(np.array(names)[is_anchor].tolist(), key=naturally)

    def links(self, ids: list[str]) -> Links:
        code = {name: n for n, name in enumerate(ids)}
        number = np.array([code.get(name, -1) for name in self._names.names])
        low, high = np.sort([number[self._tag], number[self._anchor]], axis=0)
        kept = (low >= 0) & (low != high)
        keys, range_m, _ = by_key((low * len(ids) + high)[kept], self._range_m[kept])
        return Links(keys // len(ids), keys % len(ids), range_m)
