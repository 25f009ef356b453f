"""owr track"""

from dataclasses import replace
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
    from owrcli.formats.tables import FIXES
    from owrcli.formats.writing.output import check_outputs
    from owrcli.formats.writing.writer import open_table_output
    from owrcli.pipeline.inputs import read_optional_anchors
    from owrcli.pipeline.tags import locate_or_track

    request = options.take_request(settings, tracks=True)
    read = [*(inputs or ["-"]), anchors, request.log.calibration, options.format_file()]
    check_outputs([output, request.fixes.residuals], read)
    with running() as reading, open_table_output(FIXES, output, to) as table:
        survey = read_optional_anchors(anchors, reading)
        locate_or_track(inputs, survey, replace(request, output=table), reading)
