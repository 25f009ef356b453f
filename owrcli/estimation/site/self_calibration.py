"""Estimate anchors' biases from the tags' measurements alone, where the frames leave doubt.

Each anchor's prior starts at its doubt. One at a time is set free if the residuals insist, or set
aside if no steady bias explains it.
"""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import Bools, Floats, group_quantile
from owrcli.estimation.calibration.frames import Doubt
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.evidence import gather_evidence
from owrcli.files.calibration import Calibration, TagCalibration
from owrcli.measurements.model import Measurements

# Over fewer cells than this, a bias cannot be told from their multipath.
_FEWEST_PLACES = 3
# An anchor is given a bias of any size only on evidence this strong, and this large.
_GROSS_SIGMAS = 4.0
GROSS_M = 0.2
_ANY_SIZE_M = 1e3
# An anchor is set aside if the others alone fit this much better.
_ASIDE_RATIO = 4.0
_MOST_CHANGES = 30
_STEPS = 4
_SETTLED_M = 0.005


@dataclass(frozen=True)
class Biases:
    """One row an anchor, or a tag; NaN where the measurements say nothing."""

    bias_m: Floats
    sigma_m: Floats

    def added_to(self, calibration: Calibration, ids: list[str], origin: str) -> Calibration:
        anchors = dict(calibration.anchors)
        for n in np.flatnonzero(~np.isnan(self.sigma_m)):
            anchors[ids[n]] = replace(anchors[ids[n]], bias_sigma=float(self.sigma_m[n]))
            if not np.isnan(bias_m := float(self.bias_m[n])):
                anchors[ids[n]] = replace(anchors[ids[n]], bias=bias_m, bias_from=origin)
        return replace(calibration, anchors=anchors)

    def of_tags(self, names: list[str]) -> dict[str, TagCalibration]:
        return {
            names[n]: TagCalibration(float(self.bias_m[n]), float(self.sigma_m[n]))
            for n in np.flatnonzero(~np.isnan(self.bias_m))
        }


def estimate_biases(sample: Measurements, space: Space, doubt: Doubt) -> Biases:
    sample = sample.synced()
    prior_m, bias_m = doubt.sigma_m.copy(), _whole_delays_m(sample, doubt.sigma_m > 0, space)
    # Until residuals refine it, such a delay is known only as well as the tags' positions are.
    sigma_m = np.where(bias_m != 0, space.radius_m, prior_m)
    aside, places = np.zeros(len(prior_m), dtype=bool), 0.0
    prior_m[bias_m != 0] = _ANY_SIZE_M
    for _ in range(_MOST_CHANGES):
        for _ in range(_STEPS):
            heard = sample.where(~aside[sample.anchor])
            if (found := gather_evidence(heard, bias_m, space)) is None:
                break
            before_m, (bias_m, covariance_m2) = bias_m, found.posterior(np.diag(prior_m))
            sigma_m, places = np.sqrt(np.abs(np.diag(covariance_m2))), found.places
            if np.abs(bias_m - before_m).max() < _SETTLED_M:
                break
        if found is None or places < _FEWEST_PLACES:
            break
        # The score test: what each anchor would gain if it alone were set free.
        left = np.diag(found.schur) - np.sum(found.schur @ covariance_m2 * found.schur, axis=1)
        move_m = (found.right - found.schur @ bias_m) / np.maximum(left, 1e-9)
        gross = doubt.open & (prior_m < _ANY_SIZE_M) & ~aside & (np.abs(move_m) > GROSS_M)
        sigmas = np.where(gross, np.abs(move_m) * np.sqrt(np.maximum(left, 0)), 0)
        worst = int(found.without.argmin())
        if found.without[worst] < 1 / _ASIDE_RATIO and sigmas[worst] <= _GROSS_SIGMAS:
            aside[worst] = True
            # Whatever was freed may only have been making up for it.
            whole_delay = np.abs(bias_m) > space.size_m
            prior_m = np.where(aside, 0, np.where(whole_delay, prior_m, doubt.sigma_m))
        elif sigmas.max() > _GROSS_SIGMAS:
            prior_m[sigmas.argmax()] = _ANY_SIZE_M
        else:
            break
    if places < _FEWEST_PLACES:
        mild = prior_m < _ANY_SIZE_M
        sigma_m[mild], bias_m[mild] = np.minimum(np.hypot(sigma_m, bias_m), prior_m)[mild], 0
    estimated = np.where(prior_m > 0, 0, np.nan)
    heard_any = np.bincount(sample.anchor, minlength=len(bias_m)) > 0
    return Biases(np.where(heard_any, bias_m + estimated, np.nan), sigma_m + estimated)


def _whole_delays_m(sample: Measurements, hubs: Bools, space: Space) -> Floats:
    """A master whose stamps carry the radio's whole delay is off by more than the site is wide."""
    usual_m = group_quantile(sample.epoch, sample.value_m, len(sample.epochs))[sample.epoch]
    off_m = np.nan_to_num(group_quantile(sample.anchor, sample.value_m - usual_m, len(hubs)))
    return np.where(hubs & (np.abs(off_m) > space.size_m), off_m, 0)
