"""Values that firmware repeats while it does not hear an anchor.

A true value repeats too, by rounding. But that is no likelier than a step of one unit up or down,
whose share p among the steps nearby can be counted. So

    P(k repeats in a row by chance) <= p^k                                               (1)

If a tag has n runs of equal values, and the i-th least likely has the chance P, then the chance of
so many so unlikely is at most (Chernoff's bound)

    (e n P / i)^i                                                                        (2)

Where that shows the firmware to repeat values, Benjamini and Hochberg's rule picks the runs.
"""

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    group_bounds,
    group_mean,
    group_numbers,
    group_places,
    group_quantile,
    order_by,
)

# No value is finer than a radio's tick, however many digits it has.
_TICK_M = 0.005
# A step of one unit is under this many, since units such as ticks are rounded again in print.
_ONE_UNIT = 1.5
# The share p is counted over this many steps either side, as a tag may stand and then move.
_NEARBY_STEPS = 10
# Equation 2 must be under this to accuse a tag's firmware.
_FALSE_ALARM = 1e-6
# After that, a true repeat that is dropped costs little, and a stale one that is kept much.
_FALSE_DISCOVERY_SHARE = 0.5
# A value that thaws with this many times its path's usual step was not simply standing still.
_THAW_STEPS = 5.0


def stale_repeats(tag: Ints, path: Ints, time_s: Floats, value_m: Floats) -> Bools:
    """Mark the rows that only repeat their path's last value. A path is of one tag."""
    order = order_by(path, time_s)
    tag, path, time_s, value_m = tag[order], path[order], time_s[order], value_m[order]
    begins, stale = changes(path, value_m), np.zeros(len(order), dtype=bool)
    if begins.all():
        return stale
    head, tail = group_bounds(begins)
    step_m = np.where(changes(path), np.nan, np.abs(np.diff(value_m, prepend=0)))[head]
    unit_m = np.full(tag.max() + 1, np.inf)
    np.fmin.at(unit_m, tag[head], step_m)
    lively = step_m > _ONE_UNIT * np.maximum(unit_m, _TICK_M)[tag[head]]
    log_chance = (tail - head) * np.log(_share_nearby(path[head], ~lively))  # equation 1

    # A tag that stands still on a quiet site has long runs too, but then all its paths have.
    line_s = tag * (np.ptp(time_s) + 1) + time_s - time_s.min()
    moves_s = np.sort(line_s[head[lively]])
    moves = np.searchsorted(moves_s, line_s[tail], "right")
    moves -= np.searchsorted(moves_s, line_s[head], "right")
    known = ~np.isnan(step_m)
    usual_m = group_quantile(path[head][known], step_m[known], path.max() + 1)[path[head]]
    witnessed = (2 * moves >= tail - head) | (np.roll(step_m, -1) > _THAW_STEPS * usual_m)

    rank, log_ratio = _ranked(tag[head], log_chance * witnessed)
    accused = tag[head][rank * (1 + log_ratio) < np.log(_FALSE_ALARM)]
    rank, log_ratio = _ranked(tag[head], log_chance)
    last = np.zeros(len(unit_m), dtype=int)
    np.maximum.at(last, tag[head], rank * (log_ratio < np.log(_FALSE_DISCOVERY_SHARE)))
    dropped = np.isin(tag[head], accused) & (rank <= last[tag[head]])
    stale[order] = dropped[group_numbers(begins)] & ~begins
    return stale


def _share_nearby(path: Ints, marked: Bools) -> Floats:
    """Return the share of marks around each step, or on its whole path if that is more."""
    first, place = changes(path), np.arange(len(path))
    head, tail = (end[group_numbers(first)] for end in group_bounds(first))
    low, high = np.maximum(place - _NEARBY_STEPS, head), np.minimum(place + _NEARBY_STEPS, tail) + 1
    before = np.append(0, np.cumsum(marked))
    nearby = (before[high] - before[low]) / (high - low)
    return np.asarray(np.maximum(nearby, group_mean(path, marked, 0)[path]))


def _ranked(tag: Ints, log_chance: Floats) -> tuple[Ints, Floats]:
    """Return each run's rank i among its tag's, the least likely first, and log(n P / i)."""
    order, rank = order_by(tag, log_chance), np.empty(len(tag), dtype=int)
    rank[order] = group_places(changes(tag[order])) + 1
    return rank, np.log(np.bincount(tag)[tag] / rank) + log_chance
