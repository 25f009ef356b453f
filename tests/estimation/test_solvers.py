"""The solvers themselves, against values known from elsewhere."""

from itertools import product

import numpy as np
import pyarrow as pa
import pytest
from scipy.interpolate import BSpline
from scipy.optimize import least_squares
from scipy.stats import chi2

import owrcli
from owrcli.common import algebra, banded
from owrcli.common.radio import RADIOS
from owrcli.estimation.calibration.regression import Design
from owrcli.estimation.calibration.truth_sample import TruthSample
from owrcli.estimation.error_model import mixture
from owrcli.estimation.fixes.block import Block
from owrcli.estimation.fixes.choice import _starts, solve_quickly
from owrcli.estimation.fixes.closed_form import bancroft
from owrcli.estimation.fixes.estimates import dilution
from owrcli.estimation.fixes.exclusion import FALSE_ALARMS, misfit, solve_with_exclusion
from owrcli.estimation.fixes.least_squares import gauss_newton, leverage, linearise
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.fit import fit_links
from owrcli.estimation.site.observations import Links
from owrcli.estimation.splines.knots import Basis, TrackKnots
from owrcli.estimation.splines.motion_noise import walking
from owrcli.estimation.splines.normal import of_values, with_prior
from owrcli.estimation.tracks import blocked
from owrcli.estimation.tracks.errors import TrackErrors
from owrcli.estimation.tracks.fit import TrackFit, converge, improve
from owrcli.estimation.tracks.problem import Problem
from owrcli.formats.anchors import Anchors
from owrcli.recording.measurements.model import Clock, Epochs, Measurements
from tests.support import xyz

CUBE = np.array(list(product((-2.0, 2.0), repeat=3)))
SITE = Anchors(list("01234567"), CUBE)
TAG = np.array([0.7, -1.1, 0.4])


def block_of(value_m, clock, weight=1.0, anchors_m=CUBE):
    weight = np.broadcast_to(weight, len(value_m))[:, None].astype(float)
    row = np.arange(len(value_m))[:, None]
    return Block(row, anchors_m.T[:, :, None], value_m[:, None], weight, np.array([clock]))


def distances_m(place_m, anchors_m=CUBE):
    return np.linalg.norm(anchors_m - place_m, axis=1)


@pytest.mark.parametrize(("clock", "sent_m"), [(Clock.FREE, 17.0), (Clock.NONE, 0.0)])
def test_one_of_bancrofts_roots_is_exact(clock, sent_m):
    space = Space(Anchors(list("abcdefgh"), CUBE))
    roots_m = bancroft(block_of(distances_m(TAG) + sent_m, clock), space)
    assert min(np.abs(root_m[:, 0] - TAG).max() for root_m in roots_m) < 1e-9


@pytest.mark.parametrize("clock", [Clock.FREE, Clock.NONE])
def test_gauss_newton_agrees_with_scipy(clock):
    sigma_m, free = np.linspace(0.02, 0.2, 8), clock == Clock.FREE
    value_m = distances_m(TAG) + 5 * free + np.random.default_rng(3).normal(size=8) * sigma_m
    known = least_squares(
        lambda x: (value_m - distances_m(x[:3]) - x[3:].sum()) / sigma_m, np.zeros(3 + free)
    )
    found = gauss_newton(block_of(value_m, clock, sigma_m**-2), np.ones((3, 1)), 3, 5.0)
    at = found.linearisation
    assert found.converged[0] and found.position_m[:, 0] == pytest.approx(known.x[:3], abs=2e-4)
    assert at.chi2[0] == pytest.approx(2 * known.cost, rel=1e-3)
    covariance_m2 = np.linalg.inv(known.jac.T @ known.jac)[:3, :3]
    assert algebra.inverse(at.information)[..., 0] == pytest.approx(covariance_m2, abs=1e-6)


def test_information_and_leverage_at_the_centre_of_a_cube():
    block = block_of(distances_m(0), Clock.FREE, 0.1**-2)
    at = linearise(block, np.zeros((3, 1)), 3)
    assert at.information[..., 0] == pytest.approx(np.eye(3) * 8 / 3 / 0.1**2, abs=1e-4)
    # Four unknowns are shared equally among eight measurements.
    assert leverage(at.jacobian, algebra.inverse(at.information), block) == pytest.approx(0.5)


def test_the_tests_limit_is_the_chi_squared_quantile():
    dof = np.arange(1, 30)
    assert misfit(chi2.isf(FALSE_ALARMS, dof), dof) == pytest.approx(1, abs=0.035)


def test_the_spline_is_scipys():
    grid = TrackKnots(np.array([0.1]), np.array([30]), np.array([5]), np.array([0]))
    coefficients_m, time_s = np.random.default_rng(0).normal(size=(1, 7)), np.linspace(3, 3.49, 9)
    known, basis = BSpline(np.arange(28, 38) / 10, coefficients_m[0], 2), grid.at(0, time_s)
    assert basis.evaluate(coefficients_m)[0] == pytest.approx(known(time_s))
    assert basis.rate(coefficients_m)[0] == pytest.approx(known(time_s, 1))


def test_banded_covariances_are_blocks_of_the_inverse():
    band = np.random.default_rng(0).uniform(-1, 1, (3, 12)) + np.array([[6], [0], [0]])
    whole = sum(np.diag(band[n, : 12 - n], -n) for n in range(3))
    inverse = np.linalg.inv(whole + np.tril(whole, -1).T)
    found = banded.combination_covariances(band, np.array([0, 4, 10]), np.eye(2))
    for n, start in enumerate((0, 4, 10)):
        assert found[..., n] == pytest.approx(inverse[start : start + 2, start : start + 2])


def test_a_spell_is_found_from_its_first_measurement_to_its_last():
    residual_m = np.random.default_rng(0).normal(size=101) * 0.03
    residual_m[40:60] += 0.25
    residual_m[[80, 82]] += 1.0  # lone reflections, with a clear measurement between
    each = np.ones(101)
    clear, _ = blocked.clear_probability(
        blocked.PathResiduals(
            np.arange(101) == 0, 0.1 * each, residual_m, 0.03**2 * each, 0 * each, 0 * each
        )
    )
    assert np.flatnonzero(clear < 0.5).tolist() == [*range(40, 60), 80, 82]


def test_exclusion_leaves_out_the_late_anchor_and_no_other():
    value_m = distances_m(TAG) + np.eye(8)[5] + 3
    solution = solve_with_exclusion(block_of(value_m, Clock.FREE, 0.03**-2), Space(SITE))
    assert np.flatnonzero(solution.weight[:, 0] == 0).tolist() == [5]
    assert solution.position_m[:, 0] == pytest.approx(TAG, abs=1e-3)


def test_the_error_models_density_sums_to_one_and_blames_only_late_residuals():
    residual_m = np.arange(-30, 30, 0.002)
    judged = mixture(residual_m, np.full(len(residual_m), 0.05**2), 0.2)
    assert np.exp(-judged.cost / 2).sum() * 0.002 == pytest.approx(1, abs=0.005)
    late = np.interp([-0.5, 0, 0.5], residual_m, judged.late)
    assert late == pytest.approx([0, 0.015, 1], abs=0.01)


def test_the_sites_fit_recovers_planted_delays_through_a_reflected_link():
    one, other = np.triu_indices(8, 1)
    delay_m = np.linspace(0.2, 0.48, 8)
    range_m = SITE.distance_m(one, other) + delay_m[one] + delay_m[other] + 1.5 * np.eye(28)[9]
    fitted = fit_links(Links(one, other, range_m), SITE)
    assert fitted.state.delay_m[:8] == pytest.approx(delay_m, abs=0.005)
    assert fitted.excess_m[9] == pytest.approx(1.5, abs=0.01)


def test_the_penalised_spline_is_the_dense_least_squares():
    rng, count, motion, sigma_m = np.random.default_rng(0), 12, 0.5, 0.1
    time_s, fix_m = np.cumsum(rng.uniform(0.1, 0.4, count)), rng.normal(0, 0.1, count)
    basis = Basis.covering(np.zeros(count), time_s, np.arange(count) == 0)
    each, step_s = np.eye(basis.grid.size), basis.grid.step_s[0]
    design, bends = basis.evaluate(each).T, np.diff(each, 2, axis=0)
    covariance = np.linalg.inv(
        design.T @ design / sigma_m**2 + bends.T @ bends / (motion * step_s**3)
    )
    data = of_values(basis, fix_m, np.full((1, 1, count), sigma_m**-2), 0 * each[:1])
    normal = with_prior(data, basis.grid, np.array([[motion]]), 0 * each[:1])
    assert normal.step()[0] == pytest.approx(covariance @ design.T @ fix_m / sigma_m**2, abs=1e-4)
    knots = (each[1:] + each[:-1]) / 2
    assert normal.covariance_m2()[0, 0] == pytest.approx(
        np.diag(knots @ covariance @ knots.T), rel=1e-2
    )


def exact_arrivals(path_m, late_m=0.0):
    count = len(path_m)
    epochs = Epochs(np.zeros(count, int), np.arange(count), np.arange(count) / 10)
    value_m = np.linalg.norm(path_m[:, None] - CUBE, axis=2) + late_m + np.arange(count)[:, None]
    epoch, anchor = np.divmod(np.arange(value_m.size), 8)
    return Measurements.of(
        epochs, Clock.FREE, epoch, anchor, value_m.ravel(), np.zeros(value_m.size)
    )


def test_the_tracks_fit_recovers_a_steady_velocity():
    path_m = TAG + np.outer(np.arange(30) / 10, (-0.5, 0.8, 0.1))
    measured = exact_arrivals(path_m)
    problem = Problem(measured, np.arange(30) == 0, Space(SITE))
    rows = len(measured.anchor)
    start = TrackFit(
        coefficients_m=np.zeros((3, problem.grid.size)),
        motion=walking(problem.grid, 3),
        clear=np.ones(rows),
        errors=TrackErrors(np.full(rows, 0.03**2), np.zeros(rows)),
        cost=np.zeros(rows),
    )
    coefficients_m = improve(problem, converge(problem, start)).coefficients_m
    assert pytest.approx(path_m, abs=1e-3) == problem.position_m(coefficients_m).T
    assert (
        pytest.approx(np.tile((-0.5, 0.8, 0.1), (30, 1)), abs=0.01)
        == problem.basis.rate(coefficients_m).T
    )


def test_the_regression_recovers_planted_biases_up_to_their_mean():
    path_m = np.random.default_rng(0).uniform(-1.5, 1.5, (200, 3))
    bias_m = np.linspace(-0.14, 0.14, 8)
    design = Design(TruthSample(exact_arrivals(path_m, bias_m), path_m, Space(SITE)), ())
    matrix, right = design.normal(np.full(1600, 0.03**-2))
    assert design.solve(matrix.sum(axis=0), right.sum(axis=0), 0.05) == pytest.approx(
        bias_m, abs=1e-3
    )


def test_the_clocks_fit_recovers_planted_rates():
    rate, time_s = 1 + 1e-6 * np.array([0, 7.5, -12]), np.arange(600) / 30
    sender, receiver = np.arange(600) % 3, (np.arange(600) + 1 + np.arange(600) // 3 % 2) % 3
    radio = RADIOS["dw1000"]
    flight_s = SITE.distance_m(sender, receiver) / radio.light_m_s
    log = {
        "time": time_s,
        "sender": np.array(SITE.ids)[sender],
        "receiver": np.array(SITE.ids)[receiver],
        "tx_ticks": radio.wrapped(radio.to_ticks(1 + sender + time_s * rate[sender])),
        "rx_ticks": radio.wrapped(
            radio.to_ticks(1 + receiver + (time_s + flight_s) * rate[receiver])
        ),
    }
    anchors = owrcli.calibrate(pa.table(log), reference="0").anchors
    assert [anchors[name].offset_ppm for name in "012"] == pytest.approx([0, 7.5, -12], abs=1e-4)


@pytest.mark.slow
def test_the_survey_recovers_a_layout_from_exact_ranges():
    one, other = np.triu_indices(8, 1)
    ids = np.array(SITE.ids)
    ranges = {
        "time": one * 1.0,
        "tag": ids[one],
        "anchor": ids[other],
        "range": SITE.distance_m(one, other),
    }
    assert xyz(owrcli.survey(pa.table(ranges), SITE.table().take([0, 1, 2, 4]))) == pytest.approx(
        CUBE[[0, 1, 2, 4, 3, 5, 6, 7]], abs=0.005
    )


def test_a_singular_geometry_has_no_dilution():
    assert np.isnan(dilution(np.diag([1, 1, 1e-10])[..., None])[:, 0]).tolist() == [False, True]


def test_the_quick_pass_leaves_a_poor_geometry_to_the_careful_one():
    for thickness, settled in ((1, True), (0.002, False)):
        anchors_m, place_m = CUBE * (1, 1, thickness), TAG * (1, 1, thickness)
        block = block_of(distances_m(place_m, anchors_m), Clock.NONE, 0.05**-2, anchors_m)
        assert solve_quickly(block, Space(SITE))[1][0] == settled


def test_a_second_start_is_tried_if_it_is_about_as_rough_as_the_first():
    anchors_m = CUBE * (1, 1, 0.01)
    value_m = distances_m(TAG + np.array([0, 0, 1]), anchors_m) + 0.3 * np.eye(8)[2]
    assert _starts(block_of(value_m, Clock.NONE, 0.002**-2, anchors_m), Space(SITE)).needs_second[0]
