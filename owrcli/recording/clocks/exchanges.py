"""Double-sided exchanges, and the paper's equations 4 to 6 (Nam et al. 2009)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.common.arrays import Floats, Ints, changes, group_places, order_by, take
from owrcli.common.limits import MAX_LAG_S, MAX_RANGE_M
from owrcli.common.radio import MAX_RELATIVE_OFFSET, Radio
from owrcli.common.robust import NEARLY_ALL
from owrcli.common.spool import Window
from owrcli.formats.arrow import from_codes
from owrcli.formats.calibration import AbsoluteOffset
from owrcli.recording.clocks.pairs import pair_key
from owrcli.recording.clocks.whole import log_windows
from owrcli.recording.log.rows import Rows
from owrcli.recording.log.stamps import SHORT_WRAP_S
from owrcli.recording.log.store import Log

# Frames further apart than this are not each other's replies.
MAX_REPLY_S = 2.0
CRYSTAL_TOLERANCE_PPM = 20.0
# No tape or antenna delay is known better than this.
_BEST_SURVEY_M = 0.001


@dataclass(frozen=True)
class Exchanges:
    """`range_m` is measured by the initiator's clock."""

    initiator: Ints
    responder: Ints
    time_s: Floats
    offset_ppm: Floats
    range_m: Floats

    def table(self, names: list[str]) -> Any:
        return pa.table(
            {
                "initiator": from_codes(self.initiator, names),
                "responder": from_codes(self.responder, names),
                "time": self.time_s,
                "offset_ppm": self.offset_ppm,
                "range": self.range_m,
            }
        )


def find_exchanges(log: Log) -> Iterator[Exchanges]:
    """Yield each window's exchanges: A to B, B to A, A to B. No frame is in two of them."""
    margin_s = int(2 * MAX_REPLY_S + MAX_LAG_S) + 1
    for window in log_windows(log):
        yield _of_window(log.read_frames(window, margin_s)[0], window, log)


def _of_window(frames: Rows, window: Window, log: Log) -> Exchanges:
    radio = log.radio
    frames, pair, ticks = _in_order(frames, radio, log.has_time)
    replies = ~changes(pair) & changes(frames.sender)
    replies[1:] &= np.diff(ticks) < MAX_REPLY_S * radio.tick_hz
    place = group_places(~replies)
    third = np.flatnonzero(place % 3 == 2)
    third = third[window.holds(frames.time[third - 2])]
    poll, reply, final = (take(frames, third - back) for back in (2, 1, 0))
    out_s, back_s = ((ticks[third - n] - ticks[third - n - 1]) / radio.tick_hz for n in (1, 0))
    round_a = radio.unwrap(reply.rx - poll.tx, out_s)
    reply_b = radio.unwrap(reply.tx - poll.rx, out_s)
    reply_a = radio.unwrap(final.tx - reply.rx, back_s)
    round_b = radio.unwrap(final.rx - reply.tx, back_s)

    ratio = np.maximum(reply_b + round_b, 1) / np.maximum(round_a + reply_a, 1)  # eq. 4
    flight_ticks = (round_a - reply_a + (round_b - reply_b) / ratio) / 4  # eq. 5
    range_m = flight_ticks * radio.tick_m  # eq. 6
    exchanges = Exchanges(
        poll.sender, poll.receiver, window.start + poll.time, (ratio - 1) * 1e6, range_m
    )
    sound = np.flatnonzero((np.abs(ratio - 1) < MAX_RELATIVE_OFFSET) & (abs(range_m) < MAX_RANGE_M))
    return take(exchanges, sound[np.argsort(exchanges.time_s[sound], kind="stable")])


def _in_order(frames: Rows, radio: Radio, has_time: bool) -> tuple[Rows, Ints, Ints]:
    """Sort each pair's frames by one of its two counters, since host time may be out of order."""
    pair = pair_key(frames.sender, frames.receiver)
    number = np.unique(pair, return_inverse=True)[1]
    frames, pair = take(frames, order := order_by(number, frames.time)), number[order]
    stamp = np.where(frames.sender < frames.receiver, frames.tx, frames.rx)
    # Time that was made from the counters adds nothing to them, unless they wrap between frames.
    host_s = np.diff(frames.time, prepend=0) * (has_time or radio.wrap_s < SHORT_WRAP_S)
    step = radio.unwrap(np.diff(stamp, prepend=0), host_s)
    jumps = changes(pair) | (np.abs(step / radio.tick_hz - host_s) > MAX_LAG_S)
    back = (step < 0) & ~jumps
    if not has_time and np.count_nonzero(back) < (1 - NEARLY_ALL) * len(back):
        jumps |= back  # in rows that are otherwise in order, that is a gap of nearly a wrap
    # A jump in a counter is replaced by a gap that no reply spans.
    ticks = np.cumsum(np.where(jumps, int(2 * MAX_REPLY_S * radio.tick_hz), step))
    order = order_by(pair, ticks)
    return take(frames, order), pair[order], ticks[order]


def absolute_offset(
    range_m: Floats, sigma_m: Floats, distance_m: Floats, reference_ppm: float
) -> AbsoluteOffset | None:
    """Solve eq. 4 to 6 for the clocks' own rate: a fast clock reads every known distance long.

    The ranges were measured on a scale from which the reference is `reference_ppm` off. An antenna
    delay reads the same way, so the sigma covers the links' disagreement, and whatever part of
    the answer no crystal could have.
    """
    if not (distance_m > 0).any():
        return None
    weight = 1 / (sigma_m**2 + _BEST_SURVEY_M**2)
    information = np.sum(weight * distance_m**2)
    stretch = np.sum(weight * distance_m * (range_m - distance_m)) / information
    misfit = np.sum(weight * (range_m - distance_m * (1 + stretch)) ** 2) / max(len(weight) - 1, 1)
    offset_ppm = float(stretch * 1e6 + reference_ppm)
    beyond_ppm = abs(offset_ppm) - 2 * CRYSTAL_TOLERANCE_PPM
    sigma_ppm = max(float(np.sqrt(max(misfit, 1) / information)) * 1e6, beyond_ppm)
    return AbsoluteOffset(offset_ppm, sigma_ppm, sigma_ppm < CRYSTAL_TOLERANCE_PPM)
