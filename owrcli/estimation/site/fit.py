"""Fit a model of the site by expectation-maximisation.

Each step weighs the measurements by their chance of being clear, and moves by Gauss-Newton. The
first steps assume much extra noise, so that the fit does not lock on to a wrong path. Each later
one assumes less, and the last ones estimate the noise itself.
"""

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from owrcli.common.arrays import Floats
from owrcli.estimation.error_model import USUAL_ERROR_M
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.errors import Errors
from owrcli.estimation.site.observations import Links, Observations, crowds
from owrcli.estimation.site.posterior import LONGEST_STEP_M, Fit, State
from owrcli.estimation.site.priors import DelayPrior, Model
from owrcli.estimation.site.start import LOW_QUANTILE, misfit_m, rough_delays_m, started
from owrcli.formats.anchors import Anchors

# Each annealing step assumes this share of the extra noise of the one before.
_COOLING = 0.75
# A fit has converged when a step changes its cost by less than this for each measurement, and
# moves no unknown this far.
_SETTLED_SHARE = 0.003
_SETTLED_M = 0.005
_MOST_STEPS = 15
# A fit absorbs most of the errors that last, so they are this many times what its residuals show.
_HIDDEN_RATIO = 4.0


def _scatter_m(found: Fit) -> float:
    """Return the noise that the tags' smaller residuals show, which blocked paths do not widen."""
    redundancy, telling = found.epochs.redundancy, found.epochs.telling
    if not telling.any():
        return 0.0
    sizes_m: Floats = np.abs(found.epochs.residual_m[telling]) / np.sqrt(redundancy[telling])
    return float(np.quantile(sizes_m, LOW_QUANTILE) / NormalDist().inv_cdf(0.5 + LOW_QUANTILE / 2))


def fit(seen: Observations, state: State, extra_m: float | None = None, steps: int = 1) -> Fit:
    """Anneal from `extra_m` of noise, or from what the start's residuals call for.

    A fit whose anchors have far to go takes several `steps` at each level.
    """
    extra_m = 2 * misfit_m(seen, state) if extra_m is None else extra_m
    while extra_m > USUAL_ERROR_M:
        found = Fit(seen, state, extra_m)
        errors = Errors.usual(state.model.columns.anchors, min(_scatter_m(found), extra_m) / 2)
        state = replace(found.moved(found.step), tags=errors)
        extra_m *= _COOLING ** ((1 if extra_m < LONGEST_STEP_M else 2) / steps)
    return converged(seen, state)


def converged(seen: Observations, state: State) -> Fit:
    found = Fit(seen, state)
    count = len(seen.links) + state.share @ seen.tags.sizes
    for _ in range(_MOST_STEPS):
        before, found = found, Fit(seen, found.improved())
        moved_m = np.abs(found.state.x - before.state.x).max()
        if abs(found.cost - before.cost) < _SETTLED_SHARE * count and moved_m < _SETTLED_M:
            break
    return found


def sharpened(found: Fit) -> Fit:
    """Fit again, with epochs counting as far as their errors are seen not to last."""
    seen, state = found.seen, found.state
    if len(found.residual_m) == 0:
        return found
    # The delays of a tag that stays in one place can absorb all that lasts there.
    lasting = found.lasting_share(1.0 * ~found.model.blocked[seen.tags.anchor]) / state.share.sum()
    seen = replace(seen, tags=seen.tags.where(~found.model.blocked[seen.tags.anchor]))
    if _HIDDEN_RATIO * lasting < 1:
        full = converged(seen, replace(state, lasting=0.0))
        lasting += full.lasting_share(full.of_tags.clear)
        if _HIDDEN_RATIO * lasting * np.median(state.crowd) < 1 < state.share.sum() / 2:
            state = full.state
    # At a place or two, noise alone moves the fixes about, which would pass for a walk.
    lasting = max(_HIDDEN_RATIO * lasting, found.state.share.sum() ** -2)
    return converged(seen, replace(state, lasting=min(lasting, 1)))


def first_fit(seen: Observations, model: Model) -> Fit:
    """Two-way links show at once what the delays share. Tags alone do not."""
    linked = len(seen.links) and seen.links.master is None
    found = fit(seen, started(seen, model, rough_delays_m(seen, model) if linked else None))
    return converged(seen, replace(found.state, crowd=crowds(found.cell, model.columns.anchors)))


def fit_links(links: Links, anchors: Anchors) -> Fit:
    """Fit the delays to the ranges between anchors alone, with the survey held."""
    seen = Observations(links)
    return first_fit(seen, Model.as_surveyed(Space(anchors), DelayPrior.of(seen, len(anchors.ids))))
