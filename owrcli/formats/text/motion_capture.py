"""The headers of motion capture's CSV exports: OptiTrack Motive's, and Vicon Tracker's or Nexus's.

Both have several rows of headers, and the same few columns for each body.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np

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

_MOTIVE_UNITS = {"meters": 1.0, "centimeters": 0.01, "millimeters": 0.001}
_START = r'"?(Format Version|Objects|Segments|Trajectories|Devices)"? *([,;\t]|$)'
# Someone may have put a title above the export.
_LINES_ABOVE = 10
# Attitudes that are not quaternions: Motive's turns about x, y and z in degrees, one after the
# other, and Vicon's rotation vector in degrees or radians.
_ANGLES = tuple(f"{kind}_{axis}" for kind in ("euler", "helical", "radian") for axis in "xyz")
_READ = replace(
    TRUTH,
    columns=(*TRUTH.columns, Column("frame", "number"), *(Column(n, "number") for n in _ANGLES)),
)
Bodies = dict[str, dict[str, int]]


def capture_header(file: str, lines: Sequence[str], reading: Reading) -> Header | None:
    """Return the header of an export, or None for any other file."""
    starts = (re.match(_START, line) for line in lines[:_LINES_ABOVE])
    top, start = next(((n, start) for n, start in enumerate(starts) if start), (0, None))
    if start is None:
        return None
    lines = lines[top:]
    frames = (re.match(r'(?i) *"?Frame"? *([,;\t])', line) for line in lines)
    first, frame = next(((n, frame) for n, frame in enumerate(frames) if frame), (0, None))
    if frame is None:
        return None
    if start[1] == "Devices":
        raise OwrError(f"{file} begins with Vicon's devices. Export the trajectories alone.")
    rows = [[cell.strip() for cell in split_line(line, frame[1])] for line in lines[: first + 2]]
    rows[first] = [cell.upper() for cell in rows[first]]
    if start[1] == "Format Version":
        return Header(_motive(file, rows[: first + 1], reading), frame[1], top + first + 1, False)
    return Header(_vicon(file, rows, first, reading), frame[1], top + first + 2, False)


def _motive(file: str, rows: list[list[str]], reading: Reading) -> Layout:
    settings = dict(zip(rows[0][::2], rows[0][1::2], strict=False))
    labelled = {row[1]: row for row in rows[1:] if len(row) > 1}
    # Older exports leave the rows of types and names unlabelled.
    kinds, names = [row for row in rows[1:] if any(row)][:2] if len(rows) > 2 else ([], [])
    kinds, names = labelled.get("Type", kinds), labelled.get("Name", names)
    # Turns in another order give no attitude, which only --lever-arm would miss.
    rotation = {"Quaternion": "q", "XYZ": "euler_"}.get(settings.get("Rotation Type", "Quaternion"))
    found: dict[str, Bodies] = {}
    for place, cells in enumerate(zip(kinds, names, rows[-2], rows[-1], strict=False)):
        kind, name, quantity, axis = cells
        stem = {"Position": "", "Rotation": rotation}.get(quantity)
        if stem is not None and axis in ("X", "Y", "Z", "W"):
            found.setdefault(kind, {}).setdefault(name, {})[stem + axis.lower()] = place
    unit = settings.get("Length Units", "")
    if unit.lower() not in _MOTIVE_UNITS:
        raise OwrError(f'{file}: its Length Units are "{unit}". Export it in meters.')
    bodies = found.get("Rigid Body") or found.get("Bone") or found.get("Marker", {})
    layout = _layout(file, "Motive", rows[-1], bodies, _MOTIVE_UNITS[unit.lower()], reading)
    layout.names[1] = "time"
    layout.notes.append("with y up (--truth-axes z-up if it was not)")
    return replace(layout, up="y")


def _vicon(file: str, rows: list[list[str]], first: int, reading: Reading) -> Layout:
    rate = rows[1][0] if rows[1] else ""
    if not re.fullmatch(r"\d*[1-9]\d*(\.\d*)?", rate) or len(rows) < first + 2:
        raise OwrError(f"{file} lacks Vicon's frame rate or its row of units. Export it again.")
    titles = rows[first - 1]  # each stands over the first of its body's columns
    bodies: Bodies = {}
    name, unit = "", "mm"
    for place, cells in enumerate(zip_longest(titles, rows[first], rows[-1], fillvalue="")):
        title, axis, stated = cells
        name = re.sub(r"^Global Angle( \([^)]*\))? ", "", title) or name
        subject, _, segment = name.partition(":")
        own = bodies.setdefault(subject if subject == segment else name, {})
        if re.fullmatch("T?[XYZ]", axis):
            own[axis[-1].lower()], unit = place, stated or unit
        elif re.fullmatch("R[XYZW]", axis) and not any("Euler" in one for one in titles):
            kind = "q" if "RW" in rows[first] else "helical_" if stated == "deg" else "radian_"
            own[kind + axis[-1].lower()] = place
    if unit not in LENGTH_UNITS:
        raise OwrError(f'{file}: its lengths are in "{unit}". Export it in mm.')
    layout = _layout(file, "Vicon", rows[first], bodies, LENGTH_UNITS[unit], reading)
    layout.names[0], layout.scales["frame"] = "frame", 1 / float(rate)
    layout.notes.append(f"in {unit} at {rate} frames a second")
    return layout


def _layout(
    file: str, system: str, headers: list[str], bodies: Bodies, scale: float, reading: Reading
) -> Layout:
    bodies = {name: places for name, places in bodies.items() if {"x", "y"} <= set(places)}
    chosen = choose_bodies(file, list(bodies), reading)
    layout = Layout(TRUTH, _READ, headers, [UNUSED] * len(headers), fixed_units=True)
    layout.notes.append(f"{listing(chosen)} from a {system} export")
    return with_groups(
        layout,
        [
            ColumnGroup(bodies[name], {"tag": tag} if tag else {}, scale)
            for name, tag in chosen.items()
        ],
    )


def choose_bodies(file: str, present: Sequence[str], reading: Reading) -> dict[str, str]:
    """Return the bodies to read, each with its tag, or with "" if it is the only one."""
    chosen = dict(reading.options.bodies) or dict.fromkeys(present, "")
    if not present:
        raise OwrError(f"{file} has no body with a position. Export the rigid bodies too.")
    if absent := [name for name in chosen if name not in present]:
        raise OwrError(f'{file} has no body "{absent[0]}". Give --body one of {listing(present)}.')
    if len(chosen) > 1 and not all(chosen.values()):
        raise OwrError(
            f"{file} has the bodies {listing(present)}. Choose one with --body NAME, or give "
            "--body NAME=TAG for each."
        )
    return chosen


def with_quaternions(table: Any) -> Any:
    """Add qx, qy, qz and qw to a table that has its attitudes as angles."""
    kind = next((name[:-2] for name in _ANGLES if name in table.column_names), None)
    if kind is None:
        return table
    from scipy.spatial.transform import Rotation  # only these files pay for the import

    angles = np.stack([floats(table, f"{kind}_{axis}") for axis in "xyz"], axis=1)
    lost = np.isnan(angles).any(axis=1, keepdims=True)
    if kind == "euler":
        turns = Rotation.from_euler("XYZ", np.nan_to_num(angles), degrees=True)
    else:
        turns = Rotation.from_rotvec(np.nan_to_num(angles), degrees=kind == "helical")
    for axis, values in zip("xyzw", np.where(lost, np.nan, turns.as_quat()).T, strict=True):
        table = with_column(table, f"q{axis}", from_floats(values))
    return table
