"""Find a text table's header among titles and comments, and with it the delimiter."""

import csv
import math
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

from owrcli.common.text import loose_id
from owrcli.errors import OwrError
from owrcli.formats.columns.checks import checked
from owrcli.formats.columns.layout import Layout, TableRequest, best_layout
from owrcli.formats.columns.resemblance import are_numbers, closest_table
from owrcli.formats.columns.wide import unnumbered
from owrcli.formats.options import Reading
from owrcli.formats.tables import TRUTH
from owrcli.formats.values.skipped import quoted

# In the order that they are tried on a header.
_HEADER_DELIMITERS = (",", ";", "\t", "|", " ")
# And on rows. A comma beside another delimiter is a decimal comma, and spaces are the last resort.
ROW_DELIMITERS = (";", "\t", "|", ",", " ")
_TUM_HEADERS = ("time", "x", "y", "z", "qx", "qy", "qz", "qw")
# This much of a line holds the eight numbers of a TUM row, and bounds the pattern's work.
_TUM_CHARACTERS = 400
_TUM_ROW = rf"\s*([-+]?[\d.]+([eE][-+]?\d+)?(\s+|$)){{{len(_TUM_HEADERS)}}}"
# Rounding to a few digits changes a unit quaternion's length by no more than this.
_ROUNDED_NORM = 0.01
# A cell has a printout's marks if it has braces, an equals sign, a label or a sentence in it. A
# table may have a few such cells, as remarks.
_PRINTOUT = r"[{}=]|[A-Za-z'\"]: |[A-Za-z]:[-\d]|(\S+ +){4}"
_MOST_PRINTED_SHARE = 0.3
_NUMBER_OR_ID = r"[-+\w.,:]*\d\w*"
# A header that names no table is sought among this many lines that are as wide as the rows.
_LINES_ABOVE_ROWS = 5
_NUMBER_OR_TIME = r"[-+]?[\d.,]*\d.*|0[xX]\w+"
_DECIMAL_OR_HEX = r"-?[\da-fA-F]*\d[\da-fA-F]*"
# rostopic's header begins with %time, and is no comment.
_COMMENT = r"\s*(#|%(?!time,)|//)"


@dataclass(frozen=True)
class Header:
    """How a text table's cells are split and named."""

    layout: Layout
    delimiter: str
    line: int  # how many lines of the file come before its rows
    written: bool = True  # whether it is one line of the file, which joined files may repeat

    @property
    def names(self) -> list[str]:
        return self.layout.names


class _Score(NamedTuple):
    """How likely a line is to be the header. Scores are compared field by field."""

    share: float  # of the required columns that it names
    unlike_prose: bool  # a comment, or a sentence split at its spaces, can name the columns too


def split_line(line: str, delimiter: str) -> list[str]:
    """Return a line's cells. Where the delimiter is a space, any run of white space counts."""
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def find_header(
    file: str,
    lines: Sequence[str],
    wanted: TableRequest,
    reading: Reading,
    added: Sequence[str] = (),
) -> Header:
    """Return the checked header of a table, given its first lines.

    `added` are the headers of cells that each line is going to gain.
    """
    if not any(line.strip() for line in lines):
        raise OwrError(f"{file} is empty. Check the step that should have written it.")
    header = None
    if wanted.chooses_positions(reading):
        header = _by_position(lines, wanted, reading, added)
    if header is None and not added and wanted.takes_truth and _is_tum(lines, wanted):
        layout = best_layout(_TUM_HEADERS, wanted, reading)
        header = Header(layout, delimiter=" ", line=0, written=False)
    if header is None:
        header = _by_name(lines, wanted, reading, added)
    if header.layout.missing and not header.layout.spec.is_raw:
        header = _likeliest_header(file, lines, wanted, reading, added)
    where = f"{file}, line {max(header.line, 1)}"
    row = next((line for line in lines[header.line :] if line.strip()), "")
    layout = checked(header.layout, where, wanted, reading, split_line(row, header.delimiter))
    return replace(header, layout=layout)


def _likeliest_header(
    file: str, lines: Sequence[str], wanted: TableRequest, reading: Reading, added: Sequence[str]
) -> Header:
    """Return the header of a table that cannot be read, to say what it lacks. Refuse free text."""
    shape = _usual_shape([line for line in lines if line.strip() and not re.match(_COMMENT, line)])
    if shape is None:
        example = next(line for line in reversed(lines) if line.strip())
        raise OwrError(
            f"{file} is free text, and neither a table nor a kit's capture that owr knows. It has "
            f"lines such as {quoted(example)}. Write a short description of them for --format, as "
            "docs/own-log.md shows."
        )
    delimiter, width = shape
    rows = {
        number: split_line(line.lstrip("#%/ "), delimiter)
        for number, line in enumerate(lines, 1)
        if line.strip()
    }
    wide = [number for number, cells in rows.items() if len(cells) >= width - 1]
    worded = [number for number in wide if not are_numbers(rows[number])]
    tried = worded[:_LINES_ABOVE_ROWS] or wide[:1] or list(rows)
    closest = {number: closest_table([*rows[number], *added], wanted, reading) for number in tried}
    best = max(tried, key=lambda number: closest[number].score)
    layout = closest[best].layout
    if _is_a_row(layout, len(rows[best])):
        layout = replace(layout, missing=["anchor", "range"], groups=())
    return Header(layout, delimiter, line=best)


def _usual_shape(lines: Sequence[str]) -> tuple[str, int] | None:
    """Return the delimiter and the width of a table's rows, or None if most lines are no rows."""
    for delimiter in ROW_DELIMITERS:
        rows = [
            cells
            for line in lines
            if _is_plain_row(cells := split_line(line, delimiter), delimiter)
        ]
        if 2 * len(rows) >= len(lines) and rows:
            width, _ = Counter(map(len, rows)).most_common(1)[0]
            return delimiter, width
    return None


def _is_plain_row(cells: list[str], delimiter: str) -> bool:
    """Whether these cells hold values or headers, and not a sentence or a program's printout."""
    if delimiter == " ":
        plain = [cell for cell in cells if re.fullmatch(_NUMBER_OR_ID, cell)]
        return 2 * len(plain) > len(cells)
    printed = [cell for cell in cells if re.search(_PRINTOUT, cell)]
    return len(cells) > 1 and _MOST_PRINTED_SHARE * len(cells) >= len(printed)


def _is_tum(lines: Sequence[str], wanted: TableRequest) -> bool:
    """Whether the first line that is no comment has the eight numbers of a TUM trajectory.

    Unless the file is known to be truth, its last four must be a unit quaternion.
    """
    first = next((line for line in lines if line.strip() and not line.startswith("#")), "")
    if re.fullmatch(_TUM_ROW, first[:_TUM_CHARACTERS]) is None:
        return False
    with suppress(ValueError):
        if math.isclose(math.hypot(*map(float, first.split()[-4:])), 1, abs_tol=_ROUNDED_NORM):
            return True
    return TRUTH in wanted.specs


def _by_position(
    lines: Sequence[str], wanted: TableRequest, reading: Reading, added: Sequence[str]
) -> Header | None:
    """Find the first row of a table that has no header, if --column gives all that it needs."""
    for number, line in enumerate(lines):
        for delimiter in ROW_DELIMITERS:
            cells = split_line(line, delimiter)
            places = [str(place) for place in range(1, len(cells) + 1)]
            layout = best_layout([*places, *added], wanted, reading)
            if layout.missing:
                continue
            kinds = {column.name: column.kind for column in layout.read.columns}
            numeric = [
                re.fullmatch(_NUMBER_OR_TIME, cell.strip() or "0") is not None
                for cell, name in zip(cells, layout.names, strict=False)
                if name in kinds and kinds[name] != "id"
            ]
            if all(numeric):
                return Header(replace(layout, notes=[]), delimiter, line=number, written=False)
            if not any(numeric) and _is_usual_width(len(cells), lines, delimiter):
                return None  # a header, which may name further columns
    return None


def _is_usual_width(width: int, lines: Sequence[str], delimiter: str) -> bool:
    """Whether most lines have that many cells."""
    widths = [len(split_line(line, delimiter)) for line in lines]
    return widths.count(width) > len(widths) / 2


def _by_name(
    lines: Sequence[str], wanted: TableRequest, reading: Reading, added: Sequence[str]
) -> Header:
    """Return the line and delimiter that name most of a table's columns. The earliest wins ties."""
    candidates: list[tuple[_Score, Header]] = []
    shapes: set[str] = set()
    for number, line in enumerate(lines, 1):
        # Of lines that differ only in their numbers, none but the first can be a header.
        shape = re.sub(_DECIMAL_OR_HEX, "0", line)
        if shape in shapes or not line.strip():
            continue
        shapes.add(shape)
        is_comment = re.match(_COMMENT, line) is not None
        for delimiter in _HEADER_DELIMITERS:
            cells = split_line(line.lstrip("#%/ "), delimiter)
            layout = best_layout([*cells, *added], wanted, reading)
            if _is_a_row(layout, len(cells)):
                layout = replace(layout, missing=["anchor", "range"], groups=())
            header = Header(layout, delimiter, line=number)
            score = _Score(layout.share, unlike_prose=not is_comment and delimiter != " ")
            if score.share == 1 and score.unlike_prose:
                return header
            candidates.append((score, header))
    _, best = max(candidates, key=lambda candidate: candidate[0])
    return best


def _is_a_row(layout: Layout, cells: int) -> bool:
    """Whether what passes for a wide table's header is a line from a kit's console.

    Such a line has anchors' ids among its numbers, as a wide header has among its words.
    """
    if not layout.groups or "time" in layout.names[:cells]:
        return False
    ids = {loose_id(group.constants.get("anchor", str(group))) for group in layout.groups}
    repeats_an_anchor = len(ids) < len(layout.groups)
    ungrouped = [
        header
        for header, name in zip(layout.headers, layout.names, strict=True)
        if name == unnumbered(name)
    ]
    has_values = any(re.search(r"^\W*\d|[=:{]", header) for header in ungrouped)
    return repeats_an_anchor or has_values
