"""owr report"""

from contextlib import suppress
from typing import Any

import click

from owrcli.cli import options
from owrcli.cli.terminal import running, say


def _offset(ctx: click.Context, param: click.Parameter, text: str) -> float | str:
    return text if text == "auto" else options.Number(-1e11, 1e11).convert(text, param, ctx)


def _limits(
    ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]
) -> list[tuple[str, float]]:
    if not texts:
        return []
    from owrcli.reporting.document import KINDS, STATISTICS

    limits = []
    for text in texts:
        figure, equals, limit = text.removeprefix("errors.").partition("=")
        kind, _, name = figure.partition(".")
        if not equals or kind not in KINDS or name not in STATISTICS:
            raise click.BadParameter(
                f"{text!r} is not like spatial.p95=0.3. Before the dot: {', '.join(KINDS)}. "
                f"After it: {', '.join(STATISTICS)}."
            )
        limits.append((figure, options.Number(0).convert(limit, param, ctx)))
    return limits


@click.command("report")
@click.argument("inputs", nargs=-1, metavar="[FIXES...|DIFFERENCES]")
@click.option("--truth", metavar="FILE", help="Where the tags really were: a table or a TUM file.")
@options.anchors()
@click.option(
    "--time-offset",
    default="0",
    metavar="S|auto",
    callback=_offset,
    help="Seconds to add to the fixes' times to match the truth's.",
)
@click.option(
    "--max-gap",
    type=options.POSITIVE,
    metavar="S",
    help="Do not interpolate truth across a longer gap. [default: 1, or 2.5 steps]",
)
@options.tag
@options.ok
@click.option(
    "--max",
    "limits",
    multiple=True,
    metavar="FIGURE=LIMIT",
    callback=_limits,
    help="Exit with 3 unless this holds, as in spatial.p95=0.3 (m). Repeatable.",
)
@click.option("--errors", metavar="FILE", help="Write each fix's error as a table.")
@options.as_json
@options.plot
@options.reading
def command(
    inputs: tuple[str, ...],
    truth: str | None,
    anchors: str | None,
    time_offset: Any,
    max_gap: float | None,
    tags: tuple[str, ...],
    limits: list[tuple[str, float]],
    errors: str | None,
    as_json: bool,
    plot: str | None,
    strict: bool,
    encoding: str | None,
) -> None:
    """Measure errors against the truth, or scatter without it.

    Several files are compared side by side. Differences need --anchors.

    \b
    Example:
      owr report fixes.csv --truth truth.csv --max horizontal.p95=0.3
    """
    from owrcli.cli.show.report import show_report
    from owrcli.common.text import counted
    from owrcli.files.anchors import read_anchors
    from owrcli.files.output import check_outputs
    from owrcli.files.tables import ERRORS
    from owrcli.files.writer import table_format, write_json, write_tables
    from owrcli.plots.canvas import check_picture
    from owrcli.plots.errors import draw_report
    from owrcli.reporting.run import errors_tables, make_report, measure_all
    from owrcli.truth.matching import read_truth

    if errors is not None and truth is None:
        raise click.UsageError("--errors needs --truth.")
    check_outputs([errors, plot], [*(inputs or ["-"]), truth, anchors])
    table_format(errors)
    if plot is not None:
        check_picture(plot)
    with running(strict, encoding) as context:
        site = None if anchors is None else read_anchors(anchors, context)
        known = None if truth is None else read_truth(truth, context, max_gap)
        measured = measure_all(inputs, known, site, time_offset, tags, context)
        found = make_report([one.run for one in measured], limits, context)
        if errors is not None:
            write_tables(errors_tables(measured), ERRORS, errors)
        if plot is not None:
            draw_report(measured, site, plot)
        context.summary = "; ".join(
            f"{run.name}: " * (len(measured) > 1)
            + f"{counted(run.counts.frames, 'blink')}: {run.counts.solved:,} solved"
            + (f", {run.counts.matched:,} matched" if known else "; errors need --truth")
            for run in (one.run for one in measured)
        )
        context.finish_progress()
        # A reader that stops early must not hide a failed limit.
        with suppress(BrokenPipeError):
            if errors != "-":
                write_json(found, None) if as_json else show_report(
                    found, measured, known is not None
                )
    if failed := [gate for gate in found.gates if not gate.passed]:
        for gate in failed:
            value = (
                "could not be measured (no matches, or no z)"
                if gate.value is None
                else f"is {gate.value:.4g} m"
            )
            say(f"failed: {gate.run}: {gate.figure} {value}; the limit is {gate.limit:g} m.")
        raise click.exceptions.Exit(3)
