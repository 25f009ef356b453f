"""What a page was made from, so that it can be made again. It names files, and never folders."""

import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any

from owrcli.formats.files.paths import expand
from owrcli.formats.files.source import PathName
from owrcli.formats.options import ReadOptions
from owrcli.formats.writing.folder import digest

_READ = ("truth", "anchors", "calibration", "floor_plan", "notes")
_FILES = (*_READ, "errors", "plot", "html", "residuals", "format", "output")
_READING = ("encoding", "format", "topic", "truth_topic", "interval", "date_order")
# Options whose flags are not their names in Python.
_FLAGS = {"height_m": "height", "bounds_m": "bounds", "max_sigma_m": "max_sigma"}
_FLAGS |= {"max_gap_s": "max_gap", "rate_hz": "rate", "tags": "tag", "limits": "max"}
_DIGEST_DIGITS = 16


@dataclass(frozen=True)
class Provenance:
    """`files` has each input with its role."""

    command: list[str]  # each word quoted for a shell
    files: list[tuple[str, Any]]

    @classmethod
    def of(
        cls,
        command: str,
        inputs: Sequence[Any],
        options: Sequence[Any],
        reading: ReadOptions,
        output: PathName | None = None,
    ) -> "Provenance":
        """`options` are dataclasses. What differs from their defaults was given."""
        given = [pair for group in options for pair in _given(group)]
        if command == "run":  # where --max-gap is the tracks'
            given = [("truth_max_gap" if name == "max_gap" else name, v) for name, v in given]
        given += [("ok", word) for word in reading.ok_words]
        given += [("sheet", title) for title in reading.sheets]
        given += [("column", "=".join(pair)) for pair in reading.columns.items()]
        given += [("unit", "=".join(pair)) for pair in reading.units.items()]
        given += [("body", f"{body}={tag}".rstrip("=")) for body, tag in reading.bodies.items()]
        given += [(name, getattr(reading, name)) for name in _READING if getattr(reading, name)]
        given += [("origin", reading.origin)] if reading.origin else []
        given += [("output", output)] if output is not None else []
        words = [
            f"--{_FLAGS.get(name, name).replace('_', '-')}={_spelled(value, name in _FILES)}"
            for name, value in given
        ]
        names = [_spelled(one, is_file=True) for one in inputs]
        names = [f"./{name}" if name.startswith("-") and name != "-" else name for name in names]
        words = [*names, *dict.fromkeys(words), *(["--strict"] if reading.strict else [])]
        files = [("recording" if command == "run" else "fixes", one) for one, _ in expand(inputs)]
        files += [(name.replace("_", " "), value) for name, value in given if name in _READ]
        return cls([shlex.quote(word) for word in ("owr", command, *words)], files)

    def described(self) -> list[list[str]]:
        """Return each input's role, name, size in bytes and the start of its SHA-256."""
        return [[role, *_described(one)] for role, one in self.files]


def _given(options: Any) -> Iterator[tuple[str, Any]]:
    for field in fields(options):
        value = getattr(options, field.name)
        if field.name == "tags":
            yield from ((field.name, tag) for tag in value)
        elif field.name == "limits":
            yield from ((field.name, f"{figure}={limit}") for figure, limit in value)
        elif value is not None and not (isinstance(value, str | float) and value == field.default):
            yield field.name, value


def _spelled(value: Any, is_file: bool) -> str:
    if is_file:
        return Path(value).name or "." if isinstance(value, str | PathLike) else "FROM-PYTHON"
    if isinstance(value, str | int | float | datetime):
        return str(value)
    return ",".join(map(str, value))


def _described(given: Any) -> list[str]:
    if not isinstance(given, str | PathLike):
        return ["given from Python", "", ""]
    if given == "-" or not (path := Path(given)).is_file():
        return ["standard input" if given == "-" else Path(given).name, "", ""]
    return [path.name, f"{path.stat().st_size:,}", digest(path)[:_DIGEST_DIGITS]]
