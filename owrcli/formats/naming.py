"""Match a table's headers to its columns: as people name them, and in the units that they state."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from owrcli.formats.tables import TableSpec
from owrcli.formats.units import LENGTH_UNITS, TIME_UNITS

# Another name stands for a column only if the table lacks the column's own.
_OTHER_NAMES = {
    "id": "anchor_id anchor name anchor_name node_id node address label",
    "tag": "tag_id tag_name",
    "anchor": "anchor_id anchor_name",
    "reference": "reference_id ref",
    "sender": "sender_id src source",
    "receiver": "receiver_id dst",
    "time": "timestamp time_stamp host_time datetime ts t",
    "seq": "seq_num seq_no seqno seqnum sequence sequence_number",
    "range": "distance dist",
    "power": "rx_power rssi",
    "x": "pos_x x_pos position_x",
    "y": "pos_y y_pos position_y",
    "z": "pos_z z_pos position_z height",
}
_UNITS = {
    "time": TIME_UNITS | {"sec": 1.0, "\u00b5s": 1e-6, "\u03bcs": 1e-6},
    "number": LENGTH_UNITS,
    "power": {"dbm": 1.0},
}
_WITH_UNIT = re.compile(r"(.+?)_*(?:[(\[](\w+)[)\]]|_(\w{1,3}))")


@lru_cache(1024)
def normalise(name: str) -> str:
    """Match "RX Ticks", "rx-ticks" and "x (m)" to their columns."""
    name = re.sub(r"\s*[(\[](m|s|ticks)[)\]]$", "", name.strip().strip("\"'").lower())
    return re.sub(r"[\s-]+", "_", name.lstrip("#% "))


@dataclass(frozen=True)
class Naming:
    """`names` has each header as its column's name, if it is one. `scales` turn units into ours."""

    names: list[str]
    scales: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def match_columns(headers: Sequence[str], spec: TableSpec, chosen: Mapping[str, str]) -> Naming:
    """`chosen` gives the user's own header for a column, or "" to go without it."""
    plain = [normalise(header) for header in headers]
    found, taken = Naming(plain.copy()), {normalise(column.name) for column in spec.columns}
    for column in spec.columns if spec.name != "raw" else ():
        name, units = column.name, _UNITS.get(column.name) or _UNITS.get(column.kind, {})
        wanted = [name, *_OTHER_NAMES.get(name, "").split()]
        if name in chosen and (not chosen[name] or normalise(chosen[name]) in plain):
            wanted = [normalise(chosen[name])] * bool(chosen[name])
            found.names[:] = [
                "\0" if now == name != normalise(chosen[name]) else now for now in found.names
            ]
        elif name in plain:
            continue
        options = []
        for place, text in enumerate(plain):
            parts = _WITH_UNIT.fullmatch(text)
            unit = (parts[2] or parts[3]) if parts else ""
            stem = parts[1] if parts and unit in units else text
            free = name in chosen or found.names[place] not in taken
            if free and (stem in wanted or text in wanted):
                options.append(
                    (wanted.index(stem if stem in wanted else text), place, units.get(unit, 1.0))
                )
        if options:
            _, place, scale = min(options)
            found.names[place] = name
            found.notes.append(f'"{headers[place].strip()[:40]}" as {name}')
            if scale != 1:
                found.scales[name] = scale
    return found
