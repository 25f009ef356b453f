"""Smooth fixes with the spline and the motion model that measurements get.

Part of a fix's error is white, and the rest lasts, so that no smoothing removes it. The white part
shows in how far each fix misses the line through its two neighbours.
"""

from dataclasses import dataclass

import numpy as np

from owrcli.common import algebra
from owrcli.common.arrays import (
    MAD_TO_SIGMA,
    Bools,
    Floats,
    changes,
    group_numbers,
    group_scatter,
    take,
)
from owrcli.common.robust import OUTLIER_SIGMAS, PRIOR_COUNT
from owrcli.estimation.error_model import LEAST_NOISE_M, USUAL_ERROR_M
from owrcli.estimation.fixes import neighbours
from owrcli.estimation.splines import motion_noise
from owrcli.estimation.splines.knots import Basis
from owrcli.estimation.splines.normal import NormalEquations, of_values, with_prior
from owrcli.estimation.tracks.stored import Fixes

# The figures of a smoothed fix. Those that a fix has of its own come first.
FIX_COLUMNS = ["x", "y", "z", "sigma_x", "sigma_y", "sigma_z", "corr_xy", "corr_xz", "corr_yz"]
COLUMNS = [*FIX_COLUMNS, "vx", "vy", "vz"]
_FOLLOW_FROM_Z = [COLUMNS.index(name) for name in ("sigma_z", "corr_xz", "corr_yz", "vz")]
# Where xy, xz and yz are in a matrix.
_PAIR_ROWS = [0, 0, 1]
_PAIR_COLUMNS = [1, 2, 2]
# A fix whose `neighbours.strayness` is over this has no say until the track has passed near it.
_MAYBE_WILD = 0.4
# For memory, fixes are smoothed this many at a time, with this many more on either side.
_CHUNK = 20_000
_OVERLAP = 1_500


@dataclass(frozen=True)
class _FixErrors:
    """The errors of some fixes, which the last axis counts."""

    sigma_m: Floats  # of the whole error, by axis
    white_m: Floats  # and of its white part
    correlation: Floats  # a matrix for each fix, which both parts share


@dataclass(frozen=True)
class _SplineFit:
    """A spline through some fixes."""

    coefficients_m: Floats
    covariance_m2: Floats  # at each fix, from the white errors alone
    usual_motion: Floats  # each tag's spectral density of acceleration, by axis and coefficient
    wild: Bools  # the fixes that it rejects


def smooth_tags(
    fixes: Fixes, motion: float | None, max_gap_s: float | None
) -> tuple[Floats, Floats]:
    """Return a row of `COLUMNS` for each fix, NaN if it is rejected, and its tag's motion noise.

    The fixes must be sorted by tag and time. The noise is the horizontal density, in m^2/s^3.
    """
    count = len(fixes.tag)
    figures = np.empty((count, len(COLUMNS)))
    density = np.empty(count)
    for start in range(0, count, _CHUNK):
        begin = max(start - _OVERLAP, 0)
        part = take(fixes, slice(begin, start + _CHUNK + _OVERLAP))
        part_figures, part_density = _smooth(part, motion, max_gap_s)
        own = slice(start - begin, start - begin + _CHUNK)
        figures[start : start + _CHUNK] = part_figures[own]
        density[start : start + _CHUNK] = part_density[own]
    # A height that was given stays as it is, with no error or speed. One that is empty stays empty.
    level = np.flatnonzero(~fixes.height_solved & ~np.isnan(figures[:, 0]))
    height_m = fixes.position_m[level, 2]
    figures[level, 2] = height_m
    figures[level[:, None], _FOLLOW_FROM_Z] = np.where(np.isnan(height_m), np.nan, 0)[:, None]
    return figures, density


def _smooth(fixes: Fixes, motion: float | None, max_gap_s: float | None) -> tuple[Floats, Floats]:
    """Return what `smooth_tags` does, for one chunk and as if every height had been solved."""
    fix_m = np.nan_to_num(fixes.position_m)
    errors = _errors(fixes, fix_m)
    first, suspect = _pieces_and_suspects(fixes, fix_m, errors.sigma_m, max_gap_s)
    basis = Basis.covering(fixes.tag, fixes.time_s, first)
    start_m = basis.through(neighbours.median_path(fix_m, first).T)
    fit = _fit(basis, start_m, fix_m.T, errors, suspect, motion)

    lasting_m = np.sqrt(errors.sigma_m**2 - errors.white_m**2)
    covariance_m2 = fit.covariance_m2 + errors.correlation * lasting_m * lasting_m[:, None]
    sigma_m = np.sqrt(np.abs(algebra.diagonal(covariance_m2)))
    pairs_m2 = covariance_m2[_PAIR_ROWS, _PAIR_COLUMNS]
    correlation = pairs_m2 / (sigma_m[_PAIR_ROWS] * sigma_m[_PAIR_COLUMNS])
    position_m = basis.evaluate(fit.coefficients_m)
    figures = np.vstack([position_m, sigma_m, correlation, basis.rate(fit.coefficients_m)])
    return np.where(fit.wild, np.nan, figures).T, fit.usual_motion[0, basis.cell]


def _errors(fixes: Fixes, fix_m: Floats) -> _FixErrors:
    """Return the fixes' stated errors, or usual ones, and how much of them is white.

    Only the white part can be smoothed away. Where the fixes scatter more than they state, their
    errors are widened to that scatter.
    """
    stated_m = np.where(fixes.has_sigma, np.maximum(fixes.sigma_m, LEAST_NOISE_M), USUAL_ERROR_M)
    stated_m = stated_m.T.astype(float)
    white_m = stated_m * _white_ratio(fixes, fix_m.T, stated_m)
    return _FixErrors(
        sigma_m=np.maximum(stated_m, white_m), white_m=white_m, correlation=_correlations(fixes)
    )


def _correlations(fixes: Fixes) -> Floats:
    """Return each fix's correlation matrix: the identity, if those given cannot be."""
    given = np.nan_to_num(fixes.correlation.T).clip(-1, 1).astype(float)
    xy, xz, yz = given
    has_positive_determinant = 1 + 2 * xy * xz * yz > xy**2 + xz**2 + yz**2
    pairs = np.where(has_positive_determinant, given, 0)
    matrix = np.tile(np.eye(3)[..., None], len(xy))
    matrix[_PAIR_ROWS, _PAIR_COLUMNS] = pairs
    matrix[_PAIR_COLUMNS, _PAIR_ROWS] = pairs
    return matrix


def _white_ratio(fixes: Fixes, fix_m: Floats, sigma_m: Floats) -> Floats:
    """Return the white sigma over the stated one, by axis. With few fixes it stays near 1."""
    missed = neighbours.misses(fixes.blinks, fix_m, sigma_m)
    middle = missed.row
    # Over longer, motion adds to the misses, so they can only show that a stated sigma is too wide.
    longest_s = np.where(fixes.has_sigma[middle, 0], 2 * neighbours.CLOSE_S, neighbours.MAX_GAP_S)
    close = fixes.time_s[middle + 1] - fixes.time_s[middle - 1] <= longest_s
    most_sigmas = np.where(close, np.inf, 1 / MAD_TO_SIGMA)
    sigmas = np.minimum(np.abs(missed.miss_m) / missed.sigma_m, most_sigmas)
    tag = fixes.tag - fixes.tag[0]
    count = np.bincount(tag[middle], minlength=tag[-1] + 1)
    scatter = np.stack([group_scatter(tag[middle], row, len(count)) for row in sigmas])
    variance_share = (count * np.nan_to_num(scatter) ** 2 + PRIOR_COUNT) / (count + PRIOR_COUNT)
    return np.asarray(np.sqrt(variance_share)[:, tag])


def _pieces_and_suspects(
    fixes: Fixes, fix_m: Floats, sigma_m: Floats, max_gap_s: float | None
) -> tuple[Bools, Bools]:
    """Mark the fixes that begin a piece, after a gap or a jump, and those that may be wild."""
    first = neighbours.find_gaps(fixes.tag, fixes.time_s, max_gap_s)
    vertical_m2 = np.where(fixes.height_solved, sigma_m[2] ** 2, 0)
    spread_m = np.sqrt(sigma_m[0] ** 2 + sigma_m[1] ** 2 + vertical_m2)
    suspect = neighbours.strayness(fix_m, spread_m, first) > _MAYBE_WILD
    sound = np.flatnonzero(~suspect)
    if len(sound):
        begins = changes(group_numbers(first)[sound])
        first[sound] |= neighbours.find_jumps(
            fix_m[sound], spread_m[sound], fixes.time_s[sound], begins
        )
    return first, suspect


def _fit(
    basis: Basis,
    start_m: Floats,
    fix_m: Floats,
    errors: _FixErrors,
    suspect: Bools,
    motion: float | None,
) -> _SplineFit:
    """Fit the spline without the suspects, and let in each of them that it then passes near."""
    grid = basis.grid
    inverse_correlation = algebra.inverse(errors.correlation)
    information = inverse_correlation / (errors.white_m * errors.white_m[:, None])

    # A first fit takes each tag for a walker, and shows how freely it really moves.
    wild = suspect
    believed = np.where(wild, 0, information)
    data = of_values(basis, fix_m, believed, start_m)
    walking = motion_noise.walking(grid, axes=3)
    coefficients_m = start_m + with_prior(data, grid, walking, start_m).step()
    gradient = np.einsum("ijn,jn->in", believed, fix_m - basis.evaluate(coefficients_m))
    usual = motion_noise.most_likely(basis, believed, gradient, coefficients_m)
    if motion:
        usual[:] = motion**2

    def covariance_at_fixes_m2(normal: NormalEquations) -> Floats:
        return basis.between_knots(normal.covariance_m2())

    density = usual
    for _ in range(motion_noise.TURN_ROUNDS + 1):
        data = of_values(basis, fix_m, believed, coefficients_m)
        normal = with_prior(data, grid, density, coefficients_m)
        coefficients_m += normal.step()
        if suspect.any():
            # Where a fix had no say, the track's own uncertainty stands between them too.
            track_m2 = np.abs(algebra.diagonal(covariance_at_fixes_m2(normal)))
            apart = (fix_m - basis.evaluate(coefficients_m)) / np.sqrt(errors.sigma_m**2 + track_m2)
            wild = suspect & (algebra.quadratic(inverse_correlation, apart) > OUTLIER_SIGMAS**2)
            believed = np.where(wild, 0, information)
        density = motion_noise.local(basis, believed, coefficients_m, usual, density)

    normal = with_prior(data, grid, np.maximum(density, usual), coefficients_m)
    return _SplineFit(
        coefficients_m=coefficients_m,
        covariance_m2=covariance_at_fixes_m2(normal),
        usual_motion=usual,
        wild=wild,
    )
