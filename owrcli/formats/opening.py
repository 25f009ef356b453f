"""Recognise what a file is by its content, and open it with the reader for that."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path

from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.formats.arrivals import ArrivalsReader
from owrcli.formats.batches import Reader
from owrcli.formats.columns.layout import TableRequest
from owrcli.formats.containers.bags import Bag, is_bag
from owrcli.formats.containers.typed import MemoryTable, ParquetTable, TableInput
from owrcli.formats.containers.workbooks import is_workbook, sheets
from owrcli.formats.described.description import read_description
from owrcli.formats.described.reader import DescribedReader
from owrcli.formats.described.recognition import recognise
from owrcli.formats.files.kinds import refuse_calibration
from owrcli.formats.files.paths import expand, is_ros2_folder, telling_folders
from owrcli.formats.files.source import Source
from owrcli.formats.options import Reading
from owrcli.formats.reader import TableReader
from owrcli.formats.tables import ARRIVALS, DIFFERENCES


def open_table(given: TableInput, wanted: TableRequest, reading: Reading) -> Reader:
    """Open a file, standard input or a table in memory as one of the wanted tables.

    Where differences are wanted, arrivals will do.
    """
    reader = _open(given, _with_arrivals(wanted), reading)
    return ArrivalsReader(reader, (), reading.reporter) if reader.spec is ARRIVALS else reader


def open_tables(
    inputs: Sequence[TableInput], wanted: TableRequest, reading: Reading
) -> Iterator[Reader]:
    """Open the files of one table in turn, or standard input. The first decides what they are."""
    readers = _open_each(inputs, _with_arrivals(wanted), reading)
    for reader in readers:
        if reader.spec is ARRIVALS:
            yield ArrivalsReader(reader, readers, reading.reporter)
            return
        yield reader


def _with_arrivals(wanted: TableRequest) -> TableRequest:
    if DIFFERENCES not in wanted.specs:
        return wanted
    return replace(wanted, specs=[*wanted.specs, ARRIVALS])


def _open(given: TableInput, wanted: TableRequest, reading: Reading) -> Reader:
    if not isinstance(given, str | PathLike):
        return TableReader(MemoryTable(given), wanted, reading)
    if is_ros2_folder(Path(given)):
        return _bag_reader(Path(given), wanted, reading)
    source = Source(given, reading)
    with _closed_on_failure(source):
        if is_bag(source):
            return _bag_reader(source, wanted, reading)
        return _file_reader(source, wanted, reading)


def _open_each(
    inputs: Sequence[TableInput], wanted: TableRequest, reading: Reading
) -> Iterator[Reader]:
    """Open each file. One in a folder is skipped, with a warning, if it holds no such table."""
    reading.files.reads(*inputs)
    any_opened = False
    errors: list[OwrError] = []
    files = list(expand(inputs or ["-"]))
    folders = telling_folders([given for given, _ in files])
    for (given, in_folder), folder in zip(files, folders, strict=True):
        try:
            reader = _open(given, replace(wanted, folder=folder), reading)
        except OwrError as error:
            if not in_folder:
                raise
            errors.append(error)
            reading.reporter.warn(
                "other_file",
                f"Skipped {given}, which holds no {wanted.specs[0].name} table.",
            )
            continue
        any_opened = True
        wanted = replace(wanted, specs=[reader.spec])
        yield reader
    if not any_opened:
        raise errors[0]


@contextmanager
def _closed_on_failure(file: Source | Bag) -> Iterator[None]:
    """Close the file if no reader comes to own it."""
    try:
        yield
    except BaseException:
        file.close()
        raise


def _bag_reader(given: Source | Path, wanted: TableRequest, reading: Reading) -> Reader:
    bag = Bag(given, wanted, reading)
    with _closed_on_failure(bag):
        return TableReader(bag, wanted, reading)


def _file_reader(source: Source, wanted: TableRequest, reading: Reading) -> Reader:
    """Open a file by --format if that applies; or else as a table, or else as a kit's capture."""
    refuse_calibration(source.name, source.head)
    if is_workbook(source):
        return _workbook_reader(source, wanted, reading)
    if reading.options.format is not None and wanted.side_file is None:
        # Where fixes are compared, --format is for the files that are not tables of them.
        if wanted.compared:
            with suppress(OwrError):
                return _table_reader(source, wanted, reading)
        description = read_description(str(reading.options.format), reading)
        return DescribedReader(source, description, wanted, reading)
    try:
        return _table_reader(source, wanted, reading)
    except OwrError:
        kit = None if source.is_parquet else recognise(source, reading)
        if kit is None:
            raise
        return DescribedReader(source, kit, wanted, reading)


def _table_reader(source: Source, wanted: TableRequest, reading: Reading) -> Reader:
    return TableReader(ParquetTable(source) if source.is_parquet else source, wanted, reading)


def _workbook_reader(source: Source, wanted: TableRequest, reading: Reading) -> Reader:
    """Open the one sheet that holds the wanted table. Those that --sheet names come first."""
    named = reading.options.sheets
    readers: dict[str, Reader] = {}
    error_to_show: OwrError | None = None
    for title, sheet in sheets(source, reading).items():
        try:
            readers[title] = _file_reader(sheet, wanted, reading)
        except OwrError as error:
            if error_to_show is None or title in named:
                error_to_show = error
    if not readers and error_to_show is not None:
        raise error_to_show

    chosen = {title: readers[title] for title in named if title in readers}
    candidates = chosen or readers
    best = min((reader.spec for reader in candidates.values()), key=wanted.specs.index)
    titles = [title for title, reader in candidates.items() if reader.spec is best]
    if len(titles) > 1:
        raise OwrError(
            f"{source.name}: the sheets {listing(titles)} each hold a {best.name} table. "
            "Choose one with --sheet."
        )
    return candidates[titles[0]]
