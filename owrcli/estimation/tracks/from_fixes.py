"""Smooth all the tags in a table of fixes, and write the result back into its rows."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import Bools, Floats, Ints, order_by, take
from owrcli.common.context import Context
from owrcli.common.grouped import Grouped
from owrcli.common.smoother import Chain, smooth
from owrcli.common.spool import Shelf
from owrcli.common.text import counted
from owrcli.common.workers import share_out
from owrcli.errors import OwrError
from owrcli.estimation.fixes import neighbours
from owrcli.estimation.tracks.motion import choose_motion
from owrcli.estimation.tracks.stored import HORIZONTAL, OK, Fixes, StoredFixes
from owrcli.formats.arrow import from_floats
from owrcli.formats.tables import FIXES

# For fixes that come without sigmas. Their real jitter is estimated along with the motion.
_ASSUMED_SIGMA_M = 0.1
_LEAST_SIGMA_M = 1e-4
# A fix that leaps away from its neighbours is rejected if it is this many sigmas from the track.
MAX_SIGMAS = 5.0
# The share of jitter is estimated low on smooth paths; from this up, no error counts as steady.
_ALL_JITTER = 0.75
# In units of `neighbours.strayness`.
_SURELY_WILD = 1.5
_MAYBE_WILD = 0.4
_LEAST_TRUST = 1e-4
_ROUNDS = 4
_SWERVE_SIGMAS = 4.5
_SWERVE_FIXES = 3
_LOOSER = 30.0
_LEAST_SWERVE = 0.01  # m^2/s^3
_CHUNK = 20_000
_OVERLAP = 1_500
_PAIRS = ([0, 0, 1], [1, 2, 2])
_COLUMNS = "x y z sigma_x sigma_y sigma_z corr_xy corr_xz corr_yz vx vy vz".split()  # noqa: SIM905
_OF_HEIGHT = [n for n, name in enumerate(_COLUMNS) if name != "z" and name.endswith("z")]
# A fix this unsure already has no weight.
_MOST_SIGMA_M = 1e3
# Rounded in a file, correlations near 1 may no longer make a covariance.
_MOST_CORRELATION = 0.999
_LEAST_DETERMINANT = 1e-7


@dataclass(frozen=True)
class _Path:
    """The usable fixes, sorted by tag and time. `row` is each one's place in the table."""

    row: Ints
    tag: Ints
    time_s: Floats
    position_m: Floats
    sigma_m: Floats
    correlation: Floats
    level: Bools  # its height was given, not solved

    def spread_m(self) -> Floats:
        x_m, y_m, z_m = self.sigma_m.T
        return np.asarray(np.sqrt(x_m**2 + y_m**2 + np.where(self.level, 0, z_m**2)))


@dataclass(frozen=True)
class _Smoothed:
    """A row of `_COLUMNS` for each row of the file, and whether that was ok."""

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
        return _smooth_part(stored.read(part), stored, motion, max_gap_s)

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
    fixes: Fixes, stored: StoredFixes, motion: float | None, max_gap_s: float | None
) -> tuple[_Smoothed, Ints, int, float]:
    """Also returns the tags that are two radios, the fixes tracked, and their log motion noise."""
    ok, log_motion = fixes.status == OK, 0.0
    for number in fixes.row[ok & np.isnan(fixes.time_s)][:1]:
        raise OwrError(
            f"{stored.file}: fix {number + 1:,} has no time, which a track needs. Add it."
        )
    twice = neighbours.shared_tags(fixes.blinks, fixes.position_m.T)
    kept, figures = np.isin(fixes.tag, twice), np.full((len(ok), len(_COLUMNS)), np.nan)
    figures[kept, :9] = np.hstack(
        [fixes.position_m[kept], fixes.sigma_m[kept], fixes.correlation[kept]]
    )
    if len(row := np.flatnonzero(ok & ~kept)):
        path = _path(fixes, row[order_by(fixes.tag[row], fixes.time_s[row])])
        log_motion = _smooth_tags(path, len(stored.tags), motion, max_gap_s, figures)
    return _Smoothed(fixes.row, figures, ok), twice, len(row), log_motion


def _path(fixes: Fixes, row: Ints) -> _Path:
    position_m, sigma_m = fixes.position_m[row], fixes.sigma_m[row].astype(float)
    level = ~fixes.height_solved[row]
    sigma_m = np.where(
        fixes.has_sigma[row], np.clip(sigma_m, _LEAST_SIGMA_M, _MOST_SIGMA_M), _ASSUMED_SIGMA_M
    )
    correlation = np.nan_to_num(fixes.correlation[row]).clip(-1, 1) * _MOST_CORRELATION
    xy, xz, yz = correlation.T
    correlation[1 + 2 * xy * xz * yz - xy**2 - xz**2 - yz**2 < _LEAST_DETERMINANT] = 0
    return _Path(row, fixes.tag[row], fixes.time_s[row], position_m, sigma_m, correlation, level)


def _smooth_tags(
    path: _Path, tags: int, motion: float | None, max_gap_s: float | None, figures: Floats
) -> float:
    """Fill in `figures` for the fixes that are kept. Returns the sum of their log motion noise."""
    height_m, path = path.position_m[:, 2], replace(path, position_m=np.nan_to_num(path.position_m))
    first = neighbours.find_gaps(path.tag, path.time_s, max_gap_s)
    stray = neighbours.strayness(path.position_m, path.spread_m(), first)
    if not (kept := stray <= _SURELY_WILD).any():
        return 0.0
    path, height_m, odd = take(path, kept), height_m[kept], stray[kept] > _MAYBE_WILD
    first = neighbours.find_gaps(path.tag, path.time_s, max_gap_s)
    first |= neighbours.find_jumps(path.position_m, path.spread_m(), path.time_s, first)
    # Fixes that may be wild must not talk the motion noise up until the track follows them.
    variance_m2 = path.sigma_m**2 * np.where(odd, 1 / _LEAST_TRUST, 1)[:, None]
    noise, jitter = choose_motion(path.tag, path.time_s, first, path.position_m, variance_m2, tags)
    if motion:
        noise[:] = motion**2

    def work(start: int) -> Floats:
        rows = slice(max(start - _OVERLAP, 0), start + _CHUNK + _OVERLAP)
        part = take(path, rows)
        found = _smooth(
            part, np.append(True, first[rows][1:]), odd[rows], noise[part.tag], jitter[part.tag]
        )
        return found[start - rows.start :][:_CHUNK]

    for start in range(0, len(first), _CHUNK):
        found, rows = work(start), slice(start, start + _CHUNK)
        level = path.level[rows] & ~np.isnan(found[:, 0])
        found[level, 2] = height_m[rows][level]
        found[np.flatnonzero(level)[:, None], _OF_HEIGHT] = 0 * found[level, 2:3]
        figures[path.row[rows]] = found
    return float(np.log(noise[path.tag, 0]).sum() / 2)


def _smooth(path: _Path, first: Bools, odd: Bools, motion: Floats, jitter: Floats) -> Floats:
    """Return a row of `_COLUMNS` for each fix, NaN if it is rejected.

    Where the track misses a fix, either that is `odd` and loses its weight, or the tag swerved
    and the motion is loosened there.
    """
    shape = np.tile(np.eye(3), (len(first), 1, 1))
    shape[:, _PAIRS[0], _PAIRS[1]] = shape[:, _PAIRS[1], _PAIRS[0]] = path.correlation
    jitter_m, steady_m = (
        path.sigma_m * np.sqrt(n) for n in (jitter, np.maximum(1 - jitter / _ALL_JITTER, 0))
    )
    precision = np.linalg.inv(shape)
    information = precision / (jitter_m[:, None] * jitter_m[:, :, None])
    trust = np.where(odd, _LEAST_TRUST, 1)
    for _ in range(_ROUNDS):
        linked = Chain(
            path.time_s, first, path.position_m, information * trust[:, None, None], motion
        )
        smoothed = smooth(linked)
        covariance_m2 = smoothed.covariance_m2()
        # Where a fix had no say, the track's own uncertainty stands between them too.
        blind_m2 = np.abs(np.einsum("nii->ni", covariance_m2)) * (trust < 1)[:, None]
        apart = (path.position_m - smoothed.position_m) / np.sqrt(
            np.maximum(jitter_m, path.sigma_m) ** 2 + blind_m2
        )
        sigmas = np.sqrt(np.einsum("ni,nij,nj->n", apart, precision, apart))
        before, trust = trust, np.where(odd & (sigmas > MAX_SIGMAS), _LEAST_TRUST, 1)
        swerves = neighbours.nearby(~odd & (sigmas > _SWERVE_SIGMAS), _SWERVE_FIXES)
        if not swerves.any() and (trust == before).all():
            break
        motion = np.where(swerves[:, None], np.maximum(_LOOSER * motion, _LEAST_SWERVE), motion)
    covariance_m2 += shape * steady_m[:, None] * steady_m[:, :, None]
    sigma_m = np.sqrt(np.abs(np.einsum("nii->ni", covariance_m2))) + 1e-12
    correlation = covariance_m2[:, *_PAIRS] / (sigma_m[:, _PAIRS[0]] * sigma_m[:, _PAIRS[1]])
    figures = np.hstack([smoothed.position_m, sigma_m, correlation, smoothed.velocity_m_s])
    figures[before < 1] = np.nan
    return figures


def _rewritten(table: Any, figures: Floats, ok: Bools, rejected: Bools) -> Any:
    columns = {name: table[name] for name in table.column_names}
    columns = {
        n: c.cast(pa.string()) if pa.types.is_dictionary(c.type) else c for n, c in columns.items()
    }
    columns |= {name: from_floats(figures[:, n]) for n, name in enumerate(_COLUMNS)}
    status = pc.utf8_lower(
        pc.fill_null(columns.get("status", pa.nulls(len(ok), pa.string())), "ok")
    )
    status = pc.if_else(pc.and_(pc.equal(status, "ok"), ~ok), "empty", status)
    placed = pc.if_else(pc.equal(status, HORIZONTAL), HORIZONTAL, "ok")
    columns["status"] = pc.if_else(rejected, "outlier", pc.if_else(ok, placed, status))
    return pa.table({c.name: columns[c.name] for c in FIXES.columns if c.name in columns})
