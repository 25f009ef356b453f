"""Read any table, as it was saved, into batches of checked and typed columns."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import Bools, Ints
from owrcli.common.limits import MAX_TIME_S
from owrcli.common.parallel import ordered_map, read_ahead
from owrcli.formats.arrow import as_array, flags
from owrcli.formats.batches import Batch, Reader
from owrcli.formats.columns.checks import checked
from owrcli.formats.columns.layout import UNNAMED_IDS, TableRequest, best_layout
from owrcli.formats.columns.naming import normalise
from owrcli.formats.columns.units import TIME_UNITS, UNIT_NAMES, chosen_scale
from owrcli.formats.columns.wide import unnumbered
from owrcli.formats.containers.typed import TypedTable
from owrcli.formats.files.source import Source, TextBlock
from owrcli.formats.options import Reading
from owrcli.formats.tables import (
    ANCHORS,
    BODIES,
    CANDIDATES,
    FIXES,
    LOG,
    ODOMETRY,
    SIDE_FILES,
    WALLS,
    Column,
)
from owrcli.formats.text import delimited, jsonl
from owrcli.formats.text.delimited import Cells
from owrcli.formats.text.header import Header
from owrcli.formats.text.table import TextTable, open_text
from owrcli.formats.values.cells import convert, convert_with, instants, is_typed_time, numbers
from owrcli.formats.values.completion import Completion
from owrcli.formats.values.plausible import check_pace, check_rounding, check_speeds
from owrcli.formats.values.problems import bad_lines, cell_problem, explained_errors
from owrcli.formats.values.skipped import EXAMPLES_SHOWN, BadLines, LineTally
from owrcli.formats.values.times import epoch_unit

# No logger writes these, so a last line with no line end is whole.
_NEVER_STREAMED = (ANCHORS.name, BODIES.name, WALLS.name, CANDIDATES.name)


class TableReader(Reader):
    """A table with named or numbered columns. Opening it reads only its header."""

    def __init__(self, given: Source | TypedTable, wanted: TableRequest, reading: Reading) -> None:
        self.name = given.name
        self.unit = given.unit
        self._given = given
        self._reading = reading
        self._notes: list[str] = []
        if isinstance(given, TypedTable):
            layout = best_layout(given.headers, wanted, reading)
            layout = checked(layout, self.name, wanted, reading)
            self._batches = self._typed_batches(given)
        else:
            text = open_text(given, wanted, reading)
            layout = text.layout
            self._batches = ordered_map(partial(self._text_batch, text), text.blocks())
        self._layout = layout
        self.spec = layout.spec
        self.carries_anchors = "anchor_x" in layout.names
        self.unnamed_ids = UNNAMED_IDS in layout.notes
        self.in_degrees = layout.in_degrees
        self.up = layout.up
        file_states_units = layout.fixed_units or layout.in_degrees or "x" in layout.scales
        user_states_units = chosen_scale(reading.options.units, self.spec, "x") is not None
        self.states_units = file_states_units or user_states_units

    def close(self) -> None:
        self._given.close()

    def batches(self, strict: bool = False) -> Iterator[Batch]:
        reading = self._reading
        tally = LineTally(self.name, reading, strict or reading.options.strict, self.unit)
        completion = Completion(self.name, self._layout, reading)
        is_checked = False
        try:
            for batch in self._batches:
                tally.add(len(batch.table), batch.bad)
                reading.reporter.progress(f"reading {self.name}", tally.good)
                table, lines = completion.complete(batch.table, batch.lines)
                if len(table) and not is_checked:
                    self._check_plausible(table)
                    is_checked = True
                if len(table):
                    yield Batch(table, lines, batch.bad)
            tally.finish()
            completion.finish()
            notes = dict.fromkeys(self._layout.notes + self._notes + completion.notes)
            if notes:
                reading.reporter.warn("read_as", f"{self.name}: read {', '.join(notes)}.")
        finally:
            self.close()

    def _check_plausible(self, table: Any) -> None:
        """Refuse first rows whose times or positions cannot be as they were read."""
        if "time" not in table.column_names or self.spec is LOG or self.spec.is_raw:
            return
        check_rounding(self.name, table)
        unit_is_given = chosen_scale(self._reading.options.units, self.spec, "time") is not None
        if "time" in self._layout.names and not unit_is_given and self.spec is not ODOMETRY:
            check_pace(self.name, table, self.spec)
        if self.spec is FIXES and not self.states_units:
            check_speeds(self.name, table)

    def _typed_batches(self, given: TypedTable) -> Iterator[Batch]:
        names = self._layout.names_by_header()
        id_columns = {column.name for column in self._layout.read.columns if column.kind == "id"}
        id_headers = [header for header, name in names.items() if name in id_columns]
        for cells in read_ahead(given.pieces(list(names), id_headers)):
            yield self._checked(_renamed(cells, names))

    def _text_batch(self, text: TextTable, block: TextBlock) -> Batch:
        if text.header is None:
            return self._json_batch(block, text.keys)
        return self._delimited_batch(block, text.header)

    def _json_batch(self, block: TextBlock, first_keys: set[str]) -> Batch:
        """Read JSON Lines. A column may have a key that the first block, with its keys, lacked."""
        names = self._layout.names_by_header()
        columns = {normalise(column.name) for column in self._layout.read.columns}
        unseen = columns - set(names.values())
        new_keys = set(jsonl.find_keys(self.name, block)) - first_keys
        names |= {key: normalise(key) for key in new_keys if normalise(key) in unseen}
        return self._checked(_renamed(jsonl.parse(block, list(names)), names), block)

    def _delimited_batch(self, block: TextBlock, header: Header) -> Batch:
        """Read delimited text the fast way, and again carefully if any line was not a good row."""
        cells = None if block.cut else delimited.parse_clean(block, header)
        if cells is not None:
            batch = self._checked(cells, block)
            if batch.bad.count == 0:
                return batch
        may_be_typed_by_hand = self.spec.name in SIDE_FILES
        cells = delimited.parse_carefully(self.name, block, header, pad=may_be_typed_by_hand)
        return self._checked(cells, block)

    def _checked(self, cells: Cells, block: TextBlock | None = None) -> Batch:
        """Convert each known column, and set aside the rows that have an invalid cell."""
        found = {normalise(name): name for name in cells.table.column_names}
        converted: dict[str, Any] = {}
        bad = np.zeros(len(cells.table), dtype=bool)
        problems = dict(cells.broken[:EXAMPLES_SHOWN])
        for column in self._layout.read.columns:
            name = found.get(normalise(column.name))
            if name is None and not column.required:
                continue
            raw = pa.nulls(len(bad)) if name is None else as_array(cells.table[name])
            values, invalid = self._convert(raw, column, cells.lines)
            converted[column.name] = values
            if column.spare:
                continue
            if column.filled and values.null_count:
                invalid = flags(values.is_null())
            shown = replace(column, name=unnumbered(column.name))
            for row in np.flatnonzero(invalid)[:EXAMPLES_SHOWN]:
                problems.setdefault(int(cells.lines[row]), cell_problem(raw, row, shown))
            bad |= invalid
        if block is not None and block.cut and self.spec.name not in _NEVER_STREAMED:
            last_line = block.first_line + block.lines - 1
            problems.setdefault(last_line, "the last line is cut off")
            bad |= cells.lines == last_line
        table = pa.table(converted)
        if not problems:
            return Batch(table, cells.lines, BadLines())
        skipped = [number for number, _ in cells.broken] + cells.lines[bad].tolist()
        return Batch(table.filter(~bad), cells.lines[~bad], bad_lines(skipped, problems, block))

    def _convert(self, raw: Any, column: Column, lines: Ints) -> tuple[Any, Bools]:
        """Return a column's values in metres or seconds, and a mark on each invalid cell."""
        scale = self._scale(raw, column)
        if column.kind == "instant":
            return convert_with(raw, partial(instants, per_second=round(1 / (scale or 1))))
        if scale:
            return convert_with(raw, partial(_scaled, scale=scale))
        with explained_errors(lambda row: self.where(lines[row]), column.name, raw):
            return convert(raw, column.kind, self._reading.options.date_order)

    def _scale(self, raw: Any, column: Column) -> float | None:
        """Return the size of a column's unit in metres or seconds, if anything says what it is.

        --unit comes first, then the header, then the size of Unix times.
        """
        if is_typed_time(raw.type):
            return None
        units = {} if self._layout.fixed_units else self._reading.options.units
        scale = chosen_scale(units, self.spec, unnumbered(column.name))
        scale = scale or self._layout.scales.get(column.name)
        if scale or column.kind not in ("time", "instant"):
            return scale
        unit = epoch_unit(raw)
        if unit is None:
            return None
        self._notes.append(f"{unnumbered(column.name)} as {UNIT_NAMES[unit]} since 1970")
        return TIME_UNITS[unit]


def _renamed(cells: Cells, names: dict[str, str]) -> Cells:
    """Rename the columns whose headers are in `names`."""
    renamed = [names.get(header, header) for header in cells.table.schema.names]
    return replace(cells, table=cells.table.rename_columns(renamed))


def _scaled(raw: Any, scale: float) -> Any:
    """Return numbers in metres or seconds, given the size of their unit."""
    return pc.divide(numbers(raw, limit=MAX_TIME_S / scale), 1 / scale)
