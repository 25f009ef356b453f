"""What the user is told, once, about the fixes."""

from collections import Counter

import numpy as np

from owrcli.common.arrays import Floats
from owrcli.common.context import Context
from owrcli.common.text import counted
from owrcli.estimation.fixes.neighbours import sharing_warning
from owrcli.estimation.fixes.status import STATUSES
from owrcli.estimation.site.model import Site

# In a tally, this comes before the name of a tag that is two radios.
SHARED = "shared:"
# A height that is this many times worse than an arrival, and twice as bad as x and y, is poor.
_POOR_VDOP = 3.0
_POOR_RATIO = 2
# A trouble is named once this share of the rows has it.
_NOTABLE_SHARE = 0.25


def poor_heights(hdop: Floats, vdop: Floats) -> int:
    return int(np.count_nonzero((vdop > _POOR_VDOP) & (vdop > _POOR_RATIO * hdop)))


def on_fixes(tally: Counter[str], site: Site, context: Context) -> None:
    space, total, poor_height = site.spaces[0], tally["rows"], tally["poor_height"]
    if shared := [key.removeprefix(SHARED) for key in tally if key.startswith(SHARED)]:
        context.warn(*sharing_warning(shared))
    if site.needs_height:  # which has been said, and explains the rest
        return
    if poor_height > _NOTABLE_SHARE * total:
        context.warn(
            "poor_height",
            f"Height is poorly determined in {poor_height / total:.0%} of the {_noun(tally)}s. "
            "If the tags' height is known, give --height.",
        )
    reasons = {
        "insufficient": f"fewer than {space.axes + 1} anchors heard them, or {space.axes} ranged."
        + " One fewer will do with --height." * (space.axes == 3),
        "unsynced": "the anchors' clocks were not related just then. owr inspect shows the frames.",
        "ambiguous": "two places fit. --bounds or --height may choose between them.",
        "inconsistent": "their arrivals contradict each other. owr calibrate checks the survey.",
        "imprecise": f"their sigma is over --max-sigma, which is {site.precision.sigma_m:.2f} m "
        "among the anchors.",
        "outside": "they solve where no tag should be. Check --bounds, --height and the survey.",
    }
    for status, reason in reasons.items():
        if tally[status] > _NOTABLE_SHARE * total:
            context.warn(
                status, f"{tally[status] / total:.0%} of the {_noun(tally)}s are {status}: {reason}"
            )


def _noun(tally: Counter[str]) -> str:
    return "blink" if tally["blinks"] == tally["rows"] else "row"


def summary(tally: Counter[str]) -> str:
    failures = [name for name, count in tally.most_common() if count and name in STATUSES[1:]]
    said = f"{counted(tally['rows'], _noun(tally))}: "
    said += ", ".join(f"{tally[name]:,} {name}" for name in ["ok", *failures])
    if unchecked := tally["unchecked"]:
        said += f"; {unchecked:,} ok with no arrival to spare, unchecked but by their neighbours"
    if held := tally["at_bounds"]:
        said += f"; {held:,} ok held at --bounds"
    return said
