"""Steps in a clock: in its frequency, as when firmware trims it, or in its phase, when it slips.

No smooth fit can follow a step. So each is measured and taken out of that anchor's stamps, which
leaves a smooth clock. A step shows as a corner in every link of its clock (`corners.py`).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints, changes, group_bounds, split_by, take
from owrcli.common.limits import MAX_LAG_S
from owrcli.common.radio import Radio
from owrcli.recording.clocks.corners import Corners, find_corners
from owrcli.recording.log.frames import link_of
from owrcli.recording.log.rows import Rows

# A step is a clock's if this share of its links show it. An anchor that is moved can fake a slip on
# half of them, and so can a master's receivers that step at one beacon by chance.
_LEAST_LINK_SHARE = 0.75
# In a mesh, a link whose other end steps just then shows the sum of both, and has no say. The links
# that agree must still be this share of all.
_LEAST_AGREEING_SHARE = 0.4
# Two links show the same step if its moments are this close, and its sizes differ by this share.
_SAME_STEP_S = 0.15
_SAME_SIZE_SHARE = 0.3
# It is no new step if better attested ones explain this share of its corners.
_EXPLAINED_SHARE = 0.5
# Where both ends of a link step at once, the second shows only when the first has been taken out.
_MOST_ROUNDS = 3
# A link's lead falls if its sender's clock gains, and rises if its receiver's does.
_SIGN_OF_END = np.array([-1, 1])


@dataclass(frozen=True)
class Step:
    """A step in an anchor's clock. `ticks` is what its counter showed, at about `host_s`.

    From then on the clock is further ahead by `slip_m + rate_m_s * time since`.
    """

    anchor: int
    host_s: float
    ticks: int
    rate_m_s: float
    slip_m: float
    unsure_s: float  # what the clock did this near to the step is unknown

    @property
    def is_measured(self) -> bool:
        """A step beside the first or last frame is not, and only puts the clock in doubt."""
        return self.rate_m_s != 0 or self.slip_m != 0


def stepped_ticks(
    steps: list[Step], anchor: Ints, ticks: Ints, host_s: Floats, radio: Radio
) -> tuple[Ints, Bools]:
    """Return what the steps have added to each stamp, and mark those that are clear of them."""
    ahead_m = np.zeros(len(anchor))
    is_clear = np.ones(len(anchor), dtype=bool)
    by_anchor = sorted(steps, key=lambda step: (step.anchor, step.host_s))
    for stepping, own in groupby(by_anchor, key=lambda step: step.anchor):
        rows = np.flatnonzero(anchor == stepping)
        totals = _Totals.of(list(own), radio)
        ahead_m[rows], is_clear[rows] = totals.at(ticks[rows], host_s[rows], radio)
    return np.rint(ahead_m / radio.tick_m).astype(np.int64), is_clear


@dataclass(frozen=True)
class _Totals:
    """One clock's steps in order, with the lead and the rate that they add up to at each."""

    host_s: Floats
    ticks: Ints
    unsure_s: Floats
    lead_m: Floats
    rate_m_s: Floats

    @classmethod
    def of(cls, steps: list[Step], radio: Radio) -> "_Totals":
        host_s = np.array([step.host_s for step in steps])
        ticks = np.array([step.ticks for step in steps])
        lead_m = np.array([step.slip_m for step in steps])
        rate_m_s = np.array([step.rate_m_s for step in steps])
        apart_s = _counted_s(np.diff(ticks), np.diff(host_s), radio)
        for n in np.flatnonzero(np.isfinite(apart_s)):  # a restart begins the totals afresh
            lead_m[n + 1] += lead_m[n] + rate_m_s[n] * apart_s[n]
            rate_m_s[n + 1] += rate_m_s[n]
        return cls(host_s, ticks, np.array([step.unsure_s for step in steps]), lead_m, rate_m_s)

    def at(self, ticks: Ints, host_s: Floats, radio: Radio) -> tuple[Floats, Bools]:
        """Return the lead at each stamp, and whether it is clear of the steps.

        Host time tells which step may be the last before it. The counter decides from there back.
        """
        lead_m = np.zeros(len(ticks))
        is_clear = np.ones(len(ticks), dtype=bool)
        step = np.searchsorted(self.host_s, host_s + MAX_LAG_S + self.unsure_s.max()) - 1
        rows = np.flatnonzero(step >= 0)
        while len(rows):
            tried = step[rows]
            by_host_s = host_s[rows] - self.host_s[tried]
            after_s = _counted_s(ticks[rows] - self.ticks[tried], by_host_s, radio)
            is_clear[rows[np.abs(after_s) < self.unsure_s[tried]]] = False
            is_after = after_s > 0
            last = tried[is_after]
            lead_m[rows[is_after]] = self.lead_m[last] + self.rate_m_s[last] * after_s[is_after]
            rows = rows[~is_after & (by_host_s < MAX_LAG_S) & (tried > 0)]
            step[rows] -= 1
        return lead_m, is_clear


def _counted_s(ticks: Ints, by_host_s: Floats, radio: Radio) -> Floats:
    """Return times by a counter, or minus infinity where the host's show that it has restarted."""
    by_counter_s = radio.unwrap(ticks, by_host_s) / radio.tick_hz
    return np.where(np.abs(by_counter_s - by_host_s) < MAX_LAG_S, by_counter_s, -np.inf)


def without_steps(frames: Rows, radio: Radio) -> tuple[Rows, list[Step]]:
    """Return the frames as smooth clocks would have stamped them, and the steps that were found.

    The frames must be sorted by link and time. Those that are not clear of a step are dropped.
    """
    steps: list[Step] = []
    smooth = frames
    for _ in range(_MOST_ROUNDS):
        found = _find_steps(smooth, radio)
        if not found:
            break
        steps += _on_raw_counters(found, steps, radio)
        tx_ahead, tx_is_clear = stepped_ticks(steps, frames.sender, frames.tx, frames.time, radio)
        rx_ahead, rx_is_clear = stepped_ticks(steps, frames.receiver, frames.rx, frames.time, radio)
        smooth = replace(frames, tx=frames.tx - tx_ahead, rx=frames.rx - rx_ahead)
        smooth = take(smooth, tx_is_clear & rx_is_clear)
    return smooth, steps


def _on_raw_counters(found: list[Step], taken_out: list[Step], radio: Radio) -> list[Step]:
    """Put back into the steps' own stamps what earlier rounds had taken out."""
    anchor = np.array([step.anchor for step in found])
    ticks = np.array([step.ticks for step in found])
    host_s = np.array([step.host_s for step in found])
    ticks += stepped_ticks(taken_out, anchor, ticks, host_s, radio)[0]
    return [replace(step, ticks=raw) for step, raw in zip(found, ticks.tolist(), strict=True)]


def _find_steps(frames: Rows, radio: Radio) -> list[Step]:
    """Return the steps, best attested first. Each is of the end whose other links show it too."""
    corners = find_corners(frames, radio)
    if len(corners.host_s) == 0:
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
    return steps


@dataclass(frozen=True)
class _Sightings:
    """Corners, each read as a step of the clock at one of its link's ends."""

    corner: Ints
    anchor: Ints
    partner: Ints  # the anchor at the other end
    host_s: Floats
    ticks: Ints
    rate_m_s: Floats
    slip_m: Floats
    unsure_s: Floats

    @classmethod
    def of(cls, corners: Corners) -> "_Sightings":
        count = len(corners.host_s)
        sign = np.repeat(_SIGN_OF_END, count)
        return cls(
            corner=np.tile(np.arange(count), 2),
            anchor=np.append(corners.sender, corners.receiver),
            partner=np.append(corners.receiver, corners.sender),
            host_s=np.tile(corners.host_s, 2),
            ticks=np.append(corners.tx, corners.rx),
            rate_m_s=sign * np.tile(corners.rate_m_s, 2),
            slip_m=sign * np.tile(corners.slip_m, 2),
            unsure_s=np.tile(corners.unsure_s, 2),
        )


def _candidate_steps(corners: Corners, frames: Rows, radio: Radio) -> Iterator[tuple[Step, Ints]]:
    """Try each end of each corner as a step. Yield it with its corners, if enough links show it."""
    first, last = group_bounds(changes(link_of(frames)))
    links = take(frames, first)
    sightings = _Sightings.of(corners)
    ends = np.unique(np.sort([links.sender, links.receiver], axis=0), axis=1)
    is_in_mesh = np.bincount(ends.ravel()) > 1
    for rows in split_by(sightings.anchor):
        own = take(sightings, rows)
        is_own_link = (links.sender == own.anchor[0]) | (links.receiver == own.anchor[0])
        link_start_s = links.time[is_own_link]
        link_end_s = frames.time[last[is_own_link]]
        for n in range(len(rows)):
            has_begun = link_start_s < own.host_s[n] + own.unsure_s[n]
            alive = np.count_nonzero(has_begun & (link_end_s > own.host_s[n] - own.unsure_s[n]))
            near, after_s = _at_the_same_moment(own, n, radio)
            same = _alike(own.rate_m_s[near], own.rate_m_s[n])
            if own.rate_m_s[n] == 0:
                same &= _alike(own.slip_m[near], own.slip_m[n])
            with_a_say = alive - np.count_nonzero(~same & is_in_mesh[own.partner[near]])
            least = max(_LEAST_LINK_SHARE * with_a_say, _LEAST_AGREEING_SHARE * alive)
            if np.count_nonzero(same) >= least:
                showing = take(own, near[same])
                yield _step_of(showing, after_s[same], radio), showing.corner


def _at_the_same_moment(own: _Sightings, n: int, radio: Radio) -> tuple[Ints, Floats]:
    """Return those of one anchor's sightings that come with its nth, and how long after it."""
    near = np.flatnonzero(np.abs(own.host_s - own.host_s[n]) < MAX_LAG_S + own.unsure_s)
    by_host_s = own.host_s[near] - own.host_s[n]
    after_s = radio.unwrap(own.ticks[near] - own.ticks[n], by_host_s) / radio.tick_hz
    same_moment = np.abs(after_s) < _SAME_STEP_S + own.unsure_s[near]
    return near[same_moment], after_s[same_moment]


def _alike(sizes: Floats, size: float) -> Bools:
    return np.asarray(np.abs(sizes - size) <= _SAME_SIZE_SHARE * abs(size))


def _step_of(seen: _Sightings, after_s: Floats, radio: Radio) -> Step:
    """Return the step that all these sightings show. It lies within the span of each."""
    begin_s = (after_s - seen.unsure_s).max()
    end_s = (after_s + seen.unsure_s).min()
    if begin_s > end_s:  # a corner's moment is only estimated
        begin_s = float(np.median(after_s - seen.unsure_s))
        end_s = float(np.median(after_s + seen.unsure_s))
    middle_s = (begin_s + end_s) / 2
    since_first_s = middle_s - after_s[0]
    return Step(
        anchor=int(seen.anchor[0]),
        host_s=float(seen.host_s[0] + since_first_s),
        ticks=int(seen.ticks[0]) + int(since_first_s * radio.tick_hz),
        rate_m_s=float(np.median(seen.rate_m_s)),
        slip_m=float(np.median(seen.slip_m + seen.rate_m_s * (middle_s - after_s))),
        unsure_s=float(end_s - begin_s) / 2,
    )
