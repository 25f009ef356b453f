"""Learn whether a signal that is weak for its distance tells of a blocked path.

A clear signal's power follows the log-distance law, and its weakness is how far it falls short:

    weakness = level of the anchor - slope log10(distance) - power

Weakness is taken to be normal with variance v, about 0 on clear paths and about m on blocked ones.
The log of the likelihood ratio is then linear in it, which is Fisher's discriminant:

    log odds of a blocked path = prior log odds + (m / v) (weakness - m / 2)
"""

from dataclasses import replace

import numpy as np

from owrcli.common.arrays import Bools, Floats, group_mean
from owrcli.common.robust import FEWEST_FOR_SCATTER
from owrcli.estimation.calibration.truth_sample import TruthSample
from owrcli.estimation.site.bias_map import weakness_db
from owrcli.formats.calibration import PowerLaw

# On held-out folds, power must remove this share of the entropy of what is blocked.
_WORTHWHILE = 0.1
# Added to each distance, so that its logarithm is finite.
_LEAST_DISTANCE_M = 1e-3
# Added to a divisor that is zero if the distances, or the powers, are all alike.
_LEAST_DIVISOR = 1e-6


def power_law(sample: TruthSample, clear: Bools) -> PowerLaw | None:
    """Return the law, if it helps to tell which paths are `clear` in folds it has not seen."""
    ids = sample.space.anchors.ids
    has_power = ~np.isnan(sample.power_dbm)
    log_ratio = np.zeros(len(clear))
    for fold in np.unique(sample.fold):
        held_out = sample.fold == fold
        law = _fit_law(sample, has_power & ~held_out, clear)
        if law is None:
            return None
        weak_db = weakness_db(law, ids, sample.measured.anchor, sample.distance_m, sample.power_dbm)
        log_ratio[held_out] = np.nan_to_num(law.odds * (weak_db - law.even))[held_out]

    is_clear = clear[has_power]
    prior_log_odds = np.log(np.mean(~is_clear) / np.mean(is_clear))
    entropy_before = _cross_entropy(prior_log_odds, is_clear)
    entropy_after = _cross_entropy(prior_log_odds + log_ratio[has_power], is_clear)
    if entropy_after < (1 - _WORTHWHILE) * entropy_before:
        return _fit_law(sample, has_power, clear)
    return None


def _cross_entropy(blocked_log_odds: Floats | float, clear: Bools) -> float:
    """Return the mean of -log(the probability that these odds gave to what was so)."""
    log_odds_of_wrong = np.where(clear, blocked_log_odds, -blocked_log_odds)
    return float(np.logaddexp(0, log_odds_of_wrong).mean())


def _fit_law(sample: TruthSample, used: Bools, is_clear: Bools) -> PowerLaw | None:
    """Fit the law to the `used` measurements, if enough of them are clear and enough blocked."""
    clear = is_clear[used]
    if min(np.count_nonzero(clear), np.count_nonzero(~clear)) < FEWEST_FOR_SCATTER:
        return None
    ids = sample.space.anchors.ids
    anchor = sample.measured.anchor[used]
    distance_m = sample.distance_m[used]
    power_dbm = sample.power_dbm[used]

    # Least squares over the clear signals, with one slope, and a level for each anchor.
    decades = np.log10(distance_m + _LEAST_DISTANCE_M)
    mean_decades = group_mean(anchor, decades, len(ids), clear)
    mean_dbm = group_mean(anchor, power_dbm, len(ids), clear)
    centred = np.where(clear, decades - mean_decades[anchor], 0.0)
    slope = -float(centred @ (power_dbm - mean_dbm[anchor]) / (centred @ centred + _LEAST_DIVISOR))
    levels_dbm = {
        ids[n]: float(mean_dbm[n] + slope * mean_decades[n]) for n in np.unique(anchor[clear])
    }
    law = PowerLaw(levels=levels_dbm, slope=slope, even=0.0, odds=0.0)

    weak_db = np.nan_to_num(weakness_db(law, ids, anchor, distance_m, power_dbm))
    blocked_db = float(weak_db[~clear].mean())
    expected_db = np.where(clear, 0.0, blocked_db)
    variance_db2 = float(np.mean((weak_db - expected_db) ** 2)) + _LEAST_DIVISOR
    # For two normals with means 0 and m and variance v, the log odds are (m / v) (weak - m / 2).
    return replace(law, even=blocked_db / 2, odds=blocked_db / variance_db2)
