"""The error of a range among reflections: normal noise, plus an exponential excess.

An echo that overlaps the direct pulse, or replaces it for a moment, can only lengthen a range. A
free clock term takes up the mean of that; a range has none, so the mean moves the track instead.
But an exponential's mean is also its spread, so the skew of the residuals tells it.

With noise of variance v and a mean excess tau, an error r has the exponentially modified normal
density

    p(r) = exp(v / (2 tau^2) - r / tau) Phi(z) / tau,      z = r / sqrt(v) - sqrt(v) / tau    (1)

A share of the ranges are blocked or wild instead.
"""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints, group_mean, group_sum
from owrcli.estimation.error_model import late_density, wild_density

# Before the ranges have their say, one in this many is blocked. That counts as so many ranges.
_PRIOR_RANGES = 20
# Neither the noise nor the excess is taken below a stamp's rounding.
_LEAST_M = 0.002
_SCORING_STEPS = 8
# Far from the answer, the two have nearly one score. Levenberg's damping, for each range, keeps a
# step from only trading one for the other.
_DAMPING = 0.1
# An excess is one more parameter, so it must gain this much chi-squared: Akaike's criterion.
_WORTH_CHI2 = 2.0


@dataclass(frozen=True)
class LeftOut:
    """Each range's residual about the mean excess, had it had no say in the fit, and the variance
    of what it is then compared with."""

    tag: Ints
    residual_m: Floats
    doubt_m2: Floats


@dataclass(frozen=True)
class Density:
    """For each range. The derivatives are those of -log p in equation 1."""

    log: Floats  # of the whole mixture
    clear: Floats  # the chance that it is neither blocked nor wild
    slope: Floats  # by r
    curvature: Floats  # twice by r
    by_excess: Floats  # by tau, with r - tau held


@dataclass(frozen=True)
class Shape:
    """Each tag's noise as a sigma, its mean excess, and its share of blocked ranges."""

    noise_m: Floats
    excess_m: Floats
    blocked: Floats

    @classmethod
    def guessed(cls, variance_m2: Floats) -> "Shape":
        """Give the noise and the excess half the variance each."""
        each_m = np.maximum(np.sqrt(variance_m2 / 2), _LEAST_M)
        return cls(each_m, each_m, np.full(len(each_m), 1 / _PRIOR_RANGES))

    def density(self, left: LeftOut) -> Density:
        from scipy.special import erfcx, log_ndtr  # slow to import, and few logs need it

        excess_m, blocked = self.excess_m[left.tag], self.blocked[left.tag]
        error_m, total_m2 = left.residual_m + excess_m, self.noise_m[left.tag] ** 2 + left.doubt_m2
        sigma_m = np.sqrt(total_m2)
        z = error_m / sigma_m - sigma_m / excess_m
        clear = np.exp(total_m2 / (2 * excess_m**2) - error_m / excess_m + log_ndtr(z))  # eq. 1
        clear *= (1 - blocked) / excess_m
        whole = clear + blocked * late_density(error_m, total_m2) + wild_density(error_m)
        mills = np.sqrt(2 / np.pi) / erfcx(-z / np.sqrt(2))  # phi(z) / Phi(z)
        slope, own_m = 1 / excess_m - mills / sigma_m, sigma_m * (z + mills)
        return Density(
            *(np.log(whole), clear / whole, slope),
            curvature=np.clip(mills * own_m / sigma_m, 0, 1) / total_m2,  # clipped for rounding
            by_excess=slope + (excess_m - own_m) / excess_m**2,
        )

    def likelier(self, left: LeftOut, with_excess: bool = True) -> "Shape":
        """Take one Fisher scoring step in the logarithms, with the scores' outer product."""
        found, tag, tags = self.density(left), left.tag, len(self.noise_m)
        scores = (
            found.clear * (found.slope**2 - found.curvature) * self.noise_m[tag] ** 2,
            -found.clear * found.by_excess * self.excess_m[tag] * with_excess,
        )
        total = np.stack([group_sum(tag, score, tags) for score in scores], axis=1)
        outer = np.array([[group_sum(tag, a * b, tags) for a in scores] for b in scores])
        damped = outer.T + _DAMPING * np.bincount(tag)[:, None, None] * np.eye(2)
        factor = np.exp(np.linalg.solve(damped, total[..., None])[..., 0].T)
        noise_m, excess_m = np.maximum(np.stack([self.noise_m, self.excess_m]) * factor, _LEAST_M)
        blocked = (group_sum(tag, 1 - found.clear, tags) + 1) / (np.bincount(tag) + _PRIOR_RANGES)
        return Shape(noise_m, excess_m, blocked)


def has_excess(left: LeftOut, guess: Shape, independent: Floats) -> Bools:
    """Mark the tags whose ranges an excess explains better than normal noise and blocks do.

    Each range is worth so much of an `independent` one.
    """
    normal = replace(guess, noise_m=np.hypot(guess.noise_m, guess.excess_m))
    normal = replace(normal, excess_m=np.full(len(guess.noise_m), _LEAST_M))
    gain = _likeliest(left, guess, with_excess=True) - _likeliest(left, normal, with_excess=False)
    return 2 * group_sum(left.tag, gain * independent, 0) > _WORTH_CHI2


def _likeliest(left: LeftOut, shape: Shape, with_excess: bool) -> Floats:
    """Return each range's log density, once the shape and the residuals' centre are fitted."""
    for _ in range(_SCORING_STEPS):
        found = shape.density(left)
        slope, curvature = (
            group_mean(left.tag, found.clear * each, 0) for each in (found.slope, found.curvature)
        )
        step_m = slope / np.maximum(curvature, 1e-9)
        left = replace(left, residual_m=left.residual_m - step_m[left.tag])
        shape = shape.likelier(left, with_excess)
    return shape.density(left).log
