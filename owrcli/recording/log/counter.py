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
_LEAST_LAG_SHARE = 0.03
# A counter has jumped if it parts from the host's time by this many times the host's usual worst
# jitter, and this much more.
JITTERS = 3.0
_LEAST_JUMP_S = 0.05
# Where the host's jitter reaches this share of a wrap, wraps get miscounted. The counter's own time
# then strays further and further, so the host's is the better.
_MISCOUNTING_SHARE = 0.25
_WORST_SHARE = 0.98


@dataclass(frozen=True)
class Followed:
    """One row a stamp. Only the `ticks` of one `life` can be compared."""

    life: Ints
    ticks: Ints
    time_s: Floats


def follow_counters(
    node: Ints, stamp: Ints, host_s: Floats, radio: Radio, wary: bool = True
) -> Followed:
    """Unless `wary`, only a jump that no lag of the host's could explain ends a life."""
    order = order_by(node, host_s)
    first, step = _steps(node[order], stamp[order], host_s[order], radio, wary)
    # A lone wild stamp goes last, in a life of its own, so that its neighbours can join up.
    lone = first & np.append(first[1:], True)
    if lone.any() and not lone.all():
        kept, order = order[~lone], np.append(order[~lone], order[lone])
        first, step = _steps(node[kept], stamp[kept], host_s[kept], radio, wary)
        first, step = np.append(first, lone[lone]), np.append(step, 0 * lone[lone])
    life, ticks = group_numbers(first), np.cumsum(np.where(first, 0, step))
    ticks -= ticks[first][life]
    lag_s = host_s[order] - ticks / radio.tick_hz
    time_s = (
        ticks / radio.tick_hz + group_quantile(life, lag_s, life[-1] + 1, _LEAST_LAG_SHARE)[life]
    )
    jitter_s = np.quantile(np.abs(np.diff(lag_s, prepend=0)) * ~first, _WORST_SHARE)
    if jitter_s > _MISCOUNTING_SHARE * radio.wrap_s:
        time_s = host_s[order]
    back = np.argsort(order)
    return Followed(life[back], ticks[back], time_s[back])


def _steps(node: Ints, stamp: Ints, host_s: Floats, radio: Radio, wary: bool) -> tuple[Bools, Ints]:
    """Return a mark on each stamp that begins a life, and the ticks since the one before."""
    since_s, first = np.diff(host_s, prepend=host_s[0]), changes(node)
    step = radio.unwrap(np.diff(stamp, prepend=0), since_s)
    apart_s = np.abs(step / radio.tick_hz - since_s) * ~first
    limit_s = JITTERS * np.quantile(apart_s, _WORST_SHARE) + _LEAST_JUMP_S if wary else MAX_LAG_S
    return first | (apart_s > min(limit_s, MAX_LAG_S)), step
