"""Refuse a survey, or measurements, that are in another unit."""

from owrcli.common.radio import Radio
from owrcli.errors import OwrError
from owrcli.estimation.site.hypotheses import MOST_SCALE
from owrcli.formats.anchors import Anchors
from owrcli.formats.columns.units import ALL_LENGTH_UNITS, UNIT_NAMES, nearest_unit

_OTHER_UNITS = {unit: size for unit, size in ALL_LENGTH_UNITS.items() if unit != "m"}


def refuse_another_unit(scale: float, anchors: Anchors, radio: Radio | None) -> None:
    """Raise an error that names the likely unit, if `scale` is too large for a mere scale error.

    `radio` is given if the measurements are of stamps, which a wrong tick rate stretches.
    """
    ratio = 1 + scale
    if abs(ratio - 1) < MOST_SCALE:
        return
    seen = f"{anchors.file}: the radios measure {ratio:.3g} m for each unit between the anchors"
    unit = nearest_unit(ratio, _OTHER_UNITS)
    blame_survey = f"so these are not metres ({UNIT_NAMES[unit]}?). Give --unit anchors={unit}"
    if radio:
        raise OwrError(
            f"{seen}, {blame_survey}. If they are, the tick rate is wrong by that factor. "
            f"Give --tick-hz {radio.spelled_hz(ratio)}."
        )
    if ratio > 1:
        unit = nearest_unit(1 / ratio, _OTHER_UNITS)
        raise OwrError(
            f"{seen}, so the measurements are not metres ({UNIT_NAMES[unit]}?). "
            f"Give --unit range={unit} or --unit difference={unit}."
        )
    raise OwrError(f"{seen}, {blame_survey}.")
