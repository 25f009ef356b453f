"""Who sends when, and where the tags and anchors are."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Floats, Ints, concatenate
from owrcli.common.limits import HIGHEST_ROOF_M
from owrcli.formats.arrow import MISSING
from owrcli.simulation.scenes import Scene

# The addressee of a broadcast.
EVERYONE = MISSING
# Sequence numbers wrap after one byte.
SEQ_BITS = 8
# The paper's protocol calibrates for this long before the first blink.
EXCHANGES_S = 2.0
# Its anchors answer after this long.
REPLY_S = 1e-3
# Under the other protocols, tags wait this long for the first frames, or a tenth of a short scene.
_LEAD_S = 0.5

# The usual speed of a walk.
WALK_M_S = 1.0
# The share of the site's width that tags keep from each wall.
WALL_GAP = 0.05
# The floor is taken to be no further than this below the lowest anchor.
_HIGHEST_CEILING_M = 3
# A loop's top speed along x, y and z: as shares of the usual, and the range of a random factor.
_LOOP_SPEED_SHARES = (1, 1, 0.1)
_LOOP_SPEED_FACTORS = (0.7, 1.3)
# A narrower loop takes as long as one of this radius.
_LEAST_LOOP_RADIUS_M = 0.5
# A walk of straight legs: the range of the factor on each leg's speed, how long a turn takes, and
# how often and how long the tag pauses.
_LEG_SPEED_FACTORS = (0.6, 1.6)
TURN_S = 0.5
PAUSE_SHARE = 0.4
PAUSE_S = (1.0, 4.0)
# Such a walk is worked out on a grid of this step, and interpolated.
_WALK_STEP_S = 0.02
# The anchor that is bumped, and after what share of the scene.
_BUMPED_ANCHOR = 2
_BUMPED_AFTER = 0.6


@dataclass(frozen=True)
class Sends:
    """One row a transmission. `sender` counts anchors for frames and tags for blinks."""

    time_s: Floats
    sender: Ints
    seq: Ints
    to: Ints  # the anchor that it is for, or EVERYONE


@dataclass(frozen=True)
class TagPlaces:
    """Where tags really were: the rows of the truth."""

    tag: Ints
    time_s: Floats
    position_m: Floats
    seq: Ints | None = None  # if each row is a blink


def blinks(scene: Scene, rng: np.random.Generator) -> Sends:
    """Return the times at which each tag blinks, or begins a round. Each has its own phase."""
    if scene.protocol == "paper":
        lead_s = EXCHANGES_S
        phase = rng.uniform(0.1, 0.2, scene.tags)
    else:
        lead_s = min(_LEAD_S, scene.duration_s / 10)
        phase = rng.uniform(0.1, 1, scene.tags)
    start_s = lead_s + phase * scene.blink_interval_s
    return _periodic(start_s, scene.blink_interval_s, scene.duration_s)


def frames(scene: Scene, blink_times_s: Floats, rng: np.random.Generator) -> Sends:
    """Return the frames that the anchors send to each other."""
    count = len(scene.anchors.ids)
    if scene.protocol == "paper":
        return _paper_frames(count, blink_times_s)
    senders = {"master": len(scene.masters), "wired": 0, "silent": 0}.get(scene.protocol, count)
    slots_s = np.arange(senders) * scene.frame_interval_s / max(senders, 1)
    sends = _periodic(slots_s, scene.frame_interval_s, scene.duration_s)
    if scene.protocol == "master":
        sends.sender[:] = np.array(scene.masters)[sends.sender]
    if scene.protocol == "random":
        sends.time_s[:] += rng.uniform(0, scene.frame_interval_s, len(sends.time_s))
    return sends


def _periodic(start_s: Floats, interval_s: float, end_s: float) -> Sends:
    """Return the broadcasts of senders that each keep a steady beat from their own `start_s`."""
    beats = np.arange(int(end_s / interval_s) + 1)
    time_s = start_s[:, None] + beats * interval_s
    sender, beat = np.nonzero(time_s < end_s)
    return Sends(
        time_s=time_s[sender, beat],
        sender=sender,
        seq=beat % (1 << SEQ_BITS),
        to=np.full(len(beat), EVERYONE),
    )


def _paper_frames(count: int, blink_times_s: Floats) -> Sends:
    """Return the frames of the paper's Figures 2 and 3.

    The first anchor makes exchanges with the others in turn. Later they report to it after each
    blink.
    """

    def unnumbered(time_s: Floats, sender: Ints, to: Ints) -> Sends:
        return Sends(time_s=time_s, sender=sender, seq=np.zeros_like(sender), to=to)

    starts_s = np.arange(0, EXCHANGES_S - 4 * REPLY_S, 10 * REPLY_S)
    partner = 1 + np.arange(len(starts_s)) % (count - 1)
    first = np.zeros_like(partner)
    exchanges = [
        unnumbered(starts_s, sender=first, to=partner),
        unnumbered(starts_s + REPLY_S, sender=partner, to=first),
        unnumbered(starts_s + 2 * REPLY_S, sender=first, to=partner),
    ]
    reports = [
        unnumbered(
            blink_times_s + anchor * REPLY_S,
            sender=np.full(len(blink_times_s), anchor),
            to=np.zeros(len(blink_times_s), dtype=int),
        )
        for anchor in range(1, count)
    ]
    sends = concatenate(exchanges + reports)
    for anchor in range(count):
        own = np.flatnonzero(sends.sender == anchor)
        sends.seq[own[np.argsort(sends.time_s[own])]] = np.arange(len(own)) % (1 << SEQ_BITS)
    return sends


def anchors_m(scene: Scene, anchor: Ints, time_s: Floats) -> Floats:
    """Return where those anchors really were at those times."""
    bumped = (anchor == _BUMPED_ANCHOR) & (time_s > _BUMPED_AFTER * scene.duration_s)
    move_m = np.where(bumped[:, None], scene.bumped_m, 0)
    return np.asarray(scene.anchors.position_m[anchor] + move_m)


def floor_of(scene: Scene, position_m: Floats) -> Ints:
    """Return the storey that each position is on, counting from 0."""
    if not scene.storey_m:
        return np.zeros(len(position_m), dtype=int)
    return np.asarray(np.abs(position_m[:, 2]) // scene.storey_m).astype(int)


def positions_m(scene: Scene, tag: Ints, time_s: Floats, rng: np.random.Generator) -> Floats:
    """Return where those tags were at those times.

    A walk depends only on the generator's state, so one seed gives one walk at whatever times.
    """
    middle_m, half_m = _walking_box_m(scene)
    if scene.storey_m:
        floors = floor_of(scene, scene.anchors.position_m).max() + 1
        middle_m = middle_m + np.outer(tag % floors, [0, 0, scene.storey_m])
    if scene.motion == "random":
        from_middle_m: Floats = half_m * rng.uniform(-1, 1, (len(time_s), 3))
    elif scene.motion == "legs":
        from_middle_m = _legs_m(scene, tag, time_s, half_m, rng)
    else:
        from_middle_m = _loops_m(scene, tag, time_s, half_m, rng)
    return np.asarray(middle_m + from_middle_m)


def _walking_box_m(scene: Scene) -> tuple[Floats, Floats]:
    """Return the middle of the box that the tags stay in, and half its size along each axis."""
    low_m = scene.anchors.position_m.min(axis=0)
    high_m = scene.anchors.position_m.max(axis=0)
    if scene.area_m is not None:
        low_m[:2], high_m[:2] = np.reshape(scene.area_m, (2, 2))
    # The floor is at z = 0, unless the anchors are below that or surveyed above sea level.
    floor_m = low_m[2] if low_m[2] < 0 else max(low_m[2] - _HIGHEST_CEILING_M, 0)
    is_planned = scene.area_m is not None or len(scene.walls) > 0
    if is_planned and 0 < low_m[2] < HIGHEST_ROOF_M:  # as owr plan has it
        floor_m = 0.0
    low_m[2], high_m[2] = np.add(floor_m, scene.tag_height_m)
    if scene.height_m is not None:
        low_m[2] = high_m[2] = scene.height_m
    half_m = (high_m - low_m) / 2
    half_m[:2] *= 1 - 2 * WALL_GAP
    return (low_m + high_m) / 2, half_m


def _loops_m(
    scene: Scene, tag: Ints, time_s: Floats, half_m: Floats, rng: np.random.Generator
) -> Floats:
    """Walk a Lissajous curve: a sine along each axis, with its own phase and speed."""
    speed_m_s = WALK_M_S * rng.uniform(*_LOOP_SPEED_FACTORS, (scene.tags, 3)) * _LOOP_SPEED_SHARES
    phase_rad = rng.uniform(0, 2 * np.pi, (scene.tags, 3))
    rate_rad_s = speed_m_s / np.maximum(half_m, _LEAST_LOOP_RADIUS_M)
    return np.asarray(half_m * np.sin(phase_rad[tag] + rate_rad_s[tag] * time_s[:, None]))


def _legs_m(
    scene: Scene, tag: Ints, time_s: Floats, half_m: Floats, rng: np.random.Generator
) -> Floats:
    """Walk from one random point to the next, with the corners rounded off over `TURN_S`."""
    grid_s = np.arange(-TURN_S, scene.duration_s + TURN_S, _WALK_STEP_S)
    turn_steps = round(TURN_S / _WALK_STEP_S)
    moving_average = np.full(turn_steps, 1 / turn_steps)
    position_m = np.zeros((len(time_s), 3))
    for walker in range(scene.tags):
        reached_s, corners_m = _corners(half_m, grid_s[-1], rng)
        own = tag == walker
        for axis in range(3):
            sharp_m = np.interp(grid_s, reached_s, corners_m[:, axis])
            rounded_m = np.convolve(sharp_m, moving_average, "same")
            position_m[own, axis] = np.interp(time_s[own], grid_s, rounded_m)
    return position_m


def _corners(half_m: Floats, end_s: float, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return when one tag reaches each corner of its walk, and where. A pause repeats a corner."""
    corners_m = [half_m * rng.uniform(-1, 1, 3)]
    reached_s = [-TURN_S]
    while reached_s[-1] < end_s:
        corners_m.append(half_m * rng.uniform(-1, 1, 3))
        length_m = float(np.linalg.norm(corners_m[-1] - corners_m[-2]))
        speed_m_s = WALK_M_S * rng.uniform(*_LEG_SPEED_FACTORS)
        reached_s.append(reached_s[-1] + length_m / speed_m_s)
        if rng.random() < PAUSE_SHARE:
            corners_m.append(corners_m[-1])
            reached_s.append(reached_s[-1] + rng.uniform(*PAUSE_S))
    return np.array(reached_s), np.array(corners_m)
