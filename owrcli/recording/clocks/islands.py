"""Which clocks can be compared at each moment: those joined by links that are alive just then."""

import numpy as np

from owrcli.common.arrays import Floats, Ints, changes, group_numbers
from owrcli.common.graph import components
from owrcli.recording.clocks.model import ISLAND_STEP_S
from owrcli.recording.clocks.segments import Placed
from owrcli.recording.clocks.spline import ClockKnots


def find_islands(
    frames: Placed, segments: int, reach_s: Floats, grid: ClockKnots
) -> tuple[float, Ints]:
    """Return the first step's time, and for each step and segment the island's lowest segment.

    A frame keeps its link alive for `reach_s` before and after it.
    """
    first_s = float(grid.first_cell.min() * grid.step_s)
    steps = int(((grid.first_cell + grid.cells).max() * grid.step_s - first_s) / ISLAND_STEP_S) + 1
    first = changes(frames.source, frames.target)
    link, size = group_numbers(first), int(first.sum()) * (steps + 1)
    edges_s = frames.sent_s - first_s + np.stack([-reach_s, reach_s])
    begin, end = np.clip(edges_s / ISLAND_STEP_S, 0, steps - 1).astype(int) + link * (steps + 1)
    # Count the frames whose reach covers each step: +1 where one begins, -1 after it ends.
    alive = np.cumsum(np.bincount(begin, minlength=size) - np.bincount(end + 1, minlength=size))
    link, step = np.divmod(np.flatnonzero(alive), steps + 1)
    label = components(
        step * segments + frames.source[first][link],
        step * segments + frames.target[first][link],
        steps * segments,
    )
    return first_s, (label % segments).reshape(steps, segments).astype(np.int32)
