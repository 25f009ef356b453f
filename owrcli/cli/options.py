"""Options that several commands share."""

from collections.abc import Callable
from dataclasses import fields
from typing import TYPE_CHECKING, Any, TypeVar

import click

from owrcli.cli.values import Encoding, Number, Numbers, Pair, whole_number
from owrcli.common import allowed
from owrcli.errors import OwrError

if TYPE_CHECKING:  # the command starts without numpy
    from owrcli.pipeline.options import Request

Function = TypeVar("Function", bound=Callable[..., Any])
Decorator = Callable[[Function], Function]


UPPER_LIMIT = Number(allowed.UPPER_LIMIT)


def _together(*decorators: Decorator[Any]) -> Callable[[Function], Function]:
    def apply(function: Function) -> Function:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def anchors(required: bool = False) -> Callable[[Function], Function]:
    return click.option(
        "--anchors", metavar="FILE", required=required, help="The survey: id, x, y, z."
    )


def table_output(what: str) -> Callable[[Function], Function]:
    endings = ".csv, .parquet, .jsonl" + (", .tum" if what in ("fixes", "table") else "")
    return _together(
        click.option("-o", "--output", metavar="FILE", help=f"Write the {what} here: {endings}."),
        click.option(
            "--to",
            type=click.Choice([ending[1:] for ending in endings.split(", ")]),
            help="The output's format, if not CSV or what its ending says.",
        ),
    )


radio = _together(
    click.option(
        "--radio",
        type=click.Choice(["dw1000", "dw3000", "paper"]),
        help="The counters' rate and width. [default: dw1000]",
    ),
    click.option(
        "--tick-hz", type=Number(allowed.TICK_HZ), metavar="HZ", help="Another tick rate."
    ),
    click.option(
        "--counter-bits",
        type=whole_number(allowed.COUNTER_BITS),
        metavar="N",
        help="Another width; 64 never wraps.",
    ),
)
log = _together(
    radio,
    click.option("--reference", metavar="ID", help="[default: the best-connected anchor]"),
)
sync_interval = click.option(
    "--sync-interval",
    type=Number(allowed.SYNC_INTERVAL_S),
    metavar="S",
    help="Use a sender's frames between anchors no more often than this.",
)
sync = _together(
    click.option(
        "--calibration", metavar="FILE", help="From owr calibrate -o. [default: the log's own]"
    ),
    click.option(
        "--sync",
        type=click.Choice(allowed.SYNC_METHODS),
        default="smooth",
        show_default=True,
        help="Fit all clocks together; filter them from earlier frames only, as a live system "
        "must; use the paper's one offset and last frame; or take the anchors to share one cabled "
        "clock.",
    ),
    sync_interval,
)
sync_of_site = _together(
    click.option(
        "--sync",
        type=click.Choice(["smooth", "live", "wired"]),
        default="smooth",
        show_default=True,
        help="wired: the anchors share one cabled clock. live is the same as smooth here, since a "
        "site is judged on all its frames.",
    ),
    sync_interval,
)


def _for_the_run(*names: str, **settings: Any) -> Callable[[Function], Function]:
    """An option that the command does not get. It is kept where `terminal.running` finds it."""

    def keep(ctx: click.Context, param: click.Parameter, value: Any) -> None:
        value = dict(value) if isinstance(param.type, Pair) else value
        ctx.meta.setdefault("owr.reading", {})[param.name] = value

    return click.option(*names, expose_value=False, callback=keep, **settings)


ok = _for_the_run(
    "--ok",
    metavar="WORD",
    multiple=True,
    help="A status of another system's fixes that counts as ok. Repeatable.",
)
reading = _together(
    _for_the_run(
        "--format",
        metavar="NAME|FILE",
        help="A kit's name or your own TOML description, if the content does not tell.",
    ),
    _for_the_run(
        "--column",
        "columns",
        type=Pair("time=logged_at"),
        metavar="[FILE.]NAME=HEADER",
        multiple=True,
        help="Read a column from this header, position or path, as in time=logged_at, range=3, "
        "anchor=ranges.id or truth.x=px. Repeatable.",
    ),
    _for_the_run(
        "--unit",
        "units",
        type=Pair("range=mm"),
        metavar="[FILE.]NAME=UNIT",
        multiple=True,
        help="The unit of a column or a file, as in range=mm, time=ms, anchors=ft or "
        "truth.time=ms. Repeatable.",
    ),
    _for_the_run("--topic", metavar="NAME", help="Of a ROS bag in which several would do."),
    _for_the_run(
        "--messages",
        metavar="PATH",
        multiple=True,
        help="A .msg file, or a folder of them, for a ROS 2 bag that does not define its own "
        "types. Repeatable.",
    ),
    _for_the_run(
        "--sheet", metavar="NAME", multiple=True, help="Of a workbook in which several would do."
    ),
    _for_the_run(
        "--interval",
        type=Number(allowed.ROUND_INTERVAL_S),
        metavar="S",
        help="Seconds between rounds that have no time.",
    ),
    _for_the_run(
        "--date-order",
        type=click.Choice(["dmy", "mdy", "ymd"]),
        help="Of dates such as 09/10/2025.",
    ),
    _for_the_run(
        "--origin",
        type=Numbers("47.1,8.5"),
        metavar="LAT,LON",
        help="Where x and y are 0, for files in degrees. [default: the first anchor]",
    ),
    _for_the_run("--strict", is_flag=True, help="Make a garbled line an error."),
    _for_the_run(
        "--encoding",
        type=Encoding(),
        metavar="NAME",
        help="The code page of text that is not Unicode. [default: cp1252]",
    ),
)
jobs = _for_the_run(
    "--jobs",
    type=whole_number(allowed.JOBS),
    metavar="N",
    help="Processes to share a long log among. [default: one a core]",
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON instead.")
plot = click.option("--plot", metavar="FILE", help="Draw a picture: .png, .svg or .pdf.")
tag = click.option("--tag", "tags", metavar="ID", multiple=True, help="Keep this tag. Repeatable.")
height = click.option(
    "--height", type=Number(allowed.COORDINATE_M), metavar="Z", help="The tags' known height (m)."
)


def _offset(ctx: click.Context, param: click.Parameter, text: str) -> float | str:
    return text if text == "auto" else Number(allowed.TIME_OFFSET_S).convert(text, param, ctx)


def _arm(
    ctx: click.Context, param: click.Parameter, text: str | None
) -> tuple[float, ...] | str | None:
    return (
        text if text in (None, "auto") else Numbers(allowed.ARM_EXAMPLE).convert(text, param, ctx)
    )


def _axes(ctx: click.Context, param: click.Parameter, text: str | None) -> str:
    """The default gives way to the axes that a file's kind implies. A typed x,y,z does not."""
    if text is None:
        return "x,y,z"
    return "z-up" if text == "x,y,z" else text


body = _for_the_run(
    "--body",
    "bodies",
    type=Pair(),
    metavar="NAME[=TAG]",
    multiple=True,
    help="The truth's rigid body, where it has several. Repeatable, with each one's tag.",
)
truth_frame = _together(
    _for_the_run("--truth-topic", metavar="NAME", help="Of a ROS bag in which several would do."),
    body,
    click.option(
        "--lever-arm",
        metavar="X,Y,Z|auto",
        callback=_arm,
        help="From the truth's body to the antenna (m), in the body's axes.",
    ),
    click.option(
        "--time-offset",
        default="0",
        metavar="S|auto",
        callback=_offset,
        help="Seconds to add to the recording's times to match the truth's.",
    ),
    click.option(
        "--truth-unit",
        type=click.Choice(["m", "cm", "mm", "ft", "in"]),
        default="m",
        help="The unit of the truth's positions. [default: m]",
    ),
    click.option(
        "--truth-axes",
        metavar="AXES",
        callback=_axes,
        help="The truth's columns that give x, y and z, as in x,-z,y; that one is also y-up. "
        "[default: z-up, but y-up for Motive]",
    ),
)


space = _together(
    height,
    click.option(
        "--bounds",
        metavar="X0,Y0,Z0,X1,Y1,Z1",
        type=Numbers(allowed.BOUNDS_EXAMPLE, allowed.BOUND_M),
        help="Two corners of the box that tags stay in (m).",
    ),
    click.option(
        "--max-sigma",
        type=UPPER_LIMIT,
        metavar="M",
        help="A fix with a larger horizontal sigma is imprecise, and one with 2.5 times this in "
        "height is horizontal. [default: from the noise and the site's size]",
    ),
)

motion = _together(
    click.option(
        "--motion",
        type=Number(allowed.MOTION),
        metavar="Q",
        help="How much a tag's speed changes in a second (m/s^1.5); about 1 on foot. "
        "[default: from the data]",
    ),
    click.option(
        "--max-gap",
        type=UPPER_LIMIT,
        metavar="S",
        help="Do not smooth across a longer gap, or fill it with rows. [default: 2, or 5 "
        "intervals; 2.5 for rows]",
    ),
    click.option(
        "--rate",
        type=Number(allowed.RATE_HZ),
        default=10.0,
        metavar="HZ",
        help="Rows a second, for a tag that does not blink. [default: 10]",
    ),
)
bodies = _together(
    click.option(
        "--bodies",
        "body_tags",
        metavar="FILE",
        help="Tags that ride on one body, which gets one track with a heading: body, tag, x, y, z.",
    ),
    click.option(
        "--odometry",
        metavar="FILE",
        help="A vehicle's wheels: tag, time, speed, yaw_rate; or a ROS bag.",
    ),
    _for_the_run("--odometry-topic", metavar="NAME", help="Of a bag in which several would do."),
)
period = _together(
    click.option(
        "--start",
        metavar="T",
        help="Keep rows from this time: seconds, +SECONDS from the beginning, 08:53:20 or a date.",
    ),
    click.option("--end", metavar="T", help="And up to this one."),
)
residuals = click.option(
    "--residuals", metavar="FILE", help="Write each anchor's residuals as a table."
)
truth = _together(
    click.option(
        "--truth",
        metavar="FILE",
        help="Where the tags really were: a table, motion capture or a bag.",
    ),
    truth_frame,
    click.option(
        "--align",
        type=click.Choice(["shift", "rigid"]),
        help="Fit the truth's frame to the fixes, and show the motion. [default: none]",
    ),
)


def _limits(
    ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]
) -> tuple[tuple[str, float], ...]:
    if not texts:
        return ()
    from owrcli.assessment.reporting.gates import checked_limit

    return parse_limits(ctx, param, texts, checked_limit, "spatial.p95=0.3")


def parse_limits(
    ctx: click.Context,
    param: click.Parameter,
    texts: tuple[str, ...],
    check: Callable[[str, float], tuple[str, float]],
    example: str,
) -> tuple[tuple[str, float], ...]:
    """Return the figure and the limit of each --max, as `check` passes them."""
    limits = []
    for text in texts:
        figure, equals, limit = text.partition("=")
        if not equals:
            raise click.BadParameter(f"{text!r} is not like {example}.")
        try:
            limits.append(check(figure, Number(allowed.FIGURE_LIMIT).convert(limit, param, ctx)))
        except OwrError as error:
            raise click.BadParameter(str(error)) from None
    return tuple(limits)


floor_plan = _together(
    click.option("--floor-plan", metavar="IMAGE", help="A picture to lay under the maps."),
    click.option(
        "--floor-extent",
        type=Numbers("0,0,12,8"),
        metavar="X0,Y0,X1,Y1",
        help="Where its bottom left and top right corners are (m).",
    ),
)
floor = _together(
    click.option(
        "--area",
        type=Numbers(allowed.AREA_EXAMPLE),
        metavar="X0,Y0,X1,Y1",
        help="Two corners of the floor that tags go on (m). [default: among the anchors]",
    ),
    click.option("--walls", metavar="FILE", help="Obstacles: x0, y0, x1, y1, and any height."),
)
results = _together(
    click.option(
        "--max",
        "limits",
        multiple=True,
        metavar="FIGURE=LIMIT",
        callback=_limits,
        help="Exit with 3 unless this holds, as in spatial.p95=0.3 (m) or unavailability=0.05; "
        "availability=0.95 is a lower limit. Repeatable.",
    ),
    click.option("--errors", metavar="FILE", help="Write each fix's error as a table."),
    as_json,
    plot,
    floor_plan,
    click.option("--title", metavar="TEXT", help="The page's title."),
    click.option("--notes", metavar="FILE", help="A text file to show on the page."),
)


def take_request(settings: dict[str, Any], tracks: bool) -> "Request":
    """Remove the options that say what to solve from a command's settings, and return them."""
    from owrcli.estimation.tracks.trajectory import TrackOptions
    from owrcli.pipeline.options import BodyOptions, FixOptions, LogOptions, Request

    def take(*names: str) -> list[Any]:
        return [settings.pop(name) for name in names]

    log = LogOptions(*take(*(field.name for field in fields(LogOptions))))
    fixes = FixOptions.of(
        *take("height", "bounds", "max_sigma", "tags", "start", "end", "residuals")
    )
    if not tracks:
        return Request(log, fixes)
    motion = TrackOptions(*take("motion", "max_gap", "rate"))
    return Request(log, fixes, motion, BodyOptions(*take("body_tags", "odometry")))


# What locate and track both take, after their own options.
solving = _together(tag, period, residuals, table_output("fixes"), log, jobs, reading)
