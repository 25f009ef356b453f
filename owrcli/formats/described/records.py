"""Give each line to the first kind of record that it fits, and turn its fields into rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import Bools, Ints
from owrcli.common.radio import Radio
from owrcli.formats import cells
from owrcli.formats.arrow import flags
from owrcli.formats.described.description import Constant, Description, Record, Row
from owrcli.formats.described.units import converters
from owrcli.formats.problems import cell_problem, rounded_stamps
from owrcli.formats.reader import Batch
from owrcli.formats.skipped import SHOWN, BadLines
from owrcli.formats.tables import Column

Fields = dict[str | int, Any]
# A kind of record, its fields, and the line that each of their rows is from, counted from 0.
Found = tuple[Record, Fields, Ints]

# The key of the description that says how a column is spelled.
_SPELLED_BY = {"time": "time_unit", "seq": "seq_unit", "tx_ticks": "stamps", "rx_ticks": "stamps"}
_ENDS = ("sender", "receiver", "anchor", "reference")


@dataclass(frozen=True)
class Converted:
    """Rows, how many lines gave them, and the places of the lines that fit no record."""

    batch: Batch
    records: int
    unmatched: Ints


class Converter:
    def __init__(self, where: str, layout: Description, radio: Radio) -> None:
        """`where` names the file and its unit, for a line number to follow."""
        self._where, self._layout, self._converters = where, layout, converters(layout, radio)
        self._columns = [
            replace(column, filled=False) if column.name == "time" and layout.interval else column
            for column in layout.table.columns
            if column.name in self._converters or column.required
        ]

    def convert(self, found: list[Found], lines: Ints, open_: Bools) -> Converted:
        """`open_` marks the lines to consider."""
        tables, numbers, problems, taken = [], [lines[:0]], dict[int, str](), int(open_.sum())
        for record, fields, place in found:
            fits = np.any([flags(values.is_valid()) for values in fields.values()], axis=0)
            fits, at = fits & open_[place], lines[place]
            for need, pattern in record.conditions().items():
                fits &= _matches(fields[need], f"^(?:{pattern})$")
            # A list of receptions may be shorter on one line than on the next.
            for row in record.rows():
                own = fits.copy()
                for end in map(row.get, _ENDS):
                    own &= _matches(fields[end], ".") if isinstance(end, str | int) else True
                rows = np.flatnonzero(own)
                open_ = open_ & (np.bincount(place[rows], minlength=len(open_)) == 0)
                columns = {
                    c.name: self._column(c, row, fields, rows, at, problems) for c in self._columns
                }
                tables.append(pa.table(columns))
                numbers.append(at[rows])
        number = np.concatenate(numbers)
        order = np.argsort(number, kind="stable")
        order = order[~np.isin(number[order], list(problems))]
        table = pa.concat_tables(tables).take(order) if tables else pa.table({})
        bad = BadLines(len(problems), tuple(sorted(problems.items())[:SHOWN]))
        records = taken - int(open_.sum()) - len(problems)
        return Converted(Batch(table, number[order], bad), records, np.flatnonzero(open_))

    def _column(
        self,
        column: Column,
        row: Row,
        fields: Fields,
        rows: Ints,
        lines: Ints,
        problems: dict[int, str],
    ) -> Any:
        """Convert one column of those rows, adding to `problems` where a cell is invalid."""
        need, name = row.get(column.name), column.name
        if isinstance(need, str | int):
            raw, name = fields[need].take(rows), name if need == name else f"{name} ({need})"
        else:
            raw = pa.repeat(
                pa.scalar(need.value if isinstance(need, Constant) else None, pa.string()),
                len(rows),
            )
        try:
            if column.kind == "id":
                values, wrong = cells.convert(raw, "id")
            else:
                values, wrong = cells.convert_with(raw, self._converters[column.name])
        except cells.LostDigitsError as lost:
            raise rounded_stamps(
                f"{self._where} {lines[rows[lost.row]]}", name, raw, lost
            ) from None
        key = _SPELLED_BY.get(column.name)
        hint = f' (the format has {key} = "{getattr(self._layout, key)}")' if key else ""
        for rank, n in enumerate(
            np.flatnonzero(flags(values.is_null()) if column.filled else wrong)
        ):
            cause = (
                cell_problem(raw, int(n), replace(column, name=name)) if rank < SHOWN else "invalid"
            )
            problems.setdefault(int(lines[rows[n]]), cause + hint)
        return values.cast(pa.string()) if column.kind == "id" else values


def _matches(values: Any, pattern: str) -> Bools:
    return flags(pc.match_substring_regex(cells.as_text(values), pattern))
