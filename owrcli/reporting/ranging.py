"""The paper's ranging error: each difference, or range, against the one that the truth implies."""

import numpy as np

from owrcli.common.arrays import Floats, Ints, group_mean, group_numbers, group_sum, take
from owrcli.common.context import Context
from owrcli.common.graph import components, solve_levels
from owrcli.errors import OwrError
from owrcli.measurements.differences import StoredDifferences
from owrcli.measurements.model import Epochs
from owrcli.measurements.ranges import StoredRanges
from owrcli.reporting import statistics
from owrcli.reporting.document import AnchorFigures, Errors, Run
from owrcli.reporting.measure import Measured, TimeOffset, count_rows, explain_misses, match_truth
from owrcli.truth.matching import Truth


def measure_ranging(
    stored: StoredDifferences | StoredRanges,
    truth: Truth | None,
    offset: TimeOffset,
    context: Context,
) -> Measured:
    if offset == "auto":
        raise OwrError(
            "--time-offset auto needs fixes. Find it with those, and give it in seconds."
        )
    (rows, first), anchors, tags = stored.everything(), stored.anchors, stored.names
    blink, value_m = group_numbers(first), rows[stored.value]
    every = Epochs(rows["tag"], rows["seq"], rows["time"])
    blinks = take(every, first)
    matches = match_truth(blinks, tags, truth, offset, context)
    if truth and np.isnan(matches.position_m[matches.reason == 0]).any():
        raise OwrError(f"{truth.file} has no z, which ranging errors need. Add it.")
    true_m = matches.position_m[blink]
    ends = np.minimum([rows[end] for end in stored.ends], len(anchors.ids) - 1)
    distance_m = np.linalg.norm(true_m - anchors.position_m[ends], axis=2)
    error_m = value_m - distance_m[0] + distance_m[1:].sum(axis=0)
    solved, known = group_sum(blink, ~np.isnan(value_m), len(blinks)) > 0, ~np.isnan(error_m)
    sizes_m = {stored.value: np.abs(error_m)}
    lacking = {"no_pair" if len(ends) > 1 else "no_range": int(np.count_nonzero(~solved))}
    run = Run(
        name=stored.file,
        counts=count_rows(solved, lacking, matches.reason),
        availability=float(solved.mean()),
        errors=Errors(**{stored.value: statistics.summarise(sizes_m[stored.value])}),
        within=statistics.shares_within(sizes_m),
        anchors=_anchor_errors(ends[:, known], error_m[known], anchors.ids),
        time_offset=offset,
    )
    explain_misses(run, blinks, tags, truth, context)
    return Measured(run, tags, every, np.full(true_m.shape, np.nan), true_m, sizes_m)


def _anchor_errors(ends: Ints, error_m: Floats, ids: list[str]) -> dict[str, AnchorFigures]:
    """`ends` has a row of anchors, and for differences a row of references."""
    if len(error_m) == 0:
        return {}
    size, head, tail = len(ids), ends[0], ends[-1]
    count = np.bincount(ends.ravel(), minlength=size)
    if len(ends) == 1:
        bias_m = group_mean(head, error_m, size)
    else:
        bias_m = solve_levels(tail, head, error_m, np.ones(len(tail)), components(tail, head, size))
        bias_m -= np.median(bias_m[count > 0])
    left_m = error_m - bias_m[head] + bias_m[ends[1:]].sum(axis=0)
    spread_m = np.sqrt(group_mean(ends.ravel(), np.tile(left_m**2, len(ends)), size))
    return {
        ids[n]: AnchorFigures(
            differences=int(count[n]), bias=float(bias_m[n]), spread=float(spread_m[n])
        )
        for n in np.flatnonzero(count)
    }
