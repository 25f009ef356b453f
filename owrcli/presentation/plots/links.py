"""Links between anchors on a floor map, coloured by how much too long they read."""

from typing import Any

import numpy as np

from owrcli.common.arrays import Bools, Floats
from owrcli.presentation.plots.canvas import heat

_LEAST_SCALE_M = 0.5
_BOW = 0.15


def arc(start_m: Floats, end_m: Floats) -> Floats:
    """Bow a link a little, so that it does not hide the shorter ones along the same wall."""
    share, along_m = np.linspace(0, 1, 16)[:, None], end_m - start_m
    aside_m = _BOW * np.array([-along_m[1], along_m[0]])
    return np.asarray(start_m + share * along_m + share * (1 - share) * aside_m)


def draw_links(axes: Any, ends_m: Floats, excess_m: Floats, wrong: Bools) -> None:
    from matplotlib.collections import LineCollection

    order = np.argsort(np.abs(excess_m))
    lines = LineCollection(
        [arc(*ends) for ends in ends_m[order]],
        array=excess_m[order],
        cmap=heat(),
        clim=(min(excess_m.min(), 0), max(excess_m.max(), _LEAST_SCALE_M)),
        linewidths=np.where(wrong[order], 2.8, 0.9 if len(order) < 100 else 0.3).tolist(),
    )
    axes.figure.colorbar(axes.add_collection(lines), ax=axes, label="excess range (m)", shrink=0.8)
