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
    """`axes` names the truth's columns that give x, y and z, each with its sign."""

    unit: str = "m"
    axes: str = "x,y,z"

    def __post_init__(self) -> None:
        if self.unit not in LENGTH_UNITS:
            raise OwrError(f'There is no unit "{self.unit}". Choose {", ".join(LENGTH_UNITS)}.')
        if sorted(name for _, name in self._parts()) != ["x", "y", "z"]:
            raise OwrError(
                f'--truth-axes is "{self.axes}". Name x, y and z once each, as in {Y_UP}, or '
                "give y-up."
            )

    def _parts(self) -> list[tuple[str, str]]:
        axes = (
            re.sub(r"[\s+]", "", self.axes.lower()).replace("y-up", Y_UP).replace("z-up", "x,y,z")
        )
        return [("-", a[1:]) if a.startswith("-") else ("", a) for a in axes.split(",")]

    def applied(self, position_m: Floats) -> Floats:
        return self.turned(position_m) * LENGTH_UNITS[self.unit]

    def turned(self, vector_m: Floats) -> Floats:
        signs, names = zip(*self._parts(), strict=True)
        sign = np.array([-1 if sign else 1 for sign in signs])
        return np.asarray(vector_m[:, ["xyz".index(name) for name in names]] * sign)
