"""Find how far apart a round's ranges were made, where the table gives them all one time.

A range made k turns after the round's middle has changed by k spacing rate. No one place fits such
ranges, and their residuals are nearly linear in the spacing assumed:

    r(s) = r(s0) + (s - s0) g,    so the best spacing is    s = s0 - sum(r g) / sum(g^2)
"""

from copy import copy

import numpy as np

from owrcli.common.arrays import Floats, group_mean, group_scatter
from owrcli.common.context import Context
from owrcli.estimation.error_model import USUAL_ERROR_M
from owrcli.estimation.fixes.block import blocks
from owrcli.estimation.fixes.choice import solve
from owrcli.estimation.fixes.space import Space
from owrcli.measurements.differences import StoredDifferences
from owrcli.measurements.ranges import StoredRanges
from owrcli.measurements.source import sample

_EPOCHS = 400
_TRIAL_S = 0.001
_STEPS = 2
# A blocked path's residual counts for no more sigmas than this.
_MOST_SIGMAS = 3.0
# Errors of the survey can explain a little of the residuals in the same way, but not this share.
_LEAST_EXPLAINED_SHARE = 0.25


def space_turns(
    stored: StoredDifferences | StoredRanges, height_m: float | None, context: Context
) -> None:
    """Set the table's `spacing_s`, if its residuals show one."""
    if not isinstance(stored, StoredRanges) or not stored.shares_times:
        return
    space = Space(stored.anchors, height_m)
    spacing_s, plain_m = 0.0, _residuals_m(stored, 0.0, space)
    left_m = plain_m
    for _ in range(_STEPS):
        slope_m_s = (_residuals_m(stored, spacing_s + _TRIAL_S, space) - left_m) / _TRIAL_S
        if not slope_m_s.any():
            return
        spacing_s -= float(left_m @ slope_m_s / (slope_m_s @ slope_m_s))
        spacing_s = float(np.clip(spacing_s, 0, stored.longest_turn_s))
        left_m = _residuals_m(stored, spacing_s, space)
    if left_m @ left_m < (1 - _LEAST_EXPLAINED_SHARE) * plain_m @ plain_m:
        stored.spacing_s = spacing_s
        context.warn(
            "shared_time",
            f"{stored.file}: each round's ranges share one time, but the tags' motion shows that "
            f"they were made {1e3 * stored.spacing_s:.1f} ms apart. That time is taken for the "
            "round's middle. Log each range's own time.",
        )


def _residuals_m(stored: StoredRanges, spacing_s: float, space: Space) -> Floats:
    """Return each sampled range's residual, less its anchor's mean, which may be a delay."""
    trial = copy(stored)
    trial.spacing_s, trial.unused = spacing_s, {}
    found = sample(trial, _EPOCHS)
    residual_m, solved = np.zeros((2, len(found.anchor)))
    noise_m = np.full(len(space.anchors_m), USUAL_ERROR_M)
    for block in blocks(found, space.anchors_m, noise_m, 1, space.axes):
        rows = block.row[used := block.weight > 0]
        residual_m[rows], solved[rows] = np.nan_to_num(solve(block, space).residual_m[used]), 1
    residual_m -= solved * group_mean(found.anchor, residual_m, 0, solved)[found.anchor]
    most_m = _MOST_SIGMAS * group_scatter(solved.astype(int), residual_m, 2)[1]
    return np.asarray(np.nan_to_num(np.clip(residual_m, -most_m, most_m)))
