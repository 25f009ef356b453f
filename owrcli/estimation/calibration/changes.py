"""Find an anchor that agrees with the others for one part of a recording, and not for the rest."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints, split_by
from owrcli.common.robust import NEARLY_ALL, NOISE_SIGMAS
from owrcli.estimation.error_model import BLOCKED_SHARE
from owrcli.estimation.site.posterior import SiteFit

# Each side of a change is longer than people stand in the way.
_SHORTEST_S = 10.0
# Each side also has this many residuals. So that many at the steady end give the steady level.
_FEWEST_ON_A_SIDE = 30
# The residuals have left that level for good if under this share of the rest are still near it.
_MOST_STILL_STEADY = 0.3


@dataclass(frozen=True)
class AnchorChange:
    """The moment at which an anchor was moved, or its path was blocked or cleared."""

    anchor: int
    after_s: float  # from the start of the recording
    agreed_at_first: bool  # or else it agrees with the others only from then on
    off_m: float  # while it disagrees, nearly all its residuals are within this of the steady level


def find_changes(fit: SiteFit) -> list[AnchorChange]:
    """Return one change for each anchor whose residuals show any."""
    tags = fit.seen.tags
    time_s = tags.epochs.time_s[tags.epoch]
    changes = []
    for rows in split_by(tags.anchor):
        if len(rows) < 2 * _FEWEST_ON_A_SIDE:
            continue
        forwards = rows[np.argsort(time_s[rows])]
        change = _change_along(fit, time_s, forwards, is_forwards=True)
        if change is None:
            change = _change_along(fit, time_s, forwards[::-1], is_forwards=False)
        if change is not None:
            changes.append(change)
    return changes


def _change_along(
    fit: SiteFit, time_s: Floats, rows: Ints, is_forwards: bool
) -> AnchorChange | None:
    """Look for a change in one anchor's `rows`, taking their first residuals for steady."""
    tags = fit.seen.tags
    anchor = int(tags.anchor[rows[0]])
    # The anchor's own noise has grown to take in the change, so the site's is the measure.
    limit_m = NOISE_SIGMAS * np.median(fit.state.tag_errors.noise_m)
    residual_m = fit.residual_m[rows]
    off_m = np.abs(residual_m - np.median(residual_m[:_FEWEST_ON_A_SIDE]))
    cut = _change_point(time_s[rows], off_m < limit_m)
    if cut is None:
        return None
    # Meanwhile the other anchors must stay as clear as paths usually are.
    others = np.isin(tags.epoch, tags.epoch[rows[cut:]]) & (tags.anchor != anchor)
    others_agree = np.mean(np.abs(fit.residual_m[others]) < limit_m) > 1 - BLOCKED_SHARE
    if not others_agree:
        return None
    return AnchorChange(
        anchor=anchor,
        after_s=float(time_s[rows[cut]] - time_s.min()),
        agreed_at_first=is_forwards,
        off_m=float(np.quantile(off_m[cut:], NEARLY_ALL)),
    )


def _change_point(time_s: Floats, steady: Bools) -> int | None:
    """If the residuals start steady and then leave for good, return the first row after that.

    It is where the running count of the steady ones is furthest above its chord.
    """
    above_chord = np.cumsum(steady.astype(float) - steady.mean())
    cut = 1 + int(above_chord[:-1].argmax())
    starts_steady = steady[:cut].mean() > 1 - BLOCKED_SHARE
    leaves = steady[cut:].mean() < _MOST_STILL_STEADY
    has_enough_rows = min(cut, len(steady) - cut) >= _FEWEST_ON_A_SIDE
    lasts = min(np.ptp(time_s[:cut]), np.ptp(time_s[cut:])) >= _SHORTEST_S
    return cut if starts_steady and leaves and has_enough_rows and lasts else None
