"""owr ingest"""

from typing import Any

import click

from owrcli.cli import options
from owrcli.cli.grouping import GroupedCommand
from owrcli.cli.terminal import running


@click.command("ingest", cls=GroupedCommand)
@click.argument("raw", nargs=-1)
@options.anchors()
@options.table_output("table")
@options.tag
@options.body
@options.ok
@options.log
@options.reading
def command(
    raw: tuple[str, ...],
    anchors: str | None,
    output: str | None,
    to: str | None,
    tags: tuple[str, ...],
    **settings: Any,
) -> None:
    """Convert files of any format into one checked table. The other commands need no such step.

    \b
    Example:
      owr ingest syncs.csv blinks.csv -o log.parquet
      owr ingest motion-capture.csv -o truth.tum
    """
    from owrcli.common.radio import choose_radio
    from owrcli.formats.anchors import read_known_anchors
    from owrcli.formats.writing.writer import open_table_output
    from owrcli.pipeline.ingest import ingest_files

    radio = choose_radio(
        settings["radio"] or "dw1000", settings["tick_hz"], settings["counter_bits"]
    )
    with running(output) as reading:
        site = None if anchors is None else read_known_anchors(anchors, reading)
        spec, tables = ingest_files(raw, site, radio, tags, reading)
        with open_table_output(spec, output, to, reading) as table:
            table.write(tables)
