"""Rewrite dates and times, as people and their programs spell them, in ISO 8601."""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from owrcli.formats.arrow import flags, to_numpy

DATE_ORDERS = ("dmy", "mdy", "ymd")
_MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
_YEAR_LAST = (
    r"^(?P<first>\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)[-/.](?P<century>\d\d)?\d\d(?:,? |T|$)"
)


class DateOrderError(Exception):
    """The date in `row` could have its day first, or its month."""

    def __init__(self, row: int) -> None:
        super().__init__(row)
        self.row = row


def as_iso(text: Any, order: str | None) -> Any:
    """A time with no date, or no year, is put in 1970."""

    def rewrite(pattern: str, replacement: str) -> None:
        nonlocal text
        text = pc.replace_substring_regex(text, pattern, replacement, max_replacements=1)

    if pc.any(pc.match_substring_regex(text, "^[A-Z]")).as_py():
        for number, month in enumerate(_MONTHS, 1):
            rewrite(rf"^(?:\w{{3}} )?{month} +(\d\d?) (\S+) (\d{{4}})$", rf"\3-{number}-\1 \2")
            rewrite(rf"^(?:\w{{3}} )?{month} +(\d\d?) ", rf"1970-{number}-\1 ")
    if order == "ymd":
        rewrite(r"^(\d\d)[-/.](\d\d?)[-/.](\d\d?)\b", r"20\1-\2-\3")
    if (day_first := _day_first(text, order)) is not None:
        rewrite(r"^(\d\d?[-/.]\d\d?[-/.])(\d\d)\b", r"\120\2")
        rewrite(r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4}),?", r"\3-\2-\1" if day_first else r"\3-\1-\2")
    rewrite(r"^(\d{4})[/.](\d\d?)[/.](\d\d?)", r"\1-\2-\3")
    rewrite(r"^(\d\d?:\d\d:\d\d)", r"1970-01-01T\1")
    rewrite(r"^(\d{4})-(\d)-", r"\1-0\2-")
    rewrite(r"^(\d{4}-\d\d)-(\d)($|[ T])", r"\1-0\2\3")
    rewrite(r"^(.{10}[ T])(\d:)", r"\10\2")
    rewrite(r"(:\d\d:\d\d)[,:](\d)", r"\1.\2")
    rewrite(" ?UTC$", "Z")
    if pc.any(pc.match_substring_regex(text, "(?i)[AP]M$")).as_py():
        rewrite(r"(?i)^(.{11})12(.*[AP]M)$", r"\100\2")
        for hour in range(12):
            rewrite(rf"(?i)^(.{{11}}){hour:02}(\S*?)\W?PM$", rf"\1{hour + 12}\2")
        rewrite(r"(?i)\W?AM$", "")
    return text


def _day_first(text: Any, order: str | None) -> bool | None:
    """Say how dates that end in their year are to be read, or None if there are none.

    Those with dots have the day first wherever they are used. A day above 12 settles the others.
    """
    parts = pc.extract_regex(text, _YEAR_LAST)
    if parts.null_count == len(parts):
        return None
    first, second = (
        to_numpy(pc.struct_field(parts, name).cast(pa.int64()), 0) for name in ("first", "second")
    )
    if order in ("dmy", "mdy"):
        return order == "dmy"
    dotless = flags(pc.not_equal(pc.struct_field(parts, "mark"), "."))
    short = flags(pc.equal(pc.struct_field(parts, "century"), ""))  # its year could be first
    late_first, late_second = (bool((day > len(_MONTHS)).any()) for day in (first, second))
    if (open_ := dotless & (short | ((first != second) & (late_first == late_second)))).any():
        raise DateOrderError(int(open_.argmax()))
    return late_first or not late_second
