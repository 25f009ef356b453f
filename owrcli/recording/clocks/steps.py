"""Steps in a clock's frequency: a crystal's own jumps, or the firmware's trimming.

A step is a corner in the offset of each of that clock's links, which no smooth fit can follow. So
the clock is cut there, and goes on as a new segment.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    group_bounds,
    group_numbers,
    group_quantile,
    group_scatter,
    rolling_median,
    take,
)
from owrcli.common.limits import MAX_LAG_S
from owrcli.common.radio import MAX_RELATIVE_OFFSET, Radio
from owrcli.recording.clocks.runs import Runs
from owrcli.recording.log.frames import link_of
from owrcli.recording.log.rows import Rows

# A link's rate is the median of this many intervals either side, which passes over one reflection.
_SIDE = 3
# So a probe for a corner takes this many intervals: both sides, and one between them.
_PROBE = 2 * _SIDE + 1
# Warm-up changes a rate steadily. That is measured over this many probes each way, and taken off.
_WARM_UP_HALF_WIDTH = 12
# A step is this many sigmas of the link's usual change, and 0.02 ppm at least.
_STEP_SIGMAS = 7.0
_LEAST_STEP_M_S = 6.0
# It is a clock's if this share of its links show it, at moments this close.
_LEAST_LINK_SHARE = 0.5
_SAME_STEP_S = 0.15
# It is no new step if better attested ones explain this share of its corners.
_EXPLAINED_SHARE = 0.5
# Its moment is known to this, so frames and blinks as near are not used.
UNUSABLE_S = 0.04
# Across a silence of this many intervals, warm-up alone could do as much.
_LONGEST_INTERVALS = 6
# Each step costs a pass over the stamps, so a window follows only this many.
MOST_STEPS = 400
# A corner must lie within this share of its span from the middle: inside it, or nearly.
_MOST_OFF_CENTRE = 0.7
# A link's rate falls if its sender's clock speeds up, and rises if its receiver's does.
_SIGN_OF_END = np.array([-1, 1])


@dataclass(frozen=True)
class Step:
    """A step in an anchor's frequency. `ticks` is what its counter showed, at about `host_s`."""

    anchor: int
    host_s: float
    ticks: int
    size_ppm: float

    def after_s(self, ticks: Ints, host_s: Floats, radio: Radio) -> Floats:
        """Return how long after the step each of that anchor's stamps is.

        Where the counter and the host disagree on that, it is infinite, with the host's sign.
        """
        by_host_s = host_s - self.host_s
        by_counter_s = radio.unwrap(ticks - self.ticks, by_host_s) / radio.tick_hz
        agree = np.abs(by_counter_s - by_host_s) < MAX_LAG_S
        return np.where(agree, by_counter_s, np.copysign(np.inf, by_host_s))


@dataclass(frozen=True, kw_only=True)
class _Intervals:
    """Interval n runs from frame n to frame n + 1. Those between two links mean nothing."""

    length_s: Floats
    elapsed_s: Floats  # for each frame, the sum of the lengths before it
    gained_m: Floats  # by the receiver's clock on the sender's


@dataclass(frozen=True, kw_only=True)
class _Probes:
    """Each stretch of `_PROBE` intervals of a link, with the rate of its first three and last."""

    frame: Ints  # at which it begins
    link: Ints
    before_m_s: Floats
    after_m_s: Floats


@dataclass(frozen=True, kw_only=True)
class _Corners:
    """Sudden changes in links' rates. `anchor` and `ticks` have a row for each end of the link."""

    anchor: Ints
    ticks: Ints
    host_s: Floats
    change_m_s: Floats


def find_steps(frames: Rows, radio: Radio) -> list[Step]:
    """Return the steps, best attested first. The frames must be sorted by link and time.

    Each corner is blamed on the end whose other links show it too.
    """
    corners = _find_corners(frames, radio)
    if corners is None:
        return []
    candidates = list(_candidate_steps(corners, frames, radio))
    candidates.sort(key=lambda candidate: len(candidate[1]), reverse=True)
    # A master's step shows on every link, and is not each receiver's as well.
    steps = []
    explained = np.zeros(len(corners.host_s), dtype=bool)
    for step, its_corners in candidates:
        if explained[its_corners].mean() < _EXPLAINED_SHARE:
            explained[its_corners] = True
            steps.append(step)
    return steps[:MOST_STEPS]


def _candidate_steps(corners: _Corners, frames: Rows, radio: Radio) -> Iterator[tuple[Step, Ints]]:
    """Try each end of each corner as a step. Yield it with its corners, if enough links show it."""
    first, last = group_bounds(changes(link_of(frames)))
    long_enough = last - first >= _PROBE
    link_starts = take(frames, first[long_enough])
    link_end_s = frames.time[last[long_enough]]

    host_s = corners.host_s
    by_time = np.argsort(host_s, kind="stable")
    low, high = np.searchsorted(host_s[by_time], [host_s - MAX_LAG_S, host_s + MAX_LAG_S])
    for end, corner in np.ndindex(corners.anchor.shape):
        step = Step(
            anchor=int(corners.anchor[end, corner]),
            host_s=float(host_s[corner]),
            ticks=int(corners.ticks[end, corner]),
            size_ppm=float(_SIGN_OF_END[end] * corners.change_m_s[corner] / radio.light_m_s * 1e6),
        )
        near = by_time[low[corner] : high[corner]]
        showing, after_s = _corners_showing(step, corners, near, radio)
        is_alive = (link_starts.time < step.host_s) & (link_end_s > step.host_s)
        links = np.count_nonzero(is_alive & _involves(link_starts, step.anchor))
        if len(showing) >= max(_LEAST_LINK_SHARE * links, 1):
            median_ticks = step.ticks + int(np.median(after_s) * radio.tick_hz)
            yield replace(step, ticks=median_ticks), showing


def _corners_showing(
    step: Step, corners: _Corners, near: Ints, radio: Radio
) -> tuple[Ints, Floats]:
    """Return those of the `near` corners that the step explains, and how long after it each is."""
    end, place = np.nonzero(corners.anchor[:, near] == step.anchor)
    own = near[place]
    after_s = step.after_s(corners.ticks[end, own], corners.host_s[own], radio)
    same_moment = np.abs(after_s) < _SAME_STEP_S
    same_sign = _SIGN_OF_END[end] * corners.change_m_s[own] * step.size_ppm > 0
    shows = same_moment & same_sign
    return own[shows], after_s[shows]


def _involves(frames: Rows, anchor: int) -> Bools:
    return np.asarray((frames.sender == anchor) | (frames.receiver == anchor))


def _find_corners(frames: Rows, radio: Radio) -> _Corners | None:
    """Return the corners in all the links' offsets, or None if there are none."""
    link = group_numbers(changes(link_of(frames)))
    if len(link) <= 2 * _PROBE:
        return None
    link_count = link[-1] + 1
    intervals = _intervals(frames, radio)
    probes = _probes(intervals, link)
    if len(probes.frame) == 0:
        return None
    change_m_s = _sudden_changes_m_s(probes, intervals, link_count)
    if change_m_s is None:
        return None
    at_corner = _probes_at_corners(probes, change_m_s, link_count, radio)
    if len(at_corner) == 0:
        return None
    probes = take(probes, at_corner)

    # The corner is sought in the probe's middle three intervals. The lines before and after meet
    # at the time t into that span for which
    #     before t + after (span - t) = what was gained
    first = probes.frame + _SIDE - 1
    span_s = intervals.elapsed_s[first + 3] - intervals.elapsed_s[first]
    gained_m = sum(intervals.gained_m[first + n] for n in range(3))
    into_s = (probes.after_m_s * span_s - gained_m) / (probes.after_m_s - probes.before_m_s)

    usual_s = group_quantile(link[1:], intervals.length_s, link_count)[probes.link]
    is_central = np.abs(into_s / np.maximum(span_s, 1e-9) - 0.5) < _MOST_OFF_CENTRE
    plausible = is_central & (span_s < _LONGEST_INTERVALS * usual_s)
    if not plausible.any():
        return None
    before = take(frames, first[plausible])
    return _Corners(
        anchor=np.stack([before.sender, before.receiver]),
        ticks=np.stack([before.tx, before.rx]) + radio.to_ticks(into_s[plausible]),
        host_s=before.time + into_s[plausible],
        change_m_s=change_m_s[at_corner][plausible],
    )


def _intervals(frames: Rows, radio: Radio) -> _Intervals:
    sent_ticks = np.diff(frames.tx)
    length_s = radio.unwrap(sent_ticks, np.diff(frames.time)) / radio.tick_hz
    return _Intervals(
        length_s=length_s,
        elapsed_s=np.append(0, np.cumsum(length_s)),
        gained_m=radio.signed(np.diff(frames.rx) - sent_ticks) * radio.tick_m,
    )


def _probes(intervals: _Intervals, link: Ints) -> _Probes:
    rate_m_s = intervals.gained_m / np.where(intervals.length_s == 0, 1e-9, intervals.length_s)
    median_m_s = _median_of_three(rate_m_s[:-2], rate_m_s[1:-1], rate_m_s[2:])
    frame = np.flatnonzero(link[:-_PROBE] == link[_PROBE:])
    return _Probes(
        frame=frame,
        link=link[frame],
        before_m_s=median_m_s[frame],
        after_m_s=median_m_s[frame + _SIDE + 1],
    )


def _median_of_three(a: Floats, b: Floats, c: Floats) -> Floats:
    return np.asarray(np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c)))


def _sudden_changes_m_s(probes: _Probes, intervals: _Intervals, link_count: int) -> Floats | None:
    """Return each probe's change of rate, less warm-up, or None if none comes near a step."""
    elapsed_s = intervals.elapsed_s
    apart_s = np.maximum(elapsed_s[probes.frame + _PROBE - 1] - elapsed_s[probes.frame + 1], 1e-6)
    bend_m_s2 = (probes.after_m_s - probes.before_m_s) / apart_s
    # A running median is dear, so each link's plain median is tried first.
    usual_m_s2 = group_quantile(probes.link, bend_m_s2, link_count)[probes.link]
    if np.abs((bend_m_s2 - usual_m_s2) * apart_s).max() < _LEAST_STEP_M_S / 2:
        return None
    warm_up_m_s2 = rolling_median(bend_m_s2, changes(probes.link), _WARM_UP_HALF_WIDTH)
    return np.asarray((bend_m_s2 - warm_up_m_s2) * apart_s)


def _probes_at_corners(probes: _Probes, change_m_s: Floats, link_count: int, radio: Radio) -> Ints:
    """Return the middle one of each streak of probes that show a large change of one sign."""
    sigma_m_s = group_scatter(probes.link, change_m_s, link_count)[probes.link]
    is_large = np.abs(change_m_s) > np.maximum(_STEP_SIGMAS * sigma_m_s, _LEAST_STEP_M_S)
    is_possible = np.abs(change_m_s) < MAX_RELATIVE_OFFSET * radio.light_m_s
    large = np.flatnonzero(is_large & is_possible)
    passed_over = large - np.arange(len(large))  # this holds still along a streak
    first, last = group_bounds(changes(probes.link[large], passed_over, change_m_s[large] > 0))
    # A real corner shows in several probes running.
    is_long = last - first + 1 >= _SIDE
    middle = large[(first[is_long] + last[is_long]) // 2]
    lines_meet = probes.after_m_s[middle] != probes.before_m_s[middle]
    return np.asarray(middle[lines_meet])


def cut_runs(runs: Runs, steps: list[Step], radio: Radio) -> Runs:
    """End the runs at each step. Frames too near one are dropped, and so is a frame left alone."""
    frames = runs.frames
    begins_run = changes(runs.run)
    is_clear = np.ones(len(frames), dtype=bool)
    for step in steps:
        own = np.flatnonzero(_involves(frames, step.anchor))
        ticks = np.where(frames.sender[own] == step.anchor, frames.tx[own], frames.rx[own])
        after_s = step.after_s(ticks, frames.time[own], radio)
        is_clear[own[np.abs(after_s) < UNUSABLE_S]] = False
        begins_run[own[changes(after_s > 0)]] = True
    run = group_numbers(begins_run)
    clear_in_run = np.bincount(run, is_clear)[run]
    return replace(runs, run=run).keep(is_clear & (clear_in_run >= 2))
