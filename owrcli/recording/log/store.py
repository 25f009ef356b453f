"""Read a log into temporary files, each kind of row apart, and hand it out by windows."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import Bools, Floats, concatenate, take
from owrcli.common.findings import by_share
from owrcli.common.limits import MAX_ANCHORS, MAX_TAGS
from owrcli.common.radio import Radio
from owrcli.common.reporter import Reporter
from owrcli.common.spool import Shelf, Spool, Window, cut_windows
from owrcli.common.text import counted, listing, naturally
from owrcli.errors import OwrError
from owrcli.formats.anchors import Anchors
from owrcli.formats.arrow import MISSING, Names
from owrcli.recording.log.frames import usable_frames, with_send_stamps
from owrcli.recording.log.hosts import HostOffsets, loggers
from owrcli.recording.log.identity import LooseNames
from owrcli.recording.log.roles import Census, Roles, find_roles, report_strangers
from owrcli.recording.log.rows import BLINK_RECORD, FRAME_RECORD, TAG_RECORD, Rows
from owrcli.recording.log.stream import Part, RowStream, seal, too_many_tags

_ROWS_AT_ONCE = 200_000
# Rows are only copied, so a window may be as long as their number allows, up to a day.
LONGEST_WINDOW_S = 86_400
# A receiver's logger is named if its time is this far off; less is ordinary latency.
_NAMED_OFFSET_S = 1.0


@dataclass(frozen=True)
class Log:
    """`names` lists the anchors first. `counts` says what was read and what was set aside."""

    name: str
    radio: Radio
    names: list[str]
    anchor_count: int
    has_time: bool
    has_power: bool
    frames: Spool  # between anchors, and anchors' own records
    blinks: Spool  # from tags, with no tx_ticks
    tag_stamped: Spool  # every row that has a tag's own counter in it
    counts: Counter[str]
    roles: Roles

    @property
    def spools(self) -> list[Spool]:
        return [self.frames, self.blinks, self.tag_stamped]

    @property
    def anchor_ids(self) -> list[str]:
        return self.names[: self.anchor_count]

    @property
    def has_tags(self) -> bool:
        """Whether any tag blinks, listens or stamps frames of its own."""
        stamping = np.setdiff1d(self.roles.stamping, self.roles.not_tags)
        return self.blinks.rows > 0 or len(self.roles.listeners) > 0 or len(stamping) > 0

    def read_frames(self, window: Window, margin_s: int) -> tuple[Rows, Counter[str]]:
        """Return usable frames, timed from the window's start, and counts for the window itself."""
        rows = _read(self.frames, window, margin_s)
        if self.tag_stamped.rows and (rows.tx <= 0).any():
            rows = with_send_stamps(rows, _read(self.tag_stamped, window, margin_s))
        return usable_frames(rows, window.holds(rows.time))

    def read_tags(self, window: Window, margin_s: int) -> tuple[Rows, Rows | None]:
        """Return the blinks' receptions, and what passed between anchors and tags that listen.

        Both are timed from the window's start.
        """
        blinks, roles = _read(self.blinks, window, margin_s), self.roles
        if self.tag_stamped.rows:
            blinks = concatenate([blinks, _read(self.tag_stamped, window, margin_s)])
        if len(roles.not_tags):
            blinks = take(blinks, ~np.isin(blinks.sender, roles.not_tags))
        if not self.tag_stamped.rows:
            return blinks, None
        rows = others = blinks
        to_anchor = (rows.receiver != MISSING) & (rows.receiver < self.anchor_count)
        if len(roles.listeners) == 0:
            return take(rows, to_anchor), None
        to_listener = np.isin(rows.receiver, roles.listeners)
        if (rows.tx[to_listener] <= 0).any():
            others = concatenate([rows, _read(self.frames, window, margin_s)])
        rows = with_send_stamps(rows, others)
        from_listener = to_anchor & np.isin(rows.sender, roles.listeners) & (rows.tx > 0)
        return take(rows, to_anchor & ~from_listener), take(rows, to_listener | from_listener)


def _read(spool: Spool, window: Window, margin_s: int) -> Rows:
    records = spool.read(window.start - margin_s, window.end + margin_s)
    return Rows.from_records(records, window.start)


def store_log(
    parts: Iterable[Part], anchors: Anchors | None, radio: Radio, reporter: Reporter
) -> Log:
    """Without `anchors`, every node that receives or gives transmit stamps is an anchor."""
    known = LooseNames(anchors.ids, anchors.file) if anchors else Names()
    stream = RowStream(parts, known, radio, reporter)
    batches: Iterable[Rows] = stream
    count, names = len(known), None
    if anchors is None:
        batches, names, count = _anchors_first(stream, known)
    frames, blinks, tag_stamped = Spool(FRAME_RECORD), Spool(BLINK_RECORD), Spool(TAG_RECORD)
    census, hosts = Census(), HostOffsets(count)
    for rows in batches:
        is_frame, is_blink, is_stamped = _sort_out(rows, count, stream.counts)
        census.add(rows, count)
        hosts.add(rows)
        frames.append(take(rows, is_frame).records(FRAME_RECORD))
        blinks.append(rows.most_records(BLINK_RECORD, is_blink))
        tag_stamped.append(take(rows, is_stamped).records(TAG_RECORD))
    for spool in (frames, blinks, tag_stamped):
        seal(spool, stream.name)
    names, radio = names or known.names, stream.radio
    if isinstance(known, LooseNames):
        known.report(stream.name, reporter)
    if stream.has_time and (ahead_s := hosts.offsets_s(len(names), radio)) is not None:
        frames, blinks, tag_stamped = (
            _shifted(s, ahead_s, stream.name) for s in (frames, blinks, tag_stamped)
        )
        shown = (
            f"{names[n]} ({ahead_s[n]:+,.1f} s)"
            for n in np.flatnonzero(np.abs(ahead_s) > _NAMED_OFFSET_S)
        )
        reporter.warn(
            "own_clocks",
            f"{stream.name}: receivers logged the same frames at different times, as with each "
            f"anchor's uptime: {listing(shown)}. All times are put on "
            f"{names[int(np.abs(ahead_s).argmin())]}'s clock.",
        )
    if len(names) - count > MAX_TAGS:
        raise too_many_tags(stream.name)
    roles = find_roles(census, count, len(names))
    stream.counts.update(unknown_receiver=roles.unusable_rows, between_tags=roles.overheard_rows)
    if anchors:
        report_strangers(stream.name, names, census, roles, anchors, reporter)
    if zeros := stream.counts["missing_stamps"]:
        reporter.warn(
            "missing_stamps",
            f"{stream.name}: skipped {counted(zeros, 'row')} whose stamp is 0 or empty.",
            by_share(zeros, stream.counts["rows"]),
        )
    return Log(
        stream.name, radio, names, count, stream.has_time, stream.has_power,
        frames, blinks, tag_stamped, stream.counts, roles,
    )  # fmt: skip


def _shifted(spool: Spool, ahead_s: Floats, file: str) -> Spool:
    """Return the spool with each row's time less its logger's offset."""
    shifted = Spool(spool.dtype)
    for window in cut_windows([spool], _ROWS_AT_ONCE, 1, LONGEST_WINDOW_S) if spool.rows else ():
        records = spool.read(window.start, window.end)
        records["time"] -= ahead_s[loggers(Rows.from_records(records))]
        shifted.append(records)
    seal(shifted, file)
    return shifted


def _sort_out(rows: Rows, anchors: int, counts: Counter[str]) -> tuple[Bools, Bools, Bools]:
    """Mark the rows for each of a log's spools, and count those that have no stamp."""
    # Some firmware logs its own transmission with itself as the receiver.
    rows.receiver[rows.receiver == rows.sender] = MISSING
    own, from_anchor = rows.receiver == MISSING, rows.sender < anchors
    to_tag, has_tx = rows.receiver >= anchors, rows.tx > 0
    stamped = (own & has_tx) | (~own & (rows.rx > 0))
    counts["missing_stamps"] += int(np.count_nonzero(~stamped))
    counts["own_transmissions"] += int(np.count_nonzero(own & stamped))
    from_tag = stamped & ~from_anchor & ~to_tag
    by_tag = (from_tag & has_tx) | (stamped & from_anchor & to_tag)
    return stamped & from_anchor & ~to_tag, from_tag & ~by_tag, by_tag


def _anchors_first(stream: RowStream, known: Names) -> tuple[Iterator[Rows], list[str], int]:
    """Read the whole log to learn who the anchors are, then replay it with new codes."""
    shelf: Shelf[Rows] = Shelf()
    census = Census()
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
