"""Make a file's rows, as they were read, into the rows of its table."""

from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import Floats, Ints
from owrcli.common.limits import UNIX_S
from owrcli.common.text import counted, listing
from owrcli.errors import OwrError
from owrcli.formats.arrow import flags, floats, from_codes, from_floats, to_numpy, with_column
from owrcli.formats.columns.layout import Layout
from owrcli.formats.columns.units import TIME_UNITS
from owrcli.formats.columns.wide import narrowed
from owrcli.formats.options import Reading
from owrcli.formats.tables import ONLY_TAG, TRUTH
from owrcli.formats.text.motion_capture import choose_bodies, with_quaternions
from owrcli.formats.values.cells import convert, times
from owrcli.formats.values.dates import DateOrderError
from owrcli.formats.values.degrees import on_one_origin, with_metres
from owrcli.formats.values.times import Midnights, Rounds

_FALSE = r"(?i)^(0(\.0*)?|false|no)$"


class Completion:
    """Works through one file, batch by batch. `notes` say what it did."""

    def __init__(self, file: str, layout: Layout, reading: Reading) -> None:
        self._file, self._layout, self._reading = file, layout, reading
        self._midnights, self._rounds = Midnights(), Rounds(reading.options.interval or 0)
        self._bodies: dict[str, None] = {}
        self._invalid = self._empty = 0
        self.notes: list[str] = []

    def complete(self, table: Any, lines: Ints) -> tuple[Any, Ints]:
        layout, reading = self._layout, self._reading
        if layout.spec.name == "raw":
            return table, lines
        if "valid" in table.column_names:
            failed = pc.match_substring_regex(table["valid"].cast(pa.string()), _FALSE)
            kept = ~flags(failed)
            self._invalid += int(np.sum(~kept))
            table, lines = table.filter(kept), lines[kept]
        if layout.groups:
            cells = len(table) * len(layout.groups)
            table, lines = narrowed(table, lines, layout.groups)
            self._empty += cells - len(table)
        if len(table) == 0:
            return table, lines
        table = self._timed(with_quaternions(table), lines)
        if "body" in table.column_names:
            table, lines = self._of_bodies(table, lines)
        if "tag" in layout.spec.required and "tag" not in table.column_names:
            table = table.add_column(0, "tag", from_codes(0 * lines, [ONLY_TAG]))
            self.notes.append(f"all rows as those of one tag, {ONLY_TAG}")
        if layout.in_degrees:
            table = with_metres(table, self._file, reading)
        elif "lat" in table.column_names:
            table = on_one_origin(table, self._file, reading)
        return table.select(
            [c.name for c in layout.spec.columns if c.name in table.column_names]
        ), lines

    def finish(self) -> None:
        if self._empty:
            self.notes.append(f"no range from {counted(self._empty, 'empty or unreadable cell')}")
        if self._invalid:
            self.notes.append(f"all but {counted(self._invalid, 'row')} marked as not valid")
        if self._bodies and self._layout.spec is TRUTH:
            choose_bodies(self._file, list(self._bodies), self._reading)

    def _timed(self, table: Any, lines: Ints) -> Any:
        names, interval_s = table.column_names, self._reading.options.interval
        if "stamp" in names:  # a node that does not stamp its messages leaves 0
            stamp_s = floats(table, "stamp")
            time_s = np.where(stamp_s > 0, stamp_s, floats(table, "time"))
        elif "frame" in names:  # Vicon counts from 1
            time_s = floats(table, "frame") - self._layout.scales["frame"]
        elif interval_s and "time" not in names and "tag" in self._layout.spec.required:
            time_s = self._rounds.times_s(table, lines)
            self.notes.append(f"rounds as {interval_s:g} s apart")
        elif "date" in names and "time" in names and (days_s := self._days_s(table)) is not None:
            time_s = floats(table, "time") + days_s
        else:
            table = self._midnights.carried(table)
            self.notes += ["times of day on past midnight"] if self._midnights.days else []
            return table
        return with_column(table, "time", from_floats(time_s))

    def _days_s(self, table: Any) -> Floats | None:
        """Return when each row's day began, if a column of dates stands beside times of day."""
        if np.nanmax(floats(table, "time"), initial=0) > TIME_UNITS["days"]:
            return None
        try:
            dates = convert(
                table["date"], "time", partial(times, order=self._reading.options.date_order)
            )[0]
        except DateOrderError:
            self.notes.append("times without their dates, which need --date-order")
            return None
        days_s = to_numpy(dates, np.nan)
        return days_s - days_s % TIME_UNITS["days"] if (days_s > UNIX_S[0]).all() else None

    def _of_bodies(self, table: Any, lines: Ints) -> tuple[Any, Ints]:
        """Keep the truth of the chosen bodies. In any other table, there may be only one."""
        body, chosen = table["body"].cast(pa.string()), self._reading.options.bodies
        if "tag" in table.column_names:
            return table, lines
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
