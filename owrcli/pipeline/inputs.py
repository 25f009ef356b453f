"""Open a log, or ready-made measurements, and put them on disk."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import get_args

from owrcli.common.context import Context
from owrcli.common.radio import Radio, choose_radio
from owrcli.errors import OwrError
from owrcli.estimation.calibration.spacing import space_turns
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import Calibration
from owrcli.formats.reader import TableInput, TableReader
from owrcli.formats.selection import open_tables
from owrcli.formats.source import PathName
from owrcli.formats.tables import DIFFERENCES, LOG, RANGES, TableSpec
from owrcli.recording.log.store import Log, store_log
from owrcli.recording.measurements.differences import StoredDifferences
from owrcli.recording.measurements.ranges import StoredRanges
from owrcli.recording.measurements.replay import Sync


@dataclass(frozen=True)
class LogOptions:
    """How to read and synchronise a log. Without `radio`, it is the calibration's, or dw1000."""

    radio: str | None = None
    tick_hz: float | None = None
    counter_bits: int | None = None
    reference: str | None = None
    calibration: PathName | Calibration | None = None
    sync: Sync = "smooth"

    def __post_init__(self) -> None:
        if self.sync not in get_args(Sync):
            raise OwrError(f'There is no sync method "{self.sync}". Choose smooth, paper or wired.')

    def choose_radio(self, saved: Calibration | None = None) -> Radio:
        if saved and self.radio is None:
            radio = saved.radio
            bits = self.counter_bits or radio.counter_bits
            return choose_radio(radio.name, self.tick_hz or radio.tick_hz, bits)
        return choose_radio(self.radio or "dw1000", self.tick_hz, self.counter_bits)


MEASURED = [LOG, DIFFERENCES, RANGES]
Readers = tuple[TableReader, Iterator[TableReader]]


def open_inputs(inputs: Sequence[TableInput], specs: list[TableSpec], context: Context) -> Readers:
    """Return the first file, which decides what they all are, and then all of them."""
    readers = open_tables(inputs, specs, context)
    first = next(readers)
    return first, chain([first], readers)


def store(files: Readers, anchors: Anchors | None, radio: Radio, context: Context) -> Log:
    return store_log(((r.name, r.unit, r.batches()) for r in files[1]), anchors, radio, context)


def ready_made(
    files: Readers, anchors: Anchors | None, height_m: float | None, context: Context
) -> StoredDifferences | StoredRanges:
    first, readers = files
    if anchors is None:
        first.close()
        raise OwrError(f"{first.name} holds {first.spec.name}, which need --anchors. Give it.")
    kind = StoredRanges if first.spec is RANGES else StoredDifferences
    stored = kind(first.name, (b.table for one in readers for b in one.batches()), anchors, context)
    space_turns(stored, height_m, context)
    return stored
