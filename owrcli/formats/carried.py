"""The anchors' positions, where a recording gives them beside its ranges."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from owrcli.common.context import Context
from owrcli.common.limits import MAX_ANCHORS
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.formats.anchors import Anchors, check_spacing
from owrcli.formats.batches import Reader
from owrcli.formats.skipped import MAX_GARBLED_SHARE

_COLUMNS = ["anchor", "anchor_x", "anchor_y", "anchor_z"]


def carried_anchors(readers: Sequence[Reader], context: Context) -> Anchors:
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
    check_spacing(anchors, context)
    context.warn("carried_anchors", f"{file}: took the anchors' positions from its own rows.")
    return anchors
