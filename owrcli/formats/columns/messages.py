"""The ROS messages whose fields owr knows, so that they need no --column.

Nooploop's follow msg/ and src/linktrack/init.cpp of github.com/nooploop-dev/nlink_parser. GTEC's
follows the simulator plugins that publish it, which give millimetres.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import Ints
from owrcli.formats.arrow import floats, ints, with_column
from owrcli.formats.columns.units import LENGTH_UNITS
from owrcli.formats.tables import FIXES, RANGES, Column, TableSpec

# Takes rows and their lines, and returns them as their table should have them.
Mender = Callable[[Any, Ints], tuple[Any, Ints]]

# A LinkTrack frame has room for the ranges to this many anchors, which are numbered from 0.
_NOOPLOOP_SLOTS = 8
# The role of a LinkTrack module that is an anchor.
_NOOPLOOP_ANCHOR = 1


@dataclass(frozen=True)
class Message:
    """A type of message that has all the fields in `marks`, and how it gives one table."""

    spec: TableSpec
    marks: set[str]
    columns: Mapping[str, str]  # as --column would give them
    scales: Mapping[str, float] = field(default_factory=dict)
    note: str = ""
    mend: Mender | None = None
    also: tuple[Column, ...] = ()  # the further fields that `mend` needs


def _without_empty_slots(table: Any, lines: Ints) -> tuple[Any, Ints]:
    is_filled = floats(table, "range") != 0
    return table.filter(is_filled), lines[is_filled]


def _with_ends_by_role(table: Any, lines: Ints) -> tuple[Any, Ints]:
    """Exchange the two ends in the frames that come from an anchor, whose nodes are tags."""
    is_anchors = ints(table, "role") == _NOOPLOOP_ANCHOR
    own = table["tag"].cast(pa.string())
    other = table["anchor"].cast(pa.string())
    table = with_column(table, "tag", pc.if_else(is_anchors, other, own))
    return with_column(table, "anchor", pc.if_else(is_anchors, own, other)), lines


def _position(path: str) -> dict[str, str]:
    return {axis: f"{path}.{place}" for place, axis in enumerate("xyz")}


_MESSAGES = (
    Message(
        RANGES, {"range", "radiation_type"}, {"anchor": "header.frame_id"}
    ),  # sensor_msgs/Range
    Message(  # gtec_msgs/Ranging
        RANGES,
        {"anchorId", "tagId", "range", "rss"},
        {"power": "rss"},
        scales={"range": LENGTH_UNITS["mm"]},
        note="range in mm, as GTEC's message has it",
    ),
    Message(  # LinktrackTagframe0
        RANGES,
        {"role", "id", "dis_arr"},
        {"tag": "id", "anchor": "dis_arr.#", "range": "dis_arr"}
        | {f"range_{slot}": f"dis_arr{slot}" for slot in range(_NOOPLOOP_SLOTS)},  # by rostopic
        mend=_without_empty_slots,
    ),
    Message(  # LinktrackAnchorframe0
        RANGES,
        {"role", "nodes.id", "nodes.dis_arr"},
        {"tag": "nodes.id", "anchor": "nodes.dis_arr.#", "range": "nodes.dis_arr"},
        mend=_without_empty_slots,
    ),
    Message(  # LinktrackNodeframe2 and 3
        RANGES,
        {"role", "id", "nodes.id", "nodes.dis"},
        {"tag": "id", "anchor": "nodes.id", "range": "nodes.dis"},
        mend=_with_ends_by_role,
        also=(Column("role", "integer"),),
    ),
    Message(FIXES, {"role", "id", "pos_3d"}, {"tag": "id"} | _position("pos_3d")),
    Message(FIXES, {"role", "nodes.pos_3d"}, {"tag": "nodes.id"} | _position("nodes.pos_3d")),
)


def known_message(headers: Sequence[str], spec: TableSpec) -> Message | None:
    """Return the message that has these fields and gives this table, if one does."""
    # rostopic numbers a list's items, as in field.nodes0.id.
    fields = {re.sub(r"\d+(?=\.|$)", "", header.removeprefix("field.")) for header in headers}
    return next((one for one in _MESSAGES if one.spec is spec and one.marks <= fields), None)
