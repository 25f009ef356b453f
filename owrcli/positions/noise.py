"""Estimate each anchor's arrival noise from the residuals of a sample of blinks."""

from dataclasses import dataclass

import numpy as np

from owrcli.arrays import Floats, Ints, group_quantile, group_scatter, group_sum
from owrcli.arrivals.model import Arrivals
from owrcli.clocks.noise import USUAL_NOISE_M
from owrcli.positions.block import blocks
from owrcli.positions.outliers import LATE_SIGMAS, leverage, misfit, solve_robustly
from owrcli.positions.space import Space

SAMPLE_BLINKS = 3_000
_ROUNDS = 12
_SETTLED = 0.05
_CORE_SIGMAS = 3.5
# An anchor's own figure counts as much as the site's once it has this many residuals and cells.
_OWN_RESIDUALS = 50
_OWN_PLACES = 20
# Multipath is much the same within a cell this wide, so more blinks from there soon add nothing.
_CELL_M = 1.0
_CROWD = 8
# Variances closer than this are taken as equal, since weighting by them gains next to nothing.
_VARYING_RATIO = 1.3
# A steady bias at one anchor shows up in the others' residuals, so it takes more to tell.
_STEADY_RATIO = 2.0
_BEST_RATIO = 0.25
_TAIL_RATIO = 1.2
_FEWEST_RESIDUALS = 30
_LEAST_NOISE_M = 0.0005
# Real errors have long tails, which the median would make light of.
_JUDGED_SHARE = 0.75


@dataclass(frozen=True)
class Noise:
    """`late_tail`: of the arrivals kept, clearly more are well late than well early."""

    sigma_m: Floats
    late_tail: bool = False
    usual_m: Floats | None = None  # two corners of the box that holds the anchors and most fixes


def cells(position_m: Floats) -> Ints:
    """Number the cells that positions (x, y and z first) lie in."""
    x, y, z = np.floor(position_m / _CELL_M).astype(np.int64)
    cell: Ints = np.unique((x * 100_003 + y) * 100_003 + z, return_inverse=True)[1]
    return cell


def estimate_noise(sample: Arrivals, space: Space, hint_m: float | None) -> Noise | None:
    """Return each anchor's noise, or None if too few blinks have an arrival to spare.

    It starts low and rises. From above, blocked anchors would pass for noise and stay hidden.
    """
    heard, size = sample.heard.synced(), len(space.anchors_m)
    clock_m2 = np.nan_to_num(group_quantile(heard.anchor, heard.variance_m2, size))
    noise_m = np.full(size, min(hint_m or USUAL_NOISE_M, USUAL_NOISE_M))
    for _ in range(_ROUNDS):
        anchors, offered = [np.zeros(0, dtype=int)], 0
        sigmas: list[Floats] = [np.zeros(0)]
        places: list[Floats] = [np.zeros((3, 0))]
        sound: list[Floats] = [np.zeros((3, 0))]
        for _, block in blocks(heard, space.anchors_m, noise_m, space.free + 2):
            found = solve_robustly(block, space)
            spare = 1 - leverage(found)
            standard = found.residual_m * np.sqrt(found.weight / np.maximum(spare, 0.02))
            telling = (found.weight > 0) & (spare > 0.02) & found.allowed
            offered += int(telling.sum())
            # What lies far out is left to the tests. If that is the rule, the rest still rises.
            telling &= np.abs(standard) < _CORE_SIGMAS
            whole = (found.spare == block.used - space.free - 1) & (misfit(found) < 1)
            sound.append(found.position_m[:, whole & found.allowed])
            anchors.append(block.anchor[telling])
            sigmas.append(standard[telling])
            places.append(found.position_m[:, np.nonzero(telling)[1]])
        anchor = np.concatenate(anchors)
        if offered < _FEWEST_RESIDUALS:
            return None
        if len(anchor) < offered / 4:
            noise_m = noise_m * _CORE_SIGMAS
            continue
        error_m = np.concatenate(sigmas) * np.sqrt(noise_m**2 + clock_m2)[anchor]
        total_m2 = _variances_m2(anchor, cells(np.concatenate(places, axis=1)), error_m, size)
        before_m, noise_m = noise_m, np.sqrt(np.maximum(total_m2 - clock_m2, total_m2 / 10))
        if np.abs(np.log(noise_m / before_m)[anchor]).mean() < _SETTLED:
            break
    late, early = (
        np.count_nonzero(side * np.concatenate(sigmas) > LATE_SIGMAS) for side in (1, -1)
    )
    seen_m = np.concatenate(sound, axis=1)
    seen_m = np.quantile(seen_m, [0.05, 0.95], axis=1) if seen_m.size else np.zeros((0, 3))
    corners_m = np.vstack([seen_m, space.anchors_m])
    usual_m = np.stack([corners_m.min(axis=0), corners_m.max(axis=0)])[:, :, None]
    return Noise(noise_m, bool(late > _TAIL_RATIO * early + 3 * np.sqrt(late + early)), usual_m)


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
