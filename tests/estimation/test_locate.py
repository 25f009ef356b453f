"""Geometry, blocked anchors and differences."""

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

import owrcli
from tests.support import (
    collecting,
    differences_to,
    errors_m,
    figures,
    on_layout,
    owr,
    share,
    simulated,
    sizes_m,
    slow,
    values,
    with_columns,
    xyz,
)
from tests.walks import HIGH_AND_LOW, SIX_ON_THE_CEILING, walk

BOX = [(x, y, z) for z in (0.2, 3) for x in (0, 10) for y in (0, 10)]
CEILING = [(x, y, 3) for x in (0, 6, 12) for y in (0, 8)]


def spots(low, high, count=400):
    return np.random.default_rng(1).uniform(low, high, (count, 3))


INSIDE = spots((1, 1, 0.8), (9, 7, 1.5))


def solved(anchors_m, tags_m, noise_m=0.03, late_m=0.0, **options):
    anchors, differences, truth = differences_to(anchors_m, tags_m, noise_m, late_m)
    fixes = owrcli.locate(differences, anchors, **options)
    return fixes, sizes_m(fixes, truth)


def test_exact_arrivals_give_exact_positions():
    assert solved(BOX, INSIDE, 0)[1].max() < 1e-4


def test_a_given_height_needs_only_three_anchors():
    fixes, size_m = solved(
        [(0, 0, 3), (10, 0, 3), (5, 9, 3)], spots((3, 2, 1.2), (7, 4, 1.2)), height=1.2
    )
    assert size_m.max() < 0.15
    assert set(values(fixes, "z")) == {1.2} and set(values(fixes, "sigma_z")) == {0}


def test_too_few_anchors():
    assert set(values(solved(BOX[:3], INSIDE)[0], "status")) == {"insufficient"}


def test_two_late_anchors_are_both_left_out():
    anchors_m, late_m = [*BOX, (5, 0, 1.5), (0, 5, 1.5)], np.zeros((400, 10))
    late_m[::2, [1, 6]] = 1.2, 2.0
    fixes, size_m = solved(anchors_m, INSIDE, late_m=late_m)
    assert np.mean(values(fixes, "left_out")[::2] == "A2|A7") > 0.97
    assert np.nanmax(size_m) < 0.3


def test_a_late_anchor_with_one_to_spare_is_not_ok():
    late_m = np.zeros((400, 5))
    late_m[::4, 0] = 2.0
    _, size_m = solved([*BOX[:3], BOX[3], BOX[7]], INSIDE, late_m=late_m)
    assert np.isnan(size_m[::4]).mean() > 0.9


def test_a_noisy_anchor_is_weighted_down():
    noise_m = np.array([0.2] + [0.02] * 7)
    anchors, differences, truth = differences_to(BOX, spots((1, 1, 0.8), (9, 9, 2), 2000), noise_m)
    fixes = owrcli.locate(differences, anchors)
    error_m = errors_m(fixes, truth)
    assert np.nanmedian(np.linalg.norm(error_m, axis=1)) < 0.035
    assert 0.9 < np.mean(np.abs(error_m) < 1.96 * xyz(fixes, "sigma_")) < 0.985


@pytest.mark.parametrize(
    ("plane_z", "bounds", "side"),
    [
        (3, None, "below"),
        (0.1, None, "above"),
        (3, (0, 0, 3, 12, 8, 6), "above"),
        (103, None, "below"),
    ],
)
def test_which_side_of_a_plane(plane_z, bounds, side):
    tags_m = INSIDE * [1, 1, 0] + [0, 0, plane_z + (1.8 if side == "above" else -1.8)]
    with collecting() as said:
        _, size_m = solved([(x, y, plane_z) for x, y, _ in CEILING], tags_m, bounds=bounds)
    assert np.isfinite(size_m).mean() > 0.95 and np.nanmax(size_m) < 1
    assert sum(f"taken to be {side}" in text for text in said) == 1
    assert any("--height" in text for text in said)


def test_a_wall_is_ambiguous_until_bounds_choose():
    wall, tags_m = [(x, 0, z) for x in (0, 5, 10) for z in (0.3, 4)], spots((2, 2, 1), (8, 4, 2))
    assert set(values(solved(wall, tags_m)[0], "status")) == {"ambiguous"}
    size_m = solved(wall, tags_m, bounds=(0, 0, 0, 10, 10, 4))[1]
    assert np.isfinite(size_m).mean() > 0.95 and np.nanmax(size_m) < 0.7


@pytest.mark.parametrize("height", [None, 1.2])
@pytest.mark.parametrize("direction", [(1, 0), (0.6, 0.8)])
def test_anchors_in_a_line_are_ambiguous(height, direction):
    turn = np.array([[direction[0], direction[1], 0], [-direction[1], direction[0], 0], [0, 0, 1]])
    line = np.array([(x, 0, 2.5) for x in range(0, 25, 4)]) @ turn
    fixes, _ = solved(line, spots((4, 2, 1.2), (20, 5, 1.2)) @ turn, height=height)
    assert set(values(fixes, "status")) == {"ambiguous"}


def test_the_bare_minimum_with_two_solutions_is_ambiguous():
    behind_m = spots((-4, -3, 1), (-3, -2, 1))
    fixes, _ = solved([(0, 0, 1), (10, 0, 1), (0, 10, 1)], behind_m, 0.001, height=1.0)
    assert set(values(fixes, "status")) == {"ambiguous"}


@pytest.mark.parametrize(
    ("anchors_m", "height"), [(BOX, None), (CEILING, 1.2), (CEILING, None), (BOX[1:6], None)]
)
def test_tags_outside_never_run_off_as_ok(anchors_m, height):
    fixes, size_m = solved(anchors_m, spots((-25, -25, 1.2), (35, 35, 1.2), 4000), height=height)
    sigma_m = np.linalg.norm(xyz(fixes, "sigma_"), axis=1)
    assert np.isfinite(size_m).sum() > 100
    assert np.sum(size_m > np.maximum(1, 5 * sigma_m)) == 0


def test_a_tag_right_beside_an_anchor():
    size_m = solved(BOX, np.array(BOX[5]) + spots((-0.05,) * 3, (0.05,) * 3))[1]
    assert np.isfinite(size_m).mean() > 0.9 and np.nanmax(size_m) < 0.5


def test_outside_the_bounds():
    fixes, _ = solved(BOX, INSIDE, bounds=(0, 0, 0, 5, 10, 3))
    assert np.nanmax(values(fixes, "x")) <= 5
    assert set(values(fixes, "status")[INSIDE[:, 0] > 5.5]) == {"outside"}
    assert np.mean(values(fixes, "status")[INSIDE[:, 0] < 5] == "ok") > 0.99


def test_utm_coordinates():
    site, shift_m = simulated("blocked", duration_s=10.0), np.array([512_345.0, 5_432_109.0, 312.0])
    moved = with_columns(
        site.anchors, **dict(zip("xyz", (xyz(site.anchors) + shift_m).T, strict=True))
    )
    far, near = (xyz(owrcli.locate(site.log, anchors)) for anchors in (moved, site.anchors))
    np.testing.assert_allclose(far - shift_m, near, atol=1e-4)


def test_dilution_at_the_centre_of_a_cube():
    cube = [(x, y, z) for x in (0, 4) for y in (0, 4) for z in (0, 4)]
    fixes, _ = solved(cube, [(2, 2, 2)] * 20, 0)
    assert values(fixes, "hdop") == pytest.approx(np.sqrt(2 * 3 / 8), abs=1e-3)
    assert values(fixes, "vdop") == pytest.approx(np.sqrt(3 / 8), abs=1e-3)


@pytest.mark.parametrize("scene", ["lossy", "restarts", slow("master")])
def test_replay_then_locate_is_locate(scene):
    site = simulated(scene)
    direct = owrcli.locate(site.log, site.anchors)
    staged = owrcli.locate(owrcli.replay(site.log, site.anchors), site.anchors)
    assert values(staged, "unsynced").tolist() == values(direct, "unsynced").tolist()
    assert np.mean(values(staged, "status") == values(direct, "status")) > 0.998
    assert np.nanpercentile(np.abs(xyz(staged) - xyz(direct)), 99) < 0.002


@pytest.mark.parametrize(
    "pairs",
    [
        [(n, (n + 1) % 8) for n in range(8)],
        [(0, 1), (2, 1), (2, 3), (4, 2), (5, 4), (4, 6), (7, 0)],
        [(0, 1), (1, 2), (2, 4), (4, 7), (7, 0), (3, 5)],
    ],
)
@pytest.mark.parametrize("seq", [True, False])
def test_any_connected_pairs(pairs, seq):
    anchors, _, truth = differences_to(BOX, INSIDE[:50])
    range_m = np.linalg.norm(INSIDE[:50, None] - BOX, axis=2)
    rows = [
        {
            "tag": "T",
            "time": n / 10 + k * 1e-3 * seq,
            "anchor": f"A{a + 1}",
            "reference": f"A{b + 1}",
        }
        | {"difference": range_m[n, a] - range_m[n, b]}
        | ({"seq": n % 16} if seq else {})
        for k, (a, b) in enumerate(pairs)
        for n in range(50)
    ]
    fixes = owrcli.locate(pa.Table.from_pylist(rows), anchors)
    np.testing.assert_allclose(xyz(fixes), xyz(truth), atol=1e-3)


@pytest.mark.parametrize("count", [5, 6])
def test_few_anchors_and_many_blocked_blinks(count):
    anchors_m = [(0, 0, 0.3), (10, 0, 3), (10, 10, 0.3), (0, 10, 3), (5, 5, 3), (5, 0, 0.3)]
    site = on_layout(anchors_m[:count], blocked_share=0.3)
    size_m = sizes_m(owrcli.locate(site.log, site.anchors), site.truth)
    assert np.isfinite(size_m).mean() > 0.6
    assert np.nanpercentile(size_m, 95) < 0.3 and np.mean(size_m > 1) < 0.01


def test_a_low_ceiling():
    fixes, size_m = solved(
        [(x, y, 2.5) for x, y, _ in CEILING], spots((1, 1, 1), (11, 7, 1.8), 2000)
    )
    assert np.isfinite(size_m).mean() > 0.95 and np.nanmax(values(fixes, "z")) < 2.5


def test_a_fix_just_past_the_bounds_is_solved_within_them_and_counted(here):
    free = owrcli.locate("log.csv", "anchors.csv")
    held = owrcli.locate("log.csv", "anchors.csv", bounds=(0, 0, 0, 10, 10, 1.7))
    past = (values(free, "z") > 1.7) & (values(held, "status") == "ok")
    assert past.sum() > 20 and values(held, "z")[past] == pytest.approx(1.7)
    level = owrcli.locate("log.csv", "anchors.csv", height=1.7)
    near = past & (values(free, "z") < 1.75)
    assert np.abs(xyz(held) - xyz(level))[near].max() < 0.01
    assert np.mean(values(held, "residual")[past] > values(free, "residual")[past]) > 0.9
    said = owr("locate", "log.csv", "--anchors", "anchors.csv", "--bounds", "0,0,0,10,10,1.7").err
    assert f"{past.sum()} ok held at --bounds" in said


def test_a_fix_with_nothing_to_spare_is_checked_by_its_neighbours(tmp_path):
    late_m, walk_m = np.zeros((200, 4)), np.linspace((3, 3, 1), (7, 6, 1.4), 200)
    late_m[10::20, 1] = 2.0
    anchors, differences, truth = differences_to(
        [BOX[n] for n in (0, 3, 5, 6)], walk_m, 0.03, late_m
    )
    fixes = owrcli.locate(differences, anchors)
    assert set(values(fixes, "status")[10::20]) == {"outlier"}
    assert np.nanmax(sizes_m(fixes, truth)) < 0.5
    for name, table in (("a", anchors), ("d", differences)):
        pyarrow.csv.write_csv(table, tmp_path / name)
    said = owr("locate", tmp_path / "d", "--anchors", tmp_path / "a").err
    assert "190 used only the minimum of anchors" in said


@pytest.mark.parametrize("name", ["office", "master"])
def test_four_anchors_in_a_plane_get_one_warning(name):
    site = on_layout([(0, 0, 3), (10, 0, 3), (10, 8, 3), (0, 8, 3)], name, reflected_links=0)
    with collecting() as said:
        owrcli.locate(site.log, site.anchors)
    said = [text for text in said if "show a delay at A1" not in text]
    assert len(said) == 1 and "Give --height" in said[0]


@pytest.mark.parametrize("seed", [1, 2])
def test_tags_stay_on_the_floor_of_the_anchors_that_hear_them(seed):
    site = simulated("two-floors", seed)
    size_m = sizes_m(owrcli.locate(site.log, site.anchors), site.truth)
    assert np.isfinite(size_m).mean() > 0.97 and np.mean(size_m > 1) < 0.005


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("command", [owrcli.locate, owrcli.track])
def test_four_anchors_and_a_masters_whole_delay(seed, command):
    layout = [BOX[n] for n in (0, 3, 5, 6)]
    site = on_layout(layout, "master", seed, delay_m=(77.2, 77.4), reflected_links=0)
    assert not (sizes_m(command(site.log, site.anchors), site.truth) > 1).any()


def with_late_anchors(anchors, late):
    """Return how many of 3,000 scattered blinks are ok, and how many of those are a metre off."""
    layout = [(0, 0, 0.3), (10, 0, 3), (10, 10, 0.3), (0, 10, 3), (5, 5, 3), (5, 0, 0.3)]
    rng, late_m = np.random.default_rng(2), np.zeros((3000, anchors))
    for row in np.flatnonzero(rng.random(3000) < 0.3):
        late_m[row, rng.choice(anchors, late, replace=False)] = rng.uniform(0.5, 3, late)
    layout = [*layout, (0, 5, 1.5), (10, 5, 2)][:anchors]
    size_m = solved(layout, spots((1, 1, 0.8), (9, 9, 1.8), 3000), late_m=late_m)[1]
    return np.isfinite(size_m).sum(), np.sum(size_m > 1)


def test_the_search_follows_more_than_its_best_try():
    ok, far = with_late_anchors(8, 2)
    assert ok > 2950 and far < 20


def test_a_rival_explanation_is_ambiguous_unless_it_is_outside_the_site():
    ok, far = with_late_anchors(6, 1)
    assert ok > 2930 and far == 0


@pytest.mark.parametrize("command", [owrcli.locate, owrcli.track])
def test_a_true_box_makes_nothing_worse_and_a_false_one_pins_nothing(command):
    site = walk(SIX_ON_THE_CEILING, span_s=20)
    free, boxed = (
        figures((site.solved(command, bounds=box)[0], site.truth))
        for box in (None, (0, 0, 0, 8, 6, 3))
    )
    assert boxed.ok >= free.ok and boxed.rms <= 1.02 * free.rms
    assert share(site.solved(command, bounds=(0, 0, 1.5, 8, 6, 2.4))[0], "ok") < 0.1


def test_a_fix_that_just_fails_its_test_has_wider_sigmas():
    anchors_m = [(0, 0, 0.3), (8, 0, 2.6), (8, 6, 0.3), (0, 6, 2.6), (4, 0, 2.6)]
    tags_m = np.random.default_rng(0).uniform((2, 2, 1), (6, 4, 2), (600, 3))
    # With five anchors none can be left out. Every tenth blink is worse than the last.
    late_m = np.zeros((600, 5))
    late_m[::10, 4] = np.linspace(0, 0.4, 60)
    anchors, differences, _ = differences_to(anchors_m, tags_m, late_m=late_m)
    with collecting():
        fixes = owrcli.locate(differences, anchors)
    ok = np.array(fixes["status"].to_pylist()) == "ok"
    noise_m = (
        np.hypot(values(fixes, "sigma_x"), values(fixes, "sigma_y")) / values(fixes, "hdop")
    )[ok]
    assert noise_m[np.argmax(values(fixes, "residual")[ok])] > 3 * np.median(noise_m)


def test_noisy_anchors_are_named():
    site = walk(HIGH_AND_LOW, span_s=15)
    noise_m = np.random.default_rng(1).normal(0, 0.45, len(site.anchor))
    assert "Arrivals fit badly at A1" in site.plus(noise_m).solved(owrcli.locate)[1]
