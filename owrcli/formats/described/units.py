"""Stamps, lengths and host times, from the units that firmware prints them in."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.limits import MAX_TIME_S
from owrcli.common.radio import Radio, swap_bytes
from owrcli.formats.arrow import flags, to_numpy
from owrcli.formats.columns.units import LENGTH_UNITS, chosen_scale
from owrcli.formats.described.description import Description
from owrcli.formats.options import Reading
from owrcli.formats.tables import TableSpec
from owrcli.formats.values import cells

Converter = Callable[[Any], Any]

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9, "ps": 10**12}
_FEW = 3
# Just under what an int64 holds.
_LARGEST_NUMBER = 9e18


def converters(
    layout: Description, spec: TableSpec, radio: Radio, reading: Reading
) -> dict[str, Converter]:
    """Return what reads each column of numbers. --unit overrules the format's lengths."""
    stamps: Converter = partial(_signed, radio=radio) if layout.signed else cells.ticks
    if layout.stamps == "hex":
        stamps = partial(_hex_stamps, little=layout.byte_order == "little", radio=radio)
    if layout.stamps in _PER_SECOND:
        stamps = partial(_as_ticks, per_second=_PER_SECOND[layout.stamps], radio=radio)
    if layout.counter_bits:
        stamps = partial(_low_bits, stamps, replace(radio, counter_bits=layout.counter_bits))

    def lengths(name: str, unit: str) -> Converter:
        metres = chosen_scale(reading.options.units, spec, name) or LENGTH_UNITS[unit]
        number = _hex if name in layout.hex else cells.numbers
        return lambda column: pc.divide(cells.numbers(number(column)), 1 / metres)

    dates = partial(cells.times, order=reading.options.date_order)
    return {
        "time": partial(_as_seconds, dates, float(_PER_SECOND.get(layout.time_unit, 1))),
        "prefix": dates,
        "uptime": partial(_uptime, layout),
        "seq": _hex if layout.seq_unit == "hex" else cells.integers,
        "mask": _hex,
        "tx_ticks": stamps,
        "rx_ticks": stamps,
        "power": cells.numbers,
        **{name: lengths(name, layout.range_unit) for name in ("difference", "range")},
        **{of + a: lengths(of + a, layout.position_unit) for of in ("", "anchor_") for a in "xyz"},
    }


def _low_bits(stamps: Converter, radio: Radio, column: Any) -> Any:
    ticks = stamps(column)
    return pa.array(radio.wrapped(to_numpy(ticks, 0)), mask=flags(ticks.is_null()))


def _uptime(layout: Description, column: Any) -> Any:
    counts = cells.numbers(_hex(column) if "uptime" in layout.hex else column)
    return pc.divide(counts, float(_PER_SECOND[layout.uptime_unit]))


def _as_seconds(dates: Converter, per_second: float, column: Any) -> Any:
    if per_second == 1 or cells.is_typed_time(column.type):
        return dates(column)
    return pc.divide(cells.numbers(column, MAX_TIME_S * per_second), per_second)


def _signed(column: Any, radio: Radio) -> Any:
    """A negative stamp is the counter less one wrap."""
    text = cells.as_text(column)
    size = cells.ticks(pc.replace_substring_regex(text, "^-", ""))
    ticks = to_numpy(size, 0)
    ticks = np.where(flags(pc.starts_with(text, "-")), radio.wrapped(-ticks), ticks)
    return pa.array(ticks, mask=flags(size.is_null()))


def _hex_stamps(column: Any, little: bool, radio: Radio) -> Any:
    """Bytes may have separators, and then need no leading zero."""
    text = pc.replace_substring_regex(cells.as_text(column), "0[xX]", "")
    if pc.any(pc.match_substring_regex(text, "[-: _,]")).as_py():
        text = pc.replace_substring_regex(pc.replace_substring(text, "_", ":"), r"\b(\w)\b", r"0\1")
        text = pc.replace_substring_regex(text, "[-: ,]", "")
    found = _hex(text)
    if not little:
        return found
    # A number that was printed without its leading zeros is as wide as the widest.
    count = min(-(-(pc.max(pc.utf8_length(text.filter(found.is_valid()))).as_py() or 2) // 2), 8)
    count = count if len(text) > _FEW else max(count, min(-(-radio.counter_bits // 8), 8))
    return pa.array(swap_bytes(to_numpy(found, 0), count), mask=flags(found.is_null()))


def _hex(column: Any) -> Any:
    return cells.integers(
        pc.replace_substring_regex(cells.as_text(column), "^(0[xX])?", "0x", max_replacements=1)
    )


def _as_ticks(column: Any, per_second: int, radio: Radio) -> Any:
    """Whole seconds and the rest are converted apart, since one float64 may not hold both."""
    if pa.types.is_float32(column.type):
        raise cells.LostDigitsError(0, radio.tick_hz * 1e-6, "Storing it as float32")
    value = cells.numbers(column, _LARGEST_NUMBER)
    whole, part = np.divmod(to_numpy(value, 0), 1)
    digits = pc.extract_regex(
        pc.replace_substring(cells.as_text(column), ",", "."),
        r"^(?P<whole>\d{1,19})(?P<part>\.\d+|)$",
    )
    exact = cells.integers(pc.struct_field(digits, "whole"))
    plain = flags(exact.is_valid())
    whole = np.where(plain, to_numpy(exact, 0), whole.astype(np.int64))
    part = np.where(plain, to_numpy(cells.numbers(pc.struct_field(digits, "part")), 0), part)
    seconds, rest = np.divmod(whole, per_second)
    fraction = (rest + part) / per_second * radio.tick_hz + seconds * (radio.tick_hz % 1)
    ticks = radio.wrapped(seconds * int(radio.tick_hz) + np.rint(fraction).astype(np.int64))
    return pa.array(ticks, mask=flags(value.is_null()) | (whole < 0))
