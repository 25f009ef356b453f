"""The fixes of a timeline's sample, and the residuals that they leave."""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common import algebra
from owrcli.common.arrays import Floats, Ints, concatenate, take
from owrcli.estimation.error_model import ANY_SIZE_M
from owrcli.estimation.fixes.estimates import Noise, Solver
from owrcli.estimation.fixes.exclusion import LEAST_REDUNDANCY
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.ranges import range_jacobian, range_m
from owrcli.estimation.site.model import Site
from owrcli.recording.measurements.model import Clock, Measurements, join


@dataclass(frozen=True)
class SampleRows:
    """One row for each measurement that the rest of its epoch can check, in order of time."""

    epoch: Ints
    anchor: Ints
    time_s: Floats
    away: Floats  # the unit vector from the tag to the anchor, in a row
    slope: Floats  # the derivatives by its fix's free coordinates and its clock term, in a row
    residual_m: Floats
    redundancy: Floats

    @property
    def error_m(self) -> Floats:
        """The standardised residuals, which scatter as the measurements' own errors do."""
        return np.asarray(self.residual_m / np.sqrt(self.redundancy))

    def reweighted(self, weight: Floats) -> "SampleRows":
        """Return the rows that can be checked after each fix takes one step under these weights."""
        epoch = np.unique(self.epoch, return_inverse=True)[1]
        slope = self.slope.T
        information = np.array(
            [[np.bincount(epoch, weight * one * other) for one in slope] for other in slope]
        )
        prior = np.eye(len(slope))[:, :, None] / ANY_SIZE_M**2  # a range has no clock term
        covariance_m2 = algebra.inverse(information + prior)
        gradient = np.array([np.bincount(epoch, weight * one * self.residual_m) for one in slope])
        step_m = np.einsum("ijn,jn->in", covariance_m2, gradient)
        rows = replace(
            self,
            residual_m=self.residual_m - np.einsum("in,in->n", slope, step_m[:, epoch]),
            redundancy=1 - weight * algebra.quadratic(covariance_m2[..., epoch], slope),
        )
        return take(rows, rows.redundancy > LEAST_REDUNDANCY)


@dataclass(frozen=True)
class SampleFixes:
    """Corrected epochs, a row of x, y and z for each (NaN if it has no fix), and the residuals."""

    measured: Measurements
    place_m: Floats
    rows: SampleRows

    @classmethod
    def of(cls, parts: list[tuple[Measurements, Site]]) -> "SampleFixes":
        """Solve some epochs under each site. Their statuses are ignored, since faults set those."""
        solved = [
            _solve(part.measured, part.space, site)
            for measured, site in parts
            for part in site.parts(measured)
        ]
        before = np.cumsum([0, *(len(one.place_m) for one in solved)])
        renumbered = [
            replace(one.rows, epoch=one.rows.epoch + count)
            for one, count in zip(solved, before, strict=False)
        ]
        rows = concatenate(renumbered)
        return cls(
            measured=join([one.measured for one in solved]),
            place_m=np.vstack([one.place_m for one in solved]),
            rows=take(rows, np.argsort(rows.time_s, kind="stable")),
        )


@np.errstate(all="ignore")  # epochs with no fix are NaN throughout
def _solve(measured: Measurements, space: Space, site: Site) -> SampleFixes:
    solver = Solver(measured, space, Noise.white(site.noise.sigma_m), site.precision)
    position_m = solver.estimates.position_m
    position_m[:, solver.estimates.doubts.outside] = np.nan
    away_m = space.anchors_m.T[:, measured.anchor] - position_m[:, measured.epoch]
    distance_m = range_m(away_m)
    away = range_jacobian(away_m, distance_m)
    weight = 1 / (site.noise.sigma_m[measured.anchor] ** 2 + measured.variance_m2)
    weight[solver.left_out] = 0
    misfit_m = measured.value_m - distance_m
    has_clock = (measured.clock == Clock.FREE)[measured.epoch]
    rows = SampleRows(
        epoch=measured.epoch,
        anchor=measured.anchor,
        time_s=measured.epochs.time_s[measured.epoch],
        away=away.T,
        slope=np.column_stack([*-away[: space.axes], has_clock]),
        residual_m=misfit_m - measured.clock_terms_m(misfit_m, weight)[measured.epoch],
        redundancy=np.ones(len(weight)),
    )
    is_solved = np.isfinite(rows.residual_m)
    rows = take(rows, is_solved).reweighted(weight[is_solved])
    return SampleFixes(measured, position_m.T + space.origin_m, rows)
