"""Convert stamps, lengths and times from the units and spellings that firmware prints."""

import math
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
from owrcli.formats.described.fields import PREFIX_TIME
from owrcli.formats.options import Reading
from owrcli.formats.tables import TableSpec
from owrcli.formats.values import cells
from owrcli.formats.values.cells import Converter

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9, "ps": 10**12}
# So few stamps may all have lost leading zeros, and so do not show how wide a stamp is.
_FEW_STAMPS = 3
_INT64_BYTES = 8


def converters(
    description: Description, spec: TableSpec, radio: Radio, reading: Reading
) -> dict[str, Converter]:
    """Return what reads each column of numbers. --unit overrules the format's lengths."""

    def lengths(name: str, unit: str) -> Converter:
        unit_m = chosen_scale(reading.options.units, spec, name) or LENGTH_UNITS[unit]
        return partial(_as_metres, unit_m=unit_m, in_hex=name in description.hex)

    stamps = _stamp_converter(description, radio)
    dates = partial(cells.times, order=reading.options.date_order)
    time_per_second = float(_PER_SECOND.get(description.time_unit, 1))
    by_column: dict[str, Converter] = {
        "time": partial(_as_seconds, dates=dates, per_second=time_per_second),
        PREFIX_TIME: dates,
        "uptime": partial(_uptime, description=description),
        "seq": _hex if description.seq_unit == "hex" else cells.integers,
        "mask": _hex,
        "tx_ticks": stamps,
        "rx_ticks": stamps,
        "power": cells.numbers,
    }
    for name in ("difference", "range"):
        by_column[name] = lengths(name, description.range_unit)
    for name in ("x", "y", "z", "anchor_x", "anchor_y", "anchor_z"):
        by_column[name] = lengths(name, description.position_unit)
    return by_column


def _stamp_converter(description: Description, radio: Radio) -> Converter:
    stamps: Converter
    if description.stamps == "hex":
        stamps = partial(_hex_stamps, little=description.byte_order == "little", radio=radio)
    elif description.stamps in _PER_SECOND:
        stamps = partial(_as_ticks, per_second=_PER_SECOND[description.stamps], radio=radio)
    elif description.signed:
        stamps = partial(_signed, radio=radio)
    else:
        stamps = cells.ticks
    if description.counter_bits:
        narrower = replace(radio, counter_bits=description.counter_bits)
        return partial(_low_bits, stamps=stamps, radio=narrower)
    return stamps


def _low_bits(column: Any, stamps: Converter, radio: Radio) -> Any:
    """Return stamps that are cut to the width of the radio's counter."""
    ticks = stamps(column)
    return pa.array(radio.wrapped(to_numpy(ticks, 0)), mask=flags(ticks.is_null()))


def _as_metres(column: Any, unit_m: float, in_hex: bool) -> Any:
    counts = cells.numbers(_hex(column) if in_hex else column)
    if in_hex:  # firmware prints a signed 32-bit number so, and no real length has its top bit
        counts = pc.if_else(pc.greater_equal(counts, 2**31), pc.subtract(counts, 2**32), counts)
    return pc.divide(counts, 1 / unit_m)


def _uptime(column: Any, description: Description) -> Any:
    """Return the kit's own clock, in seconds."""
    counts = cells.numbers(_hex(column) if "uptime" in description.hex else column)
    return pc.divide(counts, float(_PER_SECOND[description.uptime_unit]))


def _as_seconds(column: Any, dates: Converter, per_second: float) -> Any:
    if per_second == 1 or cells.is_typed_time(column.type):
        return dates(column)
    return pc.divide(cells.numbers(column, MAX_TIME_S * per_second), per_second)


def _signed(column: Any, radio: Radio) -> Any:
    """Return stamps that were printed with a sign. A negative one is the counter less one wrap."""
    text = cells.as_text(column)
    size = cells.ticks(pc.replace_substring_regex(text, "^-", ""))
    ticks = to_numpy(size, 0)
    ticks = np.where(flags(pc.starts_with(text, "-")), radio.wrapped(-ticks), ticks)
    return pa.array(ticks, mask=flags(size.is_null()))


def _hex_stamps(column: Any, little: bool, radio: Radio) -> Any:
    """Return stamps that were printed in hex, with the low byte first if `little`.

    Bytes may have separators, and then need no leading zero.
    """
    text = pc.replace_substring_regex(cells.as_text(column), "0[xX]", "")
    if pc.any(pc.match_substring_regex(text, "[-: _,]")).as_py():
        text = pc.replace_substring(text, "_", ":")  # or it would count as part of a word
        text = pc.replace_substring_regex(text, r"\b(\w)\b", r"0\1")
        text = pc.replace_substring_regex(text, "[-: ,]", "")
    values = _hex(text)
    if not little:
        return values
    # A number that was printed without its leading zeros is as wide as the widest.
    most_digits = pc.max(pc.utf8_length(text.filter(values.is_valid()))).as_py() or 2
    width_bytes = math.ceil(most_digits / 2)
    if len(text) <= _FEW_STAMPS:
        width_bytes = max(width_bytes, math.ceil(radio.counter_bits / 8))
    ticks = swap_bytes(to_numpy(values, 0), min(width_bytes, _INT64_BYTES))
    return pa.array(ticks, mask=flags(values.is_null()))


def _hex(column: Any) -> Any:
    """Return whole numbers that were printed in hex, with or without 0x."""
    text = cells.as_text(column)
    return cells.integers(pc.replace_substring_regex(text, "^(0[xX])?", "0x", max_replacements=1))


def _as_ticks(column: Any, per_second: int, radio: Radio) -> Any:
    """Return stamps that were printed in a unit of time, as ticks of the radio's counter.

    Whole seconds and the rest are converted apart, since one float64 may not hold both.
    """
    if pa.types.is_float32(column.type):
        raise cells.LostDigitsError(0, radio.tick_hz * 1e-6, "Storing it as float32")
    whole, part = cells.whole_and_part(column)
    # ticks = (seconds + (rest + part) / per_second) * tick_hz, with the large term in integers.
    seconds, rest = np.divmod(whole, per_second)
    small_ticks = (rest + np.nan_to_num(part)) / per_second * radio.tick_hz + seconds * (
        radio.tick_hz % 1
    )
    ticks = radio.wrapped(seconds * int(radio.tick_hz) + np.rint(small_ticks).astype(np.int64))
    return pa.array(ticks, mask=np.isnan(part) | (whole < 0))
