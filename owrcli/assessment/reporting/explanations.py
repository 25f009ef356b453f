"""Say when the truth's unit, axes, frame or clock would explain most of the error."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import permutations, product

import numpy as np

from owrcli.assessment.reporting.alignment import Align, misfits_m
from owrcli.assessment.reporting.offset import OffsetSearch
from owrcli.assessment.reporting.points import FixPoints
from owrcli.common.arrays import Floats, take
from owrcli.common.findings import SERIOUS, WARNING
from owrcli.common.reporter import Reporter
from owrcli.common.text import length
from owrcli.formats.columns.units import LENGTH_UNITS
from owrcli.recording.truth.frame import Y_UP, TruthAxes

SAMPLE = 1_000
FEWEST_FIXES = 20
# An explanation must leave less than this share of the error, and so a quarter of its square.
_LEFT = 0.5
# Of those within this ratio of the best, the simplest is named.
_AS_GOOD = 1.25
# With truth at fewer places than this, half a metre apart, a fit would explain anything.
_FEWEST_PLACES = {None: 1, "shift": 3, "rigid": 5}
_PLACE_M = 0.5
# A wrong unit or axis gives more error than this. So does a clock that is more than seconds off.
_GROSS_M = 0.5
# No working UWB system is typically this far off.
_ANOTHER_FRAME_M = 5.0


@dataclass(frozen=True)
class Settings:
    """The options that say how the truth is to be read."""

    frame: TruthAxes
    offset_s: float
    align: Align | None

    def changes(self, given: "Settings") -> list[tuple[str, str]]:
        """Return each cause, and its option, in which these differ from those given."""
        unit, axes, offset_s = self.frame.unit, self.frame.axes, self.offset_s
        found = [
            (unit != given.frame.unit, f"is in {unit}, not metres", f"--truth-unit {unit}"),
            (
                axes != given.frame.axes,
                "has y up" if axes == Y_UP else "has other axes",
                f"--truth-axes={axes}",
            ),
            (
                offset_s != given.offset_s,
                f"has a clock {abs(offset_s):.3f} s {'ahead' if offset_s > 0 else 'behind'}",
                f"--time-offset {offset_s:.3f}",
            ),
            (
                self.align != given.align,
                "is shifted" if self.align == "shift" else "is turned and shifted",
                f"--align {self.align}",
            ),
        ]
        return [(cause, option) for differs, cause, option in found if differs]


def explain(
    name: str, points: FixPoints, search: OffsetSearch | None, given: Settings, reporter: Reporter
) -> None:
    """`points` is a sample, not yet aligned. `search` is for truth that is matched by time."""
    points = take(points, ~np.isnan(points.error_m[:, 0]))
    if len(points.row) == 0:
        return
    axes = 3 if np.isfinite(points.error_m[:, 2]).all() else 2
    true_m, position_m = points.truth_m[:, :axes], points.position_m[:, :axes]
    before_m = float(misfits_m(true_m[None], position_m, given.align)[0])
    tried = []
    if len(true_m) >= FEWEST_FIXES:
        tried += _of_frames(true_m, position_m, given, before_m > _GROSS_M)
        tried += _of_clocks(search, tried, given) if search else []
    least_m = min((misfit_m for _, misfit_m in tried), default=before_m)
    if least_m < _LEFT * before_m:
        good = [(one, misfit_m) for one, misfit_m in tried if misfit_m <= _AS_GOOD * least_m]
        best, after_m = min(
            good, key=lambda item: (len(item[0].changes(given)), item[0].align == "rigid", item[1])
        )
        causes, options = zip(*best.changes(given), strict=True)
        bias = best.align != given.align and before_m < _GROSS_M
        reporter.warn(
            "truth_differs",
            f"{name}: most of the error goes if the truth {' and '.join(causes)}: "
            f"{length(before_m)} becomes {length(after_m)}. If so, give {' '.join(options)}."
            + (
                " If not, it is the radios' bias, which owr calibrate --truth learns."
                if bias
                else ""
            ),
            WARNING if bias else SERIOUS,
        )
    elif before_m > _ANOTHER_FRAME_M:
        reporter.warn(
            "far_from_truth",
            f"{name}: the fixes are typically {length(before_m)} from the truth. Check that it is "
            "in metres, on the same axes and clock.",
        )


def _aligns(true_m: Floats, given: Settings) -> list[Align | None]:
    """Return the alignment given, and each freer one that the truth has places enough for."""
    every: list[Align | None] = [None, "shift", "rigid"]
    places = len(np.unique(np.floor(true_m / _PLACE_M), axis=0))
    freer = every[every.index(given.align) + 1 :]
    return [given.align, *(how for how in freer if places >= _FEWEST_PLACES[how])]


def _frames(given: TruthAxes, axes: int) -> Iterator[tuple[TruthAxes, TruthAxes]]:
    """Yield each frame to try, and what turns the truth as it was read into that."""
    units = LENGTH_UNITS if given.unit == TruthAxes().unit else [TruthAxes().unit]
    orders = [TruthAxes().axes]
    if given.axes == TruthAxes().axes:
        orders = [
            ",".join([*(sign + name for sign, name in zip(signs, names, strict=True)), "z"][:3])
            for names in permutations("xyz"[:axes])
            for signs in product(("", "-"), repeat=axes)
        ]
    for step in (TruthAxes(*both) for both in product(units, orders)):
        changed = {
            name: value for name, value in vars(step).items() if value != vars(TruthAxes())[name]
        }
        yield replace(given, **changed), step


def _of_frames(
    true_m: Floats, position_m: Floats, given: Settings, gross: bool
) -> list[tuple[Settings, float]]:
    axes = true_m.shape[1]
    frames = list(_frames(given.frame, axes)) if gross else [(given.frame, TruthAxes())]
    whole_m = np.pad(true_m, ((0, 0), (0, 3 - axes)))
    truths_m = np.stack([step.applied(whole_m)[:, :axes] for _, step in frames])
    return [
        (Settings(frame, given.offset_s, how), float(misfit_m))
        for how in _aligns(true_m, given)
        for (frame, _), misfit_m in zip(frames, misfits_m(truths_m, position_m, how), strict=True)
    ]


def _of_clocks(
    search: OffsetSearch, tried: list[tuple[Settings, float]], given: Settings
) -> list[tuple[Settings, float]]:
    """Scale what each alignment left by what a time offset then leaves of that."""
    found = []
    for settings, misfit_m in tried:
        if settings.frame == given.frame:
            offsets_s = [given.offset_s, search.nearby_s(given.offset_s, settings.align)]
            if settings == given and min(m for _, m in tried) > _GROSS_M:
                offsets_s += search.best_s(given.align)[:1]
            left_m = search.misfits_m(np.array(offsets_s), SAMPLE, settings.align)
            if 0 < left_m[0] < np.inf and (best := left_m.argmin()):
                moved = replace(settings, offset_s=round(offsets_s[best], 3))
                found.append((moved, misfit_m * left_m[best] / left_m[0]))
    return found
