"""Priors on where a tag is: at a given height, within bounds, on one side of the anchors' plane."""

from collections.abc import Sequence

import numpy as np

from owrcli.common.arrays import Bools, Floats, group_mean
from owrcli.errors import OwrError
from owrcli.estimation.error_model import ANY_SIZE_M
from owrcli.formats.anchors import Anchors
from owrcli.recording.measurements.model import Measurements

# Anchors this close to a plane cannot tell its two sides apart through real multipath.
FLAT_SHARE = 0.1
FLAT_M = 0.8
# Anchors are in a line if they are within this share of that distance from it.
_LINE_SHARE = 1 / 3
# A plane tilted more than this is a wall, which has no "below".
_LEVEL_COSINE = np.cos(np.radians(30))
# Anchors this close to z = 0 stand on the floor, and tags are above them.
FLOOR_LEVEL_M = 1.0
# Anchors above this are over people's heads, and tags are below them. Between the two they are on
# tripods or furniture, and tags may be on either side.
_HEAD_HEIGHT_M = 2.0
# A start in the plane itself has no gradient to leave it by.
LEAST_DEPTH_M = 0.2
# Tags are found down to a storey below the highest anchors, and seldom this much further.
STOREY_M = 3.0
_THROUGH_THE_FLOOR_M = 0.375
# The prior decides between solutions that fit alike, and must not overrule the measurements.
_MOST_PRIOR_CHI2 = 18.0
# Three coordinates and a clock term use up this many anchors, leaving none for a test.
FEWEST_ANCHORS_3D = 4
# Step lengths and priors scale with the site's size, so it must not vanish.
_LEAST_SIZE_M = 1.0


class Space:
    """Works in coordinates about the anchors' centre, so a survey in UTM loses no precision.

    With `among`, the priors are those of a part of the site, such as one floor.
    Where the anchors lie in a level plane, `side` is 1 if tags are above it and -1 if below, and
    depth is the distance from it on that side. Otherwise `side` is 0. If nothing implies a side,
    `side_is_open`, and the tags are solved on the side given, or else below.
    """

    def __init__(
        self,
        anchors: Anchors,
        height_m: float | None = None,
        bounds_m: Sequence[float] | None = None,
        among: Bools | None = None,
        side: int = -1,
    ) -> None:
        self.anchors, self._given_bounds_m, self._open_side = anchors, bounds_m, side
        height_m = anchors.height_m if height_m is None else height_m
        self.origin_m: Floats = anchors.position_m.mean(axis=0)
        self.anchors_m: Floats = anchors.position_m - self.origin_m
        self.axes = 3 if height_m is None else 2
        self.height_m = 0.0 if height_m is None else height_m - self.origin_m[2]
        self.given_height_m = height_m
        self.size_m = max(float(np.linalg.norm(np.ptp(self.anchors_m, axis=0))), _LEAST_SIZE_M)
        # How far a tag may be from a guess at the middle: the scale of priors, the longest step.
        self.radius_m = self.size_m / 2
        self.bounds_m = None if bounds_m is None else self._checked(bounds_m, height_m)

        own_m = self.anchors_m if among is None else self.anchors_m[among]
        self._box_m = own_m.min(axis=0)[:, None], own_m.max(axis=0)[:, None]
        self.centre_m: Floats = own_m.mean(axis=0)[:, None]
        spread_m = (own_m - self.centre_m.T)[:, : self.axes]
        variance_m2, directions = np.linalg.eigh(spread_m.T @ spread_m / len(own_m))
        # The direction in which the anchors are spread least.
        self.normal: Floats = directions[:, 0] * (1 if directions[-1, 0] >= 0 else -1)
        thickness_m = np.sqrt(np.maximum(variance_m2, 0))
        flat_m = min(FLAT_SHARE * Anchors(anchors.ids[: len(own_m)], own_m).spacing_m, FLAT_M)
        self.is_line = bool(thickness_m[self.axes - 2] < _LINE_SHARE * flat_m)
        self.is_flat = self.axes == 3 and not self.is_line and bool(thickness_m[0] < flat_m)
        is_level = self.is_flat and self.normal[2] > _LEVEL_COSINE
        implied = self._implied_side() if is_level else 0
        self.side_is_open = bool(is_level and not implied)
        self.side = side if self.side_is_open else implied

    @property
    def needs_height(self) -> bool:
        """Four anchors in a level plane: every fix is a guess at its height, and none is tested."""
        return bool(self.side) and len(self.anchors_m) == FEWEST_ANCHORS_3D

    def resurveyed(self, anchors: Anchors) -> "Space":
        return Space(anchors, self.given_height_m, self._given_bounds_m, side=self._open_side)

    def mirrored(self) -> "Space":
        """Return the space with its tags on the other side, if that is open."""
        return Space(self.anchors, self.given_height_m, self._given_bounds_m, side=-self.side)

    def with_parts(self, zones: Sequence[Bools]) -> list["Space"]:
        """Return this space, and then one for each set of anchors."""
        given = (self.anchors, self.given_height_m, self._given_bounds_m)
        return [self, *(Space(*given, among) for among in zones)]

    def _checked(self, bounds_m: Sequence[float], height_m: float | None) -> Floats:
        corners_m = np.sort(np.reshape(bounds_m, (2, 3)), axis=0)
        if height_m is not None and not corners_m[0, 2] <= height_m <= corners_m[1, 2]:
            raise OwrError(f"--height {height_m:g} is outside --bounds. Change one of them.")
        return np.asarray((corners_m - self.origin_m)[:, :, None])

    def _implied_side(self) -> int:
        """Return 1 if tags are above the anchors' plane, -1 if below, and 0 if nothing says."""
        level_m = self.origin_m[2] + self.centre_m[2, 0]
        if self.bounds_m is not None:
            low_m, high_m = self.bounds_m[:, 2, 0] - self.centre_m[2, 0]
            if low_m > -2 * LEAST_DEPTH_M or high_m < 2 * LEAST_DEPTH_M:
                return 1 if low_m + high_m > 0 else -1
        if abs(level_m) < FLOOR_LEVEL_M:
            return 1
        return 0 if 0 < level_m < _HEAD_HEIGHT_M else -1

    @property
    def inwards(self) -> Floats:
        """The unit vector from the plane towards the tags' side; zero if there is no side."""
        return self.side * self.normal

    def depth_m(self, position_m: Floats) -> Floats:
        """Return how far each position is on the tags' side of the plane."""
        depth_m: Floats = self.inwards @ (position_m - self.centre_m)
        return depth_m

    def at_depth(self, position_m: Floats, depth_m: Floats | float) -> Floats:
        moved_m: Floats = position_m + self.inwards[:, None] * (depth_m - self.depth_m(position_m))
        return moved_m.astype(position_m.dtype)

    def folded(self, position_m: Floats) -> Floats:
        """Mirror positions to the tags' side of the plane, if there is one."""
        if not self.side:
            return position_m
        return self.off_plane(self.at_depth(position_m, np.abs(self.depth_m(position_m))))

    def among(self, measured: Measurements) -> Floats:
        """Return each epoch at the middle of the anchors that heard it, on the tags' side."""
        at_m, count = self.anchors_m[measured.anchor].T, len(measured.epochs)
        middle_m = np.stack([group_mean(measured.epoch, axis_m, count) for axis_m in at_m])
        middle_m[self.axes :] = self.height_m
        return self.folded(middle_m)

    def off_plane(self, position_m: Floats, least_m: float = LEAST_DEPTH_M) -> Floats:
        """Move positions that are near the plane, or past it, to where they have a gradient."""
        if not self.side:
            return position_m
        return self.at_depth(position_m, np.maximum(self.depth_m(position_m), least_m))

    def bounded(self, position_m: Floats) -> Floats:
        return position_m if self.bounds_m is None else np.clip(position_m, *self.bounds_m)

    def nearest_allowed(self, position_m: Floats) -> Floats:
        if self.side:
            position_m = self.at_depth(position_m, np.maximum(self.depth_m(position_m), 0))
        return self.bounded(position_m)

    def prior_chi2(self, position_m: Floats) -> Floats:
        """Return a mild prior. Tags stray sideways, but seldom through the floor or the ceiling."""
        low_m, high_m = self._box_m[0].copy(), self._box_m[1]
        low_m[2] = min(low_m[2], high_m[2] - STOREY_M)
        if low_m[2] + self.origin_m[2] < STOREY_M:  # z counts from the floor under the anchors
            low_m[2] = min(low_m[2], -self.origin_m[2])
        scale_m = np.array([[self.radius_m], [self.radius_m], [_THROUGH_THE_FLOOR_M]])
        outside = ((position_m - np.clip(position_m, low_m, high_m)) / scale_m)[: self.axes]
        chi2: Floats = np.minimum(np.einsum("in,in->n", outside, outside), _MOST_PRIOR_CHI2)
        # A slight pull to the middle, so that rounding never chooses between two exact solutions.
        return np.asarray(chi2 + 1e-6 * np.linalg.norm(position_m - (low_m + high_m) / 2, axis=0))

    def beyond_m(self, position_m: Floats, axes: int = 3) -> Floats:
        """Return how far each position is from the box around the anchors, along the first axes."""
        low_m, high_m = (corner_m.astype(position_m.dtype) for corner_m in self._box_m)
        outside_m = position_m - np.minimum(np.maximum(position_m, low_m), high_m)
        outside_m = outside_m[: min(axes, self.axes)]
        beyond_m: Floats = np.sqrt(np.einsum("in,in->n", outside_m, outside_m))
        return beyond_m

    def is_near(self, position_m: Floats) -> Bools:
        """Further out than the site's radius, a fix from arrival times has usually run off."""
        return self.beyond_m(position_m) < self.radius_m

    def violation(self, position_m: Floats, covariance_m2: Floats) -> Floats:
        """Return how far each position is from where a tag may be, in sigmas squared."""
        far = self.beyond_m(position_m) > ANY_SIZE_M + self.size_m  # no radio reaches
        chi2: Floats = np.where(far, np.inf, 0.0)
        if self.bounds_m is not None:
            outside_m = (position_m - self.bounded(position_m))[: self.axes]
            chi2 += np.sum(outside_m**2 / np.einsum("iin->in", covariance_m2), axis=0)
        if self.side:
            across_m2 = np.einsum("i,ijn,j->n", self.normal, covariance_m2, self.normal)
            chi2 += np.minimum(self.depth_m(position_m), 0) ** 2 / np.maximum(across_m2, 1e-12)
        return chi2
