"""The rigid motion that takes one set of points to another: Kabsch's and Umeyama's solution."""

import numpy as np

from owrcli.common.arrays import Floats

# Anchors in a line fit their mirror image too, so that is used only if a turn misses by this.
_POOR_FIT_M = 0.2
# The mirror image must then miss by less than this share as much, or noise could have chosen it.
_MIRROR_SHARE = 0.5


def fit(
    points_m: Floats, target_m: Floats, weight: Floats | None = None, mirror: bool = False
) -> tuple[Floats, Floats]:
    """Return R and t that minimise sum(w |R p + t - target|^2), in any number of dimensions.

    Each point is a row. R may be a reflection only if `mirror` is set.
    """
    if weight is None:
        weight = np.ones(len(points_m))
    centre_m = np.average(points_m, axis=0, weights=weight)
    target_centre_m = np.average(target_m, axis=0, weights=weight)
    covariance_m2 = (target_m - target_centre_m).T * weight @ (points_m - centre_m)
    turn = best_turn(covariance_m2, mirror)
    return turn, target_centre_m - turn @ centre_m


def best_turn(covariance_m2: Floats, mirror: bool = False) -> Floats:
    """Return R = U V' from the SVD of sum(target p'), about their means. It may be a stack."""
    left, _, right = np.linalg.svd(covariance_m2)
    if not mirror:
        left[..., -1] *= np.sign(np.linalg.det(left @ right))[..., None]
    return np.asarray(left @ right)


def upright_turn(points_m: Floats, target_m: Floats) -> Floats:
    """Return R, for two surveys of one site that both have z upwards. One may be left-handed."""
    turn = np.eye(3)
    if len(points_m) > 1:
        rotation, rotation_miss_m = _horizontal_fit(points_m, target_m, mirror=False)
        mirrored, mirrored_miss_m = _horizontal_fit(points_m, target_m, mirror=True)
        rotation_is_poor = rotation_miss_m > _POOR_FIT_M
        mirror_is_better = mirrored_miss_m < _MIRROR_SHARE * rotation_miss_m
        turn[:2, :2] = mirrored if rotation_is_poor and mirror_is_better else rotation
    return turn


def _horizontal_fit(points_m: Floats, target_m: Floats, mirror: bool) -> tuple[Floats, float]:
    """Return the best R for x and y alone, and the largest error that it leaves in either."""
    turn, shift_m = fit(points_m[:, :2], target_m[:, :2], mirror=mirror)
    return turn, np.abs(points_m[:, :2] @ turn.T + shift_m - target_m[:, :2]).max()
