"""Read the files of one log as a single stream of timed rows."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from owrcli.common.arrays import Ints, changes, take
from owrcli.common.limits import MAX_ANCHORS, MAX_ROWS_PER_SECOND, MAX_TAGS
from owrcli.common.radio import SEND_STEP_TICKS, Radio
from owrcli.common.reporter import Reporter
from owrcli.common.spool import Spool
from owrcli.common.text import counted, listing
from owrcli.errors import OwrError
from owrcli.formats.arrow import MISSING, Names
from owrcli.formats.batches import Batch
from owrcli.recording.log.carried import late_stampers, with_next_stamps
from owrcli.recording.log.hosts import HostSteps
from owrcli.recording.log.rows import Rows
from owrcli.recording.log.stamps import (
    check_bytes,
    check_counter,
    check_rounding,
    check_swap,
    check_width,
    coarse_receivers,
    narrower_bits,
    outruns_host,
)
from owrcli.recording.log.timeline import (
    is_dense,
    mend_each_clock,
    report_mended,
    time_from_counters,
)
from owrcli.recording.log.twins import shared_ids

# A file's name, what its line numbers count, and its rows.
Part = tuple[str, str, Iterable[Batch]]

# Receivers take turns in a log in time order; this many rows of each in a row means it is not.
_SORTED_RUN_ROWS = 100
_ROWS_TO_JUDGE = 2_000
_ROWS_FOR_LINKS = 50_000
# A silence is this long, and this many of the longer steps between rows.
_SILENCE_S = 1.0
_SILENCE_STEPS = 3
# Only a counter as fine as a DW1000's has a raw stamp of 512 ticks.
_DW_STEP_M = 3.0
# A power beyond this, either way, is a firmware's mark for none.
_MOST_DB = 200.0
_ADD_TIME = "Give one file in the order it was recorded, or add a time column."
# The longer steps between rows are at this quantile, which leaves out the silences.
_LONG_STEP_QUANTILE = 0.99


class RowStream:
    """Iterate once. `radio`, `has_time`, `has_power`, `files` and `counts` are then complete."""

    def __init__(
        self, parts: Iterable[Part], names: Names, radio: Radio, reporter: Reporter
    ) -> None:
        self._parts, self._names, self.radio, self._reporter = parts, names, radio, reporter
        self._given = radio
        self._anchors = len(names)  # those that are known beforehand
        self.has_time = self._timed = True  # whether time is used, and whether the files have it
        self.has_power = False
        self._shared: set[int] = set()
        self.files: list[str] = []
        self.counts: Counter[str] = Counter()

    @property
    def name(self) -> str:
        more = len(self.files) - 1
        return self.files[0] + (f" and {counted(more, 'more file')}" if more else "")

    def __iter__(self) -> Iterator[Rows]:
        batches: Iterator[Rows] = (rows for rows in self._checked() if len(rows))
        if (first := next(batches, None)) is None:
            raise OwrError(f"{self.name} has no rows. Check how it was written.")
        check_counter(self.name, self._by_anchors(first), self._given, self.radio, self.has_time)
        if self.radio != self._given:
            self._reporter.warn(
                "counter_bits",
                f"{self.name}: the counters wrap at {self.radio.counter_bits} bits, so it is read "
                f"as with --counter-bits {self.radio.counter_bits}.",
            )
        batches = chain([first], batches)
        start_s = float(first.time[0]) if self._timed else 0.0
        if self._timed and outruns_host(first, self.radio) and is_dense(first, self.radio):
            self.has_time = False
            self._reporter.warn(
                "coarse_time",
                f"{self.name}: time jitters too much to count wraps of {self.radio.wrap_s:.3g} s, "
                "so they are counted from the rows' order, which must be true to half a wrap.",
            )
        if self.has_time:
            yield from batches
        else:
            yield from self._naming_silences(time_from_counters(batches, self.radio, start_s))
        report_mended(self.name, self.counts["mended_times"], self._reporter)
        if not self._timed and len(self.files) > 1:
            self._reporter.warn(
                "ambiguous_order",
                "The files have no time column, so their order is ambiguous. They were read as "
                "following one another in the order given.",
            )

    def _by_anchors(self, rows: Rows) -> Rows:
        """A tag's counter may differ from the anchors', so is used only if they stamp nothing."""
        theirs = (rows.receiver != MISSING) & (rows.receiver < self._anchors)
        return take(rows, theirs) if theirs.any() else rows

    def _naming_silences(self, batches: Iterator[Rows]) -> Iterator[Rows]:
        longest_s = 0.0
        for rows in batches:
            step_s = np.diff(rows.time, prepend=rows.time[0])
            if step_s.max() > max(
                _SILENCE_S, _SILENCE_STEPS * np.quantile(step_s, _LONG_STEP_QUANTILE)
            ):
                longest_s = max(longest_s, float(step_s.max()))
            yield rows
        if longest_s and self.radio.wraps:
            self._reporter.warn(
                "unknown_wraps",
                f"{self.name} falls silent for {longest_s:.1f} s, or for whole wraps of "
                f"{self.radio.wrap_s:.3g} s more: with no time column that is unknown, so later "
                "times may be early by as much. Log the host's time too.",
            )

    def _checked(self) -> Iterator[Rows]:
        for file, unit, batches in self._parts:
            self.files.append(file)
            last_s, host, late = np.nan, HostSteps(), np.zeros(0, dtype=int)
            for number, batch in enumerate(batches):
                rows = Rows.from_table(batch.table, self._names)
                if len(self._names) > MAX_ANCHORS + MAX_TAGS:
                    raise too_many_tags(file)
                if number == 0:
                    check_bytes(file, rows, self.radio)
                check_width(f"{file}, {unit}", rows, batch.lines, self.radio, self._anchors)
                # Files get joined, so any part of one may have been through a spreadsheet.
                for part in (slice(_ROWS_TO_JUDGE), slice(-_ROWS_TO_JUDGE, None)):
                    check_rounding(
                        f"{file}, near {unit} {batch.lines[part][0]}", take(rows, part), self.radio
                    )
                if number == 0:
                    check_swap(file, rows)
                    self._check_order(file, rows)
                if not self.counts["rows"] and (
                    bits := narrower_bits(self._by_anchors(rows), self.radio)
                ):
                    self.radio = replace(self.radio, counter_bits=bits)
                if "power" in batch.table.column_names:
                    rows = replace(
                        rows, power=np.where(np.abs(rows.power) < _MOST_DB, rows.power, np.nan)
                    )
                    self.has_power |= not np.isnan(rows.power).all()
                self.counts["rows"] += len(rows)
                if self._timed:
                    time_s, mended = mend_each_clock(rows)
                    if np.isnan(time_s[0]):
                        time_s, mended = np.full(len(rows), last_s), len(rows)
                    self.counts["mended_times"] += mended
                    rows, last_s = replace(rows, time=time_s), time_s[-1]
                    rows = host.mended(rows, batch.lines, self.radio)
                if number == 0:
                    self._name_coarse_stamps(file, rows)
                    late = self._late_stampers(file, rows)
                rows = with_next_stamps(rows, late) if len(late) else rows
                if number == 0:
                    self._shared |= set(shared_ids(rows, self.radio).tolist())
                yield self._without_shared(rows) if self._shared else rows
            if host.stalls_s:
                self._reporter.warn(
                    "logger_stalls",
                    f"{file}: the logger stalled {counted(len(host.stalls_s), 'time')}, for up to "
                    f"{max(host.stalls_s):.1f} s, and then caught up. Positions are timed by the "
                    "counters, so that does no harm.",
                )
            if host.steps:
                shown = (f"{size_s:+,.1f} s at {unit} {line:,}" for line, size_s in host.steps)
                self._reporter.warn(
                    "host_step",
                    f"{file}: the host's clock stepped by {listing(shown)}, while the counters ran "
                    "on. Later times are carried on from before the step.",
                )

    def _late_stampers(self, file: str, rows: Rows) -> Ints:
        if len(late := late_stampers(take(rows, slice(_ROWS_FOR_LINKS)), self.radio)):
            self._reporter.warn(
                "stamp_in_next_frame",
                f"{file}: each frame of {listing(self._names.names[n] for n in late)} carries the "
                "send stamp of the one before, so each was given the stamp in the next frame.",
            )
        return late

    def _name_coarse_stamps(self, file: str, rows: Rows) -> None:
        if (
            len(coarse := coarse_receivers(rows))
            and self.radio.tick_m * SEND_STEP_TICKS < _DW_STEP_M
        ):
            names = self._names.names
            self._reporter.warn(
                "coarse_rx",
                f"{file}: the rx_ticks of {listing(names[n] for n in coarse)} are all multiples of "
                f"{SEND_STEP_TICKS}, which is {self.radio.tick_m * SEND_STEP_TICKS:.1f} m. That "
                "is the radio's raw stamp (RX_RAWST). Log the adjusted one (RX_STAMP).",
            )

    def _without_shared(self, rows: Rows) -> Rows:
        """No stamp shows which of two radios stands where the survey says, so neither is used."""
        codes, names = sorted(self._shared), self._names.names
        self._reporter.warn(
            "shared_id",
            f"Two counters share the id {listing(names[n] for n in codes)}: two radios were given "
            "it. All its rows are skipped. Give each radio its own id.",
        )
        shared = np.isin(rows.receiver, codes) | np.isin(rows.sender, codes)
        self.counts["shared_id"] += int(shared.sum())
        return take(rows, ~shared)

    def _check_order(self, file: str, rows: Rows) -> None:
        has_time = not np.isnan(rows.time).all()
        if self.counts["rows"] and has_time != self._timed:
            raise OwrError(
                f"{file} has {'a' if has_time else 'no'} time column, unlike {self.files[0]}, so "
                f"the order of their rows is ambiguous. {_ADD_TIME}"
            )
        self._timed = has_time
        self.has_time &= has_time
        if not has_time and (how := _grouping(rows, len(self.files) > 1)):
            raise OwrError(
                f"{file} has no time column and {how}, so the order of the receptions is "
                f"ambiguous. {_ADD_TIME}"
            )


def too_many_tags(file: str) -> OwrError:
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


def _grouping(rows: Rows, one_of_several: bool) -> str | None:
    """Say how rows are grouped, if that cannot be their order in time."""

    def is_sorted(node: Ints) -> bool:
        runs = int(changes(node).sum())
        return 1 < runs < len(node) / _SORTED_RUN_ROWS and runs == len(np.unique(node))

    heard = rows.receiver != MISSING
    receiver = rows.receiver[heard]
    if is_sorted(receiver):
        return "is sorted by receiver"
    if is_sorted(rows.sender):
        return "is sorted by sender"
    if is_sorted(1 * (rows.tx[heard] > 0)):
        return "has its frames and its blinks apart"
    if one_of_several and len(receiver) > _SORTED_RUN_ROWS:
        if (receiver == receiver[0]).all():
            return "holds one receiver's rows"
        if (rows.tx == MISSING).all():
            return "holds only blinks"
    return None
