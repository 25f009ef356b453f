"""owr track"""

from typing import Any

import click

from owrcli.cli import options
from owrcli.cli.terminal import running
from owrcli.common.limits import MAX_RATE_HZ


@click.command("track")
@click.argument("inputs", nargs=-1, metavar="[LOG...|DIFFERENCES|RANGES|FIXES]")
@options.anchors()
@options.sync
@options.space
@click.option(
    "--motion",
    type=options.Number(1e-4, 1e3),
    metavar="Q",
    help="How much a tag's speed changes in a second (m/s^1.5); about 1 on foot. "
    "[default: from the data]",
)
@click.option(
    "--max-gap",
    type=options.POSITIVE,
    metavar="S",
    help="Do not smooth across a longer gap. [default: 2, or 5 intervals]",
)
@click.option(
    "--rate",
    type=options.Number(1e-3, MAX_RATE_HZ),
    default=10.0,
    metavar="HZ",
    help="Rows a second, for a tag that does not blink. [default: 10]",
)
@options.tag
@options.ok
@options.table_output("fixes")
@options.log
@options.jobs
@options.reading
def command(
    inputs: tuple[str, ...],
    anchors: str | None,
    height: float | None,
    bounds: list[float] | None,
    max_sigma: float | None,
    motion: float | None,
    max_gap: float | None,
    rate: float,
    tags: tuple[str, ...],
    output: str | None,
    to: str | None,
    **settings: Any,
) -> None:
    """Fit each tag's trajectory to its measurements, or smooth its fixes.

    \b
    Example:
      owr track log.csv --anchors anchors.csv -o tracks.csv
    """
    from owrcli.estimation.tracks.trajectory import TrackOptions
    from owrcli.formats.anchors import read_anchors
    from owrcli.formats.output import check_outputs
    from owrcli.formats.tables import FIXES
    from owrcli.formats.writer import write_tables
    from owrcli.pipeline.inputs import LogOptions
    from owrcli.pipeline.tags import FixOptions, track_tags

    check_outputs(
        [output], [*(inputs or ["-"]), anchors, settings["calibration"], options.format_file()]
    )
    with running() as context:
        site = None if anchors is None else read_anchors(anchors, context)
        wanted = FixOptions(height, bounds, max_sigma, tags)
        moving = TrackOptions(motion, max_gap, rate)
        tables = track_tags(inputs, site, LogOptions(**settings), wanted, moving, context)
        write_tables(tables, FIXES, output, to)
