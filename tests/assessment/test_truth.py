"""Truth as it really comes: in its own frame, unit and time. And what a report makes of a tag."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
from scipy.spatial.transform import Rotation

import owrcli
from tests.support import (
    collecting,
    of_tag,
    owr,
    recording,
    simulated,
    slow,
    values,
    with_columns,
    xyz,
)


@cache
def walked():
    site = simulated("room", duration_s=30.0)
    return owrcli.locate(site.log, site.anchors), site.truth.drop_columns("seq")


def placed(table, place_m, late_s=0.0):
    columns = dict(zip("xyz", np.ascontiguousarray(place_m.T), strict=True))
    return with_columns(table, time=values(table, "time") + late_s, **columns)


def track(place_m, rate_hz=10.0, **more):
    rows = {"tag": ["T"] * len(place_m), "time": np.arange(len(place_m)) / rate_hz}
    return pa.table(rows | dict(zip("xyz", np.ascontiguousarray(place_m.T), strict=True)) | more)


def turned(place_m, yaw=25.0, roll=0.0):
    return Rotation.from_euler("xz", [roll, yaw], degrees=True).apply(place_m) + np.array(
        [3, -2, 0.5]
    )


MISREAD = {
    "shifted": (lambda p: p + np.array([0.4, 0, -0.3]), 0, "--align shift"),
    "turned": (turned, 0, "--align rigid"),
    "y up": (lambda p: p[:, [0, 2, 1]] * [1, 1, -1], 0, "--truth-axes=x,-z,y"),
    "x and y swapped": (lambda p: p[:, [1, 0, 2]], 0, "--truth-axes=y,x,z"),
    "millimetres": (lambda p: p * 1000, 0, "--truth-unit mm"),
    "feet": (lambda p: p / 0.3048, 0, "--truth-unit ft"),
    "turned, in mm": (lambda p: turned(p) * 1000, 0, "--truth-unit mm --align rigid"),
    "y up, in cm": (
        lambda p: p[:, [0, 2, 1]] * [100, 100, -100],
        0,
        "-unit cm --truth-axes=x,-z,y",
    ),
    "late": (lambda p: p, 0.4, "--time-offset 0.40"),
    "much later": (lambda p: p, 9.0, "--time-offset 9.00"),
    "late and turned": (turned, 0.7, "--align rigid"),
}


@pytest.mark.parametrize("how", MISREAD)
def test_what_explains_the_error_is_named_and_mends_it(here, how):
    (change, late_s, advice), (fixes, truth) = MISREAD[how], walked()
    pyarrow.csv.write_csv(fixes, "f.csv")
    pyarrow.csv.write_csv(placed(truth, change(xyz(truth)), late_s), "t.csv")
    command = ("report", "f.csv", "--truth", "t.csv", "--json")
    first = owr(*command)
    assert first.json["alignment"] is None and first.json["errors"]["spatial"]["p50"] > 0.25
    options = re.search(r"If so, give (.*?)\.(?: |$)", first.json["fix_first"][0]["text"])[1]
    assert advice in options and options in first.err
    again = owr(*command, *options.split()).json
    assert again["errors"]["spatial"]["p50"] < 0.07 and again["findings"] == []


@pytest.mark.parametrize("places", [1, 2, None])
def test_sound_truth_or_too_few_places_get_no_explanation(places):
    fixes, truth = walked()
    if places:
        truth = track(np.repeat(np.eye(3)[:places] * 4, 50, axis=0))
        fixes = placed(truth, xyz(truth) + 0.2)
    with collecting() as said:
        owrcli.report(fixes, truth)
    assert said == []


@pytest.mark.parametrize(
    ("folder", "option"), [("truth-in-another-frame", "--align"), ("truth-late", "--time-offset")]
)
def test_truth_of_the_second_simulator(folder, option):
    log, anchors, truth = recording(f"faults/{folder}")
    with pytest.warns(owrcli.OwrWarning, match=option):
        owrcli.report(owrcli.locate(log, anchors), truth)


def loop_and_its_fixes():
    turn = np.arange(300) / 20
    true_m = np.stack([4 * np.cos(turn), 3 * np.sin(0.7 * turn), 1 + 0.5 * np.sin(1.9 * turn)], 1)
    wobble_m = 0.05 * np.sin(np.outer(np.arange(300) ** 2, [1, 2, 3]))
    return true_m, turned(true_m, 30, 4) + wobble_m


def test_alignment_gives_evos_figures_and_shows_its_motion(here):
    """evo 1.38's `evo_ape tum truth.tum fixes.tum --align` gives these for the same two tracks."""
    true_m, fixed_m = loop_and_its_fixes()
    found = owrcli.report(track(fixed_m), track(true_m), align="rigid")
    after, motion = found.errors.spatial, found.alignment
    assert (after.rms, after.p50, after.max) == pytest.approx(
        (0.061154, 0.064993, 0.077304), abs=1e-6
    )
    assert (motion.turn_deg, motion.tilt_deg) == pytest.approx((30, 4), abs=0.2)
    assert motion.translation == pytest.approx([3, -2, 0.5], abs=0.01)
    assert motion.before == owrcli.report(track(fixed_m), track(true_m)).errors
    pyarrow.csv.write_csv(track(fixed_m), "f.csv")
    pyarrow.csv.write_csv(track(true_m), "t.csv")
    shown = owr("report", "f.csv", "--truth", "t.csv", "--align", "rigid").out
    assert re.search(r"Turned \+(29|30)\.\d+ degrees(?s:.*)before +\d(?s:.*)after +\d", shown)


def test_a_shift_does_not_turn_and_truth_with_no_z_is_aligned_on_the_floor():
    true_m, fixed_m = loop_and_its_fixes()
    shifted = owrcli.report(track(fixed_m), track(true_m), align="shift").alignment
    assert shifted.rotation == np.eye(3).tolist()
    assert shifted.translation == pytest.approx((fixed_m - true_m).mean(axis=0))
    flat = owrcli.report(
        track(turned(true_m) + 5e6), track(true_m).drop_columns("z"), align="rigid"
    )
    assert flat.errors.horizontal.max < 1e-6 and flat.errors.spatial is None


def test_aligning_to_one_place_is_warned_of():
    with pytest.warns(owrcli.OwrWarning, match="all at one place"):
        owrcli.report(track(np.ones((9, 3))), track(np.zeros((9, 3))), align="rigid")


def test_the_offset_is_found_in_another_frame():
    fixes, truth = walked()
    found = owrcli.report(
        fixes, placed(truth, turned(xyz(truth), 80, 90), 7.3), time_offset="auto", align="rigid"
    )
    assert found.time_offset == pytest.approx(7.3, abs=0.005) and found.errors.spatial.p50 < 0.07


def test_an_aligned_offset_is_not_won_by_matching_fewer_stops():
    log, anchors, truth = recording("field-logs/muloc")
    fixes = owrcli.locate(log, anchors, height=0)
    assert abs(owrcli.report(fixes, truth, time_offset="auto", align="shift").time_offset) < 1


def test_laps_that_repeat_give_the_offset_a_rival():
    turn = np.arange(600) / 10 * 2 * np.pi / 12
    true_m = np.stack([3 * np.cos(turn), 2 * np.sin(turn), 0 * turn], 1)
    fixes = track(true_m + np.random.default_rng(0).normal(0, 0.03, true_m.shape))
    with pytest.warns(owrcli.OwrWarning, match=r"path repeats: .*\+12\.[34]"):
        found = owrcli.report(fixes, placed(track(true_m), true_m, 0.4), time_offset="auto")
    assert (found.time_offset - 0.4 + 6) % 12 == pytest.approx(6, abs=0.01)


@pytest.mark.slow
def test_calibrate_takes_the_truths_unit_and_axes():
    site = simulated("master", duration_s=10.0)
    odd = placed(site.truth, xyz(site.truth)[:, [0, 2, 1]] * [1000, 1000, -1000])
    given = owrcli.calibrate(site.log, site.anchors, truth=odd, truth_unit="mm", truth_axes="y-up")
    plain = owrcli.calibrate(site.log, site.anchors, truth=site.truth)
    assert given.anchors["A1"].bias == pytest.approx(plain.anchors["A1"].bias, abs=1e-6)
    with pytest.raises(owrcli.OwrError, match="once each"):
        owrcli.calibrate(site.log, site.anchors, truth=odd, truth_axes="x,x,y")


def test_a_still_tag_gets_scatter_on_each_axis_and_a_moving_one_its_path():
    noise_m = np.random.default_rng(0).normal(0, [0.02, 0.02, 0.1], (2000, 3))
    still = owrcli.report(track(noise_m)).tags["T"]
    assert not still.moving and still.path_length is None
    # The medians of a Rayleigh and of a half-normal distribution.
    assert still.scatter.horizontal.p50 == pytest.approx(1.177 * 0.02, rel=0.05)
    assert still.scatter.vertical.p50 == pytest.approx(0.674 * 0.1, rel=0.05)
    assert not owrcli.report(track(noise_m * 30)).tags["T"].moving

    fixes, truth = walked()
    path_m = np.linalg.norm(np.diff(xyz(of_tag(truth, "T1"))[:, :2], axis=0), axis=1).sum()
    walker = owrcli.report(fixes).tags["T1"]
    assert walker.moving and walker.scatter.horizontal is None
    assert (walker.path_length, walker.speed) == pytest.approx((path_m, path_m / 29.5), rel=0.05)


def test_a_gap_adds_no_path_and_a_tag_that_leaps_is_not_still(here):
    line = track(np.outer(np.arange(200) / 10, [1, 0, 0]))
    pyarrow.csv.write_csv(line.take([*range(51), *range(149, 200)]), "f.csv")
    shown = owr("report", "f.csv").out
    assert "scatter" not in shown and re.search(r"T +102 +51\.0% +10\.0 +1\.00", shown)
    sigmas = {f"sigma_{axis}": [0.03] * 200 for axis in "xy"}
    assert (
        owrcli.report(track(np.random.default_rng(0).uniform(0, 9, (200, 3)), **sigmas))
        .tags["T"]
        .moving
    )


@pytest.mark.parametrize(
    ("limit", "status"),
    [
        ("unavailability=0.2", 0),
        ("unavailability=0.1", 3),
        ("availability=0.8", 0),
        ("availability=0.9", 3),
        ("availability=95", 2),
    ],
)
def test_availability_can_be_a_gate(here, limit, status):
    Path("f.csv").write_text("tag,x,y\n" + "T,1,1\n" * 4 + "T,,\n")
    assert ("FAILED" in owr("report", "f.csv", "--max", limit, status=status).out) == (status == 3)


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({}, None),
        ({"status": ["ok", "ok", "ok", "imprecise"] * 100}, "availability"),
        ({"left_out": ["A2", None, None, None] * 100}, "blocked"),
        ({"sigma_x": [0.005] * 400}, "lasting_errors"),
        ({"z": np.random.default_rng(1).normal(0, 0.3, 400)}, "height"),
        ({"y": np.random.default_rng(1).normal(0.1, 0.03, 400)}, "bias"),
    ],
)
def test_what_to_fix_first(change, code):
    fixes = track(np.random.default_rng(0).normal(0, 0.03, (400, 3)), **change)
    found = owrcli.report(fixes, track(np.zeros((400, 3))))
    assert [finding.code for finding in found.fix_first] == [code] * bool(code)


@pytest.mark.parametrize("form", [slow("seq"), "track"])
def test_a_report_in_many_parts_equals_one_in_a_single_part(here, monkeypatch, form):
    site = simulated("blocked", duration_s=10.0, tags=6)
    owr("simulate", "blocked", "-o", "s", "--duration", 10, "--tags", 6)
    owr("locate", "s/log.csv", "--anchors", "s/anchors.csv", "-o", "f.csv")
    owr("replay", "s/log.csv", "--anchors", "s/anchors.csv", "-o", "d.csv")
    truth = site.truth.filter(values(site.truth, "tag") != "T3")[::-1]
    pyarrow.csv.write_csv(truth.drop_columns(["seq"] * (form == "track")), "t.csv")

    def everything():
        command = ("--truth", "t.csv", "--anchors", "s/anchors.csv", "--json")
        texts = [owr("report", "f.csv", *command, "--align", "rigid", "--errors", "e.csv").out]
        texts += [
            owr("report", "d.csv", *command).out,
            Path("e.csv").read_text(),
            owr("track", "f.csv").out,
        ]
        return [float(n) for n in re.findall(r"-?\d[\d.]*(?:e-\d+)?", " ".join(texts))]

    whole = everything()
    for module in ("common.grouped", "recording.truth.stored", "assessment.reporting.figures"):
        monkeypatch.setattr(f"owrcli.{module}.PART_ROWS", 150)
    assert everything() == pytest.approx(whole, abs=2e-6)


@pytest.mark.parametrize(
    ("true_m", "fixed_m"),
    [
        (np.eye(3) * 4, np.eye(3) * 4 + 0.2),
        (np.tile([2.0, 2.1, 1], (50, 1)), np.tile([2.1, 2.0, 1], (50, 1))),
    ],
    ids=["three fixes would fit a shift", "a small error would fit swapped axes"],
)
def test_a_fit_by_chance_gets_no_explanation(true_m, fixed_m):
    found = owrcli.report(track(fixed_m), track(true_m))
    assert [finding.code for finding in found.findings] == ["bias"]


def test_truth_far_off_with_no_explanation_is_still_warned_of():
    found = owrcli.report(track(np.zeros((50, 3))), track(np.full((50, 3), 400.0)).slice(0, 10))
    assert [finding.code for finding in found.findings] == ["few_matched", "far_from_truth"]


def test_a_tag_that_stays_put_gets_no_time_offset():
    fixes = track(np.random.default_rng(0).normal(0, 0.03, (300, 3)))
    with pytest.warns(owrcli.OwrWarning, match="found no offset"):
        assert owrcli.report(fixes, track(np.zeros((300, 3))), time_offset="auto").time_offset == 0


def test_a_still_tags_track_may_drift_a_little():
    assert not owrcli.report(track(np.outer(np.linspace(0, 0.3, 200), [1, 0, 0]))).tags["T"].moving


def test_a_centimetre_of_bias_and_a_false_alarm_are_nothing_to_fix_first(here):
    fixes = track(np.full((400, 3), 0.01), left_out=["A2"] + [None] * 399)
    assert owrcli.report(fixes, track(np.zeros((400, 3)))).fix_first == []
    pyarrow.csv.write_csv(fixes, "f.csv")
    assert "A2" not in owr("report", "f.csv").out
