"""The unknowns of a site, and what is believed of them before the recording is seen.

The unknowns x are a prior mean plus blocks of standard normal weights v:

    x = mean + sum over the blocks of (size * basis * v)

What has no block is held. A basis carries the usual sigmas, so a size is a plain factor. The
sizes of the delays' blocks are learnt from the recording, which gives them heavy tails.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from owrcli.common.arrays import Bools, Floats, Ints, group_quantile
from owrcli.common.robust import NEARLY_ALL
from owrcli.estimation.error_model import ANY_SIZE_M
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.observations import Observations
from owrcli.recording.clocks.levels import BOARDS_DIFFER_M
from owrcli.recording.measurements.ranges import WHOLE_DELAY_M

# Once the firmware has taken off the nominal delay, radios of one kind still share this much, and
# differ by this much.
COMMON_DELAY_M = 0.3
OWN_DELAY_M = 0.05
# A learnt size is weighed at these decades from the usual. Any that is under it is as likely.
_DECADES = np.linspace(-4, 4, 81)
# Sizes are seldom more than this many decades above the usual, or else antenna patterns would pass
# for ever larger delays. Any size at all can be had for the last cost.
_OWN_DECADES = 0.15
_COMMON_DECADES = 0.35
_SURPRISE = 20.0


class Columns:
    """Where each kind of unknown is in x. Radios are the anchors, and then the tags."""

    def __init__(self, anchors: int, tags: int) -> None:
        self.anchors, self.tags, self.radios = anchors, tags, anchors + tags
        self.delay: Ints = np.arange(self.radios)
        self.scale = self.radios
        self.position: Ints = self.scale + 1 + np.arange(3 * anchors).reshape(-1, 3)  # by anchor
        self.size = self.scale + 1 + self.position.size


@dataclass(frozen=True)
class DelayPrior:
    """One row a radio: its mean, and the sigmas of three parts that add to it."""

    mean_m: Floats
    common_m: Floats  # one draw for all radios
    own_m: Floats  # one draw each, of a learnt size
    fixed_m: Floats  # one draw each, whatever the recording shows of the others

    @classmethod
    def of(cls, seen: Observations, anchors: int) -> "DelayPrior":
        links, is_tag = seen.links, np.arange(anchors + seen.slots) >= anchors
        mean_m, fixed_m = np.zeros((2, len(is_tag)))
        # Without two-way links a range shows only the sum of two delays, which goes to the tag.
        shares = is_tag | (len(links) > 0 and links.master is None)
        # Links measure delays well, so there the prior need only cover how far boards ever differ.
        own_m = np.full(len(is_tag), BOARDS_DIFFER_M if shares.all() else OWN_DELAY_M)
        ranges_m = seen.tags.value_m[seen.is_range > 0]
        if links.master is None:
            ranges_m = np.append(ranges_m, links.range_m)
        else:
            shares[links.master], fixed_m[links.other] = True, ANY_SIZE_M
            mean_m[links.master] = WHOLE_DELAY_M * (_lag_m(seen, links.master) > WHOLE_DELAY_M / 2)
        # Ranges hold the whole delay if even the shortest have nearly all of it.
        if len(ranges_m) and np.quantile(ranges_m, 1 - NEARLY_ALL) > NEARLY_ALL * WHOLE_DELAY_M:
            mean_m += WHOLE_DELAY_M / 2
        return cls(mean_m, COMMON_DELAY_M * shares, own_m, fixed_m)


def _lag_m(seen: Observations, anchor: int) -> float:
    """Return how much later than the earliest anchor this one usually hears a tag."""
    tags = seen.tags
    lag_m = tags.value_m - group_quantile(tags.epoch, tags.value_m, 0, 0.0)[tags.epoch]
    return float(np.median(lag_m[tags.anchor == anchor])) if anchor in tags.anchor else 0.0


@dataclass(frozen=True)
class PriorBlock:
    """`basis` has a row for each unknown. The size is seldom over `decades` above the usual."""

    basis: Any
    decades: float = 1.0

    def size_cost(self, decades: Floats) -> Floats:
        """Return -2 log prior of a size that is so many decades from the usual."""
        above = np.maximum(decades, 0)
        return np.asarray(above**2 + np.minimum((above / self.decades) ** 2, _SURPRISE))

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
        squares = 10.0 ** (2 * _DECADES[:, None])
        widening = 1 + squares * information
        cost = np.sum(np.log(widening) - squares * natural**2 / widening, axis=1)
        cost += self.size_cost(_DECADES)
        return float(10 ** np.average(_DECADES, weights=np.exp((cost.min() - cost) / 2)))


@dataclass(frozen=True)
class SiteModel:
    """What a fit assumes. `space` has the survey, and where tags may be."""

    space: Space
    delays: DelayPrior
    position_sigma_m: Floats  # a row for each anchor; 0 holds a coordinate
    blocked: Bools  # the anchors whose paths to the tags are always blocked
    scale: float = 0.0
    scale_sigma: float = 0.0
    scale_is_known: bool = False  # a calibration has taken it off the tags' measurements
    zones: tuple[Bools, ...] = ()  # the anchors of each floor that has a plane of its own

    @classmethod
    def as_surveyed(cls, space: Space, delays: DelayPrior) -> "SiteModel":
        size = len(space.anchors_m)
        return cls(space, delays, np.zeros((size, 3)), blocked=np.zeros(size, dtype=bool))

    @property
    def is_free(self) -> bool:
        """Whether the anchors are being surveyed: most of them may move."""
        return bool(self.position_sigma_m.any(axis=1).mean() > 0.5)

    def placed(self, position_m: Floats) -> "SiteModel":
        anchors = replace(self.space.anchors, position_m=position_m)
        return replace(self, space=self.space.resurveyed(anchors))

    @cached_property
    def columns(self) -> Columns:
        anchors = len(self.blocked)
        return Columns(anchors, len(self.delays.mean_m) - anchors)

    @cached_property
    def mean(self) -> Floats:
        columns, mean = self.columns, np.zeros(self.columns.size)
        mean[columns.delay], mean[columns.scale] = self.delays.mean_m, self.scale
        mean[columns.position] = self.space.anchors.position_m
        return mean

    @cached_property
    def blocks(self) -> list[PriorBlock]:
        """The own delays and the common one, whose sizes are learnt, and then all the rest."""
        columns, (own, common, fixed) = self.columns, np.zeros((3, self.columns.size))
        own[columns.delay], common[columns.delay] = self.delays.own_m, self.delays.common_m
        fixed[columns.delay] = self.delays.fixed_m
        fixed[columns.scale], fixed[columns.position] = self.scale_sigma, self.position_sigma_m

        def each(sigma: Floats) -> Any:
            return sparse.diags_array(sigma, format="csc")[:, np.flatnonzero(sigma)]

        return [
            PriorBlock(each(own), _OWN_DECADES),
            PriorBlock(sparse.csc_array(common[:, None]), _COMMON_DECADES),
            PriorBlock(each(fixed)),
        ]

    @cached_property
    def basis(self) -> Any:
        return sparse.hstack([block.basis for block in self.blocks], format="csr")

    @cached_property
    def block_of(self) -> Ints:
        """Each weight's block."""
        return np.repeat(np.arange(len(self.blocks)), [b.basis.shape[1] for b in self.blocks])
