"""A survey's picture: the layout with its uncertainty, the links, and where the tags went."""

from typing import Any

import numpy as np

from owrcli.common.arrays import Ints
from owrcli.estimation.calibration.links import MIN_EXCESS_M
from owrcli.estimation.survey.document import Survey
from owrcli.formats.anchors import Anchors
from owrcli.formats.files.source import PathName
from owrcli.presentation.plots.canvas import COLOURS, LegendEntry, floor_map, legend, picture
from owrcli.presentation.plots.links import draw_links


def draw_survey(survey: Survey, path: PathName) -> None:
    """Draw a floor map of the anchors that have a position."""
    placed = np.flatnonzero(~np.isnan(survey.position_m).any(axis=1))
    anchors = Anchors([survey.ids[n] for n in placed], survey.position_m[placed])
    with picture(path, (8, 7)) as figure:
        axes = figure.subplots()
        entries = floor_map(axes, anchors)
        if survey.tags_m is not None:
            (dots,) = axes.plot(*survey.tags_m[:2], ".", color="0.7", markersize=3, zorder=1)
            entries.append((dots, "tags"))
        if len(survey.excess_m):
            place_m = survey.position_m[:, :2]
            ends_m = np.stack([place_m[survey.links.one], place_m[survey.links.other]], axis=1)
            draw_links(axes, ends_m, survey.excess_m, np.abs(survey.excess_m) > MIN_EXCESS_M)
        entries += _draw_sigmas(axes, survey, placed)
        entries += _draw_moves(axes, survey)
        axes.set_title("Anchors, and how much longer their links read")
        legend(axes, entries, columns=5)


def _draw_sigmas(axes: Any, survey: Survey, placed: Ints) -> list[LegendEntry]:
    """Draw an ellipse round each anchor, which reaches two sigmas to each side."""
    from matplotlib.patches import Ellipse

    by_name = {}
    for anchor in placed:
        is_ok = survey.status[anchor] == "ok"
        x_m, y_m, _ = survey.position_m[anchor]
        width_m, height_m = 4 * survey.sigma_m[anchor, :2]
        ellipse = Ellipse(
            (x_m, y_m),
            width_m,
            height_m,
            fill=False,
            color=COLOURS[0] if is_ok else COLOURS[1],
            zorder=4,
        )
        by_name["2 sigma" if is_ok else "2 sigma, not ok"] = axes.add_artist(ellipse)
    return [(handle, name) for name, handle in by_name.items()]


def _draw_moves(axes: Any, survey: Survey) -> list[LegendEntry]:
    """Draw a line to each anchor that was moved, from where the given survey had it."""
    if survey.given_m is None:
        return []
    moved = (survey.given_m != survey.position_m).any(axis=1)
    if not moved.any():
        return []
    ends_m = np.stack([survey.given_m[moved], survey.position_m[moved]])  # [end, anchor, axis]
    lines = axes.plot(ends_m[:, :, 0], ends_m[:, :, 1], "--x", color=COLOURS[1], markevery=[0])
    return [(lines[0], "from its entry")]
