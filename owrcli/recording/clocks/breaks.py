"""Where each anchor's frames stopped, and whether its counter ran on meanwhile."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from owrcli.common.radio import MAX_RELATIVE_OFFSET, Radio
from owrcli.recording.clocks.log_clocks import Clocks
from owrcli.recording.clocks.model import WindowClocks

# How well two windows agree on the log's time scale. Each goes by the least of many lags, which
# leaves a little of the host's jitter on top: that jitter over this divisor.
_SCALE_ERROR_S = 0.005
_JITTER_DIVISOR = 10
# A shorter gap is a break only if the counter restarted in it.
_SHORTEST_SILENCE_S = 1.0
# A few stray frames are no life of a counter.
_SHORTEST_LIFE_S = 0.1


@dataclass(frozen=True)
class Break:
    """An anchor had no frames from `start_s` to `end_s`, on the log's time scale."""

    anchor: int
    start_s: float
    end_s: float
    restart: bool


@dataclass(frozen=True, order=True, kw_only=True)
class _Life:
    """One segment's span, on the log's time scale. Lives sort by anchor, then by start."""

    anchor: int
    start_s: float
    end_s: float
    start_ticks: int
    end_ticks: int
    error_s: float  # how far off its times may be


def find_breaks(clocks: Clocks) -> list[Break]:
    """Return each restart and each silence between an anchor's successive lives."""
    lives = sorted(life for fit in clocks for life in _lives_of(fit))
    breaks = []
    latest: dict[int, _Life] = {}
    for life in lives:
        if life.end_s - life.start_s < _SHORTEST_LIFE_S:
            continue
        before = latest.get(life.anchor)
        if before is not None:
            if life.end_s <= before.end_s + life.error_s:  # seen before, in another window's margin
                continue
            restart = _restarted(before, life, clocks.log.radio)
            if restart or life.start_s - before.end_s > _SHORTEST_SILENCE_S:
                breaks.append(Break(life.anchor, before.end_s, life.start_s, restart))
        latest[life.anchor] = life
    return breaks


def _lives_of(fit: WindowClocks) -> Iterator[_Life]:
    lives = fit.lives
    segments = np.arange(len(fit.segments))
    start_s = fit.window.start + lives.log_time_s(segments, lives.start_s)
    end_s = fit.window.start + lives.log_time_s(segments, lives.end_s)
    for segment in segments:
        yield _Life(
            anchor=int(fit.segments.anchor[segment]),
            start_s=float(start_s[segment]),
            end_s=float(end_s[segment]),
            start_ticks=int(lives.start_ticks[segment]),
            end_ticks=int(lives.end_ticks[segment]),
            error_s=_SCALE_ERROR_S + fit.jitter_s / _JITTER_DIVISOR,
        )


def _restarted(before: _Life, after: _Life, radio: Radio) -> bool:
    """Return whether the ticks between two lives fail to match the time between them."""
    gap_s = after.start_s - before.end_s
    gap_ticks = np.array(after.start_ticks - before.end_ticks)
    jump_ticks = radio.signed(gap_ticks - radio.to_ticks(np.array(gap_s)))
    allowed_s = after.error_s + MAX_RELATIVE_OFFSET * abs(gap_s)
    return bool(abs(jump_ticks) / radio.tick_hz > allowed_s)
