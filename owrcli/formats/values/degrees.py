"""Tables with latitude and longitude: to x and y on the way in, and back on the way out."""

from dataclasses import replace
from typing import Any

import numpy as np

from owrcli.common.arrays import Floats
from owrcli.common.geodesy import LIMITS_DEG, Origin
from owrcli.errors import OwrError
from owrcli.formats.arrow import floats, from_floats, with_column
from owrcli.formats.options import Reading

# x and y are east and north of some origin if that gives each row's degrees this closely.
_ORIGIN_FIT_M = 0.02
# Two tables share an origin if theirs are this close.
_SAME_ORIGIN_M = 0.02


def with_metres(table: Any, file: str, reading: Reading) -> Any:
    """Add x and y. The first place that a run reads is its origin, unless it has one."""
    degrees = np.stack([floats(table, "lat"), floats(table, "lon")], axis=1)
    off_earth = (np.abs(degrees) > LIMITS_DEG).any(axis=1)
    if off_earth.any():
        latitude, longitude = degrees[off_earth][0]
        raise OwrError(
            f"{file}: {latitude:g}, {longitude:g} is not a latitude and a "
            "longitude. Give them in decimal degrees."
        )
    degrees[~degrees.any(axis=1)] = np.nan  # a receiver with no fix writes 0, 0
    known = ~np.isnan(degrees).any(axis=1)
    if reading.origin is None and known.any():
        row = int(known.argmax())
        reading.origin = Origin(degrees[row, 0], degrees[row, 1], _altitude_m(table, row))
    if reading.origin is None:
        east_m, north_m = degrees.T  # every row lacks one or both
    else:
        east_m, north_m = reading.origin.to_metres(*degrees.T)
        reading.reporter.warn(
            "origin",
            f"{file} is in degrees. x and y are metres east and north of {reading.origin}, and z "
            "is the altitude as given. --origin moves that point.",
        )
    table = with_column(table, "x", from_floats(east_m))
    return with_column(table, "y", from_floats(north_m))


def on_one_origin(table: Any, file: str, reading: Reading) -> Any:
    """Move a table with both metres and degrees to the run's origin, or give the run its own."""
    own = _origin_of(table)
    if own is None:
        return table
    if reading.origin is None:
        reading.origin = own
        return table
    apart_m = reading.origin.to_metres(np.array([own.latitude_deg]), np.array([own.longitude_deg]))
    if np.hypot(*apart_m) > _SAME_ORIGIN_M:
        return with_metres(table, file, reading)
    return table


def _origin_of(table: Any) -> Origin | None:
    """Return the origin of a table that has both metres and degrees, if it has one."""
    rows = np.stack([floats(table, name) for name in ("lat", "lon", "x", "y")], axis=1)
    known = ~np.isnan(rows).any(axis=1)
    if not known.any():
        return None
    rows = rows[known]
    origin = Origin(rows[0, 0], rows[0, 1], _altitude_m(table, int(known.argmax())))
    for _ in range(2):  # north turns a little between the first row and the origin
        latitude, longitude = origin.to_degrees(*_misses_m(origin, rows[:1]))
        origin = replace(origin, latitude_deg=latitude[0], longitude_deg=longitude[0])
    return origin if np.abs(_misses_m(origin, rows)).max() < _ORIGIN_FIT_M else None


def _misses_m(origin: Origin, rows: Floats) -> Floats:
    """For rows of lat, lon, x, y, return where the degrees lie less x and y, with shape (2, n)."""
    misses_m: Floats = np.array(origin.to_metres(rows[:, 0], rows[:, 1])) - rows[:, 2:].T
    return misses_m


def _altitude_m(table: Any, row: int) -> float:
    """Return a row's z, or 0 if it has none."""
    return float(np.nan_to_num(floats(table, "z")[row]))


def with_degrees(table: Any, origin: Origin | None) -> Any:
    """Add lat and lon, if x and y have an origin in degrees."""
    if origin is None:
        return table
    latitude, longitude = origin.to_degrees(floats(table, "x"), floats(table, "y"))
    table = with_column(table, "lat", from_floats(latitude))
    return with_column(table, "lon", from_floats(longitude))
