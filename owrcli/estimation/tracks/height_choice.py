"""Choose the two priors on a tag's height together: its motion noise, and its spread.

Where height is barely seen, the motion noise chosen alone comes out near zero: a tag that goes up
and down is less like a random walk than like a straight line. Held near its usual height as well,
it is a stationary process, which the marginal likelihood tells from a level one. With x and y held,
A the normal matrix and P the priors' part of it,

    -2 log likelihood = c' P c - what the step gains + log det A - log det P + constant
"""

from dataclasses import replace

import numpy as np

from owrcli.common.arrays import Floats, group_mean, group_sum
from owrcli.estimation.fixes.least_squares import Linearisation
from owrcli.estimation.tracks import bordered, motion_noise
from owrcli.estimation.tracks.bordered import Border
from owrcli.estimation.tracks.fit import Fit
from owrcli.estimation.tracks.height import UsualHeight
from owrcli.estimation.tracks.normal import (
    Normal,
    of_data,
    second_differences,
    stiffness,
    with_prior,
)
from owrcli.estimation.tracks.problem import Problem
from owrcli.estimation.tracks.spline import Grid

# The spread that the search starts from, and leans towards as the motion noise does to a walk's.
_USUAL_SPREAD_M = 1.0
# A step multiplies the motion noise, or the spread's square, by one of these.
_FACTORS = (10**0.5, 10**-0.5)


def first_choice(problem: Problem, fit: Fit, motion_given: bool) -> Fit:
    if problem.space.axes == 2:
        return fit
    height = UsualHeight.of(problem.grid, fit.coefficients_m[2])
    height = replace(height, spread_m=np.full(problem.grid.size, _USUAL_SPREAD_M))
    motion = fit.motion.copy()
    motion[2] = motion[2] if motion_given else motion_noise.WALKING_HEIGHT
    return replace(fit, motion=motion, height=height)


def likelier_choice(
    problem: Problem, fit: Fit, at: Linearisation, excess: Border, motion_given: bool
) -> Fit:
    """Take each tag one step uphill, if there is one."""
    if (height := fit.height) is None:
        return fit
    grid, tag, height_m = problem.grid, problem.tag[problem.grid.piece], fit.coefficients_m[2:]
    data = of_data(problem.basis, at.information[2:, 2:], at.gradient[2:])
    nothing = Normal(0 * data.band, 0 * data.right)
    excess = replace(excess, column=excess.column[2::3])

    def scaled(motion: Floats, variance: Floats) -> tuple[Floats, UsualHeight]:
        usual = replace(height, spread_m=height.spread_m * np.sqrt(variance))
        return np.maximum(fit.motion[2] * motion, motion_noise.STIFFEST), usual

    def cost(motion: Floats, usual: UsualHeight) -> Floats:
        stiff, level = stiffness(grid, motion[None]), level_border(grid, usual, height_m)
        whole, prior = (
            usual.added(with_prior(one, grid, stiff, height_m), height_m) for one in (data, nothing)
        )
        found = bordered.solve(grid, whole, [excess, level])
        each = (stiff * second_differences(height_m) ** 2)[0]
        each += usual.weight(height_m[0]) * (height_m[0] - usual.median_m) ** 2
        each = group_sum(grid.piece, each, 0) - found.gain + found.log_determinant
        each -= bordered.solve(grid, prior, [level]).log_determinant
        leaning = motion_noise.leaning(motion / motion_noise.WALKING_HEIGHT)
        leaning += motion_noise.leaning((usual.spread_m / _USUAL_SPREAD_M) ** 2)
        return group_sum(problem.tag, each, 0) + group_mean(tag, leaning, 0)

    steps = [(1.0, 1.0), *((1.0, factor) for factor in _FACTORS)]
    steps += [] if motion_given else [(factor, 1.0) for factor in _FACTORS]
    tried = np.array(steps)
    best = np.argmin([cost(*scaled(*step)) for step in tried], axis=0)
    motion = fit.motion.copy()
    motion[2], chosen = scaled(*tried[best[tag]].T)
    return replace(fit, motion=motion, height=chosen)


def level_border(grid: Grid, usual: UsualHeight, coefficients_m: Floats) -> Border:
    """Make a step in each piece's usual height an unknown. The last axis is height."""
    weight, column = usual.weight(coefficients_m[-1]), np.zeros(coefficients_m.T.shape)
    column[:, -1] = -weight
    right = group_sum(grid.piece, weight * (coefficients_m[-1] - usual.median_m), 0)
    return Border(column.ravel(), group_sum(grid.piece, weight, 0), right)
