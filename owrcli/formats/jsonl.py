"""Split blocks of JSON Lines into columns. Nested keys are named `outer.inner`."""

import json
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.limits import MAX_JSON_KEYS
from owrcli.errors import OwrError
from owrcli.formats.delimited import Cells
from owrcli.formats.source import Block

_KEY = re.compile(rb'"([^"\\\n]{1,256})"\s*:')
_NUMBER = rb'("\s*:\s*)(-?\d[\d.eE+-]*)(\s*[,}])'


def find_keys(file: str, block: Block) -> list[str]:
    """Return the block's keys at every depth, in order of first use."""
    keys = dict.fromkeys(_KEY.findall(block.data))
    if len(keys) > MAX_JSON_KEYS:
        raise OwrError(
            f"{file} has over {MAX_JSON_KEYS:,} different keys from line {block.first_line}, which "
            "is past the limit. Give each line the same keys, with ids as values."
        )
    return [key.decode() for key in keys]


def parse(block: Block, keys: list[str], nested: bool) -> Cells:
    """Return those top-level keys, all as text: an id's or a stamp's type is never inferred.

    Arrow cannot read a number as text, so numbers are quoted first. Where that strays into a
    string, the line is no longer JSON, and the block goes the slow way.
    """
    from pyarrow import json as arrow_json  # only JSON's users pay for the import

    if nested or not keys or b"\\u" in block.data:
        return _parse_each_line(block, keys)
    text = pa.array([block.data], pa.binary())
    quoted = pc.replace_substring_regex(text, _NUMBER, rb'\1"\2"\3')[0].as_buffer()
    try:
        table = arrow_json.read_json(
            pa.BufferReader(quoted),
            arrow_json.ReadOptions(use_threads=False, block_size=quoted.size + 1),
            arrow_json.ParseOptions(
                explicit_schema=pa.schema([(key, pa.string()) for key in keys]),
                unexpected_field_behavior="ignore",
            ),
        )
        table.validate(full=True)
    except pa.ArrowException:
        return _parse_each_line(block, keys)
    if len(table) != block.lines:
        return _parse_each_line(block, keys)
    return Cells(table, block.first_line + np.arange(block.lines), [])


def _parse_each_line(block: Block, keys: list[str]) -> Cells:
    """The slow way, for garbled lines, nested keys and lists."""
    rows: list[dict[str, str]] = []
    lines: list[int] = []
    broken: list[tuple[int, str]] = []
    for number, line in enumerate(block.data.split(b"\n"), block.first_line):
        if not line.strip():
            continue
        try:
            record = json.loads(line, parse_float=str, parse_int=str)
            row = None
            if isinstance(record, dict):
                row = _flatten({key: record[key] for key in keys if key in record}, "")
        except (ValueError, RecursionError):
            row = None
        if row is None:
            broken.append((number, "not a JSON object"))
        else:
            rows.append(row)
            lines.append(number)
    found = list(dict.fromkeys(key for row in rows for key in row))[:MAX_JSON_KEYS]
    columns = {key: pa.array([row.get(key) for row in rows], pa.string()) for key in found}
    table = pa.table(columns or {"": pa.nulls(len(rows))})
    return Cells(table, np.array(lines, dtype=int), broken)


def _flatten(value: Any, name: str) -> dict[str, str]:
    if not isinstance(value, dict | list):
        text = json.dumps(value) if isinstance(value, bool) else str(value)
        # Encoding raises a ValueError for half a surrogate pair, which Arrow could not hold.
        return {} if value is None else {name.encode().decode(): text.encode().decode()}
    flat: dict[str, str] = {}
    for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
        flat |= _flatten(inner, f"{name}.{key}" if name else str(key))
    return flat
