"""Turn a site's posterior into what the fixes and the tracks need."""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import Floats, group_mean, group_quantile
from owrcli.common.robust import NOISE_SIGMAS
from owrcli.estimation.calibration.site_calibration import SiteCalibration
from owrcli.estimation.error_model import LATE_M, UNSEEN_SHARE, USUAL_ERROR_M
from owrcli.estimation.fixes.estimates import Noise
from owrcli.estimation.fixes.mirror import UNLIKELY
from owrcli.estimation.fixes.precision import Precision
from owrcli.estimation.site.bias_map import BiasMap
from owrcli.estimation.site.drift import MEAN_SQUARES
from owrcli.estimation.site.fit import first_fit, sharpen
from owrcli.estimation.site.model import Corrections, Site
from owrcli.estimation.site.observations import SAMPLE_EPOCHS, Observations, solvable_sample
from owrcli.estimation.site.posterior import SiteFit
from owrcli.estimation.site.priors import DelayPrior, SiteModel
from owrcli.estimation.site.rivals import Rivals
from owrcli.estimation.site.slabs import storeys
from owrcli.formats.calibration import Calibration, anchor_figures
from owrcli.recording.clocks.noise import USUAL_NOISE_M
from owrcli.recording.measurements.model import join
from owrcli.recording.measurements.source import MeasurementSource, sample

# Where this share of epochs has a wrong measurement, some wrong ones will also pass the test.
_TROUBLED_SHARE = 0.01
# The posterior's largest modes are followed one by one, and the rest as if independent.
_MOST_MODES = 8
# A mode under this share of the noise would cost time and change no sigma.
_LEAST_MODE_SHARE = 0.1
# Where nothing is to spare, no error shows. What lasts is then taken to be a real site's usual
# error, and as much again for the blocked paths that cannot be left out.
_UNCHECKED_M = np.sqrt(2) * USUAL_ERROR_M
# With errors of this size left over, and not from noise, no position means anything.
_HOPELESS_M = 1.0


@dataclass(frozen=True)
class SiteEstimate:
    """The site of a recording, or of a stretch: its fit, and what the solvers take from that."""

    site_calibration: SiteCalibration
    model: Site
    measurements: MeasurementSource  # with the radios' delays taken off, on the mended survey


def settle_site(site_calibration: SiteCalibration, max_sigma_m: float | None) -> SiteEstimate:
    """Return the site as the solvers use it. `max_sigma_m` overrules the limit for `imprecise`."""
    fit = site_calibration.fit
    source = site_calibration.evidence.source
    anchors = source.anchors
    # The paper's method is there to be compared, so its fixes are shown however its clocks do.
    as_published = source.sync == "paper"
    has_ranges = bool(fit.seen.range_mask.any())
    space = fit.model.space.resurveyed(anchors)

    noise_is_assumed = not fit.shows_noise
    if noise_is_assumed:
        noise = Noise.white(_assumed_noise_m(site_calibration.calibration, anchors.ids))
    else:
        noise = Noise.white(fit.state.tag_errors.noise_m)
    if not as_published:
        noise = _with_posterior(noise, fit, site_calibration.verdict.doubt_m2)

    if max_sigma_m is None:
        precision = Precision.usual(noise.sigma_m, anchors.spacing_m, has_ranges, as_published)
    else:
        precision = Precision(max_sigma_m)
    side_is_guessed = space.side_is_open and not site_calibration.verdict.side_is_shown
    is_explained = site_calibration.misfit_m <= _HOPELESS_M or site_calibration.misfit_is_noise
    model = Site(
        space=space,
        zones=fit.model.zones,
        corrections=_corrections(site_calibration),
        noise=noise,
        precision=precision,
        noise_is_assumed=noise_is_assumed,
        troubled=not as_published and _is_troubled(fit, noise),
        bias_map=None if as_published else BiasMap.of(site_calibration.calibration, anchors),
        slabs=fit.slabs,
        rivals=Rivals.of(site_calibration.verdict, precision),
        needs_height=space.needs_height and not has_ranges,
        side_ties=site_calibration.verdict.side_ties,
        other_side_prior=0.5 if side_is_guessed else UNLIKELY,
        fits=as_published or is_explained,
    )
    return SiteEstimate(site_calibration, model, source)


def with_own_errors(site: SiteEstimate, part: MeasurementSource) -> SiteEstimate:
    """Return the site for a part of its measurements, with the noise and trouble of that part."""
    model = site.model
    space = model.space
    parts = model.parts(sample(part, SAMPLE_EPOCHS))
    corrected = join([one.measured for one in parts if not one.is_mirrored])
    seen = Observations(tags=solvable_sample(corrected, space.axes, len(space.anchors_m)))
    held = SiteModel.as_surveyed(space, DelayPrior.held(len(space.anchors_m) + seen.slots))
    fit = sharpen(first_fit(seen, replace(held, zones=model.zones)))
    if fit.shows_noise:
        noise = replace(model.noise, sigma_m=fit.state.tag_errors.noise_m)
        model = replace(model, noise=noise, troubled=_is_troubled(fit, noise))
    return SiteEstimate(site.site_calibration, model, part)


def _corrections(site_calibration: SiteCalibration) -> Corrections:
    """Return the calibration's corrections, with less weight for a blocked anchor."""
    source = site_calibration.evidence.source
    corrections = site_calibration.corrections
    best = site_calibration.verdict.best.fit
    size = len(source.anchors.ids)
    late_m = group_quantile(best.seen.tags.anchor, np.abs(best.residual_m), size)
    off_m = np.where(best.model.blocked, np.fmax(late_m, LATE_M), 0.0)
    return replace(corrections, variance_m2=corrections.variance_m2 + off_m**2)


def _is_troubled(fit: SiteFit, noise: Noise) -> bool:
    """Return whether so many measurements are wrong that fixes need their neighbours' help."""
    has_wrong = np.bincount(fit.seen.tags.epoch, fit.of_tags.clear < 0.5) > 0
    often_wrong = np.count_nonzero(has_wrong) > _TROUBLED_SHARE * len(has_wrong)
    # Blocked paths can also be so common that they pass for noise.
    is_noisy = np.median(noise.sigma_m) > NOISE_SIGMAS * USUAL_NOISE_M
    return bool(is_noisy or often_wrong)


def _with_posterior(noise: Noise, fit: SiteFit, doubt_m2: Floats) -> Noise:
    """Add the covariance of what is still wrong in each anchor's measurements, as its modes."""
    covariance_m2 = _bias_covariance_m2(fit, len(noise.sigma_m)) + np.diag(doubt_m2)
    variance_m2, directions = np.linalg.eigh(covariance_m2)  # the largest come last
    least_m2 = (_LEAST_MODE_SHARE * np.median(noise.sigma_m)) ** 2
    modes_m = (directions * np.sqrt(np.abs(variance_m2)))[:, variance_m2 > least_m2]
    rest_m = np.linalg.norm(modes_m[:, :-_MOST_MODES], axis=1)
    return replace(noise, bias_sigma_m=rest_m, bias_modes_m=modes_m[:, -_MOST_MODES:])


def _bias_covariance_m2(fit: SiteFit, anchor_count: int) -> Floats:
    """Return the covariance of the anchors' steady errors: J C J', plus a part that no fit shows.

    C is the posterior covariance of the anchors' delays, the tags' delays and the scale. By J, an
    anchor's error is its own delay's, a typical tag's, and the scale's at a typical range.
    """
    seen = fit.seen
    columns = fit.model.columns
    jacobian = np.hstack([np.eye(anchor_count), np.zeros((anchor_count, columns.tags + 1))])
    if seen.range_mask.any():
        range_m = np.where(seen.range_mask, seen.tags.value_m, 0.0)
        jacobian[:, anchor_count:-1] = 1 / max(columns.tags, 1)
        jacobian[:, -1] = group_mean(seen.tags.anchor, range_m, anchor_count)
    else:  # a blink's clock term takes up the error that all anchors share
        heard = np.bincount(seen.tags.anchor, minlength=anchor_count)
        jacobian -= heard @ jacobian / max(heard.sum(), 1)
    posterior = fit.covariance_of(np.append(columns.delay, columns.scale))
    # Some of what lasts fits other positions, and so shows in no residual and in no posterior.
    unseen_m2 = UNSEEN_SHARE * fit.state.lasting * np.diag(fit.state.tag_errors.noise_m**2)
    if not fit.shows_noise:
        unseen_m2 = np.eye(anchor_count) * _UNCHECKED_M**2
    covariance_m2 = jacobian @ posterior @ jacobian.T + unseen_m2
    for term, mean_square in zip(columns.drift.T, MEAN_SQUARES, strict=False):  # there may be none
        of_anchors = jacobian[:, :anchor_count]
        covariance_m2 += mean_square * of_anchors @ fit.covariance_of(term) @ of_anchors.T
    if fit.slabs is not None:  # to a tag at the top or the bottom, each storey is one slab further
        storey = storeys(fit.slabs.heights_m, fit.slabs.anchor_z_m)
        mode_m = fit.slabs.sigma_m * (storey - storey.mean())
        covariance_m2 += np.outer(mode_m, mode_m)
    return np.asarray(covariance_m2)


def _assumed_noise_m(calibration: Calibration, ids: list[str]) -> Floats:
    """Return the noise that truth has shown, or else the anchors' frames, or else the usual."""
    for figure in ("noise", "residual"):
        known_m = anchor_figures(calibration, ids, figure)
        if np.isfinite(known_m).any():
            return np.full(len(ids), np.nanmedian(known_m))
    return np.full(len(ids), USUAL_NOISE_M)
