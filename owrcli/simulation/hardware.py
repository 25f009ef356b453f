"""The anchors' radios: counters that drift and restart, antenna delays, reflected links."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints
from owrcli.simulation.scenes import Scene

WARM_UP_S = 60.0
OUTAGE_S = 25.0
REFLECTION_M = (0.5, 3.0)
# An antenna's bias is much the same over this angle.
_PATTERN_RAD = 0.35
_PATTERN_WAVES = 16
_WANDER_STEP_S = 0.02
_MOST_WANDER_STEPS = 200_000


@dataclass(frozen=True)
class Outage:
    """An anchor is silent from `start_s` to `end_s`, and may come back with a new counter."""

    anchor: int
    start_s: float
    end_s: float
    jump_ticks: int


class Hardware:
    """`site` draws what stays from one visit to the next, and `visit` what does not."""

    def __init__(self, scene: Scene, site: np.random.Generator, visit: np.random.Generator) -> None:
        count, self._radio = len(scene.anchors.ids), scene.radio
        self.offset_ppm = site.permutation(np.linspace(-1, 1, count)) * scene.offset_ppm
        self.delay_m = site.uniform(*scene.delay_m, count)
        self.excess_m = _reflections(scene, site)
        waves = (count, _PATTERN_WAVES if scene.pattern_m else 0)
        self._wave = site.normal(0, 1 / _PATTERN_RAD, (*waves, 3))
        self._phase, self._pattern_m = site.uniform(0, 2 * np.pi, waves), scene.pattern_m
        self._warm_up_ppm = visit.uniform(-1, 1, count) * scene.warm_up_ppm
        self._origin_ticks = visit.integers(1, 1 << 40, count)
        self._origin_fraction = visit.random(count)
        self._step_s = max(_WANDER_STEP_S, scene.duration_s / _MOST_WANDER_STEPS)
        kicks = visit.normal(size=(count, int((scene.duration_s + 1) / self._step_s) + 3))
        rate_m_s = np.cumsum(kicks, axis=1) * scene.wander * np.sqrt(self._step_s)
        self._wander_m = np.cumsum(rate_m_s, axis=1) * self._step_s
        self.outages = _outages(scene, visit) if scene.outages else []
        stepping, times, size_ppm = scene.steps
        self._step_at_s = visit.uniform(0.05, 0.95, (count, times)) * scene.duration_s
        self._step_ppm = visit.choice([-size_ppm, size_ppm], (count, times))
        self._step_ppm[stepping:] = 0
        self._wired = scene.protocol == "wired"

    def pattern_m(self, anchor: Ints, towards_m: Floats) -> Floats:
        """Return each antenna's bias in a direction: a sum of random waves over the sphere."""
        unit = towards_m / np.linalg.norm(towards_m, axis=1, keepdims=True)
        angle = np.einsum("nwi,ni->nw", self._wave[anchor], unit) + self._phase[anchor]
        return np.asarray(self._pattern_m * np.sqrt(2 / _PATTERN_WAVES) * np.cos(angle).sum(axis=1))

    def is_on(self, anchor: Ints, time_s: Floats) -> Bools:
        on = np.ones(len(anchor), dtype=bool)
        for outage in self.outages:
            on &= (anchor != outage.anchor) | (time_s < outage.start_s) | (time_s > outage.end_s)
        return on

    def stamp(self, anchor: Ints, true_ticks: Ints, later_m: Floats) -> Ints:
        """Read counters `later_m` of light travel after an instant given in ideal ticks."""
        radio, anchor = self._radio, anchor * (not self._wired)
        time_s = true_ticks / radio.tick_hz + later_m / radio.light_m_s
        step, share = np.divmod(np.maximum(time_s, 0) / self._step_s, 1)
        before, after = (self._wander_m[anchor, step.astype(int) + side] for side in (0, 1))
        warm_s = time_s + WARM_UP_S * np.expm1(-time_s / WARM_UP_S)
        gained_s = 1e-6 * (self.offset_ppm[anchor] * time_s + self._warm_up_ppm[anchor] * warm_s)
        since_s = np.maximum(time_s[:, None] - self._step_at_s[anchor], 0)
        gained_s += 1e-6 * np.sum(self._step_ppm[anchor] * since_s, axis=1)
        ahead_m = later_m + gained_s * radio.light_m_s + before + (after - before) * share
        ahead_ticks = np.rint(ahead_m / radio.tick_m + self._origin_fraction[anchor])
        ticks = true_ticks + self._origin_ticks[anchor] + ahead_ticks.astype(np.int64)
        for outage in self.outages:
            ticks += outage.jump_ticks * ((anchor == outage.anchor) & (time_s > outage.start_s))
        return radio.wrapped(ticks)


def _reflections(scene: Scene, site: np.random.Generator) -> Floats:
    count = len(scene.anchors.ids)
    one, other = np.triu_indices(count, 1)
    used = scene.anchors.distance_m(one, other) <= scene.reach_m
    if scene.protocol not in ("mesh", "random"):
        used &= one == 0
    chosen = site.permutation(np.flatnonzero(used))[: scene.reflected_links]
    excess_m = np.zeros((count, count))
    excess_m[one[chosen], other[chosen]] = site.uniform(*REFLECTION_M, len(chosen))
    return excess_m + excess_m.T


def _outages(scene: Scene, visit: np.random.Generator) -> list[Outage]:
    """The first anchor restarts after an outage, one just restarts, one pauses, one joins late."""
    count, length_s = len(scene.anchors.ids), scene.duration_s
    jumps = visit.integers(1, 1 << 39, 2).tolist()
    return [
        Outage(0, 0.3 * length_s, 0.3 * length_s + OUTAGE_S, jumps[0]),
        Outage(2 % count, 0.55 * length_s, 0.55 * length_s + 0.3, jumps[1]),
        Outage(5 % count, 0.65 * length_s, 0.65 * length_s + OUTAGE_S, 0),
        Outage(count - 1, -1.0, 0.15 * length_s, 0),
    ]
