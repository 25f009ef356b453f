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


@dataclass(frozen=True)
class SiteErrors:
    """The noise of clear paths and the share of blocked ones, for each group of measurements."""

    noise_m: Floats
    blocked_share: Floats

    @classmethod
    def usual(cls, groups: int) -> "SiteErrors":
        return cls(np.full(groups, USUAL_ERROR_M), np.full(groups, BLOCKED_SHARE))

    def estimated(
        self, group: Ints, residual_m: Floats, judged: Mixture, count: Floats, redundancy: Floats
    ) -> "SiteErrors":
        """Helmert's variance components: noise^2 = sum(r^2) / sum(redundancy), over clear rows.

        Each row has a `count`. Each group leans towards the site, and the site towards the usual.
        A path that is blocked more often than not is a hypothesis of its own, so is not found here.
        """
        # An epoch that has settled on a wrong path must not widen the noise until that passes.
        telling = (judged.clear > 0.5) & (redundancy > LEAST_REDUNDANCY)
        sizes_m = np.abs(residual_m[telling]) / np.sqrt(redundancy[telling])
        usual_m = group_scatter(group[telling], sizes_m, len(self.noise_m))
        usual_m[np.bincount(group[telling], minlength=len(usual_m)) < FEWEST_FOR_SCATTER] = np.nan
        most_m = _MOST_SIGMAS * usual_m[group] * np.sqrt(redundancy)
        residual_m = np.fmin(np.abs(residual_m), most_m)
        each = (1, judged.late, judged.clear * redundancy, judged.clear * residual_m**2)
        rows, late, dof, square_m2 = (group_sum(group, count * v, len(self.noise_m)) for v in each)
        site_m = _leaning_m(square_m2.sum(), dof.sum(), USUAL_ERROR_M, _USUAL_COUNT)
        site_share = (late.sum() + _USUAL_COUNT * BLOCKED_SHARE) / (rows.sum() + _USUAL_COUNT)
        share = (late + PRIOR_COUNT * site_share) / (rows + PRIOR_COUNT)
        return SiteErrors(_leaning_m(square_m2, dof, site_m, PRIOR_COUNT), np.minimum(share, 0.5))


def _leaning_m(square_m2: Floats, dof: Floats, usual_m: Floats | float, count: float) -> Floats:
    """Lean in the logarithm, so that clean data can still show next to no noise."""
    own_m = np.maximum(np.sqrt(square_m2 / np.maximum(dof, 1e-9)), LEAST_NOISE_M)
    return np.asarray(usual_m * (own_m / usual_m) ** (dof / (dof + count)))


def correlation(group: Ints, residual_m: Floats, weight: Floats, known_m2: Floats) -> float:
    """Return the correlation between two residuals of one group, beyond a covariance of `known_m2`.

    With no pair to tell by, it is 1.
    """
    value_m, count = weight * residual_m, max(float(weight.sum()), 1)
    products_m2 = float(np.sum(group_sum(group, value_m, 0) ** 2) - value_m @ value_m)
    pairs = abs(float(np.sum(group_sum(group, weight, 0) ** 2) - weight @ weight))
    variance_m2 = max(float(value_m @ residual_m) / count, LEAST_NOISE_M**2)
    products = (products_m2 - pairs * float(weight @ known_m2) / count) / variance_m2
    # Chance alone makes the sum of the products as large as the root of twice the pairs.
    return float(min((max(products - np.sqrt(2 * pairs), 0) + 1) / (pairs + 1), 1))
