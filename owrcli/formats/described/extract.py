"""Read a raw file as a table or as lines of text, and find each kind of record's fields."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.context import Context
from owrcli.common.parallel import ordered_map
from owrcli.common.radio import Radio
from owrcli.common.text import counted
from owrcli.errors import OwrError
from owrcli.formats.arrow import flags, to_numpy, whole
from owrcli.formats.delimited import cell_pattern, split_lines
from owrcli.formats.described.description import Description, Record, groups
from owrcli.formats.described.records import Converted, Converter, Fields, Found
from owrcli.formats.header import DELIMITERS
from owrcli.formats.reader import Batch, TableReader, parquet_schema
from owrcli.formats.skipped import BadLines, Skipped, quoted
from owrcli.formats.source import Block, Source
from owrcli.formats.tables import Column, TableSpec
from owrcli.formats.times import Midnights

# What a piece of the file gave, and the number and text of its first line that fit no record.
Piece = tuple[Converted, tuple[int, str] | None]

_COLOUR_CODES = "\x1b\\[[0-9;]*[A-Za-z]"
# A last line's ending is compared with those of the lines above. Too few may differ by chance.
_LINES_TO_JUDGE = 200
_FEW_LINES = 20
_ENDING_CHARACTERS = 30


class RawFile:
    """One raw file. `unit` is what its line numbers count."""

    def __init__(self, source: Source, layout: Description, radio: Radio, context: Context) -> None:
        self.name, self.unit = source.name, "row" if source.is_parquet else "line"
        self._source, self._layout, self._context = source, layout, context
        self._converter = Converter(f"{self.name}, {self.unit}", layout, radio)
        base, named = Path(self.name).name, dict[str, str]()
        self._records = [record for record in layout.record if fnmatch(base, record.files)]
        if layout.file_name:
            named = pc.extract_regex(pa.array([base]), layout.file_name)[0].as_py()
        if not self._records or (layout.file_name and not named):
            raise OwrError(
                f"{self.name}: its name does not fit the format's file_name or files patterns. "
                "Rename it, or change them."
            )
        self._named = named

    def batches(self) -> Iterator[Batch]:
        skipped = Skipped(self.name, self._context, self._context.strict, self.unit)
        by_name = any(
            not r.pattern and isinstance(self._own(r.needs())[0], str) for r in self._records
        )
        pieces = self._from_table() if by_name or self._source.is_parquet else self._from_text()
        unmatched, first, midnights = 0, "", Midnights()
        try:
            for found, example in pieces:
                skipped.add(found.records, found.batch.bad)
                self._context.progress(f"reading {self.name}", skipped.good)
                if example and not unmatched:
                    first = f"{self.unit} {example[0]}: {quoted(example[1])}"
                if first and self._context.strict:
                    raise OwrError(
                        f"{self.name}, {first} matches no record. Add one, or ignore it."
                    )
                unmatched += len(found.unmatched)
                if len(found.batch.table):
                    yield replace(found.batch, table=midnights.carried(found.batch.table))
        finally:
            self._source.close()
        skipped.finish()
        said = f"{counted(unmatched, self.unit)} matched no record; the first is {first}."
        if unmatched and not skipped.good:
            raise OwrError(f"{self.name}: all {said} Check --format.")
        if unmatched:
            self._context.warn("unmatched", f"{self.name}: {said}")

    def _own(self, needs: list[str | int]) -> list[str | int]:
        """Leave out the fields that come from the file's name."""
        return [need for need in needs if need not in self._named]

    def _with_name(self, fields: Fields, rows: int) -> Fields:
        return fields | {name: pa.repeat(text, rows) for name, text in self._named.items()}

    def _from_table(self) -> Iterator[Piece]:
        header = parquet_schema(self._source).names if self._source.is_parquet else []

        def name(need: str | int) -> str:
            return header[need - 1] if isinstance(need, int) and need <= len(header) else str(need)

        every = sorted(
            {name(need) for record in self._records for need in self._own(record.needs())}
        )
        # Only JSON may lack a list's later items; in a table, that is a misspelt column.
        first_only = self._source.is_json
        vital = [{name(n) for n in self._own(record.needs(first_only))} for record in self._records]
        specs = [
            TableSpec("raw", "", tuple(Column(n, "raw", required=n in own) for n in every))
            for own in vital
        ]
        for batch in TableReader(self._source, specs, self._context).batches():
            table, rows = batch.table, len(batch.table)
            columns = dict.fromkeys(every, pa.nulls(rows, pa.string()))
            columns |= {column: whole(table[column]) for column in table.column_names}
            fields: list[Found] = [
                (
                    record,
                    self._with_name({n: columns[name(n)] for n in self._own(record.needs())}, rows),
                    np.arange(rows),
                )
                for record, own in zip(self._records, vital, strict=True)
                if own <= set(table.column_names)
            ]
            found, example = (
                self._converter.convert(fields, batch.lines, np.ones(rows, dtype=bool)),
                None,
            )
            for row in found.unmatched[:1]:
                cells = {
                    k: v for k, v in table.slice(row, 1).to_pylist()[0].items() if v is not None
                }
                example = int(batch.lines[row]), json.dumps(cells, default=str, ensure_ascii=False)
            yield found, example

    def _from_text(self) -> Iterator[Piece]:
        return ordered_map(self._from_block, self._source.blocks())

    def _from_block(self, block: Block) -> Piece:
        text = split_lines(block)
        if b"\x1b" in block.data:
            text = pc.replace_substring_regex(text, _COLOUR_CODES, "")
        wanted = flags(pc.match_substring_regex(text, r"\S"))
        for pattern in self._layout.ignore:
            wanted &= ~flags(pc.match_substring_regex(text, pattern))
        delimiter = self._layout.delimiter or _find_delimiter(block)
        fields = [
            _repeated(r, self._with_name(self._fields(r, text, delimiter), block.lines), text)
            for r in self._records
        ]
        lines = block.first_line + np.arange(block.lines)
        found = self._converter.convert(fields, lines, wanted)
        if block.cut and lines[-1] in found.batch.lines[-1:] and _looks_cut(text):
            batch, kept = found.batch, found.batch.lines < lines[-1]
            examples = (*batch.bad.examples, (int(lines[-1]), "the last line is cut off"))
            batch = Batch(
                batch.table.filter(kept), batch.lines[kept], BadLines(batch.bad.count + 1, examples)
            )
            found = replace(found, batch=batch, records=found.records - 1)
        return found, next(((int(lines[n]), text[n].as_py()) for n in found.unmatched[:1]), None)

    def _fields(self, record: Record, text: Any, delimiter: str) -> Fields:
        if record.pattern:
            parts = pc.extract_regex(text, record.pattern)
            return {name: pc.struct_field(parts, name) for name in groups(record.pattern)}
        places, cell = self._own(record.needs()), cell_pattern(delimiter)
        gap = " +" if delimiter == " " else re.escape(delimiter)
        row = (f"(?P<c{n}>{cell})" if n in places else cell for n in range(1, 1 + int(max(places))))
        parts = pc.extract_regex(text, f"^ *{gap.join(row)}(?:{gap}|$)")
        return {n: pc.utf8_trim(pc.struct_field(parts, f"c{n}"), '" ') for n in places}


def _repeated(record: Record, fields: Fields, text: Any) -> Found:
    """Give each match of `each`, on a line that fits the record's pattern, a row of fields."""
    if record.each is None:
        return record, fields, np.arange(len(text))
    # RE2 finds only a line's first match, so lines are first cut into one piece for each.
    fitting = np.flatnonzero(flags(pc.match_substring_regex(text, record.pattern)))
    marked = pc.replace_substring_regex(text.take(fitting), record.each, "\n\\0\n")
    pieces = pc.split_pattern(marked, "\n")
    parts = pc.extract_regex(pc.list_flatten(pieces), record.each)
    matched = flags(parts.is_valid())
    place, parts = (
        fitting[to_numpy(pc.list_parent_indices(pieces), 0)[matched]],
        parts.filter(matched),
    )
    own = {name: pc.struct_field(parts, name) for name in groups(record.each)}
    return record, {name: values.take(place) for name, values in fields.items()} | own, place


def _find_delimiter(block: Block) -> str:
    """A comma beside another delimiter is a decimal comma, and spaces are the last resort."""
    common = [d for d in DELIMITERS if block.data.count(d.encode()) >= block.lines]
    return min(common, key=lambda d: (d == " ", d == ","), default=",")


def _looks_cut(text: Any) -> bool:
    """A last line with no line end is whole if a line above has its shape, digit for digit."""
    shapes = pc.replace_substring_regex(text[-_LINES_TO_JUDGE:], "[0-9A-Fa-f]", "0").to_pylist()
    return len(shapes) > _FEW_LINES and not any(
        shapes[-1][-_ENDING_CHARACTERS:] == shape[-_ENDING_CHARACTERS:] for shape in shapes[:-1]
    )
