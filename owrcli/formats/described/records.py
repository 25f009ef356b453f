"""Give each line to the first kind of record that it fits, and turn its fields into rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import Bools, Ints
from owrcli.common.radio import Radio
from owrcli.formats.arrow import flags, to_numpy
from owrcli.formats.batches import Batch
from owrcli.formats.described.description import Constant, Description, Record, Row
from owrcli.formats.described.units import converters
from owrcli.formats.options import Reading
from owrcli.formats.tables import ONLY_TAG, Column, TableSpec
from owrcli.formats.values import cells
from owrcli.formats.values.problems import cell_problem, explained
from owrcli.formats.values.skipped import SHOWN, BadLines

Fields = dict[str | int, Any]

# The field for the time in front of a line. No group or header can have this name.
PREFIX_TIME = "\0time"
# The key of the description that says how a column is spelled.
_SPELLED_BY = {"time": "time_unit", "seq": "seq_unit", "tx_ticks": "stamps", "rx_ticks": "stamps"}
_DEFAULTS: Row = {"tag": Constant(ONLY_TAG), PREFIX_TIME: PREFIX_TIME}
_ENDS = ("sender", "receiver", "anchor", "reference")
_MEASURED = ("range", "difference", "x", "y", "z")
# Columns that come out only if a record fills them.
_ON_REQUEST = ("z", "anchor_x", "anchor_y", "anchor_z")


@dataclass(frozen=True)
class Found:
    """Fields for some of a record's rows. `place` has the line of each, counted from 0."""

    record: Record
    rows: list[Row]
    fields: Fields
    place: Ints
    fits: Bools


@dataclass(frozen=True)
class Converted:
    """Rows, how many lines gave them, and the places of the lines that fit no record."""

    batch: Batch
    records: int
    unmatched: Ints


class Converter:
    def __init__(
        self, where: str, layout: Description, spec: TableSpec, radio: Radio, reading: Reading
    ) -> None:
        """`where` names the file and its unit, for a line number to follow."""
        self._where, self._layout = where, layout
        self._converters = converters(layout, spec, radio, reading)
        filled = {
            name for record in layout.records_of(spec) for row in record.rows() for name in row
        }
        self.columns = [
            replace(column, filled=False) if column.name == "time" else column
            for column in spec.columns
            if (column.name in self._converters or column.required)
            and (column.name in filled or column.name not in _ON_REQUEST)
        ]

    def convert(self, found: list[Found], lines: Ints, open_: Bools) -> Converted:
        """`open_` marks the lines to consider."""
        tables, numbers, problems, taken = [], [lines[:0]], dict[int, str](), int(open_.sum())
        offered, record = open_, None
        for one in found:
            if one.record is not record:
                offered, record = open_, one.record
            fits = one.fits & offered[one.place]
            for need, pattern in one.record.conditions().items():
                fits &= _matches(one.fields[need], f"^(?:{pattern})$")
            for bit, row in enumerate(one.rows):
                rows = np.flatnonzero(fits & self._present(one, row, bit))
                open_ = open_ & (np.bincount(one.place[rows], minlength=len(open_)) == 0)
                numbers.append(lines[one.place[rows]])
                fields = {
                    need: one.fields[need].take(rows)
                    for need in (*row.values(), *one.record.valid, PREFIX_TIME)
                    if not isinstance(need, Constant) and need in one.fields
                }
                tables.append(self._table(one.record, row, fields, numbers[-1], problems))
        number = np.concatenate(numbers)
        order = np.argsort(number, kind="stable")
        order = order[~np.isin(number[order], list(problems))]
        table = pa.concat_tables(tables).take(order) if tables else pa.table({})
        bad = BadLines(len(problems), tuple(sorted(problems.items())[:SHOWN]))
        records = taken - int(open_.sum()) - len(problems)
        return Converted(Batch(table, number[order], bad), records, np.flatnonzero(open_))

    def _present(self, one: Found, row: Row, bit: int) -> Bools:
        """A list of receptions may be shorter on one line than on the next."""
        present = np.ones(len(one.place), dtype=bool)
        for end in map(row.get, _ENDS):
            present &= _matches(one.fields[end], ".") if isinstance(end, str | int) else True
        if isinstance(mask := row.get("mask"), str | int):
            bits = cells.convert_with(one.fields[mask], self._converters["mask"])[0]
            present &= (to_numpy(bits, -1) >> bit) % 2 == 1
        return present

    def _table(
        self, record: Record, row: Row, fields: Fields, lines: Ints, problems: dict[int, str]
    ) -> Any:
        """A row's time is the record's own, else the terminal's, else the kit's uptime."""
        failed = np.zeros(len(lines), dtype=bool)
        for need, pattern in record.valid.items():
            failed |= ~_matches(fields[need], f"^(?:{pattern})$")
        for own in map(row.get, _MEASURED if failed.any() else ()):
            if isinstance(own, str | int):
                fields = fields | {own: pc.if_else(failed, None, fields[own])}
        row = _DEFAULTS | row
        columns = {c.name: self._column(c, row, fields, lines, problems) for c in self.columns}
        for name in (PREFIX_TIME, "uptime"):
            if row.get(name) in fields and columns["time"].null_count:
                other = self._column(Column(name, "time"), row, fields, lines, problems)
                columns["time"] = pc.coalesce(columns["time"], other)
        return pa.table(columns)

    def _column(
        self, column: Column, row: Row, fields: Fields, lines: Ints, problems: dict[int, str]
    ) -> Any:
        """Convert one column of those rows, adding to `problems` where a cell is invalid."""
        need, name = row.get(column.name), column.name.lstrip("\0")
        if isinstance(need, str | int):
            raw, name = fields[need], name if need == column.name else f"{name} ({need})"
        else:
            raw = pa.repeat(pa.scalar(need and need.value, pa.string()), len(lines))
        with explained(lambda at: f"{self._where} {lines[at]}", name, raw):
            if column.kind == "id":
                values, wrong = cells.convert(raw, "id")
            else:
                converter = self._converters[column.name.replace(PREFIX_TIME, "prefix")]
                values, wrong = cells.convert_with(raw, converter)
        key = _SPELLED_BY.get(column.name)
        hint = f' (the format has {key} = "{getattr(self._layout, key)}")' if key else ""
        invalid = np.flatnonzero(flags(values.is_null()) if column.filled else wrong).tolist()
        for rank, n in enumerate(invalid):
            cause = cell_problem(raw, n, replace(column, name=name)) if rank < SHOWN else "invalid"
            problems.setdefault(int(lines[n]), cause + hint)
        return values.cast(pa.string()) if column.kind == "id" else values


def _matches(values: Any, pattern: str) -> Bools:
    return flags(pc.match_substring_regex(cells.as_text(values), pattern))
