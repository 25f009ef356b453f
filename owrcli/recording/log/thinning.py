"""Keep only some of a log's frames, as if its anchors had sent them less often."""

from dataclasses import replace

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints, changes, group_bounds, order_by, take
from owrcli.common.limits import MAX_ANCHORS
from owrcli.common.spool import Spool, Window
from owrcli.recording.log.counter import follow_counters
from owrcli.recording.log.frames import link_of
from owrcli.recording.log.in_order import frames_in_order, pieces_of
from owrcli.recording.log.rows import FRAME_RECORD, Rows
from owrcli.recording.log.store import Log

# A frame may come this share of the interval early. Otherwise ten beats of 0.1 s, by a clock that
# is a little fast, would not make a second.
_EARLY_SHARE = 0.02
# A sender whose frames have fewer receivers than this, on average, addresses each of them.
_BROADCAST_RECEIVERS = 1.2


def thinned(log: Log, interval_s: float, pieces: list[Window] | None = None) -> Log:
    """Return the log with each sender's frames at least `interval_s` apart.

    A sender that addresses its receivers one by one keeps a frame to each of them that often.
    The senders begin in turn, so that their frames are spread over the interval as a site's are.
    `pieces` are the stretches of time to keep; by default all.
    """
    frames = Spool(FRAME_RECORD)
    thinning = _Thinning(interval_s, log)
    for rows in frames_in_order(log, pieces or pieces_of(log)):
        frames.append(take(rows, thinning.keeps(rows)).records(FRAME_RECORD))
    frames.seal()
    return replace(log, frames=frames, thinned_from=log.thinned_from or log.frames)


class _Thinning:
    """Chooses frames from piece after piece, and remembers the last that it kept of each sender."""

    def __init__(self, interval_s: float, log: Log) -> None:
        self._least_s = interval_s * (1 - _EARLY_SHARE)
        self._radio = log.radio
        self._turn_s = self._least_s / log.anchor_count
        self._broadcasts: dict[int, bool] = {}  # by sender
        self._last_kept: dict[int, tuple[int, float]] = {}  # its send stamp and its host time

    def keeps(self, rows: Rows) -> Bools:
        """Mark the rows to keep. All receptions of a frame are kept, or none."""
        stream = self._streams(rows)
        # The last frames kept go first, so that the new ones are timed on the same counters.
        earlier = np.array(list(self._last_kept), dtype=int)
        earlier_tx = np.array([tx for tx, _ in self._last_kept.values()], dtype=int)
        earlier_s = np.array([host_s for _, host_s in self._last_kept.values()])
        stream = np.append(earlier, stream)
        tx = np.append(earlier_tx, rows.tx)
        host_s = np.append(earlier_s, rows.time)
        sent_s = follow_counters(stream, tx, host_s, self._radio).time_s

        order = order_by(stream, sent_s)
        is_kept = np.zeros(len(order), dtype=bool)
        for first, last in zip(*group_bounds(changes(stream[order])), strict=True):
            own = order[first : last + 1]
            key = int(stream[own[0]])
            wait_s = 0.0 if key in self._last_kept else key // MAX_ANCHORS * self._turn_s
            chosen = own[self._spaced(sent_s[own], wait_s)]
            is_kept[own] = np.isin(tx[own], tx[chosen])
            self._last_kept[key] = (int(tx[chosen[-1]]), float(host_s[chosen[-1]]))
        return is_kept[len(earlier) :]

    def _streams(self, rows: Rows) -> Ints:
        """Number the sets of frames that are thinned together: a sender's, or else a link's."""
        broadcasts = np.zeros(MAX_ANCHORS, dtype=bool)
        for first, last in zip(*group_bounds(changes(rows.sender)), strict=True):
            sender = int(rows.sender[first])
            tx = rows.tx[first : last + 1]
            has_audience = len(tx) >= _BROADCAST_RECEIVERS * len(np.unique(tx))
            broadcasts[sender] = self._broadcasts.setdefault(sender, has_audience)
        receiver = np.where(broadcasts[rows.sender], rows.sender, rows.receiver)
        return link_of(replace(rows, receiver=receiver))

    def _spaced(self, sent_s: Floats, wait_s: float) -> list[int]:
        """Return the first of these rising times after a wait, and each that is due after it."""
        next_due = np.searchsorted(sent_s, sent_s + self._least_s, "right").tolist()
        chosen = [min(int(np.searchsorted(sent_s, sent_s[0] + wait_s)), len(sent_s) - 1)]
        while next_due[chosen[-1]] < len(sent_s):
            chosen.append(next_due[chosen[-1]])
        return chosen
