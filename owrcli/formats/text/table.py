"""Open a table that is text: delimited or JSON Lines, and perhaps captured by a terminal."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from owrcli.errors import OwrError
from owrcli.formats.arrow import joined_lines
from owrcli.formats.columns.checks import checked
from owrcli.formats.columns.layout import Layout, TableRequest, best_layout
from owrcli.formats.files.source import Source, TextBlock
from owrcli.formats.options import Reading
from owrcli.formats.text import delimited, jsonl
from owrcli.formats.text.header import Header, find_header
from owrcli.formats.text.motion_capture import capture_header
from owrcli.formats.text.prefixes import TIME_HEADER, split_prefixes, with_time_cell
from owrcli.formats.text.qualisys import qualisys_header

# A path that picks a list's item by its place, as ranges.0.id does, or asks for that place.
_PATH_BY_PLACE = r"\.(\d+|#)(\.|$)"


@dataclass(frozen=True)
class TextTable:
    """An open table of text, whose header or keys have been read."""

    source: Source
    layout: Layout
    header: Header | None  # None for JSON Lines
    prefixed: bool  # whether a terminal has put a time in front of its lines
    keys: set[str] = field(default_factory=set)  # of JSON Lines, in their first block

    def blocks(self) -> Iterator[TextBlock]:
        """Yield the rows. A block stays `cut` only if its last line may have lost something."""
        header = self.header
        previous = b""
        for block in self.source.blocks():
            if header and block.first_line == 1:
                block = _without_first_lines(block, header.line)
            if self.prefixed and block.lines:
                block = _with_times(block, header.delimiter if header else None)
            elif block.cut and header:
                block = replace(block, cut=delimited.looks_cut(previous + block.data, header))
            elif block.cut:
                block = replace(block, cut=False)  # JSON that is cut does not parse
            previous = block.data
            if block.lines:
                yield block


def open_text(source: Source, wanted: TableRequest, reading: Reading) -> TextTable:
    """Work out from its first lines how a text holds one of the wanted tables."""
    lines = source.top_lines()
    header = _export_header(source.name, lines, reading) if wanted.takes_truth else None
    if header is not None:
        return TextTable(source, header.layout, header, prefixed=False)
    if not wanted.specs[0].is_raw and _looks_prefixed(lines, wanted, reading):
        parts = split_prefixes(pa.array(lines, pa.string()))
        try:
            return _open(source, parts.rest.to_pylist(), wanted, reading, prefixed=True)
        except OwrError:
            with suppress(OwrError):
                return _open(source, lines, wanted, reading, prefixed=False)
            if parts.marked.any():
                raise
    return _open(source, lines, wanted, reading, prefixed=False)


def _export_header(file: str, lines: list[str], reading: Reading) -> Header | None:
    return capture_header(file, lines, reading) or qualisys_header(file, lines, reading)


def is_json(lines: list[str]) -> bool:
    return re.match(r"\s*(\[\s*)?\{", "".join(lines)) is not None


def _looks_prefixed(lines: list[str], wanted: TableRequest, reading: Reading) -> bool:
    """Whether a terminal seems to have put a time in front of each line."""
    filled = split_prefixes(pa.array([line for line in lines if line.strip()], pa.string()))
    if np.count_nonzero(filled.marked) > len(filled.marked) / 2:
        return True
    # A row's first cell may be a time, but not a header's.
    begins_with_time = bool(filled.dated[:1].any())
    return begins_with_time and not wanted.chooses_positions(reading)


def _open(
    source: Source, lines: list[str], wanted: TableRequest, reading: Reading, prefixed: bool
) -> TextTable:
    """Open a table whose first lines, less any prefixes, are `lines`."""
    if is_json(lines):
        return _open_json(source, wanted, reading, prefixed)
    added = [TIME_HEADER] if prefixed else []
    header = find_header(source.name, lines, wanted, reading, added)
    return TextTable(source, header.layout, header, prefixed)


def _open_json(source: Source, wanted: TableRequest, reading: Reading, prefixed: bool) -> TextTable:
    top = _with_times(source.top(), None) if prefixed else source.top()
    asked = [*wanted.chosen(reading).values(), *(column.name for column in wanted.specs[0].columns)]
    by_place = any(re.search(_PATH_BY_PLACE, path) for path in asked)
    layout = best_layout(jsonl.find_paths(source.name, top, by_place), wanted, reading)
    layout = checked(layout, source.name, wanted, reading)
    keys = set(jsonl.find_keys(source.name, top))
    return TextTable(source, layout, header=None, prefixed=prefixed, keys=keys)


def _without_first_lines(block: TextBlock, count: int) -> TextBlock:
    return replace(
        block,
        data=block.data.split(b"\n", count)[-1],
        first_line=block.first_line + count,
        lines=block.lines - count,
    )


def _with_times(block: TextBlock, delimiter: str | None) -> TextBlock:
    """Move each line's prefix into a last cell, or with no delimiter, into its JSON object."""
    lines = with_time_cell(split_prefixes(delimited.split_lines(block)), delimiter)
    return replace(block, data=joined_lines(lines))
