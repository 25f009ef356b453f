"""Read a raw file by its format description: as a table with names, or as lines of text."""

import json
from collections.abc import Iterator
from dataclasses import replace
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import Ints, changes, order_by
from owrcli.common.findings import by_share
from owrcli.common.parallel import ordered_map
from owrcli.common.text import counted
from owrcli.errors import OwrError
from owrcli.formats.arrow import Names, flags, whole
from owrcli.formats.batches import Batch, Reader
from owrcli.formats.columns.layout import TableRequest
from owrcli.formats.containers.typed import Parquet
from owrcli.formats.described.description import Description, Record
from owrcli.formats.described.fields import fields_in, find_delimiter
from owrcli.formats.described.lines import Text, records_of
from owrcli.formats.described.recognition import first_lines
from owrcli.formats.described.records import Converted, Converter, Fields, Found
from owrcli.formats.described.timing import Timing
from owrcli.formats.files.source import Source, TextBlock
from owrcli.formats.options import Reading
from owrcli.formats.reader import TableReader
from owrcli.formats.tables import FIXES, RANGES, Column, TableSpec
from owrcli.formats.text.prefixes import split_prefixes
from owrcli.formats.text.table import is_json
from owrcli.formats.values.skipped import SHOWN, BadLines, Skipped, quoted

# What a piece of the file gave, and the number and text of its first line that fit no record.
Piece = tuple[Converted, tuple[int, str] | None]

# A last line's ending is compared with those of the lines above. Too few may differ by chance.
_LINES_TO_JUDGE = 200
_FEW_LINES = 20
_ENDING_CHARACTERS = 30


class RawFile(Reader):
    """A format may give a kit's own positions beside its measurements. One of them is read."""

    from_kit = True

    def __init__(
        self, source: Source, layout: Description, wanted: TableRequest, reading: Reading
    ) -> None:
        self.name, self.unit = source.name, "row" if source.is_parquet else source.unit
        self._source, self._reading, self._radio = source, reading, wanted.radio
        if not source.is_parquet:
            source.top()  # which refuses a file that is not text
        base, named = Path(self.name).name, dict[str, str]()
        records = [record for record in layout.record if fnmatch(base, record.files)]
        if layout.file_name:
            named = pc.extract_regex(pa.array([base]), layout.file_name)[0].as_py()
        if not records or (layout.file_name and not named):
            raise OwrError(
                f"{self.name}: its name does not fit the format's file_name or files patterns. "
                "Rename it, or change them."
            )
        self._layout, self._named = replace(layout, record=records), named
        self._is_table = source.is_parquet or any(
            not record.pattern and isinstance(self._own(record.needs())[0], str)
            for record in records
        )
        offered = [spec for spec in wanted.specs if self._layout.records_of(spec)]
        if not offered:
            gives = "positions only" if layout.table is FIXES else f"a {layout.table.name} table"
            raise OwrError(
                f"{self.name} gives {gives}, where {' or '.join(s.name for s in wanted.specs)} "
                "should be. Give it to owr track or owr report."
            )
        self._choose(next((spec for spec in offered[:-1] if self._has(spec)), offered[-1]))
        if len(offered) > 1 and not self._has(self.spec):
            self._choose(offered[0])

    def _choose(self, spec: TableSpec) -> None:
        self.spec, self._records = spec, self._layout.records_of(spec)
        where = f"{self.name}, {self.unit}"
        self._converter = Converter(where, self._layout, spec, self._radio, self._reading)
        self.carries_anchors = any(column.name == "anchor_x" for column in self._converter.columns)

    def _has(self, spec: TableSpec) -> bool:
        """Whether the first lines hold any of that table."""
        if self._is_table:
            return True
        self._choose(spec)
        top = first_lines(self._source)
        block = TextBlock(b"\n".join([*top, b""]), 1, len(top))
        texts = records_of(self.name, [block], self._layout.continues)
        tables = (self._from_text(text)[0].batch.table for text in texts)
        return any(table[spec.required[-1]].null_count < len(table) for table in tables)

    def close(self) -> None:
        self._source.close()

    def batches(self, strict: bool = False) -> Iterator[Batch]:
        reading = self._reading
        skipped = Skipped(self.name, reading, reading.options.strict, self.unit)
        timing = Timing(self, self._layout.interval, reading)
        unmatched, first = 0, ""
        try:
            for converted, example in self._pieces():
                batch = timing.timed(converted.batch)
                skipped.add(converted.records, batch.bad)
                reading.reporter.progress(f"reading {self.name}", skipped.good)
                if example and not unmatched:
                    first = f"{self.unit} {example[0]}: {quoted(example[1])}"
                if first and reading.options.strict:
                    raise OwrError(
                        f"{self.name}, {first} matches no record. Add one, or ignore it."
                    )
                unmatched += len(converted.unmatched)
                if len(batch.table):
                    yield batch
        finally:
            self.close()
        skipped.finish()
        said = f"{counted(unmatched, self.unit)} matched no record; the first is {first}."
        if unmatched and not skipped.good:
            raise OwrError(f"{self.name}: all {said} Check --format, and what precedes each line.")
        if not skipped.good and self._layout.recognise:
            raise OwrError(
                f"{self.name} has no line with {self.spec.name}. Check what the kit prints."
            )
        if unmatched:
            reading.reporter.warn(
                "unmatched", f"{self.name}: {said}", by_share(unmatched, skipped.good)
            )

    def _pieces(self) -> Iterator[Piece]:
        if self._is_table:
            return self._from_table()
        texts = records_of(self.name, self._source.blocks(), self._layout.continues)
        return ordered_map(self._from_text, texts)

    def _own(self, needs: list[str | int]) -> list[str | int]:
        """Leave out the fields that come from the file's name."""
        return [need for need in needs if need not in self._named]

    def _from_table(self) -> Iterator[Piece]:
        given = Parquet(self._source) if self._source.is_parquet else self._source
        header = given.headers if isinstance(given, Parquet) else []

        def name(need: str | int) -> str:
            return header[need - 1] if isinstance(need, int) and need <= len(header) else str(need)

        every = sorted({name(n) for record in self._records for n in self._own(record.needs())})
        # Only JSON may lack a list's later items; in a table, that is a misspelt column.
        first_only = not header and is_json(self._source.top_lines())
        vital = [{name(n) for n in self._own(record.needs(first_only))} for record in self._records]
        specs = [
            TableSpec("raw", "", tuple(Column(n, "raw", required=n in own) for n in every))
            for own in vital
        ]
        for batch in TableReader(given, TableRequest(specs), self._reading).batches():
            table, rows = batch.table, len(batch.table)
            columns = dict.fromkeys(every, pa.nulls(rows, pa.string()))
            columns |= {column: whole(table[column]) for column in table.column_names}
            found = [
                self._in_columns(record, {n: columns[name(n)] for n in self._own(record.needs())})
                for record, own in zip(self._records, vital, strict=True)
                if own <= set(table.column_names)
            ]
            converted = self._converter.convert(found, batch.lines, np.ones(rows, dtype=bool))
            example = None
            for row in converted.unmatched[:1]:
                cells = table.slice(row, 1).to_pylist()[0]
                cells = {key: cell for key, cell in cells.items() if cell is not None}
                example = int(batch.lines[row]), json.dumps(cells, default=str, ensure_ascii=False)
            yield converted, example

    def _in_columns(self, record: Record, fields: Fields) -> Found:
        fits = np.any([flags(values.is_valid()) for values in fields.values()], axis=0)
        fields = fields | {name: pa.repeat(text, len(fits)) for name, text in self._named.items()}
        return Found(record, record.rows(), fields, np.arange(len(fits)), fits)

    def _from_text(self, text: Text) -> Piece:
        lines = split_prefixes(text.lines)
        wanted = flags(pc.match_substring_regex(lines.rest, r"\S"))
        for pattern in self._layout.ignore:
            wanted &= ~flags(pc.match_substring_regex(lines.whole, pattern))
            wanted &= ~flags(pc.match_substring_regex(lines.rest, pattern))
        by_position = any(record.pattern is None for record in self._records)
        delimiter = self._layout.delimiter or (find_delimiter(lines.whole) if by_position else "")
        fields = [one for r in self._records for one in fields_in(r, lines, delimiter, self._named)]
        converted = self._converter.convert(fields, text.numbers, wanted)
        unmatched = converted.unmatched
        for record in self._layout.record:  # a line for the other table is not a stray one
            if record.pattern and record not in self._records:
                fits = pc.match_substring_regex(lines.rest.take(unmatched), record.pattern)
                unmatched = unmatched[~flags(fits)]
        converted = replace(converted, unmatched=unmatched)
        if text.cut and text.numbers[-1:] in converted.batch.lines[-1:] and _looks_cut(lines.whole):
            converted = _without(converted, text.numbers[-1:], "the last line is cut off")
        if self._layout.recognise and self.spec is RANGES:  # no kit has an anchor twice in a round
            converted = _without(
                converted, _glued(converted.batch), "a cut line runs into the next"
            )
        return converted, next(
            ((int(text.numbers[n]), lines.whole[n].as_py()) for n in unmatched[:1]), None
        )


def _without(converted: Converted, lines: Ints, cause: str) -> Converted:
    if len(lines) == 0:
        return converted
    batch, kept = converted.batch, ~np.isin(converted.batch.lines, lines)
    examples = (*batch.bad.examples, *((line, cause) for line in lines[:SHOWN].tolist()))
    bad = BadLines(batch.bad.count + len(lines), examples)
    batch = Batch(batch.table.filter(kept), batch.lines[kept], bad)
    return replace(converted, batch=batch, records=converted.records - len(lines))


def _glued(batch: Batch) -> Ints:
    """Return the lines that name an anchor twice."""
    anchor = Names().encode_column(batch.table, "anchor")
    order = order_by(batch.lines, anchor)
    return np.unique(batch.lines[order][~changes(batch.lines[order], anchor[order])])


def _looks_cut(text: Any) -> bool:
    """A last line with no line end is whole if a line above has its shape, digit for digit."""
    shapes = pc.replace_substring_regex(text[-_LINES_TO_JUDGE:], "[0-9A-Fa-f]", "0").to_pylist()
    return len(shapes) > _FEW_LINES and not any(
        shapes[-1][-_ENDING_CHARACTERS:] == shape[-_ENDING_CHARACTERS:] for shape in shapes[:-1]
    )
