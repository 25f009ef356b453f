"""Values that firmware repeats while it does not hear an anchor.

A true value repeats too, by rounding. But that is no likelier than a step of one unit up or down,
whose share p among the steps nearby can be counted. So

    P(k repeats in a row by chance) <= p^k                                               (1)

If a tag has n runs of equal values, and the i-th least likely has the chance P, then the chance of
so many so unlikely is at most (Chernoff's bound)

    (e n P / i)^i                                                                        (2)

Where that shows the firmware to repeat values, Benjamini and Hochberg's rule picks the runs.
"""

from dataclasses import dataclass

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
    group_scatter,
    order_by,
)
from owrcli.common.robust import FEWEST_FOR_SCATTER

# No value is finer than a radio's tick, however many digits it has.
_TICK_M = 0.005
# A unit is the size that this share of a tag's steps are under. The very least step may be smaller,
# where values were rounded and then converted.
_UNIT_SHARE = 0.04
# Values that jitter by this many units do not repeat for long, even while the tag stands still.
_NOISY_UNITS = 1.0
# A step of one unit is under this many, since units such as ticks are rounded again in print.
_ONE_UNIT = 1.5
# The share p is counted over this many steps either side, as a tag may stand and then move.
_NEARBY_STEPS = 10
# Equation 2 must be under this to accuse a tag's firmware.
_FALSE_ALARM = 1e-6
# After that, a true repeat that is dropped costs little, and a stale one that is kept much.
_FALSE_DISCOVERY_SHARE = 0.5
# A tag moved during a run if its values changed this many times for each repeat.
_MOVES_A_REPEAT = 0.5
# A value that thaws with this many times its path's usual step was not simply standing still.
_THAW_STEPS = 5.0


@dataclass(frozen=True)
class _Runs:
    """Runs of equal values on one path, in order of path and time."""

    tag: Ints
    path: Ints
    first: Ints  # its first row, in that order
    last: Ints
    step_m: Floats  # the size of the change that began it, or NaN for a path's first run

    @property
    def repeats(self) -> Ints:
        return self.last - self.first


def stale_repeats(tag: Ints, path: Ints, time_s: Floats, value_m: Floats) -> Bools:
    """Mark the rows that only repeat their path's last value. A path is of one tag."""
    order = order_by(path, time_s)
    tag = tag[order]
    path = path[order]
    time_s = time_s[order]
    value_m = value_m[order]
    stale = np.zeros(len(order), dtype=bool)
    begins_run = changes(path, value_m)
    if begins_run.all():
        return stale

    first, last = group_bounds(begins_run)
    step_m = np.where(changes(path), np.nan, np.abs(np.diff(value_m, prepend=0)))[first]
    runs = _Runs(tag=tag[first], path=path[first], first=first, last=last, step_m=step_m)
    is_move = _begins_with_move(runs)
    small_step_share = _share_nearby(runs.path, ~is_move)
    log_chance: Floats = np.log(small_step_share) * runs.repeats  # equation 1

    # A tag that stands still on a quiet site has long runs too, but then all its paths have.
    witnessed = _tag_moved_meanwhile(runs, is_move, tag, time_s) | _ends_with_leap(runs)
    witnessed |= _is_noisy(runs, value_m)
    accused = _accused_tags(runs.tag, np.where(witnessed, log_chance, 0.0))
    dropped = np.isin(runs.tag, accused) & _discoveries(runs.tag, log_chance)
    stale[order] = dropped[group_numbers(begins_run)] & ~begins_run
    return stale


def _begins_with_move(runs: _Runs) -> Bools:
    """Mark the runs that begin with a step of over one unit."""
    return np.asarray(runs.step_m > _ONE_UNIT * _units_m(runs)[runs.tag])


def _units_m(runs: _Runs) -> Floats:
    """Return the step to which each tag's values are rounded, or a little more."""
    known = ~np.isnan(runs.step_m)
    unit_m = group_quantile(runs.tag[known], runs.step_m[known], runs.tag.max() + 1, _UNIT_SHARE)
    return np.asarray(np.fmax(unit_m, _TICK_M))


def _is_noisy(runs: _Runs, value_m: Floats) -> Bools:
    """Mark the runs of each tag whose values jitter by over a unit, so that none can stay still.

    Jitter shows in the second differences of successive fresh values. Noise turns those round at
    most steps, and motion does not.
    """
    bend_m = np.diff(value_m[runs.first], 2)
    is_fresh = (runs.repeats == 0) & ~changes(runs.path)
    rows = np.flatnonzero(is_fresh[1:-2] & is_fresh[2:-1] & is_fresh[3:])
    tag = runs.tag[rows + 1]
    tags = runs.tag.max() + 1
    jitter_m = group_scatter(tag, bend_m[rows], tags) / np.sqrt(6)
    turning_share = group_mean(tag, bend_m[rows] * bend_m[rows + 1] < 0, tags)
    is_noisy = (jitter_m > _NOISY_UNITS * _units_m(runs)) & (turning_share > 0.5)
    is_noisy &= np.bincount(tag, minlength=tags) >= FEWEST_FOR_SCATTER
    return np.asarray(is_noisy[runs.tag])


def _share_nearby(path: Ints, marked: Bools) -> Floats:
    """Return the share of marks around each step, or on its whole path if that is more."""
    begins_path = changes(path)
    first, last = group_bounds(begins_path)
    group = group_numbers(begins_path)
    place = np.arange(len(path))
    low = np.maximum(place - _NEARBY_STEPS, first[group])
    high = np.minimum(place + _NEARBY_STEPS, last[group]) + 1
    marks_before = np.append(0, np.cumsum(marked))
    nearby = (marks_before[high] - marks_before[low]) / (high - low)
    return np.asarray(np.maximum(nearby, group_mean(path, marked, 0)[path]))


def _tag_moved_meanwhile(runs: _Runs, is_move: Bools, tag: Ints, time_s: Floats) -> Bools:
    """Mark the runs during which the tag's other paths changed. `tag` and `time_s` are by row."""
    # The tags' times are laid end to end, so that one search serves all the tags.
    line_s = tag * (np.ptp(time_s) + 1) + time_s - time_s.min()
    moves_s = np.sort(line_s[runs.first[is_move]])
    moves_by_start = np.searchsorted(moves_s, line_s[runs.first], "right")
    moves_by_end = np.searchsorted(moves_s, line_s[runs.last], "right")
    return np.asarray(moves_by_end - moves_by_start >= _MOVES_A_REPEAT * runs.repeats)


def _ends_with_leap(runs: _Runs) -> Bools:
    """Mark the runs after which the value changes by far more than is usual on their path."""
    known = ~np.isnan(runs.step_m)
    usual_m = group_quantile(runs.path[known], runs.step_m[known], runs.path.max() + 1)
    next_step_m = np.roll(runs.step_m, -1)
    return np.asarray(next_step_m > _THAW_STEPS * usual_m[runs.path])


def _accused_tags(tag: Ints, log_chance: Floats) -> Ints:
    """Return the tags whose runs are too many and too unlikely to come of rounding."""
    rank, log_ratio = _ranked(tag, log_chance)
    log_bound = rank * (1 + log_ratio)  # equation 2
    return np.unique(tag[log_bound < np.log(_FALSE_ALARM)])


def _discoveries(tag: Ints, log_chance: Floats) -> Bools:
    """Mark the runs that Benjamini and Hochberg's rule picks among each tag's.

    Those are all up to the last rank i at which n P / i is under the false discovery rate.
    """
    rank, log_ratio = _ranked(tag, log_chance)
    passes = log_ratio < np.log(_FALSE_DISCOVERY_SHARE)
    last_rank = np.zeros(tag.max() + 1, dtype=int)
    np.maximum.at(last_rank, tag[passes], rank[passes])
    return np.asarray(rank <= last_rank[tag])


def _ranked(tag: Ints, log_chance: Floats) -> tuple[Ints, Floats]:
    """Return each run's rank i among its tag's, the least likely first, and log(n P / i)."""
    order = order_by(tag, log_chance)
    rank = np.empty(len(tag), dtype=int)
    rank[order] = group_places(changes(tag[order])) + 1
    return rank, np.log(np.bincount(tag)[tag] / rank) + log_chance
