"""Tables whose cells already have types: Arrow tables, data frames and Parquet."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from os import PathLike
from typing import Any, Protocol, TypeAlias

import numpy as np
import pyarrow as pa

from owrcli.errors import OwrError
from owrcli.formats.files.source import PathName, Source
from owrcli.formats.text.delimited import Cells
from owrcli.formats.values.cells import is_typed_time

# A batch takes about the same memory however wide its table is.
_BATCH_CELLS = 7 << 17
# Parquet is read through a buffer of this size, so that no whole row group need be in memory.
_PARQUET_BUFFER_BYTES = 1 << 20
# What Arrow calls a pandas index that has no name.
_UNNAMED_INDEX = "__index_level_0__"


class DataFrame(Protocol):
    """An Arrow table, or a pandas or polars data frame."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


# A file's name, "-" for standard input, or a table in memory.
TableInput: TypeAlias = PathName | DataFrame


def is_name(given: object) -> bool:
    """Whether an input names a file, and is not a table in memory."""
    return isinstance(given, str | PathLike)


class TypedTable(ABC):
    """Named columns, to be read a piece at a time."""

    name: str
    headers: list[str]
    unit = "row"

    @abstractmethod
    def pieces(self, headers: list[str], ids: list[str]) -> Iterator[Cells]:
        """Yield those columns, of which `ids` hold ids."""

    @abstractmethod
    def close(self) -> None: ...


def _numbered(pieces: Iterable[Any]) -> Iterator[Cells]:
    """Give the rows of successive pieces their numbers, from 1."""
    row = 1
    for piece in pieces:
        yield Cells(piece, lines=np.arange(row, row + len(piece)), broken=[])
        row += len(piece)


def _rows_at_once(headers: list[str]) -> int:
    return _BATCH_CELLS // (len(headers) + 1)


def _from_frame(frame: Any) -> Any:
    """Return a data frame as an Arrow table.

    pandas allows a column of mixed types, which becomes text, and an index of times with no name.
    """
    try:
        table = pa.table(frame)
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        mixed = [name for name, kind in dict(frame.dtypes).items() if str(kind) == "object"]
        table = pa.table(frame.astype(dict.fromkeys(mixed, "string")))
    names = [
        "datetime" if field.name == _UNNAMED_INDEX and is_typed_time(field.type) else field.name
        for field in table.schema
    ]
    return table.rename_columns(names)


class MemoryTable(TypedTable):
    """An Arrow table or a data frame that the caller holds."""

    def __init__(self, frame: Any) -> None:
        if not hasattr(frame, "__arrow_c_stream__"):
            remedy = "Collect it first" if hasattr(frame, "collect") else "Give one of those"
            raise OwrError(
                f"A {type(frame).__name__} is not a file's name, an Arrow table or a data frame. "
                f"{remedy}."
            )
        try:
            self._table = frame if isinstance(frame, pa.Table) else _from_frame(frame)
        except (pa.ArrowException, TypeError, ValueError) as error:
            raise OwrError(
                f"The data frame cannot be read ({error}). Give each column one type, and a name "
                "of its own."
            ) from error
        self.name = "the table"
        self.headers = self._table.column_names

    def pieces(self, headers: list[str], ids: list[str]) -> Iterator[Cells]:
        places = [self.headers.index(header) for header in headers]
        return _numbered(self._table.select(places).to_batches(_rows_at_once(headers)))

    def close(self) -> None:
        """There is no file."""


class ParquetTable(TypedTable):
    """A Parquet file, of which only the wanted columns are read."""

    def __init__(self, source: Source) -> None:
        import pyarrow.parquet as pq  # only Parquet's users pay for the import

        self.name = source.name
        self._source = source
        try:
            self.headers = pq.read_schema(source.seekable()).names
        except (OSError, ValueError, pa.ArrowException) as error:
            raise self._damaged(error) from error

    def pieces(self, headers: list[str], ids: list[str]) -> Iterator[Cells]:
        import pyarrow.parquet as pq

        try:
            file = pq.ParquetFile(
                self._source.seekable(),
                read_dictionary=ids,
                buffer_size=_PARQUET_BUFFER_BYTES,
                pre_buffer=False,
            )
            pieces = file.iter_batches(_rows_at_once(headers), columns=headers, use_threads=False)
            for cells in _numbered(pieces):
                cells.table.validate(full=True)
                yield cells
        except (OSError, ValueError, KeyError, pa.ArrowException) as error:
            raise self._damaged(error) from error

    def close(self) -> None:
        self._source.close()

    def _damaged(self, error: Exception) -> OwrError:
        return OwrError(f"{self.name} is damaged Parquet ({error}). Copy it again.")
