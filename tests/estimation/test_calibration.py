"""Delays, links, the survey and saved calibrations."""

import json
import re

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

import owrcli
from tests.support import (
    SAMPLES,
    assert_same_fixes,
    collecting,
    owr,
    simulated,
    sizes_m,
    slow,
    values,
    with_columns,
    xyz,
)


def delays_m(found):
    return [anchor.delay for anchor in found.anchors.values()]


def codes(found):
    return {finding.code for finding in found.findings}


@pytest.mark.parametrize("seed", range(1, 9))
def test_reflected_links_are_found_and_do_not_bias_the_delays(seed):
    site = simulated("reflections", seed, duration_s=15.0)
    found = owrcli.calibrate(site.log, site.anchors)
    assert delays_m(found) == pytest.approx(site.hardware.delay_m, abs=0.01)
    long = {(f"A{a + 1}", f"A{b + 1}") for a, b in np.argwhere(np.triu(site.hardware.excess_m))}
    assert {(link.a, link.b) for link in found.links if link.suspect} == long
    assert codes(found) == {"long_links"}


@pytest.mark.parametrize("scene", ["office", "paper-wander", "master"])
def test_stamps_that_carry_the_radios_whole_delay(scene):
    site = simulated(scene, delay_m=(76.8, 77.2), duration_s=30.0)
    if scene == "office":
        assert delays_m(owrcli.calibrate(site.log, site.anchors)) == pytest.approx(
            site.hardware.delay_m, abs=0.01
        )
    size_m = sizes_m(owrcli.locate(site.log, site.anchors), site.truth)
    assert np.isfinite(size_m).mean() > 0.98 and np.nanpercentile(size_m, 95) < 0.15


@pytest.mark.slow
def test_it_says_what_the_log_cannot_determine():
    master = simulated("master", duration_s=10.0)
    star = simulated("paper-wander", duration_s=10.0)
    found = owrcli.calibrate(master.log, master.anchors)
    assert delays_m(found) == [None] * 8 and "undetermined_delays" in codes(found)
    assert "assumed_delays" in codes(owrcli.calibrate(star.log, star.anchors))


def test_truth_measures_the_masters_delay_and_the_reflections():
    site = simulated("master")
    found = owrcli.calibrate(site.log, site.anchors, truth=site.truth)
    expected_m = -site.hardware.excess_m[0]
    expected_m[0] = 2 * site.hardware.delay_m[0]
    assert [anchor.bias for anchor in found.anchors.values()] == pytest.approx(expected_m, abs=0.01)
    assert "undetermined_delays" not in codes(found)


@pytest.mark.slow
def test_a_saved_calibration_applies_to_a_later_log_with_restarts(here):
    owr("simulate", "master", "-o", "monday")
    owr(
        "calibrate",
        "monday/log.csv",
        "--anchors",
        "monday/anchors.csv",
        "--truth",
        "monday/truth.csv",
        "-o",
        "c.json",
    )
    later = simulated("master", 2, site_seed=1, outages=True, duration_s=120.0, tags=1)
    size_m = sizes_m(owrcli.locate(later.log, later.anchors, calibration="c.json"), later.truth)
    assert np.isfinite(size_m).mean() > 0.75 and np.nanpercentile(size_m, 95) < 0.15


@pytest.mark.parametrize("sync", ["smooth", "paper"])
def test_a_logs_own_calibration_changes_nothing(here, sync):
    owr("calibrate", "log.csv", "--anchors", "anchors.csv", "-o", "c.json")
    calibrated = owrcli.locate("log.csv", "anchors.csv", calibration="c.json", sync=sync)
    assert_same_fixes(calibrated, owrcli.locate("log.csv", "anchors.csv", sync=sync))


def test_a_version_1_calibration_opens(sample_fixes):
    released = SAMPLES.parent / "tests/data/0.1.0/calibration.json"
    found = owrcli.locate(SAMPLES / "log.csv", SAMPLES / "anchors.csv", calibration=released)
    assert_same_fixes(found, sample_fixes, within_m=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("scene", ["office", *map(slow, ["reflections", "ceiling", "hall"])])
@pytest.mark.parametrize("move_m", [(1.0, 0, 0), (-0.6, -0.6, 0), (0.5, 3.0, 0)])
def test_a_misplaced_anchor_is_named_with_its_position(scene, move_m):
    site = simulated(scene, duration_s=10.0)
    surveyed_m = xyz(site.anchors)
    surveyed_m[2] += move_m
    anchors = with_columns(site.anchors, **dict(zip("xyz", surveyed_m.T, strict=True)))
    found = owrcli.calibrate(site.log, anchors)
    assert [name for name, a in found.anchors.items() if a.state == "misplaced"] == ["A3"]
    assert found.anchors["A3"].suggested_position[:2] == pytest.approx(
        xyz(site.anchors)[2, :2], abs=0.2
    )
    with collecting() as said:
        size_m = sizes_m(owrcli.locate(site.log, anchors), site.truth)
    assert any("anchor A3 stands at" in text for text in said)
    assert np.nanmedian(size_m) < (0.25 if scene == "ceiling" else 0.07)


def test_restarts_and_outages_are_told_apart():
    site = simulated("restarts")
    found = owrcli.calibrate(site.log, site.anchors)
    assert [anchor.restarts for anchor in found.anchors.values()] == [1, 0, 1, 0, 0, 0, 0, 0]
    gaps = {g.anchor: (g.end - g.start, g.restart) for g in owrcli.inspect(site.log).gaps}
    assert gaps["A6"] == (pytest.approx(25, abs=0.2), False)
    assert gaps["A1"] == (pytest.approx(25, abs=0.2), True)


def test_the_reference_can_be_chosen(here):
    found = owr("calibrate", "log.csv", "--reference", "A4", "--json").json
    assert found["reference"] == "A4" and found["anchors"]["A4"]["offset_ppm"] == 0
    assert "A1, A2" in owr("calibrate", "log.csv", "--reference", "A9", status=1).err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.update(anchors={f"B{n}": a for n, a in c["anchors"].items()}), "another site"),
        (
            lambda c: [
                a.update(position=[2 * v for v in a["position"]]) for a in c["anchors"].values()
            ],
            "another site",
        ),
        (lambda c: c.update(version=99), "Upgrade"),
        (lambda c: c["anchors"]["A2"].update(delay="x"), "anchors.A2.delay is 'x', not a number"),
        (lambda c: c.pop("radio"), "radio is missing"),
    ],
)
def test_a_wrong_calibration_is_refused(here, change, message):
    saved = owr("calibrate", "log.csv", "--anchors", "anchors.csv", "--json").json
    change(saved)
    (here / "c.json").write_text(json.dumps(saved))
    ran = owr("locate", "log.csv", "--anchors", "anchors.csv", "--calibration", "c.json", status=1)
    assert "c.json" in ran.err and message in ran.err


def test_a_calibration_of_other_radios_in_the_same_layout_is_noticed():
    site = simulated("office", duration_s=5.0, delay_m=(0, 0.1))
    other = simulated("office", duration_s=5.0, delay_m=(0.2, 0.5))
    with collecting() as said:
        owrcli.locate(
            site.log, site.anchors, calibration=owrcli.calibrate(other.log, other.anchors)
        )
    assert any("another site" in text for text in said)


def test_transmit_stamps_that_miss_the_rounding():
    site = simulated("office", duration_s=10.0)
    stamps = site.log["tx_ticks"].fill_null(0).to_numpy()
    stamps = np.where(
        values(site.log, "sender") == "A2", stamps + stamps * 2654435761 % 512, stamps
    )
    log = with_columns(site.log, tx_ticks=pa.array(stamps, mask=stamps == 0))
    with collecting() as said:
        owrcli.locate(log, site.anchors)
    assert any("512 ticks" in text and "A2" in text for text in said)
    assert "tx_rounding" in codes(owrcli.inspect(log))


def test_a_calibration_without_a_survey_hides_no_delays(here, sample_fixes):
    owr("calibrate", "log.csv", "-o", "c.json")
    assert_same_fixes(owrcli.locate("log.csv", "anchors.csv", calibration="c.json"), sample_fixes)


@pytest.mark.slow
def test_truth_with_swapped_axes_is_refused():
    site = simulated("master")
    swapped = with_columns(site.truth, x=site.truth["y"], y=site.truth["x"])
    with pytest.raises(owrcli.OwrError, match="does not fit the blinks"):
        owrcli.calibrate(site.log, site.anchors, truth=swapped)


@pytest.mark.slow
def test_calibrate_and_inspect_print_only_what_tells(here):
    site = simulated("master", duration_s=10.0)
    deaf = (values(site.log, "receiver") == "A1") & (values(site.log, "sender") != "A1")
    pyarrow.csv.write_csv(site.log.filter(~deaf), "master.csv")
    given = ("master.csv", "--anchors", "anchors.csv")
    assert owr("calibrate", *given, "--json").json["anchors"]["A1"]["bias"] is None
    assert not re.search("exchange|starts|delay\n", owr("calibrate", *given).out)
    for said in (owr("inspect", *given).out, owr("inspect", "master.csv").out):
        advised = set(re.findall(r"(?<!calibrate )(?<!locate )--[a-z-]+", " ".join(said.split())))
        assert advised <= set(re.findall("--[a-z-]+", owr("inspect", "--help").out))
        assert "restarts" not in said
    assert "absolute" not in owr("calibrate", "log.csv", *given[1:]).out
    assert "absolute offset" in owr("calibrate", "log.csv", *given[1:], "--absolute").out
