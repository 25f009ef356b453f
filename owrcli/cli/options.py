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


def _known_encoding(_ctx: click.Context, _param: click.Parameter, name: str | None) -> str | None:
    try:
        b"a".decode(codecs.lookup(name or "utf-8").name, "replace")
    except (LookupError, ValueError):
        raise click.BadParameter(f"{name!r} is unknown. Try cp1250, cp1251 or shift_jis.") from None
    return name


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


def _for_the_run(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> None:
    """Keep an option where `terminal.running` finds it."""
    example = {"columns": "time=logged_at", "units": "range=mm"}.get(param.name or "")
    if example and (odd := [text for text in texts if "=" not in text]):
        raise click.BadParameter(f"{odd[0]!r} is not like {example}.")
    ctx.meta[f"owr.{param.name}"] = texts


ok = click.option(
    "--ok",
    metavar="WORD",
    multiple=True,
    expose_value=False,
    callback=_for_the_run,
    help="A status of another system's fixes that counts as ok. Repeatable.",
)
reading = _together(
    click.option(
        "--column",
        "columns",
        metavar="NAME=HEADER",
        multiple=True,
        expose_value=False,
        callback=_for_the_run,
        help="Read a column from this header, in any input that has it. Repeatable.",
    ),
    click.option(
        "--unit",
        "units",
        metavar="[FILE.]NAME=UNIT",
        multiple=True,
        expose_value=False,
        callback=_for_the_run,
        help="The unit of a column or a file, as in range=mm, time=ms, anchors=ft or "
        "truth.time=ms. Repeatable.",
    ),
    click.option("--strict", is_flag=True, help="Make a garbled line an error."),
    click.option(
        "--encoding",
        metavar="NAME",
        callback=_known_encoding,
        help="The code page of text that is not Unicode. [default: cp1252]",
    ),
)
jobs = click.option(
    "--jobs",
    type=click.IntRange(1, 1024),
    metavar="N",
    expose_value=False,
    callback=_for_the_run,
    help="Processes to share a long log among. [default: one a core]",
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON instead.")
plot = click.option("--plot", metavar="FILE", help="Draw a picture: .png, .svg or .pdf.")
tag = click.option("--tag", "tags", metavar="ID", multiple=True, help="Keep this tag. Repeatable.")
height = click.option("--height", type=Number(), metavar="Z", help="The tags' known height (m).")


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


truth_frame = _together(
    click.option(
        "--truth-unit",
        type=click.Choice(["m", "cm", "mm", "ft", "in"]),
        default="m",
        help="The unit of the truth's positions. [default: m]",
    ),
    click.option(
        "--truth-axes",
        metavar="AXES",
        default="x,y,z",
        help="The truth's columns that give x, y and z, as in x,-z,y; that one is also y-up.",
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
