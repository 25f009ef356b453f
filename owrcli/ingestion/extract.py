"""Find each kind of record in a raw file, and turn its fields into log rows."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.arrays import Bools, Ints
from owrcli.context import Context, counted
from owrcli.errors import OwrError
from owrcli.files import cells
from owrcli.files.arrow import flags, whole
from owrcli.files.delimited import cell_pattern, split_lines
from owrcli.files.header import DELIMITERS
from owrcli.files.reader import Batch, TableReader, cell_problem, parquet_schema, rounded_stamps
from owrcli.files.skipped import SHOWN, BadLines, Skipped, quoted
from owrcli.files.source import Block, Source
from owrcli.files.tables import LOG, Column, TableSpec
from owrcli.ingestion.description import Constant, Description, Record, groups
from owrcli.ingestion.units import stamp_converter, time_converter
from owrcli.parallel import ordered_map
from owrcli.radio import Radio

Fields = dict[str | int, Any]

_COLOUR_CODES = "\x1b\\[[0-9;]*[A-Za-z]"


@dataclass(frozen=True)
class _Piece:
    """Log rows from a piece of a file, and its lines that fit no record."""

    batch: Batch
    records: int
    unmatched: Ints
    example: str


class RawFile:
    """One raw file. `unit` is what its line numbers count."""

    def __init__(self, source: Source, layout: Description, radio: Radio, context: Context) -> None:
        self.name, self.unit = source.name, "row" if source.is_parquet else "line"
        self._source, self._layout, self._context = source, layout, context
        stamps = stamp_converter(layout.stamps, radio)
        self._converters = {
            "time": time_converter(layout.time_unit),
            "tx_ticks": stamps,
            "rx_ticks": stamps,
        }
        base = Path(self.name).name
        self._records = [record for record in layout.record if fnmatch(base, record.files)]
        named = (
            pc.extract_regex(pa.array([base]), layout.file_name)[0].as_py()
            if layout.file_name
            else {}
        )
        if named is None or not self._records:
            raise OwrError(
                f"{self.name}: its name does not fit the format's file_name or files patterns. "
                "Rename it, or change them."
            )
        self._named: dict[str, str] = named

    def batches(self) -> Iterator[Batch]:
        skipped = Skipped(self.name, self._context, self._context.strict, self.unit)
        by_name = [r for r in self._records if not r.pattern and isinstance(self._needs(r)[0], str)]
        pieces = self._from_table() if by_name or self._source.is_parquet else self._from_text()
        unmatched, first = 0, ""
        try:
            for piece in pieces:
                skipped.add(piece.records, piece.batch.bad)
                self._context.progress(f"reading {self.name}", skipped.good)
                if len(piece.unmatched) and not unmatched:
                    first = f"{self.unit} {piece.unmatched[0]}: {quoted(piece.example)}"
                    if self._context.strict:
                        raise OwrError(
                            f"{self.name}, {first} matches no record. Add one, or an ignore "
                            "pattern."
                        )
                unmatched += len(piece.unmatched)
                if len(piece.batch.table):
                    yield piece.batch
        finally:
            self._source.close()
        skipped.finish()
        said = f"{counted(unmatched, self.unit)} matched no record; the first is {first}."
        if unmatched and not skipped.good:
            raise OwrError(f"{self.name}: all {said} Check --format.")
        if unmatched:
            self._context.warn("unmatched", f"{self.name}: {said}")

    def _needs(self, record: Record) -> list[str | int]:
        return [need for need in record.needs() if need not in self._named]

    def _from_table(self) -> Iterator[_Piece]:
        header = parquet_schema(self._source).names if self._source.is_parquet else []

        def name(need: str | int) -> str:
            return header[need - 1] if isinstance(need, int) and need <= len(header) else str(need)

        every = {name(need) for record in self._records for need in self._needs(record)}
        specs = [
            TableSpec("raw", "", tuple(Column(n, "raw", required=n in own) for n in sorted(every)))
            for own in ({name(need) for need in self._needs(record)} for record in self._records)
        ]
        for batch in TableReader(self._source, specs, self._context).batches():
            table, found = batch.table, []
            for record in self._records:
                present = all(name(need) in table.column_names for need in self._needs(record))
                found.append(
                    {n: whole(table[name(n)]) for n in self._needs(record)} if present else None
                )
            rows, records, left = self._convert(found, batch.lines, np.ones(len(table), dtype=bool))
            example = str(table.slice(left[0], 1).to_pylist()[0]) if len(left) else ""
            yield _Piece(rows, records, batch.lines[left], example)

    def _from_text(self) -> Iterator[_Piece]:
        return ordered_map(self._from_block, self._source.blocks())

    def _from_block(self, block: Block) -> _Piece:
        text = split_lines(block)
        if b"\x1b" in block.data:
            text = pc.replace_substring_regex(text, _COLOUR_CODES, "")
        wanted = flags(pc.match_substring_regex(text, r"\S"))
        for pattern in self._layout.ignore:
            wanted &= ~flags(pc.match_substring_regex(text, pattern))
        found = [self._fields(record, text, block) for record in self._records]
        lines = block.first_line + np.arange(block.lines)
        batch, records, left = self._convert(found, lines, wanted)
        if block.cut and len(batch.lines) and batch.lines[-1] == lines[-1] and _looks_cut(text):
            kept = batch.lines < lines[-1]
            bad = BadLines(
                batch.bad.count + 1,
                (*batch.bad.examples, (int(lines[-1]), "the last line is cut off")),
            )
            batch, records = Batch(batch.table.filter(kept), batch.lines[kept], bad), records - 1
        return _Piece(batch, records, lines[left], text[left[0]].as_py() if len(left) else "")

    def _fields(self, record: Record, text: Any, block: Block) -> Fields | None:
        if record.pattern:
            parts = pc.extract_regex(text, record.pattern)
            return {name: pc.struct_field(parts, name) for name in groups(record.pattern)}
        delimiter = self._layout.delimiter or max(
            DELIMITERS[:-1],
            key=lambda d: (block.data.count(d.encode()) >= block.lines) * (1 + (d != ",")),
        )
        delimiter = delimiter if self._layout.delimiter or delimiter.encode() in block.data else " "
        places, gap = self._needs(record), " +" if delimiter == " " else re.escape(delimiter)
        cell = cell_pattern(delimiter)
        row = (
            f"(?P<c{n}>{cell})" if n in places else cell
            for n in range(1, 1 + max(map(int, places)))
        )
        parts = pc.extract_regex(text, f"^ *{gap.join(row)}(?:{gap}|$)")
        return {n: pc.utf8_trim(pc.struct_field(parts, f"c{n}"), '" ') for n in places}

    def _convert(
        self, found: list[Fields | None], lines: Ints, open_: Bools
    ) -> tuple[Batch, int, Ints]:
        """Return the log rows, how many records gave them, and the rows that fit no record."""
        tables, numbers, problems, records = [], [], dict[int, str](), 0
        for record, fields in zip(self._records, found, strict=True):
            if fields is None:
                continue
            fields = fields | {
                name: pa.repeat(text, len(lines)) for name, text in self._named.items()
            }
            rows = np.flatnonzero(open_ & _fits(record, fields))
            open_[rows] = False
            own = {name: values.take(rows) for name, values in fields.items()}
            made = [self._reception(row, own, lines[rows]) for row in record.rows()]
            for _, wrong in made:
                problems |= wrong
            good = ~np.isin(lines[rows], list(problems))
            tables += [table.filter(good) for table, _ in made]
            numbers += [lines[rows][good]] * len(made)
            records += int(good.sum())
        number = np.concatenate([lines[:0], *numbers])
        order = np.argsort(number, kind="stable")
        table = pa.concat_tables(tables).take(order) if tables else pa.table({})
        bad = BadLines(len(problems), tuple(sorted(problems.items())[:SHOWN]))
        return Batch(table, number[order], bad), records, np.flatnonzero(open_)

    def _reception(
        self, row: dict[str, str | int | Constant], fields: Fields, lines: Ints
    ) -> tuple[Any, dict[int, str]]:
        columns, problems = {}, {}
        for column in LOG.columns:
            where, raw = row.get(column.name), pa.nulls(len(lines), pa.string())
            if where is not None:
                raw = (
                    pa.repeat(where.value, len(lines))
                    if isinstance(where, Constant)
                    else fields[where]
                )
            try:
                converter = self._converters.get(column.name)
                values, wrong = (
                    cells.convert_with(raw, converter)
                    if converter
                    else cells.convert(raw, column.kind)
                )
            except cells.LostDigitsError as lost:
                raise rounded_stamps(
                    f"{self.name}, {self.unit} {lines[lost.row]}", str(where), raw, lost
                ) from None
            wrong = flags(values.is_null()) if column.filled else wrong
            named = (
                replace(column, name=f"{column.name} ({where})") if where != column.name else column
            )
            for rank, n in enumerate(np.flatnonzero(wrong).tolist()):
                problems[int(lines[n])] = (
                    cell_problem(raw, n, named) if rank < SHOWN else "an invalid cell"
                )
            columns[column.name] = values.cast(pa.string()) if column.kind == "id" else values
        return pa.table(columns), problems


def _fits(record: Record, fields: Fields) -> Bools:
    """A row fits if it meets the conditions and has every id that the record needs."""
    tests = [(need, f"^(?:{pattern})$") for need, pattern in record.conditions().items()]
    ids = [row.get(name) for row in record.rows() for name in ("sender", "receiver")]
    tests += [(need, ".") for need in dict.fromkeys(ids) if isinstance(need, str | int)]
    fits = np.any([flags(values.is_valid()) for values in fields.values()], axis=0)
    for need, pattern in tests:
        fits &= flags(pc.match_substring_regex(cells.as_text(fields[need]), pattern))
    return np.asarray(fits)


def _looks_cut(text: Any) -> bool:
    """A last line with no line end is whole if a line above has its shape, digit for digit."""
    shapes = pc.replace_substring_regex(text[-200:], "[0-9A-Fa-f]", "0").to_pylist()
    return len(shapes) > 20 and not any(shapes[-1][-30:] == shape[-30:] for shape in shapes[:-1])
