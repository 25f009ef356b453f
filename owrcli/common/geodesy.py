"""Latitude and longitude on WGS 84, and metres east and north of an origin."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Floats

# WGS 84's equatorial radius and squared eccentricity (NIMA TR8350.2).
_RADIUS_M = 6_378_137.0
_ECCENTRICITY_2 = 6.694_379_990_14e-3
# Each step gains three digits on a site some kilometres wide.
_NEWTON_STEPS = 4
# The largest latitude and longitude. Some receivers count longitude from 0 to 360.
LIMITS_DEG = (90.0, 360.0)


@dataclass(frozen=True)
class Origin:
    """The point where x and y are 0. Lengths are true at `altitude_m`."""

    latitude_deg: float
    longitude_deg: float
    altitude_m: float = 0.0

    def __str__(self) -> str:
        return f"{self.latitude_deg:.9f}, {self.longitude_deg:.9f}"

    def to_metres(self, latitude_deg: Floats, longitude_deg: Floats) -> tuple[Floats, Floats]:
        """Return east and north in the tangent plane, by way of earth-centred coordinates."""
        origin_latitude = np.radians(self.latitude_deg)
        longitude = np.radians(longitude_deg - self.longitude_deg)  # from the origin's meridian
        out_m, up_m = self._earth_centred_m(np.radians(latitude_deg))
        origin_out_m, origin_up_m = self._earth_centred_m(origin_latitude)
        # The way from the origin to each point, within the plane of the origin's meridian.
        outwards_m = out_m * np.cos(longitude) - origin_out_m
        upwards_m = up_m - origin_up_m
        east_m = out_m * np.sin(longitude)
        north_m = np.cos(origin_latitude) * upwards_m - np.sin(origin_latitude) * outwards_m
        return east_m, north_m

    def to_degrees(self, east_m: Floats, north_m: Floats) -> tuple[Floats, Floats]:
        """Invert `to_metres`, with dlat = dnorth / M and dlon = deast / (N cos lat)."""
        latitude_deg = np.full(len(east_m), self.latitude_deg, float)
        longitude_deg = np.full(len(east_m), self.longitude_deg, float)
        for _ in range(_NEWTON_STEPS):
            now_east_m, now_north_m = self.to_metres(latitude_deg, longitude_deg)
            latitude = np.radians(latitude_deg)
            prime_m, meridian_m = _radii_m(latitude)
            latitude_deg = latitude_deg + np.degrees((north_m - now_north_m) / meridian_m)
            longitude_deg += np.degrees((east_m - now_east_m) / (prime_m * np.cos(latitude)))
        return latitude_deg, (longitude_deg + 180) % 360 - 180

    def _earth_centred_m(self, latitude: Floats) -> tuple[Floats, Floats]:
        """Return the distances from the polar axis and from the equator's plane."""
        prime_m, _ = _radii_m(latitude)
        out_m = (prime_m + self.altitude_m) * np.cos(latitude)
        up_m = (prime_m * (1 - _ECCENTRICITY_2) + self.altitude_m) * np.sin(latitude)
        return out_m, up_m


def _radii_m(latitude: Floats) -> tuple[Floats, Floats]:
    """Return the radii of curvature in the prime vertical (N) and in the meridian (M).

    With the latitude in radians, and W^2 = 1 - e^2 sin^2 lat: N = a / W and M = a (1 - e^2) / W^3.
    """
    w2 = 1 - _ECCENTRICITY_2 * np.sin(latitude) ** 2
    return _RADIUS_M / np.sqrt(w2), _RADIUS_M * (1 - _ECCENTRICITY_2) / w2**1.5
