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


@dataclass(frozen=True)
class PathResiduals:
    """One row a measurement, sorted by path and time."""

    first: Bools  # it begins a path
    since_s: Floats  # the time since the row before
    residual_m: Floats
    white_m2: Floats
    lasting_m2: Floats
    blocked_odds: Floats  # the log of how much likelier its power is if it is blocked


def clear_probability(path_residuals: PathResiduals) -> tuple[Floats, Floats]:
    """Return each measurement's chance of being sound, and its share of -2 log likelihood."""
    steps, sound = _steps(path_residuals)
    forwards, backwards = forwards_backwards(steps)
    before = np.roll(forwards, 1, axis=1)
    joint = before[:, None] * steps
    likelihood = joint.sum(axis=(0, 1))
    joint *= backwards
    clear = (joint[:, 0] * sound).sum(axis=0) / joint.sum(axis=(0, 1))
    return clear, -2 * np.log(likelihood)


def _steps(path_residuals: PathResiduals) -> tuple[Floats, Floats]:
    """Return P(state j and this residual | state i and the residual before), for clear and blocked.

    Also returns, for each i, the share of the step into `clear` that is not a wild stamp.
    """
    now_m, before_m = path_residuals.residual_m, np.roll(path_residuals.residual_m, 1)
    total_m2 = path_residuals.white_m2 + path_residuals.lasting_m2
    before_m2 = np.roll(total_m2, 1)
    since_s = np.where(path_residuals.first, np.inf, path_residuals.since_s)
    shared_m2 = np.minimum(path_residuals.lasting_m2, np.roll(path_residuals.lasting_m2, 1))
    shared_m2 *= np.exp(-since_s / LASTING_S)
    wild = wild_density(now_m)
    alone, late = normal_density(now_m, total_m2), late_density(now_m, total_m2)
    wild += _LONE_SHARE * late

    # The lasting error is a Gauss-Markov process. A wild stamp says nothing of it.
    gain = shared_m2 / before_m2 * np.roll(alone / (alone + wild), 1)
    news_m, news_m2 = now_m - gain * before_m, total_m2 - gain * shared_m2
    stays_clear, begins = normal_density(news_m, news_m2), late_density(news_m, news_m2)
    # The end of a spell is its beginning run backwards, by Bayes's rule.
    back = shared_m2 / total_m2
    drop = late_density(before_m - back * now_m, before_m2 - back * shared_m2)
    ends = alone * (drop + np.roll(wild, 1)) / np.roll(late + wild, 1)
    # A spell's level is a lasting error too, and a blocked path is never early.
    jitter_m2 = total_m2 + before_m2 - 2 * shared_m2 + (_JITTER_SHARE * before_m) ** 2
    steady = _STEADY_SHARE * np.exp(-since_s / LASTING_S)
    onset = late * mean_late_m(np.sqrt(total_m2))
    onset = np.minimum(onset * np.exp(np.clip(now_m / LATE_M, 0, MOST_EXPONENT)), 1)
    stays_blocked = steady * normal_density(now_m - before_m, jitter_m2) * onset
    stays_blocked += (1 - steady) * late

    forgotten = 1 - np.exp(-since_s / (LASTING_S * (1 - BLOCKED_SHARE)))
    on, off = forgotten * BLOCKED_SHARE, forgotten * (1 - BLOCKED_SHARE)
    into_clear = np.stack([stays_clear, ends])
    steps = np.array(
        [
            [(1 - on) * (stays_clear + wild), on * (begins + wild)],
            [off * (ends + wild), (1 - off) * (stays_blocked + wild)],
        ]
    )
    if path_residuals.blocked_odds.any():
        steps[:, 1] *= np.exp(path_residuals.blocked_odds)
    return steps, into_clear / (into_clear + wild)
