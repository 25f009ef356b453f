"""A first look at which paths are blocked, which does not depend on where the tag is.

A path that comes by way of reflections jitters from one measurement to the next. An error in the
trajectory is smooth, so it changes a residual's level and leaves its jitter as it is.
"""

import numpy as np

from owrcli.common.arrays import Floats, group_mean, group_quantile
from owrcli.common.robust import LOW_QUANTILE
from owrcli.estimation.error_model import LEAST_NOISE_M
from owrcli.estimation.tracks.problem import Problem
from owrcli.recording.measurements.model import Clock

# Each round gives the jittery paths less say in the clock terms, which steadies the others.
_ROUNDS = 5
# A path's level and its jitter are means over this many measurements either side.
_REACH = 3
# A path whose jitter has this many times the usual variance has half weight.
_HALF_WEIGHT_RATIO = 6.0


def steadiness(problem: Problem, coefficients_m: Floats) -> Floats:
    """Return a weight for each row of the paths: near 1 where it jitters no more than usual."""
    paths = problem.paths
    tag = problem.path_tag
    has_clock = problem.measured.clock == Clock.FREE
    unexplained_m = problem.unexplained_m(coefficients_m).take(paths.slot)
    weight: Floats = np.ones(len(unexplained_m))
    level_m: Floats = np.zeros(len(unexplained_m))
    for _ in range(_ROUNDS):
        mean_m = group_mean(paths.epoch, unexplained_m - level_m, len(has_clock), weight)
        clock_m = np.where(has_clock, mean_m, 0)
        residual_m = unexplained_m - clock_m[paths.epoch]
        level_m = paths.mean(residual_m, -_REACH, _REACH)
        jitter_m2 = paths.mean((residual_m - level_m) ** 2, -_REACH, _REACH) + LEAST_NOISE_M**2
        usual_m2 = group_quantile(tag, jitter_m2, tag[-1] + 1, LOW_QUANTILE)[tag]
        weight = 1 / (1 + (jitter_m2 / (_HALF_WEIGHT_RATIO * usual_m2)) ** 2)
    return weight
