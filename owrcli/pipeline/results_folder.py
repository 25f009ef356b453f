"""`run`: from a recording to a folder with its tracks, its calibration and its report."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from owrcli.assessment.reporting.availability import Scope
from owrcli.assessment.reporting.document import Report
from owrcli.assessment.reporting.figures import RunFigures
from owrcli.assessment.reporting.residuals import summarise_residuals
from owrcli.common.reporter import Reporter
from owrcli.errors import OwrError
from owrcli.formats.batches import TablesReader
from owrcli.formats.containers.typed import TableInput
from owrcli.formats.files.source import PathName
from owrcli.formats.options import Reading
from owrcli.formats.tables import FIXES
from owrcli.formats.writing.folder import Folder
from owrcli.formats.writing.writer import write_json, write_tables
from owrcli.pipeline.clocks import report_on_clocks
from owrcli.pipeline.inputs import read_optional_anchors
from owrcli.pipeline.options import Request
from owrcli.pipeline.report import Background, ReportOptions, assess, check_report
from owrcli.pipeline.sites import completed
from owrcli.pipeline.tags import locate_or_track
from owrcli.pipeline.truths import read_truth
from owrcli.presentation.page.provenance import Provenance
from owrcli.presentation.page.write import check_page

TRACKS = "tracks.csv"
CALIBRATION = "calibration.json"
PAGE = "report.html"
NAMES = (TRACKS, CALIBRATION, PAGE)


def run_all(
    files: Sequence[TableInput],
    output: PathName,
    request: Request,
    wanted: ReportOptions,
    reading: Reading,
) -> tuple[Report, list[RunFigures]]:
    """Track the tags, and report on the tracks.

    The truth is used only to measure the tracks, so it cannot flatter them.
    """
    reporter = reading.reporter
    files = files or ["-"]
    folder = Folder(Path(output), ".owr-run", "Move it away, or choose another folder")
    reading.files.reads(*files, wanted.truth, wanted.anchors)
    if folder.path.is_dir():
        reading.files.writes(*(folder.path / name for name in NAMES))
        folder.refuse_others(NAMES)
    has_page = _can_draw(reporter)
    extras = check_report(wanted, has_page, reading)

    anchors = read_optional_anchors(wanted.anchors, reading)
    truth = read_truth(wanted, reading)
    tracks = locate_or_track(files, anchors, replace(request, keeps_residuals=True), reading)
    clocks = None
    if has_page and tracks.anchors and tracks.frames and tracks.frames.clocks:
        clocks, _ = report_on_clocks(tracks.frames, tracks.anchors)
    background = Background(
        anchors=tracks.anchors,
        site=completed(tracks.calibration, reporter) if tracks.calibration else None,
        residuals=summarise_residuals(tracks.residuals) if tracks.residuals else None,
        subject=tracks.name,
        scope=Scope(request.fixes.tags, tracks.period, tracks.recorded),
        clocks=clocks,
    )
    given = [wanted, request.log, request.fixes, request.tracks, request.bodies]
    provenance = Provenance.of("run", files, given, reading.options, output)

    with folder.writing(NAMES) as fresh:
        write_tables(tracks.tables(), FIXES, fresh / TRACKS)
        if background.site:
            write_json(background.site, fresh / CALIBRATION)
        # The tracks hold only the period that was asked for.
        wanted = replace(wanted, html=fresh / PAGE if has_page else None, start=None, end=None)
        reader = TablesReader(TRACKS, FIXES, tracks.pieces)
        found = assess([reader], truth, background, wanted, extras, provenance, reading)
    written = [name for name in NAMES if (folder.path / name).exists()]
    reporter.summary += f"; wrote {', '.join(written)} in {output}"
    return found


def _can_draw(reporter: Reporter) -> bool:
    try:
        check_page(PAGE)
    except OwrError as error:
        reporter.warn("no_page", f"{error}. The rest is written without it.")
        return False
    return True
