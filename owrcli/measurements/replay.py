"""Time a log's blinks by its fitted clocks."""

from dataclasses import replace
from typing import Literal

import numpy as np

from owrcli.arrays import Floats, Ints, ranges
from owrcli.calibration.document import Calibration, column
from owrcli.calibration.levels import Flights
from owrcli.clocks.model import Timed
from owrcli.clocks.whole import Clocks
from owrcli.context import counted
from owrcli.files.anchors import Anchors
from owrcli.limits import BLINK_MARGIN_S
from owrcli.log.rows import Rows
from owrcli.measurements import paper
from owrcli.measurements.grouping import group_receptions
from owrcli.measurements.model import Clock, Epochs, Measurements, no_measurements
from owrcli.spool import Window, sample_windows

Sync = Literal["smooth", "paper"]

# An arrival whose clock is known no better than this is left out.
MAX_CLOCK_SIGMA_M = 0.3


class Replay:
    """A source of measurements. A blink belongs to the window in which the host first logged it."""

    def __init__(
        self, clocks: Clocks, anchors: Anchors, calibration: Calibration, sync: Sync
    ) -> None:
        self._clocks, self._calibration, self._sync = clocks, calibration, sync
        self.anchors, self.names, self.windows = anchors, clocks.log.names, clocks.windows
        self.file, self.tags = clocks.log.name, self.names[len(anchors.ids) :]
        self._flights = Flights(calibration, anchors)
        # The common scale runs at the clocks' mean rate, unless their true rate is known.
        self._light_m_s = clocks.log.radio.light_m_s
        if calibration.absolute and calibration.absolute.used:
            mean_ppm = np.nanmean(column(calibration, anchors.ids, "offset_ppm"))
            self._light_m_s /= 1 + 1e-6 * (calibration.absolute.offset_ppm + mean_ppm)

    def repeats(self, receptions: int) -> int:
        """Return how many of the log's rows were repeats, given the receptions of all windows."""
        log = self._clocks.log
        rows = log.blinks.rows
        if len(log.not_tags):
            rows = sum(len(log.read_blinks(window, 0)) for window in self.windows)
        return max(rows - receptions, 0) + self._clocks.counts["repeats"]

    def skipped(self, receptions: int) -> str:
        repeats = self.repeats(receptions)
        return f"; skipped {counted(repeats, 'repeated row')}" if repeats else ""

    def samples(self, rows: int) -> list[Window]:
        return sample_windows(self._clocks.log.blinks, self.windows, rows)

    def read(self, window: Window, margin_s: int = 0) -> Measurements:
        """`window` may be part of one of `windows`."""
        whole = self.windows[window.index]
        rows = self._clocks.log.read_blinks(window, BLINK_MARGIN_S + margin_s)
        if len(rows) == 0:
            return no_measurements()
        lead_s = window.start - whole.start
        rows = replace(rows, time=rows.time + lead_s) if lead_s else rows
        timed, log_time_s = self._time(rows, whole)
        groups = group_receptions(rows, timed, log_time_s)

        head, host_s = groups.row[groups.start], np.append(rows.time.take(groups.row), 0)
        edges = np.column_stack([groups.start, groups.start + groups.size]).ravel()
        logged_s = np.minimum.reduceat(host_s, edges)[::2]
        sent_s = np.where(groups.usable[groups.start], log_time_s[head], logged_s)
        kept = np.flatnonzero(window.holds(logged_s - lead_s, margin_s))
        kept = kept[np.argsort(sent_s[kept], kind="stable")]
        head, size = head[kept], groups.size[kept]
        place = ranges(groups.start[kept], size)
        row, blink = groups.row.take(place), np.repeat(np.arange(len(kept)), size)
        after_s = timed.time_s.take(row) - np.repeat(timed.time_s[head], size)
        range_m, anchor = after_s * self._light_m_s, rows.receiver.take(row)  # eq. 10
        variance_m2 = np.where(groups.usable.take(place), timed.variance_m2.take(row), np.inf)
        blinks = Epochs(rows.sender[head], rows.seq[head], whole.start + sent_s[kept])
        found = Measurements.of(blinks, Clock.FREE, blink, anchor, range_m, variance_m2)
        return replace(found, own=window.holds(logged_s[kept] - lead_s))

    def _time(self, rows: Rows, window: Window) -> tuple[Timed, Floats]:
        """Return arrivals on the common scale, and on the log's: the host's time if untimed."""
        fit = self._clocks.fits[window.index]
        if fit is None:
            nothing: Ints = np.zeros(len(rows), dtype=int)
            return Timed(nothing, nothing, rows.time, nothing + np.inf, nothing), rows.time
        level_m = self._flights.levels_m(fit)
        timed = fit.convert(rows.receiver, rows.rx, rows.time, level_m)
        log_time_s = fit.lives.log_time_s(timed.segment, timed.time_s)
        if self._sync == "paper":
            frames, _ = self._clocks.log.read_frames(window, self._clocks.margin_s)
            timed = paper.retime(timed, rows.receiver, frames, fit, self._calibration, self.anchors)
        else:
            timed.variance_m2[timed.variance_m2 > MAX_CLOCK_SIGMA_M**2] = np.inf
        return timed, np.where(np.isfinite(timed.variance_m2), log_time_s, rows.time)
