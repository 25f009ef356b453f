"""The paper's synchronisation: one frame and one constant offset (Nam et al. 2009, eq. 7 to 10)."""

from dataclasses import replace

import numpy as np

from owrcli.common.arrays import Ints, take
from owrcli.formats.anchors import Anchors
from owrcli.recording.clocks.model import CommonTimes, WindowClocks
from owrcli.recording.clocks.runs import MAX_GAP_S
from owrcli.recording.clocks.timing import RadioTiming
from owrcli.recording.log.rows import Rows


def retime(
    blinks: CommonTimes,
    anchor: Ints,
    frames: Rows,
    fit: WindowClocks,
    timing: RadioTiming,
    anchors: Anchors,
) -> CommonTimes:
    """Put arrivals on the reference's clock by the last frame between it and their anchor.

    The fitted clocks only unwrap the counters and say which frame came last.
    """
    radio, base = fit.radio, anchors.ids.index(timing.reference)
    frames = take(frames, (frames.sender == base) | (frames.receiver == base))
    inwards, flat_m = frames.receiver == base, np.zeros(len(fit.segments))
    other = frames.sender + frames.receiver - base
    there = fit.convert(other, np.where(inwards, frames.tx, frames.rx), frames.time, flat_m)
    here = fit.convert(
        other * 0 + base, np.where(inwards, frames.rx, frames.tx), frames.time, flat_m
    )
    placed = np.flatnonzero(np.isfinite(there.variance_m2 + here.variance_m2))
    is_base = anchor == base
    if len(placed) == 0:
        return replace(blinks, variance_m2=np.where(is_base, blinks.variance_m2, np.inf))
    # Complex numbers sort by their real part first, so one search serves both columns.
    known = (there.segment + 1j * there.own_ticks)[placed]
    order = np.argsort(known)
    last = np.searchsorted(known[order], blinks.segment + 1j * blinks.own_ticks) - 1
    frame = placed[order[last]]
    age_ticks = blinks.own_ticks - there.own_ticks[frame]
    age_s = age_ticks / radio.tick_hz

    offset = 1e-6 * timing.offset_ppm
    rate = (1 + offset) / (1 + offset[base])  # f_B / f_A
    distance_m = anchors.distance_m(frames.sender, frames.receiver)
    flight_ticks = np.where(inwards, -distance_m, distance_m) / radio.tick_m  # eq. 8
    on_base = here.own_ticks[frame] + flight_ticks[frame] + age_ticks / rate[anchor]  # eq. 9
    segment = np.where(is_base, blinks.segment, here.segment[frame])
    time_s = fit.segments.rough_s(segment, np.where(is_base, blinks.own_ticks, on_base), radio)

    wander_m_s = 1e-6 * timing.offset_sigma_ppm * radio.light_m_s
    jitter_m = timing.jitter_m
    variance_m2 = np.nan_to_num(jitter_m[anchor] ** 2 + (wander_m_s[anchor] * age_s) ** 2)
    follows = (there.segment[frame] == blinks.segment) & (age_s > 0) & (age_s <= MAX_GAP_S)
    usable = (is_base | follows) & np.isfinite(blinks.variance_m2 + time_s)
    variance_m2 = np.where(usable, np.where(is_base, 0, variance_m2), np.inf)
    return replace(blinks, time_s=time_s, variance_m2=variance_m2, island=segment)
