"""The checks that a position must pass. They find doubts, which `status_of` weighs."""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common import algebra
from owrcli.common.arrays import Bools, Floats
from owrcli.estimation.fixes.block import Block, pick
from owrcli.estimation.fixes.choice import SAME_PLACE_M, Solution
from owrcli.estimation.fixes.exclusion import misfit
from owrcli.estimation.fixes.status import Doubts, Status, status_of

# Height is the weak axis of most sites, so its sigma may be this many times the horizontal limit.
HEIGHT_ALLOWANCE = 2.5
# A rival within this many sigmas is an error that the sigmas already tell of.
_COVERED_SIGMAS = 1.5
# Real errors have long tails. Up to this many times the test's limit, a fix only gets wider sigmas.
_MOST_MISFIT = 2
# With no degree of freedom a true solution fits exactly, so a chi-squared over this is not one.
_EXACT_FIT_CHI2 = 9.2
# Anchors whose spread across their line is this share of that along it are in that line.
_LINE_WIDTH = 0.02


@dataclass(frozen=True)
class SigmaCheck:
    """What each position's sigmas and its rival say of it. The marks are those of `Doubts`."""

    second_place: Bools
    wide_sigma: Bools
    unsure_height: Bools


def check_sigmas(covariance_m2: Floats, apart_m: Floats, max_sigma_m: Floats) -> SigmaCheck:
    """Compare each position's sigmas with their limit, and with the distance to its rival.

    `apart_m` is how far away another answer that fits as well may be, along x, y and z. A sigma
    that is NaN is over the limit.
    """
    variance_m2 = algebra.diagonal(covariance_m2)
    horizontal_m = np.sqrt(variance_m2[:2].sum(axis=0))
    vertical_m = np.sqrt(variance_m2[2:].sum(axis=0))  # 0 if the height is given
    second_place = np.hypot(apart_m[0], apart_m[1]) > _covered_m(horizontal_m)
    second_height = apart_m[2] > _covered_m(vertical_m)
    return SigmaCheck(
        second_place=second_place,
        wide_sigma=~(horizontal_m <= max_sigma_m),
        unsure_height=second_height | ~(vertical_m <= HEIGHT_ALLOWANCE * max_sigma_m),
    )


def check_fixes(
    block: Block,
    solution: Solution,
    covariance_m2: Floats,
    moved_by_bounds_m: Floats,
    max_sigma_m: Floats,
) -> Doubts:
    """Return the doubts that each epoch's own measurements raise.

    If the bounds have moved a fix, the place that it came from counts as a rival.
    """
    fails_test = ~(misfit(solution.chi2, solution.dof) <= _MOST_MISFIT)
    inexact = (solution.dof == 0) & (solution.chi2 > _EXACT_FIT_CHI2)
    # Two solutions that both fail the test are no rivals.
    has_rival = solution.ambiguous & ~fails_test
    to_rival_m = np.where(has_rival, np.abs(solution.rival_m - solution.position_m), 0)
    sigmas = check_sigmas(covariance_m2, np.maximum(to_rival_m, moved_by_bounds_m), max_sigma_m)
    doubts = replace(
        Doubts.none(len(solution.chi2)),
        second_place=sigmas.second_place,
        misfit=fails_test | inexact,
        outside=~solution.allowed,
        wide_sigma=sigmas.wide_sigma,
        unconverged=~solution.converged,
        unsure_height=sigmas.unsure_height,
    )
    doubtful = np.flatnonzero((status_of(doubts) != Status.OK) & np.isfinite(solution.chi2))
    if len(doubtful):
        doubts.anchors_in_line[doubtful] = _in_line(pick(block, doubtful), len(covariance_m2))
    return doubts


def _covered_m(sigma_m: Floats) -> Floats:
    """Return the distance within which a rival is no different answer."""
    return np.asarray(np.maximum(SAME_PLACE_M, _COVERED_SIGMAS * sigma_m))


def _in_line(block: Block, axes: int) -> Bools:
    """Mark the epochs whose anchors are collinear, by the eigenvalues of their scatter matrix."""
    used = block.weight > 0
    anchor_m = block.anchor_m[:axes]
    centre_m = np.where(used, anchor_m, 0).sum(axis=1, keepdims=True) / block.used
    offset_m = np.where(used, anchor_m - centre_m, 0)
    spread_m2 = np.linalg.eigvalsh(algebra.gram(offset_m, offset_m).T)  # in rising order
    return np.asarray(spread_m2[:, -2] <= _LINE_WIDTH**2 * spread_m2[:, -1])
