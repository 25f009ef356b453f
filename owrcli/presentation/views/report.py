"""A report, for people. The terminal shows it as one sheet, and the page takes it part by part."""

import numpy as np

from owrcli.assessment.reporting.document import (
    KINDS,
    LABELS,
    STATISTICS,
    AnchorFigures,
    Group,
    Heading,
    Report,
    Run,
)
from owrcli.assessment.reporting.figures import RunFigures
from owrcli.assessment.reporting.left_out import often_blocked
from owrcli.assessment.reporting.sizes import WITHIN_M, Sizes
from owrcli.assessment.reporting.stops import stop_label
from owrcli.common.text import counted
from owrcli.presentation.views.answer import (
    add_first_findings,
    add_other_findings,
    nothing_found,
    row_noun,
)
from owrcli.presentation.views.comparison import add_comparison
from owrcli.presentation.views.sheet import Sheet, coordinate, number, percent
from owrcli.presentation.views.unit import Unit
from owrcli.presentation.views.verdict import accuracy, add_limits, headline, run_names

# The verdict tells of this many runs. The table that compares them has all.
_MOST_RUNS_IN_VERDICT = 3
# A short answer says what was learnt of this many vehicles' odometry.
_MOST_VEHICLES = 2
# The histogram cuts the errors up to this quantile into at most this many bins.
_HISTOGRAM_QUANTILE = 0.99
_MOST_BINS = 10
# Keeps the bins from having no width where all errors are 0. It is in the report's unit.
_LEAST_BIN_WIDTH = 1e-4
# In characters.
_LONGEST_BAR = 48

# The headers over `_count_cells` and `_error_cells`.
_COUNT_HEADER = ["\ntag", "\nrows", "\navailable"]
_ERROR_HEADER = ["\nmatched", "horiz.\np50", "\np95", "3-D\np50", "\np95"]


def report_sheet(report: Report, first: RunFigures | None, has_truth: bool, bar: str) -> Sheet:
    """Return the verdict, the tables and the findings of a report.

    A single run gets a histogram, drawn with the character `bar`, if its rows are given as `first`.
    """
    sheet = Sheet()
    unit = Unit.suiting(report)
    _add_verdict(sheet, report)
    add_first_findings(sheet, report.findings)
    if report.runs:
        add_comparison(sheet, report.runs, unit, has_truth)
        for run in report.runs:
            add_alignment(sheet, run, unit)
    else:
        sheet.heading(report.name)
        add_counts(sheet, report, has_truth)
        add_alignment(sheet, report, unit)
        add_errors(sheet, report, unit)
        add_axes(sheet, report, unit)
        if first and first.headline:
            _add_histogram(sheet, first.headline, first.sizes[first.headline], unit, bar)
        add_tags(sheet, report, unit)
        add_stops(sheet, report, unit)
        if not report.residuals:  # which say the same, and more
            add_anchors(sheet, report, unit)
    add_residuals(sheet, report, unit)
    add_other_findings(sheet, report.findings)
    return sheet


def short_sheet(report: Report) -> Sheet:
    """Return only the verdict, the limits, what to fix and the errors of one run."""
    sheet = Sheet()
    unit = Unit.suiting(report)
    _add_verdict(sheet, report)
    add_first_findings(sheet, report.findings, has_rest=False)
    add_alignment(sheet, report, unit)
    add_errors(sheet, report, unit)
    add_stops(sheet, report, unit)
    learnt = [one.text for one in report.findings if one.code == "odometry"][:_MOST_VEHICLES]
    for text in learnt:
        sheet.line(text)
    notes = len(report.findings) - len(report.fix_first) - len(learnt)
    and_notes = f", and {counted(notes, 'note')}" if notes else ""
    sheet.heading(f"--details prints every table{and_notes}.")
    return sheet


def _add_verdict(sheet: Sheet, report: Report) -> None:
    sheet.heading(f"Verdict: {headline(report)}")
    if report.doubts:
        sheet.line(" ".join(report.doubts))
    names = run_names(report)
    for run in report.runs[:_MOST_RUNS_IN_VERDICT]:
        sheet.line(f"{names[run.name]}: {accuracy(run)}")
    if not report.runs:
        sheet.line(accuracy(report))
    if not report.fix_first:
        sheet.line(all_clear(report))
    add_limits(sheet, report)


def all_clear(report: Report) -> str:
    """Return what to say if no finding asks for anything."""
    if report.verdict == "failed":
        return "No fault was found that would explain it."
    if report.checked_site:
        return nothing_found(report.detectable)
    return "These rows show no fault, but the clocks and the site were not checked."


def add_counts(sheet: Sheet, run: Run, has_truth: bool) -> None:
    """Add what became of the run's rows."""
    counts = run.counts
    rows = [
        [f"{row_noun(run)}s", f"{counts.frames:,}", ""],
        ["solved", f"{counts.solved:,}", ""],
    ]
    if counts.horizontal:
        rows.append(["with no height", f"{counts.horizontal:,}", "status horizontal"])
    if counts.unsolved:
        unsolved = counts.frames - counts.solved
        rows.append(["not solved", f"{unsolved:,}", _by_reason(counts.unsolved)])
    if run.outages:
        longest_s = max(outage.end - outage.start for outage in run.outages)
        rows.append(["outages", f"{len(run.outages):,}", f"the longest of {longest_s:,.0f} s"])
    if has_truth:
        offset = f"time offset {run.time_offset:+.3f} s" if run.time_offset else ""
        rows.append(["matched to truth", f"{counts.matched:,}", offset])
        if counts.unmatched:
            unmatched = counts.solved - counts.matched
            reasons = _by_reason(counts.unmatched)
            if run.stops:
                reasons = reasons.replace("outside truth", "between the marks")
            rows.append(["not matched", f"{unmatched:,}", reasons])
    sheet.table(["", "", ""], rows, left=(0, 2))


def _by_reason(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {reason.replace('_', ' ')}" for reason, count in counts.items())


def add_alignment(sheet: Sheet, run: Run, unit: Unit) -> None:
    """Add the motion that --align found, if any, and the errors before and after it."""
    alignment = run.alignment
    if alignment is None:
        return
    sheet.heading(f"Truth aligned to {run.name} (errors in {unit.name})")
    shift = ", ".join(coordinate(value_m, 3, sign="+") for value_m in alignment.translation)
    if alignment.kind == "rigid":
        sheet.line(
            f"Turned {alignment.turn_deg:+z.2f} degrees about z and tipped "
            f"{alignment.tilt_deg:.2f}, then shifted by ({shift}) m."
        )
    else:
        sheet.line(f"Shifted by ({shift}) m.")
    kind = "spatial" if run.errors.spatial else "horizontal"
    rows = [
        ["before", *unit.statistics(getattr(alignment.before, kind))],
        ["after", *unit.statistics(getattr(run.errors, kind))],
    ]
    sheet.table([LABELS[kind], *STATISTICS], rows)


def add_errors(sheet: Sheet, run: Run, unit: Unit) -> None:
    """Add the sizes of the errors, if any were measured. Rows are counted if some lack a height."""
    if not run.within:
        return
    counts_differ = len(set(run.measured.values())) > 1
    rows = []
    for kind in KINDS:
        if statistics := getattr(run.errors, kind):
            count = f"{run.measured[kind]:,}" if counts_differ else ""
            shares = [percent(share) for share in run.within[kind].values()]
            rows.append([LABELS[kind], count, *unit.statistics(statistics), *shares])
    limits = [f"<={limit_m * 100:g} cm" for limit_m in WITHIN_M]
    sheet.heading(f"Errors ({unit.name})")
    sheet.table(["", "rows", *STATISTICS, *limits], rows)
    if run.heading is not None:
        sheet.line(_heading_errors(run.heading))


def _heading_errors(heading: Heading) -> str:
    errors = heading.errors_deg
    said = (
        f"The heading is off by {errors.rms:.1f} degrees RMS, and by at most {errors.p95:.1f} for "
        f"95%. Its bias is {heading.bias_deg:+z.1f}."
    )
    if heading.within_sigma is not None:
        said += f" {percent(heading.within_sigma)} are within their 95% bounds."
    if heading.unknown:
        share = heading.unknown / (heading.unknown + heading.measured)
        said += f" It is not known in {percent(share)} of the matched rows."
    return said


def add_axes(sheet: Sheet, run: Run, unit: Unit) -> None:
    """Add the errors' percentiles by their standard names, and the signed errors by axis."""
    if run.percentiles:
        named = [
            f"{name.upper()} {unit.number(size_m)}" for name, size_m in run.percentiles.items()
        ]
        sheet.line("  ".join(named))
    if run.axes:
        rows = [
            [
                name,
                unit.number(axis.bias, "+"),
                unit.number(axis.spread),
                percent(axis.within_sigma),
            ]
            for name, axis in run.axes.items()
        ]
        sheet.heading(f"Axes ({unit.name})")
        sheet.table(["", "bias", "spread", "within 1.96 sigma"], rows)


def _add_histogram(sheet: Sheet, kind: str, sizes: Sizes, unit: Unit, bar: str) -> None:
    """Add bins of a round width, and a last one for whatever lies beyond them."""
    reach = float(sizes.quantiles_m([_HISTOGRAM_QUANTILE])[0]) * unit.scale
    least_width = max(reach / _MOST_BINS, _LEAST_BIN_WIDTH)
    power = 10 ** np.floor(np.log10(least_width))
    width = next(step * power for step in (1, 2, 5, 10) if step * power >= least_width)
    bins = int(np.ceil(least_width * _MOST_BINS / width))
    below = sizes.counts_below(np.arange(bins + 1) * width / unit.scale)
    counts = np.trim_zeros(np.diff(below, append=sizes.count), "b")
    rows = []
    for n, count in enumerate(counts):
        end = f"to {(n + 1) * width:g}" if n < bins else "and up"
        characters = round(_LONGEST_BAR * count / counts.max())
        rows.append([f"{n * width:g} {end}", f"{count:,}", bar * characters])
    sheet.heading(f"Histogram of the {LABELS[kind]} error ({unit.name})")
    sheet.table(["", "", ""], rows, left=(2,))


def add_tags(sheet: Sheet, run: Run, unit: Unit) -> None:
    """Add each tag's errors, or without truth its scatter or its motion."""
    if run.counts.matched:
        _add_tag_errors(sheet, run, unit)
    else:
        _add_still_tags(sheet, run, unit)
        _add_moving_tags(sheet, run)


def _add_tag_errors(sheet: Sheet, run: Run, unit: Unit) -> None:
    rows = [
        [*_count_cells(tag), *_error_cells(tag, unit), *_motion_cells(tag)]
        for tag in run.tags.values()
    ]
    if rows:
        sheet.heading(f"Tags ({unit.name})")
        sheet.table([*_COUNT_HEADER, *_ERROR_HEADER, "path\nm", "speed\nm/s"], rows)


def _add_still_tags(sheet: Sheet, run: Run, unit: Unit) -> None:
    header = [*_COUNT_HEADER, "\nx", "\ny", "\nz", "horiz.\np50", "\np95", "vertical\np50", "\np95"]
    rows = [
        [
            *_count_cells(tag),
            *(coordinate(value_m, 3) for value_m in tag.centre),
            *unit.percentiles(tag.scatter.horizontal),
            *unit.percentiles(None if run.fixed_height else tag.scatter.vertical),
        ]
        for tag in run.tags.values()
        if not tag.moving
    ]
    if rows:
        sheet.heading(f"Still tags: centre (m) and scatter about it ({unit.name})")
        sheet.table(header, rows)


def _add_moving_tags(sheet: Sheet, run: Run) -> None:
    rows = [[*_count_cells(tag), *_motion_cells(tag)] for tag in run.tags.values() if tag.moving]
    if rows:
        sheet.heading("Moving tags")
        sheet.table(["tag", "rows", "available", "path (m)", "speed (m/s)"], rows)


def add_stops(sheet: Sheet, run: Run, unit: Unit) -> None:
    """Add the errors at each stop of the truth. The tag is named only where there are several."""
    header = ["\nmark", "\ntag", "\navailable", *_ERROR_HEADER, "scatter\np50"]
    has_several_tags = len({stop.tag for stop in run.stops}) > 1
    rows = [
        [
            stop_label(stop),
            stop.tag if has_several_tags else "",
            percent(stop.availability),
            *_error_cells(stop, unit),
            unit.statistic(stop.scatter.horizontal, "p50"),
        ]
        for stop in run.stops
    ]
    if rows:
        sheet.heading(f"Stops at marks ({unit.name})")
        sheet.table(header, rows, left=(0, 1))


def _count_cells(group: Group) -> list[str]:
    return [group.tag, f"{group.frames:,}", percent(group.availability)]


def _error_cells(group: Group, unit: Unit) -> list[str]:
    return [
        f"{group.matched:,}",
        *unit.percentiles(group.errors.horizontal),
        *unit.percentiles(group.errors.spatial),
    ]


def _motion_cells(group: Group) -> list[str]:
    return [number(group.path_length), number(group.speed, 2)]


def add_anchors(sheet: Sheet, run: Run, unit: Unit) -> None:
    """Add each anchor's ranging errors; or for fixes, the anchors that were often left out."""
    has_ranging_errors = run.errors.difference or run.errors.range
    if run.anchors and has_ranging_errors:
        _add_ranging_errors(sheet, run, unit)
    else:
        _add_left_out(sheet, run)


def _add_ranging_errors(sheet: Sheet, run: Run, unit: Unit) -> None:
    rows = [
        [name, f"{anchor.differences:,}", unit.number(anchor.bias, "+"), unit.number(anchor.spread)]
        for name, anchor in run.anchors.items()
    ]
    sheet.heading(f"Anchors ({unit.name})")
    sheet.table(["anchor", run.table, "bias", "spread"], rows)


def _add_left_out(sheet: Sheet, run: Run) -> None:
    blocked = {name: run.anchors[name] for name in often_blocked(run)}
    rows = [
        [
            name,
            f"{anchor.left_out:,}",
            percent(anchor.left_out_share),
            f"{anchor.spells:,}",
            number(anchor.longest_spell),
        ]
        for name, anchor in blocked.items()
    ]
    if rows:
        sheet.heading("Anchors left out of fixes, as blocked")
        sheet.table(["anchor", "fixes", "share", "spells", "longest (s)"], rows)


def add_residuals(sheet: Sheet, report: Report, unit: Unit) -> None:
    """Add each anchor's residuals, which only `owr run` has."""
    header = [
        "anchor",
        "count",
        "median",
        "spread",
        "p95",
        "left out",
        "spells",
        "longest\nspell (s)",
        "reads longest\nat x, y (m)",
    ]
    header = [name if "\n" in name else f"\n{name}" for name in header]
    no_spells = AnchorFigures()
    rows = [
        [
            name,
            f"{residuals.count:,}",
            unit.number(residuals.median, "+"),
            unit.number(residuals.spread),
            unit.number(residuals.p95, "+"),
            percent(residuals.left_out_share),
            number(report.anchors.get(name, no_spells).spells, 0),
            number(report.anchors.get(name, no_spells).longest_spell),
            ", ".join(f"{value_m:z.1f}" for value_m in residuals.longest_at or ()),
        ]
        for name, residuals in report.residuals.items()
    ]
    if rows:
        sheet.heading(f"Residuals: how much longer each anchor reads than expected ({unit.name})")
        sheet.table(header, rows)
