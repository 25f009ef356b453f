"""What happens to a signal between a tag and an anchor."""

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints, changes, group_bounds, order_by
from owrcli.recording.log.rows import no_power
from owrcli.simulation.scenes import Scene

# A blocked spell's mean length, how late it makes a path, and by what share of that it jitters.
SPELL_S = 2.0
SPELL_M = (0.3, 2.0)
SPELL_JITTER = 0.25
# A body's shadow: its width, how late it makes each signal, and how fast the wearer turns.
SHADOW_RAD = 2 * np.pi / 3
SHADOW_M = (0.3, 1.0)
TURN_RAD_S = (0.1, 0.4)
# Power at a metre, what a blocked path loses, and the noise of its measurement.
POWER_DBM = -60.0
BLOCKED_DB = (4.0, 14.0)
POWER_NOISE_DB = 1.5
# A signal is stamped this much earlier for each dB above this power.
EARLY_M_DB = 0.012
UNBIASED_DBM = -76.0


def lateness_m(
    scene: Scene, tag: Ints, anchor: Ints, time_s: Floats, place_m: Floats, rng: np.random.Generator
) -> Floats:
    """Return how late each signal is, by spells and by the wearer's body."""
    late_m = np.zeros(len(tag))
    if scene.spell_share:
        late_m += _spells_m(scene, tag * len(scene.anchors.ids) + anchor, time_s, rng)
    if scene.body_shadow:
        x_m, y_m, _ = (scene.anchors.position_m[anchor] - place_m).T
        turn_rad_s = rng.uniform(*TURN_RAD_S, scene.tags) * rng.choice([-1, 1], scene.tags)
        back_rad = rng.uniform(0, 2 * np.pi, scene.tags)[tag] + turn_rad_s[tag] * time_s
        behind = np.cos(np.arctan2(y_m, x_m) - back_rad) > np.cos(SHADOW_RAD / 2)
        late_m += behind * rng.uniform(*SHADOW_M, len(tag))
    return late_m


def by_power(
    scene: Scene, distance_m: Floats, blocked: Bools, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return each signal's logged power, and the bias that its true power gives its stamp."""
    if not scene.power:
        return no_power(len(blocked)), np.zeros(len(blocked))
    power_dbm = POWER_DBM - 20 * np.log10(distance_m)
    power_dbm -= blocked * rng.uniform(*BLOCKED_DB, len(blocked))
    logged_dbm = np.round(power_dbm + rng.normal(0, POWER_NOISE_DB, len(blocked)), 1)
    return logged_dbm, EARLY_M_DB * (UNBIASED_DBM - power_dbm)


def _spells_m(scene: Scene, path: Ints, time_s: Floats, rng: np.random.Generator) -> Floats:
    """Each path is clear and blocked by turns, for exponential times."""
    mean_s = SPELL_S * np.array([1 / scene.spell_share - 1, 1])
    spells, order = int(4 * scene.duration_s / mean_s.sum()) + 10, order_by(path, time_s)
    late_m = np.zeros(len(path))
    for head, tail in zip(*group_bounds(changes(path[order])), strict=True):
        ends_s = np.cumsum(rng.exponential(np.tile(mean_s, spells))) - 2 * mean_s.sum()
        rows = order[head : tail + 1]
        spell, blocked = np.divmod(np.searchsorted(ends_s, time_s[rows]), 2)
        late_m[rows] = blocked * rng.uniform(*SPELL_M, spells + 1)[spell]
    return late_m * rng.uniform(1 - SPELL_JITTER, 1 + SPELL_JITTER, len(path))
