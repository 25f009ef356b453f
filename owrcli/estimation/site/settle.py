"""Settle what is known of a site, from its calibration and a sample of its measurements."""

from dataclasses import replace

import numpy as np

from owrcli.clocks.noise import USUAL_NOISE_M
from owrcli.common.arrays import Floats
from owrcli.common.context import Context
from owrcli.estimation.fixes.estimates import Noise, Solver
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.fixes.status import default_max_sigma_m
from owrcli.estimation.site import advice
from owrcli.estimation.site.bias_map import BiasMap
from owrcli.estimation.site.changes import CHANGE_EPOCHS, changed_anchor
from owrcli.estimation.site.forgotten import name_forgotten_anchors
from owrcli.estimation.site.model import Corrections, Site
from owrcli.estimation.site.noise import SAMPLE_EPOCHS, estimate_noise
from owrcli.estimation.site.recording import Recording
from owrcli.estimation.site.zones import find_zones
from owrcli.files.calibration import Calibration, column
from owrcli.measurements.model import Measurements
from owrcli.measurements.source import Source, sample, thinned

# Where this share of epochs has a wrong measurement, some wrong ones will also pass the test.
_TROUBLED_SHARE = 0.01
# So will they where blocked paths are so common that they pass for this many times the usual noise.
_TROUBLED_NOISE = 3.0
# Before a bias map is applied, measurements are about this far off.
_ROUGH_NOISE_M = 0.1
_CHANGED_RATIO = 2.0


def settle_site(
    recording: Recording,
    space: Space,
    calibration: Calibration,
    max_sigma_m: float | None,
    context: Context,
) -> tuple[Source, Site]:
    anchors, sync, source = space.anchors, recording.sync, recording.source(calibration)
    corrections = Corrections.of(calibration, source, sync)
    bias_sigma_m = np.nan_to_num(column(calibration, anchors.ids, "bias_sigma")) * (sync != "paper")
    jitter_m = column(calibration, anchors.ids, "residual")
    hint_m = None if np.isnan(jitter_m).all() else float(np.nanmedian(jitter_m))
    found = corrections.apply(sample(source, SAMPLE_EPOCHS))
    spaces, zone = find_zones(found, space)
    advice.on_layout(spaces[1:] or spaces, context)
    learnt_m, bias_map = column(calibration, anchors.ids, "noise"), None
    if sync != "paper" and (bias_map := BiasMap.of(calibration, anchors)):
        found = bias_map.apply(found, _rough_m(found, space))
    if not np.isnan(learnt_m).all() and sync != "paper":
        hint_m = float(np.nanmedian(learnt_m))
    noise, wrong_share = _noise(found, space, hint_m, context)
    if sync != "paper":
        noise = replace(noise, sigma_m=_in_proportion_m(noise.sigma_m, learnt_m))
    usual_m = float(np.median(noise.sigma_m))
    if sync != "paper" and (
        wrong_share > _TROUBLED_SHARE or noise.sigma_m.max() > _CHANGED_RATIO * usual_m
    ):
        off_m, said = changed_anchor(
            thinned(found, CHANGE_EPOCHS), space, noise.sigma_m, corrections.bias_m != 0
        )
        for finding in said:
            context.warn(finding.code, finding.text)
            corrections = replace(
                corrections, survey_variance_m2=corrections.survey_variance_m2 + off_m**2
            )
            found = replace(found, variance_m2=found.variance_m2 + off_m[found.anchor] ** 2)
            noise, wrong_share = _noise(found, space, hint_m, context)
    advice.on_noise(noise.sigma_m, space, sync, context)
    noisy = usual_m > _TROUBLED_NOISE * USUAL_NOISE_M
    # The paper's method is there to be compared, so its fixes are shown however its clocks do.
    as_published = sync == "paper"
    name_forgotten_anchors(found, recording.like_anchors, source, space, context)
    return source, Site(
        *(anchors, spaces, zone, corrections, replace(noise, bias_sigma_m=bias_sigma_m)),
        max_sigma_m=max_sigma_m or default_max_sigma_m(noise.sigma_m, capped=not as_published),
        troubled=bool(wrong_share > _TROUBLED_SHARE or noisy) and not as_published,
        bias_map=bias_map,
    )


def _rough_m(found: Measurements, space: Space) -> Floats:
    noise_m = np.full(len(space.anchors_m), _ROUGH_NOISE_M)
    solver = Solver(found.synced(), space, Noise(noise_m, 0 * noise_m), np.inf)
    solver.solve()
    return np.asarray(solver.estimates.position_m.T + space.origin_m)


def _in_proportion_m(noise_m: Floats, learnt_m: Floats) -> Floats:
    """Truth shows how the anchors compare far better than residuals do, unless one has changed."""
    if np.isnan(learnt_m).all():
        return noise_m
    scaled_m = learnt_m * np.nanmedian(noise_m / np.maximum(learnt_m, 1e-6))
    return np.where(noise_m < _CHANGED_RATIO * scaled_m, scaled_m, noise_m)


def _noise(
    found: Measurements, space: Space, hint_m: float | None, context: Context
) -> tuple[Noise, float]:
    if estimated := estimate_noise(found, space, hint_m):
        return estimated
    assumed_m, size = hint_m or USUAL_NOISE_M, len(space.anchors_m)
    advice.on_no_spare(assumed_m, space, context)
    return Noise(np.full(size, assumed_m), np.zeros(size)), 0.0
