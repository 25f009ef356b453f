"""Frames between anchors, ready for use: both stamps present, each once."""

from collections import Counter
from dataclasses import replace

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints, changes, nearest, order_by, take
from owrcli.common.limits import MAX_ANCHORS, MAX_LAG_S, MAX_TAGS
from owrcli.formats.arrow import MISSING
from owrcli.recording.log.rows import Rows

# Two copies of a row are this close in time, since each may be late.
REPEAT_S = 2 * MAX_LAG_S
# A frame's two stamps are mixed into one number, with the send stamp moved up by this many bits.
_TX_SHIFT_BITS = 20
# Sequence numbers are cut to this many values, so that one fits in a float beside a sender's code.
_SEQ_VALUES = 1 << 33


def link_of(rows: Rows) -> Ints:
    """Number each directed link."""
    return rows.sender.astype(np.int64) * MAX_ANCHORS + rows.receiver


def repeated(group: Ints, ticks: Ints, time_s: Floats) -> Bools:
    """Mark each row that has the group and the stamp of an earlier row, close to it in time."""
    repeat = np.zeros(len(group), dtype=bool)
    # Rows whose sums differ are no copies, and one plain sort shows that.
    if changes(np.sort(ticks + group)).all():
        return repeat
    order = order_by(group, ticks)
    near = np.abs(np.diff(time_s[order], prepend=0)) <= REPEAT_S
    repeat[order] = ~changes(group[order], ticks[order]) & near
    return repeat


def with_send_stamps(heard: Rows, others: Rows) -> Rows:
    """Give receptions that lack `tx` that of another row of the same frame, by `seq` and time."""
    lacking = np.flatnonzero(heard.tx <= 0)
    if len(lacking) == 0:
        return heard
    # Without `seq`, only the sender's own record says that it is the same frame.
    identifiable = (others.seq != MISSING) | (others.receiver == MISSING)
    others = take(others, (others.tx > 0) & identifiable)
    if len(others) == 0:
        return heard
    other, apart_s = nearest(
        _frame_key(heard)[lacking], heard.time[lacking], _frame_key(others), others.time
    )
    # A receiver hears a frame once, so its other row of that `seq` is another part of an exchange.
    same_frame = (apart_s <= MAX_LAG_S) & (others.receiver[other] != heard.receiver[lacking])
    tx = heard.tx.copy()
    tx[lacking] = np.where(same_frame, others.tx[other], MISSING)
    return replace(heard, tx=tx)


def usable_frames(rows: Rows, counted: Bools) -> tuple[Rows, Counter[str]]:
    """Return frames sorted by link and time, and what became of the `counted` rows."""
    heard = rows.receiver != MISSING
    frames = with_send_stamps(take(rows, heard), rows)
    counted = counted[heard]
    link = link_of(frames)
    has_tx = frames.tx > 0
    # A short counter can show the same stamp twice, but not at both ends of a link.
    both_stamps = frames.rx ^ (frames.tx << _TX_SHIFT_BITS)
    repeat = has_tx & repeated(link, both_stamps, frames.time)
    usable = has_tx & ~repeat
    counts = Counter(
        frames=int(np.count_nonzero(counted & usable)),
        frames_without_tx=int(np.count_nonzero(counted & ~has_tx)),
        repeats=int(np.count_nonzero(counted & repeat)),
    )
    kept = np.flatnonzero(usable)
    return take(frames, kept[order_by(link[kept], frames.time[kept])]), counts


def _frame_key(rows: Rows) -> Ints:
    """Number each pair of a sequence number and a sender."""
    return np.asarray((rows.seq % _SEQ_VALUES) * (MAX_ANCHORS + MAX_TAGS) + rows.sender)
