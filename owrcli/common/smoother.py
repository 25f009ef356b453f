"""A constant-velocity model driven by white acceleration, solved as one banded least squares.

That gives what a Kalman filter run forwards and backwards gives, without a loop over the fixes.
"""

from dataclasses import dataclass

import numpy as np

from owrcli.common import banded
from owrcli.common.arrays import Bools, Floats

# Limits on how tightly one fix is tied to the next, beyond which float64 would lose the fixes.
_LEAST_STEP_M2 = 1e-12
_LEAST_KICK_M2_S2 = 1e-11
# All but unknown: the velocity of a lone fix, and the position of one that has no weight.
_LOOSE = 1e-4


@dataclass(frozen=True)
class Chain:
    """Fixes in order. Nothing ties a row marked `first` to the one before it."""

    time_s: Floats
    first: Bools
    position_m: Floats  # a column for each axis
    information: Floats  # the inverse of each fix's covariance
    motion: Floats  # the acceleration's spectral density on each axis (m^2/s^3)


@dataclass(frozen=True)
class Smoothed:
    """`cost` and `log_determinant` are each row's share of -2 log likelihood."""

    position_m: Floats
    velocity_m_s: Floats
    cost: Floats
    log_determinant: Floats
    band: Floats

    def covariance_m2(self) -> Floats:
        count, axes = self.position_m.shape
        starts, position = 2 * axes * np.arange(count), np.eye(axes, 2 * axes)
        return banded.combination_covariances(self.band, starts, position).T


def smooth(chain: Chain) -> Smoothed:
    """Solves for each fix's correction, so that large coordinates cost no precision."""
    count, axes = chain.position_m.shape
    size, step_s = 2 * axes, np.where(chain.first, 0, np.diff(chain.time_s, prepend=0))[1:, None]
    motion, tied = chain.motion[1:], ~chain.first[1:, None]
    pp = motion * step_s**3 / 3 + _LEAST_STEP_M2
    pv, vv = motion * step_s**2 / 2, motion * step_s + _LEAST_KICK_M2_S2
    determinant = pp * vv - pv**2
    a, b, c = (
        tied * entry / determinant for entry in (vv, -pv, pp)
    )  # the inverse, [[a, b], [b, c]]
    ab, bc = a * step_s + b, b * step_s + c

    band = np.zeros((size + axes + 1, count, size))  # offset below the diagonal, fix, unknown
    for row, col in zip(*np.tril_indices(axes), strict=True):
        band[row - col, :, col] = chain.information[:, row, col]
    place, speed = band[:, :, :axes], band[:, :, axes:]
    band[0] += _LOOSE * chain.first[:, None]
    place[0, :-1] += a
    place[0, 1:] += a
    place[axes, :-1] += ab
    place[axes, 1:] += b
    speed[0, :-1] += ab * step_s + bc
    speed[0, 1:] += c
    place[size, :-1], place[size + axes, :-1] = -a, -b
    speed[axes, :-1], speed[size, :-1] = -ab, -bc

    moved_m, pull = np.diff(chain.position_m, axis=0), np.zeros((count, 2, axes))
    pull[:-1] += np.stack([a * moved_m, ab * moved_m], axis=1)
    pull[1:] -= np.stack([a * moved_m, b * moved_m], axis=1)
    band = band.reshape(len(band), -1)
    band[0] *= 1 + 1e-14
    factor = banded.factorise(band)
    shift_m, velocity_m_s = banded.solve(factor, pull.ravel()).reshape(pull.shape).swapaxes(0, 1)

    missed_m = moved_m + np.diff(shift_m, axis=0) - velocity_m_s[:-1] * step_s
    kick_m_s = np.diff(velocity_m_s, axis=0)
    cost = np.einsum("ni,nij,nj->n", shift_m, chain.information, shift_m)
    cost[1:] += np.sum(a * missed_m**2 + 2 * b * missed_m * kick_m_s + c * kick_m_s**2, axis=1)
    log_determinant = 2 * np.log(factor[0]).reshape(count, size).sum(axis=1)
    log_determinant[1:] += np.sum(tied * np.log(determinant), axis=1)
    return Smoothed(chain.position_m + shift_m, velocity_m_s, cost, log_determinant, band)
