"""The rigid motion that takes one set of points to another: Kabsch's and Umeyama's solution."""

import numpy as np

from owrcli.common.arrays import Floats

# Anchors in a line fit their mirror image too, so that is used only if a turn misses by this.
_SAME_M = 0.2
# The mirror image must then miss by less than this share as much, or noise could have chosen it.
_MIRROR_SHARE = 0.5


def fit(
    points_m: Floats, target_m: Floats, weight: Floats | None = None, mirror: bool = False
) -> tuple[Floats, Floats]:
    """Return R and t that minimise sum(w |R p + t - target|^2), in any number of dimensions."""
    weight = np.ones(len(points_m)) if weight is None else weight
    middle_m, goal_m = (np.average(some_m, 0, weight) for some_m in (points_m, target_m))
    turn = best_turn((target_m - goal_m).T * weight @ (points_m - middle_m), mirror)
    return turn, goal_m - turn @ middle_m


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
        fits = [fit(points_m[:, :2], target_m[:, :2], mirror=mirror) for mirror in (False, True)]
        left_m = [np.abs(points_m[:, :2] @ r.T + t - target_m[:, :2]).max() for r, t in fits]
        turn[:2, :2] = fits[int(left_m[1] < _MIRROR_SHARE * left_m[0] and left_m[0] > _SAME_M)][0]
    return turn
