"""Solve some epochs under one assumption, so that it can be compared with another.

This is done before the noise is known. With k degrees of freedom, residuals r and the usual error
s, the noise is integrated out under a prior worth v observations, which leaves Student's

    cost = (k + v) log(1 + sum(r^2) / (v s^2))

So an assumption wins by the ratio of the residuals, and little by fitting better than is usual.
"""

from dataclasses import dataclass

import numpy as np

from owrcli.common import algebra
from owrcli.common.arrays import Bools, Floats, Ints, changes
from owrcli.estimation.error_model import USUAL_ERROR_M
from owrcli.estimation.fixes.block import Block, dense, like_sized, put, unknowns
from owrcli.estimation.fixes.choice import solve
from owrcli.estimation.fixes.exclusion import LEAST_REDUNDANCY
from owrcli.estimation.fixes.least_squares import distances_m, leverage, linearise
from owrcli.estimation.fixes.space import Space
from owrcli.recording.measurements.model import Clock, Epochs, Measurements

_PRIOR_DOF = 2  # v
# Epochs that are closer in time than this say the same, so only one of them need be tried.
_PROBE_S = 0.5


@dataclass(frozen=True)
class Trial:
    """Each epoch's fix from all its measurements. One that has none has NaN, and costs nothing."""

    position_m: Floats
    dof: Ints
    cost: Floats
    lenient_cost: Floats  # if its worst measurement is taken to be wrong
    # What all its measurements are long by: its clock term, or else as one more unknown would be.
    common_m: Floats
    common_information: Floats  # of that unknown, for errors of 1 m

    @classmethod
    def unsolved(cls, count: int) -> "Trial":
        zeros = (np.zeros(count) for _ in range(4))
        return cls(np.full((3, count), np.nan), np.full(count, -1), *zeros)


def probes(epochs: Epochs, first: Bools) -> Ints:
    """Return enough epochs to speak for all. They are sorted, and `first` begins each series."""
    return np.flatnonzero(first | changes(np.floor(epochs.time_s / _PROBE_S)))


@np.errstate(all="ignore")  # a fix may run off
def trial(measured: Measurements, space: Space) -> Trial:
    """Solve each epoch of some synced measurements, on the space's side of the anchors' plane."""
    result = Trial.unsolved(len(measured.epochs))
    weight = 1 / (USUAL_ERROR_M**2 + measured.variance_m2)
    is_solvable = measured.sizes >= unknowns(measured.clock, space.axes)
    for epochs in like_sized(measured.sizes, is_solvable):
        put(result, epochs, _trial_of(dense(measured, epochs, space.anchors_m, weight), space))
    return result


def _trial_of(block: Block, space: Space) -> Trial:
    solution = solve(block, space)
    position_m = space.folded(solution.position_m)
    at = linearise(block, position_m, space.axes)
    covariance_m2 = algebra.inverse(at.information)
    redundancy = 1 - leverage(at.jacobian, covariance_m2, block)
    worst_chi2 = np.max(block.weight * at.residual_m**2 / (redundancy + LEAST_REDUNDANCY), axis=0)

    # An error that all measurements share is partly absorbed by a step of the fix.
    pull = np.einsum("ikn,kn->in", at.jacobian, block.weight)
    information = block.weight.sum(axis=0) - algebra.quadratic(covariance_m2, pull)
    step_m = np.einsum("ijn,jn->in", covariance_m2, at.gradient)
    left_m = at.residual_m - np.einsum("ikn,in->kn", at.jacobian, step_m)
    further_m = np.einsum("kn,kn->n", block.weight, left_m) / information
    clock_term_m = np.mean(
        block.value_m - distances_m(block, position_m)[1] - at.residual_m, axis=0
    )
    has_clock = block.clock == Clock.FREE
    return Trial(
        position_m=position_m,
        dof=solution.dof,
        cost=_cost(at.chi2, solution.dof),
        lenient_cost=_cost(np.maximum(at.chi2 - worst_chi2, 0), solution.dof),
        common_m=np.nan_to_num(np.where(has_clock, clock_term_m, further_m)),
        common_information=np.nan_to_num(np.where(has_clock, 0, information * USUAL_ERROR_M**2)),
    )


def _cost(chi2: Floats, dof: Ints) -> Floats:
    return np.asarray(np.nan_to_num((dof + _PRIOR_DOF) * np.log1p(chi2 / _PRIOR_DOF), posinf=0))
