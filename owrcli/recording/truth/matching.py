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

# A truth gives one place for each tag, or places by time, by sequence number, or from start to end.
Form = Literal["still", "track", "seq", "stops"]

# Why a blink has no truth. The first is for those that have.
REASONS = ("matched", "tag_not_in_truth", "outside_truth", "gap_in_truth", "seq_not_in_truth")
MATCHED = REASONS.index("matched")
_NO_TAG = REASONS.index("tag_not_in_truth")
_OUTSIDE = REASONS.index("outside_truth")
_GAP = REASONS.index("gap_in_truth")
_NO_SEQ = REASONS.index("seq_not_in_truth")

# Times are written to the microsecond.
_SAME_TIME_S = 2e-6
# Spans of time closer than this are on one clock.
_SAME_CLOCK_S = 86_400.0
# Sequence numbers are taken to count at least this far before they wrap.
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

    def shifted(self, by_s: float) -> "Span":
        return Span(self.start_s + by_s, self.end_s + by_s)

    def overlaps(self, other: "Span") -> bool:
        return max(self.start_s, other.start_s) <= min(self.end_s, other.end_s)

    def __str__(self) -> str:
        return f"times {self.start_s:.3f} to {self.end_s:.3f} s" if self else "no times"


@dataclass(frozen=True)
class Places:
    """The rows of a truth, sorted by tag and time.

    A stop lasts from `time_s` to `end_s`. z is NaN where it is not given.
    """

    tag: Ints
    seq: Ints
    time_s: Floats
    end_s: Floats
    position_m: Floats
    yaw_rad: Floats  # of the body's x axis, or NaN
    name: Ints  # of a stop: a code of its file's `stop_names`, or MISSING


@dataclass(frozen=True)
class Matches:
    """For each blink: its true position and yaw (or NaN), a code of `REASONS`, and its row."""

    position_m: Floats
    yaw_rad: Floats
    reason: Ints
    row: Ints


@dataclass(frozen=True)
class Truth:
    """Some tags' true positions, in memory. `tags` is empty for a file that names none."""

    file: str
    form: Form
    tags: list[str]
    places: Places
    max_gap_s: float  # the longest gap that a track is interpolated over

    def codes(self, names: list[str], tag: Ints, reporter: Reporter) -> Ints:
        """Translate codes of `names` into this truth's, with MISSING for tags that it lacks."""
        return tag_codes(self.file, self.tags, names, tag, reporter)

    @property
    def span(self) -> Span:
        return Span.of(self.places.time_s) | Span.of(self.places.end_s)

    def match(self, blinks: Epochs, reporter: Reporter) -> Matches:
        """Return the truth of each blink. `blinks.tag` must hold this truth's codes."""
        only_times_can_match = (
            self.form == "seq"
            and (blinks.seq == MISSING).all()
            and not np.isnan(self.places.time_s).any()
        )
        if self.form == "track" or only_times_can_match:
            matches = self._match_by_time(blinks)
        elif self.form == "stops":
            matches = self._match_by_stop(blinks)
        elif self.form == "seq":
            matches = self._match_by_seq(blinks, reporter)
        else:
            matches = self._match_by_tag(blinks)
        matches.reason[blinks.tag == MISSING] = _NO_TAG
        matches.position_m[matches.reason != MATCHED] = np.nan
        return matches

    def _at_rows(self, row: Ints, reason: Ints) -> Matches:
        return Matches(self.places.position_m[row], self.places.yaw_rad[row], reason, row)

    def _last_before(self, blinks: Epochs) -> Ints:
        """Return the last row that is not after each blink. It may be of another tag."""
        # Complex numbers sort by their real part first, so one search serves both columns.
        known = self.places.tag + 1j * self.places.time_s
        when = blinks.tag + 1j * (np.nan_to_num(blinks.time_s) + _SAME_TIME_S)
        return np.asarray(np.maximum(np.searchsorted(known, when, "right") - 1, 0))

    def _match_by_tag(self, blinks: Epochs) -> Matches:
        """Give each blink its tag's one place. A tag whose attitude is unusable has lost that."""
        row = np.searchsorted(self.places.tag, blinks.tag).clip(max=len(self.places.tag) - 1)
        return self._at_rows(row, np.where(self.places.tag[row] == blinks.tag, MATCHED, _NO_TAG))

    def _match_by_time(self, blinks: Epochs) -> Matches:
        """Interpolate linearly between the rows before and after each blink."""
        places = self.places
        before = self._last_before(blinks)
        after = np.minimum(before + 1, len(places.tag) - 1)
        since_s = blinks.time_s - places.time_s[before]
        gap_s = places.time_s[after] - places.time_s[before]
        own_before = places.tag[before] == blinks.tag
        own_after = places.tag[after] == blinks.tag
        exact = own_before & (np.abs(since_s) <= _SAME_TIME_S)
        between = own_before & own_after & (since_s > 0) & (gap_s > 0)

        share = np.divide(since_s, gap_s, out=np.zeros(len(blinks)), where=between & ~exact)
        turn_rad = (places.yaw_rad[after] - places.yaw_rad[before] + np.pi) % (2 * np.pi) - np.pi
        yaw_rad = places.yaw_rad[before] + np.where(share > 0, share * turn_rad, 0)
        share = share[:, None]
        start_m = places.position_m[before]
        end_m = places.position_m[after]
        position_m = np.where(share > 0, start_m + share * (end_m - start_m), start_m)
        in_gap = gap_s > self.max_gap_s + _SAME_TIME_S
        reason = np.select([exact, ~between, in_gap], [MATCHED, _OUTSIDE, _GAP], MATCHED)
        return Matches(position_m=position_m, yaw_rad=yaw_rad, reason=reason, row=before)

    def _match_by_stop(self, blinks: Epochs) -> Matches:
        places = self.places
        row = self._last_before(blinks)
        own = places.tag[row] == blinks.tag
        during = (places.time_s[row] <= blinks.time_s) & (blinks.time_s <= places.end_s[row])
        return self._at_rows(row, np.where(own & during, MATCHED, _OUTSIDE))

    def _match_by_seq(self, blinks: Epochs, reporter: Reporter) -> Matches:
        """Match sequence numbers. Where those recur, the time chooses, or else the order."""
        places = self.places
        key = blink_key(blinks.tag, blinks.seq)
        true_key = blink_key(places.tag, places.seq)
        wanted = blinks.tag != MISSING
        period_s = min(
            _period_s(key[wanted], blinks.time_s[wanted]), _period_s(true_key, places.time_s)
        )
        modulus = 1 << int(max(places.seq.max(), blinks.seq.max())).bit_length()

        if _on_one_clock(places.time_s, blinks.time_s):
            # Two short files can each hold a number once, and still be a wrap apart.
            lap_s = max(modulus, _SHORTEST_LAP) * _period_s(places.tag, places.time_s)
            row, apart_s = nearest(key, blinks.time_s, true_key, places.time_s)
            found = apart_s < min(period_s, lap_s) / 2
            self._warn_if_far_apart(apart_s[found], reporter)
        elif period_s == np.inf:  # no number recurs
            row, apart = nearest(key, np.zeros(len(key)), true_key, np.zeros(len(true_key)))
            found = apart == 0
        else:
            row, found = self._rows_in_order(blinks, modulus, reporter)
        return self._at_rows(row, np.where(found, MATCHED, _NO_SEQ))

    def _warn_if_far_apart(self, apart_s: Floats, reporter: Reporter) -> None:
        """Warn if blinks and the rows that they were matched to differ by more than a lag."""
        if len(apart_s) == 0:
            return
        usual_s = np.median(apart_s)
        if usual_s > MAX_LAG_S:
            reporter.warn(
                "truth_time",
                f"Rows and their truth in {self.file} are {usual_s:.1f} s apart, so sequence "
                "numbers may be matched across a wrap. Give --time-offset.",
            )

    def _rows_in_order(
        self, blinks: Epochs, modulus: int, reporter: Reporter
    ) -> tuple[Ints, Bools]:
        """Return each blink's row and whether it has one, by counting both through their wraps."""
        reporter.warn(
            "seq_by_order",
            f"Sequence numbers repeat and {self.file} has no time on the same scale, so they "
            "are matched in order, taking both to begin at about the same number.",
        )
        places = self.places
        first_seq = places.seq[changes(places.tag)]
        count = _unwrapped(blinks.tag, blinks.seq, blinks.time_s, first_seq, modulus)
        true_count = _unwrapped(places.tag, places.seq, places.time_s, first_seq, modulus)
        row, apart = nearest(blinks.tag, count, places.tag, true_count)
        return row, apart == 0


def tag_codes(file: str, tags: list[str], names: list[str], tag: Ints, reporter: Reporter) -> Ints:
    """Translate codes of `names` into a truth's `tags`, with MISSING for those that it lacks."""
    only_truth_names_it = names == [ONLY_TAG] and len(tags) == 1 and tags != names
    if only_truth_names_it:
        reporter.warn(
            "read_as", f'{file}: read its one tag, "{tags[0]}", as the one that is measured.'
        )
    elif tags:
        known_as = respelled(names, tags)
        report_respelled("the tags", file, known_as, reporter)
        code_of = {name: code for code, name in enumerate(tags)}
        codes = [code_of.get(known_as.get(name, name), MISSING) for name in names]
        return np.array(codes, dtype=int)[tag]
    present = np.unique(tag)
    if len(present) > 1:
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


def _on_one_clock(one_s: Floats, other_s: Floats) -> bool:
    """Return whether two sets of times are complete, and their spans overlap or are close."""
    gap_s = np.maximum(one_s.min() - other_s.max(), other_s.min() - one_s.max())
    return bool(gap_s < _SAME_CLOCK_S)


def _period_s(key: Ints, time_s: Floats) -> float:
    """Return how soon a key usually recurs: infinite if none does. An unknown gap counts as 0."""
    order = order_by(key, time_s)
    gaps_s = np.diff(time_s[order])[~changes(key[order])[1:]]
    gaps_s = gaps_s[gaps_s != 0]  # a row written twice
    return float(np.median(np.nan_to_num(gaps_s))) if len(gaps_s) else np.inf


def _unwrapped(tag: Ints, seq: Ints, time_s: Floats, first_seq: Ints, modulus: int) -> Floats:
    """Count sequence numbers on from each tag's entry in `first_seq`, through their wraps."""
    order = order_by(tag + 1, np.nan_to_num(time_s))  # since MISSING is -1
    tag = tag[order]
    seq = seq[order]
    begins_tag = changes(tag)
    step = seq - np.where(begins_tag, first_seq[tag], np.roll(seq, 1))
    # A tag may start on either side of `first_seq`. After that, only a late row steps back.
    most_back = np.where(begins_tag, modulus // 2, modulus // _LATE_PARTS)
    step = (step + most_back) % modulus - most_back

    total = np.cumsum(step)
    total_before_tag = (total - step)[begins_tag]
    count = np.empty(len(seq))
    count[order] = total - total_before_tag[group_numbers(begins_tag)]
    return count
