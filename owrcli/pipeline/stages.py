"""From a log, or from ready-made measurements, to calibrations, surveys, fixes and tracks."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, get_args

import numpy as np

from owrcli.calibration.document import Calibration
from owrcli.calibration.frames import FromFrames
from owrcli.calibration.saved import read_calibration
from owrcli.clocks.whole import fit_clocks
from owrcli.common.context import Context
from owrcli.common.radio import Radio, choose_radio
from owrcli.common.spool import Window
from owrcli.common.text import counted
from owrcli.errors import OwrError
from owrcli.files.anchors import Anchors
from owrcli.files.reader import TableInput, TableReader, open_tables
from owrcli.files.source import PathName, display_name
from owrcli.files.tables import DIFFERENCES, FIXES, LOG, RANGES, TableSpec
from owrcli.fixes.locate import locate
from owrcli.fixes.run import Method, solve_windows, tag_codes
from owrcli.fixes.track import track
from owrcli.inspection.document import Inspection
from owrcli.inspection.run import inspect_log, inspect_table
from owrcli.learning.calibrate import calibrate_log, calibrate_recording
from owrcli.log.store import Log, store_log
from owrcli.measurements.differences import StoredDifferences, to_differences
from owrcli.measurements.ranges import StoredRanges
from owrcli.measurements.replay import Sync
from owrcli.measurements.source import TRACK_MARGIN_S, Source, each_table
from owrcli.positions.space import Space
from owrcli.site.calibrate import calibrate_for_use, usable_part
from owrcli.site.model import Corrections, Site
from owrcli.site.recording import Recording
from owrcli.site.settle import settle_site
from owrcli.surveying.document import Survey
from owrcli.surveying.mistakes import mended
from owrcli.surveying.run import survey
from owrcli.tracks.from_fixes import track_fixes
from owrcli.tracks.trajectory import TrackOptions
from owrcli.truth.matching import Truth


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


@dataclass(frozen=True)
class FixOptions:
    """Where tags may be, how uncertain a fix may be, and which tags to solve."""

    height_m: float | None = None
    bounds_m: Sequence[float] | None = None
    max_sigma_m: float | None = None
    tags: Sequence[str] = ()


MEASURED = [LOG, DIFFERENCES, RANGES]
Readers = tuple[TableReader, Iterator[TableReader]]


def _open(inputs: Sequence[TableInput], specs: list[TableSpec], context: Context) -> Readers:
    """Return the first file, which decides what they all are, and then all of them."""
    readers = open_tables(inputs, specs, context)
    first = next(readers)
    return first, chain([first], readers)


def _store(files: Readers, anchors: Anchors | None, radio: Radio, context: Context) -> Log:
    return store_log(((r.name, r.unit, r.batches()) for r in files[1]), anchors, radio, context)


def _ready_made(
    files: Readers, anchors: Anchors | None, context: Context
) -> StoredDifferences | StoredRanges:
    first, readers = files
    if anchors is None:
        first.close()
        raise OwrError(f"{first.name} holds {first.spec.name}, which need --anchors. Give it.")
    kind = StoredRanges if first.spec is RANGES else StoredDifferences
    return kind(first.name, (b.table for one in readers for b in one.batches()), anchors, context)


def inspect_input(
    inputs: Sequence[TableInput], anchors: Anchors | None, options: LogOptions, context: Context
) -> Inspection:
    files, radio = _open(inputs, MEASURED, context), options.choose_radio()
    if files[0].spec is not LOG:
        return inspect_table(_ready_made(files, anchors, context), radio, context)
    log = _store(files, anchors, radio, context)
    return inspect_log(log, anchors, options.reference, options.sync, context)


def calibrate_input(
    inputs: Sequence[TableInput],
    anchors: Anchors | None,
    options: LogOptions,
    truth: Truth | None,
    height_m: float | None,
    context: Context,
) -> tuple[FromFrames, Log | None]:
    """Return the calibration, and the log if the input was one."""
    files, radio = _open(inputs, MEASURED, context), options.choose_radio()
    if files[0].spec is not LOG:
        stored = _ready_made(files, anchors, context)
        opened, space = (
            partial(Recording.of_table, stored, radio=radio),
            Space(stored.anchors, height_m),
        )
        return calibrate_recording(opened, space, truth, context), None
    log = _store(files, anchors, radio, context)
    surveyed = Space(anchors, height_m) if anchors else None
    return calibrate_log(log, surveyed, options.reference, options.sync, truth, context), log


def survey_input(
    inputs: Sequence[TableInput],
    known: Anchors | None,
    options: LogOptions,
    height_m: float | None,
    context: Context,
) -> Survey:
    readers, radio = _open(inputs, MEASURED, context)[1], options.choose_radio()
    return survey(readers, known, radio, options.sync, height_m, context)


def _calibrated(
    files: Readers, space: Space, options: LogOptions, context: Context
) -> tuple[Recording, Space, Calibration]:
    anchors, earlier, file = space.anchors, options.calibration, "the calibration"
    if earlier is not None and not isinstance(earlier, Calibration):
        file, earlier = display_name(earlier), read_calibration(earlier, context)
    radio, first = options.choose_radio(earlier), files[0]
    saved = usable_part(earlier, file, first, options.sync, anchors, radio, context)
    if first.spec is not LOG:
        opened = partial(Recording.of_table, _ready_made(files, anchors, context), radio=radio)
        recording, space = mended(opened, space)
        return recording, space, calibrate_for_use(recording, space, saved, context)
    log, reference = _store(files, anchors, radio, context), options.reference
    if earlier and not reference and options.sync == "paper" and earlier.reference in anchors.ids:
        reference = earlier.reference
    clocks, sync = fit_clocks(log, context), options.sync
    opened = partial(Recording.of_log, clocks, reference=reference, sync=sync, context=context)
    recording, space = mended(opened, space)
    if (
        log.blinks.rows
        + len(log.roles.listeners)
        + len(np.setdiff1d(log.roles.stamping, log.roles.not_tags))
        == 0
    ):
        raise OwrError(
            f"{log.name} has no blinks, and no tag that listens: it names only the anchors "
            f"of {anchors.file}. Give the file with the tags' rows too, and keep tags out of the "
            "anchors file."
        )
    return recording, space, calibrate_for_use(recording, space, saved, context)


def replay_log(
    inputs: Sequence[TableInput], anchors: Anchors, options: LogOptions, context: Context
) -> Iterator[Any]:
    """Yield the differences, piece by piece."""
    files = _open(inputs, [LOG], context)
    recording, _, calibration = _calibrated(files, Space(anchors), options, context)
    source, base = recording.source(calibration), anchors.ids.index(calibration.reference)
    corrections = Corrections.of(calibration, source, options.sync)

    def work(window: Window) -> tuple[Any, Counter[str]]:
        found = corrections.apply(source.read(window))
        found = found if found.own.all() else found.select(np.flatnonzero(found.own))
        table = to_differences(found, source.names, anchors.ids, base)
        unpaired = table["difference"].null_count
        return table, Counter(blinks=len(found.own), pairs=len(table) - unpaired, unpaired=unpaired)

    tally: Counter[str] = Counter()
    yield from each_table(source, work, tally, context)
    context.summary = (
        f"{counted(tally['blinks'], 'blink')}: {counted(tally['pairs'], 'difference')}, "
        f"{tally['unpaired']:,} with no pair{source.skipped()}"
    )


def _settled(
    files: Readers, anchors: Anchors, options: LogOptions, wanted: FixOptions, context: Context
) -> tuple[Source, Site, list[int]]:
    """Return the measurements, their site, and the tags to solve."""
    space = Space(anchors, wanted.height_m, wanted.bounds_m)
    recording, space, calibration = _calibrated(files, space, options, context)
    source, site = settle_site(recording, space, calibration, wanted.max_sigma_m, context)
    return source, site, tag_codes(source, wanted.tags)


def locate_tags(
    inputs: Sequence[TableInput],
    anchors: Anchors,
    options: LogOptions,
    wanted: FixOptions,
    context: Context,
) -> Iterator[Any]:
    """Yield the fixes, piece by piece."""
    source, site, tags = _settled(
        _open(inputs, MEASURED, context), anchors, options, wanted, context
    )
    method = Method(locate, TRACK_MARGIN_S if site.troubled or site.bias_map else 0)
    yield from solve_windows(source, site, method, tags, context)


def track_tags(
    inputs: Sequence[TableInput],
    anchors: Anchors | None,
    options: LogOptions,
    wanted: FixOptions,
    moving: TrackOptions,
    context: Context,
) -> Iterator[Any]:
    """Yield the tracks, piece by piece: fitted to measurements, or smoothed from fixes."""
    first, readers = files = _open(inputs, [FIXES, *MEASURED], context)
    if first.spec is FIXES:
        if anchors or options != LogOptions() or wanted != FixOptions(tags=wanted.tags):
            context.warn(
                "already_located",
                f"{first.name} holds fixes, so --anchors and locate's other options have no "
                "effect. Give the log instead, which makes better tracks too.",
            )
        yield from track_fixes(readers, moving.motion, moving.max_gap_s, wanted.tags, context)
    elif anchors is None:
        first.close()
        raise OwrError(
            f"{first.name} holds {'a log' if first.spec is LOG else first.spec.name}, not fixes. "
            "Give --anchors to track from it."
        )
    else:
        source, site, tags = _settled(files, anchors, options, wanted, context)
        method = Method(partial(track, options=moving), TRACK_MARGIN_S)
        yield from solve_windows(source, site, method, tags, context)
