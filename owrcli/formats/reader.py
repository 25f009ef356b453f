"""Read any table, as it was saved, into batches of checked and typed columns."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import Ints
from owrcli.common.limits import MAX_TIME_S
from owrcli.common.parallel import ordered_map, read_ahead
from owrcli.formats.arrow import flags, whole
from owrcli.formats.batches import Batch, Reader
from owrcli.formats.columns.layout import UNNAMED_IDS, Layout, TableRequest, best_layout, checked
from owrcli.formats.columns.naming import UNUSED, normalise
from owrcli.formats.columns.units import chosen_scale
from owrcli.formats.columns.wide import unnumbered
from owrcli.formats.containers.typed import TypedTable
from owrcli.formats.files.source import Source, TextBlock
from owrcli.formats.options import Reading
from owrcli.formats.tables import Column
from owrcli.formats.text import delimited, jsonl
from owrcli.formats.text.delimited import Cells
from owrcli.formats.text.table import TextTable, open_text
from owrcli.formats.values.cells import convert, convert_with, is_typed_time, numbers, times
from owrcli.formats.values.completion import Completion
from owrcli.formats.values.problems import bad_lines, cell_problem, explained
from owrcli.formats.values.skipped import SHOWN, BadLines, Skipped
from owrcli.formats.values.times import epoch_unit


class TableReader(Reader):
    """A table with named or numbered columns. Opening it reads only its header."""

    def __init__(self, given: Source | TypedTable, wanted: TableRequest, reading: Reading) -> None:
        self.name, self.unit, self._given = given.name, given.unit, given
        self._reading, self._notes = reading, list[str]()
        if isinstance(given, TypedTable):
            self.layout = best_layout(given.headers, wanted, reading)
            self.layout = checked(self.layout, self.name, wanted, reading)
            self._batches = self._of_grid(given)
        else:
            text = open_text(given, wanted, reading)
            self.layout = text.layout
            self._batches = ordered_map(partial(self._of_block, text), text.blocks())
        self.spec, self.carries_anchors = self.layout.spec, "anchor_x" in self.layout.names
        self.unnamed_ids = UNNAMED_IDS in self.layout.notes
        self.in_degrees, self.up = self.layout.in_degrees, self.layout.up
        self.states_units = self.layout.fixed_units or self.in_degrees or "x" in self.layout.scales
        self.states_units |= chosen_scale(reading.options.units, self.spec, "x") is not None

    def close(self) -> None:
        self._given.close()

    def batches(self, strict: bool = False) -> Iterator[Batch]:
        skipped = Skipped(
            self.name, self._reading, strict or self._reading.options.strict, self.unit
        )
        completion = Completion(self.name, self.layout, self._reading)
        try:
            for batch in self._batches:
                skipped.add(len(batch.table), batch.bad)
                self._reading.reporter.progress(f"reading {self.name}", skipped.good)
                table, lines = completion.complete(batch.table, batch.lines)
                if len(table):
                    yield Batch(table, lines, batch.bad)
            skipped.finish()
            completion.finish()
            if notes := dict.fromkeys(self.layout.notes + self._notes + completion.notes):
                self._reading.reporter.warn("read_as", f"{self.name}: read {', '.join(notes)}.")
        finally:
            self.close()

    def _of_grid(self, grid: TypedTable) -> Iterator[Batch]:
        own = _used(self.layout)
        ids = {column.name for column in self.layout.read.columns if column.kind == "id"}
        for cells in read_ahead(grid.pieces(list(own), [h for h in own if own[h] in ids])):
            table = cells.table.rename_columns([own[name] for name in cells.table.schema.names])
            yield self._check(replace(cells, table=table))

    def _of_block(self, text: TextTable, block: TextBlock) -> Batch:
        if text.header is None:
            own = _used(self.layout)
            # A key may first come far down the file.
            later = {normalise(c.name) for c in self.layout.read.columns} - {*own.values()}
            new = set(jsonl.find_keys(self.name, block)) - text.keys
            own |= {key: normalise(key) for key in new if normalise(key) in later}
            cells = jsonl.parse(block, list(own))
            table = cells.table.rename_columns([own.get(n, n) for n in cells.table.column_names])
            return self._check(replace(cells, table=table), block)
        clean = None if block.cut else delimited.parse_clean(block, text.header)
        if clean and not (batch := self._check(clean, block)).bad.count:
            return batch
        pad = self.spec.name in ("anchors", "truth")
        return self._check(delimited.parse_carefully(self.name, block, text.header, pad), block)

    def _check(self, cells: Cells, block: TextBlock | None = None) -> Batch:
        """Convert each known column, and set aside the rows that have an invalid cell."""
        found = {normalise(name): name for name in cells.table.column_names}
        converted: dict[str, Any] = {}
        bad = np.zeros(len(cells.table), dtype=bool)
        problems = dict(cells.broken[:SHOWN])
        for column in self.layout.read.columns:
            name = found.get(normalise(column.name))
            if name is None and not column.required:
                continue
            raw = pa.nulls(len(bad)) if name is None else whole(cells.table[name])
            shown = replace(column, name=unnumbered(column.name))
            converted[column.name], wrong = self._convert(raw, column, cells.lines)
            if column.filled and converted[column.name].null_count:
                wrong = flags(converted[column.name].is_null())
            for row in np.flatnonzero(wrong := wrong & (not column.spare))[:SHOWN]:
                problems.setdefault(int(cells.lines[row]), cell_problem(raw, row, shown))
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
        if scale := self._scale(raw, column):
            return convert_with(
                raw, lambda values: pc.divide(numbers(values, MAX_TIME_S / scale), 1 / scale)
            )
        with explained(lambda row: self.where(lines[row]), column.name, raw):
            if column.kind == "time":
                return convert(raw, "time", partial(times, order=self._reading.options.date_order))
            return convert(raw, column.kind)

    def _scale(self, raw: Any, column: Column) -> float | None:
        """Return how many metres or seconds one of a column's units is, unless they are those."""
        if is_typed_time(raw.type):
            return None
        units = {} if self.layout.fixed_units else self._reading.options.units
        scale = chosen_scale(units, self.spec, unnumbered(column.name))
        scale = scale or self.layout.scales.get(column.name)
        if column.kind == "time" and not scale and (unit := epoch_unit(raw)):
            self._notes.append(f"{column.name} as {unit[0]} since 1970")
            return unit[1]
        return scale


def _used(layout: Layout) -> dict[str, str]:
    """Return the column of each header that is read."""
    return {h: name for h, name in zip(layout.headers, layout.names, strict=True) if name != UNUSED}
