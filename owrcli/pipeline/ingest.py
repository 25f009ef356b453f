"""Join files of any format into one checked table."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.common.arrays import take
from owrcli.common.radio import Radio
from owrcli.common.reporter import Reporter
from owrcli.common.spool import Spool, cut_windows
from owrcli.common.text import counted
from owrcli.errors import OwrError
from owrcli.formats.anchors import Anchors
from owrcli.formats.arrow import Names, from_codes, from_floats, from_ints
from owrcli.formats.batches import Reader
from owrcli.formats.columns.layout import TableRequest
from owrcli.formats.containers.typed import TableInput
from owrcli.formats.opening import open_tables
from owrcli.formats.options import Reading
from owrcli.formats.tables import FIXES, LOG, TableSpec
from owrcli.pipeline.inputs import MEASURED
from owrcli.recording.log.rows import TAG_RECORD, Rows
from owrcli.recording.log.store import LONGEST_WINDOW_S
from owrcli.recording.log.stream import RowStream, seal

_WINDOW_ROWS = 200_000


def ingest_files(
    inputs: Sequence[TableInput], anchors: Anchors | None, radio: Radio, reading: Reading
) -> tuple[TableSpec, Iterator[Any]]:
    """Return the kind of table, and its pieces. `anchors` show the columns named after them."""
    wanted = TableRequest([*MEASURED, FIXES], anchors.ids if anchors else (), radio)
    readers = open_tables(inputs, wanted, reading)
    first = next(readers)
    files = chain([first], readers)
    if first.spec is LOG:
        return LOG, _log(files, radio, reading.reporter)
    return first.spec, _rows(files, reading.reporter)


def _rows(files: Iterator[Reader], reporter: Reporter) -> Iterator[Any]:
    """Yield the rows in the files' own order. The commands that read them sort them."""
    rows, count, schema = 0, 0, None
    for file in files:
        count += 1
        for batch in file.batches():
            table = batch.table
            schema = schema or pa.schema(
                (one.name, pa.string()) if pa.types.is_dictionary(one.type) else one
                for one in table.schema
            )
            if set(table.column_names) != set(schema.names):
                raise OwrError(f"{file.name} has other columns than the first. Convert it apart.")
            rows += len(table)
            yield table.select(schema.names).cast(schema)
    if not rows:
        raise OwrError(f"No line gives any {file.spec.name}. Check the files, and --format.")
    noun = "fix" if file.spec is FIXES else file.spec.name[:-1]
    reporter.summary = f"{counted(rows, noun)}, from {counted(count, 'file')}"


def _log(files: Iterator[Reader], radio: Radio, reporter: Reporter) -> Iterator[Any]:
    names, spool = Names(), Spool(TAG_RECORD)
    stream = RowStream(
        ((file.name, file.unit, file.batches()) for file in files), names, radio, reporter
    )
    for rows in stream:
        spool.append(rows.records(TAG_RECORD))
    seal(spool, stream.name)
    for window in cut_windows([spool], _WINDOW_ROWS, 1, LONGEST_WINDOW_S):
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
    reporter.summary = (
        f"{counted(spool.rows, 'row')} with {counted(len(names), 'id')}, "
        f"from {counted(len(stream.files), 'file')}"
    )
