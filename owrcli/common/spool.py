"""Temporary files that let a table larger than memory be read back a stretch of time at once."""

import os
import pickle
import sys
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Generic, TypeVar

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints, Records, changes, group_bounds, group_sum
from owrcli.errors import OwrError

Item = TypeVar("Item")

# A sample of a long recording is taken from at most this many stretches of it.
_MOST_SAMPLES = 24
# Any window costs as much as this many rows.
_FEW_ROWS = 30_000
# A window ends at a silence of this share of the longest window, so as not to span empty time.
_SILENT_SHARE = 0.25
# Shares of a window that add up to a whole number may exceed it by this, through rounding.
_ROUNDING_WINDOWS = 1e-9
# The first protocol that can leave arrays out of the pickle.
_PICKLE_PROTOCOL = 5


class Scratch:
    """A temporary file that threads and forked workers share. It vanishes with the process."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (closed by the finaliser)
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def write(self, data: Any, offset: int | None = None) -> int:
        """Write at the end, unless told where, and return where. One process writes at a time."""
        with self._lock:
            if offset is None:
                offset = self._file.seek(0, os.SEEK_END)
            else:
                self._file.seek(offset)
            left = memoryview(data).cast("B")
            try:
                while left:
                    written = self._file.write(left)
                    left = left[written:]
            except OSError as error:
                raise OwrError(
                    f"Cannot write a temporary file in {tempfile.gettempdir()}: {error.strerror}. "
                    "Free some space there, or set TMPDIR to another folder."
                ) from error
            return offset

    def read_into(self, offset: int, buffer: Any) -> None:
        """Fill the buffer with the bytes from `offset` on."""
        if sys.platform == "linux":  # forked workers share the file's position, so it is not used
            os.preadv(self._file.fileno(), [buffer], offset)
        else:
            with self._lock:
                self._file.seek(offset)
                self._file.readinto(buffer)

    def store(self, item: object, offset: int) -> list[int]:
        """Pickle an item into the file, and return the sizes of its parts for `load`.

        The first part is the pickle. The others are its arrays, which are written without a copy.
        """
        arrays: list[pickle.PickleBuffer] = []
        data = pickle.dumps(item, _PICKLE_PROTOCOL, buffer_callback=arrays.append)
        parts = [memoryview(data), *(array.raw() for array in arrays)]
        for part in parts:
            self.write(part, offset)
            offset += part.nbytes
        return [part.nbytes for part in parts]

    def load(self, offset: int, sizes: list[int]) -> Any:
        """Return the item that `store` left at an offset."""
        parts = [np.empty(size, np.uint8).data for size in sizes]
        for part in parts:
            self.read_into(offset, part)
            offset += part.nbytes
        return pickle.loads(parts[0], buffers=parts[1:])


class Shelf(Generic[Item]):
    """A list kept on disk, for one pass's results that the next pass needs."""

    def __init__(self) -> None:
        self._scratch = Scratch()
        self._places: list[tuple[int, list[int]]] = []  # each item's offset, and its parts' sizes
        self._end = 0

    @classmethod
    def of(cls, items: Iterable[Item]) -> "Shelf[Item]":
        shelf = cls()
        for item in items:
            shelf.append(item)
        return shelf

    def append(self, item: Item) -> None:
        sizes = self._scratch.store(item, self._end)
        self._places.append((self._end, sizes))
        self._end += sum(sizes)

    def __getitem__(self, index: int) -> Item:
        item: Item = self._scratch.load(*self._places[index])
        return item

    def __iter__(self) -> Iterator[Item]:
        return (self[index] for index in range(len(self._places)))


@dataclass(frozen=True)
class Window:
    """The whole seconds `start` up to `end`. Stages read a margin beyond them as well."""

    index: int
    start: int
    end: int
    opens: bool = False  # no other window comes just before it
    closes: bool = False  # no other window comes just after it
    # The site changed at its start, or at its end, so the margin there is of another site.
    cut_before: bool = False
    cut_after: bool = False

    def holds(self, since_start_s: Floats, margin_s: float = 0) -> Bools:
        """Mark the times that lie within the window, or within a margin of it."""
        return (since_start_s >= -margin_s) & (since_start_s < self.end - self.start + margin_s)

    def is_past_a_cut(self, since_start_s: Floats) -> Bools:
        """Mark the times beyond an end at which the recording was cut."""
        before = self.cut_before & (since_start_s < 0)
        after = self.cut_after & (since_start_s >= self.end - self.start)
        return before | after

    def owns(self, since_start_s: Floats) -> Bools:
        """Mark the times within the window, and those beyond an end that has no neighbour.

        This is for the radios' times, which may lie a little beyond all the host's.
        """
        after_start = since_start_s >= 0
        before_end = since_start_s < self.end - self.start
        return (after_start | self.opens) & (before_end | self.closes)


class Spool:
    """Records appended in any order, and read back by whole seconds of their `time`.

    Another `key` field can stand in for the second. Call `seal` between appending and reading.
    """

    def __init__(self, dtype: np.dtype[Any], key: str = "time") -> None:
        self.dtype = dtype
        self.rows = 0
        self._key = key
        self._scratch = Scratch()
        # A run is rows of one second that lie together in the file. Each has a column here, which
        # holds its second, its first row and its number of rows.
        self._runs: list[Ints] = [np.zeros((3, 0), dtype=np.int64)]

    def append(self, records: Records) -> None:
        if len(records) == 0:
            return
        second = np.floor(records[self._key])
        if (second[1:] < second[:-1]).any():
            order = np.argsort(second, kind="stable")
            records = records.take(order)
            second = second[order]
        starts, ends = group_bounds(changes(second))
        seconds = second[starts].astype(np.int64)
        self._runs.append(np.stack([seconds, self.rows + starts, ends - starts + 1]))
        self._scratch.write(np.ascontiguousarray(records).view(np.uint8))
        self.rows += len(records)

    def seal(self) -> None:
        """Finish appending. `seconds` then lists the seconds that have rows, `counts` how many."""
        runs = np.concatenate(self._runs, axis=1)
        self._runs = []
        by_second = np.argsort(runs[0], kind="stable")
        self._run_second, self._run_start, self._run_rows = runs[:, by_second]
        self.seconds, place = np.unique(self._run_second, return_inverse=True)
        self.counts = group_sum(place, self._run_rows, len(self.seconds)).astype(np.int64)

    def read(self, start: int, end: int) -> Records:
        """Return the records of the seconds from `start` up to `end`.

        They come in the order of the appends, and those of one append in order of second.
        """
        low, high = np.searchsorted(self._run_second, [start, end])
        runs = low + np.argsort(self._run_start[low:high])
        row_in_file = self._run_start[runs]
        count = self._run_rows[runs]
        row_in_result = np.cumsum(count) - count

        records = np.empty(count.sum(), self.dtype)
        raw = records.view(np.uint8)
        size = self.dtype.itemsize
        # Runs that follow one another in the file are read in one go.
        after_gap = changes(row_in_file - row_in_result)
        for first, last in zip(*group_bounds(after_gap), strict=True):
            stretch = raw[row_in_result[first] * size : (row_in_result[last] + count[last]) * size]
            self._scratch.read_into(int(row_in_file[first]) * size, stretch)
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

    A window is full once it has `most_rows` and lasts `shortest_s`, or once it lasts `longest_s`.
    It lasts over `usual_s` only while it has too few rows to be worth its fixed cost. `weights` say
    how many rows one of each spool counts for.
    """
    all_seconds, all_counts = _rows_each_second(spools, weights or [1] * len(spools))
    after_silence = np.diff(all_seconds, prepend=-np.inf) > _SILENT_SHARE * longest_s
    windows: list[Window] = []
    for first, last in zip(*group_bounds(after_silence), strict=True):
        seconds = all_seconds[first : last + 1]
        counts = all_counts[first : last + 1]
        start = int(seconds[0])
        end = int(seconds[-1]) + 1
        # Each second fills a share of a window, by whichever of the three rules gives the most.
        length_s = np.diff(seconds, append=end)
        by_rows = np.minimum(counts / most_rows, length_s / shortest_s)
        by_usual_length = np.minimum(counts / _FEW_ROWS, length_s / (usual_s or np.inf))
        by_longest = length_s / longest_s
        cuts = _even_cuts(np.maximum.reduce([by_rows, by_usual_length, by_longest]))
        for low, high in pairwise(sorted({start, end, *seconds[cuts].tolist()})):
            windows.append(Window(len(windows), low, high, opens=low == start, closes=high == end))
    return windows


def _rows_each_second(spools: Sequence[Spool], weights: Sequence[int]) -> tuple[Ints, Floats]:
    """Return the seconds in which any spool has rows, and the weighted count of rows in each."""
    weighted = [spool.counts * weight for spool, weight in zip(spools, weights, strict=False)]
    each_spools_seconds = np.concatenate([spool.seconds for spool in spools])
    seconds, place = np.unique(each_spools_seconds, return_inverse=True)
    return seconds, group_sum(place, np.concatenate(weighted), len(seconds))


def _even_cuts(share: Floats) -> Ints:
    """Return where to cut a list of shares into even parts, each adding up to about 1 at most."""
    filled = np.cumsum(share)
    parts = int(np.ceil(filled[-1] - _ROUNDING_WINDOWS))
    if parts > 1 and parts % 2 == 1:
        parts += 1  # two workers then finish together
    return np.asarray(np.searchsorted(filled, filled[-1] * np.arange(1, parts) / parts))


def windows_between(windows: Sequence[Window], start: float, end: float) -> list[Window]:
    """Return the windows' parts from one whole second up to another. Either may be infinite."""
    parts: list[Window] = []
    for window in windows:
        low = int(max(window.start, start))
        high = int(min(window.end, end))
        if low < high:
            part = Window(
                index=len(parts),
                start=low,
                end=high,
                opens=window.opens and low == window.start,
                closes=window.closes and high == window.end,
                cut_before=low == start,
                cut_after=high == end,
            )
            parts.append(part)
    return parts


def sample_windows(
    spools: Sequence[Spool], windows: Sequence[Window], most_rows: int
) -> list[Window]:
    """Return short parts of windows, spread over the whole time, with about `most_rows` in all.

    Only the largest spool's rows are counted. Each part has the index of the window that it is in.
    """
    spool = max(spools, key=lambda spool: spool.rows)
    inside = np.zeros(len(spool.seconds), dtype=bool)
    if windows:
        inside = (spool.seconds >= windows[0].start) & (spool.seconds < windows[-1].end)
    seconds = spool.seconds[inside]
    counts = spool.counts[inside]
    if counts.sum() <= most_rows:
        return list(windows)
    pieces = int(np.clip(most_rows / np.median(counts), 1, _MOST_SAMPLES))
    skipped_before = (np.arange(pieces) + 0.5) * (counts.sum() - most_rows) / pieces
    taken_before = np.arange(pieces) * most_rows / pieces
    first_rows = skipped_before + taken_before

    rows_so_far = np.cumsum(counts)
    starts = seconds[np.searchsorted(rows_so_far, first_rows)]
    ends = seconds[np.searchsorted(rows_so_far, first_rows + most_rows / pieces)]
    indices = np.searchsorted([window.start for window in windows], starts, "right") - 1
    by_start = {}  # pieces that start in the same second become one
    for index, start, end in zip(indices.tolist(), starts.tolist(), ends.tolist(), strict=True):
        end = min(max(end, start + 1), windows[index].end)
        by_start[start] = Window(index, start, end)
    return list(by_start.values())
