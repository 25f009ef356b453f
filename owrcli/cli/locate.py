"""owr locate"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from owrcli.cli import options
from owrcli.cli.grouping import GroupedCommand
from owrcli.cli.terminal import running
from owrcli.common.text import printable
from owrcli.errors import NoAnchorsError

if TYPE_CHECKING:  # the command starts without numpy
    from owrcli.pipeline.options import Request


@click.command("locate", cls=GroupedCommand)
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
    request = options.take_request(settings, tracks=False)
    try:
        write_positions(inputs, anchors, request, output, to)
    except NoAnchorsError as error:
        raise click.UsageError(printable(str(error))) from None


def write_positions(
    inputs: tuple[str, ...],
    anchors: str | None,
    request: "Request",
    output: str | None,
    to: str | None,
) -> None:
    """Do the work of locate or of track, and write the rows to `output` in the format `to`."""
    from owrcli.formats.tables import FIXES
    from owrcli.formats.writing.writer import open_table_output
    from owrcli.pipeline.inputs import read_optional_anchors
    from owrcli.pipeline.tags import locate_or_track

    with running(output) as reading, open_table_output(FIXES, output, to, reading) as table:
        survey = read_optional_anchors(anchors, reading)
        locate_or_track(inputs, survey, replace(request, output=table), reading)
