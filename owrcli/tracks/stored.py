"""Fixes read back from a file: a few numbers for each, in memory."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import Floats, Ints, concatenate
from owrcli.common.context import Context
from owrcli.common.limits import MAX_TAGS
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.files.arrow import Names, floats, ints
from owrcli.measurements.model import Epochs

OK = 0
_MOST_STATUSES = 100


@dataclass(frozen=True)
class Fixes:
    """`status` and `left_out` are codes into the lists beside them. `correlation`: xy, xz, yz."""

    tag: Ints
    seq: Ints
    time_s: Floats
    position_m: Floats
    sigma_m: Floats
    correlation: Floats
    status: Ints
    left_out: Ints

    @property
    def blinks(self) -> Epochs:
        return Epochs(self.tag, self.seq, self.time_s)


@dataclass(frozen=True)
class StoredFixes:
    file: str
    rows: Fixes
    tags: list[str]
    statuses: list[str]
    left_out: list[str]


def collect_fixes(file: str, tables: Iterable[Any], context: Context) -> StoredFixes:
    """A row with no status is ok if it has a position. An ok row without one is `empty`."""
    tags, statuses, lists, parts = Names(), Names(["ok", "empty"]), Names(), []
    placed: set[int] = set()
    for table in tables:

        def columns(*names: str, table: Any = table) -> Floats:
            return np.stack([floats(table, name) for name in names], axis=1)

        if "status" in table.column_names:
            lower = pc.utf8_lower(table["status"].cast(pa.string()))
            good = pa.array([word.lower() for word in context.ok_words], pa.string())
            lower = pc.if_else(pc.is_in(lower, good), "ok", lower)
            table = table.set_column(table.column_names.index("status"), "status", lower)
        position_m = columns("x", "y", "z")
        status = np.maximum(statuses.encode_column(table, "status"), OK)
        status[(status == OK) & np.isnan(position_m[:, :2]).any(axis=1)] = 1
        placed.update(np.unique(status[~np.isnan(position_m[:, 0])]).tolist())
        position_m[status != OK] = np.nan
        parts.append(
            Fixes(
                *(tags.encode(table["tag"]), ints(table, "seq"), floats(table, "time"), position_m),
                sigma_m=columns("sigma_x", "sigma_y", "sigma_z").astype(np.float32),
                correlation=columns("corr_xy", "corr_xz", "corr_yz").astype(np.float32),
                status=status,
                left_out=lists.encode_column(table, "left_out"),
            )
        )
        if len(tags) > MAX_TAGS or len(statuses) > _MOST_STATUSES:
            raise OwrError(
                f"{file} has more than the limits of {MAX_TAGS:,} tags or {_MOST_STATUSES} "
                "statuses. Check that those columns hold what their names say."
            )
    if not parts:
        raise OwrError(f"{file} has a header but no rows. Check the step that wrote it.")
    if OK not in placed and (words := [statuses.names[code] for code in sorted(placed - {1})]):
        context.warn(
            "no_ok_status",
            f"{file}: no row's status is ok, so none counts. Those with a position say "
            f"{listing(words)}. To count them, give --ok with that word.",
        )
    return StoredFixes(file, concatenate(parts), tags.names, statuses.names, lists.names)
