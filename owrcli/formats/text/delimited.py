"""Split blocks of delimited text into columns: at Arrow's speed when clean, line by line if not."""

import csv
import io
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from owrcli.common.arrays import Ints
from owrcli.errors import OwrError
from owrcli.formats.arrow import flags
from owrcli.formats.columns.naming import UNUSED, normalise
from owrcli.formats.columns.wide import unnumbered
from owrcli.formats.files.source import TextBlock
from owrcli.formats.text.header import Header, split_line
from owrcli.formats.text.prefixes import TIME_HEADER
from owrcli.formats.values.cells import EMPTY_NUMBERS

_ARROW_TYPES = {
    "id": pa.dictionary(pa.int32(), pa.string()),
    "ids": pa.dictionary(pa.int32(), pa.string()),
    "ticks": pa.int64(),
    "integer": pa.int64(),
    "number": pa.float64(),
    "time": pa.float64(),
    "raw": pa.string(),
}
# How many lines a quoted cell, such as a note typed in a spreadsheet, may run over.
_MOST_LINES_IN_A_CELL = 10
# How much above a last line with no line end shows how long its last cell should be.
_ROWS_TO_JUDGE_A_CUT = 20
_BYTES_TO_JUDGE_A_CUT = 1 << 15
_COMMENT = r"^\s*(#|%|//)"


@dataclass(frozen=True)
class Cells:
    """Columns as found, each row's line number, and the lines that could not be split."""

    table: Any
    lines: Ints
    broken: list[tuple[int, str]]


def split_lines(block: TextBlock) -> Any:
    """Return a block's lines as an Arrow array."""
    text = pa.array([block.data[:-1]], pa.binary()).view(pa.string())
    return pc.split_pattern(text, "\n").flatten()


def cell_pattern(delimiter: str) -> str:
    """Return a regular expression for one cell, quoted or not."""
    return f'(?:"(?:[^"]|"")*"|(?:[^"{re.escape(delimiter)}][^{re.escape(delimiter)}]*)?)'


def parse_clean(block: TextBlock, header: Header) -> Cells | None:
    """Parse a block in which every line is a well-typed row, or return None."""
    if header.delimiter == " ":
        return None
    try:
        table = _read(block.data, header, typed=True)
    except pa.ArrowInvalid:
        return None
    if len(table) != block.lines:
        return None
    return Cells(table, block.first_line + np.arange(block.lines), [])


def parse_carefully(file: str, block: TextBlock, header: Header, pad: bool) -> Cells:
    """Parse a block as text, passing over blank lines, comments and repeated headers.

    With `pad`, a row may leave off its last cells, as rows typed by hand do.
    """
    delimiter, escaped = header.delimiter, re.escape(header.delimiter)
    text = split_lines(block)
    if delimiter == " ":
        text = pc.replace_substring_regex(pc.utf8_trim_whitespace(text), r"\s+", " ")
    elif b'"' in block.data:
        text = pc.replace_substring_regex(text, f'(^|{escaped}) +"', r'\1"')
        text = pc.replace_substring_regex(text, f'" +($|{escaped})', r'"\1')

    def matches(pattern: str) -> Any:
        return flags(pc.match_substring_regex(text, pattern))

    cell = cell_pattern(delimiter)
    whole_row = matches(f"^{cell}{(escaped + cell) * (len(header.names) - 1)}$")
    ignored = matches(f'^[\\s"{escaped}]*$') | (matches(_COMMENT) & ~whole_row)
    word = re.escape(max(_vital(header), key=len, default="")).replace("_", ".?")
    repeats = matches(f"(?i)(^|[^a-z0-9]){word}($|[^a-z0-9])") & ~ignored & header.written
    for row in np.flatnonzero(repeats).tolist():
        ignored[row] = _is_header(file, block.first_line + row, text[row].as_py(), header)
    odd = np.flatnonzero(~whole_row & ~ignored)
    mended, broken, swallowed = _mend(text, odd, header, pad)
    good = np.setdiff1d(np.flatnonzero(whole_row & ~ignored), swallowed, assume_unique=True)
    rows = np.concatenate([good, np.array(list(mended), dtype=int)])
    kept = pa.concat_arrays([text.take(good), pa.array(mended.values(), pa.string())])
    order = np.argsort(rows)
    joined = pc.binary_join(pa.ListArray.from_arrays([0, len(rows)], kept.take(order)), "\n")
    table = _read(joined[0].as_buffer().to_pybytes() + b"\n", header, typed=False)
    lines = block.first_line + rows[order]
    return Cells(table, lines, [(block.first_line + row, why) for row, why in broken])


def looks_cut(data: bytes, header: Header) -> bool:
    """Say whether the last line's last cell is shorter than the lines above lead one to expect."""
    lines = data[-_BYTES_TO_JUDGE_A_CUT:].decode(errors="replace").split("\n")[1:-1]
    rows = [line.split(header.delimiter) for line in lines]
    rows = [row for row in rows if len(row) == len(rows[-1])]
    known = header.names[-1] != UNUSED
    if len(rows) <= _ROWS_TO_JUDGE_A_CUT or not known or len(rows[-1]) != len(header.names):
        return False
    *above, last = rows
    owner = {"rx_ticks": "receiver", "tx_ticks": "sender"}.get(header.names[-1])
    if owner and last[-1]:  # a stamp is as long as the last from its own counter
        place = header.names.index(owner)
        above = [row for row in above if row[place] == last[place] and row[-1]][-2:]
    lengths = [len(row[-1]) for row in above if row[-1] or not last[-1]]
    return len(last[-1]) < min(lengths, default=0)


def is_comment(line: str) -> bool:
    return re.match(_COMMENT, line) is not None


def _vital(header: Header) -> list[str]:
    """Return the required columns, as this file names them."""
    required = {normalise(name) for name in header.layout.spec.required}
    pairs = zip(header.layout.headers, header.names, strict=True)
    return [
        normalise(cell)
        for cell, name in pairs
        if unnumbered(name) in required and cell != TIME_HEADER
    ]


def _is_header(file: str, number: int, line: str, header: Header) -> bool:
    names = [normalise(cell) for cell in split_line(line, header.delimiter)]
    if not set(_vital(header)) <= set(names):
        return False
    first = [normalise(cell) for cell in header.layout.headers if cell != TIME_HEADER]
    if names[: len(first)] != first or len(names) != len(header.names):
        raise OwrError(
            f"{file}, line {number}: a second header, with other columns than the first. "
            "Give the files separately instead of joining them."
        )
    return True


def _mend(
    text: Any, odd: Ints, header: Header, pad: bool
) -> tuple[dict[int, str], list[tuple[int, str]], list[int]]:
    """Rewrite the odd lines that are rows after all. Also returns the rest, and lines absorbed."""
    width = len(header.names)
    named = max(place for place, text in enumerate(header.layout.headers) if text.strip()) + 1
    mended: dict[int, str] = {}
    broken: list[tuple[int, str]] = []
    swallowed: list[int] = []
    for row, line in zip(odd.tolist(), text.take(odd).to_pylist(), strict=True):
        if swallowed and row <= swallowed[-1]:
            continue
        cells = split_line(line, header.delimiter)
        if line.count('"') % 2:
            cells, extra = _multi_line_row(text[row : row + _MOST_LINES_IN_A_CELL], header)
            swallowed += range(row + 1, row + 1 + extra)
        if not cells:
            broken.append((row, "a quote is never closed"))
        elif any(cell.strip() for cell in cells[width:]) or (len(cells) < named and not pad):
            broken.append((row, f"{len(cells)} cells where the header has {width}"))
        else:
            out = io.StringIO()
            writer = csv.writer(out, delimiter=header.delimiter, quoting=csv.QUOTE_ALL)
            writer.writerow((cells + [""] * width)[:width])
            mended[row] = out.getvalue().rstrip("\r\n")
    return mended, broken, swallowed


def _multi_line_row(lines: Any, header: Header) -> tuple[list[str], int]:
    """Return a row whose quoted cell runs over lines, and how many more lines it took."""
    reader = csv.reader(
        (line + "\n" for line in lines.to_pylist()), delimiter=header.delimiter, strict=True
    )
    try:
        cells = next(reader)
    except csv.Error:
        return [], 0
    # Two stray quotes must not pass for one cell and hide the rows between them.
    hides_rows = any(cell.count(header.delimiter) >= len(header.names) - 1 for cell in cells)
    return (
        ([], 0) if hides_rows or len(cells) != len(header.names) else (cells, reader.line_num - 1)
    )


def _read(data: bytes, header: Header, typed: bool) -> Any:
    columns = {normalise(column.name): column for column in header.spec.columns}
    names = [columns[n].name if n in columns else f"\0{i}" for i, n in enumerate(header.names)]
    types = {
        column.name: _ARROW_TYPES[column.kind] if typed else pa.string()
        for column in columns.values()
        if column.name in names
    }
    return arrow_csv.read_csv(
        pa.BufferReader(data),
        arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
        arrow_csv.ParseOptions(delimiter=header.delimiter),
        arrow_csv.ConvertOptions(
            column_types=types,
            include_columns=list(types),
            null_values=EMPTY_NUMBERS,
            check_utf8=False,
        ),
    )
