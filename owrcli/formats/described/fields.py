"""Find each kind of record's fields in lines of text: by pattern, by position or in JSON."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import Bools, Ints
from owrcli.formats.arrow import as_array, flags, matches, to_numpy
from owrcli.formats.described.description import JSON_GROUP, Record, Row, groups
from owrcli.formats.text import jsonl
from owrcli.formats.text.delimited import cell_pattern
from owrcli.formats.text.header import ROW_DELIMITERS
from owrcli.formats.text.prefixes import CapturedLines

# Each field's values as an Arrow array, by its name or by its position from 1.
Fields = dict[str | int, Any]

# The field for the time in front of a line. No group or header can have this name.
PREFIX_TIME = "\0time"


@dataclass(frozen=True)
class RecordFields:
    """The fields that a piece of a file has for some of a record's rows.

    Each field, `place` and `fits` have one entry for each line, or for each part that repeats.
    """

    record: Record
    rows: list[Row]
    fields: Fields
    place: Ints  # of each entry's line in the piece, from 0
    fits: Bools  # whether that line has the record's shape


def fields_in(
    record: Record, lines: CapturedLines, delimiter: str, from_name: dict[str, str]
) -> Iterator[RecordFields]:
    """Yield the fields of a record's rows that come once on a line, and then of those that repeat.

    `from_name` has the fields that come from the file's name.
    """
    text, timed = _text_for(record, lines, delimiter)
    every_line = np.arange(len(text))
    rows = record.rows()
    fields: Fields = {name: pa.repeat(value, len(text)) for name, value in from_name.items()}
    fields[PREFIX_TIME] = pc.if_else(timed, lines.time, None)

    if record.pattern is None:
        positions = [need for need in record.needs() if isinstance(need, int)]
        cells = _cells(text, positions, delimiter)
        fits = flags(cells[positions[0]].is_valid())
        yield RecordFields(record, rows, fields | cells, place=every_line, fits=fits)
        return

    captured, fits = _captured(record.pattern, text)
    fields |= captured
    repeated: Fields = {}
    place: Ints = every_line[:0]
    if JSON_GROUP in fields:
        paths = [str(need) for need in record.needs() if need not in fields]
        repeated, place = _in_json(paths, fields[JSON_GROUP], fits)
    elif record.each:
        repeated, place = _each_match(record.each, text, fits)

    # A reception that uses none of the repeating fields comes once on its line.
    repeating = [row for row in rows if any(need in repeated for need in row.values())]
    once = [row for row in rows if row not in repeating]
    if once:
        yield RecordFields(record, once, fields, place=every_line, fits=fits)
    if repeating:
        shared = {name: values.take(place) for name, values in fields.items()}
        yield RecordFields(record, repeating, shared | repeated, place=place, fits=fits[place])


def find_delimiter(lines: Any) -> str:
    """Return the likeliest delimiter of those that occur at least once a line, on average."""
    for delimiter in ROW_DELIMITERS:
        count = pc.sum(pc.count_substring(lines, delimiter)).as_py() or 0
        if count >= len(lines):
            return delimiter
    return ","


def _text_for(record: Record, lines: CapturedLines, delimiter: str) -> tuple[Any, Bools]:
    """Return the lines as the record is to see them, and mark those with a time in front.

    A record that reads a line as it stands gets it so, since it may read the time itself.
    """
    if record.pattern is None:
        timed = np.zeros_like(lines.marked) if delimiter == " " else lines.marked
        return pc.if_else(timed, lines.rest, lines.whole), timed
    fits_whole = matches(lines.whole, record.pattern)
    fits_rest = matches(lines.rest, record.pattern)
    timed = fits_rest & (lines.dated | ~fits_whole)
    return pc.if_else(fits_whole, lines.whole, lines.rest), timed


def _cells(text: Any, positions: list[int], delimiter: str) -> Fields:
    """Return each line's cells at those positions from 1. A line that is too short has none."""
    cell = cell_pattern(delimiter)
    gap = " +" if delimiter == " " else re.escape(delimiter)
    row = (f"(?P<c{n}>{cell})" if n in positions else cell for n in range(1, 1 + max(positions)))
    parts = pc.extract_regex(text, f"^ *{gap.join(row)}(?:{gap}|$)")
    return {n: pc.utf8_trim(pc.struct_field(parts, f"c{n}"), '" ') for n in positions}


def _captured(pattern: str, text: Any) -> tuple[Fields, Bools]:
    """Return what a pattern's groups capture on each line, and mark the lines that it fits."""
    names = groups(pattern)
    if not names:
        return {}, matches(text, pattern)
    parts = pc.extract_regex(text, pattern)
    return {name: pc.struct_field(parts, name) for name in names}, flags(parts.is_valid())


def _in_json(paths: list[str], json_text: Any, fits: Bools) -> tuple[Fields, Ints]:
    """Return those fields of the JSON on the lines that fit, and the line of each row."""
    texts = zip(np.flatnonzero(fits).tolist(), json_text.filter(fits).to_pylist(), strict=True)
    cells = jsonl.parse_each(texts, paths)
    return {path: as_array(cells.table[path]) for path in paths}, cells.lines


def _each_match(each: str, text: Any, fits: Bools) -> tuple[Fields, Ints]:
    """Return the fields of each match on the lines that fit, and the line of each."""
    rows = np.flatnonzero(fits)
    # RE2 finds only a line's first match, so lines are first cut into one piece for each.
    pieces = pc.split_pattern(pc.replace_substring_regex(text.take(rows), each, "\n\\0\n"), "\n")
    parts = pc.extract_regex(pc.list_flatten(pieces), each)
    matched = flags(parts.is_valid())
    place = rows[to_numpy(pc.list_parent_indices(pieces), 0)[matched]]
    return {name: pc.struct_field(parts, name).filter(matched) for name in groups(each)}, place
