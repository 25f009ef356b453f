"""Turn a site's posterior into what the fixes and the tracks need."""

from dataclasses import replace

import numpy as np

from owrcli.clocks.noise import USUAL_NOISE_M
from owrcli.common.arrays import Floats, group_mean, group_quantile
from owrcli.common.context import Context
from owrcli.estimation.calibration import advice
from owrcli.estimation.calibration.calibrate import Calibrated
from owrcli.estimation.calibration.changes import changed_anchor
from owrcli.estimation.calibration.forgotten import name_forgotten_anchors
from owrcli.estimation.calibration.noise import estimate_noise
from owrcli.estimation.error_model import BLOCKED_SHARE, LATE_M
from owrcli.estimation.fixes.estimates import Noise
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.fixes.status import Precision
from owrcli.estimation.site.bias_map import BiasMap, less_roughly
from owrcli.estimation.site.model import Corrections, Site
from owrcli.estimation.site.posterior import Fit
from owrcli.estimation.site.rivals import Rivals
from owrcli.files.calibration import column
from owrcli.measurements.model import Measurements

# Where this share of epochs has a wrong measurement, some wrong ones will also pass the test.
_TROUBLED_SHARE = 0.01
# So will they where blocked paths are so common that they pass for this many times the usual noise.
_TROUBLED_NOISE = 3.0
# An anchor whose noise is this many times what truth once showed has changed.
_CHANGED_RATIO = 2.0
# The posterior's largest modes are followed one by one, and the rest as if independent. One under
# this share of the noise would cost time and change no sigma.
_MOST_MODES = 8
_LEAST_MODE_SHARE = 0.1
# Against truth, this share of the lasting variance is steady over a whole run, and unseen.
_UNSEEN_SHARE = 0.5


def settle_site(calibrated: Calibrated, max_sigma_m: float | None, context: Context) -> Site:
    observed, calibration, fit = calibrated.observed, calibrated.calibration, calibrated.fit
    source, sync, anchors = observed.source, observed.recording.sync, observed.source.anchors
    # The paper's method is there to be compared, so its fixes are shown however its clocks do.
    as_published = sync == "paper"
    space = fit.model.space.resurveyed(anchors)
    spaces = space.with_parts(fit.model.zones)
    needs_height = space.needs_height and not fit.seen.is_range.any()
    advice.on_layout(spaces[1:] or spaces, needs_height, calibrated.verdict.side_ties, context)
    corrections = Corrections.of(calibration, source, sync)
    off_m = (
        _seldom_clear_m(calibrated.verdict.best.fit)
        + changed_anchor(calibrated.verdict.best.fit)[0]
    )
    corrections = replace(corrections, variance_m2=corrections.variance_m2 + off_m**2)
    bias_map = None if as_published else BiasMap.of(calibration, anchors)
    found = less_roughly(corrections.apply(observed.sample), bias_map, space)

    learnt_m = column(calibration, anchors.ids, "noise") + (np.nan if as_published else 0)
    known_m = (
        learnt_m if np.isfinite(learnt_m).any() else column(calibration, anchors.ids, "residual")
    )
    noise, wrong_share = _noise(found, space, known_m, None if needs_height else context)
    noise = _with_posterior(replace(noise, sigma_m=_in_proportion_m(noise.sigma_m, learnt_m)), fit)
    advice.on_noise(noise.sigma_m, space, sync, context)
    name_forgotten_anchors(found, observed.recording.like_anchors, source, space, context)
    noisy = np.median(noise.sigma_m) > _TROUBLED_NOISE * USUAL_NOISE_M
    precision = Precision.chosen(max_sigma_m, noise.sigma_m, anchors.spacing_m, as_published)
    rivals = Rivals.of(calibrated.verdict, precision)
    if not needs_height:
        advice.on_heights(rivals, context)
    return Site(
        spaces=spaces,
        zones=fit.model.zones,
        corrections=corrections,
        noise=noise,
        precision=precision,
        troubled=bool(wrong_share > _TROUBLED_SHARE or noisy) and not as_published,
        bias_map=bias_map,
        rivals=rivals,
        needs_height=needs_height,
        side_ties=calibrated.verdict.side_ties,
        fits=advice.on_misfit(fit, context),
    )


def _seldom_clear_m(fit: Fit) -> Floats:
    """Return how far off each anchor is whose path is all but never clear, and 0 for the rest."""
    anchor, size = fit.seen.tags.anchor, fit.model.columns.anchors
    seldom = group_mean(anchor, 1 - fit.of_tags.clear, size) > 1 - BLOCKED_SHARE
    off_m = np.fmax(group_quantile(anchor, np.abs(fit.residual_m), size), LATE_M)
    return np.asarray(off_m * (seldom | fit.model.blocked))


def _with_posterior(noise: Noise, fit: Fit) -> Noise:
    """Add the covariance of what is still wrong in each anchor's measurements."""
    seen, columns, size = fit.seen, fit.model.columns, len(noise.sigma_m)
    if len(seen.slot) == 0 and len(seen.links):
        return noise
    ranges = seen.is_range.any()
    # Each anchor's error is its own delay's, a typical tag's, and the scale's at a typical range.
    mix = np.hstack([np.eye(size), np.zeros((size, columns.tags + 1))])
    mix[:, size:-1] = ranges / max(columns.tags, 1)
    mix[:, -1] = group_mean(seen.tags.anchor, seen.tags.value_m * seen.is_range, size)
    if not ranges:
        heard = np.bincount(seen.tags.anchor, minlength=size)
        mix -= heard @ mix / max(heard.sum(), 1)
    covariance_m2 = mix @ fit.covariance_of(np.append(columns.delay, columns.scale)) @ mix.T
    if ranges:  # and the tags differ from a typical one
        tags_m2 = fit.covariance_of(columns.delay[size:])
        covariance_m2 += np.mean(np.diag(tags_m2)) - np.mean(tags_m2)
    # Some of what lasts fits other positions, and so shows in no residual and in no posterior.
    covariance_m2 += _UNSEEN_SHARE * fit.state.lasting * np.diag(fit.state.tags.noise_m**2)
    variance_m2, directions = np.linalg.eigh(covariance_m2)
    least_m2 = (_LEAST_MODE_SHARE * np.median(noise.sigma_m)) ** 2
    modes_m = (directions * np.sqrt(np.abs(variance_m2)))[:, variance_m2 > least_m2]
    rest_m = np.linalg.norm(modes_m[:, :-_MOST_MODES], axis=1)
    return replace(noise, bias_sigma_m=rest_m, bias_modes_m=modes_m[:, -_MOST_MODES:])


def _in_proportion_m(noise_m: Floats, learnt_m: Floats) -> Floats:
    """Truth shows how the anchors compare far better than residuals do, unless one has changed."""
    if np.isnan(learnt_m).all():
        return noise_m
    scaled_m = learnt_m * np.nanmedian(noise_m / np.maximum(learnt_m, 1e-6))
    return np.where(noise_m < _CHANGED_RATIO * scaled_m, scaled_m, noise_m)


def _noise(
    found: Measurements, space: Space, known_m: Floats, context: Context | None
) -> tuple[Noise, float]:
    """`known_m` is what else has shown each anchor's noise, or NaN."""
    hint_m = None if np.isnan(known_m).all() else float(np.nanmedian(known_m))
    if estimated := estimate_noise(found, space, hint_m):
        return estimated
    assumed_m = hint_m or USUAL_NOISE_M
    if context:
        advice.on_no_spare(assumed_m, context)
    return Noise.alike(assumed_m, len(known_m)), 0.0
