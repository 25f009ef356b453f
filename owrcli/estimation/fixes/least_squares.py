"""Weighted least squares on measurements. Fixes and tracks both stand on it; it knows no priors.

For an epoch at position p, with weights w = 1 / variance and anchors a:

    r = value - |p - a| - b                      residuals                                   (1)
    u = (p - a) / |p - a|                        rows of the Jacobian                        (2)
    b = sum(w (value - |p - a|)) / sum(w)        the best clock term, where that is free     (3)
    N = sum(w u u') - sum(w u) sum(w u)' / sum(w)    information, with b eliminated          (4)
    g = sum(w u r)                               minus half the gradient of chi-squared      (5)

A Gauss-Newton step is N^-1 g, and N^-1 is the covariance. Without a free clock term, b and the
second term of (4) are zero.

scipy's `least_squares` takes one epoch a call, which `make bench` finds tens of times slower.
"""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common import algebra
from owrcli.common.arrays import Bools, Floats
from owrcli.estimation.fixes.block import Block, pick
from owrcli.estimation.ranges import range_jacobian, range_m

# A step this short is taken and ends the search; what is left is about a fiftieth of it.
_LAST_STEP_M = 0.005
_MOST_STEPS = 40
# A step that raised chi-squared is taken back, and tried this many times shorter.
_BACKTRACK = 3.0


@dataclass(frozen=True)
class Linearisation:
    """Equations 1, 2, 4 and 5 at one position for each epoch."""

    residual_m: Floats
    jacobian: Floats
    chi2: Floats
    information: Floats
    gradient: Floats


def without_clock(residual_m: Floats, block: Block) -> Floats:
    """Take out, in place, what a free clock term explains (eq. 3)."""
    residual_m -= np.einsum("kn,kn->n", block.weight, residual_m) * block.clock_variance_m2
    return residual_m


def distances_m(block: Block, position_m: Floats) -> tuple[Floats, Floats]:
    """Return p - a, and its length."""
    towards_m = position_m[:, None] - block.anchor_m
    return towards_m, range_m(towards_m)


def chi2_at(block: Block, position_m: Floats) -> Floats:
    residual_m = without_clock(block.value_m - distances_m(block, position_m)[1], block)
    chi2: Floats = np.einsum("kn,kn->n", block.weight * residual_m, residual_m)
    return chi2


def linearise(block: Block, position_m: Floats, axes: int) -> Linearisation:
    """The first `axes` coordinates are unknown."""
    towards_m, distance_m = distances_m(block, position_m)
    residual_m = block.value_m - distance_m
    jacobian = range_jacobian(towards_m[:axes], distance_m, out=towards_m[:axes])  # eq. 2
    weighted_m = block.weight * without_clock(residual_m, block)  # eq. 1
    chi2 = np.einsum("kn,kn->n", weighted_m, residual_m)
    gradient = np.einsum("ikn,kn->in", jacobian, weighted_m)  # eq. 5
    return Linearisation(residual_m, jacobian, chi2, information(jacobian, block), gradient)


def information(jacobian: Floats, block: Block) -> Floats:
    """Equation 4."""
    weighted = jacobian * block.weight
    total = weighted.sum(axis=1)
    matrix = algebra.gram(weighted, jacobian)
    matrix -= total[:, None] * (total * block.clock_variance_m2)
    return matrix


def reduced_jacobian(jacobian: Floats, block: Block) -> Floats:
    """Return the Jacobian less its weighted mean, where a free clock term absorbs that."""
    mean = np.einsum("ikn,kn->in", jacobian, block.weight) * block.clock_variance_m2
    return np.asarray(jacobian - mean[:, None])


def leverage(jacobian: Floats, covariance_m2: Floats, block: Block) -> Floats:
    """Return the share of each measurement's own error that the solution absorbs: w u' N^-1 u."""
    reduced = reduced_jacobian(jacobian, block)
    spread_m2 = np.einsum("ikn,ijn,jkn->kn", reduced, covariance_m2, reduced)
    return np.asarray(np.clip(block.weight * (spread_m2 + block.clock_variance_m2), 0, 1))


def _step_m(at: Linearisation, longest_m: float) -> tuple[Floats, Floats]:
    """Return the Gauss-Newton step, cut to `longest_m`, and its full length."""
    step_m = algebra.solve(algebra.cholesky(at.information), at.gradient)
    length_m = np.sqrt(np.einsum("in,in->n", step_m, step_m))
    return step_m * np.minimum(1, longest_m / (length_m + 1e-30)), length_m


def two_steps(
    block: Block, start_m: Floats, axes: int, longest_m: float
) -> tuple[Floats, Linearisation, Bools]:
    """Take two plain steps, which settle nearly every epoch. Returns what `gauss_newton` does."""
    position_m = start_m.copy()
    position_m[:axes] += _step_m(linearise(block, position_m, axes), longest_m)[0]
    at = linearise(block, position_m, axes)
    step_m, length_m = _step_m(at, longest_m)
    position_m[:axes] += step_m
    # A last step is too short to need a new linearisation.
    left_m = without_clock(at.residual_m - np.einsum("ikn,in->kn", at.jacobian, step_m), block)
    chi2 = np.maximum(at.chi2 - np.einsum("in,in->n", at.gradient, step_m), 0)
    return position_m, replace(at, residual_m=left_m, chi2=chi2), length_m < _LAST_STEP_M


def gauss_newton(
    whole: Block, start_m: Floats, axes: int, longest_m: float
) -> tuple[Floats, Linearisation, Bools]:
    """Return the nearest minimum, the linearisation there, and whether it converged."""
    block, count = whole, start_m.shape[1]
    position_m, converged = start_m.copy(), np.zeros(count, dtype=bool)
    active, at_m = np.arange(count), start_m.copy()
    step_m: Floats = np.zeros((axes, count))
    best = np.full(count, np.inf)
    for _ in range(_MOST_STEPS):
        at = linearise(block, at_m, axes)
        ahead_m, length_m = _step_m(at, longest_m)
        if (climbed := at.chi2 > best).any():
            at_m[:axes] -= np.where(climbed, step_m, 0)
            ahead_m = np.where(climbed, step_m / _BACKTRACK, ahead_m)
            length_m = np.where(climbed, np.linalg.norm(step_m, axis=0), length_m)
        step_m, best = ahead_m, np.minimum(best, at.chi2)
        at_m[:axes] += step_m
        position_m[:, active] = at_m
        arrived = length_m < _LAST_STEP_M
        # From further out than all the steps can carry, there is no way back to the site.
        lost = (length_m > longest_m) & (np.abs(at_m[:axes]).max(axis=0) > _MOST_STEPS * longest_m)
        if (done := arrived | lost).any():
            converged[active[arrived]] = True
            if len(going := np.flatnonzero(~done)) == 0:
                break
            block, active, best = pick(block, going), active[going], best[going]
            at_m, step_m = at_m.take(going, axis=1), step_m.take(going, axis=1)
    return position_m, linearise(whole, position_m, axes), converged
