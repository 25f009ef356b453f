"""Tables with latitude and longitude: to x and y on the way in, and back on the way out."""

from dataclasses import replace
from typing import Any

import numpy as np

from owrcli.common.geodesy import LIMITS_DEG, Origin
from owrcli.errors import OwrError
from owrcli.formats.arrow import floats, from_floats, with_column
from owrcli.formats.options import Reading

# x and y are east and north of some origin if that gives each row's degrees this closely.
_SAME_PLACE_M = 0.02


def with_metres(table: Any, file: str, reading: Reading) -> Any:
    """Add x and y. The first place that a run reads is its origin, unless it has one."""
    degrees = np.stack([floats(table, "lat"), floats(table, "lon")], axis=1)
    if (wild := (np.abs(degrees) > LIMITS_DEG).any(axis=1)).any():
        raise OwrError(
            f"{file}: {degrees[wild][0, 0]:g}, {degrees[wild][0, 1]:g} is not a latitude and a "
            "longitude. Give them in decimal degrees."
        )
    degrees[~degrees.any(axis=1)] = np.nan  # a receiver with no fix writes 0, 0
    if reading.origin is None:
        for row in np.flatnonzero(~np.isnan(degrees.sum(axis=1)))[:1]:
            reading.origin = Origin(
                degrees[row, 0], degrees[row, 1], float(np.nan_to_num(floats(table, "z")[row]))
            )
    east_m, north_m = reading.origin.to_metres(*degrees.T) if reading.origin else degrees.T
    if reading.origin:
        reading.reporter.warn(
            "origin",
            f"{file} is in degrees. x and y are metres east and north of {reading.origin}, and z "
            "is the altitude as given. --origin moves that point.",
        )
    return with_column(with_column(table, "x", from_floats(east_m)), "y", from_floats(north_m))


def on_one_origin(table: Any, file: str, reading: Reading) -> Any:
    """A table with both metres and degrees gives the run its origin, or is moved to the run's."""
    if (own := _origin_of(table)) is None or reading.origin is None:
        reading.origin = reading.origin or own
        return table
    apart_m = reading.origin.to_metres(np.array([own.latitude_deg]), np.array([own.longitude_deg]))
    return with_metres(table, file, reading) if np.hypot(*apart_m) > _SAME_PLACE_M else table


def _origin_of(table: Any) -> Origin | None:
    """Return the origin of a table that has both metres and degrees, if it has one."""
    rows = np.stack([floats(table, name) for name in ("lat", "lon", "x", "y")], axis=1)
    if not (known := ~np.isnan(rows.sum(axis=1))).any():
        return None
    rows, altitude_m = rows[known], float(np.nan_to_num(floats(table, "z")[known][0]))
    origin = Origin(rows[0, 0], rows[0, 1], altitude_m)
    for _ in range(2):  # north turns a little between the first row and the origin
        miss_m = np.array(origin.to_metres(rows[:1, 0], rows[:1, 1])) - rows[:1, 2:].T
        latitude, longitude = origin.to_degrees(*miss_m)
        origin = replace(origin, latitude_deg=latitude[0], longitude_deg=longitude[0])
    misses_m = np.array(origin.to_metres(rows[:, 0], rows[:, 1])) - rows[:, 2:].T
    return origin if np.abs(misses_m).max() < _SAME_PLACE_M else None


def with_degrees(table: Any, origin: Origin | None) -> Any:
    """Add lat and lon, if x and y have an origin in degrees."""
    if origin is None:
        return table
    latitude, longitude = origin.to_degrees(floats(table, "x"), floats(table, "y"))
    table = with_column(table, "lat", from_floats(latitude))
    return with_column(table, "lon", from_floats(longitude))
