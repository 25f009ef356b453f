"""Choose each tag's motion noise by maximum likelihood."""

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints, changes, group_places, group_sum
from owrcli.common.smoother import Chain, smooth

# Spectral densities of acceleration (m^2/s^3), from a tag on a shelf to one that leaps about.
_CANDIDATES = 10.0 ** np.arange(-7, 5.1, 0.5)
_WALKING = 1.0
_SAMPLE = (500, 40_000)  # fixes for each tag at least, and in all if that allows more
_PIECE = 250
# The fixes' jitter is at least this share of their variance, and at most this many times it.
_SCALE = (0.05, 1e4)
# Imagined fixes that match their sigmas, and a leaning to walking, settle short tracks.
_IMAGINED_FIXES = 10
_LEANING = 0.01


def choose_motion(
    tag: Ints, time_s: Floats, first: Bools, position_m: Floats, variance_m2: Floats, tags: int
) -> tuple[Floats, Floats]:
    """Return, for each tag and axis, the motion noise and the share of the variance that is jitter.

    Part of a fix's error can be steady, and no smoothing removes that. x and y share their figures.
    """
    rows, first = _sample(tag, first, tags)
    tag, time_s = tag[rows], time_s[rows]
    spare = group_sum(tag, 1.0 - first - np.append(False, first[:-1] & ~first[1:]), tags)
    cost, penalty = np.zeros((2, len(_CANDIDATES), tags, 2))
    for axis in range(3):
        for n, candidate in enumerate(_CANDIDATES):
            weight = 1 / variance_m2[rows, axis, None, None]
            motion = np.full((len(rows), 1), candidate)
            smoothed = smooth(Chain(time_s, first, position_m[rows, axis, None], weight, motion))
            cost[n, :, axis // 2] += group_sum(tag, smoothed.cost, tags)
            penalty[n, :, axis // 2] += group_sum(tag, smoothed.log_determinant, tags)
    count = spare[:, None] * [2, 1] + _IMAGINED_FIXES
    scale = np.clip((cost + _IMAGINED_FIXES) / count, *_SCALE)
    leaning = _LEANING * np.log(_CANDIDATES / _WALKING)[:, None, None] ** 2
    best = np.argmin(
        (cost + _IMAGINED_FIXES) / scale + count * np.log(scale) + penalty + leaning, axis=0
    )
    chosen = np.take_along_axis(scale, best[None], axis=0)[0]
    return (_CANDIDATES[best] * chosen)[:, [0, 0, 1]], chosen[:, [0, 0, 1]]


def _sample(tag: Ints, first: Bools, tags: int) -> tuple[Ints, Bools]:
    """Take pieces from all along each tag's track."""
    place = group_places(changes(tag))
    stride = np.ceil(np.bincount(tag) / max(_SAMPLE[0], _SAMPLE[1] / tags)).astype(int)[tag]
    rows = np.flatnonzero(place // _PIECE % stride == 0)
    return rows, first[rows] | (np.diff(rows, prepend=0) > 1)
