"""Turn a site's posterior into what the fixes and the tracks need."""

from dataclasses import replace

import numpy as np

from owrcli.common.arrays import Floats, group_mean, group_quantile
from owrcli.common.context import Context
from owrcli.common.robust import FEWEST_FOR_SCATTER, NOISE_SIGMAS
from owrcli.estimation.calibration import advice
from owrcli.estimation.calibration.calibrate import Calibrated
from owrcli.estimation.calibration.changes import changed_anchor
from owrcli.estimation.calibration.forgotten import name_forgotten_anchors
from owrcli.estimation.error_model import LATE_M
from owrcli.estimation.fixes.estimates import Noise
from owrcli.estimation.fixes.status import Precision
from owrcli.estimation.site.bias_map import BiasMap
from owrcli.estimation.site.model import Corrections, Site
from owrcli.estimation.site.posterior import SiteFit
from owrcli.estimation.site.rivals import Rivals
from owrcli.formats.calibration import Calibration, column
from owrcli.recording.clocks.noise import USUAL_NOISE_M

# Where this share of epochs has a wrong measurement, some wrong ones will also pass the test.
_TROUBLED_SHARE = 0.01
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
    best = calibrated.verdict.best.fit
    late_m = group_quantile(best.seen.tags.anchor, np.abs(best.residual_m), len(anchors.ids))
    off_m = np.fmax(late_m, LATE_M) * best.model.blocked + changed_anchor(best)[0]
    corrections = replace(corrections, variance_m2=corrections.variance_m2 + off_m**2)
    noise = Noise.white(_noise_m(fit, calibration, needs_height, context))
    noise = noise if as_published else _with_posterior(noise, fit)
    advice.on_noise(noise.sigma_m, space, sync, context)
    suspects = observed.recording.like_anchors
    name_forgotten_anchors(corrections.apply(observed.sample), suspects, source, space, context)
    wrong = np.bincount(fit.seen.tags.epoch, fit.of_tags.clear < 0.5) > 0
    # Blocked paths can also be so common that they pass for noise.
    noisy = np.median(noise.sigma_m) > NOISE_SIGMAS * USUAL_NOISE_M
    troubled = bool(noisy or wrong.sum() > _TROUBLED_SHARE * len(wrong)) and not as_published
    precision = Precision.usual(
        noise.sigma_m, anchors.spacing_m, bool(fit.seen.is_range.any()), as_published
    )
    precision = Precision(max_sigma_m) if max_sigma_m else precision
    rivals = Rivals.of(calibrated.verdict, precision)
    if not needs_height:
        advice.on_heights(rivals, context)
    return Site(
        space=space,
        zones=fit.model.zones,
        corrections=corrections,
        noise=noise,
        precision=precision,
        troubled=troubled,
        bias_map=None if as_published else BiasMap.of(calibration, anchors),
        rivals=rivals,
        needs_height=needs_height,
        side_ties=calibrated.verdict.side_ties,
        fits=as_published or advice.on_misfit(fit, context),
    )


def _with_posterior(noise: Noise, fit: SiteFit) -> Noise:
    """Add the covariance of what is still wrong in each anchor's measurements."""
    seen, columns, size = fit.seen, fit.model.columns, len(noise.sigma_m)
    ranges = seen.is_range.any()
    # Each anchor's error is its own delay's, a typical tag's, and the scale's at a typical range.
    mix = np.hstack([np.eye(size), np.zeros((size, columns.tags + 1))])
    mix[:, size:-1] = ranges / max(columns.tags, 1)
    mix[:, -1] = group_mean(seen.tags.anchor, seen.tags.value_m * seen.is_range, size)
    if not ranges:
        heard = np.bincount(seen.tags.anchor, minlength=size)
        mix -= heard @ mix / max(heard.sum(), 1)
    covariance_m2 = mix @ fit.covariance_of(np.append(columns.delay, columns.scale)) @ mix.T
    # Some of what lasts fits other positions, and so shows in no residual and in no posterior.
    covariance_m2 += _UNSEEN_SHARE * fit.state.lasting * np.diag(fit.state.tags.noise_m**2)
    variance_m2, directions = np.linalg.eigh(covariance_m2)
    least_m2 = (_LEAST_MODE_SHARE * np.median(noise.sigma_m)) ** 2
    modes_m = (directions * np.sqrt(np.abs(variance_m2)))[:, variance_m2 > least_m2]
    rest_m = np.linalg.norm(modes_m[:, :-_MOST_MODES], axis=1)
    return replace(noise, bias_sigma_m=rest_m, bias_modes_m=modes_m[:, -_MOST_MODES:])


def _noise_m(
    fit: SiteFit, calibration: Calibration, needs_height: bool, context: Context
) -> Floats:
    """Where no residual shows the noise, it is what truth or the anchors' own frames have shown."""
    if np.count_nonzero(fit.epochs.telling) >= FEWEST_FOR_SCATTER:
        return fit.state.tags.noise_m
    ids = fit.model.space.anchors.ids
    known_m = (column(calibration, ids, name) for name in ("noise", "residual"))
    assumed_m = next((np.nanmedian(m) for m in known_m if np.isfinite(m).any()), USUAL_NOISE_M)
    if not needs_height:  # which has been said, and is the remedy
        advice.on_no_spare(float(assumed_m), context)
    return np.full(len(ids), assumed_m)
