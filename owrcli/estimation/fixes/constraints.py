"""Fixes at the edge of where a tag may be: in the anchors' own plane, or just past the bounds."""

from dataclasses import replace

import numpy as np

from owrcli.common import algebra
from owrcli.common.arrays import Bools, Floats
from owrcli.estimation.fixes.block import Block, pick, put
from owrcli.estimation.fixes.choice import ELSEWHERE_M, TIE, Solution, as_solution
from owrcli.estimation.fixes.least_squares import linearise
from owrcli.estimation.fixes.space import Space

# The mean of depth, over the root of the sigma of depth squared, when the best fit is depth 0.
_MEAN_DEPTH = 0.58


def lift_off_plane(block: Block, solution: Solution, space: Space) -> Solution:
    """Move fixes in the plane to their mean likely depth, which is nearer the truth.

    The measurements show depth squared. Noise often makes that negative, and then the best fit is
    the plane itself, with an infinite sigma. Depth d is the distance from the plane, and

        sigma(d^2) = 2 d sigma(d),    mean depth = _MEAN_DEPTH sqrt(sigma(d^2))
    """

    def sigma_m(covariance_m2: Floats) -> Floats:
        across_m2 = np.einsum("i,ijn,j->n", space.normal, covariance_m2, space.normal)
        return np.asarray(np.sqrt(np.abs(across_m2)))

    reach_m = 2 * _MEAN_DEPTH**2 * sigma_m(solution.covariance_m2)
    shallow = np.abs(space.depth_m(solution.position_m)) < reach_m
    if len(epochs := np.flatnonzero(shallow & solution.allowed)) == 0:
        return solution
    current = pick(solution, epochs)
    block = replace(pick(block, epochs), weight=current.weight)
    # That sigma is the same at any small depth, and is measured at one that has a gradient.
    probe = linearise(block, space.at_depth(current.position_m, ELSEWHERE_M), 3)
    depth_m = _MEAN_DEPTH * np.sqrt(2 * ELSEWHERE_M * sigma_m(algebra.inverse(probe.information)))
    position_m = space.at_depth(current.position_m, depth_m)
    at = linearise(block, position_m, 3)
    position_m[:2] += algebra.solve(algebra.cholesky(at.information[:2, :2]), at.gradient[:2])
    at = linearise(block, position_m, 3)
    moved = as_solution(block, space, position_m, at, np.ones(len(epochs), dtype=bool))
    moved = replace(moved, chi2=current.chi2, ambiguous=current.ambiguous, rival_m=current.rival_m)
    accepted = (at.chi2 < current.chi2 + TIE) & (depth_m > space.depth_m(current.position_m))
    put(solution, epochs[accepted], pick(moved, accepted))
    return solution


def hold_in_bounds(block: Block, solution: Solution, space: Space) -> Bools:
    """Solve fixes that are a few sigmas past the bounds again, within them. Returns which.

    An active set: a coordinate is pinned while it is at its bound and the gradient points out.
    The covariance stays that of the free fix, since the tag need not be on the box.
    """
    position_m = solution.position_m
    past: Bools = solution.allowed & (position_m != space.bounded(position_m)).any(axis=0)
    if space.bounds_m is None or len(epochs := np.flatnonzero(past)) == 0:
        return past
    block, axes = replace(pick(block, epochs), weight=solution.weight[:, epochs]), space.axes
    position_m = space.bounded(solution.position_m[:, epochs].astype(float))
    for _ in range(axes):  # each round pins or frees a coordinate
        at = linearise(block, position_m, axes)
        wall_m = np.where(at.gradient > 0, space.bounds_m[1, :axes], space.bounds_m[0, :axes])
        free = position_m[:axes] != wall_m
        matrix = at.information * free * free[:, None] + np.eye(axes)[..., None] * ~free
        position_m[:axes] += algebra.solve(algebra.cholesky(matrix), at.gradient * free)
        position_m = space.bounded(position_m)
    solution.position_m[:, epochs] = position_m
    solution.residual_m[:, epochs] = linearise(block, position_m, axes).residual_m
    return past
