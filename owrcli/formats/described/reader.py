"""Read a raw file by its format description: as a table with names, or as lines of text."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import Bools, Ints, changes, order_by
from owrcli.common.findings import by_share
from owrcli.common.parallel import ordered_map
from owrcli.common.text import counted
from owrcli.errors import OwrError
from owrcli.formats.arrow import Names, as_array, flags, matches
from owrcli.formats.batches import Batch, Reader
from owrcli.formats.columns.layout import TableRequest
from owrcli.formats.containers.typed import ParquetTable
from owrcli.formats.described.description import Description, Record
from owrcli.formats.described.fields import Fields, RecordFields, fields_in, find_delimiter
from owrcli.formats.described.lines import NumberedLines, record_lines
from owrcli.formats.described.recognition import top_samples
from owrcli.formats.described.records import Conversion, RecordConverter
from owrcli.formats.described.timing import Timing
from owrcli.formats.files.source import Source, TextBlock
from owrcli.formats.options import Reading
from owrcli.formats.reader import TableReader
from owrcli.formats.tables import FIXES, RANGES, RAW_TABLE, Column, TableSpec
from owrcli.formats.text.prefixes import CapturedLines, split_prefixes
from owrcli.formats.text.table import is_json
from owrcli.formats.values.skipped import LineTally, quoted

# A last line's ending is compared with those of the lines above. Too few may differ by chance.
_LINES_TO_JUDGE = 200
_FEW_LINES = 20
_ENDING_CHARACTERS = 30


@dataclass(frozen=True)
class _Piece:
    """What a piece of the file gave, and the number and text of its first unmatched line."""

    conversion: Conversion
    first_unmatched: tuple[int, str] | None


class DescribedReader(Reader):
    """A file that is read by a format description.

    A format may give a kit's own positions beside its measurements. One of the two is read.
    """

    from_kit = True

    def __init__(
        self, source: Source, description: Description, wanted: TableRequest, reading: Reading
    ) -> None:
        self.name = source.name
        self.unit = "row" if source.is_parquet else source.unit
        self._source = source
        self._reading = reading
        self._radio = wanted.radio
        if not source.is_parquet:
            source.top()  # which refuses a file that is not text
        records, self._from_name = _fit_file_name(self.name, description)
        if wanted.folder and "tag" in self._from_name:
            self._from_name["tag"] = f"{wanted.folder}/{self._from_name['tag']}"
        self._description = replace(description, record=records)
        # Records with no pattern that name their fields read a table with headers, or JSON.
        self._is_table = source.is_parquet or any(
            not record.pattern and isinstance(self._needs(record)[0], str) for record in records
        )
        offered = [spec for spec in wanted.specs if self._description.records_of(spec)]
        if not offered:
            table = description.table
            gives = "positions only" if table is FIXES else f"a {table.name} table"
            asked = " or ".join(spec.name for spec in wanted.specs)
            raise OwrError(
                f"{self.name} gives {gives}, where {asked} should be. "
                "Give it to owr track or owr report."
            )
        self._choose_among(offered)

    def close(self) -> None:
        self._source.close()

    def batches(self, strict: bool = False) -> Iterator[Batch]:
        reading = self._reading
        tally = LineTally(self.name, reading, reading.options.strict, self.unit)
        timing = Timing(self, self._description, reading)
        unmatched = 0
        example = ""
        try:
            for piece in self._pieces():
                batch = timing.timed(piece.conversion.batch)
                tally.add(piece.conversion.good_lines, batch.bad)
                reading.reporter.progress(f"reading {self.name}", tally.good)
                if piece.first_unmatched and not example:
                    number, text = piece.first_unmatched
                    example = f"{self.unit} {number}: {quoted(text)}"
                if example and reading.options.strict:
                    raise OwrError(
                        f"{self.name}, {example} matches no record. Add one, or ignore it."
                    )
                unmatched += len(piece.conversion.unmatched)
                if len(batch.table):
                    yield batch
        finally:
            self.close()
        tally.finish()
        self._report_unmatched(tally.good, unmatched, example)

    def _report_unmatched(self, good: int, unmatched: int, example: str) -> None:
        """Warn of the lines that fit no record, or refuse the file if no line was good."""
        said = f"{counted(unmatched, self.unit)} matched no record; the first is {example}."
        if unmatched and not good:
            raise OwrError(f"{self.name}: all {said} Check --format, and what precedes each line.")
        if not good and self._description.recognise:
            raise OwrError(
                f"{self.name} has no line with {self.spec.name}. Check what the kit prints."
            )
        if unmatched:
            level = by_share(unmatched, good)
            self._reading.reporter.warn("unmatched", f"{self.name}: {said}", level)

    def _choose_among(self, offered: list[TableSpec]) -> None:
        """Choose the first of those tables that the file's first lines hold, or else the first."""
        if len(offered) > 1 and not self._is_table:
            for top in top_samples(self._source):
                for spec in offered:
                    self._choose(spec)
                    if self._have_rows(top):
                        return
        self._choose(offered[0])

    def _choose(self, spec: TableSpec) -> None:
        self.spec = spec
        self._records = self._description.records_of(spec)
        where = f"{self.name}, {self.unit}"
        self._converter = RecordConverter(
            where, self._description, spec, self._radio, self._reading
        )
        self.carries_anchors = any(column.name == "anchor_x" for column in self._converter.columns)

    def _have_rows(self, top: list[str]) -> bool:
        """Whether these first lines give a measurement or a position of the chosen table."""
        block = TextBlock("\n".join([*top, ""]).encode(), first_line=1, lines=len(top))
        measured = self.spec.required[-1]
        for text in record_lines(self.name, [block], self._description.continues):
            table = self._from_text(text).conversion.batch.table
            if table[measured].null_count < len(table):
                return True
        return False

    def _pieces(self) -> Iterator[_Piece]:
        if self._is_table:
            return self._from_table()
        texts = record_lines(self.name, self._source.blocks(), self._description.continues)
        return ordered_map(self._from_text, texts)

    def _needs(self, record: Record, first_only: bool = False) -> list[str | int]:
        """As `Record.needs`, less the fields that come from the file's name."""
        return [need for need in record.needs(first_only) if need not in self._from_name]

    def _from_table(self) -> Iterator[_Piece]:
        """Read a table's columns as they are, and offer each row to the records."""
        given = ParquetTable(self._source) if self._source.is_parquet else self._source
        headers = given.headers if isinstance(given, ParquetTable) else []

        def header_of(need: str | int) -> str:
            if isinstance(need, int) and need <= len(headers):
                return headers[need - 1]
            return str(need)

        used = sorted({header_of(need) for one in self._records for need in self._needs(one)})
        # Only JSON may lack a list's later items; in a table, that is a misspelt column.
        first_only = not headers and is_json(self._source.top_lines())
        required_by_record = [
            {header_of(need) for need in self._needs(record, first_only)}
            for record in self._records
        ]
        request = TableRequest([_raw_spec(used, required) for required in required_by_record])
        for batch in TableReader(given, request, self._reading).batches():
            table = batch.table
            columns = dict.fromkeys(used, pa.nulls(len(table), pa.string()))
            columns |= {name: as_array(table[name]) for name in table.column_names}
            found = []
            for record, required in zip(self._records, required_by_record, strict=True):
                if required <= set(table.column_names):
                    fields = {need: columns[header_of(need)] for need in self._needs(record)}
                    found.append(self._in_columns(record, fields))
            every_row = np.ones(len(table), dtype=bool)
            conversion = self._converter.convert(found, batch.lines, every_row)
            first_unmatched = None
            if len(conversion.unmatched):
                row = conversion.unmatched[0]
                first_unmatched = int(batch.lines[row]), _as_json(table, row)
            yield _Piece(conversion, first_unmatched)

    def _in_columns(self, record: Record, fields: Fields) -> RecordFields:
        """Return a record's fields in a table. A row fits it if any of them is filled."""
        fits = np.any([flags(values.is_valid()) for values in fields.values()], axis=0)
        constants = {name: pa.repeat(text, len(fits)) for name, text in self._from_name.items()}
        return RecordFields(
            record, record.rows(), fields | constants, place=np.arange(len(fits)), fits=fits
        )

    def _from_text(self, text: NumberedLines) -> _Piece:
        """Offer each line to the records, and skip those that the capture has cut."""
        lines = split_prefixes(text.lines)
        delimiter = self._delimiter(lines)
        found = [
            part
            for record in self._records
            for part in fields_in(record, lines, delimiter, self._from_name)
        ]
        conversion = self._converter.convert(found, text.numbers, self._considered(lines))
        conversion = replace(conversion, unmatched=self._strays(lines, conversion.unmatched))

        last_line = text.numbers[-1:]
        if text.cut and last_line in conversion.batch.lines[-1:] and _looks_cut(lines.whole):
            conversion = _without(conversion, last_line, "the last line is cut off")
        if self._description.recognise and self.spec is RANGES:
            glued = _lines_with_an_anchor_twice(conversion.batch)  # as no kit's round has
            conversion = _without(conversion, glued, "a cut line runs into the next")

        first_unmatched = None
        if len(conversion.unmatched):
            row = conversion.unmatched[0]
            first_unmatched = int(text.numbers[row]), lines.whole[row].as_py()
        return _Piece(conversion, first_unmatched)

    def _delimiter(self, lines: CapturedLines) -> str:
        """Return the delimiter, or "" if it is not given and no record goes by position."""
        if self._description.delimiter:
            return self._description.delimiter
        by_position = any(record.pattern is None for record in self._records)
        return find_delimiter(lines.whole) if by_position else ""

    def _considered(self, lines: CapturedLines) -> Bools:
        """Mark the lines that are neither blank after their prefix, nor ignored by the format."""
        considered = matches(lines.rest, r"\S")
        for pattern in self._description.ignore:
            considered &= ~matches(lines.whole, pattern)
            considered &= ~matches(lines.rest, pattern)
        return considered

    def _strays(self, lines: CapturedLines, unmatched: Ints) -> Ints:
        """Return the unmatched lines, less those that are for the format's other table."""
        for record in self._description.record:
            if record.pattern and record not in self._records:
                unmatched = unmatched[~matches(lines.rest.take(unmatched), record.pattern)]
        return unmatched


def _fit_file_name(file: str, description: Description) -> tuple[list[Record], dict[str, str]]:
    """Return the records that apply to a file of this name, and the fields that the name gives."""
    name = Path(file).name
    records = [record for record in description.record if fnmatch(name, record.files)]
    fields: dict[str, str] | None = {}
    if description.file_name:
        fields = pc.extract_regex(pa.array([name]), description.file_name)[0].as_py()
    if not records or fields is None:
        raise OwrError(
            f"{file}: its name does not fit the format's file_name or files patterns. "
            "Rename it, or change them."
        )
    return records, fields


def _raw_spec(headers: list[str], required: set[str]) -> TableSpec:
    columns = tuple(Column(header, "raw", required=header in required) for header in headers)
    return TableSpec(RAW_TABLE, description="", columns=columns)


def _as_json(table: Any, row: int) -> str:
    """Show a row's filled cells, for a message."""
    cells = table.slice(row, 1).to_pylist()[0]
    filled = {name: cell for name, cell in cells.items() if cell is not None}
    return json.dumps(filled, default=str, ensure_ascii=False)


def _without(conversion: Conversion, lines: Ints, cause: str) -> Conversion:
    """Drop the rows of the lines with those numbers, which then count as bad."""
    if len(lines) == 0:
        return conversion
    batch = conversion.batch
    kept = ~np.isin(batch.lines, lines)
    batch = Batch(batch.table.filter(kept), batch.lines[kept], batch.bad.plus(lines, cause))
    return replace(conversion, batch=batch, good_lines=conversion.good_lines - len(lines))


def _lines_with_an_anchor_twice(batch: Batch) -> Ints:
    anchor = Names().encode_column(batch.table, "anchor")
    order = order_by(batch.lines, anchor)
    repeats = ~changes(batch.lines[order], anchor[order])
    return np.unique(batch.lines[order][repeats])


def _looks_cut(text: Any) -> bool:
    """Whether the last line ends unlike every line above it, taking all hex digits to be alike."""
    shapes = pc.replace_substring_regex(text[-_LINES_TO_JUDGE:], "[0-9A-Fa-f]", "0").to_pylist()
    endings = [shape[-_ENDING_CHARACTERS:] for shape in shapes]
    return len(endings) > _FEW_LINES and endings[-1] not in endings[:-1]
