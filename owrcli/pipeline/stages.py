"""The stages from a recording's files to its tags' positions. `position_tags` lists them.

No stage changes an earlier stage's result. What is too large for memory lies in temporary files,
and is worked on a window of time at once.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from owrcli.assessment.diagnosis.bodies import body_findings
from owrcli.assessment.diagnosis.calibration import bearing_on_positions, calibration_findings
from owrcli.assessment.diagnosis.layout import with_plan_advice
from owrcli.assessment.diagnosis.rows import row_findings, summary
from owrcli.assessment.diagnosis.site import site_findings
from owrcli.common.findings import Finding, ranked
from owrcli.common.geodesy import Origin
from owrcli.common.reporter import Reporter
from owrcli.common.spool import Shelf
from owrcli.errors import OwrError
from owrcli.estimation.bodies.study import BodyStudy, study_bodies
from owrcli.estimation.calibration.frames import FrameCalibration
from owrcli.estimation.calibration.saved import SavedCalibration, usable_part, warn_already_synced
from owrcli.estimation.calibration.settle import SiteEstimate, settle_site
from owrcli.estimation.calibration.site_calibration import fit_site_model
from owrcli.estimation.calibration.spacing import with_turns_spaced
from owrcli.estimation.calibration.tag_delays import with_last_shifts
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.residuals import StoredResiduals
from owrcli.estimation.timeline.history import SiteHistory, follow_site
from owrcli.estimation.windows import Method, PositionTable, solve_windows
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import Calibration
from owrcli.formats.options import Reading
from owrcli.formats.selection import Period
from owrcli.formats.tables import RESIDUALS
from owrcli.formats.values.degrees import with_degrees
from owrcli.formats.writing.writer import write_tables
from owrcli.pipeline.bodies import BodyInputs, tags_of, warn_of_unequal_heights
from owrcli.pipeline.inputs import Inputs, StoredRecording, no_anchors, read
from owrcli.pipeline.options import LogOptions, Request
from owrcli.recording.clocks.chosen_frames import with_chosen_frames
from owrcli.recording.clocks.log_clocks import fit_clocks
from owrcli.recording.log.store import Log
from owrcli.recording.measurements.ranges import StoredRanges
from owrcli.recording.measurements.replay import Replay
from owrcli.recording.measurements.source import MeasurementSource, skipped_clause
from owrcli.recording.truth.matching import Span


@dataclass(frozen=True)
class Outcome:
    """What `locate` or `track` made of a recording. Smoothed fixes have only their rows."""

    name: str
    pieces: Shelf[Any]  # of the table of rows
    origin: Origin | None  # of x and y, if some input was in degrees
    anchors: Anchors | None
    period: Period  # that was asked for
    recorded: Span = field(default_factory=Span)  # all the recording, with or without tags
    calibration: Calibration | None = None
    residuals: StoredResiduals | None = None
    frames: FrameCalibration | None = None  # what the frames between anchors showed

    def tables(self) -> Iterator[Any]:
        """Yield the rows piece by piece, as users get them."""
        for piece in self.pieces:
            yield with_degrees(piece, self.origin)


def position_tags(
    given: Inputs | StoredRecording,
    saved: SavedCalibration | None,
    request: Request,
    reading: Reading,
) -> Outcome:
    """Go through every stage. A recording that has been read before skips the first."""
    reporter = reading.reporter
    jobs = reading.options.jobs

    body_inputs = BodyInputs.read(request.bodies, reading)
    recording = read(given, reading) if isinstance(given, Inputs) else given
    measurements = synchronise(recording, request.log, request.fixes.height_m, jobs, reporter)
    site = fit_site(recording, measurements, saved, request, reporter)
    study = check_bodies(site, body_inputs, request, reporter)
    positions = solve([site], study, request, jobs, reporter)
    history = follow_site(site, positions.timeline, request.fixes.max_sigma_m, jobs)
    if len(history.stretches) > 1:  # the site changed, so each stretch is solved as it then was
        positions = solve([one.site for one in history.stretches], study, request, jobs, reporter)
    findings, calibration = diagnose(history, study, positions)

    reporter.record_all(findings)
    reporter.summary = summary(positions.counts) + skipped_clause(positions.unused)
    outcome = Outcome(
        name=recording.name,
        pieces=positions.pieces,
        origin=reading.origin,
        anchors=history.last.measurements.anchors,
        period=_period(measurements, request),
        recorded=Span(measurements.windows[0].start, measurements.windows[-1].end - 1),
        calibration=calibration,
        residuals=positions.residuals,
        frames=site.site_calibration.evidence.frames,
    )
    write(outcome, request)
    return outcome


def synchronise(
    recording: StoredRecording,
    options: LogOptions,
    height_m: float | None,
    jobs: int | None,
    reporter: Reporter,
) -> MeasurementSource:
    """Return the recording as measurements on one time scale.

    A log's clocks are fitted to the frames between its anchors. Ranges that were logged with one
    time for a whole round are moved apart. Differences are on one time scale already.
    """
    rows = recording.rows
    if isinstance(rows, Log):
        log = with_chosen_frames(rows, options.sync, options.sync_interval, reporter)
        clocks = fit_clocks(log, jobs, reporter)
        return Replay.uncalibrated(clocks, recording.anchors, options.sync)
    if isinstance(rows, StoredRanges):
        return with_turns_spaced(rows, height_m, reporter)
    return rows


def fit_site(
    recording: StoredRecording,
    measurements: MeasurementSource,
    saved: SavedCalibration | None,
    request: Request,
    reporter: Reporter,
) -> SiteEstimate:
    """Estimate the radios' delays and noise, and any mistake in the survey, from a sample.

    A saved calibration is the prior of that fit.
    """
    anchors = recording.anchors
    if anchors is None:
        raise no_anchors(recording.name, recording.spec)
    sync = request.log.sync
    reference = request.log.reference
    asks_for_clocks = sync != "smooth" or request.log.sync_interval is not None
    if asks_for_clocks and not isinstance(recording.rows, Log):
        warn_already_synced(recording.name, recording.spec, reporter)
    if saved is not None:
        # The paper's method times everything by the reference, and a live system is told of one.
        keeps_reference = sync in ("paper", "live")
        if keeps_reference and not reference and saved.calibration.reference in anchors.ids:
            reference = saved.calibration.reference
        saved = usable_part(
            saved, recording.name, recording.spec, anchors, recording.radio, reporter
        )
    space = Space(anchors, request.fixes.height_m, request.fixes.bounds_m)
    site_calibration = fit_site_model(
        measurements, recording.radio, space, saved, reference, reporter
    )
    if isinstance(recording.rows, Log) and not recording.rows.has_tags:
        raise OwrError(
            f"{recording.rows.name} has no blinks, and no tag that listens: it names only the "
            f"anchors of {anchors.file}. Give the file with the tags' rows too, and keep tags out "
            "of the anchors file."
        )
    return settle_site(site_calibration, request.fixes.max_sigma_m)


def check_bodies(
    site: SiteEstimate, given: BodyInputs, request: Request, reporter: Reporter
) -> BodyStudy:
    """Check the bodies' spacings and their odometry on a sample, and learn the latter."""
    if request.tracks is None or not request.bodies.are_given:
        return BodyStudy()
    bodies = given.matched(site.measurements, request.fixes.tags, reporter)
    if site.model.space.axes == 2:
        warn_of_unequal_heights(bodies, reporter)
    return study_bodies(site, bodies, request.tracks)


def solve(
    sites: list[SiteEstimate],
    study: BodyStudy,
    request: Request,
    jobs: int | None,
    reporter: Reporter,
) -> PositionTable:
    """Solve the fixes or the tracks, window by window, under the site of each stretch."""
    method = Method(
        tracks=request.tracks,
        period=_period(sites[0].measurements, request),
        tags=tags_of(request.fixes.tags, study.given, sites[0].measurements),
        bodies=study.bodies if request.bodies.are_given else None,
        keeps_residuals=request.keeps_residuals or request.fixes.residuals is not None,
    )
    return solve_windows(sites, method, jobs, reporter)


def _period(source: MeasurementSource, request: Request) -> Period:
    first_s = source.windows[0].start if source.windows else 0
    return Period.of(request.fixes.start, request.fixes.end, first_s)


def diagnose(
    history: SiteHistory, study: BodyStudy, positions: PositionTable
) -> tuple[list[Finding], Calibration]:
    """Put into words what the site's history and the rows show to be wrong.

    Also returns the calibration to save, whose findings include those that no position rests on.
    """
    site = history.main
    of_calibration = calibration_findings(history)
    findings = [*bearing_on_positions(of_calibration), *site_findings(site, of_calibration)]
    findings += row_findings(positions.counts, site.model, findings)
    findings += body_findings(study, positions.counts, site.measurements)
    findings = with_plan_advice(ranked(findings), site)
    calibration = with_last_shifts(history.last.site_calibration.calibration, site.measurements)
    return findings, replace(calibration, findings=of_calibration)


def write(outcome: Outcome, request: Request) -> None:
    """Write the rows and the residuals, each if there is a file for it."""
    if request.output is not None:
        request.output.write(outcome.tables())
    if request.fixes.residuals is not None and outcome.residuals is not None:
        write_tables(outcome.residuals.tables(), RESIDUALS, request.fixes.residuals)
