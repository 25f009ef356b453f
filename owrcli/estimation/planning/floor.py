"""The floor that is planned, and what a layout of anchors gives in each of its cells."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints
from owrcli.common.robust import NOISE_SIGMAS
from owrcli.estimation.error_model import LATE_M
from owrcli.estimation.fixes.checks import HEIGHT_ALLOWANCE
from owrcli.estimation.fixes.precision import Precision
from owrcli.estimation.planning.prediction import FixModel, Prediction, Variances, jacobian_rows
from owrcli.estimation.planning.senders import islands
from owrcli.formats.anchors import Anchors
from owrcli.formats.walls import Walls

# A cell's side is about one of these round sizes.
_SIZES_M = np.outer(10.0 ** np.arange(-1, 11), [1, 2, 2.5, 5]).ravel()
# Anchors whose heights differ by less than this are as good as level.
_LEVEL_M = 1.0


@dataclass(frozen=True, kw_only=True)
class Floor:
    """A rectangle at the tags' height, what stands on it, and how far a signal goes there."""

    low_m: Floats  # its least x and y
    high_m: Floats
    height_m: float
    walls: Walls
    reach_m: float

    def cell_counts(self, most: int) -> Ints:
        """Return how many cells go along x and along y, if there are to be at most `most`."""
        counts = np.ceil((self.high_m - self.low_m) / _SIZES_M[:, None])
        return np.asarray(counts[np.argmax(counts.prod(axis=1) <= most)], dtype=int)

    def cells_m(self, most: int) -> Floats:
        """Return the middle of each cell, row by row from the least y, as x, y and z."""
        shares = [(np.arange(count) + 0.5) / count for count in self.cell_counts(most)]
        share = np.stack(np.meshgrid(*shares), axis=-1).reshape(-1, 2)
        on_floor_m = self.low_m + share * (self.high_m - self.low_m)
        return np.pad(on_floor_m, ((0, 0), (0, 1)), constant_values=self.height_m)

    def in_view(self, places_m: Floats, anchors_m: Floats) -> Bools:
        """Mark, as [place, anchor], the paths that are within reach and go through no wall."""
        distance_m = np.linalg.norm(places_m[:, None] - anchors_m, axis=2)
        is_blocked = self.walls.block(places_m[:, None], anchors_m)
        return np.asarray((distance_m <= self.reach_m) & ~is_blocked)


class Coverage:
    """What a layout gives at some places of a floor, judged as `locate` judges a fix.

    `in_view` marks the clear paths as [place, anchor], and `linked` those between anchors.
    """

    def __init__(
        self, places_m: Floats, anchors: Anchors, in_view: Bools, linked: Bools, model: FixModel
    ) -> None:
        self.places_m = places_m
        self.anchors = anchors
        self.in_view = in_view
        self.linked = linked
        anchors_m = anchors.position_m
        if model.has_clock and anchors.ids:
            in_view = in_view & _of_one_island(in_view, islands(linked))
        self.prediction = Prediction(model, jacobian_rows(places_m, anchors_m, in_view))
        self.variances = self.prediction.variances
        spacing_m = anchors.spacing_m if anchors.ids else 0.0
        noise_m = np.array([model.sigma_m])
        self._limit_m = Precision.usual(noise_m, spacing_m, ranges=False, uncapped=False).sigma_m
        # Anchors along one wall fit the tag's mirror image as well as the tag.
        self._has_one_side = _width_m(anchors_m, in_view) > NOISE_SIGMAS * model.sigma_m
        self._is_level = _height_spread_m(anchors_m, in_view) < _LEVEL_M
        self.has_position = self.gives_position(self.variances)

    @classmethod
    def of(cls, floor: Floor, places_m: Floats, anchors: Anchors, model: FixModel) -> "Coverage":
        in_view = floor.in_view(places_m, anchors.position_m)
        linked = floor.in_view(anchors.position_m, anchors.position_m)
        return cls(places_m, anchors, in_view, linked, model)

    def of_the_first(self, count: int) -> "Coverage":
        """Return what so many of the first anchors give by themselves."""
        anchors = Anchors(self.anchors.ids[:count], self.anchors.position_m[:count])
        in_view = self.in_view[:, :count]
        linked = self.linked[:count, :count]
        return Coverage(self.places_m, anchors, in_view, linked, self.prediction.model)

    def gives_position(self, variances: Variances) -> Bools:
        """Mark the places that have a position, under this layout or some a little different."""
        model = self.prediction.model
        # Four level anchors fit a blink at any height, each with another place on the floor.
        needs_a_spare = self._is_level & model.has_clock & model.solves_height
        has_enough = variances.anchors >= np.where(
            needs_a_spare, model.fewest_anchors + 1, model.fewest_anchors
        )
        return has_enough & self._has_one_side & (variances.horizontal_m2 <= self._limit_m**2)

    @property
    def has_height(self) -> Bools:
        most_m = HEIGHT_ALLOWANCE * self._limit_m
        return self.has_position & (self.variances.vertical_m2 <= most_m**2)

    @property
    def is_checked(self) -> Bools:
        """Marks where any anchor's error would show, if it were as large as a blocked path's.

        An error e leaves a residual that is e sqrt(r) / s of its own sigmas (Baarda).
        """
        model = self.prediction.model
        sigmas = LATE_M * np.sqrt(np.abs(self.prediction.least_redundancy)) / model.sigma_m
        has_spare = self.variances.anchors > model.fewest_anchors
        return self.has_position & has_spare & (sigmas >= NOISE_SIGMAS)


def _of_one_island(in_view: Bools, island: Ints) -> Bools:
    """Mark, for each place, the anchors of the group with related clocks that it sees most of."""
    together = island[:, None] == island
    best = np.argmax(in_view.astype(float) @ together, axis=1)
    return np.asarray(together[best])


def _height_spread_m(anchors_m: Floats, in_view: Bools) -> Floats:
    """Return how far apart in height each place's anchors are."""
    z_m = np.broadcast_to(anchors_m[:, 2], in_view.shape)
    highest_m = np.max(z_m, axis=1, where=in_view, initial=-np.inf)
    return np.asarray(highest_m - np.min(z_m, axis=1, where=in_view, initial=np.inf))


def _width_m(anchors_m: Floats, in_view: Bools) -> Floats:
    """Return the RMS distance of each place's anchors from their best line on the floor plan."""
    if len(anchors_m) == 0:
        return np.zeros(len(in_view))
    on_floor_m = anchors_m[:, :2] - anchors_m[:, :2].mean(axis=0)
    weight = in_view / np.maximum(np.count_nonzero(in_view, axis=1), 1)[:, None]
    mean_m = weight @ on_floor_m
    scatter_m2 = np.einsum("pa,ai,aj->pij", weight, on_floor_m, on_floor_m)
    scatter_m2 -= mean_m[:, :, None] * mean_m[:, None]
    return np.asarray(np.sqrt(np.abs(np.linalg.eigvalsh(scatter_m2)[:, 0])))
