"""Two-way ranges from the stamps of a tag and an anchor, which need no other clock.

With theta the tag's clock less the anchor's, the tag's stamp leads the anchor's by theta + distance
on the way down, and by theta - distance on the way up. So for two frames close in time,

    range = (lead_down - lead_up - rate (t_down - t_up)) / 2                             (1)

The clocks' relative rate comes from a third frame, against the one of the two that went the same
way. That is the final of a double-sided exchange, a second reply, or a frame of the next exchange:
whichever leaves the least error, from noise and from the rate's own change.
"""

import numpy as np

from owrcli.common.arrays import (
    Floats,
    Ints,
    changes,
    group_numbers,
    order_by,
    rolling_median,
    take,
)
from owrcli.common.limits import MAX_RANGE_M
from owrcli.common.radio import MAX_RELATIVE_OFFSET, Radio
from owrcli.common.robust import HALF_WIDTH
from owrcli.recording.clocks.noise import USUAL_NOISE_M
from owrcli.recording.log.counter import follow_counters
from owrcli.recording.measurements.dialogue import Dialogue
from owrcli.recording.measurements.model import MAX_CLOCK_SIGMA_M
from owrcli.recording.measurements.rounds import Series

# How fast two crystals' relative rate changes while they warm up: about 1 ppm a minute.
_USUAL_CURVATURE_M_S2 = 5.0


def two_way_ranges(frames: Dialogue, radio: Radio) -> tuple[Series, Floats]:
    """Return the ranges, delays included, and the host's times of the frames that gave none."""
    followed = follow_counters(frames.tag, frames.tag_ticks, frames.host_s, radio)
    order = np.lexsort((followed.ticks, frames.anchor, followed.life))
    frames, followed = take(frames, order), take(followed, order)
    pair = group_numbers(changes(followed.life, frames.anchor))
    own_s, lead = followed.ticks / radio.tick_hz, frames.tag_ticks - frames.anchor_ticks

    # An exchange is two frames in opposite directions, closer than either is to another such.
    turns = ~changes(pair)[1:] & (frames.down[1:] != frames.down[:-1])
    gap_s = np.pad(np.where(turns, np.diff(own_s), np.inf), 1, constant_values=np.inf)
    one = np.flatnonzero((gap_s[1:-1] <= gap_s[:-2]) & (gap_s[1:-1] < gap_s[2:]) & turns)
    down, up = np.where(frames.down[one], [one, one + 1], [one + 1, one])

    tries = [
        _rate_from(base, _neighbours(frames, pair, side)[base], other, own_s, lead, radio)
        for base, other in ((down, up), (up, down))
        for side in (-1, 1)
    ]
    rates, variances, thirds = (np.stack(column) for column in zip(*tries, strict=True))
    best = variances.argmin(axis=0), np.arange(len(one))
    rate_m_s, variance_m2, apart_s = rates[best], variances[best], own_s[down] - own_s[up]
    range_m = (radio.signed(lead[down] - lead[up]) * radio.tick_m - rate_m_s * apart_s) / 2  # eq. 1

    sound = np.flatnonzero((variance_m2 < MAX_CLOCK_SIGMA_M**2) & (np.abs(range_m) < MAX_RANGE_M))
    if len(sound):
        # A wrong stamp in the third frame shows as a rate unlike those of the exchanges around it.
        usual_m_s = rolling_median(rate_m_s[sound], changes(pair[one[sound]]), HALF_WIDTH)
        sound = sound[
            np.abs((rate_m_s[sound] - usual_m_s) * apart_s[sound]) < 2 * MAX_CLOCK_SIGMA_M
        ]
    unused = np.ones(len(frames), dtype=bool)
    unused[np.concatenate([down[sound], up[sound], thirds[best][sound]])] = False
    time_s = (followed.time_s[down] + followed.time_s[up]) / 2
    powers_dbm = frames.power_dbm[down], frames.power_dbm[up]
    power_dbm = (np.fmin(*powers_dbm) + np.fmax(*powers_dbm)) / 2  # of those that are known
    series = Series(frames.tag[one], frames.anchor[one], time_s, range_m, 0 * time_s, power_dbm)
    return take(series, sound[order_by(series.tag[sound], time_s[sound])]), frames.host_s[unused]


def _neighbours(frames: Dialogue, pair: Ints, side: int) -> Ints:
    """Return the frame before or after each that went the same way, or itself if there is none."""
    way = 2 * pair + frames.down
    order = np.argsort(way, kind="stable")
    beside, found = np.roll(order, -side), np.empty(len(order), dtype=int)
    found[order] = np.where(way[beside] == way[order], beside, order)
    return found


def _rate_from(
    base: Ints, third: Ints, other: Ints, own_s: Floats, lead: Ints, radio: Radio
) -> tuple[Floats, Floats, Ints]:
    """Return the rate from `base` to `third`, the variance that the range then has, and `third`."""
    span_s, gap_s = own_s[third] - own_s[base], own_s[other] - own_s[base]
    usable = span_s != 0
    span_s = np.where(usable, span_s, 1)
    rate_m_s = radio.signed(lead[third] - lead[base]) * radio.tick_m / span_s
    share, bend_m = gap_s / span_s, _USUAL_CURVATURE_M_S2 * gap_s * (span_s - gap_s) / 2
    variance_m2 = (USUAL_NOISE_M**2 * (1 + (1 - share) ** 2 + share**2) + bend_m**2) / 4
    # Past half a wrap, the span rests on the host's count of wraps, which may be one out.
    miscount_m = rate_m_s * share * radio.wrap_s * (np.abs(span_s) > radio.wrap_s / 2)
    variance_m2 += np.minimum(miscount_m, MAX_CLOCK_SIGMA_M) ** 2 / 4  # too little to drop it
    usable &= np.abs(rate_m_s) < MAX_RELATIVE_OFFSET * radio.light_m_s
    return rate_m_s, np.where(usable, variance_m2, np.inf), third
