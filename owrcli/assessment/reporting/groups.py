"""The figures of one tag, or of one stop: its errors, and its scatter or else its motion."""

from dataclasses import replace

import numpy as np

from owrcli.assessment.reporting.document import Errors, Group, Statistics
from owrcli.assessment.reporting.points import FixPoints, sizes_of
from owrcli.common.arrays import Floats, Ints, changes, group_mean, group_numbers
from owrcli.estimation.fixes.neighbours import find_gaps
from owrcli.formats.documents import optional

# A path is drawn through the means of the fixes in such a time, so that noise adds little length.
_PATH_STEP_S = 0.5
# A tag moves if a tenth of its path is further from its centre than this, and so many jitters.
_MOVING_M = 0.5
_MOVING_JITTERS = 3.0
_MOVING_SHARE = 0.1


def summarise(size_m: Floats) -> Statistics | None:
    if len(size_m := np.sort(size_m[~np.isnan(size_m)])) == 0:
        return None
    last = len(size_m) - 1
    quantiles_m = np.interp([0.5 * last, 0.95 * last, last], np.arange(last + 1), size_m)
    rms_m = np.sqrt(size_m @ size_m / len(size_m))
    return Statistics(*map(float, (size_m.mean(), rms_m, *quantiles_m)))


def _errors(error_m: Floats) -> Errors:
    return Errors(**{kind: summarise(size_m) for kind, size_m in sizes_of(error_m).items()})


def group_of(tag: str, points: FixPoints, rows: Ints, may_move: bool) -> Group:
    solved = rows[~np.isnan(points.position_m[rows, 0])]
    position_m, errors = points.position_m[solved], _errors(points.error_m[solved])
    centre_m = np.median(position_m, axis=0) if len(solved) else np.full(3, np.nan)
    scatter = _errors(position_m - centre_m)
    whole = scatter.spatial or scatter.horizontal
    group = Group(
        tag=tag,
        frames=len(rows),
        solved=len(solved),
        matched=int(np.count_nonzero(~np.isnan(points.error_m[solved, 0]))),
        centre=[optional(value) for value in centre_m],
        scatter_p50=whole.p50 if whole else None,
        scatter_p95=whole.p95 if whole else None,
        errors=errors,
        scatter=scatter,
    )
    if not may_move or len(solved) < 2:
        return group
    order = np.argsort(points.time_s[solved], kind="stable")
    sigma_m = np.hypot(*points.sigma_m[solved, :2].T)
    return _with_motion(
        group, points.time_s[solved][order], (position_m - centre_m)[order, :2], sigma_m
    )


def _with_motion(group: Group, time_s: Floats, place_m: Floats, sigma_m: Floats) -> Group:
    """`place_m` is on the floor, from the centre."""
    # A second difference leaves the noise, times sqrt(6), and none of a steady motion.
    bends_m = np.hypot(*np.diff(place_m, 2, axis=0).T) / np.sqrt(6)
    jitter_m = np.median(bends_m) if len(bends_m) else 0.0
    if (sigma_m > 0).all():  # a tag that leaps about bends far more than its sigmas allow
        jitter_m = min(jitter_m, np.median(sigma_m))
    limit_m = max(_MOVING_M, _MOVING_JITTERS * float(jitter_m))
    if np.mean(np.hypot(*place_m.T) > limit_m) <= _MOVING_SHARE:
        return group
    group = replace(group, moving=True, scatter=Errors())
    if np.isnan(time_s).any():
        return group
    since_s = time_s - time_s[0]
    gaps = find_gaps(np.zeros(len(since_s), dtype=int), since_s)
    first = gaps | changes(since_s // _PATH_STEP_S)
    first[1:] |= gaps[:-1]  # each stretch keeps its two ends
    first[np.flatnonzero(gaps) - 1] = True
    steps = np.diff([group_mean(group_numbers(first), v, 0) for v in (since_s, *place_m.T)])
    step_s, *step_m = steps[:, ~gaps[first][1:]]
    length_m = float(np.hypot(*step_m).sum())
    return replace(
        group, path_length=length_m, speed=length_m / step_s.sum() if step_s.sum() else None
    )
