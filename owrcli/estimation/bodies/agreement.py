"""Find whether odometry tells of the same way as the radios, and if not, what would make it.

The radios' track p is cut into short legs. On each, the path w that the wheels reckon is shifted,
turned and scaled to fit it. The tag also swings round the axle as the heading e turns. With all as
complex numbers, less their means, least squares gives b and c of

    p = b w + c e                                                                         (1)

|b| shows the unit of the speed. What is left over is small only if the yaw rate has the right sign
and unit, and the clocks agree. So that is compared among many such readings of the odometry.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto
from functools import cache
from itertools import chain, product

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Complexes,
    Floats,
    changes,
    group_bounds,
    group_mean,
    group_numbers,
)
from owrcli.common.robust import NEARLY_ALL, NOISE_SIGMAS
from owrcli.estimation.fixes.status import is_placed
from owrcli.estimation.tracks.body import Body
from owrcli.estimation.tracks.trajectory import Trajectories
from owrcli.estimation.tracks.wheels import TRUE_WHEELS, Constants
from owrcli.estimation.tracks.yaw import by_odometry, by_radios, on_floor, radio_points
from owrcli.recording.measurements.odometry import Odometry

# A leg is long enough for a turn to show, and too short for a gyro's bias to.
_LEG_S = 10.0
_STEP_S = 0.5
_FEWEST_POINTS = 10
# These lags and scales are those of real vehicles, and are learnt. One that skids turns less than
# its wheels say.
_LEARNT_LAGS_S = np.arange(-2, 2.1, 0.25)
_LEARNT_YAW_SCALES = (1.0, 0.7, 1.4, 2.0)
_LEARNT_SPEED_SCALES = (0.67, 1.5)
# These are mistakes: another clock, another sign, or degrees.
MOST_OFFSET_S = 120
_OTHER_LAGS_S = np.setdiff1d(np.arange(-MOST_OFFSET_S, MOST_OFFSET_S + 1), _LEARNT_LAGS_S)
_OTHER_YAW_SCALES = (-1.0, np.degrees(1), -np.degrees(1), np.radians(1), -np.radians(1))
# Another reading wins if the log of what it leaves over is this much less: in the mean over the
# legs, and in their sum.
_MEAN_GAIN = 0.2
_TOTAL_GAIN = 3.0
# It must be judged on this share of the same legs, or a few that slip could choose it.
_COMMON_SHARE = 0.75
# Wheels that are right still miss a leg's shape by this share of its size.
_SHAPE_SHARE = 0.1
# A heading that varies by less than this within a leg shows nothing of the tag's arm.
_LEAST_TURN_RAD = 0.05
# The wheels and two radios must agree on the heading to within about 45 degrees.
_LEAST_COSINE = 0.7


class Fault(Enum):
    """Why odometry is not used."""

    NO_OVERLAP = auto()  # none of its times is near the recording's
    NO_MOTION = auto()  # it shows no move while the radios are followed
    CLOCK = auto()
    YAW_RATE = auto()  # its sign or unit
    SPEED = auto()  # its unit
    BACKWARDS = auto()  # the speed is nearly always negative
    AXES = auto()  # it goes along another axis than the body's x
    UNRELATED = auto()


@dataclass(frozen=True)
class Agreement:
    """The reading of the odometry that fits best, and what is wrong with it, if anything."""

    constants: Constants = TRUE_WHEELS
    fault: Fault | None = None
    backwards_share: float = 0.0  # of the way, if nothing else shows the speed's sign


def agreement(radios: Trajectories, body: Body, odometry: Odometry) -> Agreement:
    """Compare a body's odometry with the track of its radio that was heard most."""
    legs = _Legs(radios, odometry)
    if legs.count == 0:
        return Agreement(fault=Fault.NO_MOTION)
    best = legs.best(TRUE_WHEELS, product(_LEARNT_YAW_SCALES, _LEARNT_LAGS_S))
    mistakes = chain(
        product(_OTHER_YAW_SCALES, _LEARNT_LAGS_S), product({best.yaw_scale, 1.0}, _OTHER_LAGS_S)
    )
    other = legs.best(best, mistakes)
    if other != best and legs.fits(other):
        return Agreement(
            other, Fault.YAW_RATE if other.yaw_scale in _OTHER_YAW_SCALES else Fault.CLOCK
        )
    if not legs.fits(best):
        return Agreement(best, Fault.UNRELATED)
    best = best._replace(speed_scale=legs.speed_scale(best))
    if not is_a_real_speed_scale(best.speed_scale):
        return Agreement(best, Fault.SPEED)
    return _with_sign_checked(radios, body, odometry, best)


def is_a_real_speed_scale(scale: float) -> bool:
    return _LEARNT_SPEED_SCALES[0] < scale < _LEARNT_SPEED_SCALES[1]


def _with_sign_checked(
    radios: Trajectories, body: Body, odometry: Odometry, constants: Constants
) -> Agreement:
    """Check the speed's sign. The other fits one radio as well, with the vehicle turned round."""
    time_s = radios.problem.measured.epochs.time_s
    apart = by_radios(radios, body, time_s)
    apart *= by_odometry(radios, body, odometry, constants, time_s).conj()
    if apart.any():
        mean = apart.sum() / abs(apart.sum())
        return Agreement(constants, Fault.AXES if mean.real < _LEAST_COSINE else None)
    way_m = odometry.speed_m_s * odometry.span_s
    share = float(-way_m[way_m < 0].sum() / np.abs(way_m).sum())
    return Agreement(constants, Fault.BACKWARDS if share > NEARLY_ALL else None, share)


@dataclass(frozen=True)
class _LegFit:
    """Equation 1, for each leg."""

    factor: Floats  # |b|
    way_m: Floats  # the RMS of the part of w that shows b
    left_m2: Floats  # the mean square that is left over; NaN where the odometry does not run


class _Legs:
    """The legs of a radio's track, each with enough points to have a shape."""

    def __init__(self, radios: Trajectories, odometry: Odometry) -> None:
        self._odometry = odometry
        epochs = radios.problem.measured.epochs
        steps = np.unique(np.floor(epochs.time_s))[:, None] + np.arange(-1, 2, _STEP_S)
        time_s = np.unique(steps)
        points = radio_points(radios, int(np.bincount(epochs.tag).argmax()), time_s)
        placed = np.flatnonzero(is_placed(points.status))
        leg = group_numbers(changes(time_s[placed] // _LEG_S))
        kept = placed[np.bincount(leg)[leg] >= _FEWEST_POINTS]

        self._time_s = time_s[kept]
        first = changes(self._time_s // _LEG_S)
        self._leg = group_numbers(first)
        self._ends_s = [self._time_s[edge] for edge in group_bounds(first)] if len(kept) else []
        self.count = int(np.count_nonzero(first))
        self._place_m = self._centred(on_floor(points.position_m[:, kept]))
        self._size_m2 = self._mean(np.abs(self._place_m) ** 2)
        self._noise_m2 = self._mean(np.trace(points.covariance_m2[:2, :2, kept]))

    def best(self, usual: Constants, readings: Iterable[tuple[float, float]]) -> Constants:
        """Return the best yaw scale and lag if they clearly beat the usual ones, and else those."""
        reckoned = cache(self._reckoned)
        usual_cost = self._cost(reckoned(usual.yaw_scale), usual.lag_s)
        least_legs = _COMMON_SHARE * np.count_nonzero(~np.isnan(usual_cost))
        best = usual
        most_gain = max(_TOTAL_GAIN, _MEAN_GAIN * np.count_nonzero(self._moved))
        for yaw_scale, lag_s in readings:
            gain = usual_cost - self._cost(reckoned(yaw_scale), lag_s)
            gain = gain[~np.isnan(gain)]
            if len(gain) >= least_legs and gain.sum() > most_gain:
                most_gain = gain.sum()
                best = Constants(yaw_scale=float(yaw_scale), lag_s=float(lag_s))
        return best

    def fits(self, constants: Constants) -> bool:
        """Return whether a reading gives most of the legs their shape."""
        left_m2 = self._fit(self._reckoned(constants.yaw_scale), constants.lag_s).left_m2
        judged = self._moved & ~np.isnan(left_m2)
        misses = left_m2 > NOISE_SIGMAS * self._noise_m2 + _SHAPE_SHARE**2 * self._size_m2
        return bool(2 * np.count_nonzero(misses & judged) <= np.count_nonzero(judged))

    def speed_scale(self, constants: Constants) -> float:
        """Return how many times as far the wheels go as the radio, in the median over their way."""
        fit = self._fit(self._reckoned(constants.yaw_scale), constants.lag_s)
        judged = self._moved & ~np.isnan(fit.left_m2) & (fit.factor > 0)
        if not judged.any():
            return np.inf
        weights = fit.way_m[judged]
        return float(
            1 / np.quantile(fit.factor[judged], 0.5, weights=weights, method="inverted_cdf")
        )

    @property
    def _moved(self) -> Bools:
        return np.asarray(self._size_m2 > NOISE_SIGMAS * self._noise_m2)

    def _reckoned(self, yaw_scale: float) -> Complexes:
        """Return a row for w at each of the odometry's samples, and one for e."""
        odometry = self._odometry
        heading = np.exp(1j * odometry.integral(odometry.yaw_rate_rad_s / yaw_scale))
        return np.stack([odometry.integral(odometry.speed_m_s * heading), heading])

    def _cost(self, reckoned: Complexes, lag_s: float) -> Floats:
        """Return each leg's log of what is left over. A log keeps one that slips from ruling."""
        return np.log(self._fit(reckoned, lag_s).left_m2 + self._noise_m2 / NOISE_SIGMAS)

    def _fit(self, reckoned: Complexes, lag_s: float) -> _LegFit:
        """Fit equation 1, with a ridge on c. That is a fit of b alone, in a product without e."""
        odometry = self._odometry
        wheels_m, heading = (
            self._centred(np.interp(self._time_s + lag_s, odometry.time_s, row)) for row in reckoned
        )
        turn_rad2 = self._mean(np.abs(heading) ** 2) + _LEAST_TURN_RAD**2

        def product_m2(one_m: Complexes, other_m: Complexes) -> Floats:
            arm_m = self._complex_mean(one_m * heading.conj()) / turn_rad2
            return np.abs(self._complex_mean((one_m - arm_m[self._leg] * heading) * other_m.conj()))

        wheels_m2 = np.maximum(product_m2(wheels_m, wheels_m), np.finfo(float).eps)
        factor = product_m2(self._place_m, wheels_m) / wheels_m2
        left_m2 = np.abs(product_m2(self._place_m, self._place_m) - factor**2 * wheels_m2)
        start_s, end_s = self._ends_s
        runs = odometry.runs_between(start_s + lag_s, end_s + lag_s)
        return _LegFit(factor, np.sqrt(wheels_m2), np.where(runs, left_m2, np.nan))

    def _mean(self, values: Floats) -> Floats:
        return group_mean(self._leg, values, self.count)

    def _complex_mean(self, values: Complexes) -> Complexes:
        return np.asarray(self._mean(values.real) + 1j * self._mean(values.imag))

    def _centred(self, place_m: Complexes) -> Complexes:
        return np.asarray(place_m - self._complex_mean(place_m)[self._leg])
