"""Read a log into temporary files, frames and blinks apart, and hand it out by windows."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from owrcli.arrays import Bools, Ints, take
from owrcli.context import Context, counted, listing, naturally
from owrcli.errors import OwrError
from owrcli.files.anchors import Anchors
from owrcli.files.arrow import MISSING, Names
from owrcli.limits import MAX_ANCHORS, MAX_TAGS
from owrcli.log.frames import usable_frames
from owrcli.log.hosts import HostCheck
from owrcli.log.identity import check_spelling, look_alikes
from owrcli.log.rows import BLINK_RECORD, FRAME_RECORD, Rows
from owrcli.log.stream import Part, RowStream, seal
from owrcli.radio import Radio
from owrcli.spool import Shelf, Spool, Window

_STAMPED_SHARE = 0.02


@dataclass(frozen=True)
class Log:
    """`names` lists the anchors first. `counts` says what was read and what was set aside."""

    name: str
    radio: Radio
    names: list[str]
    anchor_count: int
    has_time: bool
    frames: Spool
    blinks: Spool
    counts: Counter[str]
    not_tags: Ints  # senders that are anchors missing from the anchors file
    stamping_tags: list[str]  # senders that give tx_ticks and are not in the anchors file

    @property
    def anchor_ids(self) -> list[str]:
        return self.names[: self.anchor_count]

    def read_frames(self, window: Window, margin_s: int) -> tuple[Rows, Counter[str]]:
        """Return usable frames, timed from the window's start, and counts for the window itself."""
        rows = Rows.from_records(self.frames.read(window.start - margin_s, window.end + margin_s))
        rows = replace(rows, time=rows.time - window.start)
        return usable_frames(rows, window.holds(rows.time))

    def read_blinks(self, window: Window, margin_s: int) -> Rows:
        """Return blink receptions, timed from the window's start."""
        records = self.blinks.read(window.start - margin_s, window.end + margin_s)
        if len(self.not_tags):
            records = records[~np.isin(records["sender"], self.not_tags)]
        sender, receiver, seq, rx = (
            records[name].astype(np.int64) for name in ("sender", "receiver", "seq", "rx")
        )
        nothing = np.broadcast_to(np.int64(MISSING), len(records))
        return Rows(records["time"] - window.start, sender, receiver, seq, nothing, rx)


class _Census:
    """How many rows name each id in each role."""

    def __init__(self) -> None:
        size = MAX_ANCHORS + MAX_TAGS + 1
        self.sent, self.heard, self.stamped = np.zeros((3, size), dtype=np.int64)

    def add(self, rows: Rows) -> None:
        for total, codes in (
            (self.sent, rows.sender),
            (self.heard, rows.receiver[rows.receiver != MISSING]),
            (self.stamped, rows.sender[rows.tx > 0]),
        ):
            found = np.bincount(codes)
            total[: len(found)] += found


def store_log(
    parts: Iterable[Part], anchors: Anchors | None, radio: Radio, context: Context
) -> Log:
    """Without `anchors`, every node that receives or gives transmit stamps is an anchor."""
    known = Names(anchors.ids if anchors else ())
    stream = RowStream(parts, known, radio, context)
    batches: Iterable[Rows] = stream
    count, names = len(known), None
    if anchors is None:
        batches, names, count = _anchors_first(stream, known)
    census, frames, blinks = _Census(), Spool(FRAME_RECORD), Spool(BLINK_RECORD)
    hosts = HostCheck()
    for rows in batches:
        census.add(rows)
        is_frame, is_blink = _sort_out(rows, count, stream.counts)
        between = take(rows, np.flatnonzero(is_frame))
        hosts.add(between)
        frames.append(between.records(FRAME_RECORD))
        blinks.append(rows.records(BLINK_RECORD).take(np.flatnonzero(is_blink)))
    for spool in (frames, blinks):
        seal(spool, stream.name)
    names = names or known.names
    if stream.has_time:
        hosts.check(stream.name, names)
    # A garbled id can make a tag seem to give a transmit stamp now and then.
    census.stamped[census.stamped < _STAMPED_SHARE * census.sent] = 0
    others = np.arange(count, len(names))
    stamps, hears = census.stamped[others] > 0, census.heard[others] > 0
    if anchors:
        _report_strangers(stream.name, names, census, anchors, context)
    if zeros := stream.counts["missing_stamps"]:
        context.warn(
            "missing_stamps",
            f"{stream.name}: skipped {counted(zeros, 'row')} whose stamp is 0 or empty.",
        )
    stamping = [names[code] for code in others[stamps]]
    return Log(
        *(stream.name, radio, names, count, stream.has_time, frames, blinks, stream.counts),
        not_tags=others[stamps & hears],
        stamping_tags=stamping,
    )


def _sort_out(rows: Rows, anchors: int, counts: Counter[str]) -> tuple[Bools, Bools]:
    """Mark the frames and the blinks, and count the rows that are neither."""
    own, from_anchor = rows.receiver == MISSING, rows.sender < anchors
    stranger, echo = rows.receiver >= anchors, rows.receiver == rows.sender
    stamped = np.where(own, rows.tx, rows.rx) > 0
    counts["unknown_receiver"] += int(np.count_nonzero(stranger))
    counts["missing_stamps"] += int(np.count_nonzero(~stamped & ~stranger & ~echo))
    counts["own_transmissions"] += int(np.count_nonzero(own & stamped))
    if echo.any():  # some firmware logs its own transmission with itself as the receiver
        rows.receiver[echo & ~stranger] = MISSING
        counts["own_transmissions"] += int(np.count_nonzero(echo & ~stranger))
    usable = (stamped | echo) & ~stranger
    return usable & from_anchor, usable & ~from_anchor & ~own


def _anchors_first(stream: RowStream, known: Names) -> tuple[Iterator[Rows], list[str], int]:
    """Read the whole log to learn who the anchors are, then replay it with new codes."""
    shelf: Shelf[Rows] = Shelf()
    census = _Census()
    for rows in stream:
        census.add(rows)
        shelf.append(rows)
    names = known.names
    is_anchor = census.heard + census.stamped > 0
    if is_anchor.sum() > MAX_ANCHORS:
        raise OwrError(
            f"{stream.name} has {is_anchor.sum():,} anchors; the limit is {MAX_ANCHORS:,}. "
            "Check that the receiver column holds ids, or give --anchors."
        )
    order = sorted(
        range(len(names)), key=lambda code: (not is_anchor[code], naturally(names[code]))
    )
    recode = np.append(np.argsort(order), MISSING).astype(np.int32)
    batches = (replace(r, sender=recode[r.sender], receiver=recode[r.receiver]) for r in shelf)
    return batches, [names[code] for code in order], int(is_anchor.sum())


def _report_strangers(
    file: str, names: list[str], census: _Census, anchors: Anchors, context: Context
) -> None:
    count = len(anchors.ids)
    others = range(count, len(names))
    present = {names[code] for code in range(count) if census.sent[code] + census.heard[code]}
    suspects = [names[code] for code in others if census.heard[code] + census.stamped[code]]
    check_spelling(file, suspects, present, anchors)
    strangers = [names[code] for code in others if census.heard[code]]
    if strangers and not census.heard[:count].any():
        raise OwrError(
            f"{file}: none of its receivers ({listing(strangers)}) is in {anchors.file}, which "
            f"has {listing(anchors.ids)}. Give this site's anchors file."
        )
    if strangers:
        senders = [names[code] for code in others if census.heard[code] and census.stamped[code]]
        context.warn(
            "unknown_receiver",
            f"{file}: {anchors.file} lacks receiver {listing(strangers)}, so "
            f"{counted(int(census.heard[count:].sum()), 'reception')} cannot be used"
            + (
                f", and the frames of {listing(senders)} are not located as a tag's"
                if senders
                else ""
            )
            + f".{look_alikes(strangers, anchors.ids)} Add each position to the anchors file.",
        )
    if masters := [names[c] for c in others if census.stamped[c] and not census.heard[c]]:
        context.warn(
            "stamping_tag",
            f"{file}: {listing(masters)} gives tx_ticks as an anchor does, but is not in "
            f"{anchors.file}, so it is taken for a tag. If it is an anchor, add its position.",
        )
