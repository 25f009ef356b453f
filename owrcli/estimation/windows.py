"""Solve a whole recording window by window, into a table of positions on disk."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.common.arrays import split_by
from owrcli.common.limits import MAX_LAG_S
from owrcli.common.reporter import Reporter
from owrcli.common.spool import Shelf, Window
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.estimation.calibration.settle import SiteEstimate
from owrcli.estimation.locate import locate
from owrcli.estimation.residuals import Residuals, StoredResiduals, residuals_of
from owrcli.estimation.rows import RowCounts, fixes_table
from owrcli.estimation.site.model import Site
from owrcli.estimation.timeline.table import Timeline
from owrcli.estimation.track import track
from owrcli.estimation.tracks.body import Body
from owrcli.estimation.tracks.body_fit import longest_bridge_s
from owrcli.estimation.tracks.trajectory import TrackOptions
from owrcli.formats.selection import Period, empty_period
from owrcli.recording.measurements.model import Measurements
from owrcli.recording.measurements.source import (
    TRACK_MARGIN_S,
    MeasurementSource,
    each_window,
    in_time_order,
    skipped_clause,
)

# A track takes about 600 bytes for each of its measurements.
_TRACKED_AT_ONCE = 150_000


@dataclass(frozen=True, kw_only=True)
class Method:
    """What to solve, and how."""

    tracks: TrackOptions | None  # None asks for a fix from each epoch instead
    period: Period
    tags: Sequence[str]  # all of them, if none is named
    keeps_residuals: bool
    bodies: Sequence[Body] | None = None  # None if the rows are to have no columns of yaw

    def names(self, source: MeasurementSource) -> list[str]:
        """Return the name that the rows of each code get."""
        of_bodies = {body.code: body.name for body in self.bodies or ()}
        return [of_bodies.get(code, name) for code, name in enumerate(source.names)]


@dataclass(frozen=True)
class PositionTable:
    """A recording's fixes or tracks. `pieces` holds their rows on disk, in order of time."""

    pieces: Shelf[Any]
    counts: RowCounts
    unused: Counter[str]  # the recording's rows that were of no use, by kind
    residuals: StoredResiduals | None
    timeline: Timeline  # of all the recording, whatever part of it was solved


@dataclass(frozen=True)
class _WindowResult:
    """All that a worker sends back of one window."""

    table: Any  # None if the window is outside the period
    counts: RowCounts
    unused: Counter[str]
    residuals: list[Residuals]
    timeline: Timeline


def solve_windows(
    sites: Sequence[SiteEstimate], method: Method, jobs: int | None, reporter: Reporter
) -> PositionTable:
    """Return a row for each blink or round in the method's period, or for each step of a track.

    Each of the `sites` has its own stretch of the recording. They come in order of time.
    """
    source = sites[0].measurements
    _check_tags(source, method.tags)
    counts = RowCounts()
    unused = sum((site.measurements.unused for site in sites[1:]), source.unused.copy())
    names = method.names(source)
    residuals = StoredResiduals(names, source.anchors) if method.keeps_residuals else None
    timelines = []

    def tables() -> Iterator[Any]:
        for site in sites:
            work = partial(_solve_window, site.measurements, site.model, method)
            for result in each_window(work, site.measurements.windows, "solving", jobs, reporter):
                timelines.append(result.timeline)
                if result.table is not None:
                    counts.add(result.counts)
                    unused.update(result.unused)
                    if residuals is not None:
                        residuals.extend(result.residuals)
                    yield result.table

    pieces = Shelf.of(in_time_order(tables()))
    if counts.rows == 0 and method.period != Period():
        raise empty_period(source.file, source.windows[0].start, source.windows[-1].end)
    if counts.rows == 0:
        raise OwrError(
            f"{source.file} gives no measurement of a tag{skipped_clause(unused)}. "
            "Check it with owr inspect."
        )
    return PositionTable(pieces, counts, unused, residuals, Timeline.joined(timelines))


def _solve_window(
    source: MeasurementSource, site: Site, method: Method, window: Window
) -> _WindowResult:
    needs_tracks = method.tracks is not None or site.leans_on_tracks
    excerpt = source.read(window, TRACK_MARGIN_S if needs_tracks else 0)
    measured = excerpt.measured
    timeline = Timeline.of(measured, window, source)
    counts = RowCounts()
    if not _may_overlap(window, method.period):
        return _WindowResult(None, counts, Counter(), [], timeline)

    names = method.names(source)
    tables = []
    residuals = []
    for share, body in _shares(source, measured, method, window, needs_tracks):
        for part in site.parts(share, body.code if body else None):
            if method.tracks is None:
                solutions = locate(part.measured, part.space, site)
            else:
                solutions = track(part.measured, part.space, site, window, method.tracks, body)
            if method.bodies is not None and solutions.heading_rad is None:
                unknown_rad = np.full((2, len(solutions.measured.epochs)), np.nan)
                solutions = replace(solutions, heading_rad=unknown_rad)
            table, table_counts = fixes_table(solutions, part, site, names, method.period)
            tables.append(table)
            counts.add(table_counts)
            if method.keeps_residuals:
                residuals.append(residuals_of(solutions.fitted, part.space, method.period))
    joined = tables[0] if len(tables) == 1 else pa.concat_tables(tables).sort_by("time")
    return _WindowResult(joined, counts, excerpt.unused, residuals, timeline)


def _shares(
    source: MeasurementSource,
    measured: Measurements,
    method: Method,
    window: Window,
    needs_tracks: bool,
) -> Iterator[tuple[Measurements, Body | None]]:
    """Yield the wanted epochs in shares to solve at once: the lone tags', and then each body's."""
    bodies = method.bodies or ()
    lone = _wanted(source, measured, method, window)
    if bodies:
        on_bodies = np.concatenate([body.tags for body in bodies])
        lone = lone.select(np.flatnonzero(~np.isin(lone.epochs.tag, on_bodies)))
    for share in _shares_of_tags(lone) if needs_tracks else [lone]:
        yield share, None

    if method.tracks is not None and any(body.odometer for body in bodies):
        # A gap that lies across the window's edge must have both its ends in view.
        margin_s = TRACK_MARGIN_S + math.ceil(longest_bridge_s(method.tracks))
        measured = source.read(window, margin_s).measured
    if bodies:
        measured = _wanted(source, measured, method, window)
    for body in bodies:
        share = body.share_of(measured)
        if len(share.epochs):
            yield share, body


def _wanted(
    source: MeasurementSource, measured: Measurements, method: Method, window: Window
) -> Measurements:
    """Return the epochs of the chosen tags, without those that are of another stretch's site."""
    wanted = measured.own | ~window.is_past_a_cut(measured.epochs.time_s - window.start)
    if method.tags:
        wanted &= np.isin(measured.epochs.tag, [source.names.index(tag) for tag in method.tags])
    return measured if wanted.all() else measured.select(np.flatnonzero(wanted))


def _check_tags(source: MeasurementSource, tags: Sequence[str]) -> None:
    absent = [tag for tag in tags if tag not in source.tags]
    if absent:
        raise OwrError(
            f'{source.file} has no tag "{absent[0]}". '
            f"Give --tag one of {listing(sorted(source.tags))}."
        )


def _may_overlap(window: Window, period: Period) -> bool:
    """A row's own time may lie a little outside the window that the host's clock put it in."""
    return period.start_s - MAX_LAG_S < window.end and window.start < period.end_s + MAX_LAG_S


def _shares_of_tags(measured: Measurements) -> Iterator[Measurements]:
    """Split the measurements by tag into even shares, each small enough to track at once."""
    shares = int(np.ceil(len(measured.anchor) / _TRACKED_AT_ONCE))
    if shares <= 1:
        yield measured
        return
    rows_of_tag = np.bincount(measured.epochs.tag, measured.sizes)
    rows_before = np.cumsum(rows_of_tag) - rows_of_tag
    share_of_tag = (rows_before * shares // rows_of_tag.sum()).astype(int)
    for epochs in split_by(share_of_tag[measured.epochs.tag]):
        yield measured.select(epochs)
