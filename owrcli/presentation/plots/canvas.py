"""What all pictures share: the file, the colours, and a floor map with its anchors."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from owrcli.common.text import printable
from owrcli.errors import OwrError
from owrcli.formats.anchors import Anchors
from owrcli.formats.files.source import PathName
from owrcli.formats.writing.output import open_output

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
# Every map goes from blue for good to red for bad, by way of a sand that white does not swallow.
GOOD_TO_BAD = ("#0072B2", "#7FB8D8", "#E3CF87", "#E08A2E", "#A82800")
DASHES = ("-", "--", ":", "-.")
MARKERS = ("o", "s", "D", "v")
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

    if missing := " ".join(filter(is_missing, packages)):
        raise OwrError(f"{option} needs the extra owrcli[plot]. Run: pip install {missing}")


@contextmanager
def picture(path: PathName, size_in: tuple[float, float]) -> Iterator[Any]:
    """Yield a figure, and save it afterwards."""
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
    text = printable(text)
    return text if len(text) <= most else f"{text[: most // 3]}...{text[-(2 * most // 3) + 3 :]}"


def short_ids(ids: Sequence[str], most: int) -> list[str]:
    """Long ids, such as hardware addresses, are told apart by their ends."""
    ends = [name if len(name) <= most else "\u2026" + name[1 - most :] for name in ids]
    return [
        label(name)
        for name in (ends if len(set(ends)) == len(ids) else [label(n, 2 * most) for n in ids])
    ]


def heat() -> Any:
    from matplotlib.colors import LinearSegmentedColormap

    return LinearSegmentedColormap.from_list("good to bad", GOOD_TO_BAD)


def style(number: int) -> dict[str, Any]:
    return {
        "color": COLOURS[number % len(COLOURS)],
        "linestyle": DASHES[number // len(COLOURS) % len(DASHES)],
    }


def legend(axes: Any, entries: list[tuple[Any, str]], columns: int = 4) -> None:
    """Below the axes. Handles are passed outright, or a label starting with _ would be hidden."""
    if entries:
        handles, names = zip(*entries, strict=True)
        axes.legend(handles, names, loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=columns)


def floor_map(axes: Any, anchors: Anchors | None) -> list[tuple[Any, str]]:
    """Set up a map, draw the anchors, and return their legend entry."""
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.07)
    if anchors is None:
        return []
    x_m, y_m, _ = anchors.position_m.T
    marks = axes.scatter(x_m, y_m, marker="^", s=45, color="black", edgecolors="white", zorder=5)
    # Anchors above one another share a label.
    cell_m = max(float(x_m.max() - x_m.min()), float(y_m.max() - y_m.min()), 0.1) / 30
    spots: list[tuple[float, float, list[str]]] = []
    for name, x, y in zip(
        short_ids(anchors.ids, 10 if len(x_m) < 20 else 5), x_m, y_m, strict=True
    ):
        near = [s for s in spots if abs(s[0] - x) < cell_m and abs(s[1] - y) < 1.5 * cell_m]
        if not near:
            spots.append((x, y, []))
        (near or spots[-1:])[0][2].append(name)
    # On a crowded map, only anchors this far from every other label get one.
    apart_m, shown = (
        _CROWDED_CELLS * cell_m * (len(spots) > _MOST_LABELS),
        list[tuple[float, float]](),
    )
    for x, y, names in spots:
        if any(max(abs(x - at[0]), abs(y - at[1])) < apart_m for at in shown):
            continue
        shown.append((x, y))
        axes.annotate(
            label(", ".join(names)),
            (x, y),
            xytext=(0, 6),
            textcoords="offset points",
            ha="center",
            fontsize=8 if len(spots) < 25 else 6.5,
            zorder=6,
            in_layout=False,
            bbox={"boxstyle": "round,pad=0.1", "facecolor": "white", "alpha": 0.7, "linewidth": 0},
        )
    return [(marks, "anchor")]
