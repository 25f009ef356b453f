"""Estimate each link's stamp noise and each clock's wander, before any fit.

A third difference of a link's offset cancels rate and steady warm-up. Its variance is
`noise^2 + wander * g`, where g follows from the four frames' times and grows as their spacing
cubed. Close frames thus show the noise, and distant ones the wander.
"""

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
from owrcli.recording.clocks.runs import STRAY_M_S2

# For logs too short to tell: typical of DW1000 boards.
USUAL_NOISE_M = 0.05
USUAL_WANDER_M2_S3 = 0.1**2
# There, scatter beyond a quiet radio's noise is taken for wander.
_QUIET_M = 0.03
# Noise is judged link by link. Wander is pooled over links, so each needs fewer samples.
_SAMPLES_A_LINK = 200
_WANDER_SAMPLES = (25, 1_500)  # for each link at least, and in all if that allows more
_FEWEST_SAMPLES = 5
# Wander is read off at the first spacing where it makes up most of the variance.
_WANDER_SHOWS = 4.0
# Where no link of this many frames shows it, it may be this many times less than they could show.
_LONG_LINK = 200
_STEADY_RATIO = 1000.0
# One clock gets its own wander only if that stands this far above the site's.
_RESTLESS = 4.0
# Wander too small to show is taken as the variance at lag 1 over this, never as zero or less.
_LEAST_EXCESS_DIVISOR = 3
# Taking wander off that variance leaves at least one part in this many as noise.
_LEAST_NOISE_DIVISOR = 8


def link_noise(
    link: Ints, run: Ints, time_s: Floats, offset_m: Floats, floor_m: float
) -> tuple[Floats, Floats]:
    """Return each link's noise (m) and wander (m^2/s^3); NaN where it has too few frames."""
    size = link[-1] + 1
    frames = np.bincount(link)
    base_m2, base_g = _third_differences(link, run, time_s, offset_m, frames, 1, _SAMPLES_A_LINK)
    base_m2 = np.maximum(base_m2, floor_m**2)  # rounding can fall in step with the frames
    wander, settled = np.full(size, np.nan), np.isnan(base_m2)
    measured = wander.copy()
    lag, samples = 2, max(_WANDER_SAMPLES[0], _WANDER_SAMPLES[1] // size)
    while (pending := ~settled & (frames >= 2 * 3 * lag)).any():  # twice what one spans
        variance_m2, g = _third_differences(link, run, time_s, offset_m, frames, lag, samples)
        pending &= g > base_g
        excess_m2 = np.maximum(variance_m2 - base_m2, base_m2 / _LEAST_EXCESS_DIVISOR)
        wander[pending] = excess_m2[pending] / (g - base_g)[pending]
        measured[pending] = (variance_m2 - base_m2)[pending] / (g - base_g)[pending]
        settled |= pending & (variance_m2 > _WANDER_SHOWS * base_m2)
        lag *= 2
    long = (frames >= _LONG_LINK) & ~np.isnan(wander)
    if long.any() and not settled[long].any():
        wander[:] = max(np.median(measured[long]), np.median(wander[long]) / _STEADY_RATIO)
    if np.isnan(wander).all():
        # Too short to compare spacings: what a quiet radio's noise leaves is wander.
        pooled_m2, g = _third_differences(
            0 * link, run, time_s, offset_m, frames.sum()[None], 1, _WANDER_SAMPLES[1]
        )
        if g[0] > 0 and pooled_m2[0] > _QUIET_M**2:
            wander[:] = np.maximum((pooled_m2 - _QUIET_M**2) / g, typical_wander(wander))
    typical = typical_wander(wander)
    return np.sqrt(np.maximum(base_m2 - typical * base_g, base_m2 / _LEAST_NOISE_DIVISOR)), wander


def link_curvature(link: Ints, time_s: Floats, offset_m: Floats) -> tuple[Floats, Floats]:
    """Fit a parabola to each link. Returns its second derivative (m/s^2) and its weight."""
    size = link[-1] + 1
    since_s = time_s - group_mean(link, time_s, size)[link]
    _, middle_s2, slope_s = group_lines(link, since_s, since_s**2, size)
    quadratic_s2 = (since_s**2 - middle_s2[link] - slope_s[link] * since_s) / 2
    weight = (
        group_sum(link, quadratic_s2**2, size) + (USUAL_NOISE_M / STRAY_M_S2) ** 2
    )  # a prior at zero
    return group_sum(link, quadratic_s2 * offset_m, size) / weight, weight


def typical_wander(wander: Floats) -> float:
    known = wander[~np.isnan(wander)]
    return float(np.median(known)) if len(known) else 2 * USUAL_WANDER_M2_S3


def clock_wander(source: Ints, target: Ints, wander: Floats, size: int) -> Floats:
    """Share the links' wander out among the clocks at their ends."""
    typical, known = typical_wander(wander), np.tile(~np.isnan(wander), 2)
    # A link has the wander of both its ends, so a clock's own shows in its quieter links.
    ends = np.append(source, target)[known]
    own = group_quantile(ends, np.tile(wander, 2)[known], size, LOW_QUANTILE)
    return np.where(own > _RESTLESS * typical, own, typical / 2)


def _third_differences(
    link: Ints, run: Ints, time_s: Floats, offset_m: Floats, frames: Ints, lag: int, samples: int
) -> tuple[Floats, Floats]:
    """Return each link's robust variance of third differences `lag` frames apart, and its g.

    The weights w are those of a divided difference, scaled to unit length so that noise passes
    unchanged. Then g = sum over i < j of w_i w_j (t_j - t_i)^3 / 6.
    """
    size, room = len(frames), np.maximum(frames - 3 * lag, 0)
    taken = np.minimum(room, samples)
    owner = np.repeat(np.arange(size), taken)
    first = (np.cumsum(frames) - frames)[owner]
    first += ranges(0 * taken, taken) * room[owner] // taken[owner]
    rows = first + lag * np.arange(4)[:, None]
    rows = rows[:, (run[rows[0]] == run[rows[3]]) & (np.diff(time_s[rows], axis=0) > 0).all(axis=0)]
    at_s = time_s[rows]
    weight, g = np.ones(rows.shape), np.zeros(rows.shape[1])
    for i, j in combinations(range(4), 2):
        weight[i] /= at_s[i] - at_s[j]
        weight[j] /= at_s[j] - at_s[i]
    weight /= np.linalg.norm(weight, axis=0)
    for i, j in combinations(range(4), 2):
        apart_s = at_s[j] - at_s[i]
        g += weight[i] * weight[j] * apart_s**2 * apart_s / 6  # a cube would call pow
    third_m, owner = (weight * (offset_m[rows] - offset_m[rows[0]])).sum(axis=0), link[rows[0]]
    enough = np.bincount(owner, minlength=size) >= _FEWEST_SAMPLES
    variance_m2 = np.where(enough, group_scatter(owner, third_m, size) ** 2, np.nan)
    return variance_m2, group_quantile(owner, g, size)
