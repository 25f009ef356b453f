"""Other people's files, as they were published, give what their converted tables give."""

import numpy as np
import pytest

import owrcli
from tests.support import collecting, off_track_m, owr, read_table, shared, slow, values, xyz

CONSOLES = ["dwm1001-les", "dwm1001-lec", "leaps-lec", "dwm3001", "qm33", "arduino-dw1000"]
TABLES = ["wide.csv", "wide-named.csv", "dotted-dates.csv", "ranges.xlsx"]


@pytest.fixture(scope="module")
def plain():
    kits = shared("kits")
    return owrcli.track(kits / "no-tag.csv", kits / "anchors.csv")


def assert_same_track(found, plain, within_m):
    assert values(found, "status").tolist() == values(plain, "status").tolist()
    assert np.diff(values(found, "time")) == pytest.approx(np.diff(values(plain, "time")), abs=1e-4)
    assert np.nanmax(np.abs(xyz(found) - xyz(plain))) < within_m


@pytest.mark.parametrize(
    ("recording", "anchors"),
    [
        *((f"{name}.log", "anchors.csv") for name in CONSOLES),
        *((f"{name}.log", None) for name in CONSOLES[:3]),
        *((name, "anchors-numbered.csv") for name in ("trek1000.log", "mauwb.log")),
        *((name, "anchors.csv") for name in TABLES),
        *(("no-tag.csv", f"anchors{end}") for end in (".xlsx", "-surveyor.csv", "-degrees.csv")),
    ],
)
def test_each_kit_gives_the_plain_track(plain, recording, anchors):
    kits = shared("kits")
    with collecting() as said:
        found = owrcli.track(kits / recording, anchors and kits / anchors)
    assert_same_track(found, plain, 0.02 if recording.endswith(".log") else 0.002)  # to the cm
    assert sum("is in the format" in text for text in said) == recording.endswith(".log")
    assert not any("matched no" in text or "garbled" in text for text in said)


@pytest.mark.parametrize("name", ["dwm1001-gateway.log", "pozyx.jsonl", "sewio.jsonl"])
def test_position_messages_are_the_positions_that_the_shell_prints(name):
    kits = shared("kits")
    found, own = (owrcli.report(kits / n, kits / "truth.csv") for n in (name, "dwm1001-lec.log"))
    assert found.counts.matched == 300
    assert found.errors.spatial.rms == pytest.approx(own.errors.spatial.rms, abs=0.001)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("motive", {"time_offset": -1760000000}),
        ("vicon", {"time_offset": -1760000000}),
        ("rostopic", {}),
        ("of-the-body", {"lever_arm": (0.2, -0.05, 0.1)}),
    ],
)
def test_each_truth_gives_the_plain_errors(plain, name, options):
    kits = shared("kits")
    found = owrcli.report(plain, kits / f"truth-{name}.csv", **options)
    expected = owrcli.report(plain, kits / "truth.csv")
    assert found.counts.matched == expected.counts.matched
    assert found.errors.spatial.rms == pytest.approx(expected.errors.spatial.rms, abs=1e-4)


def test_the_fitted_arm_is_within_its_sigmas(plain):
    found = owrcli.report(plain, shared("kits") / "truth-of-the-body.csv", lever_arm="auto")
    miss_m = np.abs(np.array(found.lever_arm.arm) - (0.2, -0.05, 0.1))
    assert (miss_m < 2 * np.array(found.lever_arm.sigma)).all() and miss_m[:2].max() < 0.01


# The converted table lacks the ranges that the kit itself marks as stale.
ISAS = {"columns": {"anchor": "ranges.id", "range": "ranges.range", "valid": "ranges.ra"}}
STARLOC = {"columns": {"anchor": "to_id"}}
HANYANG = {"columns": {"anchor": "field.id", "range": "field.distanceFromTag"}}


@pytest.mark.parametrize(
    ("site", "raw", "anchors", "options"),
    [
        slow("isas-1", "raw/ISAS-Walk1.bag", "anchors.csv", ISAS),
        slow("starloc-s5-2d", "raw/uwb.csv", "raw/uwb_markers_v3.csv", STARLOC),
        slow("hanyang-los-a1", "raw/A*.csv", "anchors.csv", HANYANG),
        slow("kuipers", "raw/output20240415.yaml", "anchors.csv", {"height": 0}),
        slow("cube", "raw/REF_TAG_STATIC.log", "anchors.csv", {}),
        slow("ctu-room", "raw", "anchors.csv", {"height": 1.2}),
    ],
)
def test_an_original_gives_its_converted_tables_track(site, raw, anchors, options):
    folder = shared(f"field-logs/{site}")
    found = owrcli.track(str(folder / raw), folder / anchors, **options)
    converted = next(path for stem in ("ranges", "log") for path in folder.glob(f"{stem}.*"))
    expected = owrcli.track(converted, folder / "anchors.csv", height=options.get("height"))
    if site.startswith("starloc"):
        found = found.set_column(0, "tag", [["T1"] * len(found)])
    apart_m = np.linalg.norm(off_track_m(found, expected)[:, :2], axis=1)
    assert len(found) == pytest.approx(len(expected), rel=0.01)
    assert np.mean(apart_m < 0.01) > 0.9 * np.mean(np.isfinite(values(expected, "x")))


def test_a_truth_below_its_tag_with_times_as_floats():
    folder = shared("field-logs/hanyang-los-a1")
    theirs = folder / "raw/LS.csv"
    found = owrcli.report(theirs, folder / "raw/trajectory.csv", lever_arm=(0, 0, 1))
    expected = owrcli.report(theirs, read_table(folder / "truth.parquet"))
    assert found.errors.spatial.rms == pytest.approx(expected.errors.spatial.rms, abs=0.001)


def test_a_matlab_file_is_named():
    said = owr("track", shared("field-logs/plaza-1") / "raw/Plaza1_.mat", status=1).err
    assert "is a MATLAB file" in said and "writetable" in said and "encoding" not in said
