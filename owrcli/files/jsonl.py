"""Split blocks of JSON Lines into columns. Nested keys are named `outer.inner`."""

import json
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.files.delimited import Cells
from owrcli.files.source import Block


def parse(block: Block) -> Cells:
    from pyarrow import json as arrow_json  # only JSON's users pay for the import

    try:
        options = arrow_json.ReadOptions(use_threads=False, block_size=len(block.data) + 1)
        table = arrow_json.read_json(pa.BufferReader(block.data), options)
        table.validate(full=True)
    except pa.ArrowException:
        return _parse_each_line(block)
    while any(pa.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    if len(table) != block.lines or any(pa.types.is_nested(f.type) for f in table.schema):
        return _parse_each_line(block)
    return Cells(table, block.first_line + np.arange(block.lines), [])


def _parse_each_line(block: Block) -> Cells:
    """The slow way, for garbled lines, lists, and keys whose type varies. Values stay text."""
    rows: list[dict[str, str]] = []
    lines: list[int] = []
    broken: list[tuple[int, str]] = []
    for number, line in enumerate(block.data.split(b"\n"), block.first_line):
        if not line.strip():
            continue
        try:
            record = json.loads(line, parse_float=str, parse_int=str)
            row = _flatten(record, "") if isinstance(record, dict) else None
        except (ValueError, RecursionError):
            row = None
        if row is None:
            broken.append((number, "not a JSON object"))
        else:
            rows.append(row)
            lines.append(number)
    keys = dict.fromkeys(key for row in rows for key in row)
    columns = {key: pa.array([row.get(key) for row in rows], pa.string()) for key in keys}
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
