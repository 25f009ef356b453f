"""What every source of measurements offers, and how the later stages read one."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
import pyarrow as pa

from owrcli.common.arrays import Ints
from owrcli.common.parallel import ordered_map
from owrcli.common.reporter import Reporter
from owrcli.common.spool import Window
from owrcli.common.text import counted
from owrcli.common.workers import share_out
from owrcli.formats.anchors import Anchors
from owrcli.formats.arrow import floats
from owrcli.recording.clocks.methods import Sync
from owrcli.recording.clocks.timing import RadioTiming
from owrcli.recording.measurements.model import Measurements, join
from owrcli.recording.measurements.tag_shifts import TagShifts

Result = TypeVar("Result")

# How far past a window a track looks. The clocks of a window are fitted a little further.
TRACK_MARGIN_S = 5
# Rows to read for each epoch of a sample: enough for blinks at 16 anchors.
_ROWS_AN_EPOCH = 16
# Each kind of row that is of no use: the noun that counts it, and the words after that.
_UNUSED_KINDS = {
    "repeats": ("repeated row", ""),
    "between_tags": ("row", " that one tag heard from another"),
    "without_tx": ("frame", " to a tag with no tx_ticks"),
    "no_exchange": ("frame", " of incomplete exchanges"),
    "wild": ("wild difference", ""),
    "wild_ranges": ("wild range", ""),
    "empty": ("row", " with no usable range"),
}


@dataclass(frozen=True)
class Excerpt:
    """One window's measurements, and the count by kind of its rows that were of no use."""

    measured: Measurements
    unused: Counter[str]


class MeasurementSource(Protocol):
    """Hands out measurements a window at a time. Reading a source never changes it."""

    file: str
    anchors: Anchors
    sync: Sync
    tags: list[str]
    names: list[str]  # of each code in `Epochs.tag`
    like_anchors: Ints  # the codes of tags that send as the anchors do
    reference_tags: Ints  # the codes of surveyed nodes that only blink
    windows: list[Window]  # in order of time
    unused: Counter[str]  # rows that were of no use, and that no window counts
    tag_shifts: TagShifts | None  # taken off all that is read; None until they have been sought

    def samples(self, rows: int) -> list[Window]:
        """Return short windows from all through the recording, with about that many rows."""

    def read(self, window: Window, margin_s: int = 0) -> Excerpt:
        """Return a window's measurements, with those up to `margin_s` before and after it."""

    def retimed(self, anchors: Anchors, timing: RadioTiming) -> "MeasurementSource":
        """Return the same recording under another survey, and other delays of the radios."""

    def less(self, tag_shifts: TagShifts) -> "MeasurementSource":
        """Return the same recording with these delays taken off its tags' ranges."""

    def between(self, start_s: float, end_s: float, jobs: int | None) -> "MeasurementSource":
        """Return the stretch from one whole second up to another, as a recording of its own."""


def skipped_clause(unused: Counter[str]) -> str:
    """Return the end of a summary, which counts the rows that were of no use."""
    phrases = [
        counted(unused[kind], noun) + rest
        for kind, (noun, rest) in _UNUSED_KINDS.items()
        if unused[kind] > 0
    ]
    return f"; skipped {', '.join(phrases)}" if phrases else ""


def sample(source: MeasurementSource, epochs: int) -> Measurements:
    """Return up to that many epochs, from all through the recording."""
    excerpts = ordered_map(source.read, source.samples(_ROWS_AN_EPOCH * epochs))
    measured = join([excerpt.measured for excerpt in excerpts])
    return measured.select(at_random(np.arange(len(measured.epochs)), epochs))


def at_random(rows: Ints, most: int) -> Ints:
    """Return up to `most` of the rows, in order, and the same ones every time.

    A steady stride could fall in step with the tags' turns, and meet only a few of the tags.
    """
    return np.sort(np.random.default_rng(0).permutation(rows)[:most])


def each_window(
    work: Callable[[Window], Result],
    windows: list[Window],
    stage: str,
    jobs: int | None,
    reporter: Reporter,
) -> Iterator[Result]:
    """Yield `work(window)` for each window in order, sharing them out among workers."""
    for done, result in enumerate(share_out(work, windows, jobs), 1):
        reporter.progress(stage, done, len(windows))
        yield result


def in_time_order(tables: Iterable[Any]) -> Iterator[Any]:
    """Yield windows' tables, which may overlap a little, with all rows in order of time."""
    held = None  # rows among which the next table may yet begin
    for table in tables:
        if held is None:
            held = table
        elif len(table) > 0:
            ready = _rows_until(held, table["time"][0].as_py())
            if ready < len(held):
                table = _merge_tables(held.slice(ready), table)
            if ready > 0:
                yield held.slice(0, ready)
            held = table
    if held is not None:
        yield held


def _merge_tables(earlier: Any, later: Any) -> Any:
    """Join two tables that are in order of time, sorting only where they overlap."""
    overlap = _rows_until(later, earlier["time"][-1].as_py())
    mixed = pa.concat_tables([earlier, later.slice(0, overlap)]).sort_by("time")
    return pa.concat_tables([mixed, later.slice(overlap)])


def _rows_until(table: Any, time_s: float) -> int:
    """Count the rows at or before a time, in a table that is in order of time."""
    return int(np.searchsorted(floats(table, "time"), time_s, "right"))
