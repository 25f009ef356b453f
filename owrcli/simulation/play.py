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
from owrcli.simulation.paths import by_power, lateness_m, through_walls
from owrcli.simulation.scenes import Scene
from owrcli.simulation.traffic import Sends, TagPlaces

# The Unix time at which every scene starts.
EPOCH_S = 1_760_000_000.0
# A simulation is held in memory whole, at about 200 bytes a row.
MAX_ROWS = 50_000_000
# The host logs its time in steps of 0.1 ms.
_HOST_CLOCK_HZ = 1e4
# Stands for the blocked anchor of a blink that has none.
_NO_ANCHOR = -1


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
    """Simulate one visit to a scene.

    Visits with the same `site_seed` have the same radios and reflections. It defaults to `seed`.
    """
    _check_size(scene)
    rng = np.random.default_rng([seed, 0])
    site = np.random.default_rng([seed if site_seed is None else site_seed, 1])
    hardware = Hardware(scene, site, rng)
    blinks = traffic.blinks(scene, rng)
    blinks = take(blinks, np.argsort(blinks.time_s))

    tag_hardware = None
    ideal = None
    if scene.tags_do == "blink":
        position_m = traffic.positions_m(scene, blinks.sender, blinks.time_s, rng)
        places = TagPlaces(
            tag=blinks.sender, time_s=blinks.time_s, position_m=position_m, seq=blinks.seq
        )
        tag_rows, ideal = _hear_blinks(scene, hardware, blinks, position_m, rng)
        frames = traffic.frames(scene, blinks.time_s, rng)
    else:
        tag_hardware = dialogue.tag_hardware(scene, site, rng)
        walk_seed = int(rng.integers(1 << 32))
        places = dialogue.true_track(scene, walk_seed)
        frames = traffic.frames(scene, blinks.time_s, rng)
        legs = dialogue.legs(scene, frames, blinks)
        tag_rows = dialogue.hear(scene, hardware, tag_hardware, legs, walk_seed, rng)
    frame_rows = _hear_frames(scene, hardware, frames, rng)

    tags = _tag_names(scene)
    return Simulation(
        anchors=scene.anchors.table(),
        log=_log_table(scene, concatenate([frame_rows, tag_rows]), scene.anchors.ids + tags, rng),
        truth=_truth_table(scene, places, tags),
        hardware=hardware,
        ideal=ideal,
        tag_hardware=tag_hardware,
    )


def _check_size(scene: Scene) -> None:
    count = len(scene.anchors.ids)
    if count < 2:
        raise OwrError(f"{scene.anchors.file} has one anchor. A site needs two at least.")
    links = np.count_nonzero(_anchor_distances_m(scene) <= scene.reach_m)
    paths = count * scene.tags
    rows_per_s = links / scene.frame_interval_s + paths / scene.blink_interval_s
    if scene.tags_do != "blink":  # two more frames in each exchange, and the frames that tags hear
        rows_per_s += paths * (2 / scene.blink_interval_s + 1 / scene.frame_interval_s)
    rows = rows_per_s * scene.duration_s
    if rows > MAX_ROWS:
        raise OwrError(
            f"That would be about {rows:,.0f} rows; the limit is {MAX_ROWS:,}. "
            "Lower --duration, --tags or --reach."
        )


def _anchor_distances_m(scene: Scene) -> Floats:
    everyone = np.arange(len(scene.anchors.ids))
    return scene.anchors.distance_m(everyone[:, None], everyone)


def _tag_names(scene: Scene) -> list[str]:
    """Return T1, T2 and so on, with a prefix if a user's anchor has such a name."""
    tags = [f"T{n}" for n in range(1, scene.tags + 1)]
    while set(tags) & set(scene.anchors.ids):
        tags = [f"tag-{name}" for name in tags]
    return tags


def _hear_frames(scene: Scene, hardware: Hardware, sends: Sends, rng: np.random.Generator) -> Rows:
    """Return a row of the log for each reception of one anchor's frame by another."""
    send, receiver = _frame_receptions(scene, hardware, sends, rng)
    sender = sends.sender[send]
    time_s = sends.time_s[send]

    sent_ticks = scene.radio.to_ticks(sends.time_s)
    # A frame leaves anywhere within its tick. But one that tags hear too must have the one send
    # stamp, so it leaves on the tick.
    within_tick_m = rng.random(len(sent_ticks)) * scene.radio.tick_m
    if scene.tags_do != "blink":
        within_tick_m[:] = 0
    tx = hardware.stamp(sends.sender, sent_ticks, within_tick_m - hardware.delay_m[sends.sender])

    sender_m = traffic.anchors_m(scene, sender, time_s)
    receiver_m = traffic.anchors_m(scene, receiver, time_s)
    path_m = np.linalg.norm(sender_m - receiver_m, axis=1) + hardware.excess_m[sender, receiver]
    gets_through, walls_m = through_walls(scene, sender_m, receiver_m, rng)
    path_m += walls_m + hardware.delay_m[receiver]
    path_m += within_tick_m[send] + rng.normal(0, scene.noise_m, len(send))
    receptions = Rows(
        time=time_s,
        sender=sender,
        receiver=receiver,
        seq=sends.seq[send],
        tx=tx[send],
        rx=hardware.stamp(receiver, sent_ticks[send], path_m),
        power=no_power(len(send)),
    )
    receptions = take(receptions, gets_through)
    if scene.protocol != "master":
        return receptions

    # A master's beacon does not carry its stamp: the master logs that itself.
    receptions.tx[:] = MISSING
    transmissions = Rows(
        time=sends.time_s,
        sender=sends.sender,
        receiver=np.full(len(tx), MISSING),
        seq=sends.seq,
        tx=tx,
        rx=np.full(len(tx), MISSING),
        power=no_power(len(tx)),
    )
    master_is_on = hardware.is_on(sends.sender, sends.time_s)
    return concatenate([receptions, take(transmissions, master_is_on)])


def _frame_receptions(
    scene: Scene, hardware: Hardware, sends: Sends, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """Return the frame, as a row of `sends`, and the receiver of each reception."""
    floor = traffic.floor_of(scene, scene.anchors.position_m)
    in_reach = (_anchor_distances_m(scene) <= scene.reach_m) & (floor[:, None] == floor)
    np.fill_diagonal(in_reach, False)
    # Each anchor's neighbours, one anchor after another.
    _, neighbours = np.nonzero(in_reach)
    counts = np.count_nonzero(in_reach, axis=1)
    starts = np.cumsum(counts) - counts

    send = np.repeat(np.arange(len(sends.sender)), counts[sends.sender])
    receiver = neighbours[ranges(starts[sends.sender], counts[sends.sender])]
    time_s = sends.time_s[send]
    to = sends.to[send]
    heard = (to == traffic.EVERYONE) | (to == receiver)
    heard &= rng.random(len(send)) >= scene.loss
    heard &= hardware.is_on(sends.sender[send], time_s) & hardware.is_on(receiver, time_s)
    return send[heard], receiver[heard]


def _hear_blinks(
    scene: Scene, hardware: Hardware, sends: Sends, position_m: Floats, rng: np.random.Generator
) -> tuple[Rows, IdealArrivals]:
    """Return a row of the log for each reception of a blink, and the same with perfect clocks."""
    anchor_count = len(scene.anchors.ids)
    blink_count = len(position_m)
    # By the survey, with a row for each anchor and a column for each blink.
    distance_m = np.stack(
        [np.linalg.norm(position_m - anchor_m, axis=1) for anchor_m in scene.anchors.position_m]
    )
    blink, anchor = _blink_receptions(scene, hardware, sends, position_m, distance_m, rng)
    anchor_m = scene.anchors.position_m[anchor]
    gets_through, walls_m = through_walls(scene, position_m[blink], anchor_m, rng)
    blink = blink[gets_through]
    anchor = anchor[gets_through]
    tag = sends.sender[blink]
    time_s = sends.time_s[blink]
    count = len(blink)

    # In some blinks one anchor hears only a reflection.
    has_reflection = rng.random(blink_count) < scene.blocked_share
    reflected_at = np.where(has_reflection, rng.integers(0, anchor_count, blink_count), _NO_ANCHOR)
    reflected = reflected_at[blink] == anchor
    towards_m = position_m[blink] - traffic.anchors_m(scene, anchor, time_s)
    range_m = np.linalg.norm(towards_m, axis=1) + rng.normal(0, scene.noise_m, count)
    range_m += np.where(reflected, rng.uniform(*REFLECTION_M, count), 0.0)
    late_m = lateness_m(scene, tag, anchor, time_s, position_m[blink], rng)
    late_m += walls_m[gets_through]
    range_m += late_m
    blocked = reflected | (late_m > 0)
    power_dbm, bias_m = by_power(scene, distance_m[anchor, blink], blocked, rng)
    range_m += bias_m
    if scene.pattern_m:
        range_m += hardware.pattern_m(anchor, towards_m)

    # A blink leaves anywhere within a tick.
    delay_m = rng.random(blink_count)[blink] * scene.radio.tick_m + hardware.delay_m[anchor]
    rx = hardware.stamp(anchor, scene.radio.to_ticks(sends.time_s)[blink], range_m + delay_m)
    zeroed = rng.random(count) < scene.zero_stamps
    rx[zeroed] = 0
    rows = Rows(
        time=time_s,
        sender=anchor_count + tag,
        receiver=anchor,
        seq=sends.seq[blink],
        tx=np.full(count, MISSING),
        rx=rx,
        power=power_dbm,
    )
    rounding_m = rng.uniform(-0.5, 0.5, count) * scene.radio.tick_m
    ideal = IdealArrivals(blink=blink, anchor=anchor, range_m=range_m + rounding_m, blocked=blocked)
    return rows, take(ideal, ~zeroed)


def _blink_receptions(
    scene: Scene,
    hardware: Hardware,
    sends: Sends,
    position_m: Floats,
    distance_m: Floats,
    rng: np.random.Generator,
) -> tuple[Ints, Ints]:
    """Return the blink, as a row of `sends`, and the anchor of each reception."""
    anchor_floor = traffic.floor_of(scene, scene.anchors.position_m)
    same_floor = anchor_floor[:, None] == traffic.floor_of(scene, position_m)
    in_reach = ((distance_m <= scene.reach_m) & same_floor).T
    loss = scene.loss if scene.blink_loss is None else scene.blink_loss
    blink, anchor = np.nonzero(in_reach & (rng.random(in_reach.shape) >= loss))
    on = hardware.is_on(anchor, sends.time_s[blink])
    return blink[on], anchor[on]


def _log_table(scene: Scene, rows: Rows, names: list[str], rng: np.random.Generator) -> Any:
    """Return the rows as the host logs them: late, some twice, and some with a stamp of 0."""
    from_anchor = rows.sender < len(scene.anchors.ids)
    for ticks in (rows.tx, rows.rx):
        zeroed = rng.random(len(ticks)) < scene.zero_stamps
        ticks[zeroed & from_anchor & (ticks != MISSING)] = 0
    is_repeated = rng.random(len(rows)) < scene.repeats
    logged = np.repeat(np.arange(len(rows)), np.where(is_repeated, 2, 1))
    host_time_s = rows.time[logged] + rng.uniform(0, scene.host_lag_s, len(logged))
    order = np.argsort(host_time_s, kind="stable")
    rows = take(rows, logged[order])

    columns: dict[str, Any] = {}
    if scene.has_time:
        columns["time"] = EPOCH_S + np.ceil(host_time_s[order] * _HOST_CLOCK_HZ) / _HOST_CLOCK_HZ
    columns["sender"] = from_codes(rows.sender, names)
    columns["receiver"] = from_codes(rows.receiver, names)
    columns["seq"] = rows.seq
    columns["tx_ticks"] = from_ints(rows.tx)
    columns["rx_ticks"] = from_ints(rows.rx)
    if scene.power:
        columns["power"] = from_floats(rows.power)
    return pa.table(columns)


def _truth_table(scene: Scene, places: TagPlaces, tags: list[str]) -> Any:
    columns = {"tag": from_codes(places.tag, tags)}
    if places.seq is not None:
        columns["seq"] = places.seq
    start_s = EPOCH_S if scene.has_time else 0
    columns["time"] = start_s + places.time_s
    columns.update(zip("xyz", places.position_m.T, strict=True))
    return pa.table(columns)
