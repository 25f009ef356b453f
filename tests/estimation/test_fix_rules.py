"""Each rule about a single fix, and about where a tag may be, on a case that needs it."""

from dataclasses import replace

import numpy as np
import pytest

import owrcli
from owrcli.estimation.fixes.choice import _starts, solve, solve_quickly
from owrcli.estimation.fixes.estimates import dilution
from owrcli.estimation.fixes.neighbours import shared_tags
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.fixes.status import Precision, Status, judge, status_of
from owrcli.formats.anchors import Anchors
from owrcli.recording.measurements.model import Clock, Epochs
from tests.estimation.test_solvers import CUBE, SITE, TAG, block_of, distances_m
from tests.support import collecting, share, xyz
from tests.walks import HIGH_AND_LOW, walk


def space_of(points):
    return Space(Anchors([f"A{n}" for n in range(len(points))], np.array(points, dtype=float)))


def rectangle(width_m, low_m, high_m):
    return [(0, 0, low_m), (width_m, 0, high_m), (width_m, width_m, low_m), (0, width_m, high_m)]


def epochs_of(time_s, seq=-1):
    return Epochs(np.zeros(len(time_s), int), np.full(len(time_s), seq), time_s)


def status(block, solution, sigma_m=0.05):
    covariance_m2 = sigma_m**2 * np.eye(3)[..., None]
    return judge(block, solution, covariance_m2, np.zeros((3, 1)), np.array([0.5]))[0]


@pytest.mark.parametrize(
    ("width_m", "step_m", "flat"), [(8, 0.4, True), (3, 1.2, False), (60, 3, False)]
)
def test_anchors_are_flat_by_their_spacing_and_in_metres(width_m, step_m, flat):
    assert space_of(rectangle(width_m, 3, 3 + step_m)).is_flat == flat


def test_anchors_that_are_nearly_in_a_line_are_no_plane():
    space = space_of([(0, 0, 3), (10, 0.1, 3), (20, 0, 3), (30, 0.1, 3)])
    assert space.is_line and not space.is_flat


@pytest.mark.parametrize(("level_m", "side", "is_open"), [(0.3, 1, 0), (1.5, -1, 1), (2.5, -1, 0)])
def test_the_anchors_level_implies_the_side(level_m, side, is_open):
    space = space_of(rectangle(8, level_m, level_m))
    assert (space.side, space.side_is_open) == (side, is_open)


def test_the_prior_allows_a_storey_below_the_anchors_and_never_overrules_the_measurements():
    space = space_of(rectangle(8, 103, 103))
    chi2 = space.prior_chi2(np.array([[0, 0, 0], [0, 0, 0], [-2.5, -4, -30]]))
    assert chi2 == pytest.approx([0, 7.1, 18], abs=0.1)


def test_anchors_within_a_hands_breadth_still_leave_room_for_a_step():
    assert space_of(rectangle(0.1, 1, 1.1)).radius_m == 0.5


@pytest.mark.parametrize(
    ("noise_m", "spacing_m", "limit_m"),
    [(0.005, 4, 0.3), (0.04, 4, 0.48), (0.2, 4, 0.75), (0.04, 40, 2)],
)
def test_the_limit_on_a_sigma_follows_the_noise_and_the_spacing(noise_m, spacing_m, limit_m):
    precision = Precision.usual(np.array([noise_m]), spacing_m, ranges=True, uncapped=False)
    assert precision.sigma_m == pytest.approx(limit_m)
    outside_m = np.array([[12], [0], [0]])
    assert precision.at(outside_m, Space(SITE)) == pytest.approx(limit_m + 1.5)


@pytest.mark.parametrize(("apart_m", "wanted"), [(0.5, Status.OK), (0.8, Status.AMBIGUOUS)])
def test_a_rival_that_the_sigmas_cover_is_no_ambiguity(apart_m, wanted):
    rival_m = np.array([[apart_m], [0], [0]])
    assert status_of(0.3**2 * np.eye(3)[..., None], rival_m, np.array([0.5]), {}) == wanted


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


def test_a_singular_geometry_has_no_dilution():
    assert np.isnan(dilution(np.diag([1, 1, 1e-10])[..., None])[:, 0]).tolist() == [False, True]


def test_the_quick_pass_leaves_a_poor_geometry_to_the_careful_one():
    for thickness, settled in ((1, True), (0.002, False)):
        anchors_m, place_m = CUBE * (1, 1, thickness), TAG * (1, 1, thickness)
        block = block_of(distances_m(place_m, anchors_m), Clock.NONE, 0.05**-2, anchors_m)
        assert solve_quickly(block, Space(SITE))[1][0] == settled


@pytest.mark.parametrize("turn", [1, 2])
def test_two_tags_with_one_id_and_no_numbers_show_by_their_beat(turn):
    """Each sends `turn` times in a row."""
    other = np.arange(200) // turn % 2
    place_m = np.random.default_rng(0).normal(0, 0.03, (3, 200)) + 4 * other
    assert shared_tags(epochs_of(np.arange(200) / 10), place_m).tolist() == [0]


def test_a_second_start_is_tried_if_it_is_about_as_rough_as_the_first():
    anchors_m = CUBE * (1, 1, 0.01)
    value_m = distances_m(TAG + np.array([0, 0, 1]), anchors_m) + 0.3 * np.eye(8)[2]
    assert _starts(block_of(value_m, Clock.NONE, 0.002**-2, anchors_m), Space(SITE))[3][0]


def test_two_numbered_tags_with_one_id_show_even_if_one_is_the_rarer():
    other = np.arange(200) % 5 == 0
    place_m = np.random.default_rng(0).normal(0, 0.03, (3, 200))
    place_m[0] += np.where(other, -4, 0.4 * np.arange(200))
    seq = np.where(other, 8 + np.cumsum(other), np.cumsum(~other))
    epochs = replace(epochs_of(np.arange(200) / 10), seq=seq)
    assert shared_tags(epochs, place_m).tolist() == [0]


def test_noisy_anchors_are_named():
    site = walk(HIGH_AND_LOW, span_s=15)
    noise_m = np.random.default_rng(1).normal(0, 0.45, len(site.anchor))
    assert "Arrivals fit badly at A1" in site.plus(noise_m).solved(owrcli.locate)[1]


def test_fixes_whose_rounded_correlations_are_one_are_still_smoothed(sample_fixes):
    ones = [np.ones(len(sample_fixes))]
    fixes = sample_fixes.drop_columns(["corr_xy", "corr_xz", "corr_yz"])
    with collecting():
        tracks = owrcli.track(fixes.append_column("corr_xy", ones))
    assert share(tracks, "ok") > 0.5 and np.nanmedian(np.abs(xyz(tracks) - xyz(fixes))) < 0.1
