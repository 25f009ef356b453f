"""Fault detection and exclusion: test each fix's residuals, and leave out what does not belong.

A blocked path only ever arrives late, so a late anchor is a far likelier explanation than an
early one, and a tag among the anchors is likelier than one far outside them.
"""

from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints, changes, group_places, order_by
from owrcli.estimation.fixes.block import Block, pick, put
from owrcli.estimation.fixes.choice import DECISIVE, ELSEWHERE_M, TIE, Solution, differ, solve
from owrcli.estimation.fixes.least_squares import leverage
from owrcli.estimation.fixes.space import Space

# The share of sound fixes that fail the test.
FALSE_ALARMS = 1e-3
# A residual that keeps less of its error than this shows only rounding.
LEAST_REDUNDANCY = 0.02
# What it costs, in chi-squared, to leave out an anchor. Even a late one must gain decisively.
_LATE_COST = DECISIVE
_EARLY_COST = 25.0
# Beyond the anchors, an explanation costs one unit of chi-squared at a metre plus this share of
# the site's size. That grows with the distance squared, up to this cost.
_OUTSIDE_SHARE = 0.05
_MOST_OUTSIDE_COST = 25.0
# For speed, the search leaves out at most this many anchors. At each step it tries this many, and
# follows up this many of the best tries.
_MOST_LEFT_OUT = 4
SUSPECTS = 8
_BEAM = 3
# For memory, since each epoch is copied for each of its tries.
_EPOCHS_AT_ONCE = 1024


@dataclass(frozen=True)
class _Tries:
    """The explanations that one step of the search has tried."""

    epoch: Ints
    cost: Floats
    position_m: Floats


def misfit(chi2: Floats, dof: Ints) -> Floats:
    """Return chi-squared over the most that the test passes, or 0 where there is no test.

    The quantile is Wilson and Hilferty's, since scipy.special would add 60 ms to every start. With
    k degrees of freedom, and z the normal distribution's quantile,

        limit = k (1 - 2 / (9 k) + z sqrt(2 / (9 k)))^3
    """
    k = np.arange(1, np.max(dof, initial=0) + 1)
    spread = 2 / (9 * k)
    root = 1 - spread + NormalDist().inv_cdf(1 - FALSE_ALARMS) * np.sqrt(spread)
    limit_by_dof = np.append(1, k * root * root * root)
    return np.where(dof > 0, chi2 / limit_by_dof.take(dof, mode="clip"), 0)


def needs_exclusion(solution: Solution) -> Bools:
    """Mark the fixes that leaving an anchor out might mend."""
    fails = (misfit(solution.chi2, solution.dof) > 1) | ~solution.allowed
    can_spare_one = solution.dof > 1
    return np.asarray(fails & can_spare_one)


def solve_with_exclusion(block: Block, space: Space) -> Solution:
    """Return each epoch's best solution, with anchors left out where that is likelier."""
    best = solve(block, space)
    failed = np.flatnonzero(needs_exclusion(best))
    for start in range(0, len(failed), _EPOCHS_AT_ONCE):
        epochs = failed[start : start + _EPOCHS_AT_ONCE]
        put(best, epochs, _search(pick(block, epochs), pick(best, epochs), space))
    return best


def _search(block: Block, best: Solution, space: Space) -> Solution:
    """Improve `best` by a beam search, which leaves out one anchor after another.

    Each step follows up the few best tries of each epoch that is not yet explained.
    """
    count = len(best.chi2)
    heard = block.weight > 0
    best_cost, _ = _cost(best, heard, space)
    epoch: Ints = np.arange(count)  # of each parent, and then of each try
    parents = pick(best, epoch)
    tried = []
    for _ in range(_MOST_LEFT_OUT):
        parent, weight = _without_one(pick(block, epoch), parents)
        epoch = epoch[parent]
        solution = solve(replace(pick(block, epoch), weight=weight), space)
        cost, only_late = _cost(solution, heard[:, epoch], space)
        tried.append(_Tries(epoch, cost, solution.position_m))

        order = order_by(epoch, cost)
        is_cheapest = changes(epoch[order])
        cheapest = order[is_cheapest]
        winners = cheapest[cost[cheapest] < best_cost[epoch[cheapest]]]
        put(best, epoch[winners], pick(solution, winners))
        best_cost[epoch[winners]] = cost[winners]

        passes = misfit(solution.chi2, solution.dof) <= 1
        explained = np.zeros(count, dtype=bool)
        explained[epoch[winners]] = (passes & only_late & solution.allowed)[winners]
        can_go_on = ~explained[epoch[order]] & (solution.dof[order] > 2)
        beam = order[(group_places(is_cheapest) < _BEAM) & can_go_on]
        if len(beam) == 0:
            break
        epoch = epoch[beam]
        parents = pick(solution, beam)
    for tries in tried:
        _note_rivals(best, best_cost, tries)
    return best


def _cost(solution: Solution, heard: Bools, space: Space) -> tuple[Floats, Bools]:
    """Return how unlikely each explanation is, and whether it has only late anchors left out.

    An explanation is a choice of anchors to leave out, with the solution of the rest.
    """
    is_left_out = heard & (solution.weight == 0)
    left_out = np.count_nonzero(is_left_out, axis=0)
    early = np.count_nonzero(is_left_out & (solution.residual_m < 0), axis=0)
    outside_cost = (space.beyond_m(solution.position_m) / (1 + _OUTSIDE_SHARE * space.size_m)) ** 2
    cost = solution.cost + np.minimum(outside_cost, _MOST_OUTSIDE_COST)
    cost += _LATE_COST * (left_out - early) + _EARLY_COST * early
    # One degree of freedom is too weak a check on anything but a single late anchor.
    unchecked = (solution.dof < 2) & ((early > 0) | (left_out > 1))
    return np.where(unchecked, np.inf, cost), early == 0


def _without_one(block: Block, parents: Solution) -> tuple[Ints, Floats]:
    """Return the next tries, as each one's parent and its weights.

    A try leaves out one more of its parent's most suspect measurements. Suspicion is the
    studentised residual squared, doubled for a late one.
    """
    kept = replace(block, weight=parents.weight)
    redundancy = 1 - leverage(parents.jacobian, parents.covariance_m2, kept)
    suspicion = parents.residual_m**2 * parents.weight / (redundancy + 1e-3)
    suspicion = np.where(parents.residual_m > 0, 2 * suspicion, suspicion)
    suspicion = np.where(parents.weight > 0, suspicion, -1)
    suspect = np.argsort(-suspicion, axis=0)[:SUSPECTS]
    parent = np.broadcast_to(np.arange(len(parents.chi2)), suspect.shape)
    in_use = parents.weight[suspect, parent] > 0
    suspect = suspect[in_use]
    parent = parent[in_use]
    weight = parents.weight.take(parent, axis=1)
    weight[suspect, np.arange(len(parent))] = 0
    return parent, weight


def _note_rivals(best: Solution, best_cost: Floats, tries: _Tries) -> None:
    """Mark `best` as ambiguous, in place, where a try ties with it and lies elsewhere."""
    tied = np.flatnonzero(tries.cost < best_cost[tries.epoch] + TIE)
    is_elsewhere = differ(pick(best, tries.epoch[tied]), tries.position_m[:, tied], ELSEWHERE_M)
    rivals = tied[is_elsewhere]
    best.ambiguous[tries.epoch[rivals]] = True
    best.rival_m[:, tries.epoch[rivals]] = tries.position_m[:, rivals]
