"""Turn a column, however it was typed or spelled, into ids, ticks, integers, numbers or times.

Every converter leaves null where a cell is empty or makes no sense; `convert` tells which.
"""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import Bools, Floats, Ints
from owrcli.common.limits import MAX_ID_CHARACTERS, MAX_LENGTH_M, MAX_LINE_BYTES, MAX_TIME_S
from owrcli.formats.arrow import as_array, flags, to_numpy
from owrcli.formats.tables import Kind
from owrcli.formats.values.dates import as_iso

# Takes a column as it was read, and returns its values.
Converter = Callable[[Any], Any]

# How programs spell a number that is not there.
EMPTY_NUMBERS = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "null", "NULL", "None", "<NA>"]
# A spreadsheet runs a cell that starts like this. Writers put an apostrophe before such an id,
# and before one that only looks escaped, so that readers can always take one apostrophe off.
FORMULA_START = r"'*(?:[=@\t\r]|[-+](?:$|.*[^0-9]))"

_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?$"
_ISO_TIME = r"^\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,9})?)?(Z|[-+]\d\d(:?\d\d)?)?)?$"
# Ids without these bytes need no trimming or unescaping, and hold no zero byte.
_ODD_BYTES = re.compile(rb"[ \t\xa0'\0]")
# Numbers whose digits are grouped: 1 234,5 and 1'234.5; 1,234.5; and 1.234,5. One comma or one
# point alone is a decimal mark.
_SPACED_GROUPS = "^[-+]?\\d{1,3}([ '\u00a0\u202f\u2019]\\d{3})+([.,]\\d*)?$"
_COMMA_GROUPS = r"^[-+]?\d{1,3}((,\d{3})+\.\d*|(,\d{3}){2,})$"
_POINT_GROUPS = r"^[-+]?\d{1,3}((\.\d{3})+,\d*|(\.\d{3}){2,})$"
# A float64 holds every whole number below this.
_FLOAT64_WHOLE = 2.0**53
# Just under what an int64 holds.
_LARGEST_WHOLE = 9e18
# Rounded stamps in a smaller share of the cells are strays, and not a column that was rounded.
_STRAY_SHARE = 1e-4
_ARROW_UNITS_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
# Each kind's type when converted, and the bounds that its valid values lie strictly between.
_FINAL_FORMS = {
    "ticks": (pa.int64(), -1, np.inf),
    "integer": (pa.int64(), -1, np.inf),
    "number": (pa.float64(), -MAX_LENGTH_M, MAX_LENGTH_M),
    "time": (pa.float64(), -MAX_TIME_S, MAX_TIME_S),
}


class LostDigitsError(Exception):
    """Stamps were rounded by `culprit`. The first is in `row`, and may be `lost_ticks` off."""

    def __init__(self, row: int, lost_ticks: float, culprit: str) -> None:
        super().__init__(row, lost_ticks, culprit)
        self.row = row
        self.lost_ticks = lost_ticks
        self.culprit = culprit


def convert(column: Any, kind: Kind, date_order: str | None = None) -> tuple[Any, Bools]:
    """Return the converted column, and a mark on each cell that is neither empty nor valid."""
    column = as_array(column)
    if kind == "raw" or is_ready(column, kind):
        return column, np.zeros(len(column), dtype=bool)
    if kind == "id":
        return _ids(column, longest=MAX_ID_CHARACTERS)
    if kind == "ids":
        return _ids(column, longest=MAX_LINE_BYTES)
    converters: dict[str, Converter] = {
        "ticks": ticks,
        "integer": integers,
        "number": numbers,
        "time": partial(times, order=date_order),
    }
    return convert_with(column, converters[kind])


def is_ready(column: Any, kind: Kind) -> bool:
    """Whether a column has its final type and lies within bounds, as most of Parquet's do."""
    if kind not in _FINAL_FORMS:
        return False
    final, low, high = _FINAL_FORMS[kind]
    if column.type != final or len(column) == 0:
        return False
    # Whatever lies under an empty cell is tested too: at worst that takes the long way.
    stored = np.frombuffer(column.buffers()[1], str(final), column.offset + len(column))
    stored = stored[column.offset :]
    return bool(low < stored.min() and (high == np.inf or stored.max() < high))


def convert_with(column: Any, converter: Converter) -> tuple[Any, Bools]:
    """As `convert`, with the caller's own converter, which gets numbers, times or trimmed text."""
    column = as_array(column)
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_floating(column.type):
        column = _only(column, pc.invert(pc.is_nan(column)))
    elif not (pa.types.is_integer(column.type) or is_typed_time(column.type)):
        column = pc.utf8_trim_whitespace(as_text(column))
        column = _only(column, pc.invert(pc.is_in(column, pa.array(EMPTY_NUMBERS))))
    values = converter(column)
    if values.null_count == column.null_count:
        return values, np.zeros(len(column), dtype=bool)
    return values, flags(values.is_null()) & flags(column.is_valid())


def is_typed_time(kind: Any) -> bool:
    """Whether a type has its own unit of time: a timestamp, a duration or a time of day."""
    return bool(pa.types.is_timestamp(kind) or pa.types.is_duration(kind) or pa.types.is_time(kind))


def as_text(column: Any) -> Any:
    """Spell out a column of any type; a type that has no spelling becomes an invalid cell."""
    try:
        return column.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return pc.if_else(column.is_valid(), f"\0{column.type}", pa.scalar(None, pa.string()))


def _only(column: Any, keep: Any) -> Any:
    """Return the column with every cell emptied but those to keep."""
    if pc.all(keep).as_py() is not False:
        return column
    return pc.if_else(keep, column, pa.scalar(None, column.type))


def _matching(text: Any, pattern: str) -> Any:
    """Return the text with every cell emptied but those that fit the pattern."""
    return _only(text, pc.match_substring_regex(text, pattern))


def _cast_each(text: Any, to: Any) -> Any:
    """Cast, leaving null where a well-formed cell is still out of range (month 13, 2^70)."""
    try:
        return text.cast(to)
    except pa.ArrowInvalid:
        if len(text) == 1:
            return pa.nulls(1, to)
        half = len(text) // 2
        return pa.concat_arrays([_cast_each(text[:half], to), _cast_each(text[half:], to)])


def _ids(column: Any, longest: int) -> tuple[Any, Bools]:
    """Return trimmed ids as a dictionary, and mark those that are too long or hold a zero byte."""
    if not pa.types.is_dictionary(column.type):
        if pa.types.is_floating(column.type):  # pandas makes floats of integers with gaps
            column = _only(column, pc.invert(pc.is_nan(column)))
        column = as_text(column).dictionary_encode()
    names = as_text(column.dictionary)
    place = column.indices.cast(pa.int32())
    if _are_plain(names, longest):
        return pa.DictionaryArray.from_arrays(place, names, safe=False), np.zeros(len(place), bool)
    names = pc.utf8_trim(names, " \t\u00a0")
    names = pc.replace_substring_regex(names, f"(?s)^'({FORMULA_START})", r"\1")
    wrong = pc.or_(pc.match_substring(names, "\0"), pc.greater(pc.utf8_length(names), longest))
    usable = pc.fill_null(pc.and_not(pc.not_equal(names, ""), wrong), False)
    kept = _only(place, usable.take(place))
    return pa.DictionaryArray.from_arrays(kept, pc.fill_null(names, "")), flags(wrong.take(place))


def _are_plain(names: Any, longest: int) -> bool:
    """Whether ids can stand as they are. Their bytes show that before a pattern has compiled."""
    if len(names) == 0 or names.null_count:
        return False
    _, offsets, text = names.buffers()
    sizes = np.diff(np.frombuffer(offsets, np.int32, len(names) + 1, 4 * names.offset))
    return bool(sizes.min() > 0 and sizes.max() <= longest and not _ODD_BYTES.search(text))


def plain_decimal(text: Any) -> Any:
    """Rewrite decimal commas, digit groups and typographic minus signs as a program would."""
    text = pc.replace_substring_regex(text, "^[\u2212\u2013]", "-")
    spaced = pc.match_substring_regex(text, _SPACED_GROUPS)
    by_commas = pc.match_substring_regex(text, _COMMA_GROUPS)
    by_points = pc.match_substring_regex(text, _POINT_GROUPS)
    for grouped, separator in ((spaced, r"[^-+\d.,]"), (by_commas, ","), (by_points, r"\.")):
        if pc.any(grouped).as_py():
            text = pc.if_else(grouped, pc.replace_substring_regex(text, separator, ""), text)
    return pc.replace_substring(text, ",", ".")


def numbers(column: Any, limit: float = MAX_LENGTH_M) -> Any:
    """Return float64 numbers. Only those that are smaller in size than `limit` are valid."""
    if is_typed_time(column.type):
        return pa.nulls(len(column), pa.float64())
    if pa.types.is_string(column.type):
        if pc.all(pc.match_substring_regex(column, _NUMBER)).as_py() is False:
            column = _matching(plain_decimal(column), _NUMBER)
        column = _cast_each(column, pa.float64())
    column = column.cast(pa.float64(), safe=False)
    return _only(column, pc.less(pc.abs(column), limit))


def times(column: Any, order: str | None = None) -> Any:
    """Return seconds. A date and time become Unix seconds, and count as UTC if they have no zone.

    A time of day with no date counts from midnight. `order` is that of day and month.
    """
    if is_typed_time(column.type):
        counts = column.view(pa.int32() if pa.types.is_time32(column.type) else pa.int64())
        per_second = _ARROW_UNITS_PER_SECOND[column.type.unit]
        return pc.divide(counts.cast(pa.float64(), safe=False), per_second)
    seconds = numbers(column, MAX_TIME_S)
    if seconds.null_count == column.null_count or not pa.types.is_string(column.type):
        return seconds
    iso = _matching(column, _ISO_TIME)
    if iso.null_count > column.null_count:
        iso = _matching(as_iso(column, order), _ISO_TIME)
    zoned = pc.match_substring_regex(iso, r":\d\d(\.\d+)?[-+Z]")
    with_zone = _cast_each(_only(iso, zoned), pa.timestamp("ns", "UTC"))
    without = _cast_each(_only(iso, pc.invert(zoned)), pa.timestamp("ns"))
    return pc.coalesce(seconds, times(with_zone), times(without))


def whole_and_part(column: Any) -> tuple[Ints, Floats]:
    """Return each number's floor and its fraction, which one float64 may not hold together.

    The fraction is NaN where there is no number.
    """
    value = to_numpy(numbers(column, _LARGEST_WHOLE), np.nan)
    whole = np.floor(value)
    if pa.types.is_float64(column.type):
        return np.nan_to_num(whole).astype(np.int64), value - whole
    # Where a cell is plain digits, they give both more exactly than its float does.
    digits = pc.extract_regex(
        plain_decimal(as_text(column)), r"^\+?(?P<whole>\d{1,19})(?P<part>\.\d+|)$"
    )
    exact = integers(pc.struct_field(digits, "whole"))
    is_plain = flags(exact.is_valid())
    part = np.where(is_plain, to_numpy(numbers(pc.struct_field(digits, "part")), 0), value - whole)
    return np.where(is_plain, to_numpy(exact, 0), np.nan_to_num(whole).astype(np.int64)), part


def instants(column: Any, per_second: int) -> Any:
    """Return times to every digit, each as its whole `second` and the `fraction` of one."""
    if is_typed_time(column.type):
        per_second = round(_ARROW_UNITS_PER_SECOND[column.type.unit])
        column = column.view(pa.int32() if pa.types.is_time32(column.type) else pa.int64())
    whole, part = whole_and_part(column)
    second, rest = np.divmod(whole, per_second)
    parts = [second, (rest + part) / per_second]
    return pa.StructArray.from_arrays(parts, ["second", "fraction"], mask=pa.array(np.isnan(part)))


def integers(column: Any) -> Any:
    """Return whole numbers from 0 up, which may be written 123, 123.0, 0x7B or 1.23e2."""
    if pa.types.is_integer(column.type):
        values = column.cast(pa.int64(), safe=False)
    elif pa.types.is_string(column.type):
        values = _cast_each(_matching(column, r"^(\d{1,19}|0[xX][0-9a-fA-F]{1,16})$"), pa.int64())
        if values.null_count > column.null_count:
            plain = pc.replace_substring_regex(plain_decimal(column), r"^\+|\.0*$", "")
            exact = _cast_each(_matching(plain, r"^\d{1,19}$"), pa.int64())
            values = pc.coalesce(values, exact, integers(numbers(plain, _FLOAT64_WHOLE)))
    else:
        real = numbers(column, _FLOAT64_WHOLE)
        values = _only(real, pc.equal(real, pc.floor(real))).cast(pa.int64(), safe=False)
    return _only(values, pc.greater_equal(values, 0))


def ticks(column: Any) -> Any:
    """Return stamps as integers, refusing a type or a spelling that cannot have kept each digit."""
    if pa.types.is_floating(column.type):
        size = np.nan_to_num(np.abs(to_numpy(column, 0)), posinf=0)
        coarse = np.spacing(size) > 1
        if coarse.any():
            row = int(coarse.argmax())
            raise LostDigitsError(row, float(np.spacing(size[row])), f"Storing it as {size.dtype}")
    elif pa.types.is_string(column.type):
        column = _without_lost_digits(column)
    return integers(column)


def _without_lost_digits(text: Any) -> Any:
    """Empty a stray cell that is rounded, as 1.07165E+12 is. Refuse a column that has many."""
    parts = pc.extract_regex(text, r"^\d[.,](?P<digits>\d+)[eE]\+?(?P<power>\d\d?)$")
    rows = np.flatnonzero(flags(parts.is_valid()))
    if len(rows) == 0:
        return text
    parts = parts.drop_null()
    power = parts.field("power").cast(pa.int64()).to_numpy()
    decimals = to_numpy(pc.utf8_length(parts.field("digits")), 0)
    lost_digits = power - decimals
    # A writer that keeps every digit still drops the trailing zeros of one value in ten.
    if np.mean(lost_digits > 0) <= 0.5:
        return text
    if len(rows) < _STRAY_SHARE * len(text):
        return _only(text, pa.array(~np.isin(np.arange(len(text)), rows)))
    first = int((lost_digits > 0).argmax())
    raise LostDigitsError(int(rows[first]), 10.0 ** lost_digits[first] / 2, "A spreadsheet")
