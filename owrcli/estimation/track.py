"""Tracks as rows: each tag's trajectory, read off at its blinks, or else at a steady rate."""

from dataclasses import replace

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Ints,
    concatenate,
    group_bounds,
    group_mean,
    nearest,
    ranges,
    take,
)
from owrcli.common.spool import Window
from owrcli.estimation.fixes.block import pick
from owrcli.estimation.fixes.estimates import Estimates, Solver
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.fixes.status import Status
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
from owrcli.recording.measurements.model import Epochs, Measurements

# A fix is kept if its variance is this many times less than the track's. A track counts errors
# that last more fully than a fix does, so a little less is no reason.
_SURER_RATIO = 4.0


def track(
    measurements: Measurements, space: Space, site: Site, window: Window, options: TrackOptions
) -> EpochSolutions:
    """An epoch that no trajectory covers keeps its own fix. The dilutions are always its own."""
    synced = measurements.synced()
    measured = read_off(synced)
    solver = Solver(measured, space, site.noise, site.precision)
    fixes, left_out = solver.estimates, solver.left_out
    tracks = fit_trajectories(synced, fixes, left_out, space, site, options)
    if tracks is None:
        fitted = MeasurementFit(measured, left_out, fixes.position_m, fixes.status)
        velocity_m_s = np.full((3, len(fixes.dof)), np.nan)
        return EpochSolutions(measurements, fixes, left_out, fixes.dof == 0, fitted, velocity_m_s)
    blocked, residual_m = tracks.blocked, tracks.residual_m
    along = tracks.at(measurements.epochs)
    alone = _better_alone(fixes, along) & (self_evident(fixes, synced) | (not site.troubled))
    covered = along.covered & ~alone
    fitted = MeasurementFit(
        measured=measured,
        left_out=np.where(covered[synced.epoch], blocked, left_out),
        position_m=np.where(covered, along.position_m, fixes.position_m),
        status=np.where(covered, along.status, fixes.status),
    )
    if not measurements.is_blink.all():
        alone &= measurements.is_blink | (along.status == Status.IMPRECISE)
        # A row between rounds borrows its anchors, residual and dilutions from the nearest.
        epochs, source = _rows(measurements, tracks, alone, window, options.rate_hz)
        alone = alone[source] & (epochs.time_s == measurements.epochs.time_s[source])
        measurements = replace(
            measurements.select(source), epochs=epochs, own=np.ones(len(source), dtype=bool)
        )
        rows, synced, fixes = synced.rows_of(source), measurements.synced(), pick(fixes, source)
        left_out, blocked, residual_m = left_out[rows], blocked[rows], residual_m[rows]
        along = tracks.at(measurements.epochs)
    covered, count = along.covered & ~alone, len(measurements.epochs)
    left_out = np.where(covered[synced.epoch], blocked, left_out)
    residual_m = np.sqrt(group_mean(synced.epoch, residual_m**2, count, ~left_out))
    estimates = replace(
        fixes,
        position_m=np.where(covered, along.position_m, fixes.position_m),
        covariance_m2=np.where(covered, along.covariance_m2, fixes.covariance_m2),
        status=np.where(covered, along.status, fixes.status),
        at_bounds=np.where(covered, along.at_bounds, fixes.at_bounds),
        residual_m=np.where(covered, residual_m, fixes.residual_m),
        used=np.bincount(synced.epoch[~left_out], minlength=count),
    )
    return EpochSolutions(
        measurements, estimates, left_out, ~covered & (fixes.dof == 0), fitted, along.velocity_m_s
    )


def _better_alone(fixes: Estimates, along: TrackPoints) -> Bools:
    """Mark the good fixes that are too far apart for a track to be nearly as sure as they are."""
    surer = _SURER_RATIO * np.trace(fixes.covariance_m2) < np.trace(along.covariance_m2)
    return np.asarray(fixes.ok & (along.status != Status.AMBIGUOUS) & surer)


def _rows(
    measured: Measurements, tracks: Trajectories, alone: Bools, window: Window, rate_hz: float
) -> tuple[Epochs, Ints]:
    """Return the window's rows in order of time, and the epoch that is nearest to each."""
    fitted, (heads, tails) = tracks.problem.measured.epochs, group_bounds(tracks.problem.first)
    steady = ~np.isin(fitted.tag[heads], measured.epochs.tag[measured.is_blink])
    begin = np.ceil(fitted.time_s[heads] * rate_hz).astype(np.int64)
    count = (np.floor(fitted.time_s[tails] * rate_hz).astype(np.int64) - begin + 1) * steady
    tag = np.repeat(fitted.tag[heads], count)
    steps = Epochs(tag, np.full(len(tag), MISSING), ranges(begin, count) / rate_hz)
    covered = tracks.problem.piece_at(steps) >= 0
    steps = take(steps, covered & window.owns(steps.time_s - window.start))
    beside = nearest(steps.tag, steps.time_s, measured.epochs.tag, measured.epochs.time_s)[0]
    piece = tracks.problem.piece_at(measured.epochs)
    kept = np.flatnonzero(measured.own & ((piece < 0) | (count[piece] == 0) | alone))
    epochs = concatenate([take(measured.epochs, kept), steps])
    order = np.argsort(epochs.time_s, kind="stable")
    return take(epochs, order), np.append(kept, beside)[order]
