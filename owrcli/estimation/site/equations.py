"""The site's least squares, linearised. For a tag at p, and anchors at a with delays d,

    link:    range = (1 + scale) |a_i - a_j| + d_i + d_j                                 (1)
    tag:     value = (1 + scale) |p - a_k| + d_k + (a clock term, or the tag's delay)    (2)

Where delays drift, d_k depends on the time. In a building, each slab that a path crosses adds one
excess to it. Each epoch has its own unknowns, p and the clock term.
With design matrices J for those and Z for the site's, weights W and residuals r, eliminating them
leaves the Schur complement

    S = Z' W Z - Z' W J (J' W J)^-1 J' W Z                                               (3)
    g = Z' W r - Z' W J (J' W J)^-1 J' W r                                               (4)

Noise moves p, and a distance is curved in p, so even the true site leaves residuals whose mean is

    -(trace(C) - u' C u) / (2 |p - a|)                                                   (5)

with C the covariance of p and u the direction to it (Box, 1971). That is a few millimetres, but a
delay that the geometry barely shows would grow by metres to explain it. So it is taken out of r.

Throughout, `x` is the site's unknowns, and `epochs_m` has a column for each epoch: its x, y, z and
clock term.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from owrcli.common import algebra
from owrcli.common.arrays import Bools, Floats, Ints, group_sum
from owrcli.estimation.error_model import ANY_SIZE_M
from owrcli.estimation.fixes.exclusion import LEAST_REDUNDANCY
from owrcli.estimation.ranges import TINY_RANGE_M, range_jacobian, range_m
from owrcli.estimation.site.drift import Drift, drift_terms
from owrcli.estimation.site.observations import Observations
from owrcli.estimation.site.priors import SiteModel
from owrcli.estimation.site.slabs import crossings

# An epoch's own unknowns are its x, y, z and clock term.
EPOCH_UNKNOWNS = 4
# A design matrix with no more entries than this is quicker to use dense.
_DENSE_ENTRIES = 300_000
# The anchors' plane holds a tag's height as firmly as a measurement with this sigma would.
_PLANE_SIGMA_M = 0.1


@dataclass(frozen=True)
class Equations:
    """Residuals, and their design matrix Z for the model's weights. Z is sparse if it is large."""

    residual_m: Floats
    design: Any

    def normal(self, weight: Floats, residual_m: Floats) -> tuple[Floats, Floats]:
        """Return Z' W Z and Z' W r."""
        weighted = self.design * weight[:, None]
        return as_dense(weighted.T @ self.design), weighted.T @ residual_m


@dataclass(frozen=True)
class ReducedSystem:
    """The tags' normal equations for the site alone, and what each epoch makes of its own rows."""

    schur: Floats  # S of equation 3
    gradient: Floats  # g of equation 4
    own_step_m: Floats  # each epoch's step if the site stays as it is, shaped as `epochs_m`
    response: Any  # (J' W J)^-1 J' W Z: the epochs move by minus this times the site's step
    residual_m: Floats  # after each epoch's own step
    redundancy: Floats  # the share of each row's error that stays in that residual
    gain: Floats  # how far a metre on each row moves its epoch's four unknowns
    sigma_m: Floats  # of each epoch's x, y and z; 0 for an axis that is held
    log_determinant: Floats  # of each epoch's J' W J

    @property
    def telling(self) -> Bools:
        """Marks the rows whose residuals show more than rounding."""
        return self.redundancy > LEAST_REDUNDANCY


@dataclass(frozen=True)
class TagEquations(Equations):
    """Equations whose rows also depend on the unknowns of their own epochs."""

    epoch: Ints
    distance_m: Floats
    jacobian: Floats  # J, with a column of four derivatives for each measurement

    def eliminate_epochs(self, weight: Floats, share: Floats, outwards: Floats) -> ReducedSystem:
        """Take each epoch's position and clock term out of the system, by a Schur complement.

        That leaves equations 3 and 4 for the site alone, and what it takes to move the epochs
        after it. `weight` is each row's. `share` is how much each epoch counts towards the site:
        under 1 where several share their lasting errors. For an epoch at the anchors' plane,
        `outwards` is +1 or -1, the direction in z that would cross it. For the others it is 0.
        """
        epochs = len(share)
        weighted = self.jacobian * weight
        information = self._epoch_information(weighted, outwards)
        covariance = algebra.inverse(information)
        gain = np.einsum("ijn,jn->in", covariance[:, :, self.epoch], weighted)
        free_axes = np.count_nonzero(self.jacobian[:3], axis=1) > 0

        solver = self._by_epoch(gain, epochs)  # (J' W J)^-1 J' W
        cross = self._by_epoch(weighted * share[self.epoch], epochs) @ self.design  # J' W Z
        response = solver @ self.design
        unbiased_m = self.residual_m + self._curvature_m(covariance, weight, free_axes)
        normal_matrix, normal_gradient = self.normal(weight * share[self.epoch], unbiased_m)

        own_step_m = (solver @ self.residual_m).reshape(-1, EPOCH_UNKNOWNS).T
        absorbed_m = np.einsum("in,in->n", self.jacobian, own_step_m[:, self.epoch])
        leverage = np.einsum("in,in->n", gain, self.jacobian)
        reciprocal_pivots = algebra.diagonal(algebra.cholesky(information))
        return ReducedSystem(
            schur=normal_matrix - as_dense(cross.T @ response),  # eq. 3
            gradient=normal_gradient - cross.T @ (solver @ unbiased_m),  # eq. 4
            own_step_m=own_step_m,
            response=response,
            residual_m=self.residual_m - absorbed_m,
            redundancy=np.maximum(1 - leverage, 0),
            gain=gain,
            sigma_m=np.where(free_axes[:, None], np.sqrt(algebra.diagonal(covariance)[:3]), 0.0),
            log_determinant=-2 * np.log(reciprocal_pivots).sum(axis=0),
        )

    def _epoch_information(self, weighted: Floats, outwards: Floats) -> Floats:
        """Return the lower triangle of each epoch's J' W J, given W J. Epochs are the last axis."""
        epochs = len(outwards)
        # The prior keeps an epoch solvable when too few of its paths are clear.
        prior = np.full(epochs, ANY_SIZE_M**-2)
        information: Floats = np.eye(EPOCH_UNKNOWNS)[:, :, None] * prior
        for i, j in zip(*np.tril_indices(EPOCH_UNKNOWNS), strict=True):
            information[i, j] += np.bincount(self.epoch, weighted[i] * self.jacobian[j], epochs)
        # The plane holds an epoch's height for as long as its residuals push it that way.
        push_in_z = np.bincount(self.epoch, weighted[2] * self.residual_m, epochs)
        information[2, 2, outwards * push_in_z > 0] += _PLANE_SIGMA_M**-2
        return information

    def _by_epoch(self, values: Floats, epochs: int) -> Any:
        """Return a sparse matrix with each column of `values` in the four rows of its epoch."""
        rows = (EPOCH_UNKNOWNS * self.epoch[:, None] + np.arange(EPOCH_UNKNOWNS)).ravel()
        column_starts = np.arange(0, len(rows) + 1, EPOCH_UNKNOWNS)
        shape = (EPOCH_UNKNOWNS * epochs, len(self.epoch))
        return sparse.csc_array((values.T.ravel(), rows, column_starts), shape)

    def _curvature_m(self, covariance: Floats, weight: Floats, free_axes: Bools) -> Floats:
        """Return how much noise in its epoch's position lengthens each distance: minus eq. 5.

        That is a term of a series, which holds only while it is within the noise. So it is damped
        by its own mean chi-squared in each epoch.
        """
        epochs = covariance.shape[-1]
        position_m2 = covariance[:3, :3, self.epoch]
        trace_m2 = free_axes.astype(float) @ algebra.diagonal(position_m2)
        along_m2 = algebra.quadratic(position_m2, self.jacobian[:3])
        curvature_m = (trace_m2 - along_m2) / (2 * self.distance_m)
        chi2 = group_sum(self.epoch, weight * curvature_m**2, epochs)
        mean_chi2 = chi2 * epochs / len(self.epoch)  # over an epoch's usual number of rows
        curvature_m /= 1 + mean_chi2[self.epoch]
        return np.asarray(curvature_m)


def link_equations(
    seen: Observations, model: SiteModel, x: Floats, by_x: bool = False
) -> Equations:
    """Linearise equation 1 at `x`: by the model's weights, or else `by_x` itself."""
    links = seen.links
    columns = model.columns
    one_position = columns.position[links.one].T
    other_position = columns.position[links.other].T
    unit, distance_m = _directions(x[one_position] - x[other_position])
    stretch = 1 + x[columns.scale]
    # A master's beacon has the delay of its receiver alone.
    one_slope = 1.0 if links.master is None else 0.0
    predicted_m = stretch * distance_m + one_slope * x[links.one] + x[links.other]
    crossed = crossings(model.slabs_m, x[one_position[2]], x[other_position[2]])
    predicted_m += x[columns.slab] * crossed
    derivatives = [
        _Derivative(columns.slab, crossed),
        _Derivative(links.one, one_slope),
        _Derivative(links.other, 1.0),
        _Derivative(columns.scale, distance_m),
        _Derivative(one_position, stretch * unit),
        _Derivative(other_position, -stretch * unit),
    ]
    return Equations(links.range_m - predicted_m, _design(model, len(links), derivatives, by_x))


def tag_equations(
    seen: Observations, model: SiteModel, x: Floats, epochs_m: Floats, by_x: bool = False
) -> TagEquations:
    """Linearise equation 2 at `x` and `epochs_m`: by the model's weights, or else `by_x` itself."""
    tags = seen.tags
    columns = model.columns
    anchor_position = columns.position[tags.anchor].T
    unit, distance_m = _directions(epochs_m[:3, tags.epoch] - x[anchor_position])
    stretch = 1 + x[columns.scale]
    derivatives = [
        _Derivative(tags.anchor, 1.0),
        _Derivative(_tag_delay_column(seen, model), seen.range_mask.astype(float)),
        _Derivative(columns.scale, distance_m),
    ]
    if by_x or model.position_sigma_m.any():
        derivatives.append(_Derivative(anchor_position, -stretch * unit))
    if model.slabs_m:
        derivatives.append(_Derivative(columns.slab, _crossings(seen, model, x, epochs_m)))
    if model.drift_span_s is not None:
        terms = drift_terms(tags.epochs.time_s, model.drift_span_s)[:, tags.epoch]
        derivatives.append(_Derivative(columns.drift[tags.anchor].T, terms))

    by_clock_term = np.where(seen.range_mask, 0.0, 1.0)
    jacobian = np.vstack([stretch * unit, by_clock_term])
    free_axes = model.space.axes if seen.truth_m is None else 0
    jacobian[free_axes:3] = 0
    return TagEquations(
        residual_m=tag_residuals_m(seen, model, x, epochs_m),
        design=_design(model, len(tags.anchor), derivatives, by_x),
        epoch=tags.epoch,
        distance_m=distance_m,
        jacobian=jacobian,
    )


def tag_residuals_m(seen: Observations, model: SiteModel, x: Floats, epochs_m: Floats) -> Floats:
    """Return each of the tags' measurements minus what equation 2 predicts."""
    tags = seen.tags
    columns = model.columns
    _, distance_m = _directions(epochs_m[:3, tags.epoch] - x[columns.position][tags.anchor].T)
    delay_m = x[tags.anchor]
    if model.drift_span_s is not None:
        drift = Drift(model.drift_span_s, x[columns.drift])
        delay_m += drift.at(tags.anchor, tags.epochs.time_s[tags.epoch])
    if model.slabs_m:
        delay_m += x[columns.slab] * _crossings(seen, model, x, epochs_m)
    return np.asarray(
        tags.value_m
        - (1 + x[columns.scale]) * distance_m
        - delay_m
        - tag_delays_m(seen, model, x)
        - epochs_m[3, tags.epoch]
    )


def tag_delays_m(seen: Observations, model: SiteModel, x: Floats) -> Floats:
    """Return the tag's delay in each measurement. It is 0 where a clock term takes that up."""
    return np.where(seen.range_mask, x[_tag_delay_column(seen, model)], 0.0)


def as_dense(matrix: Any) -> Floats:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def _crossings(seen: Observations, model: SiteModel, x: Floats, epochs_m: Floats) -> Floats:
    """Return how many slabs each of the tags' measurements came through."""
    anchor_z_m = x[model.columns.position[:, 2]]
    return crossings(model.slabs_m, epochs_m[2, seen.tags.epoch], anchor_z_m[seen.tags.anchor])


def _tag_delay_column(seen: Observations, model: SiteModel) -> Ints:
    """Return where in x the delay of each measurement's tag is."""
    return model.columns.anchors + seen.slot[seen.tags.epoch]


def _directions(towards_m: Floats) -> tuple[Floats, Floats]:
    """Return each range's Jacobian, and the range itself, which equation 5 divides by."""
    distance_m = range_m(towards_m)
    return range_jacobian(towards_m, distance_m), distance_m + TINY_RANGE_M


@dataclass(frozen=True)
class _Derivative:
    """Each row's `slope` by the unknown in its `column` of x. Both broadcast against the rows."""

    column: Ints | int
    slope: Floats | float


def _design(model: SiteModel, count: int, derivatives: list[_Derivative], by_x: bool) -> Any:
    """Return Z for `count` rows: their derivatives by x, or those times the prior's basis."""
    rows = []
    columns = []
    slopes = []
    for derivative in derivatives:
        row, column, slope = np.broadcast_arrays(
            np.arange(count), derivative.column, derivative.slope
        )
        rows.append(row.ravel())
        columns.append(column.ravel())
        slopes.append(slope.ravel())
    places = (np.concatenate(rows), np.concatenate(columns))
    design = sparse.csr_array((np.concatenate(slopes), places), (count, model.columns.size))
    if not by_x:
        design = design @ model.basis
    return design.toarray() if np.prod(design.shape) <= _DENSE_ENTRIES else design
