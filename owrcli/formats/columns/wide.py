"""Wide tables: a row with a range or an arrival for each anchor, or a position for each body."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.common.arrays import Ints
from owrcli.common.text import loose_id
from owrcli.formats.arrow import flags
from owrcli.formats.columns.naming import normalise, without_unit
from owrcli.formats.columns.units import ARRIVAL_UNITS, LENGTH_UNITS

# A header that says it holds ranges, before or after the anchor's id.
_RANGE_AND_ID = (
    r"(?i)(?:range|distance|dist)(?:[-_ .]+(?:to[-_ ])?|(?=\d)|(?-i:(?=[A-Z])))(.+)"
    r"|(.+?)[-_ .]+(?:range|distance|dist)"
)
_ARRIVAL_AND_ID = r"(?i)(?:toa|arrival)(?:[-_ .]+|(?=\d))(.+)|(.+?)[-_ .]+(?:toa|arrival)"
# These, such as A1 and d_A1, are taken for ranges only if they give the ids of the anchors file.
_BARE_ID = "(.+)"
_LETTER_AND_ID = r"(?i)(?:d|r|anchor|an?)[-_ ]?(.+)"
# A word with a digit in it.
_LIKE_AN_ID = r"\w*\d\w*"
# The usual stems of numbered pairs of columns, such as id1, dist1, id2, dist2.
_STEMS = {"anchor": ("anchor", "anchor_id", "id"), "range": ("range", "distance", "dist")}


@dataclass(frozen=True)
class ColumnGroup:
    """The columns of a wide table that belong to one anchor, or to one body."""

    places: dict[str, int]  # of each column among the headers
    constants: dict[str, str] = field(default_factory=dict)  # what the header says: whose they are
    scale: float = 1.0  # the size of their unit, in metres or seconds


def groups_of_ranges(
    headers: Mapping[int, str], anchor_ids: Sequence[str], chosen: Mapping[str, str]
) -> list[ColumnGroup]:
    """Return a group for each range in a row, or none unless there are several.

    `headers` are those that no column has taken, by their places. `chosen` is from --column.
    """
    bare: dict[int, str] = {}
    scales: dict[int, float] = {}
    for place, header in headers.items():
        bare[place], scales[place] = without_unit(header.strip(" \"'"), LENGTH_UNITS)
    groups = [
        ColumnGroup(pair, scale=scales[pair["range"]]) for pair in _numbered_pairs(bare, chosen)
    ]
    if not groups:
        groups = [
            ColumnGroup({"range": place}, constants={"anchor": anchor}, scale=scales[place])
            for place, anchor in _anchors_in_headers(bare, anchor_ids).items()
        ]
    return groups if len(groups) > 1 else []


def groups_of_arrivals(headers: Mapping[int, str]) -> list[ColumnGroup]:
    """Return a group for each header such as toa_A1, or none unless there are several."""
    groups = []
    for place, header in headers.items():
        bare, scale = without_unit(header.strip(" \"'"), ARRIVAL_UNITS)
        parts = re.fullmatch(_ARRIVAL_AND_ID, bare)
        if parts is not None:
            anchor = parts[parts.lastindex or 0]
            groups.append(ColumnGroup({"arrival": place}, {"anchor": anchor}, scale))
    return groups if len(groups) > 1 else []


def _numbered_pairs(headers: Mapping[int, str], chosen: Mapping[str, str]) -> list[dict[str, int]]:
    """Return the places of each anchor and range whose headers share a number, as id1 and dist1 do.

    This is also how rostopic prints a list: ranges0.id, ranges0.range, ranges1.id.
    """
    by_number: dict[str, dict[str, int]] = {}
    for place, header in headers.items():
        parts = re.fullmatch(r"(.*?)_?(\d+)(\D*)", normalise(header))
        if parts is None:
            continue
        before, number, after = parts.groups()
        for name, usual_stems in _STEMS.items():
            stems = [normalise(chosen[name])] if name in chosen else usual_stems
            if before + after in stems:
                by_number.setdefault(number, {})[name] = place
    return [pair for pair in by_number.values() if len(pair) == len(_STEMS)]


def _anchors_in_headers(headers: Mapping[int, str], anchor_ids: Sequence[str]) -> dict[int, str]:
    """Return, by place, the anchor that each column of ranges is named after."""
    known = {loose_id(name) for name in anchor_ids}
    for pattern in (_RANGE_AND_ID, _BARE_ID, _LETTER_AND_ID):
        ids = {}
        surveyed = []
        for place, header in headers.items():
            parts = re.fullmatch(pattern, header)
            if parts is None:
                continue
            name = parts[parts.lastindex or 0]
            if loose_id(name) in known:
                surveyed.append(name)
                ids[place] = name
            elif re.fullmatch(_LIKE_AN_ID, name):  # the survey lacks it, which is said later
                ids[place] = name
        if pattern == _BARE_ID:  # any header fits, so only those as long as a known id count
            lengths = {len(name) for name in surveyed}
            ids = {place: name for place, name in ids.items() if len(name) in lengths}
        if len(surveyed) > 1 or (pattern == _RANGE_AND_ID and len(ids) > 1):
            return ids
    return {}


def numbered(name: str, number: int) -> str:
    """Name a column of one group, as it is read."""
    return f"{name}#{number}"


def unnumbered(name: str) -> str:
    """Return a column's name without the number of its group."""
    return name.partition("#")[0]


def narrowed(table: Any, lines: Ints, groups: Sequence[ColumnGroup]) -> tuple[Any, Ints]:
    """Give each group a row of its own, with its line. One that is empty gives no row."""
    shared = {name: table[name] for name in table.column_names if name == unnumbered(name)}
    parts = []
    for number, group in enumerate(groups):
        own = {name: table[numbered(name, number)] for name in group.places}
        own |= {name: pa.repeat(text, len(table)) for name, text in group.constants.items()}
        parts.append(pa.table(shared | own))
    # The parts lie one group after another, and are wanted one row after another.
    order = np.arange(len(table) * len(groups)).reshape(len(groups), -1).T.ravel()
    joined = pa.concat_tables(parts, promote_options="default")
    for name in {"anchor", "range", "arrival"} & set(joined.column_names):
        order = order[flags(joined[name].is_valid())[order]]
    return joined.take(order), np.tile(lines, len(groups))[order]
