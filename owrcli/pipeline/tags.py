"""From a recording to its tags' differences, fixes or tracks."""

from collections import Counter
from collections.abc import Iterator, Sequence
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
from owrcli.estimation.rows.run import Method, solve_windows, tag_codes
from owrcli.estimation.rows.track import track
from owrcli.estimation.site.model import Corrections, Site
from owrcli.estimation.tracks.from_fixes import track_fixes
from owrcli.estimation.tracks.trajectory import TrackOptions
from owrcli.formats.anchors import Anchors
from owrcli.formats.degrees import with_degrees
from owrcli.formats.grids import TableInput
from owrcli.formats.source import display_name
from owrcli.formats.tables import FIXES, LOG, TableSpec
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
from owrcli.recording.measurements.source import TRACK_MARGIN_S, Source, each_table


@dataclass(frozen=True)
class FixOptions:
    """Where tags may be, how uncertain a fix may be, and which tags to solve."""

    height_m: float | None = None
    bounds_m: Sequence[float] | None = None
    max_sigma_m: float | None = None
    tags: Sequence[str] = ()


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
            context.warn(finding.code, finding.text)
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
    files: Opened, options: LogOptions, wanted: FixOptions, context: Context
) -> tuple[Source, Site, list[int]]:
    """Return the measurements, their site, and the tags to solve."""
    space = Space(files.required_anchors(), wanted.height_m, wanted.bounds_m)
    calibrated = _calibrated(files, space, options, context)
    site = settle_site(calibrated, wanted.max_sigma_m, context)
    return calibrated.observed.source, site, tag_codes(calibrated.observed.source, wanted.tags)


def locate_tags(
    inputs: Sequence[TableInput],
    anchors: Anchors | None,
    options: LogOptions,
    wanted: FixOptions,
    context: Context,
) -> Iterator[Any]:
    """Yield the fixes, piece by piece."""
    files = _opened(inputs, MEASURED, anchors, options, context)
    source, site, tags = _settled(files, options, wanted, context)
    method = Method(locate, TRACK_MARGIN_S if site.troubled or site.bias_map else 0)
    for table in solve_windows(source, site, method, tags, context):
        yield with_degrees(table, context)


def track_tags(
    inputs: Sequence[TableInput],
    anchors: Anchors | None,
    options: LogOptions,
    wanted: FixOptions,
    moving: TrackOptions,
    context: Context,
) -> Iterator[Any]:
    """Yield the tracks, piece by piece: fitted to measurements, or smoothed from fixes."""
    files = _opened(inputs, [*MEASURED, FIXES], anchors, options, context)
    if (first := files.first).spec is FIXES:
        if anchors or options != LogOptions() or wanted != FixOptions(tags=wanted.tags):
            context.warn(
                "already_located",
                f"{first.name} holds fixes, so --anchors and locate's other options have no "
                "effect. Give the log instead, which makes better tracks too.",
            )
        tables = track_fixes(files.readers, moving.motion, moving.max_gap_s, wanted.tags, context)
    else:
        source, site, tags = _settled(files, options, wanted, context)
        method = Method(partial(track, options=moving), TRACK_MARGIN_S)
        tables = solve_windows(source, site, method, tags, context)
    for table in tables:
        yield with_degrees(table, context)
