"""Fit a model of the site by expectation-maximisation.

Each step weighs the measurements by their chance of being clear, and moves by Gauss-Newton. The
first steps assume much extra noise, so that the fit does not lock on to a wrong path. Each later
one assumes less, and the last ones estimate the noise itself.
"""

from dataclasses import replace

import numpy as np

from owrcli.estimation.error_model import USUAL_ERROR_M
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.observations import Links, Observations, crowds
from owrcli.estimation.site.posterior import LONGEST_STEP_M, SiteFit, State
from owrcli.estimation.site.priors import DelayPrior, SiteModel
from owrcli.estimation.site.start import misfit_m, rough_delays_m, started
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


def fit(seen: Observations, state: State, extra_m: float | None = None) -> SiteFit:
    """Anneal from `extra_m` of noise, or from what the start's residuals call for."""
    extra_m = 2 * misfit_m(seen, state) if extra_m is None else extra_m
    while extra_m > USUAL_ERROR_M:
        site_fit = SiteFit(seen, state, extra_m)
        state = site_fit.moved(site_fit.step)
        extra_m *= _COOLING ** (1 if extra_m < LONGEST_STEP_M else 2)
    return converged(seen, state)


def converged(seen: Observations, state: State) -> SiteFit:
    site_fit = SiteFit(seen, state)
    count = len(seen.links) + state.share @ seen.tags.sizes
    for _ in range(_MOST_STEPS):
        before, site_fit = site_fit, SiteFit(seen, site_fit.improved())
        moved_m = np.abs(site_fit.state.x - before.state.x).max()
        if abs(site_fit.cost - before.cost) < _SETTLED_SHARE * count and moved_m < _SETTLED_M:
            break
    return site_fit


def sharpened(site_fit: SiteFit) -> SiteFit:
    """Fit again, with epochs counting as far as their errors are seen not to last."""
    seen, state = site_fit.seen, site_fit.state
    if len(site_fit.residual_m) == 0:
        return site_fit
    # The delays of a tag that stays in one place can absorb all that lasts there.
    kept = ~site_fit.model.blocked[seen.tags.anchor]
    lasting = site_fit.lasting_share(1.0 * kept) / state.share.sum()
    seen = replace(seen, tags=seen.tags.where(kept))
    if _HIDDEN_RATIO * lasting < 1:
        full = converged(seen, replace(state, lasting=0.0))
        lasting += full.lasting_share(full.of_tags.clear)
        if _HIDDEN_RATIO * lasting * np.median(state.crowd) < 1 < state.share.sum() / 2:
            state = full.state
    # At a place or two, noise alone moves the fixes about, which would pass for a walk.
    lasting = max(_HIDDEN_RATIO * lasting, site_fit.state.share.sum() ** -2)
    return converged(seen, replace(state, lasting=min(lasting, 1)))


def first_fit(seen: Observations, model: SiteModel) -> SiteFit:
    """Two-way links show at once what the delays share. Tags alone do not."""
    linked = len(seen.links) and seen.links.master is None
    site_fit = fit(seen, started(seen, model, rough_delays_m(seen, model) if linked else None))
    crowd = crowds(site_fit.cell, model.columns.anchors)
    return converged(seen, replace(site_fit.state, crowd=crowd))


def fit_links(links: Links, anchors: Anchors) -> SiteFit:
    """Fit the delays to the ranges between anchors alone, with the survey held."""
    seen = Observations(links)
    delays = DelayPrior.of(seen, len(anchors.ids))
    return first_fit(seen, SiteModel.as_surveyed(Space(anchors), delays))
