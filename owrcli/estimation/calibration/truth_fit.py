"""Tell a run's clear measurements from its blocked ones, given the truth.

This is the site's fit with the tags held at their true places. It also finds any scale error.
"""

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from owrcli.common.arrays import MAD_TO_SIGMA, Floats
from owrcli.estimation.error_model import ANY_SIZE_M
from owrcli.estimation.fixes.choice import TIE
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.fit import fit
from owrcli.estimation.site.hypotheses import MOST_SCALE, Explanation, with_scale
from owrcli.estimation.site.observations import Observations
from owrcli.estimation.site.posterior import SiteFit
from owrcli.estimation.site.priors import DelayPrior, SiteModel
from owrcli.estimation.site.start import rough_delays_m, started
from owrcli.recording.measurements.model import Measurements

# The short residuals are read this many sigmas out: past the clear ones, and short of wild ones.
_SHORT_SIGMAS = 1.5


def less_clock_m(measured: Measurements, error_m: Floats, weight: Floats) -> Floats:
    return np.asarray(error_m - measured.clock_terms_m(error_m, weight)[measured.epoch])


def fit_to_truth(measured: Measurements, truth_m: Floats, space: Space) -> SiteFit:
    """Give each radio a delay of any size. `truth_m` has a column for each epoch."""
    seen = Observations(tags=measured, truth_m=truth_m)
    delays = DelayPrior.of(seen, len(space.anchors_m))
    model = SiteModel.as_surveyed(space, replace(delays, fixed_m=delays.fixed_m + ANY_SIZE_M))
    plain = Explanation(fit(seen, started(seen, model, rough_delays_m(seen, model))))
    scaled = with_scale(plain, plain.fit.state.delay_m)
    wins = scaled.cost + TIE < plain.cost and abs(scaled.fit.state.scale) < MOST_SCALE
    return scaled.fit if wins else plain.fit


def unexplained_m(held: SiteFit) -> float:
    """Return the sigma of the errors that last, as wrong truth gives.

    It is read off the short residuals, which no reflection explains. White noise is taken out, as
    the steps between a path's successive residuals show it.
    """
    tags, residual_m = held.seen.tags, held.residual_m
    order = np.lexsort((tags.epochs.time_s[tags.epoch], tags.anchor, tags.epochs.tag[tags.epoch]))
    white_m = MAD_TO_SIGMA * np.median(np.abs(np.diff(residual_m[order]))) / np.sqrt(2)
    short_m = np.quantile(residual_m, NormalDist().cdf(-_SHORT_SIGMAS)) / _SHORT_SIGMAS
    return float(np.sqrt(max(min(float(short_m), 0.0) ** 2 - white_m**2, 0)))
