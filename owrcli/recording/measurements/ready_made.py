"""Tables of measurements that the radios or another program have already made, kept on disk."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable
from copy import copy
from typing import Any, Self

import numpy as np

from owrcli.common.arrays import Ints, Records
from owrcli.common.limits import MAX_ANCHORS, MAX_TAGS
from owrcli.common.reporter import Reporter
from owrcli.common.spool import Spool, Window, cut_windows, sample_windows
from owrcli.common.text import counted, listing
from owrcli.errors import OwrError
from owrcli.formats.anchors import Anchors
from owrcli.formats.arrow import Names, floats, ints
from owrcli.formats.options import ReadOptions
from owrcli.recording.clocks.timing import RadioTiming
from owrcli.recording.log.identity import LooseNames
from owrcli.recording.log.stream import seal
from owrcli.recording.measurements.source import Excerpt, Sync
from owrcli.recording.screening.tables import Screen

_WINDOW_ROWS = 200_000
_WINDOW_S = (10, 3600)
# A table may name as many anchors again as a site can have, whose rows are skipped and counted.
_MOST_IDS = 2 * MAX_ANCHORS


class StoredTable(ABC):
    """The part of a source that is common to differences and ranges.

    A row that names an anchor which is not in the anchors file loses its `value`, and so does one
    that the screen finds to hold no measurement.
    """

    record: np.dtype[Any]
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
        self.file, self.anchors, self.spool = file, anchors, Spool(self.record)
        tags, ids, self._lists = Names(), LooseNames(anchors.ids, anchors.file), Names()
        used, strange = np.zeros(len(anchors.ids), dtype=bool), Counter[int]()
        screen = Screen(file, self.value, self.ends, "time" in options.units, reporter)
        for records in screen.screened(self._records(table, tags, ids) for table in tables):
            ends = np.stack([records[name] for name in self.ends])
            used[ends[ends < len(used)]] = True
            foreign = (ends >= len(used)).any(axis=0)
            lost = foreign & ~np.isnan(records[self.value])  # and not a kit's empty slot
            strange.update(ends[:, lost].max(axis=0).tolist())
            records[self.value][foreign] = np.nan
            self.spool.append(records)
        seal(self.spool, file)
        if self.spool.rows == 0:
            raise OwrError(f"{file} has a header but no rows. Check how it was written.")
        if strangers := [ids.names[code] for code in sorted(strange)]:
            _check_strangers(file, strangers, {ids.names[n] for n in np.flatnonzero(used)}, anchors)
            reporter.warn(
                "unknown_receiver",
                f"{file}: anchor {listing(strangers)} is not in {anchors.file}, so "
                f"{counted(strange.total(), self.value)} cannot be used. Add its position.",
            )
        ids.report(file, reporter)
        screen.report(ids.names)
        self.names = self.tags = tags.names
        self.unused = Counter[str]()
        self.sync: Sync = "smooth"  # whoever made the table has related the clocks
        self.like_anchors: Ints = np.zeros(0, dtype=int)
        self.windows = cut_windows([self.spool], _WINDOW_ROWS, *_WINDOW_S)

    def _records(self, table: Any, tags: Names, ids: Names) -> Records:
        records = np.empty(len(table), self.record)
        records["seq"], records["tag"] = ints(table, "seq"), tags.encode(table["tag"])
        for name in self.record.names or ():
            if name in self.ends:
                records[name] = ids.encode(table[name])
            elif name == "unsynced":
                records[name] = self._lists.encode_column(table, name)
            elif name not in ("seq", "tag"):
                records[name] = floats(table, name)
        if len(tags) > MAX_TAGS or len(ids) > _MOST_IDS:
            raise OwrError(
                f"{self.file} has more ids than the limits of {MAX_TAGS:,} tags and "
                f"{_MOST_IDS:,} anchors. Check that its id columns hold ids."
            )
        return records

    def samples(self, rows: int) -> list[Window]:
        return sample_windows([self.spool], self.windows, rows)

    @abstractmethod
    def read(self, window: Window, margin_s: int = 0) -> Excerpt: ...

    def retimed(self, anchors: Anchors, timing: RadioTiming) -> Self:
        """A table has no stamps to time, so only its survey changes."""
        other = copy(self)
        other.anchors = anchors
        return other


def _check_strangers(file: str, strangers: list[str], used: set[str], anchors: Anchors) -> None:
    if len(used) < 2:
        raise OwrError(
            f"{file}: its anchors ({listing(strangers)}) are not in {anchors.file}, which has "
            f"{listing(anchors.ids)}. Give this site's anchors file."
        )
