"""The paper's ranging error: each difference, or range, against the one that the truth implies."""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.assessment.reporting.document import AnchorFigures
from owrcli.assessment.reporting.measured import RunFigures, Tally, explain_misses
from owrcli.assessment.reporting.points import Matcher, RangingPoints
from owrcli.common.arrays import Floats, Records, group_numbers, group_sum, take
from owrcli.common.graph import components, solve_levels
from owrcli.common.grouped import GroupedColumns
from owrcli.common.reporter import Reporter
from owrcli.common.spool import Shelf
from owrcli.errors import OwrError
from owrcli.recording.measurements.differences import StoredDifferences
from owrcli.recording.measurements.model import Epochs
from owrcli.recording.measurements.ranges import StoredRanges
from owrcli.recording.truth.matching import MATCHED
from owrcli.recording.truth.stored import StoredTruth


@dataclass(frozen=True)
class _Rows:
    records: Records


def measure_ranging(
    stored: StoredDifferences | StoredRanges,
    truth: StoredTruth | None,
    offset_s: float,
    reporter: Reporter,
) -> RunFigures:
    anchors, size, done = stored.anchors, len(stored.anchors.ids), 0
    matcher, tally = Matcher(stored.names, truth, reporter), Tally((stored.value,))
    parts, sums = Shelf[RangingPoints](), np.zeros((3, size * size))
    by_time = (stored.spool.read(window.start, window.end) for window in stored.windows)
    for part in GroupedColumns((records["tag"], _Rows(records)) for records in by_time):
        rows, first = stored.as_epochs(part.records)
        blink, value_m = group_numbers(first), rows[stored.value]
        every = Epochs(rows["tag"], rows["seq"], rows["time"])
        matches = matcher.match(take(every, first), offset_s)
        true_m = matches.position_m[blink]
        if truth and (flat := np.isnan(true_m[:, 2]) & (matches.reason[blink] == MATCHED)).any():
            if anchors.position_m[:, 2].any():
                raise OwrError(f"{truth.file} has no z, which ranging errors need. Add it.")
            true_m[flat, 2] = 0  # a site in one plane
        ends = np.minimum([rows[end] for end in stored.ends], size - 1).astype(int)
        distance_m = np.linalg.norm(true_m - anchors.position_m[ends], axis=2)
        error_m = value_m - distance_m[0] + distance_m[1:].sum(axis=0)
        row, done = done + np.arange(len(rows)), done + len(rows)
        parts.append(
            points := RangingPoints(row, every.tag, every.seq, every.time_s, true_m, error_m)
        )
        solved, known = group_sum(blink, ~np.isnan(value_m), 0) > 0, ~np.isnan(error_m)
        tally.add(points, solved, matches.reason)
        tally.unsolved["no_pair" if len(ends) > 1 else "no_range"] += int(np.sum(~solved))
        pair = (ends[0] * size + ends[-1])[known]
        sums += [group_sum(pair, error_m[known] ** power, size * size) for power in range(3)]
    run = tally.run(stored.file, offset_s)
    run = replace(
        run,
        table=f"{stored.value}s",
        anchors=_anchor_errors(sums, anchors.ids, len(stored.ends) > 1),
    )
    measured_run = RunFigures(run, stored.names, tally.span, parts, done, tally.sizes)
    explain_misses(measured_run, truth, reporter)
    return measured_run


def _anchor_errors(sums: Floats, ids: list[str], paired: bool) -> dict[str, AnchorFigures]:
    """`sums` has the errors' count, sum and sum of squares, by anchor and then reference."""
    size, pairs = len(ids), np.flatnonzero(sums[0])
    if len(pairs) == 0:
        return {}
    (head, tail), (count, sum_m, sum_m2) = np.divmod(pairs, size), sums[:, pairs]
    ends = np.concatenate([head, tail][: 1 + paired])
    total = group_sum(ends, np.tile(count, 1 + paired), size)
    if paired:
        bias_m = solve_levels(tail, head, sum_m / count, count, components(tail, head, size))
        bias_m -= np.median(bias_m[total > 0])
    else:
        bias_m = group_sum(head, sum_m, size) / np.maximum(total, 1)
    fitted_m = bias_m[head] - paired * bias_m[tail]
    left_m2 = np.maximum(sum_m2 - 2 * fitted_m * sum_m + count * fitted_m**2, 0)
    spread_m = np.sqrt(group_sum(ends, np.tile(left_m2, 1 + paired), size) / np.maximum(total, 1))
    return {
        ids[n]: AnchorFigures(
            differences=int(total[n]), bias=float(bias_m[n]), spread=float(spread_m[n])
        )
        for n in np.flatnonzero(total)
    }
