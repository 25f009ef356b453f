"""Give the `owr plan` command to try, in a finding that more anchors would mend."""

import shlex
from dataclasses import replace

import numpy as np

from owrcli.common.findings import NOTE, Finding
from owrcli.estimation.calibration.settle import SiteEstimate

_OF_THE_LAYOUT = (
    "few_anchors",
    "insufficient",
    "poor_geometry",
    "poor_height",
    "horizontal",
    "anchors_in_plane",
    "anchors_in_line",
    "height_or_delay",
)
# One more anchor seldom mends both the floor and the heights.
_TO_ADD = 2
# The area to plan holds the anchors, and the tags' places but for this share at each side.
_STRAY_SHARE = 0.02


def with_plan_advice(findings: list[Finding], site: SiteEstimate) -> list[Finding]:
    """Return the findings, with the command after the first that is about the layout."""
    for place, one in enumerate(findings):
        if one.code in _OF_THE_LAYOUT and one.level != NOTE:
            text = f"{one.text} To see where anchors would help, try: {plan_command(site)}"
            return [*findings[:place], replace(one, text=text), *findings[place + 1 :]]
    return findings


def plan_command(site: SiteEstimate) -> str:
    """Return the command that plans this site, for the floor and the height that its tags kept."""
    fit = site.site_calibration.fit
    anchors = site.site_calibration.given
    space = site.model.space
    corners_m = anchors.position_m
    height_m = space.given_height_m
    if fit.state.epochs_m.size:
        places_m = fit.state.epochs_m[:3].T
        corners_m = np.vstack(
            [corners_m, np.quantile(places_m, [_STRAY_SHARE, 1 - _STRAY_SHARE], axis=0)]
        )
        height_m = float(np.median(places_m[:, 2]))
    low_m = np.floor(corners_m[:, :2].min(axis=0))
    high_m = np.maximum(np.ceil(corners_m[:, :2].max(axis=0)), low_m + 1)

    words = ["owr", "plan", "ANCHORS" if anchors.is_carried else anchors.file]
    words.append("--area=" + ",".join(f"{value_m:z.0f}" for value_m in (*low_m, *high_m)))
    if height_m is not None:
        words.append(f"--height={height_m:z.1f}")
    if space.given_height_m is not None:
        words.append("--known-height")
    if fit.seen.range_mask.any():
        words.append("--measure=ranges")
    return shlex.join([*words, f"--add={_TO_ADD}"])
