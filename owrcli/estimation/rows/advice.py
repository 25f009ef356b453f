"""What the user is told, once, about the fixes."""

from collections import Counter

import numpy as np

from owrcli.common.arrays import Bools, Floats, changes, stable_order
from owrcli.common.context import Context
from owrcli.common.findings import NOTE
from owrcli.common.text import counted
from owrcli.estimation.fixes.neighbours import sharing_warning
from owrcli.estimation.fixes.status import STATUSES
from owrcli.estimation.site.model import Site
from owrcli.recording.measurements.model import Epochs

# In a tally, this comes before the name of a tag that is two radios.
SHARED = "shared:"
# A height that is this many times worse than an arrival, and twice as bad as x and y, is poor.
_POOR_VDOP = 3.0
# Among anchors that surround a tag, the horizontal dilution of precision is 1 to 2.
_POOR_HDOP = 5.0
# A walker crosses a room in this time.
_SLOW_S = 10.0
# A trouble is named once this share of the rows has it.
_NOTABLE_SHARE = 0.25


def troubles(epochs: Epochs, dop: Floats, too_few: Bools) -> dict[str, int]:
    """Count the rows that have each trouble which their status need not show.

    `epochs` are as they were measured, which may be far fewer than a track's rows.
    """
    hdop, vdop = dop
    order = stable_order(epochs.tag)
    waits_s = np.diff(epochs.time_s[order], prepend=0)[~changes(epochs.tag[order])]
    marks = {
        "poor_height": (vdop > _POOR_VDOP) & (vdop > 2 * hdop),
        "poor_geometry": (hdop > _POOR_HDOP) & ~too_few,
        "few_anchors": too_few,
    }
    slow = round(len(hdop) * np.count_nonzero(waits_s > _SLOW_S) / max(len(waits_s), 1))
    return {name: int(np.count_nonzero(rows)) for name, rows in marks.items()} | {"slow_tags": slow}


def on_fixes(tally: Counter[str], site: Site, context: Context) -> None:
    space, total = site.space, tally["rows"]
    if shared := [key.removeprefix(SHARED) for key in tally if key.startswith(SHARED)]:
        context.warn(*sharing_warning(shared))
    if site.needs_height:  # which has been said, and explains the rest
        return
    remarks = {
        "poor_height": "Height is poorly determined in {}. If the tags' height is known, give "
        "--height.",
        "poor_geometry": f"In {{}}, the layout makes the error over {_POOR_HDOP:g} times that of a "
        "measurement. Spread the anchors out around the tags.",
        "few_anchors": "In {}, too few anchors were heard to settle a position by themselves. Add "
        "anchors, or clear their view of the tags.",
        "slow_tags": f"Tags were silent for over {_SLOW_S:g} s before {{}}. If they move, make "
        "them report more often.",
        "horizontal": "There is no height in {}, since two heights fit or nothing checks it. "
        "--bounds or --height may settle that.",
    }
    said = {finding.code for finding in context.findings if finding.level != NOTE}
    explained = {
        "horizontal": said & {"height_or_delay", "anchors_in_plane"},
        "few_anchors": tally["insufficient"] > _NOTABLE_SHARE * total,
    }
    for code, remark in remarks.items():
        if tally[code] > _NOTABLE_SHARE * total and not explained.get(code):
            context.warn(code, remark.format(f"{tally[code] / total:.0%} of the {_noun(tally)}s"))
    reasons = {
        "insufficient": f"fewer than {space.axes + 1} anchors heard them, or {space.axes} ranged."
        + (" One fewer will do with --height." if space.axes == 3 else ""),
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
        said += f"; {unchecked:,} used only the minimum of anchors, so a wrong one would not show"
    if held := tally["at_bounds"]:
        said += f"; {held:,} ok held at --bounds"
    return said
