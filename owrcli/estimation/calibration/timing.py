"""The figures of a calibration that time a log's stamps: the delays, and the clocks' rate."""

import numpy as np

from owrcli.common.arrays import Floats
from owrcli.formats.calibration import AbsoluteOffset, Calibration, anchor_figures, link_table
from owrcli.recording.clocks.noise import USUAL_NOISE_M, USUAL_WANDER
from owrcli.recording.clocks.timing import ClockNoise, RadioTiming

# Crystals are sold to this, or to twice it. A rate that is measured less well is not used.
_CRYSTAL_TOLERANCE_PPM = 20.0
# No tape or antenna delay is known better than this.
_BEST_SURVEY_M = 0.001
# No clock is steadier than this (m/s^1.5).
_LEAST_WANDER = 1e-5
# For a log too short to tell: enough to follow a crystal that is warming up (m/s^2.5).
_USUAL_DRIFT_WANDER = 0.25


def timing_delays_m(calibration: Calibration, ids: list[str]) -> Floats:
    """Return the delays that are taken off stamps. An anchor that has none gets the median."""
    return _or_median(anchor_figures(calibration, ids, "delay"), 0.0)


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
        noise=clock_noise(calibration, ids),
        reference=calibration.reference,
        offset_ppm=offset_ppm,
        offset_sigma_ppm=anchor_figures(calibration, ids, "offset_sigma_ppm"),
        jitter_m=anchor_figures(calibration, ids, "residual"),
    )


def clock_noise(calibration: Calibration, ids: list[str]) -> ClockNoise:
    """Return the noises for the live filters. A link or a clock that lacks one gets the median."""
    code = {name: number for number, name in enumerate(ids)}
    stamp_m = np.full((len(ids), len(ids)), np.nan)
    for link in calibration.links:
        if link.a in code and link.b in code and link.jitter:
            stamp_m[code[link.a], code[link.b]] = link.jitter
    wander = anchor_figures(calibration, ids, "wander")
    return ClockNoise(
        stamp_m=_or_median(np.fmin(stamp_m, stamp_m.T), USUAL_NOISE_M),
        wander=np.maximum(_or_median(wander, USUAL_WANDER), _LEAST_WANDER),
        drift_wander=calibration.drift_wander or _USUAL_DRIFT_WANDER,
    )


def _or_median(values: Floats, usual: float) -> Floats:
    """Fill in each NaN with the median of the rest, or else with the usual value."""
    median = usual if np.isnan(values).all() else float(np.nanmedian(values))
    return np.nan_to_num(values, nan=median)


def absolute_offset(
    range_m: Floats, sigma_m: Floats, distance_m: Floats, reference_ppm: float
) -> AbsoluteOffset | None:
    """Return the reference clock's own offset, or None if no link has a surveyed length.

    A fast clock reads every known distance long (Nam et al. 2009, eq. 4 to 6),
    so this is a weighted fit of

        range = (1 + stretch) distance

    The ranges were measured on a scale from which the reference is `reference_ppm` off. An antenna
    delay reads the same way, so the sigma covers the links' disagreement, and whatever part of
    the answer no crystal could have.
    """
    if not (distance_m > 0).any():
        return None
    weight = 1 / (sigma_m**2 + _BEST_SURVEY_M**2)
    information = np.sum(weight * distance_m**2)
    stretch = np.sum(weight * distance_m * (range_m - distance_m)) / information
    offset_ppm = float(stretch * 1e6 + reference_ppm)

    residual_m = range_m - distance_m * (1 + stretch)
    reduced_chi2 = np.sum(weight * residual_m**2) / max(len(weight) - 1, 1)
    fit_sigma_ppm = float(np.sqrt(max(reduced_chi2, 1) / information)) * 1e6
    beyond_crystals_ppm = abs(offset_ppm) - 2 * _CRYSTAL_TOLERANCE_PPM
    sigma_ppm = max(fit_sigma_ppm, beyond_crystals_ppm)
    return AbsoluteOffset(offset_ppm, sigma_ppm, used=sigma_ppm < _CRYSTAL_TOLERANCE_PPM)
