"""Work out which receptions are of the same blink.

The radios' own time decides, so wrapped or missing sequence numbers and a late host do no harm.
Only a reception that cannot be timed is placed by its sequence number and host time.

A cluster is the receptions of one tag, on one island of clocks, that are close in radio time.
Clusters of one blink are merged into one of them, their home.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    group_bounds,
    group_numbers,
    group_places,
    group_quantile,
    nearest,
    order_by,
    ranges,
    stable_order,
    take,
)
from owrcli.common.limits import MAX_ANCHORS, MAX_LAG_S
from owrcli.recording.clocks.model import CommonTimes
from owrcli.recording.log.rows import Rows
from owrcli.recording.measurements.model import Epochs

# Light crosses any site in far less than this, and no radio sends a frame in so little.
_SAME_BLINK_S = 1e-4
# The island of a reception that cannot be timed.
_NO_ISLAND = -1
# A set of anchors is a row of unsigned words, each with up to this many bits.
_WORD_BITS = 64
# A blink's key holds this many bits of its sequence number. That is enough for 32-bit ones and
# MISSING to differ.
_SEQ_BITS = 33
# A few rows logged twice must not pass for a number that recurs: it takes this share of a tag's.
_RECURRING_SHARE = 0.2


@dataclass(frozen=True, kw_only=True)
class Groups:
    """Receptions grouped into blinks.

    Blink n has the rows `row[start[n]:][:size[n]]`, those that can be compared first.
    """

    row: Ints
    start: Ints
    size: Ints
    logged_s: Floats  # when the host logged the first of them
    apart: Ints  # the rows that were timed, but were not in their blink's home cluster


@dataclass(frozen=True, kw_only=True)
class _Clustering:
    """The receptions sorted into clusters: cluster n has the rows `order[start[n]:][:size[n]]`."""

    order: Ints
    start: Ints
    size: Ints
    tag: Ints
    island: Ints


@dataclass(frozen=True, kw_only=True)
class _Clusters:
    """Clusters that may need merging, one a row. Each one's first reception speaks for it."""

    tag: Ints
    seq: Ints
    time_s: Floats
    island: Ints
    receiver: Ints
    rx: Ints
    anchor_bits: Ints  # a row of words, with a bit for each anchor that it has
    anchor_count: Ints

    @cached_property
    def key(self) -> Ints:
        return blink_key(self.tag, self.seq)

    def share_an_anchor(self, ones: Ints, others: Ints) -> Bools:
        """Mark the pairs of clusters that must stay apart, as no anchor hears one blink twice."""
        return np.asarray((self.anchor_bits[ones] & self.anchor_bits[others]).any(axis=1))

    def by_number(self, chosen: Ints) -> Ints:
        """Sort these clusters by tag, sequence number and time."""
        return chosen[order_by(self.key[chosen], self.time_s[chosen])]


def group_receptions(rows: Rows, times: CommonTimes, log_time_s: Floats) -> Groups:
    """Group receptions into blinks. Where an anchor has several for one, the earliest is kept."""
    is_timed = np.isfinite(times.variance_m2)
    island = times.island if is_timed.all() else np.where(is_timed, times.island, _NO_ISLAND)
    clustering = _cluster_by_radio_time(rows.sender, island, log_time_s)
    anchor_bits = _anchor_bits(rows.receiver, clustering)
    anchor_count = np.bitwise_count(anchor_bits).sum(axis=1, dtype=int)

    # Nearly every cluster is a whole blink already. Only tags that have others are searched.
    home = np.arange(len(clustering.start))
    doubtful = (anchor_count == 1) | (clustering.island != clustering.island.max())
    searched = np.flatnonzero(np.isin(clustering.tag, clustering.tag[doubtful]))
    if len(searched) > 0:
        first = clustering.order[clustering.start[searched]]
        clusters = _Clusters(
            tag=rows.sender[first],
            seq=rows.seq[first],
            time_s=log_time_s[first],
            island=clustering.island[searched],
            receiver=rows.receiver[first],
            rx=rows.rx[first],
            anchor_bits=anchor_bits[searched],
            anchor_count=anchor_count[searched],
        )
        home[searched] = searched[_find_homes(clusters)]

    # A tidy cluster has each of its anchors once, and takes part in no merger.
    tidy = (anchor_count == clustering.size) & (np.bincount(home, minlength=len(home)) == 1)
    rest = _regroup(rows, is_timed, log_time_s, clustering, np.flatnonzero(~tidy), home)
    return Groups(
        row=np.append(clustering.order, rest.row),
        start=np.append(clustering.start[tidy], len(clustering.order) + rest.start),
        size=np.append(clustering.size[tidy], rest.size),
        logged_s=np.append(_first_logged_s(rows.time, clustering)[tidy], rest.logged_s),
        apart=rest.apart,
    )


def _regroup(
    rows: Rows,
    is_timed: Bools,
    log_time_s: Floats,
    clustering: _Clustering,
    chosen: Ints,
    home: Ints,
) -> Groups:
    """Make blinks of the chosen clusters row by row, with one reception for each anchor."""
    size = clustering.size[chosen]
    row = clustering.order[ranges(clustering.start[chosen], size)]
    cluster = np.repeat(chosen, size)
    blink = home[cluster]
    anchor = rows.receiver[row]
    comparable = is_timed[row] & (blink == cluster)

    # Of an anchor's receptions, the best is one that can be compared, and then the earliest.
    best_first = np.lexsort((log_time_s[row], ~comparable, anchor, blink))
    kept = best_first[changes(blink[best_first], anchor[best_first])]
    kept = kept[np.lexsort((~comparable[kept], blink[kept]))]
    first, last = group_bounds(changes(blink[kept]))
    return Groups(
        row=row[kept],
        start=first,
        size=last - first + 1,
        logged_s=np.minimum.reduceat(rows.time[row[kept]], first),
        apart=row[is_timed[row] & ~comparable],
    )


def _first_logged_s(host_s: Floats, clustering: _Clustering) -> Floats:
    """Return each cluster's least host time: its first row's, if all is in order of logging."""
    order = clustering.order
    goes_back = order[1:] < order[:-1]
    goes_back[clustering.start[1:] - 1] = False  # from one cluster to the next
    if goes_back.any() or (host_s[1:] < host_s[:-1]).any():
        return np.minimum.reduceat(host_s.take(order), clustering.start)
    return host_s.take(order.take(clustering.start))


def _cluster_by_radio_time(tag: Ints, island: Ints, time_s: Floats) -> _Clustering:
    """Cluster the rows of one tag and island that are close in time. Untimed rows stay single."""
    # Tag and island are packed into the smallest integer type, which sorts and gathers faster.
    lowest_island = int(island.min())
    island_count = int(island.max()) - lowest_island + 1
    small = np.min_scalar_type((int(tag.max()) + 1) * island_count)
    group = tag.astype(small) * small.type(island_count) + (island - lowest_island).astype(small)

    order = stable_order(group)
    sorted_group = group.take(order)
    begins = changes(sorted_group)
    step_s = np.diff(time_s.take(order))
    if ((step_s < -_SAME_BLINK_S) & ~begins[1:]).any():  # the host logged them out of order
        order = order_by(group, time_s)
        step_s = np.diff(time_s.take(order))
    begins[1:] |= step_s > _SAME_BLINK_S
    if lowest_island == _NO_ISLAND:
        begins |= (island == _NO_ISLAND).take(order)

    start = np.flatnonzero(begins)
    cluster_tag, above_lowest = np.divmod(sorted_group.take(start), small.type(island_count))
    return _Clustering(
        order=order,
        start=start,
        size=np.diff(start, append=len(order)),
        tag=cluster_tag.astype(int),
        island=above_lowest.astype(int) + lowest_island,
    )


def _anchor_bits(receiver: Ints, clustering: _Clustering) -> Ints:
    """Return a row of words for each cluster, in which each of its anchors has set a bit."""
    anchor = np.arange(int(receiver.max()) + 1)
    word_type = np.min_scalar_type((1 << min(len(anchor), _WORD_BITS)) - 1)
    word, bit = np.divmod(anchor, _WORD_BITS)
    masks = np.zeros((word[-1] + 1, len(anchor)), dtype=word_type)  # a column for each anchor
    masks[word, anchor] = word_type.type(1) << bit.astype(word_type)
    words = [
        np.bitwise_or.reduceat(mask.take(receiver).take(clustering.order), clustering.start)
        for mask in masks
    ]
    return np.column_stack(words)


def _find_homes(clusters: _Clusters) -> Ints:
    """Return, for each cluster, the cluster whose blink it belongs to: usually itself.

    A large cluster has several anchors, and a single has one. Each step below changes `home`.
    """
    home = np.arange(len(clusters.tag))
    is_large = clusters.anchor_count > 1
    # Two large clusters on one island are different blinks, and so are two singles of one anchor.
    witness = np.where(is_large, clusters.island, -1 - clusters.receiver)
    reach_s = seq_reach_s(Epochs(clusters.tag, clusters.seq, clusters.time_s), witness)
    large = clusters.by_number(np.flatnonzero(is_large))
    _join_islands(clusters, large, reach_s, home)
    left = _attach_singles(clusters, np.flatnonzero(~is_large), large, reach_s, home)
    _group_by_turns(clusters, clusters.by_number(left), home)
    return home


def _join_islands(clusters: _Clusters, large: Ints, reach_s: Floats, home: Ints) -> None:
    """Merge a blink's large clusters across a split network. The one with most anchors is home."""
    new_blink = changes(clusters.key[large]) | ~changes(clusters.island[large])
    new_blink |= clusters.share_an_anchor(large, np.roll(large, 1))
    new_blink |= np.diff(clusters.time_s[large], prepend=0) > reach_s[large]
    _merge(large, new_blink, clusters.anchor_count, home)


def _attach_singles(
    clusters: _Clusters, single: Ints, large: Ints, reach_s: Floats, home: Ints
) -> Ints:
    """Add each single to the nearest large cluster of its number. Returns those that are left."""
    key = clusters.key
    time_s = clusters.time_s
    near, apart_s = nearest(key[single], time_s[single], key[large], time_s[large])
    attached = apart_s <= reach_s[single]
    attached[attached] = ~clusters.share_an_anchor(single[attached], large[near[attached]])
    home[single[attached]] = home[large[near[attached]]]
    return single[~attached]


def _group_by_turns(clusters: _Clusters, single: Ints, home: Ints) -> None:
    """Make one blink of each anchor's first stamp in a batch, the next of its second, and so on.

    A batch is the singles of one tag and number, with no long gap. A blink's home is a timed
    single, if it has one.
    """
    gap_s = np.diff(clusters.time_s[single], prepend=0)
    batch = group_numbers(changes(clusters.key[single]) | (gap_s > MAX_LAG_S))
    turn = _turns(batch * MAX_ANCHORS + clusters.receiver[single], clusters.rx[single])
    order = np.lexsort((turn, batch))
    is_timed = clusters.island != _NO_ISLAND
    _merge(single[order], changes(batch[order], turn[order]), is_timed.astype(int), home)


def _turns(group: Ints, stamp: Ints) -> Ints:
    """Number each group's stamps 0, 1, ... as they come. One that was logged twice counts once."""
    _, first_row, distinct = np.unique(
        [group, stamp], axis=1, return_index=True, return_inverse=True
    )
    order = np.lexsort((first_row, group[first_row]))
    turn = np.empty(len(first_row), dtype=int)
    turn[order] = group_places(changes(group[first_row][order]))
    return turn[distinct.ravel()]


def _merge(members: Ints, first: Bools, merit: Ints, home: Ints) -> None:
    """Make each blink's cluster of most merit its home. `first` marks where each blink begins."""
    blink = group_numbers(first)
    best = members[order_by(blink, -merit[members])][first]
    home[members] = best[blink]


def blink_key(tag: Ints, seq: Ints) -> Ints:
    """Return one number for each tag and sequence number, small enough for a float to hold."""
    key: Ints = (tag.astype(np.int64) << _SEQ_BITS) + seq % (1 << _SEQ_BITS)
    return key


def seq_reach_s(rows: Epochs, witness: Ints) -> Floats:
    """Return, for each row, how far in time another row of the same blink may be.

    That is half the time in which its tag's numbers recur, and MAX_LAG_S at most. Rows that share a
    tag, a number and a `witness` are known to be different blinks, and so show that time.
    """
    order = np.lexsort((rows.time_s, witness, blink_key(rows.tag, rows.seq)))
    ordered = take(rows, order)
    gap_s = np.diff(ordered.time_s, prepend=0)
    recurs = ~changes(ordered.tag, ordered.seq, witness[order]) & (gap_s > _SAME_BLINK_S)

    tag_count = rows.tag.max(initial=0) + 1
    period_s = group_quantile(ordered.tag[recurs], gap_s[recurs], tag_count)
    recurrences = np.bincount(ordered.tag[recurs], minlength=tag_count)
    period_s[recurrences < _RECURRING_SHARE * np.bincount(rows.tag)] = np.nan
    reach_s: Floats = np.fmin(period_s / 2, MAX_LAG_S)[rows.tag]
    return reach_s
