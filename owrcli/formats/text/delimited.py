"""Split blocks of delimited text into columns: at Arrow's speed when clean, line by line if not."""

import csv
import io
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from owrcli.common.arrays import Bools, Ints
from owrcli.errors import OwrError
from owrcli.formats.arrow import joined_lines, matches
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
    "instant": pa.string(),
    "raw": pa.string(),
}
# How many lines a quoted cell, such as a note typed in a spreadsheet, may run over.
_MOST_LINES_IN_A_CELL = 10
# How much above a last line with no line end shows how long its last cell should be.
_ROWS_TO_JUDGE_A_CUT = 20
_BYTES_TO_JUDGE_A_CUT = 1 << 15
# The column that says whose counter a stamp is from.
_COUNTER_OWNERS = {"rx_ticks": "receiver", "tx_ticks": "sender"}
_COMMENT = r"^\s*(#|%|//)"
# What a spreadsheet puts in a cell whose formula failed. A row that begins so is no comment.
_FAILED_CELL = r"^\s*#(N/A|(DIV/0|NULL|NUM|REF|VALUE)!|NAME\?)"


@dataclass(frozen=True)
class Cells:
    """Columns as found, each row's line number, and the lines that could not be split."""

    table: Any
    lines: Ints
    broken: list[tuple[int, str]]


@dataclass
class _Repairs:
    """What became of the lines that were not well-formed rows, by their places in the block."""

    mended: dict[int, str] = field(default_factory=dict)  # each as a well-formed row
    broken: list[tuple[int, str]] = field(default_factory=list)  # each with its cause
    absorbed: list[int] = field(default_factory=list)  # into a quoted cell that began above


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
    return Cells(table, lines=block.first_line + np.arange(block.lines), broken=[])


def parse_carefully(file: str, block: TextBlock, header: Header, pad: bool) -> Cells:
    """Parse a block as text, passing over blank lines, comments and repeated headers.

    With `pad`, a row may leave off its last cells, as rows typed by hand do.
    """
    text = _without_stray_spaces(block, header.delimiter)
    escaped = re.escape(header.delimiter)
    row_pattern = escaped.join([cell_pattern(header.delimiter)] * len(header.names))
    well_formed = matches(text, f"^{row_pattern}$")
    blank = matches(text, f'^[\\s"{escaped}]*$')
    comment = matches(text, _COMMENT) & ~matches(text, _FAILED_CELL) & ~well_formed
    ignored = blank | comment
    if header.written:
        for row in np.flatnonzero(_may_be_header(text, header) & ~ignored).tolist():
            ignored[row] = _is_header(file, block.first_line + row, text[row].as_py(), header)

    repairs = _mend(text, np.flatnonzero(~well_formed & ~ignored), header, pad)
    good = np.flatnonzero(well_formed & ~ignored)
    good = np.setdiff1d(good, repairs.absorbed, assume_unique=True)
    rows = np.concatenate([good, np.array(list(repairs.mended), dtype=int)])
    kept = pa.concat_arrays([text.take(good), pa.array(repairs.mended.values(), pa.string())])
    order = np.argsort(rows)
    return Cells(
        table=_read(joined_lines(kept.take(order)), header, typed=False),
        lines=block.first_line + rows[order],
        broken=[(block.first_line + row, cause) for row, cause in repairs.broken],
    )


def looks_cut(data: bytes, header: Header) -> bool:
    """Say whether the last line's last cell is shorter than the lines above lead one to expect."""
    last_column = header.names[-1]
    if last_column == UNUSED:
        return False
    lines = data[-_BYTES_TO_JUDGE_A_CUT:].decode(errors="replace").split("\n")[1:-1]
    rows = [line.split(header.delimiter) for line in lines]
    rows = [row for row in rows if len(row) == len(rows[-1])]
    if len(rows) <= _ROWS_TO_JUDGE_A_CUT or len(rows[-1]) != len(header.names):
        return False
    *above, last = rows
    if last[-1]:
        above = [row for row in above if row[-1]]
        if last_column in _COUNTER_OWNERS:  # a stamp is as long as the last from its own counter
            owner = header.names.index(_COUNTER_OWNERS[last_column])
            above = [row for row in above if row[owner] == last[owner]][-2:]
    return len(last[-1]) < min((len(row[-1]) for row in above), default=0)


def is_comment(line: str) -> bool:
    return bool(re.match(_COMMENT, line)) and not re.match(_FAILED_CELL, line)


def _without_stray_spaces(block: TextBlock, delimiter: str) -> Any:
    """Return a block's lines, less the spaces that would be taken for cells or hide a quote."""
    text = split_lines(block)
    if delimiter == " ":
        return pc.replace_substring_regex(pc.utf8_trim_whitespace(text), r"\s+", " ")
    if b'"' in block.data:
        escaped = re.escape(delimiter)
        text = pc.replace_substring_regex(text, f'(^|{escaped}) +"', r'\1"')
        text = pc.replace_substring_regex(text, f'" +($|{escaped})', r'"\1')
    return text


def _required_headers(header: Header) -> list[str]:
    """Return the required columns, as this file names them."""
    required = {normalise(name) for name in header.layout.spec.required}
    pairs = zip(header.layout.headers, header.names, strict=True)
    return [
        normalise(cell)
        for cell, name in pairs
        if unnumbered(name) in required and cell != TIME_HEADER
    ]


def _may_be_header(text: Any, header: Header) -> Bools:
    """Mark the lines that have the longest required header as a word, which is quick to test."""
    longest = max(_required_headers(header), key=len, default="")
    word = re.escape(longest).replace("_", ".?")
    return matches(text, f"(?i)(^|[^a-z0-9]){word}($|[^a-z0-9])")


def _is_header(file: str, number: int, line: str, header: Header) -> bool:
    """Whether a line repeats the header. One with other columns than the first is refused."""
    names = [normalise(cell) for cell in split_line(line, header.delimiter)]
    if not set(_required_headers(header)) <= set(names):
        return False
    first = [normalise(cell) for cell in header.layout.headers if cell != TIME_HEADER]
    if names[: len(first)] != first or len(names) != len(header.names):
        raise OwrError(
            f"{file}, line {number}: a second header, with other columns than the first. "
            "Give the files separately instead of joining them."
        )
    return True


def _mend(text: Any, odd: Ints, header: Header, pad: bool) -> _Repairs:
    """Rewrite those of the lines at the places `odd` that are rows after all."""
    width = len(header.names)
    # A row may always leave off the cells whose headers are blank, at the end.
    named_width = max(place for place, name in enumerate(header.layout.headers, 1) if name.strip())
    repairs = _Repairs()
    for row, line in zip(odd.tolist(), text.take(odd).to_pylist(), strict=True):
        if repairs.absorbed and row <= repairs.absorbed[-1]:
            continue
        cells = split_line(line, header.delimiter)
        has_open_quote = line.count('"') % 2 == 1
        if has_open_quote:
            cells, further_lines = _multi_line_row(text[row : row + _MOST_LINES_IN_A_CELL], header)
            repairs.absorbed += range(row + 1, row + 1 + further_lines)
        too_long = any(cell.strip() for cell in cells[width:])
        too_short = len(cells) < named_width and not pad
        if not cells:
            repairs.broken.append((row, "a quote is never closed"))
        elif too_long or too_short:
            repairs.broken.append((row, f"{len(cells)} cells where the header has {width}"))
        else:
            repairs.mended[row] = _as_line((cells + [""] * width)[:width], header.delimiter)
    return repairs


def _as_line(cells: list[str], delimiter: str) -> str:
    line = io.StringIO()
    csv.writer(line, delimiter=delimiter, quoting=csv.QUOTE_ALL).writerow(cells)
    return line.getvalue().rstrip("\r\n")


def _multi_line_row(lines: Any, header: Header) -> tuple[list[str], int]:
    """Return a row whose quoted cell runs over lines, or no cells, and how many more it took."""
    reader = csv.reader(
        (line + "\n" for line in lines.to_pylist()), delimiter=header.delimiter, strict=True
    )
    try:
        cells = next(reader)
    except csv.Error:
        return [], 0
    # Two stray quotes must not pass for one cell and hide the rows between them.
    hides_rows = any(cell.count(header.delimiter) >= len(header.names) - 1 for cell in cells)
    if hides_rows or len(cells) != len(header.names):
        return [], 0
    return cells, reader.line_num - 1


def _read(data: bytes, header: Header, typed: bool) -> Any:
    """Have Arrow read the known columns of well-formed rows, in their own types or as text."""
    columns = {normalise(column.name): column for column in header.layout.read.columns}
    names = [
        columns[name].name if name in columns else f"{UNUSED}{place}"
        for place, name in enumerate(header.names)
    ]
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
