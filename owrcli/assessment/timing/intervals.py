"""What each way to synchronise costs as beacons get rarer, measured against held-out frames.

The frames are thinned, and each method times the clocks from those that are left. The clocks that
were fitted to all frames, the held-out ones too, show where they really were. That fit is the best
that the frames allow, so its own error is uncorrelated with how a method differs from it:

    mean(error^2) = mean((method - full fit)^2) + variance of the full fit               (1)

The two are compared at random instants, as blinks would come, among anchors that hear one frame. An
error that they all share, or that an anchor always has, moves no calibrated fix and is not counted.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from owrcli.assessment.timing.document import METHODS, LongestInterval, TimingError
from owrcli.common.arrays import (
    Floats,
    Ints,
    changes,
    group_bounds,
    group_numbers,
    group_quantile,
    order_by,
    ranges,
    spread_evenly,
    take,
)
from owrcli.common.graph import components, solve_levels
from owrcli.common.spool import Window
from owrcli.formats.anchors import Anchors
from owrcli.recording.clocks.levels import antenna_levels_m
from owrcli.recording.clocks.live import SAME_SIGNAL_S
from owrcli.recording.clocks.log_clocks import Clocks, fit_stretch, log_windows
from owrcli.recording.clocks.methods import Timer
from owrcli.recording.clocks.model import CommonTimes, WindowClocks
from owrcli.recording.clocks.timing import RadioTiming
from owrcli.recording.log.counter import follow_counters
from owrcli.recording.log.frames import link_of
from owrcli.recording.log.in_order import pieces_of
from owrcli.recording.log.rows import Rows
from owrcli.recording.log.store import Log
from owrcli.recording.log.thinning import thinned
from owrcli.recording.measurements.model import MAX_CLOCK_SIGMA_M

# A long log is judged on this many stretches from all along it. Each has about this many frames,
# but lasts at least this long.
_STRETCHES = 3
_FRAMES_A_STRETCH = 40_000
_SHORTEST_STRETCH_S = 20
# The methods are compared at this many instants of each.
_INSTANTS = 600
# A stretch must be this many intervals long. The first few go to the filters' start.
_FEWEST_INTERVALS = 16
_STARTING_INTERVALS = 4
# No site sends its beacons more seldom than this.
_LONGEST_INTERVAL_S = 10.0
# Errors are measured however large they are, so no stamp is left out for its sigma.
_ANY_SIGMA_M = 1e4
# A method has failed unless it times this share of the stamps.
_LEAST_TIMED_SHARE = 0.5


@dataclass(frozen=True)
class _Stamps:
    """What anchors would have stamped at some instants, and the full fit's times of that."""

    instant: Ints
    anchor: Ints
    ticks: Ints
    time_s: Floats
    fitted: CommonTimes


def timing_errors(clocks: Clocks, timing: RadioTiming, anchors: Anchors) -> list[TimingError]:
    """Return the methods' errors at the log's own interval, and at twice that again and again."""
    found: dict[int, list[list[float]]] = defaultdict(list)
    for stretch in _stretches(clocks):
        for doublings, figures in enumerate(_errors_in(clocks.log, stretch, timing, anchors)):
            found[doublings].append(figures)
    errors = []
    for rows in found.values():
        if len(rows) == len(found[0]):  # or the curve would jump from some stretches to others
            interval_s, *variances_m2 = np.mean(rows, axis=0).tolist()
            sizes_m = [None if np.isnan(one) else float(np.sqrt(one)) for one in variances_m2]
            errors.append(TimingError(interval_s, *sizes_m))
    return errors


def _stretches(clocks: Clocks) -> list[Window]:
    """Return the stretches to judge: the first parts of the frames' longer windows."""
    frames = clocks.log.frames
    windows = log_windows(clocks.log, frames_only=True)
    longest_s = max(window.end - window.start for window in windows)
    windows = [window for window in windows if 2 * (window.end - window.start) > longest_s]
    rate_hz = float(np.median(frames.counts))
    length_s = max(int(_FRAMES_A_STRETCH / rate_hz), _SHORTEST_STRETCH_S)
    count = max(round(_STRETCHES * _FRAMES_A_STRETCH / (length_s * rate_hz)), 1)
    chosen = [windows[n] for n in spread_evenly(len(windows), count)]
    return [Window(0, one.start, min(one.end, one.start + length_s)) for one in chosen]


def _errors_in(
    log: Log, stretch: Window, timing: RadioTiming, anchors: Anchors
) -> list[list[float]]:
    """Return a row for each interval: that interval, and each method's variance by equation 1."""
    full = fit_stretch(log, stretch)
    fit = full.fits[0]
    if fit is None:
        return []
    timing = _with_fitted_flights(timing, fit, anchors)
    frames, _ = log.read_frames(stretch, margin_s=0)
    own_interval_s = _interval_s(frames, log)
    length_s = float(np.ptp(frames.time))

    rows: list[list[float]] = []
    wanted_s = own_interval_s
    kept = full
    while 0 < wanted_s <= min(length_s / _FEWEST_INTERVALS, _LONGEST_INTERVAL_S):
        if rows:
            pieces = pieces_of(log, stretch.start, stretch.end)
            kept = fit_stretch(thinned(log, wanted_s, pieces), stretch)
        span_s = (frames.time.min() + _STARTING_INTERVALS * wanted_s, frames.time.max() - wanted_s)
        stamps = _stamps_at_random(fit, frames, span_s, antenna_levels_m(fit, timing, anchors))
        # These two methods take nothing but the books from the fitted clocks.
        books = replace(full, log=kept.log)
        timers = [
            Timer("paper", books, anchors, timing),
            Timer("live", books, anchors, timing),
            Timer("smooth", kept, anchors, timing),
        ]
        interval_s = _interval_s(kept.log.read_frames(stretch, margin_s=0)[0], log)
        rows.append([interval_s, *(_variance_m2(timer, stamps, stretch) for timer in timers)])
        wanted_s *= 2
    return rows


def _with_fitted_flights(timing: RadioTiming, fit: WindowClocks, anchors: Anchors) -> RadioTiming:
    """Give each one-way link the flight that the fit found, so that no survey is needed."""
    links = fit.links
    level_m = antenna_levels_m(fit, timing, anchors)
    sender = fit.segments.anchor[links.source]
    receiver = fit.segments.anchor[links.target]
    flight_m = np.full(timing.range_m.shape, np.nan)
    flight_m[sender, receiver] = links.flight_m + level_m[links.target] - level_m[links.source]
    return replace(timing, range_m=np.where(np.isnan(timing.range_m), flight_m, timing.range_m))


def _interval_s(frames: Rows, log: Log) -> float:
    """Return the usual time between a link's frames, of the median link."""
    first = changes(link_of(frames))
    later = np.flatnonzero(~first)
    if len(later) == 0:
        return 0.0
    sent_s = follow_counters(frames.sender, frames.tx, frames.time, log.radio).time_s
    link = group_numbers(first)
    sent_s = sent_s[order_by(link, sent_s)]
    of_links_s = group_quantile(link[later], sent_s[later] - sent_s[later - 1], 0)
    return float(np.nanmedian(of_links_s))


def _stamps_at_random(
    fit: WindowClocks, frames: Rows, span_s: tuple[float, float], level_m: Floats
) -> _Stamps:
    """Stamp random instants, each at the sender and the receivers of a random frame."""
    random = np.random.default_rng(0)
    order = order_by(frames.sender, frames.tx)
    first, last = group_bounds(changes(frames.sender[order], frames.tx[order]))
    frame = random.integers(len(first), size=_INSTANTS)
    heard = last[frame] - first[frame] + 1
    instants = np.arange(_INSTANTS)
    instant = np.append(instants, np.repeat(instants, heard))
    receivers = frames.receiver[order[ranges(first[frame], heard)]]
    anchor = np.append(frames.sender[order[first[frame]]], receivers)

    time_s = random.uniform(*span_s, _INSTANTS)[instant]
    ticks = fit.radio.wrapped(fit.stamps_at(anchor, time_s, level_m))
    fitted = fit.convert(anchor, ticks, time_s, level_m)
    known = fitted.variance_m2 < MAX_CLOCK_SIGMA_M**2
    known &= (fit.lives.start_s[fitted.segment] < time_s) & (
        time_s < fit.lives.end_s[fitted.segment]
    )
    return _Stamps(instant[known], anchor[known], ticks[known], time_s[known], take(fitted, known))


def _variance_m2(timer: Timer, stamps: _Stamps, stretch: Window) -> float:
    """Return equation 1 for one method, or NaN if it has failed."""
    if len(stamps.anchor) == 0:
        return np.nan
    times, _ = timer.times(
        stamps.anchor, stamps.ticks, stamps.time_s, stretch, _ANY_SIGMA_M, SAME_SIGNAL_S
    )
    timed = np.flatnonzero(np.isfinite(times.variance_m2))
    # Stamps are compared within an instant and an island. Each life of a clock has its constant.
    _, signal = np.unique(stamps.instant[timed] + 1j * times.island[timed], return_inverse=True)
    _, life = np.unique(stamps.fitted.segment[timed], return_inverse=True)
    life += len(timed)
    network = components(signal, life, 2 * len(timed))
    freedom = len(timed) - np.count_nonzero(network != np.arange(len(network)))
    is_compared = np.bincount(signal)[signal] > 1
    if freedom <= 0 or np.count_nonzero(is_compared) < _LEAST_TIMED_SHARE * len(stamps.anchor):
        return np.nan

    apart_s = (times.time_s - stamps.fitted.time_s)[timed]
    apart_m = (
        apart_s - group_quantile(signal, apart_s, 0)[signal]
    ) * timer.clocks.log.radio.light_m_s
    level_m = solve_levels(signal, life, apart_m, np.ones(len(timed)), network)
    error_m = apart_m - (level_m[life] - level_m[signal])
    return float(error_m @ error_m / freedom + stamps.fitted.variance_m2[timed].mean())


def longest_intervals(errors: list[TimingError], noise_m: float) -> dict[str, LongestInterval]:
    """Return the interval at which each method's error reaches the noise, by a power law."""
    if not errors:
        return {}
    return {method: _longest(errors, method, noise_m) for method in METHODS}


def _longest(errors: list[TimingError], method: str, noise_m: float) -> LongestInterval:
    intervals_s = np.array([row.interval for row in errors])
    error_m = np.array([getattr(row, method) for row in errors], dtype=float)
    too_long = np.flatnonzero(~(error_m <= noise_m))
    if len(too_long) == 0:
        return LongestInterval(float(intervals_s[-1]), "at least")
    first = too_long[0]
    if first == 0:
        return LongestInterval(float(intervals_s[0]), "under")
    if np.isnan(error_m[first]):
        return LongestInterval(float(intervals_s[first - 1]), "at least")
    both = slice(first - 1, first + 1)
    log_interval = np.interp(np.log(noise_m), np.log(error_m[both]), np.log(intervals_s[both]))
    return LongestInterval(float(np.exp(log_interval)), "about")
