"""Fit a model of the site by expectation-maximisation.

Each step weighs the measurements by their chance of being clear, and moves by Gauss-Newton. The
first steps assume much extra noise, so that the fit does not lock on to a wrong path. Each later
one assumes less, and the last ones estimate the noise itself.
"""

from dataclasses import replace

import numpy as np

from owrcli.common.arrays import Floats
from owrcli.estimation.error_model import USUAL_ERROR_M
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.observations import Links, Observations, crowds
from owrcli.estimation.site.posterior import SiteFit, State
from owrcli.estimation.site.priors import DelayPrior, SiteModel
from owrcli.estimation.site.start import initial_state, misfit_m, rough_delays_m
from owrcli.formats.anchors import Anchors

# Each annealing step assumes this share of the noise of the one before.
_COOLING = 0.75
# From this much noise upwards, each step cools as much as two do, which saves steps.
_QUICK_COOLING_M = 1.0
# A fit has converged when a step changes its cost by less than this for each measurement, and
# moves no unknown this far.
_SETTLED_COST = 0.003
_SETTLED_M = 0.005
# A fit that has not converged by then is used as it is, which bounds its time.
_MOST_STEPS = 15
# A fit absorbs most of the errors that last, so they are this many times what its residuals show.
_HIDDEN_RATIO = 4.0


def first_fit(seen: Observations, model: SiteModel, delay_m: Floats | None = None) -> SiteFit:
    """Fit a model with no earlier fit to start from."""
    # Two-way links show at once what the delays share. Tags alone do not.
    if delay_m is None and seen.links.are_measured:
        delay_m = rough_delays_m(seen, model)
    site_fit = fit(seen, initial_state(seen, model, delay_m))
    # The tags are now placed well enough to tell which epochs share a place.
    crowd = crowds(site_fit.cell, model.columns.anchors)
    return converge(seen, replace(site_fit.state, crowd=crowd))


def fit_links(links: Links, anchors: Anchors) -> SiteFit:
    """Fit the delays to the ranges between anchors alone, with the survey held."""
    seen = Observations(links)
    delays = DelayPrior.of(seen, len(anchors.ids))
    return first_fit(seen, SiteModel.as_surveyed(Space(anchors), delays))


def fit(seen: Observations, state: State, extra_m: float | None = None) -> SiteFit:
    """Anneal from `extra_m` of noise, or from twice the scatter of the start, and then converge."""
    noise_m = 2 * misfit_m(seen, state) if extra_m is None else extra_m
    while noise_m > USUAL_ERROR_M:
        site_fit = SiteFit(seen, state, least_noise_m=noise_m)
        state = site_fit.after_step(site_fit.step)
        noise_m *= _COOLING if noise_m < _QUICK_COOLING_M else _COOLING**2
    return converge(seen, state)


def converge(seen: Observations, state: State) -> SiteFit:
    """Step from `state`, estimating the errors too, until the cost and the unknowns settle."""
    site_fit = SiteFit(seen, state)
    measurements = len(seen.links) + state.share @ seen.tags.sizes
    for _ in range(_MOST_STEPS):
        before = site_fit
        site_fit = SiteFit(seen, before.next_state())
        cost_change = abs(site_fit.cost - before.cost)
        moved_m = np.abs(site_fit.state.x - before.state.x).max()
        if cost_change < _SETTLED_COST * measurements and moved_m < _SETTLED_M:
            break
    return site_fit


def sharpen(site_fit: SiteFit) -> SiteFit:
    """Fit again, with epochs counting as far as their errors are seen not to last.

    The measurements of anchors that are always blocked are left out.
    """
    if len(site_fit.residual_m) == 0:
        return site_fit
    seen = site_fit.seen
    state = site_fit.state
    places = state.share.sum()
    unblocked = ~site_fit.model.blocked[seen.tags.anchor]
    # The delays of a tag that stays in one place can absorb all that lasts there.
    correlation = site_fit.lasting_share(unblocked.astype(float)) / places
    seen = replace(seen, tags=seen.tags.where(unblocked))

    if _HIDDEN_RATIO * correlation < 1:
        # Whatever still lasts when every epoch counts in full is not the delays' doing.
        in_full = converge(seen, replace(state, lasting=0.0))
        correlation += in_full.lasting_share(in_full.of_tags.clear)
        barely_lasts = _HIDDEN_RATIO * correlation * np.median(state.crowd) < 1
        if barely_lasts and places > 2:
            state = in_full.state

    # At a place or two, noise alone moves the fixes about, which would pass for a walk.
    lasting = max(_HIDDEN_RATIO * correlation, places**-2)
    return converge(seen, replace(state, lasting=min(lasting, 1)))
