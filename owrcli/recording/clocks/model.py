"""One window's fitted clocks, and how a stamp is put on their time scale."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints
from owrcli.common.limits import MAX_ANCHORS, MAX_LAG_S
from owrcli.common.radio import Radio
from owrcli.common.spool import Window
from owrcli.recording.clocks.segments import Segments
from owrcli.recording.clocks.spline import ClockKnots, evaluate
from owrcli.recording.clocks.steps import UNUSABLE_S, Step

# Host time is trusted to this, plus its jitter. Islands are worked out once for each such step.
ISLAND_STEP_S = 0.25


@dataclass(frozen=True)
class ClockLinks:
    """One row for each pair of segments that frames went between, in that direction.

    `flight_m` is what the frames took by the fitted clocks, whose levels are still arbitrary.
    """

    source: Ints
    target: Ints
    flight_m: Floats
    jitter_m: Floats
    frames: Ints  # those in the window itself, without its margins
    outliers: Ints
    sent: Ints  # how many frames the link should have carried
    uneven_sends: Bools  # its jitter follows the low bits that a delayed send ignores
    aired: Ints  # its sender's frames that any anchor heard
    unsent: Ints  # and the beats that none did


@dataclass(frozen=True)
class Lives:
    """For each segment: its first and last frame, and how its time becomes the log's."""

    start_s: Floats
    end_s: Floats
    start_ticks: Ints
    end_ticks: Ints
    shift_s: Floats
    stretch: Floats

    def log_time_s(self, segment: Ints, time_s: Floats) -> Floats:
        # Segments of one component share their line, and most sites are one component.
        row = segment if np.ptp(self.shift_s) or np.ptp(self.stretch) else 0
        return np.asarray(time_s * self.stretch[row] + self.shift_s[row])


@dataclass(frozen=True)
class CommonTimes:
    """Stamps on the common scale. Only stamps of one `island` can be compared."""

    segment: Ints
    own_ticks: Ints
    time_s: Floats
    variance_m2: Floats  # infinite where no clock covers the stamp
    island: Ints


@dataclass(frozen=True)
class WindowClocks:
    """Times count from the window's start. `islands` has a row per time, a column per segment."""

    window: Window
    radio: Radio
    segments: Segments
    lives: Lives
    grid: ClockKnots
    coefficients_m: Floats
    variance_m2: Floats
    first_island_s: float
    islands: Ints
    links: ClockLinks
    jitter_s: float
    wander: float  # the median clock's, as a square root: m/s^1.5
    steps: list[Step]

    def bend_m(self, segment: Ints, rough_s: Floats) -> Floats:
        """Return what the splines add to the straight lines."""
        return evaluate(self.coefficients_m, *self.grid.find(segment, rough_s))

    def convert(self, anchor: Ints, ticks: Ints, host_s: Floats, level_m: Floats) -> CommonTimes:
        """Time stamps, adding each segment's level."""
        radio, segments, grid = self.radio, self.segments, self.grid
        segment = self._segment_at(anchor, ticks, host_s)
        clear = self._beside_steps(segment, anchor, ticks, host_s) if self.steps else None
        own_ticks = segments.own_ticks(segment, ticks, host_s, radio)
        rough_s = segments.rough_s(segment, own_ticks, radio)
        cell, share = grid.find(segment, rough_s)
        covered = np.abs(rough_s - host_s) <= MAX_LAG_S
        if clear is not None:
            covered &= clear
        # In most windows every anchor has a clock throughout, which saves asking for each stamp.
        if not np.isin(np.arange(anchor.max(initial=0) + 1), segments.anchor).all():
            covered &= segments.anchor.take(segment) == anchor
        if not grid.spans(rough_s.min(initial=np.inf), rough_s.max(initial=-np.inf)):
            covered &= grid.covers(segment, cell)
        levelled_m = self.coefficients_m + np.repeat(level_m, grid.cells + 3)
        time_s = evaluate(levelled_m / radio.light_m_s, cell, share)
        time_s += rough_s
        variance_m2 = self.variance_m2.take(cell, mode="clip")
        variance_m2[~covered] = np.inf
        return CommonTimes(
            segment, own_ticks, time_s, variance_m2, self.island_at(segment, rough_s)
        )

    def island_at(self, segment: Ints, rough_s: Floats) -> Ints:
        def step(time_s: Floats) -> Ints:
            return ((time_s - self.first_island_s) / ISLAND_STEP_S).astype(int)

        if len(segment):  # most sites are one island throughout
            ends_s = np.array([rough_s.min(), rough_s.max()])
            first, last = step(ends_s).clip(0, len(self.islands) - 1)
            if not self.islands[first : last + 1].any():
                return np.zeros(len(segment), self.islands.dtype)
        island: Ints = self.islands.take(step(rough_s) * len(self.segments) + segment, mode="clip")
        return island

    def _beside_steps(self, segment: Ints, anchor: Ints, ticks: Ints, host_s: Floats) -> Bools:
        """Move stamps to the segment on their own side of a step. Marks those that have one."""
        lives, clear = self.lives, np.ones(len(anchor), dtype=bool)
        for step in self.steps:
            own = np.flatnonzero(self.segments.anchor == step.anchor)
            rows = np.flatnonzero(anchor == step.anchor)
            if len(own) == 0:
                continue
            starts_s = step.after_s(lives.start_ticks[own], lives.start_s[own], self.radio)
            boundary = own[0] + int(np.sum(starts_s < 0))  # the first segment after it
            after_s = step.after_s(ticks[rows], host_s[rows], self.radio)
            later = np.maximum(segment[rows], boundary)
            moved = np.where(after_s > 0, later, np.minimum(segment[rows], boundary - 1))
            segment[rows] = np.clip(moved, own[0], own[-1])
            clear[rows] &= (np.abs(after_s) > UNUSABLE_S) & (moved == segment[rows])
        for step in self.steps:  # between two steps, there may be no segment at all
            rows = np.flatnonzero(anchor == step.anchor)
            begun_s = step.after_s(lives.start_ticks, lives.start_s, self.radio)[segment[rows]]
            after_s = step.after_s(ticks[rows], host_s[rows], self.radio)
            clear[rows] &= (begun_s > 0) == (after_s > 0)
        return clear

    def _segment_at(self, anchor: Ints, ticks: Ints, host_s: Floats) -> Ints:
        """Choose by host time; beside a restart, by which counter fits that time better."""
        owner, lives = self.segments.anchor, self.lives
        first = np.minimum(np.searchsorted(owner, np.arange(MAX_ANCHORS)), len(owner) - 1)
        segment: Ints = first.take(anchor)
        if not (restarted := np.bincount(owner, minlength=MAX_ANCHORS) > 1).any():
            return segment
        rows = np.flatnonzero(restarted[anchor])
        takes_over_s = np.append(0, (lives.end_s[:-1] + lives.start_s[1:]) / 2)
        takes_over_s[first[owner] == np.arange(len(owner))] = -1e18
        margin_s = self.jitter_s / 2 + ISLAND_STEP_S
        # Complex numbers sort by real part, then imaginary: here by anchor, then time.
        early, late = (
            np.searchsorted(owner + 1j * takes_over_s, anchor[rows] + 1j * (host_s[rows] + by_s))
            - 1
            for by_s in (-margin_s, margin_s)
        )
        misfits = [
            self.segments.own_ticks(option, ticks[rows], host_s[rows], self.radio)
            - self.radio.to_ticks(host_s[rows])
            for option in (early, late)
        ]
        segment[rows] = np.where(np.abs(misfits[0]) < np.abs(misfits[1]), early, late)
        return segment
