"""Give every row a coarse time: the log's own with wild values mended, or one from the counters.

Coarse time only counts wraps and cuts windows. No range depends on it.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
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
from owrcli.recording.log.rows import Rows

# Rows this close in time are neighbours, however the file is sorted.
_NEIGHBOURS_S = 600.0
# A time is judged by the median of this many rows either side, so it takes that many to judge.
_MEDIAN_HALF_WIDTH = 2
_FEWEST_TIMES = 2 * _MEDIAN_HALF_WIDTH + 1
# A time of zero is real only among times this near zero, since rows may be late.
_NEAR_ZERO_S = 2 * MAX_LAG_S
# A run of up to this many rows is a detour, if time then returns to where it was.
_LONGEST_DETOUR = 50
# It takes this many wild times to suspect that each logger has a clock of its own.
_FEWEST_FOR_OWN_CLOCKS = 50
# They have, if that leaves under this share of the wild times.
_OWN_CLOCKS_SHARE = 0.5

# Rows are timed by their counters this many at once, which bounds the memory.
_CHUNK_ROWS = 1 << 16
# This many rows either side of a chunk are read with it, for the steps that cross its ends.
_OVERLAP_ROWS = 1 << 13
# Each row is at least this much later than the one before, which keeps their order in sorts.
_LEAST_STEP_S = 1e-8
# The host's span is taken between these quantiles, which leave out wild times.
_SPAN_QUANTILES = [0.01, 0.99]
# The counters have missed no wrap if they account for this share of that span.
_DENSE_SHARE = 0.9
# Stamps come thick and fast if this share of steps are under one part in this many of a wrap.
_THICK_SHARE = 0.75
_THICK_PARTS = 5
# Elsewhere, a step back of over one part in this many of a wrap is most of a wrap forwards.
_DISORDER_PARTS = 4
# A counter that never wraps has restarted if it steps further than this.
_LONGEST_STEP_S = 1e5
# A step this many times as long as the median step may span a silence.
_SILENCE_STEPS = 20
# Each of this many rounds drops the steps that the other nodes contradict.
_TRUST_ROUNDS = 3
# One untrusted step may be a restart. This many at once are a silence.
_FEWEST_WITNESSES = 2
# Keeps a sum of weights that is zero, but for rounding, out of a division.
_LEAST_WEIGHT = 1e-9


def mend_times(time_s: Floats) -> tuple[Floats, int]:
    """Replace empty and wild times by the good one before. Also returns how many there were.

    Those before the first good time get that one. If no time is good, none is changed.
    """
    # NaN fails the first test, and zero the second.
    if np.ptp(time_s) <= _NEIGHBOURS_S and time_s.all():
        return time_s, 0
    good = np.flatnonzero(~np.isnan(time_s))
    if len(good) >= _FEWEST_TIMES:
        known_s = time_s[good]
        good = good[~(_strays(known_s) | _detours(known_s))]
    if len(good) == 0:
        return time_s, 0
    before = np.maximum(np.searchsorted(good, np.arange(len(time_s)), "right") - 1, 0)
    return time_s[good[before]], len(time_s) - len(good)


def mend_each_clock(rows: Rows) -> tuple[Floats, int]:
    """Mend times as one clock's, or as each logger's own if far fewer of them are wild then."""
    together_s, wild_together = mend_times(rows.time)
    if wild_together < _FEWEST_FOR_OWN_CLOCKS:
        return together_s, wild_together
    apart_s = rows.time.copy()
    wild_apart = 0
    for own in split_by(rows.logger):
        apart_s[own], wild = mend_times(rows.time[own])
        wild_apart += wild
    if wild_apart < wild_together * _OWN_CLOCKS_SHARE and not np.isnan(apart_s).any():
        return apart_s, wild_apart
    return together_s, wild_together


def report_mended(file: str, rows: int, reporter: Reporter) -> None:
    """Say in how many rows the time was mended, if in any."""
    if rows:
        reporter.warn(
            "wild_time",
            f"{file}: an empty or wild time in {counted(rows, 'row')} was replaced by the time of "
            "the row before.",
        )


def _strays(time_s: Floats) -> Bools:
    """Mark single times that are far from those around them, and zeros among larger times."""
    one_group = np.arange(len(time_s)) == 0
    usual_s = rolling_median(time_s, one_group, _MEDIAN_HALF_WIDTH)
    unusual = np.abs(time_s - usual_s) > _NEIGHBOURS_S
    # A time at the edge of a real gap is still near one of the rows beside it.
    step_s = np.abs(np.diff(time_s, prepend=np.inf, append=np.inf))
    alone = np.minimum(step_s[1:], step_s[:-1]) > _NEIGHBOURS_S
    false_zero = (time_s == 0) & (np.abs(usual_s) > _NEAR_ZERO_S)
    return np.asarray((unusual & alone) | false_zero)


def _detours(time_s: Floats) -> Bools:
    """Mark short runs of rows after which time returns to where it was, and runs of zeros."""
    begins_run = np.abs(np.diff(time_s, prepend=np.inf)) > _NEIGHBOURS_S
    starts, ends = group_bounds(begins_run)
    if len(starts) == 1:
        return np.zeros(len(time_s), dtype=bool)
    wild = (time_s[starts] == 0) & (time_s[ends] == 0)
    short = ends - starts < _LONGEST_DETOUR
    long_runs = np.flatnonzero(~short)
    if len(long_runs):
        # Compare the end of the long run before each run with the start of the long run after it.
        following = np.searchsorted(long_runs, np.arange(len(starts)))
        between = (following > 0) & (following < len(long_runs))
        before_s = time_s[ends[long_runs.take(following - 1, mode="clip")]]
        after_s = time_s[starts[long_runs.take(following, mode="clip")]]
        wild |= short & between & (np.abs(after_s - before_s) <= _NEIGHBOURS_S)
    return np.asarray(wild[group_numbers(begins_run)])


def time_from_counters(batches: Iterable[Rows], radio: Radio, start_s: float) -> Iterator[Rows]:
    """Time rows that have only their order, counting from `start_s`."""
    held: Rows | None = None
    done = 0  # this many of the rows held have been yielded, and are kept as the overlap
    now_s = start_s
    for batch in batches:
        held = batch if held is None else concatenate([held, batch])
        while len(held) >= _CHUNK_ROWS + _OVERLAP_ROWS:
            with_overlap = take(held, slice(_CHUNK_ROWS + _OVERLAP_ROWS))
            chunk = _timed_chunk(with_overlap, done, _CHUNK_ROWS, now_s, radio)
            yield chunk
            held = take(held, slice(_CHUNK_ROWS - _OVERLAP_ROWS, None))
            done = _OVERLAP_ROWS
            now_s = float(chunk.time[-1])
    if held is not None and len(held) > done:
        yield _timed_chunk(held, done, len(held), now_s, radio)


def _timed_chunk(rows: Rows, start: int, end: int, before_s: float, radio: Radio) -> Rows:
    """Return the rows from `start` up to `end`, with times that rise from `before_s`."""
    elapsed_s = _elapsed_s(rows, radio)
    since_s = elapsed_s[start:end] - elapsed_s[max(start - 1, 0)]
    ramp_s = _LEAST_STEP_S * np.arange(1, len(since_s) + 1)
    rising_s = np.maximum.accumulate(np.maximum(since_s - ramp_s, 0)) + ramp_s
    return replace(take(rows, slice(start, end)), time=rising_s + before_s)


def is_dense(rows: Rows, radio: Radio) -> bool:
    """Return whether the rows' order shows every wrap, so that counters match the host's span."""
    span_s = np.ptp(np.nanquantile(rows.time, _SPAN_QUANTILES))
    return bool(_elapsed_s(rows, radio)[-1] > _DENSE_SHARE * span_s - MAX_LAG_S)


@dataclass(frozen=True)
class _CounterSteps:
    """The steps of every node's counter from one of its stamps to its next, sent or received."""

    first: Ints  # the row of the stamp before
    last: Ints  # the row of the stamp after
    length_s: Floats
    disorder_s: float  # how far the rows may be out of order
    row_count: int

    @classmethod
    def of(cls, rows: Rows, radio: Radio) -> "_CounterSteps":
        node = np.append(rows.receiver, rows.sender)
        ticks = np.append(rows.rx, rows.tx)
        stamped = np.flatnonzero((ticks > 0) & (node != MISSING))
        stamped = stamped[order_by(node[stamped], stamped % len(rows))]
        row = stamped % len(rows)
        step_s = radio.signed(np.diff(ticks[stamped])) / radio.tick_hz
        disorder_s = _disorder_s(step_s, radio)
        step_s[step_s < -disorder_s] += radio.wrap_s
        usable = (np.diff(node[stamped]) == 0) & (np.diff(row) > 0) & (step_s < _LONGEST_STEP_S)
        return cls(
            first=row[:-1][usable],
            last=row[1:][usable],
            length_s=step_s[usable],
            disorder_s=disorder_s,
            row_count=len(rows),
        )

    def sum_across(self, values: Floats | Bools) -> Floats:
        """Return for each row the sum of `values` over the steps that lead to it or past it."""
        begun = group_sum(self.first + 1, values, self.row_count + 1)
        ended = group_sum(self.last + 1, values, self.row_count + 1)
        return np.cumsum(begun - ended)[: self.row_count]


def _disorder_s(step_s: Floats, radio: Radio) -> float:
    """Return the longest step back that is disorder of the rows, not most of a wrap forwards."""
    if len(step_s) and np.quantile(np.abs(step_s), _THICK_SHARE) < radio.wrap_s / _THICK_PARTS:
        return min(MAX_LAG_S, radio.wrap_s / 2)
    return min(MAX_LAG_S, radio.wrap_s / _DISORDER_PARTS)


def _elapsed_s(rows: Rows, radio: Radio) -> Floats:
    """Return each row's time since the first, as the mean of what the nodes' counters say.

    A node's step from one stamp to its next is spread over the rows between. Steps that the
    other nodes contradict (a restart, a silence longer than a wrap) are then left out.
    """
    steps = _CounterSteps.of(rows, radio)
    per_row_s = steps.length_s / (steps.last - steps.first)
    # A silence must not be smeared over the rows around it.
    median_s = np.quantile(np.append(steps.length_s, 0), 0.5)
    usual = steps.length_s < max(steps.disorder_s, _SILENCE_STEPS * median_s)
    trusted = usual
    for _ in range(_TRUST_ROUNDS):
        total_s = steps.sum_across(np.where(trusted, per_row_s, 0))
        elapsed_s: Floats = np.cumsum(total_s / np.maximum(steps.sum_across(trusted), 1))
        miss_s = elapsed_s[steps.last] - elapsed_s[steps.first] - steps.length_s
        trusted = usual & (np.abs(miss_s) < steps.disorder_s)
    return elapsed_s + np.cumsum(_silences_s(steps, trusted, elapsed_s))


def _silences_s(steps: _CounterSteps, trusted: Bools, elapsed_s: Floats) -> Floats:
    """Return the time that `elapsed_s` lacks before each row, where the whole site fell silent.

    No step across such a silence is trusted, yet they all say how long it was.
    """
    witnesses = steps.sum_across(~trusted)
    silent = (steps.sum_across(trusted) == 0) & (witnesses >= _FEWEST_WITNESSES)
    silent_so_far = np.cumsum(silent)
    spanned = silent_so_far[steps.last] - silent_so_far[steps.first]
    is_witness = ~trusted & (spanned > 0)
    # A step shares what it lacks among the silent rows that it spans. The tightest know best.
    shares = np.maximum(spanned, 1)
    lacking_s = (steps.length_s - elapsed_s[steps.last] + elapsed_s[steps.first]) / shares
    weight = np.where(is_witness, 1 / shares**3, 0)
    total_weight = np.maximum(steps.sum_across(weight), _LEAST_WEIGHT)
    mean_s = steps.sum_across(weight * lacking_s) / total_weight
    return np.where(silent, np.maximum(mean_s, 0), 0)
