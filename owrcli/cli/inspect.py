"""owr inspect"""

from typing import Any

import click

from owrcli.cli import options
from owrcli.cli.terminal import running


@click.command("inspect")
@click.argument("log", nargs=-1, metavar="[LOG...|DIFFERENCES|RANGES]")
@options.anchors()
@options.wired
@options.as_json
@options.log
@options.jobs
@options.reading
def command(
    log: tuple[str, ...],
    anchors: str | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Show what a log holds, and what is wrong with it.

    Without --anchors, every node that receives or gives tx_ticks is taken for an anchor.

    \b
    Example:
      owr inspect log.csv --anchors anchors.csv
    """
    from owrcli.cli.screen import show
    from owrcli.common.text import counted
    from owrcli.formats.anchors import read_anchors
    from owrcli.formats.writer import write_json
    from owrcli.pipeline.inputs import LogOptions
    from owrcli.pipeline.sites import inspect_input
    from owrcli.presentation.views.inspection import inspection_sheet

    chosen = LogOptions(**settings)
    with running(warn=as_json) as context:
        site = None if anchors is None else read_anchors(anchors, context)
        inspection = inspect_input(log, site, chosen, context)
        context.summary = (
            f"{counted(inspection.counts['rows'], 'row')}, "
            f"{counted(len(inspection.findings), 'finding')}"
        )
        context.finish_progress()
        write_json(inspection, None) if as_json else show(inspection_sheet(inspection))
