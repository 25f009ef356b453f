"""Say what is wrong with a cell or a line, and what would read it."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from owrcli.common.limits import MAX_ID_CHARACTERS
from owrcli.common.radio import RADIOS
from owrcli.errors import OwrError
from owrcli.formats.files.source import TextBlock
from owrcli.formats.tables import Column
from owrcli.formats.text import delimited
from owrcli.formats.values.cells import LostDigitsError, as_text
from owrcli.formats.values.dates import DateOrderError
from owrcli.formats.values.skipped import EXAMPLES_SHOWN, BadLines, quoted

_HEX_BYTES_KEYS = 'stamps = "hex", with byte_order = "little" if the low byte is first,'
# Stamps that a format description can read, and its keys for them.
_KEYS_BY_STAMP_PATTERN = {
    r"-\d+": "signed = true",
    r"(?i)(0x)?[\da-f]{1,2}([-: _](0x)?[\da-f]{1,2}){3,7}": _HEX_BYTES_KEYS,
    r"(?i)[\da-f]{6,16}": 'stamps = "hex"',
}
# What a cell of each kind should hold.
_EXPECTED = {
    "id": f"an id of up to {MAX_ID_CHARACTERS} characters",
    "ids": "ids joined by |",
    "ticks": "a whole number of ticks",
    "integer": "a whole number",
    "number": "a number",
    "time": "seconds, or a date and time",
    "instant": "a number",
}
_METRES_PER_KM = 1_000


@contextmanager
def explained_errors(where: Callable[[int], str], name: str, raw: Any) -> Iterator[None]:
    """Turn what stops a whole column from being converted into the user's error.

    `raw` is the column called `name`, and `where` gives the file and line of one of its rows.
    """
    try:
        yield
    except LostDigitsError as lost:
        raise _rounded_stamps(where(lost.row), name, raw, lost) from None
    except DateOrderError as error:
        raise OwrError(
            f"{where(error.row)}: {quoted(str(raw[error.row]))} could have its day or its month "
            "first. Give --date-order dmy, mdy or ymd."
        ) from None


def _rounded_stamps(where: str, name: str, raw: Any, lost: LostDigitsError) -> OwrError:
    lost_m = lost.lost_ticks * RADIOS["dw1000"].tick_m
    size = f"{lost_m / _METRES_PER_KM:,.0f} km" if lost_m >= _METRES_PER_KM else f"{lost_m:.3g} m"
    return OwrError(
        f"{where}: {name} is {quoted(str(raw[lost.row]))}, which has lost its last digits (up to "
        f"{size}). {lost.culprit} probably rounded it. Use the original log, or import the column "
        "as text or 64-bit integers."
    )


def cell_problem(raw: Any, row: int, column: Column) -> str:
    """Say what a cell holds, and what it should."""
    text = (as_text(raw[row : row + 1])[0].as_py() or "").strip()
    if not text:
        return f"{column.name} is empty"
    said = f"{column.name} is {quoted(text, 40)}, not {_EXPECTED[column.kind]}"
    if column.kind == "ticks":
        for pattern, key in _KEYS_BY_STAMP_PATTERN.items():
            if re.fullmatch(pattern, text):
                return f"{said} ({key} in a format description reads that, through --format)"
    return said


def bad_lines(numbers: list[int], problems: dict[int, str], block: TextBlock | None) -> BadLines:
    """Count the lines with those numbers, and quote the first few from `block` if they are text.

    `problems` has the causes of some, by number. A comment that has a row's shape does not count.
    """
    if block is None:
        return BadLines(len(numbers), tuple(problems.items()))
    lines = block.data.decode().split("\n")
    texts = {number: lines[number - block.first_line] for number in numbers}
    garbled = sorted(number for number, text in texts.items() if not delimited.is_comment(text))
    examples = []
    for number in garbled[:EXAMPLES_SHOWN]:
        cause = problems.get(number, "an invalid cell")
        examples.append((number, f"{cause}, in {quoted(texts[number])}"))
    return BadLines(len(garbled), tuple(examples))
