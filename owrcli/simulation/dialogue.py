"""Tags with clocks of their own: they stamp the anchors' frames, or exchange frames with them."""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints, concatenate, take
from owrcli.formats.anchors import Anchors
from owrcli.recording.log.rows import Rows
from owrcli.simulation import traffic
from owrcli.simulation.hardware import Hardware, Outage
from owrcli.simulation.paths import by_power, lateness_m
from owrcli.simulation.scenes import Scene
from owrcli.simulation.traffic import Sends

TRUTH_INTERVAL_S = 0.02


@dataclass(frozen=True)
class Legs:
    """One row for each frame and each radio that it is meant for. `down` is towards the tag."""

    time_s: Floats
    tag: Ints
    anchor: Ints
    down: Bools
    seq: Ints


def tag_hardware(scene: Scene, site: np.random.Generator, visit: np.random.Generator) -> Hardware:
    radio = replace(scene.radio, counter_bits=scene.tag_counter_bits or scene.radio.counter_bits)
    tags = Anchors([str(n) for n in range(scene.tags)], np.zeros((scene.tags, 3)))
    own = replace(scene, anchors=tags, radio=radio, protocol="silent", outages=False)
    hardware = Hardware(replace(own, reflected_links=0), site, visit)
    if scene.tag_restarts:
        middle_s = scene.duration_s / 2
        hardware.outages = [Outage(0, middle_s, middle_s + 0.3, int(visit.integers(1, 1 << 39)))]
    return hardware


def true_track(scene: Scene, path_seed: int) -> tuple[Sends, Floats]:
    steps = round(scene.duration_s / TRUTH_INTERVAL_S) + 1
    step, tag = np.divmod(np.arange(steps * scene.tags), scene.tags)
    sends = Sends(step * TRUTH_INTERVAL_S, tag, step, tag)
    return sends, traffic.positions_m(scene, sends, np.random.default_rng(path_seed))


def _with_each(sends: Sends, count: int) -> tuple[Sends, Ints]:
    send, other = np.divmod(np.arange(len(sends.sender) * count), count)
    return take(sends, send), other


def legs(scene: Scene, frames: Sends, rounds: Sends) -> Legs:
    """`rounds` has the times at which tags blink, or begin to range."""
    count, (answer_s, final_s) = len(scene.anchors.ids), scene.reply_s
    rounds, anchor = _with_each(rounds, count)
    turn_s = anchor * scene.blink_interval_s / count
    # Each frame of a round: how long after its beginning, and whether it is the anchor's.
    steps: list[tuple[Floats | float, bool]] = []
    if scene.tags_do == "both":
        steps = [(0.0, False)]
    elif scene.tags_do == "broadcast":
        steps = [(0.0, False), ((anchor + 1) * answer_s, True), (count * answer_s + final_s, False)]
    elif scene.tags_do != "listen":
        steps = [(turn_s, False), (turn_s + answer_s, True)]
        if scene.tags_do != "single-sided":
            steps.append((turn_s + answer_s + final_s, scene.tags_do == "two replies"))
    found = [
        Legs(rounds.time_s + after_s, rounds.sender, anchor, np.full(len(anchor), down), rounds.seq)
        for after_s, down in steps
    ]
    if scene.tags_do in ("listen", "both"):
        frames, tag = _with_each(frames, scene.tags)
        found.append(Legs(frames.time_s, tag, frames.sender, tag >= 0, frames.seq))
    return concatenate(found)


def hear(
    scene: Scene,
    anchors: Hardware,
    tags: Hardware,
    sent: Legs,
    path_seed: int,
    rng: np.random.Generator,
) -> Rows:
    sends = Sends(sent.time_s, sent.tag, sent.seq, sent.anchor)
    place_m = traffic.positions_m(scene, sends, np.random.default_rng(path_seed))
    towards_m = place_m - traffic.anchors_m(scene, sent.anchor, sent.time_s)
    path_m = np.linalg.norm(towards_m, axis=1)
    heard = (path_m <= scene.reach_m) & (rng.random(len(path_m)) >= scene.loss)
    heard &= anchors.is_on(sent.anchor, sent.time_s) & tags.is_on(sent.tag, sent.time_s)
    heard &= sent.time_s <= scene.duration_s
    late_m = lateness_m(scene, sent.tag, sent.anchor, sent.time_s, place_m, rng)
    power_dbm, bias_m = by_power(scene, path_m, late_m > 0, rng)
    path_m += late_m + bias_m + anchors.pattern_m(sent.anchor, towards_m)
    path_m += rng.normal(0, scene.noise_m, len(path_m))
    sent, path_m = take(sent, heard), path_m[heard]
    ticks = scene.radio.to_ticks(sent.time_s)

    def stamps(radios: Hardware, node: Ints, hears: Bools) -> Ints:
        delay_m = radios.delay_m[node]
        return radios.stamp(node, ticks, np.where(hears, path_m + delay_m, -delay_m))

    own, other = stamps(tags, sent.tag, sent.down), stamps(anchors, sent.anchor, ~sent.down)
    tag = len(scene.anchors.ids) + sent.tag
    sender, receiver, tx, rx = np.where(
        sent.down, [sent.anchor, tag, other, own], [tag, sent.anchor, own, other]
    )
    return Rows(sent.time_s, sender, receiver, sent.seq, tx, rx, power_dbm[heard])
