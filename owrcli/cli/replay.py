"""owr replay"""

from typing import Any

import click

from owrcli.cli import options
from owrcli.cli.grouping import GroupedCommand
from owrcli.cli.terminal import running


@click.command("replay", cls=GroupedCommand)
@click.argument("log", nargs=-1)
@options.anchors(required=True)
@options.sync
@options.table_output("differences")
@options.log
@options.jobs
@options.reading
def command(
    log: tuple[str, ...],
    anchors: str,
    output: str | None,
    to: str | None,
    **settings: Any,
) -> None:
    """Synchronise the clocks and write each blink's differences.

    \b
    Example:
      owr replay log.csv --anchors anchors.csv --sync paper -o differences.csv
    """
    from owrcli.formats.anchors import read_anchors
    from owrcli.formats.tables import DIFFERENCES
    from owrcli.formats.writing.writer import open_table_output
    from owrcli.pipeline.options import LogOptions
    from owrcli.pipeline.tags import replay_log

    with running(output) as reading, open_table_output(DIFFERENCES, output, to, reading) as table:
        survey = read_anchors(anchors, reading)
        table.write(replay_log(log, survey, LogOptions(**settings), reading))
