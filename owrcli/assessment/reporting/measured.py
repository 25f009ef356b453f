"""A run's figures, with the rows behind them for tables of errors and for pictures."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.assessment.reporting.blocked import Blocked
from owrcli.assessment.reporting.document import RANGING, Counts, Errors, Run
from owrcli.assessment.reporting.points import Points, sample
from owrcli.assessment.reporting.sizes import Sizes
from owrcli.common.arrays import Bools, Ints, take
from owrcli.common.grouped import PART_ROWS, GroupedColumns
from owrcli.common.reporter import Reporter
from owrcli.common.spool import Shelf
from owrcli.common.text import counted
from owrcli.formats.arrow import from_codes, from_floats
from owrcli.recording.truth.matching import REASONS, Span, contrast
from owrcli.recording.truth.stored import StoredTruth


@dataclass(frozen=True)
class RunFigures:
    """`parts` hold `rows` points in all: one a fix, or one a difference."""

    run: Run
    tags: list[str]
    span: Span
    parts: Shelf[Any]
    rows: int
    sizes: dict[str, Sizes]
    statuses: list[str] = field(default_factory=list)
    blocked: Blocked | None = None  # for fixes

    @property
    def headline(self) -> str | None:
        """The fullest kind of error that was measured."""
        mostly_level = (
            self.run.fixed_height or self.run.counts.horizontal > self.run.counts.solved / 2
        )
        kinds = (*RANGING, *(["spatial"] if not mostly_level else []), "horizontal")
        return next((kind for kind in kinds if getattr(self.run.errors, kind)), None)

    def sample(self, most: int) -> Points:
        found: Points = sample(self.parts, most / self.rows)
        return found

    def errors_tables(self) -> Iterator[Any]:
        """Yield the matched rows, in the file's order."""
        for part in GroupedColumns((part.row // PART_ROWS, part) for part in self.parts):
            points: Points = take(part, np.argsort(part.row, kind="stable"))
            error_m = points.position_m - points.truth_m
            numbers = dict(zip("xyz", points.position_m.T, strict=True))
            numbers |= {f"error_{axis}": error_m[:, n] for n, axis in enumerate("xyz")}
            numbers |= {kind: points.size_m(kind) for kind in self.sizes}
            table = pa.table(
                {"run": from_codes(0 * points.tag, [self.run.name])}
                | points.blinks.columns(self.tags)
                | {name: from_floats(values) for name, values in numbers.items()}
            )
            yield table.filter(~np.isnan(numbers[next(iter(self.sizes))]))


class Tally:
    """What became of a file's blinks, and the sizes of their errors."""

    def __init__(self, kinds: tuple[str, ...]) -> None:
        self.sizes, self.span = {kind: Sizes() for kind in kinds}, Span()
        self.unsolved = Counter[str]()
        self._solved, self._reasons = 0, np.zeros(len(REASONS), dtype=int)

    def add(self, points: Points, solved: Bools, reason: Ints) -> None:
        self._solved += int(solved.sum())
        self._reasons += np.bincount(reason[solved & (reason >= 0)], minlength=len(REASONS))
        self.span |= Span.of(points.time_s)
        for kind, sizes in self.sizes.items():
            sizes.add(points.size_m(kind))

    def errors(self) -> Errors:
        return Errors(**{kind: sizes.statistics() for kind, sizes in self.sizes.items()})

    def run(self, name: str, offset_s: float) -> Run:
        matched, *missed = self._reasons.tolist()
        unmatched = {reason: n for reason, n in zip(REASONS[1:], missed, strict=True) if n}
        total, unsolved = self._solved + self.unsolved.total(), dict((+self.unsolved).most_common())
        return Run(
            name=name,
            counts=Counts(total, self._solved, matched, unsolved, unmatched),
            availability=self._solved / total,
            errors=self.errors(),
            within={kind: s.shares_within() for kind, s in self.sizes.items() if s.count},
            time_offset=offset_s,
        )


def explain_misses(measured: RunFigures, truth: StoredTruth | None, reporter: Reporter) -> None:
    counts = measured.run.counts
    if truth is None or counts.matched >= counts.solved / 2 or counts.solved == 0:
        return
    remedies = {
        "outside_truth": " If the two clocks differ, give --time-offset.",
        "gap_in_truth": f" The truth has gaps over {truth.max_gap_s:.3g} s; --max-gap allows more.",
        "seq_not_in_truth": " Check the seq columns, or give --time-offset.",
    }
    reporter.warn(
        "few_matched",
        f"{measured.run.name}: only {counts.matched:,} of {counted(counts.solved, 'solved row')} "
        f"matched {truth.file}. {contrast(measured.tags, measured.span, truth.tags, truth.span)}"
        + remedies.get(max(counts.unmatched, key=counts.unmatched.__getitem__), ""),
    )
