"""Set each row beside its truth, a few tags at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from owrcli.common.arrays import Columns, Floats, Ints, concatenate, take
from owrcli.common.reporter import Reporter
from owrcli.estimation.tracks.stored import Fixes, StoredFixes
from owrcli.recording.measurements.model import Epochs
from owrcli.recording.truth.matching import Matches
from owrcli.recording.truth.stored import StoredTruth

KINDS_OF_FIX = ("horizontal", "vertical", "spatial")


def sizes_of(error_m: Floats) -> dict[str, Floats]:
    """Return each kind of error's size; NaN where a fix has no truth, or either has no z."""
    flat_m2, up_m2 = error_m[:, 0] ** 2 + error_m[:, 1] ** 2, error_m[:, 2] ** 2
    return dict(zip(KINDS_OF_FIX, np.sqrt([flat_m2, up_m2, flat_m2 + up_m2]), strict=True))


@dataclass(frozen=True)
class FixPoints(Fixes):
    """`reason` is a code of the truth's `REASONS`, and `stop` a row of its places."""

    truth_m: Floats
    reason: Ints
    stop: Ints

    @cached_property
    def error_m(self) -> Floats:
        return self.position_m - self.truth_m

    def size_m(self, kind: str) -> Floats:
        return sizes_of(self.error_m)[kind]


@dataclass(frozen=True)
class RangingPoints:
    """Differences or ranges, each with its error and where its tag really was."""

    row: Ints
    tag: Ints
    seq: Ints
    time_s: Floats
    truth_m: Floats
    error_m: Floats

    @property
    def blinks(self) -> Epochs:
        return Epochs(self.tag, self.seq, self.time_s)

    @property
    def position_m(self) -> Floats:
        return np.full(self.truth_m.shape, np.nan)

    def size_m(self, kind: str) -> Floats:
        return np.abs(self.error_m)


Points = FixPoints | RangingPoints


class Matcher:
    """Looks up one file's blinks, whose tags have these names, in the truth if there is any."""

    def __init__(self, tags: list[str], truth: StoredTruth | None, reporter: Reporter) -> None:
        self.truth, self._reporter = truth, reporter
        self.code = truth.codes(tags, reporter) if truth else np.full(len(tags), -1)

    def match(self, blinks: Epochs, offset_s: float) -> Matches:
        if self.truth is None:
            nothing = np.zeros(len(blinks), dtype=int)
            return Matches(np.full((len(blinks), 3), np.nan), nothing - 1, nothing)
        truth, code = self.truth.of_tags(self.code[blinks.tag])
        return truth.match(Epochs(code, blinks.seq, blinks.time_s + offset_s), self._reporter)

    def points(self, stored: StoredFixes, offset_s: float) -> Iterator[FixPoints]:
        for fixes in stored:
            matches = self.match(fixes.blinks, offset_s)
            yield FixPoints(
                **vars(fixes), truth_m=matches.position_m, reason=matches.reason, stop=matches.row
            )


def sample(parts: Iterable[Columns], share: float) -> Columns:
    """Return that share of the rows, the same on every run. Taking every nth would miss tags."""
    rng = np.random.default_rng(0)
    return concatenate([take(part, rng.random(len(vars(part)["row"])) < share) for part in parts])


def moved(points: FixPoints, turn: Floats, shift_m: Floats) -> FixPoints:
    return replace(points, truth_m=move(points.truth_m, turn, shift_m))


def move(place_m: Floats, turn: Floats, shift_m: Floats) -> Floats:
    """A place with no height keeps none."""
    return np.asarray(
        np.where(np.isnan(place_m), np.nan, np.nan_to_num(place_m) @ turn.T + shift_m)
    )
