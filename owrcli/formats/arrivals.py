"""Read arrivals that are already on one clock, and hand them on as differences.

A blink's rows may lie anywhere, even in several files, so they are first put on disk by time.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    Records,
    changes,
    group_numbers,
    group_quantile,
)
from owrcli.common.limits import BLINK_MARGIN_S, MAX_RATE_HZ, MAX_TIME_S
from owrcli.common.reporter import Reporter
from owrcli.common.spool import Spool, cut_windows
from owrcli.common.text import counted
from owrcli.errors import OwrError
from owrcli.formats.arrow import Names, floats, from_codes, from_floats, from_ints, ints, to_numpy
from owrcli.formats.batches import Batch, Reader
from owrcli.formats.columns.units import LIGHT_M_S
from owrcli.formats.tables import DIFFERENCES
from owrcli.formats.values.skipped import BadLines

_RECORD = np.dtype(
    [
        ("time", "f8"),
        ("second", "i8"),
        ("fraction", "f8"),
        ("seq", "i8"),
        ("tag", "i4"),
        ("anchor", "i4"),
    ]
)
# A window's rows set the memory in use.
_WINDOW_ROWS = 200_000
_LONGEST_WINDOW_S = 3_600
# One blink's arrivals are no further apart than this, in which light goes 10 km.
_SAME_BLINK_S = 33e-6
# The unit and the digits are judged on this many first rows, and the digits on no fewer than this.
_ROWS_TO_JUDGE = 1_000
_FEWEST_DIFFERENCES = 20
# With a smaller share of rows that have a partner, they cannot be arrivals in this unit.
_LEAST_PAIRED_SHARE = 0.2
# A float64 rounds to powers of two, and a spreadsheet to powers of ten. Whole nanoseconds are poor,
# but some systems give no more.
_ROUNDINGS_S = (2.0**-32, 4e-9, 1e-8)
_ROUNDED_SHARE = 0.9
# Printing moves a value off its rounding by no more than this share of that.
_PRINTED_SHARE = 0.02
# Arrivals have wrapped if they fall back by this share of their whole span.
_WRAP_SHARE = 0.9


class ArrivalsReader(Reader):
    """The files of one table of arrivals, as a table of differences."""

    spec = DIFFERENCES
    unit = "row"

    def __init__(self, first: Reader, later: Iterable[Reader], reporter: Reporter) -> None:
        self.name = first.name
        self._first = first
        self._later = later
        self._reporter = reporter
        self._tags = Names()
        self._anchors = Names()
        self._skipped: Counter[str] = Counter()

    def close(self) -> None:
        self._first.close()

    def batches(self, strict: bool = False) -> Iterator[Batch]:
        spool = self._store(strict)
        tables = self._tables(spool)
        sample = []
        for table in tables:
            sample.append(table)
            if sum(map(len, sample)) >= _ROWS_TO_JUDGE:
                break
        _check_differences(floats(pa.concat_tables(sample), "difference") / LIGHT_M_S, self.name)
        for table in chain(sample, tables):
            yield Batch(table, np.arange(len(table)), BadLines())

        skipped = "".join(f"; skipped {rows:,} {why}" for why, rows in (+self._skipped).items())
        arrivals = counted(spool.rows, "arrival")
        self._reporter.warn(
            "read_as", f"{self.name}: made differences of {arrivals} on one clock{skipped}."
        )

    def _store(self, strict: bool) -> Spool:
        spool = Spool(_RECORD)
        for file in chain([self._first], self._later):
            for batch in file.batches(strict):
                table = batch.table.filter(batch.table["arrival"].is_valid())
                self._skipped["with no arrival"] += len(batch.table) - len(table)
                if len(table):
                    spool.append(self._records(table, file.name))
        if spool.rows == 0:
            raise OwrError(f"{self.name} has a header but no arrivals. Check how it was written.")
        spool.seal()
        return spool

    def _records(self, table: Any, file: str) -> Records:
        records = np.empty(len(table), _RECORD)
        records["tag"] = self._tags.encode(table["tag"])
        records["anchor"] = self._anchors.encode(table["anchor"])
        records["seq"] = ints(table, "seq")
        for part in ("second", "fraction"):
            records[part] = to_numpy(pc.struct_field(table["arrival"], part), 0)
        if "time" in table.column_names:
            records["time"] = floats(table, "time")
        else:
            records["time"] = records["second"] + records["fraction"]
            _check_as_times(records, file)
        return records

    def _tables(self, spool: Spool) -> Iterator[Any]:
        for window in cut_windows([spool], _WINDOW_ROWS, 1, _LONGEST_WINDOW_S):
            records = spool.read(window.start - BLINK_MARGIN_S, window.end + BLINK_MARGIN_S)
            records, blink = _by_blink(records)
            records["time"] = group_quantile(blink, records["time"], 0, share=0.0)[blink]
            is_own = window.holds(records["time"] - window.start)
            is_new = changes(blink, records["anchor"])
            self._skipped["that came twice"] += int(np.count_nonzero(is_own & ~is_new))
            kept = is_own & is_new
            if kept.any():
                yield self._differences(records[kept], changes(blink[kept]))

    def _differences(self, records: Records, first: Bools) -> Any:
        """Pair each blink's first anchor with the others. One that is alone gives an empty row."""
        base = records[first][group_numbers(first)]
        is_alone = first & np.append(first[1:], True)
        difference_m = np.where(is_alone, np.nan, _after_s(records, base) * LIGHT_M_S)
        columns = {
            "tag": from_codes(records["tag"], self._tags.names),
            "seq": from_ints(records["seq"]),
            "time": from_floats(records["time"]),
            "anchor": from_codes(records["anchor"], self._anchors.names),
            "reference": from_codes(base["anchor"], self._anchors.names),
            "difference": from_floats(difference_m),
        }
        return pa.table(columns).filter(~first | is_alone).sort_by("time")


def _after_s(later: Records, earlier: Records) -> Floats:
    whole_s = later["second"] - earlier["second"]
    return np.asarray(whole_s + (later["fraction"] - earlier["fraction"]))


def _by_blink(records: Records) -> tuple[Records, Ints]:
    """Return the rows by blink and anchor, and each one's blink.

    A blink's rows share a tag and any sequence number, and their arrivals are close. Where arrivals
    count from each blink, or wrap, that holds of several blinks, and their times part them.
    """
    records = records[np.lexsort([records[key] for key in ("fraction", "second", "seq", "tag")])]
    first = changes(records["tag"], records["seq"])
    first[1:] |= _after_s(records[1:], records[:-1]) > _SAME_BLINK_S
    group = group_numbers(first)

    _, place, heard = np.unique(
        group + 1j * records["anchor"], return_inverse=True, return_counts=True
    )
    has_several = np.bincount(group, heard[place] > 1)[group] > 0
    reach_s = np.where(has_several, _intervals_s(records)[records["tag"]] / 2, BLINK_MARGIN_S)
    by_time = np.lexsort([records["time"], group])
    records = records[by_time]
    after_gap = np.diff(records["time"], prepend=-np.inf) > reach_s[by_time]
    blink = group_numbers(changes(group[by_time]) | after_gap)
    by_anchor = np.lexsort([records["anchor"], blink])
    return records[by_anchor], blink[by_anchor]


def _intervals_s(records: Records) -> Floats:
    """Return each tag's usual time from one arrival at an anchor to the next."""
    records = records[np.lexsort([records[key] for key in ("time", "anchor", "tag")])]
    step_s = np.diff(records["time"], prepend=0)
    again = ~changes(records["tag"], records["anchor"]) & (step_s > 0)
    return group_quantile(records["tag"][again], step_s[again], records["tag"].max() + 1)


def _check_as_times(records: Records, file: str) -> None:
    """Refuse to take arrivals for times if they are too large, stand still or wrap."""
    if np.abs(records["time"]).max() > MAX_TIME_S:
        raise _wrong_unit(file)
    records = records[np.lexsort([records["anchor"], records["tag"]])]
    step_s = np.diff(records["time"])[~changes(records["tag"], records["anchor"])[1:]]
    if len(step_s) == 0:
        return
    stands_still = np.median(np.abs(step_s)) < 1 / MAX_RATE_HZ
    wraps = np.median(step_s) > 0 and -step_s.min() > _WRAP_SHARE * np.ptp(records["time"])
    if stands_still or wraps:
        raise OwrError(
            f"{file} has no column time, and its arrivals do not run on from blink to blink, so "
            "they cannot stand for one. Give --column time=HEADER, or --interval."
        )


def _check_differences(difference_s: Floats, file: str) -> None:
    """Refuse arrivals that make no blinks, or that have lost their digits."""
    paired_s = difference_s[~np.isnan(difference_s)]
    if len(paired_s) < _LEAST_PAIRED_SHARE * len(difference_s):
        raise _wrong_unit(file)
    steps = paired_s / np.array(_ROUNDINGS_S)[:, None]
    rounded_share = np.mean(np.abs(steps - np.rint(steps)) < _PRINTED_SHARE, axis=1).max()
    is_rounded = len(paired_s) >= _FEWEST_DIFFERENCES and rounded_share > _ROUNDED_SHARE
    if is_rounded or not paired_s.any():
        raise OwrError(
            f"{file}: its arrivals have lost their last digits, and light goes 30 cm in a "
            "nanosecond. A spreadsheet or a float64 probably rounded them. Use the original "
            "export, or keep the column as text or as whole numbers."
        )


def _wrong_unit(file: str) -> OwrError:
    return OwrError(
        f"{file}: hardly any two of its arrivals are close enough to be of one blink. If they are "
        "not seconds, give --unit arrival=ns or --unit arrival=m. If each anchor has its own "
        "clock, they are a log's rx_ticks."
    )
