"""Fit the truth's frame to the anchors', by Umeyama's least squares with no scale, as evo does."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from owrcli.assessment.reporting.points import FixPoints
from owrcli.common.arrays import Bools, Floats
from owrcli.common.reporter import Reporter
from owrcli.common.rigid import best_turn
from owrcli.errors import OwrError

Align = Literal["shift", "rigid"]

# The truth has no extent in a direction along which its standard deviation is under this.
_LEAST_SPREAD_M = 0.01
# A misfit leaves out this share of the fixes, the worst, so that outliers do not decide it.
_TRIMMED_SHARE = 0.1


@dataclass(frozen=True)
class RigidMotion:
    """The motion that takes a place p to `rotation @ p + translation_m`."""

    rotation: Floats
    translation_m: Floats

    def applied(self, place_m: Floats) -> Floats:
        """Move places, which are [row, axis]. A coordinate that is NaN stays so."""
        moved_m = np.nan_to_num(place_m) @ self.rotation.T + self.translation_m
        return np.asarray(np.where(np.isnan(place_m), np.nan, moved_m))

    @property
    def turn_deg(self) -> float:
        """How far it turns about the vertical, anticlockwise from above."""
        r = self.rotation
        return float(np.degrees(np.arctan2(r[1, 0] - r[0, 1], r[0, 0] + r[1, 1])))

    @property
    def tilt_deg(self) -> float:
        """How far it tips the vertical over."""
        return float(np.degrees(np.arccos(np.clip(self.rotation[2, 2], -1, 1))))


@dataclass(frozen=True)
class _Moments:
    """The mean and covariance of six coordinates: the truth's x, y and z, and then the fix's."""

    axes: int  # 2 if most matches have no z, and else 3
    mean_m: Floats
    covariance_m2: Floats


def fit_frame(parts: Iterable[FixPoints], how: Align, name: str, reporter: Reporter) -> RigidMotion:
    """Return R and t that minimise sum |R truth + t - fix|^2: on the floor, if most have no z."""
    moments = _moments(parts)
    if moments is None:
        raise OwrError(
            f"{name}: no fix matched the truth, so --align has nothing to fit. Leave it off to "
            "see why."
        )
    axes = moments.axes
    of_truth_m2 = moments.covariance_m2[:axes, :axes]
    of_fix_and_truth_m2 = moments.covariance_m2[3 : 3 + axes, :axes]
    # The truth fills a point (0), a line (1), a plane (2) or a space (3).
    dimensions = np.count_nonzero(np.linalg.eigvalsh(of_truth_m2) > _LEAST_SPREAD_M**2)

    rotation = np.eye(3)
    if how == "rigid" and dimensions > 0:
        rotation[:axes, :axes] = best_turn(of_fix_and_truth_m2)
    translation_m = moments.mean_m[3:] - rotation @ moments.mean_m[:3]
    if axes == 2:
        translation_m[2] *= 0.0

    dimensions_needed = axes - 1 if how == "rigid" else 1
    if dimensions < dimensions_needed:
        reporter.warn(
            "weak_alignment",
            f"{name}: the truth is all {'on one line' if dimensions else 'at one place'}, which "
            "does not settle a frame. --align then takes away real error too.",
        )
    return RigidMotion(rotation, translation_m)


def _moments(parts: Iterable[FixPoints]) -> _Moments | None:
    """Sum up the matched fixes in one pass, or return None if there are none.

    With rows v = [1, truth, fix], the sum of v v' holds the count, the sums and the products. The
    coordinates are taken from the first match, so that a far origin costs no digits.
    """
    origin_m = None
    of_all = np.zeros((7, 7))
    of_those_with_z = np.zeros((7, 7))
    for points in parts:
        pairs_m = np.hstack([points.truth_m, points.position_m])[points.matched]
        if len(pairs_m) == 0:
            continue
        if origin_m is None:
            origin_m = np.nan_to_num(pairs_m[0])
        rows = np.hstack([np.ones((len(pairs_m), 1)), pairs_m - origin_m])
        filled = np.nan_to_num(rows)
        with_z = rows[~np.isnan(rows.sum(axis=1))]
        of_all += filled.T @ filled
        of_those_with_z += with_z.T @ with_z
    if origin_m is None:
        return None

    most_have_z = of_those_with_z[0, 0] >= of_all[0, 0] / 2
    sums = of_those_with_z if most_have_z else of_all
    means = sums / sums[0, 0]
    mean_m = means[0, 1:]
    return _Moments(
        axes=3 if most_have_z else 2,
        mean_m=mean_m + origin_m,
        covariance_m2=means[1:, 1:] - np.outer(mean_m, mean_m),
    )


def misfits_m(true_m: Floats, position_m: Floats, how: Align | None) -> Floats:
    """Return the trimmed RMS error against each of several truths, after fitting its frame.

    `true_m` is [truth, fix, axis], with NaN where a fix has no match. `position_m` is [fix, axis].
    """
    matched = ~np.isnan(true_m[:, :, :1])
    true_m = np.where(matched, true_m, 0)
    position_m = np.where(matched, position_m, 0)
    if how:
        true_m = _centred(true_m, matched)
        position_m = _centred(position_m, matched)
    if how == "rigid":
        true_m = true_m @ best_turn(position_m.mT @ true_m).mT

    error_m2 = ((true_m - position_m) ** 2).sum(axis=2)
    ascending_m2 = np.sort(np.where(matched[:, :, 0], error_m2, np.inf))
    kept = np.arange(error_m2.shape[1]) < np.ceil((1 - _TRIMMED_SHARE) * matched.sum(axis=1))
    sum_m2 = np.where(kept, ascending_m2, 0).sum(axis=1)
    return np.asarray(np.sqrt(sum_m2 / kept.sum(axis=1).clip(1)))


def _centred(place_m: Floats, matched: Bools) -> Floats:
    """Take each truth's mean off its matched places. The others are 0, and stay so."""
    count = matched.sum(axis=1, keepdims=True)
    mean_m = place_m.sum(axis=1, keepdims=True) / np.maximum(count, 1)
    return np.where(matched, place_m - mean_m, 0)
