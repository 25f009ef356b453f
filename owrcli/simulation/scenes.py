"""What a simulated site is made of, and the named scenes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, Literal

import numpy as np

from owrcli.common import allowed
from owrcli.common.radio import RADIOS, Radio, choose_radio
from owrcli.common.text import listing
from owrcli.errors import OptionError, OwrError
from owrcli.formats.anchors import Anchors
from owrcli.formats.walls import Walls

# The RMS bandwidth of a flat pulse that fills the UWB band, 3.1 to 10.6 GHz.
RMS_BANDWIDTH_HZ = 7.5e9 / math.sqrt(12)


@dataclass(frozen=True)
class Scene:
    """A site, its radios and what goes wrong there. The defaults are a healthy office."""

    summary: str
    anchors: Anchors
    radio: Radio = RADIOS["dw1000"]
    duration_s: float = 40.0
    # What anchors send to each other. Wired ones share a clock, and silent ones only answer tags.
    protocol: Literal["mesh", "random", "master", "paper", "wired", "silent"] = "mesh"
    frame_interval_s: float = 0.1
    masters: tuple[int, ...] = (0,)  # the anchors that send, under the master protocol
    reach_m: float = math.inf  # no signal carries further
    storey_m: float | None = None  # tags take the floors in turn, and no signal crosses one
    walls: Walls = field(default_factory=Walls)
    area_m: tuple[float, ...] | None = None  # x0, y0, x1, y1 of the walks; else among the anchors
    tags: int = 4
    # Tags blink, listen to the anchors' frames or do both; or they range to each anchor, by poll,
    # response and final, a poll and two replies, a poll and one, or a broadcast poll and final.
    tags_do: Literal[
        "blink", "listen", "both", "double-sided", "two replies", "single-sided", "broadcast"
    ] = "blink"
    tag_counter_bits: int | None = None  # where it is not the anchors'
    tag_restarts: bool = False  # the first tag does, halfway through
    reply_s: tuple[float, float] = (0.0005, 0.003)  # the anchor's, and then the tag's
    blink_interval_s: float = 0.1  # also of rounds of ranging
    # Smooth loops; straight legs with sharp turns and pauses; or a new point for each blink.
    motion: Literal["loops", "legs", "random"] = "loops"
    tag_height_m: tuple[float, float] = (0.8, 1.8)  # the lowest and the highest
    height_m: float | None = None  # a z that all tags keep instead
    noise_m: float = 0.03  # the sigma of each receive stamp
    offset_ppm: float = 20.0  # the clocks are spread evenly, up to this far either way
    warm_up_ppm: float = 1.5  # the most that an offset changes as its crystal warms up
    wander: float = 0.1  # random walk of frequency, in m/s^1.5
    steps: tuple[int, int, float] = (0, 0, 0.0)  # so many anchors step so often, by so many ppm
    delay_m: tuple[float, float] = (0.0, 0.25)  # each radio's is drawn between these
    reflected_links: int = 0
    blocked_share: float = 0.0  # blinks in which one anchor hears only a reflection
    spell_share: float = 0.0  # of the time that each path is blocked, in spells
    body_shadow: bool = False  # the wearer blocks the anchors behind a turning sector
    pattern_m: float = 0.0  # the RMS of each anchor's bias by direction
    power: bool = False  # it is logged, and strong signals are stamped early
    blink_loss: float | None = None  # where it is not `loss`
    outages: bool = False  # some anchors restart, pause or join late
    bumped_m: tuple[float, float, float] = (0, 0, 0)  # the third anchor moves so, 60% of the way in
    loss: float = 0.03  # the share of receptions that are missed
    repeats: float = 0.0  # the share of rows that are logged twice
    zero_stamps: float = 0.0  # the share of stamps that are logged as 0
    host_lag_s: float = 0.02  # the longest that a row takes to reach the host
    has_time: bool = True  # the log has a time column


def noise_at_snr_m(snr_db: float, radio: Radio) -> float:
    """Return the Cramer-Rao bound on an arrival time, c / (2 pi B sqrt(SNR)), in metres."""
    return radio.light_m_s / (2 * math.pi * RMS_BANDWIDTH_HZ * math.pow(10, snr_db / 20))


def _named(points: list[tuple[float, ...]]) -> Anchors:
    """Return anchors A1, A2 and so on at these points."""
    return Anchors([f"A{n}" for n in range(1, len(points) + 1)], np.array(points, dtype=float))


def hall(columns: int, rows: int) -> Anchors:
    """Return anchors on a grid of 8.3 by 15 m, low and high by turns."""
    points: list[tuple[float, ...]] = []
    for column, row in product(range(columns), range(rows)):
        height_m = 0.5 if (column + row) % 2 == 0 else 5.5
        points.append((round(column * 100 / 12, 3), row * 15.0, height_m))
    return _named(points)


_BOX = _named([(x, y, z) for z, x, y in product((0.2, 3.0), (0.0, 10.0), (0.0, 10.0))])
_PAPER_ROOM = _named([(0, 0, 3), (10, 0, 3), (10, 10, 3), (0, 10, 3), (5, 5, 0)])
_CEILING = _named([(x, y, 3.0) for x, y in product((0.0, 6.0, 12.0), (0.0, 8.0))])

_ROOM = _named(
    [
        (0, 0, 0.4),
        (11, 0.3, 2.8),
        (11.2, 9, 0.3),
        (0.2, 9.2, 2.9),
        (5.6, -0.2, 2.7),
        (11.6, 4.4, 1.3),
        (5.8, 9.5, 0.7),
        (-0.3, 4.6, 2.1),
    ]
)
_TWO_FLOORS = _named([(x, y, z) for z, x, y in product((2.8, 6.1), (0.0, 6.0, 12.0), (0.0, 8.0))])

_OFFICE = Scene("8 DW1000 anchors all-to-all, wandering clocks, delays, 4 walking tags", _BOX)
_WALKS = Scene(
    "an 11 x 9 m room; 2 tags walk, turn sharply and pause",
    _ROOM,
    duration_s=60.0,
    tags=2,
    motion="legs",
    tag_height_m=(1.0, 1.6),
)
_PAPER = Scene(
    "the paper's: 5 anchors, 64 GHz, exchanges, then blinks and reports; no noise",
    _PAPER_ROOM,
    radio=RADIOS["paper"],
    duration_s=22.0,
    protocol="paper",
    tags=1,
    blink_interval_s=0.01,
    motion="random",
    tag_height_m=(0.5, 2.5),
    noise_m=0.0,
    offset_ppm=40.0,
    warm_up_ppm=0.0,
    wander=0.0,
    delay_m=(0.0, 0.0),
    loss=0.0,
    host_lag_s=0.0,
)

SCENES = {
    "paper": _PAPER,
    "office": _OFFICE,
    "office-32bit": replace(
        _OFFICE,
        summary="office with 32-bit counters and frames every 20 ms",
        radio=choose_radio(counter_bits=32),
        frame_interval_s=0.02,
    ),
    "reflections": replace(_OFFICE, summary="office with 4 reflected links", reflected_links=4),
    "blocked": replace(
        _OFFICE, summary="office; half the blinks reach one anchor late", blocked_share=0.5
    ),
    "ceiling": replace(_OFFICE, summary="6 anchors on one ceiling", anchors=_CEILING),
    "hall": replace(
        _OFFICE,
        summary="a 100 m hall: 26 anchors, 22 m reach",
        anchors=hall(13, 2),
        reach_m=22.0,
        tags=8,
    ),
    "paper-wander": replace(
        _OFFICE,
        summary="the paper's protocol on the office's radios",
        protocol="paper",
        tags=1,
        blink_interval_s=0.05,
        duration_s=80.0,
    ),
    "master": replace(
        _OFFICE,
        summary="one master's beacons, with delays and 2 reflected links",
        protocol="master",
        frame_interval_s=0.15,
        reflected_links=2,
    ),
    "master-slow": replace(
        _OFFICE,
        summary="one master every 0.5 s, 10% loss, no time column",
        protocol="master",
        frame_interval_s=0.5,
        loss=0.1,
        has_time=False,
        duration_s=80.0,
    ),
    "restarts": replace(
        _OFFICE,
        summary="office with restarts and 25 s outages, the first anchor's too",
        outages=True,
        duration_s=120.0,
    ),
    "lossy": replace(
        _OFFICE,
        summary="office with 15% loss, 5% repeats, 1% zero stamps and 1.5 s host lag",
        loss=0.15,
        repeats=0.05,
        zero_stamps=0.01,
        host_lag_s=1.5,
    ),
    "room": _WALKS,
    "cluttered": replace(
        _WALKS, summary="room; each path is blocked a quarter of the time", spell_share=0.25
    ),
    "cluttered-power": replace(
        _WALKS,
        summary="cluttered, with power logged; strong signals are stamped early",
        spell_share=0.25,
        power=True,
    ),
    "patterns": replace(
        _WALKS,
        summary="room; each antenna's bias varies with direction, by 8 cm RMS",
        pattern_m=0.08,
        duration_s=120.0,
    ),
    "sparse": replace(_WALKS, summary="room; each anchor misses 55% of blinks", blink_loss=0.55),
    "body-shadow": replace(
        _OFFICE, summary="office; the wearer blocks a turning third of the room", body_shadow=True
    ),
    "two-floors": replace(
        _OFFICE,
        summary="ceiling anchors on two floors that do not hear each other",
        anchors=_TWO_FLOORS,
        storey_m=3.3,
    ),
    "downlink": replace(
        _WALKS,
        summary="room; anchors send at random, 25 times a second, and tags only listen",
        protocol="random",
        frame_interval_s=0.04,
        tags_do="listen",
    ),
    "ranging": replace(
        _WALKS,
        summary="room; tags do double-sided exchanges with each anchor, 10 rounds a second",
        protocol="silent",
        tags_do="double-sided",
    ),
    "wired": replace(
        _WALKS,
        summary="room; anchors share a cabled clock, with cable delays, and send nothing",
        protocol="wired",
        delay_m=(0.0, 20.0),
    ),
    "busy": replace(_OFFICE, summary="office with 100 tags for 300 s", tags=100, duration_s=300.0),
}


# What each grade of oscillator does. docs/own-system.md has the sources.
_OSCILLATORS: dict[str, dict[str, Any]] = {
    "crystal": {"offset_ppm": 20.0, "warm_up_ppm": 1.5, "wander": 0.1},
    "tcxo": {"offset_ppm": 0.5, "warm_up_ppm": 0.01, "wander": 0.01},
}


def choose_scene(name: str) -> Scene:
    if name not in SCENES:
        raise OwrError(f'There is no scene "{name}". Choose one of {", ".join(SCENES)}.')
    return SCENES[name]


def _masters(given: int | str | Sequence[str], anchors: Anchors) -> tuple[int, ...]:
    """Return the anchors that send, given their ids or how many of the first ones do."""
    if isinstance(given, str):
        given = int(given) if given.isdecimal() else [name for name in given.split(",") if name]
    if not isinstance(given, Sequence):
        return tuple(range(int(allowed.Interval(1, len(anchors.ids)).check("masters", given))))
    unknown = [name for name in allowed.names(given) if name not in anchors.ids]
    if unknown or not given:
        raise OptionError("masters", f"Give a number, or ids from {listing(anchors.ids)}.")
    return tuple(sorted({anchors.ids.index(name) for name in allowed.names(given)}))


def varied(scene: Scene, snr_db: float | None, oscillator: str | None, **changes: Any) -> Scene:
    """Return a scene with the changes that are not None. `snr_db` sets its noise."""
    if oscillator is not None:
        allowed.check_choice("oscillator", oscillator, allowed.OSCILLATORS)
        scene = replace(scene, **_OSCILLATORS[oscillator])
    allowed.BEACON_INTERVAL_S.check_optional("beacon_interval", changes.get("frame_interval_s"))
    if changes.get("masters") is not None:
        changes["masters"] = _masters(changes["masters"], changes.get("anchors") or scene.anchors)
        scene = replace(scene, protocol="master")
    if changes.get("frame_interval_s") is not None and scene.protocol in (
        "paper",
        "wired",
        "silent",
    ):
        raise OwrError(
            "This scene's anchors send no beacons. Give --masters too, or another scene."
        )
    durations = allowed.PAPER_DURATION_S if scene.protocol == "paper" else allowed.DURATION_S
    durations.check_optional("duration", changes.get("duration_s"))
    allowed.TAG_COUNT.check_optional("tags", changes.get("tags"))
    allowed.UPPER_LIMIT.check_optional("reach", changes.get("reach_m"))
    allowed.OFFSET_PPM.check_optional("offset_ppm", changes.get("offset_ppm"))
    allowed.COORDINATE_M.check_optional("height", changes.get("height_m"))
    allowed.SNR_DB.check_optional("snr", snr_db)
    changes["area_m"] = allowed.area_m(changes.get("area_m"))
    changes["noise_m"] = None if snr_db is None else noise_at_snr_m(snr_db, scene.radio)
    return replace(scene, **{name: value for name, value in changes.items() if value is not None})
