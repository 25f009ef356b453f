"""The values that options may take. The commands and the Python API both check them here."""

import codecs
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from owrcli.common.limits import (
    MAX_INTERVAL_S,
    MAX_LENGTH_M,
    MAX_RATE_HZ,
    MAX_TAGS,
    MAX_TIME_S,
)
from owrcli.errors import OptionError


@dataclass(frozen=True)
class Interval:
    """The numbers from `low` to `high`, with both ends. NaN is in no interval."""

    low: float
    high: float

    def check(self, option: str, value: Any) -> float:
        """Return the value as a number, or refuse it in the name of that option."""
        try:
            number = math.nan if isinstance(value, str) else float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not self.low <= number <= self.high:
            raise OptionError(option, f"{value!r} is not {self}.")
        return number

    def parse(self, option: str, text: str) -> float:
        """Check a number as it was typed on the command line."""
        try:
            return self.check(option, float(text))
        except (ValueError, OptionError):
            raise OptionError(option, f"{text!r} is not {self}.") from None

    def check_optional(self, option: str, value: Any) -> float | None:
        """Check a value that may be left out."""
        return None if value is None else self.check(option, value)

    def check_each(self, option: str, values: Any, example: str) -> tuple[float, ...]:
        """Check a list that must hold as many numbers as the example does."""
        count = len(example.split(","))
        is_list = isinstance(values, Iterable) and not isinstance(values, str)
        listed = list(values) if is_list else []
        if len(listed) != count:
            raise OptionError(option, f"Give {count} numbers joined by commas, such as {example}.")
        return tuple(self.check(option, value) for value in listed)

    def __str__(self) -> str:
        if self.low == -math.inf:
            return "a number"
        if self.high == math.inf:
            return f"a number of at least {self.low:g}"
        return f"a number from {self.low:g} to {self.high:g}"


COORDINATE_M = Interval(-MAX_LENGTH_M, MAX_LENGTH_M)
BOUND_M = Interval(-math.inf, math.inf)  # an infinite bound leaves that side open
TIME_OFFSET_S = Interval(-MAX_TIME_S, MAX_TIME_S)
# The acceleration noise (m/s^1.5). Below this, the normal equations of a track are singular.
MOTION = Interval(1e-5, 1e10)
RATE_HZ = Interval(1e-6, MAX_RATE_HZ)
SYNC_INTERVAL_S = Interval(1e-3, 60)
ROUND_INTERVAL_S = Interval(1e-6, MAX_INTERVAL_S)
# A limit on a sigma, a gap or a reach. Infinity switches it off.
UPPER_LIMIT = Interval(1e-6, math.inf)
JOBS = Interval(1, 1024)
# A rate outside this is a slip: it was given in MHz, or as a period.
TICK_HZ = Interval(1e6, 1e13)
# A width under this is a slip: it was given in bytes.
COUNTER_BITS = Interval(16, 64)
# The limit that --max puts on an error (m) or on a share.
FIGURE_LIMIT = Interval(0, math.inf)

# What a simulated scene may be changed to.
DURATION_S = Interval(1e-3, 1e7)
PAPER_DURATION_S = Interval(1, DURATION_S.high)  # the clocks must outlast its opening exchanges
SEED = Interval(0, math.inf)
TAG_COUNT = Interval(1, MAX_TAGS)
OFFSET_PPM = Interval(0, 100)
BEACON_INTERVAL_S = Interval(1e-3, 60)
OSCILLATORS = ("crystal", "tcxo")
SNR_DB = Interval(-20, 200)

# What a plan may be asked for. More anchors than this would take minutes to propose.
ADDED_ANCHORS = Interval(0, 200)
TARGET_M = Interval(1e-3, 100)
MEASURES = ("differences", "ranges")
AREA_EXAMPLE = "0,0,60,40"

SYNC_METHODS = ("smooth", "live", "paper", "wired")
BOUNDS_EXAMPLE = "0,0,0,12,8,3"
ARM_EXAMPLE = "0.2,0,0.1"


def check_choice(option: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise OptionError(option, f"{value!r} is not one of {', '.join(choices)}.")


def area_m(corners: Sequence[float] | None) -> tuple[float, ...] | None:
    """Return a rectangle as its least x and y, and then its greatest."""
    if corners is None:
        return None
    x0, y0, x1, y1 = COORDINATE_M.check_each("area", corners, AREA_EXAMPLE)
    if x0 == x1 or y0 == y1:
        raise OptionError("area", "It has no size. Give X0,Y0,X1,Y1 of two opposite corners.")
    return min(x0, x1), min(y0, y1), max(x0, x1), max(y0, y1)


def check_encoding(name: str) -> None:
    """Refuse a name that is no codec, or one that does not turn bytes into text."""
    try:
        b"a".decode(codecs.lookup(name).name, "replace")
    except (LookupError, ValueError):
        cause = f"{name!r} is unknown. Try cp1250, cp1251 or shift_jis."
        raise OptionError("encoding", cause) from None


def names(given: Iterable[object] | str | int | None) -> tuple[str, ...]:
    """Return the values of a repeatable option as text. One value need not be in a list."""
    if given is None:
        return ()
    if isinstance(given, str) or not isinstance(given, Iterable):
        return (str(given),)
    return tuple(str(name) for name in given)
