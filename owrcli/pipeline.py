"""The stages from a log to fixes, joined up. The commands and the Python API both run these."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

from owrcli.calibration.document import Calibration
from owrcli.calibration.saved import check_site, read_calibration
from owrcli.clocks.whole import fit_clocks, require_clocks
from owrcli.context import Context, counted
from owrcli.errors import OwrError
from owrcli.files.anchors import Anchors
from owrcli.files.reader import TableInput, TableReader, open_tables
from owrcli.files.source import PathName, display_name
from owrcli.files.tables import DIFFERENCES, FIXES, LOG
from owrcli.fixes.locate import locate
from owrcli.fixes.run import Method, solve_windows, tag_codes
from owrcli.fixes.track import track
from owrcli.log.store import Log, store_log
from owrcli.measurements.differences import StoredDifferences, to_differences
from owrcli.measurements.replay import Replay, Sync
from owrcli.measurements.source import TRACK_MARGIN_S, Source, each_window
from owrcli.positions.space import Space
from owrcli.radio import Radio, choose_radio
from owrcli.site.calibrate import Saved, calibrate_for_use
from owrcli.site.model import Corrections, Site
from owrcli.site.settle import settle_site
from owrcli.spool import Window
from owrcli.tracks.from_fixes import track_fixes
from owrcli.tracks.trajectory import TrackOptions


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
        if self.sync not in ("smooth", "paper"):
            raise OwrError(f'There is no sync method "{self.sync}". Choose smooth or paper.')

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


def read_log(
    inputs: Sequence[TableInput], anchors: Anchors | None, radio: Radio, context: Context
) -> Log:
    return _store(open_tables(inputs, [LOG], context), anchors, radio, context)


def _store(
    readers: Iterator[TableReader], anchors: Anchors | None, radio: Radio, context: Context
) -> Log:
    return store_log(((r.name, r.unit, r.batches()) for r in readers), anchors, radio, context)


def _replay(
    readers: Iterator[TableReader], space: Space, options: LogOptions, context: Context
) -> tuple[Replay, Calibration]:
    anchors, earlier, file = space.anchors, options.calibration, "the calibration"
    if earlier is not None and not isinstance(earlier, Calibration):
        file, earlier = display_name(earlier), read_calibration(earlier, context)
    radio = options.choose_radio(earlier)
    saved = Saved(check_site(earlier, file, anchors, radio, context), file) if earlier else None
    log = _store(readers, anchors, radio, context)
    clocks = fit_clocks(log, context)
    require_clocks(clocks, context)
    if log.blinks.rows == 0:
        raise OwrError(
            f"{log.name} has no blinks: no anchor heard a sender that is not in {anchors.file}. "
            "Give the file with the tags' rows too, and keep tags out of the anchors file."
        )
    calibration = calibrate_for_use(clocks, space, saved, options.reference, options.sync, context)
    return Replay(clocks, anchors, calibration, options.sync), calibration


def replay_log(
    inputs: Sequence[TableInput], anchors: Anchors, options: LogOptions, context: Context
) -> Iterator[Any]:
    """Yield the differences, piece by piece."""
    readers = open_tables(inputs, [LOG], context)
    source, calibration = _replay(readers, Space(anchors), options, context)
    corrections = Corrections.of(calibration, anchors, options.sync)
    base = anchors.ids.index(calibration.reference)

    def work(window: Window) -> tuple[Any, Counter[str]]:
        found = corrections.apply(source.read(window))
        table = to_differences(found, source.names, anchors.ids, base)
        unpaired = table["difference"].null_count
        counts = Counter(blinks=len(found.epochs), receptions=len(found.anchor))
        return table, counts + Counter(pairs=len(table) - unpaired, unpaired=unpaired)

    tally: Counter[str] = Counter()
    yield from each_window(source.windows, work, tally.update, context)
    context.summary = (
        f"{counted(tally['blinks'], 'blink')}: {counted(tally['pairs'], 'difference')}, "
        f"{tally['unpaired']:,} with no pair{source.skipped(tally['receptions'])}"
    )


def _measured(
    readers: Iterator[TableReader],
    anchors: Anchors,
    options: LogOptions,
    wanted: FixOptions,
    context: Context,
) -> tuple[Source, Site, list[int]]:
    """Return the measurements of a log or of differences, their site, and the tags to solve."""
    space, first, calibration = (
        Space(anchors, wanted.height_m, wanted.bounds_m),
        next(readers),
        None,
    )
    readers = chain([first], readers)
    source: Source
    if first.spec is LOG:
        source, calibration = _replay(readers, space, options, context)
    else:
        if options.calibration is not None or options.sync != "smooth":
            context.warn(
                "already_synced",
                f"{first.name} holds differences, so --calibration and --sync have no effect. "
                "Give them to owr replay.",
            )
        tables = (batch.table for reader in readers for batch in reader.batches())
        source = StoredDifferences(first.name, tables, anchors, context)
    tags = tag_codes(source, wanted.tags)
    site = settle_site(source, space, calibration, options.sync, wanted.max_sigma_m, context)
    return source, site, tags


def locate_tags(
    inputs: Sequence[TableInput],
    anchors: Anchors,
    options: LogOptions,
    wanted: FixOptions,
    context: Context,
) -> Iterator[Any]:
    """Yield the fixes, piece by piece."""
    readers = open_tables(inputs, [LOG, DIFFERENCES], context)
    source, site, tags = _measured(readers, anchors, options, wanted, context)
    method = Method(locate, TRACK_MARGIN_S if site.troubled else 0)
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
    readers = open_tables(inputs, [FIXES, LOG, DIFFERENCES], context)
    first = next(readers)
    readers = chain([first], readers)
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
        source, site, tags = _measured(readers, anchors, options, wanted, context)
        method = Method(partial(track, options=moving), TRACK_MARGIN_S)
        yield from solve_windows(source, site, method, tags, context)
