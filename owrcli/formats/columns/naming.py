"""Match a table's headers to its columns: as people name them, and in the units that they state."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from owrcli.formats.columns.units import (
    ANGLE_UNITS,
    ARRIVAL_UNITS,
    LENGTH_UNITS,
    SPEED_UNITS,
    TIME_UNITS,
    TURN_UNITS,
)
from owrcli.formats.tables import Column, TableSpec
from owrcli.formats.text.prefixes import TIME_HEADER

# Another name stands for a column only if the table lacks the column's own. The earlier wins.
_OTHER_NAMES = {
    "id": "anchor_id anchor name anchor_name node_id node address label",
    "tag": "tag_id tag_name",
    "name": "mark mark_name stop_name point_name point label",
    "anchor": "anchor_id anchor_name",
    "reference": "reference_id ref",
    "sender": "sender_id src source",
    "receiver": "receiver_id dst",
    "time": f"timestamp time_stamp host_time datetime ts t {TIME_HEADER.replace(' ', '_')}",
    "seq": "seq_num seq_no seqno seqnum sequence sequence_number",
    "range": "distance dist",
    "arrival": "toa time_of_arrival arrival_time",
    "from": "anchor_a anchor1 anchor_1 a",
    "to": "anchor_b anchor2 anchor_2 b",
    "distance": "dist length",
    "speed": "velocity linear_x linear_velocity vel v",
    "yaw_rate": "yawrate angular_z angular_velocity omega w",
    "power": "rx_power rssi",
    "x": "pos_x x_pos position_x",
    "y": "pos_y y_pos position_y",
    "z": "pos_z z_pos position_z height",
    "height": "top z h",
}
# Where ROS's pose, odometry, point and transform messages keep a position and an attitude.
_ROS_POSITIONS = (
    "position",
    "point",
    "pose.position",
    "pose.pose.position",
    "transform.translation",
    "transforms.transform.translation",
)
_ROS_ATTITUDES = (
    "orientation",
    "pose.orientation",
    "pose.pose.orientation",
    "transform.rotation",
    "transforms.transform.rotation",
)
# Odometry and a stamped twist keep their velocities here. A bare twist is usually a command.
_ROS_TWISTS = ("twist.twist.", "twist.")
_ROS_NAMES = {
    **{axis: [f"{path}.{axis}" for path in _ROS_POSITIONS] for axis in "xyz"},
    **{f"q{axis}": [f"{path}.{axis}" for path in _ROS_ATTITUDES] for axis in "xyzw"},
    "speed": [f"{path}linear.x" for path in _ROS_TWISTS],
    "yaw_rate": [f"{path}angular.z" for path in _ROS_TWISTS],
    "stamp": ["header.stamp", "transforms.header.stamp"],
    "body": ["child_frame_id", "transforms.child_frame_id"],
}
# These and ROS's names are the last resort. None is better than another, so a table may have only
# one of them for a column.
_LOOSE_NAMES = {
    "id": "point point_id point_name point_no pt pt_id station beacon beacon_id",
    "tag": "tagid",
    "anchor": "anchorid beacon beacon_id",
    "x": "easting east e posx xpos pos.x",
    "y": "northing north n posy ypos pos.y",
    "z": (
        "elevation elev altitude alt up h ele rl mounting_height antenna_height ortho_height "
        "orthometric_height ellipsoidal_height posz zpos pos.z"
    ),
    "lat": "latitude",
    "lon": "longitude lng long",
    **{f"q{axis}": f"q_{axis} quat_{axis}" for axis in "xyzw"},
}
# The units that a header may state, by the column's name or else by its kind.
_UNITS = {
    "time": TIME_UNITS | {"sec": 1.0, "\u00b5s": 1e-6, "\u03bcs": 1e-6},
    "instant": ARRIVAL_UNITS,
    "number": LENGTH_UNITS,
    "speed": SPEED_UNITS,
    "yaw_rate": TURN_UNITS,
    "yaw": ANGLE_UNITS,
    "power": {"dbm": 1.0},
    "lat": {"deg": 1.0},
    "lon": {"deg": 1.0},
}
# A header such as "x (mm)", "x [mm]" or "x_mm".
_WITH_UNIT = re.compile(r"(.+?)[_ ]*(?:[(\[]([\w/]+)[)\]]|_(\w{1,3}))")
# Stands in `names` for a header that is not to be read.
UNUSED = "\0"


@lru_cache(1024)
def normalise(name: str) -> str:
    """Return a header in plain form: "RX Ticks" as rx_ticks, and "x (m)" or "field.x" as x."""
    name = name.strip().strip("\"'").lower().removesuffix(".")
    name = re.sub(r"\s*[(\[](m|s|ticks)[)\]]$", "", name)
    name = name.lstrip("#% ").removeprefix("field.")  # as comments and rostopic begin
    return re.sub(r"[\s-]+", "_", name)


def without_unit(header: str, units: Mapping[str, float]) -> tuple[str, float]:
    """Return a header less the unit that it states, and that unit's size, which is 1 if none."""
    parts = _WITH_UNIT.fullmatch(header)
    if parts is not None:
        stem, bracketed, suffixed = parts.groups()
        unit = (bracketed or suffixed).lower()
        if unit in units:
            return stem, units[unit]
    return header, 1.0


@dataclass(frozen=True)
class Naming:
    """Which header is which column."""

    names: list[str]  # for each header, its column's name, or else its own plain form or UNUSED
    scales: dict[str, float] = field(default_factory=dict)  # of the units that headers state
    notes: list[str] = field(default_factory=list)  # for the user, on each header that was renamed
    rivals: dict[str, list[str]] = field(default_factory=dict)  # headers that fit one column alike


def match_columns(headers: Sequence[str], spec: TableSpec, chosen: Mapping[str, str]) -> Naming:
    """Find each column's header: the user's choice, else its own name, else another name for it.

    `chosen` gives the user's header or position for a column, or "" to go without it.
    """
    plain = [normalise(header) for header in headers]
    if spec.is_raw:
        return Naming(plain)
    settled = _chosen_places(spec, chosen, plain)
    naming = Naming([UNUSED if name in settled else name for name in plain])
    # A surveyor's x is often north, so east and north count only where neither axis is named.
    names_an_axis = "x" in naming.names or "y" in naming.names

    def assign(column: Column, places: list[int]) -> None:
        """Give a column the first of those headers. Any others are its rivals."""
        if not places:
            return
        place = places[0]
        naming.names[place] = column.name
        if plain[place] != column.name:
            naming.notes.append(f'"{headers[place].strip()[:40]}" as {column.name}')
        _, scale = without_unit(plain[place], _units_of(column))
        if scale == 1:  # the plain form has lost any "(m)"
            _, scale = without_unit(headers[place].strip(" \"'"), _units_of(column))
        if scale != 1:
            naming.scales[column.name] = scale
        if len(places) > 1:
            naming.rivals[column.name] = [headers[rival].strip() for rival in places]

    for column in spec.columns:
        assign(column, settled.get(column.name, []))
    column_names = {normalise(column.name) for column in spec.columns}
    for column in spec.columns:
        if column.name in settled or column.name in naming.names:
            continue
        free = [
            UNUSED if name in column_names else header
            for header, name in zip(plain, naming.names, strict=True)
        ]
        loosely = not (names_an_axis and column.name in ("x", "y"))
        assign(column, _likeliest(column, free, loosely))
    return naming


def place_of(choice: str, plain: list[str]) -> int | None:
    """Return the index among plain headers of one that is chosen by name, or by position from 1."""
    if choice and normalise(choice) in plain:
        return plain.index(normalise(choice))
    if choice.isdecimal() and 0 < int(choice) <= len(plain):
        return int(choice) - 1
    return None


def _chosen_places(
    spec: TableSpec, chosen: Mapping[str, str], plain: list[str]
) -> dict[str, list[int]]:
    """Return the columns that the user has settled, each with its one place or with none.

    A choice that this file has no header for settles nothing, since it may be for another file.
    """
    settled: dict[str, list[int]] = {}
    for column in spec.columns:
        if column.name not in chosen:
            continue
        place = place_of(chosen[column.name], plain)
        if place is not None:
            settled[column.name] = [place]
        elif not chosen[column.name]:
            settled[column.name] = []
    return settled


def _units_of(column: Column) -> Mapping[str, float]:
    return _UNITS.get(column.name) or _UNITS.get(column.kind, {})


def _likeliest(column: Column, plain: list[str], loosely: bool) -> list[int]:
    """Return the places of the headers that stand for a column best. Rank 0 is its own name."""
    usual = [column.name, *_OTHER_NAMES.get(column.name, "").split()]
    ranks = {name: rank for rank, name in enumerate(usual)}
    if loosely:
        for name in _LOOSE_NAMES.get(column.name, "").split() + _ROS_NAMES.get(column.name, []):
            ranks.setdefault(name, len(usual))
    units = _units_of(column)
    places_by_rank: dict[int, list[int]] = {}
    for place, header in enumerate(plain):
        stem, _ = without_unit(header, units)
        rank = ranks.get(stem, ranks.get(header))
        if rank is not None:
            places_by_rank.setdefault(rank, []).append(place)
    return places_by_rank[min(places_by_rank)] if places_by_rank else []
