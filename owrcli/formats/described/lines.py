"""A capture's text as records: lines without their prefixes, joined where one takes several."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import Ints
from owrcli.common.limits import MAX_LINE_BYTES
from owrcli.errors import OwrError
from owrcli.formats.arrow import flags
from owrcli.formats.files.source import TextBlock
from owrcli.formats.text.delimited import split_lines
from owrcli.formats.text.prefixes import Prefixed, split_prefixes


@dataclass(frozen=True)
class Text:
    """Lines that are not blank, and their numbers. `cut`: the last had no end in the file."""

    lines: Any
    numbers: Ints
    cut: bool = False

    @classmethod
    def of(cls, block: TextBlock) -> "Text":
        lines = split_lines(block)
        rows = np.flatnonzero(flags(pc.match_substring_regex(lines, r"\S")))
        return cls(lines.take(rows), block.first_line + rows, block.cut)


def records_of(file: str, blocks: Iterable[TextBlock], continues: str | None) -> Iterator[Text]:
    """A line that fits `continues` is added to the one above it, after a space."""
    held = Text(pa.array([], pa.string()), np.zeros(0, dtype=int))
    for text in map(Text.of, blocks):
        if continues is None:
            yield text
            continue
        # A block's last record may go on in the next.
        lines = split_prefixes(pa.concat_arrays([held.lines, text.lines]))
        joined = _joined(lines, np.concatenate([held.numbers, text.numbers]), continues)
        for row in np.flatnonzero(pc.binary_length(joined.lines).to_numpy() > MAX_LINE_BYTES)[:1]:
            raise OwrError(
                f"{file}, line {joined.numbers[row]}: this record runs on past the limit of "
                f"{MAX_LINE_BYTES:,} bytes. Check the format's key continues."
            )
        held = Text(joined.lines[-1:], joined.numbers[-1:], text.cut)
        yield Text(joined.lines[:-1], joined.numbers[:-1])
    yield held


def _joined(lines: Prefixed, numbers: Ints, continues: str) -> Text:
    goes_on = flags(pc.match_substring_regex(lines.rest, rf"(?:{continues})|^\s*$"))
    goes_on = goes_on & (np.arange(len(numbers)) > 0)
    starts = np.append(np.flatnonzero(~goes_on), len(numbers)).astype(np.int32)
    parts = pa.ListArray.from_arrays(starts, pc.if_else(goes_on, lines.rest, lines.whole))
    return Text(pc.binary_join(parts, " "), numbers[~goes_on])
