"""Where a site is good and bad: by floor cell, what was measured and what the layout predicts."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from owrcli.assessment.reporting.measured import RunFigures
from owrcli.assessment.reporting.points import FixPoints
from owrcli.assessment.reporting.residuals import EDGE_SHARE
from owrcli.common.arrays import Floats, group_sum, nearest
from owrcli.estimation.ranges import range_jacobian, range_m
from owrcli.estimation.tracks.stored import OK
from owrcli.formats.anchors import Anchors

_MOST_ACROSS = 30
_SIZES_M = np.outer(10.0 ** np.arange(-1, 11), [1, 2, 2.5, 5]).ravel()
# Cells grow until those with any rows have this many on average. One with fewer is left blank.
_USUAL_ROWS = 15
_FEWEST_ROWS = 3
_DOP_SAMPLE = 300
# For fixes that state no sigmas and have no truth: what a DW1000's datasheet promises.
_ASSUMED_NOISE_M = 0.1


@dataclass(frozen=True)
class FloorCells:
    """Each figure is [y, x], and NaN where it is unknown. Errors are horizontal RMS."""

    x_m: Floats
    y_m: Floats
    size_m: float
    error_m: Floats
    availability: Floats
    predicted_m: Floats
    noise_m: float  # of one measurement, behind the prediction


def floor_cells(run: RunFigures, some: FixPoints, anchors: Anchors | None) -> FloorCells | None:
    """`some` is a sample of the run."""
    seen_m = _places_m(some)
    if len(seen_m := seen_m[~np.isnan(seen_m[:, 0])]) == 0:
        return None
    ends_m = np.quantile(seen_m, [EDGE_SHARE, 1 - EDGE_SHARE], axis=0, method="nearest")
    ends_m = np.vstack([ends_m, anchors.position_m[:, :2]]) if anchors else ends_m
    sizes_m = _SIZES_M[np.ptp(ends_m, axis=0).max() / _MOST_ACROSS <= _SIZES_M][:4]
    size_m = next(
        (s for s in sizes_m if len(np.unique(seen_m // s, axis=0)) * _USUAL_ROWS <= run.rows),
        sizes_m[-1],
    )
    low, high = ends_m.min(axis=0) // size_m, ends_m.max(axis=0) // size_m
    (wide, deep), sums = (high - low + 1).astype(int), np.zeros((4, int(np.prod(high - low + 1))))
    for points in run.parts:
        cell = np.floor(_places_m(points) / size_m) - low
        inside = ((cell >= 0) & (cell <= high - low)).all(axis=1)
        cell, error_m = (cell[inside] @ [1, wide]).astype(int), points.size_m("horizontal")[inside]
        ok, known = points.status[inside] == OK, ~np.isnan(error_m)
        parts = (np.ones(len(cell)), ok, known, np.nan_to_num(error_m) ** 2)
        sums += [group_sum(cell, values, wide * deep) for values in parts]
    rows, solved, matched, sum_m2 = sums.reshape(4, deep, wide)
    x_m, y_m = ((np.arange(a, b + 1) + 0.5) * size_m for a, b in zip(low, high, strict=True))
    predicted_m, noise_m = np.full((deep, wide), np.nan), np.nan
    if anchors and (some.status == OK).any():
        centres_m = np.stack(np.meshgrid(x_m, y_m), axis=-1).reshape(-1, 2)
        hdop, noise_m = _predicted(some, anchors, centres_m)
        predicted_m = (hdop * noise_m).reshape(deep, wide)
    return FloorCells(
        x_m=x_m,
        y_m=y_m,
        size_m=float(size_m),
        error_m=np.sqrt(sum_m2 / np.where(matched >= _FEWEST_ROWS, matched, np.nan)),
        availability=solved / np.where(rows >= _FEWEST_ROWS, rows, np.nan),
        predicted_m=predicted_m,
        noise_m=noise_m,
    )


def _places_m(points: FixPoints) -> Floats:
    """A row is where its truth is; or else where its tag was fixed nearest in time."""
    place_m = np.where(np.isnan(points.truth_m), points.position_m, points.truth_m)[:, :2]
    when_s = np.where(np.isnan(points.time_s), points.row, points.time_s)
    known = ~np.isnan(place_m[:, 0])
    if known.any():
        row, apart_s = nearest(points.tag[~known], when_s[~known], points.tag[known], when_s[known])
        place_m[~known] = np.where(np.isinf(apart_s)[:, None], np.nan, place_m[known][row])
    return place_m


def _predicted(some: FixPoints, anchors: Anchors, centres_m: Floats) -> tuple[Floats, float]:
    """Return each centre's HDOP at the tags' height, and the noise that the fixes' sigmas imply.

    Whether a clock term and the height were solved for is told from the fixes' own HDOPs.
    """
    rows = np.random.default_rng(0).permutation(np.flatnonzero(some.status == OK))[:_DOP_SAMPLE]
    place_m, stated = np.nan_to_num(some.position_m[rows]), some.hdop[rows]
    heard = int(np.nan_to_num(np.median(some.anchors[rows]).clip(min=0)))
    heard = max(heard, 4) if heard else len(anchors.ids)
    models = list(product((True, False), (3, 2) if np.ptp(place_m[:, 2]) else (2,)))
    tried = [_hdop(anchors.position_m, place_m, heard, *model) for model in models]
    best = 0
    if (known := stated > 0).any():
        best = int(np.argmin([np.median(np.abs(np.log(h / stated)[known])) for h in tried]))
    ratios_m = (np.hypot(*some.sigma_m[rows, :2].T), some.size_m("horizontal")[rows]) / tried[best]
    noise_m = next((np.median(r[r > 0]) for r in ratios_m if (r > 0).any()), _ASSUMED_NOISE_M)
    centres_m = np.pad(centres_m, ((0, 0), (0, 1)), constant_values=np.median(place_m[:, 2]))
    return _hdop(anchors.position_m, centres_m, heard, *models[best]), float(noise_m)


def _hdop(anchors_m: Floats, place_m: Floats, heard: int, clock: bool, axes: int) -> Floats:
    """sqrt(Q_xx + Q_yy), with Q = (J'J)^-1 over the `heard` nearest anchors."""
    towards_m = place_m.T[:, :, None] - anchors_m.T[:, None]  # [axis, place, anchor]
    distance_m = range_m(towards_m)
    closest = np.argsort(distance_m, axis=1)[:, :heard]
    directions = np.moveaxis(range_jacobian(towards_m[:axes], distance_m), 0, -1)
    jacobian = np.take_along_axis(directions, closest[:, :, None], axis=1)
    if clock:
        jacobian = jacobian - jacobian.mean(axis=1, keepdims=True)
    cofactor = np.linalg.inv(jacobian.mT @ jacobian + 1e-9 * np.eye(axes))
    return np.asarray(np.sqrt(np.abs(cofactor[:, 0, 0] + cofactor[:, 1, 1])))
