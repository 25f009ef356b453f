"""Each anchor's frequency offset from the reference (the paper's eq. 4), by the fitted clocks."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints, concatenate, group_mean
from owrcli.recording.clocks.log_clocks import Clocks
from owrcli.recording.clocks.model import WindowClocks
from owrcli.recording.clocks.pairs import Pairs

# A series is a sample of about this many points for each anchor, or of one a second if fewer.
_MOST_POINTS = 1_000
_SHORTEST_STEP_S = 1.0


@dataclass(frozen=True)
class OffsetSeries:
    """Offsets through time: a row for each stretch in which an anchor and the reference ran."""

    anchor: Ints
    time_s: Floats  # the middle of the stretch, on the log's scale
    length_s: Floats
    offset_ppm: Floats


@dataclass(frozen=True, kw_only=True)
class Offsets:
    """Each anchor's mean offset, or NaN if no chain of clocks relates it to the reference."""

    offset_ppm: Floats
    sigma_ppm: Floats
    drift_ppm_min: Floats


def offset_series(clocks: Clocks, reference: int) -> OffsetSeries:
    """Return how much faster than the reference each anchor ran, all through the log."""
    span_s = sum(window.end - window.start for window in clocks.windows)
    step_s = max(_SHORTEST_STEP_S, span_s / _MOST_POINTS)
    return concatenate([_series_of_window(fit, reference, step_s) for fit in clocks])


def _series_of_window(fit: WindowClocks, reference: int, step_s: float) -> OffsetSeries:
    lives = fit.lives
    length_s = fit.window.end - fit.window.start
    step_count = max(round(length_s / step_s), 1)
    edges_s = np.linspace(0, length_s, step_count + 1)

    # Try every segment against each of the reference's, in every step of time.
    segments = np.arange(len(fit.segments))
    of_reference = np.flatnonzero(fit.segments.anchor == reference)
    grids = np.meshgrid(segments, of_reference, np.arange(step_count), indexing="ij")
    own, base, step = (grid.ravel() for grid in grids)
    start_s = np.maximum(edges_s[step], np.maximum(lives.start_s[own], lives.start_s[base]))
    end_s = np.minimum(edges_s[step + 1], np.minimum(lives.end_s[own], lives.end_s[base]))
    middle_s = (start_s + end_s) / 2
    shared = (end_s > start_s) & (fit.island_at(own, middle_s) == fit.island_at(base, middle_s))

    own = own[shared]
    start_s = start_s[shared]
    end_s = end_s[shared]
    ratio = fit.period(base[shared], start_s, end_s) / fit.period(own, start_s, end_s)
    return OffsetSeries(
        anchor=fit.segments.anchor[own],
        time_s=fit.window.start + lives.log_time_s(own, middle_s[shared]),
        length_s=end_s - start_s,
        offset_ppm=(ratio - 1) * 1e6,
    )


def find_offsets(
    clocks: Clocks, series: OffsetSeries, reference: int, pairs: Pairs, noise_s: Floats
) -> Offsets:
    """Return each anchor's mean offset. `noise_s` is the scatter of its frames.

    An anchor that never ran with the reference takes its offset through one that did.
    """
    offsets = _summarise(series, noise_s)
    offsets.offset_ppm[reference] = 0
    offsets.sigma_ppm[reference] = 0
    tried = {reference}
    while True:
        unknown = np.isnan(offsets.offset_ppm)
        bridges = _linked_to_unknown(pairs, unknown) - tried
        if not bridges:
            return offsets
        bridge = min(bridges)
        tried.add(bridge)
        relative = _summarise(offset_series(clocks, bridge), noise_s)
        ratio = (1 + 1e-6 * relative.offset_ppm) * (1 + 1e-6 * offsets.offset_ppm[bridge])
        sigma_ppm = np.hypot(relative.sigma_ppm, offsets.sigma_ppm[bridge])
        offsets.offset_ppm[unknown] = (ratio[unknown] - 1) * 1e6
        offsets.sigma_ppm[unknown] = sigma_ppm[unknown]


def _linked_to_unknown(pairs: Pairs, unknown: Bools) -> set[int]:
    """Return the anchors whose offset is known, and that have a link to one whose offset is not."""
    is_mixed = unknown[pairs.one] != unknown[pairs.other]
    known_end = np.where(unknown[pairs.one], pairs.other, pairs.one)
    return set(known_end[is_mixed].tolist())


def _summarise(series: OffsetSeries, noise_s: Floats) -> Offsets:
    """Fit a straight line to each anchor's series, weighting each stretch by its length."""
    size = len(noise_s)
    anchor = series.anchor

    def mean(values: Floats) -> Floats:
        return group_mean(anchor, values, size, series.length_s)

    span_s = np.bincount(anchor, series.length_s, size)
    has_run = span_s > 0
    span_s = np.where(has_run, span_s, np.nan)
    offset_ppm = mean(series.offset_ppm)
    apart_ppm = series.offset_ppm - offset_ppm[anchor]

    since_s = series.time_s - mean(series.time_s)[anchor]
    has_slope = np.bincount(anchor, minlength=size) > 1
    spread_s2 = np.where(has_slope, mean(since_s**2), np.nan)
    drift_ppm_s = mean(apart_ppm * since_s) / spread_s2

    # The sigma covers the offset's own changes, and the noise of a frame at each end of the span.
    noise_ppm = 1e6 * noise_s / span_s
    return Offsets(
        offset_ppm=np.where(has_run, offset_ppm, np.nan),
        sigma_ppm=np.sqrt(mean(apart_ppm**2) + 2 * noise_ppm**2),
        drift_ppm_min=60 * drift_ppm_s,
    )
