"""Recognise what a file is by its content, and open it with the reader for that."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from os import PathLike
from pathlib import Path

from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.formats.batches import Reader
from owrcli.formats.columns.layout import TableRequest
from owrcli.formats.containers.bags import Bag, is_bag
from owrcli.formats.containers.typed import InMemory, Parquet, TableInput
from owrcli.formats.containers.workbooks import is_workbook, sheets
from owrcli.formats.described.description import read_description
from owrcli.formats.described.extract import RawFile
from owrcli.formats.described.recognition import recognise
from owrcli.formats.files.kinds import refuse_calibration
from owrcli.formats.files.paths import expand, is_ros2_folder
from owrcli.formats.files.source import Source
from owrcli.formats.options import Reading
from owrcli.formats.reader import TableReader


def open_table(given: TableInput, wanted: TableRequest, reading: Reading) -> Reader:
    if not isinstance(given, str | PathLike):
        return TableReader(InMemory(given), wanted, reading)
    with ExitStack() as on_failure:
        if is_ros2_folder(Path(given)):
            opened: Source | Bag = Bag(Path(given), wanted, reading)
        else:
            opened = Source(given, reading)
            on_failure.callback(opened.close)
            opened = Bag(opened, wanted, reading) if is_bag(opened) else opened
        on_failure.callback(opened.close)
        if isinstance(opened, Bag):
            reader: Reader = TableReader(opened, wanted, reading)
        else:
            reader = _of_file(opened, wanted, reading)
        on_failure.pop_all()
        return reader


def _of_file(source: Source, wanted: TableRequest, reading: Reading) -> Reader:
    refuse_calibration(source.name, source.head)
    if is_workbook(source):
        return _of_workbook(source, wanted, reading)
    described = reading.options.format is not None and wanted.side_file is None
    try:
        # Where fixes are compared, --format is for the files that are not tables of them.
        if not described or wanted.compared:
            return TableReader(Parquet(source) if source.is_parquet else source, wanted, reading)
    except OwrError:
        if not described:
            if source.is_parquet or (kit := recognise(source, reading)) is None:
                raise
            return RawFile(source, kit, wanted, reading)
    return RawFile(source, read_description(str(reading.options.format), reading), wanted, reading)


def _of_workbook(source: Source, wanted: TableRequest, reading: Reading) -> Reader:
    """Open the one sheet that holds the wanted table."""
    readers, errors = dict[str, Reader](), list[OwrError]()
    for title, sheet in sheets(source, reading).items():
        try:
            readers[title] = _of_file(sheet, wanted, reading)
        except OwrError as error:
            errors.insert(0 if title in reading.options.sheets else len(errors), error)
    if not readers:
        raise errors[0]
    readers = {
        title: readers[title] for title in reading.options.sheets if title in readers
    } or readers
    best = min((reader.spec for reader in readers.values()), key=wanted.specs.index)
    if len(titles := [title for title in readers if readers[title].spec is best]) > 1:
        raise OwrError(
            f"{source.name}: the sheets {listing(titles)} each hold a {best.name} table. "
            "Choose one with --sheet."
        )
    return readers[titles[0]]


def open_tables(
    inputs: Sequence[TableInput], wanted: TableRequest, reading: Reading
) -> Iterator[Reader]:
    """Open the files of one table in turn, or standard input. The first decides what they are."""
    opened, others = False, list[OwrError]()
    for given, in_folder in expand(inputs or ["-"]):
        try:
            reader = open_table(given, wanted, reading)
        except OwrError as error:
            if not in_folder:
                raise
            others.append(error)
            reading.reporter.warn(
                "other_file",
                f"Skipped {given}, which holds no {wanted.specs[0].name} table.",
            )
            continue
        opened, wanted = True, replace(wanted, specs=[reader.spec])
        yield reader
    if not opened:
        raise others[0]
