"""Find how far apart a round's ranges were made, where the table gives them all one time.

A range made k turns after the round's middle has changed by k spacing rate. No one place fits such
ranges. Their residuals are nearly linear in the spacing assumed, so the sum of their squares is
nearly a parabola, whose lowest point is the spacing.
"""

from collections.abc import Callable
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

# The size of the sample, which is solved again for each spacing that is tried.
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
    cost_m2 = cache(partial(_cost_m2, stored, Space(stored.anchors, height_m)))
    spacing_s = _best_spacing_s(cost_m2, stored.longest_turn_s)
    is_shown = spacing_s > 0 and cost_m2(spacing_s) < (1 - _LEAST_EXPLAINED_SHARE) * cost_m2(0.0)
    if not is_shown:
        return stored
    spaced = stored.spaced(float(spacing_s))
    reporter.warn(
        "shared_time",
        f"{spaced.file}: each round's ranges share one time, but the tags' motion shows that "
        f"they were made {1e3 * spaced.spacing_s:.1f} ms apart. That time is taken for the "
        "round's middle. Log each range's own time.",
    )
    return spaced


def _best_spacing_s(cost_m2: Callable[[float], float], longest_s: float) -> float:
    """Minimise the cost on a grid, and then by two steps of parabolic interpolation."""
    trials_s, step_s = np.linspace(0, longest_s, _TRIALS, retstep=True)
    spacing_s: float = min(trials_s, key=cost_m2)
    for reach_s in (step_s, step_s / _TRIALS):
        before_m2 = cost_m2(spacing_s - reach_s)
        here_m2 = cost_m2(spacing_s)
        after_m2 = cost_m2(spacing_s + reach_s)
        curvature_m2 = before_m2 - 2 * here_m2 + after_m2
        if curvature_m2 > 0:
            spacing_s += reach_s * np.clip((before_m2 - after_m2) / (2 * curvature_m2), -1, 1)
    return spacing_s


def _cost_m2(stored: StoredRanges, space: Space, spacing_s: float) -> float:
    """Sum the squares of a sample's residuals, less each anchor's mean, which may be a delay.

    The residuals are clipped, so that a few wild ranges do not decide.
    """
    measured = sample(stored.spaced(spacing_s), _EPOCHS)
    weight = 1 / (USUAL_ERROR_M**2 + measured.variance_m2)
    residual_m = np.zeros(len(measured.anchor))
    solved = np.zeros(len(measured.anchor), dtype=bool)
    for epochs in like_sized(measured.sizes, measured.sizes > space.axes):
        block = dense(measured, epochs, space.anchors_m, weight)
        used = block.weight > 0
        rows = block.row[used]
        residual_m[rows] = np.nan_to_num(solve(block, space).residual_m[used])
        solved[rows] = True
    mean_m = group_mean(measured.anchor, residual_m, 0, solved)
    residual_m[solved] -= mean_m[measured.anchor[solved]]
    _, scatter_m = group_scatter(solved.astype(int), residual_m, 2)  # of the solved rows
    most_m = NOISE_SIGMAS * scatter_m
    return float(np.nansum(np.clip(residual_m, -most_m, most_m) ** 2))
