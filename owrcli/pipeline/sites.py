"""`inspect`, `calibrate` and `survey`: from a recording to what it says of its site."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from owrcli.assessment.diagnosis.calibration import calibration_findings, unsettled_by_truth
from owrcli.assessment.diagnosis.frames import frame_findings
from owrcli.assessment.diagnosis.mistakes import mistake_findings
from owrcli.assessment.inspection.activity import inspect_log, inspect_table
from owrcli.assessment.inspection.document import Inspection
from owrcli.assessment.inspection.fixes import inspect_fixes
from owrcli.assessment.reporting.comparison import Matching
from owrcli.assessment.reporting.offset import find_offset
from owrcli.assessment.reporting.points import Matcher
from owrcli.common import allowed
from owrcli.common.findings import ranked
from owrcli.common.reporter import Reporter
from owrcli.errors import OwrError
from owrcli.estimation.calibration.firmware import with_firmware
from owrcli.estimation.calibration.frames import (
    FrameCalibration,
    calibrate_exchanges,
    calibrate_frames,
)
from owrcli.estimation.calibration.from_truth import learn
from owrcli.estimation.calibration.settle import settle_site
from owrcli.estimation.calibration.site_calibration import fit_site_model
from owrcli.estimation.calibration.tag_delays import with_last_shifts
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.survey.document import Survey
from owrcli.estimation.survey.recording import survey
from owrcli.estimation.timeline.history import follow_site
from owrcli.estimation.timeline.table import read_timeline
from owrcli.estimation.tracks.stored import StoredFixes
from owrcli.estimation.tracks.trajectory import TrackOptions
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import Calibration
from owrcli.formats.containers.typed import TableInput
from owrcli.formats.files.source import PathName
from owrcli.formats.options import Reading
from owrcli.formats.tables import DISTANCES, EXCHANGES, FIXES, LOG
from owrcli.formats.writing.writer import table_format, write_tables
from owrcli.pipeline.inputs import (
    MEASURED,
    StoredRecording,
    open_inputs,
    read,
    with_unplaced_anchors,
)
from owrcli.pipeline.options import FixOptions, LogOptions, Request
from owrcli.pipeline.stages import position_tags, synchronise
from owrcli.pipeline.truths import TruthOptions, read_truth
from owrcli.presentation.plots.canvas import check_picture
from owrcli.presentation.plots.clocks import draw_calibration
from owrcli.presentation.plots.survey import draw_survey
from owrcli.recording.clocks.exchanges import FRAMES_AN_EXCHANGE, find_exchanges
from owrcli.recording.clocks.log_clocks import require_clocks
from owrcli.recording.log.store import Log
from owrcli.recording.measurements.replay import Replay
from owrcli.recording.measurements.source import MeasurementSource
from owrcli.recording.measurements.stored_table import StoredTable
from owrcli.recording.truth.matching import Truth
from owrcli.recording.truth.stored import StoredTruth


@dataclass(frozen=True)
class CalibrationRequest:
    """All that is asked of `calibrate`. `exchanges` and `plot` name files to write."""

    log: LogOptions
    height_m: float | None
    truth: TruthOptions
    exchanges: PathName | None = None
    plot: PathName | None = None

    def __post_init__(self) -> None:
        allowed.COORDINATE_M.check_optional("height", self.height_m)


def inspect_files(
    files: Sequence[TableInput], anchors: Anchors | None, options: LogOptions, reading: Reading
) -> Inspection:
    inputs = open_inputs(files, anchors, options, reading, (*MEASURED, FIXES))
    if inputs.first.spec is FIXES:
        tables = (batch.table for reader in inputs.readers for batch in reader.batches())
        fixes = StoredFixes(inputs.first.name, tables, reading.options.ok_words, reading.reporter)
        reading.finish()
        return inspect_fixes(fixes, inputs.radio, reading.reporter)
    if inputs.anchors is None and inputs.first.spec is not LOG:
        inputs = with_unplaced_anchors(inputs)
    return inspect_recording(read(inputs, reading), options, reading)


def inspect_recording(
    recording: StoredRecording, options: LogOptions, reading: Reading
) -> Inspection:
    reading.finish()
    reporter = reading.reporter
    jobs = reading.options.jobs
    source = synchronise(recording, options.for_the_site(), None, jobs, reporter)
    if isinstance(source, Replay):
        return inspect_log(source, recording.anchors, options.reference, jobs, reporter)
    assert isinstance(source, StoredTable)
    return inspect_table(source, recording.radio, jobs, reporter)


def calibrate_files(
    files: Sequence[TableInput],
    anchors: Anchors | None,
    request: CalibrationRequest,
    reading: Reading,
) -> Calibration:
    reading.files.writes(request.exchanges, request.plot)
    table_format(request.exchanges)
    if request.plot is not None:
        check_picture(request.plot)
    truth = read_truth(request.truth, reading)
    inputs = open_inputs(files, anchors, request.log, reading)
    if request.exchanges is not None and inputs.first.spec is not LOG:
        inputs.first.close()
        raise OwrError("--exchanges needs a log's stamps. Leave it off.")
    return calibrate_recording(read(inputs, reading), truth, request, reading)


def calibrate_recording(
    recording: StoredRecording,
    stored_truth: StoredTruth | None,
    request: CalibrationRequest,
    reading: Reading,
) -> Calibration:
    """Return the calibration that `owr calibrate` shows and saves."""
    reporter = reading.reporter
    request = replace(request, log=request.log.for_the_site())
    if recording.anchors is None and (stored_truth or request.log.sync == "wired"):
        option = "--truth" if stored_truth else "--sync wired"
        raise OwrError(f"{option} measures biases against the survey. Give --anchors too.")
    truth = None
    if stored_truth is not None:
        truth = _truth_to_learn(recording, stored_truth, request, reading)
    source = synchronise(recording, request.log, request.height_m, reading.options.jobs, reporter)
    if isinstance(source, Replay):
        frames = _calibrate_log(recording, source, truth, request, reading)
    else:
        frames = _calibrate_on_survey(recording, source, truth, request, reading)
    if request.exchanges is not None and isinstance(log := recording.rows, Log):
        tables = (part.table(log.anchor_ids) for part in find_exchanges(log))
        write_tables(tables, EXCHANGES, request.exchanges)
    if request.plot is not None:
        draw_calibration(frames, recording.anchors, request.plot)
    reading.finish()
    return completed(frames.calibration, reporter)


def completed(calibration: Calibration, reporter: Reporter) -> Calibration:
    """Add the corrections for the firmware, and what the other stages have found."""
    known = {finding.text for finding in calibration.findings}
    others = [finding for finding in reporter.findings if finding.text not in known]
    findings = ranked([*others, *calibration.findings])
    return replace(with_firmware(calibration), findings=list(map(reporter.for_others, findings)))


def _calibrate_log(
    recording: StoredRecording,
    source: Replay,
    truth: Truth | None,
    request: CalibrationRequest,
    reading: Reading,
) -> FrameCalibration:
    """Calibrate as far as the log allows: from exchanges, from clocks, or against the survey."""
    clocks = source.clocks
    exchanges = sum(len(part.time_s) for part in find_exchanges(clocks.log))
    mostly_exchanges = FRAMES_AN_EXCHANGE * exchanges > clocks.counts["frames"] / 2
    if not clocks.are_usable and truth is None and mostly_exchanges:
        frames = _with_findings(calibrate_exchanges(clocks.log, request.log.reference))
    elif recording.anchors is None:
        require_clocks(clocks, reading.reporter)
        frames = _with_findings(calibrate_frames(clocks, None, request.log.reference))
    else:
        frames = _calibrate_on_survey(recording, source, truth, request, reading)
    return replace(frames, calibration=replace(frames.calibration, exchanges=exchanges))


def _with_findings(frames: FrameCalibration) -> FrameCalibration:
    return replace(frames, calibration=replace(frames.calibration, findings=frame_findings(frames)))


def _calibrate_on_survey(
    recording: StoredRecording,
    source: MeasurementSource,
    truth: Truth | None,
    request: CalibrationRequest,
    reading: Reading,
) -> FrameCalibration:
    """Calibrate the site as it was at the end of the recording."""
    reporter = reading.reporter
    jobs = reading.options.jobs
    space = Space(source.anchors, request.height_m)
    fit = fit_site_model(source, recording.radio, space, None, request.log.reference, reporter)
    timeline = read_timeline(fit.evidence.source, jobs, reporter)
    history = follow_site(settle_site(fit, None), timeline, None, jobs)
    findings = calibration_findings(history)
    calibration = history.last.site_calibration.calibration
    if truth:
        calibration = learn(history.last.site_calibration, truth, reporter)
        findings = [*unsettled_by_truth(findings, calibration), *calibration.findings]
    calibration = with_last_shifts(calibration, fit.evidence.source)
    return replace(fit.evidence.frames, calibration=replace(calibration, findings=findings))


def _truth_to_learn(
    recording: StoredRecording, stored: StoredTruth, request: CalibrationRequest, reading: Reading
) -> Truth:
    """Return the truth at the antenna and on the recording's clock.

    A lever arm or a time offset that is `auto` is fitted to the recording's tracks.
    """
    reporter = reading.reporter
    offset = request.truth.time_offset
    if request.truth.fits_arm or offset == "auto":
        quiet = Reading(reading.options)  # the calibration itself will say what is wrong
        tracking = Request(request.log, FixOptions(request.height_m), TrackOptions())
        tracks = position_tags(recording, None, tracking, quiet)
        fixes = StoredFixes("the tracks", tracks.pieces, (), quiet.reporter)
        if request.truth.fits_arm:
            arm = Matching(offset, None, fits_arm=True).fit_arm(fixes, stored, reporter)
            stored = stored.with_arm(np.array(arm.arm))
        if offset == "auto":
            offset = find_offset(fixes, Matcher(fixes.tags, stored, reporter), None, reporter)
    truth = stored.whole()
    places = truth.places
    places = replace(places, time_s=places.time_s - offset, end_s=places.end_s - offset)
    return replace(truth, places=places)


def survey_files(
    files: Sequence[TableInput],
    known: Anchors | None,
    options: LogOptions,
    height: float | None,
    plot: PathName | None,
    reading: Reading,
) -> Survey:
    height_m = allowed.COORDINATE_M.check_optional("height", height)
    reading.files.writes(plot)
    if plot is not None:
        check_picture(plot)
    inputs = open_inputs(files, known, options, reading, (*MEASURED, DISTANCES))
    options = options.for_the_site()
    surveyed = survey(
        inputs.readers,
        inputs.anchors,
        inputs.radio,
        options.sync,
        options.sync_interval,
        height_m,
        reading,
    )
    if surveyed.verdict is not None and known is not None:
        mistakes = mistake_findings(surveyed.verdict, known)
        surveyed = replace(surveyed, findings=ranked([*mistakes, *surveyed.findings]))
    if plot is not None:
        draw_survey(surveyed, plot)
    return surveyed
