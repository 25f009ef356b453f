"""Compare each fix with its tag's fixes just before and after. Rows are sorted by tag and time.

A running median ignores a few wild fixes and still keeps the edge of a real jump.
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
    group_quantile,
    order_by,
    rolling_median,
)
from owrcli.common.robust import FEWEST_FOR_SCATTER, NOISE_SIGMAS
from owrcli.common.text import listing
from owrcli.estimation.fixes.choice import ELSEWHERE_M, SAME_PLACE_M
from owrcli.recording.clocks.runs import MAX_GAP_INTERVALS
from owrcli.recording.measurements.model import Epochs

# By default a track is cut where it has no fix for this long, or misses several in a row.
MAX_GAP_S = 2.0
# Within this time, a tag's path is as good as straight.
CLOSE_S = 0.35
# Up to this many wild fixes in a row stand out; more are a real jump.
_HALF_WIDTH = 5
# A tag's pace is its median step. A step must pass this many paces, and noise, to leap or to jump.
_JUMP_PACES = 2
# A tag is two radios if this share of its fixes hop away from the last, and land near one of
# so many before; or a larger share, at a steady beat, if they have no sequence numbers.
_BROKEN_SHARE = 0.08
_HOPPING_SHARE = 0.4
_LOOK_BACK = 13
# A hop lands back if an earlier fix is this many times nearer than the last one.
_RETURN_RATIO = 4
# Any narrower number wraps at a power of two, so its low bits still count up.
_SEQ_MODULUS = 16


def find_gaps(tag: Ints, time_s: Floats, max_gap_s: float | None = None) -> Bools:
    """Mark each fix that begins a tag's track or follows a gap."""
    first, step_s = changes(tag), np.diff(time_s, prepend=0)
    steps = ~first & (step_s > 0)
    usual_s = np.nan_to_num(group_quantile(tag[steps], step_s[steps], tag.max() + 1))[tag]
    return first | (
        step_s > (max_gap_s or np.maximum(MAX_GAP_S, (MAX_GAP_INTERVALS + 1) * usual_s))
    )


def median_path(position_m: Floats, first: Bools) -> Floats:
    return np.stack([rolling_median(axis_m, first, _HALF_WIDTH) for axis_m in position_m.T], axis=1)


def misses_m(epochs: Epochs, position_m: Floats, sigma_m: Floats) -> tuple[Ints, Floats, Floats]:
    """Return the fixes that have two neighbours, how far they miss their line, and that's sigma."""
    middle, time_s = 1 + np.flatnonzero(epochs.tag[:-2] == epochs.tag[2:]), epochs.time_s
    share = (time_s[middle] - time_s[middle - 1]) / (time_s[middle + 1] - time_s[middle - 1] + 1e-9)
    rows, weight = middle + np.array([[-1], [0], [1]]), np.stack([share - 1, 1 + 0 * share, -share])
    miss_m = np.sum(weight * position_m[:, rows], axis=1)
    return middle, miss_m, np.linalg.norm(weight * sigma_m[:, rows], axis=1)


def _steps_m(position_m: Floats) -> Floats:
    return np.asarray(np.linalg.norm(np.diff(position_m, axis=0, prepend=position_m[:1]), axis=1))


def nearby(marks: Bools, reach: int) -> Bools:
    """Spread marks to the rows within `reach` of them."""
    return np.convolve(marks, np.ones(2 * reach + 1))[reach:-reach] > 0


def strayness(position_m: Floats, sigma_m: Floats, first: Bools) -> Floats:
    """Return how far each fix is from its neighbours, over what its sigma and their pace allow."""
    apart_m = np.linalg.norm(position_m - median_path(position_m, first), axis=1)
    step_m = _steps_m(position_m)
    pace_m = rolling_median(step_m, first, 2 * _HALF_WIDTH)
    # A tag in a sharp turn is far from the median too, but it got there by its usual steps.
    leaps = (step_m > _JUMP_PACES * pace_m + NOISE_SIGMAS * sigma_m) & ~first
    start, end = (edge[group_numbers(first)] for edge in group_bounds(first))
    # The median lags at the ends of a stretch, and by half its half width in a turn.
    from_end = np.minimum(np.arange(len(first)) - start, end - np.arange(len(first)))
    lag = np.maximum(_HALF_WIDTH + 1 - from_end, _HALF_WIDTH / 2)
    allowed_m = 2 * NOISE_SIGMAS * sigma_m + lag * pace_m
    return np.where((end - start >= 2) & nearby(leaps, _HALF_WIDTH), apart_m / allowed_m, 0)


def find_jumps(position_m: Floats, sigma_m: Floats, time_s: Floats, first: Bools) -> Bools:
    """Mark each fix at which the tag is suddenly, and from then on, somewhere else."""
    step_m, step_s = _steps_m(position_m), np.diff(time_s, prepend=time_s[0])
    usual_m, usual_s = (rolling_median(step, first, 2 * _HALF_WIDTH) for step in (step_m, step_s))
    pace_m = usual_m * np.maximum(step_s / np.maximum(usual_s, 1e-6), 1)
    limit_m = np.maximum(2 * NOISE_SIGMAS * sigma_m, SAME_PLACE_M) + _JUMP_PACES * pace_m
    # It lasts if the median path, which a few wild fixes do not move, makes half of it.
    lasting = _steps_m(median_path(position_m, first)) > limit_m / 2
    return np.asarray(~first & (step_m > limit_m) & lasting)


def shared_tags(epochs: Epochs, position_m: Floats) -> Ints:
    """Return the tags that are two radios: their fixes hop between two places, and back again.

    Sequence numbers, where there are any, must break at those hops. Without them it takes more.
    """
    rows = np.flatnonzero(~np.isnan(position_m[0]))
    rows = rows[order_by(epochs.tag[rows], epochs.time_s[rows])]
    if len(rows) < FEWEST_FOR_SCATTER:
        return rows[:0]
    tag, seq, size = epochs.tag[rows], epochs.seq[rows], epochs.tag.max() + 1
    numbered = (seq >= 0).all()
    # Numbers are unbroken if they go up by one, or across a lost blink or two.
    broken = ((np.diff(seq, prepend=0) - 1) % _SEQ_MODULUS > 2) | ~numbered
    least = _BROKEN_SHARE if numbered else _HOPPING_SHARE
    if not (suspect := (group_mean(tag, broken, size) > least)[tag]).any():
        return rows[:0]
    tag, broken, place_m = tag[suspect], broken[suspect], position_m[:2, rows[suspect]]
    earlier_m = np.stack([np.roll(place_m, n, 1) for n in range(1, _LOOK_BACK)])
    apart_m = np.linalg.norm(place_m - earlier_m, axis=1)
    returns = apart_m[1:] < apart_m[0] / _RETURN_RATIO
    hops = broken & (apart_m[0] > ELSEWHERE_M) & returns.any(axis=0)
    counted = np.bincount(tag, minlength=size) >= FEWEST_FOR_SCATTER
    # A tag that leaps at random comes back near some earlier place too, but not at one beat.
    beat = returns.argmax(axis=0)
    steady = group_mean(tag, beat == np.roll(beat, 2), size, hops) > 0.5
    return np.flatnonzero((group_mean(tag, hops, size) > least) & counted & (steady | numbered))


def sharing_warning(names: list[str]) -> tuple[str, str]:
    return (
        "shared_tag",
        f"Two tags seem to share the id {listing(names)}: its fixes hop between two places. They "
        "are left as they are, with no track. Give each tag its own id.",
    )
