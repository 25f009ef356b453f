"""Put counts and users' names into messages."""

import re
from collections.abc import Iterable
from pathlib import PurePath

_FLOAT = re.compile(r"\d+\.\d+([eE][-+]?\d{1,3})?")
# The zeros that lead a decimal or hexadecimal number, and a final ".0".
_SPARE_ZEROS = re.compile(r"(?<![0-9])0+(?=[0-9a-f])|\.0$")


def listing(names: Iterable[str], most: int = 8) -> str:
    """Join names for a message, cutting a long list short."""
    items = list(names)
    shown = ", ".join(items[:most]) or "none"
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(number: int, noun: str) -> str:
    """Return "1 row" or "1,200 rows"."""
    if number == 1:
        return f"{number:,} {noun}"
    ending = "es" if noun.endswith("x") else "s"
    return f"{number:,} {noun}{ending}"


def naturally(name: str) -> list[str | int]:
    """Return a sort key that puts T2 before T10."""
    parts = re.split("([0-9]{1,18})", name)  # text and digits take turns, with text first
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def printable(text: str) -> str:
    """Spell out control characters, so that users' text cannot drive a terminal or a plot."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def length(size_m: float) -> str:
    """Return "4.2 cm", "31 cm" or "1.25 m"."""
    if size_m >= 10:
        return f"{size_m:,.0f} m"
    if size_m >= 1:
        return f"{size_m:.2f} m"
    if size_m >= 0.1:
        return f"{100 * size_m:.0f} cm"
    if size_m >= 0.01:
        return f"{100 * size_m:.1f} cm"
    return f"{100 * size_m:.2f} cm"


def loose_id(name: str) -> str:
    """Return what is left of an id after a spreadsheet, a change of case or printing as a float."""
    if _FLOAT.fullmatch(name) and float(name).is_integer():
        return str(int(float(name)))
    return _SPARE_ZEROS.sub("", name.casefold().removeprefix("0x"))


def short_paths(paths: list[str]) -> list[str]:
    """Return each file's name, with as few of its folders as tell it from the other files."""
    all_parts = [PurePath(path).parts for path in paths]

    def shortened(path: str, parts: tuple[str, ...]) -> str:
        others = [other for other in all_parts if other != parts]
        for kept in range(1, len(parts)):
            if all(other[-kept:] != parts[-kept:] for other in others):
                return str(PurePath(*parts[-kept:]))
        return path

    return [shortened(path, parts) for path, parts in zip(paths, all_parts, strict=True)]
