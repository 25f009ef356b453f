"""Work out which receptions are of the same blink.

The radios' own time decides, so wrapped or missing sequence numbers and a late host do no harm.
Only a reception that cannot be timed is placed by its sequence number and host time.

A cluster is the receptions of one tag, on one island of clocks, that are close in radio time.
Clusters of one blink are merged into one of them, their home.
"""

from dataclasses import dataclass

import numpy as np

from owrcli.clocks.model import Timed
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
from owrcli.log.rows import Rows
from owrcli.measurements.model import Epochs

# Light crosses any site in far less than this, and no radio sends a frame in so little.
SAME_BLINK_S = 1e-4
_NO_ISLAND = -1
# A few rows logged twice must not pass for a number that recurs: it takes this share of a tag's.
_RECURRING_SHARE = 0.2


@dataclass(frozen=True)
class Groups:
    """Blink n has the rows `row[start[n]:][:size[n]]`, those that can be compared first."""

    row: Ints
    usable: Bools
    start: Ints
    size: Ints


def group_receptions(rows: Rows, timed: Timed, log_time_s: Floats) -> Groups:
    """Where an anchor has several rows for one blink, the earliest is kept."""
    known = np.isfinite(timed.variance_m2)
    island = np.where(known, timed.island, _NO_ISLAND)
    order, start = _by_radio_time(rows.sender, island, log_time_s)
    size, head = np.diff(start, append=len(order)), order[start]
    # Anchors whose codes are 64 apart share a bit.
    anchor_bits = np.uint64(1) << (rows.receiver.take(order) & 63).astype(np.uint64)
    anchor_bits = np.bitwise_or.reduceat(anchor_bits, start)
    heard_by = np.bitwise_count(anchor_bits)

    # Nearly every cluster is a whole blink already. Only the rest are looked at row by row.
    tag, home = rows.sender[head], np.arange(len(start))
    doubtful = (heard_by == 1) | (island[head] != island.max())
    own = np.flatnonzero(np.isin(tag, tag[doubtful]))
    clusters = Epochs(tag[own], rows.seq[head[own]], log_time_s[head[own]])
    if len(own):
        home[own] = own[
            _homes(clusters, island[head[own]], take(rows, head[own]), anchor_bits[own])
        ]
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
        np.append(known.take(order), usable[kept]),
        np.append(start[~untidy], len(order) + first),
        np.append(size[~untidy], last - first + 1),
    )


def _by_radio_time(tag: Ints, island: Ints, time_s: Floats) -> tuple[Ints, Ints]:
    """Cluster rows of one tag and island that are close in time. Untimed rows stay single."""
    group = tag.astype(np.int64) * (island.max() + 2) + island + 1
    order = stable_order(group)
    new_group, step_s = changes(group.take(order)), np.diff(time_s.take(order), prepend=0)
    if ((step_s < -SAME_BLINK_S) & ~new_group).any():  # the host logged them out of order
        order = order_by(group, time_s)
        step_s = np.diff(time_s.take(order), prepend=0)
    untimed = (island == _NO_ISLAND).take(order)
    return order, np.flatnonzero(new_group | (step_s > SAME_BLINK_S) | untimed)


def _homes(clusters: Epochs, island: Ints, heads: Rows, anchor_bits: Ints) -> Ints:
    """Return, for each cluster, the cluster whose blink it belongs to: usually itself.

    `anchor_bits` has a bit set for each of its anchors. No anchor hears one blink twice, so
    clusters that share an anchor stay apart.
    """
    key, time_s = blink_key(clusters.tag, clusters.seq), clusters.time_s
    heard_by, home = np.bitwise_count(anchor_bits).astype(int), np.arange(len(key))
    several = heard_by > 1
    reach_s = seq_reach_s(clusters, np.where(several, island, -1 - heads.receiver))

    # Across a split network, the side with more anchors keeps the blink.
    rows = np.flatnonzero(several)
    rows = rows[order_by(key[rows], time_s[rows])]
    apart = (
        changes(key[rows])
        | ~changes(island[rows])
        | (anchor_bits[rows] & np.roll(anchor_bits[rows], 1) > 0)
    )
    _merge(rows, apart | (np.diff(time_s[rows], prepend=0) > reach_s[rows]), heard_by, home)

    single = np.flatnonzero(~several)
    near, apart_s = nearest(key[single], time_s[single], key[rows], time_s[rows])
    attached = apart_s <= reach_s[single]
    attached[attached] = anchor_bits[single[attached]] & anchor_bits[rows[near[attached]]] == 0
    home[single[attached]] = home[rows[near[attached]]]

    # Of the rest, each anchor's first stamp in a batch (one tag and number, with no long gap) is
    # one blink, its second the next, and so on.
    rows = single[~attached]
    rows = rows[order_by(key[rows], time_s[rows])]
    batch = group_numbers(changes(key[rows]) | (np.diff(time_s[rows], prepend=0) > MAX_LAG_S))
    witness = batch * MAX_ANCHORS + heads.receiver[rows]
    _, first, same = np.unique(
        [witness, heads.rx[rows]], axis=1, return_index=True, return_inverse=True
    )
    order = np.lexsort((first, witness[first]))
    new, turn = changes(witness[first][order]), np.empty(len(first), dtype=int)
    turn[order] = group_places(new)
    order = np.lexsort((turn := turn[same.ravel()], batch))
    _merge(rows[order], changes(batch[order], turn[order]), 1 * (island != _NO_ISLAND), home)
    return home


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
