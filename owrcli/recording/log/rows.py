"""A log's rows as arrays, with ids as codes and MISSING for empty cells."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints, Records, take
from owrcli.formats.arrow import MISSING, Names, floats, ints

# How rows lie on disk.
_COMMON_FIELDS = [("time", "f8"), ("seq", "i8"), ("rx", "i8"), ("sender", "i4")]
FRAME_RECORD = np.dtype([*_COMMON_FIELDS, ("receiver", "i4"), ("tx", "i8")])
TAG_RECORD = np.dtype([*FRAME_RECORD.descr, ("power", "f8")])
# Blinks are most of a log, and numpy moves records of 32 bytes fastest.
BLINK_RECORD = np.dtype([*_COMMON_FIELDS, ("receiver", "i2"), ("power", "f2")])
# Records are filled a field at a time, which is faster while they fit in the processor's cache.
_PACKED_AT_ONCE = 12_000


@dataclass(frozen=True)
class Rows:
    """Some rows of a log. Each is a reception, or a sender's own record, which has no receiver."""

    time: Floats  # the host's, in seconds, or NaN where the log has none
    sender: Ints
    receiver: Ints
    seq: Ints
    tx: Ints  # the sender's stamp, in raw ticks
    rx: Ints  # the receiver's stamp, in raw ticks
    power: Floats  # in dBm, or NaN

    def __len__(self) -> int:
        return len(self.time)

    @property
    def is_reception(self) -> Bools:
        """A mark on each row that has both a receiver and its stamp."""
        return np.asarray((self.rx > 0) & (self.receiver != MISSING))

    @property
    def logger(self) -> Ints:
        """The node that logged each row: its receiver, or else its sender."""
        return np.where(self.receiver == MISSING, self.sender, self.receiver)

    @classmethod
    def from_table(cls, table: Any, names: Names) -> "Rows":
        """Return the rows of an Arrow table. Ids that are new get codes in `names`."""
        has_power = "power" in table.column_names
        return cls(
            time=floats(table, "time"),
            sender=names.encode(table["sender"]),
            receiver=names.encode(table["receiver"]),
            seq=ints(table, "seq"),
            tx=ints(table, "tx_ticks"),
            rx=ints(table, "rx_ticks"),
            power=floats(table, "power") if has_power else no_power(len(table)),
        )

    @classmethod
    def from_records(cls, records: Records, start_s: float = 0) -> "Rows":
        """Return the rows of records from disk, with their time counted from `start_s`.

        Columns that are read only once or twice are not copied.
        """
        names = records.dtype.names or ()
        count = len(records)
        return cls(
            time=records["time"] - start_s,
            sender=records["sender"].astype(np.int64),
            receiver=records["receiver"].astype(np.int64),
            seq=records["seq"],
            tx=records["tx"] if "tx" in names else np.broadcast_to(np.int64(MISSING), count),
            rx=records["rx"],
            power=records["power"] if "power" in names else no_power(count),
        )

    def records(self, dtype: np.dtype[Any]) -> Records:
        """Return the rows as records, with the columns that `dtype` names."""
        records = np.empty(len(self), dtype)
        for name in dtype.names or ():
            records[name] = getattr(self, name)
        return records

    def most_records(self, dtype: np.dtype[Any], chosen: Bools) -> Records:
        """Return the chosen rows' records. Packing all first is faster if most are chosen."""
        records = np.empty(np.count_nonzero(chosen), dtype)
        done = 0
        for start in range(0, len(self), _PACKED_AT_ONCE):
            part = slice(start, start + _PACKED_AT_ONCE)
            packed = take(self, part).records(dtype)
            rows = np.flatnonzero(chosen[part])
            # In its default mode, numpy would go through a buffer.
            packed.take(rows, out=records[done : done + len(rows)], mode="clip")
            done += len(rows)
        return records


def no_power(rows: int) -> Floats:
    """Return a read-only column of NaN that takes no memory."""
    return np.broadcast_to(np.float16(np.nan), rows)
