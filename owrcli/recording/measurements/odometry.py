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
)
from owrcli.common.spool import Spool
from owrcli.errors import OwrError
from owrcli.formats.arrow import Names, floats
from owrcli.formats.batches import Reader

_RECORD = np.dtype([("time", "f8"), ("speed", "f8"), ("yaw_rate", "f8"), ("vehicle", "i4")])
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

    def __init__(self, reader: Reader) -> None:
        self.file = reader.name
        names = Names()
        self._spool = Spool(_RECORD)
        for batch in reader.batches():
            self._spool.append(_binned(batch.table, names))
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


def _binned(table: Any, names: Names) -> Records:
    """Return the means of each vehicle's rows in each bin of time."""
    vehicle = names.encode(table["tag"])
    time_s = floats(table, "time")
    order = np.lexsort([time_s, vehicle])
    bin_start_s = np.floor(time_s[order] / _BIN_S) * _BIN_S
    first = changes(vehicle[order], bin_start_s)
    number = group_numbers(first)
    records = np.empty(np.count_nonzero(first), _RECORD)
    records["vehicle"] = vehicle[order][first]
    records["time"] = bin_start_s[first] + group_mean(number, time_s[order] - bin_start_s, 0)
    for name in ("speed", "yaw_rate"):
        records[name] = group_mean(number, floats(table, name)[order], 0)
    return records
