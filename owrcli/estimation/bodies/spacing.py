"""Compare the distances between a body's tags, as stated, with those between their own tracks."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from owrcli.common.arrays import MAD_TO_SIGMA, Floats
from owrcli.common.robust import FEWEST_FOR_SCATTER, NOISE_SIGMAS
from owrcli.estimation.error_model import USUAL_ERROR_M
from owrcli.estimation.fixes.status import is_placed
from owrcli.estimation.tracks.body import Body
from owrcli.estimation.tracks.trajectory import Trajectories
from owrcli.estimation.tracks.yaw import on_floor, radio_points

# A body that tilts, and the antennas' own patterns, change a spacing by up to this share.
_TILT_SHARE = 0.2
# Noise lengthens a short distance by up to this many times its scatter.
_NOISE_SCATTERS = 1.5
# A path's lasting error is much the same within this distance.
_PLACE_M = 1.0


@dataclass(frozen=True)
class WrongSpacing:
    """Two tags of a body, by their codes, and how far apart they are on the floor."""

    body: str
    tags: tuple[int, int]
    stated_m: float
    measured_m: float


def wrong_spacings(radios: Trajectories, body: Body) -> Iterator[WrongSpacing]:
    """Yield each two tags that the recording shows to be nearer or further than stated."""
    time_s = radios.problem.measured.epochs.time_s
    points = [radio_points(radios, tag, time_s) for tag in body.tags]
    for one, other in combinations(range(len(points)), 2):
        both = is_placed(points[one].status) & is_placed(points[other].status)
        if np.count_nonzero(both) < FEWEST_FOR_SCATTER:
            continue
        apart_m = np.abs(on_floor(points[one].position_m - points[other].position_m))[both]
        stated_m = float(np.abs(on_floor(body.arms_m[one] - body.arms_m[other])))
        variance_m2 = points[one].covariance_m2 + points[other].covariance_m2
        sigma_m = float(np.sqrt(np.median(np.trace(variance_m2[:2, :2])[both])))
        by_errors_m = _explained_m(apart_m, sigma_m, points[one].position_m[:2, both])
        tolerance_m = max(USUAL_ERROR_M, _TILT_SHARE * stated_m, by_errors_m)
        if np.median(np.abs(apart_m - stated_m)) > tolerance_m:
            tags = (int(body.tags[one]), int(body.tags[other]))
            yield WrongSpacing(body.name, tags, stated_m, float(np.median(apart_m)))


def _explained_m(apart_m: Floats, sigma_m: float, position_m: Floats) -> float:
    """Return how far the tracks' own errors can put a spacing off.

    `apart_m` is the spacing at each of the body's positions, and `sigma_m` is its usual sigma.
    """
    scatter_m = MAD_TO_SIGMA * np.median(np.abs(apart_m - np.median(apart_m)))
    # Tags on two vehicles scatter too, but by more than their sigmas allow.
    by_noise_m = _NOISE_SCATTERS * min(scatter_m, sigma_m)
    # Errors that last do not scatter, and only a move to other places averages them.
    gone_m = position_m - position_m[:, :1]
    places = np.unique(np.rint(gone_m / _PLACE_M), axis=1).shape[1]
    by_lasting_m = NOISE_SIGMAS * max(sigma_m, USUAL_ERROR_M) / np.sqrt(places)
    return float(max(by_noise_m, by_lasting_m))
