"""Choose between an epoch's two solutions, and notice when its measurements cannot."""

from dataclasses import dataclass

import numpy as np

from owrcli.common import algebra
from owrcli.common.arrays import Bools, Floats, Ints
from owrcli.common.robust import NOISE_SIGMAS, OUTLIER_SIGMAS
from owrcli.estimation.fixes.block import Block, pick, put
from owrcli.estimation.fixes.closed_form import bancroft
from owrcli.estimation.fixes.least_squares import Linearisation, chi2_at, gauss_newton, two_steps
from owrcli.estimation.fixes.space import Space

# Differences in chi-squared. Two explanations tie unless one is twenty times likelier, as sure as a
# 95% bound claims to be. A single fix is given only if it is a hundred times likelier.
TIE = 6.0
DECISIVE = 9.2
# Further than this from where a tag may be (in sigmas squared), a solution is not allowed.
MAX_VIOLATION = OUTLIER_SIGMAS**2
# Solutions closer than this, or than the noise of both, are the same answer.
SAME_PLACE_M = 0.3
# Rougher answers, such as a single fix beside a track, differ only beyond twice that.
ELSEWHERE_M = 2 * SAME_PLACE_M
# Geometry that is worse conditioned than this needs float64.
_MOST_CONDITION = 1e4
# A start is rough, so the second is passed over only if its chi-squared is this many times the
# first's, and this much more.
_HOPELESS_RATIO = 30.0
_HOPELESS_CHI2 = 300.0


@dataclass(frozen=True)
class Solution:
    """`weight` is the block's, less what was left out."""

    position_m: Floats
    weight: Floats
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
        return self.violation <= MAX_VIOLATION

    @property
    def cost(self) -> Floats:
        """Lower is better, and anything allowed beats anything that is not."""
        cost: Floats = self.chi2 + np.where(self.allowed, self.violation, 1e12)
        return cost


def as_solution(
    block: Block, space: Space, position_m: Floats, at: Linearisation, converged: Bools
) -> Solution:
    covariance_m2 = algebra.inverse(at.information)
    return Solution(
        position_m=position_m,
        weight=block.weight.copy(),
        residual_m=at.residual_m,
        jacobian=at.jacobian,
        chi2=at.chi2,
        information=at.information,
        covariance_m2=covariance_m2,
        violation=space.violation(position_m, covariance_m2),
        converged=converged,
        dof=block.degrees_of_freedom(space.axes),
        ambiguous=np.zeros(len(converged), dtype=bool),
        rival_m=np.full_like(position_m, np.nan),
    )


def differ(one: Solution, other_m: Floats, least_m: float = SAME_PLACE_M) -> Bools:
    """Mark the positions that are far from `one`, both in metres and in its sigmas."""
    apart_m = (one.position_m - other_m)[: len(one.jacobian)]
    far: Bools = np.linalg.norm(apart_m, axis=0) > least_m
    return far & (algebra.quadratic(one.information, apart_m) > (2 * NOISE_SIGMAS) ** 2)


def solve_from(block: Block, start_m: Floats, space: Space) -> Solution:
    return as_solution(block, space, *gauss_newton(block, start_m, space.axes, space.radius_m))


def _starts(block: Block, space: Space) -> tuple[Floats, Floats, Bools, Bools]:
    """Return the better start, the other, whether that is elsewhere, and whether it may fit."""
    one_m, other_m = (space.folded(root_m) for root_m in bancroft(block, space))
    one, other = chi2_at(block, one_m), chi2_at(block, other_m)
    first_m = np.where(one <= other, one_m, other_m)
    second_m = np.where(one <= other, other_m, one_m)
    may_fit = np.maximum(one, other) < _HOPELESS_RATIO * np.minimum(one, other) + _HOPELESS_CHI2
    return first_m, second_m, np.abs(second_m - first_m).max(axis=0) > SAME_PLACE_M, may_fit


def solve_quickly(block: Block, space: Space) -> tuple[Solution, Bools]:
    """Return solutions, and a mark on those that `solve` would not improve: usually nearly all."""
    first_m, _, apart, may_fit = _starts(block, space)
    solution = as_solution(block, space, *two_steps(block, first_m, space.axes, space.radius_m))
    condition = algebra.trace(solution.covariance_m2) * algebra.trace(solution.information)
    settled = solution.converged & solution.allowed & (condition < _MOST_CONDITION)
    among = space.is_near(solution.position_m)
    mirrored = space.depth_m(solution.position_m) < 0 if space.side else False
    return solution, settled & among & ~(mirrored | (apart & may_fit))


def solve(block: Block, space: Space) -> Solution:
    """Return each epoch's best allowed solution, using all its measurements that have weight."""
    first_m, second_m, apart, may_fit = _starts(block, space)
    # Few epochs cost by the step and not by their number, so both starts go side by side.
    count, twice = len(apart), np.flatnonzero(may_fit & apart)
    starts_m = np.hstack([first_m, second_m[:, twice]])
    both = solve_from(pick(block, np.append(np.arange(count), twice)), starts_m, space)
    best, other = pick(both, np.arange(count)), pick(both, count + np.arange(len(twice)))
    one = pick(best, twice)
    prior = space.prior_chi2(one.position_m) - space.prior_chi2(other.position_m)
    gain = one.cost - other.cost + prior
    put(best, twice[gain > 0], pick(other, gain > 0))
    # With no degree of freedom both fit exactly, and the prior alone decides. That is better than
    # letting rounding choose, but it is a guess, so it is no evidence against a tie.
    close = (np.abs(gain - prior * (one.dof == 0)) < DECISIVE) & one.allowed & other.allowed
    best.ambiguous[twice] = close & differ(one, other.position_m) & differ(other, one.position_m)
    close &= np.linalg.norm(one.position_m - other.position_m, axis=0) > SAME_PLACE_M
    loser_m = np.where(gain > 0, one.position_m, other.position_m)
    best.rival_m[:, twice[close]] = loser_m[:, close]
    return best
