"""owr track"""

import click

from owrcli.cli import options
from owrcli.cli.terminal import running


@click.command("track")
@click.argument("fixes", default="-")
@click.option(
    "--motion",
    type=options.Number(1e-4, 1e3),
    metavar="Q",
    help="How much a tag's speed changes in a second (m/s^1.5); about 1 on foot. "
    "[default: from the fixes]",
)
@click.option(
    "--max-gap",
    type=options.POSITIVE,
    metavar="S",
    help="Do not smooth across a longer gap. [default: 2, or 5 intervals]",
)
@options.tag
@options.table_output("fixes")
@options.reading
def command(
    fixes: str,
    motion: float | None,
    max_gap: float | None,
    tags: tuple[str, ...],
    output: str | None,
    to: str | None,
    strict: bool,
    encoding: str | None,
) -> None:
    """Smooth each tag's fixes, and add its velocity.

    \b
    Example:
      owr locate log.csv --anchors anchors.csv | owr track -o tracks.csv
    """
    from owrcli.files.output import check_outputs
    from owrcli.files.tables import FIXES
    from owrcli.files.writer import write_tables
    from owrcli.tracks.run import track_fixes

    check_outputs([output], [fixes])
    with running(strict, encoding) as context:
        write_tables(track_fixes(fixes, motion, max_gap, tags, context), FIXES, output, to)
