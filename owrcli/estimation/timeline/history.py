"""Cut a recording where its site changed, and fit each stretch as the site then was.

An era lasts from one move of an anchor to the next. The longest is fitted first, as a recording of
its own. Each other one is then fitted as another visit to that site would be, with only the anchors
that have changed set loose. A rough spell within an era keeps its delays, and has its own errors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from owrcli.common.arrays import Floats
from owrcli.common.reporter import Reporter
from owrcli.errors import OwrError
from owrcli.estimation.calibration.saved import SavedCalibration
from owrcli.estimation.calibration.settle import SiteEstimate, settle_site, with_own_errors
from owrcli.estimation.calibration.site_calibration import fit_site_model
from owrcli.estimation.calibration.timing import timing_delays_m
from owrcli.estimation.site.explain import MOST_MISTAKES
from owrcli.estimation.site.hypotheses import Mistake
from owrcli.estimation.site.model import Site
from owrcli.estimation.site.snooping import LEAST_MISTAKE_M
from owrcli.estimation.timeline.hearing import Loss, find_losses
from owrcli.estimation.timeline.moves import Move, find_moves
from owrcli.estimation.timeline.noise import Spell, find_noisy_anchors, find_rough_spells, noisiest
from owrcli.estimation.timeline.proposals import SHORTEST_S
from owrcli.estimation.timeline.sample_fixes import SampleFixes
from owrcli.estimation.timeline.table import Timeline, read_timeline
from owrcli.formats.anchors import Anchors
from owrcli.recording.measurements.differences import StoredDifferences
from owrcli.recording.measurements.model import Measurements

# A site that is rough more often than this is fitted as rough throughout.
_MOST_ROUGH_SPELLS = 4

Span = tuple[float, float]


@dataclass(frozen=True)
class _Visit:
    """A span of the recording, and what is known of its site before that is fitted."""

    span_s: Span
    survey: Anchors
    saved: SavedCalibration | None
    known: Sequence[Mistake]
    most_mistakes: int

    def fit(self, whole: SiteEstimate, max_sigma_m: float | None, jobs: int | None) -> SiteEstimate:
        """Fit this span of the whole recording."""
        calibration = fit_site_model(
            whole.measurements.between(*self.span_s, jobs),
            whole.site_calibration.calibration.radio,
            whole.model.space.resurveyed(self.survey),
            self.saved,
            None,
            Reporter(),  # the fit of the whole has made its remarks
            self.known,
            self.most_mistakes,
        )
        return settle_site(calibration, max_sigma_m)


@dataclass(frozen=True)
class Stretch:
    """A time in which the site stayed as it was. The first and the last have an infinite end."""

    start_s: float
    end_s: float
    site: SiteEstimate


@dataclass(frozen=True, kw_only=True)
class SiteHistory:
    """What became of a site during a recording."""

    whole: SiteEstimate  # fitted as if nothing had changed
    span_s: Span
    # Both are in order of time. There is just one of each, of `whole`, if nothing did change.
    eras: list[Stretch]  # from one move to the next
    stretches: list[Stretch]  # the eras, cut again at the rough spells
    moves: list[Move]
    losses: list[Loss]
    spells: list[Spell]

    @classmethod
    def unchanged(cls, whole: SiteEstimate, span_s: Span = (0.0, 0.0)) -> "SiteHistory":
        eras = [Stretch(-np.inf, np.inf, whole)]
        return cls(
            whole=whole, span_s=span_s, eras=eras, stretches=eras, moves=[], losses=[], spells=[]
        )

    @property
    def main(self) -> SiteEstimate:
        """The site of the longest era, in which mistakes were sought."""
        spans_s = [(era.start_s, era.end_s) for era in self.eras]
        return self.eras[_longest(spans_s, self.span_s)].site

    @property
    def last(self) -> SiteEstimate:
        """The site as it was at the end."""
        return self.eras[-1].site


@dataclass(frozen=True)
class Change:
    """One anchor in the eras on either side of its move."""

    old_m: Floats
    new_m: Floats
    later_m: float  # by how much more than the other anchors' its delay grew

    @classmethod
    def of(cls, move: Move, eras: list[Stretch]) -> "Change":
        (before,) = (era.site for era in eras if era.end_s == round(move.time_s))
        (after,) = (era.site for era in eras if era.start_s == round(move.time_s))
        grown_m = _delays_m(after) - _delays_m(before)
        return cls(
            old_m=before.measurements.anchors.position_m[move.anchor],
            new_m=after.measurements.anchors.position_m[move.anchor],
            later_m=float(grown_m[move.anchor] - np.median(grown_m)),
        )


def _delays_m(site: SiteEstimate) -> Floats:
    timed_by_m = timing_delays_m(site.site_calibration.calibration, site.measurements.anchors.ids)
    return timed_by_m + site.model.corrections.bias_m


def follow_site(
    whole: SiteEstimate, timeline: Timeline, max_sigma_m: float | None, jobs: int | None
) -> SiteHistory:
    """Find what became of each anchor and when, and fit the site anew wherever it changed."""
    if len(timeline.start_s) == 0:
        return SiteHistory.unchanged(whole)
    history = SiteHistory.unchanged(whole, timeline.span_s)
    fixes = SampleFixes.of([(timeline.instants, whole.model)])
    if whole.measurements.sync != "paper":  # which mends nothing, and is as noisy as its clocks
        moves = find_moves(fixes, whole) or _hidden_moves(whole, max_sigma_m, jobs)
        eras = _eras(whole, moves, timeline.span_s, max_sigma_m, jobs)
        real = [move for move in moves if len(eras) == 1 or _is_borne_out(move, eras)]
        if len(real) < len(moves):
            moves = real
            eras = _eras(whole, moves, timeline.span_s, max_sigma_m, jobs)
        if len(eras) > 1:  # what the moves did to the residuals is no noise
            fixes = SampleFixes.of([_sample_of(era.site, jobs) for era in eras])
        rough = find_rough_spells(fixes.rows)
        if len(rough) > _MOST_ROUGH_SPELLS:
            rough = []
        noisy = find_noisy_anchors(fixes.rows, timeline)
        if isinstance(whole.measurements, StoredDifferences) and whole.measurements.one_at_a_time:
            noisy = noisiest(noisy)  # a chain of pairs passes one anchor's noise on to the next
        history = replace(
            history,
            eras=eras,
            stretches=[part for era in eras for part in _parts(era, rough, timeline.span_s, jobs)],
            moves=moves,
            spells=[*noisy, *rough],
        )
    losses = find_losses(timeline, fixes, history.main.model)
    never_listening = whole.measurements.reference_tags
    return replace(history, losses=[one for one in losses if one.anchor not in never_listening])


def _hidden_moves(whole: SiteEstimate, max_sigma_m: float | None, jobs: int | None) -> list[Move]:
    """Search again on the site as it was surveyed, if the fit of the whole found several mistakes.

    They may all be symptoms of one move, and have bent the site so far as to hide it.
    """
    first = whole.site_calibration
    if len(first.verdict.best.mistakes) < 2:
        return []
    visit = _Visit((-np.inf, np.inf), first.given, first.saved, known=(), most_mistakes=0)
    try:
        as_surveyed = visit.fit(whole, max_sigma_m, jobs)
    except OwrError:  # it cannot be fitted without those mistakes
        return []
    return find_moves(SampleFixes.of([_sample_of(as_surveyed, jobs)]), as_surveyed)


def _is_borne_out(move: Move, eras: list[Stretch]) -> bool:
    """Return whether the eras' own fits, which have the links too, differ as a move would."""
    change = Change.of(move, eras)
    return bool(np.linalg.norm([*(change.new_m - change.old_m), change.later_m]) >= LEAST_MISTAKE_M)


def _sample_of(site: SiteEstimate, jobs: int | None) -> tuple[Measurements, Site]:
    """Sample an era afresh, since its stamps are timed by its own clocks."""
    return read_timeline(site.measurements, jobs, Reporter()).instants, site.model


def _eras(
    whole: SiteEstimate,
    moves: list[Move],
    within_s: Span,
    max_sigma_m: float | None,
    jobs: int | None,
) -> list[Stretch]:
    """Return an era between each two moves; or just one, if any of those cannot be fitted."""
    first = whole.site_calibration

    def fit_other(span_s: Span) -> SiteEstimate:
        """A doubt that the main era leaves holds in the others too."""
        site = _later_visit(moves, span_s, main_s, main).fit(whole, max_sigma_m, jobs)
        model = replace(site.model, rivals=site.model.rivals or main.model.rivals)
        return replace(site, model=model)

    unchanged = [Stretch(-np.inf, np.inf, whole)]
    if not moves:
        return unchanged
    spans_s = list(pairwise([-np.inf, *(float(round(move.time_s)) for move in moves), np.inf]))
    main_s = spans_s[_longest(spans_s, within_s)]
    known = _known_mistakes(moves, main_s, None)
    visit = _Visit(main_s, first.given, first.saved, known, MOST_MISTAKES)
    try:
        main = visit.fit(whole, max_sigma_m, jobs)
        return [Stretch(*one_s, main if one_s == main_s else fit_other(one_s)) for one_s in spans_s]
    except OwrError:  # an era has too few frames for its clocks
        return unchanged


def _parts(era: Stretch, rough: list[Spell], within_s: Span, jobs: int | None) -> list[Stretch]:
    """Cut an era at the ends of the rough spells, and judge each part's errors on their own."""
    first_s, last_s = np.clip([era.start_s, era.end_s], *within_s)
    edges_s = {float(round(edge_s)) for spell in rough for edge_s in (spell.start_s, spell.end_s)}
    cuts_s = [first_s]
    for edge_s in sorted(edges_s):
        if cuts_s[-1] + SHORTEST_S <= edge_s <= last_s - SHORTEST_S:
            cuts_s.append(edge_s)
    if len(cuts_s) == 1:
        return [era]
    source = era.site.measurements
    return [
        Stretch(*span_s, with_own_errors(era.site, source.between(*span_s, jobs)))
        for span_s in pairwise([era.start_s, *cuts_s[1:], era.end_s])
    ]


def _longest(spans_s: list[Span], within_s: Span) -> int:
    return int(np.ptp(np.clip(spans_s, *within_s), axis=1).argmax())


def _later_visit(moves: list[Move], span_s: Span, main_s: Span, main: SiteEstimate) -> _Visit:
    """Return what the main era tells of another. Anchors that changed start at their entry."""
    calibration = main.site_calibration
    mended = main.measurements.anchors
    changed = [move.anchor for move in _moves_between(moves, span_s, main_s)]
    position_m = mended.position_m.copy()
    position_m[changed] = calibration.given.position_m[changed]
    sigma_m = mended.survey_sigma_m
    if sigma_m is not None:
        sigma_m = np.where(np.isin(np.arange(len(sigma_m)), changed), 0.0, sigma_m)
    blocked = [
        mistake
        for mistake in calibration.verdict.best.mistakes
        if mistake.kind == "blocked" and mistake.anchors[0] not in changed
    ]
    return _Visit(
        span_s=span_s,
        survey=replace(mended, position_m=position_m, survey_sigma_m=sigma_m),
        saved=SavedCalibration(calibration.calibration, "the rest of the recording"),
        known=[*blocked, *_known_mistakes(moves, span_s, main_s)],
        most_mistakes=0,
    )


def _moves_between(moves: list[Move], one_s: Span, other_s: Span) -> list[Move]:
    """Return the changes that lie between two eras."""
    start_s = min(one_s[1], other_s[1])
    end_s = max(one_s[0], other_s[0])
    return [move for move in moves if start_s <= round(move.time_s) <= end_s]


def _known_mistakes(moves: list[Move], span_s: Span, main_s: Span | None) -> list[Mistake]:
    """Return what to set loose in an era: the main one, or else another.

    An anchor's place is loose while it is away from its entry. Its delay is loose then too, or
    whenever it differs from the main era's, which is its prior.
    """
    relevant = moves if main_s is None else _moves_between(moves, span_s, main_s)
    mistakes = []
    for anchor in sorted({move.anchor for move in relevant}):
        own = [move for move in moves if move.anchor == anchor]
        earlier = [move for move in own if round(move.time_s) <= span_s[0]]
        is_away = earlier[-1].was_as_surveyed if earlier else not own[0].was_as_surveyed
        causes = {move.cause for move in own}
        is_misplaced = is_away and causes != {"late"}
        is_late = (is_away or main_s is not None) and causes != {"misplaced"}
        if is_misplaced:
            at_first_m = np.zeros(3) if own[0].was_as_surveyed else -own[0].move_m
            move_m = sum((move.move_m for move in earlier), at_first_m)
            mistakes.append(
                Mistake("suspect" if is_late else "misplaced", (anchor,), tuple(move_m))
            )
        elif is_late:
            mistakes.append(Mistake("late", (anchor,)))
    return mistakes
