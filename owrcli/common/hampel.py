"""Find the lone wild values of a series of lengths, by Hampel's filter."""

import numpy as np

from owrcli.common.arrays import Bools, Floats, group_bounds, group_numbers, rolling_median
from owrcli.common.robust import HALF_WIDTH, NOISE_SIGMAS

# Reflections seldom add this much to one measurement alone, and no fit can live with it.
GROSS_M = 2.0
# Over a pause, a tag may go this fast.
_PACE_M_S = 2.0


def hampel(value_m: Floats, time_s: Floats, first: Bools, least_m: float) -> Bools:
    """Mark the values that miss their running median by `least_m` more than the usual steps do.

    `first` marks where each series begins. A spell that lasts moves the median, and is kept. So is
    a value that a tag may have gone to and come back from.
    """
    if len(value_m) == 0:
        return np.zeros(0, dtype=bool)
    miss_m = np.abs(value_m - rolling_median(value_m, first, HALF_WIDTH))
    if not (miss_m > least_m).any():
        return np.zeros(len(miss_m), dtype=bool)
    step_m = np.where(first, 0, np.abs(np.diff(value_m, prepend=0)))
    usual_m = NOISE_SIGMAS * rolling_median(step_m, first, 2 * HALF_WIDTH)

    heads, tails = (edge[group_numbers(first)] for edge in group_bounds(first))
    row = np.arange(len(first))
    since_s = time_s - time_s[np.maximum(row - HALF_WIDTH, heads)]
    until_s = time_s[np.minimum(row + HALF_WIDTH, tails)] - time_s
    pause_s = np.maximum(np.maximum(since_s, until_s) - 1, 0)
    can_be_judged = tails - heads >= 2
    return np.asarray(can_be_judged & (miss_m > least_m + np.maximum(usual_m, _PACE_M_S * pause_s)))
