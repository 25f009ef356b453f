"""Find an anchor that agrees with the others for one part of a recording, and not for the rest."""

import numpy as np

from owrcli.common.arrays import Bools, Floats, split_by
from owrcli.common.findings import Finding
from owrcli.estimation.site.posterior import SiteFit

# Over the first share of the anchor's measurements are clear on one side of the change, and under
# the second on the other. The other anchors' stay clear.
_SOUND_SHARE = 0.8
_WRONG_SHARE = 0.3
_CLEAR_SIGMAS = 3
# Each side has this many measurements, and is longer than people stand in the way.
_FEWEST_ROWS = 30
_SHORTEST_S = 10.0
# A change's size is this quantile of the residuals after it, since not all of them show it.
_SIZE_QUANTILE = 0.9


def changed_anchor(fit: SiteFit) -> tuple[Floats, list[Finding]]:
    """Return how far off each anchor's measurements went."""
    tags, ids = fit.seen.tags, fit.model.space.anchors.ids
    time_s, off_m, said = tags.epochs.time_s[tags.epoch], np.zeros(len(ids)), []
    # The anchor's own noise has grown to take in the change, so the site's is the measure.
    most_m = _CLEAR_SIGMAS * np.median(fit.state.tags.noise_m)
    for rows in split_by(tags.anchor):
        if len(rows) < 2 * _FEWEST_ROWS:
            continue
        rows, anchor = rows[np.argsort(time_s[rows])], tags.anchor[rows[0]]
        for side, ordered in (("from", rows), ("until", rows[::-1])):
            apart_m = np.abs(
                fit.residual_m[ordered] - np.median(fit.residual_m[ordered[:_FEWEST_ROWS]])
            )
            if (cut := _change(time_s[ordered], apart_m < most_m)) is None:
                continue
            others = np.isin(tags.epoch, tags.epoch[ordered[cut:]]) & (tags.anchor != anchor)
            if np.mean(np.abs(fit.residual_m[others]) < most_m) > _SOUND_SHARE:
                off_m[anchor] = np.quantile(apart_m[cut:], _SIZE_QUANTILE)
                text = (
                    f"Anchor {ids[anchor]} disagrees with the others {side} about "
                    f"{time_s[ordered[cut]] - time_s.min():,.0f} s into the recording, so it "
                    "counts for little. It was moved then, or its path was blocked. Check where it "
                    "stands."
                )
                said.append(Finding("moved_anchor", text))
                break
    return off_m, said


def _change(time_s: Floats, steady: Bools) -> int | None:
    """If the residuals start steady and then leave for good, return where.

    That is where the count of the steady ones is furthest above its chord.
    """
    cut = 1 + int(np.cumsum(steady - steady.mean())[:-1].argmax())
    plain = steady[:cut].mean() > _SOUND_SHARE and steady[cut:].mean() < _WRONG_SHARE
    enough = min(cut, len(steady) - cut) >= _FEWEST_ROWS
    lasts = min(np.ptp(time_s[:cut]), np.ptp(time_s[cut:])) >= _SHORTEST_S
    return cut if plain and enough and lasts else None
