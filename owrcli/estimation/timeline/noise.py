"""Find the spells in which one anchor is noisy, and those in which the whole site is rough."""

from collections.abc import Iterator
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from owrcli.common.arrays import (
    Floats,
    group_mean,
    group_quantile,
    group_scatter,
    split_by,
    stable_order,
    take,
)
from owrcli.common.robust import FEWEST_FOR_SCATTER, LOW_QUANTILE, NEARLY_ALL
from owrcli.estimation.error_model import LEAST_NOISE_M
from owrcli.estimation.timeline.levels import levels
from owrcli.estimation.timeline.sample_fixes import SampleRows
from owrcli.estimation.timeline.table import Timeline

# An anchor is noisy if it scatters this many times as much as the others, and by more than an
# antenna's pattern does.
_NOISY_RATIO = 2.7
_NOISY_M = 0.2
# The noises have settled after this many rounds. For speed, they are of this many rows at most.
_ROUNDS = 4
_MOST_ROWS = 30_000
# Its scatter is read off the tails that hold this share of its errors each.
_TAIL_SHARE = 0.1
# The site is rough where its errors are this many times as large as in its calm stretches.
_ROUGH_RATIO = 2.5
# Shorter spells than these are the work of people who pass, or of the place that a tag is at.
_SHORTEST_NOISY_S = 10.0
_SHORTEST_ROUGH_S = 30.0
# No error counts for more than this many sigmas, so that a few wild ones make no spell.
_MOST_SIGMAS = 8.0
# The calm level is read off blocks of this many errors.
_BLOCK_ROWS = 100


@dataclass(frozen=True)
class Spell:
    """A time in which errors were large: those of one anchor, or else of the whole site."""

    anchor: int | None
    start_s: float
    end_s: float
    size_m: float
    usual_m: float  # that of the other anchors, or of the site's calm stretches

    def overlaps(self, other: "Spell") -> bool:
        return self.start_s < other.end_s and other.start_s < self.end_s


def find_noisy_anchors(rows: SampleRows, timeline: Timeline) -> list[Spell]:
    """Return the spells in which an anchor errs both ways, far more than the others."""
    if len(rows.anchor) == 0:
        return []
    most_m = _most_error_m(rows)
    error_m = rows.error_m
    spells: list[Spell] = []
    for own in split_by(rows.anchor):
        time_s = rows.time_s[own]
        weight = np.ones(len(own))
        # A few wild errors make no spell, but the many of a noisy anchor must show in full.
        most_m2 = max(most_m**2, float(np.quantile(error_m[own] ** 2, NEARLY_ALL)))
        squares_m2 = np.minimum(error_m[own] ** 2, most_m2)
        stretches = levels(time_s, squares_m2, weight, _SHORTEST_NOISY_S, _NOISY_RATIO**2)
        for level in stretches:
            start_s, end_s = time_s[level.rows][[0, -1]].tolist()
            may_be_noisy = np.std(error_m[own[level.rows]]) > _NOISY_M / 2
            if may_be_noisy and timeline.is_lasting(start_s, end_s):
                spells += _if_noisy(rows, int(rows.anchor[own[0]]), start_s, end_s)
    return spells


def noisiest(spells: list[Spell]) -> list[Spell]:
    """Leave out each spell that overlaps a noisier one."""
    return [
        one
        for one in spells
        if not any(other.size_m > one.size_m and other.overlaps(one) for other in spells)
    ]


def _if_noisy(rows: SampleRows, anchor: int, start_s: float, end_s: float) -> Iterator[Spell]:
    """Compare an anchor's noise with the others', by their variance components.

    A fix spreads one anchor's error over all its residuals, unless that anchor has little weight.
    So the weights and the noises are found in turn.
    """
    first = np.searchsorted(rows.time_s, start_s)
    end = min(np.searchsorted(rows.time_s, end_s, "right"), first + _MOST_ROWS)
    rows = take(rows, slice(first, end))
    noise_m, usual_m = _noises_m(rows, anchor)
    if not noise_m[anchor] > usual_m:
        return
    for _ in range(_ROUNDS):
        weight = np.fmax(noise_m, usual_m)[rows.anchor] ** -2
        reweighted = rows.reweighted(weight)
        noise_m, usual_m = _noises_m(reweighted, anchor, len(noise_m))
    # Where many paths are blocked, their errors spill over into the least checked anchor's.
    others_m = reweighted.error_m[reweighted.anchor != anchor]
    long_m = np.quantile(others_m, 1 - _TAIL_SHARE) if len(others_m) else 0.0
    if noise_m[anchor] > max(_NOISY_RATIO * usual_m, _NOISY_M, long_m):
        yield Spell(anchor, start_s, end_s, float(noise_m[anchor]), usual_m)


def _noises_m(rows: SampleRows, anchor: int, anchors: int = 0) -> tuple[Floats, float]:
    """Return each anchor's noise, or NaN if it has few rows; and the median of the other anchors'.

    An obstacle only makes a path long, and does so for a while. So noise is no more than an
    anchor's shorter tail shows, or the steps between its successive errors.
    """
    count = np.bincount(rows.anchor, minlength=max(anchors, anchor + 1))
    shares = np.array([[_TAIL_SHARE], [0.5], [1 - _TAIL_SHARE]])
    low_m, median_m, high_m = group_quantile(rows.anchor, rows.error_m, len(count), shares)
    tail_m = np.minimum(np.minimum(median_m, 0) - low_m, high_m - median_m)
    order = stable_order(rows.anchor)
    steps_m = np.diff(rows.error_m[order], prepend=0)
    noise_m = np.minimum(
        tail_m / NormalDist().inv_cdf(1 - _TAIL_SHARE),
        group_scatter(rows.anchor[order], steps_m, len(count)) / np.sqrt(2),
    )
    noise_m[count < FEWEST_FOR_SCATTER] = np.nan
    others_m = np.delete(noise_m, anchor)
    if np.isnan(others_m).all():
        return np.full(len(count), np.nan), LEAST_NOISE_M
    return noise_m, max(float(np.nanmedian(others_m)), LEAST_NOISE_M)


def find_rough_spells(rows: SampleRows) -> list[Spell]:
    """Return the spells in which the site's errors are far larger than in its calmest."""
    if len(rows.anchor) == 0:
        return []
    _, first, epoch = np.unique(rows.epoch, return_index=True, return_inverse=True)
    order = np.argsort(first)
    squares_m2 = np.minimum(rows.error_m**2, _most_error_m(rows) ** 2)
    time_s = rows.time_s[first[order]]
    mean_square_m2 = group_mean(epoch, squares_m2, len(first))[order]
    weight = np.ones(len(first))
    stretches = levels(time_s, mean_square_m2, weight, _SHORTEST_ROUGH_S, _ROUGH_RATIO**2)
    calm_m = float(np.sqrt(min(level.mean for level in stretches)))
    spells = []
    for level in stretches:
        if level.mean >= (_ROUGH_RATIO * calm_m) ** 2 > 0:
            start_s, end_s = time_s[level.rows][[0, -1]].tolist()
            spells.append(Spell(None, start_s, end_s, float(np.sqrt(level.mean)), calm_m))
    return spells


def _most_error_m(rows: SampleRows) -> float:
    """Return the size at which errors are cut off: some sigmas of the recording's calmer times."""
    error_m = rows.error_m
    block = np.arange(len(error_m)) // _BLOCK_ROWS
    calm_m = max(float(np.quantile(group_scatter(block, error_m, 0), LOW_QUANTILE)), LEAST_NOISE_M)
    return _MOST_SIGMAS * calm_m
