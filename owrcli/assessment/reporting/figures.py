"""A run's figures, with the rows behind them for tables of errors and for pictures."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from heapq import nlargest
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.assessment.reporting.availability import Availability
from owrcli.assessment.reporting.document import KINDS_OF_RANGING, Counts, Errors, Run
from owrcli.assessment.reporting.left_out import LeftOutTally
from owrcli.assessment.reporting.points import FixPoints, Points, sample
from owrcli.assessment.reporting.sizes import Sizes
from owrcli.common.arrays import Bools, Ints, take
from owrcli.common.grouped import PART_ROWS, GroupedColumns
from owrcli.common.reporter import Reporter
from owrcli.common.spool import Shelf
from owrcli.common.text import counted
from owrcli.formats.arrow import from_codes, from_floats
from owrcli.recording.truth.matching import REASONS, Span, contrast
from owrcli.recording.truth.stored import StoredTruth

# A report lists this many outages, the longest.
_MOST_OUTAGES = 1_000


def headline_kind(run: Run) -> str | None:
    """Return the fullest kind of error that was measured, which stands for the whole run.

    The 3-D error is passed over if the height was given, or if it is not of all the rows.
    """
    lacks_height = run.fixed_height or run.measured.get("spatial") != run.measured.get("horizontal")
    of_fixes = ["horizontal"] if lacks_height else ["spatial", "horizontal"]
    for kind in (*KINDS_OF_RANGING, *of_fixes):
        if getattr(run.errors, kind):
            return kind
    return None


@dataclass(frozen=True, kw_only=True)
class RunFigures:
    """One file's figures, and its points on disk: one for each fix, difference or range."""

    run: Run
    tags: list[str]  # the names of the points' tag codes
    span: Span
    parts: Shelf[Any]  # of `Points`, a few whole tags in each
    rows: int  # in all the parts together
    sizes: dict[str, Sizes]  # by kind of error
    availability: Availability
    stop_names: Sequence[str] = ()  # of each row of the truth, if it is of stops with names
    statuses: list[str] = field(default_factory=list)  # the names of fixes' status codes
    left_out: LeftOutTally | None = None  # for fixes

    @property
    def headline(self) -> str | None:
        """The kind of error that stands for the run, if any was measured."""
        return headline_kind(self.run)

    @property
    def shown(self) -> Span:
        """The time that pictures show: the rows' own, and any in which a tag was not heard.

        It begins with the recording, from which findings count, unless that is much the same.
        """
        shown = self.span | Span.of(self.availability.unheard.time_s)
        start_s = self.availability.span.start_s
        return shown | Span(start_s, start_s) if shown.start_s - start_s >= 1 and shown else shown

    def sample(self, size: int) -> Points:
        """Return about this many of the points, or all if there are no more."""
        points: Points = sample(self.parts, size / self.rows)
        return points

    def errors_tables(self) -> Iterator[Any]:
        """Yield the matched rows, in the file's order."""
        for part in GroupedColumns((part.row // PART_ROWS, part) for part in self.parts):
            yield self._errors_table(take(part, np.argsort(part.row, kind="stable")))

    def _errors_table(self, points: Points) -> Any:
        error_m = points.position_m - points.truth_m
        lengths_m = dict(zip("xyz", points.position_m.T, strict=True))
        lengths_m |= {f"error_{axis}": error_m[:, n] for n, axis in enumerate("xyz")}
        lengths_m |= {kind: points.size_m(kind) for kind in self.sizes}
        table = pa.table(
            {"run": from_codes(np.zeros_like(points.tag), [self.run.name])}
            | points.blinks.columns(self.tags)
            | {name: from_floats(values_m) for name, values_m in lengths_m.items()}
        )
        if self.stop_names and isinstance(points, FixPoints):
            table = table.append_column("stop", pa.array(self.stop_names).take(points.stop))
        return table.filter(points.matched)


def with_distinct_names(runs: list[RunFigures], names: list[str]) -> list[RunFigures]:
    """Give the runs these names, with its number after each that shares its name with another."""
    renamed = []
    for number, (figures, name) in enumerate(zip(runs, names, strict=True), start=1):
        distinct = f"{name} ({number})" if names.count(name) > 1 else name
        renamed.append(replace(figures, run=replace(figures.run, name=distinct)))
    return renamed


class Tally:
    """Counts, part by part, what became of a file's blinks, and keeps the sizes of their errors.

    The caller adds the blinks that were not solved to `unsolved`, by their status.
    """

    def __init__(self, kinds: tuple[str, ...]) -> None:
        self.sizes = {kind: Sizes() for kind in kinds}
        self.span = Span()
        self.unsolved: Counter[str] = Counter()
        self._solved = 0
        self._by_reason = np.zeros(len(REASONS), dtype=int)

    def add(self, points: Points, solved: Bools, reason: Ints) -> None:
        """Count a part. `solved` and `reason` have an entry for each blink, not for each point."""
        self._solved += int(np.count_nonzero(solved))
        self._by_reason += np.bincount(reason[solved & (reason >= 0)], minlength=len(REASONS))
        self.span |= Span.of(points.time_s)
        for kind, sizes in self.sizes.items():
            sizes.add(points.size_m(kind))

    def errors(self) -> Errors:
        return Errors(**{kind: sizes.statistics() for kind, sizes in self.sizes.items()})

    def run(self, name: str, offset_s: float, time: Availability) -> Run:
        """Return the figures that fixes, differences and ranges all have."""
        by_reason = dict(zip(REASONS, self._by_reason.tolist(), strict=True))
        matched = by_reason.pop("matched")
        counts = Counts(
            frames=self._solved + self.unsolved.total(),
            solved=self._solved,
            matched=matched,
            unsolved={status: count for status, count in self.unsolved.most_common() if count},
            unmatched={reason: count for reason, count in by_reason.items() if count},
        )
        share_of_rows = counts.solved / counts.frames  # for stops that last no time
        outages = [outage for tag in time.by_tag.values() for outage in tag.outages]
        longest = nlargest(_MOST_OUTAGES, outages, key=lambda outage: outage.end - outage.start)
        return Run(
            name=name,
            counts=counts,
            availability=time.placed_s / time.present_s if time.present_s else share_of_rows,
            outages=sorted(longest, key=lambda outage: outage.start),
            measured={kind: sizes.count for kind, sizes in self.sizes.items() if sizes.count},
            errors=self.errors(),
            within={
                kind: sizes.shares_within() for kind, sizes in self.sizes.items() if sizes.count
            },
            time_offset=offset_s,
        )


def warn_if_few_matched(figures: RunFigures, truth: StoredTruth | None, reporter: Reporter) -> None:
    """Warn if under half of the solved rows have truth, with a remedy for the commonest reason.

    The rows between stops are expected to have none.
    """
    counts = figures.run.counts
    if truth is None or counts.matched >= counts.solved / 2:
        return
    if truth.form == "stops" and counts.matched:
        return
    remedies = {
        "outside_truth": " If the two clocks differ, give --time-offset.",
        "gap_in_truth": f" The truth has gaps over {truth.max_gap_s:.3g} s; --max-gap allows more.",
        "seq_not_in_truth": " Check the seq columns, or give --time-offset.",
    }
    commonest = max(counts.unmatched, key=lambda reason: counts.unmatched[reason])
    reporter.warn(
        "few_matched",
        f"{figures.run.name}: only {counts.matched:,} of {counted(counts.solved, 'solved row')} "
        f"matched {truth.file}. {contrast(figures.tags, figures.span, truth.tags, truth.span)}"
        + remedies.get(commonest, ""),
    )
