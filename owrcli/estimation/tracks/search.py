"""Find the right explanation where several paths are blocked at once, and notice when none is sure.

The likelihood has a local maximum for each choice of blocked paths. So the fit is annealed: it
first assumes extra noise, so that few paths can be called blocked, and each pass assumes less.
That is done from several starts, and each stretch of time keeps the likeliest.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints, changes, group_numbers, group_sum
from owrcli.estimation.fixes.choice import DECISIVE
from owrcli.estimation.splines.normal import second_differences, stiffness
from owrcli.estimation.tracks import fit as em
from owrcli.estimation.tracks.fit import TrackFit
from owrcli.estimation.tracks.height import UsualHeight
from owrcli.estimation.tracks.jitter import steadiness
from owrcli.estimation.tracks.problem import Problem
from owrcli.recording.measurements.model import Clock

# The extra noise of each pass, from how far off a start may be. Then this many with none.
_EXTRAS_M = (0.25, 0.18, 0.12, 0.08, 0.05, 0.03)
_LAST_ROUNDS = 2
# The extra noise while the white errors are first estimated, on the steady paths alone.
_STEADY_EXTRA_M = 0.1
# Other starts hold the tag this far above its usual height, this many times as firmly as the prior.
_OTHER_HEIGHTS_M = (0.0, -0.4, 0.4)
_FIRMLY = 1000.0
# Fits are compared over each stretch in which they are this far apart, and this long around it.
_APART_M = 0.1
_AROUND_S = 0.35
# A fit is a rival if it costs less than this more than the best. That is twice what decides a fix,
# since a path's residuals are not independent.
_RIVAL_COST = 2 * DECISIVE
# Motion bridges a short lack of clear paths. The data has run out where, over this long either
# side, they are this many short of a fix on average, and this many others are blocked.
_BRIDGED_S = 1.0
_SHORT_BY = 0.2
_SEVERAL_BLOCKED = 1.5


def search(problem: Problem, start: TrackFit, site_m2: Floats) -> tuple[TrackFit, Floats]:
    """Return the best fit, and how far from each coefficient another explanation may be.

    That is infinite where the data has run out.
    """
    best = _from_steady_paths(problem, start, site_m2)
    tried = [best]
    for other in _at_other_heights(problem, best):
        tried.append(other)
        better = _gain(problem, best, other) > 0
        if better.any():
            best = _settled(problem, best.merged(other, better, better[problem.nearest]))

    rival_m: Floats = np.zeros(best.coefficients_m.shape)
    rival_m[:, _too_few_clear(problem, best)] = np.inf
    for other in tried:
        is_rival = _gain(problem, best, other) > -_RIVAL_COST
        apart_m = np.abs(best.coefficients_m - other.coefficients_m)
        rival_m = np.maximum(rival_m, np.where(is_rival, apart_m, 0))
    return best, rival_m


def _annealed(problem: Problem, fit: TrackFit, prior: Floats | float = 1.0) -> TrackFit:
    """Fit under falling extra noise. `prior` weighs each measurement by what else is known."""
    for extra_m in _EXTRAS_M:
        fit = em.improve(problem, replace(fit, clear=fit.clear * prior), extra_m)
        fit = em.reweigh(problem, fit, extra_m)
    return fit


def _settled(problem: Problem, fit: TrackFit, site_m2: Floats | None = None) -> TrackFit:
    """Fit for a few rounds with no extra noise."""
    for _ in range(_LAST_ROUNDS):
        fit = em.reweigh(problem, em.improve(problem, fit), site_m2=site_m2)
    return fit


def _with_usual_height(problem: Problem, fit: TrackFit) -> TrackFit:
    """Return the fit with a prior about its own heights, unless the height is given."""
    if problem.space.axes == 2:
        return fit
    return replace(fit, height=UsualHeight.of(problem.grid, fit.coefficients_m[2]))


def _from_steady_paths(problem: Problem, start: TrackFit, site_m2: Floats) -> TrackFit:
    """Return the fit that begins by trusting the paths that jitter least."""
    fit = em.improve(problem, em.first_guess(problem, start, _EXTRAS_M[0]), _EXTRAS_M[0])
    steady = steadiness(problem, fit.coefficients_m)
    steady /= np.maximum(np.exp(problem.paths.blocked_log_odds), 1)
    fit = _with_usual_height(problem, replace(fit, clear=steady))
    fit = replace(fit, errors=em.reweigh(problem, fit, _STEADY_EXTRA_M, site_m2).errors)
    fit = _settled(problem, _annealed(problem, fit, steady), site_m2)
    return _settled(problem, _with_usual_height(problem, fit), site_m2)


def _at_other_heights(problem: Problem, best: TrackFit) -> Iterator[TrackFit]:
    """Yield the fits that come of holding the tag at some height, and then letting it go."""
    usual = best.height
    if usual is None:
        return
    for above_m in _OTHER_HEIGHTS_M:
        held = replace(usual, median_m=usual.median_m + above_m, share=usual.share * _FIRMLY)
        fit = em.improve(problem, replace(best, height=held), _EXTRAS_M[0])
        fit = _settled(problem, _annealed(problem, fit))
        yield _settled(problem, replace(fit, height=usual))


def _cost(problem: Problem, fit: TrackFit) -> Floats:
    """Return each coefficient's share of -2 log posterior."""
    grid = problem.grid
    bends = (stiffness(grid, fit.motion) * second_differences(fit.coefficients_m) ** 2).sum(axis=0)
    # A second difference is charged to the middle one of its three coefficients.
    cost: Floats = group_sum(problem.nearest, fit.cost, grid.size) + np.roll(bends, 1)
    if fit.height:
        cost += fit.height.cost(fit.coefficients_m[2])
    return cost


def _gain(problem: Problem, best: TrackFit, other: TrackFit) -> Floats:
    """Return, for each coefficient, how much likelier `other` is over the stretch around it."""
    grid = problem.grid
    apart_m = np.linalg.norm(best.coefficients_m - other.coefficients_m, axis=0)
    differs = grid.local_sum((apart_m > _APART_M).astype(float), _AROUND_S) > 0
    stretch: Ints = group_numbers(changes(grid.piece, differs))
    gain = np.where(differs, _cost(problem, best) - _cost(problem, other), 0)
    return group_sum(stretch, gain, 0)[stretch]


def _too_few_clear(problem: Problem, fit: TrackFit) -> Bools:
    """Mark where so many paths are blocked that the rest would fit, whichever they were."""
    grid = problem.grid
    paths = problem.paths
    # Each measurement speaks for its path over the time since the one before.
    span_s = np.where(paths.first, 0, np.minimum(paths.since_s, _BRIDGED_S))
    cell_s = np.where(grid.is_cell, grid.step_s[grid.piece], 0)
    total_s = grid.local_sum(cell_s, _BRIDGED_S) + 1e-9

    def mean_paths(chance: Floats) -> Floats:
        """Return how many paths are in some state around each coefficient, on average."""
        path_s = group_sum(problem.nearest, span_s * chance, grid.size)
        return grid.local_sum(path_s, _BRIDGED_S) / total_s

    has_ranges = group_sum(problem.piece, problem.measured.clock == Clock.NONE, 0) > 0
    clock_terms = np.where(has_ranges[grid.piece], 0, 1)
    spare = mean_paths(fit.clear) - problem.space.axes - clock_terms
    return np.asarray((spare < -_SHORT_BY) & (mean_paths(1 - fit.clear) > _SEVERAL_BLOCKED))
