"""Describe each link from the fitted clocks: its flight, its jitter, and what it lost."""

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    group_mean,
    group_quantile,
    group_scatter,
)
from owrcli.common.radio import SEND_STEP_TICKS, Radio
from owrcli.recording.clocks.model import ClockLinks
from owrcli.recording.clocks.noise import QUIET_QUANTILE
from owrcli.recording.clocks.segments import Placed, Segments

# A beat is a link's regular interval between frames. Fewer frames than this do not show one.
_FEWEST_FOR_A_BEAT = 10
# Lost frames only lengthen intervals, so the beat is a low quantile of them.
_BEAT_QUANTILE = 0.2
# A beat is steady if this share of intervals are this close to a whole number of beats.
_STEADY_SHARE = 0.9
_BEAT_TOLERANCE = 0.25
# A reflection is longer than the direct path, so a low quantile of flights finds that path.
_SHORT_PATH_QUANTILE = 0.15
# Its scatter is read from this share of frames, the nearest, to leave out the other path's.
_SHORT_PATH_SHARE = 0.2
# A link has two paths if its median flight is this many sigmas above the short one.
_TWO_PATH_SIGMAS = 4
# Only frames within this many sigmas of the direct path are averaged into the flight.
_DIRECT_SIGMAS = 3
# A radio rounds a delayed send's time to SEND_STEP_TICKS, and the logged stamp may miss that.
# A send stamp misses the rounding if its low bits explain this share of the link's residuals, and
# that share times the frames is far more than chance gives.
_ROUNDING_SHARE = 0.2
_ROUNDING_FRAMES = 16.0
_LEAST_ROUNDING_M = 0.1
# Or its sender's quietest links jitter by the rounding's own sigma, to within this factor.
_ROUNDING_RATIO = 1.4
# The wave of a stamp's low bits has amplitude 1 if they hold still, and near 0 if they are uniform.
_STILL_AMPLITUDE = 0.5
# What this many receivers all missed was never sent.
_WITNESSES = 3
# The short path must also be distinct: its scatter under this share of the gap to the median.
_DISTINCT_SHARE = 0.5


def describe_links(
    placed: Placed,
    segments: Segments,
    link: Ints,
    flight_m: Floats,
    sigma_m: Floats,
    noise_m: Floats,
    outlier: Bools,
    counted: Bools,
    radio: Radio,
) -> ClockLinks:
    """`flight_m`, `outlier` and `counted` (in the window, not its margins) have a row a frame."""
    size, heads = len(sigma_m), np.flatnonzero(changes(link))
    low_m, middle_m = group_quantile(
        link, flight_m, size, np.array([[_SHORT_PATH_QUANTILE], [0.5]])
    )
    # A link that flips between two paths is as long as the shorter one.
    quiet_m = np.minimum(noise_m, np.median(noise_m))
    short_m = group_scatter(link, flight_m - low_m[link], size, _SHORT_PATH_SHARE)
    gap_m = middle_m - low_m
    two_paths = (gap_m > _TWO_PATH_SIGMAS * quiet_m) & (short_m < _DISTINCT_SHARE * gap_m)
    centre_m, width_m = np.where(two_paths, low_m, middle_m), np.where(two_paths, short_m, sigma_m)
    apart_m = flight_m - centre_m[link]
    direct = 1.0 * (np.abs(apart_m) <= _DIRECT_SIGMAS * width_m[link])
    frames = np.bincount(link[counted], minlength=size)
    due, (aired, shared) = (
        _due(placed, link, heads, frames, counted),
        _aired(placed, heads, counted),
    )
    return ClockLinks(
        source=placed.source[heads],
        target=placed.target[heads],
        flight_m=centre_m + group_mean(link, apart_m, size, direct),
        jitter_m=sigma_m,
        frames=frames,
        outliers=np.bincount(link[counted & outlier], minlength=size),
        sent=np.where(shared, np.minimum(due, aired), due),
        uneven_sends=_misses_rounding(
            placed, segments, link, flight_m - middle_m[link], noise_m, radio
        ),
        aired=aired,
        unsent=np.maximum(due - aired, 0) * shared,
    )


def _misses_rounding(
    placed: Placed,
    segments: Segments,
    link: Ints,
    residual_m: Floats,
    noise_m: Floats,
    radio: Radio,
) -> Bools:
    """Regress the residuals on a wave of the send stamp's low nine bits, of any phase."""
    count = np.bincount(link)
    if not (noise_m > _LEAST_ROUNDING_M).any():
        return np.zeros(len(count), dtype=bool)

    def amplitude(ticks: Ints, segment: Ints, weight: Floats | float) -> Floats:
        phase_rad = (
            2
            * np.pi
            * ((ticks + segments.phase_ticks[segment]) % SEND_STEP_TICKS)
            / SEND_STEP_TICKS
        )
        return np.hypot(
            *(group_mean(link, weight * part(phase_rad), 0) for part in (np.cos, np.sin))
        )

    residual_m = residual_m - group_mean(link, residual_m, 0)[link]
    share = 2 * amplitude(placed.sent_ticks, placed.source, residual_m) ** 2
    share /= group_mean(link, residual_m**2, 0) + 1e-12
    correlated = (share > _ROUNDING_SHARE) & (share * count > _ROUNDING_FRAMES)

    source = placed.source[changes(link)]
    quiet_m = group_quantile(source, noise_m, source.max() + 1, QUIET_QUANTILE)[source]
    ratio = quiet_m / (SEND_STEP_TICKS * radio.tick_m / np.sqrt(12))
    same_sigma = (np.abs(np.log(ratio)) < np.log(_ROUNDING_RATIO)) & (
        np.bincount(source)[source] >= _WITNESSES
    )
    # Stamps at either end whose low bits hold still are no evidence of it.
    for ticks, end in ((placed.sent_ticks, placed.source), (placed.heard_ticks, placed.target)):
        same_sigma &= amplitude(ticks, end, 1.0) < _STILL_AMPLITUDE
    return np.asarray((correlated | same_sigma) & (noise_m > _LEAST_ROUNDING_M))


def _aired(placed: Placed, heads: Ints, counted: Bools) -> tuple[Ints, Bools]:
    """Count the frames of each link's sender that anyone heard, and mark the broadcasters."""
    source, sent_s = placed.source[counted], placed.sent_s[counted]
    size = placed.source.max() + 1
    aired = np.bincount(
        source[np.unique(source * 1e4 + sent_s, return_index=True)[1]], minlength=size
    )
    witnessed = np.bincount(source, minlength=size) >= (_WITNESSES - 0.5) * aired
    return aired[placed.source[heads]], witnessed[placed.source[heads]]


def _due(placed: Placed, link: Ints, heads: Ints, frames: Ints, counted: Bools) -> Ints:
    """Count the frames that each link should have carried."""
    due, source = frames + _missed(placed.sent_s, link, counted), placed.source[heads]
    most = np.zeros(source.max() + 1, dtype=int)
    np.maximum.at(most, source, due)
    # A link too rare to show a beat has missed nearly all that its sender's others carried.
    return np.where(np.bincount(link) < _FEWEST_FOR_A_BEAT, most[source], due)


def _missed(sent_s: Floats, link: Ints, counted: Bools) -> Ints:
    """Count the frames missing from links that keep a steady beat."""
    size, step = link[-1] + 1, np.flatnonzero(~changes(link))
    owner, step_s = link[step], sent_s[step] - sent_s[step - 1]
    beats = step_s / np.maximum(group_quantile(owner, step_s, size, _BEAT_QUANTILE), 1e-9)[owner]
    steady = (
        group_mean(owner, np.abs(beats - np.rint(beats)) < _BEAT_TOLERANCE, size) > _STEADY_SHARE
    )
    missed = np.bincount(owner, np.maximum(np.rint(beats) - 1, 0) * counted[step], size)
    return (missed * steady).astype(int)
