"""Find how far apart a round's ranges were made, where the table gives them all one time.

A range made k turns after the round's middle has changed by k spacing rate. No one place fits such
ranges. Their residuals are nearly linear in the spacing assumed, so the sum of their squares is
nearly a parabola, whose lowest point is the spacing.
"""

from functools import cache, partial

import numpy as np

from owrcli.common.arrays import group_mean, group_scatter
from owrcli.common.reporter import Reporter
from owrcli.common.robust import NOISE_SIGMAS
from owrcli.estimation.error_model import USUAL_ERROR_M
from owrcli.estimation.fixes.block import dense, like_sized
from owrcli.estimation.fixes.choice import solve
from owrcli.estimation.fixes.space import Space
from owrcli.recording.measurements.ranges import StoredRanges
from owrcli.recording.measurements.source import sample

_EPOCHS = 400
# A parabola goes through the best of this many spacings, and then a narrower one through its best.
_TRIALS = 5
# Errors of the survey can explain a little of the residuals in the same way, but not this share.
_LEAST_EXPLAINED_SHARE = 0.25


def with_turns_spaced(
    stored: StoredRanges, height_m: float | None, reporter: Reporter
) -> StoredRanges:
    """Return the table with the spacing that its residuals show, if they show one."""
    if not stored.shares_times:
        return stored
    space = Space(stored.anchors, height_m)
    cost_m2 = cache(partial(_cost_m2, stored, space))
    trials_s, step_s = np.linspace(0, stored.longest_turn_s, _TRIALS, retstep=True)
    spacing_s = min(trials_s, key=cost_m2)
    for reach_s in (step_s, step_s / _TRIALS):
        before, here, after = (cost_m2(spacing_s + side * reach_s) for side in (-1, 0, 1))
        if (curve := before - 2 * here + after) > 0:
            spacing_s += reach_s * np.clip((before - after) / (2 * curve), -1, 1)
    if spacing_s > 0 and cost_m2(spacing_s) < (1 - _LEAST_EXPLAINED_SHARE) * cost_m2(0.0):
        stored = stored.spaced(float(spacing_s))
        reporter.warn(
            "shared_time",
            f"{stored.file}: each round's ranges share one time, but the tags' motion shows that "
            f"they were made {1e3 * stored.spacing_s:.1f} ms apart. That time is taken for the "
            "round's middle. Log each range's own time.",
        )
    return stored


def _cost_m2(stored: StoredRanges, space: Space, spacing_s: float) -> float:
    """Sum the squares of a sample's residuals, less each anchor's mean, which may be a delay."""
    measured = sample(stored.spaced(spacing_s), _EPOCHS)
    residual_m, solved = np.zeros((2, len(measured.anchor)))
    weight = 1 / (USUAL_ERROR_M**2 + measured.variance_m2)
    for epochs in like_sized(measured.sizes, measured.sizes > space.axes):
        block = dense(measured, epochs, space.anchors_m, weight)
        rows = block.row[used := block.weight > 0]
        residual_m[rows], solved[rows] = np.nan_to_num(solve(block, space).residual_m[used]), 1
    residual_m -= solved * group_mean(measured.anchor, residual_m, 0, solved)[measured.anchor]
    most_m = NOISE_SIGMAS * group_scatter(solved.astype(int), residual_m, 2)[1]
    return float(np.nansum(np.clip(residual_m, -most_m, most_m) ** 2))
