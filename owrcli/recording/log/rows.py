"""A log's rows as arrays, with ids as codes and MISSING for empty cells."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints, Records, take
from owrcli.formats.arrow import MISSING, Names, floats, ints

FRAME_RECORD = np.dtype(
    [
        ("time", "f8"),
        ("seq", "i8"),
        ("rx", "i8"),
        ("sender", "i4"),
        ("receiver", "i4"),
        ("tx", "i8"),
    ]
)
TAG_RECORD = np.dtype([*FRAME_RECORD.descr, ("power", "f8")])
# Blinks are most of a log, and numpy moves records of 32 bytes fastest.
BLINK_RECORD = np.dtype([*FRAME_RECORD.descr[:4], ("receiver", "i2"), ("power", "f2")])
# Records are filled a field at a time, which is faster while they fit in the processor's cache.
_PACKED_AT_ONCE = 12_000


@dataclass(frozen=True)
class Rows:
    """`time` is in seconds, NaN where the log has none; `tx` and `rx` are raw ticks.

    `power` is in dBm, or NaN.
    """

    time: Floats
    sender: Ints
    receiver: Ints
    seq: Ints
    tx: Ints
    rx: Ints
    power: Floats

    def __len__(self) -> int:
        return len(self.time)

    @classmethod
    def from_table(cls, table: Any, names: Names) -> "Rows":
        return cls(
            floats(table, "time"),
            names.encode(table["sender"]),
            names.encode(table["receiver"]),
            ints(table, "seq"),
            ints(table, "tx_ticks"),
            ints(table, "rx_ticks"),
            floats(table, "power") if "power" in table.column_names else no_power(len(table)),
        )

    @classmethod
    def from_records(cls, records: Records, start_s: float = 0) -> "Rows":
        """Time counts from `start_s`. Columns that are read only once or twice are not copied."""
        sender, receiver = (records[name].astype(np.int64) for name in ("sender", "receiver"))
        names, count = records.dtype.names or (), len(records)
        tx = records["tx"] if "tx" in names else np.broadcast_to(np.int64(MISSING), count)
        power = records["power"] if "power" in names else no_power(count)
        return cls(
            records["time"] - start_s, sender, receiver, records["seq"], tx, records["rx"], power
        )

    def records(self, dtype: np.dtype[Any]) -> Records:
        records = np.empty(len(self), dtype)
        for name in dtype.names or ():
            records[name] = getattr(self, name)
        return records

    def most_records(self, dtype: np.dtype[Any], chosen: Bools) -> Records:
        """Return the chosen rows' records. Where those are most, it is faster to pack all."""
        records, done = np.empty(np.count_nonzero(chosen), dtype), 0
        for start in range(0, len(self), _PACKED_AT_ONCE):
            part = slice(start, start + _PACKED_AT_ONCE)
            rows = np.flatnonzero(chosen[part])
            into = records[done : (done := done + len(rows))]
            take(self, part).records(dtype).take(rows, out=into, mode="clip")
        return records


def no_power(rows: int) -> Floats:
    return np.broadcast_to(np.float16(np.nan), rows)
