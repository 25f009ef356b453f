"""Fit some tags' trajectories, and read positions with their statuses off them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from owrcli.common import allowed
from owrcli.common.arrays import Bools, Floats, Ints, changes, order_by, take
from owrcli.estimation.error_model import LEAST_NOISE_M
from owrcli.estimation.fixes.block import pick
from owrcli.estimation.fixes.choice import MAX_VIOLATION, SAME_PLACE_M
from owrcli.estimation.fixes.estimates import Estimates
from owrcli.estimation.fixes.neighbours import find_gaps, shared_tags
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.fixes.status import Precision, Status, status_of
from owrcli.estimation.site.model import Site
from owrcli.estimation.splines import motion_noise
from owrcli.estimation.tracks import fit as em
from owrcli.estimation.tracks import sigmas
from owrcli.estimation.tracks.errors import TrackErrors
from owrcli.estimation.tracks.fit import TrackFit
from owrcli.estimation.tracks.problem import Problem
from owrcli.estimation.tracks.search import search
from owrcli.estimation.tracks.start import erratic_tags, start_of
from owrcli.recording.clocks.noise import USUAL_NOISE_M
from owrcli.recording.measurements.model import Clock, Epochs, Measurements


@dataclass(frozen=True)
class TrackOptions:
    """Overrides for the acceleration noise (m/s^1.5) and the longest gap (s).

    `rate_hz` is the rate of the rows for a tag that does not blink.
    """

    motion: float | None = None
    max_gap_s: float | None = None
    rate_hz: float = 10.0

    def __post_init__(self) -> None:
        allowed.MOTION.check_optional("motion", self.motion)
        allowed.UPPER_LIMIT.check_optional("max_gap", self.max_gap_s)
        allowed.RATE_HZ.check("rate", self.rate_hz)


@dataclass(frozen=True)
class TrackPoints:
    """Trajectories at some epochs, which the last axis counts. NaN where none covers one."""

    covered: Bools
    position_m: Floats
    velocity_m_s: Floats
    covariance_m2: Floats
    status: Ints
    at_bounds: Bools


@dataclass(frozen=True)
class Trajectories:
    """The last two have a row for each of the measurements that were given."""

    problem: Problem
    free_m: Floats  # the coefficients
    held_m: Floats  # and those within the bounds
    covariance_m2: Floats
    rival_m: Floats  # how far from each coefficient another explanation may be, by axis
    precision: Precision
    blocked: Bools
    residual_m: Floats

    def at(self, epochs: Epochs) -> TrackPoints:
        problem, space = self.problem, self.problem.space
        piece = problem.piece_at(epochs)
        covered = piece >= 0
        basis = problem.grid.at(piece[covered], epochs.time_s[covered])
        free_m, held_m = (problem.position_m(c, basis) for c in (self.free_m, self.held_m))
        covariance_m2 = basis.between_knots(self.covariance_m2)
        velocity_m_s = np.zeros(free_m.shape)
        velocity_m_s[: space.axes] = basis.rate(self.held_m)
        apart_m = np.abs(free_m - space.bounded(free_m))
        outside = space.violation(free_m, covariance_m2) > MAX_VIOLATION
        apart_m[:, outside] = 0
        apart_m[: space.axes] = np.maximum(apart_m[: space.axes], self.rival_m[:, basis.cell + 1])
        max_sigma_m = self.precision.at(free_m, space)
        status = status_of(covariance_m2, apart_m, max_sigma_m, {Status.OUTSIDE: outside})

        def spread(values: Floats | Ints | Bools, empty: float) -> Any:
            found = np.full((*values.shape[:-1], len(covered)), empty, values.dtype)
            found[..., covered] = values
            return found

        return TrackPoints(
            covered,
            position_m=spread(space.nearest_allowed(held_m), np.nan),
            velocity_m_s=spread(velocity_m_s, np.nan),
            covariance_m2=spread(covariance_m2, np.nan),
            status=spread(status, Status.INSUFFICIENT),
            at_bounds=spread((free_m != space.bounded(free_m)).any(axis=0), False),
        )


def fit_trajectories(
    measured: Measurements,
    fixes: Estimates,
    left_out: Bools,
    space: Space,
    site: Site,
    options: TrackOptions,
) -> Trajectories | None:
    """Fit the synced measurements `measured`, starting from their own `fixes`.

    Returns None if there is nothing to follow.
    """
    order = order_by(measured.epochs.tag, measured.epochs.time_s)
    fixed, fixes = take(measured.epochs, order), pick(fixes, order)
    round_s, measured = measured.epochs.time_s[measured.epoch], measured.as_made()
    order = order_by(measured.epochs.tag, measured.epochs.time_s)
    # A free clock term explains one measurement entirely.
    telling = measured.sizes > (measured.clock == Clock.FREE)
    shared = shared_tags(fixed, np.where(fixes.ok, fixes.position_m, np.nan))
    telling &= ~np.isin(measured.epochs.tag, [*erratic_tags(fixed, fixes), *shared])
    chosen = order[telling[order]]
    if len(chosen) == 0:
        return None
    own = measured.select(chosen)
    rows = measured.rows_of(chosen)
    first = find_gaps(own.epochs.tag, round_s[rows][changes(own.epoch)], options.max_gap_s)
    problem = Problem(own, first, space)
    rows, site_m2 = rows[problem.paths.row], site.noise.sigma_m**2

    start = start_of(problem, fixed, fixes, site.troubled)
    # On a troubled site, blocked paths have inflated the fixes' idea of the noise.
    white_m2 = np.minimum(site_m2, USUAL_NOISE_M**2) if site.troubled else site_m2
    errors = TrackErrors(white_m2[problem.paths.anchor], np.zeros(len(rows)))
    motion = motion_noise.walking(problem.grid, space.axes)
    fit = TrackFit(start.likelier_m, motion, 1.0 * ~left_out[rows], errors, cost=0.0 * rows)
    problem.searching = site.troubled or bool(start.apart_m.max() > SAME_PLACE_M)
    if problem.searching:
        fit, rival_m = search(problem, fit, white_m2)
    else:
        fit, rival_m = em.converged(problem, fit), start.open_m
    fit = em.refine(problem, fit, white_m2, options.motion)
    covariance_m2 = sigmas.covariance_m2(problem, fit, site.noise)
    held = fit if space.bounds_m is None else _held_in_bounds(problem, fit, covariance_m2)

    blocked = np.zeros(len(left_out), bool)
    residual_m = np.zeros(len(left_out))
    blocked[rows], residual_m[rows] = fit.clear < 0.5, em.residuals_m(problem, held)
    return Trajectories(
        problem=problem,
        free_m=fit.coefficients_m,
        held_m=held.coefficients_m,
        covariance_m2=covariance_m2,
        rival_m=np.maximum(rival_m, start.open_m),
        precision=site.precision,
        blocked=blocked,
        residual_m=residual_m,
    )


def _held_in_bounds(problem: Problem, fit: TrackFit, covariance_m2: Floats) -> TrackFit:
    """Solve again under the constraint, wherever the track is only a few sigmas past it."""
    position_m = problem.position_m(fit.coefficients_m)
    violation = problem.space.violation(position_m, problem.basis.between_knots(covariance_m2))
    wall_m = np.where(violation <= MAX_VIOLATION, LEAST_NOISE_M, em.SOFT_WALL_M)
    for _ in range(problem.space.axes):  # each step may meet another wall
        fit = em.step(problem, fit, em.linearised(problem, fit), wall_m)
    return fit
