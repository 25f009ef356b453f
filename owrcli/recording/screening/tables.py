"""Screen a table of ranges or differences on its way to disk, and say what was found."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from owrcli.common.arrays import Records
from owrcli.common.reporter import Reporter
from owrcli.common.text import counted, listing
from owrcli.recording.log.timeline import mend_times, report_mended
from owrcli.recording.screening.codes import failure_codes
from owrcli.recording.screening.stale import stale_repeats
from owrcli.recording.screening.times import check_time_unit, spread_batches

# Small pieces are joined up to this many rows, so that each path has a history to be judged by.
_ROWS_TO_JUDGE = 50_000


class Screen:
    """`value` names the measurement's field, and `ends` those of its anchors."""

    def __init__(
        self, file: str, value: str, ends: Sequence[str], time_unit_given: bool, reporter: Reporter
    ) -> None:
        self._file, self._value, self._ends, self._reporter = file, value, ends, reporter
        self._time_unit_given = time_unit_given
        self._codes: Counter[float] = Counter()
        self._stale: Counter[int] = Counter()
        self._wild = self._spread = 0

    def screened(self, pieces: Iterable[Records]) -> Iterator[Records]:
        """Yield the rows with their times mended, and NaN for each value that is none."""
        unit_known = self._time_unit_given
        for records in _joined(pieces):
            records["time"], wild = mend_times(records["time"])
            tag, time_s, value_m = records["tag"], records["time"], records[self._value]
            key = tag.astype(np.int64)
            for end in self._ends:
                key = key * (records[end].max() + 1) + records[end]
            path = np.unique(key, return_inverse=True)[1]
            if not unit_known:
                check_time_unit(self._file, tag, path, time_s, value_m, self._reporter)
                unit_known = True
            spread_s = spread_batches(tag, path, records["seq"], time_s, value_m)
            self._wild += wild
            self._spread += int(np.count_nonzero(spread_s != time_s))
            time_s[:] = spread_s
            if self._value == "range":
                coded = np.isin(value_m, [*failure_codes(value_m), *self._codes])
                self._codes.update(value_m[coded].tolist())
                value_m[coded] = np.nan
            rows = np.flatnonzero(~np.isnan(value_m))
            stale = rows[stale_repeats(tag[rows], path[rows], time_s[rows], value_m[rows])]
            self._stale.update(records["anchor"][stale].tolist())
            value_m[stale] = np.nan
            yield records

    def report(self, ids: Sequence[str]) -> None:
        file, warn = self._file, self._reporter.warn
        report_mended(file, self._wild, self._reporter)
        if self._codes:
            shown = listing(f"{code_m:.10g} m" for code_m, _ in self._codes.most_common())
            warn(
                "failure_code",
                f"{file}: a range of {shown} is the firmware's code for no answer, and was "
                f"dropped from {counted(self._codes.total(), 'row')}.",
            )
        if self._stale:
            shown = listing(f"{ids[code]} ({rows:,})" for code, rows in self._stale.most_common())
            warn(
                f"stale_{self._value}s",
                f"{file}: dropped {counted(self._stale.total(), f'stale {self._value}')}, of "
                f"{shown}. The firmware repeats an anchor's last value while it does not hear it.",
            )
        if self._spread:
            warn(
                "batched_times",
                f"{file}: {counted(self._spread, 'row')} came in batches that share one time, and "
                "were spread evenly over the wait before it. If the times were instead cut to "
                "whole seconds, all are now a second early. Log each row's own time.",
            )


def _joined(pieces: Iterable[Records]) -> Iterator[Records]:
    held: list[Records] = []
    for piece in filter(len, pieces):
        if sum(map(len, held)) >= _ROWS_TO_JUDGE:
            yield np.concatenate(held)
            held = []
        held.append(piece)
    if held:
        yield np.concatenate(held)
