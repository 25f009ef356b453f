"""Frames between anchors, ready for use: both stamps present, each once."""

from collections import Counter
from dataclasses import replace

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints, changes, nearest, order_by, take
from owrcli.common.limits import MAX_ANCHORS, MAX_LAG_S, MAX_TAGS
from owrcli.formats.arrow import MISSING
from owrcli.recording.log.rows import Rows

# Two copies of a row are this close in time, since each may be late.
_REPEAT_S = 2 * MAX_LAG_S


def link_of(rows: Rows) -> Ints:
    """Number each directed link."""
    return rows.sender.astype(np.int64) * MAX_ANCHORS + rows.receiver


def repeated(group: Ints, ticks: Ints, time_s: Floats) -> Bools:
    """Mark each row that has the group and the stamp of a row just before it."""
    repeat = np.zeros(len(group), dtype=bool)
    if not changes(np.sort(ticks + group)).all():
        order = order_by(group, ticks)
        near = np.abs(np.diff(time_s[order], prepend=0)) <= _REPEAT_S
        repeat[order] = ~changes(group[order], ticks[order]) & near
    return repeat


def with_send_stamps(heard: Rows, others: Rows) -> Rows:
    """Give receptions that lack `tx` that of another row of the same frame, by `seq` and time."""
    if len(waiting := np.flatnonzero(heard.tx <= 0)) == 0:
        return heard
    # Without `seq`, only the sender's own record says that it is the same frame.
    others = take(
        others, (others.tx > 0) & ((others.receiver == MISSING) | (others.seq != MISSING))
    )
    if len(others) == 0:
        return heard
    found, apart_s = nearest(
        _send_key(heard)[waiting], heard.time[waiting], _send_key(others), others.time
    )
    # A receiver hears a frame once, so its other row of that `seq` is another part of an exchange.
    same = (apart_s <= MAX_LAG_S) & (others.receiver[found] != heard.receiver[waiting])
    tx = heard.tx.copy()
    tx[waiting] = np.where(same, others.tx[found], MISSING)
    return replace(heard, tx=tx)


def usable_frames(rows: Rows, counted: Bools) -> tuple[Rows, Counter[str]]:
    """Return frames sorted by link and time, and what became of the `counted` rows."""
    heard = rows.receiver != MISSING
    frames, counted = with_send_stamps(take(rows, heard), rows), counted[heard]
    link, stamped = link_of(frames), frames.tx > 0
    # A short counter can show the same stamp twice, but not at both ends of a link.
    repeat = stamped & repeated(link, frames.rx ^ (frames.tx << 20), frames.time)
    counts = Counter(
        frames=int(np.count_nonzero(counted & stamped & ~repeat)),
        frames_without_tx=int(np.count_nonzero(counted & ~stamped)),
        repeats=int(np.count_nonzero(counted & repeat)),
    )
    kept = np.flatnonzero(stamped & ~repeat)
    return take(frames, kept[order_by(link[kept], frames.time[kept])]), counts


def _send_key(rows: Rows) -> Ints:
    return np.asarray((rows.seq % (1 << 33)) * (MAX_ANCHORS + MAX_TAGS) + rows.sender)
