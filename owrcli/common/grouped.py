"""Columns kept on disk by a whole-number key, such as the tag, and read a few keys at once."""

from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from itertools import pairwise
from typing import Generic

import numpy as np

from owrcli.common.arrays import Columns, Ints, Records, changes, take
from owrcli.common.spool import Spool

# Rows that are worked on at once, which bounds the memory. A single key with more is not split.
PART_ROWS = 60_000


class GroupedColumns(Generic[Columns]):
    """A table on disk. Iterating gives it in parts, each with all the rows of some keys.

    Each of `pieces` is some rows' keys, and a dataclass of their columns. There must be at least
    one piece. `parts` lists each part's first key, and the key that it stops short of.
    """

    def __init__(self, pieces: Iterable[tuple[Ints, Columns]]) -> None:
        spool = None
        for key, columns in pieces:
            if spool is None:
                spool = Spool(_record_type(key, columns), key="key")
                self._template = take(columns, np.arange(0))
            spool.append(_records(key, columns, spool.dtype))
        assert spool is not None
        spool.seal()
        self._spool = spool
        self.rows = spool.rows

        keys = spool.seconds
        rows_before = np.cumsum(spool.counts) - spool.counts
        edges = keys[changes(rows_before // PART_ROWS)].tolist()
        if len(keys):
            edges.append(int(keys[-1]) + 1)
        self.parts = list(pairwise(edges))

    def read(self, low: int, high: int) -> Columns:
        """Return the rows with keys from `low` up to `high`, each key's in the order given."""
        records = self._spool.read(low, high)
        columns = {field.name: records[field.name].copy() for field in fields(self._template)}
        return replace(self._template, **columns)

    def __iter__(self) -> Iterator[Columns]:
        return (self.read(low, high) for low, high in self.parts)


def _record_type(key: Ints, columns: Columns) -> np.dtype[np.void]:
    """Return the type of a record that holds one row's key and columns."""
    arrays = {"key": key} | {field.name: getattr(columns, field.name) for field in fields(columns)}
    return np.dtype([(name, array.dtype, array.shape[1:]) for name, array in arrays.items()])


def _records(key: Ints, columns: Columns, dtype: np.dtype[np.void]) -> Records:
    records = np.empty(len(key), dtype)
    records["key"] = key
    for field in fields(columns):
        records[field.name] = getattr(columns, field.name)
    return records
