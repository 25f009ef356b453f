"""Join files of any format into one checked table."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.common.arrays import Floats, take
from owrcli.common.radio import Radio
from owrcli.common.reporter import Reporter
from owrcli.common.spool import Spool, cut_windows
from owrcli.common.text import counted
from owrcli.errors import OwrError
from owrcli.formats.anchors import Anchors
from owrcli.formats.arrow import Names, floats, from_codes, from_floats, from_ints
from owrcli.formats.batches import Reader
from owrcli.formats.columns.layout import TableRequest
from owrcli.formats.columns.units import UNIT_NAMES, likely_small_unit
from owrcli.formats.containers.typed import TableInput
from owrcli.formats.opening import open_tables
from owrcli.formats.options import Reading
from owrcli.formats.selection import keep_tags
from owrcli.formats.tables import FIXES, LOG, RANGES, TRUTH, TableSpec
from owrcli.pipeline.inputs import MEASURED
from owrcli.recording.log.rows import TAG_RECORD, Rows
from owrcli.recording.log.store import LONGEST_WINDOW_S
from owrcli.recording.log.stream import RowStream, seal

# Rows that are sorted and written at once, which bounds the memory.
_WINDOW_ROWS = 200_000
# Few sites have longer ranges than this, even with the radios' whole delay of 155 m in them.
_FAR_M = 200.0


def ingest_files(
    inputs: Sequence[TableInput],
    anchors: Anchors | None,
    radio: Radio,
    tags: Sequence[str],
    reading: Reading,
) -> tuple[TableSpec, Iterator[Any]]:
    """Return the kind of table, and its pieces. `anchors` show the columns named after them."""
    wanted = TableRequest([*MEASURED, FIXES], anchors.ids if anchors else (), radio, converted=True)
    readers = open_tables(inputs, wanted, reading)
    first = next(readers)
    files = chain([first], readers)
    if first.spec is LOG:
        if tags:
            first.close()
            raise OwrError("A log is converted whole. Leave --tag off.")
        return LOG, _log(files, radio, reading.reporter)
    if first.up == "y":
        text = f"{first.name} has y up, so the output needs --truth-axes y-up as truth."
        reading.reporter.warn("read_as", text)
    return first.spec, keep_tags(_rows(files, reading.reporter), tags, first.name)


def _rows(files: Iterator[Reader], reporter: Reporter) -> Iterator[Any]:
    """Yield the rows in the files' own order. The commands that read them sort them."""
    rows = 0
    count = 0
    schema = None
    for file in files:
        count += 1
        for batch in file.batches():
            table = batch.table
            if schema is None:
                schema = _with_plain_text(table.schema)
                if file.spec is RANGES:
                    _warn_of_unit(floats(table, "range"), file.name, reporter)
            if set(table.column_names) != set(schema.names):
                raise OwrError(f"{file.name} has other columns than the first. Convert it apart.")
            rows += len(table)
            yield table.select(schema.names).cast(schema)
    if not rows:
        raise OwrError(f"No line gives any {file.spec.name}. Check the files, and --format.")
    noun = {FIXES: "fix", TRUTH: "position"}.get(file.spec, file.spec.name[:-1])
    reporter.summary = f"{counted(rows, noun)}, from {counted(count, 'file')}"


def _warn_of_unit(range_m: Floats, file: str, reporter: Reporter) -> None:
    """Warn of ranges that few radios reach. Without a survey, that is all that can be told."""
    positive_m = range_m[range_m > 0]
    usual_m = float(np.median(positive_m)) if len(positive_m) else 0.0
    if usual_m > _FAR_M:
        unit = likely_small_unit(2 * usual_m, height=0)
        reporter.warn(
            "range_unit",
            f"{file}: a typical range is {usual_m:,.0f}, so these may not be metres "
            f"({UNIT_NAMES[unit]}?). If so, give --unit range={unit}.",
        )


def _with_plain_text(schema: Any) -> Any:
    """Each piece codes its ids in its own way, so they are spelled out."""
    return pa.schema(
        (one.name, pa.string()) if pa.types.is_dictionary(one.type) else one for one in schema
    )


def _log(files: Iterator[Reader], radio: Radio, reporter: Reporter) -> Iterator[Any]:
    """Yield a log's rows in order of time, with wild times mended."""
    names = Names()
    spool = Spool(TAG_RECORD)
    stream = RowStream(
        ((file.name, file.unit, file.batches()) for file in files), names, radio, reporter
    )
    for rows in stream:
        spool.append(rows.records(TAG_RECORD))
    seal(spool, stream.name)
    for window in cut_windows([spool], _WINDOW_ROWS, 1, LONGEST_WINDOW_S):
        rows = Rows.from_records(spool.read(window.start, window.end))
        rows = take(rows, np.argsort(rows.time, kind="stable"))
        columns: dict[str, Any] = {}
        if stream.has_time:
            columns["time"] = rows.time
        columns["sender"] = from_codes(rows.sender, names.names)
        columns["receiver"] = from_codes(rows.receiver, names.names)
        columns["seq"] = from_ints(rows.seq)
        columns["tx_ticks"] = from_ints(rows.tx)
        columns["rx_ticks"] = from_ints(rows.rx)
        if stream.has_power:
            columns["power"] = from_floats(rows.power)
        yield pa.table(columns)
    reporter.summary = (
        f"{counted(spool.rows, 'row')} with {counted(len(names), 'id')}, "
        f"from {counted(len(stream.files), 'file')}"
    )
