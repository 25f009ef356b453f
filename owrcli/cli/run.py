"""owr run"""

from typing import Any

import click

from owrcli.cli import options
from owrcli.cli.grouping import GroupedCommand
from owrcli.cli.report import exit_if_failed, has_the_output, present
from owrcli.cli.terminal import running


@click.command("run", cls=GroupedCommand)
@click.argument("inputs", nargs=-1, metavar="[RECORDING...]")
@options.anchors()
@click.option("-o", "--output", metavar="FOLDER", required=True, help="The folder to write into.")
@options.truth
@click.option(
    "--truth-max-gap",
    type=options.UPPER_LIMIT,
    metavar="S",
    help="Do not interpolate truth across a longer gap. [default: 1, or 2.5 steps]",
)
@options.sync
@options.space
@options.motion
@options.bodies
@options.tag
@options.period
@options.ok
@options.residuals
@options.results
@click.option("--details", is_flag=True, help="Print every table, and the notes.")
@options.log
@options.jobs
@options.reading
def command(
    inputs: tuple[str, ...], output: str, as_json: bool, details: bool, **settings: Any
) -> None:
    """Track the tags, measure the error, and say what is to blame.

    Writes tracks.csv, calibration.json and report.html. It replaces only files that it wrote.

    \b
    Example:
      owr run log.csv --anchors anchors.csv --truth truth.csv -o results
    """
    from owrcli.pipeline.report import ReportOptions
    from owrcli.pipeline.results_folder import run_all

    request = options.take_request(settings, tracks=True)
    wanted = ReportOptions(max_gap=settings.pop("truth_max_gap"), **settings)
    is_shown = has_the_output(wanted) and not as_json
    with running(shows_findings=is_shown) as reading:
        report, measured = run_all(inputs, output, request, wanted, reading)
        present(report, measured, wanted, as_json, reading.reporter, details)
    exit_if_failed(report, is_shown)
