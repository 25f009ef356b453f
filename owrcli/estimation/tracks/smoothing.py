"""Smooth fixes with the spline and the motion model that measurements get.

Part of a fix's error is white, and the rest lasts, so that no smoothing removes it. The white part
shows in how far each fix misses the line through its two neighbours.
"""

import numpy as np

from owrcli.common import algebra
from owrcli.common.arrays import MAD_TO_SIGMA, Floats, changes, group_numbers, group_scatter, take
from owrcli.common.robust import OUTLIER_SIGMAS, PRIOR_COUNT
from owrcli.estimation.error_model import LEAST_NOISE_M, USUAL_ERROR_M
from owrcli.estimation.fixes import neighbours
from owrcli.estimation.splines import motion_noise
from owrcli.estimation.splines.knots import Basis
from owrcli.estimation.splines.normal import of_values, with_prior
from owrcli.estimation.tracks.stored import Fixes

COLUMNS = "x y z sigma_x sigma_y sigma_z corr_xy corr_xz corr_yz vx vy vz".split()  # noqa: SIM905
_OF_HEIGHT = [n for n, name in enumerate(COLUMNS) if name != "z" and name.endswith("z")]
_PAIRS = ([0, 0, 1], [1, 2, 2])
# A fix whose `neighbours.strayness` is over this has no say until the track has passed near it.
_MAYBE_WILD = 0.4
# Fixes are smoothed this many at a time, with this many more on either side.
_CHUNK = 20_000
_OVERLAP = 1_500


def smooth_tags(
    fixes: Fixes, motion: float | None, max_gap_s: float | None
) -> tuple[Floats, Floats]:
    """Return a row of `COLUMNS` for each fix, NaN if it is rejected, and its motion noise.

    The fixes must be sorted by tag and time.
    """
    figures, density = np.empty((len(fixes.tag), len(COLUMNS))), np.empty(len(fixes.tag))
    for start in range(0, len(figures), _CHUNK):
        begin = max(start - _OVERLAP, 0)
        part = take(fixes, slice(begin, start + _CHUNK + _OVERLAP))
        kept, own = slice(start, start + _CHUNK), slice(start - begin, start - begin + _CHUNK)
        figures[kept], density[kept] = (found[own] for found in _smooth(part, motion, max_gap_s))
    level = np.flatnonzero(~fixes.height_solved & ~np.isnan(figures[:, 0]))
    figures[level, 2] = fixes.position_m[level, 2]
    figures[level[:, None], _OF_HEIGHT] = 0 * figures[level, 2:3]
    return figures, density


def _smooth(fixes: Fixes, motion: float | None, max_gap_s: float | None) -> tuple[Floats, Floats]:
    fix_m, shape = np.nan_to_num(fixes.position_m), _correlations(fixes)
    sigma_m = np.where(fixes.has_sigma, np.maximum(fixes.sigma_m, LEAST_NOISE_M), USUAL_ERROR_M)
    sigma_m = sigma_m.T.astype(float)
    first = neighbours.find_gaps(fixes.tag, fixes.time_s, max_gap_s)
    white_m = sigma_m * _white_share(fixes, fix_m.T, sigma_m)
    sigma_m = np.maximum(sigma_m, white_m)
    spread_m = np.sqrt(sigma_m[0] ** 2 + sigma_m[1] ** 2 + fixes.height_solved * sigma_m[2] ** 2)
    odd = wild = neighbours.strayness(fix_m, spread_m, first) > _MAYBE_WILD
    if len(sound := np.flatnonzero(~odd)):
        begins = changes(group_numbers(first)[sound])
        first[sound] |= neighbours.find_jumps(
            fix_m[sound], spread_m[sound], fixes.time_s[sound], begins
        )

    basis, precision = Basis.covering(fixes.tag, fixes.time_s, first), algebra.inverse(shape)
    information = precision / (white_m * white_m[:, None])
    coefficients_m = basis.through(neighbours.median_path(fix_m, first).T)
    data = of_values(basis, fix_m.T, information * ~odd, coefficients_m)
    walking = motion_noise.walking(basis.grid, axes=3)
    coefficients_m += with_prior(data, basis.grid, walking, coefficients_m).step()
    gradient = np.einsum("ijn,jn->in", information, fix_m.T - basis.evaluate(coefficients_m))
    usual = motion_noise.most_likely(basis, information * ~odd, gradient * ~odd, coefficients_m)
    if motion:
        usual[:] = motion**2
    density = usual
    for _ in range(motion_noise.TURN_ROUNDS + 1):
        data = of_values(basis, fix_m.T, information * ~wild, coefficients_m)
        normal = with_prior(data, basis.grid, density, coefficients_m)
        coefficients_m += normal.step()
        # Where a fix had no say, the track's own uncertainty stands between them too.
        blind_m2 = algebra.diagonal(basis.between_knots(normal.covariance_m2())) if odd.any() else 0
        apart = (fix_m.T - basis.evaluate(coefficients_m)) / np.sqrt(sigma_m**2 + np.abs(blind_m2))
        wild = odd & (algebra.quadratic(precision, apart) > OUTLIER_SIGMAS**2)
        density = motion_noise.local(basis, information * ~wild, coefficients_m, usual, density)

    normal = with_prior(data, basis.grid, np.maximum(density, usual), coefficients_m)
    lasting_m = np.sqrt(sigma_m**2 - white_m**2)
    covariance_m2 = basis.between_knots(normal.covariance_m2())
    covariance_m2 += shape * lasting_m * lasting_m[:, None]
    sigma_m = np.sqrt(np.abs(algebra.diagonal(covariance_m2)))
    correlation = covariance_m2[_PAIRS] / (sigma_m[_PAIRS[0]] * sigma_m[_PAIRS[1]])
    figures = [basis.evaluate(coefficients_m), sigma_m, correlation, basis.rate(coefficients_m)]
    return np.where(wild, np.nan, np.vstack(figures)).T, usual[0, basis.cell]


def _correlations(fixes: Fixes) -> Floats:
    """Return each fix's correlation matrix: the identity, if those given cannot be."""
    xy, xz, yz = given = np.nan_to_num(fixes.correlation.T).clip(-1, 1).astype(float)
    shape = np.tile(np.eye(3)[..., None], len(xy))
    possible = 1 + 2 * xy * xz * yz > xy**2 + xz**2 + yz**2
    shape[_PAIRS] = shape[_PAIRS[::-1]] = given * possible
    return shape


def _white_share(fixes: Fixes, fix_m: Floats, sigma_m: Floats) -> Floats:
    """Return the white sigma over the stated one, by axis. With few fixes it stays near 1."""
    middle, miss_m, miss_sigma_m = neighbours.misses_m(fixes.blinks, fix_m, sigma_m)
    # Over longer, motion adds to the misses, so they can only show that a stated sigma is too wide.
    longest_s = np.where(fixes.has_sigma[middle, 0], 2 * neighbours.CLOSE_S, neighbours.MAX_GAP_S)
    close = fixes.time_s[middle + 1] - fixes.time_s[middle - 1] <= longest_s
    sigmas = np.minimum(np.abs(miss_m) / miss_sigma_m, np.where(close, np.inf, 1 / MAD_TO_SIGMA))
    tag = fixes.tag - fixes.tag[0]
    count = np.bincount(tag[middle], minlength=tag[-1] + 1)
    scatter = np.stack([group_scatter(tag[middle], row, len(count)) for row in sigmas])
    share = (count * np.nan_to_num(scatter) ** 2 + PRIOR_COUNT) / (count + PRIOR_COUNT)
    return np.asarray(np.sqrt(share)[:, tag])
