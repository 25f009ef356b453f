"""The unknowns of a site, and what is believed of them before the recording is seen.

The unknowns x are a prior mean plus blocks of standard normal weights v:

    x = mean + sum over the blocks of (size * basis * v)

An unknown that is in no block is held at its mean. A basis carries the usual sigmas, so a size is a
plain factor. The sizes of the delays' blocks are learnt from the recording, which gives them heavy
tails.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from owrcli.common.arrays import Bools, Floats, Ints, group_quantile
from owrcli.common.robust import NEARLY_ALL
from owrcli.estimation.error_model import ANY_SIZE_M
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.drift import DRIFT_SIGMAS_M, Span
from owrcli.estimation.site.observations import Observations
from owrcli.estimation.site.slabs import SLAB_SIGMA_M
from owrcli.recording.clocks.levels import BOARDS_DIFFER_M
from owrcli.recording.measurements.model import Measurements
from owrcli.recording.measurements.ranges import WHOLE_DELAY_M

# Once the firmware has taken off the nominal delay, radios of one kind still share this much.
_COMMON_DELAY_M = 0.3
# They differ by this much. A wider prior lets antenna patterns pass for delays.
OWN_DELAY_M = 0.05
# The cables of a wired site may differ by this much.
_CABLES_DIFFER_M = 10.0
# A prior whose mean and sigmas are this small holds a delay at zero.
_NO_DELAY_M = 1e-9
# An anchor that is misplaced or late is usually wrong by about this much.
MISTAKE_M = 0.5
# Ranges that have a scale error are off by about this share.
SCALE_SIGMA = 0.05
# If even the shortest ranges are longer than this, the firmware has taken off no delay at all.
_UNCORRECTED_RANGE_M = 0.9 * WHOLE_DELAY_M
# A learnt size is weighed at these decades from the usual. Any that is under it is as likely.
_DECADES = np.linspace(-4, 4, 81)
# Sizes are seldom more than this many decades above the usual, or else antenna patterns would pass
# for ever larger delays.
_OWN_DECADES = 0.15
_COMMON_DECADES = 0.35
# Going beyond those costs no more than this, so that clear evidence can have a delay of any size.
_MOST_SURPRISE_COST = 20.0


class Columns:
    """Where each kind of unknown is in x. Radios are the anchors, and then the tags."""

    def __init__(self, anchors: int, tags: int, drift_terms: int) -> None:
        self.anchors = anchors
        self.tags = tags
        self.radios = anchors + tags
        self.delay: Ints = np.arange(self.radios)
        self.scale = self.radios
        self.slab = self.scale + 1
        self.position: Ints = self.slab + 1 + np.arange(3 * anchors).reshape(-1, 3)  # by anchor
        steady = self.slab + 1 + self.position.size
        self.drift: Ints = steady + np.arange(anchors * drift_terms).reshape(anchors, drift_terms)
        self.size = steady + self.drift.size

    def of_tags_m2(self, sigma_m: float) -> Floats:
        """Return the covariance of x if only the tags' delays vary, each by this much."""
        variance_m2 = np.zeros(self.size)
        variance_m2[self.anchors : self.radios] = sigma_m**2
        return np.diag(variance_m2)


@dataclass(frozen=True)
class DelayPrior:
    """The prior of each radio's delay: a mean, and the sigmas of three parts that add to it."""

    mean_m: Floats
    common_m: Floats  # one draw for all radios, of a learnt size
    own_m: Floats  # one draw each, of a learnt size
    fixed_m: Floats  # one draw each, whatever the recording shows of the others

    @classmethod
    def held(cls, radios: int) -> "DelayPrior":
        """Return the prior under which no radio has a delay."""
        nothing_m = np.full(radios, _NO_DELAY_M)
        return cls(mean_m=nothing_m, common_m=nothing_m, own_m=nothing_m, fixed_m=nothing_m)

    @classmethod
    def of(cls, seen: Observations, anchors: int) -> "DelayPrior":
        """Return the prior for radios that have no saved calibration."""
        links = seen.links
        radios = anchors + seen.slots
        mean_m = np.zeros(radios)
        fixed_m = np.zeros(radios)
        common_m = np.full(radios, _COMMON_DELAY_M)
        if links.are_measured:
            # Links measure delays well, so the prior need only cover how far boards ever differ.
            own_m = np.full(radios, BOARDS_DIFFER_M)
        else:
            own_m = np.full(radios, OWN_DELAY_M)
            # A tag's range shows only the sum of two common delays, which goes to the tag.
            common_m[:anchors] = 0

        if links.master is not None:
            common_m[links.master] = _COMMON_DELAY_M
            fixed_m[links.other] = ANY_SIZE_M  # the beacons' links are their prior instead
            if _usual_lag_m(seen.tags, links.master) > WHOLE_DELAY_M / 2:
                mean_m[links.master] = WHOLE_DELAY_M
        if _ranges_hold_whole_delay(seen):
            mean_m += WHOLE_DELAY_M / 2  # at each end
        return cls(mean_m=mean_m, common_m=common_m, own_m=own_m, fixed_m=fixed_m)

    def with_cables(self, anchors: int) -> "DelayPrior":
        """Return the prior under which each anchor's clock comes by a cable of its own length."""
        is_anchor = np.arange(len(self.own_m)) < anchors
        return replace(self, fixed_m=np.where(is_anchor, _CABLES_DIFFER_M, self.fixed_m))


def _usual_lag_m(tags: Measurements, anchor: int) -> float:
    """Return how much later than the earliest anchor this one usually hears a tag."""
    if anchor not in tags.anchor:
        return 0.0
    earliest_m = group_quantile(tags.epoch, tags.value_m, size=0, share=0.0)
    lag_m = tags.value_m - earliest_m[tags.epoch]
    return float(np.median(lag_m[tags.anchor == anchor]))


def _ranges_hold_whole_delay(seen: Observations) -> bool:
    """Return whether even the shortest ranges are nearly as long as a radio's whole delay."""
    range_m = seen.tags.value_m[seen.range_mask]
    if seen.links.master is None:
        range_m = np.append(range_m, seen.links.range_m)
    return len(range_m) > 0 and bool(np.quantile(range_m, 1 - NEARLY_ALL) > _UNCORRECTED_RANGE_M)


class BlockKind(IntEnum):
    """The blocks of a site's prior, in their order."""

    OWN_DELAYS = 0
    COMMON_DELAY = 1
    DRIFT = 2
    FIXED = 3  # all the rest, whose size stays 1


@dataclass(frozen=True)
class PriorBlock:
    """Weights that share one size, which is seldom over `decades` above the usual size of 1.

    `basis` is sparse, with a row for each unknown and a column for each weight.
    """

    basis: Any
    decades: float = 1.0

    def size_cost(self, decades: Floats) -> Floats:
        """Return -2 log prior of a size that is so many decades from the usual."""
        above = np.maximum(decades, 0)
        return np.asarray(above**2 + np.minimum((above / self.decades) ** 2, _MOST_SURPRISE_COST))

    def likeliest_size(self, weights: Floats, covariance: Floats, size: float) -> float:
        """Return the size at the mean of its logarithm's posterior.

        `weights` and `covariance` are the block's posterior under `size`. Along each eigenvector,
        the recording alone gives an information a and a natural parameter b, so a size s has

            -2 log marginal likelihood = sum(log(1 + s^2 a) - s^2 b^2 / (1 + s^2 a))

        The mean, unlike the maximum, moves smoothly with the data.
        """
        variance, directions = np.linalg.eigh(covariance)
        information = np.maximum(1 / variance - size**-2, 0)
        natural = directions.T @ weights / variance
        squared_size = 10.0 ** (2 * _DECADES[:, None])
        widening = 1 + squared_size * information
        cost = np.sum(np.log(widening) - squared_size * natural**2 / widening, axis=1)
        cost += self.size_cost(_DECADES)
        return float(10 ** np.average(_DECADES, weights=np.exp((cost.min() - cost) / 2)))


@dataclass(frozen=True)
class SiteModel:
    """What a fit assumes. `space` has the survey, and where tags may be."""

    space: Space
    delays: DelayPrior
    position_sigma_m: Floats  # a row for each anchor; 0 holds a coordinate
    blocked: Bools  # the anchors whose paths to the tags are always blocked
    late: Bools  # the anchors whose delays need not be like the others'
    drift_span_s: Span | None = None  # the time over which the delays drift, if they do
    scale: float = 0.0
    scale_sigma: float = 0.0
    scale_is_known: bool = False  # a calibration has taken it off the tags' measurements
    zones: tuple[Bools, ...] = ()  # the anchors of each floor that has a plane of its own
    slabs_m: tuple[float, ...] = ()  # the heights at which a path may cross a slab

    @classmethod
    def as_surveyed(cls, space: Space, delays: DelayPrior) -> "SiteModel":
        """Return the model that assumes no mistake, so that only the delays are unknown."""
        anchors = len(space.anchors_m)
        return cls(
            space=space,
            delays=delays,
            position_sigma_m=np.zeros((anchors, 3)),
            blocked=np.zeros(anchors, dtype=bool),
            late=np.zeros(anchors, dtype=bool),
        )

    @property
    def is_free(self) -> bool:
        """Whether the anchors are being surveyed: most of them may move."""
        return bool(self.position_sigma_m.any(axis=1).mean() > 0.5)

    def with_anchors_at(self, position_m: Floats) -> "SiteModel":
        anchors = replace(self.space.anchors, position_m=position_m)
        return replace(self, space=self.space.resurveyed(anchors))

    @cached_property
    def columns(self) -> Columns:
        anchors = len(self.blocked)
        drift_terms = 0 if self.drift_span_s is None else len(DRIFT_SIGMAS_M)
        return Columns(anchors, len(self.delays.mean_m) - anchors, drift_terms)

    @cached_property
    def mean(self) -> Floats:
        """The prior mean of x."""
        return self._laid_out(self.delays.mean_m, self.scale, self.space.anchors.position_m)

    @cached_property
    def blocks(self) -> list[PriorBlock]:
        """One block of each `BlockKind`, in that order."""
        own = self._laid_out(self.delays.own_m)
        common = self._laid_out(self.delays.common_m)
        fixed = self._laid_out(self.delays.fixed_m, self.scale_sigma, self.position_sigma_m)
        if self.slabs_m:
            fixed[self.columns.slab] = SLAB_SIGMA_M
        late = np.flatnonzero(self.late)
        fixed[late] = np.hypot(fixed[late], MISTAKE_M)
        drift = np.zeros(self.columns.size)
        if self.drift_span_s is not None:
            drift[self.columns.drift] = DRIFT_SIGMAS_M
        return [
            PriorBlock(_independent_basis(own), _OWN_DECADES),
            PriorBlock(sparse.csc_array(common[:, None]), _COMMON_DECADES),
            PriorBlock(_independent_basis(drift)),
            PriorBlock(_independent_basis(fixed)),
        ]

    @cached_property
    def basis(self) -> Any:
        """The blocks' bases, side by side."""
        return sparse.hstack([block.basis for block in self.blocks], format="csr")

    @cached_property
    def block_of(self) -> Ints:
        """Each weight's `BlockKind`."""
        widths = [block.basis.shape[1] for block in self.blocks]
        return np.repeat(np.arange(len(self.blocks)), widths)

    def covariance(self, sizes: Floats, kinds: Iterable[BlockKind]) -> Floats:
        """Return the covariance that these blocks of the prior give x, at these sizes."""
        basis = sparse.hstack([sizes[kind] * self.blocks[kind].basis for kind in kinds])
        return np.asarray((basis @ basis.T).toarray())

    def _laid_out(
        self, delay_m: Floats, scale: float = 0.0, position_m: Floats | float = 0.0
    ) -> Floats:
        """Return these values in the order of x."""
        values = np.zeros(self.columns.size)
        values[self.columns.delay] = delay_m
        values[self.columns.scale] = scale
        values[self.columns.position] = position_m
        return values


def _independent_basis(sigma: Floats) -> Any:
    """Return a basis with a weight of its own for each unknown whose sigma is not zero."""
    return sparse.diags_array(sigma, format="csc")[:, np.flatnonzero(sigma)]
