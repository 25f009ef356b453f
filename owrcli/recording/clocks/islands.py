"""Which clocks can be compared at each moment: those joined by links that are alive just then."""

import numpy as np

from owrcli.common.arrays import Floats, Ints
from owrcli.common.graph import components
from owrcli.recording.clocks.segments import SegmentFrames
from owrcli.recording.clocks.spline import ClockKnots

# Islands are worked out once for each slot of time this long.
ISLAND_SLOT_S = 0.25


def find_islands(
    frames: SegmentFrames, segment_count: int, reach_s: Floats, knots: ClockKnots
) -> tuple[float, Ints]:
    """Return when the first slot begins, and a table with a row a slot and a column a segment.

    The table names each island by its lowest segment. A frame keeps its link alive for its
    `reach_s` before and after it.
    """
    first_s = float(knots.first_cell.min() * knots.step_s)
    last_s = (knots.first_cell + knots.cells).max() * knots.step_s
    slot_count = int((last_s - first_s) / ISLAND_SLOT_S) + 1
    link, slot = _live_links(frames, first_s, reach_s, slot_count)
    source, target = frames.link_ends
    # One graph holds all the slots, with a node for each segment in each.
    lowest_node = components(
        slot * segment_count + source[link],
        slot * segment_count + target[link],
        slot_count * segment_count,
    )
    lowest_segment = lowest_node % segment_count
    return first_s, lowest_segment.reshape(slot_count, segment_count).astype(np.int32)


def _live_links(
    frames: SegmentFrames, first_s: float, reach_s: Floats, slot_count: int
) -> tuple[Ints, Ints]:
    """Return each link and slot in which some frame of that link is within its reach."""
    # The links' slots lie one after another, with a spare one after each link's last.
    stride = slot_count + 1
    link_starts, _ = frames.link_bounds
    size = len(link_starts) * stride

    def place(since_s: Floats) -> Ints:
        slot = np.clip(since_s / ISLAND_SLOT_S, 0, slot_count - 1).astype(int)
        return np.asarray(frames.link * stride + slot)

    # Count the frames whose reach covers each slot: +1 where one begins, -1 after it ends.
    since_s = frames.sent_s - first_s
    beginning = np.bincount(place(since_s - reach_s), minlength=size)
    ended = np.bincount(place(since_s + reach_s) + 1, minlength=size)
    link, slot = np.divmod(np.flatnonzero(np.cumsum(beginning - ended)), stride)
    return link, slot
