"""owr report"""

from contextlib import suppress
from typing import Any

import click

from owrcli.cli import options
from owrcli.cli.terminal import running, say
from owrcli.errors import OwrError


def _limits(
    ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]
) -> tuple[tuple[str, float], ...]:
    if not texts:
        return ()
    from owrcli.assessment.reporting.gates import checked

    limits = []
    for text in texts:
        figure, equals, limit = text.partition("=")
        if not equals:
            raise click.BadParameter(f"{text!r} is not like spatial.p95=0.3.")
        try:
            limits.append(checked(figure, options.Number(0).convert(limit, param, ctx)))
        except OwrError as error:
            raise click.BadParameter(str(error)) from None
    return tuple(limits)


@click.command("report")
@click.argument("inputs", nargs=-1, metavar="[FIXES...|DIFFERENCES|RANGES]")
@click.option(
    "--truth", metavar="FILE", help="Where the tags really were: a table, motion capture or a bag."
)
@options.truth_frame
@click.option(
    "--align",
    type=click.Choice(["shift", "rigid"]),
    help="Fit the truth's frame to the fixes, and show the motion. [default: none]",
)
@click.option(
    "--max-gap",
    type=options.POSITIVE,
    metavar="S",
    help="Do not interpolate truth across a longer gap. [default: 1, or 2.5 steps]",
)
@options.anchors()
@options.tag
@options.ok
@click.option(
    "--max",
    "limits",
    multiple=True,
    metavar="FIGURE=LIMIT",
    callback=_limits,
    help="Exit with 3 unless this holds, as in spatial.p95=0.3 (m) or unavailability=0.05; "
    "availability=0.95 is a lower limit. Repeatable.",
)
@click.option("--errors", metavar="FILE", help="Write each fix's error as a table.")
@options.as_json
@click.option("--html", metavar="FILE", help="Write one page that opens offline.")
@click.option("--calibration", metavar="FILE", help="From owr calibrate -o, to show on the page.")
@options.plot
@click.option("--floor-plan", metavar="IMAGE", help="A picture to lay under the maps.")
@click.option(
    "--floor-extent",
    type=options.Corners("0,0,12,8"),
    metavar="X0,Y0,X1,Y1",
    help="Where its bottom left and top right corners are (m).",
)
@options.reading
def command(
    inputs: tuple[str, ...],
    errors: str | None,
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
    from owrcli.assessment.reporting.gates import spelled
    from owrcli.cli.screen import bar, show
    from owrcli.formats.writer import write_json
    from owrcli.pipeline.report import ReportOptions, report_on
    from owrcli.presentation.views.report import report_sheet

    if errors is not None and settings["truth"] is None:
        raise click.UsageError("--errors needs --truth.")
    wanted = ReportOptions(errors=errors, **settings)
    with running() as context:
        found, measured = report_on(inputs, wanted, context)
        context.finish_progress()
        # A reader that stops early must not hide a failed limit.
        if "-" not in (errors, wanted.html):
            with suppress(BrokenPipeError):
                if as_json:
                    write_json(found, None)
                else:
                    show(report_sheet(found, measured[0], wanted.truth is not None, bar()))
    if failed := [gate for gate in found.gates if not gate.passed]:
        for gate in failed:
            say(f"failed: {gate.run}: {spelled(gate)}")
        raise click.exceptions.Exit(3)
