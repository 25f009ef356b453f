"""Find an id that two radios share, from the two counters behind its stamps."""

import numpy as np

from owrcli.common.arrays import Bools, Ints, changes, group_mean, order_by
from owrcli.common.radio import Radio
from owrcli.formats.arrow import MISSING
from owrcli.recording.log.rows import Rows

# Two radios under one id show from the start, so only this many receptions are judged.
_ROWS_TO_JUDGE = 1 << 15
# It takes this many of them to judge one receiver.
_FEWEST_ROWS = 30

# One radio stamps a frame once. Two that are in reach of it stamp this share of frames twice.
_TWICE_SHARE = 0.2
# Stamps of one frame further apart than this are not an echo.
_ECHO_S = 1e-4

# A counter's lead is how far it is ahead of the host's time. Two leads this close are alike.
_ALIKE_S = 0.1
# A lead that differs by this much from the one before has hopped.
_HOP_S = 2.0
# A wrap must last this long to leave room for such a hop.
_SHORTEST_WRAP_S = 8.0
# With two counters, this share of a receiver's stamps hop.
_HOPPING_SHARE = 0.2
# And this share of the hops return to an earlier lead, unlike a restart or a wild stamp.
_RETURNING_SHARE = 0.9
# The earlier lead is sought among this many stamps before.
_LOOK_BACK = 11


def shared_ids(rows: Rows, radio: Radio) -> Ints:
    """Return the codes of the receivers whose stamps come from two counters."""
    heard = np.flatnonzero(rows.is_reception)[:_ROWS_TO_JUDGE]
    if len(heard) == 0:
        return heard
    size = rows.receiver.max() + 1
    shared = _stamps_twice(rows, heard, size, radio)
    if radio.wrap_s > _SHORTEST_WRAP_S and not np.isnan(rows.time).any():
        shared |= _hops_between_leads(rows, heard, size, radio)
    receptions = np.bincount(rows.receiver[heard], minlength=size)
    codes = np.flatnonzero(shared & (receptions >= _FEWEST_ROWS))
    if 2 * len(codes) >= np.count_nonzero(receptions):
        # If most ids seem shared, the stamps or the times are misread, which other checks explain.
        return np.zeros(0, dtype=int)
    return codes


def _stamps_twice(rows: Rows, heard: Ints, size: int, radio: Radio) -> Bools:
    """Mark the receivers that often give one frame two different stamps in the rows `heard`."""
    frames = heard[(rows.tx[heard] > 0) | (rows.seq[heard] != MISSING)]
    frames = frames[order_by(rows.receiver[frames], rows.sender[frames])]
    receiver = rows.receiver[frames]
    same_frame = ~changes(receiver, rows.sender[frames], rows.tx[frames], rows.seq[frames])
    apart_ticks = np.abs(radio.signed(np.diff(rows.rx[frames], prepend=0)))
    twice = same_frame & (apart_ticks > _ECHO_S * radio.tick_hz)
    return group_mean(receiver, twice, size) > _TWICE_SHARE


def _hops_between_leads(rows: Rows, heard: Ints, size: int, radio: Radio) -> Bools:
    """Mark the receivers whose lead over the host's time hops to and fro in the rows `heard`."""
    heard = heard[order_by(rows.receiver[heard], rows.time[heard])]
    receiver = rows.receiver[heard]
    lead_ticks = rows.rx[heard] - radio.to_ticks(rows.time[heard] - rows.time.min())
    # How far each lead is from that of one stamp before, of two stamps before, and so on.
    change_s = [
        np.abs(radio.signed(lead_ticks - np.roll(lead_ticks, back))) / radio.tick_hz
        for back in range(1, _LOOK_BACK + 1)
    ]
    hops = change_s[0] > _HOP_S
    seen_before = np.min(change_s, axis=0) < _ALIKE_S
    hops_often = group_mean(receiver, hops, size) > _HOPPING_SHARE
    hops_return = group_mean(receiver, seen_before, size, weight=hops) > _RETURNING_SHARE
    return hops_often & hops_return
