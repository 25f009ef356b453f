"""Keep the rows of some tags."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.formats.batches import Reader


def only_tags(reader: Reader, tags: Sequence[str]) -> Iterator[Any]:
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
