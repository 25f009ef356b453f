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

# It takes this many steps from frame to frame to judge a sender.
_FEWEST_STEPS = 20
# With the right stamps, two counters' steps differ by their drift alone. With the wrong ones they
# differ by the jitter of the sends, which is far more than this many times that.
_STEADIER_RATIO = 30.0
# The scatter is read at this quantile: above the many sends that may keep the beat, and below the
# few that follow a frame that nobody heard.
_SCATTER_QUANTILE = 0.75


def late_stampers(rows: Rows, radio: Radio) -> Ints:
    """Return the senders whose frames fit the stamps of their next frames, and not their own."""
    rows = with_send_stamps(rows, take(rows, rows.receiver == MISSING))
    own_ticks = _scatter_ticks(rows, radio)
    next_ticks = _scatter_ticks(with_next_stamps(rows, np.unique(rows.sender)), radio)
    return np.flatnonzero(own_ticks > _STEADIER_RATIO * (next_ticks + 1))  # and a tick of rounding


def with_next_stamps(rows: Rows, senders: Ints) -> Rows:
    """Give each frame of these senders the stamp in their next. The last is left with none."""
    chosen = np.flatnonzero(np.isin(rows.sender, senders) & (rows.tx > 0))
    if len(chosen) == 0:
        return rows
    chosen = chosen[order_by(rows.sender[chosen], rows.tx[chosen])]
    begins_frame = changes(rows.sender[chosen], rows.tx[chosen])
    first_row = chosen[begins_frame]
    frame_sender = rows.sender[first_row]
    frame_tx = rows.tx[first_row]

    # A row may be late but not early, so a frame's earliest row places it. Ties keep their order.
    earliest_s = np.minimum.reduceat(rows.time[chosen], np.flatnonzero(begins_frame))
    order = np.lexsort((first_row, earliest_s, frame_sender))
    is_senders_last = np.roll(changes(frame_sender[order]), -1)
    next_tx = np.empty_like(frame_tx)
    next_tx[order] = np.where(is_senders_last, MISSING, np.roll(frame_tx[order], -1))

    tx = rows.tx.copy()
    tx[chosen] = next_tx[group_numbers(begins_frame)]
    return replace(rows, tx=tx)


def _scatter_ticks(rows: Rows, radio: Radio) -> Floats:
    """Return how unsteadily each sender's steps differ from its receivers', or NaN if too few."""
    heard = np.flatnonzero(rows.is_reception & (rows.tx > 0))
    heard = heard[np.lexsort((rows.receiver[heard], rows.sender[heard]))]
    begins_link = changes(rows.sender[heard], rows.receiver[heard])
    is_step = ~begins_link
    link = group_numbers(begins_link)[is_step]
    sender = rows.sender[heard][is_step]

    # What the receiver's counter gained on the sender's since the link's frame before.
    lead_ticks = rows.rx[heard] - rows.tx[heard]
    gain_ticks = radio.signed(np.diff(lead_ticks, prepend=0))[is_step].astype(float)
    deviation_ticks = np.abs(gain_ticks - group_quantile(link, gain_ticks, 0)[link])

    senders = rows.sender.max() + 1
    scatter_ticks = group_quantile(sender, deviation_ticks, senders, _SCATTER_QUANTILE)
    enough = np.bincount(sender, minlength=senders) >= _FEWEST_STEPS
    return np.where(enough, scatter_ticks, np.nan)
