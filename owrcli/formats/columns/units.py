"""The units that a column may be in, and the user's choice of them."""

import math
import statistics
from collections.abc import Mapping

from owrcli.common.radio import RADIOS
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.formats.tables import ANCHORS, FIXES, SIDE_FILES, TableSpec

# Each unit's size, in metres or in seconds.
LENGTH_UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "in": 0.0254}
# Seldom meant, so these are not guessed at.
ALL_LENGTH_UNITS = LENGTH_UNITS | {"dm": 0.1, "km": 1e3}
# What a number that is too large for metres is nearly always in.
SMALL_UNITS = {"cm": 0.01, "mm": 0.001}
_USUAL_WIDTH_M = 10.0
_USUAL_HEIGHT_M = 2.0
TIME_UNITS = {
    "s": 1.0,
    "ms": 1e-3,
    "us": 1e-6,
    "ns": 1e-9,
    "min": 60.0,
    "h": 3_600.0,
    "days": 86_400.0,
}
# An arrival is a time, or the way that light goes in that time.
LIGHT_M_S = RADIOS["dw1000"].light_m_s
ARRIVAL_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
ARRIVAL_UNITS |= {unit: LENGTH_UNITS[unit] / LIGHT_M_S for unit in ("m", "cm", "mm")}
SPEED_UNITS = {f"{unit}/s": size for unit, size in LENGTH_UNITS.items()} | {"km/h": 1 / 3.6}
ANGLE_UNITS = {"rad": 1.0, "deg": math.pi / 180}
TURN_UNITS = {f"{unit}/s": size for unit, size in ANGLE_UNITS.items()}
UNIT_NAMES = {
    "mm": "millimetres",
    "cm": "centimetres",
    "in": "inches",
    "dm": "decimetres",
    "ft": "feet",
    "km": "kilometres",
    "ns": "nanoseconds",
    "us": "microseconds",
    "ms": "milliseconds",
    "min": "minutes",
    "h": "hours",
    "days": "days",
}
# The columns that take a unit, and the tables whose positions do.
_COORDINATES = ("x", "y", "z", "x0", "y0", "x1", "y1", "height")
_UNITS_OF = {
    **dict.fromkeys((*_COORDINATES, "range", "difference", "distance"), ALL_LENGTH_UNITS),
    **dict.fromkeys(("time", "start", "end"), TIME_UNITS),
    "arrival": ARRIVAL_UNITS,
    "speed": SPEED_UNITS,
    "yaw_rate": TURN_UNITS,
    "yaw": ANGLE_UNITS,
}
_PLACED = (*SIDE_FILES, FIXES.name)


def check_units(units: Mapping[str, str]) -> None:
    """Refuse a key of --unit that takes no unit, or a unit that does not suit its key.

    A key is a column, a table such as `anchors` for its positions, or the like of truth.time.
    """
    for key, unit in units.items():
        file, _, name = key.rpartition(".")
        is_column = file in ("", *SIDE_FILES) and name in _UNITS_OF
        if not is_column and key not in _PLACED:
            raise OwrError(
                f'"{key}" takes no unit. Give --unit one of '
                f"{listing([*_PLACED, *_UNITS_OF], 14)}, or the like of truth.time."
            )
        known = _UNITS_OF.get(name, ALL_LENGTH_UNITS)
        if unit not in known:
            raise OwrError(f'There is no unit "{unit}" for {key}. Choose {", ".join(known)}.')


def nearest_unit(size: float, units: Mapping[str, float]) -> str:
    """Return the one of these units that differs from this size by the smallest factor."""
    return min(units, key=lambda name: abs(math.log(units[name] / abs(size))))


def likely_small_unit(width: float, height: float) -> str:
    """Return the unit under which a site of this width, and this height if not 0, is most usual."""
    sizes = [_USUAL_WIDTH_M / width]
    if height > 0:
        sizes += [_USUAL_HEIGHT_M / height] * 2  # heights vary far less than widths
    return nearest_unit(statistics.geometric_mean(sizes), SMALL_UNITS)


def chosen_scale(units: Mapping[str, str], spec: TableSpec, name: str) -> float | None:
    """Return how many metres or seconds the user has said that one of the column's units is."""
    keys = [f"{spec.name}.{name}"]  # the most particular first
    if name in _COORDINATES:
        keys.append(spec.name)
    keys.append(name)
    if name.startswith("anchor_"):
        keys.append(ANCHORS.name)
    for key in keys:
        if key in units:
            return _UNITS_OF.get(name, ALL_LENGTH_UNITS)[units[key]]
    return None
