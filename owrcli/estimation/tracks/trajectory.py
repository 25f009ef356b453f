"""Fit some tags' trajectories, and read positions with their doubts off them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from owrcli.common import allowed
from owrcli.common.arrays import Bools, Floats, Ints, changes, order_by, take
from owrcli.estimation.fixes.block import pick
from owrcli.estimation.fixes.checks import check_sigmas
from owrcli.estimation.fixes.choice import MAX_VIOLATION, SAME_PLACE_M
from owrcli.estimation.fixes.estimates import Estimates
from owrcli.estimation.fixes.neighbours import find_gaps, shared_tags
from owrcli.estimation.fixes.precision import Precision
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.fixes.status import Doubts, status_of
from owrcli.estimation.site.model import Site
from owrcli.estimation.splines import motion_noise
from owrcli.estimation.tracks import fit as em
from owrcli.estimation.tracks import sigmas
from owrcli.estimation.tracks.errors import TrackErrors
from owrcli.estimation.tracks.fit import TrackFit
from owrcli.estimation.tracks.problem import Problem
from owrcli.estimation.tracks.search import search
from owrcli.estimation.tracks.start import Start, erratic_tags, start_of, wild_measurements
from owrcli.recording.clocks.noise import USUAL_NOISE_M
from owrcli.recording.measurements.model import Clock, Epochs, Measurements

# The sigma with which a track is held at the bounds: so small that it stays within them.
_HARD_WALL_M = 0.002
# A yaw with a larger sigma is not known: its 95% bounds span a third of the circle.
_MOST_YAW_SIGMA_RAD = np.radians(30)
# No fit shows by how much a body's nose is off the way that its wheels go, or off its tags' line.
_UNSEEN_YAW_RAD = np.radians(2)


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
    doubts: Doubts
    at_bounds: Bools
    heading_rad: Floats | None = None  # of a body: a row for its yaw, and one for that yaw's sigma

    @property
    def status(self) -> Ints:
        """Each one's status, by the track's own doubts."""
        return status_of(self.doubts)


@dataclass(frozen=True)
class Trajectories:
    """The fitted splines of some tags."""

    problem: Problem
    fit: TrackFit
    held_m: Floats  # its coefficients, once they are within the bounds
    covariance_m2: Floats  # at the knots
    rival_m: Floats  # how far from each coefficient another explanation may be, by axis
    precision: Precision
    rows: Ints  # of each row of the paths, among the measurements that were given
    # An entry for each of the measurements that were given, in their order.
    blocked: Bools
    residual_m: Floats

    @classmethod
    def of(
        cls, problem: Problem, fit: TrackFit, rival_m: Floats, site: Site, rows: Ints, given: int
    ) -> "Trajectories":
        """Finish a fit, which used these `rows` of so many `given` measurements."""
        covariance_m2 = sigmas.covariance_m2(problem, fit, site.noise)
        has_bounds = problem.space.bounds_m is not None
        held = _held_in_bounds(problem, fit, covariance_m2) if has_bounds else fit
        blocked = np.zeros(given, dtype=bool)
        blocked[rows] = fit.clear < 0.5
        residual_m = np.zeros(given)
        residual_m[rows] = em.residuals_m(problem, held)
        return cls(
            problem=problem,
            fit=fit,
            held_m=held.coefficients_m,
            covariance_m2=covariance_m2,
            rival_m=rival_m,
            precision=site.precision,
            rows=rows,
            blocked=blocked,
            residual_m=residual_m,
        )

    def at(self, epochs: Epochs) -> TrackPoints:
        """Return each epoch's tag as it was at that time."""
        problem = self.problem
        space = problem.space
        piece = problem.piece_at(epochs)
        covered = piece >= 0
        basis = problem.grid.at(piece[covered], epochs.time_s[covered])
        free_m = problem.position_m(self.fit.coefficients_m, basis)
        held_m = problem.position_m(self.held_m, basis)
        covariance_m2 = basis.between_knots(self.covariance_m2)
        velocity_m_s = np.zeros(free_m.shape)
        velocity_m_s[: space.axes] = basis.rate(self.held_m[: space.axes])
        heading_rad = None
        if problem.arms is not None:
            heading_rad = _heading_rad(basis.evaluate(self.held_m[-1]), covariance_m2[-1, -1])
            shift_m, covariance_m2 = _without_yaw(covariance_m2)
            free_m[:2] += shift_m
            held_m[:2] += shift_m

        # Where the bounds hold the track, the place that it would have taken is a rival.
        outside = space.violation(free_m, covariance_m2) > MAX_VIOLATION
        apart_m = np.where(outside, 0, np.abs(free_m - space.bounded(free_m)))
        apart_m[: space.axes] = np.maximum(apart_m[: space.axes], self.rival_m[:, basis.cell + 1])
        check = check_sigmas(covariance_m2, apart_m, self.precision.at(free_m, space))

        def spread(values: Floats | Bools, elsewhere: float) -> Any:
            """Return the covered epochs' values among those of all the epochs."""
            found = np.full((*values.shape[:-1], len(covered)), elsewhere, values.dtype)
            found[..., covered] = values
            return found

        return TrackPoints(
            covered=covered,
            position_m=spread(space.nearest_allowed(held_m), np.nan),
            velocity_m_s=spread(velocity_m_s, np.nan),
            covariance_m2=spread(covariance_m2, np.nan),
            doubts=replace(
                Doubts.none(len(covered)),
                unsolved=~covered,
                second_place=spread(check.second_place, False),
                outside=spread(outside, False),
                wide_sigma=spread(check.wide_sigma, False),
                unsure_height=spread(check.unsure_height, False),
            ),
            at_bounds=spread((free_m != space.bounded(free_m)).any(axis=0), False),
            heading_rad=None if heading_rad is None else spread(heading_rad, np.nan),
        )


def _heading_rad(yaw_rad: Floats, variance_rad2: Floats) -> Floats:
    """Return the yaw, from -pi to pi, and its sigma. Both are NaN where it is not known."""
    sigma_rad = np.sqrt(variance_rad2 + _UNSEEN_YAW_RAD**2)
    heading_rad = np.stack([np.angle(np.exp(1j * yaw_rad)), sigma_rad])
    return np.where(sigma_rad <= _MOST_YAW_SIGMA_RAD, heading_rad, np.nan)


def _without_yaw(covariance_m2: Floats) -> tuple[Floats, Floats]:
    """Return a shift of a body's origin on the floor, and the position's part of its covariance.

    A radian of yaw swings the origin by some k round the radios. Where the yaw is not known, it may
    be anywhere on that circle. It is then put at the centre, with |k|^2 / 2 on each axis.
    """
    position_m2 = covariance_m2[:-1, :-1]
    yaw_rad2 = covariance_m2[-1, -1]
    swing_m = np.where(yaw_rad2 > _MOST_YAW_SIGMA_RAD**2, covariance_m2[:-1, -1] / yaw_rad2, 0)
    position_m2 = position_m2 - swing_m[:, None] * swing_m * yaw_rad2
    position_m2[[0, 1], [0, 1]] += np.sum(swing_m[:2] ** 2, axis=0) / 2
    return np.stack([-swing_m[1], swing_m[0]]), position_m2


def fit_trajectories(
    measured: Measurements,
    fixes: Estimates,
    left_out: Bools,
    space: Space,
    site: Site,
    options: TrackOptions,
    on_a_body: bool = False,
) -> Trajectories | None:
    """Fit the synced measurements `measured`, starting from their own `fixes`.

    `left_out` marks the measurements that the fixes did without. Tags that leap about get no track,
    unless they are known to ride `on_a_body`. Returns None if there is nothing to follow.
    """
    order = order_by(measured.epochs.tag, measured.epochs.time_s)
    fix_epochs = take(measured.epochs, order)
    fixes = pick(fixes, order)
    # A track uses each range of a slow round at its own time, but finds gaps by the rounds' times.
    round_s = measured.epochs.time_s[measured.epoch]
    measured = measured.at_own_times()
    chosen = _trackable_epochs(measured, fix_epochs, fixes, on_a_body)
    if len(chosen) == 0:
        return None
    own = measured.select(chosen)
    rows = measured.rows_of(chosen)
    first = find_gaps(own.epochs.tag, round_s[rows][changes(own.epoch)], options.max_gap_s)
    problem = Problem(own, first, space)
    rows = rows[problem.paths.row]  # in the paths' order

    start = start_of(problem, fix_epochs, fixes, site.troubled)
    white_m2 = white_noise_m2(site)
    fit = _first_fit(problem, start, left_out[rows], white_m2)
    has_two_ways = bool(start.apart_m.max() > SAME_PLACE_M)
    problem.searching = site.troubled or has_two_ways
    if problem.searching:
        fit, rival_m = search(problem, fit, white_m2)
        rival_m = np.maximum(rival_m, start.open_m)
    else:
        fit = em.converge(problem, fit)
        rival_m = start.open_m
    fit = em.refine(problem, fit, white_m2, options.motion)
    return Trajectories.of(problem, fit, rival_m, site, rows, len(left_out))


def white_noise_m2(site: Site) -> Floats:
    """Return each anchor's variance, from which a track's own estimate of it starts."""
    if site.troubled:  # blocked paths have inflated the fixes' idea of the noise
        return np.minimum(site.noise.sigma_m, USUAL_NOISE_M) ** 2
    return site.noise.sigma_m**2


def _trackable_epochs(
    measured: Measurements, fix_epochs: Epochs, fixes: Estimates, on_a_body: bool
) -> Ints:
    """Return the epochs that say something of a trajectory, in order of tag and time."""
    # A free clock term explains one measurement entirely.
    telling = measured.sizes >= np.where(measured.clock == Clock.FREE, 2, 1)
    shared = shared_tags(fix_epochs, np.where(fixes.placed, fixes.position_m, np.nan))
    erratic = () if on_a_body else erratic_tags(fix_epochs, fixes)
    has_no_track = np.isin(measured.epochs.tag, [*erratic, *shared])
    order = order_by(measured.epochs.tag, measured.epochs.time_s)
    return order[(telling & ~has_no_track)[order]]


def _first_fit(problem: Problem, start: Start, left_out: Bools, white_m2: Floats) -> TrackFit:
    """Return a walker at the start, whose paths are clear unless left out by a fix or wild."""
    rows = len(left_out)
    is_wrong = left_out | wild_measurements(problem, start, left_out)
    return TrackFit(
        coefficients_m=start.coefficients_m,
        motion=motion_noise.walking(problem.grid, problem.space.axes),
        clear=(~is_wrong).astype(float),
        errors=TrackErrors(white_m2[problem.paths.anchor], lasting_m2=np.zeros(rows)),
        cost=np.zeros(rows),
    )


def _held_in_bounds(problem: Problem, fit: TrackFit, covariance_m2: Floats) -> TrackFit:
    """Solve again under the constraint, wherever the track is only a few sigmas past it."""
    position_m = problem.position_m(fit.coefficients_m)
    axes = problem.space.axes
    at_epochs_m2 = problem.basis.between_knots(covariance_m2[:axes, :axes])
    violation = problem.space.violation(position_m, at_epochs_m2)
    wall_m = np.where(violation <= MAX_VIOLATION, _HARD_WALL_M, em.SOFT_WALL_M)
    for _ in range(axes):  # each step may meet another wall
        fit = em.step(problem, fit, em.linearisation(problem, fit), wall_m)
    return fit
