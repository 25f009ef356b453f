"""Look up each blink in any of the forms of truth."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    group_numbers,
    nearest,
    order_by,
)
from owrcli.common.limits import MAX_LAG_S
from owrcli.common.reporter import Reporter
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.formats.arrow import MISSING
from owrcli.formats.tables import ONLY_TAG
from owrcli.recording.log.identity import look_alikes, report_respelled, respelled
from owrcli.recording.measurements.grouping import blink_key
from owrcli.recording.measurements.model import Epochs

Form = Literal["still", "track", "seq", "stops"]

# Why a blink has no truth. The first is for those that have.
REASONS = ("matched", "tag_not_in_truth", "outside_truth", "gap_in_truth", "seq_not_in_truth")
MATCHED, _NO_TAG, _OUTSIDE, _GAP, _NO_SEQ = range(len(REASONS))
# Times are written to the microsecond.
_SAME_TIME_S = 2e-6
# Spans of time closer than this are on one clock.
_SAME_CLOCK_S = 86_400.0
_SHORTEST_LAP = 128
# A sequence number that falls by under one part in this many of its lap is late, not wrapped.
_LATE_PARTS = 8


@dataclass(frozen=True)
class Span:
    """The first and last of some times, if there are any. `|` joins two."""

    start_s: float = np.inf
    end_s: float = -np.inf

    @classmethod
    def of(cls, time_s: Floats) -> "Span":
        known_s = time_s[~np.isnan(time_s)]
        return cls(float(known_s.min(initial=np.inf)), float(known_s.max(initial=-np.inf)))

    def __or__(self, other: "Span") -> "Span":
        return Span(min(self.start_s, other.start_s), max(self.end_s, other.end_s))

    def __bool__(self) -> bool:
        return self.start_s <= self.end_s

    def __str__(self) -> str:
        return f"times {self.start_s:.3f} to {self.end_s:.3f} s" if self else "no times"


@dataclass(frozen=True)
class Places:
    """Sorted by tag and time. A stop lasts from `time_s` to `end_s`. z is NaN where not given."""

    tag: Ints
    seq: Ints
    time_s: Floats
    end_s: Floats
    position_m: Floats


@dataclass(frozen=True)
class Matches:
    """For each blink: its true position (or NaN), a code of `REASONS`, and its row of the truth."""

    position_m: Floats
    reason: Ints
    row: Ints


@dataclass(frozen=True)
class Truth:
    """`tags` is empty for a file that names none."""

    file: str
    form: Form
    tags: list[str]
    places: Places
    max_gap_s: float

    def codes(self, names: list[str], tag: Ints, reporter: Reporter) -> Ints:
        return tag_codes(self.file, self.tags, names, tag, reporter)

    @property
    def span(self) -> Span:
        return Span.of(self.places.time_s) | Span.of(self.places.end_s)

    def match(self, blinks: Epochs, reporter: Reporter) -> Matches:
        """`blinks.tag` must hold this truth's codes."""
        position_m, row, reason = None, np.maximum(blinks.tag, 0), np.full(len(blinks), MATCHED)
        unnumbered = (blinks.seq == MISSING).all() and not np.isnan(self.places.time_s).any()
        if self.form == "track" or (self.form == "seq" and unnumbered):
            position_m, row, reason = self.interpolate(blinks)
        elif self.form == "stops":
            row = self._last_before(blinks)
            start_s, end_s = self.places.time_s[row], self.places.end_s[row]
            inside = (start_s <= blinks.time_s) & (blinks.time_s <= end_s)
            reason[~inside | (self.places.tag[row] != blinks.tag)] = _OUTSIDE
        elif self.form == "seq":
            row, found = self._by_seq(blinks, reporter)
            reason[~found] = _NO_SEQ
        reason[blinks.tag == MISSING] = _NO_TAG
        position_m = self.places.position_m[row] if position_m is None else position_m
        position_m[reason != MATCHED] = np.nan
        return Matches(position_m, reason, row)

    def _last_before(self, blinks: Epochs) -> Ints:
        # Complex numbers sort by their real part first, so one search serves both columns.
        known = self.places.tag + 1j * self.places.time_s
        when = blinks.tag + 1j * (np.nan_to_num(blinks.time_s) + _SAME_TIME_S)
        return np.asarray(np.maximum(np.searchsorted(known, when, "right") - 1, 0))

    def interpolate(self, blinks: Epochs) -> tuple[Floats, Ints, Ints]:
        places, before = self.places, self._last_before(blinks)
        after = np.minimum(before + 1, len(places.tag) - 1)
        since_s = blinks.time_s - places.time_s[before]
        gap_s = places.time_s[after] - places.time_s[before]
        own = places.tag[before] == blinks.tag
        exact = own & (np.abs(since_s) <= _SAME_TIME_S)
        between = own & (places.tag[after] == blinks.tag) & (since_s > 0) & (gap_s > 0)
        share = np.where(between & ~exact, since_s / np.where(between, gap_s, 1), 0)[:, None]
        start_m, end_m = places.position_m[before], places.position_m[after]
        position_m = np.where(share > 0, start_m + share * (end_m - start_m), start_m)
        in_gap = gap_s > self.max_gap_s + _SAME_TIME_S
        reason = np.select([exact, ~between, in_gap], [MATCHED, _OUTSIDE, _GAP], MATCHED)
        return position_m, before, reason

    def _by_seq(self, blinks: Epochs, reporter: Reporter) -> tuple[Ints, Bools]:
        places = self.places
        key, known = blink_key(blinks.tag, blinks.seq), blink_key(places.tag, places.seq)
        wanted = blinks.tag != MISSING
        period_s = min(
            _period_s(key[wanted], blinks.time_s[wanted]), _period_s(known, places.time_s)
        )
        modulus = 1 << int(max(places.seq.max(), blinks.seq.max())).bit_length()
        spans_s = [(times.min(), times.max()) for times in (places.time_s, blinks.time_s)]
        if max(spans_s[0][0] - spans_s[1][1], spans_s[1][0] - spans_s[0][1]) < _SAME_CLOCK_S:
            # Two short files can each hold a number once, and still be a wrap apart.
            lap_s = max(modulus, _SHORTEST_LAP) * _period_s(places.tag, places.time_s)
            row, apart_s = nearest(key, blinks.time_s, known, places.time_s)
            found = apart_s < min(period_s, lap_s) / 2
            if found.any() and (usual_s := np.median(apart_s[found])) > MAX_LAG_S:
                reporter.warn(
                    "truth_time",
                    f"Rows and their truth in {self.file} are {usual_s:.1f} s apart, so sequence "
                    "numbers may be matched across a wrap. Give --time-offset.",
                )
            return row, found
        if period_s == np.inf:
            row, apart_s = nearest(key, np.zeros(len(key)), known, np.zeros(len(known)))
            return row, apart_s == 0
        reporter.warn(
            "seq_by_order",
            f"Sequence numbers repeat and {self.file} has no time on the same scale, so they "
            "are matched in order, taking both to begin at about the same number.",
        )
        first = places.seq[changes(places.tag)]
        laps = (_unwrapped(n.tag, n.seq, n.time_s, first, modulus) for n in (blinks, places))
        row, apart = nearest(blinks.tag, next(laps), places.tag, next(laps))
        return row, apart == 0


def tag_codes(file: str, tags: list[str], names: list[str], tag: Ints, reporter: Reporter) -> Ints:
    """Translate codes of `names` into a truth's `tags`, with MISSING for those that it lacks."""
    if names == [ONLY_TAG] and len(tags) == 1 and tags != names:
        reporter.warn(
            "read_as", f'{file}: read its one tag, "{tags[0]}", as the one that is measured.'
        )
    elif tags:
        known, twins = {name: code for code, name in enumerate(tags)}, respelled(names, tags)
        report_respelled("the tags", file, twins, reporter)
        return np.array([known.get(twins.get(name, name), MISSING) for name in names], int)[tag]
    if len(present := np.unique(tag)) > 1:
        raise OwrError(
            f"{file} names no tag, so it holds one track, but there are tags "
            f"{listing(names[code] for code in present)}. Choose one with --tag."
        )
    return np.zeros(len(tag), dtype=int)


def contrast(tags: list[str], span: Span, true_tags: list[str], true_span: Span) -> str:
    """Set the blinks' tags and times beside the truth's, to show why few match."""
    text = (
        f"The rows have tags {listing(tags)} and {span}; the truth has tags "
        f"{listing(true_tags)} and {true_span}."
    )
    if true_tags and not set(tags) & set(true_tags):
        remedy = ", or give --column truth.tag=" if len(tags) == len(true_tags) == 1 else ""
        return f"{text}{look_alikes(tags, true_tags)} Spell the tags alike in both{remedy}."
    return text


def _period_s(key: Ints, time_s: Floats) -> float:
    """Return how soon a sequence number usually recurs: infinite if none does."""
    order = order_by(key, time_s)
    gaps_s = np.diff(time_s[order])[~changes(key[order])[1:]]
    gaps_s = gaps_s[gaps_s != 0]  # a row written twice
    return float(np.median(np.nan_to_num(gaps_s))) if len(gaps_s) else np.inf


def _unwrapped(tag: Ints, seq: Ints, time_s: Floats, first: Ints, modulus: int) -> Floats:
    """Count sequence numbers on from each tag's `first`, through their wraps."""
    order = order_by(tag + 1, np.nan_to_num(time_s))
    new = changes(tag[order])
    step = seq[order] - np.where(new, first[tag[order]], np.roll(seq[order], 1))
    back = np.where(new, modulus // 2, modulus // _LATE_PARTS)
    step = (step + back) % modulus - back
    total, counted_on = np.cumsum(step), np.empty(len(seq))
    counted_on[order] = total - (total - step)[new][group_numbers(new)]
    return counted_on
