"""Open a table that is text: delimited or JSON Lines, and perhaps captured by a terminal."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import pyarrow as pa
import pyarrow.compute as pc

from owrcli.errors import OwrError
from owrcli.formats.columns.layout import Layout, TableRequest, best_layout, checked
from owrcli.formats.files.source import Source, TextBlock
from owrcli.formats.options import Reading
from owrcli.formats.tables import TRUTH
from owrcli.formats.text import delimited, jsonl
from owrcli.formats.text.header import Header, find_header
from owrcli.formats.text.motion_capture import capture_header
from owrcli.formats.text.prefixes import TIME_HEADER, split_prefixes, with_time_cell


@dataclass(frozen=True)
class TextTable:
    """JSON Lines have no `header`, and `keys` are those of their first block."""

    source: Source
    layout: Layout
    header: Header | None
    prefixed: bool
    keys: set[str] = field(default_factory=set)

    def blocks(self) -> Iterator[TextBlock]:
        """Yield the rows. A block stays `cut` only if its last line may have lost something."""
        header, before = self.header, b""
        for block in self.source.blocks():
            if header and block.first_line == 1:
                body = block.data.split(b"\n", header.line)[-1]
                block = TextBlock(body, header.line + 1, block.lines - header.line, block.cut)
            if self.prefixed and block.lines:
                block = _with_times(block, header.delimiter if header else None)
            elif block.cut and not (header and delimited.looks_cut(before + block.data, header)):
                block = replace(block, cut=False)  # JSON that is cut does not parse
            before = block.data
            if block.lines:
                yield block


def open_text(source: Source, wanted: TableRequest, reading: Reading) -> TextTable:
    lines = source.top_lines()
    if TRUTH in wanted.specs and (header := capture_header(source.name, lines, reading)):
        return TextTable(source, header.layout, header, prefixed=False)
    filled = split_prefixes(pa.array([line for line in lines if line.strip()], pa.string()))
    # A table's first cell may be a time, but not its header's.
    by_name = not any(choice.isdecimal() for choice in wanted.chosen(reading).values())
    prefixed = 2 * filled.marked.sum() > len(filled.rest) or (by_name and filled.dated[:1].any())
    if prefixed and wanted.specs[0].name != "raw":
        with suppress(OwrError):
            rest = split_prefixes(pa.array(lines, pa.string())).rest.to_pylist()
            return _opened(source, rest, True, wanted, reading)
    return _opened(source, lines, False, wanted, reading)


def is_json(lines: list[str]) -> bool:
    return re.match(r"\s*(\[\s*)?\{", "".join(lines)) is not None


def _opened(
    source: Source, lines: list[str], prefixed: bool, wanted: TableRequest, reading: Reading
) -> TextTable:
    if not is_json(lines):
        header = find_header(
            source.name, lines, wanted, reading, ([TIME_HEADER] if prefixed else [])
        )
        return TextTable(source, header.layout, header, prefixed)
    top = _with_times(source.top(), None) if prefixed else source.top()
    asked = [*wanted.chosen(reading).values(), *(c.name for c in wanted.specs[0].columns)]
    by_place = any(re.search(r"\.(\d+|#)(\.|$)", path) for path in asked)
    layout = best_layout(jsonl.find_paths(source.name, top, by_place), wanted, reading)
    layout = checked(layout, source.name, wanted, reading)
    return TextTable(source, layout, None, prefixed, set(jsonl.find_keys(source.name, top)))


def _with_times(block: TextBlock, delimiter: str | None) -> TextBlock:
    lines = with_time_cell(split_prefixes(delimited.split_lines(block)), delimiter)
    joined = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")
    return replace(block, data=joined[0].as_buffer().to_pybytes() + b"\n")
