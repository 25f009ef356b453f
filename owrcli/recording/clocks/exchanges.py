"""Double-sided exchanges between anchors, and the paper's equations 4 to 6 (Nam et al. 2009).

An exchange is three frames: a poll from A to B, a reply from B to A, and a final from A to B. A
node's round trip runs from sending to hearing the answer, and its reply from hearing to answering,
both in its own ticks. With tick rates f, flight time t and the speed of light c:

    f_B / f_A = (reply_B + trip_B) / (trip_A + reply_A)                                  (4)
    4 t = (trip_A - reply_A) / f_A + (trip_B - reply_B) / f_B                            (5)
    range = c t                                                                          (6)
"""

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
from owrcli.recording.clocks.log_clocks import log_windows
from owrcli.recording.clocks.pairs import pair_key
from owrcli.recording.log.rows import Rows
from owrcli.recording.log.stamps import SHORT_WRAP_S
from owrcli.recording.log.store import Log

# Poll, response and final.
FRAMES_AN_EXCHANGE = 3
# Frames further apart than this are not each other's replies.
_MAX_REPLY_S = 2.0


@dataclass(frozen=True)
class Exchanges:
    """Double-sided exchanges, one a row. `range_m` is measured by the initiator's clock."""

    initiator: Ints
    responder: Ints
    time_s: Floats
    offset_ppm: Floats  # how much faster the responder's clock runs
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


@dataclass(frozen=True)
class _PairFrames:
    """Frames sorted by pair of anchors, and then by `ticks`: one of that pair's two counters."""

    frames: Rows
    pair: Ints
    ticks: Ints  # unwrapped, from an arbitrary start


def find_exchanges(log: Log) -> Iterator[Exchanges]:
    """Yield each window's exchanges in order of time. No frame is in two of a window's."""
    margin_s = int(2 * _MAX_REPLY_S + MAX_LAG_S) + 1
    for window in log_windows(log):
        frames, _ = log.read_frames(window, margin_s)
        yield _exchanges_of(_sort_by_counter(frames, log.radio, log.has_time), window, log.radio)


def _exchanges_of(ordered: _PairFrames, window: Window, radio: Radio) -> Exchanges:
    """Solve equations 4 to 6 for each exchange that begins in the window, and keep the sound."""
    polls = _find_polls(ordered, radio)
    polls = polls[window.holds(ordered.frames.time[polls])]
    poll = take(ordered.frames, polls)
    reply = take(ordered.frames, polls + 1)
    final = take(ordered.frames, polls + 2)

    # These two times serve only to count the wraps in each interval.
    to_reply_s = (ordered.ticks[polls + 1] - ordered.ticks[polls]) / radio.tick_hz
    to_final_s = (ordered.ticks[polls + 2] - ordered.ticks[polls + 1]) / radio.tick_hz
    trip_a = radio.unwrap(reply.rx - poll.tx, to_reply_s)
    reply_b = radio.unwrap(reply.tx - poll.rx, to_reply_s)
    reply_a = radio.unwrap(final.tx - reply.rx, to_final_s)
    trip_b = radio.unwrap(final.rx - reply.tx, to_final_s)

    ratio = np.maximum(reply_b + trip_b, 1) / np.maximum(trip_a + reply_a, 1)  # eq. 4
    flight_ticks = (trip_a - reply_a + (trip_b - reply_b) / ratio) / 4  # eq. 5
    range_m = flight_ticks * radio.tick_m  # eq. 6
    exchanges = Exchanges(
        initiator=poll.sender,
        responder=poll.receiver,
        time_s=window.start + poll.time,
        offset_ppm=(ratio - 1) * 1e6,
        range_m=range_m,
    )
    plausible = (np.abs(ratio - 1) < MAX_RELATIVE_OFFSET) & (np.abs(range_m) < MAX_RANGE_M)
    sound = np.flatnonzero(plausible)
    return take(exchanges, sound[np.argsort(exchanges.time_s[sound], kind="stable")])


def _find_polls(ordered: _PairFrames, radio: Radio) -> Ints:
    """Return each exchange's first row. A chain of frames back and forth is cut into threes."""
    is_answer = ~changes(ordered.pair) & changes(ordered.frames.sender)
    is_answer[1:] &= np.diff(ordered.ticks) < _MAX_REPLY_S * radio.tick_hz
    place_in_chain = group_places(~is_answer)
    finals = np.flatnonzero(place_in_chain % 3 == 2)
    return finals - 2


def _sort_by_counter(frames: Rows, radio: Radio, has_time: bool) -> _PairFrames:
    """Sort each pair's frames by one of its two counters, since host time may be out of order."""
    _, pair = np.unique(pair_key(frames.sender, frames.receiver), return_inverse=True)
    by_host = order_by(pair, frames.time)
    frames = take(frames, by_host)
    pair = pair[by_host]

    # Time that was made from the counters adds nothing to them, unless they wrap between frames.
    if has_time or radio.wrap_s < SHORT_WRAP_S:
        host_step_s = np.diff(frames.time, prepend=0)
    else:
        host_step_s = np.zeros(len(frames))
    stamp = np.where(frames.sender < frames.receiver, frames.tx, frames.rx)
    step_ticks = radio.unwrap(np.diff(stamp, prepend=0), host_step_s)
    jumps = changes(pair) | (np.abs(step_ticks / radio.tick_hz - host_step_s) > MAX_LAG_S)
    backwards = (step_ticks < 0) & ~jumps
    nearly_in_order = np.count_nonzero(backwards) < (1 - NEARLY_ALL) * len(backwards)
    if nearly_in_order and not has_time:
        jumps |= backwards  # such a step is a gap of nearly a whole wrap

    # A jump in a counter is replaced by a gap that no reply spans.
    gap_ticks = int(2 * _MAX_REPLY_S * radio.tick_hz)
    ticks = np.cumsum(np.where(jumps, gap_ticks, step_ticks))
    by_counter = order_by(pair, ticks)
    return _PairFrames(take(frames, by_counter), pair[by_counter], ticks[by_counter])
