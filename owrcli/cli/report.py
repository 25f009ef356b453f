"""owr report"""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click

from owrcli.cli import options
from owrcli.cli.grouping import GroupedCommand
from owrcli.cli.terminal import is_one_screen, running, say
from owrcli.common.reporter import Reporter

if TYPE_CHECKING:  # the command starts without numpy
    from owrcli.assessment.reporting.document import Report
    from owrcli.assessment.reporting.figures import RunFigures
    from owrcli.pipeline.report import ReportOptions


@click.command("report", cls=GroupedCommand)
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
    is_shown = has_the_output(wanted) and not as_json
    with running(shows_findings=is_shown) as reading:
        report, measured = report_on(inputs, wanted, reading)
        present(report, measured, wanted, as_json, reading.reporter)
    exit_if_failed(report, is_shown)


def present(
    report: "Report",
    measured: "list[RunFigures]",
    wanted: "ReportOptions",
    as_json: bool,
    reporter: Reporter,
    details: bool = True,
) -> None:
    """Print the report, unless standard output has one of its files."""
    from owrcli.cli.screen import bar, show
    from owrcli.formats.writing.writer import write_json
    from owrcli.presentation.views.report import report_sheet, short_sheet

    reporter.finish_progress()
    if has_the_output(wanted):
        with suppress(BrokenPipeError):  # a reader that stops early must not hide a failed limit
            if as_json:
                write_json(report, None)
            elif details:
                show(report_sheet(report, measured[0], wanted.truth is not None, bar()))
            else:
                show(short_sheet(report))


def has_the_output(wanted: "ReportOptions") -> bool:
    """Return whether standard output is free for the report itself."""
    return "-" not in (wanted.errors, wanted.html)


def exit_if_failed(report: "Report", was_shown: bool) -> None:
    """Exit with 3 if a limit failed. Say which, unless the report `was_shown` on that screen."""
    from owrcli.presentation.views.verdict import describe_failure

    failed = [gate for gate in report.gates if not gate.passed]
    if not (was_shown and is_one_screen()):
        for gate in failed:
            say(f"failed: {gate.run}: {describe_failure(gate, report)}")
    if failed:
        raise click.exceptions.Exit(3)
