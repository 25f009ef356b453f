"""The mistakes that could explain a recording which does not fit its survey.

Each is a model of its own, fitted in the same way. Its cost is -2 log of its prior probability
times its evidence, so all are compared on one scale.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Literal

import numpy as np

from owrcli.common.arrays import Floats, group_mean, spread_evenly
from owrcli.common.robust import LOW_QUANTILE
from owrcli.estimation.error_model import BLOCKED_SHARE, LATE_M, USUAL_ERROR_M
from owrcli.estimation.fixes.exclusion import SUSPECTS
from owrcli.estimation.site.equations import link_rows, tag_residuals_m
from owrcli.estimation.site.fit import fit
from owrcli.estimation.site.posterior import SiteFit, State
from owrcli.estimation.site.priors import SiteModel
from owrcli.estimation.site.start import rough_delays_m, started
from owrcli.formats.columns.units import ALL_LENGTH_UNITS

Kind = Literal["blocked", "misplaced", "swapped", "scale", "unit", "side"]

# The prior probability that a site has each mistake, shared among the anchors that could have it.
_CHANCES: dict[Kind, float] = {
    "blocked": 0.3,
    "misplaced": 0.02,
    "swapped": 0.05,
    "scale": 0.02,
    "unit": 0.01,
    "side": 1.0,
}
# Ranges that have a scale error are off by about this share. More than the second is another unit.
_SCALE_SIGMA = 0.05
MOST_SCALE = 0.15
# A misplaced anchor is about this far from its entry, or from the best point of a search.
_MOVE_SIGMA_M = 1.0
# That search tries this many points along each axis, against this many measurements.
_GRID_POINTS = 25
_GRID_ROWS = 100
# Of each kind of mistake, this many of the best starts are fitted.
_FITTED = 2


@dataclass(frozen=True)
class Mistake:
    kind: Kind
    anchors: tuple[int, ...] = ()


@dataclass(frozen=True)
class Explanation:
    """A fit, and the mistakes that it assumes."""

    fit: SiteFit
    mistakes: tuple[Mistake, ...] = ()
    prior_cost: float = 0.0

    @property
    def cost(self) -> float:
        return self.fit.cost + self.prior_cost

    def restarted(self, model: SiteModel, epochs_m: Floats | None = None) -> State:
        """Start another model on the same sample. Each anchor's own delay starts afresh."""
        state = self.fit.state
        shared = self.fit.model.block_of == 1
        delay_m = model.delays.mean_m + model.delays.common_m * state.weights[shared]
        starts, links = [delay_m], self.fit.seen.links
        if links.master is not None:
            # Beacons that a wrong survey timed delay their receivers, and so do reflections.
            wrong_m = links.range_m - model.space.anchors.distance_m(links.one, links.other)
            delay_m[links.other] = wrong_m
            starts.append(delay_m.copy())
            starts[1][links.other] -= np.maximum(self.fit.excess_m, 0)
        tried = [started(self.fit.seen, model, one_m, epochs_m, state.crowd) for one_m in starts]
        return min(tried, key=lambda start: _roughness(self, start)) if tried[1:] else tried[0]

    def also(self, mistake: Mistake, start: State, extra_m: float | None = None) -> "Explanation":
        """Fit a start that assumes one more mistake."""
        anchors = self.fit.model.columns.anchors
        choices = (1, anchors, anchors * (anchors - 1) / 2)[len(mistake.anchors)]
        cost = -2 * float(np.log(_CHANCES[mistake.kind] / choices))
        if mistake.kind == "blocked":  # for a tag that stays in one place, that is no surprise
            cost = min(cost, 2 * np.log(1 / BLOCKED_SHARE - 1) * start.share.sum())
        site_fit = fit(self.fit.seen, start, extra_m)
        return Explanation(site_fit, (*self.mistakes, mistake), self.prior_cost + cost)


def with_large_delays(base: Explanation) -> Explanation:
    """The same model from another start, since delays of metres are beyond a step's reach."""
    seen, model = base.fit.seen, base.fit.model
    start = started(seen, model, rough_delays_m(seen, model), crowd=base.fit.state.crowd)
    return replace(base, fit=fit(seen, start, LATE_M))


def from_the_places_of(base: Explanation, other: Explanation) -> Explanation:
    """The same model from another's tags, so that a mistake does not win by its start alone."""
    start = replace(base.fit.state, epochs_m=other.fit.state.epochs_m)
    return replace(base, fit=fit(base.fit.seen, start))


def with_scale(base: Explanation, delay_m: Floats | None = None) -> Explanation:
    model = replace(base.fit.model, scale_sigma=_SCALE_SIGMA)
    start = started(base.fit.seen, model, delay_m, crowd=base.fit.state.crowd)
    return base.also(Mistake("scale"), start)


def on_the_other_side(base: Explanation) -> Explanation:
    model = replace(base.fit.model, space=base.fit.model.space.mirrored())
    return base.also(Mistake("side"), base.restarted(model))


def _roughness(base: Explanation, start: State) -> float:
    """Rank starts before they are fitted: the mean logarithm of their squared residuals."""
    seen, model = base.fit.seen, start.model
    links, kept = seen.links, ~model.blocked
    excess_m = link_rows(seen, model, start.x).residual_m[kept[links.one] & kept[links.other]]
    if links.master is not None:  # its links are only a prior on the delays
        excess_m = excess_m[:0]
    elif len(excess_m):
        excess_m -= np.quantile(excess_m, LOW_QUANTILE)
    left_m = tag_residuals_m(seen, model, start.x, start.epochs_m)[kept[seen.tags.anchor]]
    return sum(float(np.log(r**2 + USUAL_ERROR_M**2).mean()) for r in (excess_m, left_m) if len(r))


def _suspects(base: Explanation) -> list[int]:
    """Return the anchors whose measurements the survey explains worst."""
    site_fit, seen, size = base.fit, base.fit.seen, base.fit.model.columns.anchors
    anchor = np.concatenate([seen.tags.anchor, seen.links.one, seen.links.other])
    left_m = np.concatenate([site_fit.residual_m, site_fit.excess_m, site_fit.excess_m])
    delay_m = site_fit.state.delay_m[:size]
    off_m = group_mean(anchor, np.abs(left_m + (delay_m - np.median(delay_m))[anchor]), size)
    off_m[[n for mistake in base.mistakes for n in mistake.anchors]] = 0
    return [int(n) for n in np.argsort(-off_m, kind="stable")[:SUSPECTS] if off_m[n] > 0]


def in_another_unit(base: Explanation) -> Explanation:
    """The survey's unit, or the ranges', or a wrong tick rate: any of them is a gross scale."""
    seen, model, starts = base.fit.seen, base.fit.model, []
    ratios = [size for size in ALL_LENGTH_UNITS.values() if size != 1]
    ratios += [1 / ALL_LENGTH_UNITS[unit] for unit in ("ft", "dm", "in")]
    if len(seen.links) > 2 and seen.links.master is None:
        distance_m = model.space.anchors.distance_m(seen.links.one, seen.links.other)
        ratios.append(np.std(seen.links.range_m) / (np.std(distance_m) + 1e-9))
    for ratio in ratios:
        scaled = replace(model, scale=ratio - 1, scale_sigma=ratio * _SCALE_SIGMA)
        if ratio > 1:  # then it is the measurements that are in another unit, delays and all
            common_m, own_m = ratio * model.delays.common_m, ratio * model.delays.own_m
            delays = replace(model.delays, mean_m=0 * own_m, common_m=common_m, own_m=own_m)
            scaled = replace(scaled, delays=delays)
        starts.append(started(seen, scaled, crowd=base.fit.state.crowd))
    return base.also(Mistake("unit"), min(starts, key=lambda start: _roughness(base, start)))


def with_a_swap(base: Explanation) -> Iterator[Explanation]:
    starts = []
    for pair in combinations(sorted(_suspects(base)), 2):
        position_m = base.fit.state.position_m.copy()
        position_m[list(pair)] = position_m[list(pair[::-1])]
        starts.append((pair, base.restarted(base.fit.model.placed(position_m))))
    for pair, start in sorted(starts, key=lambda one: _roughness(base, one[1]))[:_FITTED]:
        yield base.also(Mistake("swapped", pair), start)


def with_one_anchor_wrong(base: Explanation) -> Iterator[Explanation]:
    """Place the tags without each suspect. It is then blocked, or it stands somewhere else."""
    model, starts = base.fit.model.placed(base.fit.state.position_m), []
    for anchor in _suspects(base):
        blocked = model.blocked | (np.arange(len(model.blocked)) == anchor)
        starts.append((anchor, base.restarted(replace(model, blocked=blocked))))
    starts.sort(key=lambda one: _roughness(base, one[1]))
    for anchor, start in starts[:_FITTED]:
        if len(base.fit.residual_m):
            yield base.also(Mistake("blocked", (anchor,)), start)
        position_m, sigma_m = start.position_m.copy(), model.position_sigma_m.copy()
        position_m[anchor], sigma_m[anchor] = _likeliest_place_m(base, start, anchor), _MOVE_SIGMA_M
        moved = replace(model.placed(position_m), position_sigma_m=sigma_m)
        restart = base.restarted(moved, start.epochs_m)
        explanation = base.also(Mistake("misplaced", (anchor,)), restart)
        # The length of a move has a Cauchy tail, of which the fit knows only the width.
        move_m = explanation.fit.state.position_m[anchor] - start.position_m[anchor]
        tail = 2 * float(np.log1p(move_m @ move_m / _MOVE_SIGMA_M**2))
        yield replace(explanation, prior_cost=explanation.prior_cost + tail)


def _likeliest_place_m(base: Explanation, start: State, anchor: int) -> Floats:
    """Search the level of an anchor's entry, and the upright through it, for its ranges' centre."""
    seen, x, entry_m = base.fit.seen, start.x, start.position_m[anchor]
    tags, links = seen.tags, seen.links
    rows = np.flatnonzero(tags.anchor == anchor)
    rows = rows[spread_evenly(len(rows), _GRID_ROWS)]
    own = np.flatnonzero((links.one == anchor) | (links.other == anchor))
    partner = (links.one + links.other - anchor)[own]
    from_m = np.vstack([start.epochs_m[:3, tags.epoch[rows]].T, start.position_m[partner]])
    range_m = np.linalg.norm(from_m - entry_m, axis=1) + np.append(
        tag_residuals_m(seen, start.model, x, start.epochs_m)[rows],
        link_rows(seen, start.model, x).residual_m[own],
    )
    steps_m = np.linspace(-1, 1, _GRID_POINTS)[:, None] * np.median(range_m)
    along_x, along_y, along_z = (np.median(from_m, axis=0) + steps_m).T
    level_m = np.stack(np.broadcast_arrays(along_x[:, None], along_y, entry_m[2]), axis=-1)
    upright_m = np.stack(np.broadcast_arrays(*entry_m[:2], along_z), axis=-1)
    tried_m = np.vstack([entry_m, level_m.reshape(-1, 3), upright_m])
    left_m = range_m - np.linalg.norm(tried_m[:, None] - from_m, axis=2)
    return np.asarray(tried_m[np.log(left_m**2 + _MOVE_SIGMA_M**2).sum(axis=1).argmin()])
