"""What earlier releases wrote still opens, and what they offered is still there."""

import json

import numpy as np
import pytest

import owrcli
from tests.interface import interface
from tests.support import ROOT, SAMPLES, assert_same_fixes, collecting, owr, read_table, values, xyz

RELEASED = ROOT / "tests/data/0.1.0"
ANCHORS, TRUTH = SAMPLES / "anchors.csv", SAMPLES / "truth.csv"


each_release = pytest.mark.parametrize("release", ["0.1.0", "0.2.0", "0.3.0", "0.4.0"])


@each_release
def test_every_flag_column_and_public_name_is_kept(release):
    then = (RELEASED.with_name(release) / "interface.txt").read_text().splitlines()
    assert len(then) > 400 and sorted(set(then) - set(interface())) == []


def test_its_differences_give_its_fixes():
    with collecting() as said:
        fixes = owrcli.locate(RELEASED / "differences.csv", ANCHORS)
    assert said == []
    assert_same_fixes(fixes, read_table(RELEASED / "fixes.csv"), within_m=0.01)


@each_release
def test_its_calibration_applies(sample_fixes, release):
    saved = RELEASED.with_name(release) / "calibration.json"
    fixes = owrcli.locate(SAMPLES / "log.csv", ANCHORS, calibration=saved)
    assert_same_fixes(fixes, sample_fixes, within_m=0.05)


def test_its_fixes_give_its_report():
    def leaves(value, path=""):
        if not isinstance(value, dict | list):
            return {path: value}
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return {k: v for key, inner in items for k, v in leaves(inner, f"{path}.{key}").items()}

    now = owr("report", RELEASED / "fixes.csv", "--truth", TRUTH, "--anchors", ANCHORS, "--json")
    then, now = leaves(json.loads((RELEASED / "report.json").read_text())), leaves(now.json)
    del then[".name"]
    # That release counted rows. These cover only the first 1.6 s of a truth of 7.5 s.
    assert then.pop(".availability") == 1 and now[".availability"] == pytest.approx(0.21, abs=0.01)
    assert {key: now[key] for key in then} == pytest.approx(then)


@pytest.mark.parametrize("name", ["tracks.parquet", "tracks.jsonl"])
def test_its_tracks_are_those_of_its_fixes(name):
    tracks = owrcli.track(RELEASED / "fixes.csv")
    found = owrcli.report(RELEASED / name, tracks.select(["tag", "seq", "time", "x", "y", "z"]))
    assert found.counts.matched == len(tracks) == 32
    # The smoother is not that release's, so the two agree only within the sigmas that it gave.
    released = read_table(RELEASED / "tracks.parquet")
    assert found.errors.spatial.max < np.linalg.norm(xyz(released, "sigma_"), axis=1).min()
    assert set(values(tracks, "status")) == {"ok"}


def test_a_released_format_description_gives_the_released_ranges():
    folder = RELEASED.with_name("0.3.0")
    ranges = owr("ingest", folder / "capture.log", "--format", folder / "format.toml").out
    assert ranges == (folder / "ranges.csv").read_text()


def test_the_released_residuals_are_still_written(tmp_path):
    then = read_table(RELEASED.with_name("0.3.0") / "residuals.csv")
    owrcli.locate(SAMPLES / "log.csv", ANCHORS, end="+1", residuals=tmp_path / "residuals.csv")
    now = read_table(tmp_path / "residuals.csv").select(then.column_names)
    assert now.select(["tag", "anchor", "status"]) == then.select(["tag", "anchor", "status"])
    assert values(now, "residual") == pytest.approx(values(then, "residual"), abs=0.01)
