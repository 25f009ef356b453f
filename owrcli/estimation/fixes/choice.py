"""Choose between an epoch's two solutions, and notice when its measurements cannot."""

from dataclasses import dataclass

import numpy as np

from owrcli.common import algebra
from owrcli.common.arrays import Bools, Floats, Ints
from owrcli.common.robust import NOISE_SIGMAS, OUTLIER_SIGMAS
from owrcli.estimation.fixes.block import Block, pick, put
from owrcli.estimation.fixes.closed_form import bancroft
from owrcli.estimation.fixes.least_squares import Minimum, chi2_at, gauss_newton, two_steps
from owrcli.estimation.fixes.space import Space

# Differences in chi-squared. Two explanations tie unless one is twenty times likelier, as sure as a
# 95% bound claims to be. A single fix is given only if it is a hundred times likelier.
TIE = 6.0
DECISIVE = 9.2
# Further than this from where a tag may be (in sigmas squared), a solution is not allowed.
MAX_VIOLATION = OUTLIER_SIGMAS**2
# A solution that is not allowed costs this much more, so that any that is allowed beats it.
_FORBIDDEN_COST = 1e12
# Two answers for a tag's position that are closer than this, or than the noise of both, are one.
SAME_PLACE_M = 0.3
# Rougher answers, such as a single fix beside a track, differ only beyond twice that.
ELSEWHERE_M = 2 * SAME_PLACE_M
# Geometry that is worse conditioned than this needs float64.
_MOST_CONDITION = 1e4
# For speed, a second start is not followed if it is this close to the first along every axis.
_SAME_START_M = 0.3
# Nor is it if it is hopeless. A start is rough, so that takes a chi-squared of this many times the
# first's, and this much more.
_HOPELESS_RATIO = 30.0
_HOPELESS_CHI2 = 300.0


@dataclass(frozen=True)
class Solution:
    """The least squares solution of each epoch of a block. The last axis counts the epochs."""

    position_m: Floats
    weight: Floats  # the block's, with 0 for the measurements that were left out
    residual_m: Floats
    jacobian: Floats
    chi2: Floats
    information: Floats
    covariance_m2: Floats
    violation: Floats  # how far from where a tag may be, in sigmas squared
    converged: Bools
    dof: Ints  # degrees of freedom: how many more measurements there are than unknowns
    ambiguous: Bools  # another solution fits as well
    rival_m: Floats  # that one, even if the sigmas cover it; NaN if there is none

    @property
    def allowed(self) -> Bools:
        """Marks the solutions that are within a few sigmas of where a tag may be."""
        return self.violation <= MAX_VIOLATION

    @property
    def cost(self) -> Floats:
        """Chi-squared plus the violation. Anything allowed costs less than anything that is not."""
        cost: Floats = self.chi2 + np.where(self.allowed, self.violation, _FORBIDDEN_COST)
        return cost


@dataclass(frozen=True)
class _Starts:
    """Each epoch's two closed-form positions. The first fits better."""

    first_m: Floats
    second_m: Floats
    needs_second: Bools  # the second is somewhere else, and not hopeless


def solve(block: Block, space: Space) -> Solution:
    """Return each epoch's best allowed solution, using all its measurements that have weight."""
    starts = _starts(block, space)
    count = len(starts.needs_second)
    every = np.arange(count)
    twice = np.flatnonzero(starts.needs_second)
    # Few epochs cost by the step and not by their number, so both starts go side by side.
    starts_m = np.hstack([starts.first_m, starts.second_m[:, twice]])
    both = solve_from(pick(block, np.append(every, twice)), starts_m, space)
    best = pick(both, every)
    first = pick(both, twice)
    second = pick(both, count + np.arange(len(twice)))

    prior_gain = space.prior_chi2(first.position_m) - space.prior_chi2(second.position_m)
    gain = first.cost - second.cost + prior_gain
    second_wins = gain > 0
    put(best, twice[second_wins], pick(second, second_wins))

    # With no degree of freedom both fit exactly, and the prior alone decides. That is better than
    # letting rounding choose, but it is a guess, so it is no evidence against a tie.
    evidence = np.where(first.dof == 0, gain - prior_gain, gain)
    tied = (np.abs(evidence) < DECISIVE) & first.allowed & second.allowed
    distinct = differ(first, second.position_m) & differ(second, first.position_m)
    best.ambiguous[twice] = tied & distinct
    apart_m = np.linalg.norm(first.position_m - second.position_m, axis=0)
    has_rival = tied & (apart_m > SAME_PLACE_M)
    loser_m = np.where(second_wins, first.position_m, second.position_m)
    best.rival_m[:, twice[has_rival]] = loser_m[:, has_rival]
    return best


def solve_quickly(block: Block, space: Space) -> tuple[Solution, Bools]:
    """Return solutions, and a mark on those that `solve` would not improve: usually nearly all."""
    starts = _starts(block, space)
    minimum = two_steps(block, starts.first_m, space.axes, space.radius_m)
    solution = as_solution(block, space, minimum)
    condition = algebra.trace(solution.covariance_m2) * algebra.trace(solution.information)
    final = solution.converged & solution.allowed & (condition < _MOST_CONDITION)
    final &= space.is_near(solution.position_m) & ~starts.needs_second
    if space.side:
        mirrored = space.depth_m(solution.position_m) < 0
        final &= ~mirrored
    return solution, final


def solve_from(block: Block, start_m: Floats, space: Space) -> Solution:
    """Return the solution that Gauss-Newton steps reach from each epoch's start."""
    return as_solution(block, space, gauss_newton(block, start_m, space.axes, space.radius_m))


def as_solution(block: Block, space: Space, minimum: Minimum) -> Solution:
    """Return the minimum with its covariance and its violation, and with no rival yet."""
    at = minimum.linearisation
    covariance_m2 = algebra.inverse(at.information)
    return Solution(
        position_m=minimum.position_m,
        weight=block.weight.copy(),
        residual_m=at.residual_m,
        jacobian=at.jacobian,
        chi2=at.chi2,
        information=at.information,
        covariance_m2=covariance_m2,
        violation=space.violation(minimum.position_m, covariance_m2),
        converged=minimum.converged,
        dof=block.degrees_of_freedom(space.axes),
        ambiguous=np.zeros(len(at.chi2), dtype=bool),
        rival_m=np.full_like(minimum.position_m, np.nan),
    )


def differ(solution: Solution, other_m: Floats, least_m: float = SAME_PLACE_M) -> Bools:
    """Mark the other positions that are far from the solution, both in metres and in its sigmas."""
    axes = len(solution.jacobian)
    apart_m = (solution.position_m - other_m)[:axes]
    far: Bools = np.linalg.norm(apart_m, axis=0) > least_m
    return far & (algebra.quadratic(solution.information, apart_m) > (2 * NOISE_SIGMAS) ** 2)


def _starts(block: Block, space: Space) -> _Starts:
    one_m, other_m = (space.folded(root_m) for root_m in bancroft(block, space))
    one_chi2 = chi2_at(block, one_m)
    other_chi2 = chi2_at(block, other_m)
    one_is_better = one_chi2 <= other_chi2
    first_m = np.where(one_is_better, one_m, other_m)
    second_m = np.where(one_is_better, other_m, one_m)
    hopeless_chi2 = _HOPELESS_RATIO * np.minimum(one_chi2, other_chi2) + _HOPELESS_CHI2
    may_fit = np.maximum(one_chi2, other_chi2) < hopeless_chi2
    is_elsewhere = np.abs(second_m - first_m).max(axis=0) > _SAME_START_M
    return _Starts(first_m, second_m, needs_second=is_elsewhere & may_fit)
