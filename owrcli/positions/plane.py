"""Fixes that fall into the anchors' own plane, where the arrivals say little about depth."""

from dataclasses import replace

import numpy as np

from owrcli.arrays import Floats
from owrcli.positions import algebra
from owrcli.positions.block import Block, pick, put
from owrcli.positions.choice import DECISIVE, Solution
from owrcli.positions.solver import slope_at
from owrcli.positions.space import Space

# The mean of depth, over the root of the sigma of depth squared, when the best fit is depth 0.
_MEAN_DEPTH = 0.58
_PROBE_M = 0.5


def lift_off_plane(block: Block, found: Solution, space: Space) -> Solution:
    """Move such fixes to their mean likely depth, which is nearer the truth and has a sigma.

    The arrivals measure depth squared. Noise often makes that negative, and then the best fit is
    the plane itself, with an infinite sigma.
    """
    across = space.side * space.thinnest

    def sigma_m(covariance_m2: Floats) -> Floats:
        return np.asarray(np.sqrt(np.abs(np.einsum("i,ijn,j->n", across, covariance_m2, across))))

    def at_depth(position_m: Floats, depth_m: Floats | float) -> Floats:
        return np.asarray(position_m + across[:, None] * (depth_m - space.depth_m(position_m)))

    shallow = np.abs(space.depth_m(found.position_m)) < 2 * _MEAN_DEPTH**2 * sigma_m(
        found.covariance_m2
    )
    if len(blinks := np.flatnonzero(shallow & found.allowed)) == 0:
        return found
    held = pick(found, blinks)
    block = replace(pick(block, blinks), weight=held.weight)
    probe = slope_at(block, at_depth(held.position_m, _PROBE_M), 3)
    depth_m = _MEAN_DEPTH * np.sqrt(2 * _PROBE_M * sigma_m(algebra.inverse(probe.normal)))
    position_m = at_depth(held.position_m, depth_m)
    slope = slope_at(block, position_m, 3)
    position_m[:2] += algebra.solve(algebra.cholesky(slope.normal[:2, :2]), slope.pull[:2])
    slope = slope_at(block, position_m, 3)
    moved = replace(
        held,
        position_m=position_m,
        residual_m=slope.residual_m,
        unit=slope.unit,
        normal=slope.normal,
        covariance_m2=algebra.inverse(slope.normal),
        settled=np.ones(len(blinks), dtype=bool),
    )
    sound = (slope.cost < held.cost + DECISIVE / 2) & (depth_m > space.depth_m(held.position_m))
    put(found, blinks[sound], pick(moved, sound))
    return found
