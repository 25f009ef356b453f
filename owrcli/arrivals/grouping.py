"""Work out which receptions are of the same blink.

The radios' own time decides, so wrapped or missing sequence numbers and a late host do no harm.
Only a reception that cannot be timed is placed by its sequence number and host time.
"""

import numpy as np

from owrcli.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    group_numbers,
    group_quantile,
    nearest,
    order_by,
    stable_order,
    take,
)
from owrcli.arrivals.model import Blinks
from owrcli.clocks.model import Timed
from owrcli.limits import MAX_LAG_S
from owrcli.log.rows import Rows

# Light crosses any site in far less than this, and no radio sends a frame in so little.
SAME_BLINK_S = 1e-4
_NO_ISLAND = -1


def group_receptions(rows: Rows, timed: Timed, log_time_s: Floats) -> tuple[Ints, Bools, Bools]:
    """Return the rows blink by blink, a mark on each blink's first, and which can be compared.

    Where an anchor has several rows for one blink, the earliest is kept.
    """
    known = np.isfinite(timed.variance_m2)
    island = np.where(known, timed.island, _NO_ISLAND)
    order, first = _by_radio_time(rows.sender, island, log_time_s)
    starts = np.flatnonzero(first)
    bits = np.uint64(1) << (rows.receiver[order] % 64).astype(np.uint64)
    heard_by = np.bitwise_count(np.bitwise_or.reduceat(bits, starts)).astype(int)
    usable = known[order]
    if (heard_by == 1).any() or island.min() != island.max():
        head = order[starts]
        clusters = Blinks(rows.sender[head], rows.seq[head], log_time_s[head])
        home = _homes(clusters, island[head], rows.receiver[head], heard_by)
        cluster = group_numbers(first)
        usable &= home[cluster] == cluster
        again = np.argsort(2 * home[cluster] + ~usable, kind="stable")
        order, usable, first = order[again], usable[again], changes(home[cluster][again])
    elif heard_by.sum() == len(order):
        return order, first, usable
    blink = group_numbers(first)
    key = blink * (rows.receiver.max() + 1) + rows.receiver[order]
    ranked = np.argsort(key, kind="stable")
    key, rival_s = key[ranked], np.where(usable, log_time_s[order], np.inf)[ranked]
    if (twice := np.flatnonzero(np.bincount(same := group_numbers(changes(key)))[same] > 1)).size:
        ranked[twice] = ranked[twice[order_by(key[twice], rival_s[twice])]]
    kept = np.sort(ranked[changes(key)])
    kept = kept[np.argsort(2 * blink[kept] + ~usable[kept], kind="stable")]
    return order[kept], changes(blink[kept]), usable[kept]


def _by_radio_time(tag: Ints, island: Ints, time_s: Floats) -> tuple[Ints, Bools]:
    """Cluster rows of one tag and island that are close in time. Untimed rows stay single."""
    group = tag
    if island.min() != island.max():
        group = np.unique(tag * (island.max() + 2) + island, return_inverse=True)[1]
    order = stable_order(group)
    new_group, step_s = changes(group[order]), np.diff(time_s[order], prepend=0)
    if (step_s[~new_group] < -SAME_BLINK_S).any():  # the host logged them out of order
        order = order_by(group, time_s)
        step_s = np.diff(time_s[order], prepend=0)
    return order, new_group | (step_s > SAME_BLINK_S) | (island[order] == _NO_ISLAND)


def _homes(clusters: Blinks, island: Ints, anchor: Ints, heard_by: Ints) -> Ints:
    """Return, for each cluster, the cluster whose blink it belongs to: usually itself."""
    key, time_s = blink_key(clusters.tag, clusters.seq), clusters.time_s
    solid, home = heard_by > 1, np.arange(len(key))
    reach_s = seq_reach_s(clusters, np.where(solid, island, -1 - anchor))

    # Across a split network, the side with more anchors keeps the blink.
    rows = np.flatnonzero(solid)
    rows = rows[order_by(key[rows], time_s[rows])]
    apart = changes(key[rows]) | ~changes(island[rows])
    _chain(rows, apart | (np.diff(time_s[rows], prepend=0) > reach_s[rows]), heard_by, home)

    weak = np.flatnonzero(~solid)
    near, apart_s = nearest(key[weak], time_s[weak], key[rows], time_s[rows])
    attached = apart_s <= reach_s[weak]
    home[weak[attached]] = home[rows[near[attached]]]

    rows = weak[~attached]
    rows = rows[order_by(key[rows], time_s[rows])]
    apart = changes(key[rows]) | (np.diff(time_s[rows], prepend=0) > reach_s[rows])
    _chain(rows, apart, 1 * (island != _NO_ISLAND), home)
    return home


def _chain(rows: Ints, first: Bools, merit: Ints, home: Ints) -> None:
    """Give each run of rows the one with most merit as its home."""
    run = group_numbers(first)
    home[rows] = rows[order_by(run, -merit[rows])][first][run]


def blink_key(tag: Ints, seq: Ints) -> Ints:
    """Label each tag and sequence number, small enough for a float to hold."""
    key: Ints = (tag.astype(np.int64) << 33) + seq % (1 << 33)
    return key


def seq_reach_s(blinks: Blinks, witness: Ints) -> Floats:
    """Return how far apart two rows of one blink may be: under half the time its number recurs in.

    Rows that share a tag, a number and a `witness` are known to be different blinks.
    """
    order = np.lexsort((blinks.time_s, witness, blink_key(blinks.tag, blinks.seq)))
    rows = take(blinks, order)
    gap_s = np.diff(rows.time_s, prepend=0)
    again = ~changes(rows.tag, rows.seq, witness[order]) & (gap_s > SAME_BLINK_S)
    size = blinks.tag.max(initial=0) + 1
    period_s = group_quantile(rows.tag[again], gap_s[again], size, 0.5)
    # A few rows logged twice must not pass for a number that recurs.
    period_s[np.bincount(rows.tag[again], minlength=size) < 0.2 * np.bincount(rows.tag)] = np.nan
    reach_s: Floats = np.fmin(period_s / 2, MAX_LAG_S)[blinks.tag]
    return reach_s
