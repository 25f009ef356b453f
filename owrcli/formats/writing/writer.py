"""Write tables as CSV, Parquet, JSON Lines or TUM, chosen by the file's ending."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import Floats
from owrcli.common.parallel import ordered_map
from owrcli.common.text import printable
from owrcli.errors import OwrError
from owrcli.formats.arrow import as_array, floats
from owrcli.formats.documents import to_json
from owrcli.formats.files.source import PathName
from owrcli.formats.options import Reading
from owrcli.formats.tables import FIXES, TRUTH, USUAL_DECIMALS, TableSpec
from owrcli.formats.values.cells import FORMULA_START
from owrcli.formats.writing.output import open_output
from owrcli.formats.writing.tum import poses

TABLE_FORMATS = ("csv", "parquet", "jsonl", "tum")
# The endings that are not their format's own name.
_ENDINGS = {".pq": "parquet", ".ndjson": "jsonl", ".txt": "csv", "": "csv"}
_CODECS = {".gz": "gzip", ".zst": "zstd"}
# Rows are turned into text this many at a time, which bounds the memory that it takes.
_ROWS_AT_ONCE = 1 << 15
# Just under what an int64 holds.
_LARGEST_SCALED = 9e18
_FORMULA = re.compile(FORMULA_START, re.DOTALL)


def table_format(path: PathName | None, chosen: str | None = None) -> tuple[str, str | None]:
    """Return the format and the compression that an output's name asks for."""
    name = Path(path or "-")
    codec = _CODECS.get(name.suffix.lower())
    ending = (name.with_suffix("") if codec else name).suffix.lower()
    found = chosen or _ENDINGS.get(ending, ending[1:])
    if found not in TABLE_FORMATS or (codec and found == "parquet"):
        raise OwrError(
            f"{path}: cannot tell the format from this ending. Use .csv, .parquet, .jsonl or "
            ".tum; text formats may add .gz or .zst."
        )
    return found, codec


@dataclass(frozen=True)
class TableOutput:
    """An open file that is to hold one table."""

    stream: IO[bytes]
    spec: TableSpec
    format: str
    codec: str | None
    name: str
    reading: Reading

    def write(self, tables: Iterable[Any]) -> None:
        """Write successive pieces of the table. There must be one piece at least, if empty."""
        if self.format == "parquet":
            _write_parquet(tables, self.stream)
            return
        if self.format == "csv" and self.stream.isatty():
            tables = map(_printable, tables)
        if self.format == "tum":
            tables = poses(tables, self.name, self.reading)
        as_text = {"csv": _csv, "jsonl": _jsonl, "tum": _tum}[self.format]
        for text in as_text(_pieces(tables), self.spec):
            # Compressed members may be joined, so each piece is packed on its own.
            self.stream.write(pa.compress(text, self.codec) if self.codec else text)


@contextmanager
def open_table_output(
    spec: TableSpec, path: PathName | None, chosen: str | None, reading: Reading
) -> Iterator[TableOutput]:
    """Open a table's file before the work that fills it, so that a bad name costs no time."""
    found, codec = table_format(path, chosen)
    name = "standard output" if path in (None, "-") else str(path)
    if found == "tum" and spec not in (FIXES, TRUTH):
        raise OwrError(f"{name}: only positions can be written as TUM. Use .csv or .parquet.")
    with open_output(path) as stream:
        yield TableOutput(stream, spec, found, codec, name, reading)


def write_tables(
    tables: Iterable[Any], spec: TableSpec, path: PathName | None, chosen: str | None = None
) -> None:
    """Write successive pieces of one table. `chosen` is a format that overrules the ending."""
    with open_table_output(spec, path, chosen, Reading()) as output:
        output.write(tables)


def write_json(document: Any, path: PathName | None) -> None:
    with open_output(path) as stream:
        stream.write(json.dumps(to_json(document), indent=2, allow_nan=False).encode() + b"\n")


def _printable(table: Any) -> Any:
    """Spell out control characters, which a terminal would obey."""
    for place, column in enumerate(table.columns):
        if not (pa.types.is_floating(column.type) or pa.types.is_integer(column.type)):
            spelled = _spell_words(as_array(column), printable)
            table = table.set_column(place, table.column_names[place], spelled)
    return table


def _pieces(tables: Iterable[Any]) -> Iterator[Any]:
    """Cut tables into small pieces. An empty one stays, since it has the header."""
    for table in tables:
        for start in range(0, max(len(table), 1), _ROWS_AT_ONCE):
            yield table.slice(start, _ROWS_AT_ONCE)


def _write_parquet(tables: Iterable[Any], stream: IO[bytes]) -> None:
    import pyarrow.parquet as pq  # only Parquet's users pay for the import

    remaining = iter(tables)
    first = next(remaining)
    text = [field.name for field in first.schema if pa.types.is_string(field.type)]
    # Measured floats do not compress, only time helps a query to skip rows, and trying is slow.
    floating = [field.name for field in first.schema if pa.types.is_floating(field.type)]
    uncompressed = set(floating) - {"time"}
    codecs = {name: "none" if name in uncompressed else "snappy" for name in first.column_names}
    with_statistics = ["time"] if "time" in first.column_names else []
    with pq.ParquetWriter(
        stream,
        first.schema,
        use_dictionary=text,
        compression=codecs,
        write_statistics=with_statistics,
        write_batch_size=_ROWS_AT_ONCE,
    ) as writer:
        writer.write_table(first)
        del first  # or it would stay in memory until the file ends
        for table in remaining:
            writer.write_table(table)


def _spell(table: Any, spec: TableSpec, spell_text: Callable[[str], str]) -> list[Any]:
    """Return each column as text. `spell_text` quotes an id or a word as the format needs."""
    decimals = {column.name: column.decimals for column in spec.columns}
    spelled = []
    for name in table.column_names:
        column = as_array(table[name])
        if pa.types.is_floating(column.type):
            spelled.append(_fixed_point(floats(table, name), decimals.get(name, USUAL_DECIMALS)))
        elif pa.types.is_integer(column.type):
            spelled.append(column.cast(pa.string()))
        else:
            spelled.append(_spell_words(column, spell_text))
    return spelled


def _spell_words(column: Any, spell: Callable[[str], str]) -> Any:
    """Rewrite a column of text, calling `spell` only once for each different word."""
    coded = column.dictionary_encode()
    words = [spell(word) for word in coded.dictionary.to_pylist()]
    return pa.array(words, pa.string()).take(coded.indices)


def _fixed_point(values: Floats, decimals: int) -> Any:
    """Spell numbers with a fixed count of decimals, through Arrow's fast integer printing."""
    scaled = np.rint(values * 10.0**decimals)
    empty = ~(np.abs(scaled) < _LARGEST_SCALED)
    size = np.abs(np.where(empty, 0, scaled)).astype(np.int64)
    digits = pc.ascii_lpad(pa.array(size, mask=empty).cast(pa.string()), decimals + 1, "0")
    text = pc.binary_replace_slice(digits, -decimals, -decimals, ".")
    negative = scaled < 0
    if not negative.any():
        return text
    return pc.if_else(negative, pc.binary_replace_slice(text, 0, 0, "-"), text)


def _lines(parts: list[Any], separator: str, empty: str = "") -> Any:
    """Join columns of text into one buffer of lines, with `empty` for each empty cell."""
    rows = pc.binary_join_element_wise(
        *parts, separator, null_handling="replace", null_replacement=empty
    )
    rows = pa.concat_arrays([rows, pa.array([""])])  # so that the last line is ended too
    everything = pa.ListArray.from_arrays([0, len(rows)], rows)
    return pc.binary_join(everything, "\n")[0].as_buffer()


def _csv_cell(text: str) -> str:
    """Quote a cell if it needs that, and keep a spreadsheet from running it as a formula."""
    if _FORMULA.match(text):
        text = "'" + text
    needs_quotes = any(mark in text for mark in ',;"\t\r\n')
    return '"' + text.replace('"', '""') + '"' if needs_quotes else text


def _csv(tables: Iterator[Any], spec: TableSpec) -> Iterator[Any]:
    def spell(table: Any) -> tuple[list[str], Any]:
        return table.column_names, _lines(_spell(table, spec, _csv_cell), ",")

    for number, (names, text) in enumerate(ordered_map(spell, tables)):
        if number == 0:
            yield ",".join(names).encode() + b"\n"
        yield text


def _jsonl(tables: Iterator[Any], spec: TableSpec) -> Iterator[Any]:
    for table in tables:
        parts: list[Any] = []
        for name, values in zip(table.column_names, _spell(table, spec, json.dumps), strict=True):
            opening = "," if parts else "{"
            parts += [f'{opening}"{name}":', values]
        yield _lines([*parts, "}"], separator="", empty="null")


def _tum(tables: Iterator[Any], spec: TableSpec) -> Iterator[Any]:
    return (_lines(_spell(table, spec, str), separator=" ") for table in tables)
