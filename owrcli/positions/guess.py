"""Estimate anchors' biases from the blinks alone, where the frames leave them in doubt.

Biases and positions are fitted together. Each anchor starts within its doubt, and one at a time is
set free if the residuals insist, or set aside if no steady bias explains it.
"""

from dataclasses import dataclass

import numpy as np

from owrcli.arrays import Bools, Floats, group_quantile, group_sum, take
from owrcli.arrivals.model import Arrivals
from owrcli.clocks.noise import USUAL_NOISE_M
from owrcli.positions.block import blocks, pick
from owrcli.positions.choice import solve
from owrcli.positions.noise import cells
from owrcli.positions.outliers import leverage
from owrcli.positions.space import Space

# Over fewer cells than this, a bias cannot be told from their multipath.
_FEWEST_PLACES = 3
# An anchor is given a bias of any size only on evidence this strong, and this large.
_GROSS_SIGMAS = 4.0
GROSS_M = 0.2
_ANY_SIZE_M = 1e3
# An anchor is set aside if the others alone fit this much better.
_ASIDE_RATIO = 4.0
_MOST_CHANGES = 30
_STEPS = 4
_SETTLED_M = 0.005
FEWEST_BLINKS = 10


@dataclass(frozen=True)
class Biases:
    """One row an anchor; NaN where the blinks say nothing."""

    bias_m: Floats
    sigma_m: Floats


@dataclass(frozen=True)
class _Evidence:
    """Normal equations for the biases, from about `places` cells."""

    normal: Floats
    pull: Floats
    places: float
    without: Floats  # the typical misfit with each anchor set aside, over that with it

    def posterior(self, prior_m: Floats) -> tuple[Floats, Floats]:
        scaled = prior_m[:, None] * self.normal * prior_m + np.eye(len(prior_m))
        covariance_m2 = prior_m[:, None] * np.linalg.inv(scaled) * prior_m
        return covariance_m2 @ self.pull, covariance_m2


def guess_biases(sample: Arrivals, space: Space, doubt_m: Floats) -> Biases:
    """`doubt_m` is NaN for an anchor whose bias the frames settle."""
    prior_m, bias_m = np.nan_to_num(doubt_m), _whole_delays_m(sample, doubt_m > 0, space)
    sigma_m, aside, places = prior_m.copy(), np.zeros(len(doubt_m), dtype=bool), 0.0
    prior_m[bias_m != 0] = _ANY_SIZE_M
    for _ in range(_MOST_CHANGES):
        for _ in range(_STEPS):
            if (found := _evidence(sample, bias_m, aside, space)) is None:
                break
            before_m, (bias_m, covariance_m2) = bias_m, found.posterior(prior_m)
            sigma_m, places = np.sqrt(np.abs(np.diag(covariance_m2))), found.places
            if np.abs(bias_m - before_m).max() < _SETTLED_M:
                break
        if found is None or places < _FEWEST_PLACES:
            break
        # What each anchor would gain if it alone were set free.
        spare = np.diag(found.normal) - np.sum(found.normal @ covariance_m2 * found.normal, axis=1)
        move_m = (found.pull - found.normal @ bias_m) / np.maximum(spare, 1e-9)
        gross = ~np.isnan(doubt_m) & (prior_m < _ANY_SIZE_M) & ~aside & (np.abs(move_m) > GROSS_M)
        sigmas = np.where(gross, np.abs(move_m) * np.sqrt(np.maximum(spare, 0)), 0)
        worst = int(found.without.argmin())
        if found.without[worst] < 1 / _ASIDE_RATIO and sigmas[worst] <= _GROSS_SIGMAS:
            aside[worst] = True
            # Whatever was freed may only have been making up for it.
            prior_m = np.where(
                aside, 0, np.where(np.abs(bias_m) > space.size_m, prior_m, np.nan_to_num(doubt_m))
            )
        elif sigmas.max() > _GROSS_SIGMAS:
            prior_m[sigmas.argmax()] = _ANY_SIZE_M
        else:
            break
    if places < _FEWEST_PLACES:
        mild = prior_m < _ANY_SIZE_M
        sigma_m[mild], bias_m[mild] = np.minimum(np.hypot(sigma_m, bias_m), prior_m)[mild], 0
    estimated = np.where(prior_m > 0, 0, np.nan)
    return Biases(bias_m + estimated, sigma_m + estimated)


def _whole_delays_m(sample: Arrivals, hubs: Bools, space: Space) -> Floats:
    """A master whose stamps carry the radio's whole delay is off by more than the site is wide."""
    heard, count = sample.heard.synced(), len(sample.blinks)
    usual_m = group_quantile(heard.blink, heard.range_m, count)[heard.blink]
    off_m = np.nan_to_num(group_quantile(heard.anchor, heard.range_m - usual_m, len(hubs)))
    return np.where(hubs & (np.abs(off_m) > space.size_m), off_m, 0)


def _evidence(sample: Arrivals, bias_m: Floats, aside: Bools, space: Space) -> _Evidence | None:
    """Return what the residuals say, after each blink's own unknowns have had their share."""
    size, heard, solved = len(bias_m), sample.less(bias_m).heard.synced(), []
    layout = (space.anchors_m, np.full(size, USUAL_NOISE_M), space.free + 2)
    for _, block in blocks(take(heard, ~aside[heard.anchor]), *layout):
        found = solve(block, space)
        sound = found.settled & (space.beyond_m(found.position_m) < space.size_m)
        solved.append((block.anchor[:, sound], pick(found, sound)))
    if sum(len(found.cost) for _, found in solved) < FEWEST_BLINKS:
        return None
    ratio = np.concatenate([found.cost / found.spare for _, found in solved])
    usual = max(float(np.quantile(ratio, 0.3)) * 2, 1e-4)
    cell = cells(np.concatenate([found.position_m for _, found in solved], axis=1))
    crowd = np.bincount(cell)[cell]
    trust = 1 / (1 + (ratio / usual / 3) ** 2) / crowd / usual
    normal, pull, anchors, shares = np.zeros(size * size), np.zeros(size), [], []
    for anchor, found in solved:
        own, trust = trust[: len(found.cost)], trust[len(found.cost) :]
        weight, lever = found.weight, found.weight * found.levers()
        moved = np.einsum("ijn,jkn->ikn", found.covariance_m2, lever)
        shared = np.einsum("ikn,iln->kln", lever, moved) + weight[:, None] * weight / weight.sum(
            axis=0
        )
        normal -= group_sum(
            (anchor[:, None] * size + anchor).ravel(), (shared * own).ravel(), size**2
        )
        normal += group_sum(anchor.ravel() * (size + 1), (weight * own).ravel(), size**2)
        pull += group_sum(anchor.ravel(), (weight * found.residual_m * own).ravel(), size)
        left = found.cost - weight * found.residual_m**2 / (1.001 - leverage(found))
        telling = (weight > 0) & (found.spare > 1)
        anchors.append(anchor[telling])
        shares.append(
            (left / (found.cost + 1e-9) * found.spare / np.maximum(found.spare - 1, 1))[telling]
        )
    without = np.nan_to_num(
        group_quantile(np.concatenate(anchors), np.concatenate(shares), size), nan=1
    )
    square = normal.reshape(size, size)
    return _Evidence(square, pull + square @ bias_m, len(cell) / float(crowd.mean()), without)
