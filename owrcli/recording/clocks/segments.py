"""Join runs into segments, each one unbroken life of one counter, and give each a straight line."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    group_bounds,
    group_lines,
    group_mean,
    group_numbers,
    group_sum,
    nearest,
    order_by,
    take,
)
from owrcli.common.graph import components, solve_levels
from owrcli.common.radio import Radio
from owrcli.formats.arrow import MISSING
from owrcli.recording.log.rows import Rows

# Crystals bend away from a straight line by far less than this within a window.
_MAX_MISFIT_S = 1e-3
# Short runs may be in the wrong segment, so they barely count towards its phase and its line.
_LOOSE_WEIGHT = 1e-9


@dataclass(frozen=True)
class Segments:
    """Sorted by anchor and time. A stamp's rough time is `offset_s + scale * own time`.

    Segments of one `component` are connected by frames, and share that time scale.
    """

    anchor: Ints
    component: Ints
    phase_ticks: Ints  # about what the counter showed at the window's start
    offset_s: Floats
    scale: Floats

    def __len__(self) -> int:
        return len(self.anchor)

    def own_ticks(self, segment: Ints, ticks: Ints, host_s: Floats, radio: Radio) -> Ints:
        return radio.unwrap(ticks - self.phase_ticks.take(segment), host_s)

    def rough_s(self, segment: Ints, own_ticks: Ints, radio: Radio) -> Floats:
        time_s: Floats = own_ticks * (self.scale / radio.tick_hz).take(segment)
        time_s += self.offset_s.take(segment)
        return time_s


@dataclass(frozen=True)
class Placed:
    """Frames between segments, with each stamp unwrapped and as rough time."""

    run: Ints
    source: Ints
    target: Ints
    host_s: Floats
    sent_ticks: Ints
    heard_ticks: Ints
    sent_s: Floats
    heard_s: Floats


def place_frames(frames: Rows, run: Ints, jitter_s: float, radio: Radio) -> tuple[Segments, Placed]:
    """Return the segments, and the frames sorted by pair of segments and time.

    Loose runs that lie in no segment, or do not fit its line, are dropped and the rest refitted.
    """
    kept = np.ones(run[-1] + 1, dtype=bool)
    while True:
        rows = kept[run]
        frames, run = take(frames, rows), group_numbers(changes(run[rows]))
        starts, ends = group_bounds(changes(run))
        end_anchor = np.append(frames.sender[starts], frames.receiver[starts])
        spans_s = np.tile(frames.time[starts], 2), np.tile(frames.time[ends], 2)
        segment, firm = _join(end_anchor, *spans_s, jitter_s)
        source, target = segment.reshape(2, -1)
        kept = (source != MISSING) & (target != MISSING)
        if not kept.any():
            firm[:] = kept[:] = True
            jitter_s = 0.0
            continue
        if not kept.all():
            continue
        anchor = np.zeros(segment.max() + 1, dtype=int)
        anchor[segment] = end_anchor
        firm = np.logical_and(*firm.reshape(2, -1))
        segments, placed, misfit_s = _straighten(frames, run, anchor, source, target, firm, radio)
        kept = firm | (np.abs(misfit_s) < _MAX_MISFIT_S)
        if kept.all() or not kept.any():
            pair = placed.source * len(segments) + placed.target
            return segments, take(placed, order_by(pair, placed.sent_s))


def _join(end_anchor: Ints, start_s: Floats, end_s: Floats, jitter_s: float) -> tuple[Ints, Bools]:
    """Give each end of each run its segment. Runs of an anchor that overlap are one segment.

    Host time's jitter can fake an overlap, so only runs of twice that (the firm ones) make
    segments; a shorter one joins the segment that it lies in.
    """
    firm = end_s - start_s > 2 * jitter_s
    trim_s = np.where(np.isin(end_anchor, end_anchor[firm]), jitter_s / 2, -jitter_s)
    firm |= trim_s <= 0
    order = np.flatnonzero(firm)
    order = order[order_by(end_anchor[order], start_s[order])]
    # Shift each anchor's times clear of the others', so that one running maximum serves all.
    apart_s = 2 * (end_s.max() - start_s.min() + 4 * jitter_s + 1) * end_anchor
    reach_s = np.maximum.accumulate((end_s - trim_s + apart_s)[order])
    first = np.append(True, (start_s + trim_s + apart_s)[order][1:] > reach_s[:-1])
    segment = np.full(len(end_anchor), MISSING)
    segment[order] = group_numbers(first)
    heads, tails = group_bounds(first)
    loose = np.flatnonzero(~firm)
    begin_s, finish_s = start_s[order[heads]], reach_s[tails] - apart_s[order[heads]] + jitter_s
    middle_s = (start_s + end_s)[loose] / 2
    owner = end_anchor[order[heads]]
    edges_s = np.append(begin_s, finish_s)
    near = nearest(end_anchor[loose], middle_s, np.tile(owner, 2), edges_s)[0] % len(owner)
    inside = (begin_s[near] - jitter_s <= middle_s) & (middle_s <= finish_s[near])
    segment[loose] = np.where(inside, near, MISSING)
    return segment, firm


def _straighten(
    frames: Rows, run: Ints, anchor: Ints, source: Ints, target: Ints, firm: Bools, radio: Radio
) -> tuple[Segments, Placed, Floats]:
    """Fit all segments' offsets and rates, from each run's line, by least squares on

    log scale[target] - log scale[source] = -log(1 + slope)
    offset[target] - offset[source] = scale[source] sent - scale[target] heard, at the run's middle

    The first is the clock ratio (Nam et al. 2009, eq. 4) over all of a run's frames. Also returns
    each run's residual in the second.
    """
    size, runs = len(anchor), len(source)
    ends = np.append(source[run], target[run])
    lead_ticks = np.append(frames.tx, frames.rx) - np.tile(radio.to_ticks(frames.time), 2)
    weight = np.tile(np.where(firm, 1, _LOOSE_WEIGHT)[run], 2)
    base_ticks, order = np.zeros(size, dtype=np.int64), np.argsort(weight, kind="stable")
    base_ticks[ends[order]] = lead_ticks[order]
    phase_ticks = base_ticks + group_mean(
        ends, radio.signed(lead_ticks - base_ticks[ends]), size, weight
    ).astype(np.int64)
    sent = radio.unwrap(frames.tx - phase_ticks[source][run], frames.time)
    heard = radio.unwrap(frames.rx - phase_ticks[target][run], frames.time)

    sent_s: Floats = sent / radio.tick_hz
    middle_s, lead_s, slope = group_lines(run, sent_s, (heard - sent) / radio.tick_hz, runs)
    component = components(source, target, size)
    firmness = np.where(firm, 1, _LOOSE_WEIGHT)
    run_weight = firmness * np.bincount(run).astype(float)
    spread_s2 = group_sum(run, (sent_s - middle_s[run]) ** 2, runs) * firmness
    rise = -np.log1p(np.clip(slope, -0.5, 0.5))  # a wild run's logarithm must exist too
    scale = np.exp(solve_levels(source, target, rise, spread_s2 + 1e-10, component))
    rise_s = scale[source] * middle_s - scale[target] * (middle_s + lead_s)
    offset_s = solve_levels(source, target, rise_s, run_weight, component)
    segments = Segments(anchor, component, phase_ticks, offset_s, scale)
    sent_s = segments.rough_s(source[run], sent, radio)
    heard_s = segments.rough_s(target[run], heard, radio)
    placed = Placed(run, source[run], target[run], frames.time, sent, heard, sent_s, heard_s)
    return segments, placed, offset_s[target] - offset_s[source] - rise_s
