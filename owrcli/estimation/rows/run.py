"""Solve a source window by window, and say what came of it."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.common.arrays import split_by
from owrcli.common.context import Context
from owrcli.common.limits import MAX_LAG_S
from owrcli.common.spool import Shelf, Window
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.rows import advice
from owrcli.estimation.rows.residuals import Residuals, residuals_of
from owrcli.estimation.rows.table import Solved, fixes_table
from owrcli.estimation.site.bias_map import less_biases
from owrcli.estimation.site.model import Site
from owrcli.formats.period import Period, empty_period
from owrcli.recording.measurements.model import Measurements
from owrcli.recording.measurements.source import (
    MeasurementSource,
    each_window,
    in_time_order,
    skipped,
)

# A track takes about 600 bytes for each of its measurements.
_TRACKED_AT_ONCE = 150_000


@dataclass(frozen=True)
class Method:
    """How to solve one zone's measurements, and how far past a window that has to look."""

    solve: Callable[[Measurements, Space, Site, Window], Solved]
    margin_s: int


def tag_codes(source: MeasurementSource, tags: Sequence[str]) -> list[int]:
    if absent := [tag for tag in tags if tag not in source.tags]:
        raise OwrError(
            f'{source.file} has no tag "{absent[0]}". '
            f"Give --tag one of {listing(sorted(source.tags))}."
        )
    return [source.names.index(tag) for tag in tags]


def _by_tags(measured: Measurements) -> Iterator[Measurements]:
    """Yield even shares of the tags, each few enough to track at once."""
    if (shares := -(-len(measured.anchor) // _TRACKED_AT_ONCE)) <= 1:
        yield measured
        return
    rows = np.bincount(measured.epochs.tag, measured.sizes)
    share = ((np.cumsum(rows) - rows) * shares // rows.sum()).astype(int)
    yield from map(measured.select, split_by(share[measured.epochs.tag]))


class Kept:
    """A run's residuals, on disk. `tags` spells their codes."""

    def __init__(self, source: MeasurementSource) -> None:
        self.tags, self.anchors = source.names, source.anchors
        self.parts, self.rows = Shelf[Residuals](), 0

    def add(self, part: Residuals) -> None:
        self.parts.append(part)
        self.rows += len(part.tag)


@dataclass(frozen=True)
class Part:
    """Which rows are wanted: those of a period, and of some tags if any are named."""

    period: Period
    tags: list[int]


def solve_windows(
    source: MeasurementSource,
    site: Site,
    method: Method,
    wanted: Part,
    kept: Kept | None,
    context: Context,
) -> Iterator[Any]:
    """Yield the rows piece by piece, and add their residuals to `kept`."""
    period, tally = wanted.period, Counter[str]()

    def work(window: Window) -> tuple[Any, Counter[str], list[Residuals]]:
        measured = source.read(window, method.margin_s)
        tables, counts, residuals = [], Counter[str](), []
        if wanted.tags:
            measured = measured.select(np.flatnonzero(np.isin(measured.epochs.tag, wanted.tags)))
        parts = _by_tags(measured) if method.margin_s else [measured]
        for space, part in chain.from_iterable(map(site.by_zone, parts)):
            part = less_biases(part, site.bias_map, space)
            solved = method.solve(part, space, site, window)
            table, more = fixes_table(solved, space, site, source.names, period)
            tables.append(table)
            counts.update(more)
            if kept is not None:
                residuals.append(residuals_of(solved.fitted, space, period))
        joined = pa.concat_tables(tables).sort_by("time") if tables[1:] else tables[0]
        return joined, counts, residuals

    def tables() -> Iterator[Any]:
        for table, counts, residuals in each_window(source, work, "solving", context, windows):
            tally.update(counts)
            if kept is not None:
                for part in residuals:
                    kept.add(part)
            yield table

    # A row's own time may lie a little outside the window that the host's clock put it in.
    windows = [
        window
        for window in source.windows
        if period.start_s - MAX_LAG_S < window.end and window.start < period.end_s + MAX_LAG_S
    ]
    if windows:
        yield from in_time_order(tables())
    if not tally["rows"] and period != Period():
        raise empty_period(source.file, source.windows[0].start, source.windows[-1].end)
    if not tally["rows"]:
        raise OwrError(
            f"{source.file} gives no measurement of a tag{skipped(source)}. "
            "Check it with owr inspect."
        )
    advice.on_fixes(tally, site, context)
    context.summary = advice.summary(tally) + skipped(source)
