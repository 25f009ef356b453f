"""The site's least squares at one state: its residuals, its posterior, and its next step.

Errors last: a thousand epochs from one place tell little more of a delay than one does. If a share
c of the errors' variance is common to the n epochs of a place, each epoch counts for

    share = 1 / (1 + (n - 1) c)                                                          (1)
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from owrcli.common.arrays import MAD_TO_SIGMA, Floats, Ints, group_sum
from owrcli.common.robust import FEWEST_FOR_SCATTER
from owrcli.estimation.error_model import LATE_M, USUAL_ERROR_M, Mixture, mixture
from owrcli.estimation.fixes.space import LEAST_DEPTH_M
from owrcli.estimation.jitter import jitter_m
from owrcli.estimation.ranges import range_m
from owrcli.estimation.site.drift import Drift
from owrcli.estimation.site.equations import (
    EPOCH_UNKNOWNS,
    ReducedSystem,
    link_equations,
    tag_equations,
    tag_residuals_m,
)
from owrcli.estimation.site.errors import SiteErrors, correlation
from owrcli.estimation.site.observations import Observations, cells
from owrcli.estimation.site.priors import OWN_DELAY_M, BlockKind, SiteModel
from owrcli.estimation.site.slabs import Slabs
from owrcli.estimation.site.zones import by_zone

# A step is trusted this far, since distances are not linear.
LONGEST_STEP_M = 1.0
# A path that is always blocked still has a clear measurement now and then.
_ALWAYS_BLOCKED_SHARE = 0.95
# A place is this many sigmas of a fix wide at least, so that noise alone fills only one.
_CELL_SIGMAS = 5


@dataclass(frozen=True, kw_only=True)
class State:
    """Where a fit has got to: the current value of all that it estimates."""

    model: SiteModel
    weights: Floats  # the prior's v, times its block's size
    sizes: Floats  # one for each of the prior's blocks
    epochs_m: Floats  # a column for each epoch: its x, y, z and clock term
    link_errors: SiteErrors  # of all the links together
    tag_errors: SiteErrors  # of the tags' measurements at each anchor
    crowd: Floats  # n of equation 1, for each epoch
    lasting: float = 1.0  # c of equation 1

    @cached_property
    def x(self) -> Floats:
        """The site's unknowns, in the order of the model's `columns`."""
        return np.asarray(self.model.mean + self.model.basis @ self.weights)

    @property
    def position_m(self) -> Floats:
        """A row of x, y and z for each anchor."""
        return self.x[self.model.columns.position]

    @property
    def delay_m(self) -> Floats:
        """The anchors' delays, and then the tags'."""
        return self.x[self.model.columns.delay]

    @property
    def scale(self) -> float:
        """The share by which every distance reads long."""
        return float(self.x[self.model.columns.scale])

    @property
    def drift(self) -> Drift | None:
        """How the anchors' delays drift, if the model lets them."""
        span_s = self.model.drift_span_s
        return None if span_s is None else Drift(span_s, self.x[self.model.columns.drift])

    def lateness_m(self, anchor: int) -> float:
        """Return how much later than the usual anchor one is, if the model lets it be late."""
        added_m = (self.delay_m - self.model.delays.mean_m)[: self.model.columns.anchors]
        return float(added_m[anchor] - np.median(added_m)) if self.model.late[anchor] else 0.0

    @cached_property
    def share(self) -> Floats:
        """How much each epoch counts (eq. 1)."""
        return 1 / (1 + (self.crowd - 1) * self.lasting)


class SiteFit:
    """The observations' residuals at one state, and the normal posterior of the weights about it.

    `excess_m` has the links' residuals and `residual_m` the tags'. `of_links` and `of_tags` are
    what the error model makes of those. `step` is the weights' Gauss-Newton step, and `covariance`
    is theirs too. No noise is taken to be under `least_noise_m`, by which a fit is annealed.
    """

    def __init__(self, seen: Observations, state: State, least_noise_m: float = 0.0) -> None:
        self.seen = seen
        self.state = state
        self.model = state.model

        links = link_equations(seen, self.model, state.x)
        self.excess_m = links.residual_m
        link_m2 = np.maximum(state.link_errors.noise_m, least_noise_m) ** 2
        self.of_links = mixture(self.excess_m, link_m2, state.link_errors.blocked_share)
        self._link_information, link_gradient = links.normal(self.of_links.weight, self.excess_m)

        tags = tag_equations(seen, self.model, state.x, state.epochs_m)
        self.residual_m = tags.residual_m
        self.of_tags = self._tag_mixture(least_noise_m)
        outwards = self.outwards(state.epochs_m)
        # An epoch with nothing to spare fits any delays, except where noise takes it to the plane.
        share = np.where(seen.has_spare(self.model.space.axes), state.share, 0)
        self.reduced = tags.eliminate_epochs(self.of_tags.weight, share, outwards)

        self._information = self._link_information + self.reduced.schur
        self._gradient = link_gradient + self.reduced.gradient
        self.covariance, self.step = self._posterior(state.sizes)

    def _tag_mixture(self, least_noise_m: float) -> Mixture:
        tags = self.seen.tags
        errors = self.state.tag_errors
        variance_m2 = np.maximum(errors.noise_m, least_noise_m)[tags.anchor] ** 2 + tags.variance_m2
        blocked_share = np.where(self.model.blocked, _ALWAYS_BLOCKED_SHARE, errors.blocked_share)
        return mixture(self.residual_m, variance_m2, blocked_share[tags.anchor])

    def outwards(self, epochs_m: Floats) -> Floats:
        """Return the sign in z of the way to the anchors' plane, or 0 for an epoch clear of it."""
        # A hair more than steps keep to, so that an epoch which was stopped there is found.
        lift_m = self.off_the_plane(epochs_m, LEAST_DEPTH_M + 1e-6) - epochs_m
        return np.asarray(-np.sign(lift_m[2]))

    def off_the_plane(self, epochs_m: Floats, depth_m: float) -> Floats:
        """Return the epochs, moved to at least this depth on the tags' side of the anchors' plane.

        Where the plane itself is being surveyed, or the tags are held, nothing is moved.
        """
        epochs_m = epochs_m.copy()
        if self.seen.truth_m is None and not self.model.is_free:
            for space, chosen in by_zone(self.seen.tags, self.model.space, self.model.zones):
                place_m = epochs_m[:3, chosen] - space.origin_m[:, None]
                epochs_m[:3, chosen] += space.off_plane(place_m, depth_m) - place_m
        return epochs_m

    def _posterior(self, sizes: Floats) -> tuple[Floats, Floats]:
        """Return the weights' covariance and Gauss-Newton step, under a prior of these sizes."""
        precision = sizes[self.model.block_of] ** -2
        covariance = np.linalg.inv(self._information + np.diag(precision))
        return covariance, covariance @ (self._gradient - precision * self.state.weights)

    def covariance_of(self, columns: Ints) -> Floats:
        """Return the posterior covariance of these entries of x."""
        basis = self.model.basis[columns]
        return np.asarray(basis @ (basis @ self.covariance).T)

    @property
    def slabs(self) -> Slabs | None:
        """The slabs between the site's storeys, if its anchors are laid out as on several."""
        if not self.model.slabs_m:
            return None
        column = self.model.columns.slab
        return Slabs(
            heights_m=self.model.slabs_m,
            anchor_z_m=self.state.position_m[:, 2],
            excess_m=float(self.state.x[column]),
            sigma_m=float(np.sqrt(self.covariance_of(np.array([column]))[0, 0])),
        )

    @cached_property
    def cost(self) -> float:
        """-2 log evidence for the model, by Laplace's approximation, but for a constant."""
        state = self.state
        size = state.sizes[self.model.block_of]
        # The Occam factor: by how much the recording has narrowed the prior.
        narrowing = size[:, None] * self._information * size + np.eye(len(size))
        occam = np.linalg.slogdet(narrowing).logabsdet
        prior = float(np.sum((state.weights / size) ** 2))
        for block, block_size in zip(self.model.blocks, state.sizes, strict=True):
            prior += float(block.size_cost(np.log10(block_size)))
        return float(self.of_links.cost.sum() + state.share @ self.epoch_cost + prior + occam)

    @property
    def predicted_cost(self) -> float:
        """The cost that a Gauss-Newton step would reach, by which a score test judges a model."""
        return self.cost - float(self.step @ np.linalg.solve(self.covariance, self.step))

    @cached_property
    def epoch_cost(self) -> Floats:
        """-2 log likelihood of each epoch, with its own unknowns integrated out."""
        tags = self.seen.tags
        of_rows = group_sum(tags.epoch, self._row_costs(), len(tags.epochs))
        # A tag is as likely in any cubic metre, however long the survey's metres are.
        free_axes = np.count_nonzero(self.reduced.sigma_m, axis=0)
        stretch = free_axes * np.log((1 + self.state.scale) ** 2)
        return np.asarray(of_rows + self.reduced.log_determinant - stretch)

    def _row_costs(self) -> Floats:
        """Return -2 log likelihood of each of the tags' measurements.

        An anchor that is always blocked is costed as a path through a wall, if that is likelier.
        """
        tags = self.seen.tags
        cost = self.of_tags.cost.copy()
        for anchor in np.flatnonzero(self.model.blocked):
            rows = np.flatnonzero(tags.anchor == anchor)
            late_m = self.residual_m[rows]
            if len(rows) > 0 and np.median(late_m) > 0:
                count = self.state.share[tags.epoch[rows]]
                wall_cost = _steady_excess_costs(late_m, count)
                if count @ wall_cost < count @ cost[rows]:
                    cost[rows] = wall_cost
        return cost

    @cached_property
    def cell(self) -> Ints:
        """The number of the place that each epoch is in."""
        position_m = self.state.epochs_m[:3]
        if position_m.size == 0:
            return cells(position_m)
        usual_sigma_m = np.median(self.reduced.sigma_m, axis=1, keepdims=True)
        return cells(position_m, least_m=_CELL_SIGMAS * usual_sigma_m)

    def lasting_share(self, weight: Floats, reduced: ReducedSystem | None = None) -> float:
        """Return the correlation between two residuals of one anchor at one place.

        `weight` is how much each of the tags' measurements counts. The residuals are the fit's
        own, or those of another `reduced` system.
        """
        reduced = reduced or self.reduced
        tags = self.seen.tags
        key = self.cell[tags.epoch] * self.model.columns.anchors + tags.anchor
        group = np.unique(key, return_inverse=True)[1]
        weight = np.where(reduced.telling, weight, 0.0)
        # The clocks' errors are alike for a moment, but pass, and are in the variances already.
        clocks_m2 = np.where(self.seen.range_mask, 0.0, tags.variance_m2) * reduced.redundancy
        return correlation(group, reduced.residual_m, weight, clocks_m2)

    @cached_property
    def jitter_m(self) -> float:
        """The noise that is new in each measurement, which no mistake in a survey can cause."""
        rows = np.flatnonzero(self.reduced.telling)
        error_m = self.reduced.residual_m[rows] / np.sqrt(self.reduced.redundancy[rows])
        return jitter_m(self.seen.tags, rows, error_m)

    @property
    def shows_noise(self) -> bool:
        """Whether enough epochs have a measurement to spare for residuals to show the noise."""
        has_spare = self.seen.has_spare(self.model.space.axes)[self.seen.tags.epoch]
        return bool(np.count_nonzero(self.reduced.telling & has_spare) >= FEWEST_FOR_SCATTER)

    def range_change_m(self, anchor: int, move_m: Floats, delay_m: float = 0.0) -> float:
        """Return the RMS by which a move to its present place, and a delay, change its ranges."""
        tags = self.seen.tags
        place_m = self.state.epochs_m[:3, tags.epoch[tags.anchor == anchor]]
        if place_m.size == 0:
            return float(np.hypot(np.linalg.norm(move_m), delay_m))
        away_m = self.state.position_m[anchor, :, None] - place_m
        change_m = range_m(away_m) - range_m(away_m - move_m[:, None]) + delay_m
        return float(np.sqrt(np.mean(change_m**2)))

    def after_step(self, step: Floats) -> State:
        """Step the site, carry the epochs along with it, and let each take its own step too."""
        carried_m = -(self.reduced.response @ step).reshape(-1, EPOCH_UNKNOWNS).T
        trusted_share = self._trusted_share(step, carried_m)
        state = replace(self.state, weights=self.state.weights + trusted_share * step)

        step_m = trusted_share * carried_m + self.reduced.own_step_m
        step_m /= np.maximum(np.linalg.norm(step_m[:3], axis=0) / LONGEST_STEP_M, 1)
        epochs_m = self.off_the_plane(state.epochs_m + step_m, LEAST_DEPTH_M)
        residual_m = tag_residuals_m(self.seen, self.model, state.x, epochs_m)
        epochs_m[3] += self.seen.tags.clock_terms_m(residual_m, self.of_tags.weight)
        return replace(state, epochs_m=epochs_m)

    def _trusted_share(self, step: Floats, carried_m: Floats) -> float:
        """Return the share of a step that takes no anchor, nor the usual epoch, too far."""
        longest_m = np.abs((self.model.basis @ step)[self.model.columns.position]).max()
        if carried_m.size:
            longest_m = max(longest_m, 2 * np.median(np.linalg.norm(carried_m[:3], axis=0)))
        return float(1 / max(longest_m / LONGEST_STEP_M, 1))

    def next_state(self) -> State:
        """Estimate the priors' sizes and the errors afresh, and take a step."""
        sizes = self._learnt_sizes()
        _, step = self._posterior(sizes)
        return replace(
            self.after_step(step),
            sizes=sizes,
            link_errors=self._link_errors(),
            tag_errors=self._tag_errors(),
        )

    def _learnt_sizes(self) -> Floats:
        """Return the size of each of the prior's blocks, learning those of the delays in turn."""
        state = self.state
        # An anchor's own delay is the mean of its lasting errors, so is not far smaller than they.
        lasting_m = np.sqrt(state.lasting) * np.median(state.tag_errors.noise_m)
        least_sizes = {
            BlockKind.OWN_DELAYS: min(lasting_m / OWN_DELAY_M, 1),
            BlockKind.COMMON_DELAY: 1,
        }
        if state.drift is not None:
            least_sizes[BlockKind.DRIFT] = 1
        sizes = state.sizes.copy()
        for kind, least_size in least_sizes.items():
            covariance, step = self._posterior(sizes)
            inside = self.model.block_of == kind
            size = self.model.blocks[kind].likeliest_size(
                (state.weights + step)[inside], covariance[inside][:, inside], sizes[kind]
            )
            sizes[kind] = max(size, least_size)
        return sizes

    def _link_errors(self) -> SiteErrors:
        links = len(self.excess_m)
        redundancy = self._net_redundancy(
            np.ones(links), self.of_links.clear, self._link_information
        )
        return self.state.link_errors.estimated(
            group=np.zeros(links, dtype=int),
            residual_m=self.excess_m,
            paths=self.of_links,
            count=np.ones(links),
            redundancy=redundancy,
        )

    def _tag_errors(self) -> SiteErrors:
        tags = self.seen.tags
        count = np.where(self.model.blocked[tags.anchor], 0.0, self.state.share[tags.epoch])
        redundancy = self._net_redundancy(
            self.reduced.redundancy, count * self.of_tags.clear, self.reduced.schur
        )
        return self.state.tag_errors.estimated(
            group=tags.anchor,
            residual_m=self.reduced.residual_m,
            paths=self.of_tags,
            count=count,
            redundancy=redundancy,
        )

    def _net_redundancy(self, redundancy: Floats, count: Floats, information: Floats) -> Floats:
        """Return the rows' redundancy, less what the site's unknowns use up of it.

        They use trace(covariance * information) degrees of freedom, where `information` is what
        these rows give.
        """
        used_share = np.sum(self.covariance * information) / max(float(count @ redundancy), 1e-9)
        return np.asarray(redundancy * max(1 - used_share, 0))


def _steady_excess_costs(late_m: Floats, count: Floats) -> Floats:
    """Return each row's cost, if their path is late by a steady excess plus a jitter of its own."""
    about_excess_m = late_m - np.median(late_m)
    jitter_m = max(MAD_TO_SIGMA * np.median(np.abs(about_excess_m)), USUAL_ERROR_M)
    cost = mixture(about_excess_m, np.array(jitter_m**2), blocked_share=0.0).cost
    occam = np.log1p(count.sum() * (LATE_M / jitter_m) ** 2)  # for fitting the excess
    return np.asarray(cost + occam / count.sum())
