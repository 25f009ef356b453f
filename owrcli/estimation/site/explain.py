"""Choose among the explanations of a recording, and keep those that fit nearly as well."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import Bools, Floats, group_mean
from owrcli.common.robust import NOISE_SIGMAS
from owrcli.estimation.error_model import BLOCKED_SHARE
from owrcli.estimation.fixes.choice import TIE
from owrcli.estimation.site import hypotheses
from owrcli.estimation.site.fit import converge, first_fit, sharpen
from owrcli.estimation.site.hypotheses import MOST_SCALE, Explanation, Mistake
from owrcli.estimation.site.observations import shared_places
from owrcli.estimation.site.posterior import SiteFit
from owrcli.estimation.site.snooping import (
    ACCUSING_MARGIN,
    LEAST_MISTAKE_M,
    Accusation,
    AnchorTests,
    snoop,
)
from owrcli.estimation.site.start import rough_delays_m
from owrcli.recording.clocks.levels import BOARDS_DIFFER_M

# A fit has failed if it leaves errors that last, or anchors whose delays differ, beyond these.
_GROSS_LASTING_M = 0.2
_GROSS_DELAY_M = 0.4
# Delays of any size fit a tag that stays in one place, so it takes more places than this.
_PLACES_TO_SHOW_CABLES = 3
# Mistakes are added one at a time, up to this many.
MOST_MISTAKES = 3
# If more anchors than this tie for the blame, or half of them do, none is set loose.
_MOST_SET_LOOSE = 2
# A drift is beyond doubt from this much evidence, if each half of the walk comes by this share of
# the other's places.
_SURE_DRIFT = 18.0
_REVISITED_SHARE = 0.15
# A suspicion that is less likely than this is within what 95% bounds may miss.
_LEAST_DOUBT = 0.05
# Mending the wrong anchor doubles the damage, and a large mistake strains a linear test. So once
# a mistake is mended, the odds that chose it count only by this power.
_TRUST_AFTER_MENDING = 0.5
# An anchor is unchecked if a mistake this large would not show. A linear test says little beyond.
_MOST_DETECTABLE_M = 2.0


@dataclass(frozen=True)
class Verdict:
    """The best explanation with its final fit, and its rivals with their probabilities."""

    best: Explanation
    fit: SiteFit
    rivals: list[tuple[Explanation, float]]
    side_ties: bool  # the tags may be on either side of the anchors' plane
    side_is_shown: bool = False  # the tags' measurements fit one side clearly better
    # The anchors' tests before each mistake of `best` was adopted, and after the last.
    rounds: Sequence[AnchorTests] = ()

    @property
    def tests(self) -> AnchorTests | None:
        """The tests for a mistake beyond those of the best explanation."""
        return self.rounds[-1] if self.rounds else None

    @property
    def detectable_m(self) -> Floats | None:
        """Each anchor's least mistake that would show, on the floor and in height.

        It is infinite where the anchor is unchecked. One that was mended is judged as before.
        """
        if not self.rounds:
            return None
        blamed = _blamed(self.best)[:, None]
        size_m = np.where(blamed, self.rounds[0].detectable_m, self.rounds[-1].detectable_m)
        return np.where(size_m < _MOST_DETECTABLE_M, size_m, np.inf)

    @property
    def doubt_m2(self) -> Floats:
        """Each anchor's expected squared error, from the chance that the tests misled.

        An anchor that was let pass may be wrong, and one that was mended may have been right.
        """
        blamed = _blamed(self.best)
        doubt_m2 = np.zeros(len(blamed))
        for tests in self.rounds:
            if tests is self.tests:
                chance = np.where(blamed, 0.0, tests.probability())
            else:
                probability = tests.probability(_TRUST_AFTER_MENDING)
                chance = np.where(blamed, 1 - probability, probability)
            for anchor in np.flatnonzero(chance > _LEAST_DOUBT).tolist():
                delay_m, *move_m = tests.offset_m[anchor]
                error_m = self.fit.range_change_m(anchor, np.array(move_m), delay_m)
                doubt_m2[anchor] = max(doubt_m2[anchor], chance[anchor] * error_m**2)
        return doubt_m2


def explain(first: Explanation, most_mistakes: int = MOST_MISTAKES) -> Verdict:
    """Search for mistakes, beyond any that the first explanation assumes."""
    best, tried, rounds = _search(first, most_mistakes)
    tied = [one for one in tried if one is not best and one.cost < best.cost + TIE]
    mirror = None
    side_is_shown = False
    if first.fit.model.space.side_is_open and len(first.fit.residual_m):
        best, mirror, side_is_shown = _choose_side(best)
    final = sharpen(best.fit)

    best_cost = best.cost
    if tied and final.state.lasting < 1:
        # Errors that are seen not to last are better evidence, and may settle the tie.
        best_cost = _with_lasting(best, final.state.lasting).cost
        tied = [_with_lasting(one, final.state.lasting) for one in tied]
    rivals = [one for one in tied if one.cost < best_cost + TIE]
    extra_costs = [one.cost - best_cost for one in rivals]
    if mirror is not None:
        rivals.append(mirror)
        extra_costs.append(mirror.cost - best.cost)
    return Verdict(
        best=best,
        fit=final,
        rivals=list(zip(rivals, _probabilities(extra_costs), strict=True)),
        side_ties=mirror is not None,
        side_is_shown=side_is_shown,
        rounds=rounds,
    )


def gross_scale(first: SiteFit) -> float:
    """Return the scale if another unit clearly explains a fit, and else 0."""
    if not _has_failed(first):
        return 0.0
    other = hypotheses.in_another_unit(Explanation(first))
    wins_clearly = other.cost < first.cost - TIE
    if wins_clearly and not _has_failed(other.fit):
        return other.fit.state.scale
    return 0.0


def with_cables(first: SiteFit) -> SiteFit:
    """Fit a cabled site again with cables of any length, and keep that if most of them differ.

    A fit that starts without such delays finds no tag's place, and blames single anchors.
    """
    seen = first.seen
    model = replace(first.model, delays=first.model.delays.with_cables(first.model.columns.anchors))
    again = first_fit(seen, model, rough_delays_m(seen, model))
    delay_m = again.state.delay_m[: model.columns.anchors]
    most_differ = np.median(np.abs(delay_m - np.median(delay_m))) > BOARDS_DIFFER_M
    is_needed = _has_failed(first) or again.state.share.sum() > _PLACES_TO_SHOW_CABLES
    if most_differ and is_needed and _lasting_error_m(again) <= _GROSS_LASTING_M:
        return again
    return first


def _cost(explanation: Explanation) -> float:
    return explanation.cost


def _search(
    first: Explanation, most_mistakes: int
) -> tuple[Explanation, list[Explanation], list[AnchorTests]]:
    """Add mistakes while one wins clearly.

    Returns the best explanation, all that were tried, and the tests of each best on the way.
    """
    best = first
    tried = [best]
    rounds = [snoop(best.fit)]
    for _ in range(most_mistakes):
        before = best
        tests = rounds[-1]
        drift = hypotheses.drift_evidence(before.fit)
        current = (
            _as_at_another_height(before, tests)
            or _as_drifting(before, drift)
            or _as_accused(before, tests)
            or before
        )
        if current is not before:
            tried.append(current)
        if drift > TIE and Mistake("drift") not in current.mistakes:
            tried.append(hypotheses.with_drift(before))
        tried += _alternatives(before, current, tests)
        best = _choose(tried, current)
        if best.mistakes != current.mistakes:
            tried.append(hypotheses.from_the_places_of(before, best))
            best = _choose(tried, current)
        if best.mistakes == before.mistakes and best.cost > before.cost - TIE:
            break
        newest = best.mistakes[-1].kind if best.mistakes else None
        # What these tests suspected was a symptom, if anything but their accusation has won.
        if best is not current or newest in ("drift", "height"):
            rounds.pop()
        rounds.append(snoop(best.fit))
    return best, tried, rounds


def _blamed(explanation: Explanation) -> Bools:
    """Mark the anchors that an explanation takes to be blocked, late or misplaced."""
    model = explanation.fit.model
    return np.asarray(model.blocked | model.late | model.position_sigma_m.any(axis=1))


def accused(
    explanation: Explanation, tests: AnchorTests, margin: float = ACCUSING_MARGIN
) -> Accusation | None:
    """Return the anchors that the tests accuse, of those that the explanation takes to be sound.

    What is left of a mistake that was mended can frame a neighbour, so a second must win clearly.
    """
    blamed = _blamed(explanation)
    return tests.accusation(~blamed, TIE if blamed.any() else margin)


def _as_accused(base: Explanation, tests: AnchorTests) -> Explanation | None:
    """Fit the mistake that the anchors' tests single out, if they do."""
    accusation = accused(base, tests)
    if accusation is None:
        return None
    count = len(accusation.anchors)
    if count > _MOST_SET_LOOSE or 2 * count >= len(tests.late):
        return None
    mended = hypotheses.with_small_mistake(base, Mistake(accusation.cause, accusation.anchors))
    # Precise links may yet hold an anchor where the tags' errors would have moved it.
    before = base.fit.state
    after = mended.fit.state
    moved_m = np.linalg.norm(after.position_m - before.position_m, axis=1)
    sizes_m = [np.hypot(moved_m[n], after.lateness_m(n)) for n in accusation.anchors]
    if np.linalg.norm(sizes_m) < LEAST_MISTAKE_M:
        return None
    return _as_winner(mended, base)


def _as_at_another_height(base: Explanation, tests: AnchorTests) -> Explanation | None:
    """Fit the tags at the height that the tests show, if that fits clearly better."""
    if not tests.blame_the_height or Mistake("height") in base.mistakes:
        return None
    # The tests are linear, so a second round of them mends what the first left.
    left_m = snoop(hypotheses.at_another_height(base, tests.rise_m).fit).rise_m
    raised = hypotheses.at_another_height(base, tests.rise_m + left_m)
    return _as_winner(raised, base) if raised.fit.cost < base.fit.cost - TIE else None


def _as_drifting(base: Explanation, evidence: float) -> Explanation | None:
    """Fit a drift that is beyond doubt. Only tags that come back tell time from place."""
    if evidence < _SURE_DRIFT:
        return None
    time_s = base.fit.seen.tags.epochs.time_s
    is_early = time_s < np.median(time_s)
    place_m = base.fit.state.epochs_m[:3]
    if shared_places(place_m[:, is_early], place_m[:, ~is_early]) < _REVISITED_SHARE:
        return None
    return _as_winner(hypotheses.with_drift(base), base)


def _as_winner(chosen: Explanation, base: Explanation) -> Explanation:
    """Let a test's choice count as a clear win, which another explanation must then beat.

    The tests weigh small mistakes better than a fit's cost does, which counts each place once and
    allows for no error of an ordinary survey.
    """
    return replace(chosen, prior_cost=min(chosen.prior_cost, base.cost - TIE - chosen.fit.cost))


def _choose(tried: list[Explanation], current: Explanation) -> Explanation:
    """Return the cheapest explanation if it wins clearly, or else keep the current mistakes.

    A scale accuses no anchor, so it need only beat an explanation that has failed.
    """
    unchanged = min((one for one in tried if one.mistakes == current.mistakes), key=_cost)
    cheapest = min(tried, key=_cost)
    adds_a_scale = cheapest.mistakes == (*current.mistakes, Mistake("scale"))
    if adds_a_scale and _shows_a_scale(cheapest.fit) and _has_failed(unchanged.fit):
        return cheapest
    return cheapest if cheapest.cost < unchanged.cost - TIE else unchanged


def _shows_a_scale(site_fit: SiteFit) -> bool:
    """Return whether a fit's scale is beyond its noise. If not, it won by its start alone."""
    variance = site_fit.covariance_of(np.array([site_fit.model.columns.scale])).item()
    return bool(site_fit.state.scale**2 > NOISE_SIGMAS**2 * variance)


def _alternatives(base: Explanation, current: Explanation, tests: AnchorTests) -> list[Explanation]:
    """Fit each further mistake that no quick test rules out. `current` is the one to beat."""
    model = base.fit.model
    has_failed = _has_failed(base.fit)  # then so may the tests have, which are linear
    suspects = tests.uncleared & (has_failed | _has_signs(base.fit, tests))
    alternatives = list(hypotheses.with_one_anchor_wrong(base, suspects))
    if has_failed or tests.uncleared.any():  # a swap puts two anchors in wrong places
        alternatives += hypotheses.with_a_swap(base)
    if model.scale_sigma == 0 and not model.scale_is_known and (tests.scale_is_open or has_failed):
        alternatives.append(hypotheses.with_scale(base))
    if has_failed:
        alternatives.append(hypotheses.with_large_delays(base))
        # Differences from a small area fit a survey of any size, so a unit is the last resort.
        if not base.mistakes and _has_failed(min([current, *alternatives], key=_cost).fit):
            alternatives.append(hypotheses.in_another_unit(base))
    return [one for one in alternatives if _is_plausible(one)]


def _has_signs(site_fit: SiteFit, tests: AnchorTests) -> Bools:
    """Mark the anchors that show any sign of a mistake: in the tests, or in errors beyond those.

    Where nothing is to spare, no test clears an anchor, but nothing speaks against it either.
    """
    anchor = site_fit.seen.tags.anchor
    error_m = group_mean(anchor, np.abs(site_fit.residual_m), len(tests.late))
    return np.asarray(np.isfinite(tests.log_odds) | (error_m > LEAST_MISTAKE_M))


def _is_plausible(explanation: Explanation) -> bool:
    """Return whether the fit bears out its last mistake."""
    site_fit = explanation.fit
    if explanation.mistakes and explanation.mistakes[-1].kind == "blocked":
        (anchor,) = explanation.mistakes[-1].anchors
        late_m = site_fit.residual_m[site_fit.seen.tags.anchor == anchor]
        return len(late_m) > 0 and bool(np.median(late_m) > LEAST_MISTAKE_M)
    if abs(site_fit.state.scale) >= MOST_SCALE:
        # Any survey fits somewhat better when it is shrunk, so another unit must fit well.
        return not _has_failed(site_fit)
    return Mistake("unit") not in explanation.mistakes  # no unit is so nearly a metre


def _has_failed(site_fit: SiteFit) -> bool:
    # Measurements in another unit have their errors in it.
    stretch = max(1 + site_fit.state.scale, 1)
    lasting_m = _lasting_error_m(site_fit) / stretch
    delay_m = _oddest_delay_m(site_fit) / stretch
    return lasting_m > _GROSS_LASTING_M or delay_m > _GROSS_DELAY_M


def _lasting_error_m(site_fit: SiteFit) -> float:
    """Return the size of the lasting errors: the tags' or the links', whichever is larger."""
    weight = np.where(site_fit.model.blocked[site_fit.seen.tags.anchor], 0.0, 1.0)
    mean_square_m2 = weight @ site_fit.residual_m**2 / max(weight.sum(), 1)
    of_tags_m = np.sqrt(site_fit.lasting_share(weight) * mean_square_m2)
    if len(site_fit.excess_m) == 0:
        return float(of_tags_m)
    short_m = -site_fit.excess_m.min()
    long_m = np.quantile(site_fit.excess_m, 1 - BLOCKED_SHARE)  # the rest may be reflections
    # A link is off by the errors of two anchors.
    return float(max(of_tags_m, short_m / 2, long_m / 2))


def _oddest_delay_m(site_fit: SiteFit) -> float:
    """Return how far from the median the anchors' delays go, beyond what their prior expects."""
    model = site_fit.model
    delay_m = (site_fit.state.delay_m - model.delays.mean_m)[: model.columns.anchors]
    return float(np.abs(delay_m - np.median(delay_m)).max())


def _choose_side(given: Explanation) -> tuple[Explanation, Explanation | None, bool]:
    """Return the explanation on its better side of the anchors' plane, and the other if they tie.

    They tie if neither wins, or if the tags may as well have been on both. The last result says
    whether the side won by its fit, and not just because no tag can be on the other.
    """
    mirror = hypotheses.on_the_other_side(given)
    better, worse = sorted([given, mirror], key=_cost)
    # The cost of each epoch, if it is on either side with even odds.
    log_sum = np.logaddexp(-better.fit.epoch_cost / 2, -worse.fit.epoch_cost / 2)
    either_cost = -2 * (log_sum + np.log(0.5))
    lead_over_both = better.fit.state.share @ (either_cost - better.fit.epoch_cost)
    wins = bool(min(worse.cost - better.cost, lead_over_both) >= TIE)

    if _is_ruled_out(better) and not _is_ruled_out(worse):
        return worse, None, False
    if wins or (_is_ruled_out(worse) and not _is_ruled_out(better)):
        return better, None, wins
    return given, mirror, False  # a tie is always solved on the same side, to be steady


def _is_ruled_out(explanation: Explanation) -> bool:
    space = explanation.fit.model.space
    place_m = explanation.fit.state.epochs_m[:3] - space.origin_m[:, None]
    return bool(space.is_ruled_out(place_m).mean() > 0.5)


def _with_lasting(explanation: Explanation, lasting: float) -> Explanation:
    """Fit an explanation again, with this share of its errors' variance taken to last."""
    state = replace(explanation.fit.state, lasting=lasting)
    return replace(explanation, fit=converge(explanation.fit.seen, state))


def _probabilities(extra_costs: list[float]) -> list[float]:
    """Return each rival's probability, given how much more each costs than the best explanation."""
    cost = np.array([0, *extra_costs])
    odds = np.exp((cost.min() - cost) / 2)
    probabilities: list[float] = (odds / odds.sum())[1:].tolist()
    return probabilities
