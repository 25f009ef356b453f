"""Cut each link's frames into runs, within which neither counter jumps."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Ints,
    changes,
    group_numbers,
    group_quantile,
    rolling_median,
    take,
)
from owrcli.common.limits import MAX_LAG_S
from owrcli.common.radio import MAX_RELATIVE_OFFSET, Radio
from owrcli.common.robust import HALF_WIDTH
from owrcli.recording.log.frames import link_of
from owrcli.recording.log.rows import Rows

# How far one frame may stray from the line through its neighbours before it is a jump: more than
# any reflection, plus the error of that line's slope and its change as a crystal warms up.
_STRAY_M = 30.0
_STRAY_M_S = 75.0
_STRAY_M_S2 = 15.0
# A clock is not carried across a silence that is longer both than this and than so many of its
# usual intervals.
_MAX_GAP_S = 15.0
MAX_GAP_INTERVALS = 4
# Shorter runs are dropped as outliers, unless they are all that their link has.
_SHORTEST_RUN = 3


@dataclass(frozen=True)
class Runs:
    """The frames that belong to a run, sorted by link and time."""

    frames: Rows
    run: Ints  # each frame's, numbered from 0
    jitter_s: float  # the host's: the most by which it mistimed an interval within a run

    def keep(self, kept: Bools) -> "Runs":
        """Return only the marked frames, with their runs numbered afresh."""
        return Runs(take(self.frames, kept), group_numbers(changes(self.run[kept])), self.jitter_s)


def find_runs(frames: Rows, radio: Radio) -> Runs:
    """Cut frames into runs, and drop the strays. They must be sorted by link and time."""
    link = link_of(frames)
    rows = np.arange(len(frames))
    first, jitter_s = _run_starts(frames, rows, link, radio)
    # Lone outliers go first, so that the frames on either side can join up again.
    for shortest in (2, _SHORTEST_RUN):
        run_size = _group_sizes(first)
        link_size = _group_sizes(changes(link[rows]))
        kept = run_size >= np.minimum(shortest, link_size)
        if not kept.all():
            rows = rows[kept]
            first, jitter_s = _run_starts(frames, rows, link, radio)
    return Runs(take(frames, rows), group_numbers(first), jitter_s)


def _group_sizes(first: Bools) -> Ints:
    """Return the size of each row's group, given a mark on the first row of each."""
    group = group_numbers(first)
    return np.bincount(group)[group]


def _run_starts(frames: Rows, rows: Ints, link: Ints, radio: Radio) -> tuple[Bools, float]:
    """Mark those of `rows` that begin a run. Also returns the host's jitter (s) within the runs."""
    first = changes(link[rows])
    later = np.flatnonzero(~first)  # each of these ends an interval between two frames of a link
    if len(later) == 0:
        return first, 0.0
    now = rows[later]
    before = rows[later - 1]
    new_link = changes(link[now])
    link_number = group_numbers(new_link)

    host_step_s = frames.time[now] - frames.time[before]
    sent_ticks = frames.tx[now] - frames.tx[before]
    step_s = radio.unwrap(sent_ticks, host_step_s) / radio.tick_hz
    length_s = np.abs(step_s)
    host_error_s = np.abs(step_s - host_step_s)
    usual_step_s = group_quantile(link_number, host_step_s, 0)[link_number]

    # What the receiver's clock gained on the sender's, and how fast it gains thereabouts.
    gained_m = radio.signed(frames.rx[now] - frames.rx[before] - sent_ticks) * radio.tick_m
    rate_m_s = rolling_median(gained_m / np.where(step_s == 0, 1e-9, step_s), new_link, HALF_WIDTH)
    warming_m_s = _STRAY_M_S2 * np.maximum(length_s, HALF_WIDTH * usual_step_s)
    allowed_m = _STRAY_M + length_s * (_STRAY_M_S + warming_m_s)

    follows_line = np.abs(gained_m - rate_m_s * step_s) <= allowed_m
    rate_is_possible = np.abs(rate_m_s) <= MAX_RELATIVE_OFFSET * radio.light_m_s
    is_short = length_s <= np.maximum(_MAX_GAP_S, MAX_GAP_INTERVALS * usual_step_s)
    host_agrees = host_error_s <= MAX_LAG_S
    joined = follows_line & rate_is_possible & is_short & host_agrees
    first[later[~joined]] = True
    return first, float(host_error_s[joined].max(initial=0))
