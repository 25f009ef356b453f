"""Smooth all the tags in a table of fixes, and write the result back into its rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import Bools, Floats, Ints, order_by, take
from owrcli.common.grouped import GroupedColumns
from owrcli.common.reporter import Reporter
from owrcli.common.spool import Shelf
from owrcli.common.text import counted
from owrcli.common.workers import share_out
from owrcli.errors import OwrError
from owrcli.estimation.fixes import neighbours
from owrcli.estimation.fixes.status import STATUSES, Doubts, status_of
from owrcli.estimation.tracks.smoothing import COLUMNS, FIX_COLUMNS, smooth_tags
from owrcli.estimation.tracks.stored import HORIZONTAL, OK, StoredFixes
from owrcli.estimation.tracks.trajectory import TrackOptions
from owrcli.formats.arrow import from_codes, from_floats
from owrcli.formats.options import ReadOptions
from owrcli.formats.tables import FIXES


@dataclass(frozen=True)
class _TrackRows:
    """What smoothing made of some of the file's rows."""

    row: Ints  # in the file
    tag: Ints
    ok: Bools  # it came with a position that can be used
    shared: Bools  # its tag is two radios
    figures: Floats  # a row of `COLUMNS` each
    motion: Floats  # the horizontal density, or NaN with no track

    @property
    def rejected(self) -> Bools:
        """Marks the fixes that the track has found to be wild."""
        return np.asarray(self.ok & np.isnan(self.figures[:, 0]))


@dataclass
class _Totals:
    """The counts behind the closing line."""

    smoothed: int = 0
    rejected: int = 0
    tracked: int = 0  # the rows that have a motion noise
    log_motion: float = 0.0  # the sum over those of its logarithm, in m/s^1.5

    def add(self, rows: _TrackRows) -> None:
        self.smoothed += int(np.count_nonzero(rows.ok & ~rows.rejected))
        self.rejected += int(np.count_nonzero(rows.rejected))
        self.tracked += int(np.count_nonzero(np.isfinite(rows.motion)))
        self.log_motion += np.nansum(np.log(rows.motion)) / 2

    def summary(self, rows: int) -> str:
        said = (
            f"{counted(rows, 'row')}: {self.smoothed:,} smoothed, "
            f"{self.rejected:,} rejected as outliers"
        )
        if self.tracked:
            said += f"; motion noise {np.exp(self.log_motion / self.tracked):.2g} m/s^1.5"
        return said


def track_fixes(
    file: str, shelf: Shelf[Any], tracks: TrackOptions, options: ReadOptions, reporter: Reporter
) -> Shelf[Any]:
    """Return the pieces of a table of fixes, smoothed and with their velocity.

    The rows are sorted on disk by tag to be smoothed, and then back by the piece they came from.
    """
    starts = [0]  # the number of each piece's first row

    def pieces() -> Iterator[Any]:
        for table in shelf:
            starts.append(starts[-1] + len(table))
            yield table

    stored = StoredFixes(file, pieces(), options.ok_words, reporter)
    shared: list[str] = []

    def smoothed() -> Iterator[tuple[Ints, _TrackRows]]:
        work = partial(_smooth_part, stored, tracks)
        for done, rows in enumerate(share_out(work, stored.parts, options.jobs), start=1):
            shared.extend(stored.tags[tag] for tag in np.unique(rows.tag[rows.shared]))
            reporter.progress("smoothing", done, len(stored.parts))
            piece = np.searchsorted(starts, rows.row, "right") - 1
            yield piece, rows

    by_piece = GroupedColumns(smoothed())
    if shared:
        reporter.record(neighbours.shared_tag_finding(shared))

    rewritten: Shelf[Any] = Shelf()
    totals = _Totals()
    for piece, table in enumerate(shelf):
        rows = by_piece.read(piece, piece + 1)
        rows = take(rows, np.argsort(rows.row, kind="stable"))
        totals.add(rows)
        rewritten.append(_rewritten(table, rows))
    reporter.summary = totals.summary(stored.rows)
    return rewritten


def _smooth_part(stored: StoredFixes, options: TrackOptions, part: tuple[int, int]) -> _TrackRows:
    """Smooth a few whole tags. A tag that is two radios keeps its fixes as they are."""
    fixes = stored.read(part)
    ok = fixes.status == OK
    untimed = ok & np.isnan(fixes.time_s)
    if untimed.any():
        row = fixes.row[untimed][0]
        raise OwrError(f"{stored.file}: fix {row + 1:,} has no time, which a track needs. Add it.")

    figures = np.full((len(ok), len(COLUMNS)), np.nan)
    density = np.full(len(ok), np.nan)
    shared = np.isin(fixes.tag, neighbours.shared_tags(fixes.blinks, fixes.position_m.T))
    as_given = np.hstack([fixes.position_m, fixes.sigma_m, fixes.correlation])
    figures[shared, : len(FIX_COLUMNS)] = as_given[shared]
    rows = np.flatnonzero(ok & ~shared)
    rows = rows[order_by(fixes.tag[rows], fixes.time_s[rows])]
    figures[rows], density[rows] = smooth_tags(take(fixes, rows), options.motion, options.max_gap_s)
    return _TrackRows(
        row=fixes.row, tag=fixes.tag, ok=ok, shared=shared, figures=figures, motion=density
    )


def _rewritten(table: Any, rows: _TrackRows) -> Any:
    """Return a piece of the file with the track's figures and statuses in place of its own."""
    columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        columns[name] = column.cast(pa.string()) if pa.types.is_dictionary(column.type) else column
    for place, name in enumerate(COLUMNS):
        columns[name] = from_floats(rows.figures[:, place])
    given = columns.get("status", pa.nulls(len(table), pa.string()))
    columns["status"] = _status_words(given, rows)
    return pa.table({c.name: columns[c.name] for c in FIXES.columns if c.name in columns})


def _status_words(given: Any, rows: _TrackRows) -> Any:
    """Return the status column. A row that had no usable position keeps the file's own word.

    If that word is no reason for it, the row is `empty`.
    """
    given = pc.utf8_lower(pc.fill_null(given, "ok"))
    doubts = replace(
        Doubts.none(len(given)),
        stray=rows.rejected,
        unsure_height=pc.equal(given, HORIZONTAL).to_numpy(zero_copy_only=False),
    )
    reason = pc.if_else(pc.equal(given, "ok"), "empty", given)
    return pc.if_else(rows.ok, from_codes(status_of(doubts), STATUSES), reason)
