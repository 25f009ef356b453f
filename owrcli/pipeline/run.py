"""From a recording to its tracks, its calibration and its report, reading it once."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from owrcli.assessment.reporting.document import Report
from owrcli.assessment.reporting.measured import Measured
from owrcli.assessment.reporting.residuals import by_anchor
from owrcli.common.context import Context
from owrcli.common.spool import Shelf
from owrcli.errors import OwrError
from owrcli.estimation.tracks.trajectory import TrackOptions
from owrcli.formats.anchors import read_anchors
from owrcli.formats.batches import Made
from owrcli.formats.folder import Folder
from owrcli.formats.output import check_outputs
from owrcli.formats.source import PathName
from owrcli.formats.tables import FIXES
from owrcli.formats.typed import TableInput
from owrcli.formats.writer import write_json, write_tables
from owrcli.pipeline.inputs import LogOptions
from owrcli.pipeline.report import ReportOptions, Stages, assess, check_report
from owrcli.pipeline.sites import completed
from owrcli.pipeline.tags import FixOptions, start_tracks
from owrcli.pipeline.truths import open_truth, store_truth
from owrcli.presentation.page.provenance import Provenance
from owrcli.presentation.page.write import check_page

TRACKS, CALIBRATION, PAGE = NAMES = ("tracks.csv", "calibration.json", "report.html")


def run_all(
    inputs: Sequence[TableInput],
    output: PathName,
    options: LogOptions,
    solving: FixOptions,
    moving: TrackOptions,
    wanted: ReportOptions,
    context: Context,
) -> tuple[Report, list[Measured]]:
    """The truth is used only to measure the tracks, so it cannot flatter them."""
    inputs = inputs or ["-"]
    folder = Folder(Path(output), ".owr-run", "Move it away, or choose another folder")
    read = [*inputs, wanted.truth, wanted.anchors, options.calibration, context.format]
    if folder.path.is_dir():
        others = [wanted.errors, wanted.plot, solving.residuals]
        check_outputs([*(folder.path / name for name in NAMES), *others], [*read, wanted.notes])
        folder.refuse_others(NAMES)
    has_page = _can_draw(context)
    extras = check_report(read, wanted, has_page)
    anchors = None if wanted.anchors is None else read_anchors(wanted.anchors, context)
    truth = store_truth(open_truth(wanted, context), wanted, context)
    tracking = start_tracks(inputs, anchors, options, solving, moving, context, keep=True)
    with folder.writing(NAMES) as fresh:
        tracks = Shelf[Any]()
        write_tables(_kept(tracking.tables, tracks), FIXES, fresh / TRACKS)
        summary, site = context.summary, tracking.calibration
        if site:
            write_json(site := completed(site, context), fresh / CALIBRATION)
        provenance = Provenance.of(
            "run", inputs, [wanted, options, solving, moving], context, output
        )
        stages = Stages(
            anchors=tracking.anchors,
            site=site,
            residuals=by_anchor(tracking.kept) if tracking.kept else None,
            subject=tracking.name,
        )
        wanted = replace(wanted, html=fresh / PAGE if has_page else None, start=None, end=None)
        tracked = Made(TRACKS, FIXES, tracks)
        found = assess([tracked], truth, stages, wanted, extras, provenance, context)
    written = [name for name in NAMES if (folder.path / name).exists()]
    context.summary = f"{summary}; wrote {', '.join(written)} in {output}"
    return found


def _kept(tables: Iterable[Any], shelf: Shelf[Any]) -> Iterator[Any]:
    for table in tables:
        shelf.append(table)
        yield table


def _can_draw(context: Context) -> bool:
    try:
        check_page(PAGE)
    except OwrError as error:
        context.warn("no_page", f"{error}. The rest is written without it.")
        return False
    return True
