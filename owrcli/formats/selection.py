"""Select the part of a recording that --tag, --start and --end ask for."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import Bools, Floats
from owrcli.common.limits import UNIX_S
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.formats.arrow import floats
from owrcli.formats.batches import Reader
from owrcli.formats.columns.units import TIME_UNITS
from owrcli.formats.values.cells import convert
from owrcli.formats.values.dates import DateOrderError

# A value of --start or --end: seconds, +SECONDS, a time of day or a date.
Moment = float | str | datetime | None

_DAY_S = TIME_UNITS["days"]


@dataclass(frozen=True)
class Period:
    """A span of seconds on the recording's own scale. Both ends belong to it."""

    start_s: float = -math.inf
    end_s: float = math.inf

    @classmethod
    def of(cls, start: Moment, end: Moment, first_s: float) -> "Period":
        """Return the period from --start to --end, in a recording that begins at `first_s`."""
        period = cls(
            start_s=-math.inf if start is None else _seconds(start, first_s),
            end_s=math.inf if end is None else _seconds(end, first_s),
        )
        if period.start_s > period.end_s:
            raise OwrError(f"--start {start} is after --end {end}. Exchange them.")
        return period

    def holds(self, time_s: Floats) -> Bools:
        """Mark the times in the period. One with no ends also holds the rows that have no time."""
        if self == Period():
            return np.ones(len(time_s), dtype=bool)
        return (self.start_s <= time_s) & (time_s <= self.end_s)


class Trimmer:
    """Cuts files of rows down to one period, which is counted from the start of the first."""

    def __init__(self, start: Moment, end: Moment) -> None:
        self._start = start
        self._end = end
        self.period: Period | None = None  # until a row has been read, or if there is none

    def trimmed(self, tables: Iterable[Any], file: str) -> Iterator[Any]:
        """Yield those of one file's rows that lie in the period. It must have some."""
        if self._start is None and self._end is None:
            yield from tables
            return
        first_s = math.inf
        last_s = -math.inf
        any_kept = False
        for table in tables:
            time_s = floats(table, "time")
            if np.isnan(time_s).all():
                raise OwrError(
                    f"{file} has no times, which --start and --end need. Leave them off."
                )
            first_s = min(first_s, float(np.nanmin(time_s)))
            last_s = max(last_s, float(np.nanmax(time_s)))
            if self.period is None:
                self.period = Period.of(self._start, self._end, first_s)
            table = table.filter(self.period.holds(time_s))
            if len(table):
                any_kept = True
                yield table
        if self.period is not None and not any_kept:
            raise empty_period(file, first_s, last_s)


def empty_period(file: str, first_s: float, last_s: float) -> OwrError:
    """Return the error for a file with no rows in the period, given when its rows are."""
    return OwrError(
        f"{file} has no rows between --start and --end. Its times run from {first_s:.0f} to "
        f"{last_s:.0f} s; +10 means ten seconds after it begins."
    )


def tables_of_tags(reader: Reader, tags: Sequence[str]) -> Iterator[Any]:
    """As `keep_tags`, for a reader's tables."""
    return keep_tags((batch.table for batch in reader.batches()), tags, reader.name)


def keep_tags(tables: Iterable[Any], tags: Sequence[str], file: str) -> Iterator[Any]:
    """Yield a file's tables, cut down to those tags' rows if any are named. Each must occur."""
    if not tags:
        yield from tables
        return
    seen: set[str] = set()
    for table in tables:
        if "tag" not in table.column_names:
            raise OwrError(f"{file} names no tags. Leave --tag off.")
        column = table["tag"].cast(pa.string())
        seen.update(pc.unique(column).to_pylist())
        table = table.filter(pc.is_in(column, pa.array(tags, pa.string())))
        if len(table):
            yield table
    absent = [tag for tag in tags if tag not in seen]
    if absent:
        raise OwrError(
            f'{file} has no tag "{absent[0]}". Give --tag one of {listing(sorted(seen))}.'
        )


def _seconds(moment: float | str | datetime, first_s: float) -> float:
    """Return a moment on the scale of a recording that begins at `first_s`.

    A time of day is on the first day. +S, and S in a dated recording, count from its start.
    """
    text = str(moment).strip()
    try:
        converted, _ = convert(pa.array([text]), "time")
        seconds = converted[0].as_py()
    except DateOrderError:
        seconds = None
    if seconds is None:
        raise OwrError(f'"{text}" is not a time. Give seconds, +SECONDS, 08:53:20 or an ISO date.')
    is_dated = first_s > UNIX_S[0]
    is_time_of_day = ":" in text and seconds < _DAY_S
    if is_time_of_day:
        midnight_s = first_s - first_s % _DAY_S if is_dated else 0.0
        return float(seconds + midnight_s)
    if text.startswith("+") or (is_dated and seconds < UNIX_S[0]):
        return float(seconds + math.floor(first_s))
    return float(seconds)
