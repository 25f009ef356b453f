"""Fit the clocks of a whole log, window by window, and keep them on disk for the next pass."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import changes
from owrcli.common.findings import by_share
from owrcli.common.limits import BLINK_MARGIN_S
from owrcli.common.reporter import Reporter
from owrcli.common.robust import NEARLY_ALL
from owrcli.common.spool import Shelf, Window, cut_windows
from owrcli.common.text import counted, listing
from owrcli.common.workers import share_out
from owrcli.errors import OwrError
from owrcli.recording.clocks.fit import fit_window
from owrcli.recording.clocks.model import WindowClocks
from owrcli.recording.clocks.runs import MAX_GAP_INTERVALS
from owrcli.recording.log.frames import link_of
from owrcli.recording.log.store import Log

# A window's rows set the memory in use; its length, how far a straight line must carry a clock.
WINDOW_ROWS = 700_000
# Of a frame, a blink and a frame that a tag stamped. That one takes far more memory to resolve.
_WEIGHTS = (1, 1, 4)
WINDOW_S = (10, 1_800)  # least and most
_USUAL_WINDOW_S = 240
_CROWDED_ROWS = 400_000
_ROWS_TO_JUDGE = 27_000
# Within a window, a counter must stay within an eighth of a wrap of the host's clock at 100 ppm.
_WRAPS_A_WINDOW = 1_250
MARGIN_S = (6, 120)  # least and most
# A fit this much worse than any crystal (m/s^1.5) or radio has misread the stamps.
MAX_WANDER = 30.0
MAX_JITTER_M = 3.0
# The clocks mean nothing unless at least one frame in this many was used.
_MOST_FRAMES_A_USED = 4


@dataclass(frozen=True)
class Clocks:
    """`fits` has an entry for each window: None where it had no usable frames."""

    log: Log
    windows: list[Window]
    margin_s: int
    fits: Shelf[WindowClocks | None]
    counts: Counter[str]

    @property
    def hold(self) -> bool:
        """Whether enough frames follow on from each other for the fit to mean anything."""
        return 0 < self.counts["frames"] <= _MOST_FRAMES_A_USED * self.counts["frames_used"]

    def __iter__(self) -> Iterator[WindowClocks]:
        return (fit for fit in self.fits if fit)


def log_windows(log: Log) -> list[Window]:
    longest_s = int(np.clip(log.radio.wrap_s * _WRAPS_A_WINDOW, BLINK_MARGIN_S, WINDOW_S[1]))
    longest_s = longest_s if log.frames.rows else WINDOW_S[1]
    return cut_windows(
        log.spools, WINDOW_ROWS, min(WINDOW_S[0], longest_s), longest_s, _USUAL_WINDOW_S, _WEIGHTS
    )


def fit_clocks(log: Log, jobs: int | None, reporter: Reporter) -> Clocks:
    windows, margin_s = log_windows(log), _margin_s(log)

    def fit(window: Window) -> tuple[WindowClocks | None, Counter[str]]:
        frames, counts = log.read_frames(window, margin_s)
        return fit_window(frames, window, log.radio, log.has_time), counts

    clocks = Clocks(log, windows, margin_s, Shelf(), Counter())
    # A large site fills even the shortest window, and two in one process take too much memory.
    crowded = log.frames.counts.max(initial=0) * (WINDOW_S[0] + 2 * margin_s) > _CROWDED_ROWS
    one_by_one = crowded and log.frames.rows > _CROWDED_ROWS and jobs is None
    before: WindowClocks | None = None
    fitted = share_out(fit, windows, 1 if one_by_one else jobs)
    for done, (window_clocks, counts) in enumerate(fitted, 1):
        if window_clocks and not _is_credible(window_clocks):
            window_clocks = None
        if window_clocks and before and not log.has_time:
            window_clocks = _continuing(before, window_clocks)
        clocks.fits.append(before := window_clocks)
        clocks.counts.update(counts)
        if window_clocks:
            clocks.counts["frames_used"] += int(window_clocks.links.frames.sum())
        reporter.progress("fitting clocks", done, len(windows))
    return clocks


def _is_credible(fit: WindowClocks) -> bool:
    return fit.wander < MAX_WANDER and float(np.median(fit.links.jitter_m)) < MAX_JITTER_M


def require_clocks(clocks: Clocks, reporter: Reporter) -> None:
    """Explain why frames gave no clocks, or warn of those that were of no use."""
    log, counts = clocks.log, clocks.counts
    if not counts["frames"]:
        stamping = [log.names[code] for code in log.roles.stamping]
        unlisted = f" {listing(stamping)} gives tx_ticks but is not in the anchors file."
        raise OwrError(
            f"{log.name} has no frames between anchors, so their clocks cannot be related. A frame "
            "is a row whose sender and receiver are both anchors, with tx_ticks in it or in "
            f"another of its seq; {counts['frames_without_tx']:,} rows lack only tx_ticks."
            f"{unlisted if stamping else ''} Log the anchors' frames with their tx_ticks, or give "
            "--sync wired if the anchors share one cabled clock."
        )
    if not clocks.hold:
        raise OwrError(
            f"{log.name}: only {counts['frames_used']:,} of {counted(counts['frames'], 'frame')} "
            "between anchors follow on from the one before, so the clocks cannot be fitted. Check "
            f"--counter-bits ({log.radio.counter_bits}), --tick-hz ({log.radio.tick_hz:.6g}), that "
            "time is in seconds, and that tx_ticks is the stamp of the row's own frame (or "
            "that seq ties it to the sender's own row)."
        )
    if stray := counts["frames"] - counts["frames_used"]:
        reporter.warn(
            "stray_frames",
            f"{log.name}: skipped {stray:,} of {counted(counts['frames'], 'frame')} between "
            "anchors that fit no clock (a wrong stamp, a step, or a link heard only now and then).",
            by_share(stray, counts["frames"]),
        )
    if lacking := counts["frames_without_tx"]:
        reporter.warn(
            "no_tx_ticks",
            f"{log.name}: skipped {counted(lacking, 'frame')} between anchors with no tx_ticks.",
            by_share(lacking, counts["frames"]),
        )


def _margin_s(log: Log) -> int:
    """Return how far a window must look past its ends to see a few frames on every link."""
    seconds = log.frames.seconds
    if len(seconds) == 0:
        return MARGIN_S[0]
    enough = int(np.searchsorted(np.cumsum(log.frames.counts), _ROWS_TO_JUDGE))
    last = min(enough, len(seconds) - 1)
    frames, _ = log.read_frames(Window(0, int(seconds[0]), int(seconds[last]) + 1), 0)
    steps_s = np.diff(frames.time)[~changes(link_of(frames))[1:]]
    interval_s = np.quantile(steps_s, NEARLY_ALL) if len(steps_s) else 0
    return int(min(MARGIN_S[0] + MAX_GAP_INTERVALS * interval_s, MARGIN_S[1]))


def _continuing(before: WindowClocks, after: WindowClocks) -> WindowClocks:
    """Without host time, carry the previous window's time scale on, so that it has no step."""
    every = np.arange(len(after.segments))
    lives, apart_s = after.lives, after.window.start - before.window.start
    level_m = np.zeros(len(before.segments))
    timed = before.convert(
        after.segments.anchor, lives.start_ticks, lives.start_s + apart_s, level_m
    )
    shared = np.isfinite(timed.variance_m2)
    if not shared.any():
        return after
    step_s = before.lives.log_time_s(timed.segment, timed.time_s) - apart_s
    step_s -= lives.log_time_s(every, lives.start_s)
    return replace(after, lives=replace(lives, shift_s=lives.shift_s + np.median(step_s[shared])))
