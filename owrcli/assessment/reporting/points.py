"""Set each row beside its truth, a few tags at a time. A point is a row with its truth."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from owrcli.assessment.reporting.document import KINDS_OF_FIX
from owrcli.common.arrays import Bools, Columns, Floats, Ints, concatenate, take
from owrcli.common.reporter import Reporter
from owrcli.estimation.tracks.stored import Fixes, StoredFixes
from owrcli.recording.measurements.model import Epochs
from owrcli.recording.truth.matching import Matches
from owrcli.recording.truth.stored import StoredTruth


def sizes_of(error_m: Floats) -> dict[str, Floats]:
    """Return each kind of error's size; NaN where a fix has no truth, or either has no z."""
    horizontal_m2 = error_m[:, 0] ** 2 + error_m[:, 1] ** 2
    vertical_m2 = error_m[:, 2] ** 2
    sizes_m = np.sqrt([horizontal_m2, vertical_m2, horizontal_m2 + vertical_m2])
    return dict(zip(KINDS_OF_FIX, sizes_m, strict=True))


@dataclass(frozen=True)
class FixPoints(Fixes):
    """Fixes, each with where its tag really was."""

    truth_m: Floats  # NaN where a fix has no truth
    true_yaw_rad: Floats
    reason: Ints  # a code of the truth's `REASONS`, or -1 if no truth was given
    stop: Ints  # a row of the truth's places

    @cached_property
    def error_m(self) -> Floats:
        return self.position_m - self.truth_m

    @property
    def matched(self) -> Bools:
        """Mark the rows that have both a position and its truth."""
        return ~np.isnan(self.error_m[:, 0])

    def size_m(self, kind: str) -> Floats:
        """Return the size of each row's horizontal, vertical or spatial error."""
        return sizes_of(self.error_m)[kind]


@dataclass(frozen=True)
class RangingPoints:
    """Differences or ranges, each with its error and where its tag really was."""

    row: Ints
    tag: Ints
    seq: Ints
    time_s: Floats
    truth_m: Floats
    error_m: Floats  # one number a row: measured minus true

    @property
    def blinks(self) -> Epochs:
        return Epochs(self.tag, self.seq, self.time_s)

    @property
    def position_m(self) -> Floats:
        """NaN throughout, because a single measurement has no position."""
        return np.full(self.truth_m.shape, np.nan)

    @property
    def matched(self) -> Bools:
        """Mark the rows that have both a value and its truth."""
        return ~np.isnan(self.error_m)

    def size_m(self, kind: str) -> Floats:
        """Return the size of each row's error, of which there is only one kind."""
        return np.abs(self.error_m)


Points = FixPoints | RangingPoints


class Matcher:
    """Looks up one file's blinks, whose tags have these names, in the truth if there is any.

    `truth_tag` has the truth's code for each of the file's tags, and is negative if it has none.
    """

    def __init__(self, tags: list[str], truth: StoredTruth | None, reporter: Reporter) -> None:
        self.truth = truth
        self.truth_tag = truth.codes(tags, reporter) if truth else np.full(len(tags), -1)
        self._reporter = reporter

    def match(self, blinks: Epochs, offset_s: float) -> Matches:
        """Look the blinks up, with `offset_s` added to their times."""
        if self.truth is None:
            return Matches(
                position_m=np.full((len(blinks), 3), np.nan),
                yaw_rad=np.full(len(blinks), np.nan, np.float32),
                reason=np.full(len(blinks), -1),
                row=np.zeros(len(blinks), dtype=int),
            )
        truth, tag = self.truth.of_tags(self.truth_tag[blinks.tag])
        return truth.match(Epochs(tag, blinks.seq, blinks.time_s + offset_s), self._reporter)

    def points(self, stored: StoredFixes, offset_s: float) -> Iterator[FixPoints]:
        """Yield each part of the fixes with its truth."""
        for fixes in stored:
            matches = self.match(fixes.blinks, offset_s)
            yield FixPoints(
                **vars(fixes),
                truth_m=matches.position_m,
                true_yaw_rad=matches.yaw_rad,
                reason=matches.reason,
                stop=matches.row,
            )


def sample(parts: Iterable[Columns], share: float) -> Columns:
    """Return about that share of the rows of some dataclasses of columns, one of which is `tag`.

    The draw is random, since taking every nth row would miss tags, but the same on every run.
    """
    rng = np.random.default_rng(0)
    return concatenate([take(part, rng.random(len(vars(part)["tag"])) < share) for part in parts])
