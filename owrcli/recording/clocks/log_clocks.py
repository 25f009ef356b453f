"""Fit the clocks of a whole log, window by window, and keep them on disk for the next pass."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import changes, take
from owrcli.common.findings import by_share
from owrcli.common.reporter import Reporter
from owrcli.common.robust import NEARLY_ALL
from owrcli.common.spool import Shelf, Window, cut_windows, windows_between
from owrcli.common.text import counted, listing
from owrcli.common.workers import share_out
from owrcli.errors import OwrError
from owrcli.recording.clocks.fit import fit_window
from owrcli.recording.clocks.model import WindowClocks
from owrcli.recording.clocks.runs import MAX_GAP_INTERVALS
from owrcli.recording.clocks.steps import Step
from owrcli.recording.log.frames import link_of
from owrcli.recording.log.in_order import opening
from owrcli.recording.log.store import Log

# A window's rows set the memory in use.
WINDOW_ROWS = 700_000
# How many rows a frame, a blink and a frame that a tag stamped each count for. The last takes far
# more memory to resolve.
_ROW_WEIGHTS = (1, 1, 4)
# The shortest and the longest window. Its length is how far a straight line must carry a clock.
WINDOW_S = (10, 1_800)
# A window is longer than this only if it has too few rows to be worth its fixed cost.
_USUAL_WINDOW_S = 240
# Within a window, a counter must stay within an eighth of a wrap of the host's clock at 100 ppm.
# But however fast it wraps, a window may last this long.
_WRAPS_A_WINDOW = 1_250
_FAST_WRAP_WINDOW_S = 3
# Two windows of this many frames take too much memory to be fitted at once.
_CROWDED_ROWS = 400_000
# A window looks past its ends by the first of these plus a few of the links' intervals, but by no
# more than the second. The intervals are judged on the log's opening.
_LEAST_MARGIN_S = 6
_MOST_MARGIN_S = 120
# A fit this much worse than any crystal (m/s^1.5) or radio has misread the stamps.
_MAX_WANDER = 30.0
_MAX_JITTER_M = 3.0
# The clocks mean nothing unless at least one frame in this many was used.
_MOST_FRAMES_A_USED = 4


@dataclass(frozen=True, kw_only=True)
class Clocks:
    """The fitted clocks of a whole log. Iterating gives those of each window that has any."""

    log: Log
    windows: list[Window]
    margin_s: int  # how far past its ends each window's frames were read
    fits: Shelf[WindowClocks | None]  # for each window: None if its frames gave no credible clocks
    counts: Counter[str]  # frames, frames_used, frames_without_tx and repeats

    @property
    def are_usable(self) -> bool:
        """Whether enough frames follow on from each other for the fit to mean anything."""
        return 0 < self.counts["frames"] <= _MOST_FRAMES_A_USED * self.counts["frames_used"]

    def __iter__(self) -> Iterator[WindowClocks]:
        return (fit for fit in self.fits if fit is not None)

    def steps(self) -> list[Step]:
        """Return all the clocks' steps in order of time, which is the log's."""
        steps = [
            replace(step, host_s=fit.window.start + step.host_s)
            for fit in self
            for step in fit.steps
            if step.is_measured
            if 0 <= step.host_s < fit.window.end - fit.window.start  # the rest are its neighbours'
        ]
        return sorted(steps, key=lambda step: step.host_s)


def log_windows(log: Log, frames_only: bool = False) -> list[Window]:
    """Cut a log into windows that fit in memory, and in which host time can count the wraps."""
    shortest_s, longest_s = WINDOW_S
    if log.frames.rows > 0:
        longest_s = int(np.clip(log.radio.wrap_s * _WRAPS_A_WINDOW, _FAST_WRAP_WINDOW_S, longest_s))
    return cut_windows(
        [log.frames] if frames_only else log.spools,
        most_rows=WINDOW_ROWS,
        shortest_s=min(shortest_s, longest_s),
        longest_s=longest_s,
        usual_s=_USUAL_WINDOW_S,
        weights=_ROW_WEIGHTS,
    )


def fit_clocks(
    log: Log, jobs: int | None, reporter: Reporter, span_s: tuple[float, float] = (-np.inf, np.inf)
) -> Clocks:
    """Fit each window's clocks. If that mostly fails, `require_clocks` says why.

    Only the frames within the span are used, which is of whole seconds.
    """
    start_s, end_s = span_s
    windows = windows_between(log_windows(log), start_s, end_s)
    margin_s = _margin_s(log)
    if jobs is None and _is_crowded(log, margin_s):
        jobs = 1

    def read_and_fit(window: Window) -> tuple[WindowClocks | None, Counter[str]]:
        frames, window_counts = log.read_frames(window, margin_s)
        outside = (frames.time < start_s - window.start) | (frames.time >= end_s - window.start)
        if outside.any():
            frames = take(frames, ~outside)
        return fit_window(frames, window, log.radio, log.has_time), window_counts

    fits: Shelf[WindowClocks | None] = Shelf()
    counts: Counter[str] = Counter()
    previous: WindowClocks | None = None
    for done, (fit, window_counts) in enumerate(share_out(read_and_fit, windows, jobs), 1):
        counts.update(window_counts)
        if fit is not None and _is_credible(fit):
            if previous is not None and not log.has_time:
                fit = _continue_time_scale(previous, fit)
            counts["frames_used"] += int(fit.links.frames.sum())
        else:
            fit = None
        fits.append(fit)
        previous = fit
        reporter.progress("fitting clocks", done, len(windows))
    return Clocks(log=log, windows=windows, margin_s=margin_s, fits=fits, counts=counts)


def fit_stretch(log: Log, stretch: Window) -> Clocks:
    """Fit the clocks of one stretch, whose index is 0, to its own frames alone."""
    frames, counts = log.read_frames(stretch, margin_s=0)
    fit = fit_window(frames, stretch, log.radio, log.has_time)
    return Clocks(log=log, windows=[stretch], margin_s=0, fits=Shelf.of([fit]), counts=counts)


def _is_crowded(log: Log, margin_s: int) -> bool:
    """Return whether the site is so large that even the shortest window may be crowded."""
    shortest_s, _ = WINDOW_S
    rows_at_peak = log.frames.counts.max(initial=0) * (shortest_s + 2 * margin_s)
    return bool(rows_at_peak > _CROWDED_ROWS and log.frames.rows > _CROWDED_ROWS)


def _is_credible(fit: WindowClocks) -> bool:
    return fit.wander < _MAX_WANDER and float(np.median(fit.links.jitter_m)) < _MAX_JITTER_M


def require_clocks(clocks: Clocks, reporter: Reporter) -> None:
    """Raise an error that says why if the frames gave no clocks, or warn of any left unused."""
    log = clocks.log
    counts = clocks.counts
    if not counts["frames"]:
        stamping = [log.names[code] for code in log.roles.stamping]
        unlisted = ""
        if stamping:
            unlisted = f" {listing(stamping)} gives tx_ticks but is not in the anchors file."
        raise OwrError(
            f"{log.name} has no frames between anchors, so their clocks cannot be related. A frame "
            "is a row whose sender and receiver are both anchors, with tx_ticks in it or in "
            f"another of its seq; {counts['frames_without_tx']:,} rows lack only tx_ticks."
            f"{unlisted} Log the anchors' frames with their tx_ticks, list a reference tag "
            "in the anchors file, or give "
            "--sync wired if the anchors share one cabled clock."
        )
    if not clocks.are_usable:
        raise OwrError(
            f"{log.name}: only {counts['frames_used']:,} of {counted(counts['frames'], 'frame')} "
            "between anchors follow on from the one before, so the clocks cannot be fitted. Check "
            f"--counter-bits ({log.radio.counter_bits}), --tick-hz ({log.radio.tick_hz:.6g}), that "
            "time is in seconds, and that tx_ticks is the stamp of the row's own frame (or "
            "that seq ties it to the sender's own row)."
        )
    stray = counts["frames"] - counts["frames_used"]
    if stray:
        reporter.warn(
            "stray_frames",
            f"{log.name}: skipped {stray:,} of {counted(counts['frames'], 'frame')} between "
            "anchors that fit no clock (a wrong stamp, a step, or a link heard only now and then).",
            # A step may cost a frame at each anchor, and is named itself.
            by_share(stray - len(clocks.steps()) * log.anchor_count, counts["frames"]),
        )
    lacking = counts["frames_without_tx"]
    if lacking:
        reporter.warn(
            "no_tx_ticks",
            f"{log.name}: skipped {counted(lacking, 'frame')} between anchors with no tx_ticks.",
            by_share(lacking, counts["frames"]),
        )


def _margin_s(log: Log) -> int:
    """Return how far a window must look past its ends to see a few frames on every link."""
    if log.frames.rows == 0:
        return _LEAST_MARGIN_S
    frames, _ = log.read_frames(opening(log), margin_s=0)
    same_link = ~changes(link_of(frames))[1:]
    intervals_s = np.diff(frames.time)[same_link]
    long_interval_s = np.quantile(intervals_s, NEARLY_ALL) if len(intervals_s) else 0
    return int(min(_LEAST_MARGIN_S + MAX_GAP_INTERVALS * long_interval_s, _MOST_MARGIN_S))


def _continue_time_scale(previous: WindowClocks, fit: WindowClocks) -> WindowClocks:
    """Shift a window's log time to meet the previous one's, for a log that has no host time.

    The two windows' margins overlap, so both can time the first stamps of the later one.
    """
    lives = fit.lives
    apart_s = fit.window.start - previous.window.start
    no_levels_m = np.zeros(len(previous.segments))
    starts = previous.convert(
        fit.segments.anchor, lives.start_ticks, lives.start_s + apart_s, no_levels_m
    )
    shared = np.isfinite(starts.variance_m2)
    if not shared.any():
        return fit
    by_previous_s = previous.lives.log_time_s(starts.segment, starts.time_s) - apart_s
    by_own_s = lives.log_time_s(np.arange(len(fit.segments)), lives.start_s)
    step_s = np.median((by_previous_s - by_own_s)[shared])
    return replace(fit, lives=replace(lives, shift_s=lives.shift_s + step_s))
