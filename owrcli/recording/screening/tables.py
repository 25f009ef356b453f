"""Screen a table of ranges or differences on its way to disk, and say what was found."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from owrcli.common.arrays import Ints, Records
from owrcli.common.reporter import Reporter
from owrcli.common.text import counted, listing
from owrcli.recording.log.timeline import mend_times, report_mended
from owrcli.recording.screening.codes import failure_codes
from owrcli.recording.screening.stale import stale_repeats
from owrcli.recording.screening.times import check_time_unit, spread_batches

# Small pieces are joined up to this many rows, so that each path has a history to be judged by.
_ROWS_TO_JUDGE = 50_000


class Screen:
    """Mends the times of one table, and drops its failure codes and stale values.

    `value` names the records' field that holds the measurement, and `ends` those of its anchors.
    """

    def __init__(
        self, file: str, value: str, ends: Sequence[str], time_unit_given: bool, reporter: Reporter
    ) -> None:
        self._file = file
        self._value = value
        self._ends = ends
        self._time_unit_given = time_unit_given
        self._reporter = reporter
        # How many rows had each fault.
        self._wild_rows = 0
        self._spread_rows = 0
        self._rows_by_code: Counter[float] = Counter()
        self._stale_by_anchor: Counter[int] = Counter()

    def screen(self, pieces: Iterable[Records]) -> Iterator[Records]:
        """Yield the rows with their times mended, and NaN for each value that is no measurement."""
        for number, records in enumerate(_joined(pieces)):
            path = self._paths(records)
            self._mend_wild_times(records)
            if number == 0 and not self._time_unit_given:
                self._check_time_unit(records, path)
            self._spread_batches(records, path)
            if self._value == "range":
                self._drop_failure_codes(records)
            self._drop_stale_values(records, path)
            yield records

    def report(self, ids: Sequence[str]) -> None:
        """Say what was mended and dropped. `ids` has the id of each anchor's code."""
        report_mended(self._file, self._wild_rows, self._reporter)
        if self._rows_by_code:
            codes = self._rows_by_code
            shown = listing(f"{code_m:.10g} m" for code_m, _ in codes.most_common())
            self._reporter.warn(
                "failure_code",
                f"{self._file}: a range of {shown} is the firmware's code for no answer, and was "
                f"dropped from {counted(codes.total(), 'row')}.",
            )
        if self._stale_by_anchor:
            stale = self._stale_by_anchor
            total = counted(stale.total(), f"stale {self._value}")
            shown = listing(f"{ids[anchor]} ({rows:,})" for anchor, rows in stale.most_common())
            self._reporter.warn(
                f"stale_{self._value}s",
                f"{self._file}: dropped {total}, of {shown}. The firmware repeats an anchor's last "
                "value while it does not hear it.",
                anchors=[ids[anchor] for anchor, _ in stale.most_common()],
            )
        if self._spread_rows:
            self._reporter.warn(
                "batched_times",
                f"{self._file}: {counted(self._spread_rows, 'row')} came in batches that share one "
                "time, and were spread evenly over the wait before it. If the times were instead "
                "cut to whole seconds, all are now a second early. Log each row's own time.",
            )

    def _paths(self, records: Records) -> Ints:
        """Number each row's path, which is its tag together with its anchors."""
        key = records["tag"].astype(np.int64)
        for end in self._ends:
            key = key * (records[end].max() + 1) + records[end]
        _, path = np.unique(key, return_inverse=True)
        return path

    def _mend_wild_times(self, records: Records) -> None:
        records["time"], wild = mend_times(records["time"])
        self._wild_rows += wild

    def _check_time_unit(self, records: Records, path: Ints) -> None:
        value_m = records[self._value]
        check_time_unit(self._file, records["tag"], path, records["time"], value_m, self._reporter)

    def _spread_batches(self, records: Records, path: Ints) -> None:
        value_m = records[self._value]
        time_s = spread_batches(records["tag"], path, records["seq"], records["time"], value_m)
        self._spread_rows += int(np.count_nonzero(time_s != records["time"]))
        records["time"] = time_s

    def _drop_failure_codes(self, records: Records) -> None:
        """Blank the codes that these records show, and those that earlier ones showed."""
        range_m = records[self._value]
        is_code = np.isin(range_m, [*failure_codes(range_m), *self._rows_by_code])
        self._rows_by_code.update(range_m[is_code].tolist())
        range_m[is_code] = np.nan

    def _drop_stale_values(self, records: Records, path: Ints) -> None:
        value_m = records[self._value]
        rows = np.flatnonzero(~np.isnan(value_m))
        tag = records["tag"][rows]
        stale = rows[stale_repeats(tag, path[rows], records["time"][rows], value_m[rows])]
        self._stale_by_anchor.update(records["anchor"][stale].tolist())
        value_m[stale] = np.nan


def _joined(pieces: Iterable[Records]) -> Iterator[Records]:
    """Yield copies of the pieces, joined so that all but the last have enough rows to judge."""
    held: list[Records] = []
    held_rows = 0
    for piece in pieces:
        if len(piece) == 0:
            continue
        if held_rows >= _ROWS_TO_JUDGE:
            yield np.concatenate(held)
            held = []
            held_rows = 0
        held.append(piece)
        held_rows += len(piece)
    if held:
        yield np.concatenate(held)
