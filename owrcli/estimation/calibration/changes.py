"""Find an anchor that agrees with the others for one part of a recording, and not for the rest."""

import numpy as np

from owrcli.common.arrays import Bools, Floats, split_by
from owrcli.common.findings import Finding
from owrcli.common.robust import FEWEST_FOR_SCATTER, LOW_QUANTILE, NEARLY_ALL, NOISE_SIGMAS
from owrcli.estimation.error_model import BLOCKED_SHARE
from owrcli.estimation.site.posterior import SiteFit

# Each side of a change is longer than people stand in the way.
_SHORTEST_S = 10.0


def changed_anchor(fit: SiteFit) -> tuple[Floats, list[Finding]]:
    """Return how far off each anchor's measurements went."""
    tags, ids = fit.seen.tags, fit.model.space.anchors.ids
    time_s, off_m, said = tags.epochs.time_s[tags.epoch], np.zeros(len(ids)), []
    # The anchor's own noise has grown to take in the change, so the site's is the measure.
    most_m = NOISE_SIGMAS * np.median(fit.state.tags.noise_m)
    for rows in split_by(tags.anchor):
        if len(rows) < 2 * FEWEST_FOR_SCATTER:
            continue
        rows, anchor = rows[np.argsort(time_s[rows])], tags.anchor[rows[0]]
        for side, ordered in (("from", rows), ("until", rows[::-1])):
            left_m = fit.residual_m[ordered]
            apart_m = np.abs(left_m - np.median(left_m[:FEWEST_FOR_SCATTER]))
            if (cut := _change(time_s[ordered], apart_m < most_m)) is None:
                continue
            # The other anchors must stay as clear as paths usually are.
            others = np.isin(tags.epoch, tags.epoch[ordered[cut:]]) & (tags.anchor != anchor)
            if np.mean(np.abs(fit.residual_m[others]) < most_m) > 1 - BLOCKED_SHARE:
                off_m[anchor] = np.quantile(apart_m[cut:], NEARLY_ALL)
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
    plain = steady[:cut].mean() > 1 - BLOCKED_SHARE and steady[cut:].mean() < LOW_QUANTILE
    enough = min(cut, len(steady) - cut) >= FEWEST_FOR_SCATTER
    lasts = min(np.ptp(time_s[:cut]), np.ptp(time_s[cut:])) >= _SHORTEST_S
    return cut if plain and enough and lasts else None
