"""The truth's unit and axes, where they are not the anchors'."""

import re
from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Floats
from owrcli.errors import OwrError
from owrcli.formats.columns.units import LENGTH_UNITS

# Motion capture often has y up. This keeps its frame right-handed.
Y_UP = "x,-z,y"


@dataclass(frozen=True)
class TruthAxes:
    """How to turn the truth's coordinates into the anchors'.

    `axes` names the truth's columns that give x, y and z, each with its sign, as in `Y_UP`.
    """

    unit: str = "m"
    axes: str = "x,y,z"

    def __post_init__(self) -> None:
        if self.unit not in LENGTH_UNITS:
            raise OwrError(f'There is no unit "{self.unit}". Choose {", ".join(LENGTH_UNITS)}.')
        if sorted(part.removeprefix("-") for part in self._parts()) != ["x", "y", "z"]:
            raise OwrError(
                f'--truth-axes is "{self.axes}". Name x, y and z once each, as in {Y_UP}, or '
                "give y-up."
            )

    def applied(self, position_m: Floats) -> Floats:
        """Return the truth's positions, one a row, in the anchors' axes and in metres."""
        return self.turned(position_m) * LENGTH_UNITS[self.unit]

    def turned(self, vector_m: Floats) -> Floats:
        """Return vectors, one a row, in the anchors' axes. Their unit stays as it is."""
        parts = self._parts()
        columns = ["xyz".index(part.removeprefix("-")) for part in parts]
        signs = np.array([-1 if part.startswith("-") else 1 for part in parts])
        return np.asarray(vector_m[:, columns] * signs)

    def _parts(self) -> list[str]:
        """Return `axes` as a list such as ["x", "-z", "y"]."""
        text = re.sub(r"[\s+]", "", self.axes.lower())
        return text.replace("y-up", Y_UP).replace("z-up", "x,y,z").split(",")
