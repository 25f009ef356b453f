import numpy as np
import pyarrow as pa
import pytest

import owrcli
from owrcli.estimation.tracks import smoothing
from tests.support import collecting, share, values, with_columns, xyz

TIME_S = np.arange(600) / 10
CIRCLE_M = np.stack([3 * np.cos(TIME_S / 3), 3 * np.sin(TIME_S / 3), 1 + 0 * TIME_S], axis=1)


def fixes_of(true_m, time_s=TIME_S, sigma_m=0.05):
    sigma_m = sigma_m + 0 * true_m
    noisy_m = true_m + np.random.default_rng(0).normal(size=true_m.shape) * sigma_m
    columns = dict(zip("xyz", noisy_m.T, strict=True))
    columns |= {f"sigma_{axis}": sigma_m[:, n] for n, axis in enumerate("xyz")}
    return pa.table({"tag": ["T"] * len(time_s), "time": time_s} | columns)


def off_m(tracked, true_m):
    return np.linalg.norm(xyz(tracked) - true_m, axis=1)


def test_position_velocity_and_sigmas():
    tracked = owrcli.track(fixes_of(CIRCLE_M))
    assert np.percentile(off_m(tracked, CIRCLE_M), 95) < 0.05
    assert (
        np.median(np.linalg.norm(xyz(tracked, "v") - np.gradient(CIRCLE_M, 0.1, axis=0), axis=1))
        < 0.06
    )
    assert np.mean(np.abs(xyz(tracked) - CIRCLE_M) < 1.96 * xyz(tracked, "sigma_")) > 0.9
    assert np.median(values(tracked, "sigma_x")) < 0.025


def test_fixes_are_weighted_by_their_sigmas():
    sigma_m = np.where(np.arange(600) % 2, 0.5, 0.01)[:, None]
    assert (
        np.percentile(off_m(owrcli.track(fixes_of(CIRCLE_M, sigma_m=sigma_m)), CIRCLE_M), 95) < 0.03
    )


def test_fixes_are_weighted_by_their_correlations():
    """Each fix is sharp across one diagonal, and the diagonals take turns."""
    rng, turn = np.random.default_rng(0), np.where(np.arange(600) % 2, 1, -1)
    along_m, across_m = rng.normal(0, 0.3, 600), rng.normal(0, 0.015, 600)
    error_m = np.stack([along_m + across_m, turn * (along_m - across_m), 0 * turn], axis=1)
    fixes = fixes_of(CIRCLE_M + error_m, sigma_m=0)
    fixes = with_columns(fixes, sigma_x=0.3 + 0 * TIME_S, sigma_y=0.3 + 0 * TIME_S)
    tracked = owrcli.track(fixes.append_column("corr_xy", pa.array(0.995 * turn)))
    assert np.median(off_m(tracked, CIRCLE_M)) < 0.02
    assert set(values(tracked, "z")) == {1} and set(values(tracked, "vz")) == {0}


def test_wild_fixes_are_rejected():
    wild_m, rows = CIRCLE_M.copy(), [0, 50, 200, 201, 202, 400, 599]
    wild_m[rows, 0] += [9, 0.6, 5, 5, 5, 300, -4]
    tracked = owrcli.track(fixes_of(wild_m))
    assert np.flatnonzero(values(tracked, "status") == "outlier").tolist() == rows
    assert np.nanmax(off_m(tracked, CIRCLE_M)) < 0.12


@pytest.mark.parametrize("jump_m", [1.0, 20.0])
@pytest.mark.parametrize("moving", [0, 1])
def test_a_real_jump_is_followed(jump_m, moving):
    true_m = CIRCLE_M * moving + (TIME_S[:, None] >= 30) * [jump_m, 0, 0]
    size_m = off_m(owrcli.track(fixes_of(true_m)), true_m)
    assert np.isnan(size_m).sum() <= 2 and np.nanmax(size_m) < 0.15


def test_a_long_gap_is_not_bridged():
    time_s, true_m = TIME_S + 30 * (TIME_S >= 30), 0 * CIRCLE_M + 0.1 * (TIME_S[:, None] >= 30)
    whole = owrcli.track(fixes_of(true_m, time_s), motion=0.001)
    first = owrcli.track(fixes_of(true_m, time_s).slice(0, 300), motion=0.001)
    np.testing.assert_allclose(xyz(whole)[:300], xyz(first), atol=0.001)


def test_the_motion_flag_overrides():
    fixes = fixes_of(CIRCLE_M)
    assert np.abs(xyz(owrcli.track(fixes, motion=1e5)) - xyz(fixes)).max() < 0.001


def test_a_tag_that_rests_and_then_dashes():
    true_m = 0 * CIRCLE_M + np.clip(TIME_S - 40, 0, 3)[:, None] * [2, 0, 0]
    size_m = off_m(owrcli.track(fixes_of(true_m)), true_m)
    assert np.isfinite(size_m).mean() > 0.99 and np.nanmax(size_m) < 0.2


@pytest.mark.parametrize("count", [1, 2, 3, 7])
def test_very_short_tracks(count):
    tracked = owrcli.track(fixes_of(CIRCLE_M[:count], TIME_S[:count]))
    assert off_m(tracked, CIRCLE_M[:count]).max() < 0.2


def test_bare_fixes_far_from_the_origin_in_any_order():
    true_m, order = CIRCLE_M + np.array([5e5, 5e6, 0]), np.random.default_rng(0).permutation(600)
    bare = fixes_of(true_m, TIME_S + 1.7e9).select(["tag", "time", "x", "y", "z"]).take(order)
    assert np.percentile(off_m(owrcli.track(bare), true_m[order]), 95) < 0.05


def test_chunks_leave_no_seams(monkeypatch):
    whole = owrcli.track(fixes_of(CIRCLE_M))
    monkeypatch.setattr(smoothing, "_CHUNK", 100)
    monkeypatch.setattr(smoothing, "_OVERLAP", 100)
    np.testing.assert_allclose(xyz(owrcli.track(fixes_of(CIRCLE_M))), xyz(whole), atol=0.005)


def test_rows_and_columns_are_kept(sample_fixes):
    tracked = owrcli.track(sample_fixes)
    assert tracked.column_names == [*sample_fixes.column_names, "vx", "vy", "vz"]
    same = ["tag", "seq", "time", "anchors", "left_out"]
    assert tracked.select(same).to_pylist() == sample_fixes.select(same).to_pylist()


def test_sharp_turns_are_not_outliers():
    true_m = 0 * CIRCLE_M + np.abs(TIME_S % 8 - 4)[:, None] * [3, 0, 0]
    assert off_m(owrcli.track(fixes_of(true_m, sigma_m=0.03)), true_m).max() < 0.2


def test_bursts_of_wild_fixes_do_not_loosen_the_track():
    wild = (np.arange(600) % 30 > 26)[:, None]
    size_m = off_m(owrcli.track(fixes_of(CIRCLE_M + wild * [0.9, 0, 0])), CIRCLE_M)
    assert np.isnan(size_m[wild[:, 0]]).mean() > 0.9 and np.nanpercentile(size_m, 95) < 0.06


def test_fixes_whose_rounded_correlations_are_one_are_still_smoothed(sample_fixes):
    ones = [np.ones(len(sample_fixes))]
    fixes = sample_fixes.drop_columns(["corr_xy", "corr_xz", "corr_yz"])
    with collecting():
        tracks = owrcli.track(fixes.append_column("corr_xy", ones))
    assert share(tracks, "ok") > 0.5 and np.nanmedian(np.abs(xyz(tracks) - xyz(fixes))) < 0.1
