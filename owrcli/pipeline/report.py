"""From fixes to a report, and to the tables, pictures and page that go with it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain

from owrcli.assessment.reporting.document import Report
from owrcli.assessment.reporting.measured import Measured
from owrcli.assessment.reporting.residuals import ByAnchor
from owrcli.assessment.reporting.run import Matching, errors_tables, make_report, measure_all
from owrcli.common.context import Context
from owrcli.common.text import counted
from owrcli.errors import OwrError
from owrcli.estimation.calibration.saved import read_calibration
from owrcli.formats.anchors import Anchors, read_anchors
from owrcli.formats.batches import Reader, Shelved
from owrcli.formats.calibration import Calibration
from owrcli.formats.inputs import expand
from owrcli.formats.layout import Wanted
from owrcli.formats.opening import open_table
from owrcli.formats.output import check_outputs
from owrcli.formats.period import Moment, Trimmer
from owrcli.formats.source import PathName
from owrcli.formats.tables import DIFFERENCES, ERRORS, FIXES, RANGES
from owrcli.formats.typed import TableInput
from owrcli.formats.writer import table_format, write_tables
from owrcli.pipeline.truths import TruthOptions, open_truth, store_truth
from owrcli.presentation.page.provenance import Provenance
from owrcli.presentation.page.write import Extras, Page, check_page, read_notes, write_page
from owrcli.presentation.plots.canvas import check_picture
from owrcli.presentation.plots.errors import draw_report
from owrcli.presentation.plots.floor_plan import read_floor_plan
from owrcli.presentation.views.answer import noun
from owrcli.recording.truth.stored import StoredTruth


@dataclass(frozen=True, kw_only=True)
class ReportOptions(TruthOptions):
    """Each is the option of that name, but `tags` is --tag and `limits` is --max."""

    anchors: TableInput | None = None
    tags: Sequence[str] = ()
    start: Moment = None
    end: Moment = None
    limits: Sequence[tuple[str, float]] = ()
    calibration: Calibration | PathName | None = None
    floor_plan: PathName | None = None
    floor_extent: Sequence[float] | None = None
    title: str | None = None
    notes: PathName | None = None
    errors: PathName | None = None
    plot: PathName | None = None
    html: PathName | None = None


@dataclass(frozen=True)
class Stages:
    """What the stages before the report found."""

    anchors: Anchors | None
    site: Calibration | None
    residuals: ByAnchor | None = None
    subject: str | None = None  # the recording's name, if the fixes were made from it just now


def report_on(
    inputs: Sequence[TableInput], wanted: ReportOptions, context: Context
) -> tuple[Report, list[Measured]]:
    inputs = inputs or ["-"]
    read = [*inputs, wanted.truth, wanted.anchors, wanted.calibration, context.format]
    extras = check_report(read, wanted, wanted.html is not None)
    site = wanted.calibration
    if site is not None and not isinstance(site, Calibration):
        site = read_calibration(site, context)
    anchors = None if wanted.anchors is None else read_anchors(wanted.anchors, context)
    files = [given for given, _ in expand(inputs)]
    kinds = Wanted([FIXES, DIFFERENCES, RANGES], anchors.ids if anchors else ())
    kinds = replace(kinds, compared=len(files) > 1)
    readers: Iterator[Reader] = (open_table(given, kinds, context) for given in files)
    known = open_truth(wanted, context)
    if known and known.in_degrees and context.origin is None:  # the fixes may show it
        readers = chain([Shelved(next(readers))], readers)
    truth = store_truth(known, wanted, context)
    provenance = Provenance.of("report", inputs, [wanted], context)
    report, measured = assess(
        readers, truth, Stages(anchors, site), wanted, extras, provenance, context
    )
    context.summary = "; ".join(
        (f"{run.name}: " if len(measured) > 1 else "")
        + f"{counted(run.counts.frames, noun(run))}: {run.counts.solved:,} solved"
        + (f", {run.counts.matched:,} matched" if truth else "; errors need --truth")
        for run in (one.run for one in measured)
    ) + (f"; the page is {wanted.html}" if wanted.html not in (None, "-") else "")
    return report, measured


def assess(
    readers: Iterable[Reader],
    truth: StoredTruth | None,
    stages: Stages,
    wanted: ReportOptions,
    extras: Extras,
    provenance: Provenance,
    context: Context,
) -> tuple[Report, list[Measured]]:
    """Measure the runs, and write whatever was asked for."""
    anchors, site = stages.anchors, stages.site
    matching = Matching(wanted.time_offset, wanted.align, wanted.fits_arm)
    trimmer = Trimmer(wanted.start, wanted.end)
    measured = measure_all(readers, truth, anchors, matching, wanted.tags, trimmer, context)
    context.finish_reading()
    runs = [one.run for one in measured]
    report = make_report(runs, wanted.limits, anchors, site, stages.residuals, context)
    report = replace(report, checked_site=site is not None)
    if wanted.errors is not None:
        write_tables(errors_tables(measured), ERRORS, wanted.errors)
    if wanted.plot is not None:
        draw_report(measured, anchors, extras.plan, wanted.plot)
    if wanted.html is not None:
        page = Page(report, measured, truth is not None, anchors, site, stages.residuals)
        write_page(wanted.html, page, stages.subject or report.name, extras, provenance, context)
    return report, measured


def check_report(read: Sequence[object], wanted: ReportOptions, has_page: bool) -> Extras:
    """Refuse, before any work, what could not be written. Returns what the user adds to a page."""
    read = [*read, wanted.floor_plan, wanted.notes]
    check_outputs([wanted.errors, wanted.plot, wanted.html], read)
    table_format(wanted.errors)
    if wanted.errors is not None and wanted.truth is None:
        raise OwrError("--errors needs --truth. Give it too.")
    if wanted.plot is not None:
        check_picture(wanted.plot)
    if wanted.html is not None:
        check_page("--html")
    elif wanted.floor_plan is not None and wanted.plot is None and not has_page:
        raise OwrError("--floor-plan lies under a map. Give --html or --plot too.")
    plan = read_floor_plan(wanted.floor_plan, wanted.floor_extent)
    return Extras(wanted.title, read_notes(wanted.notes), plan)
