"""The site's least squares, linearised. For a tag at p, and anchors at a with delays d,

    link:    range = (1 + scale) |a_i - a_j| + d_i + d_j                                 (1)
    tag:     value = (1 + scale) |p - a_k| + d_k + (a clock term, or the tag's delay)    (2)

Each epoch has its own unknowns, p and the clock term. With design matrices J for those and Z for
the site's, weights W and residuals r, eliminating them leaves the Schur complement

    S = Z' W Z - Z' W J (J' W J)^-1 J' W Z                                               (3)
    g = Z' W r - Z' W J (J' W J)^-1 J' W r                                               (4)

Noise moves p, and a distance is curved in p, so even the true site leaves residuals whose mean is

    -(trace(C) - u' C u) / (2 |p - a|)                                                   (5)

with C the covariance of p and u the direction to it (Box, 1971). That is a few millimetres, but a
delay that the geometry barely shows would grow by metres to explain it. So it is taken out of r.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from owrcli.common import algebra
from owrcli.common.arrays import Bools, Floats, Ints, group_sum
from owrcli.estimation.error_model import ANY_SIZE_M
from owrcli.estimation.fixes.exclusion import LEAST_REDUNDANCY
from owrcli.estimation.ranges import TINY_RANGE_M, range_m
from owrcli.estimation.site.observations import Observations
from owrcli.estimation.site.priors import SiteModel

# A design matrix with no more entries than this is quicker to use dense.
_DENSE_ENTRIES = 300_000
# The anchors' plane holds a tag's height as firmly as a measurement with this sigma would.
_WALL_M = 0.1


@dataclass(frozen=True)
class Equations:
    """Residuals, and their design matrix for the model's weights."""

    residual_m: Floats
    design: Any

    def normal(self, weight: Floats, residual_m: Floats) -> tuple[Floats, Floats]:
        """Return Z' W Z and Z' W r."""
        weighted = self.design * weight[:, None]
        return _dense(weighted.T @ self.design), weighted.T @ residual_m


def _dense(matrix: Any) -> Floats:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def _design(model: SiteModel, count: int, terms: list[tuple[Any, Any, Any]]) -> Any:
    """Each term has rows, columns and slopes, which broadcast together."""
    row, column, slope = (
        np.concatenate([part.ravel() for part in parts])
        for parts in zip(*(np.broadcast_arrays(*term) for term in terms), strict=True)
    )
    design = sparse.csr_array((slope, (row, column)), (count, model.columns.size)) @ model.basis
    return design.toarray() if np.prod(design.shape) <= _DENSE_ENTRIES else design


def _directions(towards_m: Floats) -> tuple[Floats, Floats]:
    """Return each range's Jacobian, and the range itself, which equation 5 divides by."""
    distance_m = range_m(towards_m) + TINY_RANGE_M
    return towards_m / distance_m, distance_m


def link_rows(seen: Observations, model: SiteModel, x: Floats) -> Equations:
    """Equation 1."""
    links, columns, row = seen.links, model.columns, np.arange(len(seen.links))
    one, other = columns.position[links.one].T, columns.position[links.other].T
    unit, distance_m = _directions(x[one] - x[other])
    stretch, two_way = 1 + x[columns.scale], float(links.master is None)
    terms = [
        (row, links.one, two_way),
        (row, links.other, 1.0),
        (row, columns.scale, distance_m),
        (row, one, stretch * unit),
        (row, other, -stretch * unit),
    ]
    predicted_m = stretch * distance_m + two_way * x[links.one] + x[links.other]
    return Equations(links.range_m - predicted_m, _design(model, len(row), terms))


@dataclass(frozen=True)
class Eliminated:
    """Equations 3 and 4, and what it takes to move the epochs once the site has moved."""

    schur: Floats
    gradient: Floats
    alone_m: Floats  # each epoch's step if the site stays as it is
    response: Any  # minus the change in those, one after another, for a step in each site weight
    residual_m: Floats  # after each epoch's own step
    redundancy: Floats  # the share of each row's error that stays in that
    gain: Floats  # how far a metre on each row moves its epoch
    sigma_m: Floats  # of each epoch's x, y and z
    log_determinant: Floats  # of each epoch's J' W J

    @property
    def telling(self) -> Bools:
        """Marks the rows whose residuals show more than rounding."""
        return self.redundancy > LEAST_REDUNDANCY


@dataclass(frozen=True)
class TagRows(Equations):
    """`slope` is J, with a column for each measurement."""

    epoch: Ints
    distance_m: Floats
    slope: Floats

    def eliminated(self, weight: Floats, share: Floats, outwards: Floats) -> Eliminated:
        """`share` is how much each epoch counts towards the site.

        An epoch that has reached the anchors' plane has the sign of the way `outwards` in z.
        While its residuals push that way, the plane holds its height.
        """
        epochs, rows = len(share), len(self.epoch)
        # The prior keeps an epoch solvable when too few of its paths are clear.
        information = np.eye(4)[:, :, None] * np.full(epochs, ANY_SIZE_M**-2)
        weighted = self.slope * weight
        for i, j in zip(*np.tril_indices(4), strict=True):
            information[i, j] += np.bincount(self.epoch, weighted[i] * self.slope[j], epochs)
        pushed = outwards * np.bincount(self.epoch, weighted[2] * self.residual_m, epochs) > 0
        information[2, 2] += pushed * _WALL_M**-2
        covariance = algebra.inverse(information)
        gain = np.einsum("ijn,jn->in", covariance[:, :, self.epoch], weighted)

        def by_epoch(values: Floats) -> Any:
            place = (4 * self.epoch[:, None] + np.arange(4)).ravel()
            starts = np.arange(0, len(place) + 1, 4)
            return sparse.csc_array((values.T.ravel(), place, starts), (4 * epochs, rows))

        solver, cross = by_epoch(gain), by_epoch(weighted * share[self.epoch]) @ self.design
        place_m2, unit = covariance[:3, :3, self.epoch], self.slope[:3]
        free = np.count_nonzero(unit, axis=1) > 0
        across_m2 = free @ algebra.diagonal(place_m2) - algebra.quadratic(place_m2, unit)
        bias_m = across_m2 / (2 * self.distance_m)  # eq. 5
        # The series holds only while the term is within the noise, so it fades out beyond.
        bias_m /= 1 + group_sum(self.epoch, weight * bias_m**2, epochs)[self.epoch] * epochs / rows
        residual_m, response = self.residual_m + bias_m, solver @ self.design
        matrix, right = self.normal(weight * share[self.epoch], residual_m)
        alone_m = (solver @ self.residual_m).reshape(-1, 4).T
        return Eliminated(
            schur=matrix - _dense(cross.T @ response),
            gradient=right - cross.T @ (solver @ residual_m),
            alone_m=alone_m,
            response=response,
            residual_m=self.residual_m - np.einsum("in,in->n", self.slope, alone_m[:, self.epoch]),
            redundancy=np.maximum(1 - np.einsum("in,in->n", gain, self.slope), 0),
            gain=gain,
            sigma_m=np.sqrt(algebra.diagonal(covariance)[:3]) * free[:, None],
            log_determinant=-2 * np.log(algebra.diagonal(algebra.cholesky(information))).sum(0),
        )


def tag_residuals_m(seen: Observations, model: SiteModel, x: Floats, epochs_m: Floats) -> Floats:
    """Equation 2. `epochs_m` has each epoch's x, y, z and clock term."""
    tags, columns = seen.tags, model.columns
    towards_m = epochs_m[:3, tags.epoch] - x[columns.position][tags.anchor].T
    distance_m = (1 + x[columns.scale]) * _directions(towards_m)[1]
    tag_m = seen.is_range * x[columns.anchors + seen.slot[tags.epoch]]
    return np.asarray(tags.value_m - distance_m - x[tags.anchor] - tag_m - epochs_m[3, tags.epoch])


def tag_rows(seen: Observations, model: SiteModel, x: Floats, epochs_m: Floats) -> TagRows:
    """Equation 2."""
    tags, columns, count = seen.tags, model.columns, len(seen.tags.anchor)
    row = np.arange(count)
    position, stretch = columns.position[tags.anchor].T, 1 + x[columns.scale]
    unit, distance_m = _directions(epochs_m[:3, tags.epoch] - x[position])
    terms = [
        (row, tags.anchor, 1.0),
        (row, columns.anchors + seen.slot[tags.epoch], seen.is_range),
        (row, columns.scale, distance_m),
    ]
    if model.position_sigma_m.any():
        terms.append((row, position, -stretch * unit))
    axes = model.space.axes if seen.truth_m is None else 0
    slope = np.vstack([stretch * unit, 1 - seen.is_range])
    slope[axes:3] = 0
    return TagRows(
        residual_m=tag_residuals_m(seen, model, x, epochs_m),
        design=_design(model, count, terms),
        epoch=tags.epoch,
        distance_m=distance_m,
        slope=slope,
    )
