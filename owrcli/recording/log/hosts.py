"""Put every `time` on one steady clock, where the host's stepped or each anchor had its own."""

from dataclasses import replace

import numpy as np

from owrcli.common.arrays import (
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
from owrcli.recording.log.counter import JITTERS
from owrcli.recording.log.rows import Rows

_MOST_ROWS = 50_000
_FEWEST_ROWS = 5
_BLINKS_A_BATCH = 2_000
_PRIME = 1_000_003
# The host's clock has stepped if it parts from the counters by this, and by this many times its own
# jitter, while they ran on for under `MAX_LAG_S`. Receivers see one step within this many rows.
_LEAST_STEP_S = 0.3
_NEAR_ROWS = 2_000
# A row can be late but never early, so the least delay over this long shows the host's clock. That
# takes this many rows of the batch before, and rows for this long after a jump to judge it by.
_LEAST_DELAY_S = 2 * MAX_LAG_S
_TAIL_ROWS = 20_000
_CATCH_UP_S = 0.5
# A counter that wraps sooner than this cannot tell a step from a silence.
_SHORTEST_WRAP_S = 4 * MAX_LAG_S
# The host's jitter is this quantile of its jumps, which leaves out the steps themselves.
_JITTER_QUANTILE = 0.9
# Two successive rows show a step less exactly, so this share of the least one makes a candidate.
_CANDIDATE_SHARE = 0.5


class HostSteps:
    """Takes steps out of one file's times, batch by batch. `steps` has their lines and sizes.

    A jump that does not last is a stall, which leaves the rows late and needs no mending.
    """

    def __init__(self) -> None:
        self._shift_s = 0.0
        self._tail: Rows | None = None
        self.steps: list[tuple[int, float]] = []
        self.stalls_s: list[float] = []

    def mended(self, rows: Rows, lines: Ints, radio: Radio) -> Rows:
        if radio.wrap_s < _SHORTEST_WRAP_S:
            return rows
        time_s = rows.time - self._shift_s
        first_s = 0.0 if self._tail is None else abs(time_s[0] - self._tail.time[-1])
        step_s = np.diff(time_s)
        if np.abs(step_s, out=step_s).max(initial=first_s) > _LEAST_STEP_S:
            own = replace(rows, time=time_s)
            both = own if self._tail is None else concatenate([self._tail, own])
            for row, jump_s, lasting_s in _find_jumps(both, radio):
                if (row := row - len(both) + len(rows)) < 0:
                    continue
                if lasting_s:
                    time_s[row:] -= lasting_s
                    self._shift_s += lasting_s
                    self.steps.append((int(lines[row]), lasting_s))
                elif jump_s > 0:
                    self.stalls_s.append(jump_s)
        rows = replace(rows, time=time_s)
        self._tail = take(rows, slice(-_TAIL_ROWS, None))
        return rows


def _find_jumps(rows: Rows, radio: Radio) -> list[tuple[int, float, float]]:
    """Return the first row after each jump of the time, its size, and how much of it lasts."""
    heard = np.flatnonzero((rows.rx > 0) & (rows.receiver != MISSING))
    heard = heard[stable_order(rows.receiver[heard])]
    again = ~changes(rows.receiver[heard])[1:]
    before, after = heard[:-1][again], heard[1:][again]
    if len(after) < _FEWEST_ROWS:
        return []
    counter_s = radio.signed(rows.rx[after] - rows.rx[before]) / radio.tick_hz
    jump_s = rows.time[after] - rows.time[before] - counter_s
    least_s = max(_LEAST_STEP_S, JITTERS * float(np.quantile(np.abs(jump_s), _JITTER_QUANTILE)))
    # A silence of whole wraps looks the same to a counter, and is no step.
    odd = np.abs((jump_s + radio.wrap_s / 2) % radio.wrap_s - radio.wrap_s / 2) > least_s
    odd &= np.abs(counter_s) < MAX_LAG_S
    step_s, found = np.diff(rows.time, prepend=rows.time[0]), list[tuple[int, float, Ints]]()
    begun, ended = (np.bincount(end[odd] + 1, minlength=len(rows) + 1) for end in (before, after))
    for row in np.flatnonzero(
        (np.abs(step_s) > least_s * _CANDIDATE_SHARE) & (np.cumsum(begun - ended)[:-1] > 0)
    ):
        across = (before < row) & (after >= row) & (after - before < _NEAR_ROWS)
        if (
            across.any()
            and abs((size_s := float(np.median(jump_s[across]))) - step_s[row]) < least_s
        ):
            agreeing = odd[across] & (np.abs(jump_s[across] - size_s) < least_s)
            if agreeing.mean() > 0.5:
                found.append((int(row), size_s, before[across]))
    edges, jumps = [0, *(row for row, _, _ in found), len(rows)], []
    for number, (at, size_s, last) in enumerate(found):
        sides = np.arange(edges[number], at)[::-1], np.arange(at, edges[number + 2])
        moved_s = _least_delay_moved_s(rows, sides, last, radio)
        jumps.append((at, size_s, moved_s * (abs(moved_s) > least_s)))
    return jumps


def _least_delay_moved_s(rows: Rows, sides: tuple[Ints, Ints], last: Ints, radio: Radio) -> float:
    """Return how far the least delay between host and counters moves at a jump.

    A step moves it, and a stall does not. `sides` has the rows from there to the jumps before and
    after, and `last` some receivers' last rows before it.
    """
    least_s = []
    for side in sides:
        waited_s = np.abs(rows.time[side] - rows.time[side[0]])
        near = side[np.maximum.accumulate(waited_s) < _LEAST_DELAY_S]
        place, known = lookup(rows.receiver[near], rows.receiver[last])
        near, place = near[known := known & (rows.rx[near] > 0)], place[known]
        counter_s = radio.signed(rows.rx[near] - rows.rx[last[place]]) / radio.tick_hz
        delay_s = rows.time[near] - rows.time[last[place]] - counter_s
        least_s.append(group_quantile(place, delay_s, len(last), 0.0))
    moves_s = (least_s[1] - least_s[0])[~np.isnan(least_s[1] + least_s[0])]
    moved_s = float(np.median(moves_s)) if len(moves_s) else 0.0
    # The rows may end while the logger is still catching up.
    return 0.0 if waited_s.max() < _CATCH_UP_S and 0 < moved_s < MAX_LAG_S else moved_s


def loggers(rows: Rows) -> Ints:
    """Return the node that logged each row."""
    return np.where(rows.receiver == MISSING, rows.sender, rows.receiver)


class HostOffsets:
    """Keeps a thinning sample of transmissions, each with all the rows that logged it."""

    def __init__(self, anchors: int) -> None:
        self._kept = [np.zeros((5, 0), dtype=np.int64)]  # transmission, sender, logger, ms, stamp
        self._one_in = 1
        # When each anchor first and last logged a beacon that does not carry its send stamp.
        self._first_s, self._last_s = np.full(anchors, np.inf), np.full(anchors, -np.inf)

    def add(self, rows: Rows) -> None:
        bare = np.flatnonzero(
            (rows.sender < len(self._first_s)) & ((rows.tx <= 0) | (rows.receiver == MISSING))
        )
        logger = loggers(take(rows, bare))
        bare, logger = bare[own := logger < len(self._first_s)], logger[own]
        np.minimum.at(self._first_s, logger, rows.time[bare])
        np.maximum.at(self._last_s, logger, rows.time[bare])
        # A blink has no send stamp, but still shows its logger's counter beside that one's time.
        wanted = rows.tx > 0
        wanted[:: 1 + len(rows) // _BLINKS_A_BATCH] = True
        chosen = np.flatnonzero(wanted)
        key = rows.tx.take(chosen)
        blinks = np.flatnonzero(key <= 0)
        key += rows.sender.take(chosen)
        key[blinks] = -rows.rx[chosen[blinks]]
        # Stamps may end in zeros, so they are stirred before they choose.
        kept = key % _PRIME & self._one_in - 1 == 0
        rows, key = take(rows, chosen[kept]), key[kept]
        found = [key, rows.sender, loggers(rows), (rows.time * 1e3).astype(np.int64), rows.rx]
        self._kept.append(np.stack(found))
        if sum(part.shape[1] for part in self._kept) > _MOST_ROWS:
            self._thin()

    def _thin(self) -> None:
        kept = np.hstack(self._kept)
        while kept.shape[1] > _MOST_ROWS and self._one_in < _PRIME:
            self._one_in *= 2
            kept = kept[:, kept[0] % _PRIME & self._one_in - 1 == 0]
        self._kept = [kept[:, :_MOST_ROWS]]

    def offsets_s(self, nodes: int, radio: Radio) -> Floats | None:
        """Return how far each node's time is ahead of the first's, unless they all agree."""
        kept = np.hstack(self._kept)
        key, sender, logger, time_ms, stamp = kept[:, np.lexsort(kept[2::-2])]
        time_s = time_ms / 1e3
        # Scheduled sends can repeat a stamp, which then ties no two rows together.
        again = ~changes(key, logger) & (np.abs(np.diff(time_s, prepend=0)) > MAX_LAG_S)
        once = (key > 0) & ~np.isin(key, key[again])
        step = np.flatnonzero(~changes(key) & changes(logger) & once)
        pairs, pair, count = np.unique(
            logger[step - 1] * nodes + logger[step], return_inverse=True, return_counts=True
        )
        rise_s = group_quantile(pair, time_s[step] - time_s[step - 1], len(pairs))[
            sound := count >= _FEWEST_ROWS
        ]
        if not sound.any():
            return self._by_spans_s(nodes)
        if not (np.abs(rise_s) > MAX_LAG_S).any():
            return None
        tail, head = np.divmod(pairs[sound], nodes)
        part = components(tail, head, nodes)
        offset_s = solve_levels(tail, head, rise_s, 1.0 * count[sound], part)
        main = part == np.bincount(part).argmax()
        offset_s = (offset_s - offset_s[main.argmax()]) * main
        # A master that hears no frames: its counter gives its offset but for whole wraps, and it
        # logged over the same span as the rest.
        common_s = time_s - offset_s[logger]
        for node in np.unique(logger[~main[logger]]):
            own, sent = (logger == node) & (stamp > 0), (sender == node) & (key > 0) & main[logger]
            if own.any():
                offset_s[node] = rough_s = time_s[own].mean() - common_s[main[logger]].mean()
                if sent.any():
                    ahead_s = time_s[own][0] - common_s[sent][0] - rough_s
                    ticks = radio.unwrap(
                        stamp[own][:1] - (key[sent][0] - node), np.array([ahead_s])
                    )
                    offset_s[node] += ahead_s - ticks[0] / radio.tick_hz
        return np.asarray(offset_s)

    def _by_spans_s(self, nodes: int) -> Floats | None:
        """With no stamp in common, equal spans that lie apart are one span on two clocks."""
        if len(known := np.flatnonzero(self._last_s > self._first_s)) == 0:
            return None
        first_s, last_s = self._first_s[known], self._last_s[known]
        base = np.argsort(last_s - first_s)[len(known) // 2]
        early_s, late_s = first_s - first_s[base], last_s - last_s[base]
        offset_s = np.zeros(nodes)
        offset_s[known] = (early_s + late_s) / 2 * (np.abs(early_s - late_s) < MAX_LAG_S)
        return offset_s if np.abs(offset_s).max() > MAX_LAG_S else None
