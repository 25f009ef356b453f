"""Put the anchors' stamps on one time scale, by the method that --sync names."""

from typing import Literal

import numpy as np

from owrcli.common.arrays import Floats, Ints
from owrcli.common.radio import Radio
from owrcli.common.spool import Spool, Window
from owrcli.formats.anchors import Anchors
from owrcli.recording.clocks import paper
from owrcli.recording.clocks.levels import antenna_levels_m
from owrcli.recording.clocks.link_filters import filter_links
from owrcli.recording.clocks.live import LiveClocks
from owrcli.recording.clocks.log_clocks import Clocks
from owrcli.recording.clocks.model import CommonTimes
from owrcli.recording.clocks.timing import RadioTiming
from owrcli.recording.log.counter import follow_counters
from owrcli.recording.log.in_order import pieces_of

Sync = Literal["smooth", "live", "paper", "wired"]


class Timer:
    """Times stamps by one method, under one survey and one calibration."""

    def __init__(
        self,
        sync: Sync,
        clocks: Clocks,
        anchors: Anchors,
        timing: RadioTiming,
        earlier: "Timer | None" = None,
    ) -> None:
        """The live filters are not run again if an `earlier` timer has run the same ones."""
        self.sync = sync
        self.clocks = clocks
        self.anchors = anchors
        self.timing = timing
        self._link_states: Spool | None = None
        if sync == "live" and timing.noise is not None and clocks.windows:
            if earlier and earlier.clocks is clocks and timing.noise.equals(earlier.timing.noise):
                self._link_states = earlier._link_states
            else:
                start_s = clocks.windows[0].start - clocks.margin_s
                end_s = clocks.windows[-1].end + clocks.margin_s
                pieces = pieces_of(clocks.log, start_s, end_s)
                self._link_states = filter_links(clocks.log, pieces, timing.noise)

    def times(
        self,
        anchor: Ints,
        ticks: Ints,
        host_s: Floats,
        window: Window,
        most_sigma_m: float,
        moment_s: float,
    ) -> tuple[CommonTimes, Floats]:
        """Return anchors' stamps on the common scale, and their times on the log's.

        The log's times count from the window's start, and are the host's where a stamp is untimed.
        So it is if its clock is less sure than `most_sigma_m`. `moment_s` is for `LiveClocks`.
        """
        clocks = self.clocks
        if self.sync == "wired":
            return _wired_times(ticks, host_s, clocks.log.radio)
        fit = clocks.fits[window.index]
        if fit is None:
            return _untimed(host_s), host_s

        into_fit_s = window.start - fit.window.start
        level_m = antenna_levels_m(fit, self.timing, self.anchors)
        times = fit.convert(anchor, ticks, host_s + into_fit_s, level_m)
        log_time_s = fit.lives.log_time_s(times.segment, times.time_s) - into_fit_s
        if self.sync == "paper":
            frames, _ = clocks.log.read_frames(fit.window, clocks.margin_s)
            times = paper.retime(times, anchor, frames, fit, self.timing, self.anchors)
        else:
            if self._link_states is not None:
                margin_s = clocks.margin_s
                states = self._link_states.read(window.start - margin_s, window.end + margin_s)
                live = LiveClocks(states, fit, level_m, self.timing, self.anchors)
                times = live.retime(
                    times, anchor, ticks, host_s + into_fit_s, moment_s, most_sigma_m
                )
            times.variance_m2[times.variance_m2 > most_sigma_m**2] = np.inf
        np.copyto(log_time_s, host_s, where=~np.isfinite(times.variance_m2))
        return times, log_time_s


def _wired_times(ticks: Ints, host_s: Floats, radio: Radio) -> tuple[CommonTimes, Floats]:
    """Time stamps that are all of one cabled counter. Each unbroken life of it is an island."""
    one_node = np.zeros(len(ticks), dtype=int)
    counter = follow_counters(one_node, ticks, host_s, radio, jump_share=None)
    times = CommonTimes(
        segment=counter.life,
        own_ticks=counter.ticks,
        time_s=counter.ticks / radio.tick_hz,
        variance_m2=np.zeros(len(ticks)),
        island=counter.life,
    )
    return times, counter.time_s


def _untimed(host_s: Floats) -> CommonTimes:
    """Return the times of stamps that no clock covers."""
    zeros = np.zeros(len(host_s), dtype=int)
    return CommonTimes(
        segment=zeros,
        own_ticks=zeros,
        time_s=host_s,
        variance_m2=np.full(len(host_s), np.inf),
        island=zeros,
    )
