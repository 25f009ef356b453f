"""A log as a source of measurements: its stamps, timed by its anchors' clocks or by each other."""

from collections import Counter
from dataclasses import replace

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints, group_mean, ranges, take
from owrcli.common.limits import BLINK_MARGIN_S
from owrcli.common.spool import Window, sample_windows
from owrcli.formats.anchors import Anchors
from owrcli.recording.clocks.levels import Flights
from owrcli.recording.clocks.model import CommonTimes
from owrcli.recording.clocks.timing import RadioTiming
from owrcli.recording.clocks.whole import Clocks
from owrcli.recording.log.counter import follow_counters
from owrcli.recording.log.rows import Rows
from owrcli.recording.measurements import paper
from owrcli.recording.measurements.dialogue import Dialogue, dialogue_of
from owrcli.recording.measurements.grouping import group_receptions
from owrcli.recording.measurements.listening import listening_rounds
from owrcli.recording.measurements.model import (
    MAX_CLOCK_SIGMA_M,
    Clock,
    Epochs,
    Measurements,
    join,
    no_measurements,
)
from owrcli.recording.measurements.rounds import range_rounds
from owrcli.recording.measurements.source import Excerpt, Sync
from owrcli.recording.measurements.two_way import two_way_ranges

# A tag that also sends is ranged anchor by anchor, unless this share of its frames can be timed.
_TIMED_SHARE = 0.8


class Replay:
    """A blink belongs to the window in which the host first logged it."""

    def __init__(self, clocks: Clocks, anchors: Anchors, timing: RadioTiming, sync: Sync) -> None:
        log = clocks.log
        self.clocks = clocks
        self.anchors = anchors
        self.sync = sync
        self.file = log.name
        self.names = log.names
        self.tags = log.names[len(anchors.ids) :]
        self.like_anchors = log.roles.like_anchors
        self.windows = clocks.windows
        self.unused = Counter(
            repeats=clocks.counts["repeats"], between_tags=log.counts["between_tags"]
        )
        self._timing = timing
        self._flights = Flights(timing, anchors)
        self._radio = log.radio
        self._light_m_s = log.radio.light_m_s / (1 + 1e-6 * timing.rate_ppm)

    @classmethod
    def uncalibrated(cls, clocks: Clocks, anchors: Anchors | None, sync: Sync) -> "Replay":
        """Time the stamps with no delays. Even with no survey, that tells the blinks apart."""
        ids = clocks.log.anchor_ids
        anchors = anchors or Anchors(ids, np.zeros((len(ids), 3)))
        return cls(clocks, anchors, RadioTiming.unknown(ids), sync)

    def retimed(self, anchors: Anchors, timing: RadioTiming) -> "Replay":
        return Replay(self.clocks, anchors, timing, self.sync)

    def samples(self, rows: int) -> list[Window]:
        log = self.clocks.log
        return sample_windows([log.blinks, log.tag_stamped], self.windows, rows)

    def read(self, window: Window, margin_s: int = 0) -> Excerpt:
        """`window` may be part of one of `windows`."""
        blinks, exchanged = self.clocks.log.read_tags(window, BLINK_MARGIN_S + margin_s)
        measured = self._blinks(blinks, window, margin_s) if len(blinks) else no_measurements()
        repeats = np.count_nonzero(window.holds(blinks.time)) - measured.sizes[measured.own].sum()
        counts = Counter(repeats=int(repeats))
        if not exchanged:
            return Excerpt(measured, counts)
        measured = join([measured, *self._rounds(exchanged, window, counts)])
        # A tag that blinks gets a row for each blink, and its other rounds only serve its track.
        blinking = np.isin(measured.epochs.tag, measured.epochs.tag[measured.is_blink])
        measured = replace(measured, own=measured.own & (measured.is_blink | ~blinking))
        return Excerpt(measured.around(window, margin_s), counts)

    def _blinks(self, rows: Rows, window: Window, margin_s: int) -> Measurements:
        timed, log_time_s = self._time(rows.receiver, rows.rx, rows.time, window)
        groups = group_receptions(rows, timed, log_time_s)
        time_s, variance_m2, head = timed.time_s, timed.variance_m2, groups.row.take(groups.start)
        variance_m2[groups.apart] = np.inf
        sent_s = np.where(np.isfinite(variance_m2[head]), log_time_s[head], groups.logged_s)
        kept = np.flatnonzero(window.holds(groups.logged_s, margin_s))
        kept = kept[np.argsort(sent_s[kept], kind="stable")]
        size = groups.size[kept]
        row = groups.row.take(ranges(groups.start[kept], size))
        time_s, variance_m2, first = time_s.take(row), variance_m2.take(row), np.cumsum(size) - size
        range_m = (time_s - np.repeat(time_s[first], size)) * self._light_m_s  # the paper's eq. 10
        head, anchor = row[first], rows.receiver.take(row)
        blink = np.repeat(np.arange(len(kept)), size)
        power_dbm = rows.power.take(row).astype(float) if self.clocks.log.has_power else None
        blinks = Epochs(rows.sender[head], rows.seq[head], window.start + sent_s[kept])
        measured = Measurements.of(
            blinks, Clock.FREE, blink, anchor, range_m, variance_m2, power_dbm
        )
        return replace(measured, own=window.holds(groups.logged_s[kept]))

    def _rounds(self, rows: Rows, window: Window, counts: Counter[str]) -> list[Measurements]:
        frames, lacking, repeat = dialogue_of(rows, len(self.anchors.ids))
        own = window.holds(rows.time)
        counts.update(without_tx=int(np.sum(lacking & own)), repeats=int(np.sum(repeat & own)))
        if len(frames) == 0:
            return []
        timed, log_time_s = self._time(frames.anchor, frames.anchor_ticks, frames.host_s, window)
        # An anchor's stamp is its delay after the antenna on the way in, and before it going out.
        sent_s = 2 * self._flights.delay_m[frames.anchor] * frames.down / self._light_m_s
        timed, found = replace(timed, time_s=timed.time_s + sent_s), []
        paired = _ranged_pair_by_pair(frames, np.isfinite(timed.variance_m2))
        if not paired.all():
            part = take(frames, ~paired), take(timed, ~paired), log_time_s[~paired]
            found.append(listening_rounds(*part, self._radio, window))
        if paired.any():
            series, unused_s = two_way_ranges(take(frames, paired), self._radio)
            counts.update(no_exchange=int(np.count_nonzero(window.holds(unused_s))))
            series = replace(series, value_m=series.value_m - self._flights.delay_m[series.path])
            found.append(range_rounds(series, window))
        return found

    def _time(
        self, anchor: Ints, ticks: Ints, host_s: Floats, window: Window
    ) -> tuple[CommonTimes, Floats]:
        """Return stamps on the common scale, and on the log's: the host's time if untimed."""
        nothing: Ints = np.zeros(len(anchor), dtype=int)
        if self.sync == "wired":
            shared = follow_counters(nothing, ticks, host_s, self._radio, wary=False)
            time_s = shared.ticks / self._radio.tick_hz
            timed = CommonTimes(
                shared.life, shared.ticks, time_s, 0.0 * nothing, island=shared.life
            )
            return timed, shared.time_s
        whole, fit = self.windows[window.index], self.clocks.fits[window.index]
        if fit is None:
            return CommonTimes(nothing, nothing, host_s, nothing + np.inf, nothing), host_s
        lead_s = window.start - whole.start
        timed = fit.convert(anchor, ticks, host_s + lead_s, self._flights.levels_m(fit))
        log_time_s = fit.lives.log_time_s(timed.segment, timed.time_s) - lead_s
        if self.sync == "paper":
            frames, _ = self.clocks.log.read_frames(whole, self.clocks.margin_s)
            timed = paper.retime(timed, anchor, frames, fit, self._timing, self.anchors)
        else:
            timed.variance_m2[timed.variance_m2 > MAX_CLOCK_SIGMA_M**2] = np.inf
        np.copyto(log_time_s, host_s, where=~np.isfinite(timed.variance_m2))
        return timed, log_time_s


def _ranged_pair_by_pair(frames: Dialogue, timed: Bools) -> Bools:
    size = frames.tag.max() + 1
    sends = np.bincount(frames.tag[~frames.down], minlength=size) > 0
    return np.asarray((sends & (group_mean(frames.tag, timed, size) < _TIMED_SHARE))[frames.tag])
