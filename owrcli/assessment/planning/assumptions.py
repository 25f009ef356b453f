"""The errors and the reach that a plan assumes: a real site's, or the usual ones."""

import math

import numpy as np

from owrcli.assessment.planning.document import Assumptions
from owrcli.common.limits import MAX_LENGTH_M
from owrcli.common.reporter import Reporter
from owrcli.common.text import length
from owrcli.errors import OwrError
from owrcli.estimation.calibration.saved import SavedCalibration
from owrcli.estimation.error_model import LEAST_NOISE_M, UNSEEN_SHARE, USUAL_ERROR_M
from owrcli.formats.calibration import Conditions, anchor_figures

# The median over the real recordings in docs/results.md, and the longest path of any UWB one.
_USUAL_NOISE_M = 0.05
_USUAL_REACH_M = 50.0


def assumptions(
    like: SavedCalibration | None, reach_m: float | None, reporter: Reporter
) -> Assumptions:
    """Return what --like and --reach give, with the usual figures for what they do not."""
    conditions = None if like is None else like.calibration.conditions
    noise_m = _USUAL_NOISE_M
    lasting_m = USUAL_ERROR_M
    if like is not None and conditions is not None:
        sizes = (conditions.noise, conditions.lasting, conditions.blocked, conditions.reach)
        if not (
            0 <= min(sizes) <= max(sizes) < MAX_LENGTH_M
            and conditions.blocked < 1
            and conditions.reach
        ):
            raise OwrError(f"{like.file}: what is under conditions is damaged. Calibrate again.")
        noise_m = conditions.noise
        lasting_m = conditions.lasting * math.sqrt(1 + UNSEEN_SHARE)
    elif like is not None:
        noise_m = _stamp_noise_m(like)
        reporter.warn(
            "usual_conditions",
            f"{like.file} does not say what errors lasted, or how far tags were heard, so the "
            "usual figures stand in. Calibrate again, on a recording with a walking tag and an "
            "anchor to spare.",
        )
    reach_from = "given"
    if reach_m is None:
        reach_m, reach_from = _reach_m(conditions, reporter)
    return Assumptions(
        like=None if like is None else like.file,
        noise=noise_m,
        lasting=lasting_m,
        blocked=0.0 if conditions is None else conditions.blocked,
        reach=reach_m if math.isfinite(reach_m) else None,
        reach_from=reach_from,
    )


def measurement_sigma_m(assumed: Assumptions) -> float:
    """Return the sigma of one measurement. A path that is blocked at times tells that much less."""
    clear_m = max(math.hypot(assumed.noise, assumed.lasting), LEAST_NOISE_M)
    return clear_m / math.sqrt(1 - assumed.blocked)


def _stamp_noise_m(like: SavedCalibration) -> float:
    """Return the scatter about the truth, or else that of the anchors' frames, or the usual."""
    for figure in ("noise", "residual"):
        known_m = anchor_figures(like.calibration, list(like.calibration.anchors), figure)
        if np.isfinite(known_m).any():
            return float(np.nanmedian(known_m))
    return _USUAL_NOISE_M


def _reach_m(conditions: Conditions | None, reporter: Reporter) -> tuple[float, str]:
    """Return the reach, and where it is from."""
    if conditions is None:
        return _USUAL_REACH_M, "usual"
    if conditions.reach_is_limit or conditions.reach > _USUAL_REACH_M:
        return conditions.reach, "like"
    reporter.warn(
        "usual_reach",
        f"The site of --like heard its tags as far as they went, which was "
        f"{length(conditions.reach)}, so it does not show the reach. Give --reach if you know it.",
    )
    return _USUAL_REACH_M, "usual"
