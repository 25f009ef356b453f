"""The columns of every table. The readers, the writers and `schemas/` all follow this."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal

from owrcli.common.text import listing
from owrcli.errors import OwrError

Kind = Literal["id", "ids", "ticks", "integer", "number", "time", "instant", "raw"]

_FRICTIONLESS_TYPES = {"id": "string", "ids": "string", "ticks": "integer", "integer": "integer"}
# Numbers are written as text to a micrometre or a microsecond, unless their column says otherwise.
USUAL_DECIMALS = 6
# The tag of a table that names none.
ONLY_TAG = "T"
# The name of a table whose columns a format description lists. Its cells are left as they are.
RAW_TABLE = "raw"


@dataclass(frozen=True)
class Column:
    """One column of a table. Its `kind` says how its cells are read."""

    name: str
    kind: Kind
    description: str = ""
    required: bool = False  # the header must have it
    filled: bool = False  # no row may leave it empty
    spare: bool = False  # seldom used, so an invalid cell counts as empty
    decimals: int = USUAL_DECIMALS  # kept when a number is written as text

    def schema(self) -> dict[str, Any]:
        """Return the column as a field of a Frictionless Table Schema."""
        field: dict[str, Any] = {
            "name": self.name,
            "type": _FRICTIONLESS_TYPES.get(self.kind, "number"),
            "description": self.description,
        }
        if self.filled:
            field["constraints"] = {"required": True}
        return field


@dataclass(frozen=True)
class TableSpec:
    """One kind of table, with its columns in the order that they are written."""

    name: str
    description: str
    columns: tuple[Column, ...]

    @property
    def required(self) -> list[str]:
        return [column.name for column in self.columns if column.required]

    @property
    def is_raw(self) -> bool:
        return self.name == RAW_TABLE

    def schema(self) -> dict[str, Any]:
        """Return the table's Frictionless Table Schema."""
        return {
            "$schema": "https://datapackage.org/profiles/2.0/tableschema.json",
            "name": self.name,
            "description": self.description,
            "fieldsMatch": "partial",
            "missingValues": [""],
            "fields": [column.schema() for column in self.columns],
        }


def _key(name: str, kind: Kind, description: str) -> Column:
    """Return a column that the header must have, and every row must fill."""
    return Column(name, kind, description, required=True, filled=True)


_TAG = _key("tag", "id", "The tag's id.")
_SEQ = Column("seq", "integer", "The blink's sequence number, which may wrap.")
_UNSYNCED = Column("unsynced", "ids", "Anchors that heard it with no usable clock, joined by |.")
_DEGREES = (
    Column("lat", "number", "Latitude (degrees, WGS 84); may stand for y.", spare=True, decimals=9),
    Column("lon", "number", "Longitude (degrees); may stand for x.", spare=True, decimals=9),
)
_ATTITUDE = tuple(
    Column(f"q{axis}", "number", "The attitude, as a quaternion.", spare=True, decimals=9)
    for axis in "xyzw"
)
_SENT = "When the blink was sent (s): on the log's time scale, else since the log began."

LOG = TableSpec(
    "log",
    "One row a reception: this receiver heard this sender's frame at this counter value.",
    (
        Column("time", "time", "The logging computer's clock (s), up to 2 s late."),
        _key("sender", "id", "An anchor if the anchors file has it, else a tag."),
        Column(
            "receiver", "id", "Empty in a sender's own record of a transmission.", required=True
        ),
        Column("seq", "integer", "The sender's sequence number, which may wrap."),
        Column("tx_ticks", "ticks", "The sender's counter at sending; 0 means missing."),
        Column(
            "rx_ticks",
            "ticks",
            "The receiver's counter at arrival; 0 means missing.",
            required=True,
        ),
        Column("power", "number", "The received power (dBm).", decimals=2),
    ),
)

ANCHORS = TableSpec(
    "anchors",
    "One row an anchor: where its antenna is.",
    (
        _key("id", "id", "The anchor's id, exactly as in the log."),
        Column("x", "number", "Position (m).", required=True, decimals=4),
        Column("y", "number", "Position (m).", required=True, decimals=4),
        Column("z", "number", "Height (m), upwards; 0 if there is no such column.", decimals=4),
        *(Column(f"sigma_{a}", "number", "From owr survey (m).", decimals=4) for a in "xyz"),
        Column("status", "id", "From owr survey: ok, or one word that says why not."),
        *(Column(f"move_{a}", "number", "From the survey checked (m).", decimals=4) for a in "xyz"),
        *_DEGREES,
    ),
)
# What is known of the anchors before a survey: their ids, and any of their coordinates.
KNOWN_ANCHORS = replace(
    ANCHORS,
    columns=tuple(
        replace(column, required=column.name == "id")
        for column in ANCHORS.columns
        if column.name in ("id", "x", "y", "z", "lat", "lon")
    ),
)

DIFFERENCES = TableSpec(
    "differences",
    "One row a pair of anchors: several to a blink, or each at its own time.",
    (
        _TAG,
        _SEQ,
        _key("time", "time", _SENT),
        _key("anchor", "id", "One anchor of the pair."),
        _key("reference", "id", "The other."),
        Column(
            "difference",
            "number",
            "Distance to anchor minus distance to reference (m).",
            required=True,
        ),
        Column("anchor_sigma", "number", "The uncertainty of the anchor's clock (m)."),
        Column("reference_sigma", "number", "The uncertainty of the reference's clock (m)."),
        _UNSYNCED,
    ),
)

RANGES = TableSpec(
    "ranges",
    "One row a two-way range between a tag and an anchor.",
    (
        _TAG,
        Column("seq", "integer", "The round's number, if the ranges of one round share it."),
        _key("time", "time", "When it was measured (s)."),
        _key("anchor", "id", "The anchor."),
        Column("range", "number", "The distance between them (m).", required=True),
        *(Column(f"anchor_{a}", "number", "Where the anchor is (m).", spare=True) for a in "xyz"),
    ),
)

ARRIVALS = TableSpec(
    "arrivals",
    "One row for each anchor that heard a blink, with all the anchors on one clock.",
    (
        _TAG,
        _SEQ,
        Column("time", "time", "About when the blink was sent (s); else its arrival.", filled=True),
        _key("anchor", "id", "The anchor."),
        Column("arrival", "instant", "When it arrived (s), to every digit.", required=True),
    ),
)

DISTANCES = TableSpec(
    "distances",
    "One row for each distance between two anchors, as a tape or a laser measured it.",
    (
        _key("from", "id", "One anchor."),
        _key("to", "id", "The other."),
        _key("distance", "number", "The straight line between their antennas (m)."),
    ),
)

WALLS = TableSpec(
    "walls",
    "One row for each wall, rack or other obstacle, as a straight line on the floor plan.",
    (
        _key("x0", "number", "One end (m)."),
        _key("y0", "number", "One end (m)."),
        _key("x1", "number", "The other end (m)."),
        _key("y1", "number", "The other end (m)."),
        Column("height", "number", "Its top, as a z (m). Empty if it reaches the ceiling."),
    ),
)

CANDIDATES = TableSpec(
    "candidates",
    "One row for each place where an anchor could be mounted.",
    (
        Column("id", "id", "What to call an anchor there."),
        _key("x", "number", "Position (m)."),
        _key("y", "number", "Position (m)."),
        _key("z", "number", "Height (m)."),
        *_DEGREES,
    ),
)

BODIES = TableSpec(
    "bodies",
    "One row for each tag that rides on a body, with its place in that body's own axes.",
    (
        _key("body", "id", "The body's name, which its rows get."),
        _TAG,
        _key("x", "number", "Forwards from the body's origin (m)."),
        _key("y", "number", "To its left (m)."),
        Column("z", "number", "Upwards (m)."),
    ),
)

ODOMETRY = TableSpec(
    "odometry",
    "One row for each sample of a vehicle's own speed and turning.",
    (
        _key("tag", "id", "The vehicle's tag, or its body's name."),
        _key("time", "time", "On the recording's clock (s)."),
        _key("speed", "number", "Forwards (m/s). It is negative in reverse."),
        _key("yaw_rate", "number", "Anticlockwise, as seen from above (rad/s)."),
    ),
)

FIXES = TableSpec(
    "fixes",
    "One row a blink, a round or a step of a track. The position is empty unless the status is ok.",
    (
        _TAG,
        _SEQ,
        Column("time", "time", _SENT),
        Column("x", "number", "Position (m).", required=True),
        Column("y", "number", "Position (m).", required=True),
        Column("z", "number", "Height (m)."),
        Column("status", "id", "ok, or one word that says why not."),
        Column("anchors", "integer", "How many anchors the fix used."),
        Column("residual", "number", "RMS misfit of the arrivals used (m)."),
        Column("sigma_x", "number", "Standard deviation of x (m), clocks included."),
        Column("sigma_y", "number", "Standard deviation of y (m), clocks included."),
        Column("sigma_z", "number", "Standard deviation of z (m); 0 at a given height."),
        Column("corr_xy", "number", "Correlation of the errors in x and y.", decimals=4),
        Column("corr_xz", "number", "Correlation of the errors in x and z.", decimals=4),
        Column("corr_yz", "number", "Correlation of the errors in y and z.", decimals=4),
        Column("hdop", "number", "Horizontal dilution of precision.", decimals=2),
        Column("vdop", "number", "Vertical dilution of precision.", decimals=2),
        Column("left_out", "ids", "Anchors whose arrivals disagreed with the rest, joined by |."),
        _UNSYNCED,
        Column("vx", "number", "Velocity (m/s), from owr track."),
        Column("vy", "number", "Velocity (m/s), from owr track."),
        Column("vz", "number", "Velocity (m/s), from owr track."),
        Column("yaw", "number", "A body's heading: radians, anticlockwise from x.", spare=True),
        Column("sigma_yaw", "number", "Its standard deviation (rad).", spare=True),
        *_DEGREES,
        *_ATTITUDE,
    ),
)

TRUTH = TableSpec(
    "truth",
    "Where tags really were: still, along a track (time), at each blink (seq) or at stops.",
    (
        Column("tag", "id", "The tag's id. It may be left out if there is one tag.", filled=True),
        Column("seq", "integer", "The blink's sequence number; a time beside it settles wraps."),
        Column("time", "time", "When the tag was here (s)."),
        Column("start", "time", "When a stop began (s)."),
        Column("end", "time", "When a stop ended (s)."),
        Column("name", "id", "What a stop is called.", spare=True),
        Column("x", "number", "Position (m).", required=True),
        Column("y", "number", "Position (m).", required=True),
        Column("z", "number", "Height (m)."),
        *_ATTITUDE,
        Column("yaw", "number", "Without an attitude: radians, anticlockwise from x.", spare=True),
        *_DEGREES,
    ),
)

EXCHANGES = TableSpec(
    "exchanges",
    "One row a double-sided exchange.",
    (
        _key("initiator", "id", "The node that sent the first and third frames."),
        _key("responder", "id", "The node that sent the second."),
        _key("time", "time", "When it began (s): the log's time, else since the log began."),
        _key("offset_ppm", "number", "How much faster the responder ran than the initiator."),
        _key("range", "number", "The two-way range (m), antenna delays included."),
    ),
)

ERRORS = TableSpec(
    "errors",
    "One row for each fix that was matched to truth. Errors are fix minus truth.",
    (
        Column("run", "id", "The fixes file, when several are compared."),
        _TAG,
        _SEQ,
        Column("time", "time", _SENT),
        *(Column(axis, "number", "The fix (m).") for axis in "xyz"),
        *(Column(f"error_{axis}", "number", "The error on this axis (m).") for axis in "xyz"),
        Column("horizontal", "number", "The error's length in the x-y plane (m)."),
        Column("vertical", "number", "The error's size in z (m)."),
        Column("spatial", "number", "The error's length in 3-D (m)."),
        Column("difference", "number", "For differences, the only figure: the error's size (m)."),
        Column("range", "number", "Likewise for ranges (m)."),
        Column("stop", "id", "The name of the stop, if the truth's stops have names."),
    ),
)

RESIDUALS = TableSpec(
    "residuals",
    "One row for each anchor of each blink or round that has a position.",
    (
        _TAG,
        _key("time", "time", _SENT),
        _key("anchor", "id", "The anchor."),
        Column("residual", "number", "How much longer it read than expected (m).", decimals=4),
        Column("status", "id", "used, or left_out as blocked or wrong."),
        *(Column(axis, "number", "Where the tag was (m).", decimals=4) for axis in "xy"),
    ),
)

CLOCKS = TableSpec(
    "clocks",
    "One row for each anchor's clock in each step of time.",
    (
        _key("time", "time", "When the step begins (s)."),
        _key("anchor", "id", "The anchor."),
        _key("reference", "id", "The anchor that it is measured against."),
        Column("phase_ns", "number", "What it has gained since its last gap.", decimals=3),
        Column("offset_ppm", "number", "How much faster it ran in this step.", decimals=7),
        Column("detrended_ppm", "number", "The same less drift and warm-up.", decimals=7),
    ),
)

CELLS = TableSpec(
    "cells",
    "One row for each cell of a planned floor.",
    (
        _key("x", "number", "The cell's middle (m)."),
        _key("y", "number", "The cell's middle (m)."),
        _key("anchors", "integer", "How many are in view."),
        Column("horizontal", "number", "The RMS error (m). Empty where there is no position."),
        Column("vertical", "number", "The RMS error (m). Empty where there is no height."),
        _key("checked", "integer", "1 if any anchor that read a metre wrong would show, else 0."),
    ),
)

_SIDE_TABLES = (ANCHORS, TRUTH, BODIES, ODOMETRY, WALLS, CANDIDATES)
_INPUT_TABLES = (LOG, DIFFERENCES, RANGES, ARRIVALS, DISTANCES, FIXES, *_SIDE_TABLES)
ALL_TABLES = (*_INPUT_TABLES, EXCHANGES, ERRORS, RESIDUALS, CLOCKS, CELLS)
# The files that --column and --unit can single out.
SIDE_FILES = tuple(spec.name for spec in _SIDE_TABLES)


def check_columns(keys: Iterable[str]) -> None:
    """Refuse a key of --column unless it is a column, the like of truth.x, or range_ID."""
    known = dict.fromkeys(column.name for spec in _INPUT_TABLES for column in spec.columns)
    for key in keys:
        if key.startswith(("range_", "arrival_")):  # one anchor's column in a wide table
            continue
        file, _, name = key.rpartition(".")
        if file not in ("", *SIDE_FILES):
            raise OwrError(f'"{key}" names no file. Write {name}, anchors.{name} or truth.{name}.')
        if name not in (*known, "valid"):
            raise OwrError(f'There is no column "{name}". Choose from {listing(known, 14)}.')
