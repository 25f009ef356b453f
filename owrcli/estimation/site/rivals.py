"""How far each tag could be from its place, under the explanations that fit nearly as well."""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import Bools, Floats, group_mean, group_sum
from owrcli.estimation.fixes.choice import SAME_PLACE_M
from owrcli.estimation.fixes.precision import Precision
from owrcli.estimation.fixes.space import FEWEST_ANCHORS_3D
from owrcli.estimation.site.equations import EPOCH_UNKNOWNS, as_dense
from owrcli.estimation.site.explain import Verdict
from owrcli.estimation.site.hypotheses import Explanation
from owrcli.estimation.site.posterior import SiteFit

# A row looks at this many of the sample's epochs, the nearest on the floor. Its status goes by
# their median, and its sigmas by the second largest, since the largest may be a stray's.
_NEIGHBOURS = 9
# A height cannot be told from a delay if the site's own unknowns leave it a sigma of over this.
_MOST_HEIGHT_SIGMA_M = 0.3


@dataclass(frozen=True)
class Rivals:
    """How far the rival explanations move each epoch of the site's sample.

    Each array has x, y and z in a column for each epoch.
    """

    place_m: Floats  # under the best explanation
    apart_m: Floats  # from the furthest rival; infinite in z where the height is unknown
    variance_m2: Floats  # about the place, with each rival weighed by its probability

    @classmethod
    def of(cls, verdict: Verdict, precision: Precision) -> "Rivals | None":
        """Return None if every height is known, and no rival puts an epoch in another place."""
        place_m = verdict.fit.state.epochs_m[:3]
        apart_m = np.zeros(place_m.shape)
        variance_m2 = np.zeros(place_m.shape)
        for rival, probability in verdict.rivals:
            move_m = moves_m(verdict.best, rival)
            apart_m = np.maximum(apart_m, move_m)
            variance_m2 += probability * move_m**2
        unknown_height = _has_vague_height(verdict.fit, precision) | _rests_on_one_path(verdict.fit)
        apart_m[2, unknown_height] = np.inf
        if apart_m.max(initial=0) < SAME_PLACE_M:
            return None
        return cls(place_m, apart_m, variance_m2)

    def at(self, position_m: Floats) -> tuple[Floats, Floats]:
        """Return `apart_m` and `variance_m2` at these positions, from the epochs near each."""
        from scipy.spatial import KDTree  # slow to import, and few sites have rivals

        count = min(_NEIGHBOURS, self.place_m.shape[1])
        ranks = list(range(1, count + 1))  # as a list, they keep their axis even if there is one
        _, near = KDTree(self.place_m[:2].T).query(np.nan_to_num(position_m[:2].T), ranks)
        median = count // 2
        second_largest = max(count - 2, 0)
        apart_m = np.sort(self.apart_m[:, near])[..., median]
        variance_m2 = np.sort(self.variance_m2[:, near])[..., second_largest]
        return apart_m, variance_m2


def moves_m(one: Explanation, other: Explanation) -> Floats:
    """Return how far apart two explanations put each epoch, along x, y and z."""
    return np.asarray(np.abs(one.fit.state.epochs_m - other.fit.state.epochs_m)[:3])


def _has_vague_height(fit: SiteFit, precision: Precision) -> Bools:
    """Mark the epochs whose height has too large a sigma from the site's unknowns alone."""
    z_response = as_dense(fit.reduced.response[2::EPOCH_UNKNOWNS])
    sigma_m = np.sqrt(np.abs(np.sum(z_response @ fit.covariance * z_response, axis=1)))
    # Outside the anchors, the limit grows as that of `precision` does.
    limit = replace(precision, sigma_m=_MOST_HEIGHT_SIGMA_M)
    space = fit.model.space
    return np.asarray(sigma_m > limit.at(fit.state.epochs_m[:3] - space.origin_m[:, None], space))


def _rests_on_one_path(fit: SiteFit) -> Bools:
    """Mark the epochs whose height comes mostly from an anchor that could be blocked unnoticed.

    Redundancy says how well the others check a measurement. Such an anchor's is under one, even
    when it is summed over all places.
    """
    tags = fit.seen.tags
    space = fit.model.space
    redundancy = group_sum(tags.anchor, fit.state.share[tags.epoch] * fit.reduced.redundancy, 0)
    unchecked = redundancy < 1

    # The share of its epoch's variance in height that each measurement gives.
    variance = fit.reduced.gain[2] ** 2
    share = variance / (group_sum(tags.epoch, variance, 0)[tags.epoch] + 1e-9)
    decides_alone = unchecked & (group_mean(tags.anchor, share, 0) > 0.5)

    # The only anchor off the others' plane also chooses the side of it, whatever its share.
    if not space.is_flat and len(unchecked) > FEWEST_ANCHORS_3D:
        for anchor in np.flatnonzero(unchecked):
            others = np.arange(len(space.anchors_m)) != anchor
            _, space_of_others = space.with_parts([others])
            decides_alone[anchor] |= space_of_others.is_flat
    return np.isin(np.arange(len(tags.epochs)), tags.epoch[decides_alone[tags.anchor]])
