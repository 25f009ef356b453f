"""A table of two-way ranges as a source of measurements."""

from collections import Counter
from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    Records,
    changes,
    group_mean,
    group_numbers,
    group_places,
    group_quantile,
    order_by,
)
from owrcli.common.limits import MAX_ANCHORS, MAX_RANGE_M
from owrcli.common.reporter import Reporter
from owrcli.common.robust import FEWEST_FOR_SCATTER, NEARLY_ALL
from owrcli.common.spool import Window
from owrcli.errors import OwrError
from owrcli.formats.anchors import Anchors
from owrcli.formats.arrow import MISSING
from owrcli.formats.columns.units import SMALL_UNITS, UNIT_NAMES, nearest_unit
from owrcli.formats.options import ReadOptions
from owrcli.recording.measurements.model import Measurements
from owrcli.recording.measurements.rounds import range_rounds, without_wild
from owrcli.recording.measurements.series import Series, at_instants
from owrcli.recording.measurements.source import Excerpt
from owrcli.recording.measurements.stored_table import StoredTable

# Ranges are in another unit if they are typically this many times the site's size, and longer than
# the radios' whole delay would make them.
_SITE_SIZES = 10.0
# What a DW1000's two antenna delays add to a range, if the firmware takes none of it off.
WHOLE_DELAY_M = 154.6
# Single-sided ranging errs by 0.15 m for each ppm and each ms of reply, so a real range may be
# this far under zero. Negative ranges are real unless this share of them have one value.
_LEAST_RANGE_M = -50.0
_MOST_ALIKE_SHARE = 0.2


class StoredRanges(StoredTable):
    """A table of two-way ranges as a source of measurements.

    Some tables give all the ranges of a round one time, although they were made in turn.
    `shares_times` says whether this one does. Its ranges are then taken to be `spacing_s` apart
    about that time, which can be at most about `longest_turn_s`.
    """

    record = np.dtype(
        [("time", "f8"), ("range", "f8"), ("seq", "i8"), ("tag", "i4"), ("anchor", "i4")]
    )
    value = "range"
    ends = ("anchor",)

    def __init__(
        self,
        file: str,
        tables: Iterable[Any],
        anchors: Anchors,
        options: ReadOptions,
        reporter: Reporter,
    ) -> None:
        super().__init__(file, tables, anchors, options, reporter)
        records = self._first_window_records()
        _check_unit(records["range"], file, anchors)
        self._least_m = _LEAST_RANGE_M if _real_negatives(records["range"]) else 0.0

        records = records[order_by(records["tag"], records["time"])]
        new_time = changes(records["tag"], records["time"])
        same_tag = ~changes(records["tag"][new_time])[1:]
        interval_s = np.diff(records["time"][new_time])[same_tag]
        self.spacing_s = 0.0
        self.shares_times = False
        self.longest_turn_s = 0.0
        if len(interval_s) > 0:
            self.shares_times = _marks_rounds(new_time)
            # The time from one round to the next, shared among a round's ranges.
            self.longest_turn_s = float(np.median(interval_s) * new_time.mean())

    def as_epochs(self, records: Records) -> tuple[Records, Bools]:
        """Return the rows, each marked as an epoch of its own. Failed ranges are set to NaN."""
        records["range"][~self._is_usable(records)] = np.nan
        return records, np.ones(len(records), dtype=bool)

    def read(self, window: Window, margin_s: int = 0) -> Excerpt:
        records = self._records_around(window, margin_s)
        empty = ~self._is_usable(records) & window.holds(records["time"] - window.start)
        unused = Counter(empty=int(np.count_nonzero(empty)))
        records = records[records["anchor"] < len(self.anchors.ids)]
        records = records[order_by(records["tag"], records["time"])]
        series, unused["wild_ranges"] = without_wild(self._series(records, window), window)
        measured = _into_rounds(self._retimed(series), records["seq"], window)
        if self.tag_shifts is not None:
            measured = self.tag_shifts.taken_off(measured)
        return Excerpt(measured.around(window, margin_s), unused)

    def spaced(self, spacing_s: float) -> "StoredRanges":
        """Return the same table, with each round's ranges taken to be this far apart in time."""
        other = copy(self)
        other.spacing_s = spacing_s
        return other

    def _is_usable(self, records: Records) -> Bools:
        """Mark the real ranges. Radios print a failed exchange as zero, or as huge or negative."""
        range_m = records["range"]
        return np.asarray((range_m > self._least_m) & (range_m < MAX_RANGE_M) & (range_m != 0))

    def _series(self, records: Records, window: Window) -> Series:
        # A failed exchange still shows whose turn it was, so it stays until the rounds are cut.
        usable = self._is_usable(records)
        return Series(
            tag=records["tag"].astype(int),
            path=records["anchor"].astype(int),
            time_s=records["time"] - window.start,
            value_m=np.where(usable, records["range"], 0),
            variance_m2=np.where(usable, 0, np.inf),
            power_dbm=np.full(len(records), np.nan),
        )

    def _retimed(self, series: Series) -> Series:
        """Return each range as it would have been at its logged time."""
        if self.spacing_s == 0 or len(series.tag) == 0:
            return series
        as_made = replace(series, time_s=series.time_s + self.spacing_s * _turns(series))
        return replace(series, value_m=at_instants(as_made, series.time_s))


def _check_unit(range_m: Floats, file: str, anchors: Anchors) -> None:
    positive_m = range_m[range_m > 0]
    usual_m = np.median(positive_m) if len(positive_m) else 0
    site_size_m = np.linalg.norm(np.ptp(anchors.position_m, axis=0))
    if site_size_m > 0 and usual_m > _SITE_SIZES * site_size_m + WHOLE_DELAY_M:
        unit = nearest_unit(site_size_m / 2 / usual_m, SMALL_UNITS)
        raise OwrError(
            f"{file}: a typical range is {usual_m:,.0f}, on a site that is {site_size_m:.0f} m "
            f"across, so these are not metres ({UNIT_NAMES[unit]}?). Give --unit range={unit}."
        )


def _into_rounds(series: Series, seq: Ints, window: Window) -> Measurements:
    """Cut the rounds by the table's numbers, else by its times, else by the anchors' turns."""
    new_seq = changes(series.tag, seq)
    if (seq != MISSING).all() and _marks_rounds(new_seq):
        return range_rounds(series, window, new_seq, seq)
    new_time = changes(series.tag, series.time_s)
    if _marks_rounds(new_time):
        return range_rounds(series, window, new_time)
    return range_rounds(series, window)


def _marks_rounds(first: Bools) -> bool:
    """Return whether the groups that begin at these marks have two ranges or more on average.

    A number or a time that changes with every range counts exchanges, and not rounds.
    """
    return bool(2 * np.count_nonzero(first) <= len(first))


def _turns(series: Series) -> Floats:
    """Return how many turns after its round's middle each range was made."""
    tag = series.tag
    first = changes(tag, series.time_s)
    place = group_places(first)
    _, path = np.unique(tag * MAX_ANCHORS + series.path, return_inverse=True)
    # Lost ranges move the later ones forward, so an anchor's turn is one of its latest places.
    turn = group_quantile(path, place, 0, NEARLY_ALL)[path]
    order_is_fixed = np.mean(np.diff(turn, prepend=0)[~first] > 0) > NEARLY_ALL
    if order_is_fixed:
        # An anchor that went unheard has still taken its turn.
        last_turn = group_quantile(tag, turn, 0, share=1.0)
        return np.asarray(turn - last_turn[tag] / 2)
    round_ = group_numbers(first)
    return np.asarray(place - group_mean(round_, place, 0)[round_])


def _real_negatives(range_m: Floats) -> bool:
    """Return whether the negative ranges vary as measurements do. A failure has one value."""
    negative_m = range_m[(range_m < 0) & (range_m > _LEAST_RANGE_M)]
    _, counts = np.unique(negative_m, return_counts=True)
    return len(counts) >= FEWEST_FOR_SCATTER and counts.max() < _MOST_ALIKE_SHARE * counts.sum()
