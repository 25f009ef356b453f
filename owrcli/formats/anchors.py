"""The anchors' positions: from their own file, or from a recording that carries them."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.common.arrays import Bools, Floats, Ints
from owrcli.common.geodesy import LIMITS_DEG
from owrcli.common.limits import MAX_ANCHORS
from owrcli.common.reporter import Reporter
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.formats.arrow import floats
from owrcli.formats.batches import Batch, Reader
from owrcli.formats.columns.layout import TableRequest
from owrcli.formats.columns.units import UNIT_NAMES, likely_small_unit
from owrcli.formats.containers.typed import TableInput
from owrcli.formats.opening import open_table
from owrcli.formats.options import Reading
from owrcli.formats.tables import ANCHORS, CANDIDATES, KNOWN_ANCHORS, TableSpec

# Anchors whose nearest neighbours are typically outside this range were not surveyed in metres:
# UWB carries a few hundred metres at best, and two radios do not fit in a few centimetres.
MIN_SPACING_M = 0.05
MAX_SPACING_M = 150.0
# Each candidate for an anchor's place is tried against every other, so there must not be too many.
MAX_CANDIDATES = 2_000
# Positions in degrees lie this many times the site's width from the origin, at least.
_FAR_FROM_ORIGIN = 100
# What spreadsheets call a row of sums.
_SUMS = ("total", "totals", "grand total", "sum", "average", "mean")
# The statuses that owr survey gives to an anchor that it is not sure of.
_DOUBTFUL_STATUSES = ("unheard", "ambiguous", "imprecise", "unchecked")
# The columns in which a recording carries its anchors' positions.
_CARRIED_AXES = ["anchor_x", "anchor_y", "anchor_z"]
_CARRIED_COLUMNS = ["anchor", *_CARRIED_AXES]
# This share of an anchor's rows may put it elsewhere by being garbled. More mean that it moved.
_MAX_STRAY_SHARE = 0.05


@dataclass(frozen=True)
class Anchors:
    """Ids and positions (one row of x, y, z each). `file` names them in messages."""

    ids: list[str]
    position_m: Floats
    file: str = "the anchors file"
    survey_sigma_m: Floats | None = None  # how far off owr survey said that each may be, unless ok
    height_m: float | None = None  # of the tags, unless the user says: 0 if the file has no z
    is_carried: bool = False  # they are from a recording's own rows, and have no file

    def distance_m(self, one: Ints, other: Ints) -> Floats:
        """Return the distances between the anchors in those rows, which are broadcast."""
        apart_m: Floats = np.linalg.norm(self.position_m[one] - self.position_m[other], axis=-1)
        return apart_m

    @property
    def spacing_m(self) -> float:
        """How far an anchor typically is from its nearest neighbour."""
        apart_m = _distance_matrix_m(self)
        nearest_m = np.where(apart_m > 0, apart_m, apart_m.max()).min(axis=1)
        return float(np.median(nearest_m))

    def table(self) -> Any:
        """Return the ids and positions as an Arrow table."""
        return pa.table({"id": self.ids} | dict(zip("xyz", self.position_m.T, strict=True)))


@dataclass(frozen=True)
class _AnchorsFile:
    """An anchors file as it was read. `table` and `where` have one row for each anchor."""

    anchors: Anchors
    table: Any
    where: list[str]  # the file and the line, for messages


def read_anchors(given: TableInput, reading: Reading) -> Anchors:
    """Read an anchors file. Only anchors that owr survey was not sure of may lack a position."""
    file = _read(given, ANCHORS, reading)
    anchors = file.anchors
    if "z" not in file.table.column_names:
        anchors = _in_one_plane(anchors, reading.reporter)

    doubtful = np.zeros(len(anchors.ids), dtype=bool)
    if "status" in file.table.column_names:
        statuses = file.table["status"].to_pylist()
        doubtful = np.array([status in _DOUBTFUL_STATUSES for status in statuses])
    lacking = np.isnan(anchors.position_m) & ~doubtful[:, None]
    if lacking.any():
        row, axis = np.argwhere(lacking)[0]
        raise OwrError(
            f"{file.where[row]}: {'xyz'[axis]} is empty. Fill it in, or let owr survey find it."
        )
    if doubtful.any():
        anchors = _with_survey_sigmas(anchors, file.table, doubtful, reading.reporter)
    check_spacing(anchors, reading.reporter)
    return anchors


def read_known_anchors(given: TableInput, reading: Reading) -> Anchors:
    """Read what is known of the anchors, with NaN for each coordinate that is not."""
    return _read(given, KNOWN_ANCHORS, reading).anchors


def read_candidates(given: TableInput, reading: Reading) -> tuple[list[str | None], Floats]:
    """Read the places where an anchor could go, and the id of each that has one."""
    reader = open_table(given, TableRequest([CANDIDATES]), reading)
    table = reader.read_all(strict=True, enough=MAX_CANDIDATES + 1).table
    if len(table) > MAX_CANDIDATES:
        raise OwrError(
            f"{reader.name} has too many candidates; the limit is {MAX_CANDIDATES:,}. "
            "Keep one every few metres."
        )
    ids = table["id"].to_pylist() if "id" in table.column_names else [None] * len(table)
    return ids, np.stack([floats(table, axis) for axis in "xyz"], axis=1)


def carried_anchors(readers: Sequence[Reader], reporter: Reporter) -> Anchors:
    """Return the anchors of a recording whose rows say where they are.

    Each anchor is where nearly all its rows put it. The others are taken to be garbled.
    """
    file = readers[0].name
    usual_m = {}
    moved = []
    for name, counts in _count_positions(readers).items():
        usual_m[name], rows = counts.most_common(1)[0]
        if rows < (1 - _MAX_STRAY_SHARE) * counts.total():
            moved.append(name)
    if moved:
        raise OwrError(
            f"{file} gives more than one position for {listing(moved)}. Give --anchors, or split "
            "the file where they were moved."
        )
    position_m = np.array(list(usual_m.values())).reshape(-1, 3)
    if not usual_m or len(np.unique(position_m, axis=0)) < len(usual_m):
        raise OwrError(
            f"{file} does not give each anchor a position of its own, so the kit was not told "
            "where they are. Give --anchors."
        )
    anchors = Anchors(list(usual_m), position_m, file, is_carried=True)
    check_spacing(anchors, reporter)
    reporter.warn("carried_anchors", f"{file}: took the anchors' positions from its own rows.")
    return anchors


def check_spacing(anchors: Anchors, reporter: Reporter) -> None:
    """Refuse positions that cannot be in metres, and warn of two anchors in one place."""
    if len(anchors.ids) < 2:
        return
    spacing_m = anchors.spacing_m
    plan_m = float(np.ptp(anchors.position_m[:, :2], axis=0).max())
    # Latitude and longitude beside heights in metres: a site with height but no width.
    if not MIN_SPACING_M <= spacing_m <= MAX_SPACING_M or plan_m < MIN_SPACING_M:
        raise OwrError(
            f"{anchors.file}: neighbouring anchors are {spacing_m:,.5g} apart and the site is "
            f"{plan_m:,.5g} wide, so these are not metres {_likely_unit(anchors)}."
        )
    coincident = np.triu(_distance_matrix_m(anchors) == 0, 1)
    if coincident.any():
        one, other = np.argwhere(coincident)[0]
        reporter.warn(
            "same_position",
            f"{anchors.file}: anchors {anchors.ids[one]} and {anchors.ids[other]} have the same "
            "position. Check for a copied row, or heights left at 0.",
            anchors=[anchors.ids[one], anchors.ids[other]],
        )


def _likely_unit(anchors: Anchors) -> str:
    """Say what the positions seem to be in, and give the options for that."""
    plan = np.abs(anchors.position_m[:, :2])
    if anchors.spacing_m > MAX_SPACING_M:
        unit = likely_small_unit(np.ptp(plan, axis=0).max(), anchors.position_m[:, 2].max())
    elif plan.max() <= LIMITS_DEG[1] and plan.max() > _FAR_FROM_ORIGIN * np.ptp(plan, axis=0).max():
        return "(degrees?). Call those two columns lat and lon"
    else:
        unit = "km"
    return f"({UNIT_NAMES[unit]}?). Give --unit anchors={unit}"


def _distance_matrix_m(anchors: Anchors) -> Floats:
    rows = np.arange(len(anchors.ids))
    return anchors.distance_m(rows[:, None], rows)


def _read(given: TableInput, spec: TableSpec, reading: Reading) -> _AnchorsFile:
    """Read the whole file. A garbled line is an error, since no other row can stand in for it."""
    reader = open_table(given, TableRequest([spec]), reading)
    batch = reader.read_all(strict=True, enough=MAX_ANCHORS + 1)
    if len(batch.table) > MAX_ANCHORS:
        raise OwrError(
            f"{reader.name} has too many anchors; the limit is {MAX_ANCHORS:,}. "
            "Split the site into parts."
        )
    batch = _without_sums(batch, reader, reading.reporter)
    ids: list[str] = batch.table["id"].to_pylist()
    _check_ids(ids, batch.lines, reader)
    position_m = np.stack([floats(batch.table, axis) for axis in "xyz"], axis=1)
    return _AnchorsFile(
        anchors=Anchors(ids, position_m, reader.name),
        table=batch.table,
        where=[reader.where(line) for line in batch.lines],
    )


def _without_sums(batch: Batch, reader: Reader, reporter: Reporter) -> Batch:
    """Drop the rows that are a spreadsheet's sums. A file's only row is never one."""
    ids = batch.table["id"].to_pylist()
    if len(ids) == 1:
        return batch
    is_sum = np.array([name.lower().rstrip(":") in _SUMS for name in ids])
    for row in np.flatnonzero(is_sum):
        reporter.warn(
            "total_row",
            f'{reader.where(batch.lines[row])}: skipped "{ids[row]}", which is a spreadsheet\'s '
            "sum and no anchor.",
        )
    return replace(batch, table=batch.table.filter(~is_sum), lines=batch.lines[~is_sum])


def _check_ids(ids: list[str], lines: Ints, reader: Reader) -> None:
    """Refuse an id that is repeated, and a column with no header that merely counts the rows."""
    for row, name in enumerate(ids):
        first = ids.index(name)
        if first != row:
            raise OwrError(
                f'{reader.where(lines[row])}: anchor id "{name}" is repeated (first at '
                f"{reader.unit} {lines[first]}). Keep one row for each anchor."
            )
    if reader.unnamed_ids and ids == [str(row) for row in range(len(ids))]:
        raise OwrError(
            f"{reader.name} has no column id, and its first may only count the rows. If those are "
            "the anchors' ids, give --column anchors.id=1."
        )


def _in_one_plane(anchors: Anchors, reporter: Reporter) -> Anchors:
    """Put the anchors and the tags at z = 0, and say so."""
    reporter.warn(
        "no_z",
        f"{anchors.file} has no z, so anchors and tags are taken to be in one plane, at z = 0. "
        "If the tags are 1.5 m lower, give --height=-1.5; or add z, or name its "
        "column with --column anchors.z=HEADER.",
    )
    position_m = anchors.position_m.copy()
    position_m[:, 2] = 0.0
    return replace(anchors, position_m=position_m, height_m=0.0)


def _with_survey_sigmas(
    anchors: Anchors, table: Any, doubtful: Bools, reporter: Reporter
) -> Anchors:
    """Give the doubtful anchors their sigmas from the file, and drop those with no position."""
    reporter.warn(
        "doubtful_survey",
        f"{anchors.file} is not sure of {listing(np.array(anchors.ids)[doubtful])}, so that "
        "counts only as far as its sigmas allow. Measure it, or survey again.",
        anchors=np.array(anchors.ids)[doubtful].tolist(),
    )
    kept = np.flatnonzero(~np.isnan(anchors.position_m).any(axis=1))
    if len(kept) == 0:
        raise OwrError(f"{anchors.file} has no anchor with a position. Survey again.")
    sigma_m = np.linalg.norm([floats(table, f"sigma_{axis}") for axis in "xyz"], axis=0)
    sigma_m = np.where(doubtful, np.nan_to_num(sigma_m), 0.0)
    return replace(
        anchors,
        ids=[anchors.ids[row] for row in kept],
        position_m=anchors.position_m[kept],
        survey_sigma_m=sigma_m[kept],
    )


def _count_positions(readers: Sequence[Reader]) -> dict[str, Counter[tuple[float, ...]]]:
    """Return, for each anchor, how many of a recording's rows put it at each position."""
    file = readers[0].name
    counts: dict[str, Counter[tuple[float, ...]]] = defaultdict(Counter)
    for table in (batch.table for reader in readers for batch in reader.batches()):
        if not set(_CARRIED_COLUMNS) <= set(table.column_names):
            raise OwrError(
                f"{file} lacks one of {listing(_CARRIED_COLUMNS)}. Name it, or give --anchors."
            )
        table = table.select(_CARRIED_COLUMNS).drop_null()
        table = table.set_column(0, "anchor", table["anchor"].cast(pa.string()))
        groups = table.group_by(_CARRIED_COLUMNS, use_threads=False)
        for group in groups.aggregate([([], "count_all")]).to_pylist():
            position_m = tuple(group[axis] for axis in _CARRIED_AXES)
            counts[group["anchor"]][position_m] += group["count_all"]
        if sum(map(len, counts.values())) > MAX_ANCHORS:
            raise OwrError(f"{file} gives over {MAX_ANCHORS:,} places for anchors. Give --anchors.")
    return counts
