"""A table of two-way ranges as a source of measurements."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from owrcli.common.arrays import Bools, Records, changes, order_by
from owrcli.common.context import Context
from owrcli.common.limits import BLINK_MARGIN_S, MAX_RANGE_M
from owrcli.common.spool import Window
from owrcli.common.text import counted
from owrcli.errors import OwrError
from owrcli.files.anchors import Anchors
from owrcli.files.arrow import MISSING
from owrcli.measurements.model import Measurements
from owrcli.measurements.ready_made import ReadyMade
from owrcli.measurements.rounds import Series, range_rounds

# Ranges are in another unit if they are typically this many times the site's size, and longer than
# the radios' whole delay would make them.
_SITE_SIZES = 10.0
_WHOLE_DELAY_M = 160.0


class StoredRanges(ReadyMade):
    record = np.dtype(
        [("time", "f8"), ("range", "f8"), ("seq", "i8"), ("tag", "i4"), ("anchor", "i4")]
    )
    value, ends = "range", ("anchor",)

    def __init__(
        self, file: str, tables: Iterable[Any], anchors: Anchors, context: Context
    ) -> None:
        super().__init__(file, tables, anchors, context)
        range_m = self.spool.read(self.windows[0].start, self.windows[0].end)["range"]
        usual_m = np.median(range_m[range_m > 0]) if (range_m > 0).any() else 0
        size_m = np.linalg.norm(np.ptp(anchors.position_m, axis=0))
        if size_m and usual_m > _SITE_SIZES * size_m + _WHOLE_DELAY_M:
            raise OwrError(
                f"{file}: a typical range is {usual_m:,.0f}, on a site that is {size_m:.0f} m "
                "across, so these are not metres. Give their unit, as in --unit range=mm."
            )

    def as_epochs(self, records: Records) -> tuple[Records, Bools]:
        """Return the rows, each marked as an epoch of its own."""
        records["range"][~_usable(records)] = np.nan
        return records, np.ones(len(records), dtype=bool)

    def skipped(self) -> str:
        empty = self._count_unused()
        return f"; skipped {counted(empty, 'row')} with no usable range" if empty else ""

    def read(self, window: Window, margin_s: int = 0) -> Measurements:
        reach_s = BLINK_MARGIN_S + margin_s
        records = self.spool.read(window.start - reach_s, window.end + reach_s)
        usable = _usable(records)
        empty = ~usable & window.holds(records["time"] - window.start)
        self.unused[window] = Counter(empty=int(empty.sum()))
        records = records[usable]
        records = records[order_by(records["tag"], records["time"])]
        tag, anchor = (records[name].astype(int) for name in ("tag", "anchor"))
        series = Series(
            tag, anchor, records["time"] - window.start, records["range"], 0.0 * tag, np.nan * tag
        )
        # A number or a time that changes with every range counts exchanges, and not rounds.
        seq, time_s = records["seq"], records["time"]
        if (seq != MISSING).all() and 2 * changes(tag, seq).sum() <= len(tag):
            found = range_rounds(series, window, changes(tag, seq), seq)
        elif 2 * changes(tag, time_s).sum() <= len(tag):
            found = range_rounds(series, window, changes(tag, time_s))
        else:
            found = range_rounds(series, window)
        near = window.holds(found.epochs.time_s - window.start, margin_s)
        return found.select(np.flatnonzero(near | found.own)).in_order()


def _usable(records: Records) -> Bools:
    """Radios print a failed exchange as zero, or as a huge or negative number."""
    return np.asarray((records["range"] > 0) & (records["range"] < MAX_RANGE_M))
