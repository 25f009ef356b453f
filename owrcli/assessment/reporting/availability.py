"""Availability: the share of the tags' time in which they had a position."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from owrcli.assessment.reporting.document import Outage
from owrcli.assessment.reporting.points import Matcher
from owrcli.assessment.reporting.presence import (
    LONE_STEP_S,
    Pieces,
    Presence,
    Reports,
    Whereabouts,
    absence,
    presence_of,
)
from owrcli.common.arrays import Floats, Ints, concatenate, split_by, take
from owrcli.common.intervals import Intervals
from owrcli.formats.selection import Period
from owrcli.recording.truth.matching import Span

# A tag has stopped if the recording goes on without it for this share of its length, though no
# less than the first of these times is enough, and the second always is.
_STOPPED_SHARE = 0.1
_STOPPED_S = (5.0, 60.0)
# Pictures show a tag's silences by at most this many of the rows that it would have had.
_MOST_UNHEARD = 400


@dataclass(frozen=True)
class Scope:
    """The part of a recording that is reported on."""

    tags: Sequence[str] = ()  # none stands for all
    period: Period = field(default_factory=Period)
    recorded: Span = field(default_factory=Span)  # all of it, if more is known than the rows show


@dataclass(frozen=True)
class Unheard:
    """Instants at which a tag was there and had no row. Each stands for so many `rows`."""

    time_s: Floats
    place_m: Floats  # x and y by the truth, or NaN
    rows: Floats

    @classmethod
    def none(cls) -> "Unheard":
        return cls(np.zeros(0), np.zeros((0, 2)), np.zeros(0))


@dataclass(frozen=True)
class TagTime:
    """What became of one tag's time."""

    present_s: float
    placed_s: float
    heard: Span = field(default_factory=Span)  # its first and last rows
    outages: Sequence[Outage] = ()
    stops: bool = False  # it is not heard again, though the recording or its truth goes on
    starts_late: bool = False

    @property
    def availability(self) -> float | None:
        return float(self.placed_s / self.present_s) if self.present_s > 0 else None


@dataclass(frozen=True)
class Availability:
    """The time of all the tags of a run. Where rows have no times, each counts as one step."""

    by_tag: dict[str, TagTime]
    by_stop: dict[tuple[str, float], float]  # by its tag, and its start on the rows' clock
    unheard: Unheard
    span: Span  # of the recording, as far as it is in the period
    period: Period
    zero_s: float  # when the recording began

    @property
    def present_s(self) -> float:
        return float(sum(tag.present_s for tag in self.by_tag.values()))

    @property
    def placed_s(self) -> float:
        return float(sum(tag.placed_s for tag in self.by_tag.values()))


def measure_availability(
    parts: Iterable[Reports],
    tags: list[str],
    span: Span,
    matcher: Matcher,
    offset_s: float,
    scope: Scope,
) -> Availability:
    """Account for each tag's time. Each part holds whole tags, and `span` is that of all rows."""
    tally = _Tally(span, matcher, offset_s, scope)
    for part in parts:
        for rows in split_by(part.tag):
            tag = part.tag[rows[0]]
            tally.add(tags[tag], take(part, rows), matcher.truth_tag[tag])
    for name, truth_tag in _absent_tags(matcher, scope):
        tally.add_absent(name, truth_tag)
    unheard = concatenate(tally.unheard)
    return Availability(
        by_tag=tally.by_tag,
        by_stop=tally.by_stop,
        unheard=unheard,
        span=tally.span,
        period=scope.period,
        zero_s=(span | scope.recorded).start_s,
    )


def _absent_tags(matcher: Matcher, scope: Scope) -> Iterator[tuple[str, int]]:
    """Yield the truth's tags that have no row, unless it shares none or tags were chosen."""
    if matcher.truth and not scope.tags and (matcher.truth_tag >= 0).any():
        present = set(matcher.truth_tag.tolist())
        yield from ((name, n) for n, name in enumerate(matcher.truth.tags) if n not in present)


class _Tally:
    """Collects the tags' times, one tag after another."""

    def __init__(self, rows: Span, matcher: Matcher, offset_s: float, scope: Scope) -> None:
        self._offset_s = offset_s
        self._period = Intervals.one(scope.period.start_s, scope.period.end_s)
        whole = rows | scope.recorded
        self.span = Span(
            max(whole.start_s, scope.period.start_s), min(whole.end_s, scope.period.end_s)
        )
        # A truth that is on another clock says nothing of when the tags were there.
        truth = matcher.truth
        shares_clock = truth is not None and truth.span.overlaps(whole.shifted(offset_s))
        self._truth = truth if shares_clock else None
        self.by_tag: dict[str, TagTime] = {}
        self.by_stop: dict[tuple[str, float], float] = {}
        self.unheard = [Unheard.none()]

    def add(self, name: str, rows: Reports, truth_tag: int) -> None:
        untimed = rows.placed[np.isnan(rows.time_s)]
        rows = take(rows, np.argsort(rows.time_s, kind="stable")[: len(rows.tag) - len(untimed)])
        if len(rows.tag) == 0:
            self.by_tag[name] = TagTime(len(untimed) * LONE_STEP_S, untimed.sum() * LONE_STEP_S)
            return
        truth = self._whereabouts(truth_tag)
        presence = presence_of(rows, truth)
        heard = Span.of(rows.time_s)
        time = self._account(name, presence, truth, rows.time_s[rows.placed])
        stops, starts_late = self._is_cut_short(heard, presence, truth)
        self.by_tag[name] = replace(
            time,
            present_s=time.present_s + len(untimed) * presence.usual_s,
            placed_s=time.placed_s + untimed.sum() * presence.usual_s,
            heard=heard,
            stops=stops,
            starts_late=starts_late,
        )

    def add_absent(self, name: str, truth_tag: int) -> None:
        truth = self._whereabouts(truth_tag)
        if truth:
            time = self._account(name, absence(truth.covered), truth, np.zeros(0))
            if time.present_s > 0:
                self.by_tag[name] = replace(time, outages=())

    def _whereabouts(self, truth_tag: int) -> Whereabouts | None:
        if self._truth is None or truth_tag < 0:
            return None
        places = self._truth.of_tag(truth_tag)
        places = take(places, ~np.isnan(places.time_s))
        if len(places.tag) == 0:
            return None
        places = replace(
            places, time_s=places.time_s - self._offset_s, end_s=places.end_s - self._offset_s
        )
        if self._truth.form == "stops":
            return Whereabouts(places, Intervals(places.time_s, places.end_s), are_stops=True)
        covered = Intervals(places.time_s, places.time_s).joined(self._truth.max_gap_s)
        return Whereabouts(places, covered, are_stops=False)

    def _account(
        self, name: str, presence: Presence, truth: Whereabouts | None, placed_at_s: Floats
    ) -> TagTime:
        pieces = presence.pieces.inside(self._period)
        lost = take(pieces, ~pieces.placed)
        if truth and truth.are_stops:
            pieces, lost = self._at_stops(name, pieces, truth.covered, placed_at_s)
        self._keep_unheard(take(pieces, ~pieces.heard), presence.usual_s, truth)
        return TagTime(
            present_s=float(pieces.lengths_s.sum()),
            placed_s=float(pieces.lengths_s[pieces.placed].sum()),
            outages=_outages(name, lost, presence),
        )

    def _at_stops(
        self, name: str, pieces: Pieces, stops: Intervals, placed_at_s: Floats
    ) -> tuple[Pieces, Pieces]:
        """Note each stop's share. Return the pieces, and those lost at stops that have a position.

        A stop with no position of its own has none of the time, however slow its tag is.
        """
        first = np.searchsorted(placed_at_s, stops.start_s, "left")
        is_missed = np.searchsorted(placed_at_s, stops.end_s, "right") == first
        missed = absence(take(stops, is_missed)).pieces.inside(self._period)
        unplaced = take(pieces, pieces.heard & ~pieces.placed).inside(take(stops, is_missed))
        if len(unplaced.start_s):  # they were heard there, which the rows themselves show
            missed = replace(
                missed, heard=np.isin(_stop_of(missed, stops), _stop_of(unplaced, stops))
            )
        reached = pieces.inside(take(stops, ~is_missed))
        pieces = concatenate([reached, missed])
        stop = _stop_of(pieces, stops)
        present_s = np.bincount(stop, pieces.lengths_s, len(is_missed))
        placed_s = np.bincount(stop, pieces.lengths_s * pieces.placed, len(is_missed))
        for n in np.flatnonzero(present_s):
            self.by_stop[name, stops.start_s[n]] = float(placed_s[n] / present_s[n])
        return pieces, take(reached, ~reached.placed)

    def _keep_unheard(self, silences: Pieces, usual_s: float, truth: Whereabouts | None) -> None:
        rows = silences.lengths_s.sum() / usual_s
        if rows == 0:
            return
        time_s = silences.spread(min(int(np.ceil(rows)), _MOST_UNHEARD))
        place_m = truth.at(time_s) if truth else np.full((len(time_s), 2), np.nan)
        self.unheard.append(Unheard(time_s, place_m, np.full(len(time_s), rows / len(time_s))))

    def _is_cut_short(
        self, heard: Span, presence: Presence, truth: Whereabouts | None
    ) -> tuple[bool, bool]:
        """Return whether a tag stops before the end, and whether it starts after the beginning."""
        share_s = _STOPPED_SHARE * (self.span.end_s - self.span.start_s)
        least_s = max(float(np.clip(share_s, *_STOPPED_S)), presence.longest_s)
        starts_late = heard.start_s - self.span.start_s > least_s
        if truth and truth.are_stops:  # each of which is judged by itself
            return False, starts_late
        if truth and truth.covered.end_s[-1] >= heard.end_s - presence.longest_s:
            pieces = presence.pieces.inside(self._period)
            stops = not pieces.heard[-1:].all() and pieces.start_s[-1] > heard.end_s
            return bool(stops), starts_late
        return self.span.end_s - heard.end_s > least_s and not presence.sleeps, starts_late


def _outages(name: str, lost: Pieces, presence: Presence) -> list[Outage]:
    """Join the pieces with no position, and keep the spells that would be gaps between rows."""
    spells = lost.joined(presence.usual_s / 2)
    spells = take(spells, spells.lengths_s > presence.longest_s - presence.usual_s)
    heard, spell = spells.within(take(lost, lost.heard))
    heard_s = np.bincount(spell, heard.lengths_s, len(spells.start_s))
    was_heard = heard_s > spells.lengths_s / 2
    columns = (spells.start_s.tolist(), spells.end_s.tolist(), was_heard.tolist())
    return [Outage(name, *figures) for figures in zip(*columns, strict=True)]


def _stop_of(pieces: Intervals, stops: Intervals) -> Ints:
    return np.asarray(np.searchsorted(stops.start_s, pieces.start_s, "right") - 1)
