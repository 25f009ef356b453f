"""The units that a column may be in, and the user's choice of them."""

from collections.abc import Mapping

from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.formats.tables import ANCHORS, SIDE_FILES, TableSpec

# Each unit's size, in metres or in seconds.
LENGTH_UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "in": 0.0254}
# Seldom meant, so these are not guessed at.
ALL_LENGTH_UNITS = LENGTH_UNITS | {"dm": 0.1, "km": 1e3}
TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "days": 86_400.0}
TIME_UNIT_NAMES = {"ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds", "days": "days"}
# The columns that take a unit.
_LENGTHS = ("x", "y", "z", "range", "difference")
_TIMES = ("time", "start", "end")


def check_units(units: Mapping[str, str]) -> None:
    """Refuse a key of --unit that takes no unit, or a unit that does not suit its key.

    A key is a column, `anchors` or `truth` for their coordinates, or the like of truth.time.
    """
    for key, unit in units.items():
        file, _, name = key.rpartition(".")
        is_column = file in ("", *SIDE_FILES) and name in _LENGTHS + _TIMES
        if not is_column and key not in SIDE_FILES:
            raise OwrError(
                f'"{key}" takes no unit. Give --unit one of '
                f"{listing(SIDE_FILES + _LENGTHS + _TIMES, 12)}, or the like of truth.time."
            )
        known = TIME_UNITS if name in _TIMES else ALL_LENGTH_UNITS
        if unit not in known:
            raise OwrError(f'There is no unit "{unit}" for {key}. Choose {", ".join(known)}.')


def chosen_scale(units: Mapping[str, str], spec: TableSpec, name: str) -> float | None:
    """Return how many metres or seconds the user has said that one of the column's units is."""
    keys = [f"{spec.name}.{name}"]  # the most particular first
    if name in ("x", "y", "z"):
        keys.append(spec.name)
    keys.append(name)
    if name.startswith("anchor_"):
        keys.append(ANCHORS.name)
    for key in keys:
        if key in units:
            return (TIME_UNITS | ALL_LENGTH_UNITS)[units[key]]
    return None
