"""Measure one file of fixes against the truth."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np

from owrcli.assessment.reporting import explanations
from owrcli.assessment.reporting.alignment import Align, angles_deg, fit_frame
from owrcli.assessment.reporting.blocked import Blocked
from owrcli.assessment.reporting.document import Alignment, Axis, Errors, Group
from owrcli.assessment.reporting.groups import group_of
from owrcli.assessment.reporting.measured import RunFigures, Tally, explain_misses
from owrcli.assessment.reporting.offset import OffsetSearch, find_offset
from owrcli.assessment.reporting.points import KINDS_OF_FIX, FixPoints, Matcher, move, moved, sample
from owrcli.common.arrays import Floats, split_by
from owrcli.common.reporter import Reporter
from owrcli.common.spool import Shelf
from owrcli.common.text import counted, naturally
from owrcli.estimation.tracks.stored import OK, StoredFixes
from owrcli.formats.anchors import Anchors
from owrcli.formats.arrow import MISSING
from owrcli.formats.documents import optional
from owrcli.recording.truth.matching import MATCHED, Truth
from owrcli.recording.truth.stored import StoredTruth

TimeOffset = float | Literal["auto"]

# ISO/IEC 18305's names for the median and the 95th percentile.
_NAMES = {"horizontal": ("cep", "ce95"), "vertical": ("vep", "ve95"), "spatial": ("sep", "se95")}
# A normal error is within this many sigmas 95% of the time.
_SIGMAS_95 = 1.96


def measure_fixes(
    stored: StoredFixes,
    truth: StoredTruth | None,
    anchors: Anchors | None,
    offset: TimeOffset,
    align: Align | None,
    reporter: Reporter,
) -> RunFigures:
    matcher, name = Matcher(stored.tags, truth, reporter), stored.file
    offset_s = find_offset(stored, matcher, align, reporter) if offset == "auto" else offset
    parts, alignment = Shelf.of(matcher.points(stored, offset_s)), None
    some = sample(parts, explanations.SAMPLE / stored.rows)
    stops = truth.whole() if truth and truth.form == "stops" else None
    if align:
        turn, shift_m = fit_frame(parts, align, name, reporter)
        before = Tally(KINDS_OF_FIX)
        for points in parts:
            before.add(points, points.status == OK, points.reason)
        alignment = Alignment(
            align, turn.tolist(), shift_m.tolist(), *angles_deg(turn), before.errors()
        )
        parts = Shelf.of(moved(points, turn, shift_m) for points in parts)
        if stops:
            places = replace(stops.places, position_m=move(stops.places.position_m, turn, shift_m))
            stops = replace(stops, places=places)

    tally, blocked, sums = Tally(KINDS_OF_FIX), Blocked(stored, anchors), np.zeros((5, 3))
    tags, by_stop = dict[str, Group](), dict[int, Group]()
    for points in parts:
        tally.add(points, points.status == OK, points.reason)
        unsolved = np.bincount(points.status[points.status != OK]).tolist()
        tally.unsolved.update(dict(zip(stored.statuses, unsolved, strict=False)))
        blocked.add(points)
        sums += _axis_sums(points)
        for rows in split_by(points.tag):
            tag = stored.tags[points.tag[rows[0]]]
            tags[tag] = group_of(tag, points, rows, may_move=True)
        by_stop |= _stops(stops, points, matcher, stored.tags) if stops else {}
    run = tally.run(name, offset_s)
    run = replace(
        run,
        counts=replace(run.counts, horizontal=stored.horizontal),
        fixed_height=stored.fixed_height,
        percentiles=_percentiles(run.errors),
        axes=dict(_axes(sums)),
        tags={tag: tags[tag] for tag in sorted(tags, key=naturally)},
        stops=[by_stop[row] for row in sorted(by_stop)],
        anchors=blocked.figures(run.counts.solved),
        alignment=alignment,
    )
    measured_run = RunFigures(
        run, stored.tags, tally.span, parts, stored.rows, tally.sizes, stored.statuses, blocked
    )
    explain_misses(measured_run, truth, reporter)
    if truth:
        by_time = truth.form != "seq" or (some.seq == MISSING).all()
        search = OffsetSearch.of(stored, matcher) if by_time and offset != "auto" else None
        given = explanations.Settings(truth.frame, offset_s, align)
        explanations.explain(name, some, search, given, reporter)
    if run.errors.spatial and (flat := run.counts.matched - tally.sizes["spatial"].count):
        reporter.warn(
            "no_height",
            f"{name}: {counted(flat, 'matched fix')} had no z, in the fix or the truth, and count "
            "in the horizontal figures only.",
        )
    return measured_run


def _percentiles(errors: Errors) -> dict[str, float]:
    named: dict[str, float] = {}
    for kind, (median, high) in _NAMES.items():
        if found := getattr(errors, kind):
            named |= {median: found.p50, high: found.p95}
    return named


def _axis_sums(points: FixPoints) -> Floats:
    """By axis: the errors' count, sum and sum of squares; those with a sigma, and within it."""
    known, error_m = ~np.isnan(points.error_m), np.nan_to_num(points.error_m)
    stated = known & points.has_sigma
    inside = stated & (np.abs(error_m) <= _SIGMAS_95 * points.sigma_m)
    return np.array([np.ones(len(known)) @ v for v in (known, error_m, error_m**2, stated, inside)])


def _axes(sums: Floats) -> Iterator[tuple[str, Axis]]:
    for name, (count, sum_m, sum_m2, stated, inside) in zip("xyz", sums.T.tolist(), strict=True):
        if count:
            spread_m = max(sum_m2 / count - (sum_m / count) ** 2, 0) ** 0.5
            yield name, Axis(sum_m / count, spread_m, inside / stated if stated else None)


def _stops(truth: Truth, points: FixPoints, matcher: Matcher, tags: list[str]) -> dict[int, Group]:
    """Return a group for each stop of these points' tags, by its row of the truth."""
    places, matched = truth.places, np.flatnonzero(points.reason == MATCHED)
    parts = split_by(points.stop[matched]) if len(matched) else []
    members = {points.stop[matched[rows[0]]]: matched[rows] for rows in parts}
    return {
        int(row): replace(
            group_of(
                (truth.tags or tags)[places.tag[row]], points, members.get(row, matched[:0]), False
            ),
            start=float(places.time_s[row]),
            end=float(places.end_s[row]),
            truth=[optional(value) for value in places.position_m[row]],
        )
        for row in np.flatnonzero(np.isin(places.tag, matcher.code[points.tag]))
    }
