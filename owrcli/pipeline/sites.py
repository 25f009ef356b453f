"""From a recording to what it says of its site: an inspection, a calibration or a survey."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from owrcli.assessment.inspection.document import Inspection
from owrcli.assessment.inspection.run import inspect_log, inspect_table
from owrcli.assessment.reporting.offset import find_offset
from owrcli.assessment.reporting.points import Matcher
from owrcli.assessment.reporting.run import Matching
from owrcli.common.context import Context
from owrcli.common.findings import ranked
from owrcli.errors import OwrError
from owrcli.estimation.calibration.firmware import with_firmware
from owrcli.estimation.calibration.recording import Recording
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.learning.calibrate import calibrate_log, calibrate_recording
from owrcli.estimation.survey.document import Survey
from owrcli.estimation.survey.run import survey
from owrcli.estimation.tracks.stored import StoredFixes
from owrcli.estimation.tracks.trajectory import TrackOptions
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import Calibration
from owrcli.formats.output import check_outputs
from owrcli.formats.source import PathName
from owrcli.formats.tables import EXCHANGES, LOG
from owrcli.formats.typed import TableInput, is_name
from owrcli.formats.writer import table_format, write_tables
from owrcli.pipeline.inputs import MEASURED, LogOptions, open_inputs, ready_made, store
from owrcli.pipeline.tags import FixOptions, track_tags
from owrcli.pipeline.truths import TruthOptions, open_truth, store_truth
from owrcli.presentation.plots.canvas import check_picture
from owrcli.presentation.plots.clocks import draw_calibration
from owrcli.presentation.plots.survey import draw_survey
from owrcli.recording.clocks.exchanges import find_exchanges
from owrcli.recording.truth.matching import Truth


def inspect_input(
    inputs: Sequence[TableInput], anchors: Anchors | None, options: LogOptions, context: Context
) -> Inspection:
    radio = options.choose_radio()
    files = open_inputs(inputs, MEASURED, anchors, radio, context)
    context.finish_reading()
    if files.first.spec is not LOG:
        return inspect_table(ready_made(files, None, context), radio, context)
    log = store(files, radio, context)
    return inspect_log(log, anchors, options.reference, options.sync, context)


def calibrate_input(
    inputs: Sequence[TableInput],
    anchors: Anchors | None,
    options: LogOptions,
    known: TruthOptions,
    height_m: float | None,
    context: Context,
    exchanges: PathName | None = None,
    plot: PathName | None = None,
) -> Calibration:
    """`exchanges` and `plot` name files to write."""
    check_outputs([exchanges, plot], [*inputs, known.truth])
    table_format(exchanges)
    if plot is not None:
        check_picture(plot)
    truth = _truth_to_learn(inputs, anchors, options, known, height_m, context)
    radio = options.choose_radio()
    files = open_inputs(inputs, MEASURED, anchors, radio, context)
    if files.first.spec is LOG:
        log = store(files, radio, context)
        surveyed = Space(anchors, height_m) if anchors else None
        frames = calibrate_log(log, surveyed, options.reference, options.sync, truth, context)
        if exchanges is not None:
            tables = (part.table(log.anchor_ids) for part in find_exchanges(log))
            write_tables(tables, EXCHANGES, exchanges)
    elif exchanges is not None:
        files.first.close()
        raise OwrError("--exchanges needs a log's stamps. Leave it off.")
    else:
        stored = ready_made(files, height_m, context)
        opened = partial(Recording.of_table, stored, radio=radio)
        frames = calibrate_recording(opened, Space(stored.anchors, height_m), truth, context)
    if plot is not None:
        draw_calibration(frames, files.anchors, plot)
    context.finish_reading()
    return completed(frames.calibration, context)


def completed(calibration: Calibration, context: Context) -> Calibration:
    """Add the corrections for the firmware, and what the other stages have found."""
    findings = ranked([*context.findings, *calibration.findings])
    findings = [replace(one, text=context.without_folders(one.text)) for one in findings]
    return replace(with_firmware(calibration), findings=findings)


def _truth_to_learn(
    inputs: Sequence[TableInput],
    anchors: Anchors | None,
    options: LogOptions,
    known: TruthOptions,
    height_m: float | None,
    context: Context,
) -> Truth | None:
    """Return the truth at the antenna and on the recording's clock. Tracks show what is `auto`."""
    if (stored := store_truth(open_truth(known, context), known, context)) is None:
        return None
    offset = known.time_offset
    if known.fits_arm or offset == "auto":
        if any(is_name(given) and given == "-" for given in inputs or ["-"]):
            raise OwrError("auto reads the recording twice, so it cannot be piped in. Name a file.")
        quiet = replace(context, on_finding=None, findings=[])
        tracks = track_tags(inputs, anchors, options, FixOptions(height_m), TrackOptions(), quiet)
        fixes = StoredFixes("the tracks", tracks, quiet)
        if known.fits_arm:
            arm = Matching(offset, None, fits_arm=True).fit_arm(fixes, stored, context)
            stored = stored.with_arm(np.array(arm.arm))
        if offset == "auto":
            offset = find_offset(fixes, Matcher(fixes.tags, stored, context), None, context)
    truth = stored.whole()
    places = truth.places
    places = replace(places, time_s=places.time_s - offset, end_s=places.end_s - offset)
    return replace(truth, places=places)


def survey_input(
    inputs: Sequence[TableInput],
    known: Anchors | None,
    options: LogOptions,
    height_m: float | None,
    context: Context,
    plot: PathName | None = None,
) -> Survey:
    check_outputs([plot], inputs)
    if plot is not None:
        check_picture(plot)
    radio = options.choose_radio()
    files = open_inputs(inputs, MEASURED, known, radio, context)
    surveyed = survey(files.readers, files.anchors, radio, options.sync, height_m, context)
    if plot is not None:
        draw_survey(surveyed, plot)
    return surveyed
