"""Stretches of time that are in order and do not overlap."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Floats, Ints, group_bounds, ranges


@dataclass(frozen=True)
class Intervals:
    """Each lasts from its `start_s` to its `end_s`."""

    start_s: Floats
    end_s: Floats

    @classmethod
    def one(cls, start_s: float, end_s: float) -> "Intervals":
        return cls(np.array([start_s], dtype=float), np.array([end_s], dtype=float))

    @property
    def lengths_s(self) -> Floats:
        return self.end_s - self.start_s

    def joined(self, across_s: float) -> "Intervals":
        """Join each two that are at most this far apart."""
        if len(self.start_s) == 0:
            return self
        is_apart = np.append(True, self.start_s[1:] - self.end_s[:-1] > across_s)
        heads, tails = group_bounds(is_apart)
        return Intervals(self.start_s[heads], self.end_s[tails])

    def within(self, others: "Intervals") -> tuple["Intervals", Ints]:
        """Return the pieces of these that lie in the others, and which each is a piece of."""
        first = np.searchsorted(others.end_s, self.start_s, "right")
        count = np.maximum(np.searchsorted(others.start_s, self.end_s, "left") - first, 0)
        own = np.repeat(np.arange(len(count)), count)
        other = ranges(first, count)
        start_s = np.maximum(self.start_s[own], others.start_s[other])
        end_s = np.minimum(self.end_s[own], others.end_s[other])
        return Intervals(start_s, end_s), own

    def spread(self, count: int) -> Floats:
        """Return that many times, evenly through all the intervals together."""
        so_far_s = np.cumsum(self.lengths_s)
        wanted_s = (np.arange(count) + 0.5) / count * so_far_s[-1]
        interval = np.searchsorted(so_far_s, wanted_s)
        return np.asarray(self.end_s[interval] - (so_far_s[interval] - wanted_s))
