"""Delays that no frames between anchors show: those of tags that range, of the anchors that they
range to, and of cables. They come from the residuals of fixes in many places.

Radios of one kind are alike, so each delay is a common part plus a part of its own. How large each
part may be is chosen by marginal likelihood, so a site that has no delays is given none.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints, group_quantile
from owrcli.estimation.error_model import USUAL_DELAY_M
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.evidence import Evidence, gather_evidence
from owrcli.estimation.site.self_calibration import Biases
from owrcli.measurements.model import Clock, Measurements

# The sizes to choose from. The choice leans towards the usual one, by one unit of chi-squared a
# decade; a delay of the radios' whole, or of long cables, is of the last size.
_SIZES_M = (0.001, 0.01, 0.03, 0.1, 0.3, 1.0, 10.0, 100.0)
# Of more tags than this, the least heard share one delay.
_MOST_TAGS = 200
_MOST_STEPS = 12
_SETTLED_M = 0.002


@dataclass(frozen=True)
class Delays:
    """An anchor's sigma is that of its delay and a typical tag's together."""

    anchors: Biases
    tag: Ints
    tags: Biases


def estimate_delays(sample: Measurements, space: Space, unknown: Bools, known_tags: Ints) -> Delays:
    """`unknown` marks the anchors to estimate. So are all tags that range, but the known ones."""
    sample, anchors = sample.synced(), len(unknown)
    ranges = sample.clock == Clock.NONE
    tag, count = np.unique(sample.epochs.tag[ranges], return_counts=True)
    tag = tag[np.argsort(-count, kind="stable")]
    tag = tag[~np.isin(tag, known_tags)]
    # The last column is of the known tags and of blinks, and is held at zero.
    place = np.full(sample.epochs.tag.max(initial=0) + 1, -1)
    place[tag] = np.minimum(np.arange(len(tag)), _MOST_TAGS)
    free = np.concatenate([unknown, np.ones(min(len(tag), _MOST_TAGS + 1), dtype=bool), [False]])
    column = np.where(
        ranges & (place[sample.epochs.tag] >= 0), anchors + place[sample.epochs.tag], len(free) - 1
    )

    rough_m = _rough_m(sample, space, column, free)
    fits = [_fit(sample, space, column, free, start_m) for start_m in (0 * rough_m, rough_m)]
    if fitted := [fit for fit in fits if fit]:
        _, delay_m, covariance_m2 = min(fitted, key=lambda fit: fit[0])
    elif np.abs(rough_m).max() > space.size_m:
        delay_m, covariance_m2 = rough_m, np.diag(free * space.radius_m**2)
    else:
        delay_m, covariance_m2 = 0 * rough_m, np.diag(free * USUAL_DELAY_M**2)

    # What matters is an anchor's delay with a tag's, or against the other anchors' for a blink.
    against = np.arange(len(free)) >= anchors if len(tag) else np.arange(len(free)) < anchors
    mean = (
        against * free / max(np.sum(against * free), 1) * (1 if len(tag) else -(not ranges.any()))
    )
    each = np.eye(len(free))[:anchors] + mean
    sigma_m = np.sqrt(np.abs(np.einsum("ij,jk,ik->i", each, covariance_m2, each)))
    of_tags = anchors + place[tag]
    return Delays(
        Biases(np.where(unknown, delay_m[:anchors], np.nan), sigma_m),
        tag,
        Biases(delay_m[of_tags], np.sqrt(np.abs(np.diag(covariance_m2)))[of_tags]),
    )


def _rough_m(sample: Measurements, space: Space, column: Ints, free: Bools) -> Floats:
    """Return the delays if the tags were, on the whole, in the middle of the site."""
    left_m = sample.value_m - np.linalg.norm(space.anchors_m, axis=1)[sample.anchor]
    usual_m = group_quantile(sample.epoch, left_m, len(sample.epochs))
    own_m = group_quantile(sample.anchor, left_m - usual_m[sample.epoch], len(free))
    ranges = (sample.clock == Clock.NONE) & ~np.isnan(usual_m)
    tags_m = group_quantile(column[ranges], usual_m[ranges], len(free))
    rough_m = np.nan_to_num(own_m) + np.nan_to_num(tags_m)
    anchors, common_m = len(space.anchors_m), np.median(usual_m[ranges]) if ranges.any() else 0
    if free[:anchors].all():  # then they take half of what all the ranges have too much
        rough_m += np.where(np.arange(len(free)) < anchors, 1, -1) * common_m / 2
    return np.asarray(rough_m * free)


def _fit(
    sample: Measurements, space: Space, column: Ints, free: Bools, delay_m: Floats
) -> tuple[float, Floats, Floats] | None:
    """Return the misfit that is left, the delays and their covariance."""
    fit = None
    for _ in range(_MOST_STEPS):
        if (found := gather_evidence(sample, delay_m, space, column)) is None:
            break
        before_m, (delay_m, covariance_m2) = delay_m, found.posterior(_likeliest(found, free))
        fit = found.misfit, delay_m, covariance_m2
        if np.abs(delay_m - before_m).max() < _SETTLED_M:
            break
    return fit


def _likeliest(found: Evidence, free: Bools) -> Floats:
    """Return the root of the likeliest prior covariance."""

    def root_m(sizes_m: tuple[float, float]) -> Floats:
        return np.column_stack([np.diag(free * sizes_m[0]), free * sizes_m[1]])

    def cost(sizes_m: tuple[float, float]) -> float:
        decades = np.log10(np.divide(sizes_m, USUAL_DELAY_M))
        return found.cost(root_m(sizes_m)) + float(decades @ decades)

    return root_m(min(product(_SIZES_M, _SIZES_M), key=cost))
