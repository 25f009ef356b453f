"""From fixes to a report, and to the tables, pictures and page that go with it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

from owrcli.assessment.reporting.document import Report
from owrcli.assessment.reporting.measured import Measured
from owrcli.assessment.reporting.run import Matching, errors_tables, make_report, measure_all
from owrcli.common.context import Context
from owrcli.common.text import counted
from owrcli.errors import OwrError
from owrcli.estimation.calibration.saved import read_calibration
from owrcli.formats.anchors import read_anchors
from owrcli.formats.batches import Reader, Shelved
from owrcli.formats.calibration import Calibration
from owrcli.formats.grids import TableInput
from owrcli.formats.inputs import expand
from owrcli.formats.layout import Wanted
from owrcli.formats.opening import open_table
from owrcli.formats.output import check_outputs
from owrcli.formats.source import PathName
from owrcli.formats.tables import DIFFERENCES, ERRORS, FIXES, RANGES
from owrcli.formats.writer import table_format, write_tables
from owrcli.pipeline.truths import TruthOptions, open_truth, store_truth
from owrcli.presentation.page.origin import Origin
from owrcli.presentation.page.write import check_page, write_page
from owrcli.presentation.plots.canvas import check_picture
from owrcli.presentation.plots.errors import draw_report
from owrcli.presentation.plots.floor_plan import read_floor_plan


@dataclass(frozen=True, kw_only=True)
class ReportOptions(TruthOptions):
    """Each is the option of that name, but `tags` is --tag and `limits` is --max."""

    anchors: TableInput | None = None
    tags: Sequence[str] = ()
    limits: Sequence[tuple[str, float]] = ()
    calibration: Calibration | PathName | None = None
    floor_plan: PathName | None = None
    floor_extent: Sequence[float] | None = None
    errors: PathName | None = None
    plot: PathName | None = None
    html: PathName | None = None


def report_on(
    inputs: Sequence[TableInput], wanted: ReportOptions, context: Context
) -> tuple[Report, list[Measured]]:
    inputs = inputs or ["-"]
    matching = Matching(wanted.time_offset, wanted.align, wanted.fits_arm)
    _check(inputs, wanted)
    plan = read_floor_plan(wanted.floor_plan, wanted.floor_extent)
    site = wanted.calibration
    if site is not None and not isinstance(site, Calibration):
        site = read_calibration(site, context)
    anchors = None if wanted.anchors is None else read_anchors(wanted.anchors, context)
    files = [given for given, _ in expand(inputs)]
    kinds = Wanted(
        [FIXES, DIFFERENCES, RANGES], anchors.ids if anchors else (), compared=len(files) > 1
    )
    readers: Iterator[Reader] = (open_table(given, kinds, context) for given in files)
    known = open_truth(wanted, context)
    if known and known.in_degrees and context.origin is None:  # the fixes may show it
        readers = chain([Shelved(next(readers))], readers)
    truth = store_truth(known, wanted, context)
    measured = measure_all(readers, truth, anchors, matching, wanted.tags, context)
    found = make_report([one.run for one in measured], wanted.limits, site, context)
    if wanted.errors is not None:
        write_tables(errors_tables(measured), ERRORS, wanted.errors)
    if wanted.plot is not None:
        draw_report(measured, anchors, plan, wanted.plot)
    if wanted.html is not None:
        given = {
            k: v
            for k, v in vars(wanted).items()
            if v is not None
            and not (isinstance(v, str | float | tuple) and v == getattr(ReportOptions, k))
        }
        origin = Origin.of(inputs, given, context)
        write_page(wanted.html, found, measured, truth is not None, anchors, site, plan, origin)
    context.summary = "; ".join(
        f"{run.name}: " * (len(measured) > 1)
        + f"{counted(run.counts.frames, 'blink')}: {run.counts.solved:,} solved"
        + (f", {run.counts.matched:,} matched" if truth else "; errors need --truth")
        for run in (one.run for one in measured)
    ) + f"; the page is {wanted.html}" * (wanted.html not in (None, "-"))
    return found, measured


def _check(inputs: Sequence[TableInput], wanted: ReportOptions) -> None:
    """Refuse, before any work, what could not be written."""
    read = (*inputs, wanted.truth, wanted.anchors, wanted.calibration, wanted.floor_plan)
    check_outputs([wanted.errors, wanted.plot, wanted.html], read)
    table_format(wanted.errors)
    if wanted.plot is not None:
        check_picture(wanted.plot)
    if wanted.html is not None:
        check_page()
    elif wanted.floor_plan is not None and wanted.plot is None:
        raise OwrError("--floor-plan lies under a map. Give --html or --plot too.")
