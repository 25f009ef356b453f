"""The steps of a track's fit, each on a planted case: blocked paths, errors, walls and starts."""

from dataclasses import replace

import numpy as np
import pytest

from owrcli.estimation.fixes.estimates import Estimates, Noise
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.fixes.status import Doubts
from owrcli.estimation.splines import motion_noise
from owrcli.estimation.track import _better_alone
from owrcli.estimation.tracks import blocked, errors, search, sigmas, start
from owrcli.estimation.tracks import fit as em
from owrcli.estimation.tracks.jitter import steadiness
from owrcli.estimation.tracks.problem import Problem
from owrcli.estimation.tracks.trajectory import TrackPoints
from owrcli.recording.measurements.model import Clock
from tests.estimation.test_solvers import SITE, TAG, exact_arrivals

NOISE_M = np.random.default_rng(0).normal(0, 0.03, (100, 8))


def still_tag(late_m=0.0, place_m=TAG, step_s=0.1, space=None):
    """Return ten seconds of blinks, and the true track with every path taken for clear."""
    measured = exact_arrivals(np.tile(place_m, (100, 1)), NOISE_M + late_m)
    epochs = replace(measured.epochs, time_s=step_s * np.arange(100))
    problem = Problem(replace(measured, epochs=epochs), np.arange(100) == 0, space or Space(SITE))
    each = np.ones(800)
    fit = em.TrackFit(
        coefficients_m=np.outer(place_m, np.ones(problem.grid.size)),
        motion=motion_noise.walking(problem.grid, 3),
        clear=each,
        errors=errors.TrackErrors(0.03**2 * each, 0 * each),
        cost=0 * each,
    )
    return problem, fit


def chances_clear(residual_m, lasting_m=0.0):
    each = np.ones(len(residual_m))
    first = np.arange(len(each)) == 0
    residuals = blocked.PathResiduals(
        first, 0.1 * each, residual_m, 0.03**2 * each, lasting_m**2 * each, 0 * each
    )
    return blocked.clear_probability(residuals)


def test_a_lone_reflection_does_not_begin_a_spell():
    residual_m = NOISE_M[:, 0].copy()
    residual_m[[50, 52]] += 0.4
    residual_m[51] = 0.06
    clear, _ = chances_clear(residual_m)
    assert clear[51] > 0.9 and clear[[50, 52]].max() < 0.01


def test_a_steady_spell_is_likelier_than_one_that_leaps_about():
    late_m = np.tile([0.5, 1.5], 50)
    steady, leaping = (chances_clear(values_m)[1].sum() for values_m in (np.sort(late_m), late_m))
    assert steady < leaping - 100


def test_an_error_that_lasts_is_paid_for_once_and_not_at_every_measurement():
    cost = chances_clear(NOISE_M[:, 0] - 0.2, lasting_m=0.2)[1]
    assert cost[0] > -1 and cost[1:].mean() < -2.5


def test_a_jittery_path_loses_its_weight_and_the_others_keep_theirs():
    late_m = np.outer(np.random.default_rng(1).uniform(0.3, 2, 100), np.eye(8)[2])
    problem, fit = still_tag(late_m)
    weight, own = steadiness(problem, fit.coefficients_m), problem.paths.anchor == 2
    assert np.median(weight[own]) < 1e-3 and np.median(weight[~own]) > 0.8


def test_residuals_seconds_apart_say_nothing_of_the_white_noise():
    problem, fit = still_tag(step_s=2.0)
    each, site_m2 = np.ones(800), np.full(8, 0.08**2)
    white_m2 = errors.white_m2(problem, em.residuals_m(problem, fit), each, each, site_m2)
    assert white_m2 == pytest.approx(0.08**2)


@pytest.mark.parametrize(
    ("clear", "span", "run_out"),
    [(3, 60, True), (3, 2, False), (3.9, 60, False)],
    ids=["long", "bridged", "nearly enough"],
)
def test_the_data_has_run_out_where_too_few_paths_stay_clear(clear, span, run_out):
    problem, fit = still_tag()
    during = np.abs(problem.paths.epoch - 50) <= span // 2
    chance = np.where(during, np.clip(clear - problem.paths.anchor, 0, 1), 1)
    assert search._too_few_clear(problem, replace(fit, clear=chance))[51] == run_out


def test_a_track_past_the_bounds_is_pulled_back():
    problem, fit = still_tag(space=Space(SITE, bounds_m=(-3, -3, -3, 3, 3, 0)))
    fit = replace(fit, errors=errors.TrackErrors(np.ones(800), np.zeros(800)))
    assert np.median(em.converge(problem, fit).coefficients_m[2]) < 0.1  # and not 0.4


def test_the_lasting_errors_of_ranges_may_all_push_one_way():
    problem, fit = still_tag(place_m=np.array([0, 0, -5.0]))
    ranges = replace(problem.measured, clock=np.full(100, Clock.NONE))
    problem = Problem(ranges, problem.first, problem.space)
    fit = replace(fit, errors=errors.TrackErrors(np.full(800, 1e-4), np.full(800, 0.1**2)))
    covariance_m2 = sigmas.covariance_m2(problem, fit, Noise.white(np.zeros(8)))
    assert np.sqrt(covariance_m2[2, 2, 50]) > 0.11


def test_the_start_does_not_cut_the_corners_of_slow_fixes():
    problem, _ = still_tag(step_s=3.2)
    time_s = problem.measured.epochs.time_s
    path_m = np.outer([1, 0, 0], 3.0 * np.abs(np.arange(100) % 8 - 4))
    start_m = start._through(problem, problem.piece, time_s, path_m)
    assert np.abs(problem.position_m(start_m) - path_m).max() < 1.6


def test_a_long_wait_between_fixes_leaves_the_choice_of_solution_open():
    both_m = np.zeros((2, 3, 2))
    both_m[1, 0, 1] = 3
    first = np.array([True, False])
    soon, late = (start._chances(both_m, np.array([0, t]), first)[1, 1] for t in (0.1, 20))
    assert soon < 0.001 and late > 0.4


@pytest.mark.parametrize(("track_m", "alone"), [(0.07, False), (0.2, True)])
def test_a_fix_is_kept_where_it_is_far_surer_than_the_track(track_m, alone):
    unit = np.eye(3)[..., None]
    unsolved = Estimates.unsolved(sizes=np.array([8]), axes=3)
    fixes = replace(unsolved, covariance_m2=0.05**2 * unit, doubts=Doubts.none(1))
    points = TrackPoints(
        covered=np.array([True]),
        position_m=np.zeros((3, 1)),
        velocity_m_s=np.zeros((3, 1)),
        covariance_m2=track_m**2 * unit,
        doubts=Doubts.none(1),
        at_bounds=np.array([False]),
    )
    assert _better_alone(fixes, points) == alone
