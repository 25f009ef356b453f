"""Times that are in another unit, or that a computer gave to many rounds at once."""

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    group_bounds,
    group_numbers,
    group_places,
    group_quantile,
    group_sum,
    order_by,
    stable_order,
)
from owrcli.common.limits import UNIX_S
from owrcli.common.reporter import Reporter
from owrcli.errors import OwrError
from owrcli.formats.columns.units import UNIT_NAMES

# It takes this many steps from round to round to judge the unit.
_FEWEST_STEPS = 30
# Whole numbers may be in each unit if a path comes round after this many: under 200 times a second.
_LEAST_PERIODS = {"ns": 5e6, "us": 5e3, "ms": 5.0}
# Noise reverses a value's change two times in three, and a tag that has had time to go anywhere
# at least half the time. So a tag is followed closely if this share of changes, each over this many
# rounds, go on as the one before.
_ONWARD_SHARE = 0.7
_STRIDES = (4, 16)
# A tag that goes no further than this in this share of its rounds may be still, or may be followed
# closely.
_ROUND_STEP_M = 0.3
_SMALL_STEP_SHARE = 0.7
# A radio asks its next anchor within this share of its period, and never waits seconds for that.
_TURN_SHARE = 0.1
# No exchange is as quick as this, so rows this close together were stamped in one go.
_AT_ONCE_S = 0.0005
# One anchor may be asked twice at once. It takes this many such rows to make a batch.
_FEWEST_AGAIN = 2
# A batch follows a silence if it comes this many times later than its rows take.
_SILENCE_RATIO = 2.0


def check_time_unit(
    file: str, tag: Ints, path: Ints, time_s: Floats, value_m: Floats, reporter: Reporter
) -> None:
    """Refuse whole times that make no sense as seconds, and warn of those that may not."""
    order = order_by(path, time_s)
    path = path[order]
    value_m = value_m[order]
    step = _steps_within(path, time_s[order])  # in the unknown unit
    if len(step) < _FEWEST_STEPS or not step.any():
        return
    period = float(np.median(step))
    unit = _likely_unit(time_s, period)
    if unit is None:
        return
    text = (
        f"{file}: its times are whole numbers and its rounds are {period:,.0f} apart, so they "
        f"seem to be {UNIT_NAMES[unit]}. Give --unit time={unit}, or --unit time=s if they "
        "are seconds."
    )
    by_tag = order_by(tag, time_s)
    turn = np.median(_steps_within(tag[by_tag], time_s[by_tag]))  # from one anchor to the next
    waits_seconds_in_round = 1 < turn < _TURN_SHARE * period
    if waits_seconds_in_round or any(_moves_on(path, value_m, stride) for stride in _STRIDES):
        raise OwrError(text)
    if np.mean(np.abs(_steps_within(path, value_m)) < _ROUND_STEP_M) > _SMALL_STEP_SHARE:
        reporter.warn("time_unit", text)


def _steps_within(group: Ints, values: Floats) -> Floats:
    """Return the steps from each value to the next of its group. The rows are sorted by group."""
    return np.diff(values)[~changes(group)[1:]]


def _likely_unit(time_s: Floats, period: float) -> str | None:
    """Return the fraction of a second that whole times may count, if rounds are `period` apart."""
    if (time_s % 1).any():
        return None
    are_unix_seconds = UNIX_S[0] < time_s.min() < UNIX_S[1]
    for unit, least_period in _LEAST_PERIODS.items():
        if period >= least_period:
            return None if unit == "ms" and are_unix_seconds else unit
    return None


def _moves_on(path: Ints, value_m: Floats, stride: int) -> bool:
    """Return whether a change over `stride` rounds mostly goes the same way as the one before."""
    change_m = value_m[stride:] - value_m[:-stride]
    same_path = path[2 * stride :] == path[: -2 * stride]
    product_m2 = (change_m[stride:] * change_m[:-stride])[same_path]
    product_m2 = product_m2[~np.isnan(product_m2)]
    if len(product_m2) < _FEWEST_STEPS * stride:
        return False
    return bool(np.mean(product_m2 > 0) > _ONWARD_SHARE)


def spread_batches(tag: Ints, path: Ints, seq: Ints, time_s: Floats, value_m: Floats) -> Floats:
    """Return the times, with each batch's rows spread over the wait that ended with its stamp.

    A burst is rows of one tag and one time. It is a batch if paths were measured more than once in
    it, which a single round does not do.
    """
    order = order_by(tag, time_s)
    tag = tag[order]
    path = path[order]
    stamp_s = time_s[order]
    begins_burst = changes(tag) | (np.diff(stamp_s, prepend=-np.inf) > _AT_ONCE_S)
    burst = group_numbers(begins_burst)
    is_batch = _measured_again(burst, path, seq[order], value_m[order]) >= _FEWEST_AGAIN

    first, last = group_bounds(begins_burst)
    size = last - first + 1
    end_s = stamp_s[last]
    burst_tag = tag[first]
    wait_s = np.where(changes(burst_tag), np.inf, np.diff(end_s, prepend=0))
    shows_pace = is_batch & np.isfinite(wait_s)
    if not shows_pace.any():
        return time_s

    # How long each burst's rows take at their tag's usual pace, or NaN if that is unknown.
    taken_s = size * _median_of_tag(burst_tag, wait_s / size, shows_pace)
    usual_wait_s = _median_of_tag(burst_tag, wait_s, shows_pace)
    after_silence = wait_s > _SILENCE_RATIO * np.maximum(taken_s, usual_wait_s)
    before_silence = np.roll(after_silence, -1) & ~after_silence
    # A batch fills its wait. After a silence it fills only the end, and before one only the start.
    lead_s = np.where(after_silence, taken_s, wait_s)
    start_s = end_s - lead_s
    span_s = np.where(before_silence, np.minimum(taken_s, wait_s), lead_s)

    share = _share_of_span(begins_burst, path)
    moved = (is_batch & ~np.isnan(taken_s))[burst]
    spread_s = time_s.copy()
    spread_s[order[moved]] = (start_s[burst] + share * span_s[burst])[moved]
    return spread_s


def _measured_again(burst: Ints, path: Ints, seq: Ints, value_m: Floats) -> Floats:
    """Count in each burst the rows that measure a path anew, which it has measured already."""
    by_path = stable_order(path)
    burst = burst[by_path]
    seq = seq[by_path]
    again = ~changes(path[by_path], burst)
    # A row that was only written twice is no new measurement, and nor is one in the same round.
    new_value = changes(np.nan_to_num(value_m[by_path]))
    new_round = changes(seq) | (seq < 0)
    return group_sum(burst, again & new_value & new_round, 0)


def _median_of_tag(tag: Ints, values: Floats, counted: Bools) -> Floats:
    """Return for each entry the median of its tag's `counted` values, or NaN if it has none."""
    return group_quantile(tag[counted], values[counted], tag.max() + 1)[tag]


def _share_of_span(begins_burst: Bools, path: Ints) -> Floats:
    """Return how far through its burst's span each row was measured, from 0 to 1."""
    burst = group_numbers(begins_burst)
    runs_of_one_path = np.count_nonzero(changes(burst, path))
    if 2 * runs_of_one_path >= len(path):
        return _even_shares(begins_burst)
    # Each path's rows come together, so those of each path fill the whole span.
    by_path = stable_order(path)
    share = np.empty(len(path))
    share[by_path] = _even_shares(changes(path[by_path], burst[by_path]))
    return share


def _even_shares(first: Bools) -> Floats:
    """Spread each group's rows evenly over 0 to 1, given a mark on the first row of each."""
    group = group_numbers(first)
    return np.asarray((group_places(first) + 0.5) / np.bincount(group)[group])
