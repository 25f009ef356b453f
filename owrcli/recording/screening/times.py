"""Times that are in another unit, or that a computer gave to many rounds at once."""

import numpy as np

from owrcli.common.arrays import (
    Floats,
    Ints,
    changes,
    group_bounds,
    group_numbers,
    group_places,
    group_quantile,
    order_by,
    stable_order,
)
from owrcli.common.limits import MAX_RATE_HZ, UNIX_S
from owrcli.common.reporter import Reporter
from owrcli.errors import OwrError
from owrcli.formats.columns.units import TIME_UNIT_NAMES

_FEWEST_STEPS = 30
# A spreadsheet counts days from 1900. These are the years 2000 to 2100.
_SERIAL_DAYS = (36_526, 73_051)
# Whole numbers may be in each unit if a path comes round after this many: under 200 times a second.
_LEAST_PERIODS = {"ns": 5e6, "us": 5e3, "ms": 5.0}
# Noise reverses a value's change two times in three, and a tag that has had time to go anywhere
# at least half the time. So a tag is followed closely if this share of changes, each over this many
# rounds, go on as the one before.
_ONWARD_SHARE = 0.7
_STRIDES = (4, 16)
# A tag that goes no further than this in most rounds may be still, or may be followed closely.
_ROUND_STEP_M = 0.3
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
    """Refuse times that make no sense as seconds, and warn of those that may not."""
    order = order_by(path, time_s)
    step = np.diff(time_s[order])[~changes(path[order])[1:]]
    if len(step) < _FEWEST_STEPS or not step.any():
        return
    start, period = float(time_s.min()), float(np.median(step))
    advice = "or --unit time=s if they are seconds."
    if _SERIAL_DAYS[0] < start < _SERIAL_DAYS[1] and step.mean() < 1 / MAX_RATE_HZ:
        raise OwrError(
            f"{file}: its times begin at {start:,.5f} and are {step.mean():.2g} apart, like a "
            f"spreadsheet's serial dates. Give --unit time=days, {advice}"
        )
    unit = next((unit for unit, least in _LEAST_PERIODS.items() if period >= least), "")
    if not unit or (time_s % 1).any() or (unit == "ms" and UNIX_S[0] < start < UNIX_S[1]):
        return
    by_tag = order_by(tag, time_s)
    turn = np.median(np.diff(time_s[by_tag])[~changes(tag[by_tag])[1:]])
    text = (
        f"{file}: its times are whole numbers and its rounds are {period:,.0f} apart, so they "
        f"seem to be {TIME_UNIT_NAMES[unit]}. Give --unit time={unit}, {advice}"
    )
    path, value_m = path[order], value_m[order]
    if 1 < turn < _TURN_SHARE * period or any(_moves_on(path, value_m, n) for n in _STRIDES):
        raise OwrError(text)
    if np.mean(np.abs(np.diff(value_m))[~changes(path)[1:]] < _ROUND_STEP_M) > _ONWARD_SHARE:
        reporter.warn("time_unit", text)


def _moves_on(path: Ints, value_m: Floats, stride: int) -> bool:
    change_m = value_m[stride:] - value_m[:-stride]
    onward = (change_m[stride:] * change_m[:-stride])[path[2 * stride :] == path[: -2 * stride]]
    onward = onward[~np.isnan(onward)]
    return len(onward) >= _FEWEST_STEPS * stride and bool(np.mean(onward > 0) > _ONWARD_SHARE)


def spread_batches(tag: Ints, path: Ints, seq: Ints, time_s: Floats, value_m: Floats) -> Floats:
    """Return the times, with each batch's rows spread over the wait that ended with its stamp.

    A batch is rows of one tag and one time in which paths were measured more than once.
    """
    order = order_by(tag, time_s)
    tag, path, seq = tag[order], path[order], seq[order]
    value_m, at_s = value_m[order], time_s[order]
    first = changes(tag) | (np.diff(at_s, prepend=-np.inf) > _AT_ONCE_S)
    batch, (head, tail) = group_numbers(first), group_bounds(first)
    by_path = stable_order(path)
    turn_begins = changes(path[by_path], batch[by_path])
    # A row that was only written twice is no new measurement, and nor is one in the same round.
    anew = changes(np.nan_to_num(value_m[by_path])) & (changes(seq[by_path]) | (seq[by_path] < 0))
    batched = np.bincount(batch[by_path], anew & ~turn_begins) >= _FEWEST_AGAIN
    size, end_s = tail - head + 1, at_s[tail]
    wait_s = np.where(changes(tag[head]), np.inf, np.diff(end_s, prepend=0))
    timed = batched & np.isfinite(wait_s)
    if not timed.any():
        return time_s
    tags = tag.max() + 1
    taken_s = size * group_quantile(tag[head][timed], (wait_s / size)[timed], tags)[tag[head]]
    usual_s = group_quantile(tag[head][timed], wait_s[timed], tags)[tag[head]]
    resumes = wait_s > _SILENCE_RATIO * np.maximum(taken_s, usual_s)
    stops = np.roll(resumes, -1) & ~resumes
    start_s = end_s - np.where(resumes, taken_s, wait_s)
    span_s = np.where(resumes, taken_s, np.where(stops, np.minimum(taken_s, wait_s), wait_s))

    share = (group_places(first) + 0.5) / size[batch]
    if 2 * changes(batch, path).sum() < len(path):  # each path's rows come together
        turn = group_numbers(turn_begins)
        share[by_path] = (group_places(turn_begins) + 0.5) / np.bincount(turn)[turn]
    spread_s = time_s.copy()
    moved = (batched & ~np.isnan(taken_s))[batch]
    spread_s[order[moved]] = (start_s[batch] + share * span_s[batch])[moved]
    return spread_s
