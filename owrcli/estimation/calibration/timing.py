"""Take from a calibration the figures that time a log's stamps."""

import numpy as np

from owrcli.common.arrays import Floats
from owrcli.formats.calibration import Calibration, anchor_figures, link_table
from owrcli.recording.clocks.timing import RadioTiming


def timing_delays_m(calibration: Calibration, ids: list[str]) -> Floats:
    """Return the delays that are taken off stamps. An anchor that has none gets the median."""
    delay_m = anchor_figures(calibration, ids, "delay")
    usual_m = 0.0 if np.isnan(delay_m).all() else float(np.nanmedian(delay_m))
    return np.nan_to_num(delay_m, nan=usual_m)


def radio_timing(calibration: Calibration, ids: list[str]) -> RadioTiming:
    """Return the delays, link ranges and offsets of these anchors, in the order of `ids`."""
    one, other, link_range_m = link_table(calibration, ids)
    range_m = np.full((len(ids), len(ids)), np.nan)
    range_m[one, other] = link_range_m
    range_m[other, one] = link_range_m
    offset_ppm = anchor_figures(calibration, ids, "offset_ppm")
    # The common scale runs at the clocks' mean rate, which is known only if the reference's is.
    rate_ppm = 0.0
    if calibration.absolute and calibration.absolute.used:
        rate_ppm = calibration.absolute.offset_ppm + float(np.nanmean(offset_ppm))
    return RadioTiming(
        delay_m=timing_delays_m(calibration, ids),
        range_m=range_m,
        rate_ppm=rate_ppm,
        reference=calibration.reference,
        offset_ppm=offset_ppm,
        offset_sigma_ppm=anchor_figures(calibration, ids, "offset_sigma_ppm"),
        jitter_m=anchor_figures(calibration, ids, "residual"),
    )
