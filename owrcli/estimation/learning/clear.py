"""Tell a run's clear measurements from its blocked ones, given the truth.

Errors are a mixture: normal if clear, late by an exponential if blocked. A median would sit above
the clear ones wherever several paths are blocked at once, so the fit starts below and is annealed.
"""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Floats, group_mean, group_quantile, group_sum
from owrcli.estimation.error_model import late_density, normal_density
from owrcli.estimation.tracks.blocked import BLOCKED_SHARE
from owrcli.measurements.model import Clock, Measurements

_LOW_QUANTILE = 0.3
_QUANTILE_ROUNDS = 8
_DOUBTS_M = (0.2, 0.14, 0.1, 0.07, 0.05, 0.03, 0.02, 0.0, 0.0, 0.0, 0.0, 0.0)
_WILD_DENSITY = 1e-3
_LEAST_NOISE_M = 0.001
# An anchor's own noise counts as much as the site's once it has this many measurements.
_OWN_ROWS = 50.0
# The first chances fall steeply beyond the usual residual, but leave every group some weight.
_FIRST_POWER = 4
_LEAST_CHANCE = 1e-9


@dataclass(frozen=True)
class Clearness:
    """Each measurement's chance of being clear, and each anchor's noise."""

    chance: Floats
    noise_m: Floats


def less_clock_m(found: Measurements, error_m: Floats, weight: Floats) -> Floats:
    clock_m = group_mean(found.epoch, error_m, len(found.epochs), weight)
    return np.asarray(error_m - (clock_m * (found.clock == Clock.FREE))[found.epoch])


def judged(
    found: Measurements, error_m: Floats, before: Clearness, doubt_m: float = 0.0
) -> Clearness:
    """One round of expectation-maximisation, for errors that have had their biases taken off."""
    size, anchor, chance = len(before.noise_m), found.anchor, before.chance
    left_m = less_clock_m(found, error_m, chance)
    heard = group_sum(found.epoch, chance, len(found.epochs))
    kept = np.clip(1 - (found.clock == Clock.FREE) / heard, 0, 1)[found.epoch]
    square_m2, dof = (group_sum(anchor, chance * values, size) for values in (left_m**2, kept))
    site_m2 = square_m2.sum() / max(dof.sum(), 1)
    noise_m2 = (square_m2 + _OWN_ROWS * site_m2) / (dof + _OWN_ROWS) + _LEAST_NOISE_M**2
    variance_m2 = np.maximum(noise_m2[anchor], doubt_m**2)
    clear = (1 - BLOCKED_SHARE) * normal_density(left_m, variance_m2)
    other = BLOCKED_SHARE * late_density(left_m, variance_m2) + _WILD_DENSITY
    return Clearness(clear / (clear + other) + 1e-9, np.sqrt(noise_m2))


def first_look(found: Measurements, error_m: Floats, anchors: int) -> tuple[Clearness, float]:
    """Judge with a constant for each anchor. Also returns the median error that is left."""
    free, count = found.clock == Clock.FREE, len(found.epochs)
    # The ranges of one tag share its delay, as a blink's arrivals share their send time.
    term = np.where(free, np.arange(count), count + found.epochs.tag)[found.epoch]
    anchor, terms = found.anchor, term.max() + 1
    bias_m: Floats = np.zeros(anchors)
    for share in (0.5, *[_LOW_QUANTILE] * _QUANTILE_ROUNDS):
        term_m = group_quantile(term, error_m - bias_m[anchor], terms, share)
        bias_m = group_quantile(anchor, error_m - term_m[term], anchors, share)
    left_m = error_m - bias_m[anchor] - term_m[term]
    usual_m = float(np.median(np.abs(left_m)))
    scaled = left_m / max(usual_m, _DOUBTS_M[0])
    now = Clearness(1 / (1 + scaled**2) ** _FIRST_POWER + _LEAST_CHANCE, 0 * bias_m)
    for doubt_m in _DOUBTS_M:
        term_m = group_mean(term, error_m - bias_m[anchor], terms, now.chance)
        bias_m = group_mean(anchor, error_m - term_m[term], anchors, now.chance)
        now = judged(found, error_m - bias_m[anchor] - term_m[term], now, doubt_m)
    return now, usual_m
