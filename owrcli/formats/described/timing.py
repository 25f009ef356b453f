"""See that each row of a capture has a time, where its table needs one."""

from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.common.arrays import Bools, changes, rolling_median
from owrcli.common.limits import MAX_LAG_S
from owrcli.errors import OwrError
from owrcli.formats.arrow import floats, with_column
from owrcli.formats.batches import Batch, Reader
from owrcli.formats.described.description import Description
from owrcli.formats.options import Reading
from owrcli.formats.tables import FIXES, LOG, RANGES
from owrcli.formats.values.times import LineCounter, RoundCounter, WrapCounter, calendar_counters

# A time that falls back further than this is not merely late.
_RESTART_S = 2 * MAX_LAG_S
# A kit that counts its uptime in microseconds has 32 bits for that.
_MICROSECONDS_WRAP_S = 2**32 / 1e6
# Fewer lines than this are too small a sample to judge their times by.
_FEWEST_LINES = 40
# Times since the line before are all shorter than this.
_LONGEST_DELTA_S = 2 * MAX_LAG_S
# Ten lines take longer than this at any baud rate.
_LINES_TO_ADVANCE = 10
_LEAST_ADVANCE_S = 0.005
# A median over this many lines on either side looks past a garbled time.
_MEDIAN_HALF_WIDTH = 2


class Timing:
    """Checks the times of one capture's rows, or supplies them if its first batch mostly has none.

    The format's own interval between lines stands unless --interval overrules it.
    """

    def __init__(self, file: Reader, description: Description, reading: Reading) -> None:
        usual_s = description.interval
        self._file = file
        self._usual_s = usual_s
        self._reading = reading
        self._wraps = calendar_counters()
        if description.uptime_unit == "us":
            self._wraps.append(WrapCounter(_MICROSECONDS_WRAP_S))
        self._has_times: bool | None = None
        self._counter: RoundCounter | LineCounter
        if reading.options.interval or file.spec is FIXES:  # a listener prints a line for each tag
            self._counter = RoundCounter(reading.options.interval or usual_s or 0)
        else:
            self._counter = LineCounter(usual_s or 0)

    def timed(self, batch: Batch) -> Batch:
        """Return the file's next batch with a time in every row, which only a log may lack."""
        if len(batch.table) == 0:
            return batch
        if self._file.spec is LOG:
            return Batch(self._carried(batch.table), batch.lines, batch.bad)
        has_time = ~np.isnan(floats(batch.table, "time"))
        if self._has_times is None:
            self._has_times = bool(np.count_nonzero(has_time) > len(has_time) / 2)
        if self._has_times:
            return self._with_own_times(batch, has_time)
        return self._with_counted_times(batch, has_time)

    def _carried(self, table: Any) -> Any:
        for counter in self._wraps:
            table = counter.carried(table)
        return table

    def _with_own_times(self, batch: Batch, has_time: Bools) -> Batch:
        """Skip the lines that have no time.

        A terminal stamps a line at the end of the one before, so it does not stamp its first.
        """
        batch = Batch(
            table=self._carried(batch.table.filter(has_time)),
            lines=batch.lines[has_time],
            bad=batch.bad.plus(np.unique(batch.lines[~has_time]), "it has no time"),
        )
        if self._file.spec is RANGES:
            self._check_advance(batch)
        return batch

    def _with_counted_times(self, batch: Batch, has_time: Bools) -> Batch:
        if has_time.any():
            raise OwrError(
                f"{self._file.where(batch.lines[has_time][0])}: it has a time, unlike most lines. "
                "Split the file where its times begin or end."
            )
        self._check_interval()
        time_s = pa.array(self._counter.times_s(batch.table, batch.lines))
        return Batch(with_column(batch.table, "time", time_s), batch.lines, batch.bad)

    def _check_advance(self, batch: Batch) -> None:
        """Refuse times that stand still, or that fall back."""
        first = changes(batch.lines)
        lines = batch.lines[first]
        time_s = floats(batch.table, "time")[first]
        if len(lines) < _FEWEST_LINES:
            return
        # Delta times are as often below the one before as above it, and all are short.
        advance_s = np.median(np.diff(time_s[::_LINES_TO_ADVANCE]))
        if time_s.max() < _LONGEST_DELTA_S and advance_s <= _LEAST_ADVANCE_S:
            raise OwrError(
                f"{self._file.name}: its times do not advance, as when a terminal stamps the time "
                "since the line before. Capture again with the time of day."
            )
        one_group = np.arange(len(lines)) == 0
        fall_s = -np.diff(rolling_median(time_s, one_group, _MEDIAN_HALF_WIDTH))
        restarts = fall_s > _RESTART_S
        if restarts.any():
            row = restarts.argmax()
            raise OwrError(
                f"{self._file.where(lines[row + 1])}: the time goes back by "
                f"{fall_s[row]:,.0f} s, as when a kit restarts. Split the file there."
            )

    def _check_interval(self) -> None:
        """Without --interval, warn that the format's own is used, or refuse if it has none."""
        name = self._file.name
        if self._reading.options.interval:
            return
        if self._usual_s is None:
            raise OwrError(
                f"{name}: its lines have no time. Give the seconds from one round to the next "
                "with --interval, or capture with the terminal's timestamps on."
            )
        self._reading.reporter.warn(
            "no_time",
            f"{name}: its lines have no time, so they are taken to be {self._usual_s:g} s apart. "
            "If they are not, give --interval.",
        )
