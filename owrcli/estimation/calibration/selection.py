"""Choose how much detail to keep, by each model's error on stretches that it has not seen."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Bools, Floats
from owrcli.common.reporter import Reporter
from owrcli.estimation.calibration.regression import Design, Term
from owrcli.estimation.calibration.truth_fit import less_clock_m
from owrcli.estimation.calibration.truth_sample import Sample
from owrcli.estimation.site.posterior import SiteFit

_SHARED = (Term("direction", 0.5), Term("distance", 0.5))
_POWER = Term("power", 6.0)
# In radians. Each map is tried only if the one before was not much worse than the best.
_MAPS = {"coarse map": 0.5, "map": 0.26, "fine map": 0.15}
_SIZES_M = (0.01, 0.025, 0.06, 0.15)
# More detail must lower the held-out error by this share.
_WORTHWHILE = 0.02
# Fewer cells than this are a few stops, which give only constants.
_FEWEST_CELLS = 20
# A dense solution of more than this takes too long.
_MOST_COLUMNS = 2_000
# Errors within one cell are correlated about this much, so a long stay counts for little more.
_CORRELATION = 0.2


@dataclass(frozen=True)
class BiasModel:
    """`by_fold_m` has each measurement's bias without each fold; `held_out_m`, without its own."""

    design: Design
    size_m: float
    by_fold_m: Floats
    held_out_m: Floats
    error_m: float


def rms_m(sample: Sample, bias_m: Floats, clear: Bools) -> float:
    left_m = less_clock_m(sample.measured, sample.error_m - bias_m, clear + 1e-9)
    return float(np.sqrt(np.mean(left_m[clear] ** 2)))


def _weight(sample: Sample, held: SiteFit) -> Floats:
    crowd = np.bincount(sample.cell)[sample.cell][sample.measured.epoch]
    noise_m2 = held.state.tags.noise_m[sample.measured.anchor] ** 2
    return np.asarray((held.of_tags.clear + 1e-9) / noise_m2 / (1 + _CORRELATION * (crowd - 1)))


def _validated(design: Design, held: SiteFit) -> BiasModel:
    """Return the design with the prior that does best."""
    sample, tried = design.sample, []
    matrix, right = design.normal(_weight(sample, held))
    for size_m in _SIZES_M[: 1 if design.size == design.constants else None]:
        without = zip(matrix.sum(axis=0) - matrix, right.sum(axis=0) - right, strict=True)
        by_fold_m = design.predict_m(np.stack([design.solve(*one, size_m) for one in without], 1))
        held_out_m = by_fold_m[np.arange(len(by_fold_m)), sample.fold]
        error_m = rms_m(sample, held_out_m, held.of_tags.clear > 0.5)
        tried.append(BiasModel(design, size_m, by_fold_m, held_out_m, error_m))
    return min(tried, key=lambda model: model.error_m)


def weights_m(model: BiasModel, held: SiteFit) -> Floats:
    """Fit the whole run."""
    matrix, right = model.design.normal(_weight(model.design.sample, held))
    return model.design.solve(matrix.sum(axis=0), right.sum(axis=0), model.size_m)


def choose(
    sample: Sample, held: SiteFit, reporter: Reporter
) -> tuple[str, BiasModel, dict[str, float]]:
    """Return the best model with its name, and each one's held-out error."""
    best = _validated(Design(sample, ()), held)
    constants_m = weights_m(best, held)
    kept, errors_m = "constants", {"constants": best.error_m}

    def tried(name: str, terms: tuple[Term, ...]) -> bool:
        nonlocal kept, best
        if (design := Design(sample, terms, constants_m)).size > _MOST_COLUMNS:
            text = f'The model "{name}" has over {_MOST_COLUMNS:,} terms here, so it was not tried.'
            reporter.warn("maps_too_large", text)
            return False
        model = _validated(design, held)
        errors_m[name] = model.error_m
        # Once there is a map, a finer one is only another width.
        if better := model.error_m < (1 - _WORTHWHILE * ("map" not in kept)) * best.error_m:
            kept, best = name, model
        return better

    roaming = sample.cell.max() + 1 >= _FEWEST_CELLS
    base: tuple[Term, ...] = _SHARED if roaming else ()
    if roaming:
        tried("shared curves", base)
    suffix = ""
    name = f"{'shared curves' if roaming else 'constants'} and power"
    if not np.isnan(sample.power_dbm).all() and tried(name, (*base, _POWER)):
        base, suffix = (*base, _POWER), " and power"
    for name, width in _MAPS.items() if roaming else ():
        tried(name + suffix, (*base, Term("path", width, own=True)))
        if errors_m.get(name + suffix, np.inf) > best.error_m * (1 + _WORTHWHILE):
            break
    return kept, best, errors_m
