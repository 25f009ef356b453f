"""Simulated radios: counters that drift and restart, antenna delays, and reflected links."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints
from owrcli.simulation.scenes import Scene

# The time constant with which a crystal's offset settles as it warms up.
WARM_UP_S = 60.0
# A long outage, which outlasts the 17.2 s in which a 40-bit counter wraps.
OUTAGE_S = 25.0
# How long a radio is off when it merely restarts.
RESTART_S = 0.3
# The least and the most that a reflection adds to a path.
REFLECTION_M = (0.5, 3.0)
# An antenna's bias is much the same over this angle. It is a sum of this many random waves.
_PATTERN_RAD = 0.35
_PATTERN_WAVES = 16
# A clock's wander is drawn on a grid of this step, or on a coarser one to bound the memory.
_WANDER_STEP_S = 0.02
_MOST_WANDER_STEPS = 200_000
# Frequency steps come between these shares of the way through the scene.
_STEPS_BETWEEN = (0.05, 0.95)
# A counter starts anywhere in a DW1000's 40 bits, and a restart moves it on by up to half of that.
_MOST_ORIGIN_TICKS = 1 << 40
MOST_JUMP_TICKS = 1 << 39


@dataclass(frozen=True)
class Outage:
    """A radio is silent from `start_s` to `end_s`, and comes back with its counter moved on."""

    node: int
    start_s: float
    end_s: float
    jump_ticks: int = 0


class Hardware:
    """A radio for each of a scene's anchors. Methods take the radios' numbers as `node`.

    `site` draws what stays from one visit to the next, and `visit` what does not.
    """

    def __init__(self, scene: Scene, site: np.random.Generator, visit: np.random.Generator) -> None:
        count = len(scene.anchors.ids)
        self._radio = scene.radio
        self._wired = scene.protocol == "wired"

        self.offset_ppm = site.permutation(np.linspace(-1, 1, count)) * scene.offset_ppm
        self.delay_m = site.uniform(*scene.delay_m, count)
        self.excess_m = _reflections_m(scene, site)
        waves = _PATTERN_WAVES if scene.pattern_m else 0
        self._wave_vector = site.normal(0, 1 / _PATTERN_RAD, (count, waves, 3))
        self._wave_phase_rad = site.uniform(0, 2 * np.pi, (count, waves))
        self._pattern_rms_m = scene.pattern_m

        self._warm_up_ppm = visit.uniform(-1, 1, count) * scene.warm_up_ppm
        self._origin_ticks = visit.integers(1, _MOST_ORIGIN_TICKS, count)
        self._origin_fraction = visit.random(count)  # of a tick
        self._wander_step_s = max(_WANDER_STEP_S, scene.duration_s / _MOST_WANDER_STEPS)
        self._wander_m = _wander_m(scene, self._wander_step_s, visit)
        self.outages = _outages(scene, visit) if scene.outages else []
        stepping_radios, steps_each, step_ppm = scene.steps
        self._step_at_s = visit.uniform(*_STEPS_BETWEEN, (count, steps_each)) * scene.duration_s
        self._step_ppm = visit.choice([-step_ppm, step_ppm], (count, steps_each))
        self._step_ppm[stepping_radios:] = 0

    def pattern_m(self, node: Ints, towards_m: Floats) -> Floats:
        """Return each antenna's bias in a direction: a sum of random waves over the sphere."""
        unit = towards_m / np.linalg.norm(towards_m, axis=1, keepdims=True)
        angle_rad = np.einsum("nwi,ni->nw", self._wave_vector[node], unit)
        angle_rad += self._wave_phase_rad[node]
        amplitude_m = self._pattern_rms_m * np.sqrt(2 / _PATTERN_WAVES)
        return np.asarray(amplitude_m * np.cos(angle_rad).sum(axis=1))

    def is_on(self, node: Ints, time_s: Floats) -> Bools:
        on = np.ones(len(node), dtype=bool)
        for outage in self.outages:
            on &= (node != outage.node) | (time_s < outage.start_s) | (time_s > outage.end_s)
        return on

    def stamp(self, node: Ints, true_ticks: Ints, later_m: Floats) -> Ints:
        """Read counters `later_m` of light travel after an instant given in ideal ticks.

        The instant stays an integer, and only what the counter is ahead of it is a float.
        """
        radio = self._radio
        clock = np.zeros_like(node) if self._wired else node
        time_s = true_ticks / radio.tick_hz + later_m / radio.light_m_s
        # The wander is interpolated between the points of its grid.
        point, share = np.divmod(np.maximum(time_s, 0) / self._wander_step_s, 1)
        before_m = self._wander_m[clock, point.astype(int)]
        after_m = self._wander_m[clock, point.astype(int) + 1]
        gained_m = self._gained_s(clock, time_s) * radio.light_m_s
        ahead_m = later_m + gained_m + before_m + (after_m - before_m) * share
        ahead_ticks = np.rint(ahead_m / radio.tick_m + self._origin_fraction[clock])
        ticks = true_ticks + self._origin_ticks[clock] + ahead_ticks.astype(np.int64)
        for outage in self.outages:
            ticks[(clock == outage.node) & (time_s > outage.start_s)] += outage.jump_ticks
        return radio.wrapped(ticks)

    def _gained_s(self, clock: Ints, time_s: Floats) -> Floats:
        """Return the time that each clock has gained, which is the integral of its rate:

        offset + warm-up (1 - exp(-t / WARM_UP_S)) + the steps so far
        """
        warm_s = time_s + WARM_UP_S * np.expm1(-time_s / WARM_UP_S)
        gained_s = 1e-6 * (self.offset_ppm[clock] * time_s + self._warm_up_ppm[clock] * warm_s)
        since_step_s = np.maximum(time_s[:, None] - self._step_at_s[clock], 0)
        gained_s += 1e-6 * np.sum(self._step_ppm[clock] * since_step_s, axis=1)
        return np.asarray(gained_s)


def _reflections_m(scene: Scene, site: np.random.Generator) -> Floats:
    """Return what a reflection adds between each two anchors. Only links in use get one."""
    count = len(scene.anchors.ids)
    one, other = np.triu_indices(count, 1)
    in_use = scene.anchors.distance_m(one, other) <= scene.reach_m
    if scene.protocol not in ("mesh", "random"):
        in_use &= np.isin(one, scene.masters) | np.isin(other, scene.masters)
    chosen = site.permutation(np.flatnonzero(in_use))[: scene.reflected_links]
    excess_m = np.zeros((count, count))
    excess_m[one[chosen], other[chosen]] = site.uniform(*REFLECTION_M, len(chosen))
    return excess_m + excess_m.T


def _wander_m(scene: Scene, step_s: float, visit: np.random.Generator) -> Floats:
    """Return each clock's error on a grid of times, while its frequency does a random walk."""
    points = int((scene.duration_s + 1) / step_s) + 3  # some frames come after the scene's end
    kicks = visit.normal(size=(len(scene.anchors.ids), points))
    rate_m_s = np.cumsum(kicks, axis=1) * scene.wander * np.sqrt(step_s)
    return np.asarray(np.cumsum(rate_m_s, axis=1) * step_s)


def _outages(scene: Scene, visit: np.random.Generator) -> list[Outage]:
    """Return one outage of each kind."""
    count = len(scene.anchors.ids)
    first_jump_ticks, second_jump_ticks = visit.integers(1, MOST_JUMP_TICKS, 2).tolist()

    def outage(node: int, at_share: float, length_s: float, jump_ticks: int) -> Outage:
        start_s = at_share * scene.duration_s
        return Outage(node % count, start_s, start_s + length_s, jump_ticks)

    power_cut = outage(node=0, at_share=0.3, length_s=OUTAGE_S, jump_ticks=first_jump_ticks)
    restart = outage(node=2, at_share=0.55, length_s=RESTART_S, jump_ticks=second_jump_ticks)
    pause = outage(node=5, at_share=0.65, length_s=OUTAGE_S, jump_ticks=0)
    late_start = Outage(node=count - 1, start_s=-1.0, end_s=0.15 * scene.duration_s)
    return [power_cut, restart, pause, late_start]
