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
from owrcli.common.limits import BLINK_MARGIN_S, MAX_ANCHORS, MAX_RANGE_M
from owrcli.common.reporter import Reporter
from owrcli.common.robust import NEARLY_ALL
from owrcli.common.spool import Window
from owrcli.errors import OwrError
from owrcli.formats.anchors import Anchors
from owrcli.formats.arrow import MISSING
from owrcli.formats.options import ReadOptions
from owrcli.recording.measurements.ready_made import StoredTable
from owrcli.recording.measurements.rounds import Series, at_instants, range_rounds
from owrcli.recording.measurements.source import Excerpt

# Ranges are in another unit if they are typically this many times the site's size, and longer than
# the radios' whole delay would make them.
_SITE_SIZES = 10.0
# What a DW1000's two antenna delays add to a range, if the firmware takes none of it off.
WHOLE_DELAY_M = 154.6


class StoredRanges(StoredTable):
    """Where each round has one time for all its ranges, they are `spacing_s` apart about it."""

    record = np.dtype(
        [("time", "f8"), ("range", "f8"), ("seq", "i8"), ("tag", "i4"), ("anchor", "i4")]
    )
    value, ends = "range", ("anchor",)

    def __init__(
        self,
        file: str,
        tables: Iterable[Any],
        anchors: Anchors,
        options: ReadOptions,
        reporter: Reporter,
    ) -> None:
        super().__init__(file, tables, anchors, options, reporter)
        records = self.spool.read(self.windows[0].start, self.windows[0].end)
        records = records[order_by(records["tag"], records["time"])]
        range_m, first = records["range"], changes(records["tag"], records["time"])
        step_s = np.diff(records["time"][first])[~changes(records["tag"][first])[1:]]
        self.shares_times, self.spacing_s = len(step_s) > 0 and 2 * first.sum() <= len(first), 0.0
        self.longest_turn_s = float(np.median(step_s) * first.mean()) if len(step_s) else 0.0
        usual_m = np.median(range_m[range_m > 0]) if (range_m > 0).any() else 0
        size_m = np.linalg.norm(np.ptp(anchors.position_m, axis=0))
        if size_m and usual_m > _SITE_SIZES * size_m + WHOLE_DELAY_M:
            raise OwrError(
                f"{file}: a typical range is {usual_m:,.0f}, on a site that is {size_m:.0f} m "
                "across, so these are not metres. Give their unit, as in --unit range=mm."
            )

    def as_epochs(self, records: Records) -> tuple[Records, Bools]:
        """Return the rows, each marked as an epoch of its own."""
        records["range"][~_usable(records)] = np.nan
        return records, np.ones(len(records), dtype=bool)

    def read(self, window: Window, margin_s: int = 0) -> Excerpt:
        reach_s = BLINK_MARGIN_S + margin_s
        records = self.spool.read(window.start - reach_s, window.end + reach_s)
        usable = _usable(records)
        empty = ~usable & window.holds(records["time"] - window.start)
        unused = Counter(empty=int(empty.sum()))
        records = records[records["anchor"] < len(self.anchors.ids)]
        records = records[order_by(records["tag"], records["time"])]
        tag, anchor = (records[name].astype(int) for name in ("tag", "anchor"))
        # A failed exchange still shows whose turn it was, so it stays until the rounds are cut.
        seq, time_s, usable = records["seq"], records["time"] - window.start, _usable(records)
        range_m, variance_m2 = np.where(usable, records["range"], 0), np.where(usable, 0, np.inf)
        series = Series(tag, anchor, time_s, range_m, variance_m2, np.nan * tag)
        if self.spacing_s and len(tag):
            made_s = time_s + self.spacing_s * _turns(tag, anchor, changes(tag, time_s))
            series = replace(series, value_m=at_instants(replace(series, time_s=made_s), time_s))
        # A number or a time that changes with every range counts exchanges, and not rounds.
        if (seq != MISSING).all() and 2 * changes(tag, seq).sum() <= len(tag):
            measured = range_rounds(series, window, changes(tag, seq), seq)
        elif 2 * changes(tag, time_s).sum() <= len(tag):
            measured = range_rounds(series, window, changes(tag, time_s))
        else:
            measured = range_rounds(series, window)
        measured = measured.synced()
        measured = measured.select(np.flatnonzero(measured.sizes))
        return Excerpt(measured.around(window, margin_s), unused)

    def spaced(self, spacing_s: float) -> "StoredRanges":
        """Return the same table, with each round's ranges taken to be this far apart in time."""
        other = copy(self)
        other.spacing_s = spacing_s
        return other


def _turns(tag: Ints, anchor: Ints, first: Bools) -> Floats:
    """Return how many turns after its round's middle each range was made."""
    round_, place = group_numbers(first), group_places(first)
    path = np.unique(tag * MAX_ANCHORS + anchor, return_inverse=True)[1]
    # Lost ranges move the later ones forward, so an anchor's turn is one of its latest places.
    usual = group_quantile(path, place, 0, NEARLY_ALL)[path]
    if np.mean(np.diff(usual, prepend=0)[~first] > 0) > NEARLY_ALL:
        # An anchor that went unheard has still taken its turn.
        return np.asarray(usual - group_quantile(tag, usual, 0, 1.0)[tag] / 2)
    return np.asarray(place - group_mean(round_, place, 0)[round_])


def _usable(records: Records) -> Bools:
    """Radios print a failed exchange as zero, or as a huge or negative number."""
    return np.asarray((records["range"] > 0) & (records["range"] < MAX_RANGE_M))
