"""Work out from a file's headers which table it holds, and how to read that."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from owrcli.common.radio import RADIOS, Radio
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.formats.columns.naming import UNUSED, match_columns, normalise, place_of
from owrcli.formats.columns.units import TIME_UNITS
from owrcli.formats.columns.wide import ColumnGroup, groups_of_ranges, numbered
from owrcli.formats.options import Reading
from owrcli.formats.tables import (
    ANCHORS,
    DIFFERENCES,
    FIXES,
    LOG,
    RANGES,
    SIDE_FILES,
    TRUTH,
    Column,
    TableSpec,
)

_MOST_COLUMNS = 2_000
_OTHER_TABLES = (
    (LOG, "a log", "owr locate turns a log into fixes"),
    (DIFFERENCES, "differences", "Give them to owr locate or owr report"),
    (RANGES, "ranges", "Give them to owr locate or owr track"),
    (FIXES, "fixes or truth", "Give them to owr track or owr report"),
    (ANCHORS, "anchors", "Give that file with --anchors"),
)
# Read only to complete a table: a ROS header's time, and what may tell bodies or tags apart.
STAMP, BODY = Column("stamp", "time"), Column("body", "id")
DATE = Column("date", "id")
VALID = Column("valid", "id")
UNNAMED_IDS = "the column with no header as id"
_LIKE_A_TAG = r"(?!.*frame_id)(.*[_.])?(id|tag|device|node|name|mac|addr|address|eui|robot|drone)"


@dataclass(frozen=True)
class TableRequest:
    """The tables that a file may hold, the likeliest first, and what else helps to read it."""

    specs: Sequence[TableSpec]
    anchor_ids: Sequence[str] = ()
    radio: Radio = RADIOS["dw1000"]
    compared: bool = False  # with other files, each of which may be of its own kind

    @property
    def side_file(self) -> str | None:
        """Which file this is to --column and --unit, unless it is the recording."""
        return self.specs[0].name if self.specs[0].name in SIDE_FILES else None

    def chosen(self, reading: Reading) -> dict[str, str]:
        """Return the choices of --column for this file. A bare position is the recording's."""
        side = self.side_file
        own = {
            k.partition(".")[2]: v
            for k, v in reading.options.columns.items()
            if k.startswith(f"{side}.")
        }
        return {
            name: header
            for name, header in reading.options.columns.items()
            if "." not in name and not (side and header.isdecimal() and name != "id")
        } | own


@dataclass(frozen=True)
class Layout:
    """`names` has, for each of `headers`, the column of `read` that it is. They give `spec`."""

    spec: TableSpec
    read: TableSpec
    headers: Sequence[str]
    names: list[str]
    scales: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    groups: Sequence[ColumnGroup] = ()
    missing: Sequence[str] = ()
    rivals: Mapping[str, list[str]] = field(default_factory=dict)
    fixed_units: bool = False  # the kind of file settles them, whatever --unit says
    up: str = "z"

    @property
    def share(self) -> float:
        """How much of what the table needs is there."""
        needed = [normalise(name) for name in self.spec.required]
        present = {*self.names, *(name for group in self.groups for name in ("anchor", "range"))}
        return sum(name in present for name in needed) / len(needed) if self.missing else 1

    @property
    def in_degrees(self) -> bool:
        return "x" not in self.names and {"lat", "lon"} <= set(self.names)

    def header_of(self, name: str) -> str:
        return self.headers[self.names.index(name)].strip()


def best_layout(headers: Sequence[str], wanted: TableRequest, reading: Reading) -> Layout:
    """Beside measurements, x and y are the truth, an anchor's place or another program's fix."""
    layouts = [lay_out(headers, spec, wanted, reading) for spec in wanted.specs]
    return max(layouts, key=lambda one: (one.share, one.share == 1 and _precedence(one, wanted)))


def _precedence(layout: Layout, wanted: TableRequest) -> int:
    if layout.spec is FIXES:
        return 1 if wanted.specs[0] is FIXES else -1
    return 0 if layout.groups else 2


def lay_out(
    headers: Sequence[str], spec: TableSpec, wanted: TableRequest, reading: Reading
) -> Layout:
    chosen = wanted.chosen(reading)
    is_ros = any(header.startswith("field.") for header in headers) and spec.name != "raw"
    helpers = [STAMP] if is_ros and "time" not in chosen else []
    helpers += [VALID] if "valid" in chosen and spec.name != "raw" else []
    helpers += (
        [DATE] if "time" in (column.name for column in spec.columns) and spec.name != "raw" else []
    )
    helpers += [BODY] if spec in (TRUTH, FIXES, RANGES, DIFFERENCES) else []
    if is_ros and spec is RANGES and {"field.range", "field.radiation_type"} <= set(headers):
        chosen = {"anchor": "header.frame_id"} | chosen  # sensor_msgs/Range
    read = replace(spec, columns=(*spec.columns, *helpers))
    naming = match_columns(headers, read, chosen)
    names, known = naming.names, {normalise(column.name) for column in read.columns}
    layout = Layout(spec, read, headers, names, naming.scales, naming.notes, rivals=naming.rivals)
    if is_ros:
        layout.notes[:] = [note.replace(" as stamp", " as time") for note in layout.notes]
        for name in {"time", "stamp"} & set(names):
            if normalise(layout.header_of(name)).endswith("stamp") or names[0] == name:
                layout.scales[name] = TIME_UNITS["ns"]
    if spec is RANGES and not {"anchor", "range"} & set(names):
        free = {n: headers[n] for n, name in enumerate(names[:_MOST_COLUMNS]) if name not in known}
        free |= {
            place: name
            for name, header in chosen.items()
            if name.startswith("range_")
            and (place := place_of(header, list(map(normalise, headers)))) in free
            and place is not None
        }
        layout = with_groups(layout, groups_of_ranges(free, wanted.anchor_ids, chosen))
    if spec.name == ANCHORS.name and "id" not in names and names[:1] == [""]:
        names[0] = "id"
        layout.notes.append(UNNAMED_IDS)
    if "tag" in spec.required and "tag" not in chosen and not {"tag", "body"} & set(layout.names):
        for place in [n for n, name in enumerate(layout.names) if re.fullmatch(_LIKE_A_TAG, name)][
            :1
        ]:
            layout.names[place] = "body"
    return _with_missing(layout, reading)


def with_groups(layout: Layout, groups: Sequence[ColumnGroup]) -> Layout:
    names, scales, columns = layout.names.copy(), layout.scales.copy(), list(layout.read.columns)
    by_name = {column.name: column for column in columns}
    for number, group in enumerate(groups):
        for name, place in group.places.items():
            names[place] = own = numbered(name, number)
            columns.append(replace(by_name[name], name=own, required=False, filled=False))
            columns[-1] = replace(columns[-1], spare=name == "range")  # a word for no answer
            if group.scale != 1 and name in ("range", "x", "y", "z"):
                scales[own] = group.scale
    notes = layout.notes.copy()
    if groups and layout.spec is RANGES:
        headers = (layout.headers[group.places["range"]].strip() for group in groups)
        notes.append(f"a range from each of the columns {listing(headers)}")
    read = replace(layout.read, columns=tuple(columns))
    return replace(layout, read=read, names=names, scales=scales, notes=notes, groups=groups)


def _with_missing(layout: Layout, reading: Reading) -> Layout:
    """Find the required columns that nothing stands in for. The others need not be read."""
    present = set(layout.names)
    made = {name for group in layout.groups for name in (*group.places, *group.constants)}
    if layout.in_degrees:
        made |= {"x", "y"}
    if "stamp" in present or (reading.options.interval and layout.spec.name != "raw"):
        made.add("time")
    if "time" in present | made or layout.spec is not FIXES:  # or it might be anchors
        made |= {"tag"} if layout.spec.name != "raw" else set()
    columns = tuple(
        replace(column, spare=False)
        if layout.in_degrees and column.name in ("lat", "lon")
        else replace(column, required=False)
        if column.name in made - present
        else column
        for column in layout.read.columns
    )
    missing = [name for name in layout.spec.required if normalise(name) not in present | made]
    return replace(layout, read=replace(layout.read, columns=columns), missing=missing)


def checked(layout: Layout, file: str, wanted: TableRequest, reading: Reading) -> Layout:
    """Explain what is missing, or could be two things."""
    spec, found = layout.spec, listing((header[:40] for header in layout.headers), 20)
    option = f"--column {wanted.side_file}." if wanted.side_file else "--column "
    if layout.missing:
        for other, what, remedy in _OTHER_TABLES if spec.name != "raw" else ():
            unasked = other.name not in [one.name for one in wanted.specs]
            if (
                unasked
                and not lay_out(layout.headers, other, TableRequest([other]), Reading()).missing
            ):
                raise OwrError(
                    f"{file}: these are the columns of {what}, where "
                    f"{' or '.join(s.name for s in wanted.specs)} should be: no column "
                    f"{listing(layout.missing)}. Found: {found}. {remedy}."
                )
        numeric = sum(header.strip()[:1].isdigit() for header in layout.headers)
        if 2 * numeric > len(layout.headers) and not layout.groups:
            raise OwrError(
                f"{file}: no column {listing(layout.missing)}, and no header. Found: {found}. Give "
                f"each column's position, as in {option}time=1, or describe it for --format."
            )
        advice = f"Rename the columns, or give {option}{layout.missing[0]}=HEADER (or its position)"
        if spec is LOG:
            advice += ", or describe the layout for --format"
        elif spec is RANGES and "time" in layout.missing:
            advice += "; if rows have no time, give --interval"
        elif spec is RANGES and not wanted.anchor_ids:
            advice += "; for a column named after each anchor, give --anchors"
        raise OwrError(
            f"{file}: no column {listing(layout.missing)}. Found: {found}. "
            f"The {spec.name} table needs {listing(spec.required, 20)}. {advice}."
        )
    for column in layout.read.columns:
        if layout.names.count(normalise(column.name)) > 1:
            raise OwrError(f"{file}: two columns are called {column.name}. Remove or rename one.")
    for name, headers in layout.rivals.items():
        raise OwrError(
            f"{file}: {' and '.join(headers)} could each be {name}. Choose one, as in "
            f"{option}{name}={normalise(headers[0])}."
        )
    plain = {normalise(header) for header in layout.headers}
    reading.columns_found |= {
        key
        for key, header in reading.options.columns.items()
        if key.rpartition(".")[0] in ("", wanted.side_file)
        and (header.isdecimal() or layout.groups or normalise(header) in plain)
    }
    known = {normalise(column.name) for column in layout.read.columns}
    return replace(layout, names=[name if name in known else UNUSED for name in layout.names])
