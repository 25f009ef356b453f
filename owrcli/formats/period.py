"""A part of a recording, as --start and --end give it."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.common.arrays import Bools, Floats
from owrcli.common.limits import UNIX_S
from owrcli.errors import OwrError
from owrcli.formats.arrow import floats
from owrcli.formats.cells import convert
from owrcli.formats.dates import DateOrderError
from owrcli.formats.units import TIME_UNITS

Moment = float | str | datetime | None


@dataclass(frozen=True)
class Period:
    """Seconds on the recording's own scale. Both ends belong to it."""

    start_s: float = -math.inf
    end_s: float = math.inf

    @classmethod
    def of(cls, start: Moment, end: Moment, first_s: float) -> "Period":
        """`first_s` is when the recording begins."""
        period = cls(
            -math.inf if start is None else _seconds(start, first_s),
            math.inf if end is None else _seconds(end, first_s),
        )
        if period.start_s > period.end_s:
            raise OwrError(f"--start {start} is after --end {end}. Exchange them.")
        return period

    def holds(self, time_s: Floats) -> Bools:
        if self == Period():  # which rows with no time belong to as well
            return np.ones(len(time_s), dtype=bool)
        return (self.start_s <= time_s) & (time_s <= self.end_s)


def _seconds(moment: float | str | datetime, first_s: float) -> float:
    """A time of day is on the first day. +S, and S in a dated recording, count from its start."""
    text = str(moment).strip()
    try:
        seconds = convert(pa.array([text]), "time")[0][0].as_py()
    except DateOrderError:
        seconds = None
    if seconds is None:
        raise OwrError(f'"{text}" is not a time. Give seconds, +SECONDS, 08:53:20 or an ISO date.')
    is_dated = first_s > UNIX_S[0]
    if ":" in text and seconds < TIME_UNITS["days"]:
        return float(seconds + is_dated * (first_s - first_s % TIME_UNITS["days"]))
    if text.startswith("+") or (is_dated and seconds < UNIX_S[0]):
        return float(seconds + math.floor(first_s))
    return float(seconds)


def empty_period(file: str, first_s: float, last_s: float) -> OwrError:
    return OwrError(
        f"{file} has no rows between --start and --end. Its times run from {first_s:.0f} to "
        f"{last_s:.0f} s; +10 means ten seconds after it begins."
    )


class Trimmer:
    """Cuts files of rows down to one period, which the first of them settles."""

    def __init__(self, start: Moment, end: Moment) -> None:
        self._ends = start, end
        self._period: Period | None = None

    def trimmed(self, tables: Iterable[Any], file: str) -> Iterator[Any]:
        if self._ends == (None, None):
            yield from tables
            return
        first_s, last_s, kept = math.inf, -math.inf, 0
        for table in tables:
            time_s = floats(table, "time")
            if np.isnan(time_s).all():
                raise OwrError(
                    f"{file} has no times, which --start and --end need. Leave them off."
                )
            first_s = min(first_s, float(np.nanmin(time_s)))
            last_s = max(last_s, float(np.nanmax(time_s)))
            self._period = self._period or Period.of(*self._ends, first_s)
            if len(table := table.filter(self._period.holds(time_s))):
                kept += len(table)
                yield table
        if self._period and not kept:
            raise empty_period(file, first_s, last_s)
