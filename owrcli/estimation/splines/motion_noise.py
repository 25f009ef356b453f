"""How freely each tag moves: the spectral density q of its acceleration, chosen from the data."""

import numpy as np

from owrcli.common import banded
from owrcli.common.arrays import Floats, group_sum
from owrcli.estimation.splines.knots import Basis, TrackKnots
from owrcli.estimation.splines.normal import of_data, second_differences, stiffness, with_prior

# In m^2/s^3, by axis. Short tracks lean to it, by one unit of chi-squared for this many decades.
_WALKING = np.array([0.2, 0.2, 0.03])
_LEANING_DECADES = 2.0
# The stiffest of these still forgets within a window's margin; the loosest follows a racing drone.
_CANDIDATES = 10.0 ** np.arange(-5, 3)
# A turn lasts about this long either side of its middle.
_TURN_S = 0.25
# Each round of `local` sharpens the turns. More than this gains under a millimetre.
TURN_ROUNDS = 3
# A tag's own q counts as this many degrees of freedom against what the track does just there.
_PRIOR_DOF = 0.5
# For a stationary smoother: the share of each second difference that the data determines, against
# the data's information times its prior variance, lambda. It is the mean over all frequencies f of
# lambda / (lambda + (2 - 2 cos f)^2).
_LOG_LAMBDA = np.linspace(-16, 8, 49)
_DETERMINED = np.mean(
    1 / (1 + np.outer(np.exp(-_LOG_LAMBDA), (2 - 2 * np.cos(np.linspace(0, np.pi, 999))) ** 2)),
    axis=1,
)


def walking(grid: TrackKnots, axes: int) -> Floats:
    """Return q for each axis and coefficient, before the data has had its say."""
    return np.repeat(_WALKING[:axes, None], grid.size, axis=1)


def most_likely(
    basis: Basis, information: Floats, gradient: Floats, coefficients_m: Floats
) -> Floats:
    """Return each tag's q by maximum marginal likelihood, for each axis and coefficient.

    Each axis is taken with the others held. With A the normal matrix and d its step,

        -2 log likelihood = chi-squared + c' D' S D c - d' A d + log det A - log det S
    """
    grid, tags, axes = basis.grid, basis.grid.tag[-1] + 1, len(gradient)
    tag, cost = grid.tag[grid.piece], np.zeros((axes, len(_CANDIDATES), tags))
    for axis in range(axes):
        own = slice(axis, axis + 1)
        data = of_data(basis, information[own, own], gradient[own])
        bend_m2 = second_differences(coefficients_m[own])[0] ** 2
        for number, motion in enumerate(_CANDIDATES):
            normal = with_prior(data, grid, np.array([[motion]]), coefficients_m[own])
            factor = banded.factorise(normal.band)
            each = stiffness(grid, motion) * bend_m2 - normal.right * banded.solve(
                factor, normal.right
            )
            each += 2 * np.log(factor[0]) + grid.is_cell * np.log(motion)
            cost[axis, number] = group_sum(tag, each, tags)
    cost[:2] = cost[:2].sum(axis=0)  # x and y share their q
    cost += (np.log10(_CANDIDATES / _WALKING[:axes, None])[..., None] / _LEANING_DECADES) ** 2
    # The vertex of the parabola through the best candidate and its neighbours.
    best = np.clip(cost.argmin(axis=1), 1, len(_CANDIDATES) - 2)
    low, middle, high = (np.take_along_axis(cost, best[:, None] + n, 1)[:, 0] for n in (-1, 0, 1))
    shift = np.clip((low - high) / (2 * np.maximum(low + high - 2 * middle, 1e-9)), -1, 1)
    return np.asarray((_CANDIDATES[best] * 10**shift)[:, tag])


def local(
    basis: Basis, information: Floats, coefficients_m: Floats, usual: Floats, motion: Floats
) -> Floats:
    """Return q loosened at turns and tightened between them, after a fit with `motion`.

    MacKay's update, over a moment: the accelerations found, over how many the data determined.
    That makes the prior on acceleration heavy-tailed.
    """
    grid = basis.grid
    cubed_s3 = grid.step_s[grid.piece] ** 3
    information = basis.gather(np.einsum("iin->ni", information)).T
    ratio = np.log(np.maximum(information * motion * cubed_s3, 1e-30))
    determined: Floats = np.interp(ratio, _LOG_LAMBDA, _DETERMINED) * grid.is_cell
    found: Floats = second_differences(coefficients_m) ** 2 / cubed_s3 * grid.is_cell
    for both in (determined, found):
        both[:2] = both[:2].sum(axis=0)
    found, determined = (grid.local_sum(values, _TURN_S) for values in (found, determined))
    return np.asarray((found + _PRIOR_DOF * usual) / (determined + _PRIOR_DOF))
