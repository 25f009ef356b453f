"""Predict a fix's error from where the anchors are.

The unknowns are x, y, z and the clock term of a blink. An anchor in view adds one
row j = (u, 1), where u is the unit vector from it to the tag, with an error of sigma s:

    Q = (P^-1 + sum of j j' / s^2)^-1                                                     (1)

The prior variances P say what is solved for. Ranges have no clock term, and a height may be given.

Adding an anchor, or with the lower signs losing one, needs no new inverse (Sherman and Morrison):

    Q' = Q -+ (Q j)(Q j)' / (s^2 +- j' Q j)                                               (2)

Of an error in one anchor, its residual keeps the share (Baarda's redundancy number)

    r = 1 - j' Q j / s^2                                                                  (3)
"""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints
from owrcli.estimation.error_model import ANY_SIZE_M, LEAST_NOISE_M
from owrcli.estimation.fixes.space import STOREY_M
from owrcli.estimation.ranges import range_jacobian, range_m

# The clock term's place among the unknowns.
_CLOCK = 3
# The prior sigma of what is known. It is too small to matter, and keeps the matrix invertible.
_KNOWN_M = LEAST_NOISE_M / 100


@dataclass(frozen=True)
class FixModel:
    """What a fix solves for, and how wrong each of its measurements is."""

    has_clock: bool  # it is made from time differences, and not from ranges
    solves_height: bool
    sigma_m: float  # of one measurement, with the errors that last

    @property
    def fewest_anchors(self) -> int:
        """How many anchors a position takes: one for each unknown."""
        axes = 3 if self.solves_height else 2
        return axes + 1 if self.has_clock else axes

    @property
    def prior_m2(self) -> Floats:
        """P of equation 1. A tag whose height is not known is still within a storey of it."""
        height_m = STOREY_M if self.solves_height else _KNOWN_M
        clock_m = ANY_SIZE_M if self.has_clock else _KNOWN_M
        return np.square([ANY_SIZE_M, ANY_SIZE_M, height_m, clock_m])


def jacobian_rows(places_m: Floats, anchors_m: Floats, in_view: Bools) -> Floats:
    """Return each j, as [place, anchor, unknown]. It is 0 where the anchor is not in view."""
    towards_m = places_m.T[:, :, None] - anchors_m.T[:, None]  # [axis, place, anchor]
    rows = np.ones((*in_view.shape, _CLOCK + 1))
    rows[..., :_CLOCK] = np.moveaxis(range_jacobian(towards_m, range_m(towards_m)), 0, -1)
    return np.where(in_view[..., None], rows, 0.0)


@dataclass(frozen=True)
class Variances:
    """How good a position is, at each of some places and perhaps for each of some layouts."""

    horizontal_m2: Floats  # Q_xx + Q_yy
    vertical_m2: Floats
    anchors: Ints  # in view


class Prediction:
    """The fixes that one layout gives at some places. `rows` are from `jacobian_rows`."""

    def __init__(self, model: FixModel, rows: Floats) -> None:
        self.model = model
        self.rows = rows
        self.in_view: Bools = rows[..., _CLOCK] > 0
        normal = np.diag(1 / model.prior_m2) + rows.mT @ rows / model.sigma_m**2
        self.covariance_m2: Floats = np.linalg.inv(normal)  # eq. 1, as [place, unknown, unknown]

    @property
    def variances(self) -> Variances:
        diagonal_m2 = np.einsum("pii->pi", self.covariance_m2)
        return Variances(
            horizontal_m2=diagonal_m2[:, 0] + diagonal_m2[:, 1],
            vertical_m2=diagonal_m2[:, 2],
            anchors=np.count_nonzero(self.in_view, axis=1),
        )

    def with_each(self, rows: Floats) -> Variances:
        """Return the variances if each of these anchors alone were added, as [anchor, place]."""
        return self._changed(rows, sign=1)

    def without_each(self) -> Variances:
        """Return the variances if each anchor alone were lost, as [anchor, place]."""
        return self._changed(self.rows, sign=-1)

    def _changed(self, rows: Floats, sign: int) -> Variances:
        """Apply equation 2."""
        pull_m2 = rows @ self.covariance_m2
        divisor_m2 = self.model.sigma_m**2 + sign * np.einsum("pai,pai->ap", pull_m2, rows)
        gain_m2 = sign * pull_m2.T[:_CLOCK] ** 2 / np.maximum(divisor_m2, np.finfo(float).eps)
        now = self.variances
        return Variances(
            horizontal_m2=np.abs(now.horizontal_m2 - gain_m2[0] - gain_m2[1]),
            vertical_m2=np.abs(now.vertical_m2 - gain_m2[2]),
            anchors=now.anchors + sign * rows[..., _CLOCK].T.astype(int),
        )

    @property
    def least_redundancy(self) -> Floats:
        """At each place, r of the anchor whose error would show least (eq. 3)."""
        explained_m2 = np.einsum("pai,pai->pa", self.rows @ self.covariance_m2, self.rows)
        return np.asarray(1 - explained_m2.max(axis=1, initial=0) / self.model.sigma_m**2)
