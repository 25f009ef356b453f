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
    Series,
    as_rounds,
    at_instants,
    averaged,
    find_rounds,
    merged,
    wrapped,
)

# Only this many bits of a tag's counter are read, so it may be wider or narrower than the anchors'.
_TAG_BITS = 32


def listening_rounds(
    frames: Dialogue, timed: CommonTimes, log_time_s: Floats, radio: Radio, window: Window
) -> Measurements:
    """`timed` has each frame at its anchor's antenna; `log_time_s` is that on the log's scale."""
    wrap = 1 << min(radio.counter_bits, _TAG_BITS)
    wrap_m = wrap * radio.tick_m
    tag_m = frames.tag_ticks % wrap * radio.tick_m
    lead_m: Floats = (tag_m - timed.time_s * radio.light_m_s) % wrap_m
    time_s, blink = _blinks(frames, log_time_s)
    order = order_by(frames.tag, time_s)
    frames, blink, island = take(frames, order), blink[order], timed.island[order]
    path = 2 * frames.anchor + frames.down
    series = Series(
        frames.tag, path, time_s[order], lead_m[order], timed.variance_m2[order], frames.power_dbm
    )

    first = find_rounds(series, window, _between_blinks(series, blink))
    round_ = group_numbers(first)
    instant_s, seq = group_mean(round_, series.time_s, 0), np.full(round_[-1] + 1, MISSING)
    instant_s[round_[blink]], seq[round_[blink]] = series.time_s[blink], frames.seq[blink]
    lead_m = at_instants(series, instant_s[round_], wrap_m)
    lead_m, comparable = _about_each_round(series, round_, island, lead_m, wrap_m)
    series = replace(series, variance_m2=np.where(comparable, series.variance_m2, np.inf))
    epochs = Epochs(series.tag[first], seq, instant_s)
    measured = as_rounds(_resolved(epochs, *merged(series, round_, lead_m)), window)
    return replace(measured, is_blink=np.bincount(round_, blink) > 0)


def _blinks(frames: Dialogue, time_s: Floats) -> tuple[Floats, Bools]:
    """Give all receptions of a tag's frame one time. Mark those of tags that mostly broadcast."""
    up = np.flatnonzero(~frames.down)
    up = up[np.lexsort((frames.tag_ticks[up], frames.tag[up]))]
    send = group_numbers(changes(frames.tag[up], frames.tag_ticks[up]))
    time_s, blink = time_s.copy(), np.zeros(len(frames), dtype=bool)
    time_s[up] = group_quantile(send, time_s[up], len(np.bincount(send)), 0.0)[send]
    broadcast = group_mean(frames.tag[up], np.bincount(send)[send] > 1, frames.tag.max() + 1)
    blink[up] = broadcast[frames.tag[up]] > 0.5
    return time_s, blink


def _between_blinks(series: Series, blink: Bools) -> Bools:
    """Mark a row half way from each blink to its tag's next."""
    rows = np.flatnonzero(blink)
    tag, time_s = series.tag[rows], series.time_s[rows]
    again = (np.diff(tag) == 0) & (np.diff(time_s) > 0)
    # Complex numbers sort by their real part first, so one search serves both columns.
    middle = (tag[1:] + 0.5j * (time_s[1:] + time_s[:-1]))[again]
    cuts = np.zeros(len(blink), dtype=bool)
    cuts[np.searchsorted(series.tag + 1j * series.time_s, middle)] = True
    return cuts


def _about_each_round(
    series: Series, round_: Ints, island: Ints, lead_m: Floats, wrap_m: float
) -> tuple[Floats, Bools]:
    """Return the leads less their round's median, and which of them can be compared with it.

    The rest are from another island of anchors, or from across a restart of the tag's counter.
    """
    known, size = np.isfinite(series.variance_m2), round_[-1] + 1

    def median(values: Floats | Ints) -> Floats:
        """The lower of two, so that it is one of the values."""
        count = np.maximum(np.bincount(round_[known], minlength=size) - 1, 1)
        share = np.floor(count / 2) / count
        return group_quantile(round_[known], values[known], size, share)[round_]

    lead_m = wrapped(lead_m - np.nan_to_num(median(lead_m % wrap_m)), wrap_m)
    return lead_m, known & (island == np.rint(median(island))) & (np.abs(lead_m) < MAX_RANGE_M)


def _resolved(
    epochs: Epochs, epoch: Ints, path: Ints, lead_m: Floats, variance_m2: Floats, power_dbm: Floats
) -> Measurements:
    """Turn each round's leads into ranges if theta is known, else keep its fuller direction."""
    count, (anchor, down), known = len(epochs), np.divmod(path, 2), np.isfinite(variance_m2)
    first = changes(epoch, anchor)
    both = np.flatnonzero(~first & known & np.roll(known, 1))
    theta_m = group_quantile(epoch[both], (lead_m[both] + lead_m[both - 1]) / 2, count)
    ranged = ~np.isnan(theta_m)
    mostly_down = group_mean(epoch, down, count, known) > 0.5
    known &= ranged[epoch] | (down == mostly_down[epoch])
    value_m = (2 * down - 1) * (lead_m - np.nan_to_num(theta_m)[epoch])  # eq. 1 and 2
    columns = averaged(
        group_numbers(first), value_m, np.where(known, variance_m2, np.inf), power_dbm
    )
    measured = Measurements.of(epochs, Clock.FREE, epoch[first], anchor[first], *columns)
    return replace(measured, clock=np.where(ranged, Clock.NONE, Clock.FREE).astype(np.int8))
