"""What a track's residuals say of its errors: the part that is white, and the part that lasts."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Bools, Floats, changes, group_mean, group_numbers, group_sum
from owrcli.common.robust import PRIOR_COUNT
from owrcli.estimation.error_model import LATE_M, LEAST_NOISE_M
from owrcli.estimation.fixes.block import Block
from owrcli.estimation.fixes.neighbours import CLOSE_S
from owrcli.estimation.tracks.problem import Problem
from owrcli.recording.measurements.model import Clock

# What lasts is measured on means over this long, or for a slow tag over a path's usual step,
# and pooled over this long either side.
_MEAN_S = 1.0
_POOL_S = 3.0
# There, the tag's overall figure counts as this many degrees of freedom.
_TAG_DOF = 20.0
# For the white variance of one of its paths, the tag's figure counts as this many steps.
_TAG_STEPS = 30


@dataclass(frozen=True)
class TrackErrors:
    """Variances, for each row of a problem's paths. `white_m2` is without the clocks' part."""

    white_m2: Floats
    lasting_m2: Floats


@dataclass(frozen=True)
class LeaveOneOut:
    """Each residual as if it had had no say in its epoch's clock term, and that term's variance."""

    residual_m: Floats
    clock_m2: Floats


def leave_one_out(problem: Problem, block: Block, residual_m: Floats) -> LeaveOneOut:
    """Return each residual as if its epoch's clock term came from the other anchors alone.

    A late arrival then cannot hide by pulling that term towards itself. With weights w:

        r (1 + w / sum of the others' w),    clock variance = 1 / sum of the others' w

    `residual_m` has each r as the block lays them out, with the clock term already taken off. The
    result is in the paths' order. Ranges have no clock term, and stay as they are.
    """
    paths = problem.paths
    has_clock = (block.clock == Clock.FREE)[paths.epoch]
    weight = block.weight.take(paths.slot)
    total = block.weight.sum(axis=0)[paths.epoch]
    others = np.maximum(total - weight, 1e-9 * total)
    # Even blocked paths set the clock term to within their lateness. Without that bound, an epoch
    # whose stamps are all wild would have them all pass for clear.
    clock_m2 = np.minimum(1 / others, LATE_M**2)
    return LeaveOneOut(
        residual_m=residual_m.take(paths.slot) * np.where(has_clock, 1 + weight / others, 1),
        clock_m2=np.where(has_clock, clock_m2, 0),
    )


def white_m2(
    problem: Problem, residual_m: Floats, widening: Floats, clear: Floats, site_m2: Floats
) -> Floats:
    """Return each path's white variance, from the steps between its successive clear residuals.

    A step has twice that variance, times the `widening` that its epochs' clock terms cause.
    `site_m2` is each anchor's variance over the whole site.
    """
    paths = problem.paths
    narrowing = 2 / (widening + np.roll(widening, 1))
    step_m2 = np.diff(residual_m, prepend=0) ** 2
    is_short_step = ~paths.first & (paths.since_s < CLOSE_S)
    weight = np.where(is_short_step, clear * np.roll(clear, 1) * narrowing, 0)

    # These have a row for each tag, and a column for each anchor.
    tags = problem.tag[-1] + 1
    anchors = len(site_m2)
    key = problem.path_tag * anchors + paths.anchor
    total_m2 = group_sum(key, weight * narrowing * step_m2 / 2, tags * anchors).reshape(tags, -1)
    steps = group_sum(key, weight, tags * anchors).reshape(tags, -1)
    # A tag's figure leans towards the site's, and each of its anchors' towards that.
    tag_m2 = total_m2.sum(axis=1, keepdims=True) + PRIOR_COUNT * site_m2
    tag_m2 /= steps.sum(axis=1, keepdims=True) + PRIOR_COUNT
    own_m2 = (total_m2 + _TAG_STEPS * tag_m2) / (steps + _TAG_STEPS)
    return np.asarray(np.maximum(own_m2, LEAST_NOISE_M**2).take(key))


def lasting_m2(problem: Problem, residual_m: Floats, clear: Floats, noise_m2: Floats) -> Floats:
    """Return the variance of lasting errors around each coefficient, given the white `noise_m2`.

    Over a second, a tag's position and clock absorb as many of its paths' mean errors as they have
    unknowns. The rest stay in the mean residuals m, of n measurements each:

        lasting variance = (sum(m^2) - sum(white / n) dof / paths) / dof,  dof = paths - unknowns
    """
    grid = problem.grid
    cell = problem.basis.cell
    begins = _period_begins(problem)
    excess_m2, dof = _excess(problem, begins, residual_m, clear, noise_m2)

    # Each period's sums go to the coefficient at its middle, and are pooled from there.
    ends = np.append(begins[1:], True)
    middle = (cell[begins] + cell[ends]) // 2 + 1
    excess_m2 = group_sum(middle, excess_m2, grid.size)
    dof = group_sum(middle, dof, grid.size)
    tag = problem.tag[grid.piece]
    tags = problem.tag[-1] + 1
    tag_m2 = group_sum(tag, excess_m2, tags) / np.maximum(group_sum(tag, dof, tags), 1)
    near_m2 = grid.local_sum(excess_m2, _POOL_S)
    near_dof = grid.local_sum(dof, _POOL_S)
    return np.maximum((near_m2 + _TAG_DOF * tag_m2[tag]) / (near_dof + _TAG_DOF), 0)


def _period_begins(problem: Problem) -> Bools:
    """Mark the first epoch of each period over which residuals are averaged."""
    paths = problem.paths
    step_s = group_mean(problem.path_tag, paths.since_s, problem.tag[-1] + 1, ~paths.first)
    period_s = np.maximum(_MEAN_S, np.rint(step_s))[problem.tag[problem.piece]]
    return problem.first | changes(np.floor(problem.measured.epochs.time_s / period_s))


def _excess(
    problem: Problem, begins: Bools, residual_m: Floats, clear: Floats, noise_m2: Floats
) -> tuple[Floats, Floats]:
    """Return the numerator of `lasting_m2`'s equation for each period, and its denominator."""
    paths = problem.paths
    period_of_epoch = group_numbers(begins)
    periods = int(np.count_nonzero(begins))
    # A group is the measurements of one path in one period.
    period_of_row = period_of_epoch[paths.epoch]
    begins_group = paths.first | changes(period_of_row)
    group = group_numbers(begins_group)
    period = period_of_row[begins_group]
    groups = len(period)
    count = group_sum(group, clear, groups) + 1e-9
    mean_m = group_sum(group, clear * residual_m, groups) / count
    mean_noise_m2 = group_sum(group, clear * clear * noise_m2, groups) / count**2

    weight = np.minimum(count, 1)
    heard = group_sum(period, weight, periods)
    has_ranges = group_sum(period_of_epoch, problem.measured.clock == Clock.NONE, periods) > 0
    clock_terms = np.where(has_ranges, 0, 1)
    dof = np.maximum(heard - problem.space.axes - clock_terms, 0)
    squares_m2 = np.where(dof > 0, group_sum(period, weight * mean_m**2, periods), 0)
    expected_m2 = group_sum(period, weight * mean_noise_m2, periods) * dof / np.maximum(heard, 1)
    return squares_m2 - expected_m2, dof
