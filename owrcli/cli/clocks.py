"""owr clocks"""

from contextlib import suppress
from typing import Any

import click

from owrcli.cli import options
from owrcli.cli.grouping import GroupedCommand
from owrcli.cli.terminal import is_one_screen, running, say


def _limits(
    ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]
) -> tuple[tuple[str, float], ...]:
    if not texts:
        return ()
    from owrcli.assessment.timing.summary import checked_clock_limit

    return options.parse_limits(ctx, param, texts, checked_clock_limit, "timing.live=0.05")


@click.command("clocks", cls=GroupedCommand)
@click.argument("log", nargs=-1)
@options.anchors()
@click.option(
    "--max",
    "limits",
    multiple=True,
    metavar="FIGURE=LIMIT",
    callback=_limits,
    help="Exit with 3 unless this holds: timing.live=0.05 (m), or timing.smooth or timing.paper; "
    "loss=0.1 of all frames, or loss.max at the worst anchor. Repeatable.",
)
@options.as_json
@click.option("--series", metavar="FILE", help="Write each clock's phase and frequency over time.")
@options.plot
@options.sync_interval
@options.log
@options.jobs
@options.reading
def command(
    log: tuple[str, ...],
    anchors: str | None,
    limits: tuple[tuple[str, float], ...],
    as_json: bool,
    series: str | None,
    plot: str | None,
    **settings: Any,
) -> None:
    """Judge each anchor's clock, and say how often beacons must go.

    It needs no tags and no truth. Without --anchors, every node that receives or gives tx_ticks is
    taken for an anchor.

    \b
    Example:
      owr clocks log.csv --plot clocks.png
    """
    from owrcli.cli.screen import show
    from owrcli.common.text import counted
    from owrcli.formats.writing.writer import write_json
    from owrcli.pipeline.clocks import ClockRequest, judge_clock_files
    from owrcli.pipeline.inputs import read_optional_anchors
    from owrcli.pipeline.options import LogOptions
    from owrcli.presentation.views.clocks import clocks_sheet, describe_clock_failure

    request = ClockRequest(LogOptions(**settings), limits, series, plot)
    is_shown = series != "-" and not as_json
    with running(shows_findings=is_shown) as reading:
        report = judge_clock_files(log, read_optional_anchors(anchors, reading), request, reading)
        reading.reporter.summary = (
            f"{counted(len(report.anchors), 'clock')}, {counted(len(report.findings), 'finding')}"
        )
        reading.reporter.finish_progress()
        with suppress(BrokenPipeError):  # a reader that stops early must not hide a failed limit
            if is_shown:
                show(clocks_sheet(report))
            elif series != "-":
                write_json(report, None)

    failed = [gate for gate in report.gates if not gate.passed]
    if not (is_shown and is_one_screen()):
        for gate in failed:
            say(f"failed: {describe_clock_failure(gate)}")
    if failed:
        raise click.exceptions.Exit(3)
