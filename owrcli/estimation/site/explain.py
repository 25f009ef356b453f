"""Choose among the explanations of a recording, and keep those that fit nearly as well."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from owrcli.estimation.error_model import BLOCKED_SHARE
from owrcli.estimation.fixes.choice import TIE
from owrcli.estimation.site import hypotheses
from owrcli.estimation.site.fit import converge, sharpen
from owrcli.estimation.site.hypotheses import MOST_SCALE, Explanation
from owrcli.estimation.site.posterior import SiteFit

# Every mistake leaves errors that last, or anchors whose delays differ. Up to these sizes of the
# two, none is sought.
_MILD_LASTING_M = 0.04
_MILD_DELAY_M = 0.15
# Up to these, no swap or unit is sought, since those leave metres.
_GROSS_LASTING_M = 0.2
_GROSS_DELAY_M = 0.4
# Mistakes are added one at a time, up to this many.
MOST_MISTAKES = 3
# A side of the anchors' plane is open only where z counts from the floor, so tags are not this far
# under z = 0.
_UNDERGROUND_M = 1.0


@dataclass(frozen=True)
class Verdict:
    """The best explanation with its final fit, and its rivals with their probabilities."""

    best: Explanation
    fit: SiteFit
    rivals: list[tuple[Explanation, float]]
    side_ties: bool  # the tags may be on either side of the anchors' plane


class _Trouble(IntEnum):
    """How large the errors are that a fit leaves."""

    NONE = 0
    MILD = 1
    GROSS = 2


def explain(first: SiteFit) -> Verdict:
    """Search for mistakes, starting from the fit that assumes none."""
    best, tried = _search(first)
    tied = [one for one in tried if one is not best and one.cost < best.cost + TIE]
    mirror = None
    if first.model.space.side_is_open and len(first.residual_m):
        best, mirror = _choose_side(best)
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
    )


def gross_scale(first: SiteFit) -> float:
    """Return the scale if another unit clearly explains a fit, and else 0."""
    if _trouble(first) < _Trouble.GROSS:
        return 0.0
    other = hypotheses.in_another_unit(Explanation(first))
    wins_clearly = other.cost < first.cost - TIE
    if wins_clearly and _trouble(other.fit) < _Trouble.GROSS:
        return other.fit.state.scale
    return 0.0


def _cost(explanation: Explanation) -> float:
    return explanation.cost


def _search(first: SiteFit) -> tuple[Explanation, list[Explanation]]:
    """Add mistakes while one wins clearly. Return the best explanation, and all that were tried."""
    best = Explanation(first)
    tried = [best]
    for _ in range(MOST_MISTAKES):
        before = best
        tried += _alternatives(before)
        best = _choose(tried, before)
        if best.mistakes != before.mistakes:
            tried.append(hypotheses.from_the_places_of(before, best))
            best = _choose(tried, before)
        if best.cost > before.cost - TIE:
            break
    return best, tried


def _choose(tried: list[Explanation], current: Explanation) -> Explanation:
    """Return the cheapest explanation if it wins clearly, or else keep the current mistakes."""
    unchanged = min((one for one in tried if one.mistakes == current.mistakes), key=_cost)
    cheapest = min(tried, key=_cost)
    return cheapest if cheapest.cost < unchanged.cost - TIE else unchanged


def _alternatives(base: Explanation) -> list[Explanation]:
    """Fit each further mistake that could have left errors as large as those of `base`."""
    trouble = _trouble(base.fit)
    if trouble == _Trouble.NONE:
        return []
    model = base.fit.model
    alternatives = list(hypotheses.with_one_anchor_wrong(base))
    if model.scale_sigma == 0 and not model.scale_is_known:
        alternatives.append(hypotheses.with_scale(base))
    if trouble == _Trouble.GROSS:
        alternatives.append(hypotheses.with_large_delays(base))
        alternatives.extend(hypotheses.with_a_swap(base))
        if not base.mistakes:
            alternatives.append(hypotheses.in_another_unit(base))
    return [one for one in alternatives if _is_plausible(one.fit)]


def _is_plausible(site_fit: SiteFit) -> bool:
    """Any survey fits somewhat better when it is shrunk, so another unit must fit well."""
    return abs(site_fit.state.scale) < MOST_SCALE or _trouble(site_fit) < _Trouble.GROSS


def _trouble(site_fit: SiteFit) -> _Trouble:
    # Measurements in another unit have their errors in it.
    stretch = max(1 + site_fit.state.scale, 1)
    lasting_m = _lasting_error_m(site_fit) / stretch
    delay_m = _oddest_delay_m(site_fit) / stretch
    if lasting_m <= _MILD_LASTING_M and delay_m <= _MILD_DELAY_M:
        return _Trouble.NONE
    if lasting_m <= _GROSS_LASTING_M and delay_m <= _GROSS_DELAY_M:
        return _Trouble.MILD
    return _Trouble.GROSS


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


def _choose_side(given: Explanation) -> tuple[Explanation, Explanation | None]:
    """Return the explanation on its better side of the anchors' plane, and the other if they tie.

    They tie if neither wins, or if the tags may as well have been on both.
    """
    mirror = hypotheses.on_the_other_side(given)
    better, worse = sorted([given, mirror], key=_cost)
    if _is_underground(better) != _is_underground(worse):
        return (worse if _is_underground(better) else better), None

    # The cost of each epoch, if it is on either side with even odds.
    log_sum = np.logaddexp(-better.fit.epoch_cost / 2, -worse.fit.epoch_cost / 2)
    either_cost = -2 * (log_sum + np.log(0.5))
    lead_over_both = better.fit.state.share @ (either_cost - better.fit.epoch_cost)
    if min(worse.cost - better.cost, lead_over_both) >= TIE:
        return better, None
    return given, mirror  # a tie is always solved on the same side, to be steady


def _is_underground(explanation: Explanation) -> bool:
    return bool(np.median(explanation.fit.state.epochs_m[2]) < -_UNDERGROUND_M)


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
