"""Measure one file of fixes against the truth."""

from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Literal

import numpy as np

from owrcli.assessment.reporting.alignment import Align, RigidMotion, fit_frame
from owrcli.assessment.reporting.availability import Availability, Scope, measure_availability
from owrcli.assessment.reporting.document import KINDS_OF_FIX, Alignment, Axis, Errors, Group
from owrcli.assessment.reporting.explanations import SAMPLE_FIXES, TruthSettings, explain_errors
from owrcli.assessment.reporting.figures import RunFigures, Tally, warn_if_few_matched
from owrcli.assessment.reporting.groups import empty_group, implied_errors, tag_groups
from owrcli.assessment.reporting.heading import HeadingTally
from owrcli.assessment.reporting.left_out import LeftOutTally
from owrcli.assessment.reporting.offset import OffsetSearch, find_offset
from owrcli.assessment.reporting.points import FixPoints, Matcher, sample
from owrcli.assessment.reporting.presence import Reports
from owrcli.assessment.reporting.sizes import SIGMAS_95
from owrcli.assessment.reporting.stops import stop_groups, stop_names
from owrcli.common.reporter import Reporter
from owrcli.common.spool import Shelf
from owrcli.common.text import counted, naturally
from owrcli.estimation.tracks.stored import OK, StoredFixes
from owrcli.formats.anchors import Anchors
from owrcli.formats.arrow import MISSING
from owrcli.recording.truth.matching import Span
from owrcli.recording.truth.stored import StoredTruth

TimeOffset = float | Literal["auto"]

# ISO/IEC 18305's names for the median and the 95th percentile.
_PERCENTILE_NAMES = {
    "horizontal": ("cep", "ce95"),
    "vertical": ("vep", "ve95"),
    "spatial": ("sep", "se95"),
}


def measure_fixes(
    stored: StoredFixes,
    truth: StoredTruth | None,
    anchors: Anchors | None,
    offset: TimeOffset,
    align: Align | None,
    scope: Scope,
    reporter: Reporter,
) -> RunFigures:
    """Match the fixes to the truth, align that if asked to, and sum up the errors."""
    name = stored.file
    matcher = Matcher(stored.tags, truth, reporter)
    offset_s = find_offset(stored, matcher, align, reporter) if offset == "auto" else offset
    parts = Shelf.of(matcher.points(stored, offset_s))
    unaligned_sample = sample(parts, SAMPLE_FIXES / stored.rows)
    stops = truth.whole() if truth and truth.form == "stops" else None

    reports = (_reports(part) for part in parts)
    span = reduce(or_, (Span.of(part.time_s) for part in parts))
    time = measure_availability(reports, stored.tags, span, matcher, offset_s, scope)

    alignment = None
    if align:
        motion = fit_frame(parts, align, name, reporter)
        alignment = _alignment(align, motion, parts)
        parts = Shelf.of(_aligned(part, motion) for part in parts)
        if stops:
            places = replace(stops.places, position_m=motion.applied(stops.places.position_m))
            stops = replace(stops, places=places)
        place_m = np.pad(time.unheard.place_m, ((0, 0), (0, 1)))
        time = replace(time, unheard=replace(time.unheard, place_m=motion.applied(place_m)[:, :2]))

    figures = _sum_up(stored, parts, time, matcher, anchors, offset_s, reporter)
    run = replace(figures.run, alignment=alignment)
    if truth and stops:
        run = replace(run, stops=stop_groups(parts, stored.tags, stops, matcher, time, offset_s))
        figures = replace(figures, stop_names=stop_names(stops, truth.stop_names))
    if not run.counts.matched:
        run = replace(run, estimated=implied_errors(unaligned_sample))
    figures = replace(figures, run=run)

    warn_if_few_matched(figures, truth, reporter)
    if truth:
        matched_by_time = truth.form != "seq" or (unaligned_sample.seq == MISSING).all()
        search = OffsetSearch.of(stored, matcher) if matched_by_time and offset != "auto" else None
        given = TruthSettings(truth.frame, offset_s, align)
        are_surveyed = truth.form in ("stops", "still")
        explain_errors(name, unaligned_sample, search, given, are_surveyed, reporter)
    _warn_if_some_lack_height(figures, reporter)
    return figures


def _reports(points: FixPoints) -> Reports:
    placed = points.status == OK
    return Reports(points.tag, points.seq, points.time_s, placed, points.position_m[:, :2])


def _aligned(points: FixPoints, motion: RigidMotion) -> FixPoints:
    true_yaw_rad = points.true_yaw_rad + np.radians(motion.turn_deg)
    return replace(points, truth_m=motion.applied(points.truth_m), true_yaw_rad=true_yaw_rad)


def _alignment(kind: Align, motion: RigidMotion, unaligned: Shelf[FixPoints]) -> Alignment:
    """Return what the report says of a motion, with the errors that there were before it."""
    before = Tally(KINDS_OF_FIX)
    for points in unaligned:
        before.add(points, points.status == OK, points.reason)
    return Alignment(
        kind=kind,
        rotation=motion.rotation.tolist(),
        translation=motion.translation_m.tolist(),
        turn_deg=motion.turn_deg,
        tilt_deg=motion.tilt_deg,
        before=before.errors(),
    )


def _sum_up(
    stored: StoredFixes,
    parts: Shelf[FixPoints],
    time: Availability,
    matcher: Matcher,
    anchors: Anchors | None,
    offset_s: float,
    reporter: Reporter,
) -> RunFigures:
    """Take a run's figures in one pass over its parts, each of which holds whole tags."""
    tally = Tally(KINDS_OF_FIX)
    left_out = LeftOutTally(stored, anchors)
    axis_tally = _AxisTally()
    heading_tally = HeadingTally()
    by_tag: dict[str, Group] = {}
    for points in parts:
        solved = points.status == OK
        tally.add(points, solved, points.reason)
        for status, count in enumerate(np.bincount(points.status[~solved]).tolist()):
            tally.unsolved[stored.statuses[status]] += count
        left_out.add(points)
        axis_tally.add(points)
        heading_tally.add(points)
        by_tag |= tag_groups(points, stored.tags)
    by_tag = {
        name: replace(by_tag.get(name) or empty_group(name), availability=own.availability)
        for name, own in time.by_tag.items()
    }

    run = tally.run(stored.file, offset_s, time)
    run = replace(
        run,
        counts=replace(run.counts, horizontal=stored.horizontal),
        fixed_height=stored.fixed_height,
        percentiles=_percentiles(run.errors),
        axes=axis_tally.figures(),
        heading=heading_tally.figures(stored.file, reporter),
        tags={tag: by_tag[tag] for tag in sorted(by_tag, key=naturally)},
        anchors=left_out.figures(run.counts.solved),
    )
    return RunFigures(
        run=run,
        tags=stored.tags,
        span=tally.span,
        parts=parts,
        rows=stored.rows,
        sizes=tally.sizes,
        availability=time,
        statuses=stored.statuses,
        left_out=left_out,
    )


class _AxisTally:
    """Sums up the signed errors, part by part. Each array has an entry for x, y and z."""

    def __init__(self) -> None:
        self._count = np.zeros(3, dtype=int)
        self._sum_m = np.zeros(3)
        self._sum_m2 = np.zeros(3)
        self._with_sigma = np.zeros(3, dtype=int)
        self._within_bound = np.zeros(3, dtype=int)

    def add(self, points: FixPoints) -> None:
        known = ~np.isnan(points.error_m)
        error_m = np.nan_to_num(points.error_m)
        with_sigma = known & points.has_sigma
        within_bound = with_sigma & (np.abs(error_m) <= SIGMAS_95 * points.sigma_m)
        ones = np.ones(len(error_m))
        self._sum_m += ones @ error_m
        self._sum_m2 += ones @ error_m**2
        self._count += np.count_nonzero(known, axis=0)
        self._with_sigma += np.count_nonzero(with_sigma, axis=0)
        self._within_bound += np.count_nonzero(within_bound, axis=0)

    def figures(self) -> dict[str, Axis]:
        """Return the figures of each axis on which any error was measured."""
        return {name: self._axis(axis) for axis, name in enumerate("xyz") if self._count[axis]}

    def _axis(self, axis: int) -> Axis:
        bias_m = float(self._sum_m[axis] / self._count[axis])
        mean_square_m2 = float(self._sum_m2[axis] / self._count[axis])
        with_sigma = self._with_sigma[axis]
        return Axis(
            bias=bias_m,
            spread=max(mean_square_m2 - bias_m**2, 0) ** 0.5,
            within_sigma=float(self._within_bound[axis] / with_sigma) if with_sigma else None,
        )


def _percentiles(errors: Errors) -> dict[str, float]:
    percentiles_m = {}
    for kind, (p50_name, p95_name) in _PERCENTILE_NAMES.items():
        if statistics := getattr(errors, kind):
            percentiles_m[p50_name] = statistics.p50
            percentiles_m[p95_name] = statistics.p95
    return percentiles_m


def _warn_if_some_lack_height(figures: RunFigures, reporter: Reporter) -> None:
    run = figures.run
    without_z = run.counts.matched - figures.sizes["spatial"].count
    if run.errors.spatial and without_z:
        reporter.warn(
            "no_height",
            f"{run.name}: {counted(without_z, 'matched fix')} had no z, in the fix or the truth, "
            "and count in the horizontal figures only.",
        )
