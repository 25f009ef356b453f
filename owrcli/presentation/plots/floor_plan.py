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
_MOST_BYTES = 600_000


@dataclass(frozen=True)
class FloorPlan:
    """`extent_m` is x0, y0, x1, y1, with x growing to the right and y upwards."""

    image: Any
    extent_m: list[float]

    def data_url(self) -> str:
        """Drawings are small as PNG. A photograph is not, and goes as JPEG, shrunk until it is."""
        image, kind = self.image, "png"
        while True:
            image.save(packed := io.BytesIO(), kind)
            if packed.tell() <= _MOST_BYTES:
                return f"data:image/{kind};base64,{base64.b64encode(packed.getvalue()).decode()}"
            image, kind = image if kind == "png" else image.reduce(2), "jpeg"


def read_floor_plan(path: PathName | None, extent_m: Sequence[float] | None) -> FloorPlan | None:
    if path is None and extent_m is None:
        return None
    if path is None or extent_m is None:
        raise OwrError(
            "--floor-plan and --floor-extent go together. Give the picture, and X0,Y0,X1,Y1 of "
            "its bottom left and top right corners."
        )
    if len(extent_m) != 4 or not all(
        0 < abs(extent_m[n + 2] - extent_m[n]) < math.inf for n in (0, 1)
    ):
        raise OwrError("--floor-extent has no area. Give X0,Y0,X1,Y1 of two opposite corners.")
    need("--floor-plan", "matplotlib")  # which brings Pillow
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
    image = Image.alpha_composite(Image.new("RGBA", coloured.size, "white"), coloured).convert(
        "RGB"
    )
    x0, y0, x1, y1 = map(float, extent_m)
    image = ImageOps.mirror(image) if x1 < x0 else image
    image = ImageOps.flip(image) if y1 < y0 else image
    return FloorPlan(image, [min(x0, x1), min(y0, y1), max(x0, x1), max(y0, y1)])
