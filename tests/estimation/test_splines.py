"""Knots, and the prior on motion, where the data says little."""

import numpy as np
import pytest

from owrcli.estimation.splines import motion_noise
from owrcli.estimation.splines.knots import Basis
from owrcli.estimation.splines.normal import of_values, with_prior


def basis_at(time_s):
    return Basis.covering(0 * time_s, time_s, np.arange(len(time_s)) == 0)


def test_blinks_a_little_under_their_nominal_interval_keep_its_knots():
    assert basis_at(0.199 * np.arange(50)).grid.step_s == pytest.approx(0.2)


def test_a_lone_fix_is_not_given_any_speed():
    basis, start_m = basis_at(np.array([0.03])), np.zeros((1, 3))
    data = of_values(basis, np.ones(1), np.full((1, 1, 1), 0.05**-2), start_m)
    normal = with_prior(data, basis.grid, np.array([[0.2]]), start_m)
    assert np.sqrt(normal.covariance_m2().max()) < 3  # metres, a tenth of a second later


def test_a_track_too_short_to_show_its_motion_is_taken_for_a_walk():
    basis = basis_at(np.array([0.0, 0.1]))
    zeros = np.zeros((1, basis.grid.size))
    motion = motion_noise.most_likely(basis, np.full((1, 1, 2), 400.0), np.zeros((1, 2)), zeros)
    assert motion == pytest.approx(motion_noise.walking(basis.grid, 1), rel=0.2)
