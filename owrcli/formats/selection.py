"""A part of a recording, as --tag, --start and --end give it."""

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


def only_tags(reader: Reader, tags: Sequence[str]) -> Iterator[Any]:
    """Yield a reader's tables, cut down to those tags' rows if any are named."""
    return keep_tags((batch.table for batch in reader.batches()), tags, reader.name)


def keep_tags(tables: Iterable[Any], tags: Sequence[str], file: str) -> Iterator[Any]:
    seen: set[str] = set()
    for table in tables:
        if tags:
            column = table["tag"].cast(pa.string())
            seen.update(pc.unique(column).to_pylist())
            table = table.filter(pc.is_in(column, pa.array(tags, pa.string())))
        if len(table) or not tags:
            yield table
    if absent := [tag for tag in tags if tag not in seen]:
        raise OwrError(
            f'{file} has no tag "{absent[0]}". Give --tag one of {listing(sorted(seen))}.'
        )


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
