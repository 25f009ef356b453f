"""Find how far apart a round's ranges were made, where the table gives them all one time.

A range made k turns after the round's middle has changed by k spacing rate. No one place fits such
ranges. Their residuals are linear in the spacing assumed, and in the radios' delays, which can
imitate it over a short walk. So one regression finds them all.
"""

from dataclasses import replace

import numpy as np

from owrcli.common import algebra
from owrcli.common.arrays import MAD_TO_SIGMA, Floats
from owrcli.common.reporter import Reporter
from owrcli.common.robust import FEWEST_FOR_SCATTER, NOISE_SIGMAS
from owrcli.estimation.error_model import ANY_SIZE_M, LEAST_NOISE_M, USUAL_ERROR_M
from owrcli.estimation.fixes.block import Block, dense
from owrcli.estimation.fixes.choice import solve
from owrcli.estimation.fixes.least_squares import linearise
from owrcli.estimation.fixes.space import Space
from owrcli.recording.measurements.ranges import StoredRanges
from owrcli.recording.measurements.source import sample

# The size of the sample.
_EPOCHS = 400
# The regression is linearised at no spacing, and then at each result, this many times in all.
_PASSES = 2
# It is reweighted this many times, so that a few wild ranges do not decide.
_REWEIGHTINGS = 3
# Errors of the survey can explain a little of the residuals in the same way, but not this share.
_LEAST_EXPLAINED_SHARE = 0.25
# Nor is a spacing worth taking that explains less than this.
_LEAST_EXPLAINED_M = 0.005


def with_turns_spaced(
    stored: StoredRanges, height_m: float | None, reporter: Reporter
) -> StoredRanges:
    """Return the table with the spacing that its residuals show, if they show one."""
    if not stored.shares_times:
        return stored
    spacing_s = _shown_spacing_s(stored, Space(stored.anchors, height_m))
    if spacing_s <= 0:
        return stored
    spaced = stored.spaced(spacing_s)
    reporter.warn(
        "shared_time",
        f"{spaced.file}: each round's ranges share one time, but the tags' motion shows that "
        f"they were made {1e3 * spaced.spacing_s:.1f} ms apart. That time is taken for the "
        "round's middle. Log each range's own time.",
    )
    return spaced


@np.errstate(all="ignore")  # a round may have no fix
def _shown_spacing_s(stored: StoredRanges, space: Space) -> float:
    """Return the spacing that leaves the least residuals, or 0 if it explains little of them."""
    measured = sample(stored, _EPOCHS)
    epochs = np.flatnonzero(measured.sizes > space.axes)
    if len(epochs) < FEWEST_FOR_SCATTER:
        return 0.0
    block = dense(measured, epochs, space.anchors_m, 1 / (USUAL_ERROR_M**2 + measured.variance_m2))
    furthest_m = sample(stored.spaced(stored.longest_turn_s), _EPOCHS).value_m[block.row]
    slope_m_s = (block.value_m - furthest_m) / stored.longest_turn_s
    by_delays = measured.anchor[block.row] == np.unique(measured.anchor)[:, None, None]

    spacing_s = 0.0
    for _ in range(_PASSES):
        retimed = replace(block, value_m=block.value_m - spacing_s * slope_m_s)
        residual_m, *design = _less_fixes(retimed, space, np.stack([slope_m_s, *by_delays]))
        unspaced_m = residual_m + spacing_s * design[0]
        solution, left_m = _regression(np.column_stack(design), unspaced_m)
        spacing_s = float(solution[0])

    _, without_m = _regression(np.column_stack(design[1:]), unspaced_m)
    explained_m2 = without_m**2 - left_m**2
    is_shown = explained_m2 > max(_LEAST_EXPLAINED_SHARE * without_m**2, _LEAST_EXPLAINED_M**2)
    return spacing_s if is_shown else 0.0


def _less_fixes(block: Block, space: Space, columns: Floats) -> Floats:
    """Return the residuals, and then each of the columns, less what a step of each fix absorbs.

    That step is linear, so it also serves ranges that are too short to reach the anchors' plane.
    """
    position_m = space.folded(solve(block, space).position_m)
    at = linearise(block, position_m, space.axes)
    columns = np.concatenate([at.residual_m[None], columns])
    gradient = np.einsum("ikn,ckn->cin", at.jacobian * block.weight, columns)
    step = np.einsum("ijn,cjn->cin", algebra.inverse(at.information), gradient)
    left = columns - np.einsum("ikn,cin->ckn", at.jacobian, step)
    return np.asarray(left[:, (block.weight > 0) & np.isfinite(left).all(axis=0)])


def _regression(design: Floats, residual_m: Floats) -> tuple[Floats, float]:
    """Return the solution under a Cauchy loss, and the clipped RMS of what it leaves."""
    ridge = np.eye(design.shape[1]) * (LEAST_NOISE_M / ANY_SIZE_M) ** 2
    left_m = residual_m
    for _ in range(_REWEIGHTINGS):
        weighted = design.T / (1 + (left_m / _most_m(left_m)) ** 2)
        solution = np.linalg.solve(weighted @ design + ridge, weighted @ residual_m)
        left_m = residual_m - design @ solution
    return solution, float(np.sqrt(np.mean(np.minimum(np.abs(left_m), _most_m(left_m)) ** 2)))


def _most_m(residual_m: Floats) -> float:
    """Return the size that noise stays within."""
    return NOISE_SIGMAS * max(MAD_TO_SIGMA * float(np.median(np.abs(residual_m))), LEAST_NOISE_M)
