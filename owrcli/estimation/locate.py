"""Fixes: each epoch solved from its own measurements, with its neighbours as witnesses."""

from dataclasses import replace

import numpy as np

from owrcli.common.arrays import Bools, group_mean, stable_order
from owrcli.estimation.fixes.choice import ELSEWHERE_M
from owrcli.estimation.fixes.estimates import Estimates, Noise, Solver
from owrcli.estimation.fixes.neighbours import find_gaps, strayness
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.fixes.status import is_placed
from owrcli.estimation.rows import EpochSolutions
from owrcli.estimation.site.model import Site
from owrcli.estimation.site.slow_rounds import read_off
from owrcli.estimation.tracks.trajectory import TrackOptions, fit_trajectories
from owrcli.recording.measurements.model import Measurements

# Where the track is in doubt, a fix stands only if all its measurements agree, with this many
# degrees of freedom.
_SELF_EVIDENT_DOF = 3


def locate(measurements: Measurements, space: Space, site: Site) -> EpochSolutions:
    """Return a fix for each epoch, checked by its tag's track or by the fixes around it."""
    synced = measurements.synced()
    measured = read_off(synced)
    solver = Solver(measured, space, site.noise, site.precision)
    if site.troubled:
        fixes = _guided_by_tracks(solver, synced, space, site)
    else:
        fixes = solver.estimates
        stray = _strays(measured, fixes, site.noise)
        fixes = replace(fixes, doubts=replace(fixes.doubts, stray=stray))
    return EpochSolutions.of_fixes(measurements, measured, fixes, solver.left_out)


def self_evident(fixes: Estimates, measured: Measurements) -> Bools:
    """Mark the fixes that need no witness: they used all their measurements, with many to spare."""
    return np.asarray((fixes.dof >= _SELF_EVIDENT_DOF) & (fixes.used == measured.sizes))


def _guided_by_tracks(
    solver: Solver, measured: Measurements, space: Space, site: Site
) -> Estimates:
    """Return the fixes solved again near their tags' tracks, with the doubts that those raise.

    A sound track says which measurements, and which of two solutions, to believe.
    """
    tracks = fit_trajectories(
        measured, solver.estimates, solver.left_out, space, site, TrackOptions()
    )
    if tracks is None:
        return solver.estimates
    track = tracks.at(measured.epochs)
    track_is_sound = is_placed(track.status)
    solver.solve_near(track_is_sound, track.position_m, believed=~tracks.blocked)

    fixes = solver.estimates
    apart_m = np.linalg.norm(fixes.position_m - track.position_m, axis=0)
    off_track = apart_m > max(ELSEWHERE_M, site.precision.sigma_m)
    needs_track = ~self_evident(fixes, measured)
    doubts = replace(
        fixes.doubts,
        stray=track_is_sound & off_track,
        track_second_place=needs_track & track.doubts.second_place,
        track_outside=needs_track & track.doubts.outside,
        track_wide_sigma=needs_track & track.doubts.wide_sigma,
        unsure_height=fixes.doubts.unsure_height | (track_is_sound & track.doubts.unsure_height),
    )
    return replace(fixes, doubts=doubts)


def _strays(measured: Measurements, fixes: Estimates, noise: Noise) -> Bools:
    """Mark the fixes that have no measurement to spare, and that their neighbours contradict.

    Errors that last move the neighbours too, so only the white noise is allowed for.
    """
    epochs = measured.epochs
    placed = fixes.placed
    untested = placed & (fixes.dof == 0)
    stray = np.zeros(len(epochs), dtype=bool)
    if not untested.any():
        return stray
    rows = np.flatnonzero(placed & np.isin(epochs.tag, epochs.tag[untested]))
    rows = rows[stable_order(epochs.tag[rows])]
    white_m2 = noise.sigma_m[measured.anchor] ** 2 + measured.variance_m2
    mean_m2 = group_mean(measured.epoch, white_m2, len(epochs))
    sigma_m = np.sqrt(mean_m2 * np.nansum(fixes.dop**2, axis=0))[rows]
    first = find_gaps(epochs.tag[rows], epochs.time_s[rows])
    stray[rows] = strayness(fixes.position_m[:, rows].T, sigma_m, first) > 1
    return np.asarray(stray & untested)
