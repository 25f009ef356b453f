"""Smooth all the tags in a table of fixes, and write the result back into its rows."""

from collections.abc import Iterator
from dataclasses import dataclass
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
from owrcli.estimation.tracks.smoothing import COLUMNS, smooth_tags
from owrcli.estimation.tracks.stored import HORIZONTAL, OK, StoredFixes
from owrcli.estimation.tracks.trajectory import TrackOptions
from owrcli.formats.arrow import from_floats
from owrcli.formats.options import ReadOptions
from owrcli.formats.tables import FIXES


@dataclass(frozen=True)
class _Smoothed:
    """One row for each of the file's. `motion` is the horizontal density, or NaN with no track."""

    row: Ints
    tag: Ints
    ok: Bools
    shared: Bools  # its tag is two radios
    figures: Floats
    motion: Floats


def track_fixes(
    file: str, shelf: Shelf[Any], tracks: TrackOptions, options: ReadOptions, reporter: Reporter
) -> Shelf[Any]:
    """Return the pieces of a table of fixes, smoothed and with their velocity."""
    starts = [0]  # the number of each piece's first row

    def pieces() -> Iterator[Any]:
        for table in shelf:
            starts.append(starts[-1] + len(table))
            yield table

    stored = StoredFixes(file, pieces(), options.ok_words, reporter)
    shared: list[str] = []
    rewritten = Shelf[Any]()

    def smoothed() -> Iterator[tuple[Ints, _Smoothed]]:
        work = partial(_smooth_part, stored, tracks.motion, tracks.max_gap_s)
        for done, part in enumerate(share_out(work, stored.parts, options.jobs), 1):
            shared.extend(stored.tags[tag] for tag in np.unique(part.tag[part.shared]))
            reporter.progress("smoothing", done, len(stored.parts))
            yield np.searchsorted(starts, part.row, "right") - 1, part

    results, log_motion = GroupedColumns(smoothed()), 0.0
    kept = rejected = tracked = 0
    if shared:
        reporter.warn(*neighbours.sharing_warning(shared))
    for number, table in enumerate(shelf):
        part = results.read(number, number + 1)
        part = take(part, np.argsort(part.row, kind="stable"))
        wild = part.ok & np.isnan(part.figures[:, 0])
        kept += int(np.sum(part.ok & ~wild))
        rejected += int(wild.sum())
        tracked += np.isfinite(part.motion).sum()
        log_motion += np.nansum(np.log(part.motion)) / 2
        rewritten.append(_rewritten(table, part.figures, part.ok, wild))
    said = f"{counted(stored.rows, 'row')}: {kept:,} smoothed, {rejected:,} rejected as outliers"
    noise = f"; motion noise {np.exp(log_motion / tracked):.2g} m/s^1.5" if tracked else ""
    reporter.summary = said + noise
    return rewritten


def _smooth_part(
    stored: StoredFixes, motion: float | None, max_gap_s: float | None, part: tuple[int, int]
) -> _Smoothed:
    fixes = stored.read(part)
    ok = fixes.status == OK
    for row in fixes.row[ok & np.isnan(fixes.time_s)][:1]:
        raise OwrError(f"{stored.file}: fix {row + 1:,} has no time, which a track needs. Add it.")
    shared = np.isin(fixes.tag, neighbours.shared_tags(fixes.blinks, fixes.position_m.T))
    figures, density = np.full((len(ok), len(COLUMNS)), np.nan), np.full(len(ok), np.nan)
    figures[shared, :9] = np.hstack([fixes.position_m, fixes.sigma_m, fixes.correlation])[shared]
    rows = np.flatnonzero(ok & ~shared)
    rows = rows[order_by(fixes.tag[rows], fixes.time_s[rows])]
    figures[rows], density[rows] = smooth_tags(take(fixes, rows), motion, max_gap_s)
    return _Smoothed(fixes.row, fixes.tag, ok, shared, figures, density)


def _rewritten(table: Any, figures: Floats, ok: Bools, rejected: Bools) -> Any:
    columns = {name: table[name] for name in table.column_names}
    columns = {
        n: c.cast(pa.string()) if pa.types.is_dictionary(c.type) else c for n, c in columns.items()
    }
    columns |= {name: from_floats(figures[:, n]) for n, name in enumerate(COLUMNS)}
    status = pc.utf8_lower(
        pc.fill_null(columns.get("status", pa.nulls(len(ok), pa.string())), "ok")
    )
    status = pc.if_else(pc.and_(pc.equal(status, "ok"), ~ok), "empty", status)
    placed = pc.if_else(pc.equal(status, HORIZONTAL), HORIZONTAL, "ok")
    columns["status"] = pc.if_else(rejected, "outlier", pc.if_else(ok, placed, status))
    return pa.table({c.name: columns[c.name] for c in FIXES.columns if c.name in columns})
