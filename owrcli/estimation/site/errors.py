"""Estimate the error model's figures from the residuals of the site's fit."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Floats, Ints, group_scatter, group_sum
from owrcli.common.robust import FEWEST_FOR_SCATTER, PRIOR_COUNT
from owrcli.estimation.error_model import BLOCKED_SHARE, LEAST_NOISE_M, USUAL_ERROR_M, Mixture
from owrcli.estimation.fixes.exclusion import LEAST_REDUNDANCY

# What is usual counts as this many observations of a site.
_USUAL_COUNT = 2.0
# Where there are enough rows to judge by, no residual counts for more sigmas than this.
_MOST_SIGMAS = 2.5
# A path that is blocked more often than not is a hypothesis of its own, so is not found here.
_MOST_BLOCKED_SHARE = 0.5


@dataclass(frozen=True)
class SiteErrors:
    """The noise of clear paths and the share of blocked ones, for each group of measurements."""

    noise_m: Floats
    blocked_share: Floats

    @classmethod
    def usual(cls, groups: int) -> "SiteErrors":
        return cls(np.full(groups, USUAL_ERROR_M), np.full(groups, BLOCKED_SHARE))

    def estimated(
        self, group: Ints, residual_m: Floats, paths: Mixture, count: Floats, redundancy: Floats
    ) -> "SiteErrors":
        """Return the errors that these residuals show, by Helmert's variance components:

            noise^2 = sum(r^2) / sum(redundancy), over the clear rows

        Each argument has an entry for each row, and `count` is how much that row counts. Each
        group leans towards the site, and the site towards the usual.
        """
        groups = len(self.noise_m)
        size_m = _capped_sizes_m(group, groups, residual_m, paths, redundancy)
        squares_m2 = group_sum(group, count * (paths.clear * size_m**2), groups)
        dof = group_sum(group, count * (paths.clear * redundancy), groups)
        site_noise_m = _leaning_noise_m(squares_m2.sum(), dof.sum(), USUAL_ERROR_M, _USUAL_COUNT)
        noise_m = _leaning_noise_m(squares_m2, dof, site_noise_m, PRIOR_COUNT)

        rows = group_sum(group, count, groups)
        late = group_sum(group, count * paths.late, groups)
        site_share = (late.sum() + _USUAL_COUNT * BLOCKED_SHARE) / (rows.sum() + _USUAL_COUNT)
        share = (late + PRIOR_COUNT * site_share) / (rows + PRIOR_COUNT)
        return SiteErrors(noise_m, np.minimum(share, _MOST_BLOCKED_SHARE))


def _capped_sizes_m(
    group: Ints, groups: int, residual_m: Floats, paths: Mixture, redundancy: Floats
) -> Floats:
    """Return each residual's size, cut off at a few times its group's robust scatter.

    An epoch that has settled on a wrong path must not widen the noise until that path passes.
    """
    telling = (paths.clear > 0.5) & (redundancy > LEAST_REDUNDANCY)
    error_m = np.abs(residual_m[telling]) / np.sqrt(redundancy[telling])
    scatter_m = group_scatter(group[telling], error_m, groups)
    too_few = np.bincount(group[telling], minlength=len(scatter_m)) < FEWEST_FOR_SCATTER
    scatter_m[too_few] = np.nan  # which fmin takes for no limit
    most_m = _MOST_SIGMAS * scatter_m[group] * np.sqrt(redundancy)
    return np.asarray(np.fmin(np.abs(residual_m), most_m))


def _leaning_noise_m(
    squares_m2: Floats, dof: Floats, usual_m: Floats | float, usual_dof: float
) -> Floats:
    """Return the weighted geometric mean of the noise that the squares show and the usual noise.

    Unlike a mean of variances, it lets clean data show next to no noise.
    """
    own_m = np.maximum(np.sqrt(squares_m2 / np.maximum(dof, 1e-9)), LEAST_NOISE_M)
    return np.asarray(usual_m * (own_m / usual_m) ** (dof / (dof + usual_dof)))


def correlation(group: Ints, residual_m: Floats, weight: Floats, known_m2: Floats) -> float:
    """Return the correlation between two residuals of one group, beyond a covariance of `known_m2`.

    With no pair to tell by, it is 1.
    """
    weighted_m = weight * residual_m
    count = max(float(weight.sum()), 1)
    variance_m2 = max(float(weighted_m @ residual_m) / count, LEAST_NOISE_M**2)
    pairs = abs(_sum_over_pairs(group, weight))
    known_products_m2 = pairs * float(weight @ known_m2) / count
    products = (_sum_over_pairs(group, weighted_m) - known_products_m2) / variance_m2
    # Chance alone makes the sum of the products as large as the root of twice the pairs.
    beyond_chance = max(products - np.sqrt(2 * pairs), 0)
    return float(min((beyond_chance + 1) / (pairs + 1), 1))


def _sum_over_pairs(group: Ints, values: Floats) -> float:
    """Return the sum of v_i v_j over all i != j that are of one group."""
    return float(np.sum(group_sum(group, values, 0) ** 2) - values @ values)
