"""Follow single counters through their wraps, and time their stamps by the host's clock."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    group_numbers,
    group_quantile,
    order_by,
)
from owrcli.common.limits import MAX_LAG_S
from owrcli.common.radio import Radio

# Host time is only ever late. Its least lag is taken at this quantile, to pass over a stray row.
_LEAST_LAG_QUANTILE = 0.03
# A counter that runs on jumps at no more than this share of its steps, so the host's usual worst
# jitter shows in the rest.
FEW_JUMPS = 0.02
# A counter has jumped if it parts from the host's time by this many times that jitter, and this
# much more.
_JUMP_JITTERS = 3.0
_LEAST_JUMP_S = 0.05
# Where the host's jitter reaches this share of a wrap, wraps get miscounted. The counter's own time
# then strays further and further, so the host's is the better.
_MISCOUNTING_SHARE = 0.25


@dataclass(frozen=True)
class CounterReadings:
    """Stamps without their wraps. A life is a stretch in which one counter does not jump."""

    life: Ints
    ticks: Ints  # since the life's first stamp, so only those of one life can be compared
    time_s: Floats  # on the host's clock


def follow_counters(
    node: Ints,
    stamp: Ints,
    host_s: Floats,
    radio: Radio,
    jump_share: float | None = FEW_JUMPS,
) -> CounterReadings:
    """Unwrap each node's stamps by the host's time. The readings are in the order of the stamps.

    Any jump well beyond the host's jitter ends a life. That jitter is read off all the steps but
    the worst `jump_share`. With None, it takes a jump that no lag of the host's could explain.
    """
    order = order_by(node, host_s)
    first, step_ticks = _steps(node[order], stamp[order], host_s[order], radio, jump_share)
    # A lone wild stamp goes last, in a life of its own, so that its neighbours can join up.
    lone = first & np.append(first[1:], True)
    if lone.any() and not lone.all():
        kept = order[~lone]
        wild = order[lone]
        first, step_ticks = _steps(node[kept], stamp[kept], host_s[kept], radio, jump_share)
        order = np.append(kept, wild)
        first = np.append(first, np.ones(len(wild), dtype=bool))
        step_ticks = np.append(step_ticks, np.zeros(len(wild), dtype=int))

    life = group_numbers(first)
    ticks = np.cumsum(np.where(first, 0, step_ticks))
    ticks -= ticks[first][life]
    time_s = _host_time_s(ticks / radio.tick_hz, host_s[order], first, life, radio)
    back = np.argsort(order)
    return CounterReadings(life=life[back], ticks=ticks[back], time_s=time_s[back])


def _steps(
    node: Ints, stamp: Ints, host_s: Floats, radio: Radio, jump_share: float | None
) -> tuple[Bools, Ints]:
    """Return a mark on each stamp that begins a life, and the ticks since the one before."""
    new_node = changes(node)
    host_step_s = np.diff(host_s, prepend=host_s[0])
    step_ticks = radio.unwrap(np.diff(stamp, prepend=0), host_step_s)
    apart_s = np.abs(step_ticks / radio.tick_hz - host_step_s)
    apart_s[new_node] = 0
    limit_s = MAX_LAG_S
    if jump_share is not None:
        jitter_s = np.quantile(apart_s, 1 - jump_share)
        limit_s = min(_JUMP_JITTERS * jitter_s + _LEAST_JUMP_S, MAX_LAG_S)
    return new_node | (apart_s > limit_s), step_ticks


def _host_time_s(
    counter_s: Floats, host_s: Floats, first: Bools, life: Ints, radio: Radio
) -> Floats:
    """Return the counters' times, moved on to the host's clock by each life's least lag."""
    lag_s = host_s - counter_s
    lag_step_s = np.abs(np.diff(lag_s, prepend=0))
    lag_step_s[first] = 0
    if np.quantile(lag_step_s, 1 - FEW_JUMPS) > _MISCOUNTING_SHARE * radio.wrap_s:
        return host_s
    least_lag_s = group_quantile(life, lag_s, life[-1] + 1, _LEAST_LAG_QUANTILE)
    return counter_s + least_lag_s[life]
