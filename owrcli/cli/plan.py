"""owr plan"""

from contextlib import suppress
from typing import Any

import click

from owrcli.cli import options
from owrcli.cli.grouping import GroupedCommand
from owrcli.cli.terminal import is_one_screen, running, say
from owrcli.cli.values import Number, whole_number
from owrcli.common import allowed


def _limits(
    ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]
) -> tuple[tuple[str, float], ...]:
    if not texts:
        return ()
    from owrcli.assessment.planning.gates import checked_plan_limit

    return options.parse_limits(ctx, param, texts, checked_plan_limit, "coverage=0.95")


@click.command("plan", cls=GroupedCommand)
@click.argument("anchors", required=False)
@options.floor
@click.option(
    "--measure",
    type=click.Choice(allowed.MEASURES),
    help="What the system measures. [default: differences, or as --like did]",
)
@click.option(
    "--like",
    metavar="CALIBRATION",
    help="Take the errors and the reach from a real site. [default: the usual ones]",
)
@click.option("--reach", type=options.UPPER_LIMIT, metavar="M", help="How far a radio is heard.")
@click.option(
    "--target",
    type=Number(allowed.TARGET_M),
    metavar="M",
    help="What 95% of horizontal errors should be within. [default: 0.3]",
)
@click.option(
    "--add",
    type=whole_number(allowed.ADDED_ANCHORS),
    default=0,
    metavar="N",
    help="Propose places for this many more anchors.",
)
@click.option(
    "--candidates",
    metavar="FILE",
    help="The places to choose among: x, y, z. [default: the walls and the ceiling]",
)
@click.option(
    "--ceiling",
    type=Number(allowed.COORDINATE_M),
    metavar="Z",
    help="[default: the highest anchor or wall, and at least 2 m over the tags]",
)
@click.option("-o", "--output", metavar="FILE", help="Write the anchors here, old and new.")
@click.option(
    "--height",
    type=Number(allowed.COORDINATE_M),
    metavar="Z",
    help="The tags' height (m). [default: 1]",
)
@click.option("--known-height", is_flag=True, help="The solver will be told that height.")
@click.option(
    "--max",
    "limits",
    multiple=True,
    metavar="FIGURE=LIMIT",
    callback=_limits,
    help="Exit with 3 unless this holds, as in horizontal.p95=0.3 (m). coverage=0.95 is a lower "
    "limit, as are availability, heights and checked. Repeatable.",
)
@options.as_json
@click.option("--cells", metavar="FILE", help="Write each cell's figures as a table.")
@options.plot
@options.floor_plan
@options.reading
def command(anchors: str | None, as_json: bool, **settings: Any) -> None:
    """Predict a layout's errors over a floor, and say where anchors should go.

    \b
    Example:
      owr plan anchors.csv --area 0,0,60,40 --walls racks.csv --plot plan.png
      owr plan --area 0,0,60,40 --walls racks.csv --add 20 -o anchors.csv
    """
    from owrcli.cli.screen import show
    from owrcli.common.text import counted
    from owrcli.formats.writing.writer import write_json
    from owrcli.pipeline.plan import PlanRequest, plan_site
    from owrcli.presentation.views.plan import describe_plan_failure, plan_sheet

    request = PlanRequest(**settings)
    if [request.output == "-", request.cells == "-", as_json].count(True) > 1:
        raise click.UsageError("Only one of --json, -o - and --cells - can have standard output.")
    has_table_out = "-" in (request.output, request.cells)
    is_shown = not (has_table_out or as_json)
    with running(shows_findings=is_shown) as reading:
        plan = plan_site(anchors, request, reading)
        reading.reporter.summary = counted(len(plan.anchors), "anchor")
        if request.add and request.output is None:
            reading.reporter.summary += "; -o FILE would save them"
        elif request.output not in (None, "-"):
            reading.reporter.summary += f"; wrote {request.output}"
        reading.reporter.finish_progress()
        with suppress(BrokenPipeError):  # a reader that stops early must not hide a failed limit
            if is_shown:
                show(plan_sheet(plan))
            elif not has_table_out:
                write_json(plan, None)

    failed = [gate for gate in plan.gates if not gate.passed]
    if not (is_shown and is_one_screen()):
        for gate in failed:
            say(f"failed: {describe_plan_failure(gate)}")
    if failed:
        raise click.exceptions.Exit(3)
