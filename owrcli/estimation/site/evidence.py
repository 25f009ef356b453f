"""What the residuals of fixes say of errors that they share.

Each epoch has its own unknowns x (position and clock term), and all share the biases c. With
design matrices J for x and Z for c, and weights W, eliminating x leaves the Schur complement

    S = sum(Z' W Z - Z' W J (J' W J)^-1 J' W Z)                                         (1)
    h = sum(Z' W r) + S c                                                               (2)

and with a prior covariance P = L L', the biases are (S + P^-1)^-1 h.                   (3)
"""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.clocks.noise import USUAL_NOISE_M
from owrcli.common.arrays import Floats, Ints, group_quantile, group_sum
from owrcli.estimation.fixes.block import Block, blocks, pick
from owrcli.estimation.fixes.choice import Solution, solve
from owrcli.estimation.fixes.exclusion import redundancy
from owrcli.estimation.fixes.least_squares import reduced_jacobian
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.noise import cells
from owrcli.measurements.model import Measurements

FEWEST_EPOCHS = 10
# The usual chi-squared is twice this quantile, which blocked epochs do not reach. An epoch with
# this many times as much has half weight.
_USUAL_QUANTILE = 0.3
_HALF_WEIGHT_RATIO = 3.0
# Floors that keep exact data, and a measurement that nothing checks, from infinite weight.
_LEAST_USUAL_CHI2 = 1e-4
_LEAST_REDUNDANCY = 1e-3


@dataclass(frozen=True)
class Evidence:
    """Equations 1 and 2, from about `places` cells. Each counts once, for its multipath."""

    schur: Floats
    right: Floats
    places: float
    misfit: float  # the usual chi-squared for each degree of freedom, at the usual noise
    without: Floats  # the typical misfit with each anchor set aside, over that with it

    def posterior(self, root_m: Floats) -> tuple[Floats, Floats]:
        """Equation 3 and its covariance, given L. A prior of zero is allowed."""
        covariance_m2 = root_m @ np.linalg.solve(self._scaled(root_m), root_m.T)
        return covariance_m2 @ self.right, covariance_m2

    def cost(self, root_m: Floats) -> float:
        """Return -2 log marginal likelihood of a prior, but for a constant."""
        gain = self.right @ self.posterior(root_m)[0]
        return float(np.linalg.slogdet(self._scaled(root_m))[1] - gain)

    def _scaled(self, root_m: Floats) -> Floats:
        return np.asarray(root_m.T @ self.schur @ root_m + np.eye(root_m.shape[1]))


def gather_evidence(
    sample: Measurements, bias_m: Floats, space: Space, tag_column: Ints | None = None
) -> Evidence | None:
    """Return what the residuals say, after each epoch's own unknowns have had their share.

    The first biases are the anchors'. `tag_column` gives each epoch one more, which is its tag's.
    """
    size, solved = len(bias_m), list[tuple[Block, Solution]]()
    shared_m = 0 if tag_column is None else bias_m[tag_column][sample.epoch]
    sample = replace(sample, value_m=sample.value_m - bias_m[sample.anchor] - shared_m)
    for block in blocks(sample, space.anchors_m, np.full(size, USUAL_NOISE_M), 1, space.axes):
        found = solve(block, space)
        sound = found.converged & (space.beyond_m(found.position_m) < space.size_m)
        solved.append((pick(block, sound), pick(found, sound)))
    if sum(len(found.chi2) for _, found in solved) < FEWEST_EPOCHS:
        return None
    ratio = np.concatenate([found.chi2 / found.dof for _, found in solved])
    usual = max(2 * float(np.quantile(ratio, _USUAL_QUANTILE)), _LEAST_USUAL_CHI2)
    cell = cells(np.concatenate([found.position_m for _, found in solved], axis=1))
    crowd = np.bincount(cell)[cell]
    trust = 1 / (1 + (ratio / usual / _HALF_WEIGHT_RATIO) ** 2) / crowd / usual
    schur, gradient, anchors, shares = np.zeros(size * size), np.zeros(size), [], []
    for block, found in solved:
        own, trust = trust[: len(found.chi2)], trust[len(found.chi2) :]
        anchor, kept = sample.anchor[block.row], residual_weights(block, found) * own
        pull = block.weight * found.residual_m * own
        columns = [anchor]
        if tag_column is not None:
            columns.append(tag_column[sample.epoch[block.row]])
        for one in columns:
            gradient += group_sum(one.ravel(), pull.ravel(), size)
            for other in columns:
                schur += group_sum((one[:, None] * size + other).ravel(), kept.ravel(), size**2)
        left = found.chi2 - block.weight * found.residual_m**2 / (
            redundancy(block, found) + _LEAST_REDUNDANCY
        )
        share = left / (found.chi2 + 1e-9) * found.dof / np.maximum(found.dof - 1, 1)
        anchors.append(anchor[telling := (block.weight > 0) & (found.dof > 1)])
        shares.append(share[telling])
    without = np.nan_to_num(
        group_quantile(np.concatenate(anchors), np.concatenate(shares), size), nan=1
    )
    square, places = schur.reshape(size, size), len(cell) / float(crowd.mean())
    return Evidence(square, gradient + square @ bias_m, places, usual, without)


def residual_weights(block: Block, found: Solution) -> Floats:
    """Return W - W J (J' W J)^-1 J' W for each epoch, as in equation 1."""
    weight = block.weight
    weighted = weight * reduced_jacobian(found.jacobian, block)
    moved = np.einsum("ijn,jkn->ikn", found.covariance_m2, weighted)
    absorbed = np.einsum("ikn,iln->kln", weighted, moved)
    absorbed += weight[:, None] * weight * block.clock_variance_m2
    return np.asarray(np.eye(len(weight))[:, :, None] * weight - absorbed)
