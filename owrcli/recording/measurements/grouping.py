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
SAME_BLINK_S = 1e-4
_NO_ISLAND = -1
_WORD_BITS = 64
# A few rows logged twice must not pass for a number that recurs: it takes this share of a tag's.
_RECURRING_SHARE = 0.2


@dataclass(frozen=True)
class Groups:
    """Blink n has the rows `row[start[n]:][:size[n]]`, those that can be compared first.

    `apart` lists the rows that were timed, but on another island than the rest of their blink.
    """

    row: Ints
    start: Ints
    size: Ints
    logged_s: Floats  # when the host logged the first of them
    apart: Ints


@dataclass(frozen=True)
class _Clusters:
    """One row a cluster. Its first reception speaks for it."""

    tag: Ints
    seq: Ints
    time_s: Floats
    island: Ints
    receiver: Ints
    rx: Ints
    anchors: Ints  # a row of words, with a bit for each anchor that it has

    @cached_property
    def key(self) -> Ints:
        return blink_key(self.tag, self.seq)

    @cached_property
    def heard_by(self) -> Ints:
        return _count_bits(self.anchors)

    def share_an_anchor(self, ones: Ints, others: Ints) -> Bools:
        """No anchor hears one blink twice, so such clusters stay apart."""
        return np.asarray((self.anchors[ones] & self.anchors[others]).any(axis=1))

    def by_number(self, chosen: Ints) -> Ints:
        """Sort these clusters by tag, sequence number and time."""
        return chosen[order_by(self.key[chosen], self.time_s[chosen])]


def group_receptions(rows: Rows, timed: CommonTimes, log_time_s: Floats) -> Groups:
    """Where an anchor has several rows for one blink, the earliest is kept."""
    known = np.isfinite(timed.variance_m2)
    island = timed.island if known.all() else np.where(known, timed.island, _NO_ISLAND)
    order, start, tag, on_island = _by_radio_time(rows.sender, island, log_time_s)
    size, head = np.diff(start, append=len(order)), order[start]
    anchors = _anchor_bits(rows.receiver, order, start)

    # Nearly every cluster is a whole blink already. Only the rest are looked at row by row.
    home, heard_by = np.arange(len(start)), _count_bits(anchors)
    doubtful = (heard_by == 1) | (on_island != on_island.max())
    if len(own := np.flatnonzero(np.isin(tag, tag[doubtful]))):
        lead = take(rows, head[own])
        clusters = _Clusters(
            tag=lead.sender,
            seq=lead.seq,
            time_s=log_time_s[head[own]],
            island=on_island[own],
            receiver=lead.receiver,
            rx=lead.rx,
            anchors=anchors[own],
        )
        home[own] = own[_homes(clusters)]
    untidy = (heard_by < size) | (np.bincount(home, minlength=len(home)) != 1)
    cluster = np.repeat(np.flatnonzero(untidy), size[untidy])
    row, blink = order[ranges(start[untidy], size[untidy])], home[cluster]
    usable, anchor = known[row] & (blink == cluster), rows.receiver[row]
    ranked = np.lexsort((log_time_s[row], ~usable, anchor, blink))
    kept = ranked[changes(blink[ranked], anchor[ranked])]
    kept = kept[np.argsort(2 * blink[kept] + ~usable[kept], kind="stable")]
    first, last = group_bounds(changes(blink[kept]))
    return Groups(
        np.append(order, row[kept]),
        np.append(start[~untidy], len(order) + first),
        np.append(size[~untidy], last - first + 1),
        np.append(
            _first_logged_s(rows.time, order, start)[~untidy],
            np.minimum.reduceat(rows.time[row[kept]], first),
        ),
        apart=row[known[row] & ~usable],
    )


def _first_logged_s(host_s: Floats, order: Ints, start: Ints) -> Floats:
    """Return each cluster's least host time: its first row's, if all is in order of logging."""
    falls = order[1:] < order[:-1]
    falls[start[1:] - 1] = False
    if falls.any() or (host_s[1:] < host_s[:-1]).any():
        return np.minimum.reduceat(host_s.take(order), start)
    return host_s.take(order.take(start))


def _by_radio_time(tag: Ints, island: Ints, time_s: Floats) -> tuple[Ints, Ints, Ints, Ints]:
    """Cluster rows of one tag and island that are close in time. Untimed rows stay single.

    Returns the rows cluster by cluster, and each cluster's start among them, tag and island.
    """
    lowest = int(island.min())
    islands = int(island.max()) - lowest + 1
    small = np.min_scalar_type((int(tag.max()) + 1) * islands)  # which sorts and gathers faster
    group = tag.astype(small) * small.type(islands) + (island - lowest).astype(small)
    order = stable_order(group)
    in_order = group.take(order)
    begins, step_s = changes(in_order), np.diff(time_s.take(order))
    if ((step_s < -SAME_BLINK_S) & ~begins[1:]).any():  # the host logged them out of order
        order = order_by(group, time_s)
        step_s = np.diff(time_s.take(order))
    begins[1:] |= step_s > SAME_BLINK_S
    if lowest == _NO_ISLAND:
        begins |= (island == _NO_ISLAND).take(order)
    start = np.flatnonzero(begins)
    tag, above_lowest = np.divmod(in_order.take(start), small.type(islands))
    return order, start, tag.astype(int), above_lowest.astype(int) + lowest


def _anchor_bits(receiver: Ints, order: Ints, start: Ints) -> Ints:
    """Return a row of words for each cluster, in which each of its anchors has set a bit."""
    anchors = int(receiver.max()) + 1
    word = np.min_scalar_type((1 << min(anchors, _WORD_BITS)) - 1)
    place, bit = np.divmod(np.arange(anchors), _WORD_BITS)
    bits = (place == np.arange(place[-1] + 1)[:, None]).astype(word) << bit.astype(word)
    return np.column_stack(
        [np.bitwise_or.reduceat(each.take(receiver).take(order), start) for each in bits]
    )


def _count_bits(words: Ints) -> Ints:
    return np.asarray(np.bitwise_count(words).sum(axis=1, dtype=int))


def _homes(clusters: _Clusters) -> Ints:
    """Return, for each cluster, the cluster whose blink it belongs to: usually itself."""
    home, several = np.arange(len(clusters.tag)), clusters.heard_by > 1
    reach_s = seq_reach_s(
        Epochs(clusters.tag, clusters.seq, clusters.time_s),
        np.where(several, clusters.island, -1 - clusters.receiver),
    )
    large = clusters.by_number(np.flatnonzero(several))
    _join_islands(clusters, large, reach_s, home)
    left = _attach_singles(clusters, np.flatnonzero(~several), large, reach_s, home)
    _pair_by_turns(clusters, clusters.by_number(left), home)
    return home


def _join_islands(clusters: _Clusters, large: Ints, reach_s: Floats, home: Ints) -> None:
    """Across a split network, the side with more anchors keeps the blink."""
    apart = changes(clusters.key[large]) | ~changes(clusters.island[large])
    apart |= clusters.share_an_anchor(large, np.roll(large, 1))
    apart |= np.diff(clusters.time_s[large], prepend=0) > reach_s[large]
    _merge(large, apart, clusters.heard_by, home)


def _attach_singles(
    clusters: _Clusters, single: Ints, large: Ints, reach_s: Floats, home: Ints
) -> Ints:
    """Add each lone reception to the nearest large cluster of its number. Returns the rest."""
    key, time_s = clusters.key, clusters.time_s
    near, apart_s = nearest(key[single], time_s[single], key[large], time_s[large])
    attached = apart_s <= reach_s[single]
    attached[attached] = ~clusters.share_an_anchor(single[attached], large[near[attached]])
    home[single[attached]] = home[large[near[attached]]]
    return single[~attached]


def _pair_by_turns(clusters: _Clusters, single: Ints, home: Ints) -> None:
    """Make one blink of each anchor's first stamp in a batch, the next of its second, and so on.

    A batch is the lone receptions of one tag and number, with no long gap.
    """
    gap_s = np.diff(clusters.time_s[single], prepend=0)
    batch = group_numbers(changes(clusters.key[single]) | (gap_s > MAX_LAG_S))
    witness = batch * MAX_ANCHORS + clusters.receiver[single]
    # A row that was logged twice takes one turn.
    _, first, same = np.unique(
        [witness, clusters.rx[single]], axis=1, return_index=True, return_inverse=True
    )
    order, turn = np.lexsort((first, witness[first])), np.empty(len(first), dtype=int)
    turn[order] = group_places(changes(witness[first][order]))
    order = np.lexsort((turn := turn[same.ravel()], batch))
    timed = 1 * (clusters.island != _NO_ISLAND)
    _merge(single[order], changes(batch[order], turn[order]), timed, home)


def _merge(rows: Ints, first: Bools, merit: Ints, home: Ints) -> None:
    """Make the row with most merit the home of its batch. `first` marks where batches begin."""
    batch = group_numbers(first)
    home[rows] = rows[order_by(batch, -merit[rows])][first][batch]


def blink_key(tag: Ints, seq: Ints) -> Ints:
    """Label each tag and sequence number, small enough for a float to hold."""
    key: Ints = (tag.astype(np.int64) << 33) + seq % (1 << 33)
    return key


def seq_reach_s(blinks: Epochs, witness: Ints) -> Floats:
    """Return how far apart two rows of one blink may be: under half the time its number recurs in.

    Rows that share a tag, a number and a `witness` are known to be different blinks.
    """
    order = np.lexsort((blinks.time_s, witness, blink_key(blinks.tag, blinks.seq)))
    rows = take(blinks, order)
    gap_s = np.diff(rows.time_s, prepend=0)
    again = ~changes(rows.tag, rows.seq, witness[order]) & (gap_s > SAME_BLINK_S)
    size = blinks.tag.max(initial=0) + 1
    period_s = group_quantile(rows.tag[again], gap_s[again], size, 0.5)
    rare = np.bincount(rows.tag[again], minlength=size) < _RECURRING_SHARE * np.bincount(rows.tag)
    period_s[rare] = np.nan
    reach_s: Floats = np.fmin(period_s / 2, MAX_LAG_S)[blinks.tag]
    return reach_s
