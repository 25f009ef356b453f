"""Turn a whole log's blinks, window by window, into a table of differences."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from owrcli.common.reporter import Reporter
from owrcli.common.spool import Window
from owrcli.common.text import counted
from owrcli.estimation.calibration.site_calibration import SiteCalibration
from owrcli.recording.measurements.differences import to_differences
from owrcli.recording.measurements.source import (
    each_window,
    in_time_order,
    skipped_clause,
)


def replay_windows(site: SiteCalibration, jobs: int | None, reporter: Reporter) -> Iterator[Any]:
    """Yield the table's pieces in order of time, with the calibration's biases taken off.

    They are as large as the log, and nothing is concluded from them, so they are not kept.
    """
    source = site.evidence.source
    ids = source.anchors.ids
    reference = ids.index(site.calibration.reference)
    corrections = site.corrections
    totals = Counter[str]()
    unused = source.unused.copy()

    def work(window: Window) -> tuple[Any, int, Counter[str]]:
        excerpt = source.read(window)
        measured = corrections.apply(excerpt.measured)
        if not measured.own.all():
            measured = measured.select(np.flatnonzero(measured.own))
        table = to_differences(measured, source.names, ids, reference)
        return table, len(measured.epochs), excerpt.unused

    def tables() -> Iterator[Any]:
        results = each_window(work, source.windows, "solving", jobs, reporter)
        for table, blinks, unused_here in results:
            unpaired = table["difference"].null_count
            totals.update(blinks=blinks, pairs=len(table) - unpaired, unpaired=unpaired)
            unused.update(unused_here)
            yield table

    yield from in_time_order(tables())
    reporter.summary = (
        f"{counted(totals['blinks'], 'blink')}: {counted(totals['pairs'], 'difference')}, "
        f"{totals['unpaired']:,} with no pair{skipped_clause(unused)}"
    )
