"""Give every row a coarse time: the log's own with wild values mended, or one from the counters.

Coarse time only counts wraps and cuts windows. No range depends on it.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Floats,
    concatenate,
    group_bounds,
    group_numbers,
    group_sum,
    order_by,
    rolling_median,
    split_by,
    take,
)
from owrcli.common.limits import MAX_LAG_S
from owrcli.common.radio import Radio
from owrcli.common.reporter import Reporter
from owrcli.common.text import counted
from owrcli.formats.arrow import MISSING
from owrcli.recording.log.hosts import loggers
from owrcli.recording.log.rows import Rows

_CHUNK_ROWS = 1 << 16
_OVERLAP_ROWS = 1 << 13
# Rows this close in time are neighbours, however the file is sorted.
_NEIGHBOURS_S = 600.0
# A counter that never wraps has restarted if it steps further than this.
_LONGEST_STEP_S = 1e5
_DENSE_SHARE = 0.9
_LEAST_STEP_S = 1e-8
_SILENCE_STEPS = 20
_LONGEST_DETOUR = 50
# A time is judged by the median of this many rows either side, so it takes that many to judge.
_MEDIAN_HALF_WIDTH = 2
_FEWEST_TIMES = 2 * _MEDIAN_HALF_WIDTH + 1
# A time of zero is real only among times this near zero, since rows may be late.
_NEAR_ZERO_S = 2 * MAX_LAG_S
# Each logger has a clock of its own if that leaves under this share of the wild times.
_OWN_CLOCKS_SHARE = 0.5
# The host's span is taken between these quantiles, which leave out wild times.
_SPAN_QUANTILES = [0.01, 0.99]
# Stamps come thick and fast if this share of steps are under one part in this many of a wrap.
_THICK_SHARE = 0.75
_THICK_PARTS = 5
# Elsewhere, a step back of over one part in this many of a wrap is most of a wrap forwards.
_DISORDER_PARTS = 4
# Each round drops the steps that the other nodes contradict.
_TRUST_ROUNDS = 3
# One untrusted step may be a restart; more than this many at once are a silence.
_SILENT_WITNESSES = 1.5


def mend_times(time_s: Floats) -> tuple[Floats, int]:
    """Replace empty and wild times by their neighbours'. Also returns how many there were."""
    if np.ptp(time_s) <= _NEIGHBOURS_S and time_s.all():
        return time_s, 0
    known = np.flatnonzero(~np.isnan(time_s))
    values = time_s[known]
    if len(known) >= _FEWEST_TIMES:
        usual_s = rolling_median(values, np.arange(len(known)) == 0, _MEDIAN_HALF_WIDTH)
        # Far from the median and from both rows beside it: not the edge of a real gap.
        step_s = np.abs(np.diff(values, prepend=np.inf, append=np.inf))
        alone = np.minimum(step_s[1:], step_s[:-1]) > _NEIGHBOURS_S
        wild = (np.abs(values - usual_s) > _NEIGHBOURS_S) & alone
        wild |= (values == 0) & (np.abs(usual_s) > _NEAR_ZERO_S)
        known = known[~(wild | _detours(values))]
    if len(known) == 0:
        return time_s, 0
    before = np.maximum(np.searchsorted(known, np.arange(len(time_s)), "right") - 1, 0)
    return time_s[known[before]], len(time_s) - len(known)


def mend_each_clock(rows: Rows) -> tuple[Floats, int]:
    """Mend times as one clock's, or as each logger's own if far fewer of them are wild then."""
    time_s = rows.time
    together_s, wild = mend_times(time_s)
    if wild < _LONGEST_DETOUR:
        return together_s, wild
    apart_s, wild_apart = time_s.copy(), 0
    for own in split_by(loggers(rows)):
        apart_s[own], count = mend_times(time_s[own])
        wild_apart += count
    if wild_apart < wild * _OWN_CLOCKS_SHARE and not np.isnan(apart_s).any():
        return apart_s, wild_apart
    return together_s, wild


def report_mended(file: str, rows: int, reporter: Reporter) -> None:
    if rows:
        reporter.warn(
            "wild_time",
            f"{file}: an empty or wild time in {counted(rows, 'row')} was replaced by the time of "
            "the row before.",
        )


def _detours(time_s: Floats) -> Bools:
    """Mark short runs of rows after which time returns to where it was, and runs of zeros."""
    first = np.abs(np.diff(time_s, prepend=np.inf)) > _NEIGHBOURS_S
    starts, ends = group_bounds(first)
    short = ends - starts < _LONGEST_DETOUR
    steady = np.flatnonzero(~short)
    wild = (time_s[starts] == 0) & (time_s[ends] == 0) & (len(starts) > 1)
    if len(steady):
        after = np.searchsorted(steady, np.arange(len(starts)))
        before_s = time_s[ends[steady[np.maximum(after - 1, 0)]]]
        after_s = time_s[starts[steady[np.minimum(after, len(steady) - 1)]]]
        between = (after > 0) & (after < len(steady))
        wild |= short & between & (np.abs(after_s - before_s) <= _NEIGHBOURS_S)
    return np.asarray(wild[group_numbers(first)])


def time_from_counters(batches: Iterable[Rows], radio: Radio, start_s: float) -> Iterator[Rows]:
    """Time rows that have only their order, counting from `start_s`."""
    held: Rows | None = None
    done, now_s = 0, start_s  # the first `done` rows held were yielded, and only give reporter

    def timed(rows: Rows, end: int) -> Rows:
        elapsed_s = _elapsed_s(rows, radio)
        since_s = elapsed_s[done:end] - elapsed_s[max(done - 1, 0)]
        ramp_s = _LEAST_STEP_S * np.arange(1, len(since_s) + 1)  # keeps the rows' order in sorts
        time_s = np.maximum.accumulate(np.maximum(since_s - ramp_s, 0)) + ramp_s + now_s
        return replace(take(rows, slice(done, end)), time=time_s)

    for batch in batches:
        held = batch if held is None else concatenate([held, batch])
        while len(held) >= _CHUNK_ROWS + _OVERLAP_ROWS:
            ready = timed(take(held, slice(_CHUNK_ROWS + _OVERLAP_ROWS)), _CHUNK_ROWS)
            yield ready
            held = take(held, slice(_CHUNK_ROWS - _OVERLAP_ROWS, None))
            done, now_s = _OVERLAP_ROWS, float(ready.time[-1])
    if held is not None and len(held) > done:
        yield timed(held, len(held))


def is_dense(rows: Rows, radio: Radio) -> bool:
    """Say whether the rows' order shows every wrap: then counters account for the host's time."""
    span_s = np.ptp(np.nanquantile(rows.time, _SPAN_QUANTILES))
    return bool(_elapsed_s(rows, radio)[-1] > _DENSE_SHARE * span_s - MAX_LAG_S)


def _elapsed_s(rows: Rows, radio: Radio) -> Floats:
    """Average what each node's counter says of the time between rows.

    A node's step from one stamp to its next is spread over the rows between. Steps that the
    other nodes contradict (a restart, a silence longer than a wrap) are then left out.
    """
    count = len(rows)
    node, ticks = np.append(rows.receiver, rows.sender), np.append(rows.rx, rows.tx)
    stamped = np.flatnonzero((ticks > 0) & (node != MISSING))
    stamped = stamped[order_by(node[stamped], stamped % count)]
    node, ticks, row = node[stamped], ticks[stamped], stamped % count
    step_s = radio.signed(np.diff(ticks)) / radio.tick_hz
    # Where stamps come thick and fast, a step back is disorder, not most of a wrap forwards.
    dense = (
        len(step_s) > 0 and np.quantile(np.abs(step_s), _THICK_SHARE) < radio.wrap_s / _THICK_PARTS
    )
    disorder_s = min(MAX_LAG_S, radio.wrap_s / (2 if dense else _DISORDER_PARTS))
    step_s[step_s < -disorder_s] += radio.wrap_s
    usable = (np.diff(node) == 0) & (np.diff(row) > 0) & (step_s < _LONGEST_STEP_S)
    first, last, step_s = row[:-1][usable], row[1:][usable], step_s[usable]

    def spread(values: Floats) -> Floats:
        edges = group_sum(first + 1, values, count + 1) - group_sum(last + 1, values, count + 1)
        return np.cumsum(edges)[:count]

    # A silence must not be smeared over the rows around it.
    usual = step_s < max(disorder_s, _SILENCE_STEPS * np.quantile(np.append(step_s, 0), 0.5))
    trusted = 1.0 * usual
    for _ in range(_TRUST_ROUNDS):
        rate_s = spread(trusted * step_s / (last - first)) / np.maximum(spread(trusted), 1)
        elapsed_s: Floats = np.cumsum(rate_s)
        trusted = 1.0 * usual * (np.abs(elapsed_s[last] - elapsed_s[first] - step_s) < disorder_s)
    # Where the whole site fell silent, no step is trusted, yet they all say how long it was.
    silent = (spread(trusted) < 0.5) & (spread(1 - trusted) > _SILENT_WITNESSES)
    silences = np.cumsum(silent)
    spanned = silences[last] - silences[first]
    weight = (spanned > 0) * (1 - trusted) / np.maximum(spanned, 1) ** 3  # the tightest know best
    missing_s = (step_s - elapsed_s[last] + elapsed_s[first]) / np.maximum(spanned, 1)
    added_s = spread(weight * missing_s) / np.maximum(spread(weight), 1e-9)
    return np.asarray(elapsed_s + np.cumsum(np.where(silent, np.maximum(added_s, 0), 0)))
