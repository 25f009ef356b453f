"""Where a line through a sample of a run's rows must break, because the whole run has a gap."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from owrcli.assessment.reporting.figures import RunFigures
from owrcli.assessment.reporting.points import Points
from owrcli.common.arrays import Bools, order_by, take
from owrcli.estimation.fixes.neighbours import find_gaps


def has_position(points: Points) -> Bools:
    """Mark the rows that are drawn: fixes with a position, and any measurements."""
    return np.asarray(~np.isnan(points.position_m[:, 0]) | points.matched)


def has_truth(points: Points) -> Bools:
    return np.asarray(~np.isnan(points.truth_m[:, 0]))


@dataclass(frozen=True)
class Gaps:
    """The rows that follow a gap, each as tag + i time, which sorts by tag and then by time."""

    ends: np.typing.NDArray[np.complex128]

    @classmethod
    def of(cls, run: RunFigures, is_drawn: Callable[[Points], Bools]) -> "Gaps":
        """Find the gaps between those of a run's rows that a line is drawn through."""
        ends = [np.zeros(0, dtype=complex)]
        for points in run.parts:
            rows = take(points.blinks, is_drawn(points) & ~np.isnan(points.time_s))
            if len(rows):
                rows = take(rows, order_by(rows.tag, rows.time_s))
                ends.append((rows.tag + 1j * rows.time_s)[find_gaps(rows.tag, rows.time_s)])
        return cls(np.sort(np.concatenate(ends)))

    def breaks(self, points: Points) -> Bools:
        """Mark the points, in order of tag and time, that a gap parts from the one before."""
        stretch = np.searchsorted(
            self.ends, points.tag + 1j * np.nan_to_num(points.time_s), "right"
        )
        return np.asarray(np.diff(stretch, prepend=stretch[:1]) != 0)
