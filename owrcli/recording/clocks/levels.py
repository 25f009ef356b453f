"""Set each fitted clock's level, which the fit of their shapes left free."""

import numpy as np

from owrcli.common.arrays import Floats, lookup
from owrcli.common.graph import solve_levels
from owrcli.common.robust import NOISE_SIGMAS
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import Calibration, column
from owrcli.recording.clocks.model import WindowClocks
from owrcli.recording.clocks.noise import USUAL_NOISE_M
from owrcli.recording.clocks.pairs import flight_variance_m2, pair_key, reverse_links

# How much boards of one kind ever differ in their delays.
BOARDS_DIFFER_M = 0.15
_ROUNDS = 6


def _trust(sigmas: Floats) -> Floats:
    """A long link soon counts for nothing. A short one, which no reflection explains, fades."""
    scaled = sigmas / NOISE_SIGMAS
    trust: Floats = np.where(scaled > 0, 1 / (1 + scaled**4) + 1e-6, 1 / np.maximum(-scaled, 1))
    return trust


def timing_delays_m(calibration: Calibration, anchors: Anchors) -> Floats:
    """Return the delays that are taken off stamps. An anchor that has none is a typical one."""
    delay_m = column(calibration, anchors.ids, "delay")
    usual_m = 0.0 if np.isnan(delay_m).all() else float(np.nanmedian(delay_m))
    return np.nan_to_num(delay_m, nan=usual_m)


class Flights:
    """Knows how long a frame should take between any two anchors."""

    def __init__(self, calibration: Calibration, anchors: Anchors) -> None:
        self._anchors, code = anchors, {name: n for n, name in enumerate(anchors.ids)}
        self.delay_m = timing_delays_m(calibration, anchors)
        links = [n for n in calibration.links if n.range is not None and {n.a, n.b} <= code.keys()]
        ends = np.array([(code[n.a], code[n.b]) for n in links], dtype=int).reshape(-1, 2)
        self._pairs, self._range_m = pair_key(*ends.T), np.array([n.range for n in links] + [0.0])

    def levels_m(self, fit: WindowClocks) -> Floats:
        """Return what to add to each segment's time so that it is when a blink met the antenna.

        A frame takes as long there as back, so two-way links need no survey and are not fooled by
        a reflection. A one-way link must trust its known range, or else the survey.
        """
        links, anchor = fit.links, fit.segments.anchor
        sender, receiver = anchor[links.source], anchor[links.target]
        back, two_way = reverse_links(links)
        row, ranged = lookup(pair_key(sender, receiver), self._pairs)
        surveyed_m = self._anchors.distance_m(sender, receiver)
        surveyed_m += self.delay_m[sender] + self.delay_m[receiver]
        expected_m = np.where(ranged, self._range_m[row], surveyed_m)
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
            trust = np.where(two_way, 1 / (1 + (sigmas / NOISE_SIGMAS) ** 2), _trust(sigmas))
        antenna_m: Floats = level_m - self.delay_m[anchor]
        return antenna_m
