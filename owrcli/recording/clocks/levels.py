"""Set each fitted clock's level, which the fit of their shapes left free. For each link,

    level[target] - level[source] = expected flight - flight by the fitted clocks

A frame takes as long there as back, so a two-way link expects the mean of its two flights. That
needs no survey, and is not fooled by a reflection. A one-way link must trust its known range, or
else the survey.
"""

import numpy as np

from owrcli.common.arrays import Bools, Floats
from owrcli.common.graph import solve_levels
from owrcli.common.robust import NOISE_SIGMAS
from owrcli.formats.anchors import Anchors
from owrcli.recording.clocks.model import WindowClocks
from owrcli.recording.clocks.noise import USUAL_NOISE_M
from owrcli.recording.clocks.timing import RadioTiming

# How much boards of one kind ever differ in their delays.
BOARDS_DIFFER_M = 0.15
# Links that disagree are reweighted until all agree, or for this many rounds.
_MOST_ROUNDS = 6
# No link loses all its weight, since it may be the only one to its clock.
_LEAST_TRUST = 1e-6


def antenna_levels_m(fit: WindowClocks, timing: RadioTiming, anchors: Anchors) -> Floats:
    """Return what to add to each segment's time so that it is when a blink met the antenna."""
    links = fit.links
    sender = fit.segments.anchor[links.source]
    receiver = fit.segments.anchor[links.target]

    one_way_m, has_range = timing.flight_m(sender, receiver, anchors)
    one_way_sigma_m = np.where(has_range, USUAL_NOISE_M, BOARDS_DIFFER_M)

    back, two_way = links.reverse()
    variance_m2 = links.flight_variance_m2
    expected_m = np.where(two_way, (links.flight_m + links.flight_m[back]) / 2, one_way_m)
    expected_variance_m2 = np.where(two_way, variance_m2[back], one_way_sigma_m**2)
    sigma_m = np.sqrt(variance_m2 + expected_variance_m2)

    level_m = _solve_robustly(fit, expected_m - links.flight_m, sigma_m, two_way)
    return np.asarray(level_m - timing.delay_m[fit.segments.anchor])


def _solve_robustly(fit: WindowClocks, rise_m: Floats, sigma_m: Floats, two_way: Bools) -> Floats:
    """Fit the levels to each link's rise, by iteratively reweighted least squares."""
    source = fit.links.source
    target = fit.links.target
    trust: Floats = np.ones(len(sigma_m))
    for _ in range(_MOST_ROUNDS):
        level_m = solve_levels(source, target, rise_m, trust / sigma_m**2, fit.segments.component)
        long_by_sigmas = (level_m[target] - level_m[source] - rise_m) / sigma_m
        if np.abs(long_by_sigmas).max() < NOISE_SIGMAS:
            break
        trust = link_trust(long_by_sigmas, two_way)
    return level_m


def link_trust(long_by_sigmas: Floats, two_way: Bools) -> Floats:
    """Return the share of its weight that each link keeps, by how much too long it reads.

    A long one-way link is a reflection, and soon counts for nothing. Others only fade.
    """
    power = np.where(two_way | (long_by_sigmas < 0), 2, 4)
    return np.asarray(1 / (1 + (long_by_sigmas / NOISE_SIGMAS) ** power) + _LEAST_TRUST)
