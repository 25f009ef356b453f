"""Steps in a clock's frequency: a crystal's own jumps, or the firmware's trimming.

A step is a corner in the offset of each of that clock's links, which no smooth fit can follow. So
the clock is cut there, and goes on as a new segment.
"""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import (
    Floats,
    Ints,
    changes,
    group_bounds,
    group_numbers,
    group_quantile,
    group_scatter,
    rolling_median,
)
from owrcli.common.limits import MAX_LAG_S
from owrcli.common.radio import MAX_RELATIVE_OFFSET, Radio
from owrcli.recording.log.frames import link_of
from owrcli.recording.log.rows import Rows

# A link's rate is the median of this many intervals either side, which passes over one reflection.
_SIDE = 3
# Warm-up changes it steadily; that is measured over this many either side, and taken off.
_WARM_UP_HALF_WIDTH = 12
# A step is this many sigmas of the link's usual change, and 0.02 ppm at least.
_STEP_SIGMAS = 7.0
_LEAST_STEP_M_S = 6.0
# It is a clock's if half of its links show it, at moments this close.
_SAME_STEP_S = 0.15
# Its moment is known to this, so frames and blinks as near are not used.
UNUSABLE_S = 0.04
# Across a silence of this many intervals, warm-up alone could do as much.
_LONGEST_INTERVALS = 6
# Each step costs a pass over the stamps, so a window follows only this many.
MOST_STEPS = 400
# A corner must lie within this share of its span from the middle: inside it, or nearly.
_MOST_OFF_CENTRE = 0.7


@dataclass(frozen=True)
class Step:
    """`ticks` is what the anchor's own counter showed, at about `host_s`."""

    anchor: int
    host_s: float
    ticks: int
    size_ppm: float

    def after_s(self, ticks: Ints, host_s: Floats, radio: Radio) -> Floats:
        """Return how long after the step each of that anchor's stamps is; infinite if not near."""
        since_s = host_s - self.host_s
        after_s = radio.unwrap(ticks - self.ticks, since_s) / radio.tick_hz
        return np.where(
            np.abs(after_s - since_s) < MAX_LAG_S, after_s, np.copysign(np.inf, since_s)
        )


def find_steps(frames: Rows, radio: Radio) -> list[Step]:
    """Blame each corner on the end whose other links show it too. Sort frames by link and time."""
    row, after_s, size_m_s = _corners(frames, radio)
    if len(row) == 0:
        return []
    ends = np.stack([frames.sender[row], frames.receiver[row]])
    ticks = np.stack([frames.tx[row], frames.rx[row]]) + radio.to_ticks(after_s)
    host_s, (heads, tails) = frames.time[row] + after_s, group_bounds(changes(link_of(frames)))
    candidates = []
    order = np.argsort(host_s, kind="stable")
    low, high = np.searchsorted(host_s[order], [host_s - MAX_LAG_S, host_s + MAX_LAG_S])
    for side, corner in np.ndindex(2, len(row)):
        size_ppm = (2 * side - 1) * size_m_s[corner] / radio.light_m_s * 1e6
        anchor, at_ticks = int(ends[side, corner]), int(ticks[side, corner])
        step = Step(anchor, float(host_s[corner]), at_ticks, float(size_ppm))
        near = order[low[corner] : high[corner]]
        own_side, own = np.nonzero(ends[:, near] == step.anchor)
        own = near[own]
        apart_s = step.after_s(ticks[own_side, own], host_s[own], radio)
        same = np.abs(apart_s) < _SAME_STEP_S
        same &= (2 * own_side - 1) * size_m_s[own] * size_ppm > 0
        alive = (frames.time[heads] < step.host_s) & (frames.time[tails] > step.host_s)
        alive &= (frames.sender[heads] == step.anchor) | (frames.receiver[heads] == step.anchor)
        if same.sum() >= max(0.5 * np.sum(alive & (tails - heads > 2 * _SIDE)), 1):
            middle = step.ticks + int(np.median(apart_s[same]) * radio.tick_hz)
            candidates.append((own[same], Step(step.anchor, step.host_s, middle, step.size_ppm)))
    # A master's step shows on every link, and is not each receiver's as well.
    steps, explained = [], np.zeros(len(row), dtype=bool)
    for corners, step in sorted(candidates, key=lambda option: -len(option[0])):
        if explained[corners].mean() < 0.5:
            explained[corners] = True
            steps.append(step)
    return steps[:MOST_STEPS]


def _corners(frames: Rows, radio: Radio) -> tuple[Ints, Floats, Floats]:
    """Return a frame before each corner, how long after it the corner is, and the rate's change."""
    link, reach = group_numbers(changes(link_of(frames))), 2 * _SIDE + 1
    if len(link) <= 2 * reach:
        return link[:0], np.zeros(0), np.zeros(0)
    sent = np.diff(frames.tx)
    step_s = radio.unwrap(sent, np.diff(frames.time)) / radio.tick_hz
    gained_m = radio.signed(np.diff(frames.rx) - sent) * radio.tick_m
    rate_m_s = gained_m / np.where(step_s == 0, 1e-9, step_s)
    low, middle, high = rate_m_s[:-2], rate_m_s[1:-1], rate_m_s[2:]
    # The median of each three successive rates.
    median_m_s = np.maximum(np.minimum(low, middle), np.minimum(np.maximum(low, middle), high))
    # Row n stands for the intervals n to n + 6, and compares the first three with the last three.
    row = np.flatnonzero(link[:-reach] == link[reach:])
    if len(row) == 0:
        return row, np.zeros(0), np.zeros(0)
    before_m_s, after_m_s, owner = median_m_s[row], median_m_s[row + _SIDE + 1], link[row]
    total_s = np.append(0, np.cumsum(step_s))
    apart_s = np.maximum(total_s[row + reach - 1] - total_s[row + 1], 1e-6)
    bend_m_s2 = (after_m_s - before_m_s) / apart_s
    usual_m_s2 = group_quantile(owner, bend_m_s2, link[-1] + 1)[owner]
    # Taking off warm-up is dear, so it is skipped if no rough change of rate comes near a step.
    if np.abs((bend_m_s2 - usual_m_s2) * apart_s).max() < _LEAST_STEP_M_S / 2:
        return row[:0], np.zeros(0), np.zeros(0)
    warm_up_m_s2 = rolling_median(bend_m_s2, changes(owner), _WARM_UP_HALF_WIDTH)
    change_m_s = (bend_m_s2 - warm_up_m_s2) * apart_s
    sigma_m_s = group_scatter(owner, change_m_s, link[-1] + 1)[owner]
    found = np.abs(change_m_s) > np.maximum(_STEP_SIGMAS * sigma_m_s, _LEAST_STEP_M_S)
    found &= np.abs(change_m_s) < MAX_RELATIVE_OFFSET * radio.light_m_s
    rows = np.flatnonzero(found)
    if len(rows) == 0:
        return rows, np.zeros(0), np.zeros(0)
    begins = changes(owner[rows], rows - np.arange(len(rows)), change_m_s[rows] > 0)
    heads, tails = group_bounds(begins)
    # A real corner shows in several rows running.
    heads, tails = (edge[tails - heads >= _SIDE - 1] for edge in (heads, tails))
    best = rows[(heads + tails) // 2]
    best = best[after_m_s[best] != before_m_s[best]]  # parallel lines do not meet
    # The lines before and after meet where  before t + after (span - t) = what was gained.
    first, last = row[best] + _SIDE - 1, row[best] + _SIDE + 2
    span_s = total_s[last] - total_s[first]
    gain_m = sum(gained_m[first + n] for n in range(_SIDE))
    after_s = (after_m_s[best] * span_s - gain_m) / (after_m_s - before_m_s)[best]
    usual_s = group_quantile(link[1:], step_s, link[-1] + 1)[owner[best]]
    plausible = np.abs(after_s / np.maximum(span_s, 1e-9) - 0.5) < _MOST_OFF_CENTRE
    plausible &= span_s < _LONGEST_INTERVALS * usual_s
    return first[plausible], after_s[plausible], change_m_s[best][plausible]


def cut_runs(frames: Rows, run: Ints, steps: list[Step], radio: Radio) -> tuple[Ints, Ints]:
    """Return the rows that are clear of every step, and their runs, which now end at each."""
    first, kept = changes(run), np.ones(len(run), dtype=bool)
    for step in steps:
        own = np.flatnonzero((frames.sender == step.anchor) | (frames.receiver == step.anchor))
        ticks = np.where(frames.sender[own] == step.anchor, frames.tx[own], frames.rx[own])
        after_s = step.after_s(ticks, frames.time[own], radio)
        kept[own[np.abs(after_s) < UNUSABLE_S]] = False
        first[own[changes(after_s > 0)]] = True
    run = group_numbers(first)
    rows = np.flatnonzero(kept & (np.bincount(run, kept)[run] >= 2))
    return rows, group_numbers(changes(run[rows]))
