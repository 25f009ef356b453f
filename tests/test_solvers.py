"""The solvers themselves, against values known from elsewhere."""

from itertools import product

import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.optimize import least_squares
from scipy.stats import chi2

from owrcli.common import algebra, banded
from owrcli.estimation.fixes.block import Block
from owrcli.estimation.fixes.closed_form import bancroft
from owrcli.estimation.fixes.exclusion import FALSE_ALARMS, misfit
from owrcli.estimation.fixes.least_squares import gauss_newton, leverage, linearise
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.tracks import blocked
from owrcli.estimation.tracks.spline import Grid
from owrcli.formats.anchors import Anchors
from owrcli.recording.measurements.model import Clock

CUBE = np.array(list(product((-2.0, 2.0), repeat=3)))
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
    found_m, at, converged = gauss_newton(
        block_of(value_m, clock, sigma_m**-2), np.ones((3, 1)), 3, 5.0
    )
    assert converged[0] and found_m[:, 0] == pytest.approx(known.x[:3], abs=2e-4)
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
    grid = Grid(np.array([0.1]), np.array([30]), np.array([5]))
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
        blocked.Residuals(
            np.arange(101) == 0, 0.1 * each, residual_m, 0.03**2 * each, 0 * each, 0 * each
        )
    )
    assert np.flatnonzero(clear < 0.5).tolist() == [*range(40, 60), 80, 82]
