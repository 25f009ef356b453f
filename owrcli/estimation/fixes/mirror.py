"""Tell, for each stretch of each tag's way, which side of the anchors' plane it is on.

The side is a hidden Markov chain of two states. A tag can change sides only near the plane, or
while it is not heard. A side loses where it fits clearly worse, or puts the tag where none
can be.
"""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Bools, Floats, changes, nearest, order_by, rolling_median, take
from owrcli.common.markov import forwards_backwards
from owrcli.common.robust import HALF_WIDTH, NOISE_SIGMAS
from owrcli.estimation.error_model import LASTING_S, USUAL_ERROR_M
from owrcli.estimation.fixes.block import pick
from owrcli.estimation.fixes.choice import DECISIVE, TIE
from owrcli.estimation.fixes.neighbours import step_likelihood
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.fixes.trial import Trial, probes, trial
from owrcli.recording.measurements.model import Epochs, Measurements

# The prior chance that a tag is on the other side, where the layout or the site's fit has chosen.
UNLIKELY = 0.01
# Steady errors can favour a side by this cost in every epoch, so that much is no evidence.
_STEADY_COST = TIE / 2
# A side is known if it is this likely, which is as sure as a 95% bound claims to be.
_SURE = 0.95


@dataclass(frozen=True)
class Sides:
    """Some epochs, and the chance that the tag was then on the side opposite to its space's."""

    epochs: Epochs
    chance: Floats

    def is_mirrored(self, epochs: Epochs) -> Bools:
        """Mark the epochs at which the tag is surely on the other side."""
        return self._chance_at(epochs) > _SURE

    def is_open(self, epochs: Epochs) -> Bools:
        """Mark the epochs at which the tag may be on either side."""
        chance = self._chance_at(epochs)
        return np.asarray((chance >= 1 - _SURE) & (chance <= _SURE))

    def _chance_at(self, epochs: Epochs) -> Floats:
        row, apart_s = nearest(epochs.tag, epochs.time_s, self.epochs.tag, self.epochs.time_s)
        return np.where(np.isfinite(apart_s), self.chance[row], 0)


def find_sides(
    measured: Measurements, space: Space, prior: float = UNLIKELY, common_sigma_m: float = 0.0
) -> Sides | None:
    """Return the sides, or None if every tag keeps to the space's own.

    `prior` is the chance of the other side before anything is measured, and `common_sigma_m` is
    the sigma of an error that all the measurements share.
    """
    if not space.side or len(measured.anchor) == 0:
        return None
    order = order_by(measured.epochs.tag, measured.epochs.time_s)
    epochs = take(measured.epochs, order)
    tried = measured.select(order[probes(epochs, changes(epochs.tag))]).synced()
    here = trial(tried, space)
    solved = np.flatnonzero(np.isfinite(here.position_m).all(axis=0))
    tried = tried.select(solved)
    here = pick(here, solved)
    may_be_wrong = (here.lenient_cost > _STEADY_COST) | space.is_ruled_out(here.position_m)
    if len(solved) == 0 or (prior <= UNLIKELY and not may_be_wrong.any()):
        return None

    there = trial(tried, space.mirrored())
    first = changes(tried.epochs.tag)
    since_s = np.where(first, np.inf, np.diff(tried.epochs.time_s, prepend=0))
    cost = np.stack([_cost(here, there, first, space), _cost(there, here, first, space)])
    # Errors last, so all the epochs of such a time count as one.
    likelihood = np.exp(-cost * np.minimum(since_s / LASTING_S, 1) / 2)
    clear_m = _clearance_m(here.position_m, common_sigma_m, space)
    steps = _transitions(clear_m, since_s, prior) * likelihood
    forwards, backwards = forwards_backwards(steps)
    joint = forwards * backwards
    chance = joint[1] / joint.sum(axis=0)
    return Sides(tried.epochs, chance) if (chance >= 1 - _SURE).any() else None


def _cost(side: Trial, other: Trial, first: Bools, space: Space) -> Floats:
    """Return what speaks against a side in each epoch, that one wrong anchor would not explain."""
    misfit = np.clip(side.lenient_cost - other.cost - _STEADY_COST, 0, 2 * DECISIVE)
    is_ruled_out = space.is_ruled_out(side.position_m).astype(float)
    return np.asarray(misfit + 2 * DECISIVE * rolling_median(is_ruled_out, first, HALF_WIDTH))


def _clearance_m(position_m: Floats, common_sigma_m: float, space: Space) -> Floats:
    """Return the least distance from the plane at which the tag can really be.

    A depth d lengthens a range R by d^2 / 2R, so an error in all ranges changes d^2 by 2R error.
    """
    error_m = max(USUAL_ERROR_M / 2, NOISE_SIGMAS * common_sigma_m)
    least_m2 = space.depth_m(position_m) ** 2 - 2 * space.radius_m * error_m
    return np.asarray(np.sqrt(np.maximum(least_m2, 0)))


def _transitions(clear_m: Floats, since_s: Floats, prior: float) -> Floats:
    """Return P(side j | side i before), by i, j and epoch.

    A tag that could have reached the plane takes a side afresh, by the prior.
    """
    afresh = step_likelihood((clear_m + np.roll(clear_m, 1)) ** 2, since_s)
    return np.asarray(
        np.eye(2)[..., None] * (1 - afresh) + np.array([1 - prior, prior])[:, None] * afresh
    )
