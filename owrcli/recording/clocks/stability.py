"""How steady each clock is, told apart from the others by the three-cornered hat.

Only the difference of two clocks can be measured. If clocks are independent, a difference has the
sum of their variances. So three clocks i, j and k give

    variance[i] = (variance[i - j] + variance[i - k] - variance[j - k]) / 2              (1)

(Gray and Allan, 1974). The variance may be of any kind. Allan's is that of the change in the mean
frequency y from one averaging time to the next:

    Allan variance = mean((y[n + 1] - y[n])^2) / 2                                       (2)
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from owrcli.common.arrays import MAD_TO_SIGMA, Bools, Floats, group_quantile, split_by
from owrcli.common.robust import FEWEST_TO_JUDGE, NEARLY_ALL
from owrcli.recording.clocks.log_clocks import Clocks
from owrcli.recording.clocks.model import WindowClocks

# Equation 1 is the surer the steadier j and k are, so each clock is set against this many of the
# steadiest.
_PARTNERS = 5
# Wander is read over this many times the span in which the fit weighs noise and wander alike. By
# then the fit follows nearly all of the wander, and little of the noise.
_BALANCES = 5
# A random walk of strength q gives the third difference of the mean frequency, over times t, a
# variance of q t times this. Such a difference is blind even to a warm-up that is slowing.
_WANDER_GAIN = 8 / 3
# White noise in the phase gives it at most this many times its variance, over t^2.
_NOISE_GAIN = 70
# A mean frequency is taken this many times over within each averaging time.
_OVERLAP = 2
# Equation 1 cannot show that a clock has less than this share of its partners' variance.
_LEAST_SHARE = 0.1
# Sound crystals of one batch, and the errors of a short log, stay well within this ratio.
_POOR_RATIO = 5.0


def frequencies_m_s(fit: WindowClocks, edges_s: Floats, size: int, with_steps: bool) -> Floats:
    """Return each anchor's mean frequency between these times: a row for each of `size` anchors.

    It is against the window's own time scale, and NaN unless one life of the clock spans that time.
    """
    lives = fit.lives
    spans = (lives.start_s[:, None] <= edges_s[:-1]) & (lives.end_s[:, None] >= edges_s[1:])
    segment, cell = np.nonzero(spans)
    period = fit.period(segment, edges_s[cell], edges_s[cell + 1], with_steps)
    frequency_m_s = np.full((size, len(edges_s) - 1), np.nan)
    frequency_m_s[fit.segments.anchor[segment], cell] = -np.log(period) * fit.radio.light_m_s
    return frequency_m_s


def own_variances(series: Floats, variance_of: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
    """Part the clocks of one network by equation 1. Each has a row of `series`, with NaN for gaps.

    `variance_of` sums up each row of an array. Returns each clock's own variance, which is NaN
    without two partners; and the variance of its difference from its steadiest partner.
    """
    rough = variance_of(series - _column_medians(series))
    partners = np.argsort(rough)[: _PARTNERS + 1]
    pair = np.array([variance_of(series - series[partner]) for partner in partners]).T
    pair[partners, np.arange(len(partners))] = np.nan
    hats = [
        (pair[:, j] + pair[:, k] - pair[partners[j], k]) / 2  # eq. 1
        for j, k in combinations(range(len(partners)), 2)
    ]
    return _row_means(np.array(hats).reshape(-1, len(series)).T), np.fmin.reduce(pair, axis=1)


def mean_squares(series: Floats) -> Floats:
    """Return each row's mean square, or NaN if it has no values."""
    return _row_means(series**2)


def _row_means(series: Floats) -> Floats:
    count = np.count_nonzero(~np.isnan(series), axis=1)
    return np.asarray(np.nansum(series, axis=1) / np.where(count > 0, count, np.nan))


def _row_medians(series: Floats) -> Floats:
    row, column = np.nonzero(~np.isnan(series))
    return group_quantile(row, series[row, column], len(series))


def _column_medians(series: Floats) -> Floats:
    return _row_medians(series.T)


def _robust_variances(series: Floats) -> Floats:
    """Return each row's variance by its median size, which a few jumps of a link do not sway."""
    is_enough = np.count_nonzero(~np.isnan(series), axis=1) >= FEWEST_TO_JUDGE
    return np.where(is_enough, (MAD_TO_SIGMA * _row_medians(np.abs(series))) ** 2, np.nan)


def averaging_time_s(fit: WindowClocks) -> float:
    """Return the shortest time over which the fitted clocks show their wander: a power of two."""
    links = fit.links
    covered_s = np.minimum(fit.lives.end_s - fit.lives.start_s, fit.window.end - fit.window.start)
    frames = max(int(links.frames.sum()), 1)
    stamp_interval_s = float(covered_s.sum()) / (2 * frames)
    frame_interval_s = float(np.median(covered_s[links.target] / np.maximum(links.frames, 1)))
    balance_s = (np.median(links.jitter_m) ** 2 * stamp_interval_s / fit.wander**2) ** 0.25
    shortest_s = max(_BALANCES * float(balance_s), 2 * frame_interval_s, 1e-3)
    return float(2 ** np.ceil(np.log2(shortest_s)))


@dataclass(frozen=True)
class Wander:
    """The strength of each clock's random walk in frequency (m/s^1.5), or NaN if it is unknown."""

    strength: Floats
    least: Floats  # what is left of it over twice the time, less all that its noise could fake
    is_own: Bools  # it was told apart from the others'; if not, it is half of a pair's variance

    @property
    def usual(self) -> float:
        """The strength of the median clock, of those that were told apart. It may be NaN."""
        is_judged = self.is_own & (self.strength > 0)
        return float(np.median(self.strength[is_judged])) if is_judged.any() else np.nan

    @property
    def is_poor(self) -> Bools:
        """A mark on each clock that surely wanders far more than the others."""
        return self.is_own & (self.least > _POOR_RATIO * self.usual)


def find_wander(clocks: Clocks) -> Wander:
    """Return the median over the windows of each clock's wander, without its steps."""
    size = clocks.log.anchor_count
    windows = [_wander_of_window(fit, size) for fit in clocks]
    return Wander(
        strength=_column_medians(np.array([one.strength for one in windows])),
        least=_column_medians(np.array([one.least for one in windows])),
        is_own=np.any([one.is_own for one in windows], axis=0),
    )


def _wander_of_window(fit: WindowClocks, size: int) -> Wander:
    length_s = fit.window.end - fit.window.start
    tau_s = min(averaging_time_s(fit), length_s / FEWEST_TO_JUDGE)
    edges_s = np.arange(0, length_s, tau_s / _OVERLAP)
    frequency_m_s = frequencies_m_s(fit, edges_s, size, with_steps=False)
    strength_m2_s3 = np.full(size, np.nan)
    longer_m2_s3 = np.full(size, np.nan)
    is_own = np.zeros(size, dtype=bool)
    for segments in split_by(fit.segments.component):
        members = np.unique(fit.segments.anchor[segments])
        of_members_m_s = frequency_m_s[members]
        strength_m2_s3[members], is_own[members] = _strengths(of_members_m_s, _OVERLAP, tau_s)
        longer_m2_s3[members], _ = _strengths(of_members_m_s, 2 * _OVERLAP, 2 * tau_s)

    ends = fit.segments.anchor[np.append(fit.links.source, fit.links.target)]
    noise_m = group_quantile(ends, np.tile(fit.links.jitter_m, 2), size, NEARLY_ALL)
    faked_m2_s3 = _NOISE_GAIN * noise_m**2 / (_WANDER_GAIN * (2 * tau_s) ** 3)
    least_m2_s3 = np.maximum(np.fmin(strength_m2_s3, longer_m2_s3) - faked_m2_s3, 0)
    return Wander(np.sqrt(strength_m2_s3), np.sqrt(least_m2_s3), is_own)


def _strengths(frequency_m_s: Floats, cells: int, tau_s: float) -> tuple[Floats, Bools]:
    """Return each clock's q over this time, which is so many cells, and whether it is its own."""
    third_m_s = differences(running_means(frequency_m_s, cells), cells, order=3)
    own, pair = own_variances(third_m_s, _robust_variances)
    variance = np.where(np.isnan(own), pair / 2, np.maximum(own, _LEAST_SHARE * pair))
    return variance / (_WANDER_GAIN * tau_s), ~np.isnan(own)


def running_means(series: Floats, cells: int) -> Floats:
    """Return the mean of each so many successive columns, or NaN if any of them is NaN."""
    total = np.cumsum(np.pad(np.nan_to_num(series), ((0, 0), (1, 0))), axis=1)
    gaps = np.cumsum(np.pad(np.isnan(series), ((0, 0), (1, 0))), axis=1)
    is_whole = gaps[:, cells:] == gaps[:, :-cells]
    return np.where(is_whole, (total[:, cells:] - total[:, :-cells]) / cells, np.nan)


def differences(series: Floats, lag: int, order: int) -> Floats:
    """Return the differences of this order, between columns that are `lag` apart."""
    for _ in range(order):
        series = series[:, lag:] - series[:, :-lag]
    return series
