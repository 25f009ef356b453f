"""Which paths are blocked when: a two-state hidden Markov model for each tag and anchor.

A clear path's residual is white noise on top of an error that lasts, so it stays near the one
before. A blocked path's is late by any amount, and jitters. A spell therefore shows by its level
and by the jumps at its ends, and the jumps still show where the trajectory is itself wrong.
"""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Bools, Floats
from owrcli.common.markov import forwards_backwards
from owrcli.estimation.error_model import (
    BLOCKED_SHARE,
    LASTING_S,
    LATE_M,
    MOST_EXPONENT,
    late_density,
    mean_late_m,
    normal_density,
    wild_density,
)

# This share of a clear path's measurements are lone reflections.
_LONE_SHARE = 0.03
# In a spell, this share of measurements are as late as the one before, give or take this share.
_STEADY_SHARE = 0.7
_JITTER_SHARE = 0.2
# The two states, as indices.
_CLEAR = 0
_BLOCKED = 1


@dataclass(frozen=True)
class PathResiduals:
    """Residuals and their variances: one row a measurement, sorted by path and time."""

    first: Bools  # it begins a path
    since_s: Floats  # the time since the row before
    residual_m: Floats
    white_m2: Floats  # the variance of the error that is new in each measurement
    lasting_m2: Floats  # and of the error that it shares with those around it
    blocked_log_odds: Floats  # the log of how much likelier its power is if it is blocked


@dataclass(frozen=True)
class _Densities:
    """The density of each residual given the one before, for each change of state between them."""

    stays_clear: Floats
    begins: Floats  # a spell
    ends: Floats
    stays_blocked: Floats
    wild: Floats  # a wrong stamp or a lone reflection, which may come in any state


def clear_probability(residuals: PathResiduals) -> tuple[Floats, Floats]:
    """Return each measurement's chance of being sound, and its share of -2 log likelihood.

    It is sound if its path is clear, and it is neither a wrong stamp nor a lone reflection.
    """
    steps, sound_share = _transition_likelihoods(residuals)
    forwards, backwards = forwards_backwards(steps)
    before = np.roll(forwards, 1, axis=1)
    joint = before[:, None] * steps
    likelihood = joint.sum(axis=(0, 1))
    joint *= backwards
    clear = (joint[:, _CLEAR] * sound_share).sum(axis=0) / joint.sum(axis=(0, 1))
    return clear, -2 * np.log(likelihood)


def _transition_likelihoods(residuals: PathResiduals) -> tuple[Floats, Floats]:
    """Return P(state j and this residual | state i and the residual before), by i, j and row.

    Where the signal's power is known, the blocked state is weighted by the odds that it gives.
    Also returns, for each i, the share of the step into the clear state that is not wild.
    """
    since_s = np.where(residuals.first, np.inf, residuals.since_s)
    density = _densities(residuals, since_s)
    # The chain forgets its state at this rate, and then takes one by the blocked share.
    forgotten = 1 - np.exp(-since_s / (LASTING_S * (1 - BLOCKED_SHARE)))
    p_block = forgotten * BLOCKED_SHARE
    p_clear = forgotten * (1 - BLOCKED_SHARE)
    wild = density.wild
    steps = np.array(
        [
            [(1 - p_block) * (density.stays_clear + wild), p_block * (density.begins + wild)],
            [p_clear * (density.ends + wild), (1 - p_clear) * (density.stays_blocked + wild)],
        ]
    )
    if residuals.blocked_log_odds.any():
        steps[:, _BLOCKED] *= np.exp(residuals.blocked_log_odds)
    into_clear = np.stack([density.stays_clear, density.ends])
    return steps, into_clear / (into_clear + wild)


def _densities(residuals: PathResiduals, since_s: Floats) -> _Densities:
    """Return the densities. `since_s` is infinite where a row has none before it on its path."""
    now_m = residuals.residual_m
    now_m2 = residuals.white_m2 + residuals.lasting_m2
    before_m = np.roll(now_m, 1)
    before_m2 = np.roll(now_m2, 1)
    # The lasting error is a Gauss-Markov process, which gives the two residuals this covariance.
    memory = np.exp(-since_s / LASTING_S)
    shared_m2 = np.minimum(residuals.lasting_m2, np.roll(residuals.lasting_m2, 1)) * memory
    # The densities of each residual on its own.
    normal = normal_density(now_m, now_m2)
    late = late_density(now_m, now_m2)
    wild = wild_density(now_m) + _LONE_SHARE * late

    # After a clear residual, only the innovation is new. A wild stamp predicts nothing.
    gain = shared_m2 / before_m2 * np.roll(normal / (normal + wild), 1)
    innovation_m = now_m - gain * before_m
    innovation_m2 = now_m2 - gain * shared_m2

    # The end of a spell is its beginning run backwards, by Bayes's rule.
    back_gain = shared_m2 / now_m2
    drop = late_density(before_m - back_gain * now_m, before_m2 - back_gain * shared_m2)
    ends = normal * (drop + np.roll(wild, 1)) / np.roll(late + wild, 1)

    # A spell's level is a lasting error too, and a blocked path is never early: `onset` is the
    # late density without its exponential, and rises from 0 to 1 as the residual turns positive.
    jitter_m2 = now_m2 + before_m2 - 2 * shared_m2 + (_JITTER_SHARE * before_m) ** 2
    steady = _STEADY_SHARE * memory
    growth = np.exp(np.clip(now_m / LATE_M, 0, MOST_EXPONENT))
    onset = np.minimum(late * mean_late_m(np.sqrt(now_m2)) * growth, 1)
    stays_blocked = steady * normal_density(now_m - before_m, jitter_m2) * onset
    stays_blocked += (1 - steady) * late

    return _Densities(
        stays_clear=normal_density(innovation_m, innovation_m2),
        begins=late_density(innovation_m, innovation_m2),
        ends=ends,
        stays_blocked=stays_blocked,
        wild=wild,
    )
