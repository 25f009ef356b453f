"""Temporary files that let a table larger than memory be read back a stretch of time at once."""

import os
import pickle
import sys
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, repeat
from typing import Any, Generic, TypeVar

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints, Records, changes, group_bounds, group_sum
from owrcli.errors import OwrError

Item = TypeVar("Item")

_MOST_SAMPLES = 6
# Any window costs as much as this many rows.
_FEW_ROWS = 30_000
# A window ends at a silence of this share of the longest window, so as not to span empty time.
_SILENT_SHARE = 0.25


class Scratch:
    """A temporary file that threads and forked workers share. It vanishes with the process."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (closed by the finaliser)
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def write(self, data: Any, offset: int | None = None) -> int:
        """Write at the end, unless told where, and return where. One process writes at a time."""
        with self._lock:
            offset = self._file.seek(0, 2) if offset is None else self._file.seek(offset)
            left = memoryview(data).cast("B")
            try:
                while left:
                    left = left[self._file.write(left) :]
            except OSError as error:
                raise OwrError(
                    f"Cannot write a temporary file in {tempfile.gettempdir()}: {error.strerror}. "
                    "Free some space there, or set TMPDIR to another folder."
                ) from error
            return offset

    def read_into(self, offset: int, buffer: Any) -> None:
        if sys.platform == "linux":  # forked workers share the file's position, so it is not used
            os.preadv(self._file.fileno(), [buffer], offset)
        else:
            with self._lock:
                self._file.seek(offset)
                self._file.readinto(buffer)


class Shelf(Generic[Item]):
    """A list kept on disk, for one pass's results that the next pass needs."""

    def __init__(self) -> None:
        self._scratch = Scratch()
        self._places: list[tuple[int, int]] = []

    @classmethod
    def of(cls, items: Iterable[Item]) -> "Shelf[Item]":
        shelf = cls()
        for item in items:
            shelf.append(item)
        return shelf

    def append(self, item: Item) -> None:
        data = pickle.dumps(item, protocol=pickle.HIGHEST_PROTOCOL)
        self._places.append((self._scratch.write(data), len(data)))

    def __getitem__(self, index: int) -> Item:
        offset, size = self._places[index]
        data = bytearray(size)
        self._scratch.read_into(offset, data)
        item: Item = pickle.loads(data)
        return item

    def __iter__(self) -> Iterator[Item]:
        return (self[index] for index in range(len(self._places)))


@dataclass(frozen=True)
class Window:
    """The whole seconds `start` up to `end`. Stages read a margin beyond them as well."""

    index: int
    start: int
    end: int
    # Whether no other window comes just before it, and just after.
    opens: bool = False
    closes: bool = False

    def owns(self, since_start_s: Floats) -> Bools:
        """As `holds`, for the radios' times, which may lie a little beyond all the host's."""
        after, before = since_start_s >= 0, since_start_s < self.end - self.start
        return (after | self.opens) & (before | self.closes)

    def holds(self, since_start_s: Floats, margin_s: float = 0) -> Bools:
        return (since_start_s >= -margin_s) & (since_start_s < self.end - self.start + margin_s)


class Spool:
    """Records appended in any order, and read back by whole seconds of their `time`.

    Another `key` field can stand in for the second.
    """

    def __init__(self, dtype: np.dtype[Any], key: str = "time") -> None:
        self.dtype, self._key = dtype, key
        self.rows = 0
        self._scratch = Scratch()
        self._pieces: list[Ints] = [np.zeros((3, 0), dtype=np.int64)]  # second, first row, rows

    def append(self, records: Records) -> None:
        if len(records) == 0:
            return
        second = np.floor(records[self._key])
        if (second[1:] < second[:-1]).any():
            order = np.argsort(second, kind="stable")
            records, second = records.take(order), second[order]
        starts, ends = group_bounds(changes(second))
        seconds = second[starts].astype(np.int64)
        self._pieces.append(np.stack([seconds, self.rows + starts, ends - starts + 1]))
        self._scratch.write(np.ascontiguousarray(records).view(np.uint8))
        self.rows += len(records)

    def seal(self) -> None:
        """Finish appending. `seconds` then lists the seconds that have rows, `counts` how many."""
        pieces = np.concatenate(self._pieces, axis=1)
        self._index = pieces[:, np.argsort(pieces[0], kind="stable")]
        self._pieces = []
        self.seconds, place = np.unique(self._index[0], return_inverse=True)
        self.counts = group_sum(place, self._index[2], len(self.seconds)).astype(np.int64)

    def read(self, start: int, end: int) -> Records:
        """Return the records of those seconds, in the order in which they were appended."""
        low, high = np.searchsorted(self._index[0], [start, end])
        _, first, count = self._index[:, low + np.argsort(self._index[1, low:high])]
        records = np.empty(count.sum(), self.dtype)
        filled = np.cumsum(count) - count
        raw, size = records.view(np.uint8), self.dtype.itemsize
        for head, tail in zip(*group_bounds(changes(first - filled)), strict=True):
            stretch = raw[filled[head] * size : (filled[tail] + count[tail]) * size]
            self._scratch.read_into(int(first[head]) * size, stretch)
        return records


def cut_windows(
    spools: Sequence[Spool],
    most_rows: int,
    shortest_s: int,
    longest_s: int,
    usual_s: int | None = None,
    weights: Sequence[int] = (),
) -> list[Window]:
    """Cut the time that has rows into even windows. Empty time costs nothing.

    A window lasts over `usual_s` only while it has too few rows to be worth its fixed cost.
    `weights` say how many rows one of each spool counts for.
    """
    weighted = [s.counts * weight for s, weight in zip(spools, weights or repeat(1), strict=False)]
    seconds, place = np.unique(np.concatenate([s.seconds for s in spools]), return_inverse=True)
    counts = group_sum(place, np.concatenate(weighted), len(seconds))
    windows: list[Window] = []
    resumes = np.diff(seconds, prepend=-np.inf) > _SILENT_SHARE * longest_s
    for head, tail in zip(*group_bounds(resumes), strict=True):
        start, end = int(seconds[head]), int(seconds[tail]) + 1
        # Each second fills a share of a window, by its rows or by its length.
        length_s = np.diff(seconds[head : tail + 1], append=end)
        share = np.minimum(counts[head : tail + 1] / most_rows, length_s / shortest_s)
        worthwhile = np.minimum(counts[head : tail + 1] / _FEW_ROWS, length_s / (usual_s or np.inf))
        filled = np.cumsum(np.maximum.reduce([share, worthwhile, length_s / longest_s]))
        parts = int(np.ceil(filled[-1] - 1e-9))
        parts += parts % 2 * (parts > 1)  # two workers then finish together
        cuts = np.searchsorted(filled, filled[-1] * np.arange(1, parts) / parts)
        for low, high in pairwise(sorted({start, end, *seconds[head + cuts].tolist()})):
            windows.append(Window(len(windows), low, high, low == start, high == end))
    return windows


def sample_windows(
    spools: Sequence[Spool], windows: Sequence[Window], most_rows: int
) -> list[Window]:
    """Return short parts of windows, spread over the whole time, with about that many rows."""
    spool = max(spools, key=lambda spool: spool.rows)
    if spool.rows <= most_rows:
        return list(windows)
    pieces = int(np.clip(most_rows / np.median(spool.counts), 1, _MOST_SAMPLES))
    before = np.cumsum(spool.counts)
    first_rows = (np.arange(pieces) + 0.5) * (spool.rows - most_rows) / pieces
    first_rows += np.arange(pieces) * most_rows / pieces
    starts = spool.seconds[np.searchsorted(before, first_rows)]
    ends = spool.seconds[np.searchsorted(before, first_rows + most_rows / pieces)]
    homes = np.searchsorted([window.start for window in windows], starts, "right") - 1
    samples = {
        start: Window(home, start, min(max(end, start + 1), windows[home].end))
        for home, start, end in zip(homes.tolist(), starts.tolist(), ends.tolist(), strict=True)
    }
    return list(samples.values())
