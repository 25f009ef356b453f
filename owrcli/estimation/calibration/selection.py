"""Choose how much detail to keep, by each model's error on stretches that it has not seen.

Throughout, `held` is the site's fit with the tags held at their true places.
"""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Bools, Floats
from owrcli.common.reporter import Reporter
from owrcli.estimation.calibration.regression import Design, Term
from owrcli.estimation.calibration.truth_fit import LEAST_WEIGHT, is_clear, residuals_m
from owrcli.estimation.calibration.truth_sample import TruthSample
from owrcli.estimation.site.posterior import SiteFit

# The curves that all anchors share. Their widths are in radians, log distance and dB.
_SHARED_CURVES = (Term("direction", width=0.5), Term("distance", width=0.5))
_POWER_CURVE = Term("power", width=6.0)
# The widths of each anchor's own map: about 30, 15 and 9 degrees.
_MAP_WIDTHS_RAD = {"coarse map": 0.5, "map": 0.26, "fine map": 0.15}
# The prior sigmas of the surfaces' weights, among which cross-validation chooses.
_SIZES_M = (0.01, 0.025, 0.06, 0.15)
# More detail must lower the held-out error by this share.
_WORTHWHILE = 0.02
# A finer map is tried only if the one before was no more than this share worse than the best.
_PROMISING = 0.02
# Fewer cells than this are a few stops, which give only constants.
_FEWEST_CELLS = 20
# A dense solution of more than this takes too long.
_MOST_COLUMNS = 2_000
# Errors within one cell are correlated about this much, so a long stay counts for little more.
_CORRELATION = 0.2


@dataclass(frozen=True)
class BiasModel:
    """A design under one prior, and how it did in cross-validation."""

    design: Design
    size_m: float  # the prior sigma of the surfaces' weights
    by_fold_m: Floats  # each measurement's bias (rows), as fitted without each fold (columns)
    held_out_m: Floats  # each measurement's bias, as fitted without its own fold
    error_m: float  # the RMS error that those leave in the clear measurements


@dataclass
class Selection:
    """The best model so far with its name, and the held-out error of each that has been tried."""

    name: str
    model: BiasModel
    errors_m: dict[str, float]

    def offer(self, name: str, model: BiasModel, is_refinement: bool) -> None:
        """Record a more detailed model's error, and keep that model if it is enough better.

        A refinement gives only another shape to what the best model has, so any gain will do.
        """
        self.errors_m[name] = model.error_m
        least_gain = 0.0 if is_refinement else _WORTHWHILE
        if model.error_m < (1 - least_gain) * self.model.error_m:
            self.name = name
            self.model = model


def choose(sample: TruthSample, held: SiteFit, reporter: Reporter) -> Selection:
    """Try constants, shared curves, a curve of power and then ever finer maps."""
    constants = _cross_validate(Design(sample, ()), held)
    constants_m = weights_m(constants, held)
    best = Selection("constants", constants, {"constants": constants.error_m})

    def try_model(name: str, terms: tuple[Term, ...], is_refinement: bool = False) -> None:
        design = Design(sample, terms, constants_m)
        if design.column_count > _MOST_COLUMNS:
            text = f'The model "{name}" has over {_MOST_COLUMNS:,} terms here, so it was not tried.'
            reporter.warn("maps_too_large", text)
        else:
            best.offer(name, _cross_validate(design, held), is_refinement)

    tag_roams = sample.cell.max() + 1 >= _FEWEST_CELLS
    curves: tuple[Term, ...] = ()
    if tag_roams:
        curves = _SHARED_CURVES
        # A scale error is a straight curve of distance.
        try_model("shared curves", curves, is_refinement=held.state.scale != 0)

    suffix = ""
    if not np.isnan(sample.power_dbm).all():
        name = "shared curves and power" if tag_roams else "constants and power"
        try_model(name, (*curves, _POWER_CURVE))
        if best.name == name:
            curves = (*curves, _POWER_CURVE)
            suffix = " and power"

    if tag_roams:
        for kind, width_rad in _MAP_WIDTHS_RAD.items():
            name = kind + suffix
            terms = (*curves, Term("path", width_rad, per_anchor=True))
            try_model(name, terms, is_refinement="map" in best.name)
            if best.errors_m.get(name, np.inf) > best.model.error_m * (1 + _PROMISING):
                break
    return best


def weights_m(model: BiasModel, held: SiteFit) -> Floats:
    """Return the model's weights as fitted to the whole run, with no fold held out."""
    matrices, rights = model.design.normal(_weight(model.design.sample, held))
    return model.design.solve(matrices.sum(axis=0), rights.sum(axis=0), model.size_m)


def rms_m(sample: TruthSample, bias_m: Floats, clear: Bools) -> float:
    """Return the RMS error that is left in the clear measurements once these biases are off."""
    residual_m = residuals_m(sample.measured, sample.error_m - bias_m, clear)
    return float(np.sqrt(np.mean(residual_m[clear] ** 2)))


def _weight(sample: TruthSample, held: SiteFit) -> Floats:
    """Return each measurement's weight: P(clear) / noise^2, over Kish's design effect."""
    epochs_in_cell = np.bincount(sample.cell)[sample.cell]
    design_effect = 1 + _CORRELATION * (epochs_in_cell[sample.measured.epoch] - 1)
    noise_m2 = held.state.tag_errors.noise_m[sample.measured.anchor] ** 2
    return np.asarray((held.of_tags.clear + LEAST_WEIGHT) / noise_m2 / design_effect)


def _cross_validate(design: Design, held: SiteFit) -> BiasModel:
    """Cross-validate a design under each prior, and return it under the one that does best."""
    sample = design.sample
    matrices, rights = design.normal(_weight(sample, held))
    whole_matrix = matrices.sum(axis=0)
    whole_right = rights.sum(axis=0)
    has_surfaces = design.column_count > design.constant_count
    sizes_m = _SIZES_M if has_surfaces else _SIZES_M[:1]  # constants alone ignore the size
    models = []
    for size_m in sizes_m:
        weights_by_fold_m = [
            design.solve(whole_matrix - matrix, whole_right - right, size_m)
            for matrix, right in zip(matrices, rights, strict=True)
        ]
        by_fold_m = design.predict_m(np.stack(weights_by_fold_m, axis=1))
        held_out_m = by_fold_m[np.arange(len(by_fold_m)), sample.fold]
        model = BiasModel(
            design=design,
            size_m=size_m,
            by_fold_m=by_fold_m,
            held_out_m=held_out_m,
            error_m=rms_m(sample, held_out_m, is_clear(held)),
        )
        models.append(model)
    return min(models, key=lambda model: model.error_m)
