"""Priors on where a tag is: at a given height, within bounds, on one side of the anchors' plane."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from owrcli.common import algebra
from owrcli.common.arrays import Bools, Floats, Ints, group_mean
from owrcli.errors import OwrError
from owrcli.formats.anchors import Anchors
from owrcli.recording.measurements.model import Measurements

# Anchors this close to a plane cannot tell its two sides apart through real multipath. The
# distance is this share of their spacing, and at most this many metres.
_FLAT_SHARE = 0.1
_FLAT_M = 0.8
# Anchors are in a line if they are within this share of that distance from it.
_LINE_SHARE = 1 / 3
# A plane tilted more than this is a wall, which has no "below".
_LEVEL_COSINE = np.cos(np.radians(30))
# Anchors this close to z = 0 stand on the floor, and tags are above them.
FLOOR_LEVEL_M = 1.0
# Anchors above this are over people's heads, and tags are below them. Between the two they are on
# tripods or furniture, and tags may be on either side.
HEAD_HEIGHT_M = 2.0
# A start in the plane itself has no gradient to leave it by.
LEAST_DEPTH_M = 0.2
# Bounds that reach less than this past the plane end at it, and so choose a side.
_PAST_THE_PLANE_M = 0.4
# Where z counts from the floor, no tag is this far under z = 0.
_UNDERGROUND_M = 1.0
# Tags are found down to a storey below the highest anchors, and seldom this much further.
STOREY_M = 3.0
_THROUGH_THE_FLOOR_M = 0.375
# The prior decides between solutions that fit alike, and must not overrule the measurements.
_MOST_PRIOR_CHI2 = 18.0
# A slight pull to the middle, so that rounding never chooses between two exact solutions.
_PULL_CHI2_PER_M = 1e-6
# No tag is heard further from the anchors than the site's size plus this.
_RADIO_REACH_M = 100.0
# Three coordinates and a clock term use up this many anchors, leaving none for a test.
FEWEST_ANCHORS_3D = 4
# Step lengths and priors scale with the site's size, so it must not vanish.
_LEAST_SIZE_M = 1.0


class Space:
    """Where tags may be, in coordinates about the anchors' centre so that UTM loses no precision.

    Positions have x, y and z on their first axis. `axes` of those are unknown: 2 if the height is
    given, and otherwise 3. With `among`, the priors are those of the marked anchors' part of the
    site, such as one floor. Tags are solved `rise_m` above a given height.

    Where the anchors lie in a level plane, `side` is 1 if tags are above it and -1 if below, and
    depth is the distance from it on that side. Otherwise `side` is 0. If nothing implies a side,
    `side_is_open`, and it is taken to be below. A `side` that is given overrules all that.
    """

    def __init__(
        self,
        anchors: Anchors,
        height_m: float | None = None,
        bounds_m: Sequence[float] | None = None,
        among: Bools | None = None,
        side: int = 0,
        rise_m: float = 0.0,
    ) -> None:
        if height_m is None:
            height_m = anchors.height_m
        self.anchors = anchors
        self.given_height_m = height_m
        self.rise_m = rise_m
        self._given_bounds_m = bounds_m
        self._among = among
        self._given_side = side
        self.origin_m: Floats = anchors.position_m.mean(axis=0)
        self.anchors_m: Floats = anchors.position_m - self.origin_m
        self.axes = 3 if height_m is None else 2
        self.height_m = 0.0 if height_m is None else height_m + rise_m - self.origin_m[2]
        self.size_m = max(float(np.linalg.norm(np.ptp(self.anchors_m, axis=0))), _LEAST_SIZE_M)
        # How far a tag may be from a guess at the middle: the scale of priors, the longest step.
        self.radius_m = self.size_m / 2
        self.bounds_m = None if bounds_m is None else self._corners_m(bounds_m)

        own_m = self.anchors_m if among is None else self.anchors_m[among]
        self._low_m = own_m.min(axis=0)[:, None]
        self._high_m = own_m.max(axis=0)[:, None]
        self.centre_m: Floats = own_m.mean(axis=0)[:, None]
        spread_m = (own_m - self.centre_m.T)[:, : self.axes]
        variance_m2, directions = np.linalg.eigh(spread_m.T @ spread_m / len(own_m))
        # The direction in which the anchors are spread least, pointing up.
        self.normal: Floats = directions[:, 0] * (1 if directions[-1, 0] >= 0 else -1)
        thickness_m = np.sqrt(np.maximum(variance_m2, 0))
        spacing_m = Anchors(anchors.ids[: len(own_m)], own_m).spacing_m
        flat_m = min(_FLAT_SHARE * spacing_m, _FLAT_M)
        self.is_line = bool(thickness_m[self.axes - 2] < _LINE_SHARE * flat_m)
        self.is_flat = self.axes == 3 and not self.is_line and bool(thickness_m[0] < flat_m)

        is_level = self.is_flat and self.normal[2] > _LEVEL_COSINE
        implied = self._implied_side() if is_level else 0
        self.side_is_open = bool(is_level and not implied)
        self.side = (side or implied or -1) if is_level else 0

    @property
    def needs_height(self) -> bool:
        """Whether just four anchors lie level, so that each height is an untested guess."""
        return bool(self.side) and len(self.anchors_m) == FEWEST_ANCHORS_3D

    @property
    def height_may_be_wrong(self) -> bool:
        """Whether a user stated the tags' height, among anchors that have heights of their own."""
        return self.given_height_m is not None and self.anchors.height_m is None

    def resurveyed(self, anchors: Anchors) -> "Space":
        """Return the space with the same height and bounds, about other anchors."""
        return self._but(anchors=anchors)

    def without(self, silent: Ints) -> "Space":
        """Return the space as it is to tags that these anchors never hear."""
        return self._but(among=~np.isin(np.arange(len(self.anchors_m)), silent))

    def mirrored(self) -> "Space":
        """Return the space with its tags on the other side."""
        return self._but(side=-self.side)

    def raised(self, rise_m: float) -> "Space":
        """Return the space with its tags this much higher, as far as the bounds allow."""
        if self.bounds_m is not None:
            rise_m = float(np.clip(rise_m, *(self.bounds_m[:, 2, 0] - self.height_m)))
        return self._but(rise_m=self.rise_m + rise_m)

    def with_parts(self, zones: Sequence[Bools]) -> list["Space"]:
        """Return this space, and then one for each set of anchors."""
        return [self, *(self._but(among=among, side=0) for among in zones)]

    def _but(self, **changes: Any) -> "Space":
        given: dict[str, Any] = {
            "anchors": self.anchors,
            "height_m": self.given_height_m,
            "bounds_m": self._given_bounds_m,
            "among": self._among,
            "side": self._given_side,
            "rise_m": self.rise_m,
        }
        return Space(**given | changes)

    def _corners_m(self, bounds_m: Sequence[float]) -> Floats:
        """Return the bounds' low and high corners, each as a column. They must hold the height."""
        height_m = self.given_height_m
        corners_m = np.sort(np.reshape(bounds_m, (2, 3)), axis=0)
        if height_m is not None and not corners_m[0, 2] <= height_m <= corners_m[1, 2]:
            raise OwrError(f"--height {height_m:g} is outside --bounds. Change one of them.")
        return np.asarray((corners_m - self.origin_m)[:, :, None])

    def _implied_side(self) -> int:
        """Return 1 if tags are above the anchors' plane, -1 if below, and 0 if nothing says."""
        level_m = self._level_m
        if self.bounds_m is not None:
            low_m, high_m = self.bounds_m[:, 2, 0] - self.centre_m[2, 0]
            if low_m > -_PAST_THE_PLANE_M or high_m < _PAST_THE_PLANE_M:
                return 1 if low_m + high_m > 0 else -1
            if self._among is None:  # a floor's tags stay on it, though the box holds all floors
                return 0
        if abs(level_m) < FLOOR_LEVEL_M:
            return 1
        return 0 if 0 < level_m < HEAD_HEIGHT_M else -1

    @property
    def _level_m(self) -> float:
        """The height of the anchors' plane in the survey."""
        return float(self.origin_m[2] + self.centre_m[2, 0])

    def is_ruled_out(self, position_m: Floats) -> Bools:
        """Mark the heights that are clearly outside the bounds, or else under the floor."""
        if self.bounds_m is not None:
            outside_m = np.abs(position_m[2] - self.bounded(position_m)[2])
            return np.asarray(outside_m > _PAST_THE_PLANE_M)
        counts_from_floor = -FLOOR_LEVEL_M < self._level_m < HEAD_HEIGHT_M
        return np.asarray(counts_from_floor & (position_m[2] + self.origin_m[2] < -_UNDERGROUND_M))

    @property
    def inwards(self) -> Floats:
        """The unit vector from the plane towards the tags' side; zero if there is no side."""
        return self.side * self.normal

    def depth_m(self, position_m: Floats) -> Floats:
        """Return how far each position is on the tags' side of the plane."""
        depth_m: Floats = self.inwards @ (position_m - self.centre_m)
        return depth_m

    def depth_variance_m2(self, covariance_m2: Floats) -> Floats:
        """Return each position's variance across the plane."""
        variance_m2: Floats = np.einsum("i,ijn,j->n", self.normal, covariance_m2, self.normal)
        return variance_m2

    def at_depth(self, position_m: Floats, depth_m: Floats | float) -> Floats:
        """Return the positions moved across the plane to this depth."""
        moved_m: Floats = position_m + self.inwards[:, None] * (depth_m - self.depth_m(position_m))
        return moved_m.astype(position_m.dtype)

    def folded(self, position_m: Floats) -> Floats:
        """Mirror positions to the tags' side of the plane, if there is one."""
        if not self.side:
            return position_m
        return self.off_plane(self.at_depth(position_m, np.abs(self.depth_m(position_m))))

    def among(self, measured: Measurements) -> Floats:
        """Return each epoch at the middle of the anchors that heard it, on the tags' side."""
        anchor_m = self.anchors_m[measured.anchor].T
        count = len(measured.epochs)
        middle_m = np.stack([group_mean(measured.epoch, axis_m, count) for axis_m in anchor_m])
        middle_m[self.axes :] = self.height_m
        return self.folded(middle_m)

    def off_plane(self, position_m: Floats, least_m: float = LEAST_DEPTH_M) -> Floats:
        """Move positions that are near the plane, or past it, to where they have a gradient."""
        if not self.side:
            return position_m
        return self.at_depth(position_m, np.maximum(self.depth_m(position_m), least_m))

    def bounded(self, position_m: Floats) -> Floats:
        """Return the nearest positions within the bounds, if there are any."""
        return position_m if self.bounds_m is None else np.clip(position_m, *self.bounds_m)

    def nearest_allowed(self, position_m: Floats) -> Floats:
        """Return the positions moved to the tags' side of the plane, and then into the bounds."""
        if self.side:
            position_m = self.at_depth(position_m, np.maximum(self.depth_m(position_m), 0))
        return self.bounded(position_m)

    def prior_chi2(self, position_m: Floats) -> Floats:
        """Return a mild cost for each position outside the anchors' box and the storey below it.

        Tags stray sideways, but seldom through the floor or the ceiling.
        """
        low_m = self._low_m.copy()
        high_m = self._high_m
        low_m[2] = min(low_m[2], high_m[2] - STOREY_M)
        if low_m[2] + self.origin_m[2] < STOREY_M:  # z counts from the floor under the anchors
            low_m[2] = min(low_m[2], -self.origin_m[2])
        scale_m = np.array([[self.radius_m], [self.radius_m], [_THROUGH_THE_FLOOR_M]])
        outside = ((position_m - np.clip(position_m, low_m, high_m)) / scale_m)[: self.axes]
        chi2: Floats = np.minimum(np.einsum("in,in->n", outside, outside), _MOST_PRIOR_CHI2)
        from_middle_m = np.linalg.norm(position_m - (low_m + high_m) / 2, axis=0)
        return np.asarray(chi2 + _PULL_CHI2_PER_M * from_middle_m)

    def beyond_m(self, position_m: Floats, axes: int = 3) -> Floats:
        """Return how far each position is from the box around the anchors, along the first axes."""
        low_m = self._low_m.astype(position_m.dtype)
        high_m = self._high_m.astype(position_m.dtype)
        outside_m = position_m - np.minimum(np.maximum(position_m, low_m), high_m)
        outside_m = outside_m[: min(axes, self.axes)]
        beyond_m: Floats = np.sqrt(np.einsum("in,in->n", outside_m, outside_m))
        return beyond_m

    def is_near(self, position_m: Floats) -> Bools:
        """Mark the positions within the site's radius of the anchors' box.

        Further out, a fix from arrival times has usually run off.
        """
        return self.beyond_m(position_m) < self.radius_m

    def violation(self, position_m: Floats, covariance_m2: Floats) -> Floats:
        """Return how far each position is from where a tag may be, in sigmas squared."""
        out_of_reach = self.beyond_m(position_m) > _RADIO_REACH_M + self.size_m
        chi2: Floats = np.where(out_of_reach, np.inf, 0.0)
        if self.bounds_m is not None:
            outside_m = (position_m - self.bounded(position_m))[: self.axes]
            chi2 += np.sum(outside_m**2 / algebra.diagonal(covariance_m2), axis=0)
        if self.side:
            wrong_side_m = np.minimum(self.depth_m(position_m), 0)
            chi2 += wrong_side_m**2 / np.maximum(self.depth_variance_m2(covariance_m2), 1e-12)
        return chi2
