"""Fixes at the edge of where a tag may be: in the anchors' own plane, or just past the bounds."""

from dataclasses import replace

import numpy as np

from owrcli.common import algebra
from owrcli.common.arrays import Bools, Floats
from owrcli.estimation.fixes.block import Block, pick, put
from owrcli.estimation.fixes.choice import TIE, Solution, as_solution
from owrcli.estimation.fixes.least_squares import Minimum, linearise
from owrcli.estimation.fixes.space import Space

# The mean of depth, over the root of the sigma of depth squared, when the best fit is depth 0.
_MEAN_DEPTH = 0.58
# That sigma is the same at any small depth. It is measured at this one, which has a gradient.
_PROBE_DEPTH_M = 0.6


def lift_off_plane(block: Block, solution: Solution, space: Space) -> None:
    """Move fixes in the plane to their mean likely depth, which is nearer the truth, in place.

    The measurements show depth squared. Noise often makes that negative, and then the best fit is
    the plane itself, with an infinite sigma. Depth d is the distance from the plane, and

        sigma(d^2) = 2 d sigma(d),    mean depth = _MEAN_DEPTH sqrt(sigma(d^2))
    """
    # By those equations, a fix that is shallower than this is short of its mean depth.
    reach_m = 2 * _MEAN_DEPTH**2 * _depth_sigma_m(solution.covariance_m2, space)
    shallow = np.abs(space.depth_m(solution.position_m)) < reach_m
    epochs = np.flatnonzero(shallow & solution.allowed)
    if len(epochs) == 0:
        return
    current = pick(solution, epochs)
    block = replace(pick(block, epochs), weight=current.weight)
    probe = linearise(block, space.at_depth(current.position_m, _PROBE_DEPTH_M), axes=3)
    probe_sigma_m = _depth_sigma_m(algebra.inverse(probe.information), space)
    depth_m = _MEAN_DEPTH * np.sqrt(2 * _PROBE_DEPTH_M * probe_sigma_m)

    # One step in x and y suits them to the new depth.
    position_m = space.at_depth(current.position_m, depth_m)
    at = linearise(block, position_m, axes=3)
    position_m[:2] += algebra.solve(algebra.cholesky(at.information[:2, :2]), at.gradient[:2])
    at = linearise(block, position_m, axes=3)

    minimum = Minimum(position_m, at, converged=np.ones(len(epochs), dtype=bool))
    lifted = replace(
        as_solution(block, space, minimum),
        chi2=current.chi2,
        ambiguous=current.ambiguous,
        rival_m=current.rival_m,
    )
    still_fits = at.chi2 < current.chi2 + TIE
    is_deeper = depth_m > space.depth_m(current.position_m)
    accepted = still_fits & is_deeper
    put(solution, epochs[accepted], pick(lifted, accepted))


def hold_in_bounds(block: Block, solution: Solution, space: Space) -> Bools:
    """Solve fixes that are a few sigmas past the bounds again within them, in place. Mark which.

    This is an active set method: a coordinate is pinned while it is at its bound and the gradient
    points out. The covariance stays that of the free fix, since the tag need not be on the box.
    """
    is_past = (solution.position_m != space.bounded(solution.position_m)).any(axis=0)
    held: Bools = solution.allowed & is_past
    epochs = np.flatnonzero(held)
    if space.bounds_m is None or len(epochs) == 0:
        return held
    axes = space.axes
    low_m, high_m = space.bounds_m[:, :axes]
    block = replace(pick(block, epochs), weight=solution.weight[:, epochs])
    position_m = space.bounded(solution.position_m[:, epochs].astype(float))
    for _ in range(axes):  # each round pins or frees a coordinate
        at = linearise(block, position_m, axes)
        wall_ahead_m = np.where(at.gradient > 0, high_m, low_m)
        free = position_m[:axes] != wall_ahead_m
        # A pinned coordinate gets the equation "step = 0".
        matrix = np.where(free & free[:, None], at.information, np.eye(axes)[..., None])
        gradient = np.where(free, at.gradient, 0)
        position_m[:axes] += algebra.solve(algebra.cholesky(matrix), gradient)
        position_m = space.bounded(position_m)
    solution.position_m[:, epochs] = position_m
    solution.residual_m[:, epochs] = linearise(block, position_m, axes).residual_m
    return held


def _depth_sigma_m(covariance_m2: Floats, space: Space) -> Floats:
    return np.asarray(np.sqrt(np.abs(space.depth_variance_m2(covariance_m2))))
