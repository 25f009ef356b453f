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
# An epoch that needs more steps than this has not converged.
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


@dataclass(frozen=True)
class Minimum:
    """Where each epoch's steps ended, and whether the last one was short enough to stop on."""

    position_m: Floats
    linearisation: Linearisation
    converged: Bools


def without_clock(residual_m: Floats, block: Block) -> Floats:
    """Take out, in place, what a free clock term explains (eq. 3)."""
    residual_m -= np.einsum("kn,kn->n", block.weight, residual_m) * block.clock_variance_m2
    return residual_m


def distances_m(block: Block, position_m: Floats) -> tuple[Floats, Floats]:
    """Return p - a, and its length."""
    towards_m = position_m[:, None] - block.anchor_m
    return towards_m, range_m(towards_m)


def chi2_at(block: Block, position_m: Floats) -> Floats:
    """Return each epoch's chi-squared, sum(w r^2), with the best clock term for that position."""
    distance_m = distances_m(block, position_m)[1]
    residual_m = without_clock(block.value_m - distance_m, block)
    chi2: Floats = np.einsum("kn,kn->n", block.weight * residual_m, residual_m)
    return chi2


def linearise(block: Block, position_m: Floats, axes: int) -> Linearisation:
    """Return the least squares at these positions, whose first `axes` coordinates are unknown."""
    towards_m, distance_m = distances_m(block, position_m)
    residual_m = block.value_m - distance_m
    jacobian = range_jacobian(towards_m[:axes], distance_m, in_place=True)  # eq. 2
    weighted_m = block.weight * without_clock(residual_m, block)  # eq. 1
    chi2 = np.einsum("kn,kn->n", weighted_m, residual_m)
    gradient = np.einsum("ikn,kn->in", jacobian, weighted_m)  # eq. 5
    return Linearisation(
        residual_m=residual_m,
        jacobian=jacobian,
        chi2=chi2,
        information=information(jacobian, block),
        gradient=gradient,
    )


def information(jacobian: Floats, block: Block) -> Floats:
    """Return N for each epoch (eq. 4)."""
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


def two_steps(block: Block, start_m: Floats, axes: int, longest_m: float) -> Minimum:
    """Take two plain Gauss-Newton steps, which settle nearly every epoch."""
    position_m = start_m.copy()
    step_m, _ = _step_m(linearise(block, position_m, axes), longest_m)
    position_m[:axes] += step_m
    at = linearise(block, position_m, axes)
    step_m, length_m = _step_m(at, longest_m)
    position_m[:axes] += step_m
    # A last step is too short to need a new linearisation.
    residual_m = without_clock(at.residual_m - np.einsum("ikn,in->kn", at.jacobian, step_m), block)
    chi2 = np.maximum(at.chi2 - np.einsum("in,in->n", at.gradient, step_m), 0)
    at = replace(at, residual_m=residual_m, chi2=chi2)
    return Minimum(position_m, at, converged=length_m < _LAST_STEP_M)


def gauss_newton(block: Block, start_m: Floats, axes: int, longest_m: float) -> Minimum:
    """Return the minimum of chi-squared nearest each start, by steps of at most `longest_m`."""
    count = start_m.shape[1]
    position_m = start_m.copy()
    converged = np.zeros(count, dtype=bool)
    # These hold only the epochs that are still moving.
    active = np.arange(count)
    active_block = block
    active_m = start_m.copy()
    step_m: Floats = np.zeros((axes, count))
    least_chi2 = np.full(count, np.inf)
    for _ in range(_MOST_STEPS):
        at = linearise(active_block, active_m, axes)
        next_step_m, length_m = _step_m(at, longest_m)
        climbed = at.chi2 > least_chi2
        if climbed.any():
            active_m[:axes] -= np.where(climbed, step_m, 0)
            next_step_m = np.where(climbed, step_m / _BACKTRACK, next_step_m)
            length_m = np.where(climbed, np.linalg.norm(step_m, axis=0), length_m)
        step_m = next_step_m
        least_chi2 = np.minimum(least_chi2, at.chi2)
        active_m[:axes] += step_m
        position_m[:, active] = active_m

        arrived = length_m < _LAST_STEP_M
        # From further out than all the steps can carry, there is no way back to the site.
        out_of_reach = np.abs(active_m[:axes]).max(axis=0) > _MOST_STEPS * longest_m
        done = arrived | (out_of_reach & (length_m > longest_m))
        if not done.any():
            continue
        converged[active[arrived]] = True
        going = np.flatnonzero(~done)
        if len(going) == 0:
            break
        active = active[going]
        active_block = pick(active_block, going)
        active_m = active_m.take(going, axis=1)
        step_m = step_m.take(going, axis=1)
        least_chi2 = least_chi2[going]
    return Minimum(position_m, linearise(block, position_m, axes), converged)
