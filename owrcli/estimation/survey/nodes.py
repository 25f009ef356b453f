"""Work out which nodes of a recording are its anchors, and the ranges between those."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow.compute as pc

from owrcli.common.arrays import Bools, Floats, Ints, group_quantile
from owrcli.common.limits import MAX_TAGS
from owrcli.common.robust import LOW_QUANTILE
from owrcli.common.text import naturally
from owrcli.estimation.calibration.links import STEADY_JITTER_M
from owrcli.estimation.site.observations import Links
from owrcli.formats.arrow import Names, floats
from owrcli.recording.clocks.log_clocks import Clocks
from owrcli.recording.clocks.pairs import find_pairs, median_by_key


def anchors_of_log(clocks: Clocks, listed: list[str]) -> list[str]:
    """Return the nodes that stand still and are linked as the site's anchors are.

    `listed` are the ids that the user gave, if any.
    """
    ids = clocks.log.anchor_ids
    pairs = find_pairs(clocks)
    is_anchor = _is_still(pairs.one, pairs.other, pairs.jitter_m, len(ids))
    # If still nodes have two-way links among themselves, each anchor has such a link.
    two_way = is_anchor[pairs.one] & is_anchor[pairs.other] & ~np.isnan(pairs.range_m)
    if two_way.any():
        is_anchor &= np.isin(np.arange(len(ids)), [pairs.one[two_way], pairs.other[two_way]])
    # A node that is at one end of every link, and that the user has left out, is a tag.
    if listed:
        link_count = np.bincount(np.append(pairs.one, pairs.other), minlength=len(ids))
        is_hub = link_count == len(pairs.one)
        is_anchor[is_hub & ~np.isin(ids, listed)] = False
    return [ids[n] for n in np.flatnonzero(is_anchor)]


def anchors_of_differences(tables: Iterable[Any]) -> list[str]:
    """Return every node that is under `anchor` or `reference`."""
    names: set[str] = set()
    for table in tables:
        for column in ("anchor", "reference"):
            names.update(pc.unique(table[column]).to_pylist())
    return sorted(names, key=naturally)


class RangedPairs:
    """Each `tag` and `anchor` of a ranges table, with its median range and how much that varies."""

    def __init__(self, tables: Iterable[Any]) -> None:
        self._names = Names()
        summaries = [self._summarise(table) for table in tables]
        key, median_m, scatter_m = (np.concatenate(part) for part in zip(*summaries, strict=True))
        keys, self._range_m, between_tables_m = median_by_key(key, median_m)
        within_tables_m = group_quantile(np.searchsorted(keys, key), scatter_m, len(keys))
        self._jitter_m = np.hypot(within_tables_m, between_tables_m)
        self._tag, self._anchor = np.divmod(keys, MAX_TAGS)

    @property
    def names(self) -> list[str]:
        """Every node, in natural order."""
        return sorted(self._names.names, key=naturally)

    def _summarise(self, table: Any) -> tuple[Ints, Floats, Floats]:
        """Return `median_by_key` of one table's ranges, with a key for each pair of nodes."""
        tag = self._names.encode(table["tag"]).astype(np.int64)
        key = tag * MAX_TAGS + self._names.encode(table["anchor"])
        range_m = floats(table, "range")
        valid = range_m > 0
        return median_by_key(key[valid], range_m[valid])

    def anchors(self, listed: list[str]) -> list[str]:
        """Return the nodes under `anchor`, but for moving tags that an anchor ranged to.

        `listed` are the ids that the user gave, if any.
        """
        names = self._names.names
        asks = np.isin(np.arange(len(names)), self._tag)
        answers = np.isin(np.arange(len(names)), self._anchor)
        if (asks & answers).any():
            is_still = _is_still(self._tag, self._anchor, self._jitter_m, len(names))
            only_answers = answers & ~asks
            is_anchor = only_answers | (answers & is_still)
            # Where anchors measure each pair once, the first of them is only ever under `tag`, and
            # the last only under `anchor`.
            may_be_first = asks & ~answers & is_still
            if np.count_nonzero(may_be_first) == 1 and only_answers.any() and not listed:
                is_anchor |= may_be_first
        else:
            is_anchor = answers
        return sorted((names[n] for n in np.flatnonzero(is_anchor)), key=naturally)

    def links(self, ids: list[str]) -> Links:
        """Return one range for each two of these anchors, whichever of them asked."""
        index_of_id = {name: n for n, name in enumerate(ids)}
        index = np.array([index_of_id.get(name, -1) for name in self._names.names])
        low, high = np.sort([index[self._tag], index[self._anchor]], axis=0)
        is_link = (low >= 0) & (low != high)
        keys, range_m, _ = median_by_key((low * len(ids) + high)[is_link], self._range_m[is_link])
        one, other = np.divmod(keys, len(ids))
        return Links(one, other, range_m)


def _is_still(one: Ints, other: Ints, jitter_m: Floats, nodes: int) -> Bools:
    """Mark the nodes that stand still, given both ends of each link and its jitter.

    An anchor's links to moving tags are not steady, so only its best links are judged: those up to
    `LOW_QUANTILE`. An anchor with a smaller share of links to other anchors is missed.
    """
    ends = np.append(one, other)
    best_jitter_m = group_quantile(ends, np.tile(jitter_m, 2), nodes, LOW_QUANTILE)
    return np.asarray(best_jitter_m < STEADY_JITTER_M)
