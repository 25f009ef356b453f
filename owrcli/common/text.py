"""Put counts and users' names into messages."""

import re
from collections.abc import Iterable


def listing(names: Iterable[str], most: int = 8) -> str:
    """Join names for a message, cutting a long list short."""
    items = list(names)
    shown = ", ".join(items[:most]) or "none"
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(number: int, noun: str) -> str:
    """Return "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 'es' if noun.endswith('x') else 's'}"


def naturally(name: str) -> list[str | int]:
    """A sort key that puts T2 before T10."""
    return [int(part) if n % 2 else part for n, part in enumerate(re.split("([0-9]{1,18})", name))]


def printable(text: str) -> str:
    """Spell out control characters, so that users' text cannot drive a terminal or a plot."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def length(size_m: float) -> str:
    """Return "4.2 cm", "31 cm" or "1.25 m"."""
    if size_m >= 1:
        return f"{size_m:,.{2 if size_m < 10 else 0}f} m"
    return f"{100 * size_m:.{0 if size_m >= 0.1 else 1 if size_m >= 0.01 else 2}f} cm"


def loose_id(name: str) -> str:
    """What is left of an id after a spreadsheet, a change of case or printing as a float."""
    if re.fullmatch(r"\d+\.\d+([eE][-+]?\d{1,3})?", name) and float(name).is_integer():
        return str(int(float(name)))
    return re.sub(r"(?<![0-9])0+(?=[0-9a-f])|\.0$", "", name.casefold().removeprefix("0x"))
