"""`locate`, `track` and `replay`: from a recording's files to its tags' rows."""

from collections.abc import Iterator, Sequence
from typing import Any

from owrcli.assessment.diagnosis.calibration import bearing_on_positions, calibration_findings
from owrcli.common.findings import ranked
from owrcli.common.spool import Shelf
from owrcli.errors import OwrError
from owrcli.estimation.differences import as_calibrated, replay_windows
from owrcli.estimation.timeline.history import SiteHistory
from owrcli.estimation.tracks.from_fixes import track_fixes
from owrcli.estimation.tracks.trajectory import TrackOptions
from owrcli.formats.anchors import Anchors
from owrcli.formats.containers.typed import TableInput
from owrcli.formats.options import Reading
from owrcli.formats.selection import Period, Trimmer, keep_tags
from owrcli.formats.tables import FIXES, LOG
from owrcli.formats.writing.writer import table_format
from owrcli.pipeline.inputs import MEASURED, Inputs, open_inputs, read
from owrcli.pipeline.options import FixOptions, LogOptions, Request
from owrcli.pipeline.stages import Outcome, fit_site, position_tags, synchronise, write


def locate_or_track(
    files: Sequence[TableInput], anchors: Anchors | None, request: Request, reading: Reading
) -> Outcome:
    """Open the files and go through the stages. If they hold fixes, `track` only smooths those."""
    reading.files.reads(request.bodies.bodies, request.bodies.odometry)
    reading.files.writes(request.fixes.residuals)
    table_format(request.fixes.residuals)  # an unknown ending is refused before any work
    kinds = MEASURED if request.tracks is None else (*MEASURED, FIXES)
    inputs = open_inputs(files, anchors, request.log, reading, kinds)
    if request.tracks is not None and inputs.first.spec is FIXES:
        if request.bodies.are_given:
            inputs.first.close()
            raise OwrError(
                f"{inputs.first.name} holds finished positions, but --bodies and --odometry need "
                "the measurements. Give the log, the ranges or the differences, with --anchors."
            )
        return _smooth_fixes(inputs, request, request.tracks, reading)
    inputs.require_anchors()
    return position_tags(inputs, inputs.saved, request, reading)


def _smooth_fixes(
    inputs: Inputs, request: Request, options: TrackOptions, reading: Reading
) -> Outcome:
    name = inputs.first.name
    wanted = request.fixes
    if _asks_for_solving(inputs, request):
        reading.reporter.warn(
            "already_located",
            f"{name} holds fixes, so --anchors and locate's other options have no effect. Give the "
            "log instead, which makes better tracks too; or if it has ranges, name them with "
            "--column anchor=HEADER --column range=HEADER.",
        )
    tables = (batch.table for reader in inputs.readers for batch in reader.batches())
    of_tags = keep_tags(tables, wanted.tags, name)
    trimmer = Trimmer(wanted.start, wanted.end)
    fixes = Shelf.of(trimmer.trimmed(of_tags, name))
    tracks = track_fixes(name, fixes, options, reading.options, reading.reporter)
    outcome = Outcome(name, tracks, reading.origin, inputs.anchors, trimmer.period or Period())
    write(outcome, request)
    return outcome


def _asks_for_solving(inputs: Inputs, request: Request) -> bool:
    """Return whether anything was given that is of use only for measurements."""
    # Whoever keeps the residuals goes on to a report, which does use the anchors.
    idle_anchors = inputs.anchors is not None and not request.keeps_residuals
    wanted = request.fixes
    only_a_part = FixOptions(tags=wanted.tags, start=wanted.start, end=wanted.end)
    return idle_anchors or request.log != LogOptions() or wanted != only_a_part


def replay_log(
    files: Sequence[TableInput], anchors: Anchors, options: LogOptions, reading: Reading
) -> Iterator[Any]:
    """Read, synchronise and calibrate a log, and return the pieces of its differences."""
    reporter = reading.reporter
    jobs = reading.options.jobs
    request = Request(options, FixOptions())
    inputs = open_inputs(files, anchors, options, reading, [LOG])
    recording = read(inputs, reading)
    measurements = synchronise(recording, options, None, jobs, reporter)
    site = fit_site(recording, measurements, inputs.saved, request, reporter)
    findings = calibration_findings(SiteHistory.unchanged(site))
    reporter.record_all(ranked(bearing_on_positions(findings)))
    fitted = site.site_calibration
    source = fitted.evidence.source
    corrections = fitted.corrections
    if options.sync == "live" and fitted.saved is not None:
        source, corrections = as_calibrated(fitted, fitted.saved)
        reporter.warn(
            "as_calibrated",
            f"With --sync live, the differences take {fitted.saved.file} as it is. Nothing "
            "that this recording shows of the site is corrected in them.",
        )
    return replay_windows(source, corrections, fitted.calibration.reference, jobs, reporter)
