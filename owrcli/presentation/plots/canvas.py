"""What all pictures share: the file, the colours, and a floor map with its anchors."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from owrcli.common.arrays import Floats
from owrcli.common.text import printable
from owrcli.errors import OwrError
from owrcli.formats.anchors import Anchors
from owrcli.formats.files.source import PathName
from owrcli.formats.writing.output import open_output

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
# Every map goes from blue for good to red for bad, by way of a sand that white does not swallow.
GOOD_TO_BAD = ("#0072B2", "#7FB8D8", "#E3CF87", "#E08A2E", "#A82800")
# These tell lines and dots apart once the colours have run out.
DASHES = ("-", "--", ":", "-.")
MARKERS = ("o", "s", "D", "v")

# A legend's handle, and its text.
LegendEntry = tuple[Any, str]

# Anchors' labels are laid out in cells, of which this many span the map. Anchors within a cell of
# one another, such as those above one another, share a label.
_CELLS_ACROSS = 30
# A map with more labels than this is crowded, and keeps only those this many cells apart.
_MOST_LABELS = 60
_CROWDED_CELLS = 3

_STYLE: Any = {
    "text.parse_math": False,  # a $ in an id is a dollar
    "text.usetex": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.limits": (-6, 9),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlelocation": "left",
    "grid.color": "0.92",
    "font.size": 9,
    "legend.frameon": False,
    "svg.fonttype": "none",
}


def check_picture(path: PathName) -> None:
    """Refuse, before any work, a picture that cannot be drawn."""
    if Path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise OwrError(f"{path}: cannot tell the picture's format. End it in .png, .svg or .pdf.")
    need("--plot", "matplotlib")


def need(option: str, *packages: str) -> None:
    """Refuse an option whose packages, from the plot extra, are not installed."""

    def is_missing(package: str) -> bool:
        try:
            return find_spec(package) is None
        except ImportError:
            return True

    missing = " ".join(package for package in packages if is_missing(package))
    if missing:
        raise OwrError(f"{option} needs the extra owrcli[plot]. Run: pip install {missing}")


@contextmanager
def picture(path: PathName, size_in: tuple[float, float]) -> Iterator[Any]:
    """Yield a figure of this width and height in inches, and save it afterwards."""
    check_picture(path)
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(size_in, layout="constrained")
        yield figure
        with open_output(path) as stream:
            figure.savefig(stream, format=Path(path).suffix[1:].lower(), dpi=130)


def label(text: str, most: int = 28) -> str:
    """Return users' text fit to draw: at most `most` characters, cut short in the middle."""
    text = printable(text)
    if len(text) <= most:
        return text
    head = most // 3
    tail = 2 * most // 3 - len("...")
    return f"{text[:head]}...{text[-tail:]}"


def short_ids(ids: Sequence[str], most: int) -> list[str]:
    """Shorten ids to their ends, by which long ones such as hardware addresses are told apart.

    If two would then be alike, all keep both ends and twice as many characters.
    """
    short = [name if len(name) <= most else "\u2026" + name[1 - most :] for name in ids]
    if len(set(short)) < len(ids):
        short = [label(name, 2 * most) for name in ids]
    return [label(name) for name in short]


def good_to_bad_colours() -> Any:
    """Return `GOOD_TO_BAD` as a colour map."""
    from matplotlib.colors import LinearSegmentedColormap

    return LinearSegmentedColormap.from_list("good to bad", GOOD_TO_BAD)


def colour(number: int) -> str:
    """Return the colour of the nth of several things."""
    return COLOURS[number % len(COLOURS)]


def legend(axes: Any, entries: list[LegendEntry], columns: int = 4) -> None:
    """Put a legend below the axes, if there is anything to list."""
    if entries:
        # Handles are passed outright, or a label starting with _ would be hidden.
        handles, names = zip(*entries, strict=True)
        axes.legend(handles, names, loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=columns)


def floor_map(axes: Any, anchors: Anchors | None) -> list[LegendEntry]:
    """Set up a map, draw the anchors, and return their legend entry."""
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.07)
    if anchors is None:
        return []
    x_m, y_m, _ = anchors.position_m.T
    marks = axes.scatter(x_m, y_m, marker="^", s=45, color="black", edgecolors="white", zorder=5)
    _label_anchors(axes, anchors.ids, x_m, y_m)
    return [(marks, "anchor")]


@dataclass(frozen=True)
class _Label:
    """The names of the anchors at one spot of a map."""

    x_m: float
    y_m: float
    names: list[str]


def _label_anchors(axes: Any, ids: list[str], x_m: Floats, y_m: Floats) -> None:
    cell_m = max(float(np.ptp(x_m)), float(np.ptp(y_m)), 0.1) / _CELLS_ACROSS
    names = short_ids(ids, 10 if len(ids) < 20 else 5)
    labels = _shared_labels(names, x_m, y_m, cell_m)
    font_size = 8 if len(labels) < 25 else 6.5
    if len(labels) > _MOST_LABELS:
        labels = _thinned(labels, _CROWDED_CELLS * cell_m)
    for spot in labels:
        axes.annotate(
            label(", ".join(spot.names)),
            (spot.x_m, spot.y_m),
            xytext=(0, 6),
            textcoords="offset points",
            ha="center",
            fontsize=font_size,
            zorder=6,
            in_layout=False,
            bbox={"boxstyle": "round,pad=0.1", "facecolor": "white", "alpha": 0.7, "linewidth": 0},
        )


def _shared_labels(names: list[str], x_m: Floats, y_m: Floats, cell_m: float) -> list[_Label]:
    """Add each name to the first label that is near it, or else begin a new one."""
    labels: list[_Label] = []
    for name, x, y in zip(names, x_m, y_m, strict=True):
        for spot in labels:
            if abs(spot.x_m - x) < cell_m and abs(spot.y_m - y) < 1.5 * cell_m:
                spot.names.append(name)
                break
        else:
            labels.append(_Label(x, y, [name]))
    return labels


def _thinned(labels: list[_Label], apart_m: float) -> list[_Label]:
    """Keep each label that is at least `apart_m`, in x or in y, from all those kept before it."""
    kept: list[_Label] = []
    for spot in labels:
        gaps_m = (max(abs(spot.x_m - other.x_m), abs(spot.y_m - other.y_m)) for other in kept)
        if all(gap_m >= apart_m for gap_m in gaps_m):
            kept.append(spot)
    return kept
