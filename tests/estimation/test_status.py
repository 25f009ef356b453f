"""The checks that raise doubts about a position, and the status that those give it."""

from dataclasses import fields, replace

import numpy as np
import pytest

from owrcli.estimation.fixes.checks import check_fixes, check_sigmas
from owrcli.estimation.fixes.choice import solve
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.fixes.status import Doubts, Status, is_placed, status_of
from owrcli.recording.measurements.model import Clock
from tests.estimation.test_solvers import SITE, TAG, block_of, distances_m

LIMIT_M = np.array([0.5])


def status(block, solution, sigma_m=0.05):
    covariance_m2 = sigma_m**2 * np.eye(3)[..., None]
    held_m = np.zeros((3, 1))
    return status_of(check_fixes(block, solution, covariance_m2, held_m, LIMIT_M))[0]


def status_with(*doubts):
    return status_of(replace(Doubts.none(1), **dict.fromkeys(doubts, np.array([True]))))[0]


def test_every_doubt_but_that_of_height_takes_the_position_away():
    assert status_with() == Status.OK
    assert status_with("unsure_height") == Status.HORIZONTAL
    for doubt in {field.name for field in fields(Doubts)} - {"unsure_height"}:
        assert not is_placed(status_with(doubt)), doubt
        assert status_with(doubt, "unsure_height") == status_with(doubt), doubt


def test_a_doubt_about_the_site_does_not_hide_a_rows_own():
    of_site = ["site_second_place", "site_wide_sigma", "site_misfit"]
    for doubt in ("unsolved", "misfit", "outside", "stray", "track_wide_sigma"):
        assert status_with(doubt, *of_site) == status_with(doubt), doubt


@pytest.mark.parametrize(("apart_m", "second_place"), [(0.5, False), (0.8, True)])
def test_a_rival_that_the_sigmas_cover_is_no_ambiguity(apart_m, second_place):
    covariance_m2 = 0.3**2 * np.eye(3)[..., None]
    check = check_sigmas(covariance_m2, np.array([[apart_m], [0], [0]]), LIMIT_M)
    assert check.second_place[0] == second_place


def test_a_fix_that_did_not_converge_is_not_ok():
    block = block_of(distances_m(TAG), Clock.NONE, 0.05**-2)
    solution = solve(block, Space(SITE))
    assert status(block, solution) == Status.OK
    assert status(block, replace(solution, converged=np.array([False]))) == Status.IMPRECISE


def test_a_fix_with_nothing_to_spare_must_fit_exactly():
    block = block_of(distances_m(TAG), Clock.NONE, 0.05**-2)
    solution = replace(solve(block, Space(SITE)), dof=np.array([0]), chi2=np.array([12.0]))
    assert status(block, solution) == Status.INCONSISTENT


def test_a_failed_fix_from_anchors_in_a_line_is_ambiguous():
    line_m = np.array([(-6, 0, 0), (-2, 0.02, 0), (2, 0, 0.02), (6, 0, 0)])
    block = block_of(distances_m(TAG, line_m), Clock.NONE, 0.05**-2, line_m)
    solution = solve(block_of(distances_m(TAG), Clock.NONE, 0.05**-2), Space(SITE))
    assert status(block, solution, sigma_m=5) == Status.AMBIGUOUS
