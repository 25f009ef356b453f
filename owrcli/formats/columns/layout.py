"""Work out from a file's headers which table it holds, and how to read that."""

import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum

from owrcli.common.radio import RADIOS, Radio
from owrcli.common.text import listing
from owrcli.formats.columns.messages import Mender, known_message
from owrcli.formats.columns.naming import UNUSED, match_columns, normalise, place_of, without_unit
from owrcli.formats.columns.units import TIME_UNITS
from owrcli.formats.columns.wide import ColumnGroup, groups_of_arrivals, groups_of_ranges, numbered
from owrcli.formats.options import Reading
from owrcli.formats.tables import (
    ANCHORS,
    ARRIVALS,
    BODIES,
    DIFFERENCES,
    FIXES,
    ODOMETRY,
    RANGES,
    SIDE_FILES,
    TRUTH,
    Column,
    TableSpec,
)

# For speed, only this many headers are searched for a wide table's ranges.
_MOST_COLUMNS = 2_000
# Columns that are read only to complete a table.
_STAMP = Column("stamp", "time")  # a ROS header's time
_VALID = Column("valid", "id")
_DATE = Column("date", "id")  # beside times of day
_BODY = Column("body", "id")  # what may tell bodies or tags apart
# The note on an anchors file whose first column has no header.
UNNAMED_IDS = "the column with no header as id"
# Headers that are taken for a column that has no other. In a log, a stamp may be the radio's.
_LIKE_A_TIME = r"(stamp|unix_?time|date_time|ros_?time|elapsed(_time)?)(_?[(\[]?[mun]?s[)\]]?)?"
_TIMED_BY_ANY_STAMP = (RANGES, DIFFERENCES, FIXES, TRUTH, ODOMETRY)
_LIKE_AN_ANCHOR = r"(anchor_)?(addr|address)"
# A header that may be the tag's, in a table that has no column tag.
_LIKE_A_TAG = r"(?!.*frame_id)(.*[_.])?(id|tag|device|node|name|mac|addr|address|eui|robot|drone)"


class _Precedence(IntEnum):
    """Which table a file is taken for, if it has all the columns of several. The highest wins.

    Beside measurements, x and y are the truth, an anchor's place or another program's fix.
    """

    FIXES_AS_FALLBACK = -1
    WIDE_TABLE = 0
    FIXES_AS_ASKED = 1
    OTHER_TABLE = 2
    KITS_OWN_FIXES_AS_ASKED = 3


@dataclass(frozen=True)
class TableRequest:
    """The tables that a file may hold, the likeliest first, and what else helps to read it."""

    specs: Sequence[TableSpec]
    anchor_ids: Sequence[str] = ()
    radio: Radio = RADIOS["dw1000"]
    compared: bool = False  # whether it is compared with other files, each of its own kind
    converted: bool = False  # whether it is only converted, and so may be any export of truth too
    folder: str = ""  # what tells it from other inputs that have its name

    @property
    def takes_truth(self) -> bool:
        return self.converted or TRUTH in self.specs

    @property
    def side_file(self) -> str | None:
        """Which file this is to --column and --unit, unless it is the recording."""
        return self.specs[0].name if self.specs[0].name in SIDE_FILES else None

    def chosen(self, reading: Reading) -> dict[str, str]:
        """Return the choices of --column for this file. The like of truth.x overrules a bare x."""
        side = self.side_file
        bare = {}
        own = {}
        for key, header in reading.options.columns.items():
            file, dot, name = key.partition(".")
            if dot:
                if file == side:
                    own[name] = header
            # A bare position is the recording's, unless it is of id, which only anchors have.
            elif side is None or not header.isdecimal() or key == "id":
                bare[key] = header
        return bare | own

    def column_option(self, name: str, header: str) -> str:
        """Return what a user types to choose a column's header in this file."""
        key = f"{self.side_file}.{name}" if self.side_file else name
        return "--column " + shlex.quote(f"{key}={header.strip().removeprefix('field.')}")

    def chooses_positions(self, reading: Reading) -> bool:
        """Whether --column gives any of this file's columns by its position."""
        return any(choice.isdecimal() for choice in self.chosen(reading).values())


@dataclass(frozen=True)
class Layout:
    """How a file's headers give one table."""

    spec: TableSpec  # the table that it gives
    read: TableSpec  # the columns to read for that, with a wide table's and any that complete it
    headers: Sequence[str]
    names: list[str]  # for each header, the column of `read` that it is, if it is one
    scales: dict[str, float] = field(default_factory=dict)  # of the units that the file states
    notes: list[str] = field(default_factory=list)  # for the user, on how it is read
    groups: Sequence[ColumnGroup] = ()  # of a wide table
    missing: Sequence[str] = ()  # the required columns that nothing stands in for
    rivals: Mapping[str, list[str]] = field(default_factory=dict)  # headers that fit a column alike
    fixed_units: bool = False  # the kind of file settles them, whatever --unit says
    up: str = "z"
    is_kits: bool = False  # it is a kit's own message, and no column of it was chosen
    mend: Mender | None = None  # what else this kind of file needs done to its rows

    @property
    def share(self) -> float:
        """How much of what the table needs is there, from 0 to 1."""
        if not self.missing:
            return 1
        present = set(self.names)
        if self.groups:
            present |= {"anchor", "range", "arrival"}
        found = [name for name in self.spec.required if normalise(name) in present]
        return len(found) / len(self.spec.required)

    @property
    def in_degrees(self) -> bool:
        return "x" not in self.names and {"lat", "lon"} <= set(self.names)

    @property
    def column_names(self) -> set[str]:
        return {normalise(column.name) for column in self.read.columns}

    def header_of(self, name: str) -> str:
        return self.headers[self.names.index(name)].strip()

    def names_by_header(self) -> dict[str, str]:
        """Return the column of each header that is read, in a layout that has been `checked`."""
        pairs = zip(self.headers, self.names, strict=True)
        return {header: name for header, name in pairs if name != UNUSED}


def best_layout(headers: Sequence[str], wanted: TableRequest, reading: Reading) -> Layout:
    """Return the layout of the wanted table that the headers fit best, even if it lacks columns."""
    layouts = [lay_out(headers, spec, wanted, reading) for spec in wanted.specs]
    complete = [layout for layout in layouts if layout.share == 1]
    if complete:
        return max(complete, key=lambda layout: _precedence(layout, wanted))
    return max(layouts, key=lambda layout: layout.share)


def _precedence(layout: Layout, wanted: TableRequest) -> _Precedence:
    if layout.spec is not FIXES:
        return _Precedence.WIDE_TABLE if layout.groups else _Precedence.OTHER_TABLE
    if wanted.specs[0] is FIXES:
        return _Precedence.KITS_OWN_FIXES_AS_ASKED if layout.is_kits else _Precedence.FIXES_AS_ASKED
    return _Precedence.FIXES_AS_FALLBACK


def lay_out(
    headers: Sequence[str], spec: TableSpec, wanted: TableRequest, reading: Reading
) -> Layout:
    """Return the layout that the headers have if they are those of this one table."""
    chosen = wanted.chosen(reading)
    is_ros = not spec.is_raw and any(header.startswith("field.") for header in headers)
    read = replace(spec, columns=(*spec.columns, *_completing_columns(spec, chosen, is_ros)))
    message = known_message(headers, spec) if is_ros else None
    if message is not None:
        chosen = {**message.columns, **chosen}
        read = replace(read, columns=(*read.columns, *message.also))
    naming = match_columns(headers, read, chosen)
    layout = Layout(
        spec=spec,
        read=read,
        headers=headers,
        names=naming.names,
        scales=naming.scales,
        notes=naming.notes,
        rivals=naming.rivals,
    )
    if message is not None:
        notes = [*layout.notes, message.note] if message.note else layout.notes
        scales = layout.scales | dict(message.scales)
        layout = replace(
            layout,
            scales=scales,
            notes=notes,
            mend=message.mend,
            is_kits=not wanted.chosen(reading),
        )
    if is_ros:
        layout = _with_ros_times(layout)
    elif spec in _TIMED_BY_ANY_STAMP and not reading.options.interval:
        _fall_back(layout, "time", _LIKE_A_TIME, chosen)
    if spec is RANGES and "range" in layout.names:
        _fall_back(layout, "anchor", _LIKE_AN_ANCHOR, chosen)
    if spec is RANGES and not {"anchor", "range"} & set(layout.names):
        groups = groups_of_ranges(_free_headers(layout, chosen), wanted.anchor_ids, chosen)
        layout = with_groups(layout, groups)
    if spec is ARRIVALS and not {"anchor", "arrival"} & set(layout.names):
        layout = with_groups(layout, groups_of_arrivals(_free_headers(layout, chosen)))
    if spec.name == ANCHORS.name and "id" not in layout.names and layout.names[:1] == [""]:
        layout.names[0] = "id"
        layout.notes.append(UNNAMED_IDS)
    lacks_tag = "tag" in spec.required and not {"tag", "body"} & set(layout.names)
    if lacks_tag and "tag" not in chosen:
        for place, name in enumerate(layout.names):
            if re.fullmatch(_LIKE_A_TAG, name):
                layout.names[place] = "body"
                break
    return _with_missing(layout, reading)


def _fall_back(layout: Layout, name: str, pattern: str, chosen: Mapping[str, str]) -> None:
    """Give a column that has no header the free one that fits a pattern, if only one does."""
    if name in layout.names or name in chosen:
        return
    places = [n for n, header in enumerate(layout.names) if re.fullmatch(pattern, header)]
    if len(places) == 1:
        _, scale = without_unit(layout.names[places[0]], TIME_UNITS)
        if scale != 1:
            layout.scales[name] = scale
        layout.names[places[0]] = name
        layout.notes.append(f'"{layout.header_of(name)}" as {name}')


def _completing_columns(spec: TableSpec, chosen: Mapping[str, str], is_ros: bool) -> list[Column]:
    """Return the columns that are not the table's own, but are read if the file has them."""
    if spec.is_raw:
        return []
    columns = []
    if is_ros and "time" not in chosen:
        columns.append(_STAMP)
    if "valid" in chosen:
        columns.append(_VALID)
    if any(column.name == "time" for column in spec.columns):
        columns.append(_DATE)
    if spec in (TRUTH, FIXES, RANGES, DIFFERENCES, ARRIVALS, ODOMETRY):
        columns.append(_BODY)
    return columns


def _with_ros_times(layout: Layout) -> Layout:
    """Read ROS's stamps, and the time that rostopic puts in the first column, as nanoseconds."""
    scales = layout.scales.copy()
    for name in {"time", "stamp"} & set(layout.names):
        if normalise(layout.header_of(name)).endswith("stamp") or layout.names[0] == name:
            scales[name] = TIME_UNITS["ns"]
    notes = [note.replace(" as stamp", " as time") for note in layout.notes]
    return replace(layout, scales=scales, notes=notes)


def _free_headers(layout: Layout, chosen: Mapping[str, str]) -> dict[int, str]:
    """Return, by place, the headers that no column has taken. --column range_ID renames one."""
    known = layout.column_names
    free = {
        place: layout.headers[place]
        for place, name in enumerate(layout.names[:_MOST_COLUMNS])
        if name not in known
    }
    for name, header in chosen.items():
        if name.startswith(("range_", "arrival_")):
            place = place_of(header, [normalise(text) for text in layout.headers])
            if place is not None and place in free:
                free[place] = name
    return free


def with_groups(layout: Layout, groups: Sequence[ColumnGroup]) -> Layout:
    """Return the layout of a wide table, which reads a numbered column for each part of a group."""
    names = layout.names.copy()
    scales = layout.scales.copy()
    columns = list(layout.read.columns)
    by_name = {column.name: column for column in columns}
    for number, group in enumerate(groups):
        for name, place in group.places.items():
            own_name = numbered(name, number)
            names[place] = own_name
            spare = name in ("range", "arrival")  # its cell may have a word for no answer
            columns.append(
                replace(by_name[name], name=own_name, required=False, filled=False, spare=spare)
            )
            if group.scale != 1 and name in ("range", "arrival", "x", "y", "z"):
                scales[own_name] = group.scale
    notes = layout.notes.copy()
    for name, noun in (("range", "a range"), ("arrival", "an arrival")):
        if groups and name in groups[0].places:
            headers = (layout.headers[group.places[name]].strip() for group in groups)
            notes.append(f"{noun} from each of the columns {listing(headers)}")
    read = replace(layout.read, columns=tuple(columns))
    return replace(layout, read=read, names=names, scales=scales, notes=notes, groups=groups)


def _with_missing(layout: Layout, reading: Reading) -> Layout:
    """Find the required columns that nothing stands in for. The others need not be read."""
    present = set(layout.names)
    implied = _implied_columns(layout, reading) - present
    in_degrees = layout.in_degrees
    columns = []
    for column in layout.read.columns:
        if in_degrees and column.name in ("lat", "lon"):
            column = replace(column, spare=False)
        elif column.name in implied:
            column = replace(column, required=False)
        columns.append(column)
    missing = [name for name in layout.spec.required if normalise(name) not in present | implied]
    return replace(layout, read=replace(layout.read, columns=tuple(columns)), missing=missing)


def _implied_columns(layout: Layout, reading: Reading) -> set[str]:
    """Return the columns that `Completion` can fill in, if the file lacks them."""
    implied = {name for group in layout.groups for name in (*group.places, *group.constants)}
    if layout.in_degrees:
        implied |= {"x", "y"}
    if "stamp" in layout.names and "stamp" in layout.column_names:
        implied.add("time")
    if layout.spec.is_raw:
        return implied
    if layout.spec is BODIES:
        return implied
    if reading.options.interval and layout.spec is not ODOMETRY:
        implied.add("time")
    has_time = "time" in layout.names or "time" in implied
    if has_time or layout.spec is not FIXES:  # positions with no tag and no time might be anchors
        implied.add("tag")
    return implied
