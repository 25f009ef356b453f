"""How far each tag could be from its place, under the explanations that fit nearly as well."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from owrcli.common.arrays import Bools, Floats, group_mean, group_sum
from owrcli.estimation.fixes.choice import SAME_PLACE_M
from owrcli.estimation.fixes.space import FEWEST_ANCHORS_3D
from owrcli.estimation.fixes.status import Precision
from owrcli.estimation.site.explain import Verdict
from owrcli.estimation.site.hypotheses import Explanation
from owrcli.estimation.site.posterior import SiteFit

# A row looks at this many of the sample's epochs, the nearest on the floor. Its status goes by
# their median, and its sigmas by the second largest, since the largest may be a stray's.
_NEIGHBOURS = 9


@dataclass(frozen=True)
class Rivals:
    """A column for each epoch of the site's sample. An infinite height is one that is unknown."""

    place_m: Floats
    apart_m: Floats  # from the furthest rival, along each axis
    variance_m2: Floats  # about the place, with each rival weighed by its probability

    @classmethod
    def of(cls, verdict: Verdict, precision: Precision) -> "Rivals | None":
        """Return None if no choice matters."""
        place_m = verdict.fit.state.epochs_m[:3]
        apart_m, variance_m2 = np.zeros((2, *place_m.shape))
        for rival, chance in verdict.rivals:
            move_m = moves_m(verdict.best, rival)
            apart_m, variance_m2 = np.maximum(apart_m, move_m), variance_m2 + chance * move_m**2
        # Height and delay cannot be told apart where the site's own unknowns leave it so unsure.
        space, height = verdict.fit.model.space, replace(precision, sigma_m=SAME_PLACE_M)
        most_m = height.at(place_m - space.origin_m[:, None], space)
        unknown = (_from_the_site_m(verdict.fit) > most_m) | _rests_on_one_path(verdict.fit)
        apart_m[2, unknown] = np.inf
        if apart_m.max(initial=0) < SAME_PLACE_M:
            return None
        return cls(place_m, apart_m, variance_m2)

    def at(self, position_m: Floats) -> tuple[Floats, Floats]:
        """Return `apart_m` and `variance_m2` at these positions."""
        from scipy.spatial import KDTree  # slow to import, and few sites have rivals

        ranks = list(range(1, min(_NEIGHBOURS, self.place_m.shape[1]) + 1))
        near = KDTree(self.place_m[:2].T).query(np.nan_to_num(position_m[:2].T), ranks)[1]
        apart_m = np.sort(self.apart_m[:, near])[..., len(ranks) // 2]
        return apart_m, np.sort(self.variance_m2[:, near])[..., -min(2, len(ranks))]


def moves_m(one: Explanation, other: Explanation) -> Floats:
    return np.asarray(np.abs(one.fit.state.epochs_m - other.fit.state.epochs_m)[:3])


def _from_the_site_m(fit: SiteFit) -> Floats:
    """Return the sigma that each epoch's height has from the site's unknowns alone."""
    response = fit.epochs.response[2::4]
    response = response.toarray() if sparse.issparse(response) else response
    return np.asarray(np.sqrt(np.abs(np.sum(response @ fit.covariance * response, axis=1))))


def _rests_on_one_path(fit: SiteFit) -> Bools:
    """Mark the epochs whose height comes mostly from an anchor that could be blocked unnoticed.

    Redundancy says how well the others check a measurement. Over all places, it is under one.
    """
    tags, variance = fit.seen.tags, fit.epochs.gain[2] ** 2
    each = fit.state.share[tags.epoch] * fit.epochs.redundancy
    unchecked = group_sum(tags.anchor, each, 0) < 1
    share = variance / (group_sum(tags.epoch, variance, 0)[tags.epoch] + 1e-9)
    alone, space = unchecked & (group_mean(tags.anchor, share, 0) > 0.5), fit.model.space
    # The only anchor off the others' plane also chooses the side of it, whatever its share.
    for anchor in np.flatnonzero(
        unchecked & (not space.is_flat) & (len(unchecked) > FEWEST_ANCHORS_3D)
    ):
        others = np.arange(len(space.anchors_m)) != anchor
        alone[anchor] |= space.with_parts([others])[1].is_flat
    return np.isin(np.arange(len(tags.epochs)), tags.epoch[alone[tags.anchor]])
