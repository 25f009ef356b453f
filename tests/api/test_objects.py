"""A recording that is read once gives what the functions give, however often it is asked."""

import math
from pathlib import Path

import numpy as np
import polars
import pyarrow as pa
import pytest

import owrcli
from tests.support import collecting, owr, read_table, simulated, values
from tests.walks import HIGH_AND_LOW, walk


def test_a_recording_is_not_read_again(here):
    expected = {
        "inspection": owrcli.inspect("log.csv", "anchors.csv"),
        "calibration": owrcli.calibrate("log.csv", "anchors.csv", truth="truth.csv"),
        "fixes": owrcli.locate("log.csv", "anchors.csv"),
        "tracks": owrcli.track("log.csv", "anchors.csv", motion=0.5),
    }
    recording = owrcli.Recording("log.csv", "anchors.csv")
    Path("log.csv").unlink()
    Path("anchors.csv").unlink()
    for _ in range(2):
        assert recording.track(motion=0.5).table == expected["tracks"]
        assert recording.inspect() == expected["inspection"]
        assert recording.locate().table == expected["fixes"]
        assert recording.calibrate(truth="truth.csv") == expected["calibration"]


def test_one_call_leaves_nothing_behind_for_the_next(here):
    with Path("log.csv").open("a") as log:
        log.write("a garbled line\n")
    recording = owrcli.Recording("log.csv", "anchors.csv")
    before = recording.locate()
    assert "garbled" in [finding.code for finding in before.findings]
    strained = recording.locate(max_sigma=0.001, tags="T2", start="+2")
    assert "imprecise" in [finding.code for finding in strained.findings]
    assert recording.locate() == before


def test_findings_are_in_the_result_and_are_not_warned_of():
    site = walk(HIGH_AND_LOW, span_s=15)
    noisy = site.plus(np.random.default_rng(1).normal(0, 0.45, len(site.anchor)))
    with collecting() as said:
        fixes = owrcli.Recording(noisy.ranges, noisy.anchors).locate()
    assert said == []
    assert "noisy_anchors" in [finding.code for finding in fixes.findings]


def test_residuals_are_those_of_the_command(here):
    owr("track", "log.csv", "--anchors", "anchors.csv", "--residuals", "residuals.csv")
    written = read_table(Path("residuals.csv"))
    residuals = owrcli.Recording("log.csv", "anchors.csv").track().residuals
    assert residuals.column_names == written.column_names
    assert values(residuals, "residual") == pytest.approx(values(written, "residual"), abs=1e-4)


def test_a_saved_calibration_is_the_commands_file(here):
    owr("calibrate", "log.csv", "--anchors", "anchors.csv", "-o", "command.json")
    recording = owrcli.Recording("log.csv", "anchors.csv")
    calibration = recording.calibrate()
    calibration.save("saved.json")
    assert Path("saved.json").read_text() == Path("command.json").read_text()
    from_file = recording.locate(calibration="saved.json")
    assert from_file.table == recording.locate(calibration=calibration).table
    with pytest.raises(owrcli.OwrError, match="its folder does not exist"):
        calibration.save("absent/saved.json")


def test_runs_are_compared_under_their_names():
    site = simulated("office")
    recording = owrcli.Recording(site.log, site.anchors)
    report = owrcli.report({"raw": recording.locate(), "smooth": recording.track()}, site.truth)
    errors_m = {run.name: run.errors.spatial.rms for run in report.runs}
    assert list(errors_m) == ["raw", "smooth"]
    assert errors_m["smooth"] < errors_m["raw"] < 0.1


def test_positions_go_to_a_data_frame_library():
    site = simulated("office")
    fixes = owrcli.Recording(site.log, site.anchors).locate()
    assert polars.DataFrame(fixes)["x"].to_list() == pa.table(fixes)["x"].to_pylist()


def test_a_log_without_anchors_can_be_inspected_but_not_located(here):
    recording = owrcli.Recording("log.csv")
    assert len(recording.inspect().anchors) == 8
    with pytest.raises(owrcli.OwrError, match="does not say where the anchors are"):
        recording.locate()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("motion", 1e-9),
        ("motion", "fast"),
        ("height", math.nan),
        ("max_sigma", -1),
        ("max_gap", 0),
        ("rate", 1e6),
        ("bounds", [0, 0, 0, 9, 9]),
        ("bounds", [0, 0, 0, 9, 9, math.nan]),
        ("interval", 0),
        ("jobs", 0),
        ("encoding", "klingon"),
        ("tick_hz", 499.2),
        ("sync", "best"),
    ],
)
def test_the_commands_and_the_functions_refuse_the_same_values(here, name, value):
    with pytest.raises(owrcli.OwrError, match=f"Invalid value for {name}"):
        owrcli.track("log.csv", "anchors.csv", **{name: value})
    flag = f"--{name.replace('_', '-')}"
    spelled = ",".join(map(str, value)) if isinstance(value, list) else value
    assert flag in owr("track", "log.csv", "--anchors", "anchors.csv", flag, spelled, status=2).err


def test_one_tag_need_not_be_in_a_list(here):
    fixes = owrcli.locate("log.csv", "anchors.csv", tags="T2")
    assert set(values(fixes, "tag")) == {"T2"}
    assert list(owrcli.report(fixes, "truth.csv", tags="T2").tags) == ["T2"]


def test_an_infinite_limit_is_no_limit(here, sample_fixes):
    open_sides = [[-math.inf, -math.inf, -9], [math.inf, math.inf, 9]]
    fixes = owrcli.locate("log.csv", "anchors.csv", max_sigma=math.inf, bounds=open_sides)
    assert values(fixes, "x") == pytest.approx(values(sample_fixes, "x"), abs=0.001)


def test_a_number_given_as_text_is_refused(here):
    with pytest.raises(owrcli.OwrError, match="'2' is not a number"):
        owrcli.track("log.csv", "anchors.csv", motion="2")
