"""Find what a smoother must not smooth over: gaps, real jumps and wild fixes.

A running median ignores a few wild fixes and still keeps the edge of a real jump.
"""

import numpy as np

from owrcli.arrays import Bools, Floats, Ints, changes, group_quantile, rolling_median

# By default a track is cut where it has no fix for this long, or for this many usual intervals.
MAX_GAP_S = 2.0
_MAX_GAP_INTERVALS = 5
# Up to this many wild fixes in a row are rejected; more are a real jump.
_HALF_WIDTH = 5
_SIGMAS = 6.0
_LEAST_JUMP_M = 0.3


def find_gaps(tag: Ints, time_s: Floats, max_gap_s: float | None) -> Bools:
    """Mark each fix that begins a tag's track or follows a gap."""
    first, step_s = changes(tag), np.diff(time_s, prepend=0)
    usual_s = np.nan_to_num(group_quantile(tag[~first], step_s[~first], tag.max() + 1))[tag]
    return first | (step_s > (max_gap_s or np.maximum(MAX_GAP_S, _MAX_GAP_INTERVALS * usual_s)))


def _median_path(position_m: Floats, first: Bools) -> Floats:
    return np.stack([rolling_median(axis_m, first, _HALF_WIDTH) for axis_m in position_m.T], axis=1)


def _pace_m(position_m: Floats, time_s: Floats, first: Bools) -> tuple[Floats, Floats]:
    """Return how far the tag usually gets in a step hereabouts, and in this one's time."""
    step_m = np.linalg.norm(np.diff(position_m, axis=0, prepend=position_m[:1]), axis=1)
    step_s = np.diff(time_s, prepend=time_s[0])
    usual_m, usual_s = (rolling_median(step, first, 2 * _HALF_WIDTH) for step in (step_m, step_s))
    return usual_m, usual_m * np.maximum(step_s / np.maximum(usual_s, 1e-6), 1)


def find_wild(position_m: Floats, sigma_m: Floats, time_s: Floats, first: Bools) -> Bools:
    apart_m = np.linalg.norm(position_m - _median_path(position_m, first), axis=1)
    usual_m, _ = _pace_m(position_m, time_s, first)
    # At the end of a stretch, or in a turn, the median lags by up to its half width.
    return np.asarray(apart_m > _SIGMAS * sigma_m + (_HALF_WIDTH + 1) * usual_m)


def find_jumps(position_m: Floats, sigma_m: Floats, time_s: Floats, first: Bools) -> Bools:
    """Mark each fix at which the tag is suddenly, and from then on, somewhere else."""
    limit_m = (
        np.maximum(_SIGMAS * sigma_m, _LEAST_JUMP_M) + 2 * _pace_m(position_m, time_s, first)[1]
    )
    jumps = ~first
    for path_m in (position_m, _median_path(position_m, first)):
        step_m = np.linalg.norm(np.diff(path_m, axis=0, prepend=path_m[:1]), axis=1)
        jumps &= step_m > limit_m
        limit_m = limit_m / 2
    return jumps
