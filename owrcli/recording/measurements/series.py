"""Measurements that were made one at a time, and how each is carried to a nearby instant.

A tag moves, and its clock runs, between one anchor's turn and the next. Both are smooth, so each
path's own series gives its rate, and

    value(instant) = value(t) + rate (instant - t)                                       (1)
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    group_quantile,
    group_scatter,
    stable_order,
)
from owrcli.common.hampel import hampel
from owrcli.common.robust import NEARLY_ALL, OUTLIER_SIGMAS

# No round is longer than this.
LONGEST_PERIOD_S = 4.0
# The period of a tag none of whose paths comes twice.
_DEFAULT_PERIOD_S = 0.1
# A path's rate is measured over this long either side, or this many periods if that is longer.
_PATH_REACH_S = 0.25
_PATH_REACH_PERIODS = 1.5
# A tag's clock's rate is measured over this many times as long.
_CLOCK_REACHES = 2
# Each pass of a clock's fit leaves out the steps that the one before found wild.
_CLOCK_PASSES = 3
# Steps are judged by the scatter of this share of them, which wild ones are taken to spare.
_TAME_SHARE = 0.7
# Windows and their margins span far less than this.
_GROUP_SPACING_S = 1e4


@dataclass(frozen=True, kw_only=True)
class Series:
    """Measurements that each have their own time, sorted by tag and time.

    A `path` numbers an anchor, an anchor and a direction, or a pair of anchors.
    """

    tag: Ints
    path: Ints
    time_s: Floats  # from the window's start
    value_m: Floats
    variance_m2: Floats  # infinite where the value is of no use
    power_dbm: Floats

    @cached_property
    def by_path(self) -> Ints:
        """The order that sorts by tag, path and time."""
        order = stable_order(self.path)
        return order[stable_order(self.tag[order])]

    @cached_property
    def steps(self) -> tuple[Ints, Ints]:
        """The earlier and the later of each two successive rows of one tag and path."""
        order = self.by_path
        same_path = ~changes(self.tag[order], self.path[order])[1:]
        return order[:-1][same_path], order[1:][same_path]

    @cached_property
    def period_s(self) -> Floats:
        """For each row, the time within which nearly all its tag's paths come round again."""
        before, after = self.steps
        step_s = self.time_s[after] - self.time_s[before]
        tag_count = self.tag.max(initial=0) + 1
        period_s = group_quantile(self.tag[after], step_s, tag_count, NEARLY_ALL)
        period_s = np.nan_to_num(period_s, nan=_DEFAULT_PERIOD_S)
        return np.asarray(np.clip(period_s, 1e-6, LONGEST_PERIOD_S)[self.tag])

    @property
    def reach_s(self) -> Floats:
        """For each row, how far either side of it its path's rate is measured."""
        return np.asarray(np.maximum(_PATH_REACH_S, _PATH_REACH_PERIODS * self.period_s))


@dataclass(frozen=True, kw_only=True)
class _Steps:
    """How a path's value changed from one usable row of a series to the next."""

    row: Ints  # the later of the two
    tag: Ints
    middle_s: Floats
    length_s: Floats
    change_m: Floats


def wild_values(series: Series, least_m: float) -> Bools:
    """Mark the usable values that `hampel` finds to be wild, each on its own path."""
    order = series.by_path
    order = order[np.isfinite(series.variance_m2[order])]
    first = changes(series.tag[order], series.path[order])
    wild = np.zeros(len(series.tag), dtype=bool)
    wild[order] = hampel(series.value_m[order], series.time_s[order], first, least_m)
    return wild


def at_instants(series: Series, instant_s: Floats, wrap_m: float | None = None) -> Floats:
    """Return each row's value at its own `instant_s`, by equation 1.

    With `wrap_m`, the values hold a tag's clock, which wraps at that. The clock's rate is then
    found first, from all the tag's paths together, and each path's own from what that leaves.
    """
    steps = _usable_steps(series)
    if len(steps.row) == 0:
        return series.value_m
    half_way_s = (series.time_s + instant_s) / 2
    if wrap_m is None:
        rate_m_s = _path_rates(series, steps, steps.change_m, half_way_s)
    else:
        rate_m_s, left_m = _clock_rates(series, steps, half_way_s, wrap_m)
        rate_m_s += _path_rates(series, steps, left_m, half_way_s)
    return np.asarray(series.value_m + rate_m_s * (instant_s - series.time_s))


def wrapped(length_m: Floats, wrap_m: float) -> Floats:
    """Reduce each length to within half a wrap of zero."""
    return np.asarray((length_m + wrap_m / 2) % wrap_m - wrap_m / 2)


def on_one_axis(group: Ints, time_s: Floats) -> Floats:
    """Return the times with each group's shifted clear of the rest, so that they sort by group."""
    return np.asarray(group * _GROUP_SPACING_S + time_s)


def _usable_steps(series: Series) -> _Steps:
    before, after = series.steps
    both_known = np.isfinite(series.variance_m2[before] + series.variance_m2[after])
    usable = both_known & (series.time_s[after] > series.time_s[before])
    before = before[usable]
    after = after[usable]
    return _Steps(
        row=after,
        tag=series.tag[after],
        middle_s=(series.time_s[after] + series.time_s[before]) / 2,
        length_s=series.time_s[after] - series.time_s[before],
        change_m=series.value_m[after] - series.value_m[before],
    )


def _path_rates(series: Series, steps: _Steps, change_m: Floats, at_s: Floats) -> Floats:
    """Return each row's path's rate at `at_s`: its steps' `change_m` nearby, over their length."""
    _, path = np.unique(series.tag * (series.path.max() + 1) + series.path, return_inverse=True)
    terms = np.where(_is_tame(steps.tag, change_m), np.stack([change_m, steps.length_s]), 0)
    reach_s = series.reach_s
    moved_m, heard_s = _local_sums(
        terms, on_one_axis(path[steps.row], steps.middle_s), on_one_axis(path, at_s), reach_s
    )
    # A path that was heard for less than half of its reach is taken to be nearly still.
    return np.asarray(moved_m / np.maximum(heard_s, reach_s / 2))


def _clock_rates(
    series: Series, steps: _Steps, at_s: Floats, wrap_m: float
) -> tuple[Floats, Floats]:
    """Return the rate of each row's tag's clock at `at_s`, and what that leaves of each step.

    The tag's median rate is taken off first. Around each time, a line is then fitted to what is
    left of the rates of all the tag's steps, each weighted by its length.
    """
    tag_count = series.tag.max() + 1
    length_s = steps.length_s
    middle_s = steps.middle_s
    change_m = wrapped(steps.change_m, wrap_m)
    median_m_s = np.nan_to_num(group_quantile(steps.tag, change_m / length_s, tag_count))
    change_m = change_m - median_m_s[steps.tag] * length_s

    tag_reach_s = np.zeros(tag_count)
    tag_reach_s[series.tag] = _CLOCK_REACHES * series.reach_s
    step_place_s = on_one_axis(steps.tag, middle_s)
    # With weight w, time t and rate r, these are w, w t, w t^2, w r and w r t.
    terms = np.stack(
        [length_s, length_s * middle_s, length_s * middle_s**2, change_m, change_m * middle_s]
    )

    def line_at(tag: Ints, time_s: Floats, tame: Bools) -> Floats:
        reach_s = tag_reach_s[tag]
        sums = _local_sums(
            np.where(tame, terms, 0), step_place_s, on_one_axis(tag, time_s), reach_s
        )
        weight_s = sums[0]
        mean_t, mean_tt, mean_r, mean_rt = sums[1:] / np.maximum(weight_s, 1e-9)
        # A little is added, so that steps that are all at one time give no slope.
        spread_s2 = np.maximum(mean_tt - mean_t * mean_t, 0) + 1e-4 * reach_s**2
        slope = (mean_rt - mean_t * mean_r) / spread_s2
        return np.asarray(mean_r + np.where(np.isclose(weight_s, 0), 0, slope * (time_s - mean_t)))

    tame = _is_tame(steps.tag, change_m)
    for _ in range(_CLOCK_PASSES):
        left_m = change_m - line_at(steps.tag, middle_s, tame) * length_s
        tame = _is_tame(steps.tag, left_m)
    return median_m_s[series.tag] + line_at(series.tag, at_s, tame), left_m


def _is_tame(tag: Ints, change_m: Floats) -> Bools:
    """Mark the changes that are no outliers among their tag's."""
    sigma_m = group_scatter(tag, change_m, tag.max() + 1, _TAME_SHARE)
    return np.asarray(np.abs(change_m) <= OUTLIER_SIGMAS * sigma_m[tag])


def _local_sums(terms: Floats, term_s: Floats, centre_s: Floats, reach_s: Floats) -> Floats:
    """Sum the terms whose times are within reach of each centre.

    `terms` has a column for each of `term_s`, and the result has one for each of `centre_s`.
    """
    order = np.argsort(term_s, kind="stable")
    sorted_s = term_s[order]
    low = np.searchsorted(sorted_s, centre_s - reach_s)
    high = np.searchsorted(sorted_s, centre_s + reach_s)
    running = np.insert(np.cumsum(terms[:, order], axis=1), 0, 0, axis=1)
    return np.asarray(running[:, high] - running[:, low])
