"""owr ingest"""

from typing import Any

import click

from owrcli.cli import options
from owrcli.cli.terminal import running


@click.command("ingest")
@click.argument("raw", nargs=-1)
@click.option(
    "--format",
    "layout",
    metavar="NAME|FILE",
    help="cle, ctu, dwm1001, ghent, or your own TOML description. [default: the files are logs]",
)
@options.table_output("log")
@options.log
@options.reading
def command(
    raw: tuple[str, ...],
    layout: str | None,
    output: str | None,
    to: str | None,
    strict: bool,
    encoding: str | None,
    **settings: Any,
) -> None:
    """Turn raw files into one checked log, in order of time; or into ranges or differences.

    \b
    Example:
      owr ingest syncs.csv blinks.csv --format ctu -o log.parquet
    """
    from owrcli.common.radio import choose_radio
    from owrcli.formats.output import check_outputs
    from owrcli.formats.writer import write_tables
    from owrcli.pipeline.ingest import ingest_files

    check_outputs([output], [*(raw or ["-"]), layout])
    radio = choose_radio(
        settings["radio"] or "dw1000", settings["tick_hz"], settings["counter_bits"]
    )
    with running(strict, encoding) as context:
        spec, tables = ingest_files(raw, layout, radio, context)
        write_tables(tables, spec, output, to)
