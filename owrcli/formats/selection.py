"""Choose what to read: the files that hold a table, and the rows of some tags."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.context import Context
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.formats.inputs import expand
from owrcli.formats.reader import TableInput, TableReader
from owrcli.formats.tables import TableSpec


def open_tables(
    inputs: Sequence[TableInput], specs: Sequence[TableSpec], context: Context
) -> Iterator[TableReader]:
    """Open the files of one table in turn, or standard input. The first decides what they are."""
    opened, others = False, list[OwrError]()
    for given, in_folder in expand(inputs or ["-"]):
        try:
            reader = TableReader(given, specs, context)
        except OwrError as error:
            if not in_folder:
                raise
            others.append(error)
            context.warn(
                "other_file",
                f"Skipped {given}, which holds no {specs[-1 if opened else 0].name} table.",
            )
            continue
        opened, specs = True, [reader.spec]
        yield reader
    if not opened:
        raise others[0]


def only_tags(reader: TableReader, tags: Sequence[str]) -> Iterator[Any]:
    """Yield a reader's tables, cut down to those tags' rows if any are named."""
    return keep_tags((batch.table for batch in reader.batches()), tags, reader.name)


def keep_tags(tables: Iterable[Any], tags: Sequence[str], file: str) -> Iterator[Any]:
    seen: set[str] = set()
    for table in tables:
        if tags:
            column = table["tag"].cast(pa.string())
            seen.update(pc.unique(column).to_pylist())
            table = table.filter(pc.is_in(column, pa.array(tags, pa.string())))
        if len(table) or not tags:
            yield table
    if absent := [tag for tag in tags if tag not in seen]:
        raise OwrError(
            f'{file} has no tag "{absent[0]}". Give --tag one of {listing(sorted(seen))}.'
        )
