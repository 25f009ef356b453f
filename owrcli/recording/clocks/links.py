"""Describe each link from the fitted clocks: its flight, its jitter, and what it lost."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    group_mean,
    group_quantile,
    group_scatter,
    lookup,
)
from owrcli.common.radio import SEND_STEP_TICKS, Radio
from owrcli.common.robust import (
    FEWEST_TO_JUDGE,
    LOW_QUANTILE,
    NEARLY_ALL,
    NOISE_SIGMAS,
    OUTLIER_SIGMAS,
)
from owrcli.recording.clocks.segments import SegmentFrames, Segments

# The direct path's flight is read in the middle of the share of frames that reflections spare.
_DIRECT_QUANTILE = LOW_QUANTILE / 2
# A beat is a link's regular interval between frames. It is steady if nearly all intervals are this
# close to a whole number of beats.
_BEAT_TOLERANCE = 0.25
# A radio rounds a delayed send's time to SEND_STEP_TICKS, and the logged stamp may miss that. This
# is suspected only of a link that is noisier than this.
_LEAST_ROUNDING_M = 0.1
# It shows in one of two ways. The send stamp's low bits explain this share of the residuals,
_ROUNDING_SHARE = 0.2
# or the quietest links of a sender with this many jitter by the rounding's own sigma, to within
# this factor.
_FEWEST_ROUNDING_LINKS = 3
_ROUNDING_RATIO = 1.4
# Low bits mostly hold still if their phases, as unit vectors, have a mean as long as this.
_STILL_BITS_AMPLITUDE = 0.5
# What this many receivers all missed was never sent.
_WITNESSES = 3
# A window and its margins span far less than this, so senders' times that are shifted by it differ.
_SENDER_SPACING_S = 1e4


@dataclass(frozen=True, kw_only=True)
class LinkFit:
    """What the fitted clocks make of the frames."""

    flight_m: Floats  # of each frame, while the clocks' levels are still arbitrary
    sound: Bools  # marks each frame that is no outlier
    sigma_m: Floats  # of each link's flights


@dataclass(frozen=True, kw_only=True)
class ClockLinks:
    """The links between segments: a row for each pair that frames went between, in that direction.

    The counts are of the window itself, without its margins.
    """

    source: Ints
    target: Ints
    flight_m: Floats  # by the fitted clocks, whose levels are still arbitrary
    jitter_m: Floats
    frames: Ints
    outliers: Ints
    sent: Ints  # how many frames the link should have carried
    uneven_sends: Bools  # its jitter follows the low bits that a delayed send ignores
    aired: Ints  # its sender's frames that any anchor heard
    unsent: Ints  # its sender's beats that no anchor heard, though several listened

    @property
    def flight_variance_m2(self) -> Floats:
        """The variance of `flight_m`, as a mean of the link's sound frames."""
        return np.asarray(self.jitter_m**2 / np.maximum(self.frames - self.outliers, 1))

    def reverse(self) -> tuple[Ints, Bools]:
        """Return each link's row in the other direction, and whether there is one."""
        size = max(self.source.max(), self.target.max()) + 1
        return lookup(self.target * size + self.source, self.source * size + self.target)


def describe_links(
    frames: SegmentFrames,
    segments: Segments,
    fit: LinkFit,
    noise_m: Floats,
    in_window: Bools,
    radio: Radio,
) -> ClockLinks:
    """Sum up each link's frames.

    `noise_m` is each link's noise from before the fit. `in_window` marks the frames to count.
    """
    link = frames.link
    link_count = len(noise_m)
    source, target = frames.link_ends
    shares = np.array([[_DIRECT_QUANTILE], [0.5]])
    low_m, median_m = group_quantile(link, fit.flight_m, link_count, shares)
    residual_m = fit.flight_m - median_m[link]

    heard = np.bincount(link[in_window], minlength=link_count)
    due = _count_due(frames, heard, in_window)
    aired, is_broadcast = _count_aired(frames, in_window)
    return ClockLinks(
        source=source,
        target=target,
        flight_m=_direct_flight_m(link, fit, noise_m, low_m, median_m),
        jitter_m=fit.sigma_m,
        frames=heard,
        outliers=np.bincount(link[in_window & ~fit.sound], minlength=link_count),
        sent=np.where(is_broadcast, np.minimum(due, aired), due),
        uneven_sends=_misses_rounding(frames, segments, residual_m, noise_m, radio),
        aired=aired,
        unsent=np.where(is_broadcast, np.maximum(due - aired, 0), 0),
    )


def _direct_flight_m(
    link: Ints, fit: LinkFit, noise_m: Floats, low_m: Floats, median_m: Floats
) -> Floats:
    """Return each link's mean flight, over the frames that are near its median.

    A link that flips between two distinct paths is as long as the shorter one, at about `low_m`.
    """
    link_count = len(noise_m)
    quiet_m = np.minimum(noise_m, np.median(noise_m))
    low_sigma_m = group_scatter(link, fit.flight_m - low_m[link], link_count, _DIRECT_QUANTILE)
    two_paths = median_m - low_m > np.maximum(OUTLIER_SIGMAS * quiet_m, 2 * low_sigma_m)
    centre_m = np.where(two_paths, low_m, median_m)
    sigma_m = np.where(two_paths, low_sigma_m, fit.sigma_m)
    apart_m = fit.flight_m - centre_m[link]
    is_direct = np.abs(apart_m) <= NOISE_SIGMAS * sigma_m[link]
    return np.asarray(centre_m + group_mean(link, apart_m, link_count, is_direct.astype(float)))


def _misses_rounding(
    frames: SegmentFrames, segments: Segments, residual_m: Floats, noise_m: Floats, radio: Radio
) -> Bools:
    """Mark the links whose send stamps were logged without the radio's rounding of them."""
    is_noisy = noise_m > _LEAST_ROUNDING_M
    if not is_noisy.any():
        return is_noisy
    link = frames.link
    sent_wave = _low_bits_wave(frames.sent_ticks + segments.phase_ticks[frames.source])
    heard_stamp = frames.heard_ticks + segments.phase_ticks[frames.target]

    # Regress the residuals on a wave of the send stamp's low bits, of any phase.
    residual_m = residual_m - group_mean(link, residual_m, 0)[link]
    share = 2 * _mean_length(link, residual_m * sent_wave) ** 2
    share /= group_mean(link, residual_m**2, 0) + 1e-12
    is_significant = share * np.bincount(link) > OUTLIER_SIGMAS**2
    follows_low_bits = (share > _ROUNDING_SHARE) & is_significant

    # Stamps at either end whose low bits mostly hold still are no evidence of it.
    has_its_sigma = _jitters_like_rounding(frames, noise_m, radio)
    has_its_sigma &= _mean_length(link, sent_wave) < _STILL_BITS_AMPLITUDE
    has_its_sigma &= _mean_length(link, _low_bits_wave(heard_stamp)) < _STILL_BITS_AMPLITUDE
    return np.asarray(is_noisy & (follows_low_bits | has_its_sigma))


def _low_bits_wave(ticks: Ints) -> NDArray[np.complex128]:
    """Return the bits that a delayed send ignores, as a point on the unit circle."""
    turn = ticks % SEND_STEP_TICKS / SEND_STEP_TICKS
    return np.asarray(np.exp(2j * np.pi * turn))


def _mean_length(link: Ints, wave: NDArray[np.complex128]) -> Floats:
    """Return the modulus of each link's mean."""
    return np.asarray(np.hypot(group_mean(link, wave.real, 0), group_mean(link, wave.imag, 0)))


def _jitters_like_rounding(frames: SegmentFrames, noise_m: Floats, radio: Radio) -> Bools:
    """Mark the links of each sender whose quietest links are as noisy as the rounding alone."""
    source, _ = frames.link_ends
    quiet_m = group_quantile(source, noise_m, source.max() + 1, LOW_QUANTILE)[source]
    rounding_m = SEND_STEP_TICKS * radio.tick_m / np.sqrt(12)  # the sigma of a uniform error
    is_near = np.abs(np.log(quiet_m / rounding_m)) < np.log(_ROUNDING_RATIO)
    return np.asarray(is_near & (np.bincount(source)[source] >= _FEWEST_ROUNDING_LINKS))


def _count_aired(frames: SegmentFrames, in_window: Bools) -> tuple[Ints, Bools]:
    """Count the frames of each link's sender that anyone heard, and mark the broadcasters' links.

    A sender broadcasts if its frames have `_WITNESSES` receivers on average, to the nearest one.
    """
    size = frames.source.max() + 1
    source = frames.source[in_window]
    _, once = np.unique(source * _SENDER_SPACING_S + frames.sent_s[in_window], return_index=True)
    aired = np.bincount(source[once], minlength=size)
    receptions = np.bincount(source, minlength=size)
    broadcasts = receptions >= (_WITNESSES - 0.5) * aired
    link_source, _ = frames.link_ends
    return aired[link_source], broadcasts[link_source]


def _count_due(frames: SegmentFrames, heard: Ints, in_window: Bools) -> Ints:
    """Count the frames that each link should have carried, given how many it did."""
    due = heard + _count_missed(frames, in_window)
    source, _ = frames.link_ends
    most_of_source = np.zeros(source.max() + 1, dtype=int)
    np.maximum.at(most_of_source, source, due)
    # A link too rare to show a beat has missed nearly all that its sender's others carried.
    is_rare = np.bincount(frames.link) < FEWEST_TO_JUDGE
    return np.where(is_rare, most_of_source[source], due)


def _count_missed(frames: SegmentFrames, in_window: Bools) -> Ints:
    """Count the frames missing from links that keep a steady beat."""
    link_count = frames.link[-1] + 1
    later = np.flatnonzero(~changes(frames.link))  # each frame that follows another of its link
    link = frames.link[later]
    interval_s = frames.sent_s[later] - frames.sent_s[later - 1]
    beat_s = np.maximum(group_quantile(link, interval_s, link_count, LOW_QUANTILE), 1e-9)
    beats = interval_s / beat_s[link]
    on_beat = np.abs(beats - np.rint(beats)) < _BEAT_TOLERANCE
    is_steady = group_mean(link, on_beat, link_count) > NEARLY_ALL
    skipped = np.where(in_window[later], np.maximum(np.rint(beats) - 1, 0), 0)
    return np.where(is_steady, np.bincount(link, skipped, link_count), 0).astype(int)
