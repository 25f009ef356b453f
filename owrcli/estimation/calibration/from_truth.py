"""Add to a calibration what a run with truth shows, if that does better than none."""

from dataclasses import replace

import numpy as np

from owrcli.common.arrays import Bools, Floats, group_mean
from owrcli.common.findings import Finding
from owrcli.common.reporter import Reporter
from owrcli.common.robust import FEWEST_TO_JUDGE
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.estimation.calibration import selection
from owrcli.estimation.calibration.power import power_law
from owrcli.estimation.calibration.regression import Design
from owrcli.estimation.calibration.saved import DOUBTFUL_TRUTH
from owrcli.estimation.calibration.selection import BiasModel
from owrcli.estimation.calibration.site_calibration import SiteCalibration
from owrcli.estimation.calibration.truth_fit import (
    fit_to_truth,
    is_clear,
    lasting_error_m,
    residuals_m,
)
from owrcli.estimation.calibration.truth_sample import CELL_M, TruthSample, at_known_places
from owrcli.estimation.fixes.estimates import plain_fixes_m
from owrcli.estimation.site.model import Corrections
from owrcli.formats.calibration import Calibration, TagCalibration, TruthCalibration, anchor_figures
from owrcli.recording.clocks.noise import USUAL_NOISE_M
from owrcli.recording.measurements.model import Clock
from owrcli.recording.truth.matching import Truth

# Multipath usually leaves a lasting error under this.
_DOUBTFUL_TRUTH_M = 0.25
# It never leaves this much.
_WRONG_TRUTH_M = 0.8
# The frames between anchors have settled a delay whose sigma is under this.
_SETTLED_SIGMA_M = 0.05
# An anchor whose delay is settled has no bias this far from the others'.
_MOST_SETTLED_BIAS_M = 0.25
# The floor is covered within this of where the truth went, as `Learnt.covered` defines it.
_COVERED_WITHIN_M = 1.0
# To measure that, the floor is sampled at this many points each way.
_FLOOR_POINTS = 50
_REMEDY = "Check its axes, heights, units and times; owr report shows how it differs from fixes."


def learn(site_calibration: SiteCalibration, truth: Truth, reporter: Reporter) -> Calibration:
    """Return the calibration with the biases that the truth shows.

    `site_calibration` is the best that the recording gives alone. Its own biases are kept if no
    learnt model does better on held-out stretches.
    """
    own = site_calibration.calibration
    source = site_calibration.evidence.source
    space = site_calibration.fit.model.space
    sample = at_known_places(source, space, truth, reporter)
    true_place_m = sample.place_m + space.origin_m
    held = fit_to_truth(sample.measured, true_place_m.T, space)
    lasting_m = lasting_error_m(held)
    if lasting_m > _WRONG_TRUTH_M:
        raise OwrError(
            f"{truth.file} does not fit the blinks: at best, arrivals are still {lasting_m:.2f} m "
            f"off. {_REMEDY}"
        )
    clear = is_clear(held)
    corrected = Corrections.of(own, source).apply(sample.measured)
    sample = _less_scale(sample, held.state.scale)
    # The model "none" is what the recording's own calibration takes off.
    own_bias_m = sample.measured.value_m - corrected.value_m
    own_error_m = selection.rms_m(sample, own_bias_m, clear)
    best = selection.choose(sample, held, reporter)

    fix_error_m = _fix_error_m(sample, own_bias_m, clear)
    learnt = TruthCalibration(
        model="none",
        held_out={"none": own_error_m} | best.errors_m,
        fixes_before=fix_error_m,
        fixes_after=fix_error_m,
        low=true_place_m.min(axis=0).tolist(),
        high=true_place_m.max(axis=0).tolist(),
        power=power_law(sample, clear),
        covered=_covered_share(sample),
        blocked=float(site_calibration.verdict.best.fit.state.tag_errors.blocked_share.mean()),
        positions=dict(zip(source.anchors.ids, space.anchors.position_m.tolist(), strict=True)),
    )
    findings = []
    if lasting_m > _DOUBTFUL_TRUTH_M or _contradicts_frames(best.model, own, source.anchors.ids):
        text = f"The biases may be wrong, since {truth.file} fits the blinks and frames poorly."
        findings.append(Finding(DOUBTFUL_TRUTH, f"{text} {_REMEDY}"))
    if best.model.error_m >= own_error_m:
        text = (
            f"No bias learnt from {truth.file} did better than none on held-out stretches, so "
            "none is saved. A longer walk may show more."
        )
        findings.append(Finding("nothing_learnt", text))
        return replace(own, learnt=learnt, findings=findings)

    weights_m = selection.weights_m(best.model, held)
    calibration = _with_constants(own, best.model, weights_m, clear, source.names)
    unmeasured = [name for name, anchor in calibration.anchors.items() if anchor.bias is None]
    if unmeasured:
        text = f"Too few blinks with truth reached {listing(unmeasured)} to measure a bias."
        findings.append(
            Finding("no_bias", f"{text} Record a tag near there too.", anchors=unmeasured)
        )
    learnt = replace(
        learnt,
        model=best.name,
        fixes_after=_fix_error_m(sample, best.model.held_out_m, clear),
        surfaces=best.model.design.surfaces(weights_m),
    )
    return replace(calibration, scale=held.state.scale, learnt=learnt, findings=findings)


def _less_scale(sample: TruthSample, scale: float) -> TruthSample:
    """Take off the share by which every distance reads long."""
    value_m = sample.measured.value_m - scale * sample.distance_m
    return replace(sample, measured=replace(sample.measured, value_m=value_m))


def _contradicts_frames(model: BiasModel, own: Calibration, ids: list[str]) -> bool:
    """Return whether several anchors get a large bias, although frames settle their delays."""
    bias_m = group_mean(model.design.sample.measured.anchor, model.held_out_m, len(ids))
    is_settled = anchor_figures(own, ids, "delay_sigma") < _SETTLED_SIGMA_M
    is_large = np.abs(bias_m - np.median(bias_m)) > _MOST_SETTLED_BIAS_M
    return bool(np.count_nonzero(is_settled & is_large) > 1)


def _with_constants(
    own: Calibration, model: BiasModel, weights_m: Floats, clear: Bools, names: list[str]
) -> Calibration:
    """Put in the anchors' biases and noise, and the delays of the tags, whose codes index `names`.

    The biases are given about their median, which goes to the tags instead.
    """
    design = model.design
    count = np.bincount(design.sample.measured.anchor, minlength=design.anchor_count)
    heard = count >= FEWEST_TO_JUDGE
    if not heard.any():
        heard = count > 0
    bias_m = weights_m[: design.anchor_count]
    tag_delay_m = weights_m[design.anchor_count : design.constant_count]
    median_m = np.median(bias_m[heard])
    sigma_m, common_sigma_m = _jackknife_sigmas_m(model, heard)
    noise_m = _noise_m(design, weights_m, clear)

    anchors = {}
    for n, (name, anchor) in enumerate(own.anchors.items()):
        if heard[n]:
            anchors[name] = replace(
                anchor,
                bias=float(bias_m[n] - median_m),
                bias_sigma=float(sigma_m[n]),
                bias_from="truth",
                noise=float(noise_m[n]),
            )
        else:
            anchors[name] = replace(anchor, bias=None, bias_sigma=None, bias_from=None)
    tags = {
        names[tag]: TagCalibration(delay=float(delay_m + median_m), delay_sigma=common_sigma_m)
        for tag, delay_m in zip(design.tags, tag_delay_m, strict=True)
    }
    return replace(own, anchors=anchors, tags=tags)


def _jackknife_sigmas_m(model: BiasModel, heard: Bools) -> tuple[Floats, float]:
    """Return the sigma of each anchor's bias about the mean of those `heard`, and of that mean.

    With k folds, each left out in turn: sigma = sqrt(k - 1) std(the k estimates).
    """
    anchor = model.design.sample.measured.anchor
    means_m = np.stack([group_mean(anchor, bias_m, len(heard)) for bias_m in model.by_fold_m.T])
    common_m = means_m[:, heard].mean(axis=1, keepdims=True)
    inflation = np.sqrt(len(means_m) - 1)
    return inflation * np.std(means_m - common_m, axis=0), float(inflation * np.std(common_m))


def _noise_m(design: Design, weights_m: Floats, clear: Bools) -> Floats:
    """Return the scatter of each anchor's clear measurements about the fitted biases."""
    measured = design.sample.measured
    residual_m = residuals_m(measured, design.sample.error_m - design.predict_m(weights_m), clear)
    # A free clock term takes up 1 / n of the variance of its epoch's n measurements.
    leverage = np.where(measured.clock == Clock.FREE, 1 / np.maximum(measured.sizes, 2), 0.0)
    square_m2 = residual_m**2 / (1 - leverage[measured.epoch])
    return np.sqrt(group_mean(measured.anchor, square_m2, design.anchor_count, clear))


def _fix_error_m(sample: TruthSample, bias_m: Floats, clear: Bools) -> float | None:
    """Return the median error of the fixes from the clear measurements, less these biases."""
    measured = replace(sample.measured, value_m=sample.measured.value_m - bias_m).where(clear)
    fixes_m = plain_fixes_m(measured, sample.space, USUAL_NOISE_M) - sample.space.origin_m
    error_m = np.linalg.norm(fixes_m - sample.place_m, axis=1)
    return None if np.isnan(error_m).all() else float(np.nanmedian(error_m))


def _covered_share(sample: TruthSample) -> float:
    """Return the share of the floor among the anchors that is near where the truth went."""
    anchors_m = sample.space.anchors_m[:, :2]
    grid_x_m, grid_y_m = np.linspace(anchors_m.min(axis=0), anchors_m.max(axis=0), _FLOOR_POINTS).T
    visited_m = np.unique(np.rint(sample.place_m[:, :2] / CELL_M), axis=0) * CELL_M
    covered = []
    for x_m in grid_x_m:  # a line of the grid at a time, to save memory
        distance_m = np.hypot(x_m - visited_m[:, 0], grid_y_m[:, None] - visited_m[:, 1])
        covered.append(distance_m.min(axis=1) <= _COVERED_WITHIN_M)
    return float(np.mean(covered))
