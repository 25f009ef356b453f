"""A vehicle's own account of its speed and its turning, kept on disk by time."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    Records,
    changes,
    group_bounds,
    group_mean,
    group_numbers,
    rolling_median,
)
from owrcli.common.reporter import Reporter
from owrcli.common.robust import HALF_WIDTH
from owrcli.common.spool import Spool
from owrcli.common.text import counted
from owrcli.errors import OwrError
from owrcli.formats.arrow import Names, floats
from owrcli.formats.batches import Reader

_RECORD = np.dtype([("time", "f8"), ("speed", "f8"), ("yaw_rate", "f8"), ("vehicle", "i4")])
_RATES = ("speed", "yaw_rate")
# A value is wild if it leaps by this many times the most that the vehicle otherwise does.
_WILD_RATIO = 4.0
# Faster odometry is averaged over this long, since no track has closer knots.
_BIN_S = 0.1
# Odometry has stopped if it is silent for this long, and for this many of its usual steps.
_STOPPED_S = 1.0
_STOPPED_STEPS = 3


@dataclass(frozen=True)
class Odometry:
    """One vehicle's samples, in order of time. There are two at least. A run has no stop in it."""

    time_s: Floats
    speed_m_s: Floats  # forwards
    yaw_rate_rad_s: Floats  # anticlockwise

    @cached_property
    def usual_step_s(self) -> float:
        return float(np.median(np.diff(self.time_s)))

    @cached_property
    def begins_run(self) -> Bools:
        longest_s = max(_STOPPED_S, _STOPPED_STEPS * self.usual_step_s)
        return np.asarray(np.diff(self.time_s, prepend=-np.inf) > longest_s)

    @cached_property
    def run(self) -> Ints:
        return group_numbers(self.begins_run)

    @cached_property
    def span_s(self) -> Floats:
        """The time that each sample stands for: half the way to each of its neighbours."""
        since_s = np.where(self.begins_run, self.usual_step_s, np.diff(self.time_s, prepend=0))
        return np.asarray((since_s + np.roll(since_s, -1)) / 2)

    def integral(self, rate: Any) -> Any:
        """Return the integral up to each sample of a rate, which may be complex, by trapezoids."""
        since_s = np.where(self.begins_run, 0, np.diff(self.time_s, prepend=0))
        return np.cumsum(since_s * (rate + np.roll(rate, 1)) / 2)

    def runs_between(self, start_s: Floats, end_s: Floats) -> Bools:
        """Mark the stretches of time that one run covers, give or take a step."""
        heads, tails = group_bounds(self.begins_run)
        slack_s = 2 * self.usual_step_s
        run = np.searchsorted(self.time_s[heads] - slack_s, start_s, "right") - 1
        return np.asarray((run >= 0) & (end_s <= self.time_s[tails][run] + slack_s))


class StoredOdometry:
    """A file of odometry. `vehicles` has the names under its `tag`, each at its code."""

    def __init__(self, reader: Reader, reporter: Reporter) -> None:
        self.file = reader.name
        names = Names()
        self._spool = Spool(_RECORD)
        wild = 0
        for batch in reader.batches():
            records = _records(batch.table, names)
            is_wild = _wild(records)
            wild += int(np.count_nonzero(is_wild))
            self._spool.append(_binned(records[~is_wild]))
        if wild:
            text = f"{self.file}: skipped {counted(wild, 'row')} with a wild speed or yaw rate."
            reporter.warn("wild_odometry", text)
        if self._spool.rows == 0:
            raise OwrError(f"{self.file} has a header but no rows. Check how it was written.")
        self._spool.seal()
        self.vehicles = names.names
        self.start_s = int(self._spool.seconds[0])
        self.end_s = int(self._spool.seconds[-1]) + 1

    def around(self, vehicle: int, time_s: Floats, margin_s: int) -> Odometry | None:
        """Return a vehicle's samples within a margin of any of these times, if it has some."""
        seconds = np.unique(np.floor(time_s)).astype(int)
        firsts, lasts = group_bounds(np.diff(seconds, prepend=-np.inf) > 2 * margin_s)
        parts = [np.empty(0, _RECORD)]
        for first, last in zip(seconds[firsts], seconds[lasts], strict=True):
            records = self._spool.read(first - margin_s, last + margin_s + 1)
            parts.append(records[records["vehicle"] == vehicle])
        records = np.concatenate(parts)
        _, distinct = np.unique(records["time"], return_index=True)
        if len(distinct) < 2:
            return None
        return Odometry(*(records[name][distinct] for name in ("time", "speed", "yaw_rate")))


def _records(table: Any, names: Names) -> Records:
    """Return a batch's rows, by vehicle and time."""
    records = np.empty(len(table), _RECORD)
    records["vehicle"] = names.encode(table["tag"])
    for name in ("time", *_RATES):
        records[name] = floats(table, name)
    return records[np.lexsort([records["time"], records["vehicle"]])]


def _wild(records: Records) -> Bools:
    """Mark the rows that leap from their neighbours, as a code for no answer does."""
    is_wild = np.zeros(len(records), dtype=bool)
    for name in _RATES:
        usual = rolling_median(records[name], changes(records["vehicle"]), HALF_WIDTH)
        is_wild |= np.abs(records[name] - usual) > _WILD_RATIO * max(np.abs(usual).max(), 1)
    return is_wild


def _binned(records: Records) -> Records:
    """Return the means of each vehicle's rows in each bin of time."""
    bin_start_s = np.floor(records["time"] / _BIN_S) * _BIN_S
    first = changes(records["vehicle"], bin_start_s)
    number = group_numbers(first)
    means = records[first]
    means["time"] = bin_start_s[first] + group_mean(number, records["time"] - bin_start_s, 0)
    for name in _RATES:
        means[name] = group_mean(number, records[name], 0)
    return means
