"""Numbers as a page's script gets them: short, and with null for what is unknown."""

from typing import Any

import numpy as np

from owrcli.common.arrays import Floats


def listed(values: Floats, decimals: int = 4) -> list[Any]:
    """Return nested lists with None for NaN, which JSON lacks."""
    rounded = np.round(values.astype(float), decimals).astype(object)
    rounded[~np.isfinite(values)] = None
    found: list[Any] = rounded.tolist()
    return found


def whole_numbers(rows: Floats) -> list[list[int | None]]:
    """A row with nothing known is empty."""
    return [
        ([None if np.isnan(v) else int(v) for v in row.tolist()] if not np.isnan(row).all() else [])
        for row in np.rint(rows)
    ]
