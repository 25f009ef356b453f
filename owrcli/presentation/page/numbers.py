"""Numbers as a page's script gets them: short, and with null for what is unknown."""

import math
from typing import Any

import numpy as np

from owrcli.common.arrays import Floats


def listed(values: Floats, decimals: int = 4) -> list[Any]:
    """Return nested lists with None for NaN, which JSON lacks."""
    rounded = np.round(values.astype(float), decimals).astype(object)
    rounded[~np.isfinite(values)] = None
    lists: list[Any] = rounded.tolist()
    return lists


def whole_numbers(values: Floats) -> list[int | None]:
    """Return a list of rounded numbers with None for NaN, or an empty one if all are NaN."""
    if np.isnan(values).all():
        return []
    return [None if math.isnan(value) else int(value) for value in np.rint(values).tolist()]
