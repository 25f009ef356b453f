"""Tables of measurements that the radios or another program have already made, kept on disk."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable
from copy import copy
from typing import Any, Self

import numpy as np

from owrcli.common.arrays import Bools, Ints, Records
from owrcli.common.limits import BLINK_MARGIN_S, MAX_ANCHORS, MAX_TAGS
from owrcli.common.reporter import Reporter
from owrcli.common.spool import Spool, Window, cut_windows, sample_windows, windows_between
from owrcli.common.text import counted, listing
from owrcli.errors import OwrError
from owrcli.formats.anchors import Anchors
from owrcli.formats.arrow import Names, floats, ints
from owrcli.formats.options import ReadOptions
from owrcli.recording.clocks.methods import Sync
from owrcli.recording.clocks.timing import RadioTiming
from owrcli.recording.log.identity import LooseNames
from owrcli.recording.log.stream import seal
from owrcli.recording.measurements.source import Excerpt
from owrcli.recording.measurements.tag_shifts import TagShifts
from owrcli.recording.screening.tables import Screen

# A window's rows set the memory in use. Its length is kept between these two.
_WINDOW_ROWS = 200_000
_SHORTEST_WINDOW_S = 10
_LONGEST_WINDOW_S = 3600
# A table may name as many anchors again as a site can have, whose rows are skipped and counted.
MOST_IDS = 2 * MAX_ANCHORS


class StoredTable(ABC):
    """The part of a `MeasurementSource` that is common to tables of differences and of ranges.

    A row that names an anchor which is not in the anchors file loses its `value`, and so does one
    that the screen finds to hold no measurement.
    """

    record: np.dtype[Any]  # of one row on disk
    value: str  # the column of the measurement
    ends: tuple[str, ...]  # the columns of its anchors

    def __init__(
        self,
        file: str,
        tables: Iterable[Any],
        anchors: Anchors,
        options: ReadOptions,
        reporter: Reporter,
    ) -> None:
        self.file = file
        self.anchors = anchors
        self.spool = Spool(self.record)
        self._unsynced_lists = Names()

        tags = Names()
        ids = LooseNames(anchors.ids, anchors.file)
        screen = Screen(file, self.value, self.ends, "time" in options.units, reporter)
        batches = (self._to_records(table, tags, ids) for table in tables)
        is_named, lost = self._store(screen.screen(batches))
        if self.spool.rows == 0:
            raise OwrError(f"{file} has a header but no rows. Check how it was written.")
        if lost:
            self._report_strangers(lost, ids.names, is_named, reporter)
        ids.report(file, reporter)
        screen.report(ids.names)

        self.names = tags.names
        self.tags = tags.names
        self.unused: Counter[str] = Counter()
        self.sync: Sync = "smooth"  # whoever made the table has related the clocks
        self.tag_shifts: TagShifts | None = None
        self.like_anchors: Ints = np.zeros(0, dtype=int)
        self.reference_tags: Ints = np.zeros(0, dtype=int)
        self.windows = cut_windows(
            [self.spool], _WINDOW_ROWS, _SHORTEST_WINDOW_S, _LONGEST_WINDOW_S
        )

    def samples(self, rows: int) -> list[Window]:
        return sample_windows([self.spool], self.windows, rows)

    @abstractmethod
    def read(self, window: Window, margin_s: int = 0) -> Excerpt: ...

    def retimed(self, anchors: Anchors, timing: RadioTiming) -> Self:
        """Return the same table under another survey. It has no stamps for `timing` to change."""
        other = copy(self)
        other.anchors = anchors
        return other

    def less(self, tag_shifts: TagShifts) -> Self:
        other = copy(self)
        other.tag_shifts = tag_shifts
        return other

    def between(self, start_s: float, end_s: float, jobs: int | None) -> Self:
        other = copy(self)
        other.windows = windows_between(self.windows, start_s, end_s)
        return other

    def _records_around(self, window: Window, margin_s: int) -> Records:
        """Read a window with its margins, and a little more for the epochs at their edges."""
        reach_s = BLINK_MARGIN_S + margin_s
        return self.spool.read(window.start - reach_s, window.end + reach_s)

    def _first_window_records(self) -> Records:
        """Read the rows by which the habits of the whole table are judged."""
        return self.spool.read(self.windows[0].start, self.windows[0].end)

    def _to_records(self, table: Any, tags: Names, ids: Names) -> Records:
        """Return a batch of rows as records, with a code in place of each name."""
        records = np.empty(len(table), self.record)
        for name in self.record.names or ():
            if name == "seq":
                records[name] = ints(table, name)
            elif name == "tag":
                records[name] = tags.encode(table[name])
            elif name in self.ends:
                records[name] = ids.encode(table[name])
            elif name == "unsynced":
                records[name] = self._unsynced_lists.encode_column(table, name)
            else:
                records[name] = floats(table, name)
        if len(tags) > MAX_TAGS or len(ids) > MOST_IDS:
            raise OwrError(
                f"{self.file} has more ids than the limits of {MAX_TAGS:,} tags and "
                f"{MOST_IDS:,} anchors. Check that its id columns hold ids."
            )
        return records

    def _store(self, batches: Iterable[Records]) -> tuple[Bools, Counter[int]]:
        """Write the rows to disk. A stranger is an anchor that is not in the anchors file.

        Returns a mark on each of that file's anchors that a row names, and how many values were
        lost to each stranger's code.
        """
        anchor_count = len(self.anchors.ids)
        is_named = np.zeros(anchor_count, dtype=bool)
        lost: Counter[int] = Counter()
        for records in batches:
            ends = np.stack([records[name] for name in self.ends])
            is_named[ends[ends < anchor_count]] = True
            names_stranger = (ends >= anchor_count).any(axis=0)
            has_value = ~np.isnan(records[self.value])  # a kit's empty slot is no loss
            lost.update(ends[:, names_stranger & has_value].max(axis=0).tolist())
            records[self.value][names_stranger] = np.nan
            self.spool.append(records)
        seal(self.spool, self.file)
        return is_named, lost

    def _report_strangers(
        self, lost: Counter[int], names: list[str], is_named: Bools, reporter: Reporter
    ) -> None:
        """Warn of the strangers, or refuse a table that names under two of the site's anchors."""
        anchors = self.anchors
        strangers = listing([names[code] for code in sorted(lost)])
        if np.count_nonzero(is_named) < 2:
            raise OwrError(
                f"{self.file}: its anchors ({strangers}) are not in {anchors.file}, which has "
                f"{listing(anchors.ids)}. Give this site's anchors file."
            )
        reporter.warn(
            "unknown_receiver",
            f"{self.file}: anchor {strangers} is not in {anchors.file}, so "
            f"{counted(lost.total(), self.value)} cannot be used. Add its position.",
            anchors=[names[code] for code in sorted(lost)],
        )
