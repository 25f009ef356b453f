"""owr track"""

from typing import Any

import click

from owrcli.cli import options
from owrcli.cli.grouping import GroupedCommand
from owrcli.cli.locate import write_positions


@click.command("track", cls=GroupedCommand)
@click.argument("inputs", nargs=-1, metavar="[LOG...|DIFFERENCES|RANGES|FIXES]")
@options.anchors()
@options.sync
@options.space
@options.motion
@options.bodies
@options.ok
@options.solving
def command(
    inputs: tuple[str, ...],
    anchors: str | None,
    output: str | None,
    to: str | None,
    **settings: Any,
) -> None:
    """Fit each tag's trajectory to its measurements, or smooth its fixes.

    \b
    Example:
      owr track log.csv --anchors anchors.csv -o tracks.csv
    """
    write_positions(inputs, anchors, options.take_request(settings, tracks=True), output, to)
