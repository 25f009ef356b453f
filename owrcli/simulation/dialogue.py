"""Tags with clocks of their own: they stamp the anchors' frames, or exchange frames with them."""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints, concatenate, take
from owrcli.formats.anchors import Anchors
from owrcli.recording.log.rows import Rows
from owrcli.simulation import traffic
from owrcli.simulation.hardware import MOST_JUMP_TICKS, RESTART_S, Hardware, Outage
from owrcli.simulation.paths import by_power, lateness_m, through_walls
from owrcli.simulation.scenes import Scene
from owrcli.simulation.traffic import Sends

# These tags' truth is a track, with a row this often.
TRUTH_INTERVAL_S = 0.02


@dataclass(frozen=True)
class Legs:
    """Frames between tags and anchors: one row for each frame and each radio that it is for."""

    time_s: Floats
    tag: Ints
    anchor: Ints
    to_tag: Bools  # the anchor sends it, and not the tag
    seq: Ints


def tag_hardware(scene: Scene, site: np.random.Generator, visit: np.random.Generator) -> Hardware:
    """Return the tags' radios. They are drawn as the anchors of a scene with no links."""
    as_anchors = replace(
        scene,
        anchors=Anchors([str(n) for n in range(scene.tags)], np.zeros((scene.tags, 3))),
        radio=replace(scene.radio, counter_bits=scene.tag_counter_bits or scene.radio.counter_bits),
        protocol="silent",
        outages=False,
        reflected_links=0,
    )
    hardware = Hardware(as_anchors, site, visit)
    if scene.tag_restarts:
        middle_s = scene.duration_s / 2
        jump_ticks = int(visit.integers(1, MOST_JUMP_TICKS))
        hardware.outages = [
            Outage(node=0, start_s=middle_s, end_s=middle_s + RESTART_S, jump_ticks=jump_ticks)
        ]
    return hardware


def true_track(scene: Scene, walk_seed: int) -> traffic.TagPlaces:
    """Return where each tag was, at even steps of time. `hear` needs the same seed."""
    steps = round(scene.duration_s / TRUTH_INTERVAL_S) + 1
    step, tag = np.divmod(np.arange(steps * scene.tags), scene.tags)
    time_s = step * TRUTH_INTERVAL_S
    position_m = traffic.positions_m(scene, tag, time_s, np.random.default_rng(walk_seed))
    return traffic.TagPlaces(tag=tag, time_s=time_s, position_m=position_m)


def legs(scene: Scene, frames: Sends, rounds: Sends) -> Legs:
    """Return all that passes between tags and anchors.

    `frames` are the anchors' own. `rounds` has the times at which tags blink, or begin to range.
    """
    parts = _legs_of_rounds(scene, rounds)
    if scene.tags_do in ("listen", "both"):
        frames, tag = _repeated(frames, scene.tags)
        overheard = Legs(
            time_s=frames.time_s,
            tag=tag,
            anchor=frames.sender,
            to_tag=np.ones(len(tag), dtype=bool),
            seq=frames.seq,
        )
        parts.append(overheard)
    return concatenate(parts)


def _legs_of_rounds(scene: Scene, rounds: Sends) -> list[Legs]:
    """Return the rounds' first frames for each anchor, then their second frames, and so on."""
    if scene.tags_do == "listen":
        return []
    count = len(scene.anchors.ids)
    anchor_reply_s, tag_reply_s = scene.reply_s
    rounds, anchor = _repeated(rounds, count)

    def leg(after_s: Floats | float, to_tag: bool) -> Legs:
        return Legs(
            time_s=rounds.time_s + after_s,
            tag=rounds.sender,
            anchor=anchor,
            to_tag=np.full(len(anchor), to_tag),
            seq=rounds.seq,
        )

    if scene.tags_do == "both":
        return [leg(0.0, to_tag=False)]  # the blink
    if scene.tags_do == "broadcast":
        poll = leg(0.0, to_tag=False)
        response = leg((anchor + 1) * anchor_reply_s, to_tag=True)
        final = leg(count * anchor_reply_s + tag_reply_s, to_tag=False)
        return [poll, response, final]
    # The anchors' turns are spread evenly over the round.
    turn_s = anchor * scene.blink_interval_s / count
    poll = leg(turn_s, to_tag=False)
    response = leg(turn_s + anchor_reply_s, to_tag=True)
    if scene.tags_do == "single-sided":
        return [poll, response]
    third = leg(turn_s + anchor_reply_s + tag_reply_s, to_tag=scene.tags_do == "two replies")
    return [poll, response, third]


def _repeated(sends: Sends, count: int) -> tuple[Sends, Ints]:
    """Return each transmission once for each of `count` other radios, and those radios' numbers."""
    send, other = np.divmod(np.arange(len(sends.sender) * count), count)
    return take(sends, send), other


def hear(
    scene: Scene,
    anchors: Hardware,
    tags: Hardware,
    sent: Legs,
    walk_seed: int,
    rng: np.random.Generator,
) -> Rows:
    """Return a row of the log for each leg that arrives, with the stamps of both its ends."""
    place_m = traffic.positions_m(scene, sent.tag, sent.time_s, np.random.default_rng(walk_seed))
    towards_m = place_m - traffic.anchors_m(scene, sent.anchor, sent.time_s)
    path_m = np.linalg.norm(towards_m, axis=1)
    heard = (path_m <= scene.reach_m) & (rng.random(len(path_m)) >= scene.loss)
    heard &= anchors.is_on(sent.anchor, sent.time_s) & tags.is_on(sent.tag, sent.time_s)
    heard &= sent.time_s <= scene.duration_s
    gets_through, late_m = through_walls(scene, place_m, place_m - towards_m, rng)
    heard &= gets_through
    late_m += lateness_m(scene, sent.tag, sent.anchor, sent.time_s, place_m, rng)
    power_dbm, bias_m = by_power(scene, path_m, late_m > 0, rng)
    path_m += late_m + bias_m + anchors.pattern_m(sent.anchor, towards_m)
    path_m += rng.normal(0, scene.noise_m, len(path_m))

    sent = take(sent, heard)
    path_m = path_m[heard]
    sent_ticks = scene.radio.to_ticks(sent.time_s)

    def stamps(radios: Hardware, node: Ints, receives: Bools) -> Ints:
        # A frame is stamped before it leaves one antenna, and after it reaches the other.
        delay_m = radios.delay_m[node]
        return radios.stamp(node, sent_ticks, np.where(receives, path_m + delay_m, -delay_m))

    tag_ticks = stamps(tags, sent.tag, receives=sent.to_tag)
    anchor_ticks = stamps(anchors, sent.anchor, receives=~sent.to_tag)
    tag_code = len(scene.anchors.ids) + sent.tag
    return Rows(
        time=sent.time_s,
        sender=np.where(sent.to_tag, sent.anchor, tag_code),
        receiver=np.where(sent.to_tag, tag_code, sent.anchor),
        seq=sent.seq,
        tx=np.where(sent.to_tag, anchor_ticks, tag_ticks),
        rx=np.where(sent.to_tag, tag_ticks, anchor_ticks),
        power=power_dbm[heard],
    )
