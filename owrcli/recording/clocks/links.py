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
from owrcli.common.robust import (
    FEWEST_TO_JUDGE,
    LOW_QUANTILE,
    NEARLY_ALL,
    NOISE_SIGMAS,
    OUTLIER_SIGMAS,
)
from owrcli.recording.clocks.model import ClockLinks
from owrcli.recording.clocks.segments import Placed, Segments

# A beat is a link's regular interval between frames. It is steady if nearly all intervals are this
# close to a whole number of beats.
_BEAT_TOLERANCE = 0.25
# A radio rounds a delayed send's time to SEND_STEP_TICKS, and the logged stamp may miss that. It
# does if its low bits explain this share of the residuals of a link whose noise is over this.
_ROUNDING_SHARE = 0.2
_LEAST_ROUNDING_M = 0.1
# Or its sender's quietest links jitter by the rounding's own sigma, to within this factor.
_ROUNDING_RATIO = 1.4
# What this many receivers all missed was never sent.
_WITNESSES = 3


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
    low_m, middle_m = group_quantile(link, flight_m, size, np.array([[LOW_QUANTILE / 2], [0.5]]))
    # A link that flips between two distinct paths is as long as the shorter one.
    quiet_m = np.minimum(noise_m, np.median(noise_m))
    short_m = group_scatter(link, flight_m - low_m[link], size, LOW_QUANTILE / 2)
    two_paths = middle_m - low_m > np.maximum(OUTLIER_SIGMAS * quiet_m, 2 * short_m)
    centre_m, width_m = np.where(two_paths, low_m, middle_m), np.where(two_paths, short_m, sigma_m)
    apart_m = flight_m - centre_m[link]
    direct = 1.0 * (np.abs(apart_m) <= NOISE_SIGMAS * width_m[link])
    frames = np.bincount(link[counted], minlength=size)
    due = _due(placed, link, heads, frames, counted)
    aired, shared = _aired(placed, heads, counted)
    uneven = _misses_rounding(placed, segments, link, flight_m - middle_m[link], noise_m, radio)
    return ClockLinks(
        source=placed.source[heads],
        target=placed.target[heads],
        flight_m=centre_m + group_mean(link, apart_m, size, direct),
        jitter_m=sigma_m,
        frames=frames,
        outliers=np.bincount(link[counted & outlier], minlength=size),
        sent=np.where(shared, np.minimum(due, aired), due),
        uneven_sends=uneven,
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
        turn = (ticks + segments.phase_ticks[segment]) % SEND_STEP_TICKS / SEND_STEP_TICKS
        wave = weight * np.exp(2j * np.pi * turn)
        return np.hypot(group_mean(link, wave.real, 0), group_mean(link, wave.imag, 0))

    residual_m = residual_m - group_mean(link, residual_m, 0)[link]
    share = 2 * amplitude(placed.sent_ticks, placed.source, residual_m) ** 2
    share /= group_mean(link, residual_m**2, 0) + 1e-12
    correlated = (share > _ROUNDING_SHARE) & (share * count > OUTLIER_SIGMAS**2)

    source = placed.source[changes(link)]
    quiet_m = group_quantile(source, noise_m, source.max() + 1, LOW_QUANTILE)[source]
    ratio = quiet_m / (SEND_STEP_TICKS * radio.tick_m / np.sqrt(12))
    same_sigma = np.abs(np.log(ratio)) < np.log(_ROUNDING_RATIO)
    same_sigma &= np.bincount(source)[source] >= _WITNESSES
    # Stamps at either end whose low bits mostly hold still are no evidence of it.
    for ticks, end in ((placed.sent_ticks, placed.source), (placed.heard_ticks, placed.target)):
        same_sigma &= amplitude(ticks, end, 1.0) < 0.5
    return np.asarray((correlated | same_sigma) & (noise_m > _LEAST_ROUNDING_M))


def _aired(placed: Placed, heads: Ints, counted: Bools) -> tuple[Ints, Bools]:
    """Count the frames of each link's sender that anyone heard, and mark the broadcasters."""
    source, sent_s = placed.source[counted], placed.sent_s[counted]
    size = placed.source.max() + 1
    once = np.unique(source * 1e4 + sent_s, return_index=True)[1]
    aired = np.bincount(source[once], minlength=size)
    witnessed = np.bincount(source, minlength=size) >= (_WITNESSES - 0.5) * aired
    return aired[placed.source[heads]], witnessed[placed.source[heads]]


def _due(placed: Placed, link: Ints, heads: Ints, frames: Ints, counted: Bools) -> Ints:
    """Count the frames that each link should have carried."""
    due, source = frames + _missed(placed.sent_s, link, counted), placed.source[heads]
    most = np.zeros(source.max() + 1, dtype=int)
    np.maximum.at(most, source, due)
    # A link too rare to show a beat has missed nearly all that its sender's others carried.
    return np.where(np.bincount(link) < FEWEST_TO_JUDGE, most[source], due)


def _missed(sent_s: Floats, link: Ints, counted: Bools) -> Ints:
    """Count the frames missing from links that keep a steady beat."""
    size, step = link[-1] + 1, np.flatnonzero(~changes(link))
    owner, step_s = link[step], sent_s[step] - sent_s[step - 1]
    beats = step_s / np.maximum(group_quantile(owner, step_s, size, LOW_QUANTILE), 1e-9)[owner]
    steady = group_mean(owner, np.abs(beats - np.rint(beats)) < _BEAT_TOLERANCE, size) > NEARLY_ALL
    missed = np.bincount(owner, np.maximum(np.rint(beats) - 1, 0) * counted[step], size)
    return (missed * steady).astype(int)
