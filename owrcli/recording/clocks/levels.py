"""Set each fitted clock's level, which the fit of their shapes left free."""

import numpy as np

from owrcli.common.arrays import Floats
from owrcli.common.graph import solve_levels
from owrcli.common.robust import NOISE_SIGMAS
from owrcli.formats.anchors import Anchors
from owrcli.recording.clocks.model import WindowClocks
from owrcli.recording.clocks.noise import USUAL_NOISE_M
from owrcli.recording.clocks.pairs import flight_variance_m2, reverse_links
from owrcli.recording.clocks.timing import RadioTiming

# How much boards of one kind ever differ in their delays.
BOARDS_DIFFER_M = 0.15
_ROUNDS = 6


class Flights:
    """Knows how long a frame should take between any two anchors."""

    def __init__(self, timing: RadioTiming, anchors: Anchors) -> None:
        self._anchors = anchors
        self._range_m = timing.range_m
        self.delay_m = timing.delay_m

    def levels_m(self, fit: WindowClocks) -> Floats:
        """Return what to add to each segment's time so that it is when a blink met the antenna.

        A frame takes as long there as back, so two-way links need no survey and are not fooled by
        a reflection. A one-way link must trust its known range, or else the survey.
        """
        links, anchor = fit.links, fit.segments.anchor
        sender, receiver = anchor[links.source], anchor[links.target]
        back, two_way = reverse_links(links)
        ranged = ~np.isnan(range_m := self._range_m[sender, receiver])
        surveyed_m = self._anchors.distance_m(sender, receiver)
        surveyed_m += self.delay_m[sender] + self.delay_m[receiver]
        expected_m = np.where(ranged, range_m, surveyed_m)
        expected_m = np.where(two_way, (links.flight_m + links.flight_m[back]) / 2, expected_m)

        variance_m2 = flight_variance_m2(links)
        known_m = np.where(ranged, USUAL_NOISE_M, BOARDS_DIFFER_M)
        sigma_m = np.sqrt(variance_m2 + np.where(two_way, variance_m2[back], known_m**2))
        rise_m, trust = expected_m - links.flight_m, np.ones(len(sigma_m))
        for _ in range(_ROUNDS):
            weight = trust / sigma_m**2
            level_m = solve_levels(
                links.source, links.target, rise_m, weight, fit.segments.component
            )
            sigmas = (level_m[links.target] - level_m[links.source] - rise_m) / sigma_m
            if np.abs(sigmas).max() < NOISE_SIGMAS:
                break
            # A long one-way link is a reflection, and soon counts for nothing. Others only fade.
            power = np.where(two_way | (sigmas < 0), 2, 4)
            trust = 1 / (1 + (sigmas / NOISE_SIGMAS) ** power) + 1e-6
        antenna_m: Floats = level_m - self.delay_m[anchor]
        return antenna_m
