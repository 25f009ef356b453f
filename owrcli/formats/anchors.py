"""The anchors' positions: from their own file, or from a recording that carries them."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.common.arrays import Floats, Ints
from owrcli.common.limits import MAX_ANCHORS
from owrcli.common.reporter import Reporter
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.formats.arrow import floats
from owrcli.formats.batches import Batch, Reader
from owrcli.formats.columns.layout import TableRequest
from owrcli.formats.containers.typed import TableInput
from owrcli.formats.opening import open_table
from owrcli.formats.options import Reading
from owrcli.formats.tables import ANCHORS, KNOWN_ANCHORS, TableSpec
from owrcli.formats.values.skipped import MAX_GARBLED_SHARE

# Anchors whose nearest neighbours are typically outside this range were not surveyed in metres:
# UWB carries a few hundred metres at best, and two radios do not fit in a few centimetres.
MIN_SPACING_M = 0.05
MAX_SPACING_M = 150.0
_SUMS = ("total", "totals", "grand total", "sum", "average", "mean")
_NOT_OK = ("unheard", "ambiguous", "imprecise", "unchecked")


@dataclass(frozen=True)
class Anchors:
    """Ids and positions (one row of x, y, z each). `file` names them in messages."""

    ids: list[str]
    position_m: Floats
    file: str = "the anchors file"
    survey_sigma_m: Floats | None = None  # how far off owr survey said that each may be, unless ok
    height_m: float | None = None  # of the tags, unless the user says: 0 if the file has no z

    def distance_m(self, one: Ints, other: Ints) -> Floats:
        apart_m: Floats = np.linalg.norm(self.position_m[one] - self.position_m[other], axis=-1)
        return apart_m

    @property
    def spacing_m(self) -> float:
        """How far an anchor typically is from its nearest neighbour."""
        rows = np.arange(len(self.ids))
        apart_m = self.distance_m(rows[:, None], rows)
        return float(np.median(np.where(apart_m > 0, apart_m, apart_m.max()).min(axis=1)))

    def table(self) -> Any:
        return pa.table({"id": self.ids} | dict(zip("xyz", self.position_m.T, strict=True)))


def read_anchors(given: TableInput, reading: Reading) -> Anchors:
    anchors, table, where = _read(given, ANCHORS, reading)
    if "z" not in table.column_names:
        anchors = replace(
            anchors, position_m=np.pad(anchors.position_m[:, :2], ((0, 0), (0, 1))), height_m=0.0
        )
        reading.reporter.warn(
            "no_z",
            f"{anchors.file} has no z, so anchors and tags are taken to be in one plane, at z = 0. "
            "If the tags are 1.5 m lower, give --height=-1.5; or add z, or name its "
            "column with --column anchors.z=HEADER.",
        )
    status = table["status"].to_pylist() if "status" in table.column_names else [None] * len(table)
    doubtful, placed = np.array([word in _NOT_OK for word in status]), ~np.isnan(anchors.position_m)
    for row, axis in np.argwhere(~placed & ~doubtful[:, None])[:1]:
        raise OwrError(
            f"{where[row]}: {'xyz'[axis]} is empty. Fill it in, or let owr survey find it."
        )
    if doubtful.any():
        reading.reporter.warn(
            "doubtful_survey",
            f"{anchors.file} is not sure of {listing(np.array(anchors.ids)[doubtful])}, so that "
            "counts only as far as its sigmas allow. Measure it, or survey again.",
        )
        sigma_m = np.linalg.norm([floats(table, f"sigma_{axis}") for axis in "xyz"], axis=0)
        if len(kept := np.flatnonzero(placed.all(axis=1))) == 0:
            raise OwrError(f"{anchors.file} has no anchor with a position. Survey again.")
        ids, survey_sigma_m = [anchors.ids[n] for n in kept], np.nan_to_num(sigma_m) * doubtful
        anchors = replace(
            anchors,
            ids=ids,
            position_m=anchors.position_m[kept],
            survey_sigma_m=survey_sigma_m[kept],
        )
    check_spacing(anchors, reading.reporter)
    return anchors


def read_known(given: TableInput, reading: Reading) -> Anchors:
    """Read what is known of the anchors, with NaN for each coordinate that is not."""
    return _read(given, KNOWN_ANCHORS, reading)[0]


def _read(given: TableInput, spec: TableSpec, reading: Reading) -> tuple[Anchors, Any, list[str]]:
    """A garbled line is an error here: no other row can stand in for it."""
    reader = open_table(given, TableRequest([spec]), reading)
    batch = reader.read_all(strict=True, enough=MAX_ANCHORS + 1)
    if len(batch.table) > MAX_ANCHORS:
        raise OwrError(
            f"{reader.name} has too many anchors; the limit is {MAX_ANCHORS:,}. "
            "Split the site into parts."
        )
    batch = _without_sums(batch, reader, reading)
    ids: list[str] = batch.table["id"].to_pylist()
    for row, name in enumerate(ids):
        if (first := ids.index(name)) != row:
            raise OwrError(
                f'{reader.where(batch.lines[row])}: anchor id "{name}" is repeated (first at '
                f"{reader.unit} {batch.lines[first]}). Keep one row for each anchor."
            )
    if reader.unnamed_ids and ids == [str(row) for row in range(len(ids))]:
        raise OwrError(
            f"{reader.name} has no column id, and its first may only count the rows. If those are "
            "the anchors' ids, give --column anchors.id=1."
        )
    anchors = Anchors(ids, np.stack([floats(batch.table, axis) for axis in "xyz"], 1), reader.name)
    return anchors, batch.table, [reader.where(line) for line in batch.lines]


def _without_sums(batch: Batch, reader: Reader, reading: Reading) -> Batch:
    ids = batch.table["id"].to_pylist()
    is_sum = np.array([name.lower().rstrip(":") in _SUMS for name in ids]) & (len(ids) > 1)
    for row in np.flatnonzero(is_sum):
        reading.reporter.warn(
            "total_row",
            f'{reader.where(batch.lines[row])}: skipped "{ids[row]}", which is a spreadsheet\'s '
            "sum and no anchor.",
        )
    return replace(batch, table=batch.table.filter(~is_sum), lines=batch.lines[~is_sum])


def check_spacing(anchors: Anchors, reporter: Reporter) -> None:
    rows = np.arange(len(anchors.ids))
    if len(rows) < 2:
        return
    spacing_m = anchors.spacing_m
    plan_m = float(np.ptp(anchors.position_m[:, :2], axis=0).max())
    # Latitude and longitude beside heights in metres: a site with height but no width.
    if not MIN_SPACING_M <= spacing_m <= MAX_SPACING_M or plan_m < MIN_SPACING_M:
        unit = (
            "millimetres or centimetres" if spacing_m > MAX_SPACING_M else "degrees or kilometres"
        )
        raise OwrError(
            f"{anchors.file}: neighbouring anchors are {spacing_m:,.5g} apart and the site is "
            f"{plan_m:,.5g} wide, so these are not metres ({unit}?). "
            "Give their unit, as in --unit anchors=mm."
        )
    for one, other in np.argwhere(np.triu(anchors.distance_m(rows[:, None], rows) == 0, 1))[:1]:
        reporter.warn(
            "same_position",
            f"{anchors.file}: anchors {anchors.ids[one]} and {anchors.ids[other]} have the same "
            "position. Check for a copied row, or heights left at 0.",
        )


_COLUMNS = ["anchor", "anchor_x", "anchor_y", "anchor_z"]


def carried_anchors(readers: Sequence[Reader], reporter: Reporter) -> Anchors:
    """Each anchor is where nearly all its rows put it. The others are garbled."""
    file, places = readers[0].name, defaultdict[str, Counter[tuple[float, ...]]](Counter)
    for table in (batch.table for reader in readers for batch in reader.batches()):
        if not set(_COLUMNS) <= set(table.column_names):
            raise OwrError(f"{file} lacks one of {listing(_COLUMNS)}. Name it, or give --anchors.")
        table = table.select(_COLUMNS).drop_null()
        table = table.set_column(0, "anchor", table["anchor"].cast(pa.string()))
        for row in (
            table.group_by(_COLUMNS, use_threads=False).aggregate([([], "count_all")]).to_pylist()
        ):
            places[row["anchor"]][tuple(row[name] for name in _COLUMNS[1:])] += row["count_all"]
        if sum(map(len, places.values())) > MAX_ANCHORS:
            raise OwrError(f"{file} gives over {MAX_ANCHORS:,} places for anchors. Give --anchors.")
    usual = {name: counts.most_common(1)[0] for name, counts in places.items()}
    if moved := [n for n in usual if usual[n][1] < (1 - MAX_GARBLED_SHARE) * places[n].total()]:
        raise OwrError(
            f"{file} gives more than one position for {listing(moved)}. Give --anchors, or split "
            "the file where they were moved."
        )
    position_m = np.array([place for place, _ in usual.values()]).reshape(-1, 3)
    if len(np.unique(position_m, axis=0)) < max(len(usual), 1):
        raise OwrError(
            f"{file} does not give each anchor a position of its own, so the kit was not told "
            "where they are. Give --anchors."
        )
    anchors = Anchors(list(usual), position_m, file)
    check_spacing(anchors, reporter)
    reporter.warn("carried_anchors", f"{file}: took the anchors' positions from its own rows.")
    return anchors
