"""Measurements of tags that listen to anchors whose clocks are related.

With T the frame's time at the anchor's antenna on the common scale, and theta the tag's clock less
that scale, the tag's stamp leads T by

    lead = theta + distance      for a frame down to the tag                             (1)
    lead = theta - distance      for one up from it                                      (2)

At one instant, theta is one unknown, like a blink's send time. An anchor that was in touch both
ways gives it, as the mean of (1) and (2), and then every frame is a range.
"""

from dataclasses import replace

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    group_mean,
    group_numbers,
    group_quantile,
    order_by,
    take,
)
from owrcli.common.limits import MAX_RANGE_M
from owrcli.common.radio import Radio
from owrcli.common.spool import Window
from owrcli.formats.arrow import MISSING
from owrcli.recording.clocks.model import CommonTimes
from owrcli.recording.measurements.dialogue import Dialogue
from owrcli.recording.measurements.model import Clock, Epochs, Measurements
from owrcli.recording.measurements.rounds import (
    RoundPaths,
    as_rounds,
    average_paths,
    average_rows,
    find_rounds,
)
from owrcli.recording.measurements.series import Series, at_instants, wrapped

# Only this many bits of a tag's counter are read, so it may be wider or narrower than the anchors'.
_TAG_BITS = 32


def listening_rounds(
    frames: Dialogue, times: CommonTimes, log_time_s: Floats, radio: Radio, window: Window
) -> Measurements:
    """Return the frames as rounds. A round that holds a blink takes that blink's time and number.

    `times` has each frame at its anchor's antenna, and `log_time_s` is that on the log's scale.
    """
    wrap_ticks = 1 << min(radio.counter_bits, _TAG_BITS)
    wrap_m = wrap_ticks * radio.tick_m
    tag_clock_m = frames.tag_ticks % wrap_ticks * radio.tick_m
    lead_m: Floats = (tag_clock_m - times.time_s * radio.light_m_s) % wrap_m
    time_s, is_blink = _find_blinks(frames, log_time_s)

    order = order_by(frames.tag, time_s)
    frames = take(frames, order)
    is_blink = is_blink[order]
    series = Series(
        tag=frames.tag,
        path=2 * frames.anchor + frames.down.astype(int),  # each anchor has one up and one down
        time_s=time_s[order],
        value_m=lead_m[order],
        variance_m2=times.variance_m2[order],
        power_dbm=frames.power_dbm,
    )

    first = find_rounds(series, window, cuts=_between_blinks(series, is_blink))
    round_ = group_numbers(first)
    instant_s = group_mean(round_, series.time_s, 0)
    instant_s[round_[is_blink]] = series.time_s[is_blink]
    seq = np.full(len(instant_s), MISSING)
    seq[round_[is_blink]] = frames.seq[is_blink]
    epochs = Epochs(series.tag[first], seq, instant_s)

    lead_m = at_instants(series, instant_s[round_], wrap_m)
    lead_m, comparable = _centre_leads(series, round_, times.island[order], lead_m, wrap_m)
    series = replace(series, variance_m2=np.where(comparable, series.variance_m2, np.inf))
    measured = as_rounds(_resolve_leads(epochs, average_paths(series, round_, lead_m)), window)
    return replace(measured, is_blink=np.bincount(round_, is_blink) > 0)


def _find_blinks(frames: Dialogue, time_s: Floats) -> tuple[Floats, Bools]:
    """Return the times, with each frame from a tag at its first arrival, and a mark on the blinks.

    A tag's frames are blinks if most of their receptions are of frames that several anchors heard.
    """
    up = np.flatnonzero(~frames.down)
    up = up[np.lexsort((frames.tag_ticks[up], frames.tag[up]))]
    tag = frames.tag[up]
    send = group_numbers(changes(tag, frames.tag_ticks[up]))
    receptions = np.bincount(send)

    time_s = time_s.copy()
    time_s[up] = group_quantile(send, time_s[up], len(receptions), share=0.0)[send]
    broadcast_share = group_mean(tag, receptions[send] > 1, frames.tag.max() + 1)
    is_blink = np.zeros(len(frames), dtype=bool)
    is_blink[up] = broadcast_share[tag] > 0.5
    return time_s, is_blink


def _between_blinks(series: Series, is_blink: Bools) -> Bools:
    """Mark a row half way from each blink to its tag's next."""
    tag = series.tag[is_blink]
    time_s = series.time_s[is_blink]
    is_next_blink = (np.diff(tag) == 0) & (np.diff(time_s) > 0)
    half_way_s = (time_s[1:] + time_s[:-1]) / 2
    # Complex numbers sort by their real part first, so one search serves both columns.
    wanted = (tag[1:] + 1j * half_way_s)[is_next_blink]
    cuts = np.zeros(len(is_blink), dtype=bool)
    cuts[np.searchsorted(series.tag + 1j * series.time_s, wanted)] = True
    return cuts


def _centre_leads(
    series: Series, round_: Ints, island: Ints, lead_m: Floats, wrap_m: float
) -> tuple[Floats, Bools]:
    """Return the leads less their round's median, and which of them can be compared with it.

    The rest are untimed, from another island, or from across a restart of the tag's counter.
    """
    is_timed = np.isfinite(series.variance_m2)
    round_count = round_[-1] + 1
    # Of two middle values the lower is taken, so that the median is one of the values.
    last_rank = np.maximum(np.bincount(round_[is_timed], minlength=round_count) - 1, 1)
    share = np.floor(last_rank / 2) / last_rank

    def round_median(values: Floats | Ints) -> Floats:
        return group_quantile(round_[is_timed], values[is_timed], round_count, share)[round_]

    lead_m = wrapped(lead_m - np.nan_to_num(round_median(lead_m % wrap_m)), wrap_m)
    on_main_island = island == np.rint(round_median(island))
    return lead_m, is_timed & on_main_island & (np.abs(lead_m) < MAX_RANGE_M)


def _resolve_leads(epochs: Epochs, leads: RoundPaths) -> Measurements:
    """Turn each round's leads into ranges if theta is known, or else keep its fuller direction."""
    round_ = leads.round_
    lead_m = leads.means.value_m
    anchor, direction = np.divmod(leads.path, 2)
    down = direction == 1
    usable = np.isfinite(leads.means.variance_m2)

    # Where an anchor has both paths in a round, the one down comes just after the one up.
    first = changes(round_, anchor)
    both = np.flatnonzero(~first & usable & np.roll(usable, 1))
    theta_m = group_quantile(round_[both], (lead_m[both] + lead_m[both - 1]) / 2, len(epochs))
    has_theta = ~np.isnan(theta_m)
    mostly_down = group_mean(round_, down, len(epochs), usable) > 0.5
    usable &= has_theta[round_] | (down == mostly_down[round_])

    less_theta_m = lead_m - np.nan_to_num(theta_m)[round_]
    means = average_rows(
        group_numbers(first),
        value_m=np.where(down, less_theta_m, -less_theta_m),  # eq. 1 and 2
        variance_m2=np.where(usable, leads.means.variance_m2, np.inf),
        power_dbm=leads.means.power_dbm,
    )
    measured = Measurements.of(
        epochs,
        Clock.FREE,
        epoch=round_[first],
        anchor=anchor[first],
        value_m=means.value_m,
        variance_m2=means.variance_m2,
        power_dbm=means.power_dbm,
    )
    return replace(measured, clock=np.where(has_theta, Clock.NONE, Clock.FREE).astype(np.int8))
