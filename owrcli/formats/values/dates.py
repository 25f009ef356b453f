"""Rewrite dates and times, as people and their programs spell them, in ISO 8601."""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from owrcli.formats.arrow import flags, to_numpy

DATE_ORDERS = ("dmy", "mdy", "ymd")
_MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
# A date such as 24/12/2025 or 12-24-25, whose first two numbers could be in either order.
_YEAR_LAST = (
    r"^(?P<first>\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)[-/.](?P<century>\d\d)?\d\d(?:,? |T|$)"
)


class DateOrderError(Exception):
    """The date in `row` could have its day first, or its month."""

    def __init__(self, row: int) -> None:
        super().__init__(row)
        self.row = row


def as_iso(text: Any, order: str | None) -> Any:
    """Return a column of dates and times in ISO 8601. `order` is one of `DATE_ORDERS`, if given.

    A time with no date, or no year, is put in 1970. Text that is no time stays no time.
    """
    text = _rewrite(text, r"^T:(\d\d)(\d\d)(\d\d)(\d{3})$", r"\1:\2:\3.\4")  # Decawave's PC logs
    text = _with_month_numbers(text)
    text = _with_year_first(text, order)
    text = _rewrite(text, r"^(\d\d?:\d\d:\d\d)", r"1970-01-01T\1")
    # Give the month, the day and the hour two digits each.
    text = _rewrite(text, r"^(\d{4})-(\d)-", r"\1-0\2-")
    text = _rewrite(text, r"^(\d{4}-\d\d)-(\d)($|[ T])", r"\1-0\2\3")
    text = _rewrite(text, r"^(.{10}[ T])(\d:)", r"\10\2")
    # A comma or a colon may stand before the fraction of a second.
    text = _rewrite(text, r"(:\d\d:\d\d)[,:](\d)", r"\1.\2")
    text = _rewrite(text, " ?UTC$", "Z")
    return _on_24_hour_clock(text)


def _rewrite(text: Any, pattern: str, replacement: str) -> Any:
    r"""Replace each cell's first match. RE2's groups have one digit, so \10 is group 1 and a 0."""
    return pc.replace_substring_regex(text, pattern, replacement, max_replacements=1)


def _with_month_numbers(text: Any) -> Any:
    """Turn "Wed Dec 24 08:53:20 2025" into "2025-12-24 08:53:20"."""
    if not pc.any(pc.match_substring_regex(text, "^[A-Z]")).as_py():
        return text
    for number, month in enumerate(_MONTHS, 1):
        date = rf"^(?:\w{{3}} )?{month} +(\d\d?) "
        text = _rewrite(text, date + r"(\S+) (\d{4})$", rf"\3-{number}-\1 \2")
        text = _rewrite(text, date, rf"1970-{number}-\1 ")
    return text


def _with_year_first(text: Any, order: str | None) -> Any:
    """Write dates as year-month-day. A year of two digits is in the 2000s."""
    if order == "ymd":
        text = _rewrite(text, r"^(\d\d)[-/.](\d\d?)[-/.](\d\d?)\b", r"20\1-\2-\3")
    day_first = _day_first(text, order)
    if day_first is not None:
        text = _rewrite(text, r"^(\d\d?[-/.]\d\d?[-/.])(\d\d)\b", r"\120\2")
        reordered = r"\3-\2-\1" if day_first else r"\3-\1-\2"
        text = _rewrite(text, r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4}),?", reordered)
    return _rewrite(text, r"^(\d{4})[/.](\d\d?)[/.](\d\d?)", r"\1-\2-\3")


def _on_24_hour_clock(text: Any) -> Any:
    """Take AM and PM off times that follow a date of ten characters and a separator."""
    if not pc.any(pc.match_substring_regex(text, "(?i)[AP]M$")).as_py():
        return text
    text = _rewrite(text, r"(?i)^(.{11})12(.*[AP]M)$", r"\100\2")
    for hour in range(12):
        text = _rewrite(text, rf"(?i)^(.{{11}}){hour:02}(\S*?)\W?PM$", rf"\1{hour + 12}\2")
    return _rewrite(text, r"(?i)\W?AM$", "")


def _day_first(text: Any, order: str | None) -> bool | None:
    """Return whether dates that end in their year begin with the day, or None if there are none.

    Those with dots have the day first wherever they are used. A day above 12 settles the others.
    """
    parts = pc.extract_regex(text, _YEAR_LAST)
    if parts.null_count == len(parts):
        return None
    if order in ("dmy", "mdy"):
        return order == "dmy"
    first = to_numpy(pc.struct_field(parts, "first").cast(pa.int64()), 0)
    second = to_numpy(pc.struct_field(parts, "second").cast(pa.int64()), 0)
    first_is_day = bool((first > len(_MONTHS)).any())
    second_is_day = bool((second > len(_MONTHS)).any())

    in_doubt = flags(pc.equal(pc.struct_field(parts, "century"), ""))  # its year could be first
    if first_is_day == second_is_day:
        in_doubt = in_doubt | (first != second)
    dotless = flags(pc.not_equal(pc.struct_field(parts, "mark"), "."))
    ambiguous = in_doubt & dotless
    if ambiguous.any():
        raise DateOrderError(int(ambiguous.argmax()))
    return first_is_day or not second_is_day
