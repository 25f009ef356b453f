"""From a recording to its tags' differences, fixes or tracks."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from owrcli.common.context import Context
from owrcli.common.spool import Window
from owrcli.common.text import counted
from owrcli.errors import OwrError
from owrcli.estimation.calibration.calibrate import Calibrated, calibrate_site
from owrcli.estimation.calibration.findings import DOUBTFUL_TRUTH, WARNINGS
from owrcli.estimation.calibration.recording import Recording
from owrcli.estimation.calibration.saved import usable_part
from owrcli.estimation.calibration.settle import settle_site
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.rows.locate import locate
from owrcli.estimation.rows.run import Kept, Method, Part, solve_windows, tag_codes
from owrcli.estimation.rows.track import track
from owrcli.estimation.site.model import Corrections, Site
from owrcli.estimation.tracks.from_fixes import track_fixes
from owrcli.estimation.tracks.trajectory import TrackOptions
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import Calibration
from owrcli.formats.degrees import with_degrees
from owrcli.formats.output import check_outputs
from owrcli.formats.period import Moment, Period, Trimmer
from owrcli.formats.selection import keep_tags
from owrcli.formats.source import PathName, display_name
from owrcli.formats.tables import FIXES, LOG, RESIDUALS, TableSpec
from owrcli.formats.typed import TableInput
from owrcli.formats.writer import table_format, write_tables
from owrcli.pipeline.inputs import (
    MEASURED,
    LogOptions,
    Opened,
    open_inputs,
    ready_made,
    store,
)
from owrcli.recording.clocks.whole import fit_clocks
from owrcli.recording.measurements.differences import to_differences
from owrcli.recording.measurements.source import (
    TRACK_MARGIN_S,
    each_window,
    in_time_order,
    skipped,
)


@dataclass(frozen=True)
class FixOptions:
    """Where tags may be, how sure a fix must be, which rows are wanted, and where residuals go."""

    height_m: float | None = None
    bounds_m: Sequence[float] | None = None
    max_sigma_m: float | None = None
    tags: Sequence[str] = ()
    start: Moment = None
    end: Moment = None
    residuals: PathName | None = None


@dataclass(frozen=True)
class Solving:
    """A run whose site is settled. `kept` fills with residuals as `tables` are gone through."""

    name: str
    tables: Iterator[Any]
    anchors: Anchors | None
    calibration: Calibration | None = None
    kept: Kept | None = None


def _opened(
    inputs: Sequence[TableInput],
    specs: Sequence[TableSpec],
    anchors: Anchors | None,
    options: LogOptions,
    context: Context,
) -> Opened:
    radio = options.choose_radio(options.earlier(context))
    return open_inputs(inputs, specs, anchors, radio, context)


def _calibrated(files: Opened, space: Space, options: LogOptions, context: Context) -> Calibrated:
    anchors, earlier, given = space.anchors, options.earlier(context), options.calibration
    file = display_name(given) if isinstance(given, str | PathLike) else "the calibration"
    radio, first = options.choose_radio(earlier), files.first
    saved = usable_part(earlier, file, first, options.sync, anchors, radio, context)
    if first.spec is not LOG:
        stored = ready_made(files, space.given_height_m, context)
        opened = partial(Recording.of_table, stored, radio=radio)
        return _warned(calibrate_site(opened, space, saved, context), context)
    log, reference = store(files, radio, context), options.reference
    if earlier and not reference and options.sync == "paper" and earlier.reference in anchors.ids:
        reference = earlier.reference
    clocks, sync = fit_clocks(log, context), options.sync
    opened = partial(Recording.of_log, clocks, reference=reference, sync=sync, context=context)
    calibrated = calibrate_site(opened, space, saved, context)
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
    return _warned(calibrated, context)


def _warned(calibrated: Calibrated, context: Context) -> Calibrated:
    """Repeat the calibration's findings that bear on positions."""
    for finding in calibrated.calibration.findings:
        if finding.code in (*WARNINGS, DOUBTFUL_TRUTH):
            context.record(finding)
    return calibrated


def replay_log(
    inputs: Sequence[TableInput], anchors: Anchors, options: LogOptions, context: Context
) -> Iterator[Any]:
    """Yield the differences, piece by piece."""
    files = _opened(inputs, [LOG], anchors, options, context)
    calibrated = _calibrated(files, Space(anchors), options, context)
    source, calibration = calibrated.observed.source, calibrated.calibration
    base = anchors.ids.index(calibration.reference)
    corrections = Corrections.of(calibration, source, options.sync)

    def work(window: Window) -> tuple[Any, Counter[str]]:
        measured = corrections.apply(source.read(window))
        measured = measured if measured.own.all() else measured.select(np.flatnonzero(measured.own))
        table = to_differences(measured, source.names, anchors.ids, base)
        unpaired = table["difference"].null_count
        return table, Counter(
            blinks=len(measured.own), pairs=len(table) - unpaired, unpaired=unpaired
        )

    def tables() -> Iterator[Any]:
        for table, counts in each_window(source, work, "solving", context):
            tally.update(counts)
            yield table

    tally: Counter[str] = Counter()
    yield from in_time_order(tables())
    context.summary = (
        f"{counted(tally['blinks'], 'blink')}: {counted(tally['pairs'], 'difference')}, "
        f"{tally['unpaired']:,} with no pair{skipped(source)}"
    )


def _solving(
    files: Opened,
    options: LogOptions,
    wanted: FixOptions,
    method_for: Callable[[Site], Method],
    keep: bool,
    context: Context,
) -> Solving:
    table_format(wanted.residuals)
    check_outputs([wanted.residuals], context.paths)
    space = Space(files.required_anchors(), wanted.height_m, wanted.bounds_m)
    calibrated = _calibrated(files, space, options, context)
    site, source = settle_site(calibrated, wanted.max_sigma_m, context), calibrated.observed.source
    period = Period.of(wanted.start, wanted.end, source.windows[0].start if source.windows else 0)
    part = Part(period, tag_codes(source, wanted.tags))
    kept = Kept(source) if keep or wanted.residuals is not None else None

    def tables() -> Iterator[Any]:
        for table in solve_windows(source, site, method_for(site), part, kept, context):
            yield with_degrees(table, context)
        if kept and wanted.residuals is not None:
            pieces = (one.table(kept.tags, kept.anchors.ids) for one in kept.parts)
            write_tables(pieces, RESIDUALS, wanted.residuals)

    return Solving(files.first.name, tables(), source.anchors, calibrated.calibration, kept)


def locate_tags(
    inputs: Sequence[TableInput],
    anchors: Anchors | None,
    options: LogOptions,
    wanted: FixOptions,
    context: Context,
) -> Iterator[Any]:
    """Yield the fixes, piece by piece. Nothing is read until the first is asked for."""

    def method_for(site: Site) -> Method:
        return Method(locate, TRACK_MARGIN_S if site.troubled or site.bias_map else 0)

    files = _opened(inputs, MEASURED, anchors, options, context)
    yield from _solving(files, options, wanted, method_for, False, context).tables


def track_tags(
    inputs: Sequence[TableInput],
    anchors: Anchors | None,
    options: LogOptions,
    wanted: FixOptions,
    moving: TrackOptions,
    context: Context,
) -> Iterator[Any]:
    """Yield the tracks likewise."""
    yield from start_tracks(inputs, anchors, options, wanted, moving, context).tables


def start_tracks(
    inputs: Sequence[TableInput],
    anchors: Anchors | None,
    options: LogOptions,
    wanted: FixOptions,
    moving: TrackOptions,
    context: Context,
    keep: bool = False,
) -> Solving:
    """Tracks are fitted to measurements, or smoothed from fixes. `keep` keeps the residuals."""
    files = _opened(inputs, [*MEASURED, FIXES], anchors, options, context)
    if files.first.spec is not FIXES:
        method = Method(partial(track, options=moving), TRACK_MARGIN_S)
        return _solving(files, options, wanted, lambda _: method, keep, context)
    name = files.first.name
    plain = FixOptions(tags=wanted.tags, start=wanted.start, end=wanted.end)
    if (anchors and not keep) or options != LogOptions() or wanted != plain:
        context.warn(
            "already_located",
            f"{name} holds fixes, so --anchors and locate's other options have no effect. Give the "
            "log instead, which makes better tracks too; or if it has ranges, name them with "
            "--column anchor=HEADER --column range=HEADER.",
        )
    read = (batch.table for reader in files.readers for batch in reader.batches())
    fixes = Trimmer(wanted.start, wanted.end).trimmed(keep_tags(read, wanted.tags, name), name)
    tables = track_fixes(name, fixes, moving.motion, moving.max_gap_s, context)
    return Solving(name, (with_degrees(table, context) for table in tables), anchors)
