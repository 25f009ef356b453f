"""owr report"""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click

from owrcli.cli import options
from owrcli.cli.terminal import running, say
from owrcli.common.reporter import Reporter

if TYPE_CHECKING:  # the command starts without numpy
    from owrcli.assessment.reporting.document import Report
    from owrcli.assessment.reporting.figures import RunFigures
    from owrcli.pipeline.report import ReportOptions


@click.command("report")
@click.argument("inputs", nargs=-1, metavar="[FIXES...|DIFFERENCES|RANGES]")
@options.truth
@click.option(
    "--max-gap",
    type=options.UPPER_LIMIT,
    metavar="S",
    help="Do not interpolate truth across a longer gap. [default: 1, or 2.5 steps]",
)
@options.anchors()
@options.tag
@options.ok
@options.period
@click.option("--html", metavar="FILE", help="Write one page that opens offline.")
@click.option("--calibration", metavar="FILE", help="From owr calibrate -o, to show on the page.")
@options.results
@options.reading
def command(
    inputs: tuple[str, ...],
    as_json: bool,
    **settings: Any,
) -> None:
    """Measure errors against the truth, or scatter without it.

    Several files are compared side by side. Differences and ranges need --anchors.

    \b
    Example:
      owr report fixes.csv --truth truth.csv --max horizontal.p95=0.3
      owr report fixes.csv --truth truth.csv --anchors anchors.csv --html report.html
    """
    from owrcli.pipeline.report import ReportOptions, report_on

    if settings["errors"] is not None and settings["truth"] is None:
        raise click.UsageError("--errors needs --truth.")
    wanted = ReportOptions(**settings)
    with running(shows_findings=not as_json) as reading:
        report, measured = report_on(inputs, wanted, reading)
        present(report, measured, wanted, as_json, reading.reporter)
    exit_if_failed(report)


def present(
    report: "Report",
    measured: "list[RunFigures]",
    wanted: "ReportOptions",
    as_json: bool,
    reporter: Reporter,
) -> None:
    from owrcli.cli.screen import bar, show
    from owrcli.formats.writing.writer import write_json
    from owrcli.presentation.views.report import report_sheet

    reporter.finish_progress()
    if "-" not in (wanted.errors, wanted.html):
        with suppress(BrokenPipeError):  # a reader that stops early must not hide a failed limit
            if as_json:
                write_json(report, None)
            else:
                show(report_sheet(report, measured[0], wanted.truth is not None, bar()))


def exit_if_failed(report: "Report") -> None:
    from owrcli.assessment.reporting.gates import describe_gate

    if failed := [gate for gate in report.gates if not gate.passed]:
        for gate in failed:
            say(f"failed: {gate.run}: {describe_gate(gate)}")
        raise click.exceptions.Exit(3)
