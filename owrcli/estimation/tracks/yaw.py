"""A first guess at a body's yaw, from its radios' own tracks.

Directions on the floor are complex numbers here, so that multiplying by exp(i yaw) turns them. Each
guess is one of length 1, or 0 where it knows nothing.
"""

import numpy as np

from owrcli.common.arrays import Bools, Complexes, Floats, group_bounds
from owrcli.estimation.fixes.status import is_placed
from owrcli.estimation.tracks.body import Body
from owrcli.estimation.tracks.trajectory import TrackPoints, Trajectories
from owrcli.estimation.tracks.wheels import Constants
from owrcli.formats.arrow import MISSING
from owrcli.recording.measurements.model import Epochs
from owrcli.recording.measurements.odometry import Odometry

# Odometry's path is laid along the track over this much of the way, either side.
_ALIGNED_M = 4.0
# Radios that are closer than this on the floor show no yaw.
LEAST_SPACING_M = 0.05
# Radios on one body see the same anchors, so a sigma this many times another's has lost them.
_LOST_RATIO = 4.0


def radio_points(radios: Trajectories, tag: int, time_s: Floats) -> TrackPoints:
    """Return one radio's own track at these times."""
    count = len(time_s)
    return radios.at(Epochs(np.full(count, tag), np.full(count, MISSING), time_s))


def on_floor(vector: Floats) -> Complexes:
    """Return x + i y of vectors that have a row for each axis."""
    return np.asarray(vector[0] + 1j * vector[1])


def lost_radios(radios: Trajectories, body: Body, time_s: Floats) -> Bools:
    """Mark, as [radio, time], where a radio's own track is far less sure than another's.

    The few paths that such a radio has left would fit the body turned either of two ways.
    """
    sigma_m = np.stack([_sigma_on_floor_m(radio_points(radios, tag, time_s)) for tag in body.tags])
    return np.asarray(sigma_m > _LOST_RATIO * sigma_m.min(axis=0))


def _sigma_on_floor_m(points: TrackPoints) -> Floats:
    sigma_m = np.sqrt(points.covariance_m2[0, 0] + points.covariance_m2[1, 1])
    return np.where(is_placed(points.status), sigma_m, np.inf)


def by_radios(radios: Trajectories, body: Body, time_s: Floats) -> Complexes:
    """Return the turn that best lays the arms l on the radios' places p (Procrustes's problem).

    It is the direction of sum((p - mean p) conj(l - mean l)), over the radios that have a track.
    """
    place_m = np.stack(
        [on_floor(radio_points(radios, tag, time_s).position_m) for tag in body.tags]
    )
    is_there = ~np.isnan(place_m) & ~lost_radios(radios, body, time_s)
    arm_m = np.where(is_there, on_floor(body.arms_m.T)[:, None], 0)
    arm_m -= arm_m.sum(axis=0) / np.maximum(np.count_nonzero(is_there, axis=0), 1)
    arm_m[~is_there] = 0
    are_apart = 2 * np.abs(arm_m).max(axis=0) > LEAST_SPACING_M
    return _directions(np.where(are_apart, np.sum(np.nan_to_num(place_m) * arm_m.conj(), 0), 0))


def by_odometry(
    radios: Trajectories, body: Body, odometry: Odometry, constants: Constants, time_s: Floats
) -> Complexes:
    """Return the integral of the yaw rate, turned so that the wheels go where the radios went.

    With u the wheels' velocity and v the radios', that turn is the direction of sum(v conj(u)).
    """
    made_s = odometry.time_s - constants.lag_s
    yaw_rate = (odometry.yaw_rate_rad_s - constants.bias_rad_s) / constants.yaw_scale
    turned_rad = odometry.integral(yaw_rate)
    velocity_m_s = sum(
        np.nan_to_num(on_floor(radio_points(radios, tag, made_s).velocity_m_s)) for tag in body.tags
    )
    agreement = velocity_m_s * odometry.speed_m_s * np.exp(-1j * turned_rad) * odometry.span_s

    # Summing by the way gone, and not by time, lets a vehicle that stands use its last move.
    way_m = odometry.integral(np.abs(odometry.speed_m_s))
    heads, tails = (edge[odometry.run] for edge in group_bounds(odometry.begins_run))
    first = np.maximum(np.searchsorted(way_m, way_m - _ALIGNED_M), heads)
    last = np.minimum(np.searchsorted(way_m, way_m + _ALIGNED_M), tails + 1)
    total = np.append(0, np.cumsum(agreement))
    offset_rad = unwrapped(_directions(total[last] - total[first]))
    yaw_rad = np.interp(time_s, made_s, turned_rad + offset_rad)
    is_running = odometry.runs_between(time_s + constants.lag_s, time_s + constants.lag_s)
    return np.where(is_running & agreement.any(), np.exp(1j * yaw_rad), 0)


def unwrapped(direction: Complexes) -> Floats:
    """Return angles that never leap by a whole turn. Those that are not known are interpolated."""
    known = np.flatnonzero(direction)
    if len(known) == 0:
        return np.zeros(len(direction))
    return np.interp(np.arange(len(direction)), known, np.unwrap(np.angle(direction[known])))


def _directions(vector: Complexes) -> Complexes:
    return np.asarray(vector / np.maximum(np.abs(vector), np.finfo(float).tiny))
