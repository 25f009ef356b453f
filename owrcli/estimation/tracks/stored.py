"""Fixes read back from a file: a few numbers for each, on disk by tag."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import Bools, Floats, Ints, take
from owrcli.common.grouped import GroupedColumns
from owrcli.common.limits import MAX_TAGS
from owrcli.common.reporter import Reporter
from owrcli.common.text import counted, listing
from owrcli.errors import OwrError
from owrcli.formats.arrow import MISSING, Names, floats, ints
from owrcli.recording.measurements.model import Epochs

# A file's status words are coded as they come, after these two.
OK = 0
EMPTY = 1
HORIZONTAL = "horizontal"
# A column with more words than this holds something other than statuses.
_MOST_STATUSES = 100


@dataclass(frozen=True)
class Fixes:
    """Some rows of a file of fixes. Only those whose status is `OK` have a position.

    `tag`, `status` and `left_out` are codes into the lists of their `StoredFixes`.
    """

    row: Ints  # in the file
    tag: Ints
    seq: Ints
    time_s: Floats
    position_m: Floats
    sigma_m: Floats
    correlation: Floats  # xy, xz and yz
    yaw_rad: Floats
    sigma_yaw_rad: Floats
    hdop: Floats
    anchors: Floats
    status: Ints
    is_horizontal: Bools  # its status is `OK`, though the file says that it has no height
    left_out: Ints

    @property
    def blinks(self) -> Epochs:
        """Each row's tag, sequence number and time."""
        return Epochs(self.tag, self.seq, self.time_s)

    @property
    def has_sigma(self) -> Bools:
        """Mark, axis by axis, the sigmas that were estimated."""
        return self.sigma_m > 0

    @property
    def height_solved(self) -> Bools:
        """Mark the rows whose z was solved for. A z that was given has a sigma of 0."""
        return np.asarray(~np.isnan(self.position_m[:, 2]) & (self.sigma_m[:, 2] != 0))


class StoredFixes:
    """A file of fixes, on disk. Iterating gives a few whole tags at a time, in the file's order.

    A row with no status is ok if it has a position. An ok row without one is `empty`. A
    horizontal row is read as ok with no z, and counted in `horizontal`.
    """

    def __init__(
        self, file: str, tables: Iterable[Any], ok_words: Sequence[str], reporter: Reporter
    ) -> None:
        self.file = file
        self._ok_words = ok_words
        # These are filled in as the tables are read.
        self.rows = 0
        self.horizontal = 0
        self._empty = 0
        self._tags = Names()
        self._statuses = Names(["ok", "empty"])
        self._lists = Names()
        self._statuses_with_position: set[int] = set()
        self._heights_m: set[float] = set()  # each table's lowest and highest
        self._by_tag = GroupedColumns(self._pieces(tables))

        self.parts = self._by_tag.parts
        self.tags = self._tags.names
        self.statuses = self._statuses.names
        self.left_out = self._lists.names
        words = [self.statuses[code] for code in sorted(self._statuses_with_position - {EMPTY})]
        if OK not in self._statuses_with_position and words:
            reporter.warn(
                "no_ok_status",
                f"{file}: no row's status is ok, so none counts. Those with a position say "
                f"{listing(words)}. To count them, give --ok with that word.",
            )

    @property
    def fixed_height(self) -> bool:
        """Whether all rows have one height, as they do when it is given."""
        return len(self._heights_m) == 1 and self.rows > 1

    def __iter__(self) -> Iterator[Fixes]:
        return map(self.read, self.parts)

    def read(self, part: tuple[int, int]) -> Fixes:
        """Return the rows of one of `parts`, in the file's order."""
        fixes = self._by_tag.read(*part)
        return take(fixes, np.argsort(fixes.row, kind="stable"))

    def _pieces(self, tables: Iterable[Any]) -> Iterator[tuple[Ints, Fixes]]:
        """Yield each table's tags and fixes, and refuse a file that cannot be one of fixes."""
        for table in tables:
            fixes = self._fixes(table)
            self.rows += len(table)
            heights_m = fixes.position_m[~np.isnan(fixes.position_m[:, 2]), 2]
            if len(heights_m):
                self._heights_m |= {heights_m.min(), heights_m.max()}
            self._empty += int(np.count_nonzero(fixes.status == EMPTY))
            if len(self._tags) > MAX_TAGS or len(self._statuses) > _MOST_STATUSES:
                raise OwrError(
                    f"{self.file} has more than the limits of {MAX_TAGS:,} tags or "
                    f"{_MOST_STATUSES} statuses. Check that those columns hold what their names "
                    "say."
                )
            yield fixes.tag, fixes
        if self.rows == 0:
            raise OwrError(f"{self.file} has a header but no rows. Check the step that wrote it.")
        if self._empty == self.rows:
            raise OwrError(
                f"{self.file}: none of its {counted(self.rows, 'row')} has a position in x and y. "
                "If other columns hold them, name those, as in --column x=HEADER."
            )

    def _status_codes(self, table: Any) -> tuple[Ints, Bools]:
        """Return the code of each row's status word, and a mark on the horizontal rows."""
        if "status" not in table.column_names:
            return np.full(len(table), OK, np.int32), np.zeros(len(table), dtype=bool)
        words = pc.utf8_lower(table["status"].cast(pa.string()))
        good_words = pa.array([HORIZONTAL, *(word.lower() for word in self._ok_words)])
        codes = self._statuses.encode(pc.if_else(pc.is_in(words, good_words), "ok", words))
        is_horizontal = pc.fill_null(pc.equal(words, HORIZONTAL), False)
        return np.where(codes == MISSING, OK, codes), is_horizontal.to_numpy(zero_copy_only=False)

    def _fixes(self, table: Any) -> Fixes:
        """Return the next table's rows."""

        def columns(*names: str, kind: type = np.float32) -> Floats:
            return np.stack([floats(table, name) for name in names], axis=1, dtype=kind)

        status, is_horizontal = self._status_codes(table)
        position_m = columns("x", "y", "z", kind=float)
        status[(status == OK) & np.isnan(position_m[:, 0] + position_m[:, 1])] = EMPTY
        has_x = ~np.isnan(position_m[:, 0])
        self._statuses_with_position.update(np.flatnonzero(np.bincount(status[has_x])))
        position_m[status != OK] = np.nan
        position_m[is_horizontal, 2] = np.nan
        is_horizontal = is_horizontal & (status == OK)
        self.horizontal += int(np.count_nonzero(is_horizontal))
        return Fixes(
            row=self.rows + np.arange(len(table)),
            tag=self._tags.encode(table["tag"]),
            seq=ints(table, "seq"),
            time_s=floats(table, "time"),
            position_m=position_m,
            sigma_m=columns("sigma_x", "sigma_y", "sigma_z"),
            correlation=columns("corr_xy", "corr_xz", "corr_yz"),
            yaw_rad=floats(table, "yaw").astype(np.float32),
            sigma_yaw_rad=floats(table, "sigma_yaw").astype(np.float32),
            hdop=floats(table, "hdop").astype(np.float32),
            anchors=ints(table, "anchors").astype(np.float32),
            status=status,
            is_horizontal=is_horizontal,
            left_out=self._lists.encode_column(table, "left_out"),
        )
