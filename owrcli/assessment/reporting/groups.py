"""The figures of each tag, or of each stop: its errors, and its scatter or else its motion."""

from dataclasses import replace

import numpy as np

from owrcli.assessment.reporting.document import Errors, Group, Statistics
from owrcli.assessment.reporting.points import FixPoints, sizes_of
from owrcli.common.arrays import Floats, Ints, changes, group_mean, group_numbers, split_by, take
from owrcli.estimation.fixes.neighbours import find_gaps
from owrcli.formats.documents import optional

# A path is drawn through the means of the fixes in such a time, so that noise adds little length.
_PATH_STEP_S = 0.5
# A tag moves if over this share of its fixes are both so far and so many jitters from its centre.
_MOVING_SHARE = 0.1
_MOVING_M = 0.5
_MOVING_JITTERS = 3.0
# This many draws give the percentiles that sigmas imply to within 1%.
_DRAWS = 50_000


def tag_groups(points: FixPoints, tags: list[str]) -> dict[str, Group]:
    """Return a group for each tag among these points, by its name."""
    groups = {}
    for rows in split_by(points.tag):
        tag = tags[points.tag[rows[0]]]
        groups[tag] = group_of(tag, points, rows, may_move=True)
    return groups


def empty_group(tag: str) -> Group:
    """Return the figures of a tag that has no rows, or of a stop at which it has none."""
    return Group(tag, 0, 0, 0, [None] * 3, scatter_p50=None, scatter_p95=None, errors=Errors())


def implied_errors(sample: FixPoints) -> Errors:
    """Return the errors that a sample's own sigmas imply, by drawing from each fix's normal."""
    sample = take(sample, sample.has_sigma[:, 0] & ~np.isnan(sample.position_m[:, 0]))
    if len(sample.row) == 0:
        return Errors()
    rows = np.arange(_DRAWS) % len(sample.row)
    x, y, z = np.random.default_rng(0).normal(size=(3, _DRAWS))
    correlation = np.nan_to_num(sample.correlation[rows, 0]).clip(-1, 1)
    y = correlation * x + np.sqrt(1 - correlation**2) * y
    sigma_m = np.where(sample.has_sigma & ~np.isnan(sample.position_m), sample.sigma_m, np.nan)
    return replace(_errors(np.stack([x, y, z], axis=1) * sigma_m[rows]), spatial=None)


def group_of(tag: str, points: FixPoints, rows: Ints, may_move: bool) -> Group:
    """Return the figures of some rows of one tag."""
    solved = rows[~np.isnan(points.position_m[rows, 0])]
    position_m = points.position_m[solved]
    error_m = points.error_m[solved]
    centre_m = np.median(position_m, axis=0) if len(solved) else np.full(3, np.nan)
    from_centre_m = position_m - centre_m
    scatter = _errors(from_centre_m)
    fullest_scatter = scatter.spatial or scatter.horizontal
    group = Group(
        tag=tag,
        frames=len(rows),
        solved=len(solved),
        matched=int(np.count_nonzero(~np.isnan(error_m[:, 0]))),
        centre=[optional(value_m) for value_m in centre_m],
        scatter_p50=fullest_scatter.p50 if fullest_scatter else None,
        scatter_p95=fullest_scatter.p95 if fullest_scatter else None,
        errors=_errors(error_m),
        scatter=scatter,
    )
    if not may_move or len(solved) < 2:
        return group

    order = np.argsort(points.time_s[solved], kind="stable")
    time_s = points.time_s[solved][order]
    place_m = from_centre_m[order, :2]
    if not _is_moving(place_m, np.hypot(*points.sigma_m[solved, :2].T)):
        return group
    group = replace(group, moving=True, scatter=Errors())
    if np.isnan(time_s).any():
        return group
    length_m, duration_s = _path(time_s, place_m)
    return replace(group, path_length=length_m, speed=length_m / duration_s if duration_s else None)


def _errors(error_m: Floats) -> Errors:
    return Errors(**{kind: _statistics(size_m) for kind, size_m in sizes_of(error_m).items()})


def _statistics(size_m: Floats) -> Statistics | None:
    """Sum up the sizes that are not NaN, if there are any."""
    size_m = np.sort(size_m[~np.isnan(size_m)])
    if len(size_m) == 0:
        return None
    last = len(size_m) - 1
    p50_m, p95_m = np.interp([0.5 * last, 0.95 * last], np.arange(len(size_m)), size_m)
    return Statistics(
        mean=float(size_m.mean()),
        rms=float(np.sqrt(size_m @ size_m / len(size_m))),
        p50=float(p50_m),
        p95=float(p95_m),
        max=float(size_m[last]),
    )


def _is_moving(place_m: Floats, sigma_m: Floats) -> bool:
    """Say whether a tag strays from its centre by more than its noise explains.

    `place_m` has x and y from the centre, in order of time. `sigma_m` is horizontal.
    """
    # A second difference leaves the noise, times sqrt(6), and none of a steady motion.
    bends_m = np.hypot(*np.diff(place_m, 2, axis=0).T) / np.sqrt(6)
    jitter_m = np.median(bends_m) if len(bends_m) else 0.0
    if (sigma_m > 0).all():  # a tag that leaps about bends far more than its sigmas allow
        jitter_m = min(jitter_m, np.median(sigma_m))
    limit_m = max(_MOVING_M, _MOVING_JITTERS * float(jitter_m))
    return bool(np.mean(np.hypot(*place_m.T) > limit_m) > _MOVING_SHARE)


def _path(time_s: Floats, place_m: Floats) -> tuple[float, float]:
    """Return the length (m) and duration (s) of one tag's path over the floor, less its gaps."""
    since_s = time_s - time_s[0]
    after_gap = find_gaps(np.zeros(len(since_s), dtype=int), since_s)
    # Each vertex of the path is the mean of some fixes. A stretch's two ends are vertices alone.
    starts_vertex = after_gap | changes(since_s // _PATH_STEP_S)
    starts_vertex[1:] |= after_gap[:-1]
    starts_vertex[np.flatnonzero(after_gap) - 1] = True
    vertex = group_numbers(starts_vertex)
    steps = np.diff([group_mean(vertex, values, 0) for values in (since_s, *place_m.T)])
    spans_gap = after_gap[starts_vertex][1:]
    step_s, step_x_m, step_y_m = steps[:, ~spans_gap]
    return float(np.hypot(step_x_m, step_y_m).sum()), step_s.sum()
