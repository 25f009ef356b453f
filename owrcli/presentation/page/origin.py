"""What a page was made from, so that it can be made again."""

import hashlib
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from owrcli.common.context import Context
from owrcli.formats.inputs import expand

_READ = ("truth", "anchors", "calibration", "floor_plan")
_READING = ("encoding", "format", "topic", "truth_topic", "sheet", "interval", "date_order")
_DIGEST_DIGITS = 16


@dataclass(frozen=True)
class Origin:
    """`inputs` has each one's role, name, size in bytes and the start of its SHA-256."""

    command: list[str]  # each word quoted for a shell
    inputs: list[list[str]]

    @classmethod
    def of(cls, fixes: Sequence[Any], options: Mapping[str, Any], context: Context) -> "Origin":
        """`options` are those that are not at their defaults, by their names in Python."""
        given = [("tag", tag) for tag in options.get("tags", ())]
        given += [("max", f"{figure}={limit}") for figure, limit in options.get("limits", ())]
        given += [("ok", word) for word in context.ok_words]
        given += [("column", "=".join(pair)) for pair in context.columns.items()]
        given += [("unit", "=".join(pair)) for pair in context.units.items()]
        given += [("body", f"{body}={tag}".rstrip("=")) for body, tag in context.bodies.items()]
        given += [(n, str(getattr(context, n))) for n in _READING if getattr(context, n)]
        others = [(k, _spelled(v)) for k, v in options.items() if k not in ("tags", "limits")]
        words = [f"--{name.replace('_', '-')}={value}" for name, value in others + given]
        names = [_spelled(one) for one in fixes]
        names = [f"./{name}" if name.startswith("-") and name != "-" else name for name in names]
        files = [("fixes", one) for one, _ in expand(fixes)]
        files += [(role.replace("_", " "), options[role]) for role in _READ if role in options]
        return cls(
            [*map(shlex.quote, ["owr", "report", *names, *words, *["--strict"] * context.strict])],
            [[role, *_described(one)] for role, one in files],
        )


def _spelled(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(str, value))
    return str(value) if isinstance(value, str | PathLike | int | float) else "FROM-PYTHON"


def _described(given: Any) -> list[str]:
    if not isinstance(given, str | PathLike):
        return ["given from Python", "", ""]
    if given == "-" or not Path(given).is_file():
        return ["standard input" if given == "-" else str(given), "", ""]
    with Path(given).open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return [str(given), f"{Path(given).stat().st_size:,}", digest[:_DIGEST_DIGITS]]
