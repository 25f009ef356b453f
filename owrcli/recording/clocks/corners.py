"""Find where a link's lead, of the receiver's counter over the sender's, leaves its smooth course.

The rate from one frame to the next changes slowly, as crystals warm up. A streak of frames at which
it changes suddenly has one line before it and another after it. If those are the same line, the
frames were only wild. Otherwise it is a corner: a change of rate, a slip, or both.
"""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    concatenate,
    group_bounds,
    group_numbers,
    group_quantile,
    group_scatter,
    order_by,
    rolling_median,
    take,
)
from owrcli.common.radio import MAX_RELATIVE_OFFSET, Radio
from owrcli.common.robust import FEWEST_TO_JUDGE, NOISE_SIGMAS
from owrcli.recording.log.counter import follow_counters
from owrcli.recording.log.frames import link_of
from owrcli.recording.log.rows import Rows

# Warm-up is measured over this many frames each way.
_WARM_UP_HALF_WIDTH = 12
# It slows down meanwhile, so it is known only to this share.
_WARM_UP_SIGMA_SHARE = 0.1
# The line on either side of a streak is drawn through up to this many intervals.
_SIDE = 3
# A change of rate is this many sigmas of the link's usual change, and 0.02 ppm at least.
_STEP_SIGMAS = 5.0
_LEAST_STEP_M_S = 6.0
# A quarter of a normal error's sizes are under this many sigmas.
_QUARTILE_SIGMAS = 0.32
# A rate that changes by less than this from one frame to the next is no part of a corner.
_LEAST_CHANGE_M_S = 0.5
# The frames at either end of a streak are on its lines, so the doubt stops this short of them.
_CLEAR_OF_FRAME_S = 1e-4
# A slip is 5 ns at least. A lead jumps by less whenever an anchor is bumped or a path is blocked.
_LEAST_SLIP_M = 1.5
# No reflection is longer than this, and a counter that jumps by more than that has restarted.
_LONGEST_REFLECTION_M = 30.0
_MOST_SLIP_M = 30_000.0
# Across a silence of this many intervals, warm-up alone could make a corner.
_LONGEST_INTERVALS = 6


@dataclass(frozen=True, kw_only=True)
class Corners:
    """From each corner on, its link's lead is greater by `slip_m + rate_m_s * time since`.

    Both are zero if it is too near an end of its link to be measured.
    """

    sender: Ints
    receiver: Ints
    host_s: Floats
    tx: Ints  # what the two counters showed then
    rx: Ints
    rate_m_s: Floats
    slip_m: Floats
    unsure_s: Floats  # the lead is unknown this near to it


@dataclass(frozen=True, kw_only=True)
class _Course:
    """The links' leads, frame by frame. An interval goes with the frame that ends it."""

    link: Ints
    is_inner: Bools  # the frame has another of its link on both sides
    interval_s: Floats
    rate_m_s: Floats

    @classmethod
    def of(cls, frames: Rows, radio: Radio) -> "_Course":
        first = changes(link_of(frames))
        sent_ticks = np.diff(frames.tx, prepend=0)
        interval_s = radio.unwrap(sent_ticks, np.diff(frames.time, prepend=0)) / radio.tick_hz
        interval_s[first | (interval_s == 0)] = 1.0
        gained_m = radio.signed(np.diff(frames.rx, prepend=0) - sent_ticks) * radio.tick_m
        return cls(
            link=group_numbers(first),
            is_inner=~first & ~np.append(first[1:], True),
            interval_s=interval_s,
            rate_m_s=np.where(first, 0, gained_m / interval_s),
        )


@dataclass(frozen=True, kw_only=True)
class _Changes:
    """How the rate changes at each frame, from the interval before it to the one after."""

    is_sudden: Bools  # so are a link's ends, and frames beside a silence: no line goes through them
    is_judged: Bools  # it is neither of those
    warm_up_m_s: Floats  # the part of it that is steady
    rest_m_s: Floats
    sigma_m_s: Floats  # of the rest, on its link as a whole


def find_corners(frames: Rows, radio: Radio) -> Corners:
    """Return the corners in all the links' leads. The frames must be sorted by link and time."""
    course = _Course.of(frames, radio)
    if (course.interval_s < 0).any():  # the host logged them out of order
        sent_s = follow_counters(course.link, frames.tx, frames.time, radio).time_s
        frames = take(frames, order_by(course.link, sent_s))
        course = _Course.of(frames, radio)
    found = _changes_of_rate(course)
    first, last = _streaks(found)

    # With the warm-up taken off, the lead is straight from one streak to the next.
    time_s = np.cumsum(course.interval_s)
    warmed_m_s = np.cumsum(found.warm_up_m_s) - found.warm_up_m_s
    lead_m = np.cumsum((course.rate_m_s - warmed_m_s) * course.interval_s)
    before_m_s = _slope_m_s(time_s, lead_m, first - 1, -1, found.is_sudden)
    after_m_s = _slope_m_s(time_s, lead_m, last + 1, 1, found.is_sudden)
    change_m_s = after_m_s - before_m_s
    sigma_m_s = np.maximum(found.sigma_m_s[first - 1], found.sigma_m_s[last + 1])
    sigma_m_s = np.maximum(sigma_m_s, _sigma_around_m_s(course.link, found.rest_m_s, first, last))
    is_step = np.abs(change_m_s) > np.maximum(_STEP_SIGMAS * sigma_m_s, _LEAST_STEP_M_S)

    # How far the line after is above the line before, in the middle of the streak.
    half_s = (time_s[last] - time_s[first]) / 2
    middle_s = time_s[first] + half_s
    slip_m = lead_m[last + 1] - after_m_s * (time_s[last + 1] - middle_s)
    slip_m -= lead_m[first - 1] + before_m_s * (middle_s - time_s[first - 1])
    noise_m = NOISE_SIGMAS * sigma_m_s * (time_s[last + 1] - time_s[first - 1])
    is_slip = ~is_step & (np.abs(slip_m) > np.maximum(noise_m, _LEAST_SLIP_M))
    is_slip &= ~_may_be_reflection(course.link[first], slip_m, noise_m)

    # A plain step bends the lead at one frame or between two, and is where the lines meet.
    lines_meet = np.abs(slip_m) <= np.abs(change_m_s) * half_s + noise_m
    is_plain = is_step & lines_meet & (last - first <= 1)
    into_s = half_s - slip_m / np.where(is_plain, change_m_s, np.inf)

    at = take(frames, first)
    corners = Corners(
        sender=at.sender,
        receiver=at.receiver,
        host_s=at.time + into_s,
        tx=at.tx + radio.to_ticks(into_s),
        rx=at.rx + radio.to_ticks(into_s),
        rate_m_s=np.where(is_step, change_m_s, 0),
        slip_m=np.where(is_plain, 0, slip_m),
        unsure_s=np.where(is_plain, 0, np.maximum(half_s - _CLEAR_OF_FRAME_S, 0)),
    )
    is_possible = np.abs(change_m_s) < MAX_RELATIVE_OFFSET * radio.light_m_s
    is_possible &= np.abs(slip_m) < _MOST_SLIP_M
    is_corner = (is_step | is_slip) & is_possible
    has_corners = np.isin(course.link, course.link[first[is_corner]])
    unmeasured = _corners_at_ends(frames, course, found, has_corners, radio)
    return concatenate([take(corners, is_corner), unmeasured])


def _corners_at_ends(
    frames: Rows, course: _Course, found: _Changes, has_corners: Bools, radio: Radio
) -> Corners:
    """Return a corner for each streak that runs into an end of a link which has other corners.

    It has a line on one side only, so the lead is unknown from there to beyond that end.
    """
    streak = group_numbers(changes(course.link, found.is_sudden))
    bends = np.bincount(streak, found.is_sudden & found.is_judged)[streak] > 0
    end = np.flatnonzero(~course.is_inner & bends & has_corners)
    first, last = group_bounds(changes(streak))
    time_s = np.cumsum(course.interval_s)
    length_s = (time_s[last] - time_s[first])[streak[end]]
    at = take(frames, end)
    return Corners(
        sender=at.sender,
        receiver=at.receiver,
        host_s=at.time,
        tx=at.tx,
        rx=at.rx,
        rate_m_s=np.zeros(len(end)),
        slip_m=np.zeros(len(end)),
        unsure_s=length_s - _CLEAR_OF_FRAME_S,
    )


def _changes_of_rate(course: _Course) -> _Changes:
    """Part each change of rate into warm-up and the rest, and mark those that are more than noise.

    Between intervals a and b, stamps with a noise of sigma change the rate by about

        sigma sqrt(1 / a^2 + (1 / a + 1 / b)^2 + 1 / b^2)
    """
    link = course.link
    link_count = link.max(initial=-1) + 1
    before_s = course.interval_s
    after_s = np.roll(before_s, -1)
    apart_s = (np.abs(before_s) + np.abs(after_s)) / 2
    usual_s = group_quantile(link, apart_s, link_count)[link]
    is_judged = course.is_inner & (2 * apart_s < _LONGEST_INTERVALS * usual_s)
    is_judged &= np.bincount(link)[link] >= FEWEST_TO_JUDGE

    change_m_s = np.where(is_judged, np.roll(course.rate_m_s, -1) - course.rate_m_s, 0)
    gain_hz = np.sqrt(before_s**-2 + (1 / before_s + 1 / after_s) ** 2 + after_s**-2)
    # Wander grows with the intervals, and over those that lost frames leave it outweighs the noise.
    by_wander_hz = group_quantile(link, gain_hz, link_count)[link] * np.sqrt(apart_s / usual_s)
    gain_hz = np.maximum(gain_hz, by_wander_hz)
    first = changes(link)
    steady_m_s = apart_s * rolling_median(change_m_s / apart_s, first, _WARM_UP_HALF_WIDTH)
    rest_m_s = change_m_s - steady_m_s
    sigma_m_s = gain_hz * group_scatter(link, rest_m_s / gain_hz, link_count)[link]
    sigma_m_s = np.hypot(sigma_m_s, _WARM_UP_SIGMA_SHARE * steady_m_s)
    is_sudden = ~is_judged | (np.abs(rest_m_s) > NOISE_SIGMAS * sigma_m_s + _LEAST_CHANGE_M_S)

    # The noise of successive changes cancels, so the quiet ones' mean is far surer than a median.
    quiet_m_s = _running_sum(np.where(is_sudden, 0, change_m_s), first)
    quiet_s = _running_sum(np.where(is_sudden, 0, apart_s), first)
    return _Changes(
        is_sudden=is_sudden,
        is_judged=is_judged,
        warm_up_m_s=apart_s * quiet_m_s / np.maximum(quiet_s, usual_s),
        rest_m_s=rest_m_s,
        sigma_m_s=sigma_m_s,
    )


def _running_sum(values: Floats, first: Bools) -> Floats:
    """Add up each frame's value and those of its link within `_WARM_UP_HALF_WIDTH` frames."""
    starts, ends = group_bounds(first)
    link = group_numbers(first)
    frame = np.arange(len(values))
    total = np.append(0, np.cumsum(values))
    low = np.maximum(frame - _WARM_UP_HALF_WIDTH, starts[link])
    high = np.minimum(frame + _WARM_UP_HALF_WIDTH, ends[link])
    return np.asarray(total[high + 1] - total[low])


def _streaks(found: _Changes) -> tuple[Ints, Ints]:
    """Return the first and last frame of each streak of sudden changes that were all judged."""
    sudden = np.flatnonzero(found.is_sudden)
    first, last = group_bounds(changes(sudden - np.arange(len(sudden))))
    unjudged = np.cumsum(~found.is_judged)
    is_whole = unjudged[sudden[last]] == unjudged[sudden[first]]
    is_whole &= found.is_judged[sudden[first]]
    return sudden[first[is_whole]], sudden[last[is_whole]]


def _sigma_around_m_s(link: Ints, rest_m_s: Floats, first: Ints, last: Ints) -> Floats:
    """Return the sigma of the changes around each streak, since a link may turn noisy for a time.

    It is read off the smaller ones, so that a run of real steps does not pass for noise.
    """
    beyond = np.arange(1, _WARM_UP_HALF_WIDTH + 1)
    around = np.hstack([first[:, None] - beyond, last[:, None] + beyond]).clip(0, len(link) - 1)
    streak, place = np.nonzero(link[around] == link[first, None])
    size_m_s = np.abs(rest_m_s[around[streak, place]])
    return group_quantile(streak, size_m_s, len(first), 0.25) / _QUARTILE_SIGMAS


def _slope_m_s(time_s: Floats, lead_m: Floats, near: Ints, side: int, is_sudden: Bools) -> Floats:
    """Return the lead's slope from these quiet frames backwards (-1) or onwards (1)."""
    far = near
    for _ in range(_SIDE):
        far = np.where(is_sudden[far], far, far + side)
    return np.asarray((lead_m[far] - lead_m[near]) / (time_s[far] - time_s[near]))


def _may_be_reflection(link: Ints, jump_m: Floats, noise_m: Floats) -> Bools:
    """Mark the short jumps on links that jump both ways, as one does that flips between paths."""
    is_short = np.abs(jump_m) < _LONGEST_REFLECTION_M
    goes_up = np.isin(link, link[is_short & (jump_m > noise_m)])
    goes_down = np.isin(link, link[is_short & (jump_m < -noise_m)])
    return np.asarray(is_short & goes_up & goes_down)
