"""Links between anchors on a floor map, coloured by how much too long they read."""

from typing import Any

import numpy as np

from owrcli.common.arrays import Bools, Floats
from owrcli.presentation.plots.canvas import good_to_bad_colours

# The colours span at least this excess, so that a site with only good links shows no red.
_LEAST_SCALE_M = 0.5
# An arc is drawn through this many points. Its middle is a quarter of this share of its length
# aside.
_ARC_POINTS = 16
_BOW = 0.15


def arc(start_m: Floats, end_m: Floats) -> Floats:
    """Return a link as [point, axis], bowed so as not to hide shorter ones along the same wall."""
    share = np.linspace(0, 1, _ARC_POINTS)[:, None]
    along_m = end_m - start_m
    aside_m = _BOW * np.array([-along_m[1], along_m[0]])
    return np.asarray(start_m + share * along_m + share * (1 - share) * aside_m)


def draw_links(axes: Any, ends_m: Floats, excess_m: Floats, faulty: Bools) -> None:
    """Draw links, the worst on top and the faulty ones thick. `ends_m` is [link, end, axis]."""
    from matplotlib.collections import LineCollection

    order = np.argsort(np.abs(excess_m))
    usual_width = 0.9 if len(order) < 100 else 0.3
    lines = LineCollection(
        [arc(*ends) for ends in ends_m[order]],
        array=excess_m[order],
        cmap=good_to_bad_colours(),
        clim=(min(excess_m.min(), 0), max(excess_m.max(), _LEAST_SCALE_M)),
        linewidths=np.where(faulty[order], 2.8, usual_width).tolist(),
    )
    axes.figure.colorbar(axes.add_collection(lines), ax=axes, label="excess range (m)", shrink=0.8)
