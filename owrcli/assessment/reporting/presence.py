"""One tag's time: when it was known to be there, and whether it then had a position.

Each row stands for the time up to the next, unless that is a gap by the tag's own rate. Then it
stands for one usual step, and the rest is a silence. Sleep while the tag is still is no gap.
"""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints, concatenate, take
from owrcli.common.intervals import Intervals
from owrcli.estimation.fixes.neighbours import longest_step_s
from owrcli.formats.arrow import MISSING
from owrcli.recording.truth.matching import Places

# A tag with only one row is taken to report this often.
LONE_STEP_S = 1.0
# A tag has stayed where it was if it is within this of there.
_STILL_M = 0.5
# It moves about if all but this share of its rows at either edge span twice that.
_EDGE_SHARE = 0.05
# Silences are a rhythm if there are this many, and half are within this share of their median.
_FEWEST_BEATS = 3
_BEAT_SHARE = 0.1
# A tag that is awake for under this share of its rhythm reports in bursts.
_BURST_SHARE = 0.1
# Sequence numbers have at least 8 bits. A sleeping tag uses none, and this many may be lost.
_SEQ_MODULUS = 256
_MOST_LOST = 2
# A truth and a recording are started and stopped by hand, so one may outlast the other by this
# long, or by this share of it if that is less.
_OVERHANG_S = 5.0
_OVERHANG_SHARE = 0.1


@dataclass(frozen=True)
class Reports:
    """Rows that each stand for an instant of a tag: its fixes, its blinks or its rounds."""

    tag: Ints
    seq: Ints
    time_s: Floats
    placed: Bools
    place_m: Floats  # x and y; NaN where they are not known


@dataclass(frozen=True)
class Whereabouts:
    """What the truth says of one tag, on the clock of its rows."""

    places: Places
    covered: Intervals
    are_stops: bool

    def at(self, time_s: Floats) -> Floats:
        """Return x and y at those times, or NaN where the truth does not cover one."""
        row = np.searchsorted(self.places.time_s, time_s, "right") - 1
        interval = np.searchsorted(self.covered.start_s, time_s, "right") - 1
        is_covered = (interval >= 0) & (time_s <= self.covered.end_s[interval])
        return np.where(is_covered[:, None], self.places.position_m[row, :2], np.nan)

    def stays_near(self, place_m: Floats, start_s: float, end_s: float) -> bool:
        """Return whether nothing in the truth puts the tag elsewhere between those times."""
        places = self.places
        first = np.searchsorted(places.end_s if self.are_stops else places.time_s, start_s)
        end = np.searchsorted(places.time_s, end_s)
        true_m = places.position_m[first:end, :2]
        if self.are_stops:
            return bool((np.linalg.norm(true_m - place_m, axis=1) <= _STILL_M).all())
        # A track need not be in the rows' frame, so only its own motion counts.
        return len(true_m) == 0 or bool(np.ptp(true_m, axis=0).max() <= _STILL_M)


@dataclass(frozen=True)
class Pieces(Intervals):
    """The time that counts, cut wherever the tag gains or loses its position."""

    placed: Bools
    heard: Bools

    def inside(self, others: Intervals) -> "Pieces":
        pieces, own = self.within(others)
        return Pieces(pieces.start_s, pieces.end_s, self.placed[own], self.heard[own])


@dataclass(frozen=True)
class Presence:
    """One tag's time, and the figures of its own rate."""

    pieces: Pieces
    usual_s: float  # between its rows
    longest_s: float  # that is no gap
    sleeps: bool


def presence_of(rows: Reports, truth: Whereabouts | None) -> Presence:
    """Account for a tag's time. It must have rows, in order of time."""
    time_s = rows.time_s
    step_s = np.diff(time_s)
    usual_s = _usual_step_s(time_s)
    longest_s = float(longest_step_s(usual_s))
    is_asleep = _sleeps(rows, step_s > longest_s, truth)
    is_gap = np.append((step_s > longest_s) & ~is_asleep, True)
    until_s = np.where(is_gap, time_s + usual_s, np.append(time_s[1:], 0))
    heard = Pieces(time_s, until_s, rows.placed, np.ones(len(time_s), dtype=bool))

    silences = Intervals(until_s[is_gap][:-1], time_s[1:][is_gap[:-1]])
    parts = [heard, _unheard(silences)]
    if truth:
        parts[1] = parts[1].inside(_covered_or_beyond(truth.covered))
        parts += _ends(rows, truth, usual_s, longest_s)
    pieces = concatenate(parts)
    pieces = take(pieces, np.argsort(pieces.start_s, kind="stable"))
    if truth and truth.are_stops:  # what a tag does between them is no part of the test
        pieces = pieces.inside(truth.covered)
    return Presence(pieces, usual_s, longest_s, sleeps=bool(is_asleep.any()))


def absence(covered: Intervals) -> Presence:
    """Account for the time of a tag that has no row, though the truth covers it."""
    return Presence(_unheard(covered), LONE_STEP_S, float(longest_step_s(LONE_STEP_S)), False)


def _unheard(silences: Intervals) -> Pieces:
    never = np.zeros(len(silences.start_s), dtype=bool)
    return Pieces(silences.start_s, silences.end_s, placed=never, heard=never)


def _usual_step_s(time_s: Floats) -> float:
    """Return the median step between a tag's rows, or between its bursts if it reports in those."""
    step_s = np.diff(time_s)
    if not (step_s > 0).any():
        return LONE_STEP_S
    usual_s = float(np.median(step_s[step_s > 0]))
    silent_s = step_s[step_s > longest_step_s(usual_s)]
    is_mostly_silent = silent_s.sum() > (1 - _BURST_SHARE) * step_s.sum()
    return float(np.median(silent_s)) if is_mostly_silent and _is_rhythm(silent_s) else usual_s


def _is_rhythm(silent_s: Floats) -> bool:
    if len(silent_s) < _FEWEST_BEATS:
        return False
    return bool(np.median(np.abs(silent_s / np.median(silent_s) - 1)) <= _BEAT_SHARE)


def _moves_about(rows: Reports) -> bool:
    place_m = rows.place_m[~np.isnan(rows.place_m[:, 0])]
    if len(place_m) == 0:
        return False
    low_m, high_m = np.quantile(place_m, [_EDGE_SHARE, 1 - _EDGE_SHARE], axis=0)
    return bool(np.linalg.norm(high_m - low_m) > 2 * _STILL_M)


def _sleeps(rows: Reports, is_long: Bools, truth: Whereabouts | None) -> Bools:
    """Mark the long steps through which the tag stayed where it was, and sent nothing.

    Its sequence numbers show the last. Without them, it must keep a rhythm, or else be a tag that
    moves at other times. One that was put on a mark is not taken to sleep for that reason alone.
    """
    is_still = is_long & (np.linalg.norm(np.diff(rows.place_m, axis=0), axis=1) <= _STILL_M)
    if not is_still.any():
        return np.asarray(is_still)
    is_on_marks = truth is not None and truth.are_stops
    may_sleep = _is_rhythm(np.diff(rows.time_s)[is_still])
    may_sleep = may_sleep or (_moves_about(rows) and not is_on_marks)
    has_seq = (rows.seq[:-1] != MISSING) & (rows.seq[1:] != MISSING)
    sent_nothing = (np.diff(rows.seq) - 1) % _SEQ_MODULUS <= _MOST_LOST
    is_asleep = is_still & np.where(has_seq, sent_nothing, may_sleep)
    if truth:
        for row in np.flatnonzero(is_asleep):
            is_asleep[row] = truth.stays_near(rows.place_m[row], *rows.time_s[row : row + 2])
    return np.asarray(is_asleep)


def _covered_or_beyond(covered: Intervals) -> Intervals:
    """Return all time but the truth's own gaps, in which the tag may have been away."""
    start_s = covered.start_s.copy()
    end_s = covered.end_s.copy()
    start_s[0] = -np.inf
    end_s[-1] = np.inf
    return Intervals(start_s, end_s)


def _ends(rows: Reports, truth: Whereabouts, usual_s: float, longest_s: float) -> list[Pieces]:
    """Return the time that the truth covers before the tag's first row, and after its last."""
    covered = truth.covered
    if not truth.are_stops:
        overhang_s = min(_OVERHANG_S, _OVERHANG_SHARE * covered.lengths_s.sum())
        longest_s = max(longest_s, overhang_s)
    before = Intervals.one(covered.start_s[0], rows.time_s[0])
    after = Intervals.one(rows.time_s[-1] + usual_s, covered.end_s[-1])
    ends = []
    for silence, row in ((before, 0), (after, -1)):
        if silence.lengths_s[0] <= longest_s:
            continue
        pieces = _unheard(silence).inside(covered)
        is_still = truth.stays_near(rows.place_m[row], silence.start_s[0], silence.end_s[0])
        if is_still and not truth.are_stops and _moves_about(rows):  # and so is taken to sleep
            pieces = replace(pieces, placed=~pieces.placed, heard=~pieces.heard)
        ends.append(pieces)
    return ends
