"""Fit again the tags that range slowly and whose ranges have an excess, by expectation propagation.

A path that is measured seldom shows no spells, so each of its errors is a draw from the density of
`excess.py`. Each range is stood in for by a normal measurement, so that the same least squares
serves. Its weight w and its shift give its fitted distance the right mean and variance. With r the
range's residual and s the distance's variance when that range is left out, and g and c the slope
and curvature of -log p(r) for a noise that is s wider:

    w = c / (1 - c s),      shift = r - g (s + 1 / w)                                   (1)

(Minka, Expectation propagation for approximate Bayesian inference, 2001.) Under anchors near one
plane the mean excess looks like depth, so each piece's is solved together with its trajectory, and
so is its usual height.
"""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import Bools, Floats, group_mean, group_sum
from owrcli.estimation.error_model import USUAL_DELAY_M
from owrcli.estimation.fixes.least_squares import Linearisation
from owrcli.estimation.tracks import bordered, height_choice, sigmas
from owrcli.estimation.tracks import fit as em
from owrcli.estimation.tracks.blocked import LASTING_S
from owrcli.estimation.tracks.bordered import Border
from owrcli.estimation.tracks.errors import CLOSE_S, Errors, usual_steps_s
from owrcli.estimation.tracks.excess import Density, LeftOut, Shape, has_excess
from owrcli.estimation.tracks.fit import Fit
from owrcli.estimation.tracks.problem import Problem
from owrcli.measurements.model import Clock

# All the stand-ins change at once, which overshoots unless each goes this share of the way.
# It also leaves some weight to a range so far out in the tail that it has no curvature.
_DAMPING = 0.5
_ROUNDS = 14
# A range that nothing checks is all of its own fit; this keeps its variance finite when left out.
_MOST_LEVERAGE = 0.95


@dataclass(frozen=True)
class Refitted:
    """`problem` holds the stand-ins' values. `excess_m` is the mean, for each row of its paths."""

    problem: Problem
    fit: Fit
    excess_m: Floats


def allow_for_excess(problem: Problem, fit: Fit, taken_m: Floats, motion_given: bool) -> Refitted:
    """`taken_m` is the delay that each row of the paths has already lost."""

    def begun(chosen: Bools) -> "_Propagation":
        rows, coefficients = chosen[problem.path_tag], chosen[problem.tag[problem.grid.piece]]
        part = fit.part(coefficients, rows)
        return _Propagation(problem.of_tags(chosen), part, taken_m[rows], motion_given)

    shift_m, excess_m = np.zeros((2, len(taken_m)))
    chosen = group_sum(problem.tag[problem.piece], problem.found.clock != Clock.NONE, 0) == 0
    if chosen.any() and (chosen := chosen & (usual_steps_s(problem) > CLOSE_S)).any():
        chosen[chosen] = begun(chosen).shows_excess()
    if not chosen.any():
        return Refitted(problem, fit, excess_m)
    found, rows = begun(chosen), chosen[problem.path_tag]
    for _ in range(_ROUNDS):
        found.improve()
    shift_m[rows], excess_m[rows] = found.shift_m, found.mean_m
    fit = fit.with_part(found.fit, chosen[problem.tag[problem.grid.piece]], rows)
    return Refitted(problem.less(shift_m + excess_m), fit, excess_m)


class _Propagation:
    """The stand-ins' weights are kept in `fit`, as its errors."""

    def __init__(self, problem: Problem, fit: Fit, taken_m: Floats, motion_given: bool) -> None:
        self._problem, self._tag, self._motion_given = problem, problem.path_tag, motion_given
        self._piece = problem.piece[problem.paths.epoch]
        self._taken_m = np.abs(group_mean(self._piece, taken_m, 0))
        self._shape = Shape.guessed(group_mean(self._tag, em.variances_m2(problem, fit), 0))
        self._lasting_m2 = fit.errors.lasting_m2
        self.fit = height_choice.first_choice(problem, fit, motion_given)
        self.shift_m, self.mean_m = np.zeros(len(self._tag)), np.zeros(len(self._tag))

    def shows_excess(self) -> Bools:
        """Mark the tags for which it is worth going on."""
        independent = np.clip(usual_steps_s(self._problem) / LASTING_S, 0, 1)
        return has_excess(self._step(*self._linearised()), self._shape, independent[self._tag])

    def improve(self) -> None:
        at, excess = self._linearised()
        self.fit = height_choice.likelier_choice(
            self._problem, self.fit, at, excess, self._motion_given
        )
        left = self._step(at, excess)
        self._shape = self._shape.likelier(left)
        self._stand_in(left, self._shape.density(left))

    def _linearised(self) -> tuple[Linearisation, Border]:
        """The mean excess is what the skew tells, give or take a delay that the radios share."""
        problem, weight = self._problem, em.weights(self._problem, self.fit)
        at = em.linearised(problem.less(self.shift_m), self.fit)
        # A delay that was fitted to such ranges has taken that much of their excess already.
        expected_m = np.maximum(self._shape.excess_m[problem.tag] - self._taken_m, 0)
        pull = np.einsum("ikn,kn->ni", at.jacobian, problem.weighted(weight).weight)
        right = group_sum(self._piece, weight * at.residual_m.take(problem.paths.slot), 0)
        return at, Border(
            problem.basis.gather(pull).ravel(),
            group_sum(self._piece, weight, 0) + USUAL_DELAY_M**-2,
            right + expected_m / USUAL_DELAY_M**2,
        )

    def _step(self, at: Linearisation, excess: Border) -> LeftOut:
        """Move the trajectory, and return what each range would show if it were left out."""
        problem, fit, paths, grid = self._problem, self.fit, self._problem.paths, self._problem.grid
        normal, height = em.normal(problem, fit, at, em.SOFT_WALL_M), fit.height
        level = [height_choice.level_border(grid, height, fit.coefficients_m)] if height else []
        found = bordered.solve(grid, normal, [excess, *level])
        if height:
            height = replace(
                height, median_m=height.median_m + _DAMPING * found.shared_m[1][grid.piece]
            )
        self.fit = em.moved(problem, replace(fit, height=height), _DAMPING * found.step_m)
        self.mean_m = found.shared_m[0][self._piece]

        along = at.jacobian.reshape(len(at.jacobian), -1).take(paths.slot, axis=1)
        moved_m = (along * problem.basis.evaluate(found.step_m)[:, paths.epoch]).sum(axis=0)
        residual_m = at.residual_m.take(paths.slot) - moved_m - self.mean_m
        covariance_m2 = problem.basis.between_knots(sigmas.at_knots_m2(problem, normal.band))
        doubt_m2 = np.einsum("in,ijn,jn->n", along, covariance_m2[..., paths.epoch], along)
        kept = 1 - np.minimum(em.weights(problem, fit) * doubt_m2, _MOST_LEVERAGE)
        return LeftOut(
            self._tag, residual_m / kept + self.shift_m, doubt_m2 / kept + paths.variance_m2
        )

    def _stand_in(self, left: LeftOut, found: Density) -> None:
        """Go part of the way to equation 1, in the weights and the weighted shifts."""
        fit, clocks_m2 = self.fit, self._problem.paths.variance_m2
        doubt_m2, before = left.doubt_m2 - clocks_m2, 1 / em.variances_m2(self._problem, fit)
        weight = found.curvature / (1 - found.curvature * doubt_m2)
        pull = weight * left.residual_m - found.slope * (weight * doubt_m2 + 1)
        weight, pull, clear = (
            old + _DAMPING * (new - old)
            for old, new in (
                (before, weight),
                (before * self.shift_m, pull),
                (fit.clear, found.clear),
            )
        )
        # The excess is new each time, so only the noise can last.
        lasting_m2 = np.minimum(self._shape.noise_m[self._tag] ** 2, self._lasting_m2)
        white_m2 = 1 / weight - lasting_m2 - clocks_m2
        self.shift_m = pull / weight
        self.fit = replace(fit, clear=clear, errors=Errors(white_m2, lasting_m2, white_m2))
