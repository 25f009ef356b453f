"""Fixes: each epoch solved from its own measurements, with its neighbours as witnesses."""

import numpy as np

from owrcli.common import algebra
from owrcli.common.arrays import Bools, stable_order
from owrcli.estimation.fixes.choice import ELSEWHERE_M
from owrcli.estimation.fixes.estimates import Estimates, Solver
from owrcli.estimation.fixes.neighbours import find_gaps, strayness
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.fixes.status import Status, is_placed
from owrcli.estimation.residuals import MeasurementFit
from owrcli.estimation.rows import EpochSolutions
from owrcli.estimation.site.model import Site
from owrcli.estimation.site.slow_rounds import read_off
from owrcli.estimation.tracks.trajectory import TrackOptions, fit_trajectories
from owrcli.recording.measurements.model import Epochs, Measurements

# Where the track is in doubt, a fix stands only if all its measurements agree, with this many
# degrees of freedom.
_SELF_EVIDENT_DOF = 3


def locate(measurements: Measurements, space: Space, site: Site) -> EpochSolutions:
    synced = measurements.synced()
    measured = read_off(synced)
    solver = Solver(measured, space, site.noise, site.precision)
    fixes = solver.estimates
    if site.troubled:
        _follow_tracks(solver, synced, space, site)
    else:
        _reject_strays(measurements.epochs, fixes, fixes.ok & (fixes.dof == 0))
    fitted = MeasurementFit(measured, solver.left_out, fixes.position_m, fixes.status)
    return EpochSolutions(measurements, fixes, solver.left_out, fixes.dof == 0, fitted)


def self_evident(fixes: Estimates, measured: Measurements) -> Bools:
    return np.asarray((fixes.dof >= _SELF_EVIDENT_DOF) & (fixes.used == measured.sizes))


def _follow_tracks(solver: Solver, measured: Measurements, space: Space, site: Site) -> None:
    """Let each tag's track say which measurements, and which of two solutions, to believe."""
    fixes = solver.estimates
    tracks = fit_trajectories(measured, fixes, solver.left_out, space, site, TrackOptions())
    if tracks is None:
        return
    along = tracks.at(measured.epochs)
    sound = is_placed(along.status)
    solver.solve_near(sound, along.position_m, ~tracks.blocked)
    apart_m = np.linalg.norm(fixes.position_m - along.position_m, axis=0)
    # Such a fix is not believed, however well its own measurements fit.
    off_track = apart_m > max(ELSEWHERE_M, site.precision.sigma_m)
    fixes.status[fixes.ok & sound & off_track] = Status.OUTLIER
    fixes.status[fixes.ok & (along.status == Status.HORIZONTAL)] = Status.HORIZONTAL
    in_doubt = fixes.ok & along.covered & ~sound & ~self_evident(fixes, measured)
    fixes.status[in_doubt] = along.status[in_doubt]


def _reject_strays(epochs: Epochs, fixes: Estimates, suspects: Bools) -> None:
    """Mark as outliers the suspects that their tags' neighbouring fixes contradict."""
    if not suspects.any():
        return
    rows = np.flatnonzero(fixes.ok & np.isin(epochs.tag, epochs.tag[suspects]))
    rows = rows[stable_order(epochs.tag[rows])]
    sigma_m = np.sqrt(algebra.diagonal(fixes.covariance_m2[..., rows]).sum(axis=0))
    first = find_gaps(epochs.tag[rows], epochs.time_s[rows])
    stray = strayness(fixes.position_m[:, rows].T, sigma_m, first) > 1
    fixes.status[rows[stray & suspects[rows]]] = Status.OUTLIER
