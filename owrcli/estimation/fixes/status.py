"""Decide whether a solution can be believed. docs/files.md says what each status means."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from owrcli.common import algebra
from owrcli.common.arrays import Bools, Floats, Ints
from owrcli.estimation.fixes.block import Block, pick
from owrcli.estimation.fixes.choice import DECISIVE, SAME_PLACE_M, Solution
from owrcli.estimation.fixes.exclusion import misfit
from owrcli.estimation.fixes.space import Space


class Status(IntEnum):
    OK = 0
    INSUFFICIENT = 1
    UNSYNCED = 2
    AMBIGUOUS = 3
    INCONSISTENT = 4
    IMPRECISE = 5
    OUTSIDE = 6
    OUTLIER = 7
    HORIZONTAL = 8


STATUSES = tuple(status.name.lower() for status in Status)

# By default a fix may be this many times as uncertain as a measurement, within these limits.
# That is horizontally; height is the weak axis of most sites, and is allowed more.
MAX_DILUTION = 12.0
MAX_SIGMA_M = (0.3, 0.75)
HEIGHT_ALLOWANCE = 2.5
# That limit grows to this share of the anchors' spacing. With ranges it also grows by this share of
# the way out of them. Arrival times give no distance out there, however small their sigma looks.
_SPACING_SHARE = 0.05
_OUTSIDE_SHARE = 0.15
# A rival within this many sigmas is an error that the sigmas already tell of.
_COVERED_SIGMAS = 1.5
# Anchors whose spread across their line is this share of that along it are in that line.
_LINE_WIDTH = 0.02


@dataclass(frozen=True)
class Precision:
    """A position's sigma may be `sigma_m`, plus `growth` for each metre outside the site."""

    sigma_m: float = np.inf
    growth: float = 0.0

    @classmethod
    def usual(cls, noise_m: Floats, spacing_m: float, ranges: bool, uncapped: bool) -> "Precision":
        """Without the cap, only poor geometry counts against a fix, and not poor clocks."""
        most_m = np.inf if uncapped else MAX_SIGMA_M[1]
        sigma_m = float(np.clip(MAX_DILUTION * np.median(noise_m), MAX_SIGMA_M[0], most_m))
        return cls(max(sigma_m, _SPACING_SHARE * spacing_m), _OUTSIDE_SHARE * ranges)

    def at(self, position_m: Floats, space: Space) -> Floats:
        return self.sigma_m + self.growth * space.beyond_m(position_m, axes=2)


def status_of(
    covariance_m2: Floats, apart_m: Floats, max_sigma_m: Floats, others: dict[Status, Bools]
) -> Ints:
    """Return the first status that applies, or OK.

    `apart_m` is how far away another answer that fits as well may be, along each axis.
    """
    variance_m2 = algebra.diagonal(covariance_m2)
    floor_m, height_m = (np.sqrt(part.sum(axis=0)) for part in (variance_m2[:2], variance_m2[2:]))
    elsewhere = np.hypot(*apart_m[:2]) > np.maximum(SAME_PLACE_M, _COVERED_SIGMAS * floor_m)
    higher = apart_m[2] > np.maximum(SAME_PLACE_M, _COVERED_SIGMAS * height_m)
    failures = {
        Status.AMBIGUOUS: elsewhere,
        **others,
        Status.IMPRECISE: ~(floor_m <= max_sigma_m),
        Status.HORIZONTAL: higher | ~(height_m <= HEIGHT_ALLOWANCE * max_sigma_m),
    }
    return np.select(list(failures.values()), [int(name) for name in failures], int(Status.OK))


def is_placed(status: Ints) -> Bools:
    return np.asarray((status == Status.OK) | (status == Status.HORIZONTAL))


def judge(
    block: Block, solution: Solution, covariance_m2: Floats, held_m: Floats, max_sigma_m: Floats
) -> Ints:
    """Return each solution's status. `held_m` is how far the bounds have moved it."""
    # Real errors have long tails. Up to twice the test's limit, a fix only has its sigmas widened.
    inconsistent = ~(misfit(solution.chi2, solution.dof) <= 2)
    apart_m = np.where(
        solution.ambiguous & ~inconsistent, np.abs(solution.rival_m - solution.position_m), 0
    )
    others = {
        # With no degree of freedom, a true solution fits exactly.
        Status.INCONSISTENT: inconsistent | ((solution.dof == 0) & (solution.chi2 > DECISIVE)),
        Status.OUTSIDE: ~solution.allowed,
    }
    status = status_of(covariance_m2, np.maximum(apart_m, held_m), max_sigma_m, others)
    status[is_placed(status) & ~solution.converged] = Status.IMPRECISE
    if len(failed := np.flatnonzero((status != Status.OK) & np.isfinite(solution.chi2))):
        status[failed[_in_line(pick(block, failed), len(covariance_m2))]] = Status.AMBIGUOUS
    return status


def _in_line(block: Block, axes: int) -> Bools:
    """Mark the epochs whose anchors are collinear, by the eigenvalues of their scatter matrix."""
    used = block.weight > 0
    at_m = block.anchor_m[:axes]
    at_m = (at_m - (at_m * used).sum(axis=1, keepdims=True) / block.used) * used
    spread_m2 = np.linalg.eigvalsh(algebra.gram(at_m, at_m).T)
    return np.asarray(spread_m2[:, -2] <= _LINE_WIDTH**2 * spread_m2[:, -1])
