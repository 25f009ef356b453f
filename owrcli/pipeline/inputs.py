"""Open a recording's files, and read them to disk."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import pyarrow.compute as pc

from owrcli.common.limits import MAX_ANCHORS
from owrcli.common.radio import Radio
from owrcli.common.text import naturally
from owrcli.errors import NoAnchorsError, OwrError
from owrcli.estimation.calibration.saved import SavedCalibration, load_calibration
from owrcli.formats.anchors import Anchors, carried_anchors, read_anchors
from owrcli.formats.batches import Reader, ShelvedReader
from owrcli.formats.columns.layout import TableRequest
from owrcli.formats.containers.typed import TableInput, is_name
from owrcli.formats.opening import open_tables
from owrcli.formats.options import Reading
from owrcli.formats.tables import DIFFERENCES, LOG, RANGES, TableSpec
from owrcli.pipeline.options import LogOptions
from owrcli.recording.log.store import Log, store_log
from owrcli.recording.measurements.differences import StoredDifferences
from owrcli.recording.measurements.ranges import StoredRanges

# The kinds of table that hold measurements.
MEASURED = (LOG, DIFFERENCES, RANGES)


@dataclass(frozen=True)
class Inputs:
    """A recording's files, of which only the first header has been read.

    `readers` yields every file, starting with `first`. That one decides what they all hold.
    """

    first: Reader
    readers: Iterator[Reader]
    anchors: Anchors | None
    radio: Radio
    saved: SavedCalibration | None

    def require_anchors(self) -> Anchors:
        if self.anchors is None:
            self.first.close()
            raise no_anchors(self.first.name, self.first.spec)
        return self.anchors


@dataclass(frozen=True)
class StoredRecording:
    """A recording that has been checked and screened, and lies on disk in order of time."""

    name: str
    spec: TableSpec
    anchors: Anchors | None  # only a log can do without them
    radio: Radio
    rows: Log | StoredDifferences | StoredRanges


def read_optional_anchors(given: TableInput | None, reading: Reading) -> Anchors | None:
    return None if given is None else read_anchors(given, reading)


def open_inputs(
    files: Sequence[TableInput],
    anchors: Anchors | None,
    options: LogOptions,
    reading: Reading,
    kinds: Sequence[TableSpec] = MEASURED,
) -> Inputs:
    """Read the saved calibration, and open the files, or standard input if there are none.

    Without `anchors`, they are those that the recording carries, if it does.
    """
    if _is_piped([options.calibration]) and _is_piped(files or ["-"]):
        raise OwrError(
            "--calibration - takes standard input, so the recording cannot come that way too. "
            "Name the recording's file."
        )
    saved = load_calibration(options.calibration, reading)
    radio = options.choose_radio(saved.calibration.radio if saved else None)
    request = TableRequest(kinds, anchors.ids if anchors else (), radio)
    later = open_tables(files, request, reading)
    first = next(later)
    readers = chain([first], later)
    if anchors is None and first.carries_anchors:
        shelved: list[Reader] = [ShelvedReader(reader) for reader in readers]
        anchors = carried_anchors(shelved, reading.reporter)
        return Inputs(shelved[0], iter(shelved), anchors, radio, saved)
    return Inputs(first, readers, anchors, radio, saved)


def with_unplaced_anchors(inputs: Inputs) -> Inputs:
    """Give a table with no survey the anchors that its rows name, all at the origin."""
    shelved: list[Reader] = [ShelvedReader(reader) for reader in inputs.readers]
    names: set[str] = set()
    for table in (batch.table for reader in shelved for batch in reader.batches()):
        for end in {"anchor", "reference"} & set(table.column_names):
            names.update(pc.unique(table[end]).to_pylist())
        if len(names) > MAX_ANCHORS:
            raise OwrError(f"{shelved[0].name} names over {MAX_ANCHORS:,} anchors. Give --anchors.")
    anchors = Anchors(sorted(names, key=naturally), np.zeros((len(names), 3)))
    return replace(inputs, first=shelved[0], readers=iter(shelved), anchors=anchors)


def read(inputs: Inputs, reading: Reading) -> StoredRecording:
    """Check and screen every row of the files, and store the rows in temporary files by time."""
    name = inputs.first.name
    spec = inputs.first.spec
    rows: Log | StoredDifferences | StoredRanges
    if spec is LOG:
        parts = ((reader.name, reader.unit, reader.batches()) for reader in inputs.readers)
        rows = store_log(parts, inputs.anchors, inputs.radio, reading.reporter)
    else:
        store = StoredRanges if spec is RANGES else StoredDifferences
        tables = (batch.table for reader in inputs.readers for batch in reader.batches())
        rows = store(name, tables, inputs.require_anchors(), reading.options, reading.reporter)
    return StoredRecording(name, spec, inputs.anchors, inputs.radio, rows)


def no_anchors(name: str, spec: TableSpec) -> NoAnchorsError:
    what = "a log" if spec is LOG else spec.name
    return NoAnchorsError(
        f"{name} holds {what}, not fixes, and does not say where the anchors are. Give --anchors."
    )


def _is_piped(files: Sequence[object]) -> bool:
    return any(is_name(file) and file == "-" for file in files)
