"""Frames between a tag that listens and the anchors, in both directions, seen from the tag."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints, take
from owrcli.common.limits import MAX_ANCHORS
from owrcli.recording.log.frames import repeated
from owrcli.recording.log.rows import Rows


@dataclass(frozen=True, kw_only=True)
class Dialogue:
    """Frames between tags and anchors, one a row, with the raw stamps of both."""

    tag: Ints
    anchor: Ints
    down: Bools  # it went from the anchor to the tag
    tag_ticks: Ints
    anchor_ticks: Ints
    host_s: Floats
    seq: Ints
    power_dbm: Floats

    def __len__(self) -> int:
        return len(self.tag)


def dialogue_of(rows: Rows, anchor_count: int, counted: Bools) -> tuple[Dialogue, Counter[str]]:
    """Return the usable frames, and how many of the `counted` rows lack tx_ticks or are repeats."""
    down = rows.sender < anchor_count
    frames = Dialogue(
        tag=np.where(down, rows.receiver, rows.sender),
        anchor=np.where(down, rows.sender, rows.receiver),
        down=down,
        tag_ticks=np.where(down, rows.rx, rows.tx),
        anchor_ticks=np.where(down, rows.tx, rows.rx),
        host_s=rows.time,
        seq=rows.seq,
        power_dbm=rows.power.astype(float),
    )
    has_tx = rows.tx > 0
    pair = frames.tag * MAX_ANCHORS + frames.anchor
    # A short counter can show the same stamp twice, but not at both ends of a frame.
    both_stamps = rows.rx ^ (rows.tx << 20)
    is_repeat = has_tx & repeated(pair, both_stamps, rows.time)
    unused = Counter(
        without_tx=int(np.count_nonzero(counted & ~has_tx)),
        repeats=int(np.count_nonzero(counted & is_repeat)),
    )
    return take(frames, has_tx & ~is_repeat), unused
