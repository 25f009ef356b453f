"""Decide whether a solution can be believed. docs/files.md says what each status means."""

from enum import IntEnum

import numpy as np

from owrcli.common import algebra
from owrcli.common.arrays import Bools, Floats, Ints
from owrcli.estimation.fixes.block import Block, pick
from owrcli.estimation.fixes.choice import DECISIVE, Solution
from owrcli.estimation.fixes.exclusion import misfit


class Status(IntEnum):
    OK = 0
    INSUFFICIENT = 1
    UNSYNCED = 2
    AMBIGUOUS = 3
    INCONSISTENT = 4
    IMPRECISE = 5
    OUTSIDE = 6
    OUTLIER = 7


STATUSES = tuple(status.name.lower() for status in Status)

# By default a fix may be this many times as uncertain as a measurement, within these limits.
# That is horizontally; height is the weak axis of most sites, and is allowed more.
MAX_DILUTION = 12.0
MAX_SIGMA_M = (0.3, 0.75)
HEIGHT_ALLOWANCE = 2.5
# Real errors have long tails. Up to this many times the test's limit, a fix only has its sigmas
# widened.
MAX_MISFIT = 2.0
# Anchors whose spread across their line is this share of that along it are in that line.
_LINE_WIDTH = 0.02


def default_max_sigma_m(noise_m: Floats, capped: bool) -> float:
    """Without the cap, only poor geometry counts against a fix, and not poor clocks."""
    most_m = MAX_SIGMA_M[1] if capped else np.inf
    return float(np.clip(MAX_DILUTION * np.median(noise_m), MAX_SIGMA_M[0], most_m))


def is_imprecise(covariance_m2: Floats, max_sigma_m: float) -> Bools:
    variance_m2 = algebra.diagonal(covariance_m2)
    height_m2 = variance_m2[2:].sum(axis=0) / HEIGHT_ALLOWANCE**2
    return np.asarray(~(np.maximum(variance_m2[:2].sum(axis=0), height_m2) <= max_sigma_m**2))


def first_failure(failures: dict[Status, Bools]) -> Ints:
    """Return the first status whose mark is set, or OK."""
    return np.select(list(failures.values()), [int(name) for name in failures], int(Status.OK))


def judge(block: Block, found: Solution, covariance_m2: Floats, max_sigma_m: float) -> Ints:
    """Return each solution's status."""
    imprecise = ~found.converged | is_imprecise(covariance_m2, max_sigma_m)
    in_line = np.zeros(len(imprecise), dtype=bool)
    if len(doubtful := np.flatnonzero((imprecise | ~found.allowed) & np.isfinite(found.chi2))):
        in_line[doubtful] = _in_line(pick(block, doubtful), len(covariance_m2))
    inconsistent = ~(misfit(found.chi2, found.dof) <= MAX_MISFIT)
    return first_failure(
        {
            Status.AMBIGUOUS: in_line | (found.ambiguous & ~inconsistent),
            # With no degree of freedom, a true solution fits exactly.
            Status.INCONSISTENT: inconsistent | ((found.dof == 0) & (found.chi2 > DECISIVE)),
            Status.OUTSIDE: ~found.allowed,
            Status.IMPRECISE: imprecise,
        }
    )


def _in_line(block: Block, axes: int) -> Bools:
    """Mark the epochs whose anchors are collinear, by the eigenvalues of their scatter matrix."""
    used = block.weight > 0
    at_m = block.anchor_m[:axes]
    at_m = (at_m - (at_m * used).sum(axis=1, keepdims=True) / block.used) * used
    spread_m2 = np.linalg.eigvalsh(algebra.gram(at_m, at_m).T)
    return np.asarray(spread_m2[:, -2] <= _LINE_WIDTH**2 * spread_m2[:, -1])
