"""A survey's picture: the layout with its uncertainty, the links, and where the tags went."""

import numpy as np

from owrcli.estimation.calibration.findings import MIN_EXCESS_M
from owrcli.estimation.survey.document import Survey
from owrcli.formats.anchors import Anchors
from owrcli.formats.files.source import PathName
from owrcli.presentation.plots.canvas import COLOURS, floor_map, legend, picture
from owrcli.presentation.plots.links import draw_links


def draw_survey(surveyed: Survey, path: PathName) -> None:
    from matplotlib.patches import Ellipse

    placed, plan_m = (
        np.flatnonzero(~np.isnan(surveyed.position_m).any(axis=1)),
        surveyed.position_m[:, :2],
    )
    with picture(path, (8, 7)) as figure:
        axes = figure.subplots()
        entries = floor_map(
            axes, Anchors([surveyed.ids[n] for n in placed], surveyed.position_m[placed])
        )
        if surveyed.tags_m is not None:
            (dots,) = axes.plot(*surveyed.tags_m[:2], ".", color="0.7", markersize=3, zorder=1)
            entries.append((dots, "tags"))
        if len(surveyed.excess_m):
            ends_m = np.stack([plan_m[surveyed.links.one], plan_m[surveyed.links.other]], axis=1)
            draw_links(axes, ends_m, surveyed.excess_m, np.abs(surveyed.excess_m) > MIN_EXCESS_M)
        rings = {}
        for n in placed:
            ok = surveyed.status[n] == "ok"
            ring = Ellipse(
                plan_m[n], *4 * surveyed.sigma_m[n, :2], fill=False, color=COLOURS[not ok], zorder=4
            )
            rings["2 sigma" + (", not ok" if not ok else "")] = axes.add_artist(ring)
        entries += [(ring, name) for name, ring in rings.items()]
        if (
            surveyed.given_m is not None
            and (moved := (surveyed.given_m != surveyed.position_m).any(axis=1)).any()
        ):
            ends_m = np.stack([surveyed.given_m[moved, :2], plan_m[moved]])
            lines = axes.plot(*ends_m.transpose(2, 0, 1), "--x", color=COLOURS[1], markevery=[0])
            entries.append((lines[0], "from its entry"))
        axes.set_title("Anchors, and how much longer their links read")
        legend(axes, entries, 5)
