"""A prior on height: a tag is usually about as high as it is the rest of the time.

Height is the weak axis of most sites, so it is where a blocked path hides best: a late anchor
near the floor looks like a tag that was lifted. The prior is Student's t about each piece's median
height, with its own spread, and counts once for each `_MEMORY_S` of time.
"""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Floats, group_quantile, group_scatter
from owrcli.estimation.splines.knots import TrackKnots
from owrcli.estimation.splines.normal import NormalEquations

# The prior counts once for this much time, however close the knots are.
_MEMORY_S = 1.0
# The tails are heavy, since tags are put down and taken upstairs.
_DOF = 4.0
# The prior is no narrower than this, even for a piece whose height never changes.
_LEAST_SPREAD_M = 0.15


@dataclass(frozen=True)
class UsualHeight:
    """The prior, with one entry a coefficient. `share` is how much of it each one carries."""

    median_m: Floats
    spread_m: Floats
    share: Floats

    @classmethod
    def of(cls, grid: TrackKnots, height_m: Floats) -> "UsualHeight":
        """Return the prior that these coefficients' heights suggest."""
        piece = grid.piece
        pieces = len(grid.cells)
        median_m = group_quantile(piece, height_m, pieces)[piece]
        spread_m = np.maximum(group_scatter(piece, height_m - median_m, pieces), _LEAST_SPREAD_M)
        return cls(median_m, spread_m[piece], share=grid.step_s[piece] / _MEMORY_S)

    def cost(self, height_m: Floats) -> Floats:
        """Return -2 log density, but for a constant."""
        sigmas2 = ((height_m - self.median_m) / self.spread_m) ** 2
        return np.asarray(self.share * (_DOF + 1) * np.log1p(sigmas2 / _DOF))

    def add_to(self, normal: NormalEquations, coefficients_m: Floats) -> None:
        """Add the median as a reweighted measurement, in place."""
        axes = len(coefficients_m)
        height_m = coefficients_m[2]
        apart_m2 = (height_m - self.median_m) ** 2
        weight = self.share * (_DOF + 1) / (_DOF * self.spread_m**2 + apart_m2)
        normal.band[0, 2::axes] += weight
        normal.right[2::axes] += weight * (self.median_m - height_m)
