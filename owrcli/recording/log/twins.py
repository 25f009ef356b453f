"""Find an id that two radios share, from the two counters behind its stamps."""

import numpy as np

from owrcli.common.arrays import Ints, changes, group_mean, order_by
from owrcli.common.radio import Radio
from owrcli.formats.arrow import MISSING
from owrcli.recording.log.rows import Rows

_FEWEST_ROWS = 30
# One radio stamps a frame once. Two that are in reach of it stamp this share of frames twice.
_TWICE_SHARE = 0.2
# Or the stamps hop between two leads over the host's time, this often and this far.
_HOPPING_SHARE = 0.2
_RETURNING_SHARE = 0.9
_APART_S = 1.0
_LOOK_BACK = 12
# Stamps of one frame further apart than this are not an echo.
_ECHO_S = 1e-4
# Two radios under one id show from the start, so only this many rows are judged.
_ROWS_TO_JUDGE = 1 << 15
# Leads are alike within one part in this many of `_APART_S`, and have hopped beyond the second
# figure. A wrap must leave room for both.
_ALIKE_PARTS = 10
_HOP_S = 2 * _APART_S
_SHORTEST_WRAP_S = 8 * _APART_S


def shared_ids(rows: Rows, radio: Radio) -> Ints:
    heard = np.flatnonzero((rows.rx > 0) & (rows.receiver != MISSING))[:_ROWS_TO_JUDGE]
    if len(heard) == 0:
        return heard
    size = rows.receiver.max() + 1
    frames = heard[(rows.tx[heard] > 0) | (rows.seq[heard] != MISSING)]
    frames = frames[order_by(rows.receiver[frames], rows.sender[frames])]
    twice = ~changes(*(key[frames] for key in (rows.receiver, rows.sender, rows.tx, rows.seq)))
    twice &= np.abs(radio.signed(np.diff(rows.rx[frames], prepend=0))) > _ECHO_S * radio.tick_hz
    found = group_mean(rows.receiver[frames], twice, size) > _TWICE_SHARE

    if radio.wrap_s > _SHORTEST_WRAP_S and not np.isnan(rows.time).any():
        heard = heard[order_by(rows.receiver[heard], rows.time[heard])]
        lead = rows.rx[heard] - radio.to_ticks(rows.time[heard] - rows.time.min())
        same = [
            np.abs(radio.signed(lead - np.roll(lead, back)))
            < _APART_S * radio.tick_hz / _ALIKE_PARTS
            for back in range(1, _LOOK_BACK)
        ]
        hops = np.abs(radio.signed(lead - np.roll(lead, 1))) > _HOP_S * radio.tick_hz
        receiver = rows.receiver[heard]
        returning = group_mean(receiver, np.any(same, axis=0), size, hops) > _RETURNING_SHARE
        found |= returning & (group_mean(receiver, hops, size) > _HOPPING_SHARE)
    found &= np.bincount(rows.receiver[heard], minlength=size) >= _FEWEST_ROWS
    # If most ids seem shared, the stamps or the times are misread, which other checks explain.
    return np.flatnonzero(found & (2 * found.sum() < len(np.unique(rows.receiver[heard]))))
