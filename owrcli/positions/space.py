"""Where a tag may be: at a given height, within bounds, or on one side of the anchors' plane."""

from collections.abc import Sequence

import numpy as np

from owrcli.arrays import Floats
from owrcli.errors import OwrError
from owrcli.files.anchors import Anchors

# Anchors this close to a plane cannot tell its two sides apart through real multipath.
FLAT_SHARE = 0.1
FLAT_M = 0.8
# A plane tilted more than this is a wall, which has no "below".
_LEVEL = np.cos(np.radians(30))
FLOOR_LEVEL_M = 1.0
# A start in the plane itself has no slope to leave it by.
_LEAST_DEPTH_M = 0.3
# No radio reaches this far beyond its site.
_BEYOND_REACH_M = 100.0
_STOREY_M = 3.0
_MOST_UNLIKELY = 18.0


class Space:
    """Works in coordinates about the anchors' centre, so a survey in UTM loses no precision."""

    def __init__(
        self,
        anchors: Anchors,
        height_m: float | None = None,
        bounds_m: Sequence[float] | None = None,
    ) -> None:
        self.origin_m: Floats = anchors.position_m.mean(axis=0)
        self.anchors_m: Floats = anchors.position_m - self.origin_m
        self.free = 3 if height_m is None else 2
        self.height_m = 0.0 if height_m is None else height_m - self.origin_m[2]
        self.given_height_m = height_m
        self.size_m = max(float(np.linalg.norm(np.ptp(self.anchors_m, axis=0))), 1.0)
        self._box_m = self.anchors_m.min(axis=0)[:, None], self.anchors_m.max(axis=0)[:, None]
        self.bounds_m = None if bounds_m is None else self._checked(bounds_m, height_m)

        spread_m2, axes = np.linalg.eigh(self._centred().T @ self._centred() / len(anchors.ids))
        self.thinnest: Floats = axes[:, 0] * (1 if axes[-1, 0] >= 0 else -1)
        thickness_m = np.sqrt(np.maximum(spread_m2, 0))
        flat_m = min(FLAT_SHARE * anchors.spacing_m, FLAT_M)
        self.is_line = bool(thickness_m[self.free - 2] < flat_m / 3)
        self.is_flat = self.free == 3 and not self.is_line and bool(thickness_m[0] < flat_m)
        self.side = self._side() if self.is_flat and self.thinnest[2] > _LEVEL else 0

    def _centred(self) -> Floats:
        return self.anchors_m[:, : self.free]

    def _checked(self, bounds_m: Sequence[float], height_m: float | None) -> Floats:
        corners_m = np.sort(np.reshape(bounds_m, (2, 3)), axis=0)
        if height_m is not None and not corners_m[0, 2] <= height_m <= corners_m[1, 2]:
            raise OwrError(f"--height {height_m:g} is outside --bounds. Change one of them.")
        return np.asarray((corners_m - self.origin_m)[:, :, None])

    def _side(self) -> int:
        """Return 1 if tags are above the anchors' plane, -1 if below."""
        if self.bounds_m is not None:
            low_m, high_m = self.bounds_m[:, 2, 0]
            if low_m > -FLOOR_LEVEL_M or high_m < FLOOR_LEVEL_M:
                return 1 if low_m + high_m > 0 else -1
        return 1 if abs(self.origin_m[2]) < FLOOR_LEVEL_M else -1

    def depth_m(self, position_m: Floats) -> Floats:
        """Return how far each position is on the tags' side of the plane."""
        depth_m: Floats = self.side * self.thinnest @ position_m
        return depth_m

    def folded(self, position_m: Floats) -> Floats:
        """Mirror positions to the tags' side of the plane, if there is one."""
        if not self.side:
            return position_m
        depth_m = self.depth_m(position_m)
        move_m = np.maximum(np.abs(depth_m), _LEAST_DEPTH_M) - depth_m
        folded_m: Floats = position_m + self.side * self.thinnest[:, None] * move_m
        return folded_m.astype(position_m.dtype)

    def _bounded(self, position_m: Floats) -> Floats:
        return position_m if self.bounds_m is None else np.clip(position_m, *self.bounds_m)

    def clipped(self, position_m: Floats) -> Floats:
        """Return the nearest positions where a tag may be."""
        if self.side:
            past_m = np.minimum(self.depth_m(position_m), 0)
            position_m = position_m - self.side * self.thinnest[:, None] * past_m
        return self._bounded(position_m)

    def unlikeliness(self, position_m: Floats) -> Floats:
        """Return a mild prior, in chi-squared. Tags stray sideways, seldom through the floor."""
        if self.bounds_m is not None:
            return np.zeros(position_m.shape[1])
        low_m, high_m = self._box_m[0].copy(), self._box_m[1]
        low_m[2] = min(low_m[2], high_m[2] - _STOREY_M)
        scale_m = np.array([[self.size_m / 2], [self.size_m / 2], [_STOREY_M / 8]])
        outside = ((position_m - np.clip(position_m, low_m, high_m)) / scale_m)[: self.free]
        cost: Floats = np.minimum(np.einsum("in,in->n", outside, outside), _MOST_UNLIKELY)
        return cost

    def beyond_m(self, position_m: Floats) -> Floats:
        """Return how far each position is from the box around the anchors."""
        low_m, high_m = (corner_m.astype(position_m.dtype) for corner_m in self._box_m)
        outside_m = (position_m - np.minimum(np.maximum(position_m, low_m), high_m))[: self.free]
        beyond_m: Floats = np.sqrt(np.einsum("in,in->n", outside_m, outside_m))
        return beyond_m

    def trespass(self, position_m: Floats, covariance_m2: Floats) -> Floats:
        """Return how far each position is from where a tag may be, in sigmas squared."""
        far = self.beyond_m(position_m) > _BEYOND_REACH_M + self.size_m
        cost: Floats = np.where(far, np.inf, 0.0)
        if self.bounds_m is not None:
            outside_m = (position_m - self._bounded(position_m))[: self.free]
            cost += np.sum(outside_m**2 / np.einsum("iin->in", covariance_m2), axis=0)
        if self.side:
            across_m2 = np.einsum("i,ijn,j->n", self.thinnest, covariance_m2, self.thinnest)
            cost += np.minimum(self.depth_m(position_m), 0) ** 2 / np.maximum(across_m2, 1e-12)
        return cost
