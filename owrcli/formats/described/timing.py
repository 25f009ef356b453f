"""See that each row of a capture has a time, where its table needs one."""

import numpy as np
import pyarrow as pa

from owrcli.common.arrays import changes, rolling_median
from owrcli.common.limits import MAX_LAG_S
from owrcli.errors import OwrError
from owrcli.formats.arrow import floats, with_column
from owrcli.formats.batches import Batch, Reader
from owrcli.formats.options import Reading
from owrcli.formats.tables import FIXES, LOG, RANGES
from owrcli.formats.values.skipped import SHOWN, BadLines
from owrcli.formats.values.times import Lines, Midnights, Rounds

# A time that falls back further than this is not merely late.
_RESTART_S = 2 * MAX_LAG_S
_FEWEST_LINES = 40
# Ten lines take longer than this at any baud rate.
_LEAST_ADVANCE_S = 0.005


class Timing:
    """`usual_s` is the format's own interval between lines, which --interval overrules."""

    def __init__(self, file: Reader, usual_s: float | None, reading: Reading) -> None:
        self._file, self._usual_s, self._reading = file, usual_s, reading
        self._midnights = Midnights()
        self._has_time: bool | None = None
        self._counter: Rounds | Lines = Lines(usual_s or 0)
        if reading.options.interval or file.spec is FIXES:  # a listener prints a line for each tag
            self._counter = Rounds(reading.options.interval or usual_s or 0)

    def timed(self, batch: Batch) -> Batch:
        if len(batch.table) == 0:
            return batch
        table, timed = batch.table, ~np.isnan(floats(batch.table, "time"))
        if self._has_time is None:
            self._has_time = bool(2 * timed.sum() > len(timed))
        if self._file.spec is LOG:
            return Batch(self._midnights.carried(table), batch.lines, batch.bad)
        if (
            self._has_time
        ):  # a terminal stamps a line at the end of the one before, so not its first
            lost = np.unique(batch.lines[~timed]).tolist()
            examples = (*batch.bad.examples, *((line, "it has no time") for line in lost[:SHOWN]))
            bad = BadLines(batch.bad.count + len(lost), examples)
            batch = Batch(self._midnights.carried(table.filter(timed)), batch.lines[timed], bad)
            if self._file.spec is RANGES:
                self._check_advance(batch)
            return batch
        if timed.any():
            raise OwrError(
                f"{self._file.where(batch.lines[timed][0])}: it has a time, unlike most lines. "
                "Split the file where its times begin or end."
            )
        self._say()
        time_s = pa.array(self._counter.times_s(table, batch.lines))
        return Batch(with_column(table, "time", time_s), batch.lines, batch.bad)

    def _check_advance(self, batch: Batch) -> None:
        first = changes(batch.lines)
        lines, time_s = batch.lines[first], floats(batch.table, "time")[first]
        if len(lines) < _FEWEST_LINES:
            return
        # Delta times are as often below the one before as above it, and all are short.
        if time_s.max() < _RESTART_S and not np.median(np.diff(time_s[::10])) > _LEAST_ADVANCE_S:
            raise OwrError(
                f"{self._file.name}: its times do not advance, as when a terminal stamps the time "
                "since the line before. Capture again with the time of day."
            )
        usual_s = rolling_median(time_s, np.arange(len(lines)) == 0, 2)  # past a garbled time
        for row in np.flatnonzero(np.diff(usual_s) < -_RESTART_S)[:1]:
            raise OwrError(
                f"{self._file.where(lines[row + 1])}: the time goes back by "
                f"{usual_s[row] - usual_s[row + 1]:,.0f} s, as when a kit restarts. Split the file "
                "there."
            )

    def _say(self) -> None:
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
