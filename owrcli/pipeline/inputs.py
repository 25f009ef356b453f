"""Open a log, or ready-made measurements, and put them on disk."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import get_args

from owrcli.common.context import Context
from owrcli.common.radio import Radio, choose_radio
from owrcli.errors import NoAnchorsError, OwrError
from owrcli.estimation.calibration.saved import read_calibration
from owrcli.estimation.calibration.spacing import space_turns
from owrcli.formats.anchors import Anchors
from owrcli.formats.batches import Reader, Shelved
from owrcli.formats.calibration import Calibration
from owrcli.formats.carried import carried_anchors
from owrcli.formats.layout import Wanted
from owrcli.formats.opening import open_tables
from owrcli.formats.source import PathName
from owrcli.formats.tables import DIFFERENCES, LOG, RANGES, TableSpec
from owrcli.formats.typed import TableInput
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

    def earlier(self, context: Context) -> Calibration | None:
        if self.calibration is None or isinstance(self.calibration, Calibration):
            return self.calibration
        return read_calibration(self.calibration, context)

    def choose_radio(self, saved: Calibration | None = None) -> Radio:
        if saved and self.radio is None:
            radio = saved.radio
            bits = self.counter_bits or radio.counter_bits
            return choose_radio(radio.name, self.tick_hz or radio.tick_hz, bits)
        return choose_radio(self.radio or "dw1000", self.tick_hz, self.counter_bits)


MEASURED = [LOG, DIFFERENCES, RANGES]


@dataclass(frozen=True)
class Opened:
    """A recording's files. The first decides what they all are."""

    first: Reader
    readers: Iterator[Reader]
    anchors: Anchors | None

    def required_anchors(self) -> Anchors:
        if self.anchors is None:
            self.first.close()
            what = "a log" if self.first.spec is LOG else self.first.spec.name
            raise NoAnchorsError(
                f"{self.first.name} holds {what}, not fixes, and does not say where the anchors "
                "are. Give --anchors."
            )
        return self.anchors


def open_inputs(
    inputs: Sequence[TableInput],
    specs: Sequence[TableSpec],
    anchors: Anchors | None,
    radio: Radio,
    context: Context,
) -> Opened:
    """Without `anchors`, they are those that the recording carries, if it does."""
    readers = open_tables(inputs, Wanted(specs, anchors.ids if anchors else (), radio), context)
    first = next(readers)
    if anchors is None and first.carries_anchors:
        shelved: list[Reader] = [Shelved(reader) for reader in chain([first], readers)]
        return Opened(shelved[0], iter(shelved), carried_anchors(shelved, context))
    return Opened(first, chain([first], readers), anchors)


def store(files: Opened, radio: Radio, context: Context) -> Log:
    parts = ((one.name, one.unit, one.batches()) for one in files.readers)
    return store_log(parts, files.anchors, radio, context)


def ready_made(
    files: Opened, height_m: float | None, context: Context
) -> StoredDifferences | StoredRanges:
    kind = StoredRanges if files.first.spec is RANGES else StoredDifferences
    tables = (batch.table for one in files.readers for batch in one.batches())
    stored = kind(files.first.name, tables, files.required_anchors(), context)
    space_turns(stored, height_m, context)
    return stored
