"""Choose among the explanations of a recording, and keep those that fit nearly as well."""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.estimation.error_model import BLOCKED_SHARE
from owrcli.estimation.fixes.choice import TIE
from owrcli.estimation.fixes.space import FLOOR_LEVEL_M
from owrcli.estimation.site import hypotheses
from owrcli.estimation.site.fit import converged, sharpened
from owrcli.estimation.site.hypotheses import Explanation
from owrcli.estimation.site.posterior import SiteFit

# Every mistake leaves errors that last, or anchors whose delays differ. Under the first of these
# sizes none is sought. Under the second, no swap or unit is, since those leave metres.
_LASTING_M = (0.04, 0.2)
_DELAY_M = (0.15, 0.4)
# Mistakes are added one at a time, up to this many.
MOST_MISTAKES = 3


@dataclass(frozen=True)
class Verdict:
    """The best explanation with its final fit, and its rivals with their probabilities."""

    best: Explanation
    fit: SiteFit
    rivals: list[tuple[Explanation, float]]
    side_ties: bool


def _cost(explanation: Explanation) -> float:
    return explanation.cost


def _trouble(site_fit: SiteFit) -> int:
    """Return 0 for a healthy fit, 1 if it leaves mild errors, and 2 if it leaves gross ones."""
    kept = 1.0 * ~site_fit.model.blocked[site_fit.seen.tags.anchor]
    square_m2 = kept @ site_fit.residual_m**2 / max(kept.sum(), 1)
    lasting_m = [np.sqrt(site_fit.lasting_share(kept) * square_m2)]
    if len(site_fit.excess_m):  # a link is off by the errors of two anchors
        long_m = np.quantile(site_fit.excess_m, 1 - BLOCKED_SHARE)  # the rest may be reflections
        lasting_m += [-site_fit.excess_m.min() / 2, long_m / 2]
    model = site_fit.model
    delay_m = (site_fit.state.delay_m - model.delays.mean_m)[: model.columns.anchors]
    apart_m = np.abs(delay_m - np.median(delay_m)).max()
    # Measurements in another unit have their errors in it.
    unit_m = max(1 + site_fit.state.scale, 1)
    by_errors = np.searchsorted(_LASTING_M, max(lasting_m) / unit_m)
    return int(max(by_errors, np.searchsorted(_DELAY_M, apart_m / unit_m)))


def _alternatives(base: Explanation) -> list[Explanation]:
    if (trouble := _trouble(base.fit)) == 0:
        return []
    found = list(hypotheses.with_one_anchor_wrong(base))
    if not (base.fit.model.scale_sigma or base.fit.model.scale_is_known):
        found.append(hypotheses.with_scale(base))
    if trouble == 2:
        found += [hypotheses.with_large_delays(base), *hypotheses.with_a_swap(base)]
        found += [] if base.mistakes else [hypotheses.in_another_unit(base)]
    # Any survey fits somewhat better when it is shrunk, so another unit must fit well.
    plausible = (abs(one.fit.state.scale) < hypotheses.MOST_SCALE for one in found)
    return [one for one, ok in zip(found, plausible, strict=True) if ok or _trouble(one.fit) < 2]


def _chosen(tried: list[Explanation], plain: Explanation) -> Explanation:
    """A further mistake is assumed only if it wins clearly."""
    plain = min((one for one in tried if one.mistakes == plain.mistakes), key=_cost)
    best = min(tried, key=_cost)
    return best if best.cost < plain.cost - TIE else plain


def _searched(first: SiteFit) -> tuple[Explanation, list[Explanation]]:
    """Return the best explanation, and all that were tried."""
    best = Explanation(first)
    tried = [best]
    for _ in range(MOST_MISTAKES):
        tried += _alternatives(before := best)
        if (best := _chosen(tried, before)).mistakes != before.mistakes:
            tried.append(hypotheses.from_the_places_of(before, best))
            best = _chosen(tried, before)
        if best.cost > before.cost - TIE:
            break
    return best, tried


def gross_scale(first: SiteFit) -> float:
    """Return the scale if another unit clearly explains a fit, and else 0."""
    if _trouble(first) < 2:
        return 0.0
    other = hypotheses.in_another_unit(Explanation(first))
    return other.fit.state.scale * (other.cost < first.cost - TIE and _trouble(other.fit) < 2)


def _is_buried(explanation: Explanation) -> bool:
    """A side is open only where z counts from the floor, so tags are not far under z = 0."""
    return bool(np.median(explanation.fit.state.epochs_m[2]) < -FLOOR_LEVEL_M)


def _sided(one: Explanation) -> tuple[Explanation, Explanation | None]:
    """Return the explanation on its better side of the anchors' plane, and the other if they tie.

    They tie if neither wins, or if the tags may as well have been on both.
    """
    best, other = sorted([one, hypotheses.on_the_other_side(one)], key=_cost)
    if _is_buried(best) != _is_buried(other):
        return (other if _is_buried(best) else best), None
    either = -2 * (np.logaddexp(-best.fit.epoch_cost / 2, -other.fit.epoch_cost / 2) + np.log(0.5))
    margin = min(other.cost - best.cost, best.fit.state.share @ (either - best.fit.epoch_cost))
    if margin >= TIE:
        return best, None
    return one, other if best is one else best  # a tie is always solved on one side, to be steady


def explain(first: SiteFit) -> Verdict:
    """`first` is the fit that assumes no mistake."""
    best, tried = _searched(first)
    tied, mirror = [one for one in tried if one is not best and one.cost < best.cost + TIE], None
    if first.model.space.side_is_open and len(first.residual_m):
        best, mirror = _sided(best)
    final, judged = sharpened(best.fit), best
    if tied and final.state.lasting < 1:
        # Errors that are seen not to last are better evidence, and may settle the tie.
        judged, *tied = (_counted(one, final.state.lasting) for one in (best, *tied))
    rivals = [(one, one.cost - judged.cost) for one in tied if one.cost < judged.cost + TIE]
    rivals += [(mirror, mirror.cost - best.cost)] if mirror else []
    cost = np.array([0, *(more for _, more in rivals)])
    chance = np.exp((cost.min() - cost) / 2)
    chances = zip(rivals, (chance / chance.sum())[1:].tolist(), strict=True)
    return Verdict(best, final, [(one, own) for (one, _), own in chances], mirror is not None)


def _counted(explanation: Explanation, lasting: float) -> Explanation:
    state = replace(explanation.fit.state, lasting=lasting)
    return replace(explanation, fit=converged(explanation.fit.seen, state))
