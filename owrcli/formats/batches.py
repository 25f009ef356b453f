"""What every kind of open file offers: batches of checked and typed rows."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.common.arrays import Ints
from owrcli.common.spool import Shelf
from owrcli.errors import OwrError
from owrcli.formats.tables import TableSpec
from owrcli.formats.values.skipped import BadLines


@dataclass(frozen=True)
class Batch:
    """Typed rows, each one's line in the file, and the lines skipped among them."""

    table: Any
    lines: Ints
    bad: BadLines


class Reader(ABC):
    """One open table. `unit` is what its line numbers count."""

    name: str
    unit: str
    spec: TableSpec
    carries_anchors = False  # whether its rows give their anchors' positions
    from_kit = False  # whether a format description reads it
    unnamed_ids = False  # whether a column with no header was taken for the ids
    in_degrees = False  # whether it has latitude and longitude in place of x and y
    states_units = False  # whether the file or --unit says what unit its positions are in
    up = "z"  # the axis that points up in this kind of file

    @abstractmethod
    def batches(self, strict: bool = False) -> Iterator[Batch]:
        """Yield the rows, then report what was skipped and close the file.

        With `strict`, a line that cannot be read is an error.
        """

    @abstractmethod
    def close(self) -> None: ...

    def where(self, line: int) -> str:
        return f"{self.name}, {self.unit} {line}"

    def read_all(self, strict: bool = False, enough: float = np.inf) -> Batch:
        """Return a table that fits in memory, or `enough` rows of it. It must have a row."""
        batches: list[Batch] = []
        for batch in self.batches(strict):
            batches.append(batch)
            if sum(len(one.table) for one in batches) >= enough:
                break
        if not batches:
            raise OwrError(f"{self.name} has a header but no rows. Check how it was written.")
        table = pa.concat_tables([batch.table for batch in batches], promote_options="default")
        return Batch(table, np.concatenate([batch.lines for batch in batches]), BadLines())


class ShelvedReader(Reader):
    """A file that has been read to disk, so that its rows can be gone through again."""

    def __init__(self, reader: Reader) -> None:
        self.name = reader.name
        self.unit = reader.unit
        self.spec = reader.spec
        self.carries_anchors = reader.carries_anchors
        self.from_kit = reader.from_kit
        self._shelf = Shelf.of(reader.batches())

    def batches(self, strict: bool = False) -> Iterator[Batch]:
        return iter(self._shelf)

    def close(self) -> None:
        """The file itself is closed already."""


class TablesReader(Reader):
    """Rows that this run has made itself."""

    unit = "row"

    def __init__(self, name: str, spec: TableSpec, tables: Iterable[Any]) -> None:
        self.name = name
        self.spec = spec
        self._tables = tables

    def batches(self, strict: bool = False) -> Iterator[Batch]:
        for table in self._tables:
            if len(table):
                yield Batch(table, np.arange(len(table)), BadLines())

    def close(self) -> None:
        """There is no file."""
