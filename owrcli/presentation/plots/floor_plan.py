"""A picture of the floor, to lie under a map."""

import base64
import io
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from owrcli.errors import OwrError
from owrcli.formats.files.source import PathName
from owrcli.presentation.plots.canvas import need

# Enough for a full page in print.
_MOST_PIXELS_ACROSS = 2_400
# Of the picture in a page, whose whole size has a bound.
_MOST_BYTES = 600_000


@dataclass(frozen=True)
class FloorPlan:
    """A Pillow image, and where it lies: x0, y0, x1, y1, with x growing to the right and y up."""

    image: Any
    extent_m: list[float]

    def data_url(self) -> str:
        """Return the picture as a URL that holds it, for a page.

        Drawings are small as PNG. A photograph is not, and goes as JPEG, shrunk until it is.
        """
        image = self.image
        kind = "png"
        encoded = _encoded(image, kind)
        if len(encoded) > _MOST_BYTES:
            kind = "jpeg"
            encoded = _encoded(image, kind)
        while len(encoded) > _MOST_BYTES:
            image = image.reduce(2)
            encoded = _encoded(image, kind)
        return f"data:image/{kind};base64,{base64.b64encode(encoded).decode()}"


def draw_floor_plan(axes: Any, plan: FloorPlan | None) -> None:
    """Lay the picture, if there is one, under a map."""
    if plan:
        x0, y0, x1, y1 = plan.extent_m
        axes.imshow(plan.image, extent=(x0, x1, y0, y1), alpha=0.6, zorder=0)
        axes.use_sticky_edges = False


def _encoded(image: Any, kind: str) -> bytes:
    stream = io.BytesIO()
    image.save(stream, kind)
    return stream.getvalue()


def read_floor_plan(path: PathName | None, extent_m: Sequence[float] | None) -> FloorPlan | None:
    """Read --floor-plan, if it is given, and flip it where --floor-extent runs backwards."""
    if path is None and extent_m is None:
        return None
    if path is None or extent_m is None:
        raise OwrError(
            "--floor-plan and --floor-extent go together. Give the picture, and X0,Y0,X1,Y1 of "
            "its bottom left and top right corners."
        )
    if not _has_area(extent_m):
        raise OwrError("--floor-extent has no area. Give X0,Y0,X1,Y1 of two opposite corners.")
    need("--floor-plan", "matplotlib")  # which brings Pillow
    from PIL import ImageOps

    image = _read_image(path)
    x0, y0, x1, y1 = map(float, extent_m)
    if x1 < x0:
        image = ImageOps.mirror(image)
    if y1 < y0:
        image = ImageOps.flip(image)
    return FloorPlan(image, [min(x0, x1), min(y0, y1), max(x0, x1), max(y0, y1)])


def _has_area(extent_m: Sequence[float]) -> bool:
    if len(extent_m) != 4:
        return False
    x0, y0, x1, y1 = extent_m
    return 0 < abs(x1 - x0) < math.inf and 0 < abs(y1 - y0) < math.inf


def _read_image(path: PathName) -> Any:
    """Return the picture upright, no larger than is needed, and white where it is transparent."""
    from PIL import Image, ImageOps

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", Image.DecompressionBombWarning)
            with Image.open(path, formats=("PNG", "JPEG", "WEBP", "GIF", "BMP", "TIFF")) as opened:
                opened.thumbnail((_MOST_PIXELS_ACROSS, _MOST_PIXELS_ACROSS))
                coloured = ImageOps.exif_transpose(opened).convert("RGBA")
    except (Image.DecompressionBombWarning, Image.DecompressionBombError):
        raise OwrError(f"{path} has too many pixels. Save it smaller.") from None
    except (OSError, ValueError, SyntaxError) as error:
        cause = getattr(error, "strerror", None) or "it is no picture that can be read"
        raise OwrError(f"{path}: {cause}. Give the floor plan as PNG or JPEG.") from None
    white = Image.new("RGBA", coloured.size, "white")
    return Image.alpha_composite(white, coloured).convert("RGB")
