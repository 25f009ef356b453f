"""Times as people log them: since the epoch in small units, or as a time of day."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.limits import UNIX_S
from owrcli.formats import cells
from owrcli.formats.arrow import floats, from_floats, with_column
from owrcli.formats.units import TIME_UNIT_NAMES, TIME_UNITS

_DAY_S = TIME_UNITS["days"]
# A time of day has passed midnight if it falls this far, as from the last hour to the first.
_MIDNIGHT_FALL_S = _DAY_S - 2 * 3_600.0
# A leap second makes a day this long.
_LONGEST_DAY_S = _DAY_S + 1
_CELLS_TO_JUDGE = 100
# Above any Unix time, even in nanoseconds.
_LARGEST_TIME = 1e20


def epoch_unit(column: Any) -> tuple[str, float] | None:
    """Return the unit of times since the epoch, with its length, unless that is the second."""
    if cells.is_ready(first := column.slice(0, _CELLS_TO_JUDGE), "time"):
        return None
    values = cells.convert_with(first, lambda c: cells.numbers(c, _LARGEST_TIME))[0]
    usual = pc.approximate_median(values).as_py() or 0
    units = ((TIME_UNIT_NAMES[unit], TIME_UNITS[unit]) for unit in ("ms", "us", "ns"))
    return next(((n, s) for n, s in units if UNIX_S[0] < usual * s < UNIX_S[1]), None)


class Midnights:
    """Carries one file's times of day on past midnight, batch by batch."""

    def __init__(self) -> None:
        self._last_s, self.days = np.nan, 0

    def carried(self, table: Any) -> Any:
        if "time" not in table.column_names or not pa.types.is_floating(table["time"].type):
            return table
        for times in (table["time"][:1], table["time"]):  # the first row nearly always settles it
            if (pc.max(times).as_py() or 0) > _LONGEST_DAY_S:
                return table
        time_s = floats(table, "time").copy()
        known = np.flatnonzero(time_s > 0)
        if len(known) == 0:
            return table
        step_s = np.diff(time_s[known], prepend=self._last_s)
        turns = 1 * (step_s < -_MIDNIGHT_FALL_S) - (step_s > _MIDNIGHT_FALL_S)
        days = np.maximum(self.days + np.cumsum(turns), 0)
        self._last_s, self.days = time_s[known[-1]], int(days[-1])
        if not days.any():
            return table
        # A time of exactly zero is midnight itself, on the day of the row after it.
        time_s += (
            _DAY_S * days[np.searchsorted(known, np.arange(len(time_s))).clip(max=len(known) - 1)]
        )
        return with_column(table, "time", from_floats(time_s))
