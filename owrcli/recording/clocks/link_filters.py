"""Run a Kalman filter along each link of a log, and keep its state after every frame.

A link's filter follows how far the receiver's counter leads the sender's, flight included. It sees
nothing but that link's own earlier frames.
"""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import (
    Floats,
    Ints,
    changes,
    concatenate,
    group_bounds,
    group_numbers,
    group_places,
    lookup,
    put,
    take,
)
from owrcli.common.radio import Radio
from owrcli.common.spool import Spool, Window
from owrcli.recording.clocks.kalman import FilterNoise, Filters, Motion
from owrcli.recording.clocks.timing import ClockNoise
from owrcli.recording.log.frames import link_of
from owrcli.recording.log.in_order import frames_in_order
from owrcli.recording.log.rows import FRAME_RECORD, Rows
from owrcli.recording.log.store import Log

# A frame, with its link's state after it and `Filters.phase_variance_m2`.
STATE_RECORD = np.dtype([*FRAME_RECORD.descr, ("state", "f8", 3), ("variance", "f8", 6)])


@dataclass(frozen=True)
class Intervals:
    """For each frame, what has happened on its link since the frame before. Sorted by link."""

    link: Ints
    elapsed_s: Floats  # by the sender's counter
    gained_m: Floats  # by the receiver's counter on the sender's

    @classmethod
    def between(cls, before: Rows, frames: Rows, radio: Radio) -> "Intervals":
        sent_ticks = frames.tx - before.tx
        return cls(
            link=link_of(frames),
            elapsed_s=radio.unwrap(sent_ticks, frames.time - before.time) / radio.tick_hz,
            gained_m=radio.signed(frames.rx - before.rx - sent_ticks) * radio.tick_m,
        )


@dataclass(frozen=True)
class Filtered:
    """For each frame: its filter after it, and its innovation with the variance of that."""

    filters: Filters
    innovation_m: Floats
    variance_m2: Floats


def filter_links(log: Log, pieces: list[Window], noise: ClockNoise) -> Spool:
    """Return a `STATE_RECORD` for each usable frame in these pieces of the log."""
    states = Spool(STATE_RECORD)
    latest = Rows.from_records(np.zeros(0, FRAME_RECORD))  # each link's last frame so far
    filters = Filters.new(0)
    for frames in frames_in_order(log, pieces):
        first, last = group_bounds(changes(link_of(frames)))
        _, is_known = lookup(link_of(frames)[first], link_of(latest))
        latest = concatenate([latest, take(frames, first[~is_known])])
        filters = concatenate([filters, Filters.new(len(latest) - len(filters.taken))])
        row, _ = lookup(link_of(frames)[first], link_of(latest))

        before = take(frames, np.arange(len(frames)) - 1)
        put(before, first, take(latest, row))
        of_frames = noise.of_links(frames.sender, frames.receiver)
        intervals = Intervals.between(before, frames, log.radio)
        after = run_filters(take(filters, row), intervals, of_frames).filters
        put(latest, row, take(frames, last))
        put(filters, row, take(after, last))

        records = np.empty(len(frames), STATE_RECORD)
        for name in FRAME_RECORD.names or ():
            records[name] = getattr(frames, name)
        records["state"] = after.state
        records["variance"] = after.phase_variance_m2(of_frames)
        states.append(records)
    states.seal()
    return states


def run_filters(filters: Filters, intervals: Intervals, noise: FilterNoise) -> Filtered:
    """Take each link's filter through its frames. `noise` has a row for each frame.

    All links take their first frames together, then their second ones, and so on. The links with
    most frames go first, so that those which still have one are always the first rows.
    """
    new_link = changes(intervals.link)
    link = group_numbers(new_link)
    turn = group_places(new_link)
    longest_first = np.argsort(-np.bincount(link), kind="stable")
    order = np.lexsort((np.argsort(longest_first)[link], turn))

    gained_m = intervals.gained_m[order]
    noise = take(noise, order)
    motion = Motion.over(intervals.elapsed_s[order], noise)
    after = Filters.new(len(order))
    innovation_m = np.empty(len(order))
    variance_m2 = np.empty(len(order))
    running = take(filters, longest_first)
    start = 0
    for count in np.bincount(turn).tolist():
        if count < len(running.taken):
            running = take(running, slice(count))
        now = slice(start, start + count)
        running.predict(motion.transition[now], motion.noise[now])
        innovation_m[now], variance_m2[now] = running.update(gained_m[now], noise.stamp_m2[now])
        after.state[now] = running.state
        after.covariance[now] = running.covariance
        after.taken[now] = running.taken
        after.wild[now] = running.wild
        start += count

    back = np.argsort(order)
    return Filtered(take(after, back), innovation_m[back], variance_m2[back])
