"""Smooth all the tags in a table of fixes, and write the result back into its rows."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import Bools, Floats, Ints, order_by, take
from owrcli.common.context import Context
from owrcli.common.grouped import Grouped
from owrcli.common.spool import Shelf
from owrcli.common.text import counted
from owrcli.common.workers import share_out
from owrcli.errors import OwrError
from owrcli.estimation.fixes import neighbours
from owrcli.estimation.tracks.smoothing import COLUMNS, smooth_tags
from owrcli.estimation.tracks.stored import HORIZONTAL, OK, Fixes, StoredFixes
from owrcli.formats.arrow import from_floats
from owrcli.formats.tables import FIXES


@dataclass(frozen=True)
class _Smoothed:
    """A row of `COLUMNS` for each row of the file, and whether that was ok."""

    row: Ints
    figures: Floats
    ok: Bools


def track_fixes(
    file: str,
    tables: Iterable[Any],
    motion: float | None,
    max_gap_s: float | None,
    context: Context,
) -> Iterator[Any]:
    """Yield the fixes, piece by piece, smoothed and with their velocity."""
    shelf, starts = Shelf[Any](), [0]
    for table in tables:
        shelf.append(table)
        starts.append(starts[-1] + len(table))
    stored, shared, log_motion = StoredFixes(file, shelf, context), list[str](), 0.0
    tally: Counter[str] = Counter()

    def work(part: tuple[int, int]) -> tuple[_Smoothed, Ints, int, float]:
        return _smooth_part(stored.read(part), stored.file, motion, max_gap_s)

    def smoothed() -> Iterator[tuple[Ints, _Smoothed]]:
        nonlocal log_motion
        for smoothed_rows, twice, tracked, more in share_out(work, stored.parts, context.jobs):
            shared.extend(stored.tags[tag] for tag in twice)
            tally.update(
                rows=len(smoothed_rows.ok), ok=int(smoothed_rows.ok.sum()), tracked=tracked
            )
            log_motion += more
            context.progress("smoothing", tally["rows"], stored.rows)
            yield np.searchsorted(starts, smoothed_rows.row, "right") - 1, smoothed_rows

    results = Grouped(smoothed())
    if shared:
        context.warn(*neighbours.sharing_warning(shared))
    for number, table in enumerate(shelf):
        smoothed_rows = results.read(number, number + 1)
        smoothed_rows = take(smoothed_rows, np.argsort(smoothed_rows.row, kind="stable"))
        rejected = smoothed_rows.ok & np.isnan(smoothed_rows.figures[:, 0])
        tally["rejected"] += int(rejected.sum())
        yield _rewritten(table, smoothed_rows.figures, smoothed_rows.ok, rejected)
    context.summary = (
        f"{counted(stored.rows, 'row')}: {tally['ok'] - tally['rejected']:,} smoothed, "
        f"{tally['rejected']:,} rejected as outliers"
    )
    if tally["tracked"]:
        context.summary += f"; motion noise {np.exp(log_motion / tally['tracked']):.2g} m/s^1.5"


def _smooth_part(
    fixes: Fixes, file: str, motion: float | None, max_gap_s: float | None
) -> tuple[_Smoothed, Ints, int, float]:
    """Also returns the tags that are two radios, the fixes tracked, and their log motion noise."""
    ok, log_motion = fixes.status == OK, 0.0
    for number in fixes.row[ok & np.isnan(fixes.time_s)][:1]:
        raise OwrError(f"{file}: fix {number + 1:,} has no time, which a track needs. Add it.")
    twice = neighbours.shared_tags(fixes.blinks, fixes.position_m.T)
    kept, figures = np.isin(fixes.tag, twice), np.full((len(ok), len(COLUMNS)), np.nan)
    figures[kept, :9] = np.hstack(
        [fixes.position_m[kept], fixes.sigma_m[kept], fixes.correlation[kept]]
    )
    if len(row := np.flatnonzero(ok & ~kept)):
        row = row[order_by(fixes.tag[row], fixes.time_s[row])]
        figures[row], log_motion = smooth_tags(take(fixes, row), motion, max_gap_s)
    return _Smoothed(fixes.row, figures, ok), twice, len(row), log_motion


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
