"""Say when the truth's unit, axes, frame or clock would explain most of the error."""

from dataclasses import dataclass, replace
from itertools import permutations, product

import numpy as np

from owrcli.assessment.reporting.alignment import Align, misfits_m
from owrcli.assessment.reporting.offset import OffsetSearch
from owrcli.assessment.reporting.points import FixPoints
from owrcli.assessment.reporting.sizes import NEGLIGIBLE_M
from owrcli.common.arrays import Floats, take
from owrcli.common.findings import NOTE, SERIOUS, WARNING
from owrcli.common.reporter import Reporter
from owrcli.common.text import length
from owrcli.formats.columns.units import LENGTH_UNITS
from owrcli.recording.truth.frame import Y_UP, TruthAxes

# For speed, explanations are tried on a sample of about this many fixes.
SAMPLE_FIXES = 1_000
# Fewer fixes than this could fit an explanation by chance.
_FEWEST_FIXES = 20
# An explanation must leave less than this share of the error, and so a quarter of its square.
_MOST_SHARE_LEFT = 0.5
# Of those within this ratio of the best, the simplest is named.
_AS_GOOD = 1.25
# With truth in fewer cells of this size than these, an alignment would explain anything.
_PLACE_M = 0.5
_FEWEST_PLACES = {None: 1, "shift": 3, "rigid": 5}
# A wrong unit or axis gives more error than this. So does a clock that is more than seconds off.
_GROSS_M = 0.5
# An error under this that an alignment removes may just as well be the radios' own bias.
_LARGEST_BIAS_M = 0.5
# No working UWB system is typically this far off.
_ANOTHER_FRAME_M = 5.0

# Metres, and x, y and z in that order.
_AS_WRITTEN = TruthAxes()


@dataclass(frozen=True)
class TruthSettings:
    """The options that say how the truth is to be read."""

    frame: TruthAxes
    offset_s: float
    align: Align | None

    def changes(self, given: "TruthSettings") -> list[tuple[str, str]]:
        """Return each cause, and its option, in which these differ from those given."""
        changes = []
        if self.frame.unit != given.frame.unit:
            cause = f"is in {self.frame.unit}, not metres"
            changes.append((cause, f"--truth-unit {self.frame.unit}"))
        if self.frame.axes != given.frame.axes:
            cause = "has y up" if self.frame.axes == Y_UP else "has other axes"
            changes.append((cause, f"--truth-axes={self.frame.axes}"))
        if self.offset_s != given.offset_s:
            direction = "ahead" if self.offset_s > 0 else "behind"
            cause = f"has a clock {abs(self.offset_s):.3f} s {direction}"
            changes.append((cause, f"--time-offset {self.offset_s:.3f}"))
        if self.align != given.align:
            cause = "is shifted" if self.align == "shift" else "is turned and shifted"
            changes.append((cause, f"--align {self.align}"))
        return changes


@dataclass(frozen=True)
class _Trial:
    """One way to read the truth, and the trimmed RMS error that it leaves."""

    settings: TruthSettings
    misfit_m: float


def explain_errors(
    name: str,
    points: FixPoints,
    search: OffsetSearch | None,
    given: TruthSettings,
    is_surveyed: bool,
    reporter: Reporter,
) -> None:
    """Warn if other settings than those given would remove most of the error, or if it is huge.

    `points` is a sample, not yet aligned. Other time offsets are tried only if there is a `search`.
    A truth that `is_surveyed` is of marks in the site's own frame, so no alignment is tried.
    """
    points = take(points, points.matched)
    if len(points.row) == 0:
        return
    axes = 3 if np.isfinite(points.error_m[:, 2]).all() else 2
    true_m = points.truth_m[:, :axes]
    position_m = points.position_m[:, :axes]
    before_m = float(misfits_m(true_m[None], position_m, given.align)[0])

    trials = []
    if len(true_m) >= _FEWEST_FIXES:
        trials += _try_frames(true_m, position_m, given, is_gross=before_m > _GROSS_M)
        if is_surveyed:
            trials = [trial for trial in trials if trial.settings.align == given.align]
        if search:
            trials += _try_offsets(search, trials, given)

    least_m = min((trial.misfit_m for trial in trials), default=before_m)
    if least_m < _MOST_SHARE_LEFT * before_m:
        as_good = [trial for trial in trials if trial.misfit_m <= _AS_GOOD * least_m]
        _warn_of(_simplest(as_good, given), name, before_m, given, reporter)
    elif before_m > _ANOTHER_FRAME_M:
        reporter.warn(
            "far_from_truth",
            f"{name}: the fixes are typically {length(before_m)} from the truth. Check that it is "
            "in metres, on the same axes and clock.",
        )


def _simplest(trials: list[_Trial], given: TruthSettings) -> _Trial:
    """Return the trial with the fewest changes; of those, one with no turn; of those, the best."""

    def complexity(trial: _Trial) -> tuple[int, bool, float]:
        return len(trial.settings.changes(given)), trial.settings.align == "rigid", trial.misfit_m

    return min(trials, key=complexity)


def _warn_of(
    trial: _Trial, name: str, before_m: float, given: TruthSettings, reporter: Reporter
) -> None:
    causes, options = zip(*trial.settings.changes(given), strict=True)
    text = (
        f"{name}: most of the error goes if the truth {' and '.join(causes)}: "
        f"{length(before_m)} becomes {length(trial.misfit_m)}. If so, give {' '.join(options)}."
    )
    may_be_bias = trial.settings.align != given.align and before_m < _LARGEST_BIAS_M
    if may_be_bias:
        text += " If not, it is the radios' bias, which owr calibrate --truth learns."
    level = WARNING if may_be_bias else SERIOUS
    reporter.warn("truth_differs", text, NOTE if before_m < NEGLIGIBLE_M else level)


def _try_frames(
    true_m: Floats, position_m: Floats, given: TruthSettings, is_gross: bool
) -> list[_Trial]:
    """Try each alignment; and if the error is gross, each with every unit and order of axes."""
    axes = true_m.shape[1]
    conversions = _conversions(given.frame, axes) if is_gross else [_AS_WRITTEN]
    padded_m = np.pad(true_m, ((0, 0), (0, 3 - axes)))
    truths_m = np.stack([conversion.applied(padded_m)[:, :axes] for conversion in conversions])
    frames = [_converted(given.frame, conversion) for conversion in conversions]
    return [
        _Trial(TruthSettings(frame, given.offset_s, how), float(misfit_m))
        for how in _alignments(true_m, given.align)
        for frame, misfit_m in zip(frames, misfits_m(truths_m, position_m, how), strict=True)
    ]


def _alignments(true_m: Floats, given: Align | None) -> list[Align | None]:
    """Return the alignment given, and each freer one that the truth has places enough for."""
    by_freedom: list[Align | None] = [None, "shift", "rigid"]
    freer = by_freedom[by_freedom.index(given) + 1 :]
    places = len(np.unique(np.floor(true_m / _PLACE_M), axis=0))
    return [given, *(how for how in freer if places >= _FEWEST_PLACES[how])]


def _conversions(given: TruthAxes, axes: int) -> list[TruthAxes]:
    """Return the conversions to try on the truth as it was read. What the user set is left so."""
    units = list(LENGTH_UNITS) if given.unit == _AS_WRITTEN.unit else [_AS_WRITTEN.unit]
    orders = _axis_orders(axes) if given.axes == _AS_WRITTEN.axes else [_AS_WRITTEN.axes]
    return [TruthAxes(unit, order) for unit, order in product(units, orders)]


def _axis_orders(axes: int) -> list[str]:
    """Return every order and sign of the first two or three axes, as --truth-axes spells them."""
    orders = []
    for names in permutations("xyz"[:axes]):
        for signs in product(("", "-"), repeat=axes):
            order = ",".join(sign + name for sign, name in zip(signs, names, strict=True))
            orders.append(order if axes == 3 else f"{order},z")
    return orders


def _converted(given: TruthAxes, conversion: TruthAxes) -> TruthAxes:
    """Return the one frame that does what `given` and then one of its `_conversions` do."""
    return TruthAxes(
        unit=given.unit if conversion.unit == _AS_WRITTEN.unit else conversion.unit,
        axes=given.axes if conversion.axes == _AS_WRITTEN.axes else conversion.axes,
    )


def _try_offsets(search: OffsetSearch, trials: list[_Trial], given: TruthSettings) -> list[_Trial]:
    """Return each trial in the given frame that a time offset improves, with that offset.

    The search has a sample of its own, so only its ratio of after to before is taken over.
    """
    is_still_gross = min(trial.misfit_m for trial in trials) > _GROSS_M
    improved = []
    for trial in trials:
        settings = trial.settings
        if settings.frame != given.frame:
            continue
        offsets_s = [given.offset_s, search.nearby_s(given.offset_s, settings.align)]
        if settings == given and is_still_gross:
            offsets_s += search.best_s(given.align)[:1]
        left_m = search.misfits_m(np.array(offsets_s), SAMPLE_FIXES, settings.align)
        before_m = left_m[0]
        best = left_m.argmin()
        if best != 0 and 0 < before_m < np.inf:
            with_offset = replace(settings, offset_s=round(offsets_s[best], 3))
            improved.append(_Trial(with_offset, trial.misfit_m * left_m[best] / before_m))
    return improved
