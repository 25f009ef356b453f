"""Wide tables: a row with a range for each anchor, or a position for each body."""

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
from owrcli.formats.columns.units import LENGTH_UNITS

# A header that says it holds ranges, before or after the anchor's id.
_NAMED = r"(?i)(?:range|distance|dist)(?:[-_ .]+(?:to[-_ ])?|(?=\d)|(?-i:(?=[A-Z])))(.+)"
_NAMED += r"|(.+?)[-_ .]+(?:range|distance|dist)"
# This says so only if it gives the ids of the anchors file.
_BRIEF = r"(?i)(?:d|r|anchor|an?)[-_ ]?(.+)"
# The usual stems of numbered pairs of columns, such as id1, dist1, id2, dist2.
_STEMS = {"anchor": ("anchor", "anchor_id", "id"), "range": ("range", "distance", "dist")}


@dataclass(frozen=True)
class ColumnGroup:
    """The columns of one of a row's parts: their places, and the cells that a header fixes."""

    places: dict[str, int]
    constants: dict[str, str] = field(default_factory=dict)
    scale: float = 1.0


def groups_of_ranges(
    headers: Mapping[int, str], anchor_ids: Sequence[str], chosen: Mapping[str, str]
) -> list[ColumnGroup]:
    """`headers` are those that no column has taken, by their places."""
    stated = {at: without_unit(text.strip(" \"'"), LENGTH_UNITS) for at, text in headers.items()}
    groups = _numbered_pairs(stated, chosen) or _by_anchor(stated, anchor_ids)
    return groups if len(groups) > 1 else []


def _numbered_pairs(
    stated: Mapping[int, tuple[str, float]], chosen: Mapping[str, str]
) -> list[ColumnGroup]:
    """This is also how rostopic prints a list: ranges0.id, ranges0.range, ranges1.id."""
    parts: dict[str, dict[str, int]] = {}
    for place, (text, _) in stated.items():
        if numbered := re.fullmatch(r"(.*?)_?(\d+)(\D*)", normalise(text)):
            for name, stems in _STEMS.items():
                wanted = [normalise(chosen[name])] if name in chosen else stems
                if numbered[1] + numbered[3] in wanted:
                    parts.setdefault(numbered[2], {})[name] = place
    pairs = (part for part in parts.values() if len(part) == len(_STEMS))
    return [ColumnGroup(pair, scale=stated[pair["range"]][1]) for pair in pairs]


def _by_anchor(
    stated: Mapping[int, tuple[str, float]], anchor_ids: Sequence[str]
) -> list[ColumnGroup]:
    known = {loose_id(name) for name in anchor_ids}
    for pattern in (_NAMED, "(.+)", _BRIEF):
        parts = {place: re.fullmatch(pattern, text) for place, (text, _) in stated.items()}
        ids = {place: part[part.lastindex or 0] for place, part in parts.items() if part}
        ours = {place: name for place, name in ids.items() if loose_id(name) in known}
        # Another header shaped like an id is an anchor that the survey lacks, which is said later.
        ids = {p: name for p, name in ids.items() if p in ours or re.fullmatch(r"\w*\d\w*", name)}
        if len(ours) > 1 or (pattern is _NAMED and len(ids) > 1):
            if pattern == "(.+)":
                ids = {p: n for p, n in ids.items() if len(n) in map(len, ours.values())}
            return [
                ColumnGroup({"range": p}, {"anchor": name}, stated[p][1]) for p, name in ids.items()
            ]
    return []


def numbered(name: str, number: int) -> str:
    """Name a column of one group, as it is read."""
    return f"{name}#{number}"


def unnumbered(name: str) -> str:
    return name.partition("#")[0]


def narrowed(table: Any, lines: Ints, groups: Sequence[ColumnGroup]) -> tuple[Any, Ints]:
    """Give each group a row of its own. A range's empty cell gives none."""
    shared = {name: table[name] for name in table.column_names if name == unnumbered(name)}
    parts = []
    for number, group in enumerate(groups):
        own = {name: table[numbered(name, number)] for name in group.places}
        own |= {name: pa.repeat(text, len(table)) for name, text in group.constants.items()}
        parts.append(pa.table(shared | own))
    order = np.arange(len(table) * len(groups)).reshape(len(groups), -1).T.ravel()
    joined = pa.concat_tables(parts, promote_options="default")
    for name in {"anchor", "range"} & set(joined.column_names):
        order = order[flags(joined[name].is_valid())[order]]
    return joined.take(order), np.tile(lines, len(groups))[order]
