"""Give times to rows that have none, by counting their rounds."""

from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.common.arrays import Floats, Ints, changes, group_numbers
from owrcli.formats.arrow import MISSING, Names, ints

# A number that falls has wrapped at a power of two, unless that would lose more rounds than this.
_MOST_LOST_AT_A_WRAP = 32


class Rounds:
    """Counts each tag's rounds through a file.

    A line with several rows is a round. Where each row has its own line, a round ends when an
    anchor comes again. A sequence number shows the rounds that were lost.
    """

    def __init__(self, interval_s: float) -> None:
        self._interval_s, self._tags, self._anchors = interval_s, Names(), Names()
        # Each tag's count of rounds, and the last one's line, number and anchors.
        self._last: dict[int, tuple[int, int, int, set[int]]] = {}

    def times_s(self, table: Any, lines: Ints) -> Floats:
        tags = self._tags.encode_column(table, "tag")
        several = bool((np.diff(lines) == 0).any())
        anchors = self._anchors.encode_column(table, "" if several else "anchor")
        first = changes(lines, tags)
        heads = (column[first].tolist() for column in (tags, lines, ints(table, "seq"), anchors))
        counts = np.array([self._count(*head) for head in zip(*heads, strict=True)])
        return np.asarray(counts[group_numbers(first)] * self._interval_s)

    def _count(self, tag: int, line: int, seq: int, anchor: int) -> int:
        count, last_line, last_seq, heard = self._last.get(tag, (0, line, seq, set()))
        if MISSING not in (seq, last_seq) and seq != last_seq:
            step = (seq - last_seq) % (1 << max(seq, last_seq).bit_length())
            has_restarted = seq < last_seq and step > _MOST_LOST_AT_A_WRAP
            count, heard = count + (1 if has_restarted else step), set()
        elif anchor in heard and line != last_line:
            count, heard = count + 1, set()
        self._last[tag] = (count, line, seq, heard | {anchor})
        return count


class Lines:
    """Counts the lines that gave rows, whatever is on them."""

    def __init__(self, interval_s: float) -> None:
        self._interval_s, self._count = interval_s, 0

    def times_s(self, table: pa.Table, lines: Ints) -> Floats:
        line = self._count + group_numbers(changes(lines))
        self._count = line[-1] + 1
        return np.asarray(line * self._interval_s)
