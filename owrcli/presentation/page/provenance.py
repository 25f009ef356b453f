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

# Options by their names in Python: those that name a file to read, and those that name any file.
_INPUT_OPTIONS = ("truth", "anchors", "calibration", "bodies", "odometry", "floor_plan", "notes")
_FILE_OPTIONS = (*_INPUT_OPTIONS, "errors", "plot", "html", "residuals", "format", "output")
# The fields of `ReadOptions` that hold one value, under the name of their option.
_SINGLE_READ_OPTIONS = (
    "encoding",
    "format",
    "topic",
    "truth_topic",
    "odometry_topic",
    "interval",
    "date_order",
    "origin",
)
# Options whose flags are not their names in Python.
_FLAGS = {
    "height_m": "height",
    "bounds_m": "bounds",
    "max_sigma_m": "max_sigma",
    "max_gap_s": "max_gap",
    "rate_hz": "rate",
    "tags": "tag",
    "limits": "max",
}
# A page shows this many hexadecimal digits of each input's SHA-256.
_DIGEST_DIGITS = 16

# An option's name in Python, and the value that it was given.
_Option = tuple[str, Any]


@dataclass(frozen=True)
class Provenance:
    """The command that would make a page again, and the files that it reads."""

    command: list[str]  # each word quoted for a shell
    files: list[tuple[str, Any]]  # each input's role, and its path or the object from Python

    @classmethod
    def of(
        cls,
        command: str,
        inputs: Sequence[Any],
        options: Sequence[Any],
        reading: ReadOptions,
        output: PathName | None = None,
    ) -> "Provenance":
        """Spell out a call. `options` are dataclasses: what differs from a default was given."""
        given = [option for group in options for option in _given_options(group)]
        if command == "run":  # where --max-gap is the tracks'
            given = [
                ("truth_max_gap" if name == "max_gap" else name, value) for name, value in given
            ]
        given += _given_read_options(reading)
        if output is not None:
            given.append(("output", output))

        words = ["owr", command]
        words += [_argument(source) for source in inputs]
        words += dict.fromkeys(_flag(name, value) for name, value in given)  # each only once
        if reading.strict:
            words.append("--strict")

        role = "recording" if command == "run" else "fixes"
        files = [(role, source) for source, _ in expand(inputs)]
        files += [
            (name.replace("_", " "), value) for name, value in given if name in _INPUT_OPTIONS
        ]
        return cls([shlex.quote(word) for word in words], files)

    def described(self) -> list[list[str]]:
        """Return each input's role, name, size in bytes and the start of its SHA-256."""
        return [[role, *_described(source)] for role, source in self.files]


def _given_options(options: Any) -> Iterator[_Option]:
    """Yield each field of a dataclass that was set, and a repeated option once for each value."""
    for field in fields(options):
        value = getattr(options, field.name)
        is_default = isinstance(value, str | float) and value == field.default
        if field.name == "tags":
            yield from ((field.name, tag) for tag in value)
        elif field.name == "limits":
            yield from ((field.name, f"{figure}={limit}") for figure, limit in value)
        elif value is not None and not is_default:
            yield field.name, value


def _given_read_options(reading: ReadOptions) -> Iterator[_Option]:
    for word in reading.ok_words:
        yield "ok", word
    for path in reading.messages:
        yield "messages", path
    for title in reading.sheets:
        yield "sheet", title
    for column, header in reading.columns.items():
        yield "column", f"{column}={header}"
    for column, unit in reading.units.items():
        yield "unit", f"{column}={unit}"
    for body, tag in reading.bodies.items():
        yield "body", f"{body}={tag}".rstrip("=")
    for name in _SINGLE_READ_OPTIONS:
        if value := getattr(reading, name):
            yield name, value


def _flag(name: str, value: Any) -> str:
    """Return an option as one word, such as --max-gap=0.5."""
    if name in _FILE_OPTIONS:
        text = _file_name(value)
    elif isinstance(value, str | int | float | datetime):
        text = str(value)
    else:
        text = ",".join(map(str, value))
    return f"--{_FLAGS.get(name, name).replace('_', '-')}={text}"


def _argument(source: Any) -> str:
    """Return an input's name, spelled so that it cannot be taken for an option."""
    name = _file_name(source)
    return f"./{name}" if name.startswith("-") and name != "-" else name


def _file_name(source: Any) -> str:
    if not isinstance(source, str | PathLike):
        return "FROM-PYTHON"
    return Path(source).name or "."


def _described(source: Any) -> list[str]:
    """Return an input's name, and its size and digest if it is a regular file."""
    if not isinstance(source, str | PathLike):
        return ["given from Python", "", ""]
    if source == "-":
        return ["standard input", "", ""]
    path = Path(source)
    if not path.is_file():
        return [path.name, "", ""]
    return [path.name, f"{path.stat().st_size:,}", digest(path)[:_DIGEST_DIGITS]]
