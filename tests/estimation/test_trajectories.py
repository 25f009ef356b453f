"""Tracks that are fitted to the measurements."""

import numpy as np
import pyarrow as pa
import pytest

import owrcli
from owrcli.recording.clocks import log_clocks
from tests.estimation.test_locate import BOX, INSIDE
from tests.support import (
    differences_to,
    errors_m,
    figures,
    of_tag,
    owr,
    pooled,
    share,
    shared,
    simulated,
    sizes_m,
    values,
    xyz,
)

TIME_S = np.arange(400) / 10
CIRCLE = np.stack([5 + 3 * np.cos(TIME_S / 3), 5 + 3 * np.sin(TIME_S / 3), 1.2 + 0 * TIME_S], 1)


def tracked(tags_m, anchors_m=BOX, noise_m=0.03, late_m=0.0, keep=None, **options):
    anchors, differences, truth = differences_to(anchors_m, tags_m, noise_m, late_m)
    if keep:
        differences = differences.filter(
            keep(values(differences, "time"), values(differences, "anchor"))
        )
    return owrcli.track(differences, anchors, **options), truth


@pytest.mark.parametrize(
    ("name", "ok", "p50", "p95"), [("room", 0.999, 1.8, 4), ("sparse", 0.99, 2.7, 6.5)]
)
def test_turns_pauses_and_blinks_that_few_anchors_heard(name, ok, p50, p95):
    found = pooled(owrcli.track, name)
    assert found.ok >= ok and found.p50 <= p50 and found.p95 <= p95 and found.far == 0
    assert found.covered >= 0.93


def test_velocity():
    tracks, _ = tracked(CIRCLE)
    velocity_m_s = np.stack([-np.sin(TIME_S / 3), np.cos(TIME_S / 3), 0 * TIME_S], axis=1)
    assert np.percentile(np.abs(xyz(tracks, "v") - velocity_m_s), 95) < 0.06


def test_a_sharp_turn_is_not_cut():
    there_and_back = np.stack([2 + 1.5 * np.abs(TIME_S % 8 - 4), 4 + 0 * TIME_S, 1 + 0 * TIME_S], 1)
    size_m = sizes_m(*tracked(there_and_back))
    assert np.median(size_m) < 0.016 and size_m[::40].mean() < 0.05


def test_rows_are_not_ok_where_the_data_has_run_out():
    tracks, truth = tracked(
        CIRCLE, keep=lambda time_s, anchor: (abs(time_s - 20) > 6) | (anchor == "A2")
    )
    status = values(tracks, "status")
    assert set(status[190:210]) == {"imprecise"} and set(status[:135]) == {"ok"}
    assert np.nanmax(sizes_m(tracks, truth)) < 1


def test_rows_are_not_ok_where_too_few_paths_are_clear():
    late_m = np.zeros((400, 8))
    late_m[150:250, :5] = np.random.default_rng(0).uniform(0.7, 1.3, (100, 5)) * [
        1,
        2,
        1.5,
        0.8,
        1.2,
    ]
    tracks, truth = tracked(CIRCLE, late_m=late_m)
    assert np.mean(values(tracks, "status")[165:235] == "ok") < 0.1
    assert np.nanmax(sizes_m(tracks, truth)) < 0.3


def test_a_mirror_image_is_ambiguous_until_bounds_choose():
    wall = [(x, -1, z) for x in (0, 5, 10) for z in (0.3, 4)]
    assert set(values(tracked(CIRCLE, wall)[0], "status")) == {"ambiguous"}
    assert figures(tracked(CIRCLE, wall, bounds=(0, 0, 0, 10, 10, 4))).p95 < 25


def test_sigmas_allow_for_errors_that_last():
    rng = np.random.default_rng(5)
    lasting_m = 0.1 * np.sin(TIME_S[:, None] * rng.uniform(0.2, 0.8, 8) + rng.uniform(0, 6, 8))
    tracks, truth = tracked(CIRCLE, late_m=lasting_m)
    assert 0.85 < figures((tracks, truth)).covered < 0.995


def test_a_tag_that_is_put_on_the_floor_in_a_cluttered_room():
    places_m, late_m = CIRCLE.copy(), np.zeros((400, 8))
    places_m[:, 2] = np.interp(TIME_S, [20, 21, 26, 27], [1.5, 0.2, 0.2, 1.5])
    late_m[50:120, 2] = late_m[180:300, 5] = 1.0
    found = figures(tracked(places_m, late_m=late_m))
    assert found.ok > 0.97 and found.p95 < 12


def test_a_tag_that_is_somewhere_new_at_each_blink_keeps_its_fixes():
    tracks, truth = tracked(INSIDE)
    assert np.nanmax(sizes_m(tracks, truth)) < 0.3 and tracks["vx"].null_count == 400


def test_a_given_height_and_bounds():
    tracks, truth = tracked(CIRCLE, height=1.2, bounds=(0, 0, 0, 7.99, 10, 3))
    assert set(values(tracks, "z")) == {1.2} and set(values(tracks, "vz")) == {0}
    assert values(tracks, "x").max() <= 7.99 and np.abs(errors_m(tracks, truth)).max() < 0.06
    tracks, _ = tracked(CIRCLE, bounds=(0, 0, 0, 6, 10, 3))
    assert set(values(tracks, "status")[CIRCLE[:, 0] > 6.3]) == {"outside"}


def test_windows_leave_no_seams(monkeypatch):
    site = simulated("room")
    in_one = owrcli.track(site.log, site.anchors)
    monkeypatch.setattr(log_clocks, "WINDOW_ROWS", 6_000)
    in_six = owrcli.track(site.log, site.anchors)
    assert values(in_six, "seq").tolist() == values(in_one, "seq").tolist()
    apart_m = np.linalg.norm(xyz(in_six) - xyz(in_one), axis=1)
    assert apart_m.max() < 0.025 and np.median(apart_m) < 0.005


def test_the_command_takes_a_log_differences_or_fixes(here):
    site = ("--anchors", "anchors.csv")
    direct = owr("track", "log.csv", *site, "--tag", "T2")
    assert "75 blinks: 75 ok" in direct.err and direct.out.splitlines()[0].endswith(",vx,vy,vz")
    assert "150 ok" in owr("track", *site, stdin=owr("replay", "log.csv", *site).out).err
    assert "Give --anchors" in owr("track", "log.csv", status=1).err
    assert "no effect" in owr("track", *site, stdin=owr("locate", "log.csv", *site).out).err


def test_tiny_inputs():
    for count in (1, 2, 3):
        assert np.nanmax(sizes_m(*tracked(CIRCLE[:count]))) < 0.15
    anchors, differences, _ = differences_to(BOX[:2], CIRCLE[:30])
    assert "ok" not in owrcli.track(pa.table(differences), anchors)["status"].to_pylist()


def test_a_track_that_is_held_at_a_wall_moves_along_it():
    places_m = CIRCLE.copy()
    places_m[:, 0] = 7 + 0.01 * np.sin(2 * TIME_S)
    tracks, _ = tracked(places_m, noise_m=0.01, bounds=(0, 0, 0, 7, 10, 3))
    past = places_m[:, 0] > 7.005
    assert np.nanmedian(np.abs(values(tracks, "vx")[past])) < 0.006


def test_blinks_that_never_reach_enough_anchors_for_a_fix():
    rng = np.random.default_rng(0)
    range_m = np.linalg.norm(CIRCLE[:, None] - BOX, axis=2) + rng.normal(0, 0.03, (400, 8))
    rows = [
        {"tag": "T", "seq": n, "time": n / 10, "anchor": f"A{a + 1}", "reference": f"A{first + 1}"}
        | {"difference": range_m[n, a] - range_m[n, first]}
        for n in range(400)
        for first, *rest in [rng.choice(8, 3, replace=False)]
        for a in rest
    ]
    anchors, _, truth = differences_to(BOX, CIRCLE)
    found = figures((owrcli.track(pa.Table.from_pylist(rows), anchors), truth))
    assert found.ok == 1 and found.p95 < 6 and found.covered > 0.9


@pytest.mark.slow
def test_one_wild_stamp_does_not_make_a_tags_noise_metres_wide():
    """The track would then follow its motion prior, and cut the corners."""
    log, anchors = (shared("field-logs/ctu-room") / f"{name}.csv" for name in ("log", "anchors"))
    fixes, tracks = (
        of_tag(run(log, anchors, height=1.2), "5") for run in (owrcli.locate, owrcli.track)
    )
    diagonal = slice(670, 720)
    assert share(tracks, "ok") >= share(fixes, "ok") and share(tracks[diagonal], "ok") > 0.9
    apart_m = np.abs(xyz(tracks) - xyz(fixes)).max(axis=1)[diagonal]
    assert np.nanpercentile(apart_m, 95) < 0.1  # one fix there is itself a stray


def test_blinks_whose_stamps_are_all_wild_do_not_bend_the_track():
    late_m = np.zeros((len(CIRCLE), len(BOX)))
    late_m[np.random.default_rng(0).random(late_m.shape) < 0.05] = 0.8  # so the site is troubled
    late_m[100::20, ::2] = 50
    late_m[102::20, 1::2] = 100
    tracks, truth = tracked(CIRCLE, late_m=late_m)
    assert share(tracks, "ok") > 0.95 and np.nanmax(sizes_m(tracks, truth)) < 0.2
