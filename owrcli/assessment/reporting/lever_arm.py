"""Fit the lever arm: where the antenna is on the body that the truth follows.

    fix_i = p_i + R_i arm + bias + noise

The arm turns with the body's attitude R and the fixes' own bias does not, which tells them apart.
Along an axis about which the body only spins, they cannot be told apart. There the priors share the
offset between them, and the arm's sigma is about that of a fix.
"""

import numpy as np

from owrcli.assessment.reporting.alignment import Align
from owrcli.assessment.reporting.document import LeverArm
from owrcli.assessment.reporting.points import FixPoints, Matcher, sample
from owrcli.common.arrays import MAD_TO_SIGMA, Floats, take
from owrcli.common.reporter import Reporter
from owrcli.common.rigid import best_turn
from owrcli.errors import OwrError
from owrcli.estimation.error_model import LASTING_S
from owrcli.estimation.tracks.stored import StoredFixes
from owrcli.recording.truth.stored import StoredTruth

# For speed, the arm is fitted to a sample of about this many fixes.
_SAMPLE_FIXES = 4_000
# The fit, which has six unknowns, is refused on a smaller sample than this.
_FEWEST_FIXES = 20
# The prior: an antenna is within a metre or so of its body's origin.
_ARM_SIGMA_M = 0.5
# The weights are renewed this often, with no test of convergence.
_ITERATIONS = 20
# The scale of the Cauchy loss that is 95% efficient on normal errors.
_CAUCHY_SIGMAS = 2.385
# Keeps the weights finite on an axis with no error at all.
_LEAST_NOISE_M = 1e-4


def fit_lever_arm(
    stored: StoredFixes,
    truth: StoredTruth,
    offset_s: float,
    align: Align | None,
    reporter: Reporter,
) -> LeverArm:
    """Return the arm that brings the truth closest to the fixes, and tell the user of it."""
    points, attitude = _matched_sample(stored, truth, offset_s, reporter)
    if len(points.row) < _FEWEST_FIXES:
        raise OwrError(
            f"--lever-arm auto needs {_FEWEST_FIXES} fixes that match the truth, and there are "
            f"{len(points.row)}. Leave it off to see why."
        )
    arm_m, sigma_m = _solve(points, attitude, align)
    reporter.warn(
        "lever_arm",
        f"--lever-arm auto found {_spelled(arm_m)} m, with sigmas of {_spelled(sigma_m)} m. Along "
        "an axis that the body never tips, it takes in the fixes' own bias too.",
    )
    return LeverArm(arm=arm_m.tolist(), sigma=sigma_m.tolist())


def _matched_sample(
    stored: StoredFixes, truth: StoredTruth, offset_s: float, reporter: Reporter
) -> tuple[FixPoints, Floats]:
    """Return a sample of the fixes that have truth, and the body's attitude R [fix, 3, 3]."""
    parts = Matcher(stored.tags, truth, reporter).points(stored, offset_s)
    points = sample(parts, _SAMPLE_FIXES / stored.rows)
    # The truth is linear in the arm, so unit arms give the columns of R.
    tips_m = []
    for unit_arm_m in np.eye(3):
        matcher = Matcher(stored.tags, truth.with_arm(unit_arm_m), reporter)
        tips_m.append(matcher.match(points.blinks, offset_s).position_m)
    attitude = np.nan_to_num(np.stack(tips_m, axis=2) - points.truth_m[:, :, None])
    usable = points.matched & ~np.isnan(tips_m[0][:, 0])
    return take(points, usable), attitude[usable]


def _solve(points: FixPoints, attitude: Floats, align: Align | None) -> tuple[Floats, Floats]:
    """Return the arm and its sigmas, by iteratively reweighted least squares with a Cauchy loss.

    The unknowns are x = [arm, bias], so a fix's Jacobian is J = [R, I], and

        x = (J' W J + prior)^-1 J' W (fix - p)

    With an alignment the bias has no prior, as it stands for the shift between the two frames.
    """
    known = ~np.isnan(points.error_m)
    fix_m = np.where(known, points.position_m, 0)
    origin_m = fix_m.mean(axis=0)
    fix_m = fix_m - origin_m
    body_m = np.where(known, points.truth_m, 0) - origin_m
    stated_sigma_m = np.median(np.nan_to_num(points.sigma_m), axis=0)
    independent = _independent_fixes(points)
    identity = np.broadcast_to(np.eye(3), attitude.shape)

    rotation: Floats = np.eye(3)  # from the truth's frame to the fixes'
    arm_m = np.zeros(3)
    residual_m = fix_m - body_m
    for _ in range(_ITERATIONS):
        if align == "rigid":
            antenna_m = body_m + attitude @ arm_m
            rotation = best_turn(_centred(fix_m).T @ _centred(antenna_m))
        if align:
            residual_m = _centred(residual_m)
        noise_m = np.maximum(MAD_TO_SIGMA * np.median(np.abs(residual_m), axis=0), _LEAST_NOISE_M)
        cauchy_weight = 1 / (noise_m**2 + (residual_m / _CAUCHY_SIGMAS) ** 2)
        weight = np.where(known, cauchy_weight, 0) * independent / len(fix_m)
        bias_sigma_m = np.full(3, np.inf) if align else np.maximum(stated_sigma_m, noise_m)
        prior = np.diag(np.append(np.full(3, _ARM_SIGMA_M), bias_sigma_m) ** -2.0)

        jacobian = np.concatenate([rotation @ attitude, identity], axis=2)
        information = np.einsum("nai,na,naj->ij", jacobian, weight, jacobian) + prior
        covariance_m2 = np.linalg.pinv(information)
        error_m = fix_m - body_m @ rotation.T
        solution_m = covariance_m2 @ np.einsum("nai,na,na->i", jacobian, weight, error_m)
        arm_m = solution_m[:3]
        residual_m = np.where(known, error_m - jacobian @ solution_m, 0)
    return arm_m, np.sqrt(np.diag(covariance_m2)[:3])


def _independent_fixes(points: FixPoints) -> int:
    """Count a tag's fixes within each `LASTING_S` as one, because their errors last that long."""
    period = np.nan_to_num(points.time_s // LASTING_S)
    return len(np.unique(np.column_stack([points.tag, period]), axis=0))


def _centred(places_m: Floats) -> Floats:
    return np.asarray(places_m - places_m.mean(axis=0))


def _spelled(lengths_m: Floats) -> str:
    return ",".join(f"{length_m:z.3f}" for length_m in lengths_m)
