"""One window's fitted clocks, and how a stamp is put on their time scale.

A stamp, less its clock's steps, is timed by its segment's straight line. To that are added the
segment's spline and its level.
"""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Floats, Ints, changes
from owrcli.common.limits import MAX_ANCHORS, MAX_LAG_S
from owrcli.common.radio import Radio
from owrcli.common.spool import Window
from owrcli.recording.clocks.islands import ISLAND_SLOT_S
from owrcli.recording.clocks.links import ClockLinks
from owrcli.recording.clocks.lives import Lives
from owrcli.recording.clocks.segments import Segments
from owrcli.recording.clocks.spline import ClockKnots, evaluate
from owrcli.recording.clocks.steps import Step, stepped_ticks

# Host time is trusted to this, plus half its jitter.
_HOST_ERROR_S = 0.25
# Earlier than any time. Minus infinity would not do, since 1j times that has a NaN in it.
_LONG_AGO_S = -1e18


@dataclass(frozen=True)
class CommonTimes:
    """Stamps on the common scale. Only stamps of one `island` can be compared."""

    segment: Ints
    own_ticks: Ints  # unwrapped, as by `Segments.own_ticks`
    time_s: Floats
    variance_m2: Floats  # infinite where no clock covers the stamp
    island: Ints


@dataclass(frozen=True, kw_only=True)
class WindowClocks:
    """The anchors' clocks, as fitted to one window's frames. Times count from its start."""

    window: Window
    radio: Radio
    segments: Segments
    lives: Lives
    knots: ClockKnots
    coefficients_m: Floats  # of all the splines, one segment after another
    variance_m2: Floats  # of a clock in each cell, stored at that cell's first coefficient
    first_island_s: float  # when the first row of `islands` begins
    islands: Ints  # a row for each ISLAND_SLOT_S of time, and a column for each segment
    links: ClockLinks
    jitter_s: float  # of the host's time
    wander: float  # the median clock's, as a square root: m/s^1.5
    steps: list[Step]

    def period(
        self, segment: Ints, start_s: Floats, end_s: Floats, with_steps: bool = True
    ) -> Floats:
        """Return how many seconds of the common scale pass in one of each segment's own."""
        bent_m = self._bend_m(segment, end_s) - self._bend_m(segment, start_s)
        if with_steps:
            bent_m -= self._stepped_m(segment, end_s) - self._stepped_m(segment, start_s)
        spline_ratio = 1 + bent_m / self.radio.light_m_s / (end_s - start_s)
        return np.asarray(spline_ratio * self.segments.scale[segment])

    def _bend_m(self, segment: Ints, rough_s: Floats) -> Floats:
        """Return what the splines add to the straight lines."""
        cell, share = self.knots.find(segment, rough_s)
        return evaluate(self.coefficients_m, cell, share)

    def _stepped_m(self, segment: Ints, rough_s: Floats) -> Floats:
        """Return how far their steps have put these segments' clocks ahead."""
        anchor = self.segments.anchor[segment]
        ticks = self.segments.stamps_at(segment, rough_s, self.radio)
        ahead_ticks, _ = stepped_ticks(self.steps, anchor, ticks, rough_s, self.radio)
        return ahead_ticks * self.radio.tick_m

    def convert(self, anchor: Ints, ticks: Ints, host_s: Floats, level_m: Floats) -> CommonTimes:
        """Put these anchors' stamps on the common scale. `level_m` has an entry a segment."""
        segment = self._segment_at(anchor, ticks, host_s)
        return self._convert_in(segment, anchor, ticks, host_s, level_m)

    def stamps_at(self, anchor: Ints, time_s: Floats, level_m: Floats) -> Ints:
        """Return what these anchors' counters showed at these times, with any number of wraps."""
        segments = self.segments
        segment = self.segment_alive(anchor, time_s)
        ticks = segments.stamps_at(segment, time_s, self.radio)
        # The straight line misses by microseconds, and one step of Newton's method takes that away.
        by_line = self._convert_in(segment, anchor, ticks, time_s, level_m)
        ticks += self.radio.to_ticks((time_s - by_line.time_s) / segments.scale[segment])
        return ticks

    def segment_alive(self, anchor: Ints, time_s: Floats) -> Ints:
        """Return the last segment that each of these anchors had begun by its time."""
        owner = self.segments.anchor
        begins_s = np.where(changes(owner), _LONG_AGO_S, self.lives.start_s)
        # Complex numbers sort by real part, then imaginary: here by anchor, then time.
        after = np.searchsorted(owner + 1j * begins_s, anchor + 1j * time_s)
        return np.asarray(np.maximum(after - 1, 0))

    def _convert_in(
        self, segment: Ints, anchor: Ints, ticks: Ints, host_s: Floats, level_m: Floats
    ) -> CommonTimes:
        own_ticks = self.segments.own_ticks(segment, ticks, host_s, self.radio)
        smooth_ticks = own_ticks
        covered = np.ones(len(anchor), dtype=bool)
        if self.steps:
            ahead_ticks, covered = stepped_ticks(self.steps, anchor, ticks, host_s, self.radio)
            smooth_ticks = own_ticks - ahead_ticks
        rough_s = self.segments.rough_s(segment, smooth_ticks, self.radio)
        cell, share = self.knots.find(segment, rough_s)

        covered &= np.abs(rough_s - host_s) <= MAX_LAG_S
        # In most windows every anchor has a clock throughout, which saves asking for each stamp.
        all_have_clocks = np.isin(np.arange(anchor.max(initial=0) + 1), self.segments.anchor).all()
        if not all_have_clocks:
            covered &= self.segments.anchor.take(segment) == anchor
        if not self.knots.spans(rough_s.min(initial=np.inf), rough_s.max(initial=-np.inf)):
            covered &= self.knots.covers(segment, cell)

        # B-splines sum to one, so a level can be added to the coefficients.
        levelled_m = self.coefficients_m + np.repeat(level_m, self.knots.coefficients)
        time_s = evaluate(levelled_m / self.radio.light_m_s, cell, share)
        time_s += rough_s
        variance_m2 = self.variance_m2.take(cell, mode="clip")
        variance_m2[~covered] = np.inf
        return CommonTimes(
            segment=segment,
            own_ticks=own_ticks,
            time_s=time_s,
            variance_m2=variance_m2,
            island=self.island_at(segment, rough_s),
        )

    def island_at(self, segment: Ints, rough_s: Floats) -> Ints:
        """Return the island that each of these segments is on at its time."""
        if len(segment) > 0:  # most sites are one island throughout
            ends_s = np.array([rough_s.min(), rough_s.max()])
            first, last = self._island_slot(ends_s).clip(0, len(self.islands) - 1)
            if not self.islands[first : last + 1].any():
                return np.zeros(len(segment), self.islands.dtype)
        place = self._island_slot(rough_s) * len(self.segments) + segment
        return np.asarray(self.islands.take(place, mode="clip"))

    def _island_slot(self, rough_s: Floats) -> Ints:
        return ((rough_s - self.first_island_s) / ISLAND_SLOT_S).astype(int)

    def _segment_at(self, anchor: Ints, ticks: Ints, host_s: Floats) -> Ints:
        """Choose each stamp's segment by host time, and beside a restart by its ticks as well.

        An anchor that has no segment gets another's, which `convert` does not count as covering.
        """
        owner = self.segments.anchor
        first_of_anchor = np.minimum(np.searchsorted(owner, np.arange(MAX_ANCHORS)), len(owner) - 1)
        segment: Ints = first_of_anchor.take(anchor)
        has_several = np.bincount(owner, minlength=MAX_ANCHORS) > 1
        if has_several.any():
            rows = np.flatnonzero(has_several[anchor])
            segment[rows] = self._choose_segment(anchor[rows], ticks[rows], host_s[rows])
        return segment

    def _choose_segment(self, anchor: Ints, ticks: Ints, host_s: Floats) -> Ints:
        """Of the segments just before and after each host time, return the one that fits it."""
        owner = self.segments.anchor
        takes_over_s = np.append(0, (self.lives.end_s[:-1] + self.lives.start_s[1:]) / 2)
        takes_over_s[changes(owner)] = _LONG_AGO_S

        def segment_at(time_s: Floats) -> Ints:
            # Complex numbers sort by real part, then imaginary: here by anchor, then time.
            return np.asarray(np.searchsorted(owner + 1j * takes_over_s, anchor + 1j * time_s) - 1)

        def misfit_ticks(segment: Ints) -> Ints:
            own_ticks = self.segments.own_ticks(segment, ticks, host_s, self.radio)
            return np.asarray(np.abs(own_ticks - self.radio.to_ticks(host_s)))

        margin_s = self.jitter_s / 2 + _HOST_ERROR_S
        early = segment_at(host_s - margin_s)
        late = segment_at(host_s + margin_s)
        return np.where(misfit_ticks(early) < misfit_ticks(late), early, late)
