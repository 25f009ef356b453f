"""The paper's synchronisation: one frame and one constant offset (Nam et al. 2009, eq. 7 to 10).

Anchor B stamps a blink at n_MB. The last frame between B and the reference A has the stamps n_B and
n_A, and flew the surveyed distance d. With tick rates f, A's counter showed at B's stamp

    n_A - f_A d / c + (n_MB - n_B) f_A / f_B                                             (7 to 9)

if that frame went from B to A. If it went from A to B, d changes sign.
"""

from dataclasses import replace

import numpy as np

from owrcli.common.arrays import Ints, take
from owrcli.formats.anchors import Anchors
from owrcli.recording.clocks.model import CommonTimes, WindowClocks
from owrcli.recording.clocks.timing import RadioTiming
from owrcli.recording.log.rows import Rows

# A constant offset is not trusted to carry a clock for longer than this after a frame.
_OLDEST_FRAME_S = 15.0


def retime(
    arrivals: CommonTimes,
    anchor: Ints,
    frames: Rows,
    fit: WindowClocks,
    timing: RadioTiming,
    anchors: Anchors,
) -> CommonTimes:
    """Put arrivals on the reference's clock, each by the last frame between it and their `anchor`.

    The fitted clocks only unwrap the counters, say which frame came last, and turn the reference's
    ticks into seconds. Each segment of the reference's clock is an island.
    """
    radio = fit.radio
    reference = anchors.ids.index(timing.reference)
    is_reference = anchor == reference
    frames = take(frames, (frames.sender == reference) | (frames.receiver == reference))
    at_reference, at_other = _stamps_at_both_ends(frames, reference, fit)
    timed_frames = np.flatnonzero(np.isfinite(at_other.variance_m2 + at_reference.variance_m2))
    if len(timed_frames) == 0:
        return replace(arrivals, variance_m2=np.where(is_reference, arrivals.variance_m2, np.inf))

    frame = timed_frames[_last_before(take(at_other, timed_frames), arrivals)]
    age_ticks = arrivals.own_ticks - at_other.own_ticks[frame]
    age_s = age_ticks / radio.tick_hz
    offset = 1e-6 * timing.offset_ppm
    ratio = (1 + offset) / (1 + offset[reference])  # f_B / f_A
    distance_m = anchors.distance_m(frames.sender, frames.receiver)
    if not distance_m.any():  # there is no survey, so the links' own ranges stand in for it
        distance_m, _ = timing.flight_m(frames.sender, frames.receiver, anchors)
    inwards = frames.receiver == reference
    flight_ticks = np.where(inwards, -distance_m, distance_m) / radio.tick_m  # eq. 8
    ticks = at_reference.own_ticks[frame] + flight_ticks[frame] + age_ticks / ratio[anchor]  # eq. 9

    # The reference's own arrivals are on its clock already.
    segment = np.where(is_reference, arrivals.segment, at_reference.segment[frame])
    time_s = fit.segments.rough_s(segment, np.where(is_reference, arrivals.own_ticks, ticks), radio)

    # The error is one frame's jitter, and the offset's own error over that frame's age.
    rate_sigma_m_s = 1e-6 * timing.offset_sigma_ppm * radio.light_m_s
    variance_m2 = timing.jitter_m[anchor] ** 2 + (rate_sigma_m_s[anchor] * age_s) ** 2
    variance_m2 = np.where(is_reference, 0, np.nan_to_num(variance_m2))
    same_segment = at_other.segment[frame] == arrivals.segment
    has_frame = same_segment & (age_s > 0) & (age_s <= _OLDEST_FRAME_S)
    usable = (is_reference | has_frame) & np.isfinite(arrivals.variance_m2 + time_s)
    return replace(
        arrivals, time_s=time_s, variance_m2=np.where(usable, variance_m2, np.inf), island=segment
    )


def _stamps_at_both_ends(
    frames: Rows, reference: int, fit: WindowClocks
) -> tuple[CommonTimes, CommonTimes]:
    """Return each frame's stamp at the reference, and its stamp at the other anchor."""
    inwards = frames.receiver == reference
    reference_ticks = np.where(inwards, frames.rx, frames.tx)
    other_ticks = np.where(inwards, frames.tx, frames.rx)
    other = np.where(inwards, frames.sender, frames.receiver)
    no_levels_m = np.zeros(len(fit.segments))
    return (
        fit.convert(np.full(len(frames), reference), reference_ticks, frames.time, no_levels_m),
        fit.convert(other, other_ticks, frames.time, no_levels_m),
    )


def _last_before(known: CommonTimes, wanted: CommonTimes) -> Ints:
    """Return the row of the last known stamp before each wanted one, in the same segment.

    Where there is none, the row is of another segment or of a later stamp, so it must be checked.
    """
    # Complex numbers sort by their real part first, so one search serves both columns.
    keys = known.segment + 1j * known.own_ticks
    order = np.argsort(keys)
    return order[np.searchsorted(keys[order], wanted.segment + 1j * wanted.own_ticks) - 1]
