"""Find an anchor that agrees with the others for one part of a recording, and not for the rest."""

import numpy as np

from owrcli.common.arrays import MAD_TO_SIGMA, Bools, Floats
from owrcli.common.context import Finding
from owrcli.estimation.fixes.block import blocks
from owrcli.estimation.fixes.choice import solve
from owrcli.estimation.fixes.space import Space
from owrcli.measurements.model import Measurements

CHANGE_EPOCHS = 600
# On a large site, so many of the anchors with the worst residuals are tried.
_SUSPECTS = 8
# A residual is wrong if it is this far, and this many sigmas, from where it was on the sound side.
_WRONG_M = 0.2
_WRONG_SIGMAS = 3.0
# Under the first share are wrong on one side of the change, and over the second on the other.
_SOUND_SHARE = 0.1
_WRONG_SHARE = 0.6
# The other anchors must fit each other no more than this much worse on the wrong side.
_OTHERS_RATIO = 1.4
# In clutter, walking from one part of a room to another can look like this, but less plainly.
_STANDS_OUT = 6.0
# Where the others misfit by more than this, the site is cluttered.
_CLUTTERED_M = 0.09
# Each side has this many fixes, and is longer than people stand in the way.
_FEWEST_FIXES = 50
_SHORTEST_S = 10.0
# A site of up to this many anchors is small enough to try them all.
_SMALL_SITE_ANCHORS = 2 * _SUSPECTS
# A change's size is this quantile of the residuals after it, since not all of them show it.
_SIZE_QUANTILE = 0.9


def changed_anchor(
    sample: Measurements, space: Space, noise_m: Floats, guessed: Bools
) -> tuple[Floats, list[Finding]]:
    """Return how far off each anchor's measurements went.

    In clutter that is weak evidence, and the tracks are left to find when an anchor is right;
    unless its bias was `guessed` from those very measurements.
    """
    found, ids, off_m = sample.synced().in_order(), space.anchors.ids, np.zeros(len(noise_m))
    changes = []
    for anchor in np.argsort(-noise_m, kind="stable")[
        : _SUSPECTS if len(ids) > _SMALL_SITE_ANCHORS else None
    ]:
        time_s, left_m, others_m = _against_the_others(found, space, int(anchor))
        for side, way in (("from", slice(None)), ("until", slice(None, None, -1))):
            if change := _change(time_s[way], left_m[way], others_m[way]):
                changes.append((*change, side, int(anchor)))
    if not changes:
        return off_m, []
    misfit_m, size_m, when_s, side, number = min(changes)
    if misfit_m > _CLUTTERED_M and not guessed[number]:
        return off_m, []
    off_m[number] = size_m
    text = (
        f"Anchor {ids[number]} disagrees with the others {side} about "
        f"{when_s - found.epochs.time_s[0]:,.0f} s into the recording, so it counts for little. "
        "It was moved then, or its path was blocked. Check where it stands."
    )
    return off_m, [Finding("moved_anchor", text)]


@np.errstate(all="ignore")
def _against_the_others(found: Measurements, space: Space, anchor: int) -> Floats:
    """Return each epoch's time, the anchor's residual in a fix without it, and that fix's RMS."""
    rows, noise_m = [np.zeros((3, 0))], np.ones(len(space.anchors_m))
    found = found.select(found.epoch[found.anchor == anchor])
    for block in blocks(found, space.anchors_m, noise_m, 2, space.axes):
        own = (found.anchor[block.row] == anchor) & (block.weight > 0)
        block.weight[own] = 0
        solved = solve(block, space)
        time_s, left_m = (
            found.epochs.time_s[found.epoch[block.row[0]]],
            (solved.residual_m * own).sum(axis=0),
        )
        rows.append(np.stack([time_s, left_m, np.sqrt(np.abs(solved.chi2) / solved.dof)]))
    every = np.nan_to_num(np.hstack(rows))
    return every[:, np.argsort(every[0])]


def _change(time_s: Floats, left_m: Floats, others_m: Floats) -> tuple[float, float, float] | None:
    """If the residuals start sound and go wrong, return the others' misfit, its size and its time.

    The change point is where their cumulative sum is furthest from its chord.
    """
    if len(time_s) < 2 * _FEWEST_FIXES:
        return None
    first = np.abs(time_s - time_s[0]) < _SHORTEST_S
    apart_m = np.abs(left_m - np.median(left_m[first]))
    wrong = apart_m > max(_WRONG_M, _WRONG_SIGMAS * MAD_TO_SIGMA * np.median(apart_m[first]))
    cut = 1 + int(np.cumsum(wrong - wrong.mean())[:-1].argmin())
    misfit_m = float(np.median(others_m[cut:]))
    if (
        wrong[:cut].mean() < _SOUND_SHARE
        and wrong[cut:].mean() > _WRONG_SHARE
        and min(cut, len(wrong) - cut) >= _FEWEST_FIXES
        and min(np.ptp(time_s[:cut]), np.ptp(time_s[cut:])) >= _SHORTEST_S
        and misfit_m < _OTHERS_RATIO * np.median(others_m[:cut])
        and np.median(apart_m[cut:]) > _STANDS_OUT * misfit_m
    ):
        return misfit_m, float(np.quantile(apart_m[cut:], _SIZE_QUANTILE)), float(time_s[cut])
    return None
