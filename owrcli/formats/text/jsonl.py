"""Split blocks of JSON Lines into columns. Nested fields are named by their paths."""

import json
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.limits import MAX_JSON_KEYS
from owrcli.errors import OwrError
from owrcli.formats.containers.nested import FieldTree, Row, paths_in, rows_of
from owrcli.formats.files.source import TOP_LINES, TextBlock
from owrcli.formats.text.delimited import Cells

# A key, and a number with what stands before and after it.
_KEY = re.compile(rb'"([^"\\\n]{1,256})"\s*:')
_NUMBER = rb'("\s*:\s*)(-?\d[\d.eE+-]*)(\s*[,}])'


def find_keys(file: str, block: TextBlock) -> list[str]:
    """Return the block's keys at every depth, in order of first use."""
    keys = dict.fromkeys(_KEY.findall(block.data))
    if len(keys) > MAX_JSON_KEYS:
        raise OwrError(
            f"{file} has over {MAX_JSON_KEYS:,} different keys from line {block.first_line}, which "
            "is past the limit. Give each line the same keys, with ids as values."
        )
    return [key.decode() for key in keys]


def find_paths(file: str, block: TextBlock, by_place: bool) -> list[str]:
    """Return the paths in the first lines, and the keys that only later lines have.

    With `by_place`, the items of lists are also offered by their places.
    """
    keys = find_keys(file, block)
    paths: dict[str, None] = {}
    for line in block.data.split(b"\n", TOP_LINES)[:-1]:
        with suppress(ValueError, RecursionError):
            paths |= dict.fromkeys(paths_in(_load(line), by_place))
    if not paths:
        raise OwrError(
            f"{file} is not JSON Lines: none of its first lines is a whole object. Write one "
            "object on each line, as jq -c '.[]' does."
        )
    steps = {step for path in paths for step in path.split(".")}
    later_keys = [key for key in keys if key not in steps and key not in paths]
    return [*paths, *later_keys][:MAX_JSON_KEYS]


def parse(block: TextBlock, paths: list[str]) -> Cells:
    """Return those fields, all as text: an id's or a stamp's type is never inferred."""
    is_flat = bool(paths) and not any("." in path for path in paths)
    if is_flat and b"\\u" not in block.data:
        with suppress(pa.ArrowException):
            table = _read_flat(block.data, paths)
            if len(table) == block.lines:
                return Cells(table, lines=block.first_line + np.arange(block.lines), broken=[])
    return parse_each(enumerate(block.data.split(b"\n"), block.first_line), paths)


def _read_flat(data: bytes, keys: list[str]) -> Any:
    """Have Arrow read keys of the top level, which is the fast way.

    Arrow cannot read a number as text, so numbers are quoted first. Where that strays into a
    string, the line is no longer JSON, and Arrow raises an error.
    """
    from pyarrow import json as arrow_json  # only JSON's users pay for the import

    text = pa.array([data], pa.binary())
    quoted = pc.replace_substring_regex(text, _NUMBER, rb'\1"\2"\3')[0].as_buffer()
    table = arrow_json.read_json(
        pa.BufferReader(quoted),
        arrow_json.ReadOptions(use_threads=False, block_size=quoted.size + 1),
        arrow_json.ParseOptions(
            explicit_schema=pa.schema([(key, pa.string()) for key in keys]),
            unexpected_field_behavior="ignore",
        ),
    )
    table.validate(full=True)
    return table


def parse_each(texts: Iterable[tuple[int, str | bytes]], paths: Sequence[str]) -> Cells:
    """Return those fields of numbered texts, parsed one by one.

    This is the slow way, for garbled lines, nested keys and lists.
    """
    tree = FieldTree.of(paths)
    rows: list[Row] = []
    lines: list[int] = []
    broken: list[tuple[int, str]] = []
    for number, text in texts:
        if not text.strip():
            continue
        try:
            own_rows = [
                {path: _spelled(value) for path, value in row.items()}
                for row in rows_of(_load(text), tree)
            ]
        except (ValueError, RecursionError):
            broken.append((number, "not a JSON object, or its lists differ in length"))
        else:
            rows += own_rows
            lines += [number] * len(own_rows)
    columns = {path: pa.array([row.get(path) for row in rows], pa.string()) for path in paths}
    if not columns:  # a table needs a column to have a length
        columns = {"": pa.nulls(len(rows))}
    return Cells(pa.table(columns), np.array(lines, int), broken)


def _load(text: str | bytes) -> Any:
    """Parse an object or a list, keeping its numbers as they were written.

    It may be one line of a list that fills the file, with that list's commas and brackets.
    """
    parse = partial(json.loads, parse_float=str, parse_int=str, parse_constant=str)
    try:
        record = parse(text)
    except ValueError:
        item = (text if isinstance(text, str) else text.decode()).strip()
        item = item.lstrip("[, ").rstrip("], ")
        record = parse(item) if item else []
    if not isinstance(record, dict | list):
        raise ValueError(record)
    return record


def _spelled(value: Any) -> str | None:
    if value is None:
        return None
    if isinstance(value, bool):
        return json.dumps(value)
    # Encoding raises a ValueError for half a surrogate pair, which Arrow could not hold.
    return str(value).encode().decode()
