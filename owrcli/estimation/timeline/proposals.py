"""Propose moments at which an anchor may have changed, by a quick regression of its residuals."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import MAD_TO_SIGMA, Floats, split_by, spread_evenly, take
from owrcli.common.robust import FEWEST_TO_JUDGE
from owrcli.estimation.error_model import LEAST_NOISE_M
from owrcli.estimation.site.priors import MISTAKE_M
from owrcli.estimation.timeline.sample_fixes import SampleRows

# Each side of a change is longer than people stand in the way.
SHORTEST_S = 10.0
# A moment is proposed if the step there gains this many variances, which chance does not, and
# changes the anchor's residuals by this much.
_LEAST_GAIN = 40.0
_LEAST_STEP_M = 0.08
# In that regression, no residual counts for more than this many of the site's sigmas.
_MOST_SIGMAS = 6.0
# For speed, it tries this many moments, and then as many again about the best.
_MOMENTS = 60
# For speed, no more anchors than this are proposed at once.
_MOST_PROPOSALS = 3


@dataclass(frozen=True)
class Proposal:
    """The moment at which one anchor's residuals step most."""

    anchor: int
    time_s: float
    gain: float  # in variances


def propose(rows: SampleRows) -> list[Proposal]:
    """Return the anchors whose residuals step most, each with the moment."""
    if len(rows.anchor) == 0:
        return []
    sigma_m = max(MAD_TO_SIGMA * float(np.median(np.abs(rows.error_m))), LEAST_NOISE_M)
    found = [_best_step(take(rows, own), sigma_m) for own in split_by(rows.anchor)]
    return sorted(filter(None, found), key=lambda one: -one.gain)[:_MOST_PROPOSALS]


def _best_step(rows: SampleRows, sigma_m: float) -> Proposal | None:
    """Regress one anchor's residuals on its delay and place, before and after each moment.

    A residual keeps only its redundancy's share of an error, so that is its weight.
    """
    time_s = rows.time_s
    cut = np.arange(FEWEST_TO_JUDGE, len(time_s) - FEWEST_TO_JUDGE)
    cut = cut[(time_s[cut] - time_s[0] >= SHORTEST_S) & (time_s[-1] - time_s[cut] >= SHORTEST_S)]
    if len(cut) == 0:
        return None
    design = np.column_stack([np.ones(len(time_s)), rows.away])
    most_m = max(_MOST_SIGMAS * sigma_m, MISTAKE_M / 2)
    weighted = design * rows.redundancy[:, None]
    information = np.cumsum(weighted[:, :, None] * design[:, None], axis=0)
    gradient = np.cumsum(design * np.clip(rows.residual_m, -most_m, most_m)[:, None], axis=0)
    ridge = (sigma_m / MISTAKE_M) ** 2 * np.eye(design.shape[1])

    def fitted(normal: Floats, right: Floats) -> tuple[Floats, Floats]:
        solution = np.linalg.solve(normal + ridge, right[..., None])[..., 0]
        return solution, np.sum(solution * right, axis=-1) / sigma_m**2

    _, as_one = fitted(information[-1], gradient[-1])
    for _ in range(2):
        tried = spread_evenly(len(cut), _MOMENTS)
        last = cut[tried] - 1
        before, of_before = fitted(information[last], gradient[last])
        after, of_after = fitted(information[-1] - information[last], gradient[-1] - gradient[last])
        best = int(np.argmax(of_before + of_after))
        moment = int(cut[tried[best]])
        reach = len(cut) // _MOMENTS + 1
        cut = cut[max(tried[best] - reach, 0) : tried[best] + reach + 1]

    gain = float(of_before[best] + of_after[best] - as_one)
    step_m = design @ (after[best] - before[best])
    if gain < _LEAST_GAIN or np.sqrt(np.mean(step_m**2)) < _LEAST_STEP_M:
        return None
    moment_s = float(time_s[moment - 1 : moment + 1].mean())
    return Proposal(int(rows.anchor[0]), moment_s, gain)
