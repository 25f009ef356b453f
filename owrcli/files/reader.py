"""Read any table, as it was saved, into batches of checked and typed columns."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import Ints
from owrcli.common.context import Context
from owrcli.common.limits import MAX_ID_CHARACTERS, MAX_TIME_S
from owrcli.common.parallel import ordered_map, read_ahead
from owrcli.common.radio import RADIOS
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.files import delimited, jsonl
from owrcli.files.arrow import flags, whole
from owrcli.files.cells import LostDigitsError, as_text, convert, convert_with, numbers
from owrcli.files.delimited import Cells
from owrcli.files.header import MAX_LINES_ABOVE_HEADER, choose_spec, find_header
from owrcli.files.inputs import expand
from owrcli.files.naming import Naming, match_columns, normalise
from owrcli.files.skipped import SHOWN, BadLines, Skipped, quoted
from owrcli.files.source import Block, PathName, Source
from owrcli.files.tables import Column, TableSpec
from owrcli.files.times import Midnights, epoch_unit

# A file's name, "-" for standard input, or an Arrow table.
TableInput: TypeAlias = PathName | pa.Table

_BATCH_ROWS = 1 << 18
_BYTES = 'stamps = "hex", with byte_order = "little" if the low byte is first,'
# Stamps that a format description can read, and its keys for them.
_DESCRIBED = {
    r"-\d+": "signed = true",
    r"(?i)(0x)?[\da-f]{1,2}([-: _](0x)?[\da-f]{1,2}){3,7}": _BYTES,
    r"(?i)[\da-f]{6,16}": 'stamps = "hex"',
}
_EXPECTED = {
    "id": f"an id of up to {MAX_ID_CHARACTERS} characters",
    "ids": "ids joined by |",
    "ticks": "a whole number of ticks",
    "integer": "a whole number",
    "number": "a number",
    "time": "seconds or an ISO 8601 time",
}


@dataclass(frozen=True)
class Batch:
    """Typed rows, each one's line in the file, and the lines skipped among them."""

    table: Any
    lines: Ints
    bad: BadLines


class TableReader:
    """One open table. `spec` is the one of `specs` that its columns fit."""

    def __init__(
        self, given: TableInput | Source, specs: Sequence[TableSpec], context: Context
    ) -> None:
        self._context = context
        self._source: Source | None = None
        self.name, self.unit = "the table", "row"
        self._naming, self._notes = Naming([]), list[str]()
        if isinstance(given, pa.Table):
            self._batches = self._open_arrow(given.schema, given.to_batches(_BATCH_ROWS), specs)
            return
        self._source = given if isinstance(given, Source) else Source(given, context)
        self.name = self._source.name
        try:
            opener = self._open_parquet if self._source.is_parquet else self._open_text
            self._batches = opener(self._source, specs)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        if self._source:
            self._source.close()

    def where(self, line: int) -> str:
        return f"{self.name}, {self.unit} {line}"

    def batches(self, strict: bool = False) -> Iterator[Batch]:
        """Yield the rows, then report what was skipped and close the file."""
        skipped = Skipped(self.name, self._context, strict or self._context.strict, self.unit)
        midnights = Midnights()
        try:
            for batch in self._batches:
                skipped.add(len(batch.table), batch.bad)
                self._context.progress(f"reading {self.name}", skipped.good)
                if len(batch.table):
                    yield replace(batch, table=midnights.carried(batch.table))
            skipped.finish()
            notes = (
                self._naming.notes
                + self._notes
                + ["times of day on past midnight"] * bool(midnights.days)
            )
            if notes:
                self._context.warn(
                    "read_as", f"{self.name}: read {', '.join(dict.fromkeys(notes))}."
                )
        finally:
            self.close()

    def read_all(self, strict: bool = False, enough: float = np.inf) -> Batch:
        """Return a table that fits in memory, or `enough` rows of it. It must have a row."""
        batches: list[Batch] = []
        for batch in self.batches(strict):
            batches.append(batch)
            if sum(len(one.table) for one in batches) >= enough:
                break
        if not batches:
            raise OwrError(f"{self.name} has a header but no rows. Check how it was written.")
        table = pa.concat_tables([b.table for b in batches], promote_options="default")
        return Batch(table, np.concatenate([batch.lines for batch in batches]), BadLines())

    def _open_parquet(self, source: Source, specs: Sequence[TableSpec]) -> Iterator[Batch]:
        import pyarrow.parquet as pq  # only Parquet's users pay for the import

        def pieces() -> Iterator[Any]:
            try:
                known = {normalise(column.name): column.kind for column in self.spec.columns}
                kinds = dict(zip(schema.names, map(known.get, self._naming.names), strict=True))
                wanted = [name for name, kind in kinds.items() if kind]
                ids = [name for name in wanted if kinds[name] == "id"]
                parquet = pq.ParquetFile(
                    file, read_dictionary=ids, buffer_size=1 << 20, pre_buffer=False
                )
                for piece in parquet.iter_batches(_BATCH_ROWS, columns=wanted, use_threads=False):
                    piece.validate(full=True)
                    yield piece
            except (OSError, ValueError, KeyError, pa.ArrowException) as error:
                raise _damaged(source, error) from error

        schema, file = parquet_schema(source), source.seekable()
        return self._open_arrow(schema, pieces(), specs)

    def _open_arrow(self, schema: Any, pieces: Any, specs: Sequence[TableSpec]) -> Iterator[Batch]:
        own = self._choose(schema.names, specs)

        def numbered() -> Iterator[Cells]:
            row = 1
            for piece in pieces:
                piece = piece.rename_columns([own[name] for name in piece.schema.names])
                yield Cells(piece, row + np.arange(len(piece)), [])
                row += len(piece)

        return map(self._check, read_ahead(numbered()))

    def _choose(self, headers: Sequence[str], specs: Sequence[TableSpec]) -> dict[str, str]:
        """Settle which table this is. Returns each header's column."""
        self.spec = choose_spec(self.name, headers, specs, self._context.columns)
        self._naming = match_columns(headers, self.spec, self._context.columns)
        return dict(zip(headers, self._naming.names, strict=True))

    def _open_json(
        self, blocks: Iterator[Block], first: Block, specs: Sequence[TableSpec]
    ) -> Iterator[Batch]:
        paths = [column.name for spec in specs for column in spec.columns if "." in column.name]
        tops, keys = (
            {normalise(path.split(".")[0]) for path in paths},
            jsonl.find_keys(self.name, first),
        )
        self._choose(jsonl.parse(first, keys, True).table.column_names if paths else keys, specs)
        known = {normalise(column.name) for column in self.spec.columns} | tops

        def parse(block: Block) -> Batch:
            keys = jsonl.find_keys(self.name, block)
            own = dict(
                zip(keys, match_columns(keys, self.spec, self._context.columns).names, strict=True)
            )
            cells = jsonl.parse(block, [key for key in keys if own[key] in known], bool(paths))
            table = cells.table.rename_columns([own.get(n, n) for n in cells.table.column_names])
            return self._check(replace(cells, table=table), block)

        return ordered_map(parse, chain([first], blocks))

    def _open_text(self, source: Source, specs: Sequence[TableSpec]) -> Iterator[Batch]:
        self.unit = "line"
        blocks = source.blocks()
        first = next(blocks, Block(b"", 1, 0))
        if source.is_json:
            return self._open_json(blocks, first, specs)
        if first.lines < MAX_LINES_ABOVE_HEADER and (second := next(blocks, None)):
            first = Block(first.data + second.data, 1, first.lines + second.lines, second.cut)
        top = first.data.split(b"\n", MAX_LINES_ABOVE_HEADER)
        self._header = find_header(
            self.name, [line.decode() for line in top[:-1]], specs, self._context.columns
        )
        self.spec, skip = self._header.spec, self._header.line
        self._naming = match_columns(self._header.cells, self.spec, self._context.columns)
        body = Block(first.data.split(b"\n", skip)[-1], skip + 1, first.lines - skip, first.cut)
        return ordered_map(self._parse, self._without_cut_line(chain([body], blocks)))

    def _without_cut_line(self, blocks: Iterator[Block]) -> Iterator[Block]:
        """Keep the `cut` mark only if the last line looks cut, and not just short of a line end."""
        before = b""
        for block in blocks:
            if block.cut and not delimited.looks_cut(before + block.data, self._header):
                block = replace(block, cut=False)
            before = block.data
            if block.lines:
                yield block

    def _parse(self, block: Block) -> Batch:
        cells = None if block.cut else delimited.parse_clean(block, self._header)
        if cells and not (batch := self._check(cells, block)).bad.count:
            return batch
        pad = self.spec.name in ("anchors", "truth")
        return self._check(delimited.parse_carefully(self.name, block, self._header, pad), block)

    def _check(self, cells: Cells, block: Block | None = None) -> Batch:
        """Convert each known column, and set aside the rows that have an invalid cell."""
        found = {normalise(name): name for name in cells.table.column_names}
        converted: dict[str, Any] = {}
        bad = np.zeros(len(cells.table), dtype=bool)
        problems = dict(cells.broken[:SHOWN])
        for column in self.spec.columns:
            name = found.get(normalise(column.name))
            if name is None and not column.required:
                continue
            raw = pa.nulls(len(bad)) if name is None else whole(cells.table[name])
            converted[column.name], wrong = self._convert(raw, column, cells.lines)
            if column.filled and converted[column.name].null_count:
                wrong = flags(converted[column.name].is_null())
            for row in np.flatnonzero(wrong)[:SHOWN]:
                problems.setdefault(int(cells.lines[row]), cell_problem(raw, row, column))
            bad |= wrong
        if block and block.cut and self.spec.name != "anchors":
            last = block.first_line + block.lines - 1
            problems.setdefault(last, "the last line is cut off")
            bad |= cells.lines == last
        table = pa.table(converted)
        if not problems:
            return Batch(table, cells.lines, BadLines())
        places = [number for number, _ in cells.broken] + cells.lines[bad].tolist()
        return Batch(table.filter(~bad), cells.lines[~bad], _bad_lines(places, problems, block))

    def _convert(self, raw: Any, column: Column, lines: Ints) -> tuple[Any, Any]:
        scale = self._naming.scales.get(column.name)
        if column.kind == "time" and not scale and (unit := epoch_unit(raw)):
            self._notes.append(f"{column.name} as {unit[0]} since 1970")
            scale = unit[1]
        if scale:
            return convert_with(
                raw, lambda values: pc.divide(numbers(values, MAX_TIME_S / scale), 1 / scale)
            )
        try:
            return convert(raw, column.kind)
        except LostDigitsError as lost:
            raise rounded_stamps(self.where(lines[lost.row]), column.name, raw, lost) from None


def only_tags(reader: TableReader, tags: Sequence[str]) -> Iterator[Any]:
    """Yield a reader's tables, cut down to those tags' rows if any are named."""
    return keep_tags((batch.table for batch in reader.batches()), tags, reader.name)


def keep_tags(tables: Iterable[Any], tags: Sequence[str], file: str) -> Iterator[Any]:
    seen: set[str] = set()
    for table in tables:
        if tags:
            column = table["tag"].cast(pa.string())
            seen.update(pc.unique(column).to_pylist())
            table = table.filter(pc.is_in(column, pa.array(tags, pa.string())))
        if len(table) or not tags:
            yield table
    if absent := [tag for tag in tags if tag not in seen]:
        raise OwrError(
            f'{file} has no tag "{absent[0]}". Give --tag one of {listing(sorted(seen))}.'
        )


def parquet_schema(source: Source) -> Any:
    import pyarrow.parquet as pq  # only Parquet's users pay for the import

    try:
        schema = pq.read_schema(source.seekable())
        schema.names  # noqa: B018 (damaged names fail only when decoded)
    except (OSError, ValueError, pa.ArrowException) as error:
        raise _damaged(source, error) from error
    return schema


def _damaged(source: Source, error: Exception) -> OwrError:
    return OwrError(f"{source.name} is damaged Parquet ({error}). Copy it again.")


def open_tables(
    inputs: Sequence[TableInput], specs: Sequence[TableSpec], context: Context
) -> Iterator[TableReader]:
    """Open the files of one table in turn, or standard input. The first decides what they are."""
    opened, others = False, list[OwrError]()
    for given, in_folder in expand(inputs or ["-"]):
        try:
            reader = TableReader(given, specs, context)
        except OwrError as error:
            if not in_folder:
                raise
            others.append(error)
            context.warn(
                "other_file",
                f"Skipped {given}, which holds no {specs[-1 if opened else 0].name} table.",
            )
            continue
        opened, specs = True, [reader.spec]
        yield reader
    if not opened:
        raise others[0]


def rounded_stamps(where: str, name: str, raw: Any, lost: LostDigitsError) -> OwrError:
    lost_m = lost.lost_ticks * RADIOS["dw1000"].tick_m
    size = f"{lost_m / 1000:,.0f} km" if lost_m >= 1000 else f"{lost_m:.3g} m"
    return OwrError(
        f"{where}: {name} is {quoted(str(raw[lost.row]))}, which has lost its last digits (up to "
        f"{size}). {lost.culprit} probably rounded it. Use the original log, or import the column "
        "as text or 64-bit integers."
    )


def cell_problem(raw: Any, row: int, column: Column) -> str:
    text = (as_text(raw[row : row + 1])[0].as_py() or "").strip()
    if not text:
        return f"{column.name} is empty"
    said = f"{column.name} is {quoted(text, 40)}, not {_EXPECTED[column.kind]}"
    for pattern, key in _DESCRIBED.items() if column.kind == "ticks" else ():
        if re.fullmatch(pattern, text):
            return f"{said} ({key} in a format description reads that, through owr ingest)"
    return said


def _bad_lines(numbers: list[int], problems: dict[int, str], block: Block | None) -> BadLines:
    """Show each problem with its line. A comment that has a row's shape is no problem."""
    if block is None:
        return BadLines(len(numbers), tuple(problems.items()))
    text = block.data.decode().split("\n")
    real = {n for n in numbers if not delimited.is_comment(text[n - block.first_line])}
    shown = (
        (n, f"{problems.get(n, 'an invalid cell')}, in {quoted(text[n - block.first_line])}")
        for n in sorted(real)[:SHOWN]
    )
    return BadLines(len(real), tuple(shown))
