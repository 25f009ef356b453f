"""Refuse a layout that cannot be read, with the options that would read it."""

from collections.abc import Sequence
from dataclasses import replace

from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.formats.columns.layout import Layout, TableRequest, lay_out
from owrcli.formats.columns.naming import UNUSED, normalise
from owrcli.formats.columns.resemblance import (
    Resemblance,
    are_numbers,
    closest_table,
    free_headers,
    likely_header,
    resemblance,
)
from owrcli.formats.options import Reading
from owrcli.formats.tables import (
    ANCHORS,
    ARRIVALS,
    CANDIDATES,
    DIFFERENCES,
    DISTANCES,
    FIXES,
    LOG,
    RANGES,
    TRUTH,
)

# A table that is given in another's place: what to call it, and what to do with it.
_OTHER_TABLES = (
    (LOG, "a log", "owr locate turns a log into fixes"),
    (DIFFERENCES, "differences", "Give them to owr locate or owr report"),
    (RANGES, "ranges", "Give them to owr locate or owr track"),
    (ARRIVALS, "arrivals", "Give them to owr locate or owr track"),
    (DISTANCES, "distances between anchors", "Give them to owr survey"),
    (FIXES, "fixes or truth", "Give them to owr track or owr report"),
    (ANCHORS, "anchors", "Give that file with --anchors"),
)


def checked(
    layout: Layout, file: str, wanted: TableRequest, reading: Reading, row: Sequence[str] = ()
) -> Layout:
    """Return a layout that is ready to read, with UNUSED for each header that is no column.

    It refuses a column that is missing or could be two things, and records in `reading` which keys
    of --column the file has fitted. `row` has the cells of one row, if they are known.
    """
    if layout.missing:
        raise _missing_columns(layout, file, wanted, reading, row)
    if layout.spec is DISTANCES and "time" in layout.names:
        ends = (("tag", "from"), ("anchor", "to"))
        options = " ".join(wanted.column_option(name, layout.header_of(end)) for name, end in ends)
        raise OwrError(
            f"{file}: it has times, so radios may have measured it, and they have delays. If so, "
            f"give {options}. If a tape did, remove the column time."
        )
    for column in layout.read.columns:
        if layout.names.count(normalise(column.name)) > 1:
            raise OwrError(f"{file}: two columns are called {column.name}. Remove or rename one.")
    if layout.rivals:
        name, headers = next(iter(layout.rivals.items()))
        raise OwrError(
            f"{file}: {' and '.join(headers)} could each be {name}. Choose one, as in "
            f"{wanted.column_option(name, normalise(headers[0]))}."
        )
    plain = {normalise(header) for header in layout.headers}
    for key, header in reading.options.columns.items():
        is_for_this_file = key.rpartition(".")[0] in ("", wanted.side_file)
        if is_for_this_file and (header.isdecimal() or layout.groups or normalise(header) in plain):
            reading.columns_found.add(key)
    _warn_of_unread_columns(layout, file, wanted, reading)
    known = layout.column_names
    return replace(layout, names=[name if name in known else UNUSED for name in layout.names])


def _warn_of_unread_columns(
    layout: Layout, file: str, wanted: TableRequest, reading: Reading
) -> None:
    """Say so if positions are read where there may be ranges, or no time where there may be one."""
    chosen = wanted.chosen(reading)
    free = free_headers(layout)
    if layout.spec is FIXES and RANGES in wanted.specs and "range" not in chosen:
        as_ranges = resemblance(lay_out(layout.headers, RANGES, wanted, reading))
        header = likely_header("range", free)
        if header is not None and as_ranges.lacking:
            reading.reporter.warn(
                "unread_ranges",
                f'{file}: its positions are read, and "{header.strip()}" is not. If that holds '
                f"ranges, give {as_ranges.options(wanted)}.",
            )
    is_timed = {"time", "stamp", "start", "frame"} & set(layout.names) & layout.column_names
    may_be_timed = layout.spec in (FIXES, TRUTH) and not reading.options.interval
    if may_be_timed and not is_timed and "time" not in chosen:
        header = likely_header("time", free)
        if header is not None:
            option = wanted.column_option("time", header)
            reading.reporter.warn(
                "unread_time",
                f'{file} has no column time. If "{header.strip()}" is one, give {option}.',
            )


def _missing_columns(
    layout: Layout, file: str, wanted: TableRequest, reading: Reading, row: Sequence[str]
) -> OwrError:
    """Return the error for a file that holds another table, has no header or lacks columns."""
    found = listing((header[:40] for header in layout.headers), 20)
    if layout.spec.is_raw:
        return OwrError(
            f"{file}: no column {listing(layout.missing)}. Found: {found}. "
            "Check the format's names."
        )
    closest = closest_table(layout.headers, wanted, reading, row)
    if not closest.lacking:  # what passed for a wide header is a kit's line
        closest = resemblance(layout)
    missing = listing(closest.lacking)

    asked = [one.name for one in wanted.specs if one is not ARRIVALS]
    for other, what, remedy in _OTHER_TABLES:
        is_asked = other.name in [one.name for one in wanted.specs]
        is_asked |= other is ANCHORS and CANDIDATES in wanted.specs  # their columns are alike
        if (
            not is_asked
            and not lay_out(layout.headers, other, TableRequest([other]), Reading()).missing
        ):
            return OwrError(
                f"{file}: these are the columns of {what}, where {' or '.join(asked)} should be: "
                f"no column {missing}. Found: {found}. {remedy}."
            )

    if are_numbers(layout.headers) and not layout.groups:
        return OwrError(
            f"{file}: it has no header. Found: {found}. Give each column's position, as in "
            f"{wanted.column_option('time', '1')}, or describe it for --format."
        )
    if not closest.is_close and len(asked) > 1:
        return OwrError(
            f"{file}: its columns are like those of no table that this command reads, which are "
            f"{listing(asked)}. Found: {found}. Name them, as in --column anchor=HEADER "
            "--column range=HEADER, or describe the layout for --format."
        )
    spec = closest.layout.spec
    what = "a log" if spec is LOG else f"a table of {spec.name}"
    return OwrError(
        f"{file}: it looks most like {what}, but has no column {missing}. "
        f"Found: {found}. {_advice(closest, wanted)}"
    )


def _advice(closest: Resemblance, wanted: TableRequest) -> str:
    """Return the options to try, and what the user must check about them."""
    spec = closest.layout.spec
    sentences = [f"To read it so, give {closest.options(wanted)}"]
    if closest.needs_interval:
        sentences[0] += " (with your own seconds from one round to the next)"
    if "reference" in closest.guesses:
        sentences.append("A difference is the distance to anchor minus that to reference")
    if spec is LOG:
        sentences.append("Or describe the layout for --format")
    if spec is RANGES and "anchor" in closest.lacking and not wanted.anchor_ids:
        sentences.append("For a column named after each anchor, give --anchors")
    return ". ".join(sentences) + "."
