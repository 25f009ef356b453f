"""The slabs between a building's storeys. Each adds the same excess to a path through it."""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import Floats, Ints, group_quantile
from owrcli.estimation.fixes.space import HEAD_HEIGHT_M
from owrcli.recording.measurements.model import Measurements

# Radio is about 2.5 times as slow in concrete as in air, so 20 cm of it add 0.3 m.
SLAB_SIGMA_M = 0.3
# The ceilings of two storeys are at least this far apart.
_LEAST_STOREY_M = 2.3
# A ground floor's ceiling is no higher than this.
_HIGHEST_CEILING_M = 6.0
# A slab's middle is about this far above the highest anchor under it.
_ABOVE_ANCHORS_M = 0.4
# Fewer anchors than this, above or below a gap, are more likely on masts or wrongly entered.
_FEWEST_ANCHORS = 3


def slab_heights_m(anchors_m: Floats) -> tuple[float, ...]:
    """Return where slabs may be: in each wide gap in the anchors' heights, just above its foot.

    A lone gap is as likely to be between the low and the high anchors of one room. So its foot
    must be where a ceiling would be, if z counts from the floor.
    """
    height_m = np.sort(anchors_m[:, 2])
    below = np.arange(1, len(height_m))
    is_gap = np.diff(height_m) >= _LEAST_STOREY_M
    is_gap &= np.minimum(below, len(height_m) - below) >= _FEWEST_ANCHORS
    foot_m = height_m[:-1][is_gap]
    if len(foot_m) == 1 and not HEAD_HEIGHT_M <= foot_m[0] <= _HIGHEST_CEILING_M:
        return ()
    is_low = (foot_m > -_ABOVE_ANCHORS_M) & (foot_m < HEAD_HEIGHT_M)
    return tuple((foot_m[~is_low] + _ABOVE_ANCHORS_M).tolist())


def storeys(heights_m: tuple[float, ...], z_m: Floats) -> Ints:
    """Return how many slabs are under each height."""
    return np.asarray(np.searchsorted(heights_m, z_m))


def crossings(heights_m: tuple[float, ...], one_z_m: Floats, other_z_m: Floats) -> Floats:
    """Return how many slabs lie between each two heights."""
    return np.asarray(np.abs(storeys(heights_m, one_z_m) - storeys(heights_m, other_z_m)), float)


@dataclass(frozen=True)
class Slabs:
    """A site's slabs, and what each adds to a path."""

    heights_m: tuple[float, ...]
    anchor_z_m: Floats
    excess_m: float
    sigma_m: float  # of that

    def apply(self, measured: Measurements, place_m: Floats) -> Measurements:
        """Take the excess off, given a row of x, y and z for each epoch.

        One with no place is taken to be on the storey of its anchors' median.
        """
        anchor_z_m = self.anchor_z_m[measured.anchor]
        among_m = group_quantile(measured.epoch, anchor_z_m, len(measured.epochs))
        tag_z_m = np.where(np.isnan(place_m[:, 2]), among_m, place_m[:, 2])
        crossed = crossings(self.heights_m, tag_z_m[measured.epoch], anchor_z_m)
        return replace(measured, value_m=measured.value_m - self.excess_m * crossed)
