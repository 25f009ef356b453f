"""What every source of measurements offers, and how the later stages read one."""

from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeVar

import numpy as np
import pyarrow as pa

from owrcli.common.arrays import spread_evenly
from owrcli.common.context import Context
from owrcli.common.parallel import ordered_map
from owrcli.common.spool import Window
from owrcli.files.anchors import Anchors
from owrcli.files.arrow import floats
from owrcli.measurements.model import Measurements, join

Counts = TypeVar("Counts")

# How far past a window a track looks. The clocks of a window are fitted a little further.
TRACK_MARGIN_S = 5
# Rows to read for each epoch of a sample: enough for blinks at 16 anchors.
_ROWS_AN_EPOCH = 16


class Source(Protocol):
    """Hands out measurements a window at a time, in order of time. `names` spells the tags."""

    @property
    def file(self) -> str: ...
    @property
    def tags(self) -> list[str]: ...
    @property
    def anchors(self) -> Anchors: ...
    @property
    def names(self) -> list[str]: ...
    @property
    def may_range(self) -> bool: ...
    @property
    def windows(self) -> list[Window]: ...
    def samples(self, rows: int) -> list[Window]: ...
    def read(self, window: Window, margin_s: int = 0) -> Measurements: ...
    def skipped(self) -> str:
        """Return the end of a summary, once every window has been read."""


def sample(source: Source, epochs: int) -> Measurements:
    """Return up to that many epochs, from all through the recording."""
    found = join(list(ordered_map(source.read, source.samples(_ROWS_AN_EPOCH * epochs))))
    return thinned(found, epochs)


def thinned(found: Measurements, epochs: int) -> Measurements:
    # A steady stride could fall in step with the tags' turns, and meet the same few each time.
    shuffled = np.random.default_rng(0).permutation(len(found.epochs))
    return found.select(np.sort(shuffled[spread_evenly(len(shuffled), epochs)]))


def each_window(
    windows: list[Window],
    work: Callable[[Window], tuple[Any, Counts]],
    tally: Callable[[Counts], None],
    context: Context,
) -> Iterator[Any]:
    """Yield each window's table, and pass its counts to `tally`. Rows stay in order of time."""
    held = None
    for done, (table, counts) in enumerate(ordered_map(work, windows), 1):
        context.progress("solving", done, len(windows))
        tally(counts)
        if held is not None and len(table):
            cut = int(np.searchsorted(floats(held, "time"), table["time"][0].as_py(), "right"))
            if cut < len(held):
                table = pa.concat_tables([held.slice(cut), table]).sort_by("time")
            if cut:
                yield held.slice(0, cut)
        if held is None or len(table):
            held = table
    yield held
