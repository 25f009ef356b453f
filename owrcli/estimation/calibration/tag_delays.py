"""Find the tags whose own delay is grossly unlike the others', or changes during the recording.

A tag's delay is in all its ranges alike. It can change only where they all jump, or in a silence,
so its rounds are cut into runs there. Rounds that fit far better with a clock term propose a delay,
and each run that fits clearly better with that takes it. Smaller delays are left to the site's fit.
"""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    concatenate,
    group_bounds,
    group_mean,
    group_numbers,
    group_quantile,
    order_by,
    stable_order,
    take,
)
from owrcli.common.parallel import ordered_map
from owrcli.common.robust import FEWEST_TO_JUDGE, NOISE_SIGMAS
from owrcli.common.spool import Window
from owrcli.estimation.error_model import LASTING_S, USUAL_ERROR_M
from owrcli.estimation.fixes.block import either
from owrcli.estimation.fixes.choice import TIE
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.fixes.trial import Trial, probes, trial
from owrcli.estimation.jitter import jitter_m
from owrcli.estimation.site.model import Corrections
from owrcli.formats.calibration import Calibration
from owrcli.recording.measurements.model import Clock, Measurements
from owrcli.recording.measurements.source import TRACK_MARGIN_S, MeasurementSource
from owrcli.recording.measurements.tag_shifts import TagShifts

# Smaller changes of a delay are lost among the errors of real sites.
LEAST_SHIFT_M = 0.5
# A body or a pocket can lengthen all of a tag's paths for a while, but not by this much.
_GROSS_M = 1.5
# A run ends where the median range jumps by half of that, or where the tag is silent this long.
_SILENCE_S = 2.0
# A delay needs this many rounds that speak for it, since a few wild ones may agree by chance.
_FEWEST_VOTES = 3
# For speed, a tag is given up to this many delays in one window.
_MOST_DELAYS = 3
# A proposed delay is refined by this many Gauss-Newton steps.
_STEPS = 3


@dataclass(frozen=True)
class _Runs:
    """Rounds in order of tag and time, cut wherever a tag's delay may have changed."""

    rounds: Measurements
    run: Ints  # of each round
    probe: Ints  # the rounds that are tried

    @classmethod
    def of(cls, measured: Measurements) -> "_Runs":
        measured = measured.synced()
        order = order_by(measured.epochs.tag, measured.epochs.time_s)
        rounds = measured.select(order[(measured.clock == Clock.NONE)[order]])
        noise_m = jitter_m(rounds, np.arange(len(rounds.anchor)), rounds.value_m)
        further_m2 = max(noise_m**2 - USUAL_ERROR_M**2, 0)
        rounds = replace(rounds, variance_m2=rounds.variance_m2 + further_m2)
        epochs = rounds.epochs
        is_after_silence = np.diff(epochs.time_s, prepend=0) > _SILENCE_S
        has_jumped = _jumps_m(rounds) > max(LEAST_SHIFT_M / 2, NOISE_SIGMAS * noise_m)
        first = changes(epochs.tag) | is_after_silence | has_jumped
        return cls(rounds, group_numbers(first), probes(epochs, first))


def find_tag_shifts(
    source: MeasurementSource, sample: Measurements, corrections: Corrections, space: Space
) -> TagShifts:
    """Read a recording for its tags' delays. `sample` is of it, with the `corrections` made."""
    if not (sample.clock == Clock.NONE).any():
        return TagShifts.none()
    usual_m = _usual_delay_m(_Runs.of(sample), space)

    def of_window(window: Window) -> TagShifts:
        measured = corrections.apply(source.read(window, TRACK_MARGIN_S).measured)
        runs = _Runs.of(replace(measured, value_m=measured.value_m - usual_m))
        return _as_shifts(runs, *_shifts_m(runs, space))

    shifts = concatenate([TagShifts.none(), *ordered_map(of_window, source.windows)])
    shifts = take(shifts, order_by(shifts.tag, shifts.start_s))
    return take(shifts, np.isin(shifts.tag, shifts.tag[shifts.shift_m != 0]))


def with_last_shifts(calibration: Calibration, source: MeasurementSource) -> Calibration:
    """Add to each tag's delay the shift that it had at the end of the recording."""
    shifts = source.tag_shifts or TagShifts.none()
    last_m = {source.names[tag]: size for tag, size in zip(shifts.tag, shifts.shift_m, strict=True)}
    tags = {
        name: replace(tag, delay=tag.delay + float(last_m.get(name, 0)))
        for name, tag in calibration.tags.items()
    }
    return replace(calibration, tags=tags)


def _tried(rounds: Measurements, space: Space) -> Trial:
    """Solve each round on its better side of the anchors' plane, for which a delay could pass."""
    here = trial(rounds, space)
    if not space.side or not (here.cost > TIE).any():
        return here
    there = trial(rounds, space.mirrored())
    return either(there.cost < here.cost - TIE / 2, there, here)


def _jumps_m(rounds: Measurements) -> Floats:
    """Return the median change of each round's ranges, since each was last measured."""
    tag = rounds.epochs.tag[rounds.epoch]
    by_path = stable_order(rounds.anchor)
    has_earlier = ~changes(rounds.anchor[by_path], tag[by_path])
    change_m = np.diff(rounds.value_m[by_path], prepend=0)[has_earlier]
    epoch = rounds.epoch[by_path][has_earlier]
    return np.asarray(np.abs(group_quantile(epoch, change_m, len(rounds.epochs))))


def _usual_delay_m(runs: _Runs, space: Space) -> float:
    """Return the delay that the others are told from: 0, unless nothing fits that better."""
    shift_m = _shifts_m(runs, space)[0][runs.run[runs.probe]]
    if not shift_m.any():
        return 0.0
    least_m = float(min(shift_m[shift_m != 0], key=abs))
    rest = runs.rounds.select(runs.probe[shift_m == 0])
    shifted = _tried(replace(rest, value_m=rest.value_m - least_m), space)
    objections = np.count_nonzero(_gains(shifted, _tried(rest, space), space) > TIE)
    return 0.0 if objections >= _FEWEST_VOTES else least_m


def _shifts_m(runs: _Runs, space: Space) -> tuple[Floats, Floats]:
    """Return what each run reads long by, or 0, and the variance of that."""
    count = runs.run.max(initial=-1) + 1
    shift_m = np.zeros(count)
    variance_m2 = np.zeros(count)
    tried = runs.rounds.select(runs.probe)
    run = runs.run[runs.probe]
    tag = tried.epochs.tag
    now = _tried(tried, space)
    if np.count_nonzero(now.cost > TIE) < _FEWEST_VOTES:  # for speed
        return shift_m, variance_m2

    free = _tried(replace(tried, clock=np.full(len(run), Clock.FREE)), space)
    may_vote = np.abs(free.common_m) > LEAST_SHIFT_M
    for _ in range(_MOST_DELAYS):
        votes = may_vote & (free.dof >= 0) & (_gains(now, free, space) > TIE)
        votes &= np.bincount(tag, votes)[tag] >= _FEWEST_VOTES
        if not votes.any():
            break
        proposed_m = np.nan_to_num(group_quantile(tag[votes], free.common_m[votes], tag.max() + 1))
        is_alike = votes & (np.abs(free.common_m - proposed_m[tag]) <= _alike_m(proposed_m[tag]))
        delay_m, delay_m2 = _refined_m(tried, proposed_m, is_alike, space)
        then = _tried(_less(tried, delay_m[tag]), space)

        gain = _gains(now, then, space)
        is_sound = (np.abs(delay_m) > LEAST_SHIFT_M) & _is_shown(gain, delay_m, tag, run)
        # A run that cannot show the delay by its residuals may still show it by its place.
        gain = now.cost - then.cost + _far_cost(now, space) - _far_cost(then, space)
        is_better = (group_mean(run, gain, count) > 0)[run] & is_sound[tag]
        is_better &= np.abs(delay_m[tag] - shift_m[run]) > LEAST_SHIFT_M
        shift_m[run[is_better]] = delay_m[tag[is_better]]
        variance_m2[run[is_better]] = delay_m2[tag[is_better]]
        may_vote &= ~is_alike & ~is_better
        now = either(is_better, then, now)
    return shift_m, variance_m2


def _is_shown(gain: Floats, delay_m: Floats, tag: Ints, run: Ints) -> Bools:
    """Mark the tags whose delay fits a long run better; or just a few rounds, if it is gross."""
    is_steady = (np.bincount(run) >= FEWEST_TO_JUDGE) & (group_mean(run, gain, 0) > TIE / 2)
    is_gross = (np.abs(delay_m) > _GROSS_M) & (np.bincount(tag, gain > TIE) >= _FEWEST_VOTES)
    return np.asarray(is_gross | (np.bincount(tag, is_steady[run]) > 0))


def _alike_m(delay_m: Floats) -> Floats:
    """Return how far from a delay a single round's own estimate of it may be."""
    return np.asarray(np.maximum(np.abs(delay_m) / 4, LEAST_SHIFT_M))


def _gains(old: Trial, new: Trial, space: Space) -> Floats:
    """Return how much better each round fits under the new assumption.

    One wrong anchor would explain a misfit as well, unless the old fix has run off the site.
    """
    has_run_off = ~space.is_near(old.position_m) & space.is_near(new.position_m)
    return np.asarray(np.where(has_run_off, old.cost, old.lenient_cost) - new.cost)


def _far_cost(fixes: Trial, space: Space) -> Floats:
    """Return TIE for each fix that is far from the anchors."""
    return np.where(space.is_near(fixes.position_m) | (fixes.dof < 0), 0, TIE)


def _less(measured: Measurements, delay_m: Floats) -> Measurements:
    return replace(measured, value_m=measured.value_m - delay_m[measured.epoch])


def _refined_m(
    tried: Measurements, delay_m: Floats, chosen: Bools, space: Space
) -> tuple[Floats, Floats]:
    """Return the delay of each tag that best fits all its chosen rounds, and its variance."""
    rounds = tried.select(np.flatnonzero(chosen))
    tag = rounds.epochs.tag
    tags = len(delay_m)
    for _ in range(_STEPS):
        fixes = _tried(_less(rounds, delay_m[tag]), space)
        weight = np.maximum(fixes.common_information, 0) * np.exp(-fixes.cost / (fixes.dof + 3))
        delay_m = delay_m + group_mean(tag, fixes.common_m, tags, weight)
    # Errors last, so the rounds of one such time count as one.
    periods = np.bincount(tag, changes(tag, rounds.epochs.time_s // LASTING_S), tags)
    information = group_mean(tag, np.maximum(fixes.common_information, 0), tags) * periods
    return delay_m, np.minimum(USUAL_ERROR_M**2 / (information + 1e-9), LEAST_SHIFT_M**2)


def _as_shifts(runs: _Runs, shift_m: Floats, variance_m2: Floats) -> TagShifts:
    """Return a row for each stretch of a window's own rounds that has one tag and one shift."""
    own = runs.rounds.own
    if not own.any():
        return TagShifts.none()
    epochs = take(runs.rounds.epochs, own)
    run = runs.run[own]
    heads, tails = group_bounds(changes(epochs.tag, shift_m[run]))
    return TagShifts(
        tag=epochs.tag[heads],
        start_s=epochs.time_s[heads],
        end_s=epochs.time_s[tails],
        shift_m=shift_m[run[heads]],
        variance_m2=variance_m2[run[heads]],
    )
