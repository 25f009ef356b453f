"""When each segment began and ended, and how the radios' time maps on to the log's."""

import numpy as np

from owrcli.common.arrays import Floats
from owrcli.common.radio import Radio
from owrcli.recording.clocks.model import Lives
from owrcli.recording.clocks.segments import Placed, Segments

# A host's clock runs within this of the anchors' mean.
_MAX_HOST_OFFSET = 100e-6
# The line under the lags is drawn through one row before and one after these quantiles of time.
_EARLY_QUANTILE = 0.3
_LATE_QUANTILE = 0.7
# Two rows closer than this would give a slope that is mostly jitter.
_LEAST_BASELINE_S = 1.0
# The very lowest lags may be strays: one is passed over for so many rows, up to this many.
_ROWS_A_STRAY = 20
_MOST_STRAYS = 2


def find_lives(segments: Segments, frames: Placed, radio: Radio, has_time: bool) -> Lives:
    size, every = len(segments), np.arange(len(segments))
    ends, ticks = (
        np.append(frames.source, frames.target),
        np.append(frames.sent_ticks, frames.heard_ticks),
    )
    first, last = np.full(size, np.iinfo(np.int64).max), np.full(size, np.iinfo(np.int64).min)
    np.minimum.at(first, ends, ticks)
    np.maximum.at(last, ends, ticks)
    shift_s, stretch = np.zeros(size), np.ones(size)
    for component in np.unique(segments.component):
        members = segments.component == component
        rows = members[frames.source]
        sent_s, lag_s = frames.sent_s[rows], (frames.host_s - frames.sent_s)[rows]
        line = _least_lag(sent_s, lag_s) if has_time else (lag_s[frames.host_s[rows].argmin()], 0)
        shift_s[members], stretch[members] = line[0], 1 + line[1]
    return Lives(
        segments.rough_s(every, first, radio),
        segments.rough_s(every, last, radio),
        first + segments.phase_ticks,
        last + segments.phase_ticks,
        shift_s,
        stretch,
    )


def _least_lag(sent_s: Floats, lag_s: Floats) -> tuple[float, float]:
    """Return the intercept (s) and slope of the line under the lags (host time less radio time).

    Host time is only ever late, so that line is free of its jitter.
    """

    def lowest(values_s: Floats) -> int:
        rank = min(_MOST_STRAYS, len(values_s) // _ROWS_A_STRAY)
        return int(np.argpartition(values_s, rank)[rank])

    early, late = (
        (sent_s <= np.quantile(sent_s, _EARLY_QUANTILE)),
        (sent_s >= np.quantile(sent_s, _LATE_QUANTILE)),
    )
    one, other = (np.flatnonzero(part)[lowest(lag_s[part])] for part in (early, late))
    slope = (lag_s[other] - lag_s[one]) / max(sent_s[other] - sent_s[one], _LEAST_BASELINE_S)
    slope = float(np.clip(slope, -_MAX_HOST_OFFSET, _MAX_HOST_OFFSET))
    level_s = lag_s - slope * sent_s
    return float(level_s[lowest(level_s)]), slope
