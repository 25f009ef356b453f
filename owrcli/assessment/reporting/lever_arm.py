"""Fit the lever arm: where the antenna is on the body that the truth follows.

    fix_i = p_i + R_i arm + bias + noise

The arm turns with the body's attitude R and the fixes' own bias does not, which tells them apart.
Along an axis about which the body only spins, they cannot be told apart. There the priors share the
offset between them, and the arm's sigma is about that of a fix.
"""

import numpy as np

from owrcli.assessment.reporting.alignment import Align
from owrcli.assessment.reporting.document import LeverArm
from owrcli.assessment.reporting.explanations import FEWEST_FIXES
from owrcli.assessment.reporting.points import Matcher, sample
from owrcli.common.arrays import MAD_TO_SIGMA, Floats, take
from owrcli.common.reporter import Reporter
from owrcli.common.rigid import best_turn
from owrcli.errors import OwrError
from owrcli.estimation.error_model import LASTING_S
from owrcli.estimation.tracks.stored import StoredFixes
from owrcli.recording.truth.stored import StoredTruth

_SAMPLE = 4_000
# The prior: an antenna is within a metre or so of its body's origin.
_ARM_SIGMA_M = 0.5
_ITERATIONS = 20
_CAUCHY_SIGMAS = 2.385  # 95% efficient on normal errors
_LEAST_SIGMA_M = 1e-4


def fit_lever_arm(
    stored: StoredFixes,
    truth: StoredTruth,
    offset_s: float,
    align: Align | None,
    reporter: Reporter,
) -> LeverArm:
    points = sample(
        Matcher(stored.tags, truth, reporter).points(stored, offset_s), _SAMPLE / stored.rows
    )
    # The truth is linear in the arm, so unit arms give the columns of R.
    ends_m = [
        Matcher(stored.tags, truth.with_arm(unit), reporter)
        .match(points.blinks, offset_s)
        .position_m
        for unit in np.eye(3)
    ]
    attitude = np.nan_to_num(np.stack(ends_m, axis=2) - points.truth_m[:, :, None])
    matched = ~np.isnan(points.error_m[:, 0] + ends_m[0][:, 0])
    points, attitude = take(points, matched), attitude[matched]
    if matched.sum() < FEWEST_FIXES:
        raise OwrError(
            f"--lever-arm auto needs {FEWEST_FIXES} fixes that match the truth, and there are "
            f"{matched.sum()}. Leave it off to see why."
        )
    known = ~np.isnan(points.error_m)
    body_m = np.where(known, points.truth_m, 0)
    fix_m = np.where(known, points.position_m, 0)
    origin_m = fix_m.mean(axis=0)
    body_m, fix_m = body_m - origin_m, fix_m - origin_m
    # Errors last, so all the fixes of one spell count as one.
    spells = len(np.unique(points.tag + 1j * np.nan_to_num(points.time_s // LASTING_S)))
    stated_m = np.median(np.nan_to_num(points.sigma_m), axis=0)
    turn: Floats = np.eye(3)
    arm_m, left_m = np.zeros(3), fix_m - body_m
    for _ in range(_ITERATIONS):
        if align == "rigid":
            antenna_m = body_m + attitude @ arm_m
            turn = best_turn(_centred(fix_m).T @ _centred(antenna_m))
        if align:
            left_m = _centred(left_m)
        noise_m = np.maximum(MAD_TO_SIGMA * np.median(np.abs(left_m), axis=0), _LEAST_SIGMA_M)
        weight = known / (noise_m**2 + (left_m / _CAUCHY_SIGMAS) ** 2) * spells / len(fix_m)
        design = np.concatenate(
            [turn @ attitude, np.broadcast_to(np.eye(3), attitude.shape)], axis=2
        )
        bias_sigma_m = np.full(3, np.inf) if align else np.maximum(stated_m, noise_m)
        prior = np.diag(np.append(np.full(3, _ARM_SIGMA_M), bias_sigma_m) ** -2.0)
        covariance_m2 = np.linalg.pinv(np.einsum("nai,na,naj->ij", design, weight, design) + prior)
        error_m = fix_m - body_m @ turn.T
        solution_m = covariance_m2 @ np.einsum("nai,na,na->i", design, weight, error_m)
        arm_m, left_m = solution_m[:3], known * (error_m - design @ solution_m)
    sigma_m = np.sqrt(np.diag(covariance_m2)[:3])
    reporter.warn(
        "lever_arm",
        f"--lever-arm auto found {_spelled(arm_m)} m, with sigmas of {_spelled(sigma_m)} m. Along "
        "an axis that the body never tips, it takes in the fixes' own bias too.",
    )
    return LeverArm(arm_m.tolist(), sigma_m.tolist())


def _centred(places_m: Floats) -> Floats:
    return np.asarray(places_m - places_m.mean(axis=0))


def _spelled(lengths_m: Floats) -> str:
    return ",".join(f"{length_m:z.3f}" for length_m in lengths_m)
