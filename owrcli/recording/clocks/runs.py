"""Cut each link's frames into runs, within which neither counter jumps."""

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Ints,
    changes,
    group_numbers,
    group_quantile,
    rolling_median,
)
from owrcli.common.limits import MAX_LAG_S
from owrcli.common.radio import MAX_RELATIVE_OFFSET, Radio
from owrcli.common.robust import HALF_WIDTH
from owrcli.recording.log.frames import link_of
from owrcli.recording.log.rows import Rows

# How far one frame may stray from the line through its neighbours before it is a jump: more than
# any reflection, plus the error of that line's slope and its change as a crystal warms up.
STRAY_M = 30.0
STRAY_M_S = 75.0
STRAY_M_S2 = 15.0
# A clock is not carried across a silence longer than this, or than so many of its usual intervals.
MAX_GAP_S = 15.0
MAX_GAP_INTERVALS = 4
# Shorter runs are dropped as outliers, unless they are all that their link has.
_SHORTEST_RUN = 3


def find_runs(frames: Rows, radio: Radio) -> tuple[Ints, Ints, float]:
    """Return the rows that belong to a run, their run numbers, and the host time's jitter (s).

    Frames must be sorted by link and time.
    """
    link = link_of(frames)
    rows = np.arange(len(frames))
    first, jitter_s = _run_starts(frames, rows, link, radio)
    # Lone outliers go first, so that the frames on either side can join up again.
    for shortest in (2, _SHORTEST_RUN):
        run = group_numbers(first)
        whole_link = changes(link[rows])
        link_size = np.bincount(group_numbers(whole_link))[group_numbers(whole_link)]
        kept = np.bincount(run)[run] >= np.minimum(shortest, link_size)
        if not kept.all():
            rows = rows[kept]
            first, jitter_s = _run_starts(frames, rows, link, radio)
    return rows, group_numbers(first), jitter_s


def _run_starts(frames: Rows, rows: Ints, link: Ints, radio: Radio) -> tuple[Bools, float]:
    """Mark the first row of each run."""
    first = changes(link[rows])
    step = np.flatnonzero(~first)
    if len(step) == 0:
        return first, 0.0
    now, before = rows[step], rows[step - 1]
    host_s = frames.time[now] - frames.time[before]
    sent_ticks = frames.tx[now] - frames.tx[before]
    step_s = radio.unwrap(sent_ticks, host_s) / radio.tick_hz
    gained_m = radio.signed(frames.rx[now] - frames.rx[before] - sent_ticks) * radio.tick_m
    new_link = changes(link[now])
    rate_m_s = rolling_median(gained_m / np.where(step_s == 0, 1e-9, step_s), new_link, HALF_WIDTH)
    length_s, late_s = np.abs(step_s), np.abs(step_s - host_s)
    usual_s = group_quantile(group_numbers(new_link), host_s, 0)[group_numbers(new_link)]
    warming_m_s = STRAY_M_S2 * np.maximum(length_s, HALF_WIDTH * usual_s)
    allowed_m = STRAY_M + length_s * (STRAY_M_S + warming_m_s)
    joined = (
        (np.abs(gained_m - rate_m_s * step_s) <= allowed_m)
        & (np.abs(rate_m_s) <= MAX_RELATIVE_OFFSET * radio.light_m_s)
        & (length_s <= np.maximum(MAX_GAP_S, MAX_GAP_INTERVALS * usual_s))
        & (late_s <= MAX_LAG_S)
    )
    first[step[~joined]] = True
    return first, float(late_s[joined].max(initial=0))
