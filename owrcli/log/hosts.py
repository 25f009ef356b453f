"""Check that every receiver's `time` comes from one clock."""

import numpy as np

from owrcli.arrays import group_quantile, take
from owrcli.context import listing
from owrcli.errors import OwrError
from owrcli.limits import MAX_LAG_S
from owrcli.log.rows import Rows

_MOST_ROWS = 50_000
_FEWEST_ROWS = 5


class HostCheck:
    """Keeps a thinning sample of transmissions, each with all the rows that heard it."""

    def __init__(self) -> None:
        self._kept = np.zeros((3, 0), dtype=np.int64)  # transmission, receiver, time in ms
        self._one_in = 1

    def add(self, frames: Rows) -> None:
        frames = take(frames, (frames.tx > 0) & (frames.receiver >= 0))
        found = [frames.tx + frames.sender, frames.receiver, (frames.time * 1e3).astype(np.int64)]
        self._kept = np.hstack([self._kept, found])
        while True:
            # Stamps may end in zeros, so they are stirred before they choose.
            self._kept = self._kept[:, self._kept[0] % 1_000_003 % self._one_in == 0]
            if self._kept.shape[1] <= _MOST_ROWS or self._one_in > 1_000_003:
                break
            self._one_in *= 2
        self._kept = self._kept[:, :_MOST_ROWS]

    def check(self, file: str, names: list[str]) -> None:
        sent, receiver, time_ms = self._kept
        _, group, counts = np.unique(sent, return_inverse=True, return_counts=True)
        apart_s = (time_ms - group_quantile(group, time_ms, len(counts))[group]) / 1e3
        shared = counts[group] > 1
        skew_s = group_quantile(receiver[shared], apart_s[shared], len(names))
        enough = np.bincount(receiver[shared], minlength=len(names)) >= _FEWEST_ROWS
        if len(off := np.flatnonzero(enough & (np.abs(skew_s) > MAX_LAG_S))):
            raise OwrError(
                f"{file}: receivers logged the same frames at different times: "
                f"{listing(f'{names[n]} ({skew_s[n]:+,.1f} s)' for n in off)}. The time column "
                "must come from one clock, such as the logging computer's, and not each anchor's "
                "uptime. Shift those times."
            )
