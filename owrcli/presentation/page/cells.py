"""Where a site is good and bad: by floor cell, what was measured and what the layout predicts."""

from dataclasses import dataclass

import numpy as np

from owrcli.assessment.reporting.figures import RunFigures
from owrcli.assessment.reporting.points import FixPoints
from owrcli.assessment.reporting.residuals import EDGE_SHARE
from owrcli.common.arrays import Bools, Floats, Ints, group_sum, nearest, take
from owrcli.estimation.planning.prediction import FixModel, Prediction, jacobian_rows
from owrcli.estimation.tracks.stored import OK
from owrcli.formats.anchors import Anchors

# A cell's side is one of these round sizes, and about this many at most span the floor.
_SIZES_M = np.outer(10.0 ** np.arange(-1, 11), [1, 2, 2.5, 5]).ravel()
_MOST_ACROSS = 30
# Cells grow, through this many sizes at most, until those with any rows have this many on average.
_SIZES_TRIED = 4
_USUAL_ROWS = 15
# A cell with fewer rows is left blank.
_FEWEST_ROWS = 3
# For speed, the prediction is matched to a sample of this many fixes.
_SAMPLE_FIXES = 300
# The prediction takes at least this many anchors: as many as x, y, z and a clock term need.
_FEWEST_ANCHORS = 4
# For fixes that state no sigmas and have no truth: what a DW1000's datasheet promises.
_ASSUMED_NOISE_M = 0.1


@dataclass(frozen=True, kw_only=True)
class FloorCells:
    """Figures by square cell, each as [y, x] and NaN where unknown. Errors are horizontal RMS."""

    x_m: Floats  # the middle of each column
    y_m: Floats  # the middle of each row
    size_m: float
    error_m: Floats
    availability: Floats
    predicted_m: Floats
    noise_m: float  # of one measurement, behind the prediction


def floor_cells(run: RunFigures, sample: FixPoints, anchors: Anchors | None) -> FloorCells | None:
    """Sum up all of a run's rows, in cells laid out to suit a sample of them.

    Returns None if no row of the sample has a place.
    """
    place_m = np.vstack([_places_m(sample), run.availability.unheard.place_m])
    place_m = place_m[~np.isnan(place_m[:, 0])]
    if len(place_m) == 0:
        return None
    corners_m = np.quantile(place_m, [EDGE_SHARE, 1 - EDGE_SHARE], axis=0, method="nearest")
    if anchors:
        corners_m = np.vstack([corners_m, anchors.position_m[:, :2]])
    size_m = _cell_size_m(place_m, np.ptp(corners_m, axis=0).max(), run.rows)
    # Cells are numbered from the origin, along x and along y.
    first_cell = corners_m.min(axis=0) // size_m
    last_cell = corners_m.max(axis=0) // size_m
    x_m = (np.arange(first_cell[0], last_cell[0] + 1) + 0.5) * size_m
    y_m = (np.arange(first_cell[1], last_cell[1] + 1) + 0.5) * size_m

    shape = (len(y_m), len(x_m))
    error_m, availability = _measure(run, size_m, first_cell, shape)
    predicted_m = np.full(shape, np.nan)
    noise_m = np.nan
    if anchors and (sample.status == OK).any():
        centres_m = np.stack(np.meshgrid(x_m, y_m), axis=-1).reshape(-1, 2)
        hdop, noise_m = _predict(sample, anchors, centres_m)
        predicted_m = (hdop * noise_m).reshape(shape)
    return FloorCells(
        x_m=x_m,
        y_m=y_m,
        size_m=size_m,
        error_m=error_m,
        availability=availability,
        predicted_m=predicted_m,
        noise_m=noise_m,
    )


def _places_m(points: FixPoints) -> Floats:
    """Return each row's x and y: its truth, or its fix, or else its tag's nearest in time."""
    place_m = np.where(np.isnan(points.truth_m), points.position_m, points.truth_m)[:, :2]
    when = np.where(np.isnan(points.time_s), points.row, points.time_s)
    known = ~np.isnan(place_m[:, 0])
    if known.any():
        row, apart = nearest(points.tag[~known], when[~known], points.tag[known], when[known])
        place_m[~known] = np.where(np.isinf(apart)[:, None], np.nan, place_m[known][row])
    return place_m


def _cell_size_m(place_m: Floats, span_m: float, rows: int) -> float:
    """Choose the side of a cell, for a floor of this span with so many rows at such places."""
    sizes_m = _SIZES_M[span_m / _MOST_ACROSS <= _SIZES_M][:_SIZES_TRIED]
    for size_m in sizes_m:
        cells_with_rows = len(np.unique(place_m // size_m, axis=0))
        if cells_with_rows * _USUAL_ROWS <= rows:
            return float(size_m)
    return float(sizes_m[-1])


def _measure(
    run: RunFigures, size_m: float, first_cell: Floats, shape: tuple[int, int]
) -> tuple[Floats, Floats]:
    """Return each cell's horizontal RMS error and its availability. Both have this [y, x] shape.

    Where the truth has a tag that was not heard, the rows that it would have had count as lost.
    """
    deep, wide = shape
    cells = deep * wide
    rows = np.zeros(cells)
    solved = np.zeros(cells)
    matched = np.zeros(cells)
    sum_m2 = np.zeros(cells)

    def cells_of(place_m: Floats) -> tuple[Ints, Bools]:
        """Return the cell of each place that is in one, and a mark on those places."""
        x, y = (np.floor(place_m / size_m) - first_cell).T
        inside = (x >= 0) & (x < wide) & (y >= 0) & (y < deep)
        return (y[inside] * wide + x[inside]).astype(int), inside

    unheard = run.availability.unheard
    cell, inside = cells_of(unheard.place_m)
    rows += group_sum(cell, unheard.rows[inside], cells)
    for points in run.parts:
        cell, inside = cells_of(_places_m(points))
        error_m = points.size_m("horizontal")[inside]
        rows += np.bincount(cell, minlength=cells)
        solved += group_sum(cell, points.status[inside] == OK, cells)
        matched += group_sum(cell, ~np.isnan(error_m), cells)
        sum_m2 += group_sum(cell, np.nan_to_num(error_m) ** 2, cells)
    rms_m = np.sqrt(sum_m2 / np.where(matched >= _FEWEST_ROWS, matched, np.nan))
    availability = solved / np.where(rows >= _FEWEST_ROWS, rows, np.nan)
    return rms_m.reshape(shape), availability.reshape(shape)


@dataclass(frozen=True)
class _Geometry:
    """How a fix is taken to be solved: from so many of the nearest anchors, by this model."""

    anchors_m: Floats
    anchors_heard: int
    model: FixModel

    def hdop(self, place_m: Floats) -> Floats:
        """Return each place's horizontal dilution of precision."""
        distance_m = np.linalg.norm(place_m[:, None] - self.anchors_m, axis=2)
        is_heard = distance_m.argsort(axis=1).argsort(axis=1) < self.anchors_heard
        prediction = Prediction(self.model, jacobian_rows(place_m, self.anchors_m, is_heard))
        return np.sqrt(prediction.variances.horizontal_m2) / self.model.sigma_m


def _predict(sample: FixPoints, anchors: Anchors, centres_m: Floats) -> tuple[Floats, float]:
    """Return each centre's HDOP at the tags' height, and the noise that the fixes imply."""
    solved = np.flatnonzero(sample.status == OK)
    fixes = take(sample, np.random.default_rng(0).permutation(solved)[:_SAMPLE_FIXES])
    place_m = np.nan_to_num(fixes.position_m)
    geometry = _likeliest_geometry(fixes, place_m, anchors)
    height_m = np.median(place_m[:, 2])
    centres_m = np.pad(centres_m, ((0, 0), (0, 1)), constant_values=height_m)
    return geometry.hdop(centres_m), _noise_m(fixes, geometry.hdop(place_m))


def _likeliest_geometry(fixes: FixPoints, place_m: Floats, anchors: Anchors) -> _Geometry:
    """Tell from the fixes' own HDOPs whether a clock term and the height were solved for.

    If they state none, a clock term is assumed, and a solved height unless all have the same.
    """
    usual_anchors = np.median(fixes.anchors)
    heard = max(int(usual_anchors), _FEWEST_ANCHORS) if usual_anchors >= 1 else len(anchors.ids)
    heights_differ = np.ptp(place_m[:, 2]) > 0
    geometries = [
        _Geometry(anchors.position_m, heard, FixModel(has_clock, solves_height, _ASSUMED_NOISE_M))
        for has_clock in (True, False)
        for solves_height in ((True, False) if heights_differ else (False,))
    ]
    stated = fixes.hdop > 0
    if not stated.any():
        return geometries[0]
    misfits = [
        np.median(np.abs(np.log(geometry.hdop(place_m)[stated] / fixes.hdop[stated])))
        for geometry in geometries
    ]
    return geometries[np.argmin(misfits)]


def _noise_m(fixes: FixPoints, hdop: Floats) -> float:
    """Return one measurement's noise: the median of sigma / HDOP, or else of error / HDOP."""
    sigma_m = np.hypot(*fixes.sigma_m[:, :2].T)
    for size_m in (sigma_m, fixes.size_m("horizontal")):
        noise_m = size_m / hdop
        if (noise_m > 0).any():
            return float(np.median(noise_m[noise_m > 0]))
    return _ASSUMED_NOISE_M
