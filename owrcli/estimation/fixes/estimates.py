"""Solve each epoch on its own: the least squares, then each named step in turn."""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common import algebra
from owrcli.common.arrays import Bools, Floats, Ints
from owrcli.estimation.fixes.block import Block, dense, like_sized, unknowns
from owrcli.estimation.fixes.checks import check_fixes
from owrcli.estimation.fixes.choice import Solution, solve_from, solve_quickly
from owrcli.estimation.fixes.constraints import hold_in_bounds, lift_off_plane
from owrcli.estimation.fixes.exclusion import misfit, needs_exclusion, solve_with_exclusion
from owrcli.estimation.fixes.least_squares import information, reduced_jacobian
from owrcli.estimation.fixes.precision import Precision
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.fixes.status import Doubts, is_placed, status_of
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
        """Return noise that is new in each measurement, with no bias."""
        anchors = len(sigma_m)
        return cls(sigma_m, bias_sigma_m=np.zeros(anchors), bias_modes_m=np.zeros((anchors, 0)))

    @property
    def common_sigma_m(self) -> float:
        """The sigma of the mean of all the anchors' biases."""
        own_m = np.linalg.norm(self.bias_sigma_m) / len(self.bias_sigma_m)
        return float(np.hypot(own_m, np.linalg.norm(self.bias_modes_m.mean(axis=0))))


@dataclass(frozen=True)
class Estimates:
    """Positions, in the coordinates of a `Space`. The last axis counts them."""

    position_m: Floats
    rival_m: Floats  # where else it may be, or NaN
    covariance_m2: Floats
    doubts: Doubts
    used: Ints  # how many measurements
    dof: Ints  # degrees of freedom, or -1 where nothing was solved
    residual_m: Floats  # the RMS over the measurements used
    dop: Floats  # the dilution of precision: horizontal and vertical
    at_bounds: Bools  # it was moved into the bounds

    @classmethod
    def unsolved(cls, sizes: Ints, axes: int) -> "Estimates":
        """Return epochs of so many measurements each, with no position yet."""
        count = len(sizes)
        return cls(
            position_m=np.full((3, count), np.nan),
            rival_m=np.full((3, count), np.nan),
            covariance_m2=np.full((axes, axes, count), np.nan),
            doubts=replace(Doubts.none(count), unsolved=np.ones(count, dtype=bool)),
            used=sizes.copy(),
            dof=np.full(count, -1),
            residual_m=np.full(count, np.nan),
            dop=np.full((2, count), np.nan),
            at_bounds=np.zeros(count, dtype=bool),
        )

    @property
    def status(self) -> Ints:
        """Each one's status, by the doubts found so far."""
        return status_of(self.doubts)

    @property
    def placed(self) -> Bools:
        """Marks those whose x and y can be used, by the doubts found so far."""
        return is_placed(self.status)


class Solver:
    """Solves each epoch of some synced measurements, as soon as it is made.

    `estimates` then has the fixes, and `left_out` marks the measurements that they do without.
    """

    def __init__(
        self, measured: Measurements, space: Space, noise: Noise, precision: Precision
    ) -> None:
        self._measured = measured
        self._space = space
        self._noise = noise
        self._precision = precision
        self._weight = 1 / (np.square(noise.sigma_m).take(measured.anchor) + measured.variance_m2)
        self.estimates = Estimates.unsolved(measured.sizes, space.axes)
        self.left_out = np.zeros(len(measured.anchor), dtype=bool)
        self._solve()

    @np.errstate(all="ignore")  # a wild stamp can overflow float32; the second pass replaces it
    def _solve(self) -> None:
        """Solve every epoch quickly, then the doubtful ones with care."""
        measured = self._measured
        space = self._space
        dof = measured.sizes - unknowns(measured.clock, space.axes)
        needs_care = dof >= 0
        for epochs in like_sized(measured.sizes, dof > 1):  # float32 settles nearly all of these
            block = dense(measured, epochs, space.anchors_m, self._weight, np.float32)
            solution, final = solve_quickly(block, space)
            needs_care[epochs] = ~final | needs_exclusion(solution)
            self._constrain_and_store(epochs, block, solution)
        for epochs in like_sized(measured.sizes, needs_care):
            block = dense(measured, epochs, space.anchors_m, self._weight)
            self._constrain_and_store(epochs, block, solve_with_exclusion(block, space))

    def solve_near(self, chosen: Bools, start_m: Floats, believed: Bools) -> None:
        """Solve the chosen epochs again from these starts, with only the measurements believed."""
        measured = self._measured
        space = self._space
        used = np.bincount(measured.epoch[believed], minlength=len(chosen))
        enough = used >= unknowns(measured.clock, space.axes)
        for epochs in like_sized(measured.sizes, chosen & enough):
            block = dense(measured, epochs, space.anchors_m, self._weight)
            kept = replace(block, weight=np.where(believed[block.row], block.weight, 0))
            self._constrain_and_store(epochs, block, solve_from(kept, start_m[:, epochs], space))
        # What is left of these epochs solves nothing, and all of it together is wrong.
        too_few = chosen & ~enough & ~self.estimates.doubts.unsolved
        self.estimates.doubts.too_few_believed[too_few] = True
        self.estimates.used[too_few] = used[too_few]
        rows = too_few[measured.epoch]
        self.left_out[rows] = ~believed[rows]

    def _constrain_and_store(self, epochs: Ints, block: Block, solution: Solution) -> None:
        """Move `solution` off the anchors' plane and into the bounds, in place, and check it.

        It then replaces whatever `estimates` and `left_out` held for these epochs.
        """
        space = self._space
        out = self.estimates
        if space.side:
            lift_off_plane(block, solution, space)
        if space.bounds_m is None:
            moved_by_bounds_m = np.zeros_like(solution.position_m)
        else:
            past_bounds_m = np.abs(space.bounded(solution.position_m) - solution.position_m)
            moved_by_bounds_m = np.where(solution.allowed, past_bounds_m, 0)
            out.at_bounds[epochs] = hold_in_bounds(block, solution, space)

        covariance_m2 = self._covariance_m2(replace(block, weight=solution.weight), solution)
        max_sigma_m = self._precision.at(solution.position_m, space)
        doubts = check_fixes(block, solution, covariance_m2, moved_by_bounds_m, max_sigma_m)
        out.doubts.overwrite(epochs, doubts)
        out.position_m[:, epochs] = space.nearest_allowed(solution.position_m)
        out.rival_m[:, epochs] = solution.rival_m
        out.covariance_m2[..., epochs] = covariance_m2
        out.dof[epochs] = solution.dof

        unweighted = replace(block, weight=(solution.weight > 0).astype(solution.weight.dtype))
        used = unweighted.used
        residual_m = solution.residual_m
        square_m2 = np.einsum("kn,kn->n", unweighted.weight * residual_m, residual_m)
        out.used[epochs] = used
        out.residual_m[epochs] = np.sqrt(square_m2 / used)
        out.dop[:, epochs] = dilution(information(solution.jacobian, unweighted))

        if self.left_out.any():  # an earlier solution of these epochs may have left some out
            self.left_out[block.row] = False
        self.left_out[block.row[block.weight != solution.weight]] = True

    def _covariance_m2(self, block: Block, solution: Solution) -> Floats:
        """Return N^-1, widened by a failed test's variance factor and by the anchors' biases.

        Biases b, one for each anchor, move a fix by m = N^-1 sum(w u b). Each independent part of
        them adds its m m' to the covariance.
        """
        failed = misfit(solution.chi2, solution.dof) > 1
        variance_factor = np.where(failed, solution.chi2 / np.maximum(solution.dof, 1), 1)
        covariance_m2: Floats = solution.covariance_m2 * variance_factor
        noise = self._noise
        if noise.bias_modes_m.size:
            anchor = self._measured.anchor[block.row]
            gradient = reduced_jacobian(solution.jacobian, block) * block.weight
            modes_m = noise.bias_modes_m.T.astype(gradient.dtype)
            pulls = np.einsum("ikn,mkn->imn", gradient, modes_m[:, anchor])
            if noise.bias_sigma_m.any():
                pulls = np.hstack([pulls, gradient * noise.bias_sigma_m[anchor]])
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
