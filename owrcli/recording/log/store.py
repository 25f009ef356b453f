"""Read a log into temporary files, each kind of row apart, and hand it out by windows."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import Floats, concatenate, take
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
from owrcli.recording.log.hosts import HostOffsets
from owrcli.recording.log.identity import LooseNames
from owrcli.recording.log.roles import Census, Roles, find_roles, report_strangers
from owrcli.recording.log.rows import BLINK_RECORD, FRAME_RECORD, TAG_RECORD, Rows
from owrcli.recording.log.stream import LogFile, RowStream, seal, too_many_tags

# Rows are copied from spool to spool this many at a time, which bounds the memory.
_ROWS_AT_ONCE = 200_000
# Rows are only copied, so a window may be as long as their number allows, up to a day.
LONGEST_WINDOW_S = 86_400
# A receiver's logger is named if its time is this far off; less is ordinary latency.
_NAMED_OFFSET_S = 1.0


@dataclass(frozen=True)
class Log:
    """A log of stamps on disk, with each kind of row in a spool of its own."""

    name: str
    radio: Radio
    names: list[str]  # the id of each code, with the anchors first
    anchor_count: int
    has_time: bool
    has_power: bool
    frames: Spool  # between anchors, and anchors' own records
    blinks: Spool  # from tags, with no tx_ticks
    tag_stamped: Spool  # every row that has a tag's own counter in it
    counts: Counter[str]  # of the rows that were read, and of those set aside
    roles: Roles
    thinned_from: Spool | None = None  # all the frames, if `frames` has only some of them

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

    @property
    def tags_range(self) -> bool:
        """Whether some tag both listens and stamps frames of its own."""
        return len(np.intersect1d(self.roles.listeners, self.roles.stamping)) > 0

    def read_frames(self, window: Window, margin_s: int) -> tuple[Rows, Counter[str]]:
        """Return usable frames, timed from the window's start, and counts for the window itself."""
        rows = _read(self.frames, window, margin_s)
        if self.tag_stamped.rows and (rows.tx <= 0).any():
            rows = with_send_stamps(rows, _read(self.tag_stamped, window, margin_s))
        return usable_frames(rows, window.holds(rows.time))

    def read_tags(self, window: Window, margin_s: int) -> tuple[Rows, Rows | None]:
        """Return the blinks' receptions, and what passed between anchors and tags that listen.

        Both are timed from the window's start. The second is None if no tag listens.
        """
        roles = self.roles
        rows = _read(self.blinks, window, margin_s)
        if self.tag_stamped.rows:
            rows = concatenate([rows, _read(self.tag_stamped, window, margin_s)])
        if len(roles.not_tags):
            rows = take(rows, ~np.isin(rows.sender, roles.not_tags))
        if not self.tag_stamped.rows:
            return rows, None
        to_anchor = (rows.receiver != MISSING) & (rows.receiver < self.anchor_count)
        if len(roles.listeners) == 0:
            return take(rows, to_anchor), None

        to_listener = np.isin(rows.receiver, roles.listeners)
        others = rows
        if (rows.tx[to_listener] <= 0).any():
            others = concatenate([rows, _read(self.thinned_from or self.frames, window, margin_s)])
        rows = with_send_stamps(rows, others)
        from_listener = to_anchor & np.isin(rows.sender, roles.listeners) & (rows.tx > 0)
        return take(rows, to_anchor & ~from_listener), take(rows, to_listener | from_listener)


def _read(spool: Spool, window: Window, margin_s: int) -> Rows:
    records = spool.read(window.start - margin_s, window.end + margin_s)
    return Rows.from_records(records, window.start)


def store_log(
    parts: Iterable[LogFile], anchors: Anchors | None, radio: Radio, reporter: Reporter
) -> Log:
    """Read a log's files to disk, and report what is odd in them.

    Without `anchors`, every node that receives or gives transmit stamps is an anchor.
    """
    codes = LooseNames(anchors.ids, anchors.file) if anchors else Names()
    stream = RowStream(parts, codes, radio, reporter)
    if anchors is None:
        recoding = _anchors_first(stream, codes)
        spools = _LogSpools(recoding.anchor_count)
        spools.fill(recoding.batches, stream)
        names = recoding.names
    else:
        spools = _LogSpools(anchor_count=len(codes))
        spools.fill(stream, stream)
        names = codes.names
    if isinstance(codes, LooseNames):
        codes.report(stream.name, reporter)

    ahead_s = spools.hosts.offsets_s(len(names), stream.radio) if stream.has_time else None
    if ahead_s is not None:
        spools.shift(ahead_s, stream.name)
        _report_own_clocks(stream.name, names, ahead_s, reporter)

    if len(names) - spools.anchor_count > MAX_TAGS:
        raise too_many_tags(stream.name)
    roles = find_roles(spools.census, spools.anchor_count, len(names))
    stream.counts.update(unknown_receiver=roles.unusable_rows, between_tags=roles.overheard_rows)
    if anchors:
        report_strangers(stream.name, names, spools.census, roles, anchors, reporter)
    _report_missing_stamps(stream.name, stream.counts, reporter)
    return Log(
        name=stream.name,
        radio=stream.radio,
        names=names,
        anchor_count=spools.anchor_count,
        has_time=stream.has_time,
        has_power=stream.has_power,
        frames=spools.frames,
        blinks=spools.blinks,
        tag_stamped=spools.tag_stamped,
        counts=stream.counts,
        roles=roles,
    )


class _LogSpools:
    """A log's three spools while they are written, and what is counted of the rows on the way."""

    def __init__(self, anchor_count: int) -> None:
        self.anchor_count = anchor_count
        self.frames = Spool(FRAME_RECORD)
        self.blinks = Spool(BLINK_RECORD)
        self.tag_stamped = Spool(TAG_RECORD)
        self.census = Census()
        self.hosts = HostOffsets(anchor_count)

    def fill(self, batches: Iterable[Rows], stream: RowStream) -> None:
        """Write all the batches, which come from that stream, and seal the spools."""
        for rows in batches:
            # Some firmware logs its own transmission with itself as the receiver.
            rows.receiver[rows.receiver == rows.sender] = MISSING
            self.census.add(rows, self.anchor_count)
            self.hosts.add(rows)
            self._append(rows, stream.counts)
        for spool in (self.frames, self.blinks, self.tag_stamped):
            seal(spool, stream.name)

    def shift(self, ahead_s: Floats, file: str) -> None:
        """Take each logger's offset off the times of its rows."""
        self.frames = _shifted(self.frames, ahead_s, file)
        self.blinks = _shifted(self.blinks, ahead_s, file)
        self.tag_stamped = _shifted(self.tag_stamped, ahead_s, file)

    def _append(self, rows: Rows, counts: Counter[str]) -> None:
        """Put each row in its spool. Those with no stamp, and those between tags, go in none."""
        own_record = rows.receiver == MISSING
        has_tx = rows.tx > 0
        stamped = (own_record & has_tx) | (~own_record & (rows.rx > 0))
        counts["missing_stamps"] += int(np.count_nonzero(~stamped))
        counts["own_transmissions"] += int(np.count_nonzero(own_record & stamped))

        from_anchor = stamped & (rows.sender < self.anchor_count)
        from_tag = stamped & ~from_anchor
        to_tag = rows.receiver >= self.anchor_count
        is_frame = from_anchor & ~to_tag
        is_blink = from_tag & ~to_tag & ~has_tx
        is_tag_stamped = (from_tag & ~to_tag & has_tx) | (from_anchor & to_tag)
        self.frames.append(take(rows, is_frame).records(FRAME_RECORD))
        self.blinks.append(rows.most_records(BLINK_RECORD, is_blink))
        self.tag_stamped.append(take(rows, is_tag_stamped).records(TAG_RECORD))


def _shifted(spool: Spool, ahead_s: Floats, file: str) -> Spool:
    """Return a copy of the spool, with each row's time less its logger's offset."""
    if spool.rows == 0:
        return spool
    shifted = Spool(spool.dtype)
    for window in cut_windows([spool], _ROWS_AT_ONCE, shortest_s=1, longest_s=LONGEST_WINDOW_S):
        records = spool.read(window.start, window.end)
        records["time"] -= ahead_s[Rows.from_records(records).logger]
        shifted.append(records)
    seal(shifted, file)
    return shifted


@dataclass(frozen=True)
class _Recoding:
    """A log's rows under new codes, in which the anchors come first."""

    batches: Iterator[Rows]
    names: list[str]
    anchor_count: int


def _anchors_first(stream: RowStream, codes: Names) -> _Recoding:
    """Read the whole log to learn who the anchors are, then replay it with new codes."""
    shelf: Shelf[Rows] = Shelf()
    census = Census()
    for rows in stream:
        census.add(rows)
        shelf.append(rows)
    is_anchor = (census.heard > 0) | (census.stamped > 0)
    anchor_count = int(np.count_nonzero(is_anchor))
    if anchor_count > MAX_ANCHORS:
        raise OwrError(
            f"{stream.name} has {anchor_count:,} anchors; the limit is {MAX_ANCHORS:,}. "
            "Check that the receiver column holds ids, or give --anchors."
        )
    names = codes.names
    order = sorted(
        range(len(names)), key=lambda code: (not is_anchor[code], naturally(names[code]))
    )
    # MISSING is -1, so it indexes the entry added at the end, and stays as it is.
    new_code = np.append(np.argsort(order), MISSING).astype(np.int32)
    batches = (
        replace(rows, sender=new_code[rows.sender], receiver=new_code[rows.receiver])
        for rows in shelf
    )
    return _Recoding(batches, [names[code] for code in order], anchor_count)


def _report_own_clocks(file: str, names: list[str], ahead_s: Floats, reporter: Reporter) -> None:
    far_off = np.flatnonzero(np.abs(ahead_s) > _NAMED_OFFSET_S)
    shown = listing(f"{names[code]} ({ahead_s[code]:+,.1f} s)" for code in far_off)
    base = names[int(np.abs(ahead_s).argmin())]
    reporter.warn(
        "own_clocks",
        f"{file}: receivers logged the same frames at different times, as with each anchor's "
        f"uptime: {shown}. All times are put on {base}'s clock.",
        anchors=[names[code] for code in far_off],
    )


def _report_missing_stamps(file: str, counts: Counter[str], reporter: Reporter) -> None:
    missing = counts["missing_stamps"]
    if missing:
        reporter.warn(
            "missing_stamps",
            f"{file}: skipped {counted(missing, 'row')} whose stamp is 0 or empty.",
            by_share(missing, counts["rows"]),
        )
