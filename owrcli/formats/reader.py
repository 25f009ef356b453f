"""Read any table, as it was saved, into batches of checked and typed columns."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import Ints
from owrcli.common.context import Context
from owrcli.common.limits import MAX_TIME_S
from owrcli.common.parallel import ordered_map, read_ahead
from owrcli.errors import OwrError
from owrcli.formats import delimited, jsonl
from owrcli.formats.arrow import flags, whole
from owrcli.formats.cells import LostDigitsError, convert, convert_with, numbers
from owrcli.formats.delimited import Cells
from owrcli.formats.header import MAX_LINES_ABOVE_HEADER, choose_spec, find_header
from owrcli.formats.naming import Naming, match_columns, normalise
from owrcli.formats.problems import bad_lines, cell_problem, rounded_stamps
from owrcli.formats.skipped import SHOWN, BadLines, Skipped
from owrcli.formats.source import Block, PathName, Source
from owrcli.formats.tables import Column, TableSpec
from owrcli.formats.times import Midnights, epoch_unit
from owrcli.formats.units import chosen_scale

# A file's name, "-" for standard input, or an Arrow table.
TableInput: TypeAlias = PathName | pa.Table

# A batch takes about the same memory however wide its table is.
_BATCH_CELLS = 7 << 17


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
            self._batches = self._open_arrow(given.schema, given.to_batches, specs)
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

        def pieces(rows: int) -> Iterator[Any]:
            try:
                known = {normalise(column.name): column.kind for column in self.spec.columns}
                kinds = dict(zip(schema.names, map(known.get, self._naming.names), strict=True))
                wanted = [name for name, kind in kinds.items() if kind]
                ids = [name for name in wanted if kinds[name] == "id"]
                parquet = pq.ParquetFile(
                    file, read_dictionary=ids, buffer_size=1 << 20, pre_buffer=False
                )
                for piece in parquet.iter_batches(rows, columns=wanted, use_threads=False):
                    piece.validate(full=True)
                    yield piece
            except (OSError, ValueError, KeyError, pa.ArrowException) as error:
                raise _damaged(source, error) from error

        schema, file = parquet_schema(source), source.seekable()
        return self._open_arrow(schema, pieces, specs)

    def _open_arrow(
        self, schema: Any, pieces: Callable[[int], Iterable[Any]], specs: Sequence[TableSpec]
    ) -> Iterator[Batch]:
        """`pieces` gives the table so many rows at a time."""
        own = self._choose(schema.names, specs)

        def numbered() -> Iterator[Cells]:
            row = 1
            for piece in pieces(_BATCH_CELLS // len(self.spec.columns)):
                piece = piece.rename_columns([own[name] for name in piece.schema.names])
                yield Cells(piece, np.arange(row, row + len(piece)), [])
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
        return Batch(table.filter(~bad), cells.lines[~bad], bad_lines(places, problems, block))

    def _convert(self, raw: Any, column: Column, lines: Ints) -> tuple[Any, Any]:
        scale = chosen_scale(self._context.units, self.spec, column)
        scale = scale or self._naming.scales.get(column.name)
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
