"""Raw files of ranges or differences, which the radios have already worked out."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.common.arrays import changes, group_numbers
from owrcli.common.context import Context
from owrcli.common.text import counted
from owrcli.errors import OwrError
from owrcli.formats.arrow import floats
from owrcli.formats.described.description import Description
from owrcli.formats.described.extract import RawFile


def ready_made(files: Iterator[RawFile], layout: Description, context: Context) -> Iterator[Any]:
    """Yield the rows in the files' own order. The commands that read them sort them."""
    rows = count = 0
    for file in files:
        count += 1
        for table in _timed(file, layout.interval, context):
            rows += len(table)
            yield table
    if not rows:
        raise OwrError(f"No line gives any {layout.table.name}. Check the files, and --format.")
    context.summary = f"{counted(rows, layout.table.name[:-1])}, from {counted(count, 'file')}"


def _timed(file: RawFile, interval_s: float | None, context: Context) -> Iterator[Any]:
    """Where a file's lines have no time, count them."""
    lines, has_time = 0, None
    for batch in file.batches():
        table, timed = batch.table, ~np.isnan(floats(batch.table, "time"))
        has_time = bool(timed[0]) if has_time is None else has_time
        if len(odd := np.flatnonzero(timed != has_time)):
            raise OwrError(
                f"{file.name}, {file.unit} {batch.lines[odd[0]]}: it has "
                f"{'no' if has_time else 'a'} time, unlike those above. Split the file there."
            )
        if interval_s and not has_time:
            line = lines + group_numbers(changes(batch.lines))
            lines, at = line[-1] + 1, table.column_names.index("time")
            table = table.set_column(at, "time", pa.array(line * interval_s))
        yield table
    if has_time is False:
        context.warn(
            "no_time",
            f"{file.name}: its lines have no time, so they are taken to be {interval_s:g} s apart. "
            "If they are not, change interval in a copy of the format.",
        )
