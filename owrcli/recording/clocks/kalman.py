"""A Kalman filter of one clock against another, for many pairs of clocks at once.

The state x is the phase (m), the frequency (m/s) and the drift (m/s^2) by which one clock leads the
other. The frequency does a random walk of strength q, and the drift one of strength r. Over time t,

    F = | 1  t  t^2/2 |      Q = q | t^3/3  t^2/2  0 |  +  r | t^5/20  t^4/8  t^3/6 |
        | 0  1  t     |            | t^2/2  t      0 |       | t^4/8   t^3/3  t^2/2 |
        | 0  0  1     |            | 0      0      0 |       | t^3/6   t^2/2  t     |

A frame measures the phase z, with a variance R. With H = (1 0 0),

    x = F x                P = F P F' + Q                                                (1)
    v = z - H x            S = H P H' + R                                                (2)
    K = P H' / S           x = x + K v           P = P - K H P                           (3)

The phase is kept relative to the latest frame's z, so that it stays small however long the log is.
"""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Floats, Ints
from owrcli.common.robust import OUTLIER_SIGMAS

# A filter begins with these sigmas of the frequency (250 ppm) and the drift (3 ppm a minute).
_FIRST_FREQUENCY_SIGMA_M_S = 75_000.0
_FIRST_DRIFT_SIGMA_M_S2 = 15.0
# After a silence in which the phase may wander this far, a filter begins again. It has little to
# lose, and equation 3 would lose the digits of P.
_LOST_PHASE_M = 10_000.0
# This many wild frames in a row are no accident: a clock has jumped, and the filter begins again.
WILD_FRAMES_TO_RESTART = 3
# Two frames give the phase and the frequency, and it takes one more to check them.
FRAMES_TO_SETTLE = 3

# F and Q above, as a factor and a power of t for each entry.
_F_FACTOR = np.array([[1, 1, 1 / 2], [0, 1, 1], [0, 0, 1]])
_F_POWER = np.array([[0, 1, 2], [0, 0, 1], [0, 0, 0]])
_Q_FACTOR = np.array([[1 / 3, 1 / 2, 0], [1 / 2, 1, 0], [0, 0, 0]])
_Q_POWER = np.array([[3, 2, 0], [2, 1, 0], [0, 0, 0]])
_R_FACTOR = np.array([[1 / 20, 1 / 8, 1 / 6], [1 / 8, 1 / 3, 1 / 2], [1 / 6, 1 / 2, 1]])
_R_POWER = np.array([[5, 4, 3], [4, 3, 2], [3, 2, 1]])


@dataclass(frozen=True)
class FilterNoise:
    """The three noises of each filter."""

    stamp_m2: Floats  # R
    wander_m2_s3: Floats  # q
    drift_m2_s5: Floats  # r


@dataclass(frozen=True)
class Motion:
    """F and Q, for each of some stretches of time."""

    transition: Floats
    noise: Floats

    @classmethod
    def over(cls, elapsed_s: Floats, noise: FilterNoise) -> "Motion":
        powers = np.vander(elapsed_s, _R_POWER.max() + 1, increasing=True)
        sizes = np.abs(powers)  # a wrong stamp may step back in time
        of_wander = noise.wander_m2_s3[:, None, None] * _Q_FACTOR * sizes[:, _Q_POWER]
        of_drift = noise.drift_m2_s5[:, None, None] * _R_FACTOR * sizes[:, _R_POWER]
        return cls(transition=_F_FACTOR * powers[:, _F_POWER], noise=of_wander + of_drift)


@dataclass(frozen=True)
class Filters:
    """A row for each filter. The methods change the arrays in place."""

    state: Floats
    covariance: Floats
    taken: Ints  # how many frames it has taken since it began
    wild: Ints  # how many wild frames it has just had in a row

    @classmethod
    def new(cls, count: int) -> "Filters":
        """Return filters that will begin with their first frames."""
        return cls(
            state=np.zeros((count, 3)),
            covariance=np.zeros((count, 3, 3)),
            taken=np.zeros(count, dtype=int),
            wild=np.zeros(count, dtype=int),
        )

    def predict(self, transition: Floats, noise: Floats) -> None:
        """Carry each filter forward to its next frame, by equation 1."""
        self.state[:] = (transition @ self.state[:, :, None])[:, :, 0]
        self.covariance[:] = transition @ self.covariance @ transition.swapaxes(1, 2) + noise
        self.taken[noise[:, 0, 0] > _LOST_PHASE_M**2] = 0

    def update(self, gained_m: Floats, stamp_m2: Floats) -> tuple[Floats, Floats]:
        """Take a frame whose z is `gained_m` more than the last one's. Returns its v and its S.

        A wild frame is passed over, which leaves the phase at -v.
        """
        state = self.state
        covariance = self.covariance
        innovation_m = gained_m - state[:, 0]  # eq. 2
        variance_m2 = covariance[:, 0, 0] + stamp_m2
        is_sound = innovation_m * innovation_m <= OUTLIER_SIGMAS**2 * variance_m2
        gain = covariance[:, 0] * np.where(is_sound, 1 / variance_m2, 0)[:, None]  # eq. 3
        state[:, 0] = -innovation_m
        state += gain * innovation_m[:, None]
        covariance -= gain[:, :, None] * covariance[:, None, 0]

        self.wild[:] = np.where(is_sound, 0, self.wild + 1)
        begins = (self.taken == 0) | (self.wild >= WILD_FRAMES_TO_RESTART)
        self.taken[is_sound] += 1
        if begins.any():
            self._begin(np.flatnonzero(begins), stamp_m2)
        return innovation_m, variance_m2

    def _begin(self, rows: Ints, stamp_m2: Floats) -> None:
        """Start these filters afresh from the frames that they were just given."""
        self.state[rows] = 0
        self.covariance[rows] = (
            np.diag([0, _FIRST_FREQUENCY_SIGMA_M_S, _FIRST_DRIFT_SIGMA_M_S2]) ** 2
        )
        self.covariance[rows, 0, 0] = stamp_m2[rows]
        self.taken[rows] = 1
        self.wild[rows] = 0

    def phase_variance_m2(self, noise: FilterNoise) -> Floats:
        """Return the variance of the phase a time t on, as a column for each power of t.

        It is H (F P F' + Q) H'. A frame may seem wild because the clock has jumped, so the
        variance then covers that jump until the next frame tells.
        """
        p = self.covariance
        jump_m2 = np.where(self.wild > 0, self.state[:, 0] ** 2, 0)
        now_m2 = np.where(self.taken >= FRAMES_TO_SETTLE, p[:, 0, 0] + jump_m2, np.inf)
        return np.column_stack(
            [
                now_m2,
                2 * p[:, 0, 1],
                p[:, 1, 1] + p[:, 0, 2],
                p[:, 1, 2] + noise.wander_m2_s3 / 3,
                p[:, 2, 2] / 4,
                noise.drift_m2_s5 / 20,
            ]
        )
