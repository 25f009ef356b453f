"""Give send stamps to the blinks of a reference tag, which then serves as a master.

A reference tag is a plain tag at a surveyed place. It stamps nothing, but all anchors hear a blink
at once. So it is given the clock of an ensemble, as a time laboratory makes one. A Kalman filter
follows each receiver against that clock and says when it sent each blink, and the stamp is their
weighted mean. No one receiver's noise, steps or restarts get into it.
"""

from dataclasses import replace

import numpy as np

from owrcli.common.arrays import (
    Floats,
    Ints,
    changes,
    group_mean,
    group_numbers,
    order_by,
    put,
    split_by,
    take,
)
from owrcli.common.radio import Radio
from owrcli.common.robust import OUTLIER_SIGMAS
from owrcli.common.spool import Spool, Window
from owrcli.formats.arrow import MISSING
from owrcli.recording.clocks.kalman import FilterNoise, Filters, Motion
from owrcli.recording.log.counter import follow_counters
from owrcli.recording.log.frames import link_of, repeated
from owrcli.recording.log.in_order import MARGIN_S, in_order, pieces_of
from owrcli.recording.log.rows import FRAME_RECORD, Rows
from owrcli.recording.log.store import Log

# Nothing has been measured yet, so the filters allow for poor radios and poor crystals.
_STAMP_M = 0.15
_WANDER = 0.5  # m/s^1.5
_DRIFT_WANDER = 0.5  # m/s^2.5
# A receiver has a say if its variance is within this factor of the best one's.
_MOST_VARIANCE_RATIO = 10.0


def with_reference_stamps(log: Log) -> Log:
    """Return the log with a send stamp in each reception of a reference tag's blink."""
    tags = log.roles.reference_tags
    if len(tags) == 0:
        return log
    pieces = pieces_of(log)
    frames = Spool(FRAME_RECORD)

    def read(piece: Window) -> Rows:
        """Return the piece's blinks. Its other rows, and copies, go to `frames` as they are."""
        rows = Rows.from_records(log.frames.read(piece.start - MARGIN_S, piece.end))
        is_blink = np.isin(rows.sender, tags) & rows.is_reception
        is_blink &= ~repeated(link_of(rows), rows.rx, rows.time)
        is_own = rows.time >= piece.start
        frames.append(take(rows, is_own & ~np.isin(rows.sender, tags)).records(FRAME_RECORD))
        return take(rows, is_own & is_blink)

    def heard_s(rows: Rows) -> Floats:
        return follow_counters(rows.receiver, rows.rx, rows.time, log.radio).time_s

    ensembles = {tag: _Ensemble(log.anchor_count, log.radio) for tag in tags.tolist()}
    for rows in in_order(pieces, read, heard_s):
        time_s = heard_s(rows)
        tx = np.full(len(rows), MISSING)
        for own in split_by(rows.sender):
            ensemble = ensembles[int(rows.sender[own[0]])]
            for blink in _blinks(take(rows, own), time_s[own]):
                heard = own[blink]
                tx[heard] = ensemble.stamp(rows.receiver[heard], rows.rx[heard], time_s[heard[0]])
        frames.append(replace(rows, tx=tx).records(FRAME_RECORD))
    frames.seal()
    return replace(log, frames=frames)


def _blinks(rows: Rows, time_s: Floats) -> list[Ints]:
    """Return the rows of each of one tag's blinks, in order. They come by receiver and time."""
    intervals_s = np.diff(time_s)[~changes(rows.receiver)[1:]]
    usual_s = float(np.median(intervals_s)) if len(intervals_s) else np.inf
    order = order_by(rows.seq - rows.seq.min(), time_s)
    first = changes(rows.seq[order]) | (np.diff(time_s[order], prepend=0) > usual_s / 2)
    blink = group_numbers(first)
    rank = np.argsort(np.argsort(group_mean(blink, time_s[order], 0)))
    return [order[members] for members in split_by(rank[blink])]


class _Ensemble:
    """The clock of one reference tag, and a filter of each anchor's against it."""

    def __init__(self, anchor_count: int, radio: Radio) -> None:
        self._radio = radio
        self._filters = Filters.new(anchor_count)
        # Of the last blink that each anchor heard:
        self._tx = np.zeros(anchor_count, dtype=np.int64)
        self._rx = np.zeros(anchor_count, dtype=np.int64)
        self._time_s = np.full(anchor_count, np.nan)

    def stamp(self, receiver: Ints, rx: Ints, time_s: float) -> int:
        """Return the send stamp of the next blink, which was heard at about that time."""
        radio = self._radio
        filters = take(self._filters, receiver)
        about_s = np.nan_to_num(time_s - self._time_s[receiver])
        since_ticks = radio.unwrap(rx - self._rx[receiver], about_s)
        elapsed_s = since_ticks / radio.tick_hz / (1 + filters.state[:, 1] / radio.light_m_s)
        ones = np.ones(len(receiver))
        noise = FilterNoise(_STAMP_M**2 * ones, _WANDER**2 * ones, _DRIFT_WANDER**2 * ones)
        motion = Motion.over(elapsed_s, noise)
        filters.predict(motion.transition, motion.noise)

        # Each receiver's own word on the send stamp, as a length after the first one's.
        by_counter = self._tx[receiver] + since_ticks
        said_m = radio.signed(by_counter - by_counter[0]) * radio.tick_m - filters.state[:, 0]
        variance_m2 = filters.covariance[:, 0, 0] + noise.stamp_m2
        variance_m2[(filters.taken == 0) | (filters.wild > 0)] = np.inf
        tx = int(by_counter[0]) + round(_agreed_m(said_m, variance_m2) / radio.tick_m)
        tx = max(int(radio.wrapped(np.array(tx))), 1)  # a stamp of 0 is none

        filters.update(radio.signed(by_counter - tx) * radio.tick_m, noise.stamp_m2)
        put(self._filters, receiver, filters)
        # No blink shows the drift that all filters share, which would carry the clock's rate away.
        self._filters.state[:, 2] -= np.mean(filters.state[:, 2])
        self._tx[receiver] = tx
        self._rx[receiver] = rx
        self._time_s[receiver] = time_s
        return tx


def _agreed_m(said_m: Floats, variance_m2: Floats) -> float:
    """Return the weighted mean of the surer receivers that agree with their median."""
    sure = np.flatnonzero(variance_m2 <= _MOST_VARIANCE_RATIO * variance_m2.min())
    median_m = np.sort(said_m[sure])[len(sure) // 2]
    if np.isinf(variance_m2.min()):
        return float(median_m)
    agreeing = sure[(said_m[sure] - median_m) ** 2 <= OUTLIER_SIGMAS**2 * variance_m2[sure]]
    return float(np.average(said_m[agreeing], weights=1 / variance_m2[agreeing]))
