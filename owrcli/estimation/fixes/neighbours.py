"""Compare each fix with its tag's fixes just before and after. Rows are sorted by tag and time.

A running median ignores a few wild fixes and still keeps the edge of a real jump.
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
    group_quantile,
    order_by,
    rolling_median,
)
from owrcli.common.findings import Finding
from owrcli.common.robust import NOISE_SIGMAS
from owrcli.common.text import listing
from owrcli.recording.clocks.runs import MAX_GAP_INTERVALS
from owrcli.recording.measurements.model import Epochs

# By default a track is cut where it has no fix for this long, or misses several in a row.
MAX_GAP_S = 2.0
# Within this time, a tag's path is as good as straight.
CLOSE_S = 0.35
# Up to this many wild fixes in a row stand out; more are a real jump.
_HALF_WIDTH = 5
# A tag's pace is its median step, over this many steps either side.
_PACE_HALF_WIDTH = 10
# A step must pass this many paces, and noise, to leap or to jump.
_JUMP_PACES = 2
# For a jump, the noise is taken to reach at least this far.
_LEAST_JUMP_M = 0.3

# A tag is two radios if this share of its fixes hop away from the last, and land near one of
# so many before; or a larger share, at a steady beat, if they have no sequence numbers.
_BROKEN_SHARE = 0.08
_HOPPING_SHARE = 0.4
_LOOK_BACK = 12
# Those shares are judged on a sample of at least this many fixes.
_FEWEST_FIXES = 30
# A shorter step than this is no hop.
_LEAST_HOP_M = 0.6
# A hop lands back if an earlier fix is this many times nearer than the last one.
_RETURN_RATIO = 4
# Any narrower number wraps at a power of two, so its low bits still count up.
_SEQ_MODULUS = 16
# Sequence numbers are unbroken if they go up by one, or across this many lost blinks.
_MOST_LOST = 2
# A step from one fix to the next has Student's t density with this power. Its scale is made of the
# fixes' own jitter, and of the way that a walker goes meanwhile.
_LEAP_POWER = 3
_FIX_JITTER_M = 0.3
_WALK_M_S = 1.0


@dataclass(frozen=True)
class Misses:
    """How far fixes are from the straight line between their two neighbours, by axis."""

    row: Ints  # the fixes that have both neighbours
    miss_m: Floats
    sigma_m: Floats  # of the miss, from the sigmas of all three


def longest_step_s(usual_s: Floats | float) -> Floats:
    """Return the longest time between two rows that is no gap, for a tag with that usual step."""
    return np.asarray(np.maximum(MAX_GAP_S, (MAX_GAP_INTERVALS + 1) * usual_s))


def find_gaps(tag: Ints, time_s: Floats, max_gap_s: float | None = None) -> Bools:
    """Mark each fix that begins a tag's track or follows a gap."""
    first = changes(tag)
    step_s = np.diff(time_s, prepend=0)
    is_step = ~first & (step_s > 0)
    usual_s = np.nan_to_num(group_quantile(tag[is_step], step_s[is_step], tag.max() + 1))[tag]
    longest_s = max_gap_s or longest_step_s(usual_s)
    return first | (step_s > longest_s)


def median_path(position_m: Floats, first: Bools) -> Floats:
    """Return the running median of positions, a row each. `first` marks where stretches begin."""
    return np.stack([rolling_median(axis_m, first, _HALF_WIDTH) for axis_m in position_m.T], axis=1)


def misses(epochs: Epochs, position_m: Floats, sigma_m: Floats) -> Misses:
    """Return each fix's miss. The positions and their sigmas have a row for each axis.

    With s the share of the time between its neighbours at which a fix p comes,

        miss = p - ((1 - s) p_before + s p_after)
    """
    time_s = epochs.time_s
    before = np.flatnonzero(epochs.tag[:-2] == epochs.tag[2:])
    middle = before + 1
    after = before + 2
    share = (time_s[middle] - time_s[before]) / (time_s[after] - time_s[before] + 1e-9)
    rows = np.stack([before, middle, after])
    weight = np.stack([share - 1, np.ones(len(share)), -share])
    return Misses(
        row=middle,
        miss_m=np.sum(weight * position_m[:, rows], axis=1),
        sigma_m=np.linalg.norm(weight * sigma_m[:, rows], axis=1),
    )


def strayness(position_m: Floats, sigma_m: Floats, first: Bools) -> Floats:
    """Return how far each fix is from its neighbours, over what its sigma and their pace allow.

    `position_m` has a row for each fix. The result is 0 where no step nearby is a leap.
    """
    apart_m = np.linalg.norm(position_m - median_path(position_m, first), axis=1)
    step_m = _steps_m(position_m)
    pace_m = rolling_median(step_m, first, _PACE_HALF_WIDTH)
    # A tag in a sharp turn is far from the median too, but it got there by its usual steps.
    leaps = (step_m > _JUMP_PACES * pace_m + NOISE_SIGMAS * sigma_m) & ~first
    stretch = group_numbers(first)
    start, end = (edge[stretch] for edge in group_bounds(first))
    # The median lags at the ends of a stretch, and by half its half width in a turn.
    row = np.arange(len(first))
    from_edge = np.minimum(row - start, end - row)
    lag = np.maximum(_HALF_WIDTH + 1 - from_edge, _HALF_WIDTH / 2)
    allowed_m = 2 * NOISE_SIGMAS * sigma_m + lag * pace_m
    has_three_fixes = end - start >= 2
    return np.where(has_three_fixes & _nearby(leaps, _HALF_WIDTH), apart_m / allowed_m, 0)


def find_jumps(position_m: Floats, sigma_m: Floats, time_s: Floats, first: Bools) -> Bools:
    """Mark each fix at which the tag is suddenly, and from then on, somewhere else."""
    step_m = _steps_m(position_m)
    step_s = np.diff(time_s, prepend=time_s[0])
    usual_m = rolling_median(step_m, first, _PACE_HALF_WIDTH)
    usual_s = rolling_median(step_s, first, _PACE_HALF_WIDTH)
    pace_m = usual_m * np.maximum(step_s / np.maximum(usual_s, 1e-6), 1)
    limit_m = np.maximum(2 * NOISE_SIGMAS * sigma_m, _LEAST_JUMP_M) + _JUMP_PACES * pace_m
    # It lasts if the median path, which a few wild fixes do not move, makes half of it.
    lasting = _steps_m(median_path(position_m, first)) > limit_m / 2
    return np.asarray(~first & (step_m > limit_m) & lasting)


def shared_tags(epochs: Epochs, position_m: Floats) -> Ints:
    """Return the tags that are two radios: their fixes hop between two places, and back again.

    Sequence numbers, where there are any, must break at those hops. Without them it takes more.
    `position_m` has a row for each axis, with NaN for no fix. The epochs may be in any order.
    """
    nobody = np.zeros(0, dtype=int)
    rows = np.flatnonzero(~np.isnan(position_m[0]))
    rows = rows[order_by(epochs.tag[rows], epochs.time_s[rows])]
    if len(rows) < _FEWEST_FIXES:
        return nobody
    tags = epochs.tag.max() + 1
    tag = epochs.tag[rows]
    seq = epochs.seq[rows]
    numbered = (seq >= 0).all()
    if numbered:
        lost = (np.diff(seq, prepend=0) - 1) % _SEQ_MODULUS
        broken = lost > _MOST_LOST
        least_share = _BROKEN_SHARE
    else:
        broken = np.ones(len(rows), dtype=bool)
        least_share = _HOPPING_SHARE
    suspect = (group_mean(tag, broken, tags) > least_share)[tag]
    if not suspect.any():
        return nobody

    tag = tag[suspect]
    hops, beat = _hops_back(position_m[:2, rows[suspect]])
    hops &= broken[suspect]
    shared = group_mean(tag, hops, tags) > least_share
    shared &= np.bincount(tag, minlength=tags) >= _FEWEST_FIXES
    if not numbered:
        # A tag that leaps at random comes back near some earlier place too, but not at one beat.
        shared &= group_mean(tag, beat == np.roll(beat, 2), tags, hops) > 0.5
    return np.flatnonzero(shared)


def shared_tag_finding(names: list[str]) -> Finding:
    """Say that two radios use each of these ids."""
    return Finding(
        "shared_tag",
        f"Two tags seem to share the id {listing(names)}: its fixes hop between two places. They "
        "are left as they are, with no track. Give each tag its own id.",
        tags=names,
    )


def _hops_back(place_m: Floats) -> tuple[Bools, Ints]:
    """Mark the fixes that hop from the last to near an earlier one, and count the fixes between.

    The count leaves out the last fix itself, and means nothing where there is no mark.
    """
    earlier_m = np.stack([np.roll(place_m, back, axis=1) for back in range(1, _LOOK_BACK + 1)])
    apart_m = np.linalg.norm(place_m - earlier_m, axis=1)
    step_m = apart_m[0]
    lands_near = apart_m[1:] < step_m / _RETURN_RATIO
    return (step_m > _LEAST_HOP_M) & lands_near.any(axis=0), lands_near.argmax(axis=0)


def _steps_m(position_m: Floats) -> Floats:
    """Return the distance of each row from the one before."""
    return np.asarray(np.linalg.norm(np.diff(position_m, axis=0, prepend=position_m[:1]), axis=1))


def _nearby(marks: Bools, reach: int) -> Bools:
    """Spread marks to the rows within `reach` of them."""
    return np.convolve(marks, np.ones(2 * reach + 1))[reach:-reach] > 0


def step_likelihood(step_m2: Floats, since_s: Floats) -> Floats:
    """Return how likely a tag is to go the root of `step_m2` in each time, beside staying put."""
    usual_m2 = _FIX_JITTER_M**2 + (_WALK_M_S * since_s) ** 2
    return np.asarray((1 + step_m2 / usual_m2) ** -_LEAP_POWER)
