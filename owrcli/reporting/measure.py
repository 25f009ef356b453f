"""Measure one file of fixes against the truth."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from owrcli.common.arrays import Bools, Floats, Ints
from owrcli.common.context import Context
from owrcli.common.text import counted, naturally
from owrcli.files.anchors import Anchors
from owrcli.files.arrow import from_codes, from_floats
from owrcli.files.documents import optional
from owrcli.measurements.model import Epochs
from owrcli.reporting import statistics
from owrcli.reporting.blocked import find_blocked
from owrcli.reporting.document import RANGING, Counts, Group, Run
from owrcli.reporting.offset import find_offset
from owrcli.tracks.stored import OK, StoredFixes
from owrcli.truth.matching import REASONS, Matches, Truth

TimeOffset = float | Literal["auto"]

# No working UWB system is typically this far off.
_ANOTHER_FRAME_M = 5.0


@dataclass(frozen=True)
class Measured:
    """A run's figures, and the rows behind them: one a fix, or one a difference."""

    run: Run
    tags: list[str]
    blinks: Epochs
    position_m: Floats
    truth_m: Floats
    sizes_m: dict[str, Floats]

    @property
    def headline(self) -> tuple[str, Floats] | None:
        """The fullest kind of error that was measured."""
        kinds = [k for k in (*RANGING, "spatial", "horizontal") if getattr(self.run.errors, k)]
        return (kinds[0], self.sizes_m[kinds[0]]) if kinds else None

    def errors_table(self) -> Any:
        error_m = self.position_m - self.truth_m
        numbers = dict(zip("xyz", self.position_m.T, strict=True))
        numbers |= {f"error_{axis}": error_m[:, n] for n, axis in enumerate("xyz")}
        table = pa.table(
            {"run": from_codes(0 * self.blinks.tag, [self.run.name])}
            | self.blinks.columns(self.tags)
            | {name: from_floats(values) for name, values in (numbers | self.sizes_m).items()}
        )
        return table.filter(~np.isnan(next(iter(self.sizes_m.values()))))


def match_truth(
    blinks: Epochs, tags: list[str], truth: Truth | None, offset_s: float, context: Context
) -> Matches:
    if truth is None:
        nothing = np.zeros(len(blinks), dtype=int)
        return Matches(np.full((len(blinks), 3), np.nan), nothing - 1, nothing)
    coded = Epochs(truth.codes(tags, blinks.tag, context), blinks.seq, blinks.time_s + offset_s)
    return truth.match(coded, context)


def count_rows(solved: Bools, unsolved: dict[str, int], reason: Ints) -> Counts:
    reasons = np.bincount(reason[solved & (reason >= 0)], minlength=len(REASONS))
    unmatched = {name: int(n) for name, n in zip(REASONS[1:], reasons[1:], strict=True) if n}
    unsolved = {name: n for name, n in sorted(unsolved.items(), key=lambda item: -item[1]) if n}
    return Counts(len(solved), int(solved.sum()), int(reasons[0]), unsolved, unmatched)


def explain_misses(
    run: Run, blinks: Epochs, tags: list[str], truth: Truth | None, context: Context
) -> None:
    counts = run.counts
    if truth is None or counts.matched >= counts.solved / 2 or counts.solved == 0:
        return
    remedies = {
        "outside_truth": " If the two clocks differ, give --time-offset.",
        "gap_in_truth": f" The truth has gaps over {truth.max_gap_s:.3g} s; --max-gap allows more.",
        "seq_not_in_truth": " Check the seq columns, or give --time-offset.",
    }
    context.warn(
        "few_matched",
        f"{run.name}: only {counts.matched:,} of {counted(counts.solved, 'solved blink')} matched "
        f"{truth.file}. {truth.contrast(tags, blinks)}"
        + remedies.get(max(counts.unmatched, key=counts.unmatched.__getitem__), ""),
    )


def measure_fixes(
    stored: StoredFixes,
    truth: Truth | None,
    anchors: Anchors | None,
    offset: TimeOffset,
    context: Context,
) -> Measured:
    fixes, tags = stored.rows, stored.tags
    if offset == "auto":
        assert truth  # checked by the caller
        coded = replace(fixes.blinks, tag=truth.codes(tags, fixes.tag, context))
        offset = find_offset(coded, fixes.position_m, truth, context)
    matches, solved = match_truth(fixes.blinks, tags, truth, offset, context), fixes.status == OK
    error_m = fixes.position_m - matches.position_m
    sizes_m, errors = statistics.sizes_m(error_m), statistics.errors_of(error_m)
    unsolved = np.bincount(fixes.status[~solved], minlength=len(stored.statuses)).tolist()

    def group(tag: str, rows: Ints) -> Group:
        return statistics.group_of(tag, fixes.position_m[rows], error_m[rows])

    by_tag = statistics.members(fixes.tag, np.ones(len(solved), dtype=bool))
    stops = []
    if truth and truth.form == "stops":
        places, by_stop = truth.places, statistics.members(matches.row, matches.reason == 0)
        for row in np.flatnonzero(
            np.isin(places.tag, truth.codes(tags, np.arange(len(tags)), context))
        ):
            found = group(
                (truth.tags or tags)[places.tag[row]], by_stop.get(int(row), np.zeros(0, dtype=int))
            )
            place = [optional(value) for value in places.position_m[row]]
            start_s, end_s = float(places.time_s[row]), float(places.end_s[row])
            stops.append(replace(found, start=start_s, end=end_s, truth=place))
    run = Run(
        name=stored.file,
        counts=count_rows(
            solved, dict(zip(stored.statuses, unsolved, strict=True)), matches.reason
        ),
        availability=float(solved.mean()),
        errors=errors,
        percentiles=statistics.percentiles(errors),
        axes=statistics.axes_of(error_m, fixes.sigma_m),
        within=statistics.shares_within(sizes_m),
        tags={
            tags[n]: group(tags[n], by_tag[n])
            for n in sorted(by_tag, key=lambda n: naturally(tags[n]))
        },
        stops=stops,
        anchors=find_blocked(stored, anchors).figures,
        time_offset=offset,
    )
    explain_misses(run, fixes.blinks, tags, truth, context)
    if truth and errors.horizontal and errors.horizontal.p50 > _ANOTHER_FRAME_M:
        context.warn(
            "far_from_truth",
            f"{run.name}: half the fixes are over {errors.horizontal.p50:,.0f} m from "
            f"{truth.file}. Check that it is in metres, on the same axes and clock.",
        )
    if errors.spatial and (flat := int(np.count_nonzero(np.isnan(error_m).sum(axis=1) == 1))):
        context.warn(
            "no_height",
            f"{run.name}: {counted(flat, 'matched fix')} had no z, in the fix "
            "or the truth, and count in the horizontal figures only.",
        )
    return Measured(run, tags, fixes.blinks, fixes.position_m, matches.position_m, sizes_m)
