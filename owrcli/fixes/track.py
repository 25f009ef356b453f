"""Tracks as rows: each tag's trajectory, read off at its epochs."""

from dataclasses import replace

import numpy as np

from owrcli.arrays import group_mean
from owrcli.fixes.table import Solved
from owrcli.measurements.model import Measurements
from owrcli.positions.estimates import Solver
from owrcli.positions.space import Space
from owrcli.site.model import Site
from owrcli.tracks.trajectory import TrackOptions, fit_trajectories


def track(found: Measurements, space: Space, site: Site, options: TrackOptions) -> Solved:
    """An epoch that no trajectory covers keeps its own fix. The dilutions are always its own."""
    synced, count = found.synced(), len(found.epochs)
    solver = Solver(synced, space, site.noise, site.max_sigma_m)
    solver.solve()
    fixes = solver.estimates
    tracks = fit_trajectories(synced, synced.epochs, fixes, solver.left_out, space, site, options)
    if tracks is None:
        return Solved(found, fixes, solver.left_out, fixes.dof == 0, np.full((3, count), np.nan))
    along = tracks.at(found.epochs)
    covered = along.covered
    left_out = np.where(covered[synced.epoch], tracks.blocked, solver.left_out)
    used = np.bincount(synced.epoch[~left_out], minlength=count)
    residual_m = np.sqrt(group_mean(synced.epoch, tracks.residual_m**2, count, ~left_out))
    estimates = replace(
        fixes,
        position_m=np.where(covered, along.position_m, fixes.position_m),
        covariance_m2=np.where(covered, along.covariance_m2, fixes.covariance_m2),
        status=np.where(covered, along.status, fixes.status),
        at_bounds=np.where(covered, along.at_bounds, fixes.at_bounds),
        residual_m=np.where(covered, residual_m, fixes.residual_m),
        used=used,
    )
    return Solved(found, estimates, left_out, ~covered & (fixes.dof == 0), along.velocity_m_s)
