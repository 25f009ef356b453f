"""Choose the rows of one track for a TUM file, which evo reads: `time x y z qx qy qz qw`."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import Bools
from owrcli.common.spool import Shelf
from owrcli.common.text import counted, listing
from owrcli.errors import OwrError
from owrcli.formats.arrow import flags, floats, from_floats
from owrcli.formats.options import Reading

_LEVEL = {"qx": 0.0, "qy": 0.0, "qz": 0.0, "qw": 1.0}


def poses(tables: Iterable[Any], file: str, reading: Reading) -> Iterator[Any]:
    """Yield the rows that have a time and a position, and say what was left out or made up.

    Rows with no height are left out, since a made-up one would spoil the rest. But if no row has a
    height, all are at z = 0. A row with no attitude is level, and faces along its yaw, or else x.
    """
    rows: Counter[str] = Counter()
    flat: Shelf[Any] = Shelf()
    for table in _of_one_tag(tables):
        is_placed = _is_placed(table, reading)
        has_height = ~np.isnan(floats(table, "z"))
        rows["all"] += len(table)
        rows["whole"] += int(np.count_nonzero(is_placed & has_height))
        rows["flat"] += int(np.count_nonzero(is_placed & ~has_height))
        if rows["whole"]:
            yield _as_poses(table.filter(is_placed & has_height), rows)
        else:
            flat.append(table.filter(is_placed))
    if not rows["whole"] and not rows["flat"]:
        raise OwrError(
            f"Cannot write {file}: none of the {counted(rows['all'], 'row')} has a time, a "
            "position and the status ok. Write CSV to see why; --ok names another status to count."
        )
    if not rows["whole"]:
        yield from (_as_poses(table, rows) for table in flat)
        reading.reporter.warn("tum_heights", f"{file}: no row has a height, so all have z = 0.")
    elif rows["whole"] < rows["all"]:
        reading.reporter.warn(
            "tum_rows",
            f"{file} leaves out {rows['all'] - rows['whole']:,} of {counted(rows['all'], 'row')}, "
            f"of which {rows['flat']:,} lack only a height.",
        )
    if rows["level"]:
        text = f"{file}: {counted(rows['level'], 'row')} had no attitude, and got 0 0 0 1."
        reading.reporter.warn("tum_rows", text)


def _of_one_tag(tables: Iterable[Any]) -> Iterator[Any]:
    tags: set[str] = set()
    for table in tables:
        if "tag" in table.column_names:
            tags.update(pc.unique(table["tag"]).to_pylist())
        if len(tags) > 1:
            raise OwrError(
                f"A TUM file holds one track, but there are tags {listing(sorted(tags))}. "
                "Choose one with --tag."
            )
        yield table


def _is_placed(table: Any, reading: Reading) -> Bools:
    is_placed = ~np.isnan(floats(table, "time") + floats(table, "x") + floats(table, "y"))
    if "status" in table.column_names:
        status = pc.fill_null(pc.utf8_lower(table["status"].cast(pa.string())), "ok")
        words = ["ok", "horizontal", *(word.lower() for word in reading.options.ok_words)]
        is_placed &= flags(pc.is_in(status, pa.array(words)))
    return np.asarray(is_placed)


def _as_poses(table: Any, rows: Counter[str]) -> Any:
    """Return the eight columns, and count in `rows` those that had no attitude."""
    columns = {name: np.nan_to_num(floats(table, name)) for name in ("time", "x", "y", "z")}
    attitude = np.stack([floats(table, name) for name in _LEVEL])
    half_rad = floats(table, "yaw") / 2
    by_yaw = np.stack([0 * half_rad, 0 * half_rad, np.sin(half_rad), np.cos(half_rad)])
    attitude = np.where(np.linalg.norm(attitude, axis=0) > 0, attitude, by_yaw + 0.0)
    is_known = np.linalg.norm(attitude, axis=0) > 0
    rows["level"] += int(np.count_nonzero(~is_known))
    for (name, level), values in zip(_LEVEL.items(), attitude, strict=True):
        columns[name] = np.where(is_known, values, level)
    return pa.table({name: from_floats(values) for name, values in columns.items()})
