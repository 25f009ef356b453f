"""Gather measurements that were made one at a time into rounds, each of which is one epoch.

A round lasts until a path comes again. A tag's period is the time in which its paths do that.
"""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    group_bounds,
    group_mean,
    group_numbers,
)
from owrcli.common.hampel import GROSS_M
from owrcli.common.spool import Window
from owrcli.formats.arrow import MISSING
from owrcli.recording.measurements.model import Clock, Epochs, Measurements, no_measurements
from owrcli.recording.measurements.series import (
    LONGEST_PERIOD_S,
    Series,
    at_instants,
    on_one_axis,
    wild_values,
)

# A round lasts for this share of the period at least, even if a path comes again sooner.
_LEAST_SHARE = 0.75
# A silence of this share of the period ends a round.
_SILENT_SHARE = 0.5
# A round that is cut off before this share of the period joins the one before.
_SCRAP_SHARE = 0.5
# Two turns of one path in a round are averaged, so the shares that lengthen a round are of this
# long at most.
_LONGEST_AVERAGE_S = 1.0
# Ranges that are further than this from their round's instant keep their own times too, since a
# track can follow a bend that a steady rate cannot.
_STRAIGHT_S = 0.1


@dataclass(frozen=True, kw_only=True)
class Means:
    """The means of groups of rows. The variance is infinite if none of a group's was usable."""

    value_m: Floats
    variance_m2: Floats
    power_dbm: Floats


@dataclass(frozen=True)
class RoundPaths:
    """One row for each path of each round, sorted by round and path."""

    round_: Ints
    path: Ints
    means: Means


def find_rounds(series: Series, window: Window, cuts: Bools | None = None) -> Bools:
    """Mark the first row of each round.

    A stretch begins at each new tag, silence, edge of the window and row that `cuts` marks. No
    round reaches across those.
    """
    time_s = series.time_s
    begins_stretch = changes(series.tag, window.owns(time_s))
    begins_stretch |= np.diff(time_s, prepend=-np.inf) > _SILENT_SHARE * series.period_s
    if cuts is not None:
        begins_stretch |= cuts
    _, last_rows = group_bounds(begins_stretch)
    last_of_stretch = last_rows[group_numbers(begins_stretch)]

    span_s = np.minimum(series.period_s, _LONGEST_AVERAGE_S)
    next_round = np.minimum(_round_ends(series, _LEAST_SHARE * span_s), last_of_stretch + 1)
    first = _follow_from_first_row(next_round)
    is_scrap = time_s[last_of_stretch] - time_s < _SCRAP_SHARE * span_s
    return np.asarray(begins_stretch | (first & ~is_scrap))


def _round_ends(series: Series, least_s: Floats) -> Ints:
    """Return, for a round that began at each row, the first row that would be past its end."""
    count = len(series.tag)
    before, after = series.steps
    next_of_path = np.full(count, count)
    next_of_path[before] = after
    first_repeat = np.minimum.accumulate(next_of_path[::-1])[::-1]
    axis_s = on_one_axis(series.tag, series.time_s)
    end = np.maximum(first_repeat, np.searchsorted(axis_s, axis_s + least_s))
    # Rows of one instant stay together.
    return np.searchsorted(axis_s, np.append(axis_s, np.inf)[end])


def _follow_from_first_row(next_row: Ints) -> Bools:
    """Mark row 0, its `next_row`, that one's, and so on. Each hop is of one row at least."""
    hops = next_row.tolist()  # a list is faster to index one at a time
    visited = []
    row = 0
    while row < len(hops):
        visited.append(row)
        row = max(hops[row], row + 1)
    marked = np.zeros(len(hops), dtype=bool)
    marked[visited] = True
    return marked


def average_paths(series: Series, round_: Ints, value_m: Floats) -> RoundPaths:
    """Average each round's rows of one path, with `value_m` in place of the series' own values."""
    path_count = series.path.max() + 1
    keys, group = np.unique(round_ * path_count + series.path, return_inverse=True)
    means = average_rows(group, value_m, series.variance_m2, series.power_dbm)
    return RoundPaths(round_=keys // path_count, path=keys % path_count, means=means)


def average_rows(group: Ints, value_m: Floats, variance_m2: Floats, power_dbm: Floats) -> Means:
    """Return each group's mean value, variance and power, over the rows that have one."""
    usable = np.isfinite(variance_m2)
    mean_m2 = group_mean(group, np.where(usable, variance_m2, 0), 0, usable)
    has_power = ~np.isnan(power_dbm)
    mean_dbm = group_mean(group, np.nan_to_num(power_dbm), 0, has_power)
    return Means(
        value_m=group_mean(group, np.where(usable, value_m, 0), 0, usable),
        variance_m2=np.where(np.bincount(group, usable) > 0, mean_m2, np.inf),
        power_dbm=np.where(np.bincount(group, has_power) > 0, mean_dbm, np.nan),
    )


def as_rounds(measured: Measurements, window: Window) -> Measurements:
    """Mark epochs, timed from the window's start, as rounds, and put them on the log's time."""
    since_s = measured.epochs.time_s
    return replace(
        measured,
        epochs=replace(measured.epochs, time_s=since_s + window.start),
        is_blink=np.zeros(len(since_s), dtype=bool),
        own=window.owns(since_s),
    )


def without_wild(series: Series, window: Window) -> tuple[Series, int]:
    """Make the ranges that are grossly wrong unusable, and count those within the window."""
    wild = wild_values(series, GROSS_M)
    count = int(np.count_nonzero(wild & window.holds(series.time_s)))
    return replace(series, variance_m2=np.where(wild, np.inf, series.variance_m2)), count


def range_rounds(
    series: Series, window: Window, first: Bools | None = None, seq: Ints | None = None
) -> Measurements:
    """Return two-way ranges round by round, each carried to its round's mean time.

    Those that are unusable help to cut the rounds, and are then left out.
    If a table has its own rounds, `first` marks where each begins, and `seq` has each row's number.
    """
    if len(series.tag) == 0:
        return no_measurements()
    if first is None:
        first = find_rounds(series, window)
    else:
        first = first | (np.diff(series.time_s, prepend=0) > LONGEST_PERIOD_S)
    if seq is None:
        seq = np.full(len(first), MISSING)
    round_ = group_numbers(first)
    epochs = Epochs(series.tag[first], seq[first], group_mean(round_, series.time_s, 0))

    value_m = at_instants(series, epochs.time_s[round_])
    paths = average_paths(series, round_, value_m)
    measured = Measurements.of(
        epochs,
        Clock.NONE,
        epoch=paths.round_,
        anchor=paths.path,
        value_m=paths.means.value_m,
        variance_m2=paths.means.variance_m2,
        power_dbm=paths.means.power_dbm,
    )

    after_s = series.time_s - epochs.time_s[round_]
    is_far = np.abs(after_s) > _STRAIGHT_S
    if is_far.any():
        after_s = np.where(is_far, after_s, 0)
        moved_m = np.where(is_far, value_m - series.value_m, 0)
        measured = replace(
            measured,
            after_s=average_paths(series, round_, after_s).means.value_m,
            moved_m=average_paths(series, round_, moved_m).means.value_m,
        )
    measured = as_rounds(measured, window).synced()
    return measured.select(np.flatnonzero(measured.sizes))
