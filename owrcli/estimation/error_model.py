"""How a measurement's error is distributed: normal if its path is clear, and late if blocked."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Floats
from owrcli.common.robust import NOISE_SIGMAS

# A clear path's error on a real site, antennas and multipath included.
USUAL_ERROR_M = 0.08
# No measurement is taken to be better than a stamp's rounding.
LEAST_NOISE_M = 0.002
# The sigma of what may be of any size.
ANY_SIZE_M = 100.0
# A path's errors change over this time, and a blocked path stays so for as long.
LASTING_S = 2.0
# Against truth, this share of the lasting variance is steady over a whole run, and unseen.
UNSEEN_SHARE = 0.5
# The share of the time that a path is blocked, on a site that has blocked paths.
BLOCKED_SHARE = 0.2
# How late a blocked path is: exponential, with this mean.
LATE_M = 1.0
# This share of stamps are simply wrong, by a Cauchy error on this scale.
_WILD_SHARE = 1e-3
_WILD_SCALE_M = 1.0
# The logistic function of this many times x is close to the normal distribution function.
_PROBIT = 1.7
# Exponents stop here, so that no density overflows or becomes zero.
MOST_EXPONENT = 80


def normal_density(residual_m: Floats, variance_m2: Floats) -> Floats:
    """Return the density of a clear path's residual, which is normal with mean zero."""
    exponent = np.maximum(-0.5 * residual_m * residual_m / variance_m2, -MOST_EXPONENT)
    return np.asarray(np.exp(exponent) / np.sqrt(2 * np.pi * variance_m2))


def mean_late_m(sigma_m: Floats) -> Floats:
    """Return the mean delay of a path that shows as blocked through noise of this sigma.

    A path that is late by under two sigmas passes for clear, which lengthens that mean.
    """
    return LATE_M + 2 * sigma_m


def late_density(residual_m: Floats, variance_m2: Floats) -> Floats:
    """Return the density of an exponential delay of mean m plus normal noise, closely enough:

    late(r) = exp(-max(r, 0) / m) / (m (1 + exp(-1.7 r / sigma)))
    """
    sigma_m = np.sqrt(variance_m2)
    mean_m = mean_late_m(sigma_m)
    onset = 1 + np.exp(np.minimum(-_PROBIT * residual_m / sigma_m, MOST_EXPONENT))
    return np.asarray(np.exp(-np.clip(residual_m / mean_m, 0, MOST_EXPONENT)) / (mean_m * onset))


def wild_density(residual_m: Floats) -> Floats:
    """Return the density of wrong stamps, times their share."""
    return np.asarray(
        _WILD_SHARE / (np.pi * _WILD_SCALE_M * (1 + (residual_m / _WILD_SCALE_M) ** 2))
    )


@dataclass(frozen=True)
class Mixture:
    """What the error model makes of each residual."""

    clear: Floats  # the chance that its path is clear
    late: Floats  # and that it is blocked
    weight: Floats  # in a least squares: its inverse variance, as far as it is believed
    cost: Floats  # -2 log likelihood


def mixture(residual_m: Floats, variance_m2: Floats, blocked_share: Floats | float) -> Mixture:
    """Judge each residual r by the density of all three cases. With b the blocked share,

    p(r) = (1 - b) normal(r) + b late(r) + wild(r)
    """
    clear = (1 - blocked_share) * normal_density(residual_m, variance_m2)
    late = blocked_share * late_density(residual_m, variance_m2)
    wild = wild_density(residual_m)
    total = clear + late + wild
    # No reflection shortens a path, so one that is far too short says that the fit is wrong.
    short = np.where(residual_m < 0, wild, 0) / (
        1 + residual_m**2 / (NOISE_SIGMAS**2 * variance_m2)
    )
    # An exponential's log density has a steady slope, which is this weight times the residual.
    weight = (clear + short) / variance_m2 + late / (LATE_M * np.maximum(residual_m, LATE_M))
    return Mixture(
        clear=clear / total, late=late / total, weight=weight / total, cost=-2 * np.log(total)
    )
