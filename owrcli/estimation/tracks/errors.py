"""What a track's residuals say of its errors: the part that is white, and the part that lasts."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Floats, changes, group_mean, group_numbers, group_sum
from owrcli.common.robust import FEWEST_FOR_SCATTER, PRIOR_COUNT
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


@dataclass(frozen=True)
class TrackErrors:
    """Variances, for each row of a problem's paths. `white_m2` is without the clocks' part."""

    white_m2: Floats
    lasting_m2: Floats


@dataclass(frozen=True)
class LeftOut:
    """Each residual as if it had had no say in its epoch's clock term, and that term's variance."""

    residual_m: Floats
    clock_m2: Floats


def leave_one_out(problem: Problem, block: Block, residual_m: Floats) -> LeftOut:
    paths, total = problem.paths, block.weight.sum(axis=0)[problem.paths.epoch]
    free = (block.clock == Clock.FREE)[paths.epoch]
    weight = block.weight.take(paths.slot)
    others = np.maximum(total - weight, 1e-9 * total)
    # Even blocked paths set the clock term to within their lateness. Without that bound, an epoch
    # whose stamps are all wild would have them all pass for clear.
    clock_m2 = free * np.minimum(1 / others, LATE_M**2)
    return LeftOut(residual_m.take(paths.slot) * (1 + free * weight / others), clock_m2)


def white_m2(
    problem: Problem, residual_m: Floats, widened: Floats, clear: Floats, site_m2: Floats
) -> Floats:
    """Return each path's white variance, from the steps between its successive clear residuals.

    A residual's variance is `widened` times its own, by its epoch's clock term.
    """
    paths, share = problem.paths, 2 / (widened + np.roll(widened, 1))
    step_m2 = np.diff(residual_m, prepend=0) ** 2
    count = clear * np.roll(clear, 1) * ~paths.first * (paths.since_s < CLOSE_S) * share
    tag, tags = problem.path_tag, problem.tag[-1] + 1
    key, size = tag * len(site_m2) + paths.anchor, tags * len(site_m2)
    total_m2 = group_sum(key, count * share * step_m2 / 2, size).reshape(tags, -1)
    pairs = group_sum(key, count, size).reshape(tags, -1)
    # A tag's figure leans towards the site's, and each of its anchors' towards that.
    tag_m2 = total_m2.sum(axis=1, keepdims=True) + PRIOR_COUNT * site_m2
    tag_m2 /= pairs.sum(axis=1, keepdims=True) + PRIOR_COUNT
    own_m2 = (total_m2 + FEWEST_FOR_SCATTER * tag_m2) / (pairs + FEWEST_FOR_SCATTER)
    return np.asarray(np.maximum(own_m2, LEAST_NOISE_M**2).take(key))


def lasting_m2(problem: Problem, residual_m: Floats, clear: Floats, white: Floats) -> Floats:
    """Return the variance of lasting errors around each coefficient.

    Over a second, a tag's position and clock absorb as many of its paths' mean errors as they have
    unknowns. The rest stay in the mean residuals m, of n measurements each:

        lasting variance = (sum(m^2) - sum(white / n) dof / paths) / dof,  dof = paths - unknowns
    """
    paths, grid, cell = problem.paths, problem.grid, problem.basis.cell
    step_s = group_mean(problem.path_tag, paths.since_s, problem.tag[-1] + 1, ~paths.first)
    mean_s = np.maximum(_MEAN_S, np.rint(step_s))
    second = np.floor(problem.measured.epochs.time_s / mean_s[problem.tag[problem.piece]])
    begins = problem.first | changes(second)
    period, periods = group_numbers(begins)[paths.epoch], int(begins.sum())
    new = paths.first | changes(period)
    group, owner = group_numbers(new), period[new]
    count = group_sum(group, clear, len(owner)) + 1e-9
    mean_m = group_sum(group, clear * residual_m, len(owner)) / count
    noise_m2 = group_sum(group, clear * clear * white, len(owner)) / count**2
    weight = np.minimum(count, 1)
    heard = group_sum(owner, weight, periods)
    has_clock = group_sum(group_numbers(begins), problem.measured.clock == Clock.NONE, periods) == 0
    dof = np.maximum(heard - problem.space.axes - has_clock, 0)
    excess_m2 = group_sum(owner, weight * mean_m**2, periods) * (dof > 0)
    excess_m2 -= group_sum(owner, weight * noise_m2, periods) * dof / np.maximum(heard, 1)

    middle = (cell[begins] + cell[np.append(begins[1:], True)]) // 2 + 1
    tag, tags = problem.tag[grid.piece], problem.tag[-1] + 1
    excess_m2, dof = (group_sum(middle, values, grid.size) for values in (excess_m2, dof))
    tag_m2 = group_sum(tag, excess_m2, tags) / np.maximum(group_sum(tag, dof, tags), 1)
    near_m2, near_dof = (grid.local_sum(values, _POOL_S) for values in (excess_m2, dof))
    return np.maximum((near_m2 + _TAG_DOF * tag_m2[tag]) / (near_dof + _TAG_DOF), 0)
