"""The kinds of value that options take. `common/allowed.py` says which values are allowed."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from owrcli.common import allowed
from owrcli.errors import OptionError


@contextmanager
def _as_usage_error(param: click.Parameter | None, ctx: click.Context | None) -> Iterator[None]:
    """click names the option itself, by its flag."""
    try:
        yield
    except OptionError as error:
        raise click.BadParameter(error.cause, ctx, param) from None


class Number(click.ParamType):  # type: ignore[type-arg]
    """A number in an interval. click's own ranges let nan through."""

    name = "number"

    def __init__(self, interval: allowed.Interval) -> None:
        self._interval = interval

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        with _as_usage_error(param, ctx):
            return self._interval.parse(self.name, value)


class Numbers(click.ParamType):  # type: ignore[type-arg]
    """As many numbers as the example has, joined by commas."""

    name = "numbers"

    def __init__(self, example: str, interval: allowed.Interval = allowed.COORDINATE_M) -> None:
        self._example = example
        self._interval = interval

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[float, ...]:
        with _as_usage_error(param, ctx):
            numbers = [self._interval.parse(self.name, text) for text in value.split(",")]
            return self._interval.check_each(self.name, numbers, self._example)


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
        with _as_usage_error(param, ctx):
            allowed.check_encoding(value)
        return str(value)


def whole_number(interval: allowed.Interval) -> click.ParamType:  # type: ignore[type-arg]
    return click.IntRange(int(interval.low), int(interval.high))
