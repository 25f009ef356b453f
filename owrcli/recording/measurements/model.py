"""The one measurement that everything about a tag comes down to:

    value = |p(t) - anchor| + clock term + bias + late + noise

`late` is zero, or positive while that path is blocked. Measurements made at one instant form an
epoch, and share its clock term. A blink is an epoch, and so is a round of the anchors.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    concatenate,
    group_mean,
    group_numbers,
    ranges,
    take,
)
from owrcli.common.spool import Window
from owrcli.formats.arrow import from_codes, from_floats, from_ints

# A measurement whose clock is known no better than this is left out.
MAX_CLOCK_SIGMA_M = 0.3


class Clock(IntEnum):
    """The kinds of clock term."""

    FREE = 0  # unknown, and new in each epoch: a blink's send time, or a listening tag's clock
    NONE = 1  # a two-way range


@dataclass(frozen=True)
class Epochs:
    """Which tag, and when."""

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
class Measurements:
    """Epochs, and their measurements one after another."""

    # One row an epoch.
    epochs: Epochs
    clock: Ints
    is_blink: Bools
    own: Bools  # it gets a row from the window that was read, and is not just there for a track
    # One row a measurement.
    epoch: Ints
    anchor: Ints
    value_m: Floats
    variance_m2: Floats  # the clocks' part of the error: infinite where a clock is not known
    # Most recordings lack the rest. A range of a slow round was made this long after its epoch,
    # and changed this much to suit it.
    after_s: Floats | None = None
    moved_m: Floats | None = None
    power_dbm: Floats | None = None
    blocked_odds: Floats | None = None  # the log of how much its power makes a block likelier

    @classmethod
    def of(
        cls,
        epochs: Epochs,
        clock: Clock,
        epoch: Ints,
        anchor: Ints,
        value_m: Floats,
        variance_m2: Floats,
        power_dbm: Floats | None = None,
    ) -> "Measurements":
        """Return blinks of one kind that are all the window's own."""
        kind, own = np.full(len(epochs), clock, dtype=np.int8), np.ones(len(epochs), dtype=bool)
        columns = (epoch, anchor, value_m, variance_m2)
        return cls(epochs, kind, own.copy(), own, *columns, power_dbm=power_dbm)

    @cached_property
    def sizes(self) -> Ints:
        """How many measurements each epoch has."""
        return np.bincount(self.epoch, minlength=len(self.epochs))

    def rows_of(self, chosen: Ints) -> Ints:
        """Return the measurements of these epochs, in this order."""
        sizes = self.sizes
        return ranges((np.cumsum(sizes) - sizes)[chosen], sizes[chosen])

    def select(self, chosen: Ints) -> "Measurements":
        """Return these epochs, in this order."""
        return replace(
            self.where(self.rows_of(chosen)),
            epochs=take(self.epochs, chosen),
            clock=self.clock[chosen],
            is_blink=self.is_blink[chosen],
            own=self.own[chosen],
            epoch=np.repeat(np.arange(len(chosen)), self.sizes[chosen]),
        )

    def where(self, rows: Ints | Bools) -> "Measurements":
        """Return all the epochs, with only these measurements."""
        given = {name: getattr(self, name) for name in (*_OF_A_MEASUREMENT, *_OPTIONAL)}
        return replace(self, **{name: v[rows] for name, v in given.items() if v is not None})

    def around(self, window: Window, margin_s: int) -> "Measurements":
        """Return the window's own epochs and those in its margin, in order of time."""
        since_s = self.epochs.time_s - window.start
        kept = np.flatnonzero(self.own | window.holds(since_s, margin_s))
        return self.select(kept[np.argsort(self.epochs.time_s[kept], kind="stable")])

    def as_made(self) -> "Measurements":
        """Return the same rows, each that was moved in an epoch of its own, at its own time."""
        if self.after_s is None or self.moved_m is None:
            return self
        first = changes(self.epoch, self.after_s)
        old = self.epoch[first]
        epochs = take(self.epochs, old)
        return replace(
            self,
            epochs=replace(epochs, time_s=epochs.time_s + self.after_s[first]),
            clock=self.clock[old],
            is_blink=self.is_blink[old],
            own=self.own[old],
            epoch=group_numbers(first),
            value_m=self.value_m - self.moved_m,
            after_s=None,
            moved_m=None,
        )

    def clock_terms_m(self, misfit_m: Floats, weight: Floats | Bools) -> Floats:
        """Return each epoch's best clock term: its mean misfit if that is free, and else 0."""
        mean_m = group_mean(self.epoch, misfit_m, len(self.epochs), weight)
        return np.asarray(mean_m * (self.clock == Clock.FREE))

    def synced(self) -> "Measurements":
        known = np.isfinite(self.variance_m2)
        return self if known.all() else self.where(known)


_OF_A_MEASUREMENT = ("epoch", "anchor", "value_m", "variance_m2")
# With what stands for each where a part lacks it.
_OPTIONAL = {"after_s": 0.0, "moved_m": 0.0, "power_dbm": np.nan, "blocked_odds": 0.0}


def no_measurements() -> Measurements:
    code, value = np.zeros(0, dtype=int), np.zeros(0)
    return Measurements.of(Epochs(code, code, value), Clock.FREE, code, code, value, value)


def join(parts: list[Measurements]) -> Measurements:
    parts = [no_measurements(), *parts]
    starts = np.cumsum([0] + [len(part.epochs) for part in parts])
    parts = [replace(p, epoch=p.epoch + n) for p, n in zip(parts, starts, strict=False)]
    names = ("clock", "is_blink", "own", *_OF_A_MEASUREMENT)
    columns = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    for name, blank in _OPTIONAL.items():
        given = [getattr(part, name) for part in parts]
        if any(values is not None for values in given):
            blanks = (np.full(len(part.epoch), blank) for part in parts)
            columns[name] = np.concatenate(
                [own if own is not None else b for own, b in zip(given, blanks, strict=True)]
            )
    return Measurements(concatenate([part.epochs for part in parts]), **columns)
