"""Tell a run's clear measurements from its blocked ones, given the truth.

This is the site's fit with the tags held at their true places. It also finds any scale error.
"""

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from owrcli.common.arrays import MAD_TO_SIGMA, Bools, Floats
from owrcli.estimation.error_model import ANY_SIZE_M
from owrcli.estimation.fixes.choice import TIE
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.fit import fit
from owrcli.estimation.site.hypotheses import MOST_SCALE, Explanation, with_scale
from owrcli.estimation.site.observations import Observations
from owrcli.estimation.site.posterior import SiteFit
from owrcli.estimation.site.priors import DelayPrior, SiteModel
from owrcli.estimation.site.start import initial_state, rough_delays_m
from owrcli.recording.measurements.model import Measurements

# The short residuals are read this many sigmas out: past the clear ones, and short of wild ones.
_SHORT_SIGMAS = 1.5
# Added to every weight, so that an epoch with no clear path still has a clock term.
LEAST_WEIGHT = 1e-9


def fit_to_truth(measured: Measurements, truth_m: Floats, space: Space) -> SiteFit:
    """Fit a delay of any size for each radio, and a scale error if that fits clearly better.

    `truth_m` has a column of x, y and z for each epoch.
    """
    seen = Observations(tags=measured, truth_m=truth_m)
    delays = DelayPrior.of(seen, len(space.anchors_m))
    model = SiteModel.as_surveyed(space, replace(delays, fixed_m=delays.fixed_m + ANY_SIZE_M))
    plain = Explanation(fit(seen, initial_state(seen, model, rough_delays_m(seen, model))))
    scaled = with_scale(plain, plain.fit.state.delay_m)
    wins_clearly = scaled.cost + TIE < plain.cost
    is_plausible = abs(scaled.fit.state.scale) < MOST_SCALE
    return scaled.fit if wins_clearly and is_plausible else plain.fit


def is_clear(held: SiteFit) -> Bools:
    """Mark the measurements that more likely than not came by a clear path."""
    return held.of_tags.clear > 0.5


def lasting_error_m(held: SiteFit) -> float:
    """Return the sigma of the errors that last, as wrong truth gives.

    It is read off the short residuals, which no reflection explains. White noise is taken out, as
    the steps between a path's successive residuals show it.
    """
    tags = held.seen.tags
    time_s = tags.epochs.time_s[tags.epoch]
    by_path_and_time = np.lexsort((time_s, tags.anchor, tags.epochs.tag[tags.epoch]))
    step_m = np.diff(held.residual_m[by_path_and_time])
    white_m = MAD_TO_SIGMA * np.median(np.abs(step_m)) / np.sqrt(2)
    short_m = np.quantile(held.residual_m, NormalDist().cdf(-_SHORT_SIGMAS))
    sigma_m = max(-float(short_m / _SHORT_SIGMAS), 0.0)
    return float(np.sqrt(max(sigma_m**2 - white_m**2, 0)))


def less_clock_m(measured: Measurements, error_m: Floats, weight: Floats) -> Floats:
    """Return the errors less their epoch's weighted mean, where that has a free clock term."""
    return np.asarray(error_m - measured.clock_terms_m(error_m, weight)[measured.epoch])


def residuals_m(measured: Measurements, error_m: Floats, clear: Bools) -> Floats:
    """Return the errors less the clock terms that the clear measurements give."""
    return less_clock_m(measured, error_m, clear.astype(float) + LEAST_WEIGHT)
