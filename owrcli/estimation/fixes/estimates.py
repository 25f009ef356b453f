"""Solve each epoch on its own: the least squares, then each named step in turn."""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common import algebra
from owrcli.common.arrays import Bools, Floats, Ints
from owrcli.estimation.fixes.block import Block, dense, like_sized, unknowns
from owrcli.estimation.fixes.choice import Solution, solve_from, solve_quickly
from owrcli.estimation.fixes.constraints import hold_in_bounds, lift_off_plane
from owrcli.estimation.fixes.exclusion import misfit, needs_exclusion, solve_with_exclusion
from owrcli.estimation.fixes.least_squares import information, reduced_jacobian
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.fixes.status import Precision, Status, is_placed, judge
from owrcli.recording.measurements.model import Measurements

# A dilution beyond this is a singular geometry, and is left empty.
_MOST_DOP = 1e4


@dataclass(frozen=True)
class Noise:
    """Each anchor's errors, as standard deviations."""

    sigma_m: Floats  # of one measurement
    # What all an anchor's measurements may share only widens the positions' sigmas. Its covariance
    # is diag(bias_sigma^2) + modes modes'.
    bias_sigma_m: Floats
    bias_modes_m: Floats

    @classmethod
    def white(cls, sigma_m: Floats) -> "Noise":
        return cls(sigma_m, np.zeros(len(sigma_m)), np.zeros((len(sigma_m), 0)))


@dataclass(frozen=True)
class Estimates:
    """Positions, in the coordinates of a `Space`. The last axis counts them."""

    position_m: Floats
    rival_m: Floats  # where else it may be, or NaN
    covariance_m2: Floats
    status: Ints
    used: Ints
    dof: Ints
    residual_m: Floats
    dop: Floats  # horizontal and vertical
    at_bounds: Bools

    @classmethod
    def unsolved(cls, status: Ints, used: Ints, axes: int) -> "Estimates":
        def empty(*shape: int) -> Floats:
            return np.full((*shape, len(status)), np.nan)

        dof, at_bounds = np.full(len(status), -1), np.zeros(len(status), dtype=bool)
        return cls(
            empty(3), empty(3), empty(axes, axes), status, used, dof, empty(), empty(2), at_bounds
        )

    @property
    def ok(self) -> Bools:
        """Marks those whose x and y can be used."""
        return is_placed(self.status)


class Solver:
    """Solves epochs, which must all be synced, into `estimates` and `left_out`."""

    def __init__(
        self, measured: Measurements, space: Space, noise: Noise, precision: Precision
    ) -> None:
        self._measured, self._space = measured, space
        self._noise, self._precision = noise, precision
        self._weight = 1 / (np.square(noise.sigma_m).take(measured.anchor) + measured.variance_m2)
        status = np.full(len(measured.epochs), int(Status.INSUFFICIENT))
        self.estimates = Estimates.unsolved(status, measured.sizes.copy(), space.axes)
        self.left_out = np.zeros(len(measured.anchor), dtype=bool)
        self._solve()

    @np.errstate(all="ignore")  # a wild stamp can overflow float32; the second pass replaces it
    def _solve(self) -> None:
        """Solve every epoch quickly, then the doubtful ones with care."""
        measured, space = self._measured, self._space
        dof = measured.sizes - unknowns(measured.clock, space.axes)
        careful = dof >= 0
        for epochs in like_sized(measured.sizes, dof > 1):  # float32 settles nearly all of these
            block = dense(measured, epochs, space.anchors_m, self._weight, np.float32)
            solution, final = solve_quickly(block, space)
            careful[epochs] = ~final | needs_exclusion(solution)
            self._keep(epochs, block, solution)
        for epochs in like_sized(measured.sizes, careful):
            block = dense(measured, epochs, space.anchors_m, self._weight)
            self._keep(epochs, block, solve_with_exclusion(block, space))

    def solve_near(self, chosen: Bools, start_m: Floats, believed: Bools) -> None:
        """Solve the chosen epochs again from these starts, with only the measurements believed."""
        measured, space = self._measured, self._space
        used = np.bincount(measured.epoch[believed], minlength=len(chosen))
        enough = used >= unknowns(measured.clock, space.axes)
        for epochs in like_sized(measured.sizes, chosen & enough):
            block = dense(measured, epochs, space.anchors_m, self._weight)
            kept = replace(block, weight=block.weight * believed[block.row])
            self._keep(epochs, block, solve_from(kept, start_m[:, epochs], space))
        # What is left of these epochs solves nothing, and all of it together is wrong.
        too_few = chosen & ~enough & (self.estimates.dof >= 0)
        self.estimates.status[too_few] = Status.INCONSISTENT
        self.estimates.used[too_few] = used[too_few]
        self.left_out[too_few[measured.epoch]] = ~believed[too_few[measured.epoch]]

    def _keep(self, epochs: Ints, block: Block, solution: Solution) -> None:
        """Apply the priors to these solutions, judge them, and write them into `estimates`."""
        space, out = self._space, self.estimates
        if space.side:
            solution = lift_off_plane(block, solution, space)
        held_m = np.abs(space.bounded(solution.position_m) - solution.position_m)
        if space.bounds_m is not None:
            out.at_bounds[epochs] = hold_in_bounds(block, solution, space)
        kept = replace(block, weight=solution.weight)
        out.covariance_m2[..., epochs] = covariance_m2 = self._covariance_m2(kept, solution)
        max_sigma_m = self._precision.at(solution.position_m, space)
        out.status[epochs] = judge(
            block, solution, covariance_m2, held_m * solution.allowed, max_sigma_m
        )
        out.position_m[:, epochs] = space.nearest_allowed(solution.position_m)
        out.rival_m[:, epochs] = solution.rival_m
        out.dof[epochs] = solution.dof
        used = replace(block, weight=(solution.weight > 0).astype(solution.weight.dtype))
        out.used[epochs] = count = used.used
        square_m2 = np.einsum("kn,kn->n", used.weight * solution.residual_m, solution.residual_m)
        out.residual_m[epochs] = np.sqrt(square_m2 / count)
        out.dop[:, epochs] = dilution(information(solution.jacobian, used))
        dropped = block.weight != solution.weight
        if self.left_out.any():
            self.left_out[block.row] = False
        self.left_out[block.row[dropped]] = True

    def _covariance_m2(self, block: Block, solution: Solution) -> Floats:
        """Widen N^-1 by a failed test's variance factor, and by each bias's variance."""
        failed = misfit(solution.chi2, solution.dof) > 1
        factor = np.where(failed, solution.chi2 / np.maximum(solution.dof, 1), 1)
        covariance_m2: Floats = solution.covariance_m2 * factor
        sigma_m, modes_m = self._noise.bias_sigma_m, self._noise.bias_modes_m
        if modes_m.size:
            anchor = self._measured.anchor[block.row]
            gradient = reduced_jacobian(solution.jacobian, block) * block.weight
            pulls = np.einsum("ikn,mkn->imn", gradient, modes_m.T.astype(gradient.dtype)[:, anchor])
            if sigma_m.any():
                pulls = np.hstack([pulls, gradient * sigma_m[anchor]])
            moves_m = np.einsum("ijn,jkn->ikn", solution.covariance_m2, pulls)
            covariance_m2 += algebra.gram(moves_m, moves_m)
        return covariance_m2


def dilution(unweighted: Floats) -> Floats:
    """Return the horizontal and vertical dilution of precision, from unit weights' information."""
    variance = algebra.diagonal(algebra.inverse(unweighted))
    dop: Floats = np.sqrt(np.abs([variance[:2].sum(axis=0), variance[2:].sum(axis=0)]))
    dop[dop > _MOST_DOP] = np.nan
    return dop


def plain_fixes_m(measured: Measurements, space: Space, noise_m: float) -> Floats:
    """Return a row of x, y and z for each epoch, in the survey's coordinates, however poor."""
    noise = Noise.white(np.full(len(space.anchors_m), noise_m))
    solver = Solver(measured.synced(), space, noise, Precision())
    return np.asarray(solver.estimates.position_m.T + space.origin_m)
