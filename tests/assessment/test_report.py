"""Statistics worked out by hand, the forms of truth, and what is printed."""

import math
import sys

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

import owrcli
from owrcli.assessment.reporting.sizes import Sizes
from tests.support import differences_to, owr, share, simulated, slow, values, with_columns
from tests.walks import SIX_ON_THE_CEILING, walk

# Errors of (3, 4, 0), (0, 0, -12), (6, 8, 0) and (0, -30, 40) cm from (1, 1, 1).
FIXES = """tag,seq,time,x,y,z,status,sigma_x,sigma_y,sigma_z,left_out
T,0,0,1.03,1.04,1,ok,0.02,0.1,0.1,A2
T,1,1,1,1,0.88,ok,0.02,0.1,0.1,A2|A3
T,2,2,1.06,1.08,1,ok,0.02,0.1,0.1,
T,3,3,1,0.7,1.4,ok,0.02,0.1,0.1,
T,4,4,,,,ambiguous,,,,
U,0,0,5,5,5,ok,0.02,0.1,0.1,
"""
STILL = "tag,x,y,z\nT,1,1,1\n"


@pytest.fixture
def report(here):
    def run(truth, *options, fixes=FIXES, status=0):
        (here / "f.csv").write_text(fixes)
        (here / "t.txt").write_text(truth)
        return owr("report", "f.csv", "--truth", "t.txt", *options, status=status)

    return run


def test_statistics_by_hand(report):
    found = report(STILL, "--json", "--anchors", "anchors.csv").json
    assert found["counts"] == {
        "frames": 6,
        "horizontal": 0,
        "solved": 5,
        "matched": 4,
        "unsolved": {"ambiguous": 1},
        "unmatched": {"tag_not_in_truth": 1},
    }
    assert found["availability"] == pytest.approx(5 / 6)
    for kind, expected_cm in {
        "horizontal": [11.25, math.sqrt(1025 / 4), 7.5, 27, 30],
        "vertical": [13, math.sqrt(1744 / 4), 6, 35.8, 40],
        "spatial": [19.25, math.sqrt(2769 / 4), 11, 44.3, 50],
    }.items():
        assert [100 * v for v in found["errors"][kind].values()] == pytest.approx(expected_cm)
    assert found["percentiles"] == pytest.approx(
        {"cep": 0.075, "ce95": 0.27, "vep": 0.06, "ve95": 0.358, "sep": 0.11, "se95": 0.443}
    )
    assert found["within"]["spatial"] == {"0.1": 0.5, "0.3": 0.75, "1": 1}
    assert found["axes"]["x"] == pytest.approx(
        {"bias": 0.0225, "spread": math.sqrt(11.25 - 2.25**2) / 100, "within_sigma": 0.75}
    )
    assert [found["anchors"][name]["left_out"] for name in ("A1", "A2", "A3")] == [0, 2, 1]
    assert found["tags"]["T"]["centre"] == pytest.approx([1.015, 1.02, 1])


@pytest.mark.parametrize(
    ("truth", "options", "matched", "unmatched"),
    [
        ("tag,time,x,y,z\nT,-1,1,1,1\nT,2.5,1,1,1\n", [], 3, {"outside_truth": 1}),
        (
            "tag,time,x,y,z\nT,0,1,1,1\nT,0.5,1,1,1\nT,3,1,1,1\n",
            ["--max-gap", 1],
            2,
            {"gap_in_truth": 2},
        ),
        ("tag,seq,x,y,z\nT,0,1,1,1\nT,2,1,1,1\nT,9,7,7,7\n", [], 2, {"seq_not_in_truth": 2}),
        ("tag,start,end,x,y,z\nT,0,1,1,1,1\nT,2.5,9,1,1,1\n", [], 3, {"outside_truth": 1}),
        ("# time x y z qx qy qz qw\n0 1 1 1 0 0 0 1\n3.0e0 1 1 1 0 0 0 1\n", [], 4, {}),
        ("tag,time,x,y,z\nT,100,1,1,1\nT,103,1,1,1\n", ["--time-offset", 100], 4, {}),
    ],
)
def test_forms_of_truth(report, truth, options, matched, unmatched):
    found = report(truth, "--json", "--tag", "T", *options).json
    assert (found["counts"]["matched"], found["counts"]["unmatched"]) == (matched, unmatched)
    assert found["errors"]["spatial"]["max"] == pytest.approx(
        0.1 if "seq" in truth else 0.12 if "2.5,1,1,1\n" in truth else 0.5
    )


def test_a_track_is_interpolated(report):
    found = report(
        "tag,time,x,y,z\nT,0,0,0,0\nT,1,4,8,0\n", "--json", fixes="tag,time,x,y,z\nT,0.25,1,2,0.5\n"
    )
    assert (
        found.json["errors"]["horizontal"]["max"] == 0
        and found.json["errors"]["vertical"]["max"] == 0.5
    )


def test_truth_without_z_gives_horizontal_figures_only(report):
    errors = report("tag,x,y\nT,1,1\n", "--json").json["errors"]
    assert errors["horizontal"]["max"] == pytest.approx(0.3) and errors["spatial"] is None


def test_stops_have_their_own_rows(report):
    truth = "tag,start,end,x,y,z\nT,0,1,1,1,1\nT,2,9,1,1,1\n"
    stops = report(truth, "--json").json["stops"]
    assert [(s["frames"], s["matched"]) for s in stops] == [(2, 2), (3, 2)]
    assert stops[0]["errors"]["spatial"]["mean"] == pytest.approx(0.085)
    assert "Stops" in report(truth).out


@pytest.mark.parametrize("time", ["same", "none", "other"])
def test_wrapping_sequence_numbers(time):
    site = simulated("office", duration_s=60.0)
    truth = {"same": site.truth, "none": site.truth.drop_columns("time")}.get(time)
    truth = truth or with_columns(site.truth, time=values(site.truth, "time") - 1e9)
    found = owrcli.report(owrcli.locate(site.log, site.anchors).slice(30), truth)
    assert found.counts.matched == found.counts.solved and found.errors.spatial.max < 0.5


@pytest.mark.parametrize("offset_s", [0.37, -12.0, -1.76e9])
def test_the_time_offset_is_found(offset_s):
    site = simulated("office")
    truth = with_columns(site.truth, time=values(site.truth, "time") + offset_s).drop_columns("seq")
    with pytest.warns(owrcli.OwrWarning, match="auto found"):
        found = owrcli.report(owrcli.locate(site.log, site.anchors), truth, time_offset="auto")
    assert found.time_offset == pytest.approx(offset_s, abs=0.005)


def test_few_matches_are_explained(report):
    err = report("tag,time,x,y,z\nT,100,1,1,1\nV,103,1,1,1\n").err
    for part in (
        "only 0 of 5",
        "tags T, U",
        "0.000 to 4.000",
        "tags T, V",
        "100.000 to 103.000",
        "--time-offset",
    ):
        assert part in err


@pytest.mark.parametrize(
    ("truth", "limit", "status"),
    [
        (STILL, "spatial.p95=0.45", 0),
        (STILL, "spatial.p95=0.44", 3),
        ("tag,x,y\nV,1,1\n", "horizontal.max=9", 3),
        ("tag,x,y\nT,1,1\n", "spatial.max=9", 3),
        (STILL, "spatial.p96=1", 2),
        (STILL, "spatial.p95=nan", 2),
    ],
)
def test_limits(report, truth, limit, status):
    ran = report(truth, "--max", "horizontal.mean=1", "--max", limit, status=status)
    assert ("FAILED" in ran.out) == (status == 3)


def test_each_error_is_written(report):
    report(STILL, "--errors", "e.csv")
    errors = pyarrow.csv.read_csv("e.csv")
    assert values(errors, "spatial") == pytest.approx([0.05, 0.12, 0.1, 0.5])
    assert values(errors, "error_z") == pytest.approx([0, -0.12, 0, 0.4])


def test_runs_side_by_side(report, here):
    (here / "better.csv").write_text(FIXES.replace("0.7,1.4", "1,1"))
    assert [
        r["errors"]["spatial"]["max"] for r in report(STILL, "better.csv", "--json").json["runs"]
    ] == pytest.approx([0.5, 0.12])
    assert ["3-D", "max", "50.0", "12.0"] in [
        line.split() for line in report(STILL, "better.csv").out.splitlines()
    ]


def test_differences_show_each_anchors_bias():
    box, late_m = [(x, y, z) for z in (0, 3) for x in (0, 9) for y in (0, 9)], np.eye(8)[2] * 0.25
    anchors, differences, truth = differences_to(box, [(3, 4, 1)] * 2000, 0.03, late_m)
    found = owrcli.report(differences, truth, anchors)
    assert [a.bias for a in found.anchors.values()] == pytest.approx(late_m, abs=0.003)
    assert found.anchors["A3"].spread == pytest.approx(0.03 * math.sqrt(2), abs=0.003)


NASTY = "[red]$x^$:smile:\x1b[31m" + "w" * 70


def test_the_terminal_gets_80_plain_columns(report):
    ran = report(
        STILL.replace("T,", NASTY + ","),
        "--anchors",
        "anchors.csv",
        fixes=FIXES.replace("\nT,", f"\n{NASTY},"),
    )
    assert max(map(len, ran.out.splitlines())) <= 80
    assert "\x1b" not in ran.out + ran.err and "[red]$x^$:smile:" in ran.out
    assert "Histogram" in ran.out


@pytest.mark.parametrize(
    ("ending", "magic"), [("png", b"\x89PNG"), slow("svg", b"<?xml"), slow("pdf", b"%PDF")]
)
def test_pictures(report, here, ending, magic):
    report(STILL, "--anchors", "anchors.csv", "--plot", f"r.{ending}")
    owr("calibrate", "log.csv", "--anchors", "anchors.csv", "--plot", f"c.{ending}")
    assert all((here / f"{name}.{ending}").read_bytes().startswith(magic) for name in "rc")


def test_ids_stay_text_in_pictures(here):
    owr("report", "--plot", "r.svg", stdin=FIXES.replace("\nT,", "\n_$x^$,"))
    assert "tag _$x^$" in (here / "r.svg").read_text()


def test_without_matplotlib_the_remedy_is_named(report, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "owrcli[plot]" in report(STILL, "--plot", "r.png", status=1).err


def test_other_systems_fixes_match_by_time(report):
    fixes = "tag,time,x,y,status\nT,0.5,1,1.5,OK\n"
    found = report("tag,seq,time,x,y\nT,7,0,0,1\nT,8,1,2,1\n", "--json", fixes=fixes).json
    assert found["errors"]["horizontal"]["max"] == 0.5


def test_sequence_numbers_are_not_matched_a_wrap_away():
    truth = simulated("office", duration_s=46.0).truth
    since_s = values(truth, "time") - values(truth, "time")[0]
    assert owrcli.report(truth.filter(since_s > 26), truth.filter(since_s < 20)).counts.matched == 0
    twice = truth.take(np.arange(len(truth)).repeat(2))
    assert owrcli.report(truth, twice).counts.matched == len(truth)


def test_percentiles_are_exact_however_the_sizes_come():
    rng, sizes, shares = np.random.default_rng(0), Sizes(), [0, 0.3, 0.5, 0.95, 1]
    parts = [
        rng.lognormal(-3, 2, 5000),
        np.zeros(900),
        np.full(3000, 0.05),
        np.array([np.nan, 1e9]),
    ]
    for part in parts:
        sizes.add(part)
    assert sizes.quantiles_m(shares) == pytest.approx(
        np.nanquantile(np.concatenate(parts), shares), rel=1e-12
    )


def test_numbers_never_wrap(report, here):
    for number in range(9):
        (here / f"a-run-with-a-long-name-{number}.csv").write_text(
            FIXES.replace("0.7,1.4", "7e6,1")
        )
    lines = report(STILL, "a-run-*.csv").out.splitlines()
    assert max(map(len, lines)) <= 80
    assert sum(line.count("699,999,900.0") for line in lines if line.startswith("  3-D max")) == 9


def test_horizontal_rows_are_available_and_count_in_the_horizontal_errors_only(here):
    site = walk(
        [(x, y, 1.5) for x, y, _ in SIX_ON_THE_CEILING],
        low=(1, 1, 0.5),
        high=(7, 5, 0.5),
        span_s=20,
    )
    fixes = site.solved(owrcli.locate)[0]
    assert share(fixes, "horizontal") > 0.95
    for rows in (fixes, owrcli.track(fixes)):
        found = owrcli.report(rows, site.truth, html="page.html", plot="plot.png")
        assert share(rows, "ok") == 0 and found.availability > 0.95
        assert found.errors.horizontal.p95 < 0.15 and found.errors.vertical is None
    mixed = pa.concat_tables(
        [fixes.slice(0, 100), site.solved(owrcli.locate, bounds=(0, 0, 0, 8, 6, 1.5))[0].slice(100)]
    )
    found = owrcli.report(mixed, site.truth, html="page.html", plot="plot.png")
    assert found.counts.horizontal == pytest.approx(100, abs=5) and found.errors.vertical.p95 < 0.5


def test_a_still_tag_with_no_attitude_is_not_given_another_tags_place(report):
    truth = "tag,x,y,z,qx,qy,qz,qw\nT,1,1,1,0,0,0,0\nU,4.9,5,5,0,0,0,1\n"
    found = report(truth, "--lever-arm", "0.1,0,0", "--json").json
    assert found["counts"]["matched"] == 1
    assert found["errors"]["spatial"]["max"] == pytest.approx(0, abs=1e-6)


def test_rows_without_a_height_hide_no_other_count(report):
    fixes = FIXES + "T,5,5,1,1,,horizontal,0.02,0.1,,\n"
    lines = [line.split() for line in report(STILL, fixes=fixes).out.splitlines()]
    assert ["with", "no", "height", "1", "status", "horizontal"] in lines
    assert ["not", "matched", "1", "1", "tag", "not", "in", "truth"] in lines
    assert "not solved" in owr("report", stdin=fixes).out
