"""Gather measurements that were made one at a time into rounds, and bring each to one instant.

A tag moves, and its clock runs, between one anchor's turn and the next. Both are smooth, so each
path's own series gives its rate, and

    value(instant) = value(t) + rate (instant - t)                                       (1)
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    group_bounds,
    group_mean,
    group_numbers,
    group_quantile,
    group_scatter,
    rolling_median,
    stable_order,
)
from owrcli.common.robust import HALF_WIDTH, LOW_QUANTILE, NEARLY_ALL, NOISE_SIGMAS, OUTLIER_SIGMAS
from owrcli.common.spool import Window
from owrcli.formats.arrow import MISSING
from owrcli.recording.measurements.model import Clock, Epochs, Measurements, no_measurements

# A round lasts until a path comes again, and for this share of the period at least. A silence of
# half the period ends it, and one that is cut short of half joins the round before.
_LEAST_SHARE = 0.75
# Two turns of one path in a round are averaged, so those shares are of this long at most.
_LONGEST_AVERAGE_S = 1.0
# No round is longer than this. Ranges that are further from their round's instant than the second
# figure keep their own times too, since a track can follow a bend that equation 1 cannot.
_LONGEST_PERIOD_S = 4.0
_STRAIGHT_S = 0.1
# A path's rate is measured over this long either side, or this many periods; a clock's, twice that.
_PATH_REACH = (0.25, 1.5)
# Each pass of a clock's fit leaves out the steps that the one before found wild.
_CLOCK_PASSES = 3
# A value is wild if it misses its path's running median by this much more than noise would.
_WILD_M = 0.3
# Windows and their margins span far less than this.
_GROUP_SPACING_S = 1e4


@dataclass(frozen=True)
class Series:
    """Sorted by tag and time. A `path` is an anchor, an anchor and a direction, or a pair."""

    tag: Ints
    path: Ints
    time_s: Floats
    value_m: Floats
    variance_m2: Floats
    power_dbm: Floats

    @cached_property
    def by_path(self) -> Ints:
        """The order that sorts by tag, path and time."""
        order = stable_order(self.path)
        return order[stable_order(self.tag[order])]

    @cached_property
    def steps(self) -> tuple[Ints, Ints]:
        """Each two successive rows of one tag and path, sorted by those."""
        order = self.by_path
        again = ~changes(self.tag[order], self.path[order])[1:]
        return order[:-1][again], order[1:][again]

    @property
    def reach_s(self) -> Floats:
        return np.asarray(np.maximum(_PATH_REACH[0], _PATH_REACH[1] * self.period_s))

    @cached_property
    def period_s(self) -> Floats:
        """Each row's tag's period: the time within which nearly all its paths come round again."""
        before, after = self.steps
        tag, step_s = self.tag[after], self.time_s[after] - self.time_s[before]
        size = self.tag.max(initial=0) + 1
        period_s = np.nan_to_num(group_quantile(tag, step_s, size, NEARLY_ALL), nan=_STRAIGHT_S)
        return np.asarray(np.clip(period_s, 1e-6, _LONGEST_PERIOD_S)[self.tag])


def wild_values(series: Series) -> Bools:
    """A Hampel filter along each path. A spell that lasts moves the median, and is kept."""
    order = series.by_path
    first, value_m = changes(series.tag[order], series.path[order]), series.value_m[order]
    step_m = np.abs(np.diff(value_m, prepend=value_m[0])) * ~first
    allowed_m = _WILD_M + NOISE_SIGMAS * rolling_median(step_m, first, 2 * HALF_WIDTH)
    wild = np.empty(len(order), dtype=bool)
    wild[order] = np.abs(value_m - rolling_median(value_m, first, HALF_WIDTH)) > allowed_m
    return wild


def find_rounds(series: Series, window: Window, cuts: Bools | None = None) -> Bools:
    """Mark the first row of each round. None reaches across `cuts`, or the window's edges."""
    time_s, period_s, count = series.time_s, series.period_s, len(series.tag)
    silence = np.diff(time_s, prepend=-np.inf) > period_s / 2
    hard = changes(series.tag, window.owns(time_s)) | (silence if cuts is None else silence | cuts)
    again = np.full(count, count)
    again[series.steps[0]] = series.steps[1]
    line_s, span_s = _on_one_line(series.tag, time_s), np.minimum(period_s, _LONGEST_AVERAGE_S)
    ends = np.maximum(
        np.minimum.accumulate(again[::-1])[::-1],
        np.searchsorted(line_s, line_s + _LEAST_SHARE * span_s),
    )
    # Rows of one instant stay together.
    ends = np.searchsorted(line_s, np.append(line_s, np.inf)[ends])
    stretch, last = group_numbers(hard), group_bounds(hard)[1]
    ends = np.minimum(ends, last[stretch] + 1).tolist()
    starts, row = [], 0
    while row < count:  # once a round
        starts.append(row)
        row = max(ends[row], row + 1)
    first = np.zeros(count, dtype=bool)
    first[starts] = True
    scrap = time_s[last[stretch]] - time_s < span_s / 2
    return np.asarray(hard | (first & ~scrap))


def at_instants(series: Series, instant_s: Floats, wrap_m: float | None = None) -> Floats:
    """Equation 1, for each row. With `wrap_m`, the values hold a tag's clock, which wraps."""
    (before, after), time_s = series.steps, series.time_s
    step_s, step_m = time_s[after] - time_s[before], series.value_m[after] - series.value_m[before]
    tag, middle_s = series.tag[after], (time_s[after] + time_s[before]) / 2
    sound = np.isfinite(series.variance_m2[before] + series.variance_m2[after]) & (step_s > 0)
    if not sound.any():
        return series.value_m
    steps = _Steps(tag[sound], middle_s[sound], step_s[sound], step_m[sound])
    at_s, left_m = (time_s + instant_s) / 2, steps.step_m
    rate_m_s: Floats = np.zeros(len(time_s))
    if wrap_m:
        rate_m_s, left_m = _clock_rates(series, steps, at_s, wrap_m)
    path = np.unique(series.tag * (series.path.max() + 1) + series.path, return_inverse=True)[1]
    terms, reach_s = np.stack([left_m, steps.step_s]) * _is_usual(steps.tag, left_m), series.reach_s
    moved_m, heard_s = _local_sums(path[after][sound], steps.middle_s, terms, path, at_s, reach_s)
    # A path that was heard for less than half of its reach is taken to be nearly still.
    rate_m_s += moved_m / np.maximum(heard_s, reach_s / 2)
    return np.asarray(series.value_m + rate_m_s * (instant_s - time_s))


def merged(
    series: Series, round_: Ints, value_m: Floats
) -> tuple[Ints, Ints, Floats, Floats, Floats]:
    """Average each round's rows of one path: returns round, path, value, variance and power."""
    paths = series.path.max() + 1
    keys, row = np.unique(round_ * paths + series.path, return_inverse=True)
    return (
        keys // paths,
        keys % paths,
        *averaged(row, value_m, series.variance_m2, series.power_dbm),
    )


def averaged(
    group: Ints, value_m: Floats, variance_m2: Floats, power_dbm: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return each group's mean value, variance and power, over the rows that have one."""
    known = np.isfinite(variance_m2)
    mean_m = group_mean(group, np.where(known, value_m, 0), 0, known)
    mean_m2 = group_mean(group, np.where(known, variance_m2, 0), 0, known)
    mean_m2[np.bincount(group, known) == 0] = np.inf
    heard = ~np.isnan(power_dbm)
    mean_dbm = group_mean(group, np.nan_to_num(power_dbm), 0, heard)
    return mean_m, mean_m2, np.where(np.bincount(group, heard) > 0, mean_dbm, np.nan)


def wrapped(length_m: Floats, wrap_m: float) -> Floats:
    return np.asarray((length_m + wrap_m / 2) % wrap_m - wrap_m / 2)


@dataclass(frozen=True)
class _Steps:
    tag: Ints
    middle_s: Floats
    step_s: Floats
    step_m: Floats


def _clock_rates(
    series: Series, steps: _Steps, at_s: Floats, wrap_m: float
) -> tuple[Floats, Floats]:
    """Fit a line to the rates of all a tag's paths, around each time.

    Returns the rate at each row's `at_s`, and what it leaves of each step.
    """
    size, step_s, step_m = series.tag.max() + 1, steps.step_s, wrapped(steps.step_m, wrap_m)
    usual_m_s = np.nan_to_num(group_quantile(steps.tag, step_m / step_s, size))
    step_m = step_m - usual_m_s[steps.tag] * step_s
    usual = _is_usual(steps.tag, step_m)
    reach_s = np.zeros(size)
    reach_s[series.tag] = 2 * series.reach_s
    x_s = steps.middle_s
    terms = np.stack([step_s, step_s * x_s, step_s * x_s**2, step_m, step_m * x_s])

    def fitted(tag: Ints, time_s: Floats) -> Floats:
        n, x, xx, y, xy = _local_sums(steps.tag, x_s, terms * usual, tag, time_s, reach_s[tag])
        x, xx, y, xy = np.stack([x, xx, y, xy]) / np.maximum(n, 1e-9)
        slope = (xy - x * y) / (np.maximum(xx - x * x, 0) + 1e-4 * reach_s[tag] ** 2)
        return np.asarray(y + slope * (time_s - x) * ~np.isclose(n, 0))

    for _ in range(_CLOCK_PASSES):
        left_m = step_m - fitted(steps.tag, x_s) * step_s
        usual = _is_usual(steps.tag, left_m)
    return usual_m_s[series.tag] + fitted(series.tag, at_s), left_m


def _is_usual(tag: Ints, left_m: Floats) -> Bools:
    sigma_m = group_scatter(tag, left_m, tag.max() + 1, 1 - LOW_QUANTILE)
    return np.asarray(np.abs(left_m) <= OUTLIER_SIGMAS * sigma_m[tag])


def _on_one_line(group: Ints, time_s: Floats) -> Floats:
    """Return times that sort by group first."""
    return np.asarray(group * _GROUP_SPACING_S + time_s)


def _local_sums(
    group: Ints, time_s: Floats, values: Floats, at: Ints, at_s: Floats, reach_s: Floats
) -> Floats:
    """Sum each row of `values` over the columns of the group `at` that are within reach."""
    line_s, wanted_s = _on_one_line(group, time_s), _on_one_line(at, at_s)
    order = np.argsort(line_s, kind="stable")
    low, high = (np.searchsorted(line_s[order], wanted_s + side * reach_s) for side in (-1, 1))
    total = np.insert(np.cumsum(values[:, order], axis=1), 0, 0, axis=1)
    return np.asarray(total[:, high] - total[:, low])


def as_rounds(measured: Measurements, window: Window) -> Measurements:
    """Mark epochs, timed from the window's start, as rounds, and put them on the log's time."""
    epochs = replace(measured.epochs, time_s=measured.epochs.time_s + window.start)
    own = window.owns(measured.epochs.time_s)
    return replace(measured, epochs=epochs, is_blink=np.zeros(len(own), dtype=bool), own=own)


def range_rounds(
    series: Series, window: Window, first: Bools | None = None, seq: Ints | None = None
) -> Measurements:
    """Return two-way ranges round by round. `first` marks where the table says that each begins."""
    if len(series.tag) == 0:
        return no_measurements()
    silence = np.diff(series.time_s, prepend=0) > _LONGEST_PERIOD_S
    first = find_rounds(series, window) if first is None else first | silence
    seq = np.full(len(first), MISSING) if seq is None else seq
    round_ = group_numbers(first)
    epochs = Epochs(series.tag[first], seq[first], group_mean(round_, series.time_s, 0))
    value_m = at_instants(series, epochs.time_s[round_])
    measured = Measurements.of(epochs, Clock.NONE, *merged(series, round_, value_m))
    after_s: Floats = series.time_s - epochs.time_s[round_]
    if (slow := np.abs(after_s) > _STRAIGHT_S).any():
        after_s, moved_m = (
            merged(series, round_, values * slow)[2]
            for values in (after_s, value_m - series.value_m)
        )
        measured = replace(measured, after_s=after_s, moved_m=moved_m)
    return as_rounds(measured, window)
