"""When each segment began and ended, and how the radios' time maps on to the log's."""

import numpy as np

from owrcli.common.arrays import Floats
from owrcli.common.radio import Radio
from owrcli.common.robust import FEWEST_FOR_SCATTER, HALF_WIDTH, LOW_QUANTILE
from owrcli.recording.clocks.model import Lives
from owrcli.recording.clocks.segments import Placed, Segments

# A host's clock runs within this of the anchors' mean.
_MAX_HOST_OFFSET = 100e-6


def find_lives(segments: Segments, frames: Placed, radio: Radio, has_time: bool) -> Lives:
    size, every = len(segments), np.arange(len(segments))
    ends = np.append(frames.source, frames.target)
    ticks = np.append(frames.sent_ticks, frames.heard_ticks)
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
    before_s, after_s = np.quantile(sent_s, [LOW_QUANTILE, 1 - LOW_QUANTILE])
    parts = np.flatnonzero(sent_s <= before_s), np.flatnonzero(sent_s >= after_s)
    one, other = (rows[lag_s[rows].argmin()] for rows in parts)
    slope = (lag_s[other] - lag_s[one]) / (sent_s[other] - sent_s[one] + 1e-9)
    slope = float(np.clip(slope, -_MAX_HOST_OFFSET, _MAX_HOST_OFFSET))
    # The very lowest lags may be strays, so a few are passed over where there are many.
    rank = min(HALF_WIDTH, len(lag_s) // FEWEST_FOR_SCATTER)
    return float(np.partition(lag_s - slope * sent_s, rank)[rank]), slope
