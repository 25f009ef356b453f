"""Fault detection and exclusion: test each fix's residuals, and leave out what does not belong.

A blocked path only ever arrives late, so a late anchor is a far likelier explanation than an
early one, and a tag among the anchors is likelier than one far outside them.
"""

from dataclasses import replace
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
# Leaving out a late anchor must gain decisively, and an early one this much chi-squared.
_EARLY_COST = 25.0
# Beyond the anchors, an explanation loses one unit of chi-squared at a metre and this share of
# the site's size.
_OUTSIDE_SHARE = 0.05
# The search: how many anchors deep, how many to try at each step, how many tries to follow up.
_MOST_LEFT_OUT = 4
SUSPECTS = 8
_BEAM = 3
_EPOCHS_AT_ONCE = 1024


def misfit(chi2: Floats, dof: Ints) -> Floats:
    """Return chi-squared over the most that the test passes, or 0 where there is no test.

    The quantile is Wilson and Hilferty's: scipy.special would add 60 ms to every start.
    """
    tested = np.arange(1, np.max(dof, initial=0) + 1)
    spread = 2 / (9 * tested)
    root = 1 - spread + NormalDist().inv_cdf(1 - FALSE_ALARMS) * np.sqrt(spread)
    most = np.append(1, tested * root * root * root)
    return np.where(dof > 0, chi2 / most.take(dof, mode="clip"), 0)


def needs_exclusion(solution: Solution) -> Bools:
    """Mark the fixes that leaving an anchor out might mend."""
    return np.asarray(
        ((misfit(solution.chi2, solution.dof) > 1) | ~solution.allowed) & (solution.dof > 1)
    )


def solve_with_exclusion(block: Block, space: Space) -> Solution:
    best = solve(block, space)
    failed = np.flatnonzero(needs_exclusion(best))
    for start in range(0, len(failed), _EPOCHS_AT_ONCE):
        epochs = failed[start : start + _EPOCHS_AT_ONCE]
        put(best, epochs, _search(pick(block, epochs), pick(best, epochs), space))
    return best


def _cost(solution: Solution, heard: Bools, space: Space) -> tuple[Floats, Bools]:
    """Return how unlikely each explanation is, and whether it has only late anchors left out.

    An explanation is a choice of anchors to leave out, with the solution of the rest.
    """
    out = heard & (solution.weight == 0)
    early = np.count_nonzero(out & (solution.residual_m < 0), axis=0)
    outside = (space.beyond_m(solution.position_m) / (1 + _OUTSIDE_SHARE * space.size_m)) ** 2
    cost = solution.cost + np.minimum(outside, _EARLY_COST)
    cost += DECISIVE * (out.sum(axis=0) - early) + _EARLY_COST * early
    # One degree of freedom is too weak a check on anything but a single late anchor.
    unchecked = (solution.dof < 2) & ((early > 0) | (out.sum(axis=0) > 1))
    return np.where(unchecked, np.inf, cost), early == 0


def _search(block: Block, best: Solution, space: Space) -> Solution:
    """Beam search: leave out one anchor after another, following each epoch's few best tries."""
    heard, count = block.weight > 0, len(best.chi2)
    best_cost = _cost(best, heard, space)[0]
    owner: Ints = np.arange(count)
    parents = pick(best, owner)
    tried: list[tuple[Ints, Floats, Floats]] = []
    for _ in range(_MOST_LEFT_OUT):
        parent, weight = _without_one(pick(block, owner), parents)
        owner = owner[parent]
        solution = solve(replace(pick(block, owner), weight=weight), space)
        cost, all_late = _cost(solution, heard[:, owner], space)
        tried.append((owner, cost, solution.position_m))
        order = order_by(owner, cost)
        first = changes(owner[order])
        winners = order[first]
        winners = winners[cost[winners] < best_cost[owner[winners]]]
        put(best, owner[winners], pick(solution, winners))
        best_cost[owner[winners]] = cost[winners]

        explained, passes = np.zeros(count, dtype=bool), misfit(solution.chi2, solution.dof) <= 1
        explained[owner[winners]] = (passes & all_late & solution.allowed)[winners]
        unfinished = ~explained[owner[order]] & (solution.dof[order] > 2)
        beam = order[(group_places(first) < _BEAM) & unfinished]
        if len(beam) == 0:
            break
        owner, parents = owner[beam], pick(solution, beam)
    for owner, cost, position_m in tried:
        close = np.flatnonzero(cost < best_cost[owner] + TIE)
        rivals = close[differ(pick(best, owner[close]), position_m[:, close], ELSEWHERE_M)]
        best.ambiguous[owner[rivals]] = True
        best.rival_m[:, owner[rivals]] = position_m[:, rivals]
    return best


def _without_one(block: Block, parents: Solution) -> tuple[Ints, Floats]:
    """Return each parent's weights with each of its most suspect measurements left out.

    Suspicion is the studentised residual squared, doubled for a late one.
    """
    kept = replace(block, weight=parents.weight)
    redundancy = 1 - leverage(parents.jacobian, parents.covariance_m2, kept)
    suspicion = parents.residual_m**2 * parents.weight / (redundancy + 1e-3)
    suspicion = np.where(parents.weight > 0, suspicion * (1 + (parents.residual_m > 0)), -1)
    suspect = np.argsort(-suspicion, axis=0)[:SUSPECTS]
    parent = np.broadcast_to(np.arange(len(parents.chi2)), suspect.shape)
    real = parents.weight[suspect, parent] > 0
    suspect, parent = suspect[real], parent[real]
    weight = parents.weight.take(parent, axis=1)
    weight[suspect, np.arange(len(parent))] = 0
    return parent, weight
