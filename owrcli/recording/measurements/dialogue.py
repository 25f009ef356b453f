"""Frames between a tag that listens and the anchors, in both directions, seen from the tag."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints, take
from owrcli.common.limits import MAX_ANCHORS
from owrcli.recording.log.frames import repeated
from owrcli.recording.log.rows import Rows


@dataclass(frozen=True)
class Dialogue:
    """One row a frame. `down` is from the anchor to the tag."""

    tag: Ints
    anchor: Ints
    down: Bools
    tag_ticks: Ints
    anchor_ticks: Ints
    host_s: Floats
    seq: Ints
    power_dbm: Floats

    def __len__(self) -> int:
        return len(self.tag)

    @property
    def pair(self) -> Ints:
        return self.tag * MAX_ANCHORS + self.anchor


def dialogue_of(rows: Rows, anchors: int) -> tuple[Dialogue, Bools, Bools]:
    """Return the usable frames, and marks on the rows that lack tx_ticks and on the repeats."""
    down = rows.sender < anchors
    tag, anchor = np.where(down, [rows.receiver, rows.sender], [rows.sender, rows.receiver])
    tag_ticks, anchor_ticks = np.where(down, [rows.rx, rows.tx], [rows.tx, rows.rx])
    power_dbm = rows.power.astype(float)
    dialogue = Dialogue(tag, anchor, down, tag_ticks, anchor_ticks, rows.time, rows.seq, power_dbm)
    lacking = rows.tx <= 0
    repeat = ~lacking & repeated(dialogue.pair, rows.rx ^ (rows.tx << 20), rows.time)
    return take(dialogue, ~lacking & ~repeat), lacking, repeat
