"""Odometry as three residuals on a body's spline, and the six constants that relate the two.

The body moves at u along its heading and at v to its left, and turns at w. Its origin is `lead`
ahead of the axle's middle and `side` to its left. A sample that is stamped t was made at t - lag:

    speed    = speed scale (u + side w)                                                    (1)
    0        = v - lead w                        the axle does not slip sideways           (2)
    yaw rate = yaw scale w + bias                                                          (3)

Each has white noise of some density d, so a sample that stands for a time h has variance d^2 / h.
The scales are on the model's side: on the other, shrinking them would shrink the noise too.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints, group_sum
from owrcli.common.robust import NOISE_SIGMAS
from owrcli.estimation.splines.knots import Basis
from owrcli.estimation.splines.normal import Border, NormalEquations, of_rows
from owrcli.estimation.tracks.problem import Problem
from owrcli.recording.measurements.odometry import Odometry


class Constants(NamedTuple):
    """The unknowns of equations 1 to 3 that do not change."""

    speed_scale: float = 1.0
    yaw_scale: float = 1.0
    bias_rad_s: float = 0.0
    lag_s: float = 0.0
    lead_m: float = 0.0
    side_m: float = 0.0


TRUE_WHEELS = Constants()
# How far off each may be before anything is learnt.
_PRIOR_SIGMAS = Constants(
    speed_scale=0.2, yaw_scale=0.3, bias_rad_s=0.05, lag_s=0.5, lead_m=1.0, side_m=0.5
)
# The densities of an ordinary robot: in a second it is 2 cm off either way, and half a degree.
USUAL_NOISE = np.array([0.02, 0.02, 0.01])
# A slip is sought in the residuals' means over this long either side: a jolt, and a longer spin.
_SLIP_REACHES_S = (0.4, 1.6)
# A speed that is wrong for longer than this comes from odometry that has frozen.
_LONGEST_SPIN_S = 10.0
# A sample whose variance is widened by more than this has next to no say.
_SET_ASIDE = 100.0


@dataclass(frozen=True)
class WheelModel:
    """What is known of one vehicle's odometry."""

    constants: Constants = TRUE_WHEELS
    information: Floats = field(default_factory=lambda: np.diag(np.power(_PRIOR_SIGMAS, -2.0)))
    noise: Floats = field(default_factory=USUAL_NOISE.copy)  # d of each equation


@dataclass(frozen=True)
class WheelResiduals:
    """The three equations at each sample that a piece covers, linearised."""

    sample: Ints
    basis: Basis
    residual: Floats  # [equation, sample]
    by_coefficient: Floats  # [equation, which of the cell's three, channel, sample]
    by_constant: Floats  # [equation, constant, sample]


@dataclass(frozen=True)
class Wheels:
    """Odometry in a track's fit. The `model` is the prior, and `constants` are as fitted so far."""

    odometry: Odometry
    model: WheelModel
    constants: Constants
    widening: Floats  # on each variance, as [equation, sample]; large while the wheels slip

    @classmethod
    def of(cls, odometry: Odometry, model: WheelModel) -> "Wheels":
        return cls(odometry, model, model.constants, widening=np.ones((3, len(odometry.time_s))))

    @property
    def time_s(self) -> Floats:
        """When each sample was made, on the radios' clock."""
        return self.odometry.time_s - self.constants.lag_s

    def moved(self, step: Floats) -> "Wheels":
        return replace(self, constants=Constants(*(self.constants + step).tolist()))

    def residuals(self, problem: Problem, coefficients: Floats) -> WheelResiduals:
        """Return equations 1 to 3 at a trajectory, whose last channel is the yaw."""
        scale, yaw_scale, bias_rad_s, _, lead_m, side_m = self.constants
        sample, basis = problem.basis_at(self.time_s)
        yaw_rad = basis.evaluate(coefficients[-1])
        rate = basis.rate(coefficients)
        turn = rate[-1]
        ahead = np.stack([np.cos(yaw_rad), np.sin(yaw_rad)])
        left = np.stack([-ahead[1], ahead[0]])
        forwards = np.sum(rate[:2] * ahead, axis=0)
        sideways = np.sum(rate[:2] * left, axis=0)
        residual = np.stack(
            [
                self.odometry.speed_m_s[sample] - scale * (forwards + side_m * turn),
                lead_m * turn - sideways,
                self.odometry.yaw_rate_rad_s[sample] - yaw_scale * turn - bias_rad_s,
            ]
        )

        # The derivatives by the channels and by their rates, as [equation, channel, sample].
        by_value = np.zeros((3, *rate.shape))
        by_value[0, -1] = scale * sideways
        by_value[1, -1] = -forwards
        by_rate = np.zeros((3, *rate.shape))
        by_rate[0, :2] = scale * ahead
        by_rate[1, :2] = left
        by_rate[:, -1] = np.array([scale * side_m, -lead_m, yaw_scale])[:, None]
        by_coefficient = by_value[:, None] * basis.values[:, None]
        by_coefficient += by_rate[:, None] * basis.slopes[:, None]

        # A longer lag is the same to the wheels as a trajectory that comes later.
        later = -problem.grid.derivative(coefficients)
        by_lag = np.sum(by_value * basis.evaluate(later) + by_rate * basis.rate(later), axis=1)
        zero = np.zeros(len(sample))
        by_constant = np.array(
            [
                [forwards + side_m * turn, zero, zero, by_lag[0], zero, scale * turn],
                [zero, zero, zero, by_lag[1], -turn, zero],
                [zero, turn, zero + 1, by_lag[2], zero, zero],
            ]
        )
        return WheelResiduals(sample, basis, residual, by_coefficient, by_constant)

    def weight(self, at: WheelResiduals) -> Floats:
        """Return each residual's inverse variance."""
        trusted_s = (self.odometry.span_s / self.widening)[:, at.sample]
        return np.asarray(trusted_s / self.model.noise[:, None] ** 2)

    def equations(self, at: WheelResiduals) -> NormalEquations:
        """Return the normal equations of the residuals, and of the constants' prior."""
        normal = of_rows(at.basis, at.by_coefficient, at.by_constant, self.weight(at), at.residual)
        assert normal.border is not None
        information = self.model.information
        border = Border(
            columns=normal.border.columns,
            corner=normal.border.corner + information,
            right=normal.border.right
            + information @ np.subtract(self.model.constants, self.constants),
        )
        return replace(normal, border=border)

    def with_slips(self, at: WheelResiduals, looseness: float) -> "Wheels":
        """Widen the samples around which a residual's mean is too large for the noise.

        All variances are taken `looseness` times as large. With that mean at z sigmas, the factor
        is 1 + (z / 3)^4. That is nothing for noise, and the larger a slip is, the less it pulls.
        """
        from scipy.ndimage import grey_opening  # slow to import, and few recordings need it

        time_s = self.odometry.time_s[at.sample]
        span_s = self.odometry.span_s[at.sample]
        total = np.pad(np.cumsum([*(at.residual * span_s), span_s], axis=1), ((0, 0), (1, 0)))
        z2 = np.zeros(at.residual.shape)
        for reach_s in _SLIP_REACHES_S:
            first = np.searchsorted(time_s, time_s - reach_s)
            last = np.searchsorted(time_s, time_s + reach_s, "right")
            near = total[:, last] - total[:, first]
            variance = looseness * self.model.noise[:, None] ** 2 * near[-1]
            z2 = np.maximum(z2, near[:-1] ** 2 / variance)
        # Wheels that only spin for a while still give the heading. Any other fault spoils it all.
        spin_samples = math.ceil(_LONGEST_SPIN_S / self.odometry.usual_step_s)
        z2[0] = z2.max(axis=0)
        z2[1:] = np.maximum(z2[1:].max(axis=0), grey_opening(z2[0], spin_samples))
        widening = np.full(self.widening.shape, looseness)
        widening[:, at.sample] *= 1 + (z2 / NOISE_SIGMAS**2) ** 2
        return replace(self, widening=widening)

    def are_idle_at(self, time_s: Floats) -> Bools:
        """Mark the times at which odometry had stopped, or was set aside."""
        stamp_s = time_s + self.constants.lag_s
        slips = np.interp(time_s, self.time_s, self.widening[0]) > _SET_ASIDE
        return np.asarray(slips | ~self.odometry.runs_between(stamp_s, stamp_s))

    def trust(self, problem: Problem) -> Floats:
        """Return, for each coefficient, how far odometry is there and believed: from 0 to 1."""
        grid = problem.grid
        sample, basis = problem.basis_at(self.time_s)
        believed_s = (self.odometry.span_s / np.sqrt(self.widening[0]))[sample]
        reach_s = max(self.odometry.usual_step_s, _SLIP_REACHES_S[0])
        near_s = grid.local_sum(group_sum(basis.cell + 1, believed_s, grid.size), reach_s)
        return np.minimum(near_s / grid.local_sum(grid.step_s[grid.piece], reach_s), 1)
