"""How freely each tag moves: the spectral density q of its acceleration, chosen from the data."""

import numpy as np

from owrcli.common import banded
from owrcli.common.arrays import Floats, group_sum
from owrcli.estimation.splines.knots import Basis, TrackKnots
from owrcli.estimation.splines.normal import of_data, second_differences, stiffness, with_prior

# A walker's q in m^2/s^3, by axis. Short tracks lean to it, by one unit of chi-squared for a
# distance of this many decades.
_WALKING = np.array([0.2, 0.2, 0.03])
_LEANING_DECADES = 2.0
# The same for a body's yaw, in rad^2/s^3.
_TURNING = 0.2
# The values of q that are tried, a decade apart. The stiffest still forgets within a window's
# margin, and the loosest follows a racing drone.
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
_FREQUENCIES = np.linspace(0, np.pi, 999)
_BEND_POWER = (2 - 2 * np.cos(_FREQUENCIES)) ** 2
_DETERMINED = np.mean(1 / (1 + np.outer(np.exp(-_LOG_LAMBDA), _BEND_POWER)), axis=1)


def walking(grid: TrackKnots, axes: int, has_yaw: bool = False) -> Floats:
    """Return q for each axis and coefficient, before the data has had its say."""
    return np.repeat(_usual(axes, has_yaw), grid.size, axis=1)


def _usual(axes: int, has_yaw: bool) -> Floats:
    """Return a column with the usual q of each axis, and then of any yaw."""
    return np.append(_WALKING[:axes], [_TURNING] if has_yaw else [])[:, None]


def most_likely(
    basis: Basis,
    information: Floats,
    gradient: Floats,
    coefficients_m: Floats,
    has_yaw: bool = False,
) -> Floats:
    """Return each tag's q by maximum marginal likelihood, for each axis and coefficient.

    Each axis is taken with the others held. x and y share their q. Any yaw is the last axis.
    """
    grid = basis.grid
    axes = len(gradient)
    cost = np.zeros((axes, len(_CANDIDATES), grid.tag[-1] + 1))
    for axis in range(axes):
        own = slice(axis, axis + 1)
        cost[axis] = _costs(basis, information[own, own], gradient[own], coefficients_m[own])
    cost[:2] = cost[:2].sum(axis=0)
    decades = np.log10(_CANDIDATES / _usual(axes - 1 if has_yaw else axes, has_yaw))
    cost += (decades[..., None] / _LEANING_DECADES) ** 2

    # The vertex of the parabola through the best candidate and its neighbours.
    best = np.clip(cost.argmin(axis=1), 1, len(_CANDIDATES) - 2)
    low, middle, high = (np.take_along_axis(cost, best[:, None] + n, 1)[:, 0] for n in (-1, 0, 1))
    curvature = np.maximum(low + high - 2 * middle, 1e-9)
    shift_decades = np.clip((low - high) / (2 * curvature), -1, 1)
    by_tag = _CANDIDATES[best] * 10**shift_decades
    return np.asarray(by_tag[:, grid.tag[grid.piece]])


def _costs(basis: Basis, information: Floats, gradient: Floats, coefficients_m: Floats) -> Floats:
    """Return the cost of each candidate q for each tag, along one axis.

    With A the normal matrix and d its step, and but for the chi-squared, which is the same for all,

        -2 log likelihood = chi-squared + c' D' S D c - d' A d + log det A - log det S
    """
    grid = basis.grid
    tag = grid.tag[grid.piece]
    data = of_data(basis, information, gradient)
    bend_m2 = second_differences(coefficients_m)[0] ** 2
    costs = []
    for motion in _CANDIDATES:
        normal = with_prior(data, grid, np.array([[motion]]), coefficients_m)
        factor = banded.factorise(normal.band)
        step_m = banded.solve(factor, normal.right)
        squares = stiffness(grid, motion) * bend_m2 - normal.right * step_m
        log_determinants = 2 * np.log(factor[0]) + np.where(grid.is_cell, np.log(motion), 0)
        costs.append(group_sum(tag, squares + log_determinants, grid.tag[-1] + 1))
    return np.stack(costs)


def local(
    basis: Basis, information: Floats, coefficients_m: Floats, usual: Floats, motion: Floats
) -> Floats:
    """Return q loosened at turns and tightened between them, after a fit with `motion`.

    This is MacKay's update over a moment, leaning to the tag's `usual` q. It makes the prior on
    acceleration heavy-tailed.

        q = (sum((D c)^2 / h^3) + prior dof * usual) / (sum(share determined) + prior dof)
    """
    grid = basis.grid
    cubed_s3 = grid.step_s[grid.piece] ** 3
    of_coefficients = basis.gather(np.einsum("iin->ni", information)).T
    log_lambda = np.log(np.maximum(of_coefficients * motion * cubed_s3, 1e-30))
    determined = _sum_over_turn(grid, np.interp(log_lambda, _LOG_LAMBDA, _DETERMINED))
    found = _sum_over_turn(grid, second_differences(coefficients_m) ** 2 / cubed_s3)
    return np.asarray((found + _PRIOR_DOF * usual) / (determined + _PRIOR_DOF))


def _sum_over_turn(grid: TrackKnots, values: Floats) -> Floats:
    """Sum the cells' values over the length of a turn, and over x and y, which share their q."""
    of_cells = np.where(grid.is_cell, values, 0)
    of_cells[:2] = of_cells[:2].sum(axis=0)
    return grid.local_sum(of_cells, _TURN_S)
