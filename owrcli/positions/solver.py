"""Maximum-likelihood positions: a closed-form start, then damped Gauss-Newton steps.

The unknowns are the position and the send time. The send time is eliminated at every step.
"""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.arrays import Bools, Floats
from owrcli.positions import algebra
from owrcli.positions.block import Block, pick
from owrcli.positions.space import Space

# A step this short is taken and ends the search; what is left is about a fiftieth of it.
_LAST_STEP_M = 0.005
_MOST_STEPS = 40
# The closed form fails if the anchors' plane passes through its origin. This one is in no plane
# that anyone would build.
_ASKEW = np.array([0.31, 0.17, 0.07])


@dataclass(frozen=True)
class Slope:
    """The problem at one position: each arrival's misfit, and the unit vector from its anchor."""

    residual_m: Floats
    unit: Floats
    cost: Floats
    normal: Floats
    pull: Floats


def _centred(residual_m: Floats, block: Block) -> Floats:
    """Take out, in place, what the send time explains."""
    residual_m -= np.einsum("kn,kn->n", block.weight, residual_m) / block.total
    return residual_m


def _misfit(block: Block, position_m: Floats) -> tuple[Floats, Floats, Floats]:
    towards_m = position_m[:, None] - block.at_m
    distance_m = np.einsum("ikn,ikn->kn", towards_m, towards_m)
    np.sqrt(distance_m, out=distance_m)
    return _centred(block.range_m - distance_m, block), towards_m, distance_m


def cost_at(block: Block, position_m: Floats) -> Floats:
    """Return chi-squared."""
    residual_m = _misfit(block, position_m)[0]
    cost: Floats = np.einsum("kn,kn->n", block.weight * residual_m, residual_m)
    return cost


def slope_at(block: Block, position_m: Floats, free: int) -> Slope:
    residual_m, towards_m, distance_m = _misfit(block, position_m)
    distance_m += 1e-9
    unit = towards_m[:free]
    unit *= np.reciprocal(distance_m, out=distance_m)
    weighted_m = block.weight * residual_m
    cost = np.einsum("kn,kn->n", weighted_m, residual_m)
    pull = np.einsum("ikn,kn->in", unit, weighted_m)
    return Slope(residual_m, unit, cost, normal_matrix(unit, block.weight, block.total), pull)


def normal_matrix(unit: Floats, weight: Floats, total: Floats) -> Floats:
    """Return the information on the position, once the send time has had its share."""
    weighted = unit * weight
    mean = weighted.sum(axis=1)
    normal: Floats = algebra.gram(weighted, unit) - mean[:, None] * (mean / total)
    return normal


def closed_form(block: Block, space: Space) -> tuple[Floats, Floats]:
    """Return the two positions that solve the squared range equations (Bancroft 1985)."""
    free, total = space.free, block.total
    rows = np.concatenate([block.at_m[:free], block.range_m[None]])
    centre_m = np.einsum("ikn,kn->in", rows, block.weight) / total
    lever_m = min(space.size_m, 20.0) / 2
    centre_m += lever_m * np.append(space.thinnest + _ASKEW[:free], -0.83)[:, None]
    rows -= centre_m[:, None]
    half_m2 = np.einsum("ikn,ikn->kn", rows[:free], rows[:free]) - rows[free] ** 2
    if free == 2:
        half_m2 += (block.at_m[2] - float(space.height_m)) ** 2
    weighted = rows * block.weight
    right = np.stack([np.einsum("ikn,kn->in", weighted, half_m2) / 2, weighted.sum(axis=1)], axis=1)
    base, along = algebra.solve(algebra.cholesky(algebra.gram(weighted, rows)), right).swapaxes(
        0, 1
    )

    def lorentz(one: Floats, other: Floats) -> Floats:
        product: Floats = np.einsum("in,in->n", one[:free], other[:free]) - one[free] * other[free]
        return product

    a, b, c = lorentz(along, along), lorentz(base, along) - 1, lorentz(base, base)
    # Noise can leave no real root. The same distance either side of the vertex then starts well.
    root = np.sqrt(np.abs(b * b - a * c))
    starts_m = np.full((2, 3, len(total)), space.height_m, total.dtype)
    for start_m, sign in zip(starts_m, (1, -1), strict=True):
        amount = (sign * root - b) / np.where(a == 0, 1e-30, a)
        found_m = np.clip(base[:free] + amount * along[:free], -1e4, 1e4)
        start_m[:free] = found_m + centre_m[:free]
    return starts_m[0], starts_m[1]


def _step_m(slope: Slope, space: Space) -> tuple[Floats, Floats]:
    """Return the Gauss-Newton step, cut to half the site, and its full length."""
    step_m = algebra.solve(algebra.cholesky(slope.normal), slope.pull)
    length_m = np.sqrt(np.einsum("in,in->n", step_m, step_m))
    return step_m * np.minimum(1, space.size_m / 2 / (length_m + 1e-30)), length_m


def polish(block: Block, start_m: Floats, space: Space) -> tuple[Floats, Slope, Bools]:
    """Take two plain steps, which settle nearly every blink. Returns what `descend` does."""
    free, position_m = space.free, start_m.copy()
    position_m[:free] += _step_m(slope_at(block, position_m, free), space)[0]
    slope = slope_at(block, position_m, free)
    step_m, length_m = _step_m(slope, space)
    position_m[:free] += step_m
    # A last step is too short to need a new slope.
    left_m = _centred(slope.residual_m - np.einsum("ikn,in->kn", slope.unit, step_m), block)
    cost = np.maximum(slope.cost - np.einsum("in,in->n", slope.pull, step_m), 0)
    return position_m, replace(slope, residual_m=left_m, cost=cost), length_m < _LAST_STEP_M


def descend(whole: Block, start_m: Floats, space: Space) -> tuple[Floats, Slope, Bools]:
    """Return the nearest minimum, the slope there, and whether it was reached.

    A step that climbs is taken back and shortened.
    """
    block = whole
    free, count = space.free, start_m.shape[1]
    position_m, settled = start_m.copy(), np.zeros(count, dtype=bool)
    active, at_m = np.arange(count), start_m.copy()
    step_m: Floats = np.zeros((free, count))
    best = np.full(count, np.inf)
    for _ in range(_MOST_STEPS):
        slope = slope_at(block, at_m, free)
        ahead_m, length_m = _step_m(slope, space)
        climbed = slope.cost > best
        if climbed.any():
            at_m[:free] -= np.where(climbed, step_m, 0)
            ahead_m = np.where(climbed, step_m / 3, ahead_m)
            length_m = np.where(climbed, 3 * np.linalg.norm(ahead_m, axis=0), length_m)
        step_m, best = ahead_m, np.minimum(best, slope.cost)
        at_m[:free] += step_m
        done = length_m < _LAST_STEP_M
        position_m[:, active] = at_m
        if done.any():
            settled[active[done]] = True
            going = np.flatnonzero(~done)
            if len(going) == 0:
                break
            block, active, best = pick(block, going), active[going], best[going]
            at_m, step_m = at_m.take(going, axis=1), step_m.take(going, axis=1)
    return position_m, slope_at(whole, position_m, free), settled
