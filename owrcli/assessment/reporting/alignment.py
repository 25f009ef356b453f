"""Fit the truth's frame to the anchors', by Umeyama's least squares with no scale, as evo does."""

from collections.abc import Iterable
from typing import Literal

import numpy as np

from owrcli.assessment.reporting.points import FixPoints
from owrcli.common.arrays import Floats
from owrcli.common.reporter import Reporter
from owrcli.common.rigid import best_turn
from owrcli.errors import OwrError

Align = Literal["shift", "rigid"]

# Truth that spreads less than this across its longest direction is a line, or a point.
_LEAST_SPREAD_M = 0.01


def fit_frame(
    parts: Iterable[FixPoints], how: Align, name: str, reporter: Reporter
) -> tuple[Floats, Floats]:
    """Return R and t that minimise sum |R truth + t - fix|^2: on the floor, if most have no z."""
    origin_m, moments = None, np.zeros((2, 7, 7))  # of [1, truth, fix]: on the floor, and in space
    for points in parts:
        both_m = np.hstack([points.truth_m, points.position_m])[~np.isnan(points.error_m[:, 0])]
        if len(both_m):
            origin_m = np.nan_to_num(both_m[0]) if origin_m is None else origin_m
            rows = np.hstack([np.ones((len(both_m), 1)), both_m - origin_m])
            flat, whole = np.nan_to_num(rows), rows[~np.isnan(rows.sum(axis=1))]
            moments += [flat.T @ flat, whole.T @ whole]
    if origin_m is None:
        raise OwrError(
            f"{name}: no fix matched the truth, so --align has nothing to fit. Leave it off to "
            "see why."
        )
    axes = 3 if moments[1, 0, 0] >= moments[0, 0, 0] / 2 else 2
    sums = moments[axes - 2] / moments[axes - 2, 0, 0]
    covariance_m2, mean_m = (
        sums[1:, 1:] - np.outer(sums[0, 1:], sums[0, 1:]),
        sums[0, 1:] + origin_m,
    )
    spread = np.linalg.eigvalsh(covariance_m2[:axes, :axes])[::-1] > _LEAST_SPREAD_M**2
    turn = np.eye(3)
    if how == "rigid" and spread[0]:
        turn[:axes, :axes] = best_turn(covariance_m2[3 : 3 + axes, :axes])
    if not spread[0] or (how == "rigid" and not spread[axes - 2]):
        reporter.warn(
            "weak_alignment",
            f"{name}: the truth is all {'on one line' if spread[0] else 'at one place'}, which "
            "does not settle a frame. --align then takes away real error too.",
        )
    return turn, (mean_m[3:] - turn @ mean_m[:3]) * (np.arange(3) < axes)


def angles_deg(turn: Floats) -> tuple[float, float]:
    """Return how far it turns about the vertical, anticlockwise from above, and tips that over."""
    about = np.arctan2(turn[1, 0] - turn[0, 1], turn[0, 0] + turn[1, 1])
    return float(np.degrees(about)), float(np.degrees(np.arccos(np.clip(turn[2, 2], -1, 1))))


# A misfit leaves out this share of the fixes, the worst.
_TRIMMED = 0.1


def misfits_m(true_m: Floats, position_m: Floats, how: Align | None) -> Floats:
    """Return the trimmed RMS error against each of several truths, after fitting its frame.

    `true_m` is [truth, fix, axis], with NaN where a fix has no match.
    """
    known = ~np.isnan(true_m[:, :, :1])
    count = known.sum(axis=1, keepdims=True)
    true_m, position_m = np.where(known, true_m, 0), known * position_m
    if how:
        true_m, position_m = (
            known * (one_m - one_m.sum(axis=1, keepdims=True) / np.maximum(count, 1))
            for one_m in (true_m, position_m)
        )
    if how == "rigid":
        true_m = true_m @ best_turn(position_m.mT @ true_m).mT
    error_m2 = np.sort(np.where(known[:, :, 0], ((true_m - position_m) ** 2).sum(axis=2), np.inf))
    kept = np.arange(error_m2.shape[1]) < np.ceil((1 - _TRIMMED) * count[:, 0])
    return np.asarray(np.sqrt(np.where(kept, error_m2, 0).sum(axis=1) / kept.sum(axis=1).clip(1)))
