"""Read the files of one log as a single stream of timed rows."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from owrcli.common.arrays import Bools, Ints, changes, take
from owrcli.common.limits import MAX_ANCHORS, MAX_ROWS_PER_SECOND, MAX_TAGS
from owrcli.common.radio import SEND_STEP_TICKS, Radio
from owrcli.common.reporter import Reporter
from owrcli.common.spool import Spool
from owrcli.common.text import counted, listing
from owrcli.errors import OwrError
from owrcli.formats.arrow import MISSING, Names
from owrcli.formats.batches import Batch
from owrcli.recording.log.carried import late_stampers, with_next_stamps
from owrcli.recording.log.damage import check_bytes, check_rounding, check_swap, coarse_receivers
from owrcli.recording.log.hosts import HostSteps
from owrcli.recording.log.pulses import SyncPulse
from owrcli.recording.log.rows import Rows
from owrcli.recording.log.stamps import check_counter, check_width, narrower_bits, outruns_host
from owrcli.recording.log.timeline import (
    is_dense,
    mend_each_clock,
    report_mended,
    time_from_counters,
)
from owrcli.recording.log.twins import shared_ids

# A file's name, what its line numbers count, and its rows.
LogFile = tuple[str, str, Iterable[Batch]]

# Receivers take turns in a log in time order; this many rows of each in a row means it is not.
_SORTED_RUN_ROWS = 100
# A file with more receptions than this, all of one receiver or all blinks, is one part of a log.
_FEWEST_FOR_PART = 100
# Rounding is sought in a sample of this many rows at each end of every batch.
_ROWS_FOR_ROUNDING = 2_000
# Late send stamps are sought in a sample of this many rows at the start of each file.
_ROWS_FOR_LATE_STAMPS = 50_000
# The longer steps between rows are at this quantile, which leaves out the silences.
_LONG_STEP_QUANTILE = 0.99
# A silence is this long, and this many of those longer steps.
_SILENCE_S = 1.0
_SILENCE_STEPS = 3
# Only a counter as fine as a DW1000's has a raw stamp of 512 ticks, which are then under this.
_DW_STEP_M = 3.0
# A power beyond this, either way, is a firmware's mark for none.
_MOST_DB = 200.0

_ADD_TIME = "Give one file in the order it was recorded, or add a time column."


class RowStream:
    """The rows of a log's files, batch by batch: checked, mended, and each with a time.

    Iterate once. The attributes are complete only after that. `names` holds the anchors that are
    known beforehand, and gives codes to the other ids as they come.
    """

    def __init__(
        self, parts: Iterable[LogFile], names: Names, radio: Radio, reporter: Reporter
    ) -> None:
        self.radio = radio  # its counter is narrowed if the stamps wrap sooner
        self.has_time = True  # whether the rows are timed by the files' own time column
        self.has_power = False
        self.files: list[str] = []
        self.counts: Counter[str] = Counter()
        self._parts = parts
        self._names = names
        self._reporter = reporter
        self._given_radio = radio
        self._known_anchors = len(names)
        self._has_time_column = True
        self._pulse: SyncPulse | None = None
        self._shared_ids: set[int] = set()

    @property
    def name(self) -> str:
        """The log's name in messages: its first file, and how many more have been read."""
        more = len(self.files) - 1
        if more == 0:
            return self.files[0]
        return f"{self.files[0]} and {counted(more, 'more file')}"

    def __iter__(self) -> Iterator[Rows]:
        batches = self._batches()
        first = next(batches, None)
        if first is None:
            raise OwrError(f"{self.name} has no rows. Check how it was written.")
        self._check_counter(first)
        if self._has_time_column:
            self._drop_coarse_time(first)

        batches = chain([first], batches)
        if self.has_time:
            yield from batches
        else:
            start_s = float(first.time[0]) if self._has_time_column else 0.0
            yield from self._naming_silences(time_from_counters(batches, self.radio, start_s))

        report_mended(self.name, self.counts["mended_times"], self._reporter)
        if not self._has_time_column and len(self.files) > 1:
            self._reporter.warn(
                "ambiguous_order",
                "The files have no time column, so their order is ambiguous. They were read as "
                "following one another in the order given.",
            )

    def _batches(self) -> Iterator[Rows]:
        """Yield each batch that has rows, file after file."""
        for file, unit, batches in self._parts:
            self.files.append(file)
            yield from (rows for rows in self._file_batches(file, unit, batches) if len(rows))

    def _file_batches(self, file: str, unit: str, batches: Iterable[Batch]) -> Iterator[Rows]:
        """Check and mend one file. Its first batch shows the habits of its firmware."""
        host = HostSteps()
        last_s = np.nan
        late_senders: Ints = np.zeros(0, dtype=int)
        for number, batch in enumerate(batches):
            is_first = number == 0
            rows = Rows.from_table(batch.table, self._names)
            self._check_batch(file, unit, rows, batch.lines, is_first)
            if self.counts["rows"] == 0:
                self._find_pulse(file, rows)
            if self._pulse:
                rows = self._pulse.taken_out(rows, self._known_anchors or MAX_ANCHORS + MAX_TAGS)
            elif self.counts["rows"] == 0:
                self._narrow_counter(rows)
            self.counts["rows"] += len(rows)

            if "power" in batch.table.column_names:
                rows = _without_false_powers(rows)
                self.has_power |= not np.isnan(rows.power).all()
            if self._has_time_column:
                rows = self._without_wild_times(rows, last_s)
                last_s = rows.time[-1]
                rows = host.mended(rows, batch.lines, self.radio)

            if is_first:
                self._name_coarse_stamps(file, rows)
                late_senders = self._late_stampers(file, rows)
            if len(late_senders):
                rows = with_next_stamps(rows, late_senders)
            if is_first:
                self._shared_ids.update(shared_ids(rows, self.radio).tolist())
            if self._shared_ids:
                rows = self._without_shared_ids(rows)
            yield rows
        _report_host(file, unit, host, self._reporter)

    def _check_batch(self, file: str, unit: str, rows: Rows, lines: Ints, is_first: bool) -> None:
        """Refuse a batch whose ids, stamps or order cannot be used."""
        if len(self._names) > MAX_ANCHORS + MAX_TAGS:
            raise too_many_tags(file)
        if is_first:
            check_bytes(file, rows)
        check_width(f"{file}, {unit}", rows, lines, self.radio, self._known_anchors)
        # Files get joined, so any part of one may have been through a spreadsheet.
        for end in (slice(_ROWS_FOR_ROUNDING), slice(-_ROWS_FOR_ROUNDING, None)):
            check_rounding(f"{file}, near {unit} {lines[end][0]}", take(rows, end), self.radio)
        if is_first:
            check_swap(file, rows)
            self._check_order(file, rows)

    def _check_order(self, file: str, rows: Rows) -> None:
        """Note whether a file has times, and refuse one whose rows cannot be put in order."""
        has_time = not np.isnan(rows.time).all()
        if self.counts["rows"] and has_time != self._has_time_column:
            raise OwrError(
                f"{file} has {'a' if has_time else 'no'} time column, unlike {self.files[0]}, so "
                f"the order of their rows is ambiguous. {_ADD_TIME}"
            )
        self._has_time_column = has_time
        if has_time:
            return
        self.has_time = False
        grouping = _grouping(rows, one_of_several=len(self.files) > 1)
        if grouping:
            raise OwrError(
                f"{file} has no time column and {grouping}, so the order of the receptions is "
                f"ambiguous. {_ADD_TIME}"
            )

    def _stamped_by_anchors(self, rows: Rows) -> Rows:
        """Return the rows that known anchors heard, or all the rows if there are none such.

        A tag's counter may differ from the anchors'.
        """
        theirs = (rows.receiver != MISSING) & (rows.receiver < self._known_anchors)
        return take(rows, theirs) if theirs.any() else rows

    def _find_pulse(self, file: str, rows: Rows) -> None:
        self._pulse = SyncPulse.of(self._stamped_by_anchors(rows), self.radio)
        if self._pulse:
            self._reporter.warn(
                "sync_pulse",
                f"{file}: the anchors' counters are zeroed together every "
                f"{self._pulse.period_s:.4g} s, as by a pulse on a cable. That is allowed for.",
            )

    def _narrow_counter(self, rows: Rows) -> None:
        bits = narrower_bits(self._stamped_by_anchors(rows), self.radio)
        if bits:
            self.radio = replace(self.radio, counter_bits=bits)

    def _check_counter(self, rows: Rows) -> None:
        """Refuse a wrong rate or width of the counters, and say if their width was narrowed."""
        rows = self._stamped_by_anchors(rows)
        check_counter(self.name, rows, self._given_radio, self.radio, self.has_time)
        if self.radio != self._given_radio:
            self._reporter.warn(
                "counter_bits",
                f"{self.name}: the counters wrap at {self.radio.counter_bits} bits, so it is read "
                f"as with --counter-bits {self.radio.counter_bits}.",
            )

    def _drop_coarse_time(self, rows: Rows) -> None:
        """Give up the time column if it cannot count the wraps, and the rows' order can."""
        if outruns_host(rows, self.radio) and is_dense(rows, self.radio):
            self.has_time = False
            self._reporter.warn(
                "coarse_time",
                f"{self.name}: time jitters too much to count wraps of {self.radio.wrap_s:.3g} s, "
                "so they are counted from the rows' order, which must be true to half a wrap.",
            )

    def _without_wild_times(self, rows: Rows, last_s: float) -> Rows:
        """Mend empty and wild times. A batch with none to go by gets `last_s`, the time before."""
        time_s, mended = mend_each_clock(rows)
        if np.isnan(time_s[0]):
            time_s = np.full(len(rows), last_s)
            mended = len(rows)
        self.counts["mended_times"] += mended
        return replace(rows, time=time_s)

    def _naming_silences(self, batches: Iterator[Rows]) -> Iterator[Rows]:
        """Pass on rows that the counters timed, and then warn if a silence may hide whole wraps."""
        silence_s = 0.0
        for rows in batches:
            step_s = np.diff(rows.time, prepend=rows.time[0])
            long_step_s = np.quantile(step_s, _LONG_STEP_QUANTILE)
            if step_s.max() > max(_SILENCE_S, _SILENCE_STEPS * long_step_s):
                silence_s = max(silence_s, float(step_s.max()))
            yield rows
        if silence_s and self.radio.wraps:
            self._reporter.warn(
                "unknown_wraps",
                f"{self.name} falls silent for {silence_s:.1f} s, or for whole wraps of "
                f"{self.radio.wrap_s:.3g} s more: with no time column that is unknown, so later "
                "times may be early by as much. Log the host's time too.",
            )

    def _late_stampers(self, file: str, rows: Rows) -> Ints:
        """Return the senders whose stamps come a frame late, and warn of them."""
        senders = late_stampers(take(rows, slice(_ROWS_FOR_LATE_STAMPS)), self.radio)
        if len(senders):
            self._reporter.warn(
                "stamp_in_next_frame",
                f"{file}: each frame of {self._listing(senders)} carries the send stamp of the one "
                "before, so each was given the stamp in the next frame.",
                anchors=self._ids(senders),
            )
        return senders

    def _name_coarse_stamps(self, file: str, rows: Rows) -> None:
        receivers = coarse_receivers(rows)
        step_m = self.radio.tick_m * SEND_STEP_TICKS
        if len(receivers) and step_m < _DW_STEP_M:
            self._reporter.warn(
                "coarse_rx",
                f"{file}: the rx_ticks of {self._listing(receivers)} are all multiples of "
                f"{SEND_STEP_TICKS}, which is {step_m:.1f} m. That is the radio's raw stamp "
                "(RX_RAWST). Log the adjusted one (RX_STAMP).",
                anchors=self._ids(receivers),
            )

    def _without_shared_ids(self, rows: Rows) -> Rows:
        """Drop the rows of each id that two radios share.

        No stamp shows which of the two stands where the survey says, so neither is used.
        """
        codes = sorted(self._shared_ids)
        self._reporter.warn(
            "shared_id",
            f"Two counters share the id {self._listing(codes)}: two radios were given it. All its "
            "rows are skipped. Give each radio its own id.",
            anchors=self._ids(codes),
        )
        shared = np.isin(rows.receiver, codes) | np.isin(rows.sender, codes)
        self.counts["shared_id"] += int(np.count_nonzero(shared))
        return take(rows, ~shared)

    def _listing(self, codes: Ints | list[int]) -> str:
        return listing(self._ids(codes))

    def _ids(self, codes: Ints | list[int]) -> list[str]:
        return [self._names.names[code] for code in codes]


def too_many_tags(file: str) -> OwrError:
    """Return the error for a file with more ids than the limit."""
    return OwrError(
        f"{file} has more ids than the limit of {MAX_TAGS:,} tags. Check that the sender and "
        "receiver columns hold ids."
    )


def seal(spool: Spool, file: str) -> None:
    """Finish a spool of a log's rows, refusing one that windows could not cut."""
    spool.seal()
    if spool.counts.max(initial=0) > MAX_ROWS_PER_SECOND:
        raise OwrError(
            f"{file}: over {MAX_ROWS_PER_SECOND:,} rows share one second of time, which is past "
            "the limit. Check the time column's unit, or remove the column."
        )


def _without_false_powers(rows: Rows) -> Rows:
    return replace(rows, power=np.where(np.abs(rows.power) < _MOST_DB, rows.power, np.nan))


def _report_host(file: str, unit: str, host: HostSteps, reporter: Reporter) -> None:
    """Name the logger's stalls and the steps of the host's clock in one file."""
    if host.stalls_s:
        reporter.warn(
            "logger_stalls",
            f"{file}: the logger stalled {counted(len(host.stalls_s), 'time')}, for up to "
            f"{max(host.stalls_s):.1f} s, and then caught up. Positions are timed by the "
            "counters, so that does no harm.",
        )
    if host.steps:
        shown = listing(f"{size_s:+,.1f} s at {unit} {line:,}" for line, size_s in host.steps)
        reporter.warn(
            "host_step",
            f"{file}: the host's clock stepped by {shown}, while the counters ran on. Later times "
            "are carried on from before the step.",
        )


def _grouping(rows: Rows, one_of_several: bool) -> str | None:
    """Say how a file's rows are grouped, if that cannot be their order in time."""
    heard = rows.receiver != MISSING
    receiver = rows.receiver[heard]
    if _is_grouped(receiver):
        return "is sorted by receiver"
    if _is_grouped(rows.sender):
        return "is sorted by sender"
    if _is_grouped(rows.tx[heard] > 0):
        return "has its frames and its blinks apart"
    if one_of_several and len(receiver) > _FEWEST_FOR_PART:
        if (receiver == receiver[0]).all():
            return "holds one receiver's rows"
        if (rows.tx == MISSING).all():
            return "holds only blinks"
    return None


def _is_grouped(column: Ints | Bools) -> bool:
    """Return whether a column has several values, each in a single run, and the runs are long."""
    runs = int(np.count_nonzero(changes(column)))
    few_and_long = 1 < runs < len(column) / _SORTED_RUN_ROWS
    return few_and_long and runs == len(np.unique(column))
