"""Latitude and longitude on WGS 84, and metres east and north of an origin."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Floats

# WGS 84's equatorial radius and squared eccentricity (NIMA TR8350.2).
_RADIUS_M = 6_378_137.0
_ECCENTRICITY_2 = 6.694_379_990_14e-3
# Each step gains three digits on a site some kilometres wide.
_NEWTON_STEPS = 4


def _radii_m(latitude: Floats) -> tuple[Floats, Floats]:
    """Return the radii of curvature in the prime vertical (N) and in the meridian (M)."""
    w2 = 1 - _ECCENTRICITY_2 * np.sin(latitude) ** 2
    return _RADIUS_M / np.sqrt(w2), _RADIUS_M * (1 - _ECCENTRICITY_2) / w2**1.5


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

        def centred_m(latitude: Floats) -> tuple[Floats, Floats]:
            """Return the distances from the polar axis and from the equator's plane."""
            prime_m = _radii_m(latitude)[0]
            return (
                (prime_m + self.altitude_m) * np.cos(latitude),
                (prime_m * (1 - _ECCENTRICITY_2) + self.altitude_m) * np.sin(latitude),
            )

        own, turn = np.radians(self.latitude_deg), np.radians(longitude_deg - self.longitude_deg)
        out_m, up_m = centred_m(np.radians(latitude_deg))
        own_out_m, own_up_m = centred_m(own)
        north_m = np.cos(own) * (up_m - own_up_m) - np.sin(own) * (out_m * np.cos(turn) - own_out_m)
        return out_m * np.sin(turn), north_m

    def to_degrees(self, east_m: Floats, north_m: Floats) -> tuple[Floats, Floats]:
        """Invert `to_metres`, with dlat = dnorth / M and dlon = deast / (N cos lat)."""
        latitude_deg = np.full(len(east_m), self.latitude_deg, float)
        longitude_deg = np.full(len(east_m), self.longitude_deg, float)
        for _ in range(_NEWTON_STEPS):
            now_east_m, now_north_m = self.to_metres(latitude_deg, longitude_deg)
            prime_m, meridian_m = _radii_m(latitude := np.radians(latitude_deg))
            latitude_deg = latitude_deg + np.degrees((north_m - now_north_m) / meridian_m)
            longitude_deg += np.degrees((east_m - now_east_m) / (prime_m * np.cos(latitude)))
        return latitude_deg, (longitude_deg + 180) % 360 - 180
