"""Times as people log them: in small units, as a time of day, or not at all."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import Floats, Ints, changes, group_numbers
from owrcli.common.limits import UNIX_S
from owrcli.formats.arrow import MISSING, Names, floats, from_floats, ints, with_column
from owrcli.formats.columns.units import TIME_UNITS
from owrcli.formats.values import cells

_DAY_S = TIME_UNITS["days"]
# A time has wrapped if it falls by this share of its period: from a day's last hour to its first.
_WRAP_SHARE = 11 / 12
# A leap second makes a period this much longer.
_LEAP_S = 1
# The sample from the top of a column by which its unit is recognised.
_CELLS_TO_JUDGE = 100
# Above any Unix time, even in nanoseconds.
_LARGEST_TIME = 1e20
# A number that falls has wrapped at a power of two, unless that would lose more rounds than this.
_MOST_LOST_AT_A_WRAP = 32


def epoch_unit(column: Any) -> str | None:
    """Return "ms", "us" or "ns" if a column holds Unix times in that unit."""
    sample = column.slice(0, _CELLS_TO_JUDGE)
    if cells.is_ready(sample, "time"):
        return None
    values, _ = cells.convert_with(sample, lambda raw: cells.numbers(raw, _LARGEST_TIME))
    median = pc.approximate_median(values).as_py() or 0
    for unit in ("ms", "us", "ns"):
        if UNIX_S[0] < median * TIME_UNITS[unit] < UNIX_S[1]:
            return unit
    return None


class WrapCounter:
    """Carries one file's times on past the ends of a period. `wraps` counts those so far."""

    def __init__(self, period_s: float, note: str = "") -> None:
        self.wraps = 0
        self.note = note  # for the user, if it comes to that
        self._period_s = period_s
        self._last_s = np.nan

    def carried(self, table: Any) -> Any:
        """Return the file's next rows, with a period added for each wrap before them."""
        if not self._fit_a_period(table):
            return table
        time_s = floats(table, "time").copy()
        known = np.flatnonzero(time_s > 0)
        if len(known) == 0:
            return table
        step_s = np.diff(time_s[known], prepend=self._last_s)
        forwards = step_s < -_WRAP_SHARE * self._period_s
        backwards = step_s > _WRAP_SHARE * self._period_s  # a late row from the period before
        crossings = forwards.astype(int) - backwards.astype(int)
        wraps = np.maximum(self.wraps + np.cumsum(crossings), 0)
        self._last_s = time_s[known[-1]]
        self.wraps = int(wraps[-1])
        if not wraps.any():
            return table
        # A time of exactly zero is the wrap itself, and in the period of the row after it.
        next_known = np.searchsorted(known, np.arange(len(time_s))).clip(max=len(known) - 1)
        time_s += self._period_s * wraps[next_known]
        return with_column(table, "time", from_floats(time_s))

    def _fit_a_period(self, table: Any) -> bool:
        """Whether a table has times, and all of them fit in one period."""
        if "time" not in table.column_names or not pa.types.is_floating(table["time"].type):
            return False
        # For speed, the first row is tried alone. It nearly always settles the matter.
        samples = (table["time"][:1], table["time"])
        longest_s = self._period_s + _LEAP_S
        return not any((pc.max(times).as_py() or 0) > longest_s for times in samples)


def calendar_counters() -> list[WrapCounter]:
    """Return the counters for dates with no year, which are put in 1970, and for times of day."""
    return [
        WrapCounter(365 * _DAY_S, "dates on past New Year"),
        WrapCounter(_DAY_S, "times of day on past midnight"),
    ]


@dataclass(slots=True)
class _Round:
    """A tag's latest round."""

    number: int  # counted from 0 through the file
    line: int  # of its latest row
    seq: int  # likewise
    anchors: set[int]  # that it has had so far


class RoundCounter:
    """Gives times to rows that have none, by counting each tag's rounds through a file.

    A line with several rows is a round. Where each row has its own line, a round ends when an
    anchor comes again. A sequence number shows the rounds that were lost.
    """

    def __init__(self, interval_s: float) -> None:
        self._interval_s = interval_s
        self._tags = Names()
        self._anchors = Names()
        self._latest: dict[int, _Round] = {}

    def times_s(self, table: Any, lines: Ints) -> Floats:
        """Return the times of the file's next rows, given each one's line."""
        tags = self._tags.encode_column(table, "tag")
        lines_are_rounds = (np.diff(lines) == 0).any()
        if lines_are_rounds:  # as if all had one anchor, which comes again on each line
            anchors = np.full(len(table), MISSING)
        else:
            anchors = self._anchors.encode_column(table, "anchor")
        first = changes(lines, tags)
        columns = (column[first].tolist() for column in (tags, lines, ints(table, "seq"), anchors))
        rounds = np.array([self._round_of(*row) for row in zip(*columns, strict=True)])
        return np.asarray(rounds[group_numbers(first)] * self._interval_s)

    def _round_of(self, tag: int, line: int, seq: int, anchor: int) -> int:
        """Return the number of the round that a tag's next row belongs to."""
        if tag not in self._latest:
            self._latest[tag] = _Round(number=0, line=line, seq=seq, anchors=set())
        latest = self._latest[tag]
        if MISSING not in (seq, latest.seq) and seq != latest.seq:
            latest.number += _rounds_between(latest.seq, seq)
            latest.anchors.clear()
        elif anchor in latest.anchors and line != latest.line:
            latest.number += 1
            latest.anchors.clear()
        latest.line = line
        latest.seq = seq
        latest.anchors.add(anchor)
        return latest.number


def _rounds_between(last_seq: int, seq: int) -> int:
    """Return how far a sequence number has advanced. A restart counts as one round."""
    modulus = 1 << max(seq, last_seq).bit_length()
    step = (seq - last_seq) % modulus
    has_restarted = seq < last_seq and step > _MOST_LOST_AT_A_WRAP
    return 1 if has_restarted else step


class LineCounter:
    """Gives times to rows that have none, by counting the lines that gave rows."""

    def __init__(self, interval_s: float) -> None:
        self._interval_s = interval_s
        self._count = 0

    def times_s(self, table: Any, lines: Ints) -> Floats:
        """Return the times of the file's next rows, given each one's line."""
        line = self._count + group_numbers(changes(lines))
        self._count = line[-1] + 1
        return np.asarray(line * self._interval_s)
