"""Times as people log them: in small units, as a time of day, or not at all."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import Floats, Ints, changes, group_numbers
from owrcli.common.limits import UNIX_S
from owrcli.formats.arrow import MISSING, Names, floats, from_floats, ints, with_column
from owrcli.formats.columns.units import TIME_UNIT_NAMES, TIME_UNITS
from owrcli.formats.values import cells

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


# A number that falls has wrapped at a power of two, unless that would lose more rounds than this.
_MOST_LOST_AT_A_WRAP = 32


class Rounds:
    """Counts each tag's rounds through a file.

    A line with several rows is a round. Where each row has its own line, a round ends when an
    anchor comes again. A sequence number shows the rounds that were lost.
    """

    def __init__(self, interval_s: float) -> None:
        self._interval_s, self._tags, self._anchors = interval_s, Names(), Names()
        # Each tag's count of rounds, and the last one's line, number and anchors.
        self._last: dict[int, tuple[int, int, int, set[int]]] = {}

    def times_s(self, table: Any, lines: Ints) -> Floats:
        tags = self._tags.encode_column(table, "tag")
        several = bool((np.diff(lines) == 0).any())
        anchors = self._anchors.encode_column(table, "" if several else "anchor")
        first = changes(lines, tags)
        heads = (column[first].tolist() for column in (tags, lines, ints(table, "seq"), anchors))
        counts = np.array([self._count(*head) for head in zip(*heads, strict=True)])
        return np.asarray(counts[group_numbers(first)] * self._interval_s)

    def _count(self, tag: int, line: int, seq: int, anchor: int) -> int:
        count, last_line, last_seq, heard = self._last.get(tag, (0, line, seq, set()))
        if MISSING not in (seq, last_seq) and seq != last_seq:
            step = (seq - last_seq) % (1 << max(seq, last_seq).bit_length())
            has_restarted = seq < last_seq and step > _MOST_LOST_AT_A_WRAP
            count, heard = count + (1 if has_restarted else step), set()
        elif anchor in heard and line != last_line:
            count, heard = count + 1, set()
        self._last[tag] = (count, line, seq, heard | {anchor})
        return count


class Lines:
    """Counts the lines that gave rows, whatever is on them."""

    def __init__(self, interval_s: float) -> None:
        self._interval_s, self._count = interval_s, 0

    def times_s(self, table: pa.Table, lines: Ints) -> Floats:
        line = self._count + group_numbers(changes(lines))
        self._count = line[-1] + 1
        return np.asarray(line * self._interval_s)
