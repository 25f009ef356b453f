"""Excel workbooks. Each sheet is spelled out as CSV, and then read as any other table is."""

import csv
import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

from owrcli.common.extras import require
from owrcli.common.limits import MAX_WORKBOOK_BYTES
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.formats.files.source import Source
from owrcli.formats.options import Reading

# Rows are spelled out this many at a time, which bounds the memory that it takes.
_ROWS_AT_ONCE = 2_000


def is_workbook(source: Source) -> bool:
    """Whether a file is an .xlsx workbook. One past the limit is refused before it is unpacked."""
    if not source.starts_with(b"PK\x03\x04"):
        return False
    with _readable(source.name), zipfile.ZipFile(source.seekable()) as archive:
        parts = archive.infolist()
    if not any(part.filename == "xl/workbook.xml" for part in parts):
        return False
    size = sum(part.file_size for part in parts if part.filename.endswith((".xml", ".rels")))
    if size > MAX_WORKBOOK_BYTES:
        raise OwrError(
            f"{source.name} unpacks to {size >> 20:,} MiB, and the limit for a workbook is "
            f"{MAX_WORKBOOK_BYTES >> 20} MiB. Save the table as CSV."
        )
    return True


def sheets(source: Source, reading: Reading) -> dict[str, Source]:
    """Return the sheets by name. A hidden one counts only if --sheet names it."""
    openpyxl = require("openpyxl", "excel", f"{source.name} is a workbook")
    with _readable(source.name):
        book = openpyxl.load_workbook(source.seekable(), read_only=True, data_only=True)
    found = [
        sheet
        for sheet in book.worksheets
        if sheet.sheet_state == "visible" or sheet.title in reading.options.sheets
    ]
    if not found:
        raise OwrError(f"{source.name} has no sheet of cells, only {listing(book.sheetnames)}.")
    sources = {}
    for sheet in found:
        name = f"{source.name}, sheet {sheet.title}" if len(book.worksheets) > 1 else source.name
        sources[sheet.title] = source.holding(name, _as_csv(source.name, sheet))
    return sources


@contextmanager
def _readable(file: str) -> Iterator[None]:
    """Turn any error into the user's, since a damaged archive can raise nearly anything.

    Warnings are silenced: they are of styles that were dropped.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except OwrError:
        raise
    except Exception as error:
        raise OwrError(
            f"{file} is a damaged workbook or zip archive ({error}). Save it again, or as CSV."
        ) from error


def _as_csv(file: str, sheet: Any) -> Iterator[bytes]:
    """Yield a sheet as CSV, in pieces."""
    sheet.reset_dimensions()  # some writers state them wrongly
    rows = sheet.iter_rows(values_only=True)
    width = 0
    while True:
        with _readable(file):
            piece = [[_spelled(cell) for cell in row] for row in islice(rows, _ROWS_AT_ONCE)]
        if not piece:
            return
        # A row stops at its last filled cell, so each is padded to the width of the first piece.
        if width == 0:
            width = max(map(len, piece))
        text = io.StringIO()
        padded = (row + [""] * (width - len(row)) for row in piece)
        csv.writer(text, lineterminator="\n").writerows(padded)
        yield text.getvalue().encode(errors="replace")


def _spelled(cell: Any) -> str:
    """Return a cell as text on one line."""
    if isinstance(cell, datetime.timedelta):
        return repr(cell.total_seconds())
    if isinstance(cell, float) and cell.is_integer():
        # Excel keeps 15 digits. A longer number is spelled so that its lost digits show.
        return f"{cell:.15g}"
    return "" if cell is None else " ".join(str(cell).splitlines())
