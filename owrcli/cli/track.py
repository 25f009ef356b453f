"""owr track"""

from typing import Any

import click

from owrcli.cli import options
from owrcli.cli.terminal import running


@click.command("track")
@click.argument("inputs", nargs=-1, metavar="[LOG...|DIFFERENCES|RANGES|FIXES]")
@options.anchors()
@options.sync
@options.space
@options.motion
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
    from owrcli.formats.anchors import read_anchors
    from owrcli.formats.output import check_outputs
    from owrcli.formats.tables import FIXES
    from owrcli.formats.writer import write_tables
    from owrcli.pipeline.inputs import LogOptions
    from owrcli.pipeline.tags import track_tags

    wanted, moving = options.take_solving(settings), options.take_moving(settings)
    check_outputs(
        [output, wanted.residuals],
        [*(inputs or ["-"]), anchors, settings["calibration"], options.format_file()],
    )
    with running() as context:
        site = None if anchors is None else read_anchors(anchors, context)
        tables = track_tags(inputs, site, LogOptions(**settings), wanted, moving, context)
        write_tables(tables, FIXES, output, to)
