"""Go through a log's frames once, in the order in which they were sent.

The host logs them late and out of order, so the counters decide. Whatever is made of the frames in
this order does not depend on how the log is cut into pieces, or on where it ends.
"""

from collections.abc import Callable, Iterator

import numpy as np

from owrcli.common.arrays import Floats, concatenate, order_by, take
from owrcli.common.limits import MAX_LAG_S
from owrcli.common.spool import Window, cut_windows, windows_between
from owrcli.recording.log.counter import follow_counters
from owrcli.recording.log.frames import REPEAT_S, link_of
from owrcli.recording.log.rows import Rows
from owrcli.recording.log.store import LONGEST_WINDOW_S, Log

# A piece has about this many frames, which bounds the memory.
_FRAMES_A_PIECE = 60_000
# The opening of a log, on which its links are judged, has about this many.
_OPENING_ROWS = 27_000
# Reading this far past a piece finds the send stamp of each frame in it, and any earlier copy.
MARGIN_S = int(REPEAT_S) + 1


def pieces_of(log: Log, start_s: float = -np.inf, end_s: float = np.inf) -> list[Window]:
    """Cut the time that has frames, between these whole seconds, into pieces."""
    if log.frames.rows == 0:
        return []
    pieces = cut_windows([log.frames], _FRAMES_A_PIECE, 2 * MARGIN_S, LONGEST_WINDOW_S)
    return windows_between(pieces, start_s, end_s)


def opening(log: Log, start_s: float = -np.inf) -> Window:
    """Return the stretch with the log's first frames from that time on. It must have frames."""
    first = min(int(np.searchsorted(log.frames.seconds, start_s)), len(log.frames.seconds) - 1)
    seconds = log.frames.seconds[first:]
    enough = int(np.searchsorted(np.cumsum(log.frames.counts[first:]), _OPENING_ROWS))
    last = min(enough, len(seconds) - 1)
    return Window(index=0, start=int(seconds[0]), end=int(seconds[last]) + 1)


def frames_in_order(log: Log, pieces: list[Window]) -> Iterator[Rows]:
    """Yield the usable frames piece by piece, sorted by link and then by the sender's counter."""

    def read(piece: Window) -> Rows:
        frames, _ = log.read_frames(piece, MARGIN_S)
        frames = take(frames, piece.holds(frames.time))
        frames.time[:] += piece.start
        return frames

    def sent_s(frames: Rows) -> Floats:
        return follow_counters(frames.sender, frames.tx, frames.time, log.radio).time_s

    return in_order(pieces, read, sent_s)


def in_order(
    pieces: list[Window], read: Callable[[Window], Rows], sent_s: Callable[[Rows], Floats]
) -> Iterator[Rows]:
    """Yield the pieces' rows by link, and then by `sent_s`: a time on the host's scale.

    A row that was sent near a piece's end waits for the next piece, which may hold earlier ones.
    """
    waiting: list[Rows] = []
    for piece in pieces:
        rows = concatenate([*waiting, read(piece)])
        if len(rows) == 0:
            continue
        time_s = sent_s(rows)
        order = order_by(link_of(rows), time_s)
        ready_until_s = np.inf if piece is pieces[-1] else piece.end - MAX_LAG_S
        is_ready = time_s[order] < ready_until_s
        waiting = [take(rows, order[~is_ready])]
        if is_ready.any():
            yield take(rows, order[is_ready])
