"""owr locate"""

from typing import Any

import click

from owrcli.cli import options
from owrcli.cli.terminal import running
from owrcli.common.text import printable
from owrcli.errors import NoAnchorsError


@click.command("locate")
@click.argument("inputs", nargs=-1, metavar="[LOG...|DIFFERENCES|RANGES]")
@options.anchors()
@options.sync
@options.space
@options.solving
def command(
    inputs: tuple[str, ...],
    anchors: str | None,
    output: str | None,
    to: str | None,
    **settings: Any,
) -> None:
    """Solve a position for each blink, or each round of the anchors.

    \b
    Example:
      owr locate log.csv --anchors anchors.csv --height 1.2 -o fixes.csv
    """
    from owrcli.formats.anchors import read_anchors
    from owrcli.formats.output import check_outputs
    from owrcli.formats.tables import FIXES
    from owrcli.formats.writer import write_tables
    from owrcli.pipeline.inputs import LogOptions
    from owrcli.pipeline.tags import locate_tags

    wanted = options.take_solving(settings)
    check_outputs(
        [output, wanted.residuals],
        [*(inputs or ["-"]), anchors, settings["calibration"], options.format_file()],
    )
    with running() as context:
        site = None if anchors is None else read_anchors(anchors, context)
        try:
            tables = locate_tags(inputs, site, LogOptions(**settings), wanted, context)
            write_tables(tables, FIXES, output, to)
        except NoAnchorsError as error:
            raise click.UsageError(printable(str(error))) from None
