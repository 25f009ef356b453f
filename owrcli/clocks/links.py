"""Describe each link from the fitted clocks: its flight, its jitter, and what it lost."""

import numpy as np

from owrcli.clocks.model import Links
from owrcli.clocks.segments import Placed, Segments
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

_FEWEST_FOR_A_BEAT = 10
# A send stamp misses the rounding if its low bits explain this share of the link's residuals, and
# that share times the frames is far more than chance gives.
_ROUNDING_SHARE = 0.2
_ROUNDING_FRAMES = 16.0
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
) -> Links:
    size, heads = len(sigma_m), np.flatnonzero(changes(link))
    low_m, middle_m = group_quantile(link, flight_m, size, np.array([[0.15], [0.5]]))
    # A link that flips between two paths is as long as the shorter one.
    quiet_m = np.minimum(noise_m, np.median(noise_m))
    short_m = group_scatter(link, flight_m - low_m[link], size, 0.2)
    flips = (middle_m - low_m > 4 * quiet_m) & (short_m < (middle_m - low_m) / 2)
    centre_m, width_m = np.where(flips, low_m, middle_m), np.where(flips, short_m, sigma_m)
    apart_m = flight_m - centre_m[link]
    direct = 1.0 * (np.abs(apart_m) <= 3 * width_m[link])
    frames = np.bincount(link[counted], minlength=size)
    due, (aired, shared) = (
        _due(placed, link, heads, frames, counted),
        _aired(placed, heads, counted),
    )
    return Links(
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
    placed: Placed, segments: Segments, link: Ints, left_m: Floats, noise_m: Floats, radio: Radio
) -> Bools:
    """Regress the residuals on a wave of the send stamp's low nine bits, of any phase."""
    count = np.bincount(link)
    if not (noise_m > _LEAST_ROUNDING_M).any():
        return np.zeros(len(count), dtype=bool)

    def wave(ticks: Ints, segment: Ints, weight: Floats | float) -> Floats:
        turn = (
            2
            * np.pi
            * ((ticks + segments.phase_ticks[segment]) % SEND_STEP_TICKS)
            / SEND_STEP_TICKS
        )
        return np.hypot(*(group_mean(link, weight * part(turn), 0) for part in (np.cos, np.sin)))

    left_m = left_m - group_mean(link, left_m, 0)[link]
    share = 2 * wave(placed.sent_ticks, placed.source, left_m) ** 2
    share /= group_mean(link, left_m**2, 0) + 1e-12
    telling = (share > _ROUNDING_SHARE) & (share * count > _ROUNDING_FRAMES)

    source = placed.source[changes(link)]
    quiet_m = group_quantile(source, noise_m, source.max() + 1, 0.25)[source]
    ratio = quiet_m / (SEND_STEP_TICKS * radio.tick_m / np.sqrt(12))
    sized = (np.abs(np.log(ratio)) < np.log(_ROUNDING_RATIO)) & (
        np.bincount(source)[source] >= _WITNESSES
    )
    # Stamps at either end whose low bits hold still are no evidence of it.
    for ticks, end in ((placed.sent_ticks, placed.source), (placed.heard_ticks, placed.target)):
        sized &= wave(ticks, end, 1.0) < 0.5
    return np.asarray((telling | sized) & (noise_m > _LEAST_ROUNDING_M))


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
    beats = step_s / np.maximum(group_quantile(owner, step_s, size, 0.2), 1e-9)[owner]
    steady = group_mean(owner, np.abs(beats - np.rint(beats)) < 0.25, size) > 0.9
    missed = np.bincount(owner, np.maximum(np.rint(beats) - 1, 0) * counted[step], size)
    return (missed * steady).astype(int)
