"""Move columns between Arrow and numpy, and give ids integer codes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from owrcli.common.arrays import Bools, Floats, Ints, changes

# Stands for an empty cell in integer arrays: no id code, stamp or sequence number is negative.
MISSING = -1


def as_array(column: Any) -> Any:
    """Return a column as one Arrow array."""
    if not isinstance(column, pa.ChunkedArray):
        return column
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def to_numpy(column: Any, empty: Any) -> NDArray[Any]:
    """Return a column's values, with `empty` in its empty cells."""
    column = as_array(column)
    if column.null_count:
        column = pc.fill_null(column, empty)
    values: NDArray[Any] = column.to_numpy(zero_copy_only=False)
    return values


def floats(table: Any, name: str) -> Floats:
    """Return a column with NaN for empty cells, or all NaN if the table lacks it."""
    present = name in table.column_names
    return to_numpy(table[name], np.nan) if present else np.full(len(table), np.nan)


def ints(table: Any, name: str) -> Ints:
    """Return a column with MISSING for empty cells, or all MISSING if the table lacks it."""
    present = name in table.column_names
    return to_numpy(table[name], MISSING) if present else np.full(len(table), MISSING)


def flags(column: Any) -> Bools:
    """Return a column of booleans, with False for empty cells."""
    return to_numpy(column, False)


def from_floats(values: Floats) -> Any:
    """Return a column that is empty where the values are NaN."""
    values = np.ascontiguousarray(values, dtype=float)
    valid = np.packbits(~np.isnan(values), bitorder="little")
    buffers = [pa.py_buffer(valid), pa.py_buffer(values)]
    return pa.Array.from_buffers(pa.float64(), len(values), buffers)


def from_ints(values: Ints) -> Any:
    """Return a column that is empty where the values are MISSING."""
    return pa.array(values.astype(np.int64, copy=False), mask=values == MISSING)


def from_codes(codes: Ints, names: Sequence[str]) -> Any:
    """Return a column of the names with those codes, which is empty where they are MISSING."""
    return pa.array(names, pa.string()).take(pa.array(codes, mask=codes == MISSING))


class Names:
    """Gives each id a small integer code, in order of first appearance."""

    def __init__(self, known: Sequence[str] = ()) -> None:
        self._codes = {name: code for code, name in enumerate(known)}

    def __len__(self) -> int:
        return len(self._codes)

    @property
    def names(self) -> list[str]:
        return list(self._codes)

    def encode_column(self, table: Any, name: str) -> Ints:
        """As `encode`, for a column that the table may lack."""
        present = name in table.column_names
        return self.encode(table[name]) if present else np.full(len(table), MISSING, np.int32)

    def encode(self, column: Any) -> Ints:
        """Return the codes of a column of ids, with MISSING for empty cells."""
        column = as_array(column)
        if not pa.types.is_dictionary(column.type):
            column = column.dictionary_encode()
        entries = column.dictionary.to_pylist()
        known = [self._codes.get(name, MISSING) for name in entries]
        # Empty cells point at one more entry, after the dictionary's own.
        place = to_numpy(column.indices.cast(pa.int32()), len(entries))
        codes = np.array([*known, MISSING], np.int32)
        if MISSING in known:
            # A dictionary may list ids that no row uses.
            for entry in pc.unique(column.indices).drop_null().to_pylist():
                if entries[entry] is not None:
                    codes[entry] = self._codes.setdefault(entries[entry], len(self._codes))
        return codes.take(place)


def id_lists(row: Ints, code: Ints, rows: int, ids: Sequence[str]) -> Any:
    """Return a column with each row's ids joined by |, given pairs that are sorted by row."""
    first = changes(row)
    offsets = np.append(np.flatnonzero(first), len(row)).astype(np.int32)
    lists = pa.ListArray.from_arrays(offsets, from_codes(code, ids))
    place = np.full(rows, MISSING)
    place[row[first]] = np.arange(len(lists))
    return pc.binary_join(lists, "|").take(pa.array(place, mask=place == MISSING))


def joined_lines(lines: Any) -> bytes:
    """Return a column of text as lines, each of which ends in a line feed."""
    joined = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")
    data: bytes = joined[0].as_buffer().to_pybytes()
    return data + b"\n"


def matches(text: Any, pattern: str) -> Bools:
    """Mark the cells in which an RE2 pattern is found. It is found in no empty cell."""
    return flags(pc.match_substring_regex(text, pattern))


def with_column(table: Any, name: str, column: Any) -> Any:
    """Replace a column, or add it at the end."""
    if name in table.column_names:
        return table.set_column(table.column_names.index(name), name, column)
    return table.append_column(name, column)
