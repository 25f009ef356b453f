"""Send stamps that travel in the sender's next frame.

A radio that sends at once learns its stamp only afterwards, so some firmware sends it a frame late.
"""

from dataclasses import replace

import numpy as np

from owrcli.common.arrays import (
    Floats,
    Ints,
    changes,
    group_numbers,
    group_quantile,
    order_by,
    take,
)
from owrcli.common.radio import Radio
from owrcli.formats.arrow import MISSING
from owrcli.recording.log.frames import with_send_stamps
from owrcli.recording.log.rows import Rows

_FEWEST_STEPS = 20
# With the right stamps, two counters' steps differ by their drift alone. With the wrong ones they
# differ by the jitter of the sends, which is far more than this many times that.
_STEADIER_RATIO = 30.0
# Many sends may keep the beat, and a few follow a frame that nobody heard.
_SCATTER_QUANTILE = 0.75


def late_stampers(rows: Rows, radio: Radio) -> Ints:
    """Return the senders whose frames fit the stamps of their next frames, and not their own."""
    rows = with_send_stamps(rows, take(rows, rows.receiver == MISSING))
    own, carried = (
        _scatter_ticks(one, radio) for one in (rows, with_next_stamps(rows, np.unique(rows.sender)))
    )
    return np.flatnonzero(own > _STEADIER_RATIO * (carried + 1))


def with_next_stamps(rows: Rows, senders: Ints) -> Rows:
    """Give each frame of these senders the stamp in their next. The last is left with none."""
    chosen = np.flatnonzero(np.isin(rows.sender, senders) & (rows.tx > 0))
    if len(chosen) == 0:
        return rows
    chosen = chosen[order_by(rows.sender[chosen], rows.tx[chosen])]
    first = changes(rows.sender[chosen], rows.tx[chosen])
    sender, tx = rows.sender[chosen[first]], rows.tx[chosen[first]]
    # A row may be late but not early, so a frame's earliest row places it. Ties keep their order.
    earliest = np.minimum.reduceat(rows.time[chosen], np.flatnonzero(first))
    order = np.lexsort((chosen[first], earliest, sender))
    following = np.empty_like(tx)
    following[order] = np.where(
        np.roll(changes(sender[order]), -1), MISSING, np.roll(tx[order], -1)
    )
    found = rows.tx.copy()
    found[chosen] = following[group_numbers(first)]
    return replace(rows, tx=found)


def _scatter_ticks(rows: Rows, radio: Radio) -> Floats:
    """Return how unsteadily each sender's steps differ from its receivers', or NaN."""
    heard = np.flatnonzero((rows.tx > 0) & (rows.rx > 0) & (rows.receiver != MISSING))
    heard = heard[np.lexsort((rows.receiver[heard], rows.sender[heard]))]
    first = changes(rows.sender[heard], rows.receiver[heard])
    gain = radio.signed(np.diff(rows.rx[heard] - rows.tx[heard], prepend=0))[~first].astype(float)
    link, sender = group_numbers(first)[~first], rows.sender[heard][~first]
    apart, size = np.abs(gain - group_quantile(link, gain, 0)[link]), rows.sender.max() + 1
    enough = np.bincount(sender, minlength=size) >= _FEWEST_STEPS
    return np.where(enough, group_quantile(sender, apart, size, _SCATTER_QUANTILE), np.nan)
