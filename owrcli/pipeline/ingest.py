"""Join raw files into one checked table, in order of time."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.common.arrays import take
from owrcli.common.context import Context
from owrcli.common.radio import Radio
from owrcli.common.spool import Spool, cut_windows
from owrcli.common.text import counted
from owrcli.formats.arrow import Names, from_codes, from_floats, from_ints
from owrcli.formats.described.description import read_description
from owrcli.formats.described.extract import RawFile
from owrcli.formats.described.ready_made import ready_made
from owrcli.formats.inputs import expand
from owrcli.formats.selection import open_tables
from owrcli.formats.source import PathName, Source
from owrcli.formats.tables import LOG, TableSpec
from owrcli.recording.log.rows import TAG_RECORD, Rows
from owrcli.recording.log.stream import RowStream, seal

_WINDOW_ROWS = 200_000
# Rows are only copied, so a window may be as long as their number allows, up to a day.
_LONGEST_WINDOW_S = 86_400


def ingest_files(
    paths: Sequence[PathName], layout: PathName | None, radio: Radio, context: Context
) -> tuple[TableSpec, Iterator[Any]]:
    """Return the kind of table, and its pieces. Without a `layout`, the files are logs already."""
    if layout is None:
        return LOG, _log(open_tables(paths, [LOG], context), radio, context)
    found = read_description(layout, context)
    files = (
        RawFile(Source(path, context), found, radio, context) for path, _ in expand(paths or ["-"])
    )
    if found.table is LOG:
        return LOG, _log(files, radio, context)
    return found.table, ready_made(files, found, context)


def _log(files: Iterator[Any], radio: Radio, context: Context) -> Iterator[Any]:
    names, spool = Names(), Spool(TAG_RECORD)
    stream = RowStream(
        ((file.name, file.unit, file.batches()) for file in files), names, radio, context
    )
    for rows in stream:
        spool.append(rows.records(TAG_RECORD))
    seal(spool, stream.name)
    for window in cut_windows([spool], _WINDOW_ROWS, 1, _LONGEST_WINDOW_S):
        rows = Rows.from_records(spool.read(window.start, window.end))
        rows = take(rows, np.argsort(rows.time, kind="stable"))
        yield pa.table(
            ({"time": rows.time} if stream.has_time else {})
            | {
                name: from_codes(getattr(rows, name), names.names)
                for name in ("sender", "receiver")
            }
            | {
                "seq": from_ints(rows.seq),
                "tx_ticks": from_ints(rows.tx),
                "rx_ticks": from_ints(rows.rx),
            }
            | ({"power": from_floats(rows.power)} if stream.has_power else {})
        )
    context.summary = (
        f"{counted(spool.rows, 'row')} with {counted(len(names), 'id')}, "
        f"from {counted(len(stream.files), 'file')}"
    )
