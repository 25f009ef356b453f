"""Recognise what a file is by its content, and open it with the reader for that."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from os import PathLike
from pathlib import Path

from owrcli.common.context import Context
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.formats.bags import Bag, is_bag
from owrcli.formats.batches import Reader
from owrcli.formats.described.description import read_description
from owrcli.formats.described.extract import RawFile
from owrcli.formats.described.recognition import recognise
from owrcli.formats.inputs import expand, is_ros2_folder
from owrcli.formats.layout import Wanted
from owrcli.formats.reader import TableReader
from owrcli.formats.source import Source
from owrcli.formats.typed import InMemory, Parquet, TableInput
from owrcli.formats.workbooks import is_workbook, sheets


def open_table(given: TableInput, wanted: Wanted, context: Context) -> Reader:
    if not isinstance(given, str | PathLike):
        return TableReader(InMemory(given), wanted, context)
    with ExitStack() as on_failure:
        if is_ros2_folder(Path(given)):
            opened: Source | Bag = Bag(Path(given), wanted, context)
        else:
            opened = Source(given, context)
            on_failure.callback(opened.close)
            opened = Bag(opened, wanted, context) if is_bag(opened) else opened
        on_failure.callback(opened.close)
        if isinstance(opened, Bag):
            reader: Reader = TableReader(opened, wanted, context)
        else:
            reader = _of_file(opened, wanted, context)
        on_failure.pop_all()
        return reader


def _of_file(source: Source, wanted: Wanted, context: Context) -> Reader:
    if is_workbook(source):
        return _of_workbook(source, wanted, context)
    described = context.format is not None and wanted.side_file is None
    try:
        # Where fixes are compared, --format is for the files that are not tables of them.
        if not described or wanted.compared:
            return TableReader(Parquet(source) if source.is_parquet else source, wanted, context)
    except OwrError:
        if not described:
            if source.is_parquet or (kit := recognise(source, context)) is None:
                raise
            return RawFile(source, kit, wanted, context)
    return RawFile(source, read_description(str(context.format), context), wanted, context)


def _of_workbook(source: Source, wanted: Wanted, context: Context) -> Reader:
    """Open the one sheet that holds the wanted table."""
    readers, errors = dict[str, Reader](), list[OwrError]()
    for title, sheet in sheets(source, context).items():
        try:
            readers[title] = _of_file(sheet, wanted, context)
        except OwrError as error:
            errors.insert(0 if title in context.sheets else len(errors), error)
    if not readers:
        raise errors[0]
    readers = {title: readers[title] for title in context.sheets if title in readers} or readers
    best = min((reader.spec for reader in readers.values()), key=wanted.specs.index)
    if len(titles := [title for title in readers if readers[title].spec is best]) > 1:
        raise OwrError(
            f"{source.name}: the sheets {listing(titles)} each hold a {best.name} table. "
            "Choose one with --sheet."
        )
    return readers[titles[0]]


def open_tables(inputs: Sequence[TableInput], wanted: Wanted, context: Context) -> Iterator[Reader]:
    """Open the files of one table in turn, or standard input. The first decides what they are."""
    opened, others = False, list[OwrError]()
    for given, in_folder in expand(inputs or ["-"]):
        try:
            reader = open_table(given, wanted, context)
        except OwrError as error:
            if not in_folder:
                raise
            others.append(error)
            context.warn(
                "other_file",
                f"Skipped {given}, which holds no {wanted.specs[0].name} table.",
            )
            continue
        opened, wanted = True, replace(wanted, specs=[reader.spec])
        yield reader
    if not opened:
        raise others[0]
