"""Each anchor's bias over the floor, at the height where the truth went."""

import math
from typing import Any

import numpy as np

from owrcli.common.arrays import Floats
from owrcli.estimation.site.bias_map import BiasMap
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import Calibration, anchor_figures
from owrcli.presentation.plots.canvas import label

# The layout: a panel for each anchor, in rows under one title.
_PANELS_ACROSS = 4
_MOST_PANELS = 16
_ROW_HEIGHT_IN = 2.8
_TITLE_HEIGHT_IN = 0.5
# A panel has this many points each way, and reaches this far past the anchors and the truth.
_POINTS = 80
_MARGIN_M = 0.5
# The colours span this share of the biases, but never so little that small ones look large.
_COLOURED_SHARE = 0.99
_LEAST_SCALE_CM = 5.0


def biases_height_in(anchors: int) -> float:
    """Return the height, in inches, that `draw_biases` needs for so many anchors."""
    return _TITLE_HEIGHT_IN + _ROW_HEIGHT_IN * _panel_rows(anchors)


def _panel_rows(anchors: int) -> int:
    return math.ceil(min(anchors, _MOST_PANELS) / _PANELS_ACROSS)


def draw_biases(figure: Any, calibration: Calibration, anchors: Anchors) -> None:
    """Draw a map of each anchor's bias. A large site shows the anchors whose biases vary most."""
    learnt = calibration.learnt
    covered_m = np.array([learnt.low, learnt.high]) if learnt else anchors.position_m
    height_m = covered_m[:, 2].mean()
    corners_m = np.vstack([anchors.position_m, covered_m])[:, :2]
    low_m = corners_m.min(axis=0) - _MARGIN_M
    high_m = corners_m.max(axis=0) + _MARGIN_M
    x_m, y_m = np.linspace(low_m, high_m, _POINTS).T
    place_m = np.stack(np.broadcast_arrays(x_m, y_m[:, None], height_m), axis=-1).reshape(-1, 3)
    bias_cm = _biases_cm(calibration, anchors, place_m)

    most_varied = np.argsort(-np.ptp(bias_cm, axis=1), kind="stable")
    shown = np.sort(most_varied[:_MOST_PANELS])
    scale_cm = max(float(np.quantile(np.abs(bias_cm[shown]), _COLOURED_SHARE)), _LEAST_SCALE_CM)
    look = {"cmap": "RdBu_r", "vmin": -scale_cm, "vmax": scale_cm, "rasterized": True}
    panels = figure.subplots(
        _panel_rows(len(shown)), _PANELS_ACROSS, sharex=True, sharey=True, squeeze=False
    )
    for axes, anchor in zip(panels.flat, shown, strict=False):
        image = axes.pcolormesh(x_m, y_m, bias_cm[anchor].reshape(_POINTS, -1), **look)
        axes.plot(*anchors.position_m[:, :2].T, "^", color="0.6", markersize=4)
        axes.plot(*anchors.position_m[anchor, :2], "k^", markersize=8)
        if learnt:
            x0, y0, _ = learnt.low
            x1, y1, _ = learnt.high
            axes.plot([x0, x1, x1, x0, x0], [y0, y0, y1, y1, y0], "k:", linewidth=0.8)
        axes.set(title=label(anchors.ids[anchor], 20), aspect="equal")
    for axes in panels.flat[len(shown) :]:
        axes.remove()
    figure.colorbar(image, ax=list(panels.flat[: len(shown)]), label="bias (cm)", shrink=0.8)
    box = "; the truth stayed in the dotted box" if learnt else ""
    figure.suptitle(f"Each anchor's bias over x and y (m), at z = {height_m:.1f} m{box}")


def _biases_cm(calibration: Calibration, anchors: Anchors, place_m: Floats) -> Floats:
    """Return each anchor's steady bias plus what its map adds, as [anchor, place]."""
    places = len(place_m)
    steady_m = np.nan_to_num(anchor_figures(calibration, anchors.ids, "bias"))
    bias_cm = np.repeat(100 * steady_m[:, None], places, axis=1)
    bias_map = BiasMap.of(calibration, anchors)
    if bias_map:
        unknown_power_dbm = np.full(places, np.nan)
        for anchor in range(len(bias_cm)):
            mapped_m, _ = bias_map.at(np.full(places, anchor), place_m, unknown_power_dbm)
            bias_cm[anchor] += 100 * mapped_m
    return bias_cm
