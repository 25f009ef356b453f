"""Sum up how a site treats a tag's signals, so that another site can be planned like it."""

import numpy as np

from owrcli.common.arrays import Bools, Floats
from owrcli.common.robust import FEWEST_FOR_SCATTER
from owrcli.estimation.ranges import range_m
from owrcli.estimation.site.posterior import SiteFit
from owrcli.formats.calibration import Conditions

# Beyond its reach, a tag is heard less than this many times as often as within it.
_FADED_SHARE = 0.2
# A few epochs are solved wildly, so the longest path is read at this quantile.
_LONGEST_QUANTILE = 0.99


def site_conditions(fit: SiteFit) -> Conditions | None:
    """Return the conditions that a fit shows, or None if it has too few measurements to spare."""
    if not fit.shows_noise:
        return None
    tags = fit.seen.tags
    errors = fit.state.tag_errors
    anchors = np.unique(tags.anchor)  # one that heard nothing is dead, and not out of reach
    heard = np.zeros((len(errors.noise_m), len(tags.epochs)), dtype=bool)
    heard[tags.anchor, tags.epoch] = True
    anchors_m = fit.state.position_m[anchors]
    distance_m = range_m(fit.state.epochs_m[:3, None] - anchors_m.T[:, :, None])
    reach_m, reach_is_limit = _reach_m(distance_m.ravel(), heard[anchors].ravel())

    whole_m = float(np.median(errors.noise_m[anchors]))
    noise_m = min(fit.jitter_m, whole_m)
    return Conditions(
        noise=noise_m,
        lasting=float(np.sqrt(whole_m**2 - noise_m**2)),
        blocked=float(np.mean(errors.blocked_share[anchors])),
        reach=reach_m,
        reach_is_limit=reach_is_limit,
    )


def _reach_m(distance_m: Floats, heard: Bools) -> tuple[float, bool]:
    """Return the distance beyond which paths fade and True, or else the longest path and False.

    It is the likeliest change point of the share that is heard. With h of n paths heard on one
    side of it, that side's log likelihood is h log(h / n) + (n - h) log(1 - h / n).
    """
    order = np.argsort(distance_m)
    distance_m = distance_m[order]
    near = np.arange(1.0, len(order))
    far = len(order) - near
    near_share = np.cumsum(heard[order])[:-1] / near
    far_share = (np.count_nonzero(heard) - near * near_share) / far
    cut = np.argmax(_log_likelihood(near, near_share) + _log_likelihood(far, far_share))
    has_both_sides = min(near[cut], far[cut]) >= FEWEST_FOR_SCATTER
    if has_both_sides and far_share[cut] < _FADED_SHARE * near_share[cut]:
        return float(distance_m[cut]), True
    return float(np.quantile(distance_m[heard[order]], _LONGEST_QUANTILE)), False


def _log_likelihood(paths: Floats, share: Floats) -> Floats:
    share = np.clip(share, 1e-12, 1 - 1e-12)
    return np.asarray(paths * (share * np.log(share) + (1 - share) * np.log1p(-share)))
