"""Play a scene: carry each transmission to the anchors that hear it, and log it as a host would."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.common.arrays import Bools, Floats, Ints, concatenate, ranges, take
from owrcli.errors import OwrError
from owrcli.formats.arrow import MISSING, from_codes, from_floats, from_ints
from owrcli.recording.log.rows import Rows, no_power
from owrcli.simulation import dialogue, traffic
from owrcli.simulation.hardware import REFLECTION_M, Hardware
from owrcli.simulation.paths import by_power, lateness_m
from owrcli.simulation.scenes import Scene

EPOCH_S = 1_760_000_000.0
# A simulation is held in memory whole, at about 200 bytes a row.
MAX_ROWS = 50_000_000


@dataclass(frozen=True)
class IdealArrivals:
    """Each logged blink reception as perfect clocks would time it. `blink` is its truth row."""

    blink: Ints
    anchor: Ints
    range_m: Floats
    blocked: Bools


@dataclass(frozen=True)
class Simulation:
    """The three tables that `owr simulate` writes, and the answers behind them."""

    anchors: Any
    log: Any
    truth: Any
    hardware: Hardware
    ideal: IdealArrivals | None  # for tags that blink
    tag_hardware: Hardware | None  # for the others


def play(scene: Scene, seed: int, site_seed: int | None = None) -> Simulation:
    _check_size(scene)
    rng = np.random.default_rng([seed, 0])
    site = np.random.default_rng([seed if site_seed is None else site_seed, 1])
    hardware = Hardware(scene, site, rng)
    blinks = traffic.blinks(scene, rng)
    blinks = take(blinks, np.argsort(blinks.time_s))
    tag_radios, ideal = None, None
    if scene.tags_do == "blink":
        known, position_m = blinks, traffic.positions_m(scene, blinks, rng)
        tag_rows, ideal = _hear_blinks(scene, hardware, blinks, position_m, rng)
        frames = traffic.frames(scene, blinks.time_s, rng)
    else:
        tag_radios, path_seed = dialogue.tag_hardware(scene, site, rng), int(rng.integers(1 << 32))
        known, position_m = dialogue.true_track(scene, path_seed)
        frames = traffic.frames(scene, blinks.time_s, rng)
        legs = dialogue.legs(scene, frames, blinks)
        tag_rows = dialogue.hear(scene, hardware, tag_radios, legs, path_seed, rng)
    frame_rows = _hear_frames(scene, hardware, frames, rng)
    tags = [f"T{n}" for n in range(1, scene.tags + 1)]
    while set(tags) & set(scene.anchors.ids):
        tags = [f"tag-{name}" for name in tags]
    truth = {
        "tag": from_codes(known.sender, tags),
        **({"seq": known.seq} if ideal else {}),
        "time": known.time_s + (EPOCH_S if scene.has_time else 0),
    } | dict(zip("xyz", position_m.T, strict=True))
    log = _logged(scene, concatenate([frame_rows, tag_rows]), scene.anchors.ids + tags, rng)
    return Simulation(scene.anchors.table(), log, pa.table(truth), hardware, ideal, tag_radios)


def _check_size(scene: Scene) -> None:
    count = len(scene.anchors.ids)
    if count < 2:
        raise OwrError(f"{scene.anchors.file} has one anchor. A site needs two at least.")
    everyone = np.arange(count)
    links = (scene.anchors.distance_m(everyone[:, None], everyone) <= scene.reach_m).sum()
    per_s = links / scene.frame_interval_s + count * scene.tags / scene.blink_interval_s
    if scene.tags_do != "blink":
        per_s += count * scene.tags * (2 / scene.blink_interval_s + 1 / scene.frame_interval_s)
    if per_s * scene.duration_s > MAX_ROWS:
        raise OwrError(
            f"That would be about {per_s * scene.duration_s:,.0f} rows; the limit is "
            f"{MAX_ROWS:,}. Lower --duration, --tags or --reach."
        )


def _hear_frames(
    scene: Scene, hardware: Hardware, sends: traffic.Sends, rng: np.random.Generator
) -> Rows:
    everyone = np.arange(len(scene.anchors.ids))
    apart_m = scene.anchors.distance_m(everyone[:, None], everyone)
    floor = traffic.floor_of(scene, scene.anchors.position_m)
    in_reach = (apart_m <= scene.reach_m) & (everyone[:, None] != everyone)
    in_reach &= floor[:, None] == floor
    listeners, counts = np.nonzero(in_reach)[1], in_reach.sum(axis=1)
    send = np.repeat(np.arange(len(sends.sender)), counts[sends.sender])
    receiver = listeners[ranges((np.cumsum(counts) - counts)[sends.sender], counts[sends.sender])]
    sender, time_s, to = sends.sender[send], sends.time_s[send], sends.to[send]
    heard = ((to == traffic.EVERYONE) | (to == receiver)) & (rng.random(len(send)) >= scene.loss)
    heard &= hardware.is_on(sender, time_s) & hardware.is_on(receiver, time_s)
    send, sender, receiver = send[heard], sender[heard], receiver[heard]

    sent_ticks = scene.radio.to_ticks(sends.time_s)
    # A frame that tags hear too must have the one send stamp.
    late_m = rng.random(len(sent_ticks)) * scene.radio.tick_m * (scene.tags_do == "blink")
    tx = hardware.stamp(sends.sender, sent_ticks, late_m - hardware.delay_m[sends.sender])
    ends_m = [traffic.anchors_m(scene, end, sends.time_s[send]) for end in (sender, receiver)]
    path_m = np.linalg.norm(ends_m[0] - ends_m[1], axis=1) + hardware.excess_m[sender, receiver]
    path_m += hardware.delay_m[receiver]
    path_m += late_m[send] + rng.normal(0, scene.noise_m, len(send))
    rx = hardware.stamp(receiver, sent_ticks[send], path_m)
    if scene.protocol != "master":
        return Rows(
            sends.time_s[send], sender, receiver, sends.seq[send], tx[send], rx, no_power(len(rx))
        )
    # A master's beacon does not carry its stamp: the master logs that itself.
    nothing = np.full(len(tx), MISSING)
    own = Rows(sends.time_s, sends.sender, nothing, sends.seq, tx, nothing, no_power(len(tx)))
    beacons = Rows(
        sends.time_s[send], sender, receiver, sends.seq[send], nothing[send], rx, no_power(len(rx))
    )
    return concatenate([beacons, take(own, hardware.is_on(sends.sender, sends.time_s))])


def _hear_blinks(
    scene: Scene,
    hardware: Hardware,
    sends: traffic.Sends,
    position_m: Floats,
    rng: np.random.Generator,
) -> tuple[Rows, IdealArrivals]:
    count, blinks = len(scene.anchors.ids), len(position_m)
    apart_m = np.stack([np.linalg.norm(position_m - at, axis=1) for at in scene.anchors.position_m])
    in_reach = apart_m <= scene.reach_m
    floor = traffic.floor_of(scene, scene.anchors.position_m)
    in_reach &= floor[:, None] == traffic.floor_of(scene, position_m)
    loss = scene.loss if scene.blink_loss is None else scene.blink_loss
    blink, anchor = np.nonzero(in_reach.T & (rng.random((blinks, count)) >= loss))
    on = hardware.is_on(anchor, sends.time_s[blink])
    blink, anchor = blink[on], anchor[on]
    shaded = np.where(rng.random(blinks) < scene.blocked_share, rng.integers(0, count, blinks), -1)
    blocked = shaded[blink] == anchor
    towards_m = position_m[blink] - traffic.anchors_m(scene, anchor, sends.time_s[blink])
    range_m = np.linalg.norm(towards_m, axis=1) + rng.normal(0, scene.noise_m, len(blink))
    range_m += blocked * rng.uniform(*REFLECTION_M, len(blink))
    path = (sends.sender[blink], anchor, sends.time_s[blink], position_m[blink])
    range_m += (spell_m := lateness_m(scene, *path, rng))
    blocked |= spell_m > 0
    power_dbm, bias_m = by_power(scene, apart_m[anchor, blink], blocked, rng)
    range_m += bias_m
    if scene.pattern_m:
        range_m += hardware.pattern_m(anchor, towards_m)
    late_m = rng.random(blinks)[blink] * scene.radio.tick_m + hardware.delay_m[anchor]
    rx = hardware.stamp(anchor, scene.radio.to_ticks(sends.time_s)[blink], range_m + late_m)
    lost = rng.random(len(rx)) < scene.zero_stamps
    rx[lost] = 0
    nothing = np.full(len(rx), MISSING)
    rows = Rows(
        sends.time_s[blink],
        count + sends.sender[blink],
        anchor,
        sends.seq[blink],
        nothing,
        rx,
        power_dbm,
    )
    rounding_m = rng.uniform(-0.5, 0.5, len(rx)) * scene.radio.tick_m
    return rows, take(IdealArrivals(blink, anchor, range_m + rounding_m, blocked), ~lost)


def _logged(scene: Scene, rows: Rows, names: list[str], rng: np.random.Generator) -> Any:
    is_frame = rows.sender < len(scene.anchors.ids)
    for ticks in (rows.tx, rows.rx):
        ticks[is_frame & (ticks != MISSING) & (rng.random(len(ticks)) < scene.zero_stamps)] = 0
    source = np.repeat(np.arange(len(is_frame)), 1 + (rng.random(len(is_frame)) < scene.repeats))
    time_s = rows.time[source] + rng.uniform(0, scene.host_lag_s, len(source))
    order = np.argsort(time_s, kind="stable")
    rows = take(rows, source[order])
    columns = {
        "time": EPOCH_S + np.ceil(time_s[order] * 1e4) / 1e4,
        "sender": from_codes(rows.sender, names),
        "receiver": from_codes(rows.receiver, names),
        "seq": rows.seq,
        "tx_ticks": from_ints(rows.tx),
        "rx_ticks": from_ints(rows.rx),
    } | ({"power": from_floats(rows.power)} if scene.power else {})
    return pa.table(columns).drop_columns([] if scene.has_time else ["time"])
