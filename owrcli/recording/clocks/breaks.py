"""Where each anchor's frames stopped, and whether its counter ran on meanwhile."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.radio import MAX_RELATIVE_OFFSET
from owrcli.common.robust import FEWEST_TO_JUDGE
from owrcli.recording.clocks.whole import Clocks


@dataclass(frozen=True)
class Break:
    """An anchor had no frames from `start_s` to `end_s`, on the log's time scale."""

    anchor: int
    start_s: float
    end_s: float
    restart: bool


# How well two windows agree on the log's time scale. Each goes by the least of many lags, which
# leaves a little of host time's jitter on top.
_SCALE_ERROR_S = 0.005
# A shorter gap is a break only if the counter restarted in it.
_SHORTEST_SILENCE_S = 1.0
# A few stray frames are no life of a counter.
_SHORTEST_LIFE_S = 0.1


def find_breaks(clocks: Clocks) -> list[Break]:
    """Compare each anchor's successive lives: a restart if the ticks do not match the gap."""
    radio, lives = clocks.log.radio, list[tuple[int, float, float, int, int, float]]()
    for fit in clocks:
        every, found = np.arange(len(fit.segments)), fit.lives
        start_s = fit.window.start + found.log_time_s(every, found.start_s)
        end_s = fit.window.start + found.log_time_s(every, found.end_s)
        slack_s = np.full(len(every), _SCALE_ERROR_S + fit.jitter_s / FEWEST_TO_JUDGE)
        columns = (fit.segments.anchor, start_s, end_s, found.start_ticks, found.end_ticks, slack_s)
        lives += zip(*(values.tolist() for values in columns), strict=True)
    breaks: list[Break] = []
    last: dict[int, tuple[float, int]] = {}
    for anchor, began_s, ended_s, first_ticks, last_ticks, allowed_s in sorted(lives):
        if ended_s - began_s < _SHORTEST_LIFE_S:
            continue
        if anchor in last:
            until_s, until_ticks = last[anchor]
            if ended_s <= until_s + allowed_s:  # seen before, in another window's margin
                continue
            gap_s = began_s - until_s
            jump = radio.signed(
                np.array(first_ticks - until_ticks) - radio.to_ticks(np.array(gap_s))
            )
            restart = abs(jump) / radio.tick_hz > allowed_s + MAX_RELATIVE_OFFSET * abs(gap_s)
            if restart or gap_s > _SHORTEST_SILENCE_S:
                breaks.append(Break(anchor, until_s, began_s, bool(restart)))
        last[anchor] = (ended_s, last_ticks)
    return breaks
