"""A log as a source of measurements: its stamps, timed by its anchors' clocks or by each other."""

from collections import Counter
from dataclasses import replace

import numpy as np

from owrcli.common.arrays import Bools, group_mean, ranges, take
from owrcli.common.limits import BLINK_MARGIN_S
from owrcli.common.reporter import Reporter
from owrcli.common.spool import Window, sample_windows
from owrcli.formats.anchors import Anchors
from owrcli.recording.clocks.live import BLINK_MOMENT_S, SAME_SIGNAL_S
from owrcli.recording.clocks.log_clocks import Clocks, fit_clocks
from owrcli.recording.clocks.methods import Sync, Timer
from owrcli.recording.clocks.timing import RadioTiming
from owrcli.recording.log.rows import Rows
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
from owrcli.recording.measurements.rounds import range_rounds, without_wild
from owrcli.recording.measurements.source import Excerpt
from owrcli.recording.measurements.tag_shifts import TagShifts
from owrcli.recording.measurements.two_way import two_way_ranges

# A tag that also sends is ranged anchor by anchor, unless this share of its frames can be timed.
_TIMED_SHARE = 0.8


class Replay:
    """A log as a `MeasurementSource`. A blink belongs to the window where it was first logged."""

    def __init__(self, timer: Timer, tag_shifts: TagShifts | None = None) -> None:
        clocks = timer.clocks
        anchors = timer.anchors
        log = clocks.log
        self.clocks = clocks
        self.anchors = anchors
        self.sync = timer.sync
        self.tag_shifts = tag_shifts
        self.file = log.name
        self.names = log.names
        self.tags = log.names[len(anchors.ids) :]
        self.like_anchors = log.roles.like_anchors
        self.reference_tags = log.roles.reference_tags
        self.windows = clocks.windows
        self.unused = Counter(
            repeats=clocks.counts["repeats"], between_tags=log.counts["between_tags"]
        )
        self._timer = timer
        self._radio = log.radio
        self._light_m_s = log.radio.light_m_s / (1 + 1e-6 * timer.timing.rate_ppm)

    @classmethod
    def uncalibrated(cls, clocks: Clocks, anchors: Anchors | None, sync: Sync) -> "Replay":
        """Time the stamps with no delays. Even with no survey, that tells the blinks apart."""
        ids = clocks.log.anchor_ids
        anchors = anchors or Anchors(ids, np.zeros((len(ids), 3)))
        return cls(Timer(sync, clocks, anchors, RadioTiming.unknown(ids)))

    def retimed(self, anchors: Anchors, timing: RadioTiming) -> "Replay":
        return Replay(Timer(self.sync, self.clocks, anchors, timing, self._timer), self.tag_shifts)

    def less(self, tag_shifts: TagShifts) -> "Replay":
        return Replay(self._timer, tag_shifts)

    def between(self, start_s: float, end_s: float, jobs: int | None) -> "Replay":
        """The clocks are fitted anew, since an anchor that is moved changes its frames' flights."""
        clocks = fit_clocks(self.clocks.log, jobs, Reporter(), (start_s, end_s))
        return Replay(Timer(self.sync, clocks, self.anchors, self._timer.timing), self.tag_shifts)

    def samples(self, rows: int) -> list[Window]:
        log = self.clocks.log
        return sample_windows([log.blinks, log.tag_stamped], self.windows, rows)

    def read(self, window: Window, margin_s: int = 0) -> Excerpt:
        """Return a window's blinks and rounds. It may be just a part of one of `windows`."""
        receptions, exchanged = self.clocks.log.read_tags(window, BLINK_MARGIN_S + margin_s)
        blinks = self._blinks(receptions, window, margin_s)
        logged = np.count_nonzero(window.holds(receptions.time))
        unused = Counter(repeats=int(logged - blinks.sizes[blinks.own].sum()))
        if exchanged is None or len(exchanged) == 0:
            return Excerpt(blinks, unused)

        rounds, unused_frames = self._rounds(exchanged, window)
        unused.update(unused_frames)
        measured = join([blinks, *rounds])
        if self.tag_shifts is not None:
            measured = self.tag_shifts.taken_off(measured)
        # A tag that blinks gets a row for each blink, and its other rounds only serve its track.
        tag_blinks = np.isin(measured.epochs.tag, measured.epochs.tag[measured.is_blink])
        measured = replace(measured, own=measured.own & (measured.is_blink | ~tag_blinks))
        return Excerpt(measured.around(window, margin_s), unused)

    def _blinks(self, rows: Rows, window: Window, margin_s: int) -> Measurements:
        """Return the blinks in order of time, with each arrival relative to its blink's first."""
        if len(rows) == 0:
            return no_measurements()
        times, log_time_s = self._timer.times(
            rows.receiver, rows.rx, rows.time, window, MAX_CLOCK_SIGMA_M, BLINK_MOMENT_S
        )
        groups = group_receptions(rows, times, log_time_s)
        times.variance_m2[groups.apart] = np.inf

        first_row = groups.row.take(groups.start)
        is_timed = np.isfinite(times.variance_m2[first_row])
        sent_s = np.where(is_timed, log_time_s[first_row], groups.logged_s)
        kept = np.flatnonzero(window.holds(groups.logged_s, margin_s))
        kept = kept[np.argsort(sent_s[kept], kind="stable")]
        first_row = first_row[kept]
        size = groups.size[kept]
        row = groups.row.take(ranges(groups.start[kept], size))

        # The paper's eq. 10, with the first arrival as the reference.
        arrival_m = times.time_s.take(row) - np.repeat(times.time_s[first_row], size)
        arrival_m *= self._light_m_s
        measured = Measurements.of(
            Epochs(rows.sender[first_row], rows.seq[first_row], window.start + sent_s[kept]),
            Clock.FREE,
            epoch=np.repeat(np.arange(len(kept)), size),
            anchor=rows.receiver.take(row),
            value_m=arrival_m,
            variance_m2=times.variance_m2.take(row),
            power_dbm=rows.power.take(row).astype(float) if self.clocks.log.has_power else None,
        )
        return replace(measured, own=window.holds(groups.logged_s[kept]))

    def _rounds(self, rows: Rows, window: Window) -> tuple[list[Measurements], Counter[str]]:
        """Return the rounds of the tags that listen, and the count of their useless frames."""
        frames, unused = dialogue_of(rows, len(self.anchors.ids), window.holds(rows.time))
        if len(frames) == 0:
            return [], unused
        # A tag's clock is followed from frame to frame, so each is timed at its very own moment.
        times, log_time_s = self._timer.times(
            frames.anchor,
            frames.anchor_ticks,
            frames.host_s,
            window,
            MAX_CLOCK_SIGMA_M,
            SAME_SIGNAL_S,
        )
        # An anchor's stamp is its delay after the antenna on the way in, and before it going out.
        # Every stamp has been timed as one on the way in.
        delay_m = self._timer.timing.delay_m
        outward_s = np.where(frames.down, 2 * delay_m[frames.anchor] / self._light_m_s, 0)
        times = replace(times, time_s=times.time_s + outward_s)

        rounds = []
        by_exchange = _is_ranged_by_exchanges(frames, np.isfinite(times.variance_m2))
        by_clocks = ~by_exchange
        if by_clocks.any():
            listening = listening_rounds(
                take(frames, by_clocks),
                take(times, by_clocks),
                log_time_s[by_clocks],
                self._radio,
                window,
            )
            rounds.append(listening)
        if by_exchange.any():
            series, unused_host_s = two_way_ranges(take(frames, by_exchange), self._radio)
            unused["no_exchange"] = int(np.count_nonzero(window.holds(unused_host_s)))
            series = replace(series, value_m=series.value_m - delay_m[series.path])
            series, unused["wild_ranges"] = without_wild(series, window)
            rounds.append(range_rounds(series, window))
        return rounds, unused


def _is_ranged_by_exchanges(frames: Dialogue, is_timed: Bools) -> Bools:
    """Mark the frames of each tag that sends too, and that the anchors' clocks time too seldom."""
    tag_count = frames.tag.max() + 1
    sends = np.bincount(frames.tag[~frames.down], minlength=tag_count) > 0
    seldom_timed = group_mean(frames.tag, is_timed, tag_count) < _TIMED_SHARE
    return np.asarray((sends & seldom_timed)[frames.tag])
