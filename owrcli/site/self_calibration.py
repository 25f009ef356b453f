"""Estimate anchors' biases from the tags' measurements alone, where the frames leave doubt.

Each epoch has its own unknowns x (position and clock term), and all share the biases c. With
design matrices J for x and Z for c, and weights W, eliminating x leaves the Schur complement

    S = sum(Z' W Z - Z' W J (J' W J)^-1 J' W Z)                                         (1)
    h = sum(Z' W r) + S c                                                               (2)

and with a prior covariance P, the biases are (S + P^-1)^-1 h.                          (3)

Each anchor's prior starts at its doubt. One at a time is set free if the residuals insist, or set
aside if no steady bias explains it.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from owrcli.arrays import Bools, Floats, group_quantile, group_sum
from owrcli.calibration.document import Calibration
from owrcli.calibration.frames import Doubt
from owrcli.clocks.noise import USUAL_NOISE_M
from owrcli.measurements.model import Measurements
from owrcli.positions.block import Block, blocks, pick
from owrcli.positions.choice import Solution, solve
from owrcli.positions.exclusion import redundancy
from owrcli.positions.least_squares import reduced_jacobian
from owrcli.positions.space import Space
from owrcli.site.noise import cells

# Over fewer cells than this, a bias cannot be told from their multipath.
_FEWEST_PLACES = 3
FEWEST_EPOCHS = 10
# An anchor is given a bias of any size only on evidence this strong, and this large.
_GROSS_SIGMAS = 4.0
GROSS_M = 0.2
_ANY_SIZE_M = 1e3
# An anchor is set aside if the others alone fit this much better.
_ASIDE_RATIO = 4.0
_MOST_CHANGES = 30
_STEPS = 4
_SETTLED_M = 0.005
# The usual chi-squared is twice this quantile, which blocked epochs do not reach. An epoch with
# this many times as much has half weight.
_USUAL_QUANTILE = 0.3
_HALF_WEIGHT_RATIO = 3.0


@dataclass(frozen=True)
class Biases:
    """One row an anchor; NaN where the measurements say nothing."""

    bias_m: Floats
    sigma_m: Floats

    def added_to(
        self, calibration: Calibration, ids: list[str], origin: Literal["truth", "blinks"]
    ) -> Calibration:
        anchors = dict(calibration.anchors)
        for n in np.flatnonzero(~np.isnan(self.bias_m)):
            bias_m, sigma_m = float(self.bias_m[n]), float(self.sigma_m[n])
            anchors[ids[n]] = replace(
                anchors[ids[n]], bias=bias_m, bias_sigma=sigma_m, bias_from=origin
            )
        return replace(calibration, anchors=anchors)


@dataclass(frozen=True)
class _Evidence:
    """Equations 1 and 2, from about `places` cells."""

    schur: Floats
    right: Floats
    places: float
    without: Floats  # the typical misfit with each anchor set aside, over that with it

    def posterior(self, prior_m: Floats) -> tuple[Floats, Floats]:
        """Equation 3, written so that a prior of zero is allowed."""
        scaled = prior_m[:, None] * self.schur * prior_m + np.eye(len(prior_m))
        covariance_m2 = prior_m[:, None] * np.linalg.inv(scaled) * prior_m
        return covariance_m2 @ self.right, covariance_m2


def estimate_biases(sample: Measurements, space: Space, doubt: Doubt) -> Biases:
    sample = sample.synced()
    prior_m, bias_m = doubt.sigma_m.copy(), _whole_delays_m(sample, doubt.sigma_m > 0, space)
    # Until residuals refine it, such a delay is known only as well as the tags' positions are.
    sigma_m = np.where(bias_m != 0, space.size_m / 2, prior_m)
    aside, places = np.zeros(len(prior_m), dtype=bool), 0.0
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
        # The score test: what each anchor would gain if it alone were set free.
        left = np.diag(found.schur) - np.sum(found.schur @ covariance_m2 * found.schur, axis=1)
        move_m = (found.right - found.schur @ bias_m) / np.maximum(left, 1e-9)
        gross = doubt.open & (prior_m < _ANY_SIZE_M) & ~aside & (np.abs(move_m) > GROSS_M)
        sigmas = np.where(gross, np.abs(move_m) * np.sqrt(np.maximum(left, 0)), 0)
        worst = int(found.without.argmin())
        if found.without[worst] < 1 / _ASIDE_RATIO and sigmas[worst] <= _GROSS_SIGMAS:
            aside[worst] = True
            # Whatever was freed may only have been making up for it.
            whole_delay = np.abs(bias_m) > space.size_m
            prior_m = np.where(aside, 0, np.where(whole_delay, prior_m, doubt.sigma_m))
        elif sigmas.max() > _GROSS_SIGMAS:
            prior_m[sigmas.argmax()] = _ANY_SIZE_M
        else:
            break
    if places < _FEWEST_PLACES:
        mild = prior_m < _ANY_SIZE_M
        sigma_m[mild], bias_m[mild] = np.minimum(np.hypot(sigma_m, bias_m), prior_m)[mild], 0
    estimated = np.where(prior_m > 0, 0, np.nan)
    return Biases(bias_m + estimated, sigma_m + estimated)


def _whole_delays_m(sample: Measurements, hubs: Bools, space: Space) -> Floats:
    """A master whose stamps carry the radio's whole delay is off by more than the site is wide."""
    usual_m = group_quantile(sample.epoch, sample.value_m, len(sample.epochs))[sample.epoch]
    off_m = np.nan_to_num(group_quantile(sample.anchor, sample.value_m - usual_m, len(hubs)))
    return np.where(hubs & (np.abs(off_m) > space.size_m), off_m, 0)


def _evidence(sample: Measurements, bias_m: Floats, aside: Bools, space: Space) -> _Evidence | None:
    """Return what the residuals say, after each epoch's own unknowns have had their share."""
    size, solved = len(bias_m), list[tuple[Block, Solution]]()
    sample = replace(sample, value_m=sample.value_m - bias_m[sample.anchor])
    sample = sample.where(~aside[sample.anchor])
    for block in blocks(sample, space.anchors_m, np.full(size, USUAL_NOISE_M), 1, space.axes):
        found = solve(block, space)
        sound = found.converged & (space.beyond_m(found.position_m) < space.size_m)
        solved.append((pick(block, sound), pick(found, sound)))
    if sum(len(found.chi2) for _, found in solved) < FEWEST_EPOCHS:
        return None
    ratio = np.concatenate([found.chi2 / found.dof for _, found in solved])
    usual = max(2 * float(np.quantile(ratio, _USUAL_QUANTILE)), 1e-4)
    cell = cells(np.concatenate([found.position_m for _, found in solved], axis=1))
    crowd = np.bincount(cell)[cell]
    trust = 1 / (1 + (ratio / usual / _HALF_WEIGHT_RATIO) ** 2) / crowd / usual
    schur, gradient, anchors, shares = np.zeros(size * size), np.zeros(size), [], []
    for block, found in solved:
        own, trust = trust[: len(found.chi2)], trust[len(found.chi2) :]
        anchor, weight = sample.anchor[block.row], block.weight
        weighted = weight * reduced_jacobian(found.jacobian, block)
        moved = np.einsum("ijn,jkn->ikn", found.covariance_m2, weighted)
        absorbed = np.einsum("ikn,iln->kln", weighted, moved)
        absorbed += weight[:, None] * weight * block.clock_variance_m2
        pair = anchor[:, None] * size + anchor
        schur += group_sum(anchor.ravel() * (size + 1), (weight * own).ravel(), size**2)
        schur -= group_sum(pair.ravel(), (absorbed * own).ravel(), size**2)  # eq. 1
        gradient += group_sum(anchor.ravel(), (weight * found.residual_m * own).ravel(), size)
        left = found.chi2 - weight * found.residual_m**2 / (redundancy(block, found) + 1e-3)
        share = left / (found.chi2 + 1e-9) * found.dof / np.maximum(found.dof - 1, 1)
        anchors.append(anchor[telling := (weight > 0) & (found.dof > 1)])
        shares.append(share[telling])
    without = group_quantile(np.concatenate(anchors), np.concatenate(shares), size)
    square, places = schur.reshape(size, size), len(cell) / float(crowd.mean())
    return _Evidence(square, gradient + square @ bias_m, places, np.nan_to_num(without, nan=1))
