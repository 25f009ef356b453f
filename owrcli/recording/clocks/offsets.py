"""Each anchor's frequency offset from the reference (eq. 4, over all frames), through time."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Floats, Ints, concatenate, group_mean
from owrcli.recording.clocks.model import WindowClocks
from owrcli.recording.clocks.pairs import Pairs
from owrcli.recording.clocks.whole import Clocks

_MOST_POINTS = 1_000
_SHORTEST_STEP_S = 1.0


@dataclass(frozen=True)
class OffsetSeries:
    """One row an anchor and stretch of time in which it and the reference both ran."""

    anchor: Ints
    time_s: Floats
    length_s: Floats
    offset_ppm: Floats


@dataclass(frozen=True)
class Offsets:
    """One row an anchor; NaN if it never shared a time scale with the reference."""

    offset_ppm: Floats
    sigma_ppm: Floats
    drift_ppm_min: Floats


def offset_series(clocks: Clocks, reference: int) -> OffsetSeries:
    span_s = sum(window.end - window.start for window in clocks.windows)
    step_s = max(_SHORTEST_STEP_S, span_s / _MOST_POINTS)
    return concatenate([_of_window(fit, reference, step_s) for fit in clocks])


def _of_window(fit: WindowClocks, reference: int, step_s: float) -> OffsetSeries:
    segments, lives, length_s = fit.segments, fit.lives, fit.window.end - fit.window.start
    edges_s = np.linspace(0, length_s, max(round(length_s / step_s), 1) + 1)
    is_base = segments.anchor == reference
    own, base, step = np.nonzero(np.tile(is_base[:, None], (len(segments), 1, len(edges_s) - 1)))
    start_s = np.maximum(edges_s[step], np.maximum(lives.start_s[own], lives.start_s[base]))
    end_s = np.minimum(edges_s[step + 1], np.minimum(lives.end_s[own], lives.end_s[base]))
    middle_s = (start_s + end_s) / 2
    shared = (end_s > start_s) & (fit.island_at(own, middle_s) == fit.island_at(base, middle_s))
    own, base, start_s, end_s = own[shared], base[shared], start_s[shared], end_s[shared]

    def period(segment: Ints) -> Floats:
        """Seconds of the common scale for each of this clock's."""
        bent_m = fit.bend_m(segment, end_s) - fit.bend_m(segment, start_s)
        ratio: Floats = 1 + bent_m / fit.radio.light_m_s / (end_s - start_s)
        return ratio * segments.scale[segment]

    time_s = fit.window.start + lives.log_time_s(own, middle_s[shared])
    offset_ppm = (period(base) / period(own) - 1) * 1e6
    return OffsetSeries(segments.anchor[own], time_s, end_s - start_s, offset_ppm)


def find_offsets(
    clocks: Clocks, series: OffsetSeries, reference: int, pairs: Pairs, noise_s: Floats
) -> Offsets:
    """An anchor that never ran with the reference takes its offset through one that did."""
    offsets, tried = _summarise(series, noise_s), {reference}
    offsets.offset_ppm[reference] = offsets.sigma_ppm[reference] = 0
    while True:
        known = ~np.isnan(offsets.offset_ppm)
        edge = known[pairs.one] != known[pairs.other]
        bases = set(np.where(known[pairs.one], pairs.one, pairs.other)[edge].tolist()) - tried
        if not bases:
            return offsets
        tried.add(base := min(bases))
        relative = _summarise(offset_series(clocks, base), noise_s)
        rate = (1 + 1e-6 * relative.offset_ppm) * (1 + 1e-6 * offsets.offset_ppm[base])
        offsets.offset_ppm[~known] = (rate[~known] - 1) * 1e6
        offsets.sigma_ppm[~known] = np.hypot(relative.sigma_ppm, offsets.sigma_ppm[base])[~known]


def _summarise(series: OffsetSeries, noise_s: Floats) -> Offsets:
    """Average each anchor's series. `noise_s` is the scatter of its frames."""
    size, anchor = len(noise_s), series.anchor

    def mean(values: Floats) -> Floats:
        return group_mean(anchor, values, size, series.length_s)

    span_s = np.bincount(anchor, series.length_s, size)
    span_s = np.where(span_s > 0, span_s, np.nan)
    offset_ppm = mean(series.offset_ppm)
    apart_ppm = series.offset_ppm - offset_ppm[anchor]
    since_s = series.time_s - mean(series.time_s)[anchor]
    spread_s2 = mean(since_s**2)
    spread_s2 = np.where(np.bincount(anchor, minlength=size) > 1, spread_s2, np.nan)
    drift_ppm_s = mean(apart_ppm * since_s) / spread_s2
    sigma_ppm = np.sqrt(mean(apart_ppm**2) + 2 * (1e6 * noise_s / span_s) ** 2)
    return Offsets(np.where(span_s > 0, offset_ppm, np.nan), sigma_ppm, 60 * drift_ppm_s)
