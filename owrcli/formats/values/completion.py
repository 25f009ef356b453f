"""Complete a file's converted rows with the values that it only implies: times, tags and metres."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import Floats, Ints
from owrcli.common.limits import UNIX_S
from owrcli.common.text import counted, listing
from owrcli.errors import OwrError
from owrcli.formats.arrow import (
    flags,
    floats,
    from_codes,
    from_floats,
    matches,
    to_numpy,
    with_column,
)
from owrcli.formats.columns.layout import Layout
from owrcli.formats.columns.units import TIME_UNITS
from owrcli.formats.columns.wide import narrowed
from owrcli.formats.options import Reading
from owrcli.formats.tables import ONLY_TAG, TRUTH
from owrcli.formats.text.motion_capture import choose_bodies
from owrcli.formats.values.cells import convert
from owrcli.formats.values.dates import DateOrderError
from owrcli.formats.values.degrees import on_one_origin, with_metres
from owrcli.formats.values.times import RoundCounter, calendar_counters

# How a column valid says no.
_FALSE = r"(?i)^(0(\.0*)?|false|no)$"
_DAY_S = TIME_UNITS["days"]


class Completion:
    """Makes one file's rows into those of its table, batch by batch. `notes` say what it did."""

    def __init__(self, file: str, layout: Layout, reading: Reading) -> None:
        self._file = file
        self._layout = layout
        self._reading = reading
        self._wraps = calendar_counters()
        self._rounds = RoundCounter(reading.options.interval or 0)
        self._bodies: dict[str, None] = {}  # in order of first appearance
        self._invalid_rows = 0
        self._empty_cells = 0
        self.notes: list[str] = []

    def complete(self, table: Any, lines: Ints) -> tuple[Any, Ints]:
        """Return the next rows with just the table's columns, and the line of each."""
        layout = self._layout
        if layout.spec.is_raw:
            return table, lines
        if "valid" in table.column_names:
            table, lines = self._valid_rows(table, lines)
        if layout.groups:
            cells = len(table) * len(layout.groups)
            table, lines = narrowed(table, lines, layout.groups)
            self._empty_cells += cells - len(table)
        if layout.mend is not None:
            table, lines = layout.mend(table, lines)
        if len(table) == 0:
            return table, lines
        table = self._with_times(table, lines)
        if "body" in table.column_names and "tag" not in table.column_names:
            table, lines = self._chosen_bodies(table, lines)
        if "tag" in layout.spec.required and "tag" not in table.column_names:
            table = table.add_column(0, "tag", from_codes(np.zeros_like(lines), [ONLY_TAG]))
            self.notes.append(f"all rows as those of one tag, {ONLY_TAG}")
        if layout.in_degrees:
            table = with_metres(table, self._file, self._reading)
        elif "lat" in table.column_names:
            table = on_one_origin(table, self._file, self._reading)
        kept = [column.name for column in layout.spec.columns if column.name in table.column_names]
        return table.select(kept), lines

    def finish(self) -> None:
        """Note what was dropped from the whole file, and check the choice among its bodies."""
        if self._empty_cells:
            cells = counted(self._empty_cells, "empty or unreadable cell")
            self.notes.append(f"no {self._layout.spec.required[-1]} from {cells}")
        if self._invalid_rows:
            self.notes.append(f"all but {counted(self._invalid_rows, 'row')} marked as not valid")
        if self._bodies and self._layout.spec is TRUTH:
            choose_bodies(self._file, list(self._bodies), self._reading)

    def _valid_rows(self, table: Any, lines: Ints) -> tuple[Any, Ints]:
        invalid = matches(table["valid"].cast(pa.string()), _FALSE)
        self._invalid_rows += int(np.count_nonzero(invalid))
        return table.filter(~invalid), lines[~invalid]

    def _with_times(self, table: Any, lines: Ints) -> Any:
        time_s = self._implied_times_s(table, lines)
        if time_s is not None:
            return with_column(table, "time", from_floats(time_s))
        for counter in self._wraps:
            table = counter.carried(table)
            if counter.wraps:
                self.notes.append(counter.note)
        return table

    def _implied_times_s(self, table: Any, lines: Ints) -> Floats | None:
        """Return the times that ROS stamps, frame numbers, --interval or dates give, if any do."""
        names = table.column_names
        interval_s = self._reading.options.interval
        if "stamp" in names:  # a node that does not stamp its messages leaves 0
            stamp_s = floats(table, "stamp")
            return np.where(stamp_s > 0, stamp_s, floats(table, "time"))
        if "frame" in names:  # it is in seconds by now, and Vicon counts from 1
            return floats(table, "frame") - self._layout.scales["frame"]
        if interval_s and "time" not in names and "tag" in self._layout.spec.required:
            self.notes.append(f"rounds as {interval_s:g} s apart")
            return self._rounds.times_s(table, lines)
        if "date" in names and "time" in names:
            midnight_s = self._midnights_s(table)
            if midnight_s is not None:
                return floats(table, "time") + midnight_s
        return None

    def _midnights_s(self, table: Any) -> Floats | None:
        """Return when each row's day began, if a column of dates stands beside times of day."""
        if np.nanmax(floats(table, "time"), initial=0) > _DAY_S:
            return None
        try:
            dates, _ = convert(table["date"], "time", self._reading.options.date_order)
        except DateOrderError:
            self.notes.append("times without their dates, which need --date-order")
            return None
        date_s: Floats = to_numpy(dates, np.nan)
        if not (date_s > UNIX_S[0]).all():
            return None
        midnight_s: Floats = date_s - date_s % _DAY_S
        return midnight_s

    def _chosen_bodies(self, table: Any, lines: Ints) -> tuple[Any, Ints]:
        """Keep the truth of the chosen bodies. In any other table, there may be only one."""
        body = table["body"].cast(pa.string())
        chosen = self._reading.options.bodies
        self._bodies |= dict.fromkeys(pc.unique(body).drop_null().to_pylist())
        if self._layout.spec is not TRUTH and len(self._bodies) > 1:
            header = self._layout.header_of("body")
            raise OwrError(
                f'{self._file} has no column tag, but "{header}" has {listing(self._bodies, 4)}. '
                f"If those are tags, give --column tag={header}; if not, give --column tag=."
            )
        if self._layout.spec is not TRUTH or not chosen:
            return table, lines
        place = pc.index_in(body, pa.array(list(chosen)))
        if all(chosen.values()):
            table = table.append_column("tag", pa.array(list(chosen.values())).take(place))
        kept = flags(place.is_valid())
        return table.filter(kept), lines[kept]
