"""Who sends when, and where the tags are."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Floats, Ints, concatenate
from owrcli.formats.arrow import MISSING
from owrcli.simulation.scenes import Scene

EVERYONE = MISSING
EXCHANGES_S = 2.0  # the paper's protocol calibrates for this long before the first blink
REPLY_S = 1e-3
WALK_M_S = 1.0
WALL_GAP = 0.05  # the share of the site's width that tags keep from each wall
SEQ_BITS = 8
# A walk of straight legs: how long a turn takes, and how often and how long the tag pauses.
TURN_S = 0.5
PAUSE_SHARE = 0.4
PAUSE_S = (1.0, 4.0)
_PATH_STEP_S = 0.02
# The anchor that is bumped, and after what share of the scene.
_BUMPED_ANCHOR = 2
_BUMPED_AFTER = 0.6


@dataclass(frozen=True)
class Sends:
    """One row a transmission. `sender` counts anchors for frames and tags for blinks."""

    time_s: Floats
    sender: Ints
    seq: Ints
    to: Ints


def _periodic(start_s: Floats, interval_s: float, end_s: float, to: int = EVERYONE) -> Sends:
    turns = np.arange(int(end_s / interval_s) + 1)
    time_s = start_s[:, None] + turns * interval_s
    sender, turn = np.nonzero(time_s < end_s)
    return Sends(time_s[sender, turn], sender, turn % (1 << SEQ_BITS), np.full(len(turn), to))


def blinks(scene: Scene, rng: np.random.Generator) -> Sends:
    start_s = rng.uniform(0.1, 0.2 if scene.protocol == "paper" else 1, scene.tags)
    lead_s = EXCHANGES_S if scene.protocol == "paper" else min(0.5, scene.duration_s / 10)
    return _periodic(
        lead_s + start_s * scene.blink_interval_s, scene.blink_interval_s, scene.duration_s
    )


def frames(scene: Scene, blink_times_s: Floats, rng: np.random.Generator) -> Sends:
    count = len(scene.anchors.ids)
    if scene.protocol != "paper":
        senders = {"master": 1, "wired": 0, "silent": 0}.get(scene.protocol, count)
        slots_s = np.arange(senders) * scene.frame_interval_s / max(senders, 1)
        sends = _periodic(slots_s, scene.frame_interval_s, scene.duration_s)
        if scene.protocol == "random":
            sends.time_s[:] += rng.uniform(0, scene.frame_interval_s, len(sends.time_s))
        return sends
    # The paper's Figures 2 and 3: exchanges with the first anchor, then a report after each blink.
    starts_s = np.arange(0, EXCHANGES_S - 4 * REPLY_S, 10 * REPLY_S)
    partner = 1 + np.arange(len(starts_s)) % (count - 1)
    hub = np.zeros_like(partner)
    steps = [(hub, partner), (partner, hub), (hub, partner)]
    parts = [(starts_s + n * REPLY_S, sender, to) for n, (sender, to) in enumerate(steps)]
    hub = np.zeros(len(blink_times_s), dtype=int)
    parts += [(blink_times_s + n * REPLY_S, hub + n, hub) for n in range(1, count)]
    sends = concatenate([Sends(time_s, who, np.zeros_like(who), to) for time_s, who, to in parts])
    for anchor in range(count):
        own = np.flatnonzero(sends.sender == anchor)
        sends.seq[own[np.argsort(sends.time_s[own])]] = np.arange(len(own)) % (1 << SEQ_BITS)
    return sends


def positions_m(scene: Scene, sends: Sends, rng: np.random.Generator) -> Floats:
    """Return where each blink was sent from."""
    corners_m = scene.anchors.position_m
    low_m, high_m = corners_m.min(axis=0), corners_m.max(axis=0)
    floor_m = low_m[2] if low_m[2] < 0 else max(low_m[2] - 3, 0)  # for heights above sea level
    low_m[2], high_m[2] = floor_m + np.array(scene.tag_height_m)
    middle_m, half_m = (low_m + high_m) / 2, (high_m - low_m) / 2
    half_m[:2] *= 1 - 2 * WALL_GAP
    if scene.storey_m:
        floors = floor_of(scene, corners_m).max() + 1
        middle_m = middle_m + np.outer(sends.sender % floors, [0, 0, scene.storey_m])
    if scene.motion == "random":
        spot_m: Floats = middle_m + half_m * rng.uniform(-1, 1, (len(sends.time_s), 3))
        return spot_m
    if scene.motion == "legs":
        return np.asarray(middle_m + _legs_m(scene, sends, half_m, rng))
    speed_m_s = WALK_M_S * rng.uniform(0.7, 1.3, (scene.tags, 3)) * [1, 1, 0.1]
    phase = rng.uniform(0, 2 * np.pi, (scene.tags, 3))[sends.sender]
    turn_hz = (speed_m_s / np.maximum(half_m, 0.5))[sends.sender]
    walk_m: Floats = middle_m + half_m * np.sin(phase + turn_hz * sends.time_s[:, None])
    return walk_m


def anchors_m(scene: Scene, anchor: Ints, time_s: Floats) -> Floats:
    """Return where those anchors really were at those times."""
    moved = (anchor == _BUMPED_ANCHOR) & (time_s > _BUMPED_AFTER * scene.duration_s)
    return np.asarray(scene.anchors.position_m[anchor] + np.outer(moved, scene.bumped_m))


def floor_of(scene: Scene, position_m: Floats) -> Ints:
    return np.asarray(np.abs(position_m[:, 2]) // (scene.storey_m or np.inf)).astype(int)


def _legs_m(scene: Scene, sends: Sends, half_m: Floats, rng: np.random.Generator) -> Floats:
    """Walk from one random point to the next, with the corners rounded off over `TURN_S`."""
    time_s = np.arange(-TURN_S, scene.duration_s + TURN_S, _PATH_STEP_S)
    turn, found_m = np.ones(round(TURN_S / _PATH_STEP_S)), np.zeros((len(sends.time_s), 3))
    for tag in range(scene.tags):
        places_m, when_s = [half_m * rng.uniform(-1, 1, 3)], [-TURN_S]
        while when_s[-1] < time_s[-1]:
            places_m.append(half_m * rng.uniform(-1, 1, 3))
            length_m = float(np.linalg.norm(places_m[-1] - places_m[-2]))
            when_s.append(when_s[-1] + length_m / (WALK_M_S * rng.uniform(0.6, 1.6)))
            if rng.random() < PAUSE_SHARE:
                places_m.append(places_m[-1])
                when_s.append(when_s[-1] + rng.uniform(*PAUSE_S))
        own = sends.sender == tag
        for axis, corners_m in enumerate(np.transpose(places_m)):
            path_m = np.convolve(np.interp(time_s, when_s, corners_m), turn / len(turn), "same")
            found_m[own, axis] = np.interp(sends.time_s[own], time_s, path_m)
    return found_m
