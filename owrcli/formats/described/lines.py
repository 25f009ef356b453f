"""A capture's text with one record a line: less its blank lines, and joined where it runs on."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import Ints
from owrcli.common.limits import MAX_LINE_BYTES
from owrcli.errors import OwrError
from owrcli.formats.arrow import matches
from owrcli.formats.files.source import TextBlock
from owrcli.formats.text.delimited import split_lines
from owrcli.formats.text.prefixes import CapturedLines, split_prefixes


@dataclass(frozen=True)
class NumberedLines:
    """Lines that are not blank, as an Arrow array, and their numbers in the file."""

    lines: Any
    numbers: Ints
    cut: bool = False  # whether the last had no end in the file

    @classmethod
    def of(cls, block: TextBlock) -> "NumberedLines":
        lines = split_lines(block)
        rows = np.flatnonzero(matches(lines, r"\S"))
        return cls(lines.take(rows), block.first_line + rows, block.cut)


def record_lines(
    file: str, blocks: Iterable[TextBlock], continues: str | None
) -> Iterator[NumberedLines]:
    """Yield the blocks' lines. One that fits `continues` is added to that above, after a space."""
    held = NumberedLines(pa.array([], pa.string()), np.zeros(0, dtype=int))
    for text in map(NumberedLines.of, blocks):
        if continues is None:
            yield text
            continue
        lines = split_prefixes(pa.concat_arrays([held.lines, text.lines]))
        joined = _joined(lines, np.concatenate([held.numbers, text.numbers]), continues)
        too_long = pc.binary_length(joined.lines).to_numpy() > MAX_LINE_BYTES
        if too_long.any():
            raise OwrError(
                f"{file}, line {joined.numbers[too_long][0]}: this record runs on past the limit "
                f"of {MAX_LINE_BYTES:,} bytes. Check the format's key continues."
            )
        # A block's last record may go on in the next.
        held = NumberedLines(joined.lines[-1:], joined.numbers[-1:], text.cut)
        yield NumberedLines(joined.lines[:-1], joined.numbers[:-1])
    yield held


def _joined(lines: CapturedLines, numbers: Ints, continues: str) -> NumberedLines:
    """Join each record's lines. It keeps the prefix and the number of its first."""
    goes_on = matches(lines.rest, rf"(?:{continues})|^\s*$")
    goes_on = goes_on & (np.arange(len(numbers)) > 0)
    starts = np.append(np.flatnonzero(~goes_on), len(numbers)).astype(np.int32)
    parts = pa.ListArray.from_arrays(starts, pc.if_else(goes_on, lines.rest, lines.whole))
    return NumberedLines(pc.binary_join(parts, " "), numbers[~goes_on])
