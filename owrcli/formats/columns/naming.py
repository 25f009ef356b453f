"""Match a table's headers to its columns: as people name them, and in the units that they state."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from owrcli.formats.columns.units import LENGTH_UNITS, TIME_UNITS
from owrcli.formats.tables import Column, TableSpec
from owrcli.formats.text.prefixes import TIME_HEADER

# Another name stands for a column only if the table lacks the column's own. The earlier wins.
_OTHER_NAMES = {
    "id": "anchor_id anchor name anchor_name node_id node address label",
    "tag": "tag_id tag_name",
    "anchor": "anchor_id anchor_name",
    "reference": "reference_id ref",
    "sender": "sender_id src source",
    "receiver": "receiver_id dst",
    "time": f"timestamp time_stamp host_time datetime ts t {TIME_HEADER.replace(' ', '_')}",
    "seq": "seq_num seq_no seqno seqnum sequence sequence_number",
    "range": "distance dist",
    "power": "rx_power rssi",
    "x": "pos_x x_pos position_x",
    "y": "pos_y y_pos position_y",
    "z": "pos_z z_pos position_z height",
}
# Where ROS's pose, odometry, point and transform messages keep a position and an attitude.
_POSITIONS = "position point pose.position pose.pose.position transform.translation"
_POSITIONS += " transforms.transform.translation"
_ATTITUDES = "orientation pose.orientation pose.pose.orientation transform.rotation"
_ATTITUDES += " transforms.transform.rotation"
# These are the last resort. None is better than another, so a table may have only one of them.
_LOOSE_NAMES = {
    "id": "point point_id point_name point_no pt pt_id station beacon beacon_id",
    "tag": "tagid",
    "anchor": "anchorid beacon beacon_id",
    "x": "easting east e " + " ".join(f"{path}.x" for path in _POSITIONS.split()),
    "y": "northing north n " + " ".join(f"{path}.y" for path in _POSITIONS.split()),
    "z": "elevation elev altitude alt up h ele rl mounting_height antenna_height ortho_height "
    + "orthometric_height ellipsoidal_height "
    + " ".join(f"{path}.z" for path in _POSITIONS.split()),
    "lat": "latitude",
    "lon": "longitude lng long",
    "stamp": "header.stamp transforms.header.stamp",
    "body": "child_frame_id transforms.child_frame_id",
} | {
    f"q{axis}": f"q_{axis} quat_{axis} " + " ".join(f"{p}.{axis}" for p in _ATTITUDES.split())
    for axis in "xyzw"
}
_UNITS = {
    "time": TIME_UNITS | {"sec": 1.0, "\u00b5s": 1e-6, "\u03bcs": 1e-6},
    "number": LENGTH_UNITS,
    "power": {"dbm": 1.0},
    "lat": {"deg": 1.0},
    "lon": {"deg": 1.0},
}
_WITH_UNIT = re.compile(r"(.+?)[_ ]*(?:[(\[](\w+)[)\]]|_(\w{1,3}))")
# Stands in `names` for a header that is not to be read.
UNUSED = "\0"


@lru_cache(1024)
def normalise(name: str) -> str:
    """Match "RX Ticks", "rx-ticks", "x (m)" and rostopic's "field.x" to their columns."""
    name = re.sub(
        r"\s*[(\[](m|s|ticks)[)\]]$", "", name.strip().strip("\"'").lower().removesuffix(".")
    )
    return re.sub(r"[\s-]+", "_", name.lstrip("#% ").removeprefix("field."))


def without_unit(header: str, units: Mapping[str, float]) -> tuple[str, float]:
    """Return a header less the unit that it states, and that unit's size."""
    parts = _WITH_UNIT.fullmatch(header)
    unit = (parts[2] or parts[3]).lower() if parts else ""
    return (parts[1], units[unit]) if parts and unit in units else (header, 1.0)


@dataclass(frozen=True)
class Naming:
    """`names` has each header as its column's name, if it is one. `scales` turn units into ours.

    `rivals` has the headers that could each be a column.
    """

    names: list[str]
    scales: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    rivals: dict[str, list[str]] = field(default_factory=dict)


def match_columns(headers: Sequence[str], spec: TableSpec, chosen: Mapping[str, str]) -> Naming:
    """`chosen` gives the user's own header or position for a column, or "" to go without it."""
    plain = [normalise(header) for header in headers]
    naming, taken = Naming(plain.copy()), {normalise(column.name) for column in spec.columns}
    columns = spec.columns if spec.name != "raw" else ()
    places = {c.name: place_of(chosen[c.name], plain) for c in columns if c.name in chosen}
    settled = {name for name, place in places.items() if place is not None or not chosen[name]}
    naming.names[:] = [UNUSED if name in settled else name for name in plain]
    # A surveyor's x is often north, so east and north count only where neither axis is named.
    own_axes = {"x", "y"} & set(naming.names)
    for column in sorted(columns, key=lambda column: column.name not in settled):
        name = column.name
        if name in settled:
            options = [place for place in [places[name]] if place is not None]
        elif name in naming.names:
            continue
        else:
            free = [
                text if now not in taken else UNUSED
                for text, now in zip(plain, naming.names, strict=True)
            ]
            options = _likeliest(column, free, loosely=name not in ("x", "y") or not own_axes)
        for place in options[:1]:
            naming.names[place] = name
            if plain[place] != name:
                naming.notes.append(f'"{headers[place].strip()[:40]}" as {name}')
            if (scale := without_unit(plain[place], _units_of(column))[1]) != 1:
                naming.scales[name] = scale
        if len(options) > 1:
            naming.rivals[name] = [headers[place].strip() for place in options]
    return naming


def _units_of(column: Column) -> Mapping[str, float]:
    return _UNITS.get(column.name) or _UNITS.get(column.kind, {})


def place_of(choice: str, plain: list[str]) -> int | None:
    if choice and normalise(choice) in plain:
        return plain.index(normalise(choice))
    return int(choice) - 1 if choice.isdecimal() and 0 < int(choice) <= len(plain) else None


def _likeliest(column: Column, plain: list[str], loosely: bool) -> list[int]:
    """Return the places of the headers that stand for a column best."""
    wanted = [column.name, *_OTHER_NAMES.get(column.name, "").split()]
    ranks = dict.fromkeys(_LOOSE_NAMES.get(column.name, "").split() * loosely, len(wanted))
    ranks |= {name: rank for rank, name in enumerate(wanted)}
    units, found = _units_of(column), dict[int, list[int]]()
    for place, text in enumerate(plain):
        if (rank := ranks.get(without_unit(text, units)[0], ranks.get(text))) is not None:
            found.setdefault(rank, []).append(place)
    return found[min(found)] if found else []
