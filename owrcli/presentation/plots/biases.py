"""Each anchor's bias over the floor, at the height where the truth went."""

from typing import Any

import numpy as np

from owrcli.estimation.site.bias_map import BiasMap
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import Calibration, column
from owrcli.presentation.plots.canvas import label

_ACROSS = 4
_MOST_PANELS = 16
_POINTS = 80
_LEAST_SCALE_CM = 5.0


def biases_height_in(anchors: int) -> float:
    return 0.5 + 2.8 * -(-min(anchors, _MOST_PANELS) // _ACROSS)


def draw_biases(figure: Any, calibration: Calibration, anchors: Anchors) -> None:
    """A large site shows the anchors whose biases vary most."""
    learnt, mapped = calibration.learnt, BiasMap.of(calibration, anchors)
    seen_m = np.array([learnt.low, learnt.high]) if learnt else anchors.position_m
    corners_m, height_m = np.vstack([anchors.position_m, seen_m])[:, :2], seen_m[:, 2].mean()
    x_m, y_m = np.linspace(corners_m.min(axis=0) - 0.5, corners_m.max(axis=0) + 0.5, _POINTS).T
    place_m = np.stack(np.broadcast_arrays(x_m, y_m[:, None], height_m), axis=-1).reshape(-1, 3)
    bias_cm = np.outer(
        np.nan_to_num(column(calibration, anchors.ids, "bias")), [100] * len(place_m)
    )
    for anchor in range(len(bias_cm)) if mapped else ():
        assert mapped
        bias_cm[anchor] += (
            100 * mapped.at(np.full(len(place_m), anchor), place_m, np.nan * place_m[:, 0])[0]
        )
    shown = np.sort(np.argsort(-np.ptp(bias_cm, axis=1), kind="stable")[:_MOST_PANELS])
    scale_cm = max(float(np.quantile(np.abs(bias_cm[shown]), 0.99)), _LEAST_SCALE_CM)
    panels = figure.subplots(
        -(-len(shown) // _ACROSS), _ACROSS, sharex=True, sharey=True, squeeze=False
    )
    for axes, anchor in zip(panels.flat, shown, strict=False):
        look = {"cmap": "RdBu_r", "vmin": -scale_cm, "vmax": scale_cm, "rasterized": True}
        image = axes.pcolormesh(x_m, y_m, bias_cm[anchor].reshape(_POINTS, -1), **look)
        axes.plot(*anchors.position_m[:, :2].T, "^", color="0.6", markersize=4)
        axes.plot(*anchors.position_m[anchor, :2], "k^", markersize=8)
        if learnt:
            axes.plot(seen_m[[0, 1, 1, 0, 0], 0], seen_m[[0, 0, 1, 1, 0], 1], "k:", linewidth=0.8)
        axes.set(title=label(anchors.ids[anchor], 20), aspect="equal")
    for axes in panels.flat[len(shown) :]:
        axes.remove()
    figure.colorbar(image, ax=list(panels.flat[: len(shown)]), label="bias (cm)", shrink=0.8)
    box = "; the truth stayed in the dotted box" if learnt else ""
    figure.suptitle(f"Each anchor's bias over x and y (m), at z = {height_m:.1f} m{box}")
