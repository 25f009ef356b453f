"""owr locate"""

from typing import Any

import click

from owrcli.cli import options
from owrcli.cli.terminal import running


def _corners(ctx: click.Context, param: click.Parameter, text: str | None) -> list[float] | None:
    if text is None:
        return None
    if len(parts := text.split(",")) != 6:
        raise click.BadParameter("Give six numbers joined by commas, such as 0,0,0,12,8,3.")
    return [options.Number().convert(part, param, ctx) for part in parts]


@click.command("locate")
@click.argument("inputs", nargs=-1, metavar="[LOG...|DIFFERENCES]")
@options.anchors(required=True)
@options.sync
@options.height
@click.option(
    "--bounds",
    metavar="X0,Y0,Z0,X1,Y1,Z1",
    callback=_corners,
    help="Two corners of the box that tags stay in (m).",
)
@click.option(
    "--max-sigma",
    type=options.POSITIVE,
    metavar="M",
    help="A fix with a larger horizontal sigma, or 2.5 times this in height, is imprecise. "
    "[default: from the noise]",
)
@options.tag
@options.table_output("fixes")
@options.log
@options.reading
def command(
    inputs: tuple[str, ...],
    anchors: str,
    height: float | None,
    bounds: list[float] | None,
    max_sigma: float | None,
    tags: tuple[str, ...],
    output: str | None,
    to: str | None,
    strict: bool,
    encoding: str | None,
    **settings: Any,
) -> None:
    """Solve a position for each blink, from a log or from differences.

    \b
    Example:
      owr locate log.csv --anchors anchors.csv --height 1.2 -o fixes.csv
    """
    from owrcli.files.anchors import read_anchors
    from owrcli.files.output import check_outputs
    from owrcli.files.tables import FIXES
    from owrcli.files.writer import write_tables
    from owrcli.pipeline import LogOptions, locate_blinks
    from owrcli.positions.space import Space

    check_outputs([output], [*(inputs or ["-"]), anchors, settings["calibration"]])
    with running(strict, encoding) as context:
        site = read_anchors(anchors, context)
        space = Space(site, height, bounds)
        tables = locate_blinks(
            inputs, site, space, LogOptions(**settings), max_sigma, context, tags
        )
        write_tables(tables, FIXES, output, to)
