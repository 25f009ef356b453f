"""Test each fix's residuals, and find the anchors whose arrivals do not belong.

A blocked path only ever arrives late, so a late anchor is a far likelier explanation than an
early one, and a tag among the anchors is likelier than one far outside them.
"""

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from owrcli.arrays import Bools, Floats, Ints, changes, group_places, order_by
from owrcli.positions.block import Block, pick, put
from owrcli.positions.choice import Solution, differ, solve, solve_from
from owrcli.positions.space import Space

# The share of sound fixes that fail the test.
FALSE_ALARMS = 1e-3
# What leaving an anchor out must gain, in chi-squared.
_LATE_COST = 10.0
_EARLY_COST = 25.0
_MOST_LEFT_OUT = 4
_SUSPECTS = 8
_BEAM = 3
# Two explanations this close in chi-squared and this far apart leave the fix ambiguous.
_RIVAL_GAP = 5.0
_RIVAL_M = 0.6
_BLINKS_AT_ONCE = 1024
# Where errors have a late tail, an arrival this many sigmas late has half weight.
LATE_SIGMAS = 2.0
_SOFT_ROUNDS = 3


def misfit(solution: Solution) -> Floats:
    """Return chi-squared over the most that the test passes (Wilson and Hilferty's quantile)."""
    spare = np.maximum(solution.spare, 1)
    spread = 2 / (9 * spare)
    root = 1 - spread + NormalDist().inv_cdf(1 - FALSE_ALARMS) * np.sqrt(spread)
    return np.where(solution.spare > 0, solution.cost / (spare * root * root * root), 0)


def is_doubtful(solution: Solution) -> Bools:
    """Mark the fixes that leaving an anchor out might mend."""
    return np.asarray(((misfit(solution) > 1) | ~solution.allowed) & (solution.spare > 1))


def leverage(solution: Solution) -> Floats:
    """Return the share of each arrival's own error that the fix absorbs."""
    share, unit = solution.weight / solution.weight.sum(axis=0), solution.levers()
    spread = np.einsum("ikn,ijn,jkn->kn", unit, solution.covariance_m2, unit)
    return np.asarray(np.clip(share + solution.weight * spread, 0, 1))


def solve_robustly(block: Block, space: Space) -> Solution:
    best = solve(block, space)
    doubtful = np.flatnonzero(is_doubtful(best))
    for start in range(0, len(doubtful), _BLINKS_AT_ONCE):
        blinks = doubtful[start : start + _BLINKS_AT_ONCE]
        put(best, blinks, _search(pick(block, blinks), pick(best, blinks), space))
    return best


def soften(block: Block, found: Solution, space: Space) -> Solution:
    """Move fixes away from arrivals that are a little late, but not enough to be left out.

    The test of the fix, and the list of what it used, stay as they were.
    """
    blinks = np.flatnonzero((found.spare > 1) & found.settled & found.allowed)
    block, held = pick(block, blinks), pick(found, blinks)
    moved = held
    for _ in range(_SOFT_ROUNDS):
        late2 = np.maximum(moved.residual_m, 0) ** 2 * held.weight / LATE_SIGMAS**2
        moved = solve_from(
            replace(block, weight=held.weight / (1 + late2)), moved.position_m, space
        )
    moved = replace(moved, weight=held.weight, cost=held.cost, rivalled=held.rivalled)
    sound = moved.settled & moved.allowed
    put(found, blinks[sound], pick(moved, sound))
    return found


def _score(found: Solution, heard: Bools, space: Space) -> tuple[Floats, Bools]:
    """Return how unlikely each explanation is, and whether it has only late anchors left out."""
    out = heard & (found.weight == 0)
    early = np.count_nonzero(out & (found.residual_m < 0), axis=0)
    outside = (space.beyond_m(found.position_m) / (1 + space.size_m / 20)) ** 2
    score = found.score + np.minimum(outside, _EARLY_COST) + 1e6 * ~found.settled
    score += _LATE_COST * (out.sum(axis=0) - early) + _EARLY_COST * early
    # One spare arrival is too weak a check on anything but a single late anchor.
    unchecked = (found.spare < 2) & ((early > 0) | (out.sum(axis=0) > 1))
    return np.where(unchecked, np.inf, score), early == 0


def _search(block: Block, best: Solution, space: Space) -> Solution:
    """Leave out one anchor after another, following the few best explanations of each blink."""
    heard, count = block.weight > 0, len(best.cost)
    best_score = _score(best, heard, space)[0]
    owner: Ints = np.arange(count)
    parents = pick(best, owner)
    tried: list[tuple[Ints, Floats, Floats]] = []
    for _ in range(_MOST_LEFT_OUT):
        owner, weight = _without_one(owner, parents)
        found = solve(replace(pick(block, owner), weight=weight), space)
        score, all_late = _score(found, heard[:, owner], space)
        tried.append((owner, score, found.position_m))
        order = order_by(owner, score)
        first = changes(owner[order])
        winners = order[first]
        winners = winners[score[winners] < best_score[owner[winners]]]
        put(best, owner[winners], pick(found, winners))
        best_score[owner[winners]] = score[winners]

        explained = np.zeros(count, dtype=bool)
        explained[owner[winners]] = ((misfit(found) <= 1) & all_late & found.allowed)[winners]
        rank = group_places(first)
        beam = order[(rank < _BEAM) & ~explained[owner[order]] & (found.spare[order] > 2)]
        if len(beam) == 0:
            break
        owner, parents = owner[beam], pick(found, beam)
    for owner, score, position_m in tried:
        close = np.flatnonzero(score < best_score[owner] + _RIVAL_GAP)
        rival = differ(pick(best, owner[close]), position_m[:, close], _RIVAL_M)
        best.rivalled[owner[close[rival]]] = True
    return best


def _without_one(owner: Ints, parents: Solution) -> tuple[Ints, Floats]:
    """Return, for each parent, its weights with each of its most suspect arrivals left out."""
    suspicion = parents.residual_m**2 * parents.weight / (1.001 - leverage(parents))
    suspicion = np.where(parents.weight > 0, suspicion * (1 + (parents.residual_m > 0)), -1)
    arrival = np.argsort(-suspicion, axis=0)[:_SUSPECTS]
    parent = np.broadcast_to(np.arange(len(owner)), arrival.shape)
    real = parents.weight[arrival, parent] > 0
    arrival, parent = arrival[real], parent[real]
    weight = parents.weight.take(parent, axis=1)
    weight[arrival, np.arange(len(parent))] = 0
    return owner[parent], weight
