"""The header of Qualisys Track Manager's TSV exports, of markers (3D) or of rigid bodies (6D).

It follows "Motion data (.tsv)" at docs.qualisys.com. Each line of the header is a name in capitals
and its values. The row of column headers is optional, and so are the columns of frame and time.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from owrcli.common.arrays import Ints
from owrcli.errors import OwrError
from owrcli.formats.arrow import floats, from_floats, with_column
from owrcli.formats.columns.units import LENGTH_UNITS
from owrcli.formats.options import Reading
from owrcli.formats.text.header import Header, split_line
from owrcli.formats.text.motion_capture import MATRIX, Bodies, export_layout

_NAMES_ROW = r'"?(?:MARKER|BODY)_NAMES"?([\t,;])'
_SETTING = r"[A-Z]+(_[A-Z]+)*"
# A rigid body has x, y, z, three angles, a residual, and then its matrix column by column.
_BODY_COLUMNS = 16
_FIRST_OF_MATRIX = 7


def qualisys_header(file: str, lines: Sequence[str], reading: Reading) -> Header | None:
    """Return the header of an export, or None for any other file."""
    names_row = next(filter(None, (re.match(_NAMES_ROW, line) for line in lines)), None)
    if names_row is None:
        return None
    delimiter = names_row[1]
    rows = [[cell.strip() for cell in split_line(line, delimiter)] for line in lines]
    height = lines.index(names_row.string) + 1
    while height < len(rows) and not _is_data(rows[height]):
        height += 1
    settings = {row[0]: row[1:] for row in rows[:height] if row and re.fullmatch(_SETTING, row[0])}
    if height == len(rows):
        raise OwrError(f"{file} has Qualisys's header but no rows. Export it again.")

    is_rigid = "BODY_NAMES" in settings
    names = [name for name in settings["BODY_NAMES" if is_rigid else "MARKER_NAMES"] if name]
    titles = next((row for row in reversed(rows[:height]) if _has_titles(row, names)), None)
    row = rows[height]
    starts = _starts_by_titles(titles, names) if titles else _starts_by_count(row, names, is_rigid)
    bodies: Bodies = {}
    for name, start in starts.items():
        bodies[name] = {axis: start + place for place, axis in enumerate("xyz")}
        if is_rigid:
            for place, column in enumerate(MATRIX, start + _FIRST_OF_MATRIX):
                bodies[name][column.name] = place
    if any(place >= len(row) for places in bodies.values() for place in places.values()):
        raise OwrError(f"{file}, line {height + 1}: too few cells for its bodies. Export it again.")

    layout = export_layout(file, "Qualisys", row, bodies, LENGTH_UNITS["mm"], reading)
    rate_hz = None
    if min(starts.values()) >= 2:  # the frame and the time
        layout.names[1] = "time"
    else:
        rate_hz = _rate_hz(file, settings)
    mend = partial(_mended, first_line=height + 1, rate_hz=rate_hz)
    return Header(replace(layout, mend=mend), delimiter, line=height, written=False)


def _is_data(row: list[str]) -> bool:
    return bool(row) and re.fullmatch(r"[-+]?[\d.,]+|NULL", row[0]) is not None


def _has_titles(row: list[str], names: list[str]) -> bool:
    return all(f"{name} X" in row for name in names)


def _starts_by_titles(titles: list[str], names: list[str]) -> dict[str, int]:
    return {name: titles.index(f"{name} X") for name in names}


def _starts_by_count(row: list[str], names: list[str], is_rigid: bool) -> dict[str, int]:
    """Return where each body begins. Frame and time come first, if the first cell is a count."""
    first = 2 if row[0].isdecimal() and len(row) >= 2 + 3 * len(names) else 0
    stride = 3
    if is_rigid:  # an empty cell may stand between two bodies
        after_body = row[first + _BODY_COLUMNS : first + _BODY_COLUMNS + 1]
        stride = _BODY_COLUMNS + after_body.count("")
    return {name: first + number * stride for number, name in enumerate(names)}


def _rate_hz(file: str, settings: dict[str, list[str]]) -> float:
    rate = "".join(settings.get("FREQUENCY", [])).replace(",", ".")
    if not re.fullmatch(r"\d*[1-9]\d*(\.\d*)?", rate):
        raise OwrError(f"{file} has no times and no FREQUENCY. Export it with its time data.")
    return float(rate)


def _mended(table: Any, lines: Ints, first_line: int, rate_hz: float | None) -> tuple[Any, Ints]:
    """Add any times and attitudes, and empty the rows of zeros that stand for a lost body."""
    if rate_hz is not None:
        table = with_column(table, "time", from_floats((lines - first_line) / rate_hz))
    position_m = np.stack([floats(table, axis) for axis in "xyz"])
    position_m[:, ~position_m.any(axis=0)] = np.nan
    for axis, values in zip("xyz", position_m, strict=True):
        table = with_column(table, axis, from_floats(values))
    if MATRIX[0].name not in table.column_names:
        return table, lines

    from scipy.spatial.transform import Rotation  # only these files pay for the import

    by_columns = np.stack([floats(table, column.name) for column in MATRIX], axis=1)
    matrices = np.nan_to_num(by_columns).reshape(-1, 3, 3).swapaxes(1, 2)
    is_turn = np.linalg.det(matrices) > 0
    quaternions = np.full((len(table), 4), np.nan)
    if is_turn.any():
        quaternions[is_turn] = Rotation.from_matrix(matrices[is_turn]).as_quat()
    for axis, values in zip("xyzw", quaternions.T, strict=True):
        table = with_column(table, f"q{axis}", from_floats(values))
    return table, lines
