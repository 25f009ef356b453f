"""Tracks as rows: each tag's trajectory, read off at its blinks, or else at a steady rate."""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    concatenate,
    group_mean,
    nearest,
    ranges,
    take,
)
from owrcli.common.spool import Window
from owrcli.estimation.fixes.block import either, pick
from owrcli.estimation.fixes.estimates import Estimates, Solver
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.fixes.status import Status, is_placed
from owrcli.estimation.locate import self_evident
from owrcli.estimation.residuals import MeasurementFit
from owrcli.estimation.rows import EpochSolutions
from owrcli.estimation.site.model import Site
from owrcli.estimation.site.slow_rounds import read_off
from owrcli.estimation.tracks.trajectory import (
    TrackOptions,
    TrackPoints,
    Trajectories,
    fit_trajectories,
)
from owrcli.formats.arrow import MISSING
from owrcli.recording.measurements.model import Epochs, Measurements, Spans

# A fix is kept if its variance is this many times less than the track's. A track counts errors
# that last more fully than a fix does, so a little less is no reason.
_SURER_RATIO = 4.0
# In this time a walker can turn, and leave the track by half a metre. So no rows fill a longer one.
_LONGEST_UNSEEN_S = 2.5


@dataclass(frozen=True)
class _Rows:
    """The epochs that are to get a row, with what the fixes and the tracks' fit say of them."""

    measured: Measurements
    # One entry an epoch.
    fixes: Estimates
    keeps_fix: Bools  # even if a track covers it
    # One entry a synced measurement.
    synced: Measurements
    left_out: Bools  # by the fix
    blocked: Bools  # by the track's fit
    residual_m: Floats  # from the track


def track(
    measurements: Measurements, space: Space, site: Site, window: Window, options: TrackOptions
) -> EpochSolutions:
    """Return the tags' positions and velocities: at each blink, or else at `options.rate_hz`.

    An epoch that no trajectory covers keeps its own fix. The dilutions are always its own.
    """
    synced = measurements.synced()
    measured = read_off(synced)
    solver = Solver(measured, space, site.noise, site.precision)
    fixes = solver.estimates
    tracks = fit_trajectories(synced, fixes, solver.left_out, space, site, options)
    if tracks is None:
        alone = EpochSolutions.of_fixes(measurements, measured, fixes, solver.left_out)
        return replace(alone, velocity_m_s=np.full((3, len(measurements.epochs)), np.nan))

    points = tracks.at(measurements.epochs)
    keeps_fix = _better_alone(fixes, points)
    if site.troubled:
        keeps_fix &= self_evident(fixes, synced)
    on_track = points.covered & ~keeps_fix
    fitted = MeasurementFit(
        measured=measured,
        left_out=np.where(on_track[synced.epoch], tracks.blocked, solver.left_out),
        position_m=np.where(on_track, points.position_m, fixes.position_m),
        placed=np.where(on_track, is_placed(points.status), fixes.placed),
    )
    rows = _Rows(
        measured=measurements,
        fixes=fixes,
        keeps_fix=keeps_fix,
        synced=synced,
        left_out=solver.left_out,
        blocked=tracks.blocked,
        residual_m=tracks.residual_m,
    )
    if not measurements.is_blink.all():
        followed = _followed(tracks, options.max_gap_s)
        rows = _at_steady_rate(rows, points, followed, window, options.rate_hz)
        points = tracks.at(rows.measured.epochs)
    return _solutions(rows, points, fitted)


def _better_alone(fixes: Estimates, points: TrackPoints) -> Bools:
    """Mark the good fixes that are too far apart for a track to be nearly as sure as they are."""
    surer = _SURER_RATIO * np.trace(fixes.covariance_m2) < np.trace(points.covariance_m2)
    return np.asarray(fixes.placed & (points.status != Status.AMBIGUOUS) & surer)


def _at_steady_rate(
    rows: _Rows, points: TrackPoints, followed: Spans, window: Window, rate_hz: float
) -> _Rows:
    """Return the rows with the rounds in the `followed` spans replaced by steps at a steady rate.

    A step borrows its anchors, residual and dilutions from the nearest round. A round whose own
    fix is better stays only where the track is imprecise.
    """
    measured = rows.measured
    keeps_fix = rows.keeps_fix & (measured.is_blink | (points.status == Status.IMPRECISE))
    epochs, source = _row_epochs(measured, followed, keeps_fix, window, rate_hz)
    is_at_source = epochs.time_s == measured.epochs.time_s[source]
    measured = replace(measured.select(source), epochs=epochs, own=np.ones(len(source), dtype=bool))
    borrowed = rows.synced.rows_of(source)
    return _Rows(
        measured=measured,
        fixes=pick(rows.fixes, source),
        keeps_fix=keeps_fix[source] & is_at_source,
        synced=measured.synced(),
        left_out=rows.left_out[borrowed],
        blocked=rows.blocked[borrowed],
        residual_m=rows.residual_m[borrowed],
    )


def _row_epochs(
    measured: Measurements, followed: Spans, keeps_fix: Bools, window: Window, rate_hz: float
) -> tuple[Epochs, Ints]:
    """Return the window's rows in order of time, and the epoch that is nearest to each."""
    first_step = np.ceil(followed.start_s * rate_hz).astype(np.int64)
    last_step = np.floor(followed.end_s * rate_hz).astype(np.int64)
    blinks = np.isin(followed.tag, measured.epochs.tag[measured.is_blink])
    step_count = np.where(blinks, 0, last_step - first_step + 1)

    tag = np.repeat(followed.tag, step_count)
    steps = Epochs(
        tag, seq=np.full(len(tag), MISSING), time_s=ranges(first_step, step_count) / rate_hz
    )
    covered = followed.covering(steps) >= 0
    steps = take(steps, covered & window.owns(steps.time_s - window.start))
    beside, _ = nearest(steps.tag, steps.time_s, measured.epochs.tag, measured.epochs.time_s)

    span = followed.covering(measured.epochs)
    has_no_steps = (span < 0) | (step_count[span] == 0)
    kept = np.flatnonzero(measured.own & (has_no_steps | keeps_fix))
    epochs = concatenate([take(measured.epochs, kept), steps])
    order = np.argsort(epochs.time_s, kind="stable")
    return take(epochs, order), np.append(kept, beside)[order]


def _followed(tracks: Trajectories, max_gap_s: float | None) -> Spans:
    """Return the spans in which a tag was measured so often that its way in between is known."""
    problem = tracks.problem
    epochs = problem.measured.epochs
    waited_s = np.diff(epochs.time_s, prepend=0)
    return Spans.of(epochs, problem.first | (waited_s > (max_gap_s or _LONGEST_UNSEEN_S)))


def _solutions(rows: _Rows, points: TrackPoints, fitted: MeasurementFit) -> EpochSolutions:
    """Return the track's point for each row that is on a track, and the fix for the others."""
    fixes = rows.fixes
    epoch = rows.synced.epoch
    count = len(rows.measured.epochs)
    on_track = points.covered & ~rows.keeps_fix
    left_out = np.where(on_track[epoch], rows.blocked, rows.left_out)
    rms_m = np.sqrt(group_mean(epoch, rows.residual_m**2, count, ~left_out))
    estimates = replace(
        fixes,
        position_m=np.where(on_track, points.position_m, fixes.position_m),
        covariance_m2=np.where(on_track, points.covariance_m2, fixes.covariance_m2),
        doubts=either(on_track, points.doubts, fixes.doubts),
        at_bounds=np.where(on_track, points.at_bounds, fixes.at_bounds),
        residual_m=np.where(on_track, rms_m, fixes.residual_m),
        used=np.bincount(epoch[~left_out], minlength=count),
    )
    return EpochSolutions(
        measured=rows.measured,
        estimates=estimates,
        left_out=left_out,
        unchecked=~on_track & (fixes.dof == 0),
        fitted=fitted,
        velocity_m_s=points.velocity_m_s,
    )
