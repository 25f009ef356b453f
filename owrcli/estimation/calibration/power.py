"""Learn whether a signal that is weak for its distance tells of a blocked path.

Weakness is taken to be normal, with one variance, for clear paths and for blocked ones. The log of
the likelihood ratio is then linear in it: Fisher's discriminant.
"""

from dataclasses import replace

import numpy as np

from owrcli.common.arrays import Bools, group_mean
from owrcli.common.robust import FEWEST_FOR_SCATTER
from owrcli.estimation.calibration.truth_sample import Sample
from owrcli.estimation.site.bias_map import weakness_db
from owrcli.formats.calibration import PowerLaw

# On held-out folds, power must remove this share of the entropy of what is blocked.
_WORTHWHILE = 0.1


def power_law(sample: Sample, clear: Bools) -> PowerLaw | None:
    known, ids = ~np.isnan(sample.power_dbm), sample.space.anchors.ids
    distance_m, odds = np.linalg.norm(sample.towards_m, axis=1), np.zeros(len(clear))
    for fold in np.unique(sample.fold):
        held = sample.fold == fold
        if (law := _fitted(sample, known & ~held, clear)) is None:
            return None
        weak_db = weakness_db(law, ids, sample.measured.anchor, distance_m, sample.power_dbm)
        odds[held] = np.nan_to_num(law.odds * (weak_db - law.even))[held]
    usual, sign = np.log(np.mean(~clear[known]) / np.mean(clear[known])), 2 * clear[known] - 1
    before, after = (np.logaddexp(0, sign * (usual + more)).mean() for more in (0, odds[known]))
    return _fitted(sample, known, clear) if after < (1 - _WORTHWHILE) * before else None


def _fitted(sample: Sample, used: Bools, clear: Bools) -> PowerLaw | None:
    if min(np.sum(used & clear), np.sum(used & ~clear)) < FEWEST_FOR_SCATTER:
        return None
    ids, anchor, clear = sample.space.anchors.ids, sample.measured.anchor[used], clear[used]
    distance_m, power_dbm = np.linalg.norm(sample.towards_m[used], axis=1), sample.power_dbm[used]
    decades = np.log10(distance_m + 1e-3)
    mean, mean_dbm = (group_mean(anchor, v, len(ids), clear) for v in (decades, power_dbm))
    apart = (decades - mean[anchor]) * clear
    slope = -float(apart @ (power_dbm - mean_dbm[anchor]) / (apart @ apart + 1e-6))
    levels = {ids[n]: float(mean_dbm[n] + slope * mean[n]) for n in np.unique(anchor[clear])}
    law = PowerLaw(levels, slope, 0.0, 0.0)
    weak_db = np.nan_to_num(weakness_db(law, ids, anchor, distance_m, power_dbm))
    blocked_db = float(weak_db[~clear].mean())
    variance = float(np.mean((weak_db - blocked_db * ~clear) ** 2)) + 1e-6
    return replace(law, even=blocked_db / 2, odds=blocked_db / variance)
