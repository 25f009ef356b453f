"""Name an anchor that fits the others for one part of a recording, and not for the rest."""

import numpy as np

from owrcli.context import Finding
from owrcli.measurements.model import Measurements
from owrcli.positions.estimates import Noise, Solver
from owrcli.positions.space import Space

# It is left out of under the first share of fixes on one side, and over the second on the other.
_SOUND_SHARE = 0.1
_WRONG_SHARE = 0.6
# Each side has this many fixes, and is longer than people stand in the way.
_FEWEST_FIXES = 50
_SHORTEST_S = 10.0


def changed_anchors(sample: Measurements, space: Space, noise_m: float) -> list[Finding]:
    """The change point is where the cumulative sum of exclusions is furthest from its chord."""
    found, ids, said = sample.synced().in_order(), space.anchors.ids, []
    solver = Solver(found, space, Noise(np.full(len(ids), noise_m), np.zeros(len(ids))), np.inf)
    solver.solve()
    for anchor in np.flatnonzero(np.bincount(found.anchor, solver.left_out) >= _FEWEST_FIXES / 2):
        own = found.anchor == anchor
        wrong, time_s = solver.left_out[own], found.epochs.time_s[found.epoch[own]]
        cut = 1 + int(np.abs(np.cumsum(wrong - wrong.mean()))[:-1].argmax())
        before, after = wrong[:cut].mean(), wrong[cut:].mean()
        if (
            min(before, after) < _SOUND_SHARE
            and max(before, after) > _WRONG_SHARE
            and min(cut, len(wrong) - cut) >= _FEWEST_FIXES
            and min(np.ptp(time_s[:cut]), np.ptp(time_s[cut:])) >= _SHORTEST_S
        ):
            side = "from" if after > before else "until"
            text = (
                f"Anchor {ids[anchor]} disagrees with the others {side} "
                f"about {time_s[cut] - found.epochs.time_s[0]:,.0f} s into the recording, and is "
                "left out there. It was moved then, or its path was blocked. Check where it stands."
            )
            said.append(Finding("moved_anchor", text))
    return said
