"""Columns kept on disk by a whole-number key, such as the tag, and read a few keys at once."""

from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from itertools import pairwise
from typing import Generic

import numpy as np

from owrcli.common.arrays import Columns, Ints, changes, take
from owrcli.common.spool import Spool

# Rows that are worked on at once. A single key with more is not split.
PART_ROWS = 60_000


class GroupedColumns(Generic[Columns]):
    """`pieces` yields keys, and a dataclass of columns as long. There must be one piece."""

    def __init__(self, pieces: Iterable[tuple[Ints, Columns]]) -> None:
        spool = None
        for key, columns in pieces:
            arrays = {"key": key} | {f.name: getattr(columns, f.name) for f in fields(columns)}
            if spool is None:
                layout = [(name, a.dtype, a.shape[1:]) for name, a in arrays.items()]
                spool, self._like = Spool(np.dtype(layout), "key"), take(columns, np.arange(0))
            records = np.empty(len(key), spool.dtype)
            for name, values in arrays.items():
                records[name] = values
            spool.append(records)
        assert spool is not None
        spool.seal()
        self._spool, self.rows, keys = spool, spool.rows, spool.seconds
        starts = keys[changes((np.cumsum(spool.counts) - spool.counts) // PART_ROWS)]
        self.parts = list(pairwise([*starts.tolist(), *(keys[-1:] + 1).tolist()]))

    def read(self, low: int, high: int) -> Columns:
        """Return the rows with keys from `low` up to `high`, each key's in the order given."""
        records = self._spool.read(low, high)
        return replace(self._like, **{f.name: records[f.name].copy() for f in fields(self._like)})

    def __iter__(self) -> Iterator[Columns]:
        return (self.read(*ends) for ends in self.parts)
