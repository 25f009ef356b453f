"""What every source of measurements offers, and how the later stages read one."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol, TypeVar

import numpy as np
import pyarrow as pa

from owrcli.common.arrays import Ints
from owrcli.common.context import Context
from owrcli.common.parallel import ordered_map
from owrcli.common.spool import Window
from owrcli.common.text import counted
from owrcli.common.workers import share_out
from owrcli.formats.anchors import Anchors
from owrcli.formats.arrow import floats
from owrcli.recording.measurements.model import Measurements, join

Result = TypeVar("Result")

# How far past a window a track looks. The clocks of a window are fitted a little further.
TRACK_MARGIN_S = 5
# Rows to read for each epoch of a sample: enough for blinks at 16 anchors.
_ROWS_AN_EPOCH = 16
_KINDS = {
    "repeats": ("repeated row", ""),
    "between_tags": ("row", " that one tag heard from another"),
    "without_tx": ("frame", " to a tag with no tx_ticks"),
    "no_exchange": ("frame", " of incomplete exchanges"),
    "wild": ("wild difference", ""),
    "empty": ("row", " with no usable range"),
}


class MeasurementSource(Protocol):
    """Hands out measurements a window at a time, in order of time. `names` spells the tags."""

    file: str
    tags: list[str]
    anchors: Anchors
    names: list[str]
    windows: list[Window]
    # The rows that were of no use, by kind: in each window that was read, and under None before.
    unused: dict[Window | None, Counter[str]]

    def samples(self, rows: int) -> list[Window]: ...
    def read(self, window: Window, margin_s: int = 0) -> Measurements: ...


def unused_rows(source: MeasurementSource) -> Counter[str]:
    """Count the rows that were of no use, once every window has been read."""
    return sum((source.unused.get(key, Counter()) for key in (None, *source.windows)), Counter())


def skipped(source: MeasurementSource) -> str:
    """Return the end of a summary."""
    rows = unused_rows(source)
    said = [counted(rows[kind], noun) + rest for kind, (noun, rest) in _KINDS.items() if rows[kind]]
    return f"; skipped {', '.join(said)}" if said else ""


def sample(source: MeasurementSource, epochs: int) -> Measurements:
    """Return up to that many epochs, from all through the recording."""
    measured = join(list(ordered_map(source.read, source.samples(_ROWS_AN_EPOCH * epochs))))
    return measured.select(at_random(np.arange(len(measured.epochs)), epochs))


def at_random(rows: Ints, most: int) -> Ints:
    """A steady stride could fall in step with the tags' turns, and meet the same few each time."""
    return np.sort(np.random.default_rng(0).permutation(rows)[:most])


def each_window(
    source: MeasurementSource,
    work: Callable[[Window], Result],
    stage: str,
    context: Context,
    windows: list[Window] | None = None,
) -> Iterator[Result]:
    """Yield what `work` makes of each window, or of those given. It must read each once."""
    windows = source.windows if windows is None else windows

    def counted_work(window: Window) -> tuple[Result, Counter[str]]:
        return work(window), source.unused.get(window, Counter())

    for done, (result, unused) in enumerate(share_out(counted_work, windows, context.jobs), 1):
        source.unused[windows[done - 1]] = unused
        context.progress(stage, done, len(windows))
        yield result


def in_time_order(tables: Iterable[Any]) -> Iterator[Any]:
    """Yield windows' tables, which may overlap a little, with all rows in order of time."""
    held = None
    for table in tables:
        if held is not None and len(table):
            cut = int(np.searchsorted(floats(held, "time"), table["time"][0].as_py(), "right"))
            if cut < len(held):
                table = _merged(held.slice(cut), table)
            if cut:
                yield held.slice(0, cut)
        if held is None or len(table):
            held = table
    yield held


def _merged(earlier: Any, later: Any) -> Any:
    """Join two tables that are in order of time, sorting only where they overlap."""
    overlap = int(np.searchsorted(floats(later, "time"), earlier["time"][-1].as_py(), "right"))
    mixed = pa.concat_tables([earlier, later.slice(0, overlap)]).sort_by("time")
    return pa.concat_tables([mixed, later.slice(overlap)])
