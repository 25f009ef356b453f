"""Arrivals, and what every source of them offers."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.arrays import Bools, Floats, Ints, changes, concatenate, ranges, spread_evenly, take
from owrcli.context import Context
from owrcli.files.anchors import Anchors
from owrcli.files.arrow import floats, from_codes, from_floats, from_ints
from owrcli.parallel import ordered_map
from owrcli.spool import Window


@dataclass(frozen=True)
class Blinks:
    tag: Ints
    seq: Ints
    time_s: Floats

    def __len__(self) -> int:
        return len(self.tag)

    def columns(self, names: list[str]) -> dict[str, Any]:
        return {
            "tag": from_codes(self.tag, names),
            "seq": from_ints(self.seq),
            "time": from_floats(self.time_s),
        }


@dataclass(frozen=True)
class Heard:
    """One row an anchor and blink, sorted by blink.

    `range_m` is the distance from the tag plus an unknown amount that the blink's rows share.
    `variance_m2` is the clock's part of its error: infinite where the clock is not known.
    """

    blink: Ints
    anchor: Ints
    range_m: Floats
    variance_m2: Floats

    def synced(self) -> "Heard":
        known = np.isfinite(self.variance_m2)
        return self if known.all() else take(self, known)


@dataclass(frozen=True)
class Arrivals:
    """Blinks in order of time, and who heard them."""

    blinks: Blinks
    heard: Heard

    def select(self, chosen: Ints) -> "Arrivals":
        """Return these blinks, in this order."""
        counts = np.bincount(self.heard.blink, minlength=len(self.blinks))
        heard = take(self.heard, ranges((np.cumsum(counts) - counts)[chosen], counts[chosen]))
        blink = np.repeat(np.arange(len(chosen)), counts[chosen])
        return Arrivals(take(self.blinks, chosen), replace(heard, blink=blink))

    def less(self, bias_m: Floats) -> "Arrivals":
        """Take each anchor's bias off."""
        range_m = self.heard.range_m - bias_m[self.heard.anchor]
        return replace(self, heard=replace(self.heard, range_m=range_m))


def no_arrivals() -> Arrivals:
    code, value = np.zeros(0, dtype=int), np.zeros(0)
    return Arrivals(Blinks(code, code, value), Heard(code, code, value, value))


def join(parts: list[Arrivals]) -> Arrivals:
    parts = [no_arrivals(), *parts]
    starts = np.cumsum([0] + [len(part.blinks) for part in parts])
    heard = [replace(p.heard, blink=p.heard.blink + n) for p, n in zip(parts, starts, strict=False)]
    return Arrivals(concatenate([part.blinks for part in parts]), concatenate(heard))


def anchor_lists(blink: Ints, anchor: Ints, blinks: int, ids: list[str]) -> Any:
    """Return a column with each blink's anchors joined by |, given rows sorted by blink."""
    first: Bools = changes(blink)
    offsets = np.append(np.flatnonzero(first), len(blink)).astype(np.int32)
    lists = pa.ListArray.from_arrays(offsets, from_codes(anchor, ids))
    place = np.full(blinks, -1)
    place[blink[first]] = np.arange(len(lists))
    return pc.binary_join(lists, "|").take(pa.array(place, mask=place < 0))


class Source(Protocol):
    """Hands out arrivals a window at a time. `names` spells the blinks' tags."""

    @property
    def anchors(self) -> Anchors: ...
    @property
    def names(self) -> list[str]: ...
    @property
    def windows(self) -> list[Window]: ...
    def samples(self, rows: int) -> list[Window]: ...
    def read(self, window: Window) -> Arrivals: ...


def sample(source: Source, blinks: int) -> Arrivals:
    """Return up to that many blinks, from all through the recording."""
    windows = source.samples(16 * blinks)
    found = join(list(ordered_map(source.read, windows)))
    # A steady stride could fall in step with the tags' turns, and meet the same few each time.
    shuffled = np.random.default_rng(0).permutation(len(found.blinks))
    return found.select(np.sort(shuffled[spread_evenly(len(shuffled), blinks)]))


def each_window(
    source: Source, to_table: Callable[[Arrivals], Any], tally: Counter[str], context: Context
) -> Iterator[Any]:
    """Yield a table for each window, counting blinks and receptions. Rows stay in order of time."""

    def work(window: Window) -> tuple[Any, dict[str, int]]:
        found = source.read(window)
        return to_table(found), {"blinks": len(found.blinks), "receptions": len(found.heard.blink)}

    held = to_table(no_arrivals())
    for done, (table, counts) in enumerate(ordered_map(work, source.windows), 1):
        context.progress("timing blinks", done, len(source.windows))
        tally.update(counts)
        if len(table):
            cut = int(np.searchsorted(floats(held, "time"), table["time"][0].as_py(), "right"))
            if cut < len(held):
                table = pa.concat_tables([held.slice(cut), table]).sort_by("time")
            if cut:
                yield held.slice(0, cut)
            held = table
    yield held
