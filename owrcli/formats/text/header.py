"""Find a text table's header among titles and comments, and with it the delimiter."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from owrcli.common.text import loose_id
from owrcli.errors import OwrError
from owrcli.formats.columns.layout import Layout, TableRequest, best_layout, checked
from owrcli.formats.columns.wide import unnumbered
from owrcli.formats.options import Reading
from owrcli.formats.tables import TRUTH, TableSpec

DELIMITERS = (",", ";", "\t", "|", " ")
_TUM_HEADERS = ("time", "x", "y", "z", "qx", "qy", "qz", "qw")
# This much of a line holds the eight numbers of a TUM row, and bounds the pattern's work.
_TUM_CHARACTERS = 400
_NUMBER_OR_TIME = r"[-+]?[\d.,]*\d.*|0[xX]\w+"


@dataclass(frozen=True)
class Header:
    """How a table's cells are split and named. Its rows follow `line`."""

    layout: Layout
    delimiter: str
    line: int
    written: bool = True  # and so may be repeated, where files were joined

    @property
    def spec(self) -> TableSpec:
        return self.layout.read

    @property
    def names(self) -> list[str]:
        return self.layout.names


def split_line(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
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
    """`added` are the headers of cells that each line is going to gain."""
    if not any(line.strip() for line in lines):
        raise OwrError(f"{file} is empty. Check the step that should have written it.")
    header = (
        _by_position(lines, wanted, reading, added)
        or (None if added else _tum(lines, wanted, reading))
        or _by_name(lines, wanted, reading, added)
    )
    where = f"{file}, line {max(header.line, 1)}"
    return replace(header, layout=checked(header.layout, where, wanted, reading))


def _tum(lines: Sequence[str], wanted: TableRequest, reading: Reading) -> Header | None:
    first = next((line for line in lines if line.strip() and not line.startswith("#")), "")
    pattern = rf"\s*([-+]?[\d.]+([eE][-+]?\d+)?(\s+|$)){{{len(_TUM_HEADERS)}}}"
    if TRUTH not in wanted.specs or not re.fullmatch(pattern, first[:_TUM_CHARACTERS]):
        return None
    return Header(best_layout(_TUM_HEADERS, wanted, reading), " ", 0, written=False)


def _by_position(
    lines: Sequence[str], wanted: TableRequest, reading: Reading, added: Sequence[str]
) -> Header | None:
    """Find the first row of a table that has no header, if --column gives all that it needs."""
    if not any(choice.isdecimal() for choice in wanted.chosen(reading).values()):
        return None
    for number, line in enumerate(lines):
        # A comma beside another delimiter is a decimal comma, and spaces are the last resort.
        for delimiter in sorted(DELIMITERS, key=lambda mark: (mark == " ", mark == ",")):
            cells = split_line(line, delimiter)
            places = [str(place) for place in range(1, len(cells) + 1)]
            layout = best_layout([*places, *added], wanted, reading)
            kinds = {column.name: column.kind for column in layout.read.columns}
            numeric = [
                re.fullmatch(_NUMBER_OR_TIME, cell.strip() or "0")
                for cell, name in zip(cells, layout.names, strict=False)
                if kinds.get(name, "id") != "id"
            ]
            if not layout.missing and all(numeric):
                return Header(replace(layout, notes=[]), delimiter, number, written=False)
            if (
                not layout.missing
                and not any(numeric)
                and _is_width_of_rows(lines, cells, delimiter)
            ):
                return None  # a header, which may name further columns
    return None


def _is_width_of_rows(lines: Sequence[str], cells: Sequence[str], delimiter: str) -> bool:
    widths = [len(split_line(line, delimiter)) for line in lines]
    return 2 * widths.count(len(cells)) > len(widths)


def _by_name(
    lines: Sequence[str], wanted: TableRequest, reading: Reading, added: Sequence[str]
) -> Header:
    """Return the line and delimiter that name most of a table's columns."""
    found: list[tuple[tuple[float, bool, int], Header]] = []
    shapes: set[str] = set()
    for number, line in enumerate(lines, 1):
        # Of lines that differ only in their numbers, none but the first can be a header.
        if (shape := re.sub(r"-?[\da-fA-F]*\d[\da-fA-F]*", "0", line)) in shapes:
            continue
        shapes.add(shape)
        is_comment = re.match(r"\s*(#|%(?!time,)|//)", line) is not None
        for delimiter in DELIMITERS if line.strip() else ():
            cells = split_line(line.lstrip("#%/ "), delimiter)
            layout = best_layout([*cells, *added], wanted, reading)
            if _is_a_row(layout, len(cells)):
                layout = replace(layout, missing=["anchor", "range"], groups=())
            # A sentence can name the columns too, so split by spaces it is the last resort.
            score = (layout.share, not is_comment and delimiter != " ", -number)
            found.append((score, Header(layout, delimiter, number)))
            if score[:2] == (1, True):
                return found[-1][1]
    return max(found, key=lambda one: one[0])[1]


def _is_a_row(layout: Layout, cells: int) -> bool:
    """A console's line has anchors' ids among its numbers, as a wide header has among its words."""
    if not layout.groups or "time" in layout.names[:cells]:
        return False
    ids = {loose_id(group.constants.get("anchor", str(group))) for group in layout.groups}
    return len(ids) < len(layout.groups) or any(
        re.search(r"^\W*\d|[=:{]", header) and name == unnumbered(name)
        for header, name in zip(layout.headers, layout.names, strict=True)
    )
