"""The site's normal equations with every anchor set loose, from which any mistake can be tested.

The plain fit takes a wrong anchor's measurements for blocked ones, and gives them no weight. So a
few steps are first taken in which each anchor may move and be late. The weights that are found
there suit every hypothesis alike.
"""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import MAD_TO_SIGMA, Bools, Floats, split_by
from owrcli.common.robust import FEWEST_TO_JUDGE
from owrcli.estimation.error_model import LATE_M, USUAL_ERROR_M
from owrcli.estimation.fixes.space import LEAST_DEPTH_M
from owrcli.estimation.site.equations import (
    EPOCH_UNKNOWNS,
    ReducedSystem,
    TagEquations,
    link_equations,
    tag_equations,
)
from owrcli.estimation.site.posterior import LONGEST_STEP_M, SiteFit
from owrcli.estimation.site.priors import MISTAKE_M, BlockKind, Columns

# The weights have settled after this many steps, or once a step moves nothing this far.
_MOST_STEPS = 4
_SETTLED_M = 0.01
# On real sites at least this share of an error's variance is common to one place.
LASTING_SHARE = 0.3
# A residual has half its weight at this many variances, if it is long and if it is short. An
# obstacle makes a path long, so only a short one is good evidence of a mistake.
_HALF_WEIGHT_LONG = 2.0
_HALF_WEIGHT_SHORT = 16.0
# No scatter is taken to be under this, so that a model's rounding is no evidence.
_LEAST_SCATTER_M = 0.01
# The links' scatter is this many times their median residual, which the delays have lessened. No
# survey is good enough for it to be under this.
_LINK_RATIO = 2.0
_LEAST_LINK_SCATTER_M = 0.03
# A loose anchor's delay and coordinates have Student's t for their prior, with this scale and so
# many degrees of freedom. It starts twice as wide.
_LOOSE_M = 0.06
_LOOSE_DOF = 2.0
# Loose anchors absorb part of the errors that last, but are taken to leave this share of them.
_LEAST_KEPT_SHARE = 0.25
# In an anchor's own scatter, no residual counts for more than this.
_MOST_SCATTER_M = LATE_M / 2


@dataclass(frozen=True)
class NormalEquations:
    """A normal likelihood of unknowns v:  -2 log likelihood = v' S v - 2 g' v + a constant."""

    information: Floats  # S
    gradient: Floats  # g

    def marginal(self, covariance: Floats) -> tuple["NormalEquations", float]:
        """Return what is left to know of v once a random part of it, of this covariance K, is out.

        Also returns -2 log of the evidence that this part is all there is:

            S' = (I + S K)^-1 S,    g' = (I + S K)^-1 g,    cost = log det(I + S K) - g' K g'
        """
        widening = np.eye(len(self.gradient)) + self.information @ covariance
        solved = np.linalg.solve(widening, np.column_stack([self.information, self.gradient]))
        rest = NormalEquations(solved[:, :-1], solved[:, -1])
        cost = np.linalg.slogdet(widening).logabsdet - self.gradient @ covariance @ rest.gradient
        return rest, float(cost)

    def about(self, origin: Floats) -> "NormalEquations":
        """Return the equations of v - origin."""
        return NormalEquations(self.information, self.gradient - self.information @ origin)

    def posterior(self, covariance: Floats) -> tuple[Floats, Floats]:
        """Return the mean and covariance of v, under a prior of mean zero and this covariance."""
        narrowed = np.linalg.solve(
            np.eye(len(self.gradient)) + covariance @ self.information, covariance
        )
        return narrowed @ self.gradient, narrowed


@dataclass(frozen=True)
class LooseFit:
    """The likelihood of how far the site's unknowns are from their prior's mean."""

    x: Floats  # where the steps ended
    normal: NormalEquations
    roughness: Floats  # by what factor each anchor's errors exceed the usual, wherever it stands
    lasting_m: float  # the size of the errors that are common to one place


def fit_loosely(
    site_fit: SiteFit, start_x: Floats | None = None, least_scatter_m: float = 0.0
) -> LooseFit:
    """Set every anchor loose. The steps start from the fit's own unknowns, or from `start_x`."""
    model = site_fit.model
    columns = model.columns
    anchor = site_fit.seen.tags.anchor
    share = replace(site_fit.state, lasting=LASTING_SHARE).share
    fitted_m2 = model.covariance(site_fit.state.sizes, BlockKind) + columns.of_tags_m2(MISTAKE_M)
    loose_m2 = _loose_variances_m2(columns, np.full(columns.size, (2 * _LOOSE_M) ** 2))
    x = site_fit.state.x if start_x is None else start_x
    epochs_m = site_fit.state.epochs_m
    reduced = site_fit.reduced
    rows = _WeightedRows.at(site_fit, x, epochs_m, reduced, least_scatter_m)
    for _ in range(_MOST_STEPS):
        reduced = rows.tags.eliminate_epochs(rows.weight, share, site_fit.outwards(epochs_m))
        normal = _with_links(site_fit, x, reduced)
        offset, covariance = normal.posterior(fitted_m2 + np.diag(loose_m2))
        squares_m2 = _own_parts_m(columns, offset) ** 2 + np.diag(covariance)
        loose_m2 = _loose_variances_m2(columns, squares_m2)

        step = model.mean + offset - x
        move_m = reduced.own_step_m - (reduced.response @ step).reshape(-1, EPOCH_UNKNOWNS).T
        move_m /= np.maximum(np.linalg.norm(move_m[:3], axis=0) / LONGEST_STEP_M, 1)
        epochs_m = site_fit.off_the_plane(epochs_m + move_m, LEAST_DEPTH_M)
        x = x + step
        rows = _WeightedRows.at(site_fit, x, epochs_m, reduced, least_scatter_m)
        if np.abs(step).max() < _SETTLED_M:
            break

    lasting = site_fit.lasting_share(rows.weight * rows.scatter_m**2, reduced)
    dof = max(float(share[site_fit.seen.tags.epoch] @ reduced.redundancy), 1)
    kept_share = max(1 - np.sum(covariance * reduced.schur) / dof, _LEAST_KEPT_SHARE)
    roughness = _roughness(site_fit, rows.tags, reduced.telling, rows.scatter_m)
    reduced = rows.tags.eliminate_epochs(
        weight=rows.weight / roughness[anchor] ** 2,
        share=replace(site_fit.state, lasting=max(lasting, LASTING_SHARE)).share,
        outwards=site_fit.outwards(epochs_m),
    )
    return LooseFit(
        x=x,
        normal=_with_links(site_fit, x, reduced),
        roughness=roughness,
        lasting_m=float(np.sqrt(lasting / kept_share) * rows.scatter_m),
    )


@dataclass(frozen=True)
class _WeightedRows:
    """The tags' equations at one point, with their scatter and their robust weights."""

    tags: TagEquations
    scatter_m: float
    weight: Floats

    @classmethod
    def at(
        cls, site_fit: SiteFit, x: Floats, epochs_m: Floats, last: ReducedSystem, least_m: float
    ) -> "_WeightedRows":
        """The redundancies are those of the `last` step, and the scatter is `least_m` or more."""
        measured = site_fit.seen.tags
        tags = tag_equations(site_fit.seen, site_fit.model, x, epochs_m, by_x=True)
        scatter_m = max(_scatter_m(tags.residual_m, last), least_m)
        weight = _weights(tags.residual_m, scatter_m**2 + measured.variance_m2)
        weight[site_fit.model.blocked[measured.anchor]] = 0
        return cls(tags, scatter_m, weight)


def _scatter_m(residual_m: Floats, reduced: ReducedSystem) -> float:
    """Return the robust scatter of the errors that left these residuals."""
    telling = reduced.telling
    if not telling.any():
        return USUAL_ERROR_M
    error_m = np.abs(residual_m[telling]) / np.sqrt(reduced.redundancy[telling])
    return max(MAD_TO_SIGMA * float(np.median(error_m)), _LEAST_SCATTER_M)


def _weights(residual_m: Floats, variance_m2: Floats | float) -> Floats:
    """Return the weights of a Cauchy loss that is more lenient with long residuals."""
    half_weight = np.where(residual_m > 0, _HALF_WEIGHT_LONG, _HALF_WEIGHT_SHORT)
    return np.asarray(1 / (variance_m2 + residual_m**2 / half_weight))


def _with_links(site_fit: SiteFit, x: Floats, reduced: ReducedSystem) -> NormalEquations:
    """Add the links to the tags' equations at `x`, and refer both to the prior's mean."""
    information = reduced.schur
    gradient = reduced.gradient
    if len(site_fit.seen.links):
        links = link_equations(site_fit.seen, site_fit.model, x, by_x=True)
        # Loose anchors would fit the few links too well, so their scatter is the plain fit's.
        least_m = _LEAST_LINK_SCATTER_M if site_fit.seen.links.are_measured else USUAL_ERROR_M
        scatter_m = max(_LINK_RATIO * float(np.median(np.abs(site_fit.excess_m))), least_m)
        of_links = links.normal(_weights(links.residual_m, scatter_m**2), links.residual_m)
        information = information + of_links[0]
        gradient = gradient + of_links[1]
    return NormalEquations(information, gradient).about(site_fit.model.mean - x)


def _own_parts_m(columns: Columns, offset: Floats) -> Floats:
    """Return the offsets less the delay that all anchors share."""
    own_m = offset.copy()
    own_m[: columns.anchors] -= np.median(offset[: columns.anchors])
    return own_m


def _loose_variances_m2(columns: Columns, squares_m2: Floats) -> Floats:
    """Return the variances of the normal prior that stands in for Student's t, at these squares:

    variance = (dof scale^2 + the sum of the squares) / (dof + their number)
    """
    prior_m2 = _LOOSE_DOF * _LOOSE_M**2
    variance_m2 = np.zeros(columns.size)
    variance_m2[: columns.anchors] = (prior_m2 + squares_m2[: columns.anchors]) / (_LOOSE_DOF + 1)
    moves_m2 = squares_m2[columns.position].sum(axis=1, keepdims=True)
    variance_m2[columns.position] = (prior_m2 + moves_m2) / (_LOOSE_DOF + 3)
    return variance_m2


def _roughness(site_fit: SiteFit, tags: TagEquations, telling: Bools, scatter_m: float) -> Floats:
    """Return by what factor each anchor's errors exceed the usual, whatever its place and delay.

    An anchor behind clutter fits no one place, so it is poor evidence for any.
    """
    anchor = site_fit.seen.tags.anchor
    size_m = np.full(site_fit.model.columns.anchors, np.nan)
    chosen = np.flatnonzero(telling)
    for rows in (chosen[own] for own in split_by(anchor[chosen])):
        if len(rows) >= FEWEST_TO_JUDGE:
            design = np.column_stack([tags.jacobian[:3, rows].T, np.ones(len(rows))])
            left_m = _left_by_regression_m(design, tags.residual_m[rows], scatter_m)
            size_m[anchor[rows[0]]] = np.mean(np.minimum(np.abs(left_m), _MOST_SCATTER_M))
    if np.isnan(size_m).all():
        return np.ones(len(size_m))
    return np.asarray(np.fmax(size_m / max(np.nanmedian(size_m), _LEAST_SCATTER_M), 1))


def _left_by_regression_m(design: Floats, residual_m: Floats, scatter_m: float) -> Floats:
    """Return what a robust regression on the design leaves of the residuals."""
    weight = np.full(len(residual_m), scatter_m**-2)
    ridge = np.eye(design.shape[1]) / LATE_M**2
    for _ in range(_MOST_STEPS):
        weighted = design.T * weight
        left_m = residual_m - design @ np.linalg.solve(
            weighted @ design + ridge, weighted @ residual_m
        )
        weight = _weights(left_m, scatter_m**2)
    return np.asarray(left_m)
