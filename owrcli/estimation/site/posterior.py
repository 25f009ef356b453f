"""The site's least squares at one state: its residuals, its posterior, and its next step.

Errors last: a thousand epochs from one place tell little more of a delay than one does. If a share
c of the errors' variance is common to the n epochs of a place, each epoch counts for

    share = 1 / (1 + (n - 1) c)                                                          (1)
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from owrcli.common.arrays import MAD_TO_SIGMA, Floats, Ints, group_sum
from owrcli.estimation.error_model import LATE_M, USUAL_ERROR_M, mixture
from owrcli.estimation.fixes.space import LEAST_DEPTH_M
from owrcli.estimation.site.equations import link_rows, tag_residuals_m, tag_rows
from owrcli.estimation.site.errors import SiteErrors, correlation
from owrcli.estimation.site.observations import Observations, cells
from owrcli.estimation.site.priors import OWN_DELAY_M, SiteModel
from owrcli.estimation.site.zones import by_zone

# A step is trusted this far, since distances are not linear.
LONGEST_STEP_M = 1.0
# A path that is always blocked still has a clear measurement now and then.
_ALWAYS_SHARE = 0.95
# A place is this many sigmas of a fix wide at least, so that noise alone fills only one.
_CELL_SIGMAS = 5


@dataclass(frozen=True)
class State:
    """Where a fit has got to. `epochs_m` has each epoch's x, y, z and clock term."""

    model: SiteModel
    weights: Floats  # the prior's v, times its block's size
    sizes: Floats
    epochs_m: Floats
    links: SiteErrors  # of all together
    tags: SiteErrors  # at each anchor
    crowd: Floats  # n of equation 1
    lasting: float = 1.0  # and c

    @cached_property
    def x(self) -> Floats:
        return np.asarray(self.model.mean + self.model.basis @ self.weights)

    @property
    def position_m(self) -> Floats:
        return self.x[self.model.columns.position]

    @property
    def delay_m(self) -> Floats:
        return self.x[self.model.columns.delay]

    @property
    def scale(self) -> float:
        return float(self.x[self.model.columns.scale])

    @cached_property
    def share(self) -> Floats:
        return 1 / (1 + (self.crowd - 1) * self.lasting)


class SiteFit:
    """No noise is taken to be under `extra_m`."""

    def __init__(self, seen: Observations, state: State, extra_m: float = 0.0) -> None:
        self.seen, self.state, self.model = seen, state, state.model
        links = link_rows(seen, self.model, state.x)
        tags = tag_rows(seen, self.model, state.x, state.epochs_m)
        self.excess_m, self.residual_m, anchor = links.residual_m, tags.residual_m, seen.tags.anchor

        link_m2 = np.maximum(state.links.noise_m, extra_m) ** 2
        self.of_links = mixture(self.excess_m, link_m2, state.links.blocked_share)
        self._link_matrix, link_gradient = links.normal(self.of_links.weight, self.excess_m)

        tag_m2 = np.maximum(state.tags.noise_m, extra_m)[anchor] ** 2 + seen.tags.variance_m2
        blocked_share = np.where(self.model.blocked, _ALWAYS_SHARE, state.tags.blocked_share)
        self.of_tags = mixture(self.residual_m, tag_m2, blocked_share[anchor])
        lifted_m = self._off_the_plane(state.epochs_m, LEAST_DEPTH_M + 1e-6) - state.epochs_m
        self.epochs = tags.eliminated(self.of_tags.weight, state.share, -np.sign(lifted_m[2]))

        self.information = self._link_matrix + self.epochs.schur
        self._gradient = link_gradient + self.epochs.gradient
        self.covariance, self.step = self._posterior(state.sizes)

    def _posterior(self, sizes: Floats) -> tuple[Floats, Floats]:
        """Return the weights' covariance, and their Gauss-Newton step."""
        precision = sizes[self.model.block_of] ** -2
        covariance = np.linalg.inv(self.information + np.diag(precision))
        return covariance, covariance @ (self._gradient - precision * self.state.weights)

    def covariance_of(self, columns: Ints) -> Floats:
        basis = self.model.basis[columns]
        return np.asarray(basis @ (basis @ self.covariance).T)

    def _row_costs(self) -> Floats:
        """A path through a wall may also be late by a steady excess, plus a jitter of its own."""
        tags, cost = self.seen.tags, self.of_tags.cost.copy()
        for anchor in np.flatnonzero(self.model.blocked):
            rows = np.flatnonzero(tags.anchor == anchor)
            count, late_m = self.state.share[tags.epoch[rows]], self.residual_m[rows]
            if len(rows) and (excess_m := np.median(late_m)) > 0:
                jitter_m = max(MAD_TO_SIGMA * np.median(np.abs(late_m - excess_m)), USUAL_ERROR_M)
                steady = mixture(late_m - excess_m, np.array(jitter_m**2), 0.0).cost
                occam = np.log1p(count.sum() * (LATE_M / jitter_m) ** 2)  # for fitting the excess
                cost[rows] = min(cost[rows], steady + occam / count.sum(), key=lambda c: count @ c)
        return cost

    @cached_property
    def epoch_cost(self) -> Floats:
        """-2 log likelihood of each epoch, with its own unknowns integrated out."""
        each = group_sum(self.seen.tags.epoch, self._row_costs(), len(self.seen.slot))
        # A tag is as likely in any cubic metre, however long the survey's metres are.
        axes = np.count_nonzero(self.epochs.sigma_m, axis=0)
        stretch = axes * np.log((1 + self.state.scale) ** 2)
        return np.asarray(each + self.epochs.log_determinant - stretch)

    @cached_property
    def cost(self) -> float:
        """-2 log evidence for the model, by Laplace's approximation, but for a constant."""
        state, size = self.state, self.state.sizes[self.model.block_of]
        occam = np.linalg.slogdet(size[:, None] * self.information * size + np.eye(len(size)))[1]
        prior = float(np.sum((state.weights / size) ** 2))
        for block, own in zip(self.model.blocks, state.sizes, strict=True):
            prior += float(block.size_cost(np.log10(own)))
        return float(self.of_links.cost.sum() + state.share @ self.epoch_cost + prior + occam)

    @cached_property
    def cell(self) -> Ints:
        sigma_m = self.epochs.sigma_m
        least_m = _CELL_SIGMAS * np.median(sigma_m, axis=1, keepdims=True) if sigma_m.size else 0.0
        return cells(self.state.epochs_m[:3], least_m)

    def lasting_share(self, weight: Floats) -> float:
        """Return the correlation between two residuals of one anchor at one place."""
        tags = self.seen.tags
        key = self.cell[tags.epoch] * self.model.columns.anchors + tags.anchor
        weight = weight * self.epochs.telling
        place = np.unique(key, return_inverse=True)[1]
        # The clocks' errors are alike for a moment, but pass, and are in the variances already.
        clocks_m2 = tags.variance_m2 * (1 - self.seen.is_range) * self.epochs.redundancy
        return correlation(place, self.epochs.residual_m, weight, clocks_m2)

    def moved(self, step: Floats) -> State:
        """Step the site, carry the epochs along with it, and let each take its own step too."""
        model, tags, weight = self.model, self.seen.tags, self.of_tags.weight
        along_m = -(self.epochs.response @ step).reshape(-1, 4).T
        longest_m = np.abs((model.basis @ step)[model.columns.position]).max()
        if along_m.size:
            longest_m = max(longest_m, 2 * np.median(np.linalg.norm(along_m[:3], axis=0)))
        share = 1 / max(longest_m / LONGEST_STEP_M, 1)
        state = replace(self.state, weights=self.state.weights + share * step)
        step_m = share * along_m + self.epochs.alone_m
        step_m /= np.maximum(np.linalg.norm(step_m[:3], axis=0) / LONGEST_STEP_M, 1)
        epochs_m = self._off_the_plane(state.epochs_m + step_m, LEAST_DEPTH_M)
        left_m = tag_residuals_m(self.seen, model, state.x, epochs_m)
        epochs_m[3] += tags.clock_terms_m(left_m, weight)
        return replace(state, epochs_m=epochs_m)

    def _off_the_plane(self, epochs_m: Floats, depth_m: float) -> Floats:
        """Where the plane itself is being surveyed, or the tags are held, nothing is moved."""
        epochs_m = epochs_m.copy()
        if self.seen.truth_m is None and not self.model.is_free:
            for space, chosen in by_zone(self.seen.tags, self.model.space, self.model.zones):
                place_m = epochs_m[:3, chosen] - space.origin_m[:, None]
                epochs_m[:3, chosen] += space.off_plane(place_m, depth_m) - place_m
        return epochs_m

    def improved(self) -> State:
        """Take a step, and estimate the errors and the priors' sizes afresh."""
        state, tags, sizes = self.state, self.seen.tags, self.state.sizes.copy()
        # An anchor's own delay is the mean of its lasting errors, so is not far smaller than they.
        lasting_m = np.sqrt(state.lasting) * np.median(state.tags.noise_m)
        for number, least in enumerate([min(lasting_m / OWN_DELAY_M, 1), 1]):
            own, (covariance, step) = self.model.block_of == number, self._posterior(sizes)
            weights, covariance = (state.weights + step)[own], covariance[own][:, own]
            size = self.model.blocks[number].likeliest_size(weights, covariance, sizes[number])
            sizes[number] = max(size, least)

        each = np.ones(len(self.excess_m))
        spare = self._spare(each, self.of_links.clear, self._link_matrix)
        links = state.links.estimated(
            0 * self.seen.links.one, self.excess_m, self.of_links, each, spare
        )
        count = state.share[tags.epoch] * ~self.model.blocked[tags.anchor]
        spare = self._spare(self.epochs.redundancy, count * self.of_tags.clear, self.epochs.schur)
        errors = state.tags.estimated(
            tags.anchor, self.epochs.residual_m, self.of_tags, count, spare
        )
        return replace(self.moved(self._posterior(sizes)[1]), sizes=sizes, links=links, tags=errors)

    def _spare(self, redundancy: Floats, count: Floats, information: Floats) -> Floats:
        """Take the site's unknowns, trace(covariance * information), out of rows' redundancy."""
        spent = np.sum(self.covariance * information) / max(float(count @ redundancy), 1e-9)
        return np.asarray(redundancy * max(1 - spent, 0))
