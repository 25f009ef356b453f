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
from owrcli.estimation.calibration.findings import DOUBTFUL_TRUTH, SETTLED_BY_TRUTH
from owrcli.estimation.calibration.power import power_law
from owrcli.estimation.calibration.survey_fit import SurveyFit
from owrcli.estimation.calibration.truth_fit import fit_to_truth, less_clock_m, unexplained_m
from owrcli.estimation.calibration.truth_sample import CELL_M, Sample, at_known_places
from owrcli.estimation.fixes.estimates import plain_fixes_m
from owrcli.estimation.site.model import Corrections
from owrcli.formats.calibration import Calibration, Learnt, TagCalibration, column
from owrcli.recording.clocks.noise import USUAL_NOISE_M
from owrcli.recording.measurements.model import Clock
from owrcli.recording.truth.matching import Truth

# Multipath leaves a lasting error under the first of these, and never the second.
_DOUBTFUL_TRUTH_M = 0.25
_WRONG_TRUTH_M = 0.8
# The floor is sampled at this many points each way.
_FLOOR_POINTS = 50
_REMEDY = "Check its axes, heights, units and times; owr report shows how it differs from fixes."


def learn(survey_fit: SurveyFit, truth: Truth, reporter: Reporter) -> Calibration:
    """`survey_fit` is the best that the recording gives alone."""
    without, source = survey_fit.calibration, survey_fit.evidence.source
    space, ids = survey_fit.fit.model.space, source.anchors.ids
    sample = at_known_places(source, space, truth, reporter)
    held = fit_to_truth(sample.measured, (sample.place_m + space.origin_m).T, space)
    usual_m = unexplained_m(held)
    if usual_m > _WRONG_TRUTH_M:
        raise OwrError(
            f"{truth.file} does not fit the blinks: at best, arrivals are still {usual_m:.2f} m "
            f"off. {_REMEDY}"
        )
    clear = held.of_tags.clear > 0.5
    corrected = Corrections.of(without, source).apply(sample.measured)
    stretch_m = held.state.scale * np.linalg.norm(sample.towards_m, axis=1)
    measured = replace(sample.measured, value_m=sample.measured.value_m - stretch_m)
    sample, none_m = replace(sample, measured=measured), measured.value_m - corrected.value_m
    name, model, errors_m = selection.choose(sample, held, reporter)
    errors_m = {"none": selection.rms_m(sample, none_m, clear)} | errors_m
    before_m = _fix_error_m(sample, none_m, clear)
    place_m = sample.place_m + space.origin_m
    learnt = Learnt(
        model="none",
        held_out=errors_m,
        fixes_before=before_m,
        fixes_after=before_m,
        low=place_m.min(axis=0).tolist(),
        high=place_m.max(axis=0).tolist(),
        power=power_law(sample, clear),
        covered=_covered_share(sample),
        blocked=float(survey_fit.verdict.best.fit.state.tags.blocked_share.mean()),
        positions=dict(zip(ids, space.anchors.position_m.tolist(), strict=True)),
    )
    said = [finding for finding in without.findings if finding.code not in SETTLED_BY_TRUTH]
    # Anchors whose frames settle their delays have no large bias either.
    mean_m = group_mean(measured.anchor, model.held_out_m, len(ids))
    settled = column(without, ids, "delay_sigma") < USUAL_NOISE_M
    ruled_out = settled & (np.abs(mean_m - np.median(mean_m)) > _DOUBTFUL_TRUTH_M)
    if usual_m > _DOUBTFUL_TRUTH_M or ruled_out.sum() > 1:
        text = f"The biases may be wrong, since {truth.file} fits the blinks and frames poorly."
        said.append(Finding(DOUBTFUL_TRUTH, f"{text} {_REMEDY}"))
    if model.error_m >= errors_m["none"]:
        text = f"No bias learnt from {truth.file} did better than none on held-out stretches, so "
        said.append(Finding("nothing_learnt", f"{text}none is saved. A longer walk may show more."))
        return replace(without, learnt=learnt, findings=said)

    weights_m = selection.weights_m(model, held)
    calibration = _with_constants(without, model, weights_m, clear, source.names)
    if unseen := [name for name, anchor in calibration.anchors.items() if anchor.bias is None]:
        text = f"Too few blinks with truth reached {listing(unseen)} to measure a bias."
        said.append(Finding("no_bias", f"{text} Record a tag near there too."))
    learnt = replace(
        learnt,
        model=name,
        fixes_after=_fix_error_m(sample, model.held_out_m, clear),
        surfaces=model.design.surfaces(weights_m),
    )
    return replace(calibration, scale=held.state.scale, learnt=learnt, findings=said)


def _with_constants(
    without: Calibration,
    model: selection.BiasModel,
    weights_m: Floats,
    clear: Bools,
    names: list[str],
) -> Calibration:
    """Put in the anchors' biases about their median, their noise, and the tags' delays.

    Sigmas are the jackknife's, from how each anchor's mean bias moves as each fold is left out.
    """
    design, anchor = model.design, model.design.sample.measured.anchor
    heard = np.bincount(anchor, minlength=design.anchors) >= FEWEST_TO_JUDGE
    heard = heard if heard.any() else np.bincount(anchor, minlength=design.anchors) > 0
    bias_m, delay_m = weights_m[: design.anchors], weights_m[design.anchors : design.constants]
    means_m = np.stack([group_mean(anchor, own_m, design.anchors) for own_m in model.by_fold_m.T])
    common_m, root = means_m[:, heard].mean(axis=1, keepdims=True), np.sqrt(len(means_m) - 1)
    usual_m, sigma_m = np.median(bias_m[heard]), root * np.std(means_m - common_m, axis=0)
    found, anchors = design.sample.measured, {}
    left_m = less_clock_m(found, design.sample.error_m - design.predict_m(weights_m), clear + 1e-9)
    free = (found.clock == Clock.FREE) / np.maximum(found.sizes, 2)
    noise_m = np.sqrt(
        group_mean(anchor, left_m**2 / (1 - free[found.epoch]), design.anchors, clear)
    )
    for n, (name, one) in enumerate(without.anchors.items()):
        anchors[name] = replace(one, bias=None, bias_sigma=None, bias_from=None)
        if heard[n]:
            anchors[name] = replace(
                one,
                bias=float(bias_m[n] - usual_m),
                bias_sigma=float(sigma_m[n]),
                bias_from="truth",
                noise=float(noise_m[n]),
            )
    tags = {
        names[tag]: TagCalibration(float(own_m + usual_m), float(root * np.std(common_m)))
        for tag, own_m in zip(design.tags, delay_m, strict=True)
    }
    return replace(without, anchors=anchors, tags=tags)


def _fix_error_m(sample: Sample, bias_m: Floats, clear: Bools) -> float | None:
    """Return the median error of the fixes from the clear measurements, less these biases."""
    measured = replace(sample.measured, value_m=sample.measured.value_m - bias_m).where(clear)
    fixes_m = plain_fixes_m(measured, sample.space, USUAL_NOISE_M) - sample.space.origin_m
    size_m = np.linalg.norm(fixes_m - sample.place_m, axis=1)
    return None if np.isnan(size_m).all() else float(np.nanmedian(size_m))


def _covered_share(sample: Sample) -> float:
    corners_m = sample.space.anchors_m[:, :2]
    x_m, y_m = np.linspace(corners_m.min(axis=0), corners_m.max(axis=0), _FLOOR_POINTS).T
    cells_m = np.unique(np.rint(sample.place_m[:, :2] / CELL_M), axis=0) * CELL_M
    apart_m = (np.hypot(x - cells_m[:, 0], y_m[:, None] - cells_m[:, 1]).min(axis=1) for x in x_m)
    return float(np.mean([row_m <= 2 * CELL_M for row_m in apart_m]))
