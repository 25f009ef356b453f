"""From a recording to what it says of its site: an inspection, a calibration or a survey."""

from collections.abc import Sequence
from functools import partial

from owrcli.assessment.inspection.document import Inspection
from owrcli.assessment.inspection.run import inspect_log, inspect_table
from owrcli.common.context import Context
from owrcli.estimation.calibration.frames import FromFrames
from owrcli.estimation.calibration.recording import Recording
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.learning.calibrate import calibrate_log, calibrate_recording
from owrcli.estimation.survey.document import Survey
from owrcli.estimation.survey.run import survey
from owrcli.formats.anchors import Anchors
from owrcli.formats.reader import TableInput
from owrcli.formats.tables import LOG
from owrcli.pipeline.inputs import MEASURED, LogOptions, open_inputs, ready_made, store
from owrcli.recording.log.store import Log
from owrcli.recording.truth.matching import Truth


def inspect_input(
    inputs: Sequence[TableInput], anchors: Anchors | None, options: LogOptions, context: Context
) -> Inspection:
    files, radio = open_inputs(inputs, MEASURED, context), options.choose_radio()
    if files[0].spec is not LOG:
        return inspect_table(ready_made(files, anchors, None, context), radio, context)
    log = store(files, anchors, radio, context)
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
    files, radio = open_inputs(inputs, MEASURED, context), options.choose_radio()
    if files[0].spec is not LOG:
        stored = ready_made(files, anchors, height_m, context)
        opened, space = (
            partial(Recording.of_table, stored, radio=radio),
            Space(stored.anchors, height_m),
        )
        return calibrate_recording(opened, space, truth, context), None
    log = store(files, anchors, radio, context)
    surveyed = Space(anchors, height_m) if anchors else None
    return calibrate_log(log, surveyed, options.reference, options.sync, truth, context), log


def survey_input(
    inputs: Sequence[TableInput],
    known: Anchors | None,
    options: LogOptions,
    height_m: float | None,
    context: Context,
) -> Survey:
    readers, radio = open_inputs(inputs, MEASURED, context)[1], options.choose_radio()
    return survey(readers, known, radio, options.sync, height_m, context)
