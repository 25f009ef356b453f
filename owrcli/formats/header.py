"""Find a text table's header among titles and comments, and with it the delimiter."""

import csv
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.formats.naming import match_columns, normalise
from owrcli.formats.tables import ANCHORS, DIFFERENCES, FIXES, LOG, RANGES, TUM, TableSpec

DELIMITERS = (",", ";", "\t", "|", " ")
# Titles and comments longer than this are more likely a file with no header at all.
MAX_LINES_ABOVE_HEADER = 200
_MOST_COLUMNS = 2_000
_OTHER_TABLES = (
    (LOG, ("a log", "owr locate turns a log into fixes")),
    (DIFFERENCES, ("differences", "Give them to owr locate or owr report")),
    (RANGES, ("ranges", "Give them to owr locate or owr track")),
    (FIXES, ("fixes or truth", "Give them to owr track or owr report")),
    (ANCHORS, ("anchors", "Give that file with --anchors")),
)
# This much of a line holds the eight numbers of a TUM row, and bounds the pattern's work.
_TUM_CHARACTERS = 400


@dataclass(frozen=True)
class Header:
    """Which table this is, how its cells are split, and its columns' names as matched."""

    spec: TableSpec
    delimiter: str
    names: list[str]
    line: int
    cells: Sequence[str] = ()  # as they were written


def split_line(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def choose_spec(
    file: str, found: Sequence[str], specs: Sequence[TableSpec], chosen: Mapping[str, str]
) -> TableSpec:
    """Return the first table whose required columns are all there, or explain what is missing."""
    specs = [spec for spec in specs if spec is not TUM]
    shares = [_share_present(spec, found, chosen) for spec in specs]
    # Beside measurements, x and y are the truth, an anchor's place or another program's fix.
    spec = max(
        zip(shares, specs, strict=True),
        key=lambda one: (one[0], one[0] == 1 and one[1] is not FIXES),
    )[1]
    names = match_columns(found, spec, chosen).names
    if missing := [name for name in spec.required if normalise(name) not in names]:
        for other, (what, remedy) in _OTHER_TABLES:
            if other not in specs and spec.name != "raw" and _share_present(other, found, {}) == 1:
                raise OwrError(
                    f"{file}: these are the columns of {what}, where "
                    f"{' or '.join(s.name for s in specs)} should be: no column "
                    f"{listing(missing)}. Found: {listing((n[:40] for n in found), 20)}. {remedy}."
                )
        advice = f"Rename the columns, or give --column {missing[0]}=HEADER"
        if spec.name == "log":
            advice += ", or describe the layout to owr ingest --format"
        raise OwrError(
            f"{file}: no column {listing(missing)}. Found: {listing((n[:40] for n in found), 20)}. "
            f"The {spec.name} table needs {listing(spec.required, 20)}. {advice}."
        )
    for column in spec.columns:
        if names.count(normalise(column.name)) > 1:
            raise OwrError(f"{file}: two columns are called {column.name}. Remove or rename one.")
    return spec


def find_header(
    file: str, lines: Sequence[str], specs: Sequence[TableSpec], chosen: Mapping[str, str]
) -> Header:
    """Return the line and delimiter that name most of a table's columns."""
    if TUM in specs:
        first = next((line for line in lines if line.strip() and not line.startswith("#")), "")
        if re.fullmatch(r"\s*([-+]?[\d.]+([eE][-+]?\d+)?(\s+|$)){8}", first[:_TUM_CHARACTERS]):
            return Header(TUM, " ", ["time", "x", "y", "z", "qx", "qy", "qz", "qw"], 0)
    best: tuple[tuple[float, bool, int], int, str, list[str]] | None = None
    for number, line in enumerate(lines[:MAX_LINES_ABOVE_HEADER], 1):
        is_comment = line.lstrip().startswith(("#", "%", "//"))
        for delimiter in DELIMITERS if line.strip() else ():
            cells = split_line(line.lstrip("#%/ "), delimiter)
            share = max(_share_present(spec, cells, chosen) for spec in specs if spec is not TUM)
            # A sentence can name the columns too, so split by spaces it is the last resort.
            score = (share, not is_comment and delimiter != " ", -number if share else 0)
            if best is None or score > best[0]:
                best = (score, number, delimiter, cells)
        if best and best[0][:2] == (1, True):
            break
    if best is None:
        raise OwrError(f"{file} is empty. Check the step that should have written it.")
    _, number, delimiter, cells = best
    spec = choose_spec(f"{file}, line {number}", cells, specs, chosen)
    return Header(spec, delimiter, match_columns(cells, spec, chosen).names, number, cells)


def _share_present(spec: TableSpec, headers: Sequence[str], chosen: Mapping[str, str]) -> float:
    names = match_columns(headers[:_MOST_COLUMNS], spec, chosen).names
    return sum(normalise(name) in names for name in spec.required) / max(len(spec.required), 1)
