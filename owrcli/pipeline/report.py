"""From fixes to a report, and to the tables, pictures and page that go with it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

from owrcli.assessment.reporting.availability import Scope
from owrcli.assessment.reporting.comparison import Matching, errors_tables, make_report, measure_all
from owrcli.assessment.reporting.document import Report
from owrcli.assessment.reporting.figures import RunFigures
from owrcli.assessment.reporting.residuals import ResidualSummary
from owrcli.assessment.timing.document import ClockReport
from owrcli.common.text import counted
from owrcli.errors import OwrError
from owrcli.estimation.calibration.saved import load_calibration
from owrcli.formats.anchors import Anchors
from owrcli.formats.batches import Reader, ShelvedReader
from owrcli.formats.calibration import Calibration
from owrcli.formats.columns.layout import TableRequest
from owrcli.formats.containers.typed import TableInput
from owrcli.formats.files.paths import expand
from owrcli.formats.files.source import PathName
from owrcli.formats.opening import open_table
from owrcli.formats.options import Reading
from owrcli.formats.selection import Moment, Trimmer
from owrcli.formats.tables import DIFFERENCES, ERRORS, FIXES, RANGES
from owrcli.formats.writing.writer import table_format, write_tables
from owrcli.pipeline.inputs import read_optional_anchors
from owrcli.pipeline.truths import TruthOptions, open_truth, store_truth
from owrcli.presentation.page.provenance import Provenance
from owrcli.presentation.page.write import Extras, Page, check_page, read_notes, write_page
from owrcli.presentation.plots.canvas import check_picture
from owrcli.presentation.plots.errors import draw_report
from owrcli.presentation.plots.floor_plan import read_floor_plan
from owrcli.presentation.views.answer import row_noun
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
class Background:
    """What the stages before the report found."""

    anchors: Anchors | None
    site: Calibration | None
    residuals: ResidualSummary | None = None
    subject: str | None = None  # the recording's name, if the fixes were made from it just now
    scope: Scope | None = None  # and then the part of it that they are of
    clocks: ClockReport | None = None


def report_on(
    inputs: Sequence[TableInput],
    wanted: ReportOptions,
    reading: Reading,
    names: Sequence[str] | None = None,
) -> tuple[Report, list[RunFigures]]:
    """Measure each input as one run. Without `names`, each run is called after its file."""
    inputs = inputs or ["-"]
    reading.files.reads(*inputs)
    extras = check_report(wanted, wanted.html is not None, reading)
    saved = load_calibration(wanted.calibration, reading)
    anchors = read_optional_anchors(wanted.anchors, reading)
    readers = _open_runs(inputs, names, anchors, reading)
    known = open_truth(wanted, reading)
    if known and known.in_degrees and reading.origin is None:  # the fixes may show it
        readers = chain([ShelvedReader(next(readers))], readers)
    truth = store_truth(known, wanted, reading)
    background = Background(anchors, saved.calibration if saved else None)
    provenance = Provenance.of("report", inputs, [wanted], reading.options)
    report, measured = assess(readers, truth, background, wanted, extras, provenance, reading)
    reading.reporter.summary = _summary(measured, wanted)
    return report, measured


def _open_runs(
    inputs: Sequence[TableInput],
    names: Sequence[str] | None,
    anchors: Anchors | None,
    reading: Reading,
) -> Iterator[Reader]:
    """Open each file when its turn comes. A folder or a pattern stands for several."""
    files = [(n, file) for n, given in enumerate(inputs) for file, _ in expand([given])]
    ids = anchors.ids if anchors else ()
    request = TableRequest([FIXES, DIFFERENCES, RANGES], ids, compared=len(files) > 1)
    for n, file in files:
        reader = open_table(file, request, reading)
        if names is not None:
            reader.name = names[n]
        yield reader


def _summary(measured: list[RunFigures], wanted: ReportOptions) -> str:
    parts = []
    for one in measured:
        counts = one.run.counts
        said = f"{counted(counts.frames, row_noun(one.run))}: {counts.solved:,} solved"
        said += "; errors need --truth" if wanted.truth is None else f", {counts.matched:,} matched"
        parts.append(f"{one.run.name}: {said}" if len(measured) > 1 else said)
    if wanted.html not in (None, "-"):
        parts.append(f"the page is {wanted.html}")
    return "; ".join(parts)


def assess(
    readers: Iterable[Reader],
    truth: StoredTruth | None,
    background: Background,
    wanted: ReportOptions,
    extras: Extras,
    provenance: Provenance,
    reading: Reading,
) -> tuple[Report, list[RunFigures]]:
    """Measure the runs, and write whatever was asked for."""
    reporter = reading.reporter
    anchors = background.anchors
    site = background.site
    matching = Matching(wanted.time_offset, wanted.align, wanted.fits_arm)
    trimmer = Trimmer(wanted.start, wanted.end)
    scope = background.scope or Scope(wanted.tags)
    measured = measure_all(
        readers, truth, anchors, matching, scope, trimmer, reading.options, reporter
    )
    reading.finish()
    report = make_report(measured, wanted.limits, anchors, site, background.residuals, reporter)
    if wanted.errors is not None:
        write_tables(errors_tables(measured), ERRORS, wanted.errors)
    if wanted.plot is not None:
        draw_report(measured, anchors, extras.plan, wanted.plot)
    if wanted.html is not None:
        has_truth = truth is not None
        page = Page(
            report, measured, has_truth, anchors, site, background.residuals, background.clocks
        )
        write_page(
            wanted.html, page, background.subject or report.name, extras, provenance, reporter
        )
    return report, measured


def check_report(wanted: ReportOptions, has_page: bool, reading: Reading) -> Extras:
    """Refuse, before any work, what could not be written. Returns what the user adds to a page."""
    reading.files.reads(wanted.floor_plan, wanted.notes)
    reading.files.writes(wanted.errors, wanted.plot, wanted.html)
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
