"""What happens to a signal between a tag and an anchor.

A constant that is a pair gives the two ends of a uniform distribution.
"""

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
# Each wall on a path makes it this much later, and it loses what any blocked path does. It is heard
# if it is then no weaker than a clear path of this length, or of the scene's reach if that is less.
WALL_M = (0.3, 1.0)
FAINTEST_M = 50.0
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
        late_m += _shadow_m(scene, tag, anchor, time_s, place_m, rng)
    return late_m


def through_walls(
    scene: Scene, one_m: Floats, other_m: Floats, rng: np.random.Generator
) -> tuple[Bools, Floats]:
    """Mark the signals that get through the walls on their paths, and return how late they are.

    Each wall has its own delay, which is the same on every visit and jitters as a spell's does.
    """
    count = len(one_m)
    late_m = np.zeros(count)
    if len(scene.walls) == 0:
        return np.ones(count, dtype=bool), late_m
    lost_db = np.zeros(count)
    delays_m = np.random.default_rng(0).uniform(*WALL_M, len(scene.walls))
    for delay_m, crosses in zip(delays_m, scene.walls.crossings(one_m, other_m), strict=True):
        lost_db[crosses] += rng.uniform(*BLOCKED_DB, np.count_nonzero(crosses))
        late_m[crosses] += delay_m
    reach_m = min(scene.reach_m, FAINTEST_M) * 10 ** (-lost_db / 20)
    gets_through = (late_m == 0) | (np.linalg.norm(one_m - other_m, axis=1) <= reach_m)
    return gets_through, late_m * rng.uniform(1 - SPELL_JITTER, 1 + SPELL_JITTER, count)


def by_power(
    scene: Scene, distance_m: Floats, blocked: Bools, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return each signal's logged power, and the bias that its true power gives its stamp."""
    count = len(blocked)
    if not scene.power:
        return no_power(count), np.zeros(count)
    power_dbm = POWER_DBM - 20 * np.log10(distance_m)  # as in free space
    power_dbm -= np.where(blocked, rng.uniform(*BLOCKED_DB, count), 0.0)
    logged_dbm = np.round(power_dbm + rng.normal(0, POWER_NOISE_DB, count), 1)
    return logged_dbm, EARLY_M_DB * (UNBIASED_DBM - power_dbm)


def _spells_m(scene: Scene, path: Ints, time_s: Floats, rng: np.random.Generator) -> Floats:
    """Return how late each signal is, if its path is clear and blocked by turns.

    The spells last for exponential times, and each blocked one has its own lateness.
    """
    mean_s = SPELL_S * np.array([1 / scene.spell_share - 1, 1])  # clear, and blocked
    cycle_s = mean_s.sum()
    cycles = int(4 * scene.duration_s / cycle_s) + 10  # far more than the scene will need
    order = order_by(path, time_s)
    late_m = np.zeros(len(path))
    for first, last in zip(*group_bounds(changes(path[order])), strict=True):
        rows = order[first : last + 1]
        # The spells begin before the scene does, so that a path may start out blocked.
        ends_s = np.cumsum(rng.exponential(np.tile(mean_s, cycles))) - 2 * cycle_s
        spell = np.searchsorted(ends_s, time_s[rows])
        late_in_cycle_m = rng.uniform(*SPELL_M, cycles + 1)
        is_blocked = spell % 2 == 1
        late_m[rows] = np.where(is_blocked, late_in_cycle_m[spell // 2], 0.0)
    return late_m * rng.uniform(1 - SPELL_JITTER, 1 + SPELL_JITTER, len(path))


def _shadow_m(
    scene: Scene, tag: Ints, anchor: Ints, time_s: Floats, place_m: Floats, rng: np.random.Generator
) -> Floats:
    """Return how late each signal is, if a wearer who turns steadily blocks the anchors behind."""
    towards_m = scene.anchors.position_m[anchor] - place_m
    bearing_rad = np.arctan2(towards_m[:, 1], towards_m[:, 0])
    turn_rad_s = rng.uniform(*TURN_RAD_S, scene.tags) * rng.choice([-1, 1], scene.tags)
    start_rad = rng.uniform(0, 2 * np.pi, scene.tags)
    back_rad = start_rad[tag] + turn_rad_s[tag] * time_s
    is_behind = np.cos(bearing_rad - back_rad) > np.cos(SHADOW_RAD / 2)
    return np.where(is_behind, rng.uniform(*SHADOW_M, len(tag)), 0.0)
