"""Take off the biases that depend on where the tag is, which a first track says closely enough."""

import numpy as np

from owrcli.estimation.fixes.estimates import Solver
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.bias_map import PASSES
from owrcli.estimation.site.model import Site
from owrcli.estimation.tracks.trajectory import TrackOptions, fit_trajectories
from owrcli.measurements.model import Measurements


def less_mapped_biases(found: Measurements, space: Space, site: Site) -> Measurements:
    if site.bias_map is None or len(found.anchor) == 0:
        return found
    # With no position, only the power is corrected for, and every other bias counts as an error.
    corrected = site.bias_map.apply(found, np.full((len(found.epochs), 3), np.nan))
    for _ in range(PASSES):
        synced = corrected.synced()
        solver = Solver(synced, space, site.noise, site.precision)
        solver.solve()
        fixes, position_m = solver.estimates, solver.estimates.position_m
        if tracks := fit_trajectories(synced, fixes, solver.left_out, space, site, TrackOptions()):
            along = tracks.at(found.epochs)
            position_m = np.where(along.covered, along.position_m, position_m)
        corrected = site.bias_map.apply(found, position_m.T + space.origin_m)
    return corrected
