"""The format description: a short TOML file that says where a log's columns are.

The first line of each class's docstring, and each `Annotated` text, are published in its schema.
"""

import re
import tomllib
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.limits import MAX_INTERVAL_S
from owrcli.common.radio import choose_radio
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.formats.documents import from_json
from owrcli.formats.files.source import PathName, read_text
from owrcli.formats.options import Reading
from owrcli.formats.tables import DIFFERENCES, FIXES, LOG, RANGES, TableSpec

# The newest version of a description that this owr reads.
VERSION = 2
# A pattern's group of this name holds JSON, whose fields the record names by their paths.
JSON_GROUP = "json"

# A wheel carries the schemas inside the package; a checkout has them beside it.
_PACKAGE = Path(__file__).parents[2]
_SCHEMA_FOLDERS = (_PACKAGE / "schemas", _PACKAGE.parent / "schemas")
_SHIPPED = next(folder for folder in _SCHEMA_FOLDERS if folder.is_dir())
# No log is this wide, so such a column position is a mistake.
_TOO_MANY_COLUMNS = 1000


@dataclass(frozen=True)
class Constant:
    """The same text in every row."""

    value: str


# Where a column comes from: a field's name, a position from 1, a constant, or nowhere.
Field = str | int | Constant | None
# Where each column of one row comes from, for the columns that are given.
Row = dict[str, str | int | Constant]


@dataclass(frozen=True, kw_only=True)
class Reception:
    """Where each column of a row comes from: a name, a position from 1, or a constant.

    A row is a log's; or with `difference`, `range` or `x`, of differences, ranges or fixes.
    """

    time: Field = None
    sender: Field = None
    receiver: Annotated[Field, "Left out for a sender's own record of a transmission."] = None
    seq: Field = None
    tx_ticks: Field = None
    rx_ticks: Field = None
    power: Annotated[Field, "Received power (dBm)."] = None
    tag: Field = None
    anchor: Field = None
    reference: Field = None
    difference: Field = None
    range: Field = None
    x: Annotated[Field, "The kit's own position for the tag."] = None
    y: Field = None
    z: Field = None
    anchor_x: Annotated[Field, "Where the kit takes a range's anchor to be."] = None
    anchor_y: Field = None
    anchor_z: Field = None
    uptime: Annotated[Field, "The kit's own clock, for lines that have no time."] = None
    mask: Annotated[Field, "In hex: bit n says whether reception n, from 0, is there."] = None

    def columns(self) -> Row:
        """Return where each column comes from, for those that are given."""
        given = {column.name: getattr(self, column.name) for column in fields(Reception)}
        return {name: source for name, source in given.items() if source is not None}


@dataclass(frozen=True, kw_only=True)
class Record(Reception):
    """One kind of line or row. Each goes to the first kind that it fits."""

    pattern: Annotated[str | None, "For text lines: an RE2 expression with named groups."] = None
    each: Annotated[str | None, "Likewise, for a part that repeats: a row for each match."] = None
    files: Annotated[str, "Only in files whose name fits this shell pattern."] = "*"
    when: Annotated[dict[str, str], "Only where these fields match these expressions, whole."] = (
        field(default_factory=dict)
    )
    valid: Annotated[dict[str, str], "Likewise, or else the range or position failed."] = field(
        default_factory=dict
    )
    receptions: Annotated[list[Reception], "Several log rows; they inherit the record's keys."] = (
        field(default_factory=list)
    )

    def rows(self) -> list[Row]:
        """Return the rows that one line gives: one for each reception, or else its own."""
        own = self.columns()
        return [own | reception.columns() for reception in self.receptions] or [own]

    def conditions(self) -> dict[str | int, str]:
        """Return `when`, with its positions as numbers."""
        return {int(key) if key.isdecimal() else key: value for key, value in self.when.items()}

    def needs(self, first_only: bool = False) -> list[str | int]:
        """Return the fields that it uses, or that its first reception does."""
        rows = self.rows()[:1] if first_only else self.rows()
        sources = [source for row in rows for source in row.values()]
        used = dict.fromkeys([*sources, *self.conditions(), *self.valid])
        return [source for source in used if not isinstance(source, Constant)]


@dataclass(frozen=True, kw_only=True)
class Description:
    """How to read one firmware's files."""

    version: int = VERSION
    title: str = ""
    source: Annotated[str, "The documents that it follows."] = ""
    recognise: Annotated[str | None, "For a shipped format: what only its files contain."] = None
    continues: Annotated[str | None, "Lines that fit this belong to the line above."] = None
    stamps: Literal["ticks", "hex", "s", "ms", "us", "ns", "ps"] = "ticks"
    byte_order: Annotated[Literal["big", "little"], "Of hex stamps; little: low byte first."] = (
        "big"
    )
    signed: Annotated[bool, "Stamps were printed as signed numbers, and may be negative."] = False
    time_unit: Annotated[Literal["s", "ms", "us", "ns", "iso"], "Of the host's time."] = "s"
    uptime_unit: Literal["s", "ms", "us"] = "ms"
    seq_unit: Literal["decimal", "hex"] = "decimal"
    range_unit: Annotated[Literal["m", "cm", "mm"], "Of ranges and differences."] = "m"
    position_unit: Annotated[Literal["m", "cm", "mm"], "Of tags' and anchors' positions."] = "m"
    hex: Annotated[list[Literal["range", "uptime"]], "Columns that are printed in hex."] = field(
        default_factory=list
    )
    counter_bits: Annotated[int | None, "Stamps are cut to so many low bits."] = None
    interval: Annotated[float | None, "Seconds between lines of those that have no time."] = None
    delimiter: Annotated[str | None, "For columns by position; found if left out."] = None
    file_name: Annotated[str | None, "An expression whose named groups become fields."] = None
    ignore: Annotated[list[str], "Expressions for text lines that are of no use."] = field(
        default_factory=list
    )
    record: list[Record]

    @property
    def table(self) -> TableSpec:
        """The table that it gives, whether or not it has the kit's positions too."""
        return next(spec for spec in (LOG, DIFFERENCES, RANGES, FIXES) if self.records_of(spec))

    def records_of(self, spec: TableSpec) -> list[Record]:
        """Return the records that give rows of that table."""
        return [record for record in self.record if _table_of(record.rows()[0]) is spec]


def _table_of(row: Row) -> TableSpec:
    if "range" in row:
        return RANGES
    if "difference" in row:
        return DIFFERENCES
    if "x" in row and "sender" not in row:  # a log's pattern may well have a group x to spare
        return FIXES
    return LOG


def shipped_formats() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob("*.toml"))


def groups(pattern: str | None) -> list[str]:
    """Return the names of a pattern's groups."""
    return re.findall(r"\(\?P<(\w+)>", pattern or "")


def read_description(given: PathName, reading: Reading) -> Description:
    """Return a checked description. `given` names a shipped format, or a file."""
    file = str(given)
    description = _parse(given, reading)
    _check_keys(file, description)
    records = [
        _checked_record(f"{file}, record {number}", record, description)
        for number, record in enumerate(description.record, 1)
    ]
    if description.byte_order == "little" and description.stamps != "hex":
        raise OwrError(f'{file}: byte_order is for stamps in hex. Add stamps = "hex".')
    for number, record in enumerate(records, 1):
        _warn_of_unused_groups(f"{file}, record {number}", record, reading)
    _check_one_table(file, records)
    if description.interval is not None and not 0 < description.interval <= MAX_INTERVAL_S:
        raise OwrError(f"{file}: interval must be over 0 and at most {MAX_INTERVAL_S} s.")
    return replace(description, record=records)


def _parse(given: PathName, reading: Reading) -> Description:
    file = str(given)
    if file in shipped_formats():
        given = _SHIPPED / f"{file}.toml"
    elif not Path(given).exists():
        raise OwrError(
            f'There is no format "{file}". Give {listing(shipped_formats())} or a TOML file.'
        )
    text = read_text(given, reading)
    try:
        return from_json(Description, tomllib.loads(text), file, closed=True)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise OwrError(
            f"{file} is not valid TOML: {error}. Put patterns in 'single quotes'."
        ) from None


def _check_keys(file: str, description: Description) -> None:
    """Check the keys that must be right before the records can be."""
    if description.version > VERSION:
        raise OwrError(
            f"{file} has version {description.version}; this owr reads {VERSION}. Upgrade it."
        )
    if not description.record:
        raise OwrError(f"{file} has no [[record]]. Add one for each kind of line.")
    if description.delimiter and len(description.delimiter) != 1:
        raise OwrError(f"{file}: a delimiter must be one character. For more, use a pattern.")
    for pattern in (*description.ignore, description.continues, description.recognise):
        if pattern:
            _check_pattern(file, pattern, extracts=False)
    choose_radio(counter_bits=description.counter_bits)  # which refuses an impossible width
    if description.file_name is not None:
        _check_pattern(f"{file}, file_name", description.file_name, extracts=True)


def _check_pattern(where: str, pattern: str, extracts: bool) -> None:
    """Refuse a pattern that is not RE2. One that `extracts` fields must have named groups."""
    apply = pc.extract_regex if extracts else pc.match_substring_regex
    try:
        apply(pa.array([""]), pattern)
    except pa.ArrowInvalid as error:
        raise OwrError(
            f"{where}: {error}. Patterns are RE2: write groups as (?P<name>...) or (?:...), with "
            "no look-around."
        ) from None
    names = groups(pattern)
    if extracts and (not names or len(set(names)) < len(names)):
        raise OwrError(f"{where}: the pattern needs named groups, (?P<name>...), each name once.")


def _checked_record(where: str, record: Record, description: Description) -> Record:
    """Let groups that are named after columns stand for them, and check the result."""
    _check_patterns(where, record)
    from_name = groups(description.file_name)
    named = groups(record.pattern) + groups(record.each) + from_name
    implied: dict[str, Any] = {
        column.name: column.name
        for column in fields(Reception)
        if column.name in named and getattr(record, column.name) is None
    }
    record = replace(record, **implied)
    for row in record.rows():
        _check_row(where, row)

    from_line = [need for need in record.needs() if need not in from_name]
    unknown = [str(need) for need in from_line if need not in named]
    if record.pattern and unknown and JSON_GROUP not in named:
        raise OwrError(f"{where}: the pattern has no group {listing(unknown)}. Add or rename it.")
    by_name = all(isinstance(need, str) for need in from_line)
    by_position = all(isinstance(need, int) and 0 < need < _TOO_MANY_COLUMNS for need in from_line)
    if not from_line or not (by_name or by_position):
        raise OwrError(f"{where}: give its columns all by name, or all by position from 1 to 999.")
    return record


def _check_patterns(where: str, record: Record) -> None:
    if record.pattern is not None:
        only_finds_lines = bool(record.each) and not groups(record.pattern)
        _check_pattern(where, record.pattern, extracts=not only_finds_lines)
    if record.each is not None:
        _check_pattern(f"{where}, each", record.each, extracts=True)
        if record.pattern is None:
            raise OwrError(f"{where}: each needs a pattern too, which finds its lines. Add one.")
    for pattern in (*record.when.values(), *record.valid.values()):
        _check_pattern(where, f"^(?:{pattern})$", extracts=False)


def _check_row(where: str, row: Row) -> None:
    """Refuse a row that lacks a column that its table needs. A tag and a time can be supplied."""
    table = _table_of(row)
    if table is not LOG:
        absent = [name for name in table.required if name not in (*row, "tag", "time")]
        if absent:
            raise OwrError(f"{where}: {table.name} need {listing(absent)}. Add that.")
        return
    has_stamp = "tx_ticks" in row or ("receiver" in row and "rx_ticks" in row)
    if "sender" not in row or not has_stamp:
        raise OwrError(
            f"{where}: a row needs sender, with receiver and rx_ticks or with tx_ticks; it has "
            f"{listing(row)}. Add what is missing."
        )


def _warn_of_unused_groups(where: str, record: Record, reading: Reading) -> None:
    used = [*record.needs(), JSON_GROUP]
    unused = [name for name in groups(record.pattern) + groups(record.each) if name not in used]
    if unused:
        reading.reporter.warn(
            "unused_group",
            f"{where}: the group {listing(unused)} fills no column. Name it "
            'after one, or map it as in tx_ticks = "its_name"; or write (?:...) to drop it.',
        )


def _check_one_table(file: str, records: list[Record]) -> None:
    """Refuse rows of several tables, unless they are one table's and, in other records, fixes."""
    tables_by_record = [{_table_of(row).name for row in record.rows()} for record in records]
    a_record_mixes = any(len(tables) > 1 for tables in tables_by_record)
    measured = set().union(*tables_by_record) - {FIXES.name}
    if a_record_mixes or len(measured) > 1:
        raise OwrError(
            f"{file} mixes stamps, differences or ranges. Describe each in its own file."
        )
