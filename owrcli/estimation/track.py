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
from owrcli.estimation.tracks.body import Body
from owrcli.estimation.tracks.body_fit import fit_body, is_bridged, longest_bridge_s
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
    measurements: Measurements,
    space: Space,
    site: Site,
    window: Window,
    options: TrackOptions,
    body: Body | None = None,
) -> EpochSolutions:
    """Return the tags' positions and velocities: at each blink, or else at `options.rate_hz`.

    An epoch that no trajectory covers keeps its own fix. The dilutions are always its own. If the
    measurements are those of one `body`, so are the rows.
    """
    synced = measurements.synced()
    measured = read_off(synced)
    solver = Solver(measured, space, site.noise, site.precision)
    fixes = solver.estimates
    tracks = fit_trajectories(
        synced, fixes, solver.left_out, space, site, options, body is not None
    )
    if body is not None:
        measurements = body.as_its_own(measurements)
        measured = body.as_its_own(measured)
        fixes = _for_the_body(fixes, body)
    if tracks is None:
        alone = EpochSolutions.of_fixes(measurements, measured, fixes, solver.left_out)
        return replace(alone, velocity_m_s=np.full((3, len(measurements.epochs)), np.nan))

    points = tracks.at(synced.epochs)
    keeps_fix = _better_alone(fixes, points)
    if site.troubled:
        keeps_fix &= self_evident(fixes, synced)
    on_track = points.covered & ~keeps_fix
    fitted = MeasurementFit(
        measured=measured,
        left_out=np.where(on_track[synced.epoch], tracks.blocked, solver.left_out),
        position_m=np.where(on_track, points.position_m, solver.estimates.position_m),
        placed=np.where(on_track, is_placed(points.status), fixes.placed),
    )
    if body is not None:
        tracks = fit_body(tracks, body, site, options)
        points = _at_origin(tracks.at(measurements.epochs), body)
        keeps_fix[:] = False
    rows = _Rows(
        measured=measurements,
        fixes=fixes,
        keeps_fix=keeps_fix,
        synced=synced,
        left_out=solver.left_out,
        blocked=tracks.blocked,
        residual_m=tracks.residual_m,
    )
    if measurements.is_blink.all():
        return _solutions(rows, points, fitted)
    rows = _at_steady_rate(rows, points, _followed(tracks, options), window, options.rate_hz)
    points = tracks.at(rows.measured.epochs)
    if body is None:
        return _solutions(rows, points, fitted)
    solutions = _solutions(rows, _at_origin(points, body), fitted)
    return _with_odometry(solutions, tracks, options)


def _for_the_body(fixes: Estimates, body: Body) -> Estimates:
    """Return its radios' fixes as the body's, whose origin is somewhere around each."""
    axes = len(fixes.covariance_m2)
    around_m2 = np.sum(body.arms_m[:, :2] ** 2, axis=1).max() / 2
    variance_m2 = np.array([around_m2, around_m2, body.arms_m[:, 2].var()])[:axes]
    return replace(
        fixes,
        position_m=fixes.position_m - np.array([[0], [0], [body.under_tags_m]]),
        covariance_m2=fixes.covariance_m2 + np.diag(variance_m2)[..., None],
    )


def _at_origin(points: TrackPoints, body: Body) -> TrackPoints:
    """Bring a body's points down from its tags' height."""
    return replace(points, position_m=points.position_m - np.array([[0], [0], [body.under_tags_m]]))


def _with_odometry(
    solutions: EpochSolutions, tracks: Trajectories, options: TrackOptions
) -> EpochSolutions:
    """Mark the rows at which the wheels were not believed, and those that rest on them alone.

    The latter have no round near them, so they must not borrow one's anchors.
    """
    wheels = tracks.fit.wheels
    if wheels is None:
        return solutions
    epochs = solutions.measured.epochs
    is_heard = _followed(tracks, options, with_wheels=False).covering(epochs) >= 0
    is_reckoned = ~is_heard & (tracks.problem.piece_at(epochs) >= 0)
    fixes = solutions.estimates
    return replace(
        solutions,
        estimates=replace(
            fixes,
            used=np.where(is_reckoned, 0, fixes.used),
            residual_m=np.where(is_reckoned, np.nan, fixes.residual_m),
            dop=np.where(is_reckoned, np.nan, fixes.dop),
        ),
        left_out=solutions.left_out & ~is_reckoned[solutions.measured.synced().epoch],
        is_reckoned=is_reckoned,
        lacks_wheels=wheels.are_idle_at(epochs.time_s),
    )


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


def _followed(tracks: Trajectories, options: TrackOptions, with_wheels: bool = True) -> Spans:
    """Return the spans in which a tag was measured so often that its way in between is known."""
    problem = tracks.problem
    epochs = problem.measured.epochs
    is_unseen = np.diff(epochs.time_s, prepend=0) > (options.max_gap_s or _LONGEST_UNSEEN_S)
    if with_wheels and tracks.fit.wheels is not None:
        is_unseen &= ~is_bridged(tracks.fit.wheels, epochs.time_s, longest_bridge_s(options))
    return Spans.of(epochs, problem.first | is_unseen)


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
        heading_rad=points.heading_rad,
    )
