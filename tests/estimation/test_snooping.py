"""Every anchor is tested: the wrong one is named, and what could not be seen is said."""

import re
from dataclasses import replace

import numpy as np
import pytest

import owrcli
from tests.planting import room, sideways_m, to_fix
from tests.support import collecting, figures, owr, simulated, slow, values, xyz
from tests.walks import BOX, CEILING, HIGH_AND_LOW, START_S, walk

EIGHT = [*BOX, (8.3, 3, 1.5), (-0.3, 3, 1.2)]
each_seed = pytest.mark.parametrize("seed", [1, *map(slow, range(2, 7))])


def shifted(site, anchor, by_m):
    return site.surveyed(lambda at_m: at_m + np.outer(np.arange(len(at_m)) == anchor, by_m))


def calibrated(site, **options):
    return owrcli.calibrate(site.ranges, site.anchors, **options)


@each_seed
@pytest.mark.parametrize("upwards", [False, True])
def test_a_slip_of_the_tape_shows_on_a_clean_site(seed, upwards):
    by_m = (0, 0, 1.0) if upwards else sideways_m(seed, 0.5)
    site = shifted(walk(EIGHT, seed, high=(7, 5, 1.6)), 3, by_m)
    found = owrcli.Recording(site.ranges, site.anchors).locate()
    assert to_fix(found) in ([("misplaced_anchor", "A4")], [("suspect_anchor", "A4")])
    calibration = calibrated(site)
    error_m = np.subtract(calibration.anchors["A4"].suggested_position, EIGHT[3])
    assert np.abs(error_m[:2]).max() < 0.15 and abs(error_m[2]) < 0.25
    assert calibration.detectable["A4"].floor < 1
    assert figures((found.table, site.truth), axes=2).rms < 6


@each_seed
@pytest.mark.parametrize(("scene", "stated_m"), [("room", 1.5), ("room", 0), ("ranging", 2.2)])
def test_a_wrong_stated_height_is_named_and_frames_no_anchor(scene, stated_m, seed):
    site = owrcli.simulate(scene, height=1.2, duration=15, seed=seed)
    recording = owrcli.Recording(site.log, site.anchors)
    right = recording.locate(height=1.2)
    found = recording.locate(height=stated_m)
    (text,) = [one.text for one in found.findings if one.code == "wrong_height"]
    size, unit, way = re.search(r"about ([\d.]+) (c?m) (above|below)", text).groups()
    rise_m = float(size) * {"m": 1, "cm": 0.01}[unit] * {"above": 1, "below": -1}[way]
    assert stated_m + rise_m == pytest.approx(1.2, abs=0.05)
    assert {one.code for one in found.findings} - {one.code for one in right.findings} == {
        "wrong_height"
    }
    assert np.nanmax(np.abs(xyz(found.table)[:, 2] - stated_m)) == 0
    assert np.nanmedian(np.abs(xyz(found.table) - xyz(right.table))[:, :2]) < 0.01


@each_seed
@pytest.mark.parametrize("stated_m", [1.0, 0.3])
def test_a_wrong_anchor_is_still_named_when_a_height_is_stated(stated_m, seed):
    site = shifted(walk(EIGHT, seed, low=(1, 1, 1), high=(7, 5, 1)), 3, sideways_m(seed, 0.7))
    found = to_fix(owrcli.Recording(site.ranges, site.anchors).track(height=stated_m))
    assert [one[1:] for one in found if one[0] != "wrong_height"] == [("A4",)]
    assert (("wrong_height",) in found) == (stated_m != 1)


def test_one_late_anchor_is_named_apart_from_the_delay_that_all_share():
    site = walk(EIGHT, high=(7, 5, 1.6))
    found = calibrated(site.plus(0.4 + 0.5 * (site.anchor == 4)))
    late, shared = found.findings
    assert (late.code, late.anchors, shared.code) == ("late_anchor", ["A5"], "bias_from_ranges")
    assert int(re.search(r"(\d+) cm longer", late.text)[1]) == pytest.approx(50, abs=4)
    assert "A5" not in shared.anchors


def test_a_move_along_the_line_to_the_tags_cannot_be_told_from_a_delay():
    site = walk([*EIGHT, (30, 3, 1.3)], high=(7, 5, 1.6))
    assert to_fix(calibrated(shifted(site, 8, (-0.6, 0, 0)))) == [("suspect_anchor", "A9")]


def test_two_anchors_that_only_check_each_other_are_both_named():
    # A5 and A6 alone say where the tag is along x.
    far = [(4, -40, 1), (4.5, -41, 2), (4, 46, 1), (3.5, 47, 2), (-40, 3, 1), (48, 3, 1)]
    site = walk(far, low=(3.8, 2, 1), high=(4.2, 4, 1))
    (found,) = to_fix(calibrated(site.plus(-0.6 * (site.anchor == 4)), height=1))[:1]
    assert found[0] == "suspect_anchor" and sorted(found[1:]) == ["A5", "A6"]


def test_neighbours_that_are_swapped_by_under_a_metre():
    site = walk([*EIGHT, (8, 0.7, 2.2)], high=(7, 5, 1.6))
    site = site.surveyed(lambda at_m: at_m[[0, 8, *range(2, 8), 1]])
    assert to_fix(calibrated(site)) == [("swapped_anchors", "A2", "A9")]


@pytest.mark.parametrize(
    "scene",
    [
        "room",
        *map(slow, ["office", "hall", "master", "patterns", "cluttered", "ranging", "two-floors"]),
    ],
)
def test_no_anchor_of_a_sound_site_is_accused(scene):
    for seed in (1, 2, 3):
        site = simulated(scene, seed, duration_s=30.0)
        findings = owrcli.calibrate(site.log, site.anchors).findings
        assert [one.text for one in findings if one.harm is not None] == []


def test_the_greater_harm_comes_first_whatever_its_kind():
    site = walk(EIGHT, high=(7, 5, 1.6))
    noise_m = np.random.default_rng(1).normal(size=len(site.anchor)) * (site.anchor == 0)
    late = site.anchor == 4
    mostly_noise = calibrated(site.plus(0.8 * noise_m + 0.35 * late))
    mostly_delay = calibrated(site.plus(0.3 * noise_m + 0.7 * late))
    assert to_fix(mostly_noise)[:2] == [("noisy_anchors", "A1"), ("late_anchor", "A5")]
    assert to_fix(mostly_delay)[:2] == [("late_anchor", "A5"), ("noisy_anchors", "A1")]


def test_the_links_of_a_misplaced_anchor_are_folded_under_it_and_others_are_not():
    site = room(2, reflected_links=1).moved("A6", np.array([0.9, 0.3, 0]))
    plain = room(2, reflected_links=1)
    (reflection,) = to_fix(owrcli.calibrate(plain.log, plain.anchors))
    assert to_fix(owrcli.calibrate(site.log, site.anchors)) == [
        ("misplaced_anchor", "A6"),
        reflection,
    ]
    cause, other = owrcli.inspect(site.log, site.anchors).findings[:2]
    assert (cause.code, other.code) == ("misplaced_anchor", "long_links")
    assert "A6" in cause.symptoms["long_links"] and "A6" not in other.text


@pytest.mark.parametrize("anchor", [0, *map(slow, range(1, 8))])
def test_a_mistake_of_the_size_that_would_show_does_show(anchor):
    site = walk(EIGHT, high=(7, 5, 1.6))
    name = f"A{anchor + 1}"
    least = calibrated(site).detectable[name]
    assert 0.2 < least.floor < 0.7
    mistakes_m = [sideways_m(1, least.floor), sideways_m(4, least.floor)]
    if least.height is not None:
        mistakes_m += [(0, 0, least.height), (0, 0, -least.height)]
    for by_m in mistakes_m:
        true_m = EIGHT + np.outer(np.arange(8) == anchor, by_m)
        wrong = walk(true_m, high=(7, 5, 1.6)).surveyed(lambda _: np.array(EIGHT))
        assert name in to_fix(calibrated(wrong))[0]


def test_the_verdict_says_what_would_have_shown_and_what_was_not_checked(here):
    site = walk([*HIGH_AND_LOW, (60, 3, 1.2)], span_s=30, high=(7, 5, 1.6))
    site.ranges.to_pandas().to_csv("r.csv", index=False)
    site.anchors.to_pandas().to_csv("a.csv", index=False)
    for command in ("calibrate", "run -o out"):
        said = " ".join(owr(*command.split(), "r.csv", "--anchors", "a.csv").out.split())
        assert re.search(r"would have shown if it were \d+ cm off sideways", said)
        assert "A7 could not be checked" in said
    assert re.search(r"A7 +unchecked", owr("calibrate", "r.csv", "--anchors", "a.csv").out)
    assert "A7 could not be checked" in (here / "out/report.html").read_text()


def test_a_site_with_nothing_to_spare_gets_no_clean_bill():
    site = walk(CEILING[:3], span_s=20)
    calibration = calibrated(site)
    assert {sizes.floor for sizes in calibration.detectable.values()} == {None}
    assert "Nothing looks wrong" not in calibration._repr_html_()


def test_survey_suggests_no_move_for_an_anchor_that_it_could_not_check():
    site = walk([*HIGH_AND_LOW, (60, 3, 1.2)], span_s=30, high=(7, 5, 1.6))
    with collecting():
        table = owrcli.survey(site.ranges, site.anchors)
    unchecked = values(table, "status") == "unchecked"
    assert unchecked.tolist() == [False] * 6 + [True]
    assert np.isnan(xyz(table, "move_")).all(axis=1).tolist() == unchecked.tolist()


def test_survey_suggests_no_move_in_a_height_that_it_could_not_check():
    site = walk([*HIGH_AND_LOW, (14, 3, 1)], span_s=30)  # level with the tag
    with collecting():
        table = owrcli.survey(site.ranges, site.anchors)
    assert calibrated(site).detectable["A7"].height is None
    assert np.isnan(xyz(table, "move_")[6]).tolist() == [False, False, True]


def visits(seed, protocol):
    first = room(seed, protocol)
    later = simulated("room", seed + 50, site_seed=seed, duration_s=40.0, protocol=protocol)
    return owrcli.calibrate(first.log, first.anchors), replace(
        first, log=later.log, truth=later.truth
    )


@each_seed
@pytest.mark.parametrize(
    ("protocol", "anchor"), [("master", "A1"), slow("paper", "A1"), slow("mesh", "A5")]
)
def test_a_later_visit_names_the_anchor_that_has_moved(seed, protocol, anchor):
    saved, site = visits(seed, protocol)
    assert to_fix(site.positions(calibration=saved)) == to_fix(site.positions())
    found = site.moved(anchor, sideways_m(seed, 0.5)).positions(calibration=saved)
    assert to_fix(found) in ([("misplaced_anchor", anchor)], [("suspect_anchor", anchor)])
    assert "since the calibration was made" in found.findings[0].text
    assert figures((found.table, site.truth), axes=2).rms < 8


def test_a_later_visit_names_the_delay_that_has_changed():
    saved, site = visits(1, "mesh")
    found = site.lengthened(0.4 * site.at("A7")).positions(calibration=saved)
    assert to_fix(found) == [("late_anchor", "A7")] and "new since" in found.findings[0].text


def test_a_later_visit_says_whether_a_late_anchor_is_still_late():
    site = room(1, duration_s=20.0)
    late = site.lengthened(0.8 * site.at("A7"))
    saved = owrcli.calibrate(late.log, late.anchors)
    still = late.positions(calibration=saved)
    assert to_fix(still) == [("late_anchor", "A7")] and "still" in still.findings[0].text
    mended = site.positions(calibration=saved)
    assert not any("still taken off" in finding.text for finding in mended.findings)
    assert [found[1:] for found in to_fix(mended)] == [("A7",)]


@pytest.mark.parametrize("protocol", ["mesh", "master"])
def test_a_later_visit_names_the_link_that_is_newly_blocked(protocol):
    saved, site = visits(1, protocol)
    found = site.lengthened(0.9 * (site.at("A1") & site.at("A4"))).positions(calibration=saved)
    assert to_fix(found) == [("blocked_link", "A1", "A4")]
    assert float(re.search(r"\(\+(.*?) m", found.findings[0].text)[1]) == pytest.approx(
        0.9, abs=0.1
    )
    assert figures((found.table, site.truth), axes=2).rms < 5


def test_a_findings_subject_and_time_are_in_the_json_and_survive_a_saved_calibration(here):
    site = walk(HIGH_AND_LOW)
    site = site.where((site.anchor != 1) | (site.time_s < START_S + 25))
    site.ranges.to_pandas().to_csv("r.csv", index=False)
    site.anchors.to_pandas().to_csv("a.csv", index=False)
    (ran,) = owr("run", "r.csv", "--anchors", "a.csv", "-o", "out", "--json").json["fix_first"]
    assert (ran["anchors"], ran["tags"]) == (["A2"], [])
    assert [ran["start"] - START_S, ran["end"] - START_S] == pytest.approx([25, 60], abs=1)
    later = owr("report", "out/tracks.csv", "--calibration", "out/calibration.json", "--json").json
    assert later["fix_first"] == [ran]
