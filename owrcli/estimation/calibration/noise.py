"""Estimate each anchor's arrival noise from the residuals of a sample of blinks."""

from dataclasses import replace

import numpy as np

from owrcli.clocks.noise import USUAL_NOISE_M
from owrcli.common.arrays import Floats, Ints, group_quantile, group_scatter, group_sum
from owrcli.estimation.fixes.block import blocks
from owrcli.estimation.fixes.estimates import Noise
from owrcli.estimation.fixes.exclusion import (
    LATE_SIGMAS,
    LEAST_REDUNDANCY,
    misfit,
    redundancy,
    solve_with_exclusion,
)
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.observations import CELL_M, cells
from owrcli.measurements.model import Measurements

# Iteration ends when the anchors' figures change by less than this share.
_ROUNDS = 12
_SETTLED = 0.05
# Residuals beyond this are outliers, unless fewer than this share are within it.
_CORE_SIGMAS = 3.5
_LEAST_CORE_SHARE = 0.25
# Where the clocks seem to explain all the error, this share of it is still the anchor's.
_LEAST_OWN_SHARE = 0.1
# An anchor's own figure counts as much as the site's once it has this many residuals and cells.
_OWN_RESIDUALS = 50
_OWN_PLACES = 20
# This many residuals from one cell show what varies within it.
_CROWD = 8
# Variances closer than this are taken as equal, since weighting by them gains next to nothing.
_VARYING_RATIO = 1.3
# A steady bias at one anchor shows up in the others' residuals, so it takes more to tell.
_STEADY_RATIO = 2.0
_BEST_RATIO = 0.25
# A late tail has this many times as many residuals as the early one, by this many sigmas.
_TAIL_RATIO = 1.2
_TAIL_SIGMAS = 3.0
_FEWEST_RESIDUALS = 30
_LEAST_NOISE_M = 0.0005
# Real errors have long tails, which the median would make light of.
_JUDGED_SHARE = 0.75


def estimate_noise(
    sample: Measurements, space: Space, hint_m: float | None
) -> tuple[Noise, float] | None:
    """Return each anchor's noise, and the share of epochs that then have a wrong measurement.

    Returns None if too few epochs have a degree of freedom.
    It starts low and rises. From above, blocked anchors would pass for noise and stay hidden.
    """
    sample, size = sample.synced(), len(space.anchors_m)
    clock_m2 = np.nan_to_num(group_quantile(sample.anchor, sample.variance_m2, size))
    noise_m = np.full(size, min(hint_m or USUAL_NOISE_M, USUAL_NOISE_M))
    for _ in range(_ROUNDS):
        anchor, sigmas, place_m, wrong_share = _studentised(sample, space, noise_m)
        if len(anchor) < _FEWEST_RESIDUALS:
            return None
        # What lies far out is left to the tests. If that is the rule, the rest still rises.
        core = np.abs(sigmas) < _CORE_SIGMAS
        anchor, sigmas = anchor[core], sigmas[core]
        if core.mean() < _LEAST_CORE_SHARE:
            noise_m = noise_m * _CORE_SIGMAS
            continue
        error_m = sigmas * np.sqrt(noise_m**2 + clock_m2)[anchor]
        total_m2 = _variances_m2(anchor, cells(place_m[:, core], CELL_M), error_m, size)
        own_m2 = np.maximum(total_m2 - clock_m2, _LEAST_OWN_SHARE * total_m2)
        before_m, noise_m = noise_m, np.sqrt(own_m2)
        if np.abs(np.log(noise_m / before_m)[anchor]).mean() < _SETTLED:
            break
    late, early = (np.count_nonzero(side * sigmas > LATE_SIGMAS) for side in (1, -1))
    late_tail = late > _TAIL_RATIO * early + _TAIL_SIGMAS * np.sqrt(late + early)
    return replace(Noise.white(noise_m), late_tail=bool(late_tail)), wrong_share


def _studentised(
    sample: Measurements, space: Space, noise_m: Floats
) -> tuple[Ints, Floats, Floats, float]:
    """Return each telling residual's anchor, its size over its own sigma, and its fix.

    Also returns the share of the fixes that failed their test, or left a measurement out.
    """
    tested = wrong = 0
    anchors: list[Ints] = [np.zeros(0, dtype=int)]
    sigmas: list[Floats] = [np.zeros(0)]
    places_m: list[Floats] = [np.zeros((3, 0))]
    for block in blocks(sample, space.anchors_m, noise_m, 1, space.axes):
        found = solve_with_exclusion(block, space)
        failed = (found.weight != block.weight).any(axis=0) | (misfit(found.chi2, found.dof) > 1)
        tested, wrong = tested + len(failed), wrong + int(failed.sum())
        share = redundancy(block, found)
        telling = (found.weight > 0) & (share > LEAST_REDUNDANCY) & found.allowed
        anchors.append(sample.anchor[block.row[telling]])
        sigmas.append(found.residual_m[telling] * np.sqrt(found.weight[telling] / share[telling]))
        places_m.append(found.position_m[:, np.nonzero(telling)[1]])
    found_m = np.concatenate(places_m, axis=1)
    return np.concatenate(anchors), np.concatenate(sigmas), found_m, wrong / max(tested, 1)


def _variances_m2(anchor: Ints, cell: Ints, error_m: Floats, size: int) -> Floats:
    """Split errors into what varies within a cell and what stays, and judge each by its evidence.

    A still tag shows each anchor's jitter well, but cannot show whose multipath is worst.
    """
    group = np.unique(cell * size + anchor, return_inverse=True)[1]
    count = np.bincount(group)[group]
    apart_m = error_m - group_quantile(group, error_m, group.max() + 1)[group]
    crowded = count >= _CROWD
    total_m2, varying_m2 = (
        np.nan_to_num(group_scatter(anchor[rows], values_m[rows], size, _JUDGED_SHARE)) ** 2
        for rows, values_m in ((count > 0, error_m), (crowded, apart_m))
    )
    varying_m2 = np.minimum(varying_m2, total_m2)
    residuals = np.bincount(anchor, minlength=size)
    places = residuals**2 / np.maximum(group_sum(anchor, count, size), 1)

    def pooled(own_m2: Floats, evidence: Floats, telling_ratio: float) -> Floats:
        site_m2 = max(float(np.median(own_m2[anchor])), _LEAST_NOISE_M**2 / 2)
        ratio = (evidence * own_m2 / site_m2 + 1) / (evidence + 1)
        # No anchor is far better than the site: one that seems so is only pulling the fix.
        apart, least = np.log(np.maximum(ratio, _BEST_RATIO)), np.log(telling_ratio)
        found_m2: Floats = site_m2 * np.exp(apart * (1 - least**2 / np.maximum(apart**2, least**2)))
        return found_m2

    steady_m2 = pooled(total_m2 - varying_m2, (places - 1).clip(0) / _OWN_PLACES, _STEADY_RATIO)
    return steady_m2 + pooled(varying_m2, residuals / _OWN_RESIDUALS, _VARYING_RATIO)
