"""The time that a terminal program puts in front of each line that it captures."""

from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import Bools
from owrcli.formats.arrow import flags

# The header of the cell that the time is moved into.
TIME_HEADER = "terminal time"

_DATE = r"\d{4}[-/.]\d\d[-/.]\d\d|\d\d?[-/.]\d\d?[-/.]\d{4}"
_CLOCK = r"\d\d?:\d\d:\d\d(?:[.,]\d+|:\d{3})?(?: [AP]M)?"
_TIME = (
    rf"(?:(?:{_DATE})[ T])?{_CLOCK}(?:Z|[-+]\d\d:?\d\d)?"
    rf"|(?:[A-Z][a-z]{{2}} )?[A-Z][a-z]{{2}} +\d\d? {_CLOCK}(?: \d{{4}})?"  # Tera Term, ts
    r"|\d{10}(?:\.\d+)?|\d{13}"  # Unix seconds or milliseconds
)
_ELAPSED = r"\d+\.\d+"
# Only a terminal writes these: brackets (minicom, Tera Term, tio, grabserial) or an arrow (the
# Arduino IDE, PlatformIO). A bare time may as well be a table's first cell.
_MARKED = (
    rf"\[ *(?:0 )?(?P<inside>{_TIME}|{_ELAPSED})(?: {_ELAPSED})?\] ?|(?P<before>{_TIME}) -?> ?"
)
_PREFIX = rf"^(?:{_MARKED}|(?:(?P<bare>{_TIME})|(?P<number>{_ELAPSED}))(?:[,:]? |[,\t]|$))"
# Python's logging adds a level, and pyserial's users often print the bytes' repr.
_PREFIX += r" *(?:(?:- )?(?:INFO|DEBUG)(?: -|:)? +)?"
_REPR = r"^b'(.*?)(?:\\r)?(?:\\n)?'$"
_COLOUR_CODES = "\x1b\\[[0-9;]*[A-Za-z]"


@dataclass(frozen=True)
class CapturedLines:
    """Lines of text, each split into a terminal's time and the rest. All are of one length."""

    whole: Any  # each line with its prefix
    rest: Any  # each line without it
    time: Any  # as text, or null where there is no prefix
    marked: Bools  # the prefix is in a style that only a terminal writes
    dated: Bools  # the prefix is more than a mere number, which could be anything


def split_prefixes(lines: Any) -> CapturedLines:
    """Split the time off the front of each line that has one. Colour codes are removed too."""
    if pc.any(pc.match_substring(lines, "\x1b")).as_py():
        lines = pc.replace_substring_regex(lines, _COLOUR_CODES, "")
    parts = pc.extract_regex(lines, _PREFIX)
    # One of these has the time, and the others are empty.
    inside = pc.struct_field(parts, "inside")
    before = pc.struct_field(parts, "before")
    bare = pc.struct_field(parts, "bare")
    number = pc.struct_field(parts, "number")
    time = pc.binary_join_element_wise(inside, before, bare, number, "")
    time = pc.replace_substring_regex(time, r"^(\d{10})(\d{3})$", r"\1.\2")  # Unix milliseconds
    rest = pc.replace_substring_regex(lines, _PREFIX, "", max_replacements=1)
    if pc.any(pc.starts_with(rest, "b'")).as_py():
        rest = pc.replace_substring_regex(rest, _REPR, r"\1")
        rest = pc.replace_substring(rest, r"\t", "\t")
    return CapturedLines(
        whole=lines,
        rest=rest,
        time=time,
        marked=flags(pc.or_(pc.not_equal(inside, ""), pc.not_equal(before, ""))),
        dated=flags(pc.equal(number, "")),
    )


def with_time_cell(lines: CapturedLines, delimiter: str | None) -> Any:
    """Move each line's time into a last cell, or with no delimiter, into its JSON object."""
    time = pc.fill_null(lines.time, "")
    if delimiter is None:
        inner = pc.replace_substring_regex(lines.rest, r"^\s*\{", "", max_replacements=1)
        moved = pc.binary_join_element_wise(f'{{"{TIME_HEADER}":"', time, '",', inner, "")
    else:
        moved = pc.binary_join_element_wise(lines.rest, f'{delimiter}"', time, '"', "")
    return pc.if_else(pc.match_substring_regex(lines.rest, r"\S"), moved, pa.scalar(""))
