"""Turn the cells' covariances into the statistics that a report would measure there."""

from statistics import NormalDist

import numpy as np

from owrcli.assessment.reporting.document import Errors, Statistics
from owrcli.common.arrays import Floats
from owrcli.estimation.planning.floor import Coverage

# 95% of horizontal errors are within this many times their RMS. The factor is 1.73 where they are
# alike in all directions and 1.96 where they lie along one, so this errs on the safe side.
P95_PER_RMS = 1.96
# Each cell's errors are stood for by this many draws, which are the same for every plan.
_DRAWS = 200


def floor_errors(coverage: Coverage) -> Errors:
    """Return the statistics of fixes that are spread evenly over the cells that have one."""
    covariance_m2 = coverage.prediction.covariance_m2
    horizontal = _statistics(covariance_m2[coverage.has_position, :2, :2])
    if not coverage.prediction.model.solves_height:
        return Errors(horizontal=horizontal)
    with_height_m2 = covariance_m2[coverage.has_height, :3, :3]
    return Errors(
        horizontal=horizontal,
        vertical=_statistics(with_height_m2[:, 2:, 2:]),
        spatial=_statistics(with_height_m2),
    )


def _statistics(covariance_m2: Floats) -> Statistics | None:
    """Return the statistics of an error's length, given its covariance in each cell."""
    if len(covariance_m2) == 0:
        return None
    variance_m2 = np.abs(np.linalg.eigvalsh(covariance_m2))  # along each cell's own axes
    size_m = np.sqrt(variance_m2 @ _standard_draws(variance_m2.shape[1]) ** 2)
    p95_m = float(np.quantile(size_m, 0.95))
    return Statistics(
        mean=float(size_m.mean()),
        rms=float(np.sqrt(variance_m2.sum(axis=1).mean())),
        p50=float(np.median(size_m)),
        p95=p95_m,
        max=max(float(np.quantile(size_m, 0.95, axis=1).max()), p95_m),
    )


def _standard_draws(axes: int) -> Floats:
    """Return sizes of standard normal errors, as [axis, draw], from a Korobov lattice."""
    strides = np.array([1, 47, 47**2])[:axes, None]
    share = (strides * np.arange(_DRAWS) % _DRAWS + 0.5) / _DRAWS
    return np.asarray(np.vectorize(NormalDist().inv_cdf)((1 + share) / 2))
