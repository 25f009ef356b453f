"""The headers of motion capture's CSV exports: OptiTrack Motive's, and Vicon Tracker's or Nexus's.

Both have several rows of headers, and the same few columns for each body.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np

from owrcli.common.arrays import Ints
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.formats.arrow import floats, from_floats, with_column
from owrcli.formats.columns.layout import Layout, with_groups
from owrcli.formats.columns.naming import UNUSED
from owrcli.formats.columns.units import LENGTH_UNITS
from owrcli.formats.columns.wide import ColumnGroup
from owrcli.formats.options import Reading
from owrcli.formats.tables import TRUTH, Column
from owrcli.formats.text.header import Header, split_line

# For each body, the place of each of its columns.
Bodies = dict[str, dict[str, int]]

_MOTIVE_UNITS = {"meters": 1.0, "centimeters": 0.01, "millimeters": 0.001}
# How the columns of an attitude are named, by Motive's Rotation Type. Turns in another order give
# no attitude, which only --lever-arm would miss.
_MOTIVE_ROTATIONS = {"Quaternion": "q", "XYZ": "euler_"}
# An export's first line: Motive's says Format Version, and Vicon's names a section.
_START = r'"?(Format Version|Objects|Segments|Trajectories|Devices)"? *([,;\t]|$)'
# The row of headers that names the axes, with the delimiter after its first cell.
_AXES_ROW = r'(?i) *"?Frame"? *([,;\t])'
# Someone may have put a title above the export.
_LINES_ABOVE = 10
# Attitudes that are not quaternions: Motive's turns about x, y and z in degrees, one after the
# other, and Vicon's rotation vector in degrees or radians.
_ANGLE_KINDS = ("euler", "helical", "radian")
_ANGLES = [Column(f"{kind}_{axis}", "number") for kind in _ANGLE_KINDS for axis in "xyz"]
# Qualisys gives a rotation matrix instead.
MATRIX = [Column(f"matrix_{place}", "number", spare=True) for place in range(9)]
_EXPORT_TABLE = replace(
    TRUTH, columns=(*TRUTH.columns, Column("frame", "number"), *_ANGLES, *MATRIX)
)


def capture_header(file: str, lines: Sequence[str], reading: Reading) -> Header | None:
    """Return the header of an export, or None for any other file."""
    lines_above, start = _first_match(_START, lines[:_LINES_ABOVE])
    if start is None:
        return None
    lines = lines[lines_above:]
    axes_row, frame = _first_match(_AXES_ROW, lines)
    if frame is None:
        return None
    if start[1] == "Devices":
        raise OwrError(f"{file} begins with Vicon's devices. Export the trajectories alone.")
    delimiter = frame[1]
    is_motive = start[1] == "Format Version"
    height = axes_row + 1 if is_motive else axes_row + 2  # Vicon adds a row of units
    rows = [[cell.strip() for cell in split_line(line, delimiter)] for line in lines[:height]]
    rows[axes_row] = [cell.upper() for cell in rows[axes_row]]
    layout = _motive(file, rows, reading) if is_motive else _vicon(file, rows, axes_row, reading)
    return Header(layout, delimiter, line=lines_above + height, written=False)


def _first_match(pattern: str, lines: Sequence[str]) -> tuple[int, re.Match[str] | None]:
    """Return the place of the first line that begins with a pattern, and the match or None."""
    for place, line in enumerate(lines):
        match = re.match(pattern, line)
        if match:
            return place, match
    return len(lines), None


def _motive(file: str, rows: list[list[str]], reading: Reading) -> Layout:
    """Return the layout of Motive's headers, whose first row is of names and values in turn."""
    settings = dict(zip(rows[0][::2], rows[0][1::2], strict=False))
    bodies = _motive_bodies(rows, settings.get("Rotation Type", "Quaternion"))
    unit = settings.get("Length Units", "")
    if unit.lower() not in _MOTIVE_UNITS:
        raise OwrError(f'{file}: its Length Units are "{unit}". Export it in meters.')
    layout = export_layout(file, "Motive", rows[-1], bodies, _MOTIVE_UNITS[unit.lower()], reading)
    layout.names[1] = "time"
    layout.notes.append("with y up (--truth-axes z-up if it was not)")
    return replace(layout, up="y")


def _motive_bodies(rows: list[list[str]], rotation_type: str) -> Bodies:
    """Return the rigid bodies, or else the bones, or else the markers."""
    kinds: list[str] = []
    names: list[str] = []
    filled = [row for row in rows[1:] if any(row)]
    if len(filled) >= 2:  # older exports leave the rows of types and names unlabelled
        kinds, names = filled[:2]
    labelled = {row[1]: row for row in rows[1:] if len(row) > 1}
    kinds = labelled.get("Type", kinds)
    names = labelled.get("Name", names)
    stems = {"Position": "", "Rotation": _MOTIVE_ROTATIONS.get(rotation_type)}
    by_kind: dict[str, Bodies] = {}
    for place, cells in enumerate(zip(kinds, names, rows[-2], rows[-1], strict=False)):
        kind, name, quantity, axis = cells
        stem = stems.get(quantity)
        if stem is not None and axis in ("X", "Y", "Z", "W"):
            places = by_kind.setdefault(kind, {}).setdefault(name, {})
            places[stem + axis.lower()] = place
    return by_kind.get("Rigid Body") or by_kind.get("Bone") or by_kind.get("Marker", {})


def _vicon(file: str, rows: list[list[str]], axes_row: int, reading: Reading) -> Layout:
    """Return the layout of Vicon's headers, whose second row has the frames a second."""
    rate = rows[1][0] if rows[1] else ""
    if not re.fullmatch(r"\d*[1-9]\d*(\.\d*)?", rate) or len(rows) < axes_row + 2:
        raise OwrError(f"{file} lacks Vicon's frame rate or its row of units. Export it again.")
    titles, axes, units = rows[axes_row - 1 :]
    bodies, unit = _vicon_bodies(titles, axes, units)
    if unit not in LENGTH_UNITS:
        raise OwrError(f'{file}: its lengths are in "{unit}". Export it in mm.')
    layout = export_layout(file, "Vicon", axes, bodies, LENGTH_UNITS[unit], reading)
    layout.names[0] = "frame"
    layout.scales["frame"] = 1 / float(rate)
    layout.notes.append(f"in {unit} at {rate} frames a second")
    return layout


def _vicon_bodies(titles: list[str], axes: list[str], units: list[str]) -> tuple[Bodies, str]:
    """Return the bodies and their unit of length. A title stands over its body's first column."""
    has_euler_angles = any("Euler" in title for title in titles)  # which are not read
    bodies: Bodies = {}
    name = ""
    length_unit = "mm"
    for place, (title, axis, unit) in enumerate(zip_longest(titles, axes, units, fillvalue="")):
        name = re.sub(r"^Global Angle( \([^)]*\))? ", "", title) or name
        subject, _, segment = name.partition(":")
        places = bodies.setdefault(subject if subject == segment else name, {})
        if re.fullmatch("T?[XYZ]", axis):
            places[axis[-1].lower()] = place
            length_unit = unit or length_unit
        elif re.fullmatch("R[XYZW]", axis) and not has_euler_angles:
            if "RW" in axes:
                stem = "q"
            elif unit == "deg":
                stem = "helical_"
            else:
                stem = "radian_"
            places[stem + axis[-1].lower()] = place
    return bodies, length_unit


def export_layout(
    file: str, system: str, headers: list[str], bodies: Bodies, scale: float, reading: Reading
) -> Layout:
    """Return a wide layout, with a group of columns for each chosen body."""
    bodies = {name: places for name, places in bodies.items() if {"x", "y"} <= set(places)}
    chosen = choose_bodies(file, list(bodies), reading)
    layout = Layout(
        spec=TRUTH,
        read=_EXPORT_TABLE,
        headers=headers,
        names=[UNUSED] * len(headers),
        notes=[f"{listing(chosen)} from a {system} export"],
        fixed_units=True,
        mend=_with_quaternions,
    )
    groups = [
        ColumnGroup(bodies[name], constants={"tag": tag} if tag else {}, scale=scale)
        for name, tag in chosen.items()
    ]
    return with_groups(layout, groups)


def choose_bodies(file: str, present: Sequence[str], reading: Reading) -> dict[str, str]:
    """Return the bodies to read, each with its tag, or with "" if it is the only one."""
    chosen = dict(reading.options.bodies) or dict.fromkeys(present, "")
    if not present:
        raise OwrError(f"{file} has no body with a position. Export the rigid bodies too.")
    absent = [name for name in chosen if name not in present]
    if absent:
        raise OwrError(f'{file} has no body "{absent[0]}". Give --body one of {listing(present)}.')
    if len(chosen) > 1 and not all(chosen.values()):
        raise OwrError(
            f"{file} has the bodies {listing(present)}. Choose one with --body NAME, or give "
            "--body NAME=TAG for each."
        )
    return chosen


def _with_quaternions(table: Any, lines: Ints) -> tuple[Any, Ints]:
    """Add qx, qy, qz and qw to a table that has its attitudes as angles."""
    kinds = [
        kind for kind in _ANGLE_KINDS for axis in "xyz" if f"{kind}_{axis}" in table.column_names
    ]
    if not kinds:
        return table, lines
    kind = kinds[0]
    from scipy.spatial.transform import Rotation  # only these files pay for the import

    angles = np.stack([floats(table, f"{kind}_{axis}") for axis in "xyz"], axis=1)
    lost = np.isnan(angles).any(axis=1, keepdims=True)
    if kind == "euler":
        turns = Rotation.from_euler("XYZ", np.nan_to_num(angles), degrees=True)
    else:
        turns = Rotation.from_rotvec(np.nan_to_num(angles), degrees=kind == "helical")
    quaternions = np.where(lost, np.nan, turns.as_quat())
    for axis, values in zip("xyzw", quaternions.T, strict=True):
        table = with_column(table, f"q{axis}", from_floats(values))
    return table, lines
