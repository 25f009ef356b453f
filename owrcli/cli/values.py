"""The kinds of value that options take."""

import codecs
import math
from typing import Any

import click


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
