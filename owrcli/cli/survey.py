"""owr survey"""

from typing import Any

import click

from owrcli.cli import options
from owrcli.cli.grouping import GroupedCommand
from owrcli.cli.terminal import running


@click.command("survey", cls=GroupedCommand)
@click.argument("inputs", nargs=-1, metavar="[LOG...|DIFFERENCES|RANGES|DISTANCES]")
@click.option("--anchors", metavar="FILE", help="What is known: id, x, y, z. Any may be empty.")
@options.height
@options.table_output("anchors")
@options.sync_of_site
@options.plot
@options.radio
@options.jobs
@options.reading
def command(
    inputs: tuple[str, ...],
    anchors: str | None,
    height: float | None,
    output: str | None,
    to: str | None,
    plot: str | None,
    **settings: Any,
) -> None:
    """Find the anchors' positions from a log or tape measures, or check a complete anchors file.

    \b
    Example:
      owr survey log.csv --anchors heights.csv -o anchors.csv
    """
    from owrcli.cli.screen import show
    from owrcli.common.text import counted
    from owrcli.formats.anchors import read_known_anchors
    from owrcli.formats.tables import ANCHORS
    from owrcli.formats.values.degrees import with_degrees
    from owrcli.formats.writing.writer import table_format, write_tables
    from owrcli.pipeline.options import LogOptions
    from owrcli.pipeline.sites import survey_files
    from owrcli.presentation.views.survey import survey_sheet

    table_format(output, to)
    with running(output) as reading:
        known = None if anchors is None else read_known_anchors(anchors, reading)
        surveyed = survey_files(inputs, known, LogOptions(**settings), height, plot, reading)
        reading.reporter.finish_progress()
        write_tables([with_degrees(surveyed.table(), reading.origin)], ANCHORS, output, to)
        saved = output not in (None, "-")
        if saved or surveyed.move_m is not None:
            show(survey_sheet(surveyed), aside=not saved)
        reading.reporter.record_all(surveyed.findings)
        reading.reporter.summary = (
            f"{counted(len(surveyed.ids), 'anchor')}: {surveyed.status.count('ok'):,} ok"
        )
