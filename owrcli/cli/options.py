"""Options that several commands share."""

import codecs
import math
from collections.abc import Callable
from typing import Any, TypeVar

import click

Function = TypeVar("Function", bound=Callable[..., Any])
Decorator = Callable[[Function], Function]


class Number(click.ParamType):  # type: ignore[type-arg]
    """A finite number within limits. click's own ranges let nan through."""

    name = "number"

    def __init__(self, low: float = -1e10, high: float = 1e10) -> None:
        self._low, self._high = low, high

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        try:
            number = float(value)
        except ValueError:
            number = math.nan
        if not self._low <= number <= self._high:
            self.fail(
                f"{value!r} is not a number from {self._low:g} to {self._high:g}.", param, ctx
            )
        return number


POSITIVE = Number(1e-6, 1e6)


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
    endings = ".csv, .parquet, .jsonl" + (", .tum" if what == "fixes" else "")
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
    click.option("--tick-hz", type=Number(1e6, 1e13), metavar="HZ", help="Another tick rate."),
    click.option(
        "--counter-bits",
        type=click.IntRange(16, 64),
        metavar="N",
        help="Another width; 64 never wraps.",
    ),
)
log = _together(
    radio,
    click.option("--reference", metavar="ID", help="[default: the best-connected anchor]"),
)
sync = _together(
    click.option(
        "--calibration", metavar="FILE", help="From owr calibrate -o. [default: the log's own]"
    ),
    click.option(
        "--sync",
        type=click.Choice(["smooth", "paper", "wired"]),
        default="smooth",
        show_default=True,
        help="Fit all clocks together; use the paper's one offset and last frame; or take the "
        "anchors to share one cabled clock.",
    ),
)
wired = click.option(
    "--sync",
    type=click.Choice(["smooth", "wired"]),
    default="smooth",
    show_default=True,
    help="wired: the anchors share one cabled clock.",
)


class Pair(click.ParamType):  # type: ignore[type-arg]
    """NAME=VALUE. Without an `example`, the value may be left off."""

    name = "pair"

    def __init__(self, example: str | None = None) -> None:
        self._example = example

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[str, str]:
        name, equals, text = value.partition("=")
        if self._example and not equals:
            self.fail(f"{value!r} is not like {self._example}.", param, ctx)
        return name, text


class Encoding(click.ParamType):  # type: ignore[type-arg]
    name = "encoding"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        try:
            b"a".decode(codecs.lookup(value).name, "replace")
        except (LookupError, ValueError):
            self.fail(f"{value!r} is unknown. Try cp1250, cp1251 or shift_jis.", param, ctx)
        return str(value)


class Corners(click.ParamType):  # type: ignore[type-arg]
    """As many numbers as the example has, joined by commas."""

    name = "corners"

    def __init__(self, example: str) -> None:
        self._example = example

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> list[float]:
        if len(parts := value.split(",")) != (count := len(self._example.split(","))):
            self.fail(
                f"Give {count} numbers joined by commas, such as {self._example}.", param, ctx
            )
        return [Number().convert(part, param, ctx) for part in parts]


def _for_the_run(*names: str, **settings: Any) -> Callable[[Function], Function]:
    """An option that the command does not get. It is kept where `terminal.running` finds it."""

    def keep(ctx: click.Context, param: click.Parameter, value: Any) -> None:
        value = dict(value) if isinstance(param.type, Pair) else value
        ctx.meta.setdefault("owr.reading", {})[param.name] = value

    return click.option(*names, expose_value=False, callback=keep, **settings)


def format_file() -> str | None:
    """Return --format, which may name a file that must not be written over."""
    named: str | None = click.get_current_context().meta["owr.reading"]["format"]
    return named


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
    _for_the_run("--sheet", metavar="NAME", help="Of a workbook in which several would do."),
    _for_the_run(
        "--interval", type=POSITIVE, metavar="S", help="Seconds between rounds that have no time."
    ),
    _for_the_run(
        "--date-order", type=click.Choice(["dmy", "mdy"]), help="Of dates such as 09/10/2025."
    ),
    _for_the_run(
        "--origin",
        type=Corners("47.1,8.5"),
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
    type=click.IntRange(1, 1024),
    metavar="N",
    help="Processes to share a long log among. [default: one a core]",
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON instead.")
plot = click.option("--plot", metavar="FILE", help="Draw a picture: .png, .svg or .pdf.")
tag = click.option("--tag", "tags", metavar="ID", multiple=True, help="Keep this tag. Repeatable.")
height = click.option("--height", type=Number(), metavar="Z", help="The tags' known height (m).")


def _offset(ctx: click.Context, param: click.Parameter, text: str) -> float | str:
    return text if text == "auto" else Number(-1e11, 1e11).convert(text, param, ctx)


def _arm(ctx: click.Context, param: click.Parameter, text: str | None) -> list[float] | str | None:
    return text if text in (None, "auto") else Corners("0.2,0,0.1").convert(text, param, ctx)


def _axes(ctx: click.Context, param: click.Parameter, text: str | None) -> str:
    """x,y,z is also the default, which gives way to what a file's kind implies."""
    return {None: "x,y,z", "x,y,z": "z-up"}.get(text) or str(text)


truth_frame = _together(
    _for_the_run("--truth-topic", metavar="NAME", help="Of a ROS bag in which several would do."),
    _for_the_run(
        "--body",
        "bodies",
        type=Pair(),
        metavar="NAME[=TAG]",
        multiple=True,
        help="The truth's rigid body, where it has several. Repeatable, with each one's tag.",
    ),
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
        type=Corners("0,0,0,12,8,3"),
        help="Two corners of the box that tags stay in (m).",
    ),
    click.option(
        "--max-sigma",
        type=POSITIVE,
        metavar="M",
        help="A fix with a larger horizontal sigma is imprecise, and one with 2.5 times this in "
        "height is horizontal. [default: from the noise and the site's size]",
    ),
)
