"""Antenna delays from two-way ranges: range - distance = delay of A + delay of B + excess.

A reflection only lengthens a path, so the fit starts under the links and then drops long ones.
"""

from dataclasses import dataclass

import numpy as np

from owrcli.clocks.levels import USUAL_MISFIT_M, USUAL_SPREAD_M, link_trust
from owrcli.common.arrays import MAD_TO_SIGMA, Bools, Floats, Ints, group_sum

# Signal strength and antenna patterns explain no more than this.
_MOST_MISFIT_M = 0.1
_LEAST_M = 0.001
# The start leaves this share of each anchor's links shorter than the fit.
_START_QUANTILE = 0.2
_ROUNDS = 30
# The start smooths residuals under this size, which shrinks by this factor each round.
_START_WIDTH_M = 0.3
_SHRINK = 0.8
# The start's misfit is judged at this quantile, under the reflections.
_MISFIT_QUANTILE = 0.3
# A scatter is not estimated from less: spare links at the start, those later, and delays.
_FEWEST_START_LINKS = 3
_FEWEST_SPARE_LINKS = 2
_FEWEST_DELAYS = 4
# Under a prior this wide, a delay that keeps this much variance is not settled by the links.
_WIDE_PRIOR_M = 100.0
_UNSETTLED_M2 = 1.0
# An open delay is allowed this many times the spread of those that were found.
_SPREAD_MARGIN = 1.5


@dataclass(frozen=True)
class Delays:
    """NaN for an anchor with no two-way link. `assumed`: the links alone do not settle it."""

    delay_m: Floats
    sigma_m: Floats
    assumed: Bools
    misfit_m: float  # the scatter of direct links about the fit


def fit_delays(one: Ints, other: Ints, over_m: Floats, noise_m: Floats, size: int) -> Delays:
    """`over_m` is each link's range minus its surveyed distance."""
    linked = np.bincount(np.append(one, other), minlength=size) > 0
    count = int(linked.sum())
    delay_m, sigma_m = np.full((2, size), np.nan)
    assumed = np.zeros(size, dtype=bool)
    if count == 0:
        return Delays(delay_m, sigma_m, assumed, USUAL_MISFIT_M)
    one, other = (np.cumsum(linked)[end] - 1 for end in (one, other))

    def normal(weight: Floats, spread_m: float) -> Floats:
        """The links, and a weak pull of every delay towards their mean."""
        matrix: Floats = (np.eye(count) - 1 / count) / spread_m**2
        for row, col in ((one, one), (other, other), (one, other), (other, one)):
            np.add.at(matrix, (row, col), weight)
        return matrix

    def solve(weight: Floats) -> tuple[Floats, Floats]:
        pull = group_sum(one, weight * over_m, count) + group_sum(other, weight * over_m, count)
        found_m = np.linalg.solve(normal(weight, USUAL_SPREAD_M), pull)
        return found_m, over_m - found_m[one] - found_m[other]

    left_m: Floats = over_m - np.quantile(over_m, _START_QUANTILE)
    for round_ in range(_ROUNDS):
        side = np.where(left_m > 0, _START_QUANTILE, 1 - _START_QUANTILE)
        found_m, left_m = solve(
            side / np.maximum(np.abs(left_m), _START_WIDTH_M * _SHRINK**round_) / _LEAST_M
        )
    misfit_m = _start_misfit_m(left_m, count)
    for _ in range(_ROUNDS // 2):
        link_m = np.hypot(misfit_m, noise_m)
        trust = link_trust(left_m / link_m)
        found_m, left_m = solve(trust / link_m**2)
        # Only the short side is free of reflections, and it holds half the squares.
        if (spare := trust.sum() - count) >= _FEWEST_SPARE_LINKS:
            short_m2 = np.sum(np.minimum(trust * left_m, 0) ** 2)
            misfit_m = float(np.clip(np.sqrt(2 * short_m2 / spare), _LEAST_M, _MOST_MISFIT_M))

    weight = trust / link_m**2
    wide_m2 = np.diag(np.linalg.inv(normal(weight, _WIDE_PRIOR_M)))
    assumed[linked] = wide_m2 > _UNSETTLED_M2
    # Where the rest agree closely, an anchor that the links leave open probably does too.
    spread_m = (
        float(np.std(found_m, ddof=1)) * _SPREAD_MARGIN
        if count >= _FEWEST_DELAYS
        else USUAL_SPREAD_M
    )
    prior_m = max(spread_m, _LEAST_M) if assumed.any() else USUAL_SPREAD_M
    delay_m[linked] = found_m
    sigma_m[linked] = np.sqrt(np.diag(np.linalg.inv(normal(weight, prior_m))))
    return Delays(delay_m, sigma_m, assumed, misfit_m)


def _start_misfit_m(left_m: Floats, unknowns: int) -> float:
    """Judge by the links that the start does not pass through, the shorter ones among them."""
    spare_m = np.sort(np.abs(left_m))[unknowns:]
    if len(spare_m) < _FEWEST_START_LINKS:
        return USUAL_MISFIT_M
    return float(
        np.clip(MAD_TO_SIGMA * np.quantile(spare_m, _MISFIT_QUANTILE), _LEAST_M, _MOST_MISFIT_M)
    )
