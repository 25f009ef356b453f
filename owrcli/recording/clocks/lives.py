"""When each segment began and ended, and how the radios' time maps on to the log's."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Floats, Ints
from owrcli.common.radio import Radio
from owrcli.recording.clocks.segments import SegmentFrames, Segments

# A host's clock runs within this of the anchors' mean.
_MAX_HOST_OFFSET = 100e-6
# Its rate is read from the least lag in this share of the frames at either end of the window.
_END_SHARE = 0.3
# The very lowest lags may be strays, so one in every so many is passed over, up to this number.
_LAGS_A_STRAY = 30
_MOST_STRAYS = 3


@dataclass(frozen=True, kw_only=True)
class Lives:
    """Each segment's first and last frame, in rough time and in ticks, and its way to log time.

    The log's time is `shift_s + stretch * time`. Both times count from the window's start.
    """

    start_s: Floats
    end_s: Floats
    start_ticks: Ints
    end_ticks: Ints
    shift_s: Floats
    stretch: Floats

    def log_time_s(self, segment: Ints, time_s: Floats) -> Floats:
        """Put these segments' times on the log's scale."""
        # Segments of one component share their line, and most sites are one component.
        lines_differ = np.ptp(self.shift_s) != 0 or np.ptp(self.stretch) != 0
        row = segment if lines_differ else 0
        return np.asarray(time_s * self.stretch[row] + self.shift_s[row])


def find_lives(segments: Segments, frames: SegmentFrames, radio: Radio, has_time: bool) -> Lives:
    """Return the segments' lives. `has_time` says whether the log's time came from a host."""
    size = len(segments)
    segment = np.append(frames.source, frames.target)
    own_ticks = np.append(frames.sent_ticks, frames.heard_ticks)
    first_ticks = np.full(size, np.iinfo(np.int64).max)
    last_ticks = np.full(size, np.iinfo(np.int64).min)
    np.minimum.at(first_ticks, segment, own_ticks)
    np.maximum.at(last_ticks, segment, own_ticks)
    shift_s, stretch = _lines_to_log_time(segments, frames, has_time)
    return Lives(
        start_s=segments.rough_s(np.arange(size), first_ticks, radio),
        end_s=segments.rough_s(np.arange(size), last_ticks, radio),
        start_ticks=first_ticks + segments.phase_ticks,
        end_ticks=last_ticks + segments.phase_ticks,
        shift_s=shift_s,
        stretch=stretch,
    )


def _lines_to_log_time(
    segments: Segments, frames: SegmentFrames, has_time: bool
) -> tuple[Floats, Floats]:
    """Return each segment's shift (s) and stretch. Those of one component are the same."""
    shift_s = np.zeros(len(segments))
    stretch = np.ones(len(segments))
    for component in np.unique(segments.component):
        members = segments.component == component
        rows = members[frames.source]
        host_s = frames.host_s[rows]
        sent_s = frames.sent_s[rows]
        lag_s = host_s - sent_s
        if has_time:
            intercept_s, slope = _line_under_lags(sent_s, lag_s)
            shift_s[members] = intercept_s
            stretch[members] = 1 + slope
        else:
            shift_s[members] = lag_s[host_s.argmin()]
    return shift_s, stretch


def _line_under_lags(sent_s: Floats, lag_s: Floats) -> tuple[float, float]:
    """Return the intercept (s) and slope of the line under the lags (host time less radio time).

    Host time is only ever late, so that line is free of its jitter.
    """
    early_s, late_s = np.quantile(sent_s, [_END_SHARE, 1 - _END_SHARE])
    early_rows = np.flatnonzero(sent_s <= early_s)
    late_rows = np.flatnonzero(sent_s >= late_s)
    early = early_rows[lag_s[early_rows].argmin()]
    late = late_rows[lag_s[late_rows].argmin()]
    slope = (lag_s[late] - lag_s[early]) / (sent_s[late] - sent_s[early] + 1e-9)
    slope = float(np.clip(slope, -_MAX_HOST_OFFSET, _MAX_HOST_OFFSET))

    strays = min(_MOST_STRAYS, len(lag_s) // _LAGS_A_STRAY)
    intercept_s = float(np.partition(lag_s - slope * sent_s, strays)[strays])
    return intercept_s, slope
