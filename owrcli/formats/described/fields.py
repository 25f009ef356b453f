"""Find each kind of record's fields in lines of text: by pattern, by position or in JSON."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import Bools, Ints
from owrcli.formats.arrow import flags, to_numpy, whole
from owrcli.formats.described.description import JSON_GROUP, Record, groups
from owrcli.formats.described.records import PREFIX_TIME, Fields, Found
from owrcli.formats.text import jsonl
from owrcli.formats.text.delimited import cell_pattern
from owrcli.formats.text.header import DELIMITERS
from owrcli.formats.text.prefixes import Prefixed


def fields_in(
    record: Record, lines: Prefixed, delimiter: str, named: dict[str, str]
) -> Iterator[Found]:
    """`named` are the fields that come from the file's name."""
    text, timed = _text_for(record, lines, delimiter)
    every = np.arange(len(text))
    fields: Fields = {name: pa.repeat(value, len(text)) for name, value in named.items()}
    fields[PREFIX_TIME] = pc.if_else(timed, lines.time, None)
    if record.pattern is None:
        places = [need for need in record.needs() if isinstance(need, int)]
        own = _cells(text, places, delimiter)
        yield Found(record, record.rows(), fields | own, every, flags(own[places[0]].is_valid()))
        return
    if names := groups(record.pattern):
        parts = pc.extract_regex(text, record.pattern)
        fields |= {name: pc.struct_field(parts, name) for name in names}
        fits = flags(parts.is_valid())
    else:
        fits = flags(pc.match_substring_regex(text, record.pattern))
    if JSON_GROUP in fields:
        paths = [str(need) for need in record.needs() if need not in fields]
        texts = zip(every[fits].tolist(), fields[JSON_GROUP].filter(fits).to_pylist(), strict=True)
        cells = jsonl.parse_each(texts, paths)
        own, place = {path: whole(cells.table[path]) for path in paths}, cells.lines
    elif record.each:
        own, place = _repeated(record.each, text, every[fits])
    else:
        own, place = {}, every[:0]
    # A reception that uses none of the repeating fields comes once on its line.
    repeating = [row for row in record.rows() if any(need in own for need in row.values())]
    if once := [row for row in record.rows() if row not in repeating]:
        yield Found(record, once, fields, every, fits)
    if repeating:
        fields = {name: values.take(place) for name, values in fields.items()} | own
        yield Found(record, repeating, fields, place, fits[place])


def _text_for(record: Record, lines: Prefixed, delimiter: str) -> tuple[Any, Bools]:
    """Return the lines as the record is to see them, and mark those with a time in front.

    A record that reads a line as it stands gets it so, since it may read the time itself.
    """
    if record.pattern is None:
        timed = lines.marked & (delimiter != " ")
        return pc.if_else(timed, lines.rest, lines.whole), timed
    as_is, bare = (
        flags(pc.match_substring_regex(t, record.pattern)) for t in (lines.whole, lines.rest)
    )
    return pc.if_else(as_is, lines.whole, lines.rest), bare & (lines.dated | ~as_is)


def _cells(text: Any, places: list[int], delimiter: str) -> Fields:
    cell, gap = cell_pattern(delimiter), " +" if delimiter == " " else re.escape(delimiter)
    row = (f"(?P<c{n}>{cell})" if n in places else cell for n in range(1, 1 + max(places)))
    parts = pc.extract_regex(text, f"^ *{gap.join(row)}(?:{gap}|$)")
    return {n: pc.utf8_trim(pc.struct_field(parts, f"c{n}"), '" ') for n in places}


def _repeated(each: str, text: Any, rows: Ints) -> tuple[Fields, Ints]:
    """Return the fields of each match on those lines, and the line of each."""
    # RE2 finds only a line's first match, so lines are first cut into one piece for each.
    pieces = pc.split_pattern(pc.replace_substring_regex(text.take(rows), each, "\n\\0\n"), "\n")
    parts = pc.extract_regex(pc.list_flatten(pieces), each)
    matched = flags(parts.is_valid())
    place = rows[to_numpy(pc.list_parent_indices(pieces), 0)[matched]]
    return {name: pc.struct_field(parts, name).filter(matched) for name in groups(each)}, place


def find_delimiter(lines: Any) -> str:
    """A comma beside another delimiter is a decimal comma, and spaces are the last resort."""
    common = [
        d for d in DELIMITERS if (pc.sum(pc.count_substring(lines, d)).as_py() or 0) >= len(lines)
    ]
    return min(common, key=lambda d: (d == " ", d == ","), default=",")
