"""`clocks`: from a log to a report on its anchors' clocks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from owrcli.assessment.diagnosis.frames import frame_findings
from owrcli.assessment.timing.document import ClockReport
from owrcli.assessment.timing.series import FrequencySeries, frequency_series
from owrcli.assessment.timing.summary import clock_gates, clock_report
from owrcli.common.findings import ranked
from owrcli.errors import OwrError
from owrcli.estimation.calibration.frames import FrameCalibration, calibrate_frames
from owrcli.formats.anchors import Anchors
from owrcli.formats.containers.typed import TableInput
from owrcli.formats.files.source import PathName
from owrcli.formats.options import Reading
from owrcli.formats.tables import CLOCKS, LOG
from owrcli.formats.writing.writer import table_format, write_tables
from owrcli.pipeline.inputs import StoredRecording, open_inputs, read
from owrcli.pipeline.options import LogOptions
from owrcli.pipeline.stages import synchronise
from owrcli.presentation.plots.canvas import check_picture
from owrcli.presentation.plots.stability import draw_stability
from owrcli.recording.clocks.log_clocks import Clocks, require_clocks
from owrcli.recording.measurements.replay import Replay

# The clocks are judged without the survey, so it is no fault of theirs that delays are unknown.
_OF_DELAYS = "no_survey"


@dataclass(frozen=True)
class ClockRequest:
    """All that is asked of `clocks`. `series` and `plot` name files to write."""

    log: LogOptions
    limits: Sequence[tuple[str, float]] = ()
    series: PathName | None = None
    plot: PathName | None = None


def judge_clock_files(
    files: Sequence[TableInput], anchors: Anchors | None, request: ClockRequest, reading: Reading
) -> ClockReport:
    reading.files.writes(request.series, request.plot)
    table_format(request.series)
    if request.plot is not None:
        check_picture(request.plot)
    inputs = open_inputs(files, anchors, request.log, reading, [LOG])
    return judge_clocks(read(inputs, reading), request, reading)


def judge_clocks(
    recording: StoredRecording, request: ClockRequest, reading: Reading
) -> ClockReport:
    """Return the report that `owr clocks` shows, and write the files that were asked for."""
    reporter = reading.reporter
    source = synchronise(recording, request.log, None, reading.options.jobs, reporter)
    if not isinstance(source, Replay):
        raise OwrError(f"{recording.name} holds {recording.spec.name}. Give a log of stamps.")
    require_clocks(source.clocks, reporter)
    frames = calibrate_frames(source.clocks, None, request.log.reference)
    if request.log.reference is None:
        frames = _against_a_sound_clock(frames, source.clocks)
    report, series = report_on_clocks(frames, source.anchors)
    if request.series is not None:
        write_tables([series.table(list(report.anchors))], CLOCKS, request.series)
    if request.plot is not None:
        draw_stability(report, series, request.plot)
    reading.finish()
    reporter.record_all(ranked(one for one in frame_findings(frames) if one.code != _OF_DELAYS))
    return replace(
        report, gates=clock_gates(report, request.limits), findings=ranked(reporter.findings)
    )


def _against_a_sound_clock(frames: FrameCalibration, clocks: Clocks) -> FrameCalibration:
    """Take the steadiest clock for the reference if the usual one is poor, and would blur all."""
    ids = clocks.log.anchor_ids
    wander = frames.wander
    if wander is None or not wander.is_poor[ids.index(frames.calibration.reference)]:
        return frames
    return calibrate_frames(clocks, None, ids[np.nanargmin(wander.strength)])


def report_on_clocks(
    frames: FrameCalibration, anchors: Anchors
) -> tuple[ClockReport, FrequencySeries]:
    """Return the figures and the series of a log whose clocks were fitted."""
    assert frames.clocks is not None
    reference = frames.clocks.log.anchor_ids.index(frames.calibration.reference)
    series = frequency_series(frames.clocks, reference)
    return clock_report(frames, series, anchors), series
