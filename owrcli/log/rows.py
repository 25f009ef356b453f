"""A log's rows as arrays, with ids as codes and MISSING for empty cells."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from owrcli.arrays import Floats, Ints, Records
from owrcli.files.arrow import MISSING, Names, floats, ints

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
BLINK_RECORD = np.dtype(FRAME_RECORD.descr[:-1])


@dataclass(frozen=True)
class Rows:
    """`time` is in seconds, NaN where the log has none; `tx` and `rx` are raw ticks."""

    time: Floats
    sender: Ints
    receiver: Ints
    seq: Ints
    tx: Ints
    rx: Ints

    def __len__(self) -> int:
        return len(self.time)

    @classmethod
    def from_table(cls, table: Any, names: Names) -> "Rows":
        return cls(
            floats(table, "time"),
            names.encode(table["sender"]),
            names.encode(table["receiver"]),
            *(ints(table, name) for name in ("seq", "tx_ticks", "rx_ticks")),
        )

    @classmethod
    def from_records(cls, records: Records) -> "Rows":
        sender, receiver, seq, rx = (
            records[name].astype(np.int64) for name in ("sender", "receiver", "seq", "rx")
        )
        has_tx = "tx" in (records.dtype.names or ())
        tx = records["tx"].copy() if has_tx else np.broadcast_to(np.int64(MISSING), len(records))
        return cls(records["time"].copy(), sender, receiver, seq, tx, rx)

    def records(self, dtype: np.dtype[Any]) -> Records:
        records = np.empty(len(self), dtype)
        for name in dtype.names or ():
            records[name] = getattr(self, name)
        return records
