"""Choose between a blink's two solutions, and notice when the arrivals cannot."""

from dataclasses import dataclass

import numpy as np

from owrcli.arrays import Bools, Floats, Ints
from owrcli.positions import algebra
from owrcli.positions.block import Block, pick, put
from owrcli.positions.solver import closed_form, cost_at, descend, polish
from owrcli.positions.space import Space

# A solution must fit better by this much chi-squared to be a hundred times likelier.
DECISIVE = 9.2
# Further than this from where a tag may be (in sigmas squared), a solution is not allowed.
MAX_TRESPASS = 16.0
# Solutions closer than this, or than six sigmas, are the same answer.
SAME_PLACE_M = 0.3
_SAME_PLACE_SIGMAS = 6.0
# Geometry that is worse conditioned than this needs float64.
_MOST_CONDITION = 1e4


@dataclass(frozen=True)
class Solution:
    """`weight` is the block's, less what was left out. `rivalled`: another fits as well."""

    position_m: Floats
    weight: Floats
    residual_m: Floats
    unit: Floats
    cost: Floats
    normal: Floats
    covariance_m2: Floats
    trespass: Floats
    settled: Bools
    spare: Ints  # how many more arrivals there are than unknowns
    rivalled: Bools

    def levers(self) -> Floats:
        """Return the unit vectors less their weighted mean, which the send time absorbs."""
        share = self.weight / self.weight.sum(axis=0)
        return np.asarray(self.unit - np.einsum("ikn,kn->in", self.unit, share)[:, None])

    @property
    def allowed(self) -> Bools:
        return self.trespass <= MAX_TRESPASS

    @property
    def score(self) -> Floats:
        """Lower is better, and anything allowed beats anything that is not."""
        score: Floats = self.cost + np.where(self.allowed, self.trespass, 1e12)
        return score


def differ(one: Solution, other_m: Floats, least_m: float = SAME_PLACE_M) -> Bools:
    apart_m = (one.position_m - other_m)[: len(one.unit)]
    far: Bools = np.linalg.norm(apart_m, axis=0) > least_m
    return far & (algebra.quadratic(one.normal, apart_m) > _SAME_PLACE_SIGMAS**2)


def solve_from(block: Block, start_m: Floats, space: Space, quickly: bool = False) -> Solution:
    position_m, slope, settled = (polish if quickly else descend)(block, start_m, space)
    covariance_m2 = algebra.inverse(slope.normal)
    return Solution(
        *(position_m, block.weight.copy(), slope.residual_m, slope.unit, slope.cost, slope.normal),
        *(covariance_m2, space.trespass(position_m, covariance_m2), settled),
        spare=block.used - space.free - 1,
        rivalled=np.zeros(len(settled), dtype=bool),
    )


def _starts(block: Block, space: Space) -> tuple[Floats, Floats, Bools, Bools]:
    """Return the better start, the other, and whether that is elsewhere and has a hope."""
    one_m, other_m = (space.folded(root_m) for root_m in closed_form(block, space))
    one, other = cost_at(block, one_m), cost_at(block, other_m)
    first_m, second_m = (
        np.where(one <= other, one_m, other_m),
        np.where(one <= other, other_m, one_m),
    )
    # A start is rough, so the second gets its turn unless it is hopeless.
    hopeful = np.maximum(one, other) < 30 * np.minimum(one, other) + 300
    return first_m, second_m, np.abs(second_m - first_m).max(axis=0) > SAME_PLACE_M, hopeful


def _astray(found: Solution, space: Space) -> Bools:
    far = space.beyond_m(found.position_m) > space.size_m / 4
    return np.asarray(~found.settled | ~found.allowed | far)


def solve_quickly(block: Block, space: Space) -> tuple[Solution, Bools]:
    """Return solutions, and a mark on those that `solve` would not improve: usually nearly all."""
    first_m, _, apart, hopeful = _starts(block, space)
    found = solve_from(block, first_m, space, quickly=True)
    weak = ~(np.trace(found.covariance_m2) * np.trace(found.normal) < _MOST_CONDITION)
    mirrored = space.depth_m(found.position_m) < 0 if space.side else False
    return found, ~(_astray(found, space) | mirrored | weak | (apart & hopeful))


def solve(block: Block, space: Space) -> Solution:
    """Return each blink's best allowed solution, using all its arrivals that have weight."""
    first_m, second_m, apart, hopeful = _starts(block, space)
    best = solve_from(block, first_m, space)

    def challenge(blinks: Bools, start_m: Floats) -> None:
        if len(chosen := np.flatnonzero(blinks)) == 0:
            return
        held, found = pick(best, chosen), solve_from(pick(block, chosen), start_m[:, chosen], space)
        # With nothing to spare, the prior alone would decide, and that is a guess.
        prior = space.unlikeliness(held.position_m) - space.unlikeliness(found.position_m)
        gain = held.score - found.score + prior * (held.spare > 0)
        close = (np.abs(gain) < DECISIVE) & held.allowed & found.allowed
        rivalled = close & differ(held, found.position_m) & differ(found, held.position_m)
        put(best, chosen[gain > 0], pick(found, gain > 0))
        best.rivalled[chosen] = rivalled | (held.rivalled & (gain < DECISIVE))

    challenge((hopeful | ~best.allowed) & apart, second_m)
    if space.side:
        challenge(space.depth_m(best.position_m) < 0, space.folded(best.position_m))
    # Both starts can be poor when an arrival is wrong. Then try from among the anchors.
    if (astray := _astray(best, space)).any():
        middle_m = np.einsum("ikn,kn->in", block.at_m, block.weight) / block.total
        middle_m[space.free :] = space.height_m
        challenge(astray, space.clipped(space.folded(middle_m)))
    return best
