"""Give each line to the first kind of record that it fits, and turn its fields into rows."""

from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import Bools, Ints
from owrcli.common.radio import Radio
from owrcli.formats.arrow import flags, matches, to_numpy
from owrcli.formats.batches import Batch
from owrcli.formats.described.converters import converters
from owrcli.formats.described.description import Constant, Description, Record, Row
from owrcli.formats.described.fields import PREFIX_TIME, Fields, RecordFields
from owrcli.formats.options import Reading
from owrcli.formats.tables import ONLY_TAG, Column, TableSpec
from owrcli.formats.values import cells
from owrcli.formats.values.problems import cell_problem, explained_errors
from owrcli.formats.values.skipped import EXAMPLES_SHOWN, BadLines

# The key of the description that says how a column is spelled.
_SPELLED_BY = {"time": "time_unit", "seq": "seq_unit", "tx_ticks": "stamps", "rx_ticks": "stamps"}
# Where a row's columns come from unless its record says.
_DEFAULTS: Row = {"tag": Constant(ONLY_TAG), PREFIX_TIME: PREFIX_TIME}
# The radios at the ends of a measurement. A line that leaves one empty lacks that row.
_ENDS = ("sender", "receiver", "anchor", "reference")
# What is emptied in a row that its record's key `valid` marks as failed.
_MEASURED = ("range", "difference", "x", "y", "z")
# Columns that come out only if a record fills them.
_ON_REQUEST = ("z", "anchor_x", "anchor_y", "anchor_z")


@dataclass(frozen=True)
class Conversion:
    """What a piece of a file gave."""

    batch: Batch
    good_lines: int  # how many gave rows
    unmatched: Ints  # the places in the piece of the lines that fit no record


class RecordConverter:
    """Turns the fields of one file's records into rows of one table, with these `columns`.

    `where` names the file and its unit, for a line's number to follow.
    """

    def __init__(
        self, where: str, description: Description, spec: TableSpec, radio: Radio, reading: Reading
    ) -> None:
        self._where = where
        self._description = description
        self._converters = converters(description, spec, radio, reading)
        rows = [row for record in description.records_of(spec) for row in record.rows()]
        self.columns: list[Column] = []
        for column in spec.columns:
            if column.name in _ON_REQUEST and not any(column.name in row for row in rows):
                continue
            if column.name == "time":  # `Timing` sees to the rows that have none
                column = replace(column, filled=False)
            if column.name in self._converters or column.required:
                self.columns.append(column)

    def convert(self, found: list[RecordFields], lines: Ints, considered: Bools) -> Conversion:
        """Return a piece's rows in the order of their lines. An invalid cell spoils its whole line.

        `found` is in the order of the records. `lines` has the number of each line of the piece,
        and `considered` marks those that should fit a record.
        """
        tables = []
        numbers = [lines[:0]]
        problems: dict[int, str] = {}
        unclaimed = considered.copy()
        for _, of_one_record in groupby(found, key=lambda part: id(part.record)):
            offered = unclaimed.copy()  # all the rows of one record may share a line
            for part in of_one_record:
                fits = part.fits & offered[part.place]
                for need, pattern in part.record.conditions().items():
                    fits &= _matches_whole(part.fields[need], pattern)
                for bit, row in enumerate(part.rows):
                    entries = np.flatnonzero(fits & self._present(part, row, bit))
                    unclaimed[part.place[entries]] = False
                    row_lines = lines[part.place[entries]]
                    fields = _fields_of(part, row, entries)
                    tables.append(self._table(part.record, row, fields, row_lines, problems))
                    numbers.append(row_lines)

        number = np.concatenate(numbers)
        order = np.argsort(number, kind="stable")
        order = order[~np.isin(number[order], list(problems))]
        table = pa.concat_tables(tables).take(order) if tables else pa.table({})
        bad = BadLines(len(problems), tuple(sorted(problems.items())[:EXAMPLES_SHOWN]))
        claimed = int(np.count_nonzero(considered & ~unclaimed))
        return Conversion(
            batch=Batch(table, number[order], bad),
            good_lines=claimed - len(problems),
            unmatched=np.flatnonzero(unclaimed),
        )

    def _present(self, part: RecordFields, row: Row, bit: int) -> Bools:
        """Mark the entries that have this row, whose bit in any mask is `bit`.

        A list of receptions may be shorter on one line than on the next.
        """
        present = np.ones(len(part.place), dtype=bool)
        for end in map(row.get, _ENDS):
            if isinstance(end, str | int):
                present &= matches(cells.as_text(part.fields[end]), ".")
        mask = row.get("mask")
        if isinstance(mask, str | int):
            bits, _ = cells.convert_with(part.fields[mask], self._converters["mask"])
            present &= (to_numpy(bits, -1) >> bit) % 2 == 1  # with no mask, every bit is set
        return present

    def _table(
        self, record: Record, row: Row, fields: Fields, lines: Ints, problems: dict[int, str]
    ) -> Any:
        """Return one of a record's rows, for each of those lines.

        Its time is the record's own, else the terminal's, else the kit's uptime.
        """
        fields = _without_failures(record, row, fields, len(lines))
        row = _DEFAULTS | row
        columns = {
            column.name: self._column(column, row, fields, lines, problems)
            for column in self.columns
        }
        for name in (PREFIX_TIME, "uptime"):
            if row.get(name) in fields and columns["time"].null_count:
                other = self._column(Column(name, "time"), row, fields, lines, problems)
                columns["time"] = pc.coalesce(columns["time"], other)
        return pa.table(columns)

    def _column(
        self, column: Column, row: Row, fields: Fields, lines: Ints, problems: dict[int, str]
    ) -> Any:
        """Convert one column of those rows, adding to `problems` where a cell is invalid."""
        source = row.get(column.name)
        label = "time" if column.name == PREFIX_TIME else column.name
        if isinstance(source, str | int):
            raw = fields[source]
            if source != column.name:
                label += f" ({source})"
        else:
            constant = None if source is None else source.value
            raw = pa.repeat(pa.scalar(constant, pa.string()), len(lines))

        with explained_errors(lambda place: f"{self._where} {lines[place]}", label, raw):
            if column.kind == "id":
                values, invalid = cells.convert(raw, "id")
            else:
                values, invalid = cells.convert_with(raw, self._converters[column.name])
        if column.filled:
            invalid = flags(values.is_null())

        key = _SPELLED_BY.get(column.name)
        hint = f' (the format has {key} = "{getattr(self._description, key)}")' if key else ""
        for rank, place in enumerate(np.flatnonzero(invalid).tolist()):
            cause = "invalid"  # for speed, only those that may be shown are put into words
            if rank < EXAMPLES_SHOWN:
                cause = cell_problem(raw, place, replace(column, name=label))
            problems.setdefault(int(lines[place]), cause + hint)
        return values.cast(pa.string()) if column.kind == "id" else values


def _fields_of(part: RecordFields, row: Row, entries: Ints) -> Fields:
    """Return those entries of the fields that a row uses."""
    return {
        need: part.fields[need].take(entries)
        for need in (*row.values(), *part.record.valid, PREFIX_TIME)
        if not isinstance(need, Constant) and need in part.fields
    }


def _without_failures(record: Record, row: Row, fields: Fields, count: int) -> Fields:
    """Empty what was measured wherever the record's key `valid` says that it failed."""
    failed = np.zeros(count, dtype=bool)
    for need, pattern in record.valid.items():
        failed |= ~_matches_whole(fields[need], pattern)
    if not failed.any():
        return fields
    fields = fields.copy()
    for source in map(row.get, _MEASURED):
        if isinstance(source, str | int):
            fields[source] = pc.if_else(failed, None, fields[source])
    return fields


def _matches_whole(values: Any, pattern: str) -> Bools:
    return matches(cells.as_text(values), f"^(?:{pattern})$")
