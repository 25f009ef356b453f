"""The format description: a short TOML file that says where a log's columns are."""

import re
import tomllib
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Annotated, Literal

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

VERSION = 2
# A pattern's group of this name holds JSON, whose fields the record names by their paths.
JSON_GROUP = "json"

# A wheel carries the schemas inside the package; a checkout has them beside it.
_PACKAGE = Path(__file__).parents[2]
SHIPPED = next(p for p in (_PACKAGE / "schemas", _PACKAGE.parent / "schemas") if p.is_dir())
# No log is this wide, so such a column position is a mistake.
_TOO_MANY_COLUMNS = 1000


@dataclass(frozen=True)
class Constant:
    """The same text in every row."""

    value: str


Field = str | int | Constant | None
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
        return {f.name: value for f in fields(self) if (value := getattr(self, f.name)) is not None}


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
        own = Reception(**{f.name: getattr(self, f.name) for f in fields(Reception)}).columns()
        return [own | reception.columns() for reception in self.receptions or [Reception()]]

    def conditions(self) -> dict[str | int, str]:
        return {int(key) if key.isdecimal() else key: value for key, value in self.when.items()}

    def needs(self, first_only: bool = False) -> list[str | int]:
        """Return the fields that it uses, or that its first reception does."""
        rows = self.rows()[: 1 if first_only else None]
        used = [value for row in rows for value in row.values()] + [*self.conditions(), *self.valid]
        return [value for value in dict.fromkeys(used) if not isinstance(value, Constant)]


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
        return [record for record in self.record if _table_of(record.rows()[0]) is spec]


def _table_of(row: Row) -> TableSpec:
    tables = {"range": RANGES, "difference": DIFFERENCES, "x": FIXES}
    # A log's pattern may well have a group x that it does not use.
    return next((tables[n] for n in tables if n in row and not (n == "x" and "sender" in row)), LOG)


def shipped_formats() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.toml"))


def groups(pattern: str | None) -> list[str]:
    return re.findall(r"\(\?P<(\w+)>", pattern or "")


def read_description(given: PathName, reading: Reading) -> Description:
    """`given` names a shipped format, or a file."""
    file = str(given)
    if file not in shipped_formats() and not Path(given).exists():
        raise OwrError(
            f'There is no format "{file}". Give {listing(shipped_formats())} or a TOML file.'
        )
    text = read_text(SHIPPED / f"{file}.toml" if file in shipped_formats() else given, reading)
    try:
        layout = from_json(Description, tomllib.loads(text), file, closed=True)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise OwrError(
            f"{file} is not valid TOML: {error}. Put patterns in 'single quotes'."
        ) from None
    if layout.version > VERSION:
        raise OwrError(
            f"{file} has version {layout.version}; this owr reads {VERSION}. Upgrade it."
        )
    if not layout.record:
        raise OwrError(f"{file} has no [[record]]. Add one for each kind of line.")
    if len(layout.delimiter or ",") != 1:
        raise OwrError(f"{file}: a delimiter must be one character. For more, use a pattern.")
    for pattern in filter(None, (*layout.ignore, layout.continues, layout.recognise)):
        _check_pattern(file, pattern, extracts=False)
    choose_radio(counter_bits=layout.counter_bits)
    if layout.file_name is not None:
        _check_pattern(f"{file}, file_name", layout.file_name, extracts=True)
    records = [_completed(f"{file}, record {n}", r, layout) for n, r in enumerate(layout.record, 1)]
    if layout.byte_order == "little" and layout.stamps != "hex":
        raise OwrError(f'{file}: byte_order is for stamps in hex. Add stamps = "hex".')
    for number, record in enumerate(records, 1):
        named = groups(record.pattern) + groups(record.each)
        if unused := [name for name in named if name not in (*record.needs(), JSON_GROUP)]:
            reading.reporter.warn(
                "unused_group",
                f"{file}, record {number}: the group {listing(unused)} fills no column. Name it "
                'after one, or map it as in tx_ticks = "its_name"; or write (?:...) to drop it.',
            )
    tables = [{_table_of(row).name for row in record.rows()} for record in records]
    if max(map(len, tables)) > 1 or len(set().union(*tables) - {FIXES.name}) > 1:
        raise OwrError(
            f"{file} mixes stamps, differences or ranges. Describe each in its own file."
        )
    if layout.interval is not None and not 0 < layout.interval <= MAX_INTERVAL_S:
        raise OwrError(f"{file}: interval must be over 0 and at most {MAX_INTERVAL_S} s.")
    return replace(layout, record=records)


def _check_pattern(where: str, pattern: str, extracts: bool) -> None:
    try:
        (pc.extract_regex if extracts else pc.match_substring_regex)(pa.array([""]), pattern)
    except pa.ArrowInvalid as error:
        raise OwrError(
            f"{where}: {error}. Patterns are RE2: write groups as (?P<name>...) or (?:...), with "
            "no look-around."
        ) from None
    if extracts and not 0 < len(set(groups(pattern))) == len(groups(pattern)):
        raise OwrError(f"{where}: the pattern needs named groups, (?P<name>...), each name once.")


def _completed(where: str, record: Record, description: Description) -> Record:
    """Let groups that are named after log columns stand for them, and check the result."""
    if record.pattern is not None:
        _check_pattern(
            where, record.pattern, extracts=bool(groups(record.pattern) or not record.each)
        )
    if record.each is not None:
        _check_pattern(f"{where}, each", record.each, extracts=True)
        if record.pattern is None:
            raise OwrError(f"{where}: each needs a pattern too, which finds its lines. Add one.")
    for pattern in (*record.when.values(), *record.valid.values()):
        _check_pattern(where, f"^(?:{pattern})$", extracts=False)
    from_name = groups(description.file_name)
    named = groups(record.pattern) + groups(record.each) + from_name
    implied = {f.name: f.name for f in fields(Reception) if f.name in named}
    record = replace(record, **{n: v for n, v in implied.items() if getattr(record, n) is None})  # type: ignore[arg-type]
    for row in record.rows():
        if (table := _table_of(row)) is not LOG:
            if absent := [name for name in table.required if name not in (*row, "tag", "time")]:
                raise OwrError(f"{where}: {table.name} need {listing(absent)}. Add that.")
        elif "sender" not in row or not ({"receiver", "rx_ticks"} <= set(row) or "tx_ticks" in row):
            raise OwrError(
                f"{where}: a row needs sender, with receiver and rx_ticks or with tx_ticks; it has "
                f"{listing(row)}. Add what is missing."
            )
    own = [need for need in record.needs() if need not in from_name]
    unknown = [str(need) for need in own if need not in named]
    if record.pattern and unknown and JSON_GROUP not in named:
        raise OwrError(f"{where}: the pattern has no group {listing(unknown)}. Add or rename it.")
    places = [need for need in own if isinstance(need, int)]
    if not own or (
        places
        and (len(places) < len(own) or not 0 < min(places) <= max(places) < _TOO_MANY_COLUMNS)
    ):
        raise OwrError(f"{where}: give its columns all by name, or all by position from 1 to 999.")
    return record
