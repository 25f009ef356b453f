"""Fit a body's position and yaw, starting from its radios' own tracks.

Those have settled which paths are blocked, and on which side of the anchors the body is. The same
fit then goes on, with a channel for the yaw, and with the odometry's residuals if there are any.
"""

import math
from dataclasses import replace

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    group_bounds,
    group_mean,
    group_numbers,
    nearest,
)
from owrcli.estimation.error_model import LASTING_S
from owrcli.estimation.fixes.choice import SAME_PLACE_M
from owrcli.estimation.site.model import Site
from owrcli.estimation.splines import motion_noise
from owrcli.estimation.tracks import fit as em
from owrcli.estimation.tracks import yaw
from owrcli.estimation.tracks.body import Body
from owrcli.estimation.tracks.errors import TrackErrors
from owrcli.estimation.tracks.fit import TrackFit
from owrcli.estimation.tracks.height import UsualHeight
from owrcli.estimation.tracks.problem import Problem
from owrcli.estimation.tracks.trajectory import TrackOptions, Trajectories, white_noise_m2
from owrcli.estimation.tracks.wheels import Wheels

# By default odometry bridges no longer gap. Each window is read with a margin as long.
_LONGEST_BRIDGE_S = 30.0
_LONGEST_GIVEN_BRIDGE_S = 600.0
# Odometry is read this much further than it is needed, which is more than any lag that is learnt.
_LAG_MARGIN_S = 4
# Where odometry tells the motion, the prior on it is all but off (m^2/s^3, and rad^2/s^3). A
# tighter one would bias the scales.
_FREE_MOTION = 10.0
# The odometry's variances in each pass, as multiples of its own. The track begins with the radios,
# so that a slip shows as such before it can pull. The first pass also mends the start.
_LOOSENESS = (1000.0, 1000.0, 1000.0, 300.0, 100.0, 30.0, 10.0, 3.0, 1.0, 1.0)
_MENDING_STEPS = 2
# Odometry leads from one place to the next while it is trusted more than this.
_BELIEVED = 0.1


def longest_bridge_s(options: TrackOptions) -> float:
    """Return the longest gap that odometry may bridge."""
    return min(max(_LONGEST_BRIDGE_S, options.max_gap_s or 0), _LONGEST_GIVEN_BRIDGE_S)


def fit_body(radios: Trajectories, body: Body, site: Site, options: TrackOptions) -> Trajectories:
    """Return the body's trajectory. `radios` has those of its tags, and of no others."""
    lone = radios.problem
    order = np.argsort(lone.measured.epochs.time_s, kind="stable")
    is_lost = yaw.lost_radios(radios, body, lone.measured.epochs.time_s[order])
    radio = np.searchsorted(body.tags, lone.measured.epochs.tag[order])
    order = order[~is_lost[radio, np.arange(len(order))]]
    measured = lone.measured.select(order)
    time_s = measured.epochs.time_s
    wheels = None
    margin_s = math.ceil(longest_bridge_s(options) / 2) + _LAG_MARGIN_S
    if body.odometer and (odometry := body.odometer.around(time_s, margin_s)):
        wheels = Wheels.of(odometry, body.odometer.model)

    first = _begins_piece(lone, order)
    if wheels is not None:
        first &= ~is_bridged(wheels, time_s, longest_bridge_s(options))
    problem = Problem(
        body.as_its_own(measured),
        first,
        lone.space,
        arms=body.arms(measured.epochs.tag, lone.space.axes),
        most_step_s=np.inf if wheels is None else wheels.odometry.usual_step_s,
    )
    problem.searching = lone.searching
    # For each row of the body's paths, its place among those of the radios' own.
    same_row = np.argsort(lone.paths.row)[lone.measured.rows_of(order)[problem.paths.row]]

    start = _start(problem, radios, body, wheels, order, same_row)
    if wheels is None:
        fit = em.refine(problem, em.converge(problem, start), white_noise_m2(site), options.motion)
    else:
        fit = _with_wheels(problem, start)
    rival_m = _of_the_radios(radios.rival_m, radios, problem, body)
    if fit.wheels is not None:
        rival_m[:2] = _left_by_wheels(rival_m[:2], problem, fit.wheels)
    return Trajectories.of(problem, fit, rival_m, site, radios.rows[same_row], len(radios.blocked))


def is_bridged(wheels: Wheels, time_s: Floats, longest_s: float) -> Bools:
    """Mark the times to which odometry runs from the one before."""
    stamp_s = time_s + wheels.constants.lag_s
    is_short = np.diff(time_s, prepend=-np.inf) <= longest_s
    return is_short & wheels.odometry.runs_between(np.roll(stamp_s, 1), stamp_s)


def _begins_piece(lone: Problem, order: Ints) -> Bools:
    """Mark, in this order of time, the epochs that no radio's own track leads up to."""
    time_s = lone.measured.epochs.time_s
    _, tails = group_bounds(lone.first)
    followed_until_s = np.maximum.accumulate(time_s[tails][lone.piece][order])
    return np.asarray(time_s[order] > np.append(-np.inf, followed_until_s[:-1]))


def _start(
    problem: Problem,
    radios: Trajectories,
    body: Body,
    wheels: Wheels | None,
    order: Ints,
    same_row: Ints,
) -> TrackFit:
    """Return the body where its radios' tracks put it, with their verdict on each measurement."""
    assert problem.arms is not None
    lone = radios.fit
    grid = problem.grid
    axes = problem.space.axes
    direction = yaw.by_radios(radios, body, grid.time_s)
    if wheels is not None:
        direction += yaw.by_odometry(radios, body, wheels.odometry, wheels.constants, grid.time_s)
    yaw_rad = yaw.unwrapped(direction)
    origin_m = radios.problem.position_m(lone.coefficients_m)[:, order]
    origin_m -= problem.arms.turned_m(problem.basis.evaluate(yaw_rad))
    coefficients_m = np.vstack([problem.basis.through(origin_m[:axes]), yaw_rad])

    motion = motion_noise.walking(grid, axes, has_yaw=True)
    motion[:axes] = _of_the_radios(lone.motion, radios, problem, body)
    return TrackFit(
        coefficients_m=coefficients_m,
        motion=motion,
        clear=lone.clear[same_row],
        errors=TrackErrors(lone.errors.white_m2[same_row], lone.errors.lasting_m2[same_row]),
        cost=np.zeros(len(same_row)),
        height=lone.height and UsualHeight.of(grid, coefficients_m[2]),
        wheels=wheels,
    )


def _of_the_radios(values: Floats, radios: Trajectories, problem: Problem, body: Body) -> Floats:
    """Return, for each of the body's coefficients, the largest of its radios' values then.

    A radio that has no track at that time, is lost or has an infinite value is passed over.
    """
    lone = radios.problem
    time_s = problem.grid.time_s
    tag = lone.measured.epochs.tag[lone.first][lone.grid.piece]
    found = [nearest(np.full(len(time_s), own), time_s, tag, lone.grid.time_s) for own in body.tags]
    coefficient, apart_s = (np.stack(part) for part in zip(*found, strict=True))
    own = values[:, coefficient]  # [axis, radio, coefficient]
    apart_s[yaw.lost_radios(radios, body, time_s)] = np.inf
    counts = (apart_s <= apart_s.min(axis=0) + LASTING_S) & np.isfinite(own)
    return np.where(counts.any(axis=1), np.where(counts, own, 0).max(axis=1), np.inf)


def _left_by_wheels(rival_m: Floats, problem: Problem, wheels: Wheels) -> Floats:
    """Drop the rivals at places to which odometry leads from one that has none, and not far off."""
    grid = problem.grid
    is_believed = wheels.trust(problem) > _BELIEVED
    stretch = group_numbers(changes(grid.piece, is_believed))
    sure = np.flatnonzero(is_believed & (np.hypot(*rival_m) < SAME_PLACE_M))
    _, apart_s = nearest(stretch, grid.time_s, stretch[sure], grid.time_s[sure])
    return np.where(apart_s <= _LONGEST_BRIDGE_S, 0, rival_m)


def _with_wheels(problem: Problem, start: TrackFit) -> TrackFit:
    """Bring the odometry in by degrees, setting aside what disagrees with the radios.

    Until the end, the radios keep the weight that they have beside sound wheels. If they gained
    more wherever the wheels were doubted, the doubt would prove itself.
    """
    assert start.wheels is not None
    loose = replace(start.wheels, widening=start.wheels.widening * _LOOSENESS[0])
    fit = replace(_leaning_on_wheels(problem, start, start.motion), wheels=loose)
    for _ in range(_MENDING_STEPS):
        fit = em.improve(problem, fit)
    for looseness in _LOOSENESS:
        assert fit.wheels is not None
        at = fit.wheels.residuals(problem, fit.coefficients_m)
        fit = em.improve(problem, replace(fit, wheels=fit.wheels.with_slips(at, looseness)))
    return em.improve(problem, em.improve(problem, _leaning_on_wheels(problem, fit, start.motion)))


def _leaning_on_wheels(problem: Problem, fit: TrackFit, unaided: Floats) -> TrackFit:
    """Free the motion where odometry is believed. Elsewhere it is as `unaided` has it.

    There, too, the measurements that share a lasting error count as one. A track alone follows such
    an error whatever its weight, but odometry can tell it from a move.
    """
    assert fit.wheels is not None
    trust = fit.wheels.trust(problem)
    motion = unaided.copy()
    told = [0, 1, -1]  # odometry says nothing of the height
    motion[told] *= np.maximum(_FREE_MOTION / unaided[told], 1) ** trust

    paths = problem.paths
    step_s = group_mean(paths.number, paths.since_s, 0, ~paths.first)[paths.number]
    # The mean of n samples of a Gauss-Markov error is worth n tanh(step / 2 tau) new ones.
    sharing = 1 / np.tanh(np.where(step_s > 0, step_s, np.inf) / (2 * LASTING_S))
    return replace(fit, motion=motion, sharing=sharing ** trust[problem.nearest])
