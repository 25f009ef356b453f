"""owr inspect"""

from typing import Any

import click

from owrcli.cli import options
from owrcli.cli.grouping import GroupedCommand
from owrcli.cli.terminal import running


@click.command("inspect", cls=GroupedCommand)
@click.argument("log", nargs=-1, metavar="[LOG...|DIFFERENCES|RANGES|FIXES]")
@options.anchors()
@options.sync_of_site
@options.as_json
@options.ok
@options.log
@options.jobs
@options.reading
def command(
    log: tuple[str, ...],
    anchors: str | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Show what a recording holds, and what is wrong with it.

    Without --anchors, every node that receives or gives tx_ticks is taken for an anchor.

    \b
    Example:
      owr inspect log.csv --anchors anchors.csv
    """
    from owrcli.cli.screen import show
    from owrcli.common.text import counted
    from owrcli.formats.writing.writer import write_json
    from owrcli.pipeline.inputs import read_optional_anchors
    from owrcli.pipeline.options import LogOptions
    from owrcli.pipeline.sites import inspect_files
    from owrcli.presentation.views.inspection import inspection_sheet

    chosen = LogOptions(**settings)
    with running(warn=as_json) as reading:
        site = read_optional_anchors(anchors, reading)
        inspection = inspect_files(log, site, chosen, reading)
        reading.reporter.summary = (
            f"{counted(inspection.counts['rows'], 'row')}, "
            f"{counted(len(inspection.findings), 'finding')}"
        )
        reading.reporter.finish_progress()
        if as_json:
            write_json(inspection, None)
        else:
            show(inspection_sheet(inspection))
