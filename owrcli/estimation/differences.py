"""Turn a whole log's blinks, window by window, into a table of differences."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from owrcli.common.reporter import Reporter
from owrcli.common.spool import Window
from owrcli.common.text import counted
from owrcli.estimation.calibration.saved import SavedCalibration, with_saved_links
from owrcli.estimation.calibration.site_calibration import SiteCalibration
from owrcli.estimation.calibration.timing import radio_timing
from owrcli.estimation.site.model import Corrections
from owrcli.recording.measurements.differences import to_differences
from owrcli.recording.measurements.source import (
    MeasurementSource,
    each_window,
    in_time_order,
    skipped_clause,
)


def as_calibrated(
    site: SiteCalibration, saved: SavedCalibration
) -> tuple[MeasurementSource, Corrections]:
    """Return the recording and its corrections by a saved calibration, with nothing fitted anew.

    That is what a live system has, so no later row of the log can change a difference.
    """
    given = site.given
    position_m = given.position_m.copy()
    for name, anchor in saved.calibration.anchors.items():
        if anchor.position and anchor.suggested_position:  # its biases are of the mended survey
            position_m[given.ids.index(name)] += np.subtract(
                anchor.suggested_position, anchor.position
            )
    calibration = with_saved_links(site.evidence.calibration, saved.calibration)
    timing = radio_timing(calibration, given.ids)
    source = site.evidence.source.retimed(replace(given, position_m=position_m), timing)
    return source, Corrections.of(calibration, source)


def replay_windows(
    source: MeasurementSource,
    corrections: Corrections,
    reference_id: str,
    jobs: int | None,
    reporter: Reporter,
) -> Iterator[Any]:
    """Yield the table's pieces in order of time, with the calibration's biases taken off.

    They are as large as the log, and nothing is concluded from them, so they are not kept.
    """
    ids = source.anchors.ids
    reference = ids.index(reference_id)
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
