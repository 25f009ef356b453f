"""The paper's ranging error: each difference, or range, against the one that the truth implies.

    error = range - |p - anchor|
    error = difference - (|p - anchor| - |p - reference|)

Here p is where the tag really was.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from owrcli.assessment.reporting.availability import Scope, measure_availability
from owrcli.assessment.reporting.document import AnchorFigures
from owrcli.assessment.reporting.figures import RunFigures, Tally, warn_if_few_matched
from owrcli.assessment.reporting.points import Matcher, RangingPoints
from owrcli.assessment.reporting.presence import Reports
from owrcli.common.arrays import Floats, Ints, Records, group_numbers, group_sum, take
from owrcli.common.graph import components, solve_levels
from owrcli.common.grouped import GroupedColumns
from owrcli.common.reporter import Reporter
from owrcli.common.spool import Shelf
from owrcli.errors import OwrError
from owrcli.formats.anchors import Anchors
from owrcli.recording.measurements.differences import StoredDifferences
from owrcli.recording.measurements.model import Epochs
from owrcli.recording.measurements.ranges import StoredRanges
from owrcli.recording.truth.matching import MATCHED, Matches
from owrcli.recording.truth.stored import StoredTruth


def measure_ranging(
    stored: StoredDifferences | StoredRanges,
    truth: StoredTruth | None,
    offset_s: float,
    scope: Scope,
    reporter: Reporter,
) -> RunFigures:
    """Match each difference or range to the truth, and sum up the errors, also by anchor."""
    anchors = stored.anchors
    are_differences = isinstance(stored, StoredDifferences)
    unsolved_status = "no_pair" if are_differences else "no_range"
    matcher = Matcher(stored.names, truth, reporter)
    tally = Tally((stored.value,))
    pair_tally = _PairTally(anchors.ids, are_differences)
    parts: Shelf[RangingPoints] = Shelf()
    reports: Shelf[Reports] = Shelf()
    rows_done = 0
    for records in _by_tag(stored):
        rows, starts_blink = stored.as_epochs(records)
        blink = group_numbers(starts_blink)
        value_m = rows[stored.value]
        epochs = Epochs(rows["tag"], rows["seq"], rows["time"])
        blinks = take(epochs, starts_blink)
        matches = matcher.match(blinks, offset_s)
        if truth:
            matches = _with_heights(matches, truth.file, anchors)
        true_m = matches.position_m[blink]

        # `ends` is [end, row]: each row's anchor, and then for a difference its reference.
        ends = np.minimum([rows[end] for end in stored.ends], len(anchors.ids) - 1).astype(int)
        distance_m = np.linalg.norm(true_m - anchors.position_m[ends], axis=2)
        error_m = value_m - distance_m[0]
        if are_differences:
            error_m += distance_m[1]

        points = RangingPoints(
            row=rows_done + np.arange(len(rows)),
            tag=epochs.tag,
            seq=epochs.seq,
            time_s=epochs.time_s,
            truth_m=true_m,
            error_m=error_m,
        )
        parts.append(points)
        rows_done += len(rows)
        solved = group_sum(blink, ~np.isnan(value_m), 0) > 0
        tally.add(points, solved, matches.reason)
        reports.append(Reports(**vars(blinks), placed=solved, place_m=matches.position_m[:, :2]))
        tally.unsolved[unsolved_status] += int(np.count_nonzero(~solved))
        pair_tally.add(ends[0], ends[-1], error_m)

    time = measure_availability(reports, stored.names, tally.span, matcher, offset_s, scope)
    run = tally.run(stored.file, offset_s, time)
    figures = RunFigures(
        run=replace(run, table=f"{stored.value}s", anchors=pair_tally.figures()),
        tags=stored.names,
        span=tally.span,
        parts=parts,
        rows=rows_done,
        sizes=tally.sizes,
        availability=time,
    )
    warn_if_few_matched(figures, truth, reporter)
    return figures


@dataclass(frozen=True)
class _Rows:
    """Records as the one column of a dataclass, which is what `GroupedColumns` keeps."""

    records: Records


def _by_tag(stored: StoredDifferences | StoredRanges) -> Iterator[Records]:
    """Yield the records, which are stored by time, a few whole tags at once."""
    by_time = (stored.spool.read(window.start, window.end) for window in stored.windows)
    for part in GroupedColumns((records["tag"], _Rows(records)) for records in by_time):
        yield part.records


def _with_heights(matches: Matches, file: str, anchors: Anchors) -> Matches:
    """Put truth that has no z at 0 if all the anchors are there, and else refuse it."""
    lacks_z = np.isnan(matches.position_m[:, 2]) & (matches.reason == MATCHED)
    if not lacks_z.any():
        return matches
    if anchors.position_m[:, 2].any():
        raise OwrError(f"{file} has no z, which ranging errors need. Add it.")
    position_m = matches.position_m.copy()
    position_m[lacks_z, 2] = 0
    return replace(matches, position_m=position_m)


class _PairTally:
    """Sums up errors by pair of anchor and reference. For a range, both are its one anchor."""

    def __init__(self, ids: list[str], are_differences: bool) -> None:
        self._ids = ids
        self._are_differences = are_differences
        self._count = np.zeros(len(ids) ** 2)
        self._sum_m = np.zeros(len(ids) ** 2)
        self._sum_m2 = np.zeros(len(ids) ** 2)

    def add(self, anchor: Ints, reference: Ints, error_m: Floats) -> None:
        known = ~np.isnan(error_m)
        pair = (anchor * len(self._ids) + reference)[known]
        pairs = len(self._count)
        self._count += np.bincount(pair, minlength=pairs)
        self._sum_m += group_sum(pair, error_m[known], pairs)
        self._sum_m2 += group_sum(pair, error_m[known] ** 2, pairs)

    def figures(self) -> dict[str, AnchorFigures]:
        """Return each anchor's bias, and the spread of its errors once the biases are off.

        Differences show only bias[anchor] - bias[reference], so the median bias is taken as zero.
        """
        size = len(self._ids)
        pairs = np.flatnonzero(self._count)
        if len(pairs) == 0:
            return {}
        anchor, reference = np.divmod(pairs, size)
        count = self._count[pairs]
        sum_m = self._sum_m[pairs]
        sum_m2 = self._sum_m2[pairs]
        ends = [anchor, reference] if self._are_differences else [anchor]

        def by_anchor(of_pair: Floats) -> Floats:
            return group_sum(np.concatenate(ends), np.tile(of_pair, len(ends)), size)

        total = by_anchor(count)
        if self._are_differences:
            component = components(reference, anchor, size)
            bias_m = solve_levels(reference, anchor, sum_m / count, count, component)
            bias_m -= np.median(bias_m[total > 0])
            fitted_m = bias_m[anchor] - bias_m[reference]
        else:
            bias_m = by_anchor(sum_m) / np.maximum(total, 1)
            fitted_m = bias_m[anchor]
        # sum (e - f)^2 = sum e^2 - 2 f sum e + n f^2
        residual_m2 = np.maximum(sum_m2 - 2 * fitted_m * sum_m + count * fitted_m**2, 0)
        spread_m = np.sqrt(by_anchor(residual_m2) / np.maximum(total, 1))
        return {
            self._ids[n]: AnchorFigures(
                differences=int(total[n]), bias=float(bias_m[n]), spread=float(spread_m[n])
            )
            for n in np.flatnonzero(total)
        }
