"""The mistakes that could explain a recording which does not fit its survey.

Each is a model of its own, fitted in the same way. Its cost is -2 log of its prior probability
times its evidence, so all are compared on one scale. Each function here takes a `base` explanation,
and returns what it becomes under one more assumption.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import comb
from typing import Literal

import numpy as np

from owrcli.common.arrays import Bools, Floats, group_mean, spread_evenly
from owrcli.common.robust import LOW_QUANTILE
from owrcli.estimation.error_model import BLOCKED_SHARE
from owrcli.estimation.site.equations import link_equations, tag_residuals_m
from owrcli.estimation.site.fit import fit
from owrcli.estimation.site.loose import LASTING_SHARE
from owrcli.estimation.site.observations import Observations
from owrcli.estimation.site.posterior import SiteFit, State
from owrcli.estimation.site.priors import MISTAKE_M, SCALE_SIGMA, BlockKind, SiteModel
from owrcli.estimation.site.start import initial_state, rough_delays_m
from owrcli.estimation.site.swaps import likely_swaps, mean_log_square
from owrcli.formats.columns.units import ALL_LENGTH_UNITS

# A suspect anchor is misplaced or late, and the recording does not tell which.
Kind = Literal[
    "blocked", "misplaced", "late", "suspect", "swapped", "scale", "height", "drift", "unit", "side"
]

# The prior probability that a site has each mistake, shared among the anchors that could have it.
_CHANCES: dict[Kind, float] = {
    "blocked": 0.3,
    "misplaced": 0.02,
    "late": 0.02,
    "suspect": 0.02,
    "swapped": 0.05,
    "scale": 0.02,
    "height": 0.3,
    "drift": 0.01,
    "unit": 0.01,
    "side": 1.0,
}
# Ranges that are off by more than this share are in another unit.
MOST_SCALE = 0.15
# Rough delays take the tags to be amid their anchors, so a fit from them anneals from this noise.
_ROUGH_DELAYS_NOISE_M = 1.0
# A misplaced anchor is about this far from its entry, or from the best point of a search.
_MOVE_SIGMA_M = 1.0
# For speed, that search tries this many points along each axis, against this many measurements.
_GRID_POINTS = 25
_GRID_ROWS = 100
# For speed, large mistakes are sought only among this many anchors, those that fit worst; and of
# each kind of mistake, only this many of the best starts are fitted.
_SUSPECTS = 12
_FITTED_STARTS = 2


@dataclass(frozen=True)
class Mistake:
    """One thing that is wrong with a site, and the anchors that it concerns: none, one or two."""

    kind: Kind
    anchors: tuple[int, ...] = ()
    # If that is known beforehand: roughly how far one anchor is from its entry.
    move_m: tuple[float, ...] = (0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Explanation:
    """A fit, the mistakes that it assumes, and -2 log of their prior probability."""

    fit: SiteFit
    mistakes: tuple[Mistake, ...] = ()
    prior_cost: float = 0.0

    @property
    def cost(self) -> float:
        return self.fit.cost + self.prior_cost


def with_large_delays(base: Explanation) -> Explanation:
    """Fit the same model from rough delays, since delays of metres are beyond a step's reach."""
    seen = base.fit.seen
    model = base.fit.model
    start = initial_state(seen, model, rough_delays_m(seen, model), crowd=base.fit.state.crowd)
    return replace(base, fit=fit(seen, start, _ROUGH_DELAYS_NOISE_M))


def from_the_places_of(base: Explanation, other: Explanation) -> Explanation:
    """Fit the same model from another's tags, so that a mistake does not win by its start alone."""
    start = replace(base.fit.state, epochs_m=other.fit.state.epochs_m)
    return replace(base, fit=fit(base.fit.seen, start))


def with_scale(base: Explanation, delay_m: Floats | None = None) -> Explanation:
    """Let every distance read long or short by one share. The delays start at any `delay_m`."""
    model = replace(base.fit.model, scale_sigma=SCALE_SIGMA)
    start = initial_state(base.fit.seen, model, delay_m, crowd=base.fit.state.crowd)
    return _with_mistake(base, Mistake("scale"), start)


def at_another_height(base: Explanation, rise_m: float) -> Explanation:
    """Put the tags this much higher than `base` has them."""
    model = replace(base.fit.model, space=base.fit.model.space.raised(rise_m))
    return _with_mistake(base, Mistake("height"), _restart(base, model))


def with_drift(base: Explanation) -> Explanation:
    """Let the delays drift."""
    return _with_mistake(base, Mistake("drift"), _drifting(base.fit.seen, base.fit.state))


def drift_evidence(site_fit: SiteFit) -> float:
    """Return 2 log of the Bayes factor for drifting delays, by a score test."""
    seen = site_fit.seen
    time_s = seen.tags.epochs.time_s
    if site_fit.state.drift is not None or len(time_s) == 0 or np.ptp(time_s) == 0:
        return -np.inf
    steady = replace(site_fit.state, lasting=LASTING_SHARE)
    return (
        SiteFit(seen, steady).predicted_cost - SiteFit(seen, _drifting(seen, steady)).predicted_cost
    )


def _drifting(seen: Observations, state: State) -> State:
    """Return the same state, in a model whose delays may drift."""
    time_s = seen.tags.epochs.time_s
    model = replace(state.model, drift_span_s=(float(time_s.min()), float(time_s.max())))
    weights = np.zeros(len(model.block_of))
    weights[model.block_of != BlockKind.DRIFT] = state.weights
    return replace(state, model=model, weights=weights)


def with_small_mistake(base: Explanation, mistake: Mistake) -> Explanation:
    """Let some anchors be late or misplaced or both, by so little that the fit need not restart."""
    state = base.fit.state
    model = _set_loose(state.model, mistake)
    start = initial_state(base.fit.seen, model, state.delay_m, state.epochs_m, state.crowd)
    return _with_mistake(base, mistake, start, MISTAKE_M)


def with_known_mistake(base: Explanation, mistake: Mistake) -> Explanation:
    """Fit a mistake of one anchor that may be of any size. It costs nothing, since it is known."""
    (anchor,) = mistake.anchors
    position_m = base.fit.state.position_m.copy()
    position_m[anchor] += mistake.move_m
    model = base.fit.model.with_anchors_at(position_m)
    if mistake.kind == "blocked":
        start = _start_without(base, model, anchor)
    else:
        start = _restart(base, _set_loose(model, mistake))
    return Explanation(
        fit(base.fit.seen, start, MISTAKE_M), (*base.mistakes, mistake), base.prior_cost
    )


def _set_loose(model: SiteModel, mistake: Mistake) -> SiteModel:
    """Return the model in which the mistake's anchors may be misplaced, or late, or both."""
    anchors = list(mistake.anchors)
    sigma_m = model.position_sigma_m.copy()
    late = model.late.copy()
    if mistake.kind != "late":
        sigma_m[anchors] = MISTAKE_M
    if mistake.kind != "misplaced":
        late[anchors] = True
    return replace(model, position_sigma_m=sigma_m, late=late)


def on_the_other_side(base: Explanation) -> Explanation:
    """Put the tags on the other side of the anchors' plane."""
    model = replace(base.fit.model, space=base.fit.model.space.mirrored())
    return _with_mistake(base, Mistake("side"), _restart(base, model))


def in_another_unit(base: Explanation) -> Explanation:
    """Assume a gross scale: the survey or the ranges in another unit, or a wrong tick rate."""
    seen = base.fit.seen
    model = base.fit.model
    ratios = [size for size in ALL_LENGTH_UNITS.values() if size != 1]  # the survey's unit
    ratios += [1 / ALL_LENGTH_UNITS[unit] for unit in ("ft", "dm", "in")]  # the ranges' unit
    if seen.links.are_measured and len(seen.links) > 2:
        # The links' spread shows any ratio, whatever delay they share.
        distance_m = model.space.anchors.distance_m(seen.links.one, seen.links.other)
        ratios.append(np.std(seen.links.range_m) / (np.std(distance_m) + 1e-9))
    crowd = base.fit.state.crowd
    starts = [initial_state(seen, _stretched(model, ratio), crowd=crowd) for ratio in ratios]
    best_start = min(starts, key=lambda start: _roughness(seen, start))
    return _with_mistake(base, Mistake("unit"), best_start)


def with_a_swap(base: Explanation) -> Iterator[Explanation]:
    """Fit the exchanges of two anchors that start best, if any starts better than none."""
    swaps = likely_swaps(base.fit, _shared_delays_m(base.fit.state), _suspects(base))
    for one, other in swaps[:_FITTED_STARTS]:
        position_m = base.fit.state.position_m.copy()
        position_m[[one, other]] = position_m[[other, one]]
        start = _restart(base, base.fit.model.with_anchors_at(position_m))
        yield _with_mistake(base, Mistake("swapped", (one, other)), start)


def with_one_anchor_wrong(base: Explanation, among: Bools) -> Iterator[Explanation]:
    """Place the tags without each suspect, and fit the best suspects as blocked and misplaced."""
    model = base.fit.model.with_anchors_at(base.fit.state.position_m)
    suspects = [anchor for anchor in _suspects(base) if among[anchor]]
    starts = {anchor: _start_without(base, model, anchor) for anchor in suspects}
    ranking = sorted(starts, key=lambda anchor: _roughness(base.fit.seen, starts[anchor]))
    for anchor in ranking[:_FITTED_STARTS]:
        if len(base.fit.residual_m):  # only a path to a tag can be blocked
            yield _with_mistake(base, Mistake("blocked", (anchor,)), starts[anchor])
        yield _with_misplaced(base, model, anchor, starts[anchor])


def _start_without(base: Explanation, model: SiteModel, anchor: int) -> State:
    """Return a start in which an anchor is blocked, so that the others place the tags."""
    blocked = model.blocked.copy()
    blocked[anchor] = True
    return _restart(base, replace(model, blocked=blocked))


def _with_misplaced(
    base: Explanation, model: SiteModel, anchor: int, without: State
) -> Explanation:
    """Let one anchor of `model` move. `without` has the tags placed by the other anchors."""
    entry_m = without.position_m[anchor]
    position_m = without.position_m.copy()
    position_m[anchor] = likeliest_place_m(base.fit.seen, without, anchor)
    sigma_m = model.position_sigma_m.copy()
    sigma_m[anchor] = _MOVE_SIGMA_M
    freed = replace(model.with_anchors_at(position_m), position_sigma_m=sigma_m)
    start = _restart(base, freed, without.epochs_m)
    explanation = _with_mistake(base, Mistake("misplaced", (anchor,)), start)

    # The length of a move has a Cauchy tail, of which the fit knows only the width.
    move_m = explanation.fit.state.position_m[anchor] - entry_m
    tail_cost = 2 * float(np.log1p(move_m @ move_m / _MOVE_SIGMA_M**2))
    return replace(explanation, prior_cost=explanation.prior_cost + tail_cost)


def _with_mistake(
    base: Explanation, mistake: Mistake, start: State, extra_m: float | None = None
) -> Explanation:
    """Fit a start that assumes one more mistake, and add that mistake's prior cost."""
    choices = comb(base.fit.model.columns.anchors, len(mistake.anchors))
    cost = -2 * float(np.log(_CHANCES[mistake.kind] / choices))
    if mistake.kind == "blocked":
        # For a tag that stays in a place or two, a path that is blocked at each is no surprise.
        cost_per_place = 2 * np.log(1 / BLOCKED_SHARE - 1)
        cost = min(cost, cost_per_place * start.share.sum())
    return Explanation(
        fit=fit(base.fit.seen, start, extra_m),
        mistakes=(*base.mistakes, mistake),
        prior_cost=base.prior_cost + cost,
    )


def _restart(base: Explanation, model: SiteModel, epochs_m: Floats | None = None) -> State:
    """Start another model on the same sample. It keeps the common delay, but no radio's own."""
    seen = base.fit.seen
    state = base.fit.state
    links = seen.links
    delay_m = _shared_delays_m(state)
    if links.master is None:
        return initial_state(seen, model, delay_m, epochs_m, state.crowd)

    # Beacons that a wrong survey timed delay their receivers, and so do reflections.
    delay_m[links.other] = links.range_m - model.space.anchors.distance_m(links.one, links.other)
    if_direct = initial_state(seen, model, delay_m, epochs_m, state.crowd)
    delay_m[links.other] -= np.maximum(base.fit.excess_m, 0)
    if_reflected = initial_state(seen, model, delay_m, epochs_m, state.crowd)
    return min(if_direct, if_reflected, key=lambda start: _roughness(seen, start))


def _shared_delays_m(state: State) -> Floats:
    """Return each radio's delay without the part that is its own."""
    delays = state.model.delays
    common_weight = state.weights[state.model.block_of == BlockKind.COMMON_DELAY]
    return np.asarray(delays.mean_m + delays.common_m * common_weight)


def _stretched(model: SiteModel, ratio: float) -> SiteModel:
    """Return the model in which distances read about `ratio` times what the survey gives."""
    delays = model.delays
    if ratio > 1:  # then it is the measurements that are in another unit, delays and all
        delays = replace(
            delays,
            mean_m=np.zeros_like(delays.mean_m),
            common_m=ratio * delays.common_m,
            own_m=ratio * delays.own_m,
        )
    return replace(model, delays=delays, scale=ratio - 1, scale_sigma=ratio * SCALE_SIGMA)


def _roughness(seen: Observations, start: State) -> float:
    """Return a score that ranks starts before they are fitted: lower is better.

    It is the mean logarithm of the squared residuals, the links' plus the tags', so a few wild ones
    count for little. Anchors that are blocked are left out.
    """
    model = start.model
    links = seen.links
    unblocked = ~model.blocked
    score = 0.0
    if links.master is None:  # a master's links are only a prior on the delays
        excess_m = link_equations(seen, model, start.x).residual_m
        excess_m = excess_m[unblocked[links.one] & unblocked[links.other]]
        if len(excess_m):
            score += float(mean_log_square(excess_m - np.quantile(excess_m, LOW_QUANTILE)))
    residual_m = tag_residuals_m(seen, model, start.x, start.epochs_m)[unblocked[seen.tags.anchor]]
    if len(residual_m):
        score += float(mean_log_square(residual_m))
    return score


def _suspects(base: Explanation) -> list[int]:
    """Return the anchors that the survey explains worst, but for any that is in a mistake."""
    site_fit = base.fit
    seen = site_fit.seen
    anchors = site_fit.model.columns.anchors
    anchor = np.concatenate([seen.tags.anchor, seen.links.one, seen.links.other])
    residual_m = np.concatenate([site_fit.residual_m, site_fit.excess_m, site_fit.excess_m])
    # An anchor's own delay may have absorbed its mistake, so that is put back.
    delay_m = site_fit.state.delay_m[:anchors]
    own_delay_m = delay_m - np.median(delay_m)
    error_m = group_mean(anchor, np.abs(residual_m + own_delay_m[anchor]), anchors)
    for mistake in base.mistakes:
        error_m[list(mistake.anchors)] = 0
    worst = np.argsort(-error_m, kind="stable")[:_SUSPECTS]
    return [int(n) for n in worst if error_m[n] > 0]


def likeliest_place_m(seen: Observations, state: State, anchor: int) -> Floats:
    """Return the point of a grid that best fits an anchor's ranges.

    The grid covers the level plane through the anchor's entry, and the vertical line through it.
    """
    entry_m = state.position_m[anchor]
    from_m, range_m = _ranges_to(seen, state, anchor)
    steps_m = np.linspace(-1, 1, _GRID_POINTS)[:, None] * np.median(range_m)
    x_m, y_m, z_m = (np.median(from_m, axis=0) + steps_m).T
    level_m = np.stack(np.broadcast_arrays(x_m[:, None], y_m, entry_m[2]), axis=-1)
    upright_m = np.stack(np.broadcast_arrays(entry_m[0], entry_m[1], z_m), axis=-1)
    grid_m = np.vstack([entry_m, level_m.reshape(-1, 3), upright_m])
    residual_m = range_m - np.linalg.norm(grid_m[:, None] - from_m, axis=2)
    cauchy_loss = np.log(residual_m**2 + _MOVE_SIGMA_M**2).sum(axis=1)
    return np.asarray(grid_m[cauchy_loss.argmin()])


def _ranges_to(seen: Observations, state: State, anchor: int) -> tuple[Floats, Floats]:
    """Return places that an anchor was measured from, one in each row, and the range from each.

    They are some of the tags' epochs, and the anchors that it has links to.
    """
    tags = seen.tags
    links = seen.links
    rows = np.flatnonzero(tags.anchor == anchor)
    rows = rows[spread_evenly(len(rows), _GRID_ROWS)]
    own_links = np.flatnonzero((links.one == anchor) | (links.other == anchor))
    partner = np.where(links.one == anchor, links.other, links.one)[own_links]
    from_m = np.vstack([state.epochs_m[:3, tags.epoch[rows]].T, state.position_m[partner]])
    residual_m = np.append(
        tag_residuals_m(seen, state.model, state.x, state.epochs_m)[rows],
        link_equations(seen, state.model, state.x).residual_m[own_links],
    )
    return from_m, np.linalg.norm(from_m - state.position_m[anchor], axis=1) + residual_m
