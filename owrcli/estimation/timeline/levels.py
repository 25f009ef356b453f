"""Cut a series into stretches of steady level, by circular binary segmentation (Olshen, 2004).

With the running sum C of weight (value - mean), a stretch from i to j of weight w, in a series of
weight W, lessens the sum of squares by

    gain = (C_j - C_i)^2 W / (w (W - w))                                                  (1)
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints

# A cut must gain this many variances, which chance does not.
_LEAST_GAIN = 25.0
# For speed, a series is cut no more often than this.
_MOST_CUTS = 40
# A stretch has at least this many values, so that a few wild ones make none.
_FEWEST_VALUES = 5


@dataclass(frozen=True)
class Level:
    """Some successive values of a series, and their weighted mean."""

    rows: slice
    mean: float


def levels(
    time_s: Floats, value: Floats, weight: Floats, shortest_s: float, least_ratio: float
) -> list[Level]:
    """Return stretches whose means differ from their neighbours' by `least_ratio` or more.

    The values are not negative, and in order of time. No stretch is under `shortest_s` long.
    """
    if len(value) == 0:
        return []
    # Successive values differ by their noise, whatever the levels do.
    variance = np.sum(weight[1:] * np.diff(value) ** 2) / (2 * len(value))
    cuts = [0, len(value)]
    waiting = [(0, len(value))]
    while waiting and len(cuts) < _MOST_CUTS:
        first, end = waiting.pop(0)
        rows = slice(first, end)
        found, gain = _best_cuts(time_s[rows], value[rows], weight[rows], shortest_s)
        if gain > _LEAST_GAIN * variance + 1e-9:
            inner = [first + cut for cut in found]
            cuts += inner
            waiting += pairwise([first, *inner, end])
    return _merged(sorted(cuts), value, weight, least_ratio)


def _best_cuts(
    time_s: Floats, value: Floats, weight: Floats, shortest_s: float
) -> tuple[list[int], float]:
    """Return the one cut, or the two about a spell, that gain most; and that gain (eq. 1)."""
    count = len(value)
    running = np.append(0, np.cumsum(weight * (value - np.average(value, weights=weight))))
    weight_before = np.append(0, np.cumsum(weight))
    edge_s = np.append(time_s, time_s[-1])

    def gain(first: Ints, end: Ints) -> Floats:
        inside = weight_before[end] - weight_before[first]
        outside = weight_before[-1] - inside
        return np.asarray((running[end] - running[first]) ** 2 * (1 / inside + 1 / outside))

    def is_long(first: Ints, end: Ints) -> Bools:
        has_values = end - first >= _FEWEST_VALUES
        return np.asarray(has_values & (edge_s[end] - edge_s[first] >= shortest_s))

    cut = np.arange(count)
    start = np.zeros(1, dtype=int)
    cut = cut[is_long(start, cut) & is_long(cut, start + count)]
    if len(cut) == 0:
        return [], 0.0
    gains = gain(start, cut)
    first, end = np.sort(cut[[running[cut].argmin(), running[cut].argmax()]])[:, None]
    if is_long(first, end) and gain(first, end)[0] > gains.max():
        return [int(first[0]), int(end[0])], float(gain(first, end)[0])
    return [int(cut[gains.argmax()])], float(gains.max())


def _merged(cuts: list[int], value: Floats, weight: Floats, least_ratio: float) -> list[Level]:
    """Join the two neighbours that are most alike, until all differ by the ratio."""
    while True:
        means = np.add.reduceat(weight * value, cuts[:-1]) / np.add.reduceat(weight, cuts[:-1])
        log_ratio = np.abs(np.diff(np.log(means + 1e-9)))
        if len(log_ratio) == 0 or log_ratio.min() >= np.log(least_ratio):
            stretches = zip(pairwise(cuts), means, strict=True)
            return [Level(slice(*ends), float(mean)) for ends, mean in stretches]
        del cuts[1 + int(log_ratio.argmin())]
