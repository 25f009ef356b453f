"""Each way that a site can mislead is found and named, or gives no position that depends on it."""

import re

import numpy as np
import pytest

import owrcli
from tests.support import (
    collecting,
    differences_to,
    figures,
    misleading,
    recording,
    share,
    simulated,
    slow,
    values,
)
from tests.walks import BOX, CEILING, HIGH_AND_LOW, SIX_ON_THE_CEILING, START_S, walk

each_seed = pytest.mark.parametrize("seed", [1, *map(slow, range(2, 7))])
TRIPODS = [(x, y, 1.5) for x, y, _ in CEILING]


def honest(site, command=owrcli.track, placed=0.95, **options):
    rows, said = site.solved(command, **options)
    assert misleading(rows, site.truth) <= 0.01 and share(rows, "ok", "horizontal") >= placed
    return rows, said


@each_seed
def test_an_ordinary_ceiling_is_ok_and_says_which_side_was_taken(seed):
    site = walk(SIX_ON_THE_CEILING, seed)
    rows, said = honest(site)
    assert share(rows, "ok") == 1 and figures((rows, site.truth)).p95 < 10
    assert "taken to be below" in said and "delay" not in said


@each_seed
@pytest.mark.parametrize("each", [False, True])
def test_boards_that_read_long(seed, each):
    site = walk(seed=seed)
    delay_m = np.random.default_rng(seed).uniform(0.3, 1, 4) if each else np.full(4, 0.7)
    said = honest(site.plus(delay_m[site.anchor]))[1]
    assert "show a delay at" in said or "cannot tell the tags' height from" in said
    assert "stands at" not in said


@each_seed
def test_boards_whose_delays_differ_by_metres(seed):
    site = walk(HIGH_AND_LOW, seed, high=(7, 5, 1.5))
    delay_m = np.random.default_rng(seed).normal(8, 3, 6)
    rows, said = honest(site.plus(delay_m[site.anchor]))
    assert share(rows, "ok") > 0.95 and "show a delay at" in said


def test_a_still_tag_whose_lowest_anchor_is_blocked_has_no_false_height():
    anchors_m = [(0, 0, 0.3), (8, 0, 2.6), (8, 6, 2.5), (0, 6, 2.6)]
    anchors_m += [(4, 0, 2.5), (4, 6, 2.4), (0, 3, 2.5), (8, 3, 1)]
    late_m = np.array([1.5, -0.04, -0.02, -0.16, -0.02, -0.07, 0.27, 0.02])
    anchors, differences, truth = differences_to(anchors_m, [(1.5, 2, 1.4)] * 200, late_m=late_m)
    with collecting():
        rows = owrcli.locate(differences, anchors)
    assert misleading(rows, truth) == 0 and share(rows, "ok", "horizontal") > 0.9


@pytest.mark.parametrize("seed", [3, 8, 11])
def test_the_only_low_anchor_does_not_put_a_still_tag_above_the_ceiling(seed):
    anchors_m = [(0, 0, 0.3), (8, 0, 2.6), (8, 6, 2.5), (0, 6, 2.6)]
    anchors_m += [(4, 0, 2.5), (4, 6, 2.4), (0, 3, 2.5)]
    rng = np.random.default_rng(seed)
    place_m = rng.uniform((1, 1, 0.5), (7, 5, 1.6))
    late_m = rng.normal(0, 0.08, 7)
    late_m[0] += rng.uniform(0.8, 2.5)
    anchors, differences, truth = differences_to(anchors_m, [place_m] * 60, late_m=late_m)
    with collecting():
        rows = owrcli.locate(differences, anchors)
    assert misleading(rows, truth) == 0 and share(rows, "horizontal") > 0.9


@each_seed
def test_a_still_tags_height_cannot_be_told_from_a_delay(seed):
    place_m = (*np.random.default_rng(seed).uniform(2, 5, 2), 1)
    rows, said = honest(walk(seed=seed, low=place_m, high=place_m).plus(0.7))
    assert share(rows, "horizontal") == 1 and "cannot tell the tags' height from" in said
    assert [rows[name].null_count for name in ("z", "sigma_z", "corr_xz", "vz")] == [len(rows)] * 4


@each_seed
def test_a_drone_above_tripods_is_not_underground(seed):
    field = [(0, 0, 1.5), (20, 0, 1.5), (20, 15, 1.5), (0, 15, 1.5)]
    rows, _ = honest(walk(field, seed, (4, 3, 3), (17, 12, 7.5)))
    assert not (values(rows, "z") < 1.5).any()


@each_seed
def test_both_sides_of_tripods_tie_until_the_bounds_choose(seed):
    site = walk(TRIPODS, seed, (1, 1, 2.3), (7, 5, 2.6))
    rows, said = honest(site)
    assert share(rows, "horizontal") == 1 and "may be above or below" in said
    # This box is true, and mostly below the anchors, but does not end at them.
    assert share(honest(site, bounds=(0, 0, -2, 8, 6, 2.7))[0], "ok") == 0
    assert "taken to be above" in honest(site, bounds=(0, 0, 1.5, 8, 6, 3))[1]


@each_seed
def test_a_scale_error(seed):
    hall = [(x, y, 3) for x in (0, 50, 100) for y in (0, 60)]
    site = walk(hall, seed, (10, 5, 1), (95, 55, 1), pace=0.2)
    rows, said = honest(site.plus(0.05 * site.range_m), height=1)
    assert float(re.search(r"reads ([\d.]+)% too long", said)[1]) == pytest.approx(5, abs=0.2)
    assert figures((rows, site.truth)).p95 < 10


@each_seed
@pytest.mark.parametrize("rate_hz", [2.5, 10])
def test_ranges_that_reflections_lengthen_do_not_sink_the_tag(seed, rate_hz):
    site = walk(SIX_ON_THE_CEILING, seed, rate_hz=rate_hz, span_s=120)
    site = site.plus(np.random.default_rng(seed).exponential(0.15, len(site.anchor)))
    assert figures((honest(site)[0], site.truth)).rms < 25


@each_seed
@pytest.mark.parametrize(
    ("anchor", "mistype"),
    [
        (1, lambda x, y, z: (y, x, z)),
        (2, lambda x, y, z: (x, -y, z)),
        slow(3, lambda x, y, z: (x, y, 10 * z)),
    ],
    ids=["exchanged", "sign", "decimal point"],
)
def test_a_mistyped_anchor_is_named_with_its_place(seed, anchor, mistype):
    def change(position_m):
        position_m[anchor] = mistype(*position_m[anchor])
        return position_m

    site = walk(HIGH_AND_LOW, seed).surveyed(change)
    rows, said = honest(site)
    place = re.search(rf"shows that anchor A{anchor + 1} stands at \((.*?), (.*?),", said)
    assert list(map(float, place.groups())) == pytest.approx(HIGH_AND_LOW[anchor][:2], abs=0.3)
    assert figures((rows, site.truth)).p50 < 10 and "swapped" not in said


def test_two_mistakes_are_both_found():
    site = walk([*BOX, (8.3, 3, 1.5), (-0.3, 3, 1.2)], span_s=20, high=(7, 5, 1.6))
    site = site.surveyed(
        lambda at_m: at_m[[1, 0, *range(2, 8)]] + np.outer(np.eye(8)[6], (0, 2, 0))
    )
    rows, said = site.solved()
    assert "A1 and A2 seem swapped" in said and "anchor A7 stands at" in said
    assert misleading(rows, site.truth) == 0 and share(rows, "ok") > 0.9


@each_seed
def test_an_anchor_behind_a_wall(seed):
    site = walk(seed=seed)
    rng = np.random.default_rng(seed)
    site = site.plus(np.where(site.anchor == 2, rng.uniform(0.7, 1.6, len(site.anchor)), 0.0))
    rows, said = honest(site, height=1)
    assert "seems that the path to anchor A3 is always blocked" in said
    assert figures((rows, site.truth)).p50 < 12


@each_seed
def test_a_survey_in_feet_is_refused_with_the_option(seed):
    site = walk(HIGH_AND_LOW, seed).surveyed(lambda position_m: position_m / 0.3048)
    with pytest.raises(owrcli.OwrError, match=r"feet.*--unit anchors=ft"):
        site.solved()
    assert figures((honest(site, units={"anchors": "ft"})[0], site.truth)).p95 < 10


@each_seed
def test_stairs(seed):
    floors = [(x, y, z) for z in (2.8, 6, 9.2) for x, y, _ in CEILING]

    def climb_m(time_s):
        turn = time_s / 3 + seed
        height_m = np.interp(time_s, [10, 25, 35, 50], [1, 4.2, 4.2, 7.4])
        return np.stack([3 + 2 * np.cos(turn), 3 + 2 * np.sin(turn), height_m], axis=1)

    site = walk(floors, seed, path=climb_m, rate_hz=5)
    below_m = np.array(floors)[site.anchor, 2] - climb_m(site.time_s - START_S)[:, 2]
    honest(site.where((below_m > -1.2) & (below_m < 3.6)), placed=0.8)


@each_seed
def test_often_only_two_anchors_answer(seed):
    site = walk(seed=seed)
    rng = np.random.default_rng(seed)
    silent = np.array([rng.permutation(4) < (2 if rng.random() < 0.6 else 0) for _ in range(13)])
    spell = ((site.time_s - START_S) // 5).astype(int)
    honest(site.where(~silent[spell, site.anchor]), placed=0.4, height=1)


@each_seed
def test_a_compact_array_gives_positions_with_honest_sigmas(seed):
    array = [(0, 0, 0.5), (0.6, 0, 0.5), (0.6, 0.6, 0.5), (0, 0.6, 0.5)]
    site = walk(array, seed, (2, -4, 1), (7, 4, 1))
    for command in (owrcli.locate, owrcli.track):
        assert figures((honest(site, command, height=1)[0], site.truth)).covered >= 0.85
    assert share(site.solved(owrcli.locate, height=1, max_sigma=0.3)[0], "imprecise") > 0.9


@each_seed
def test_fixes_too_far_apart_to_smooth_are_kept(seed):
    site = simulated("office", seed, blink_interval_s=30.0, duration_s=120.0, frame_interval_s=0.5)
    fixes, tracks = (run(site.log, site.anchors) for run in (owrcli.locate, owrcli.track))
    assert share(tracks, "ok") >= share(fixes, "ok") > 0.9
    assert figures((tracks, site.truth)).p95 < 15


@each_seed
def test_a_survey_of_another_site_gives_no_position(seed):
    site = walk(HIGH_AND_LOW, seed, span_s=20)
    rng = np.random.default_rng(seed)
    rows, _ = site.surveyed(lambda _: rng.uniform(0, 30, (6, 3))).solved()
    assert share(rows, "ok", "horizontal") == 0


@pytest.mark.parametrize("seed", [1, slow(2), slow(3)])
def test_measurements_that_are_metres_noisy_are_said_to_be_so(seed):
    site = walk(np.multiply(HIGH_AND_LOW, (3, 3, 1)), seed, (2, 2, 1), (22, 16, 1), span_s=30)
    site = site.plus(np.random.default_rng(seed).normal(0, 1.5, len(site.anchor)))
    rows = owrcli.Recording(site.ranges, site.anchors).track(max_sigma=9)
    assert "the measurements themselves are noisy" in rows.findings[0].text
    blaming = {"no_explanation", "misplaced_anchor", "moved_anchor", "suspect_anchor", "late_tag"}
    assert blaming.isdisjoint(finding.code for finding in rows.findings)
    assert share(rows.table, "ok", "horizontal") > 0.5
    assert misleading(rows.table, site.truth) <= 0.01


def test_a_survey_that_is_metres_off_is_not_taken_for_noise():
    site = walk(np.multiply(BOX, (3, 3, 1)), 1, (2, 2, 1), (22, 16, 1), span_s=100, pace=0.7)
    off_m = np.random.default_rng(1).normal(0, 6, (6, 3)) * (1, 1, 0)
    rows, said = site.surveyed(lambda position_m: position_m + off_m).solved(max_sigma=9)
    assert share(rows, "ok", "horizontal") == 0
    assert "no one mistake explains" in said and "themselves are noisy" not in said


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "height", "words"),
    [
        ("long-ranges", None, "show a delay at"),
        ("long-ranges-each", None, "show a delay at"),
        ("long-ranges-still", None, "cannot tell the tags' height"),
        ("above-the-anchors", None, "taken to be above"),
        ("scale-error", 1, "5.0% too long"),
        ("reflections-10hz", None, ""),
        ("reflections-slow", None, ""),
        ("x-and-y-exchanged", None, "anchor A2 stands at (8.0"),
        ("wrong-sign", None, "anchor A3 stands at (8."),
        ("always-blocked", 1, "A3 is always blocked"),
        ("stairs", None, ""),
        ("two-anchors-at-times", 1, ""),
        ("compact-array", 1, ""),
    ],
)
def test_the_second_simulators_sites(name, height, words):
    ranges, anchors, truth = recording(f"faults/{name}", "ranges")
    with collecting() as said:
        rows = owrcli.track(ranges, anchors, height=height)
    assert misleading(rows, truth) <= 0.01 and share(rows, "ok", "horizontal") >= 0.9
    assert words in " ".join(said)


def test_a_search_that_ends_at_its_limit_says_so(monkeypatch):
    made = walk(BOX, span_s=30)
    swapped = made.anchors.set_column(0, "id", [["A2", "A1", "A3", "A4", "A5", "A6"]])
    for limit, said in ((3, False), (1, True)):
        monkeypatch.setattr("owrcli.assessment.diagnosis.mistakes.MOST_MISTAKES", limit)
        findings = owrcli.calibrate(made.ranges, swapped, height=1).findings
        assert any(finding.code == "many_mistakes" for finding in findings) == said
