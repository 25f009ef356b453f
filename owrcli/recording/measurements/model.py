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
    group_bounds,
    group_mean,
    group_numbers,
    ranges,
    take,
)
from owrcli.common.spool import Window
from owrcli.formats.arrow import MISSING, from_codes, from_floats, from_ints

# A measurement whose clock is known no better than this is left out.
MAX_CLOCK_SIGMA_M = 0.3

# The arrays of `Measurements` that have a row for each epoch, and for each measurement.
_EPOCH_COLUMNS = ("clock", "is_blink", "own")
_MEASUREMENT_COLUMNS = ("epoch", "anchor", "value_m", "variance_m2")
# Those that may be None, with what stands for each when it is joined to a part that has it.
_OPTIONAL_COLUMNS = {"after_s": 0.0, "moved_m": 0.0, "power_dbm": np.nan, "blocked_log_odds": 0.0}


class Clock(IntEnum):
    """The kinds of clock term."""

    FREE = 0  # unknown, and new in each epoch: a blink's send time, or a listening tag's clock
    NONE = 1  # a two-way range


@dataclass(frozen=True)
class Epochs:
    """Each epoch's tag, its sequence number (or MISSING), and its time."""

    tag: Ints
    seq: Ints
    time_s: Floats

    def __len__(self) -> int:
        return len(self.tag)

    def columns(self, names: list[str]) -> dict[str, Any]:
        """Return the columns of a table. `names` has the name of each tag's code."""
        return {
            "tag": from_codes(self.tag, names),
            "seq": from_ints(self.seq),
            "time": from_floats(self.time_s),
        }


@dataclass(frozen=True)
class Spans:
    """Stretches of some tags' time, in order of tag and time. There is at least one."""

    tag: Ints
    start_s: Floats
    end_s: Floats

    @classmethod
    def of(cls, epochs: Epochs, first: Bools) -> "Spans":
        """Return a span from each marked epoch to the last one before the next mark."""
        heads, tails = group_bounds(first)
        return cls(epochs.tag[heads], epochs.time_s[heads], epochs.time_s[tails])

    def covering(self, epochs: Epochs) -> Ints:
        """Return the span that covers each epoch's tag and time, or MISSING."""
        # Complex numbers sort by their real part first, so one search serves both columns.
        begins = self.tag + 1j * self.start_s
        span = np.searchsorted(begins, epochs.tag + 1j * epochs.time_s, "right") - 1
        inside = (self.tag[span] == epochs.tag) & (epochs.time_s <= self.end_s[span])
        return np.where(inside & (span >= 0), span, MISSING)


@dataclass(frozen=True)
class Measurements:
    """Epochs, and their measurements one after another."""

    # One row an epoch.
    epochs: Epochs
    clock: Ints  # a `Clock`
    is_blink: Bools
    own: Bools  # it gets a row from the window that was read, and is not just there for a track
    # One row a measurement.
    epoch: Ints
    anchor: Ints
    value_m: Floats
    variance_m2: Floats  # the clocks' part of the error: infinite where a clock is not known
    # Most recordings lack the rest.
    after_s: Floats | None = None  # how long after its epoch a range of a slow round was made
    moved_m: Floats | None = None  # what was added to that range to bring it to its epoch
    power_dbm: Floats | None = None
    blocked_log_odds: Floats | None = None  # the log of how much its power makes a block likelier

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
        """Return measurements whose epochs are all blinks, the window's own, and of one `clock`."""
        return cls(
            epochs=epochs,
            clock=np.full(len(epochs), clock, dtype=np.int8),
            is_blink=np.ones(len(epochs), dtype=bool),
            own=np.ones(len(epochs), dtype=bool),
            epoch=epoch,
            anchor=anchor,
            value_m=value_m,
            variance_m2=variance_m2,
            power_dbm=power_dbm,
        )

    @cached_property
    def sizes(self) -> Ints:
        """How many measurements each epoch has."""
        return np.bincount(self.epoch, minlength=len(self.epochs))

    def rows_of(self, chosen: Ints) -> Ints:
        """Return the row numbers of these epochs' measurements, in this order."""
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
        columns = {}
        for name in (*_MEASUREMENT_COLUMNS, *_OPTIONAL_COLUMNS):
            values = getattr(self, name)
            if values is not None:
                columns[name] = values[rows]
        return replace(self, **columns)

    def around(self, window: Window, margin_s: int) -> "Measurements":
        """Return the window's own epochs and those in its margin, in order of time."""
        since_s = self.epochs.time_s - window.start
        kept = np.flatnonzero(self.own | window.holds(since_s, margin_s))
        return self.select(kept[np.argsort(self.epochs.time_s[kept], kind="stable")])

    def at_own_times(self) -> "Measurements":
        """Return the same rows, with each range of a slow round back at its own time and value."""
        if self.after_s is None or self.moved_m is None:
            return self
        first = changes(self.epoch, self.after_s)
        round_ = self.epoch[first]
        epochs = take(self.epochs, round_)
        return replace(
            self,
            epochs=replace(epochs, time_s=epochs.time_s + self.after_s[first]),
            clock=self.clock[round_],
            is_blink=self.is_blink[round_],
            own=self.own[round_],
            epoch=group_numbers(first),
            value_m=self.value_m - self.moved_m,
            after_s=None,
            moved_m=None,
        )

    def clock_terms_m(self, misfit_m: Floats, weight: Floats | Bools) -> Floats:
        """Return each epoch's best clock term: its mean misfit if that is free, and else 0."""
        mean_m = group_mean(self.epoch, misfit_m, len(self.epochs), weight)
        has_term = (self.clock == Clock.FREE).astype(float)
        return np.asarray(mean_m * has_term)  # a NaN stays one

    def synced(self) -> "Measurements":
        """Return all the epochs, with only the measurements whose clocks are known."""
        known = np.isfinite(self.variance_m2)
        return self if known.all() else self.where(known)


def no_measurements() -> Measurements:
    no_codes = np.zeros(0, dtype=int)
    no_values = np.zeros(0)
    return Measurements.of(
        Epochs(tag=no_codes, seq=no_codes, time_s=no_values),
        Clock.FREE,
        epoch=no_codes,
        anchor=no_codes,
        value_m=no_values,
        variance_m2=no_values,
    )


def join(parts: list[Measurements]) -> Measurements:
    """Return the epochs of all the parts, one part after another. There may be no parts."""
    renumbered = [no_measurements()]
    epochs_before = 0
    for part in parts:
        renumbered.append(replace(part, epoch=part.epoch + epochs_before))
        epochs_before += len(part.epochs)

    columns = {}
    for name in (*_EPOCH_COLUMNS, *_MEASUREMENT_COLUMNS):
        columns[name] = np.concatenate([getattr(part, name) for part in renumbered])
    for name in _OPTIONAL_COLUMNS:
        if any(getattr(part, name) is not None for part in parts):
            columns[name] = np.concatenate([_column_or_blanks(part, name) for part in renumbered])
    return Measurements(epochs=concatenate([part.epochs for part in renumbered]), **columns)


def _column_or_blanks(measured: Measurements, name: str) -> Floats:
    values: Floats | None = getattr(measured, name)
    return np.full(len(measured.epoch), _OPTIONAL_COLUMNS[name]) if values is None else values
