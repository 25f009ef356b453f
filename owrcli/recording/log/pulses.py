"""Cabled anchors whose counters a pulse zeroes, such as a satellite receiver's once a second.

Counting the pulses, and adding their periods to the stamps, gives one counter that runs on.
"""

from dataclasses import replace

import numpy as np

from owrcli.common.arrays import Floats, Ints
from owrcli.common.radio import Radio
from owrcli.common.robust import NEARLY_ALL
from owrcli.recording.log.rows import Rows
from owrcli.recording.log.timeline import mend_times

# It takes this many pulses to tell them from restarts.
_FEWEST_PULSES = 3
# The highest stamp is read at this quantile, under any strays.
_TOP_QUANTILE = 0.999
# The stamps fill at least this share of the period. A counter that wraps by itself fills more than
# the second share of a power of two.
_LEAST_FILL = 0.8
_WRAPPING_FILL = 0.99
# The host's time must foretell nearly all stamps to within this share of the period.
_MOST_MISS_SHARE = 0.25
# A period this near to a round one, of two digits, is that one.
_ROUND_SHARE = 1e-3
# The host's clock drifts against the pulse, so its phase is found anew for each so many stamps.
_ROWS_A_PHASE = 500


class SyncPulse:
    """Takes a pulse out of the anchors' stamps, batch after batch."""

    def __init__(self, period_s: float, radio: Radio) -> None:
        self.period_s = period_s
        self._radio = radio
        self._last: tuple[float, int] | None = None  # a stamp's lag, and the pulses before it

    @classmethod
    def of(cls, rows: Rows, radio: Radio) -> "SyncPulse | None":
        """Return the pulse that these anchors' receptions show, if they do.

        A stamp's lag, the host's time less its own, then grows by the period at each pulse.
        """
        heard = np.flatnonzero(rows.is_reception & ~np.isnan(rows.time))
        heard = heard[np.argsort(rows.time[heard], kind="stable")]
        if len(heard) == 0:
            return None
        top_ticks = float(np.quantile(rows.rx[heard], _TOP_QUANTILE))
        falls = np.count_nonzero(np.diff(rows.rx[heard]) < -top_ticks / 2)
        if falls < _FEWEST_PULSES or top_ticks > _WRAPPING_FILL * 2 ** int(top_ticks).bit_length():
            return None

        top_s = top_ticks / radio.tick_hz
        lag_s = rows.time[heard] - rows.time[heard[0]] - rows.rx[heard] / radio.tick_hz
        pulses = np.cumsum(np.rint(np.diff(lag_s, prepend=lag_s[0]) / top_s))
        if np.ptp(pulses) < _FEWEST_PULSES:
            return None
        period_s, start_s = np.polyfit(pulses, lag_s, 1)
        miss_s = np.quantile(np.abs(lag_s - start_s - period_s * pulses), NEARLY_ALL)
        wrap_s = 2 ** int(top_ticks).bit_length() / radio.tick_hz
        is_a_period = _LEAST_FILL * period_s < top_s and period_s < _WRAPPING_FILL * wrap_s
        if not is_a_period or miss_s > _MOST_MISS_SHARE * period_s:
            return None
        round_s = float(f"{period_s:.2g}")
        return cls(round_s if abs(round_s / period_s - 1) < _ROUND_SHARE else period_s, radio)

    def taken_out(self, rows: Rows, anchor_count: int) -> Rows:
        """Return the next batch with the periods so far added to each anchor's stamp."""
        ticks = np.column_stack([rows.tx, rows.rx])
        is_anchors = (np.column_stack([rows.sender, rows.receiver]) < anchor_count) & (ticks > 0)
        if not is_anchors.any():
            return rows
        row, _ = np.nonzero(is_anchors)
        time_s, _ = mend_times(rows.time)
        pulses = self._count(time_s[row] - ticks[is_anchors] / self._radio.tick_hz)
        period_ticks = round(self.period_s * self._radio.tick_hz)
        ticks[is_anchors] = self._radio.wrapped(ticks[is_anchors] + pulses * period_ticks)
        return replace(rows, tx=ticks[:, 0], rx=ticks[:, 1])

    def _count(self, lag_s: Floats) -> Ints:
        """Return how many pulses came before each stamp."""
        last_s, before = self._last or (float(lag_s[0]), 0)
        periods = (lag_s - last_s) / self.period_s
        phase = _running_phase(periods)
        pulses = before + np.rint(periods - phase).astype(np.int64)
        self._last = (last_s + (pulses[-1] - before + phase[-1]) * self.period_s, int(pulses[-1]))
        return np.asarray(pulses)


def _running_phase(periods: Floats) -> Floats:
    """Return the usual fraction of a period around each row, without jumps. It starts near 0."""
    block = np.arange(len(periods)) // _ROWS_A_PHASE
    turn = 2 * np.pi * periods
    angle = np.arctan2(np.bincount(block, np.sin(turn)), np.bincount(block, np.cos(turn)))
    return np.asarray(np.unwrap(angle)[block] / (2 * np.pi))
