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
from owrcli.formats.arrow import Names, floats, ints
from owrcli.recording.measurements.model import Epochs

OK, EMPTY = 0, 1
HORIZONTAL = "horizontal"
_MOST_STATUSES = 100


@dataclass(frozen=True)
class Fixes:
    """`status` and `left_out` are codes into the lists beside them. `correlation`: xy, xz, yz."""

    row: Ints  # in the file
    tag: Ints
    seq: Ints
    time_s: Floats
    position_m: Floats
    sigma_m: Floats
    correlation: Floats
    hdop: Floats
    anchors: Floats
    status: Ints
    left_out: Ints

    @property
    def blinks(self) -> Epochs:
        return Epochs(self.tag, self.seq, self.time_s)

    @property
    def has_sigma(self) -> Bools:
        """Mark, axis by axis, the sigmas that were estimated."""
        return self.sigma_m > 0

    @property
    def height_solved(self) -> Bools:
        """A fixes table has no z where it is flat, and a sigma_z of 0 where z was given."""
        return np.asarray(~np.isnan(self.position_m[:, 2]) & (self.sigma_m[:, 2] != 0))


class StoredFixes:
    """Iterating gives a few whole tags at a time, each time in the file's order.

    A row with no status is ok if it has a position. An ok row without one is `empty`. A
    horizontal row is read as ok with no z, and counted in `horizontal`.
    """

    def __init__(
        self, file: str, tables: Iterable[Any], ok_words: Sequence[str], reporter: Reporter
    ) -> None:
        self._ok_words = ok_words
        self.file, self.rows, self.horizontal = file, 0, 0
        self._tags, self._statuses, self._lists = Names(), Names(["ok", "empty"]), Names()
        self._placed: set[int] = set()
        self._empty = 0
        self._heights_m: set[float] = set()
        self._by_tag = GroupedColumns(self._pieces(tables))
        self.parts = self._by_tag.parts
        self.tags, self.statuses = self._tags.names, self._statuses.names
        self.left_out = self._lists.names
        words = [self.statuses[code] for code in sorted(self._placed - {EMPTY})]
        if OK not in self._placed and words:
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
        fixes = self._by_tag.read(*part)
        return take(fixes, np.argsort(fixes.row, kind="stable"))

    def _pieces(self, tables: Iterable[Any]) -> Iterator[tuple[Ints, Fixes]]:
        for table in tables:
            fixes = self._fixes(table)
            self.rows += len(table)
            if len(heights_m := fixes.position_m[~np.isnan(fixes.position_m[:, 2]), 2]):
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

    def _fixes(self, table: Any) -> Fixes:
        def columns(*names: str, kind: type = np.float32) -> Floats:
            return np.stack([floats(table, name) for name in names], axis=1, dtype=kind)

        status: Ints = np.full(len(table), OK, np.int32)
        level = np.zeros(len(table), dtype=bool)
        if "status" in table.column_names:
            lower = pc.utf8_lower(table["status"].cast(pa.string()))
            good = pa.array([HORIZONTAL, *(word.lower() for word in self._ok_words)])
            level = pc.fill_null(pc.equal(lower, HORIZONTAL), False).to_numpy(zero_copy_only=False)
            status = self._statuses.encode(pc.if_else(pc.is_in(lower, good), "ok", lower))
            status = np.maximum(status, OK)
        position_m = columns("x", "y", "z", kind=float)
        status[(status == OK) & np.isnan(position_m[:, 0] + position_m[:, 1])] = EMPTY
        self._placed.update(np.flatnonzero(np.bincount(status[~np.isnan(position_m[:, 0])])))
        position_m[status != OK], position_m[level, 2] = np.nan, np.nan
        self.horizontal += int(np.count_nonzero(level & (status == OK)))
        return Fixes(
            row=self.rows + np.arange(len(table)),
            tag=self._tags.encode(table["tag"]),
            seq=ints(table, "seq"),
            time_s=floats(table, "time"),
            position_m=position_m,
            sigma_m=columns("sigma_x", "sigma_y", "sigma_z"),
            correlation=columns("corr_xy", "corr_xz", "corr_yz"),
            hdop=columns("hdop")[:, 0],
            anchors=ints(table, "anchors").astype(np.float32),
            status=status,
            left_out=self._lists.encode_column(table, "left_out"),
        )
