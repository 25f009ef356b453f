"""Refuse a survey, or measurements, that are in another unit."""

import numpy as np

from owrcli.common.radio import Radio
from owrcli.errors import OwrError
from owrcli.estimation.site.hypotheses import MOST_SCALE
from owrcli.formats.anchors import Anchors
from owrcli.formats.columns.units import ALL_LENGTH_UNITS

_UNIT_NAMES = {
    "mm": "millimetres",
    "cm": "centimetres",
    "in": "inches",
    "dm": "decimetres",
    "ft": "feet",
    "km": "kilometres",
}


def refuse_another_unit(scale: float, anchors: Anchors, radio: Radio | None) -> None:
    """Raise an error that names the likely unit, if `scale` is too large for a mere scale error.

    `radio` is given if the measurements are of stamps, which a wrong tick rate stretches.
    """
    ratio = 1 + scale
    if abs(ratio - 1) < MOST_SCALE:
        return
    seen = f"{anchors.file}: the radios measure {ratio:.3g} m for each unit between the anchors"
    unit = _nearest_unit(ratio)
    blame_survey = f"so these are not metres ({_UNIT_NAMES[unit]}?). Give --unit anchors={unit}"
    if radio:
        raise OwrError(
            f"{seen}, {blame_survey}. If they are, the tick rate is wrong by that factor. "
            f"Give --tick-hz {radio.spelled_hz(ratio)}."
        )
    if ratio > 1:
        unit = _nearest_unit(1 / ratio)
        raise OwrError(
            f"{seen}, so the measurements are not metres ({_UNIT_NAMES[unit]}?). "
            f"Give --unit range={unit} or --unit difference={unit}."
        )
    raise OwrError(f"{seen}, {blame_survey}.")


def _nearest_unit(length_m: float) -> str:
    """Return the unit that differs from this length by the smallest factor."""
    return min(_UNIT_NAMES, key=lambda name: abs(np.log(ALL_LENGTH_UNITS[name] / abs(length_m))))
