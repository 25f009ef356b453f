"""Estimate each link's stamp noise and each clock's wander, before any fit.

A third difference of a link's offset cancels rate and steady warm-up. Its variance is

    variance = noise^2 + wander * gain                                                   (1)

where the gain follows from the four frames' times, and grows as their spacing cubed. Close frames
thus show the noise, and distant ones the wander.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from owrcli.common.arrays import (
    Floats,
    Ints,
    group_lines,
    group_mean,
    group_quantile,
    group_scatter,
    group_sum,
    ranges,
)
from owrcli.common.robust import LOW_QUANTILE

# For logs too short to tell: typical of DW1000 boards.
USUAL_NOISE_M = 0.05
USUAL_WANDER = 0.1  # m/s^1.5
# In such a log, scatter beyond a quiet radio's noise is taken for wander.
_QUIET_M = 0.03
# Noise is judged link by link, on a sample of this many third differences.
_NOISE_SAMPLES = 200
# Wander is pooled over links, so they share a sample of this many, but each gets at least so many.
_WANDER_SAMPLES = 1_500
_LEAST_WANDER_SAMPLES = 25
# A link with fewer third differences than this gives no variance.
_FEWEST_SAMPLES = 5
# Wander is read off at the first spacing where the variance is this many times that at lag 1.
_WANDER_SHOWS = 4.0
# Where no link of this many frames shows it, it may be this many times less than they could show.
_LONG_LINK = 200
_STEADY_RATIO = 1000.0
# One clock gets its own wander only if that stands this far above the site's.
_RESTLESS_RATIO = 4.0
# Wander too small to show is taken as the variance at lag 1 over this, never as zero or less.
_LEAST_EXCESS_DIVISOR = 3
# Taking wander off that variance leaves at least one part in this many as noise.
_LEAST_NOISE_DIVISOR = 8
# The sigma of the prior on a link's curvature, which is how fast a crystal may warm up.
_CURVATURE_SIGMA_M_S2 = 15.0


@dataclass(frozen=True)
class LinkOffsets:
    """Each frame's send time less its arrival time, in metres. Sorted by link and time."""

    link: Ints
    run: Ints
    time_s: Floats
    offset_m: Floats

    @cached_property
    def frames(self) -> Ints:
        """How many frames each link has."""
        return np.bincount(self.link)


@dataclass(frozen=True)
class _ThirdDifferences:
    """Each link's variance and gain in equation 1, at one spacing. NaN if it has too few frames."""

    variance_m2: Floats
    gain_s3: Floats


def link_noise(offsets: LinkOffsets, rounding_m: float) -> tuple[Floats, Floats]:
    """Return each link's noise (m) and wander (m^2/s^3), or NaN where it has too few frames."""
    close = _third_differences(offsets, lag=1, samples=_NOISE_SAMPLES)
    # Rounding to whole ticks can fall in step with the frames, and so fail to show.
    close = replace(close, variance_m2=np.maximum(close.variance_m2, rounding_m**2))
    wander = _wander_at_growing_lags(offsets, close)
    if np.isnan(wander).all():
        wander[:] = _wander_of_short_log(offsets)
    noise_m2 = close.variance_m2 - _typical_wander(wander) * close.gain_s3  # eq. 1
    return np.sqrt(np.maximum(noise_m2, close.variance_m2 / _LEAST_NOISE_DIVISOR)), wander


def _wander_at_growing_lags(offsets: LinkOffsets, close: _ThirdDifferences) -> Floats:
    """Double the lag until each link's wander shows, and solve equation 1 between it and lag 1."""
    link_count = len(offsets.frames)
    samples = max(_LEAST_WANDER_SAMPLES, _WANDER_SAMPLES // link_count)
    least_excess_m2 = close.variance_m2 / _LEAST_EXCESS_DIVISOR
    wander = np.full(link_count, np.nan)
    raw_wander = np.full(link_count, np.nan)  # with no floor, so it may be negative
    settled = np.isnan(close.variance_m2)
    lag = 2
    while True:
        span = 3 * lag  # of one third difference, in frames
        pending = ~settled & (offsets.frames >= 2 * span)
        if not pending.any():
            break
        far = _third_differences(offsets, lag, samples)
        pending &= far.gain_s3 > close.gain_s3
        excess_m2 = (far.variance_m2 - close.variance_m2)[pending]
        extra_gain_s3 = (far.gain_s3 - close.gain_s3)[pending]
        wander[pending] = np.maximum(excess_m2, least_excess_m2[pending]) / extra_gain_s3
        raw_wander[pending] = excess_m2 / extra_gain_s3
        settled |= pending & (far.variance_m2 > _WANDER_SHOWS * close.variance_m2)
        lag *= 2

    is_long = (offsets.frames >= _LONG_LINK) & ~np.isnan(wander)
    clocks_are_steady = is_long.any() and not settled[is_long].any()
    if clocks_are_steady:
        wander[:] = max(np.median(raw_wander[is_long]), np.median(wander[is_long]) / _STEADY_RATIO)
    return wander


def _wander_of_short_log(offsets: LinkOffsets) -> float:
    """Return the wander of links that are too short to compare spacings, or NaN if none shows.

    It is what a quiet radio's noise leaves of their pooled variance, but at least the usual.
    """
    as_one_link = replace(offsets, link=np.zeros_like(offsets.link))
    pooled = _third_differences(as_one_link, lag=1, samples=_WANDER_SAMPLES)
    variance_m2 = pooled.variance_m2[0]
    gain_s3 = pooled.gain_s3[0]
    if gain_s3 > 0 and variance_m2 > _QUIET_M**2:
        return max(float((variance_m2 - _QUIET_M**2) / gain_s3), 2 * USUAL_WANDER**2)
    return np.nan


def _typical_wander(link_wander: Floats) -> float:
    """Return the median link's wander, or that of two usual clocks if none is known."""
    known = link_wander[~np.isnan(link_wander)]
    return float(np.median(known)) if len(known) else 2 * USUAL_WANDER**2


def clock_wander(source: Ints, target: Ints, link_wander: Floats, segment_count: int) -> Floats:
    """Return each segment's wander (m^2/s^3): half a typical link's, unless it is restless."""
    typical = _typical_wander(link_wander)
    known = ~np.isnan(link_wander)
    # A link has the wander of both its ends, so a clock's own shows in its quieter links.
    ends = np.append(source[known], target[known])
    own = group_quantile(ends, np.tile(link_wander[known], 2), segment_count, LOW_QUANTILE)
    return np.where(own > _RESTLESS_RATIO * typical, own, typical / 2)


def link_curvature(offsets: LinkOffsets) -> tuple[Floats, Floats]:
    """Fit a parabola to each link. Returns its second derivative (m/s^2), and that one's weight."""
    link = offsets.link
    link_count = len(offsets.frames)
    since_s = offsets.time_s - group_mean(link, offsets.time_s, link_count)[link]
    # What a straight line leaves of t^2 / 2 can be fitted on its own.
    _, mean_s2, slope_s = group_lines(link, since_s, since_s**2, link_count)
    quadratic_s2 = (since_s**2 - mean_s2[link] - slope_s[link] * since_s) / 2
    prior_weight = (USUAL_NOISE_M / _CURVATURE_SIGMA_M_S2) ** 2  # of a curvature of zero
    weight = group_sum(link, quadratic_s2**2, link_count) + prior_weight
    return group_sum(link, quadratic_s2 * offsets.offset_m, link_count) / weight, weight


def _third_differences(offsets: LinkOffsets, lag: int, samples: int) -> _ThirdDifferences:
    """Return each link's robust variance of third differences `lag` frames apart, and its gain.

    The weights w are those of a divided difference, scaled to unit length so that noise passes
    unchanged. Then

        gain = sum over i < j of  w_i w_j (t_j - t_i)^3 / 6
    """
    rows = _sample_fours(offsets, lag, samples)
    time_s = offsets.time_s[rows]
    weight = np.ones(rows.shape)
    for i, j in combinations(range(4), 2):
        weight[i] /= time_s[i] - time_s[j]
        weight[j] /= time_s[j] - time_s[i]
    weight /= np.linalg.norm(weight, axis=0)

    gain_s3 = np.zeros(rows.shape[1])
    for i, j in combinations(range(4), 2):
        apart_s = time_s[j] - time_s[i]
        gain_s3 += weight[i] * weight[j] * apart_s**2 * apart_s / 6  # a cube would call pow
    third_m = (weight * (offsets.offset_m[rows] - offsets.offset_m[rows[0]])).sum(axis=0)

    link = offsets.link[rows[0]]
    link_count = len(offsets.frames)
    enough = np.bincount(link, minlength=link_count) >= _FEWEST_SAMPLES
    return _ThirdDifferences(
        variance_m2=np.where(enough, group_scatter(link, third_m, link_count) ** 2, np.nan),
        gain_s3=group_quantile(link, gain_s3, link_count),
    )


def _sample_fours(offsets: LinkOffsets, lag: int, samples: int) -> Ints:
    """Return up to `samples` sets of four frames of one run, spread evenly along each link.

    The result has shape (4, sets). A set's frames are `lag` apart, and their times increase.
    """
    frames = offsets.frames
    possible = np.maximum(frames - 3 * lag, 0)
    taken = np.minimum(possible, samples)
    link = np.repeat(np.arange(len(frames)), taken)
    number_in_link = ranges(np.zeros_like(taken), taken)
    link_start = np.cumsum(frames) - frames
    first = link_start[link] + number_in_link * possible[link] // taken[link]
    rows = first + lag * np.arange(4)[:, None]
    in_one_run = offsets.run[rows[0]] == offsets.run[rows[3]]
    in_order = (np.diff(offsets.time_s[rows], axis=0) > 0).all(axis=0)
    return np.asarray(rows[:, in_one_run & in_order])
