"""Two-way ranges from the stamps of a tag and an anchor, which need no other clock.

With theta the tag's clock less the anchor's, the tag's stamp leads the anchor's by theta + distance
on the way down, and by theta - distance on the way up. So for two frames close in time,

    range = (lead_down - lead_up - rate (t_down - t_up)) / 2                             (1)

The clocks' relative rate comes from a third frame, against the one of the two that went the same
way. That is the final of a double-sided exchange, a second reply, or a frame of the next exchange:
whichever leaves the least error, from noise and from the rate's own change.
"""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    group_numbers,
    order_by,
    rolling_median,
    take,
)
from owrcli.common.limits import MAX_LAG_S, MAX_RANGE_M
from owrcli.common.radio import MAX_RELATIVE_OFFSET, Radio
from owrcli.common.robust import HALF_WIDTH
from owrcli.recording.clocks.noise import USUAL_NOISE_M
from owrcli.recording.log.counter import FEW_JUMPS, CounterReadings, follow_counters
from owrcli.recording.measurements.dialogue import Dialogue
from owrcli.recording.measurements.model import MAX_CLOCK_SIGMA_M
from owrcli.recording.measurements.series import Series

# How fast two crystals' relative rate changes while they warm up: about 1 ppm a minute.
_USUAL_CURVATURE_M_S2 = 5.0
# A tag that sleeps restarts its counter at each wake, which may be every third frame.
_WAKING_SHARE = 0.4
# A counter runs on if it restarts, or is far from the host's time, at under this share of frames.
_RUNNING_ON_SHARE = FEW_JUMPS / 2


@dataclass(frozen=True, kw_only=True)
class _Leads:
    """Each frame's lead, sorted by pair and then by the tag's clock."""

    pair: Ints  # numbers each anchor with each unbroken life of a tag's counter
    down: Bools
    tag_time_s: Floats  # by the tag's own clock
    ticks: Ints  # the tag's stamp less the anchor's, with any number of wraps


@dataclass(frozen=True)
class _Rates:
    """Each exchange's relative clock rate, from its `third` frame."""

    third: Ints
    rate_m_s: Floats
    variance_m2: Floats  # that the range then has; infinite if there is no such frame


def _tags_counters(frames: Dialogue, radio: Radio) -> CounterReadings:
    """Follow the tags' counters by the host's time, if they run on and keep pace with it.

    One that restarts at each wake is followed by the anchors' counters, which lack the host's
    jitter. But each of those has a lag of its own, so a step between two can pass for a restart.
    """
    by_host = follow_counters(frames.tag, frames.tag_ticks, frames.host_s, radio)
    restarts = by_host.life.max() + 1 - len(np.unique(frames.tag))
    most_lag_s = min(MAX_LAG_S, np.ptp(frames.host_s) / 2)
    strays = np.count_nonzero(np.abs(by_host.time_s - frames.host_s) > most_lag_s)
    if restarts + strays <= _RUNNING_ON_SHARE * len(frames.tag):
        return by_host
    time_s = follow_counters(frames.anchor, frames.anchor_ticks, frames.host_s, radio).time_s
    return follow_counters(frames.tag, frames.tag_ticks, time_s, radio, _WAKING_SHARE)


def two_way_ranges(frames: Dialogue, radio: Radio) -> tuple[Series, Floats]:
    """Return the ranges, delays included, and the host's times of the frames that gave none."""
    counter = _tags_counters(frames, radio)
    order = np.lexsort((counter.ticks, frames.anchor, counter.life))
    frames = take(frames, order)
    counter = take(counter, order)
    leads = _Leads(
        pair=group_numbers(changes(counter.life, frames.anchor)),
        down=frames.down,
        tag_time_s=counter.ticks / radio.tick_hz,
        ticks=frames.tag_ticks - frames.anchor_ticks,
    )

    down, up = _find_exchanges(leads)
    rates = _best_rates(leads, down, up, radio)
    apart_s = leads.tag_time_s[down] - leads.tag_time_s[up]
    lead_change_m = radio.signed(leads.ticks[down] - leads.ticks[up]) * radio.tick_m
    range_m = (lead_change_m - rates.rate_m_s * apart_s) / 2  # eq. 1
    sound = _sound_exchanges(leads.pair[down], rates, apart_s, range_m)

    unused = np.ones(len(frames), dtype=bool)
    unused[np.concatenate([down[sound], up[sound], rates.third[sound]])] = False
    series = Series(
        tag=frames.tag[down],
        path=frames.anchor[down],
        time_s=(counter.time_s[down] + counter.time_s[up]) / 2,
        value_m=range_m,
        variance_m2=np.zeros(len(range_m)),
        power_dbm=_mean_of_known(frames.power_dbm[down], frames.power_dbm[up]),
    )
    in_order = sound[order_by(series.tag[sound], series.time_s[sound])]
    return take(series, in_order), frames.host_s[unused]


def _find_exchanges(leads: _Leads) -> tuple[Ints, Ints]:
    """Return each exchange's frame down and its frame up.

    An exchange is two frames in opposite directions, closer than either is to another such.
    """
    turns_round = ~changes(leads.pair)[1:] & changes(leads.down)[1:]
    gap_s = np.where(turns_round, np.diff(leads.tag_time_s), np.inf)
    padded_s = np.pad(gap_s, 1, constant_values=np.inf)
    first = np.flatnonzero(turns_round & (gap_s <= padded_s[:-2]) & (gap_s < padded_s[2:]))
    begins_down = leads.down[first]
    return np.where(begins_down, first, first + 1), np.where(begins_down, first + 1, first)


def _best_rates(leads: _Leads, down: Ints, up: Ints, radio: Radio) -> _Rates:
    """Try the four neighbours of each exchange as its third frame, and keep the best."""
    before = _neighbours(leads, side=-1)
    after = _neighbours(leads, side=1)
    options = [
        _rates_from(leads, base=down, other=up, third=before[down], radio=radio),
        _rates_from(leads, base=down, other=up, third=after[down], radio=radio),
        _rates_from(leads, base=up, other=down, third=before[up], radio=radio),
        _rates_from(leads, base=up, other=down, third=after[up], radio=radio),
    ]
    best = np.argmin([option.variance_m2 for option in options], axis=0)
    return _Rates(
        third=np.choose(best, [option.third for option in options]),
        rate_m_s=np.choose(best, [option.rate_m_s for option in options]),
        variance_m2=np.choose(best, [option.variance_m2 for option in options]),
    )


def _neighbours(leads: _Leads, side: int) -> Ints:
    """Return the frame before (-1) or after (1) each that went the same way, or else itself."""
    way = 2 * leads.pair + leads.down.astype(int)
    order = np.argsort(way, kind="stable")
    beside = np.roll(order, -side)
    neighbour = np.empty(len(order), dtype=int)
    neighbour[order] = np.where(way[beside] == way[order], beside, order)
    return neighbour


def _rates_from(leads: _Leads, base: Ints, other: Ints, third: Ints, radio: Radio) -> _Rates:
    """Measure the rate from `base` to `third`, which went the same way.

    Equation 1 reads the line through those two at the time of `other`, a share s of the way along
    it. A steady curvature bends the true lead away from that line, so

        variance = (noise^2 (1 + (1 - s)^2 + s^2) + bend^2) / 4
    """
    gap_s = leads.tag_time_s[other] - leads.tag_time_s[base]
    span_s = leads.tag_time_s[third] - leads.tag_time_s[base]
    has_third = span_s != 0
    span_s = np.where(has_third, span_s, 1)
    rate_m_s = radio.signed(leads.ticks[third] - leads.ticks[base]) * radio.tick_m / span_s
    share = gap_s / span_s
    bend_m = _USUAL_CURVATURE_M_S2 * gap_s * (span_s - gap_s) / 2
    variance_m2 = (USUAL_NOISE_M**2 * (1 + (1 - share) ** 2 + share**2) + bend_m**2) / 4

    # Past half a wrap, the span rests on the host's count of wraps, which may be one out.
    miscount_m = np.where(np.abs(span_s) > radio.wrap_s / 2, rate_m_s * share * radio.wrap_s, 0)
    variance_m2 += np.minimum(miscount_m, MAX_CLOCK_SIGMA_M) ** 2 / 4  # too little to drop it

    is_possible = np.abs(rate_m_s) < MAX_RELATIVE_OFFSET * radio.light_m_s
    return _Rates(third, rate_m_s, np.where(has_third & is_possible, variance_m2, np.inf))


def _sound_exchanges(pair: Ints, rates: _Rates, apart_s: Floats, range_m: Floats) -> Ints:
    """Return the exchanges whose range is possible, and whose rate is known well enough."""
    is_precise = rates.variance_m2 < MAX_CLOCK_SIGMA_M**2
    sound = np.flatnonzero(is_precise & (np.abs(range_m) < MAX_RANGE_M))
    if len(sound) == 0:
        return sound
    # A wrong stamp in the third frame shows as a rate unlike those of the exchanges around it.
    rate_m_s = rates.rate_m_s[sound]
    usual_m_s = rolling_median(rate_m_s, changes(pair[sound]), HALF_WIDTH)
    range_error_m = (rate_m_s - usual_m_s) * apart_s[sound] / 2  # by eq. 1
    return np.asarray(sound[np.abs(range_error_m) < MAX_CLOCK_SIGMA_M])


def _mean_of_known(one: Floats, other: Floats) -> Floats:
    """Return the mean of each two values, or just one of them if the other is NaN."""
    return np.asarray((np.fmin(one, other) + np.fmax(one, other)) / 2)
