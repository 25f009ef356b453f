"""Put every `time` on one steady clock, where the host's stepped or each anchor had its own.

A *jump* is where the host's time parts from the receivers' counters. If it lasts, the host's clock
was set, which is a *step*. If not, the logger fell behind and caught up, which is a *stall*.
"""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    concatenate,
    group_quantile,
    lookup,
    stable_order,
    take,
)
from owrcli.common.graph import components, solve_levels
from owrcli.common.limits import MAX_LAG_S
from owrcli.common.radio import Radio
from owrcli.formats.arrow import MISSING
from owrcli.recording.log.rows import Rows

# A counter that wraps sooner than this cannot tell a step from a silence.
_SHORTEST_WRAP_S = 4 * MAX_LAG_S
# It takes this many intervals between receptions to judge the host's jitter.
_FEWEST_INTERVALS = 5
# That jitter is read at this quantile, which leaves out the jumps themselves.
_JITTER_QUANTILE = 0.9
# The host's time has jumped if it parts from the counters by this, and by this many times its own
# jitter, while they ran on for under `MAX_LAG_S`.
_LEAST_JUMP_S = 0.3
_JUMP_JITTERS = 3.0
# Two successive rows show a jump less exactly, so this share of the least one makes a candidate.
_CANDIDATE_SHARE = 0.5
# Receivers see one jump within this many rows.
_NEAR_ROWS = 2_000
# A row can be late but never early, so the least delay over this long shows the host's clock.
_LEAST_DELAY_SPAN_S = 2 * MAX_LAG_S
# This many rows of the batch before are kept to find that delay in.
_TAIL_ROWS = 20_000
# It takes rows for this long after a jump to tell a step from a stall.
_CATCH_UP_S = 0.5

# The sample from which loggers' offsets are found has at most this many rows, to bound its memory.
_SAMPLE_ROWS = 50_000
# About this many rows of each batch are offered to that sample even if they have no send stamp.
_BLINKS_A_BATCH = 2_000
# Stamps may end in zeros, so they are stirred by this prime before they choose the sample.
_STIRRING_PRIME = 1_000_003
# Two loggers must have this many frames in common to show their offset.
_FEWEST_COMMON_FRAMES = 5


class HostSteps:
    """Takes the steps of the host's clock out of one file's times, batch by batch.

    `steps` has the line and the size (s) of each. `stalls_s` has the lengths of the stalls, which
    leave rows late and need no mending.
    """

    def __init__(self) -> None:
        self.steps: list[tuple[int, float]] = []
        self.stalls_s: list[float] = []
        self._shift_s = 0.0  # the sum of the steps so far
        self._tail: Rows | None = None  # the last rows of the batch before, mended

    def mended(self, rows: Rows, lines: Ints, radio: Radio) -> Rows:
        """Return the next batch without the steps so far. `lines` are its rows' line numbers."""
        if radio.wrap_s < _SHORTEST_WRAP_S:
            return rows
        rows = replace(rows, time=rows.time - self._shift_s)
        if self._longest_interval_s(rows.time) > _LEAST_JUMP_S:
            self._take_out_steps(rows, lines, radio)
        self._tail = take(rows, slice(-_TAIL_ROWS, None))
        return rows

    def _longest_interval_s(self, time_s: Floats) -> float:
        """Return the most that the time changes from row to row, or since the batch before."""
        since_tail_s = 0.0 if self._tail is None else abs(time_s[0] - self._tail.time[-1])
        interval_s = np.diff(time_s)
        return float(np.abs(interval_s, out=interval_s).max(initial=since_tail_s))

    def _take_out_steps(self, rows: Rows, lines: Ints, radio: Radio) -> None:
        """Record the jumps in this batch, and mend its times in place."""
        with_tail = rows if self._tail is None else concatenate([self._tail, rows])
        tail_rows = len(with_tail) - len(rows)
        for jump in _find_jumps(with_tail, radio):
            row = jump.row - tail_rows
            if row < 0:
                continue
            if jump.step_s:
                rows.time[row:] -= jump.step_s
                self._shift_s += jump.step_s
                self.steps.append((int(lines[row]), jump.step_s))
            elif jump.size_s > 0:
                self.stalls_s.append(jump.size_s)


@dataclass(frozen=True)
class _Intervals:
    """Each two successive receptions of one receiver, as host and counter timed them."""

    before: Ints  # the row of the first
    after: Ints  # the row of the second
    counter_s: Floats  # the time between them by the receiver's counter
    excess_s: Floats  # how much longer it was by the host's clock

    @classmethod
    def of(cls, rows: Rows, radio: Radio) -> "_Intervals":
        heard = np.flatnonzero(rows.is_reception)
        heard = heard[stable_order(rows.receiver[heard])]
        same_receiver = ~changes(rows.receiver[heard])[1:]
        before = heard[:-1][same_receiver]
        after = heard[1:][same_receiver]
        counter_s = radio.signed(rows.rx[after] - rows.rx[before]) / radio.tick_hz
        excess_s = rows.time[after] - rows.time[before] - counter_s
        return cls(before, after, counter_s, excess_s)


@dataclass(frozen=True)
class _Jump:
    """A place where the host's time parts from the counters."""

    row: int  # the first after it
    size_s: float
    last_rows: Ints  # of the receivers that saw it, the last row of each before it
    step_s: float = 0.0  # how much of it lasts


def _find_jumps(rows: Rows, radio: Radio) -> list[_Jump]:
    """Return the jumps of the host's time in order, each with how much of it lasts."""
    intervals = _Intervals.of(rows, radio)
    if len(intervals.after) < _FEWEST_INTERVALS:
        return []
    jitter_s = float(np.quantile(np.abs(intervals.excess_s), _JITTER_QUANTILE))
    least_s = max(_LEAST_JUMP_S, _JUMP_JITTERS * jitter_s)
    jumps = _agreed_jumps(rows, intervals, least_s, radio)

    edges = [0, *(jump.row for jump in jumps), len(rows)]
    for number, jump in enumerate(jumps):
        moved_s = _least_delay_moved_s(rows, jump, edges[number], edges[number + 2], radio)
        if abs(moved_s) > least_s:
            jumps[number] = replace(jump, step_s=moved_s)
    return jumps


def _agreed_jumps(rows: Rows, intervals: _Intervals, least_s: float, radio: Radio) -> list[_Jump]:
    """Return the jumps of over `least_s` that most of the intervals across them agree on."""
    before = intervals.before
    after = intervals.after
    # A silence of whole wraps looks the same to a counter, and is no jump.
    half_wrap_s = radio.wrap_s / 2
    beyond_wraps_s = (intervals.excess_s + half_wrap_s) % radio.wrap_s - half_wrap_s
    jumped = (np.abs(beyond_wraps_s) > least_s) & (np.abs(intervals.counter_s) < MAX_LAG_S)

    # A candidate is a row within such an interval, whose time is far from that of the row before.
    begun = np.bincount(before[jumped] + 1, minlength=len(rows) + 1)
    ended = np.bincount(after[jumped] + 1, minlength=len(rows) + 1)
    within_jumped = np.cumsum(begun - ended)[:-1] > 0
    since_row_before_s = np.diff(rows.time, prepend=rows.time[0])
    is_candidate = within_jumped & (np.abs(since_row_before_s) > least_s * _CANDIDATE_SHARE)

    jumps = []
    for row in np.flatnonzero(is_candidate):
        across = (before < row) & (after >= row) & (after - before < _NEAR_ROWS)
        if not across.any():
            continue
        excess_s = intervals.excess_s[across]
        size_s = float(np.median(excess_s))
        row_agrees = abs(size_s - since_row_before_s[row]) < least_s
        interval_agrees = jumped[across] & (np.abs(excess_s - size_s) < least_s)
        if row_agrees and interval_agrees.mean() > 0.5:
            jumps.append(_Jump(int(row), size_s, last_rows=before[across]))
    return jumps


def _least_delay_moved_s(rows: Rows, jump: _Jump, start: int, end: int, radio: Radio) -> float:
    """Return how far the least delay between host and counters moves at a jump.

    A step moves it, and a stall does not. The rows from `start` up to `end` have no other jump.
    """
    backwards = np.arange(start, jump.row)[::-1]
    onwards = np.arange(jump.row, end)
    before_s = _least_delays_s(rows, backwards, jump.last_rows, radio)
    after_s = _least_delays_s(rows, onwards, jump.last_rows, radio)
    moves_s = after_s - before_s
    moves_s = moves_s[~np.isnan(moves_s)]
    if len(moves_s) == 0:
        return 0.0
    moved_s = float(np.median(moves_s))
    # The rows may end while the logger is still catching up.
    ends_soon = np.abs(rows.time[onwards] - rows.time[jump.row]).max() < _CATCH_UP_S
    may_be_stall = 0 < moved_s < MAX_LAG_S
    return 0.0 if ends_soon and may_be_stall else moved_s


def _least_delays_s(rows: Rows, side: Ints, last_rows: Ints, radio: Radio) -> Floats:
    """Return the least delay of some receivers' rows on one side of a jump, or NaN for no rows.

    `side` lists the rows from the jump outwards. Each receiver is given by its row in `last_rows`,
    and its delays count from that row's.
    """
    from_jump_s = np.abs(rows.time[side] - rows.time[side[0]])
    near = side[np.maximum.accumulate(from_jump_s) < _LEAST_DELAY_SPAN_S]
    receiver, known = lookup(rows.receiver[near], rows.receiver[last_rows])
    usable = known & (rows.rx[near] > 0)
    near = near[usable]
    receiver = receiver[usable]
    last = last_rows[receiver]
    counter_s = radio.signed(rows.rx[near] - rows.rx[last]) / radio.tick_hz
    delay_s = rows.time[near] - rows.time[last] - counter_s
    return group_quantile(receiver, delay_s, len(last_rows), share=0.0)


@dataclass(frozen=True)
class _Sample:
    """Some transmissions, each with all the rows that logged it. All columns are int64."""

    # Names the transmission: its send stamp plus its sender's code. A row with no send stamp has
    # minus its receive stamp instead.
    key: Ints
    sender: Ints
    logger: Ints
    time_ms: Ints
    rx: Ints

    def __len__(self) -> int:
        return len(self.key)

    @property
    def time_s(self) -> Floats:
        return self.time_ms / 1e3


class HostOffsets:
    """Finds the offsets between the loggers' clocks, as when each anchor logs its own uptime.

    It compares the times at which they logged the same frames, in a sample that thins as it grows.
    """

    def __init__(self, anchors: int) -> None:
        self._anchors = anchors
        self._parts: list[_Sample] = []
        self._one_in = 1  # how many transmissions there are for each one in the sample
        # When each anchor first and last logged a beacon that does not carry its send stamp.
        self._first_s = np.full(anchors, np.inf)
        self._last_s = np.full(anchors, -np.inf)

    def add(self, rows: Rows) -> None:
        """Take note of a batch of rows."""
        self._widen_spans(rows)
        self._parts.append(self._sample_of(rows))
        if sum(len(part) for part in self._parts) > _SAMPLE_ROWS:
            self._thin()

    def offsets_s(self, nodes: int, radio: Radio) -> Floats | None:
        """Return how far each node's time is ahead of one node's, or None if they all agree."""
        if not self._parts:
            return None
        sample = concatenate(self._parts)
        sample = take(sample, np.lexsort((sample.logger, sample.key)))
        pairs = _LoggerPairs.of(sample, nodes)
        if len(pairs.frames) == 0:
            return self._offsets_by_spans_s(nodes)
        if not (np.abs(pairs.ahead_s) > MAX_LAG_S).any():
            return None

        component = components(pairs.first, pairs.second, nodes)
        weight = pairs.frames.astype(float)
        level_s = solve_levels(pairs.first, pairs.second, pairs.ahead_s, weight, component)
        base = np.bincount(component).argmax()  # the lowest node of the largest component
        linked = component == base
        offset_s = np.where(linked, level_s - level_s[base], 0.0)

        common_s = sample.time_s - offset_s[sample.logger]
        by_linked = linked[sample.logger]
        for node in np.unique(sample.logger[~by_linked]):
            offset_s[node] = _unlinked_offset_s(node, sample, common_s, by_linked, radio)
        return offset_s

    def _widen_spans(self, rows: Rows) -> None:
        from_anchor = rows.sender < self._anchors
        bare = take(rows, from_anchor & ((rows.tx <= 0) | (rows.receiver == MISSING)))
        logger = bare.logger
        by_anchor = logger < self._anchors
        np.minimum.at(self._first_s, logger[by_anchor], bare.time[by_anchor])
        np.maximum.at(self._last_s, logger[by_anchor], bare.time[by_anchor])

    def _sample_of(self, rows: Rows) -> _Sample:
        wanted = rows.tx > 0
        # A blink has no send stamp, but still shows its logger's counter beside that one's time.
        wanted[:: 1 + len(rows) // _BLINKS_A_BATCH] = True
        offered = np.flatnonzero(wanted)
        key = rows.tx.take(offered)
        blinks = np.flatnonzero(key <= 0)
        key += rows.sender.take(offered)
        key[blinks] = -rows.rx[offered[blinks]]

        kept = self._is_sampled(key)
        rows = take(rows, offered[kept])
        return _Sample(
            key=key[kept],
            sender=rows.sender.astype(np.int64),
            logger=rows.logger.astype(np.int64),
            time_ms=(rows.time * 1e3).astype(np.int64),
            rx=rows.rx,
        )

    def _is_sampled(self, key: Ints) -> Bools:
        low_bits = self._one_in - 1  # it is a power of two
        return np.asarray(((key % _STIRRING_PRIME) & low_bits) == 0)

    def _thin(self) -> None:
        """Halve the sample until it is small enough, keeping or dropping transmissions whole."""
        sample = concatenate(self._parts)
        while len(sample) > _SAMPLE_ROWS and self._one_in < _STIRRING_PRIME:
            self._one_in *= 2
            sample = take(sample, self._is_sampled(sample.key))
        self._parts = [take(sample, slice(_SAMPLE_ROWS))]

    def _offsets_by_spans_s(self, nodes: int) -> Floats | None:
        """Return the offsets of anchors that have no send stamp in common, or None if they agree.

        Equal spans of time that lie apart are taken to be one span on two clocks.
        """
        known = np.flatnonzero(self._last_s > self._first_s)
        if len(known) == 0:
            return None
        first_s = self._first_s[known]
        last_s = self._last_s[known]
        base = np.argsort(last_s - first_s)[len(known) // 2]  # the span of median length
        start_ahead_s = first_s - first_s[base]
        end_ahead_s = last_s - last_s[base]
        same_length = np.abs(start_ahead_s - end_ahead_s) < MAX_LAG_S
        offset_s = np.zeros(nodes)
        offset_s[known] = np.where(same_length, (start_ahead_s + end_ahead_s) / 2, 0.0)
        return offset_s if np.abs(offset_s).max() > MAX_LAG_S else None


@dataclass(frozen=True)
class _LoggerPairs:
    """Pairs of nodes that logged enough of the same frames."""

    first: Ints
    second: Ints
    ahead_s: Floats  # the median of the second's time less the first's
    frames: Ints  # how many they share

    @classmethod
    def of(cls, sample: _Sample, nodes: int) -> "_LoggerPairs":
        """Pair each logger of a frame with the next. The sample is sorted by key and logger."""
        key = sample.key
        logger = sample.logger
        since_row_before_s = np.diff(sample.time_s, prepend=0)
        # Scheduled sends can repeat a stamp, which then ties no two rows together.
        recurs = ~changes(key, logger) & (np.abs(since_row_before_s) > MAX_LAG_S)
        names_one_frame = (key > 0) & ~np.isin(key, key[recurs])
        row = np.flatnonzero(names_one_frame & ~changes(key) & changes(logger))

        codes, pair, frames = np.unique(
            logger[row - 1] * nodes + logger[row], return_inverse=True, return_counts=True
        )
        first, second = np.divmod(codes, nodes)
        ahead_s = group_quantile(pair, since_row_before_s[row], len(codes))
        return take(cls(first, second, ahead_s, frames), frames >= _FEWEST_COMMON_FRAMES)


def _unlinked_offset_s(
    node: int, sample: _Sample, common_s: Floats, by_linked: Bools, radio: Radio
) -> float:
    """Return the offset of a logger that shares no frame with the rest, such as a lone master.

    It logged over the same span as the rest, which gives the offset roughly. Its counter gives it
    but for whole wraps. `common_s` holds the times on one clock for the rows marked `by_linked`.
    """
    time_s = sample.time_s
    heard = (sample.logger == node) & (sample.rx > 0)
    if not heard.any():
        return 0.0
    rough_s = time_s[heard].mean() - common_s[by_linked].mean()
    sent = (sample.sender == node) & (sample.key > 0) & by_linked
    if not sent.any():
        return float(rough_s)
    # Time one of its receptions from one of its sends, by the rough offset and by its counter.
    by_host_s = time_s[heard][0] - common_s[sent][0] - rough_s
    tx = sample.key[sent][0] - node
    ticks = radio.unwrap(sample.rx[heard][:1] - tx, np.array([by_host_s]))
    by_counter_s = ticks[0] / radio.tick_hz
    return float(rough_s + (by_host_s - by_counter_s))
