"""Check the survey against the ranges: is one anchor somewhere other than the file says?"""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.clocks.pairs import Pairs
from owrcli.common.arrays import Floats, group_mean, spread_evenly, take
from owrcli.common.radio import Radio
from owrcli.errors import OwrError
from owrcli.estimation.calibration.delays import USUAL_SPREAD_M, Delays, fit_delays, link_trust
from owrcli.files.anchors import Anchors

# A smaller move is within what antennas' own patterns do to a range.
MIN_MOVE_M = 0.2
_FEWEST_LINKS = 4
_SUSPECTS = 4
_UNITS = {
    "centimetres": 0.01,
    "inches": 0.0254,
    "decimetres": 0.1,
    "feet": 0.3048,
    "kilometres": 1e3,
}
_MOST_SCALE_ERROR = 0.15
_LEAST_MISFIT_M = 0.01
# How far an anchor may plausibly be from its entry; holds still a direction that ranges miss.
_USUAL_MOVE_M = 5.0
# The scale is judged on so many links, two at a time, one this much longer than the other.
_SCALE_LINKS = 200
_LONGER_RATIO = 1.2
# Slopes are in step if their quartiles are within these ratios. Loosely will do for a gross scale.
_LOOSE_RATIO = 1.5
_TIGHT_RATIO = 1.15
_GROSS_SCALE = 2
# Lengths that differ by less than this show no scale.
_LEAST_SPREAD_M = 2.0
# An anchor whose links misfit by less than this on average is not worth trying elsewhere.
_SUSPECT_M = MIN_MOVE_M / 10
# The suspect's links had no part in the others' fit, so are allowed this much more misfit.
_MISFIT_MARGIN = 1.5
# A link fits within the first many sigmas; a move must exceed the second.
_FITTING_SIGMAS = 2
_MOVE_SIGMAS = 4
# A delay further than this from the others' does not excuse an anchor.
_MOST_DELAY_M = 4 * USUAL_SPREAD_M
# After a move one link in this many may be a reflection, and this many more must fit than before.
_LINKS_A_REFLECTION = 7
_LINKS_GAINED = 2
# No link costs more than three sigmas' worth, and a move must gain more than one link can.
_MOST_LINK_CHI2 = 9
# The search for a move takes damped steps, and narrows its tolerance each round to shed outliers.
_ROUNDS = 60
_DAMPING = 0.7
_SHRINK = 0.8
_WIDTH_SIGMAS = 10


@dataclass(frozen=True)
class Misplaced:
    anchor: int
    position_m: Floats
    delays: Delays  # with the anchor at that position
    gain: float  # how much better the links then fit, in units of chi-squared


def check_scale(pairs: Pairs, anchors: Anchors, radio: Radio) -> None:
    """Refuse a survey whose distances are in proportion to the ranges, but not one to one."""
    rows = spread_evenly(len(pairs.one), _SCALE_LINKS)
    distance, range_m = anchors.distance_m(pairs.one, pairs.other)[rows], pairs.range_m[rows]
    longer = distance[:, None] > _LONGER_RATIO * distance
    if len(rows) < _FEWEST_LINKS or longer.sum() < _FEWEST_LINKS:
        return
    slopes = (range_m[:, None] - range_m)[longer] / (distance[:, None] - distance)[longer]
    low, scale, high = np.quantile(slopes, [0.25, 0.5, 0.75])
    spread_m = np.ptp(range_m)
    # A site so small that its ranges hardly differ shows no scale, unless they are all in step.
    loose = (
        high < _LOOSE_RATIO * low
        and max(scale, 1 / max(scale, 1e-9)) > _GROSS_SCALE
        and spread_m > _LEAST_SPREAD_M
    )
    tight = (
        high < _TIGHT_RATIO * low
        and abs(scale - 1) > _MOST_SCALE_ERROR
        and np.ptp(distance) > _LEAST_SPREAD_M
    )
    if low > 0 and (loose or tight):
        unit = min(_UNITS, key=lambda name: abs(np.log(_UNITS[name] / scale)))
        raise OwrError(
            f"{anchors.file}: the radios measure {scale:.3g} m for each unit between the anchors, "
            f"so these are not metres ({unit}?). Convert x, y and z to metres. If they "
            f"are, the tick rate is wrong by that factor. Give --tick-hz {radio.spelled_hz(scale)}."
        )


def delays_of(pairs: Pairs, anchors: Anchors) -> Delays:
    """Fit the delays to two-way pairs."""
    over_m = pairs.range_m - anchors.distance_m(pairs.one, pairs.other)
    return fit_delays(pairs.one, pairs.other, over_m, pairs.sigma_m, len(anchors.ids))


def excess_m(pairs: Pairs, anchors: Anchors, delays: Delays) -> Floats:
    own_m = delays.delay_m[pairs.one] + delays.delay_m[pairs.other]
    left_m: Floats = pairs.range_m - anchors.distance_m(pairs.one, pairs.other) - own_m
    return left_m


def find_misplaced(pairs: Pairs, anchors: Anchors, delays: Delays) -> Misplaced | None:
    """Try the anchors whose two-way links fit worst, and return the one that a move explains."""
    size, ends = len(anchors.ids), np.append(pairs.one, pairs.other)
    badness_m = group_mean(ends, np.tile(np.abs(excess_m(pairs, anchors, delays)), 2), size)
    badness_m[np.bincount(ends, minlength=size) < _FEWEST_LINKS] = 0
    suspects = [int(n) for n in np.argsort(-badness_m)[:_SUSPECTS] if badness_m[n] > _SUSPECT_M]
    found = [move for n in suspects if (move := _try_moving(n, pairs, anchors, delays))]
    return max(found, key=lambda move: move.gain, default=None)


def _try_moving(anchor: int, pairs: Pairs, anchors: Anchors, before: Delays) -> Misplaced | None:
    own = (pairs.one == anchor) | (pairs.other == anchor)
    rest = delays_of(take(pairs, ~own), anchors)
    partner = (pairs.one + pairs.other - anchor)[own]
    known = ~np.isnan(rest.delay_m[partner]) & ~rest.assumed[partner]
    if known.sum() < _FEWEST_LINKS:
        return None
    partner, surveyed_m = partner[known], anchors.position_m[anchor]
    range_m = pairs.range_m[own][known] - rest.delay_m[partner] - np.nanmedian(rest.delay_m)
    sigma_m = _MISFIT_MARGIN * max(rest.misfit_m, _LEAST_MISFIT_M)
    around_m = anchors.position_m[partner] - surveyed_m
    move_m, left_m = _locate(around_m, range_m, sigma_m)

    # Where it stands, the best delay suits the shorter links; is that as good as the move?
    still_m = range_m - np.linalg.norm(around_m, axis=1)
    agreeing = np.abs(still_m - still_m[:, None]) < _FITTING_SIGMAS * sigma_m
    agreeing &= np.abs(still_m)[:, None] < _MOST_DELAY_M
    fitting = np.count_nonzero(np.abs(left_m) < _FITTING_SIGMAS * sigma_m)
    if (
        np.linalg.norm(move_m) < max(MIN_MOVE_M, _MOVE_SIGMAS * sigma_m)
        or fitting < len(partner) - len(partner) // _LINKS_A_REFLECTION
        or left_m.min() < -_FITTING_SIGMAS * sigma_m
        or fitting < agreeing.sum(axis=1).max() + _LINKS_GAINED
    ):
        return None
    position_m = anchors.position_m.copy()
    position_m[anchor] += move_m
    moved = replace(anchors, position_m=position_m)
    after = delays_of(pairs, moved)
    cost = [
        np.minimum((excess_m(pairs, *case) / sigma_m) ** 2, _MOST_LINK_CHI2).sum()
        for case in ((anchors, before), (moved, after))
    ]
    gain = float(cost[0] - cost[1])
    return Misplaced(anchor, position_m[anchor], after, gain) if gain > _MOST_LINK_CHI2 else None


def _locate(around_m: Floats, range_m: Floats, sigma_m: float) -> tuple[Floats, Floats]:
    """Return the move that best fits the ranges, with a delay near the others', and the misfits."""
    prior = np.array([_USUAL_MOVE_M] * 3 + [USUAL_SPREAD_M]) ** -2.0
    state = np.zeros(4)
    for round_ in range(_ROUNDS):
        towards_m = state[:3] - around_m
        apart_m = np.maximum(np.linalg.norm(towards_m, axis=1), 1e-6)
        left_m = range_m - apart_m - state[3]
        slope = np.column_stack([towards_m / apart_m[:, None], np.ones(len(apart_m))])
        width_m = max(sigma_m, _USUAL_MOVE_M * _SHRINK**round_)
        weight = link_trust(left_m / width_m) / max(sigma_m, width_m / _WIDTH_SIGMAS) ** 2
        normal = slope.T * weight @ slope + np.diag(prior)
        state += _DAMPING * np.linalg.solve(normal, slope.T @ (weight * left_m) - prior * state)
    return state[:3], left_m
