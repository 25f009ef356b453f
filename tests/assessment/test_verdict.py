"""What an installer signs: the verdict, its limits and its marks, with nothing said against it."""

import re
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
from PIL import Image

import owrcli
from tests.assessment.test_availability import STEADY_S, outside, reported, rows
from tests.marks import FILES, MARKS, write_walk
from tests.support import (
    collecting,
    figures,
    owr,
    read_table,
    shell,
    simulated,
    values,
    with_columns,
)
from tests.walks import CEILING, HIGH_AND_LOW, SIX_ON_THE_CEILING, walk

SAMPLE = "log.csv --anchors anchors.csv --truth truth.csv -o out"


def flowed(text):
    return " ".join(text.split())


def test_a_walk_between_marks_passes_and_every_table_keeps_their_names(here):
    write_walk(here)
    options = ["--max", "horizontal.p95=0.3", "--errors", "e.csv", "--plot", "p.svg"]
    shown = owr("run", *FILES, "-o", "out", *options).out
    assert shown.startswith("Verdict: passed every limit") and "What to fix" not in shown
    assert all(name in shown and name in Path("p.svg").read_text() for name in MARKS)
    assert set(values(read_table(here / "e.csv"), "stop")) == set(MARKS)
    found = owr("report", "out/tracks.csv", "--truth", "stops.csv", "--json").json
    assert [(stop["name"], stop["availability"]) for stop in found["stops"]] == [
        (name, 1) for name in MARKS
    ]
    assert found["availability"] == 1 and found["findings"] == []
    compared = owr("report", "out/tracks.csv", "out/tracks.csv", "--truth", "stops.csv").out
    assert "Dock 2: horizontal p95" in compared


@pytest.mark.parametrize("mark", ["Dock 2", "Aisle"])
def test_a_mark_with_no_position_fails_and_is_named(here, mark):
    write_walk(here, unheard=mark)
    ran = owr("run", *FILES, "-o", "out", "--max", "horizontal.p95=0.3", "--json", status=3)
    assert ran.json["verdict"] == "failed" and f"none at {mark}" in ran.err
    assert ran.json["availability"] == pytest.approx(2 / 3, abs=0.01)
    (finding,) = ran.json["fix_first"]
    assert finding["level"] == "serious" and mark in finding["text"]
    assert owr("report", "out/tracks.csv", *FILES[-2:]).out.startswith("Verdict: not usable")


def test_marks_on_another_clock_are_said_to_be_so_and_do_not_pass(here):
    write_walk(here)
    owr("track", *FILES[:3], "-o", "t.csv")
    limit = ("--max", "availability=0.9", "--time-offset", 3600)
    found = owr("report", "t.csv", *FILES[-2:], *limit, "--json", status=3).json
    assert [finding["code"] for finding in found["fix_first"]] == ["few_matched"]
    assert "on the marks" not in owr("report", "t.csv", *FILES[-2:], *limit[2:]).out


def test_a_mark_with_no_coordinates_is_not_dropped_from_the_test_unnoticed(here):
    write_walk(here)
    Path("stops.csv").write_text(Path("stops.csv").read_text().replace("6.5,", ","))
    shown = owr("run", *FILES, "-o", "out", "--max", "horizontal.p95=0.3").out
    assert shown.startswith("Verdict: passed, but with doubts") and "no coordinates" in shown


def test_surveyed_marks_are_never_to_be_aligned(here):
    write_walk(here, shift_m=(0.8, 0, 0))
    ran = owr("run", *FILES, "-o", "out", "--details")
    assert "--align" not in ran.out + ran.err and "A steady 80 cm, mostly in x" in flowed(ran.out)


@pytest.mark.parametrize(
    ("time_s", "limits", "verdict"),
    [
        (STEADY_S, None, "usable"),
        (outside(STEADY_S, 20, 30), None, "usable with faults"),
        (outside(STEADY_S, 10, 90), None, "not usable"),
        (STEADY_S, {"horizontal.p95": 0.3}, "passed"),
        (outside(STEADY_S, 20, 30), {"availability": 0.95}, "failed"),
    ],
)
def test_the_verdicts(time_s, limits, verdict):
    found = reported(rows(time_s), rows(STEADY_S), limits=limits)
    assert (found.verdict, found.doubts) == (verdict, [])
    assert f"<h4>Verdict: {verdict}" in found._repr_html_()


@pytest.mark.parametrize(
    ("fixes", "truth", "doubt"),
    [
        (rows(STEADY_S), rows(STEADY_S[:50]), "Few positions could be set beside the truth"),
        (rows(STEADY_S[:50]), rows(STEADY_S), "for only 5% of the time"),
        (rows(outside(STEADY_S, 20, 40)), rows(STEADY_S), "for only 80% of the time"),
        (rows(STEADY_S[:5]), rows(STEADY_S[:5]), "measured on only 5 rows"),
        (rows(STEADY_S, status=["ok"] * 100 + ["horizontal"] * 900), rows(STEADY_S), "100 rows"),
    ],
)
def test_a_pass_on_a_sliver_does_not_stand_alone(fixes, truth, doubt):
    found = reported(fixes, truth, limits={"spatial.p95": 0.3})
    assert found.verdict == "passed" and doubt in " ".join(found.doubts)
    assert "<h4>Verdict: passed, but with doubts" in found._repr_html_()


def test_a_pass_beside_a_serious_finding_says_so(here):
    survey = Path("anchors.csv").read_text()
    Path("anchors.csv").write_text(survey.replace("A2", "@").replace("A5", "A2").replace("@", "A5"))
    lines = owr("run", *SAMPLE.split(), "--max", "horizontal.p95=0.3").out.splitlines()
    assert lines[0] == "Verdict: passed, but with doubts" and "swapped" in lines[1]


def test_limits_are_in_a_customers_words_and_show_which_side_a_figure_is_on(here):
    fixes = rows(STEADY_S)
    pyarrow.csv.write_csv(with_columns(fixes, x=values(fixes, "x") + 0.3002), "f.csv")
    pyarrow.csv.write_csv(fixes, "t.csv")
    limits = ["--max", "horizontal.p95=0.3", "--max", "availability=0.95"]
    shown = flowed(owr("report", "f.csv", "--truth", "t.csv", *limits, status=3).out)
    assert shown.startswith("Verdict: failed 1 of 2 limits")
    assert "FAILED 95% of the horizontal errors within 30 cm 30.02 cm" in shown
    assert "passed A position for at least 95% of the time 100.0%" in shown


def test_without_truth_the_accuracy_is_estimated_and_said_to_be():
    site = simulated("office", duration_s=20.0)
    fixes = owrcli.locate(site.log, site.anchors)
    found = owrcli.report(fixes)
    measured = figures((fixes, site.truth), axes=2)
    estimated = found.estimated.horizontal
    assert [100 * estimated.p50, 100 * estimated.p95] == pytest.approx(
        [measured.p50, measured.p95], rel=0.1
    )
    assert "That is an estimate" in found._repr_html_()
    assert owrcli.report(fixes, site.truth).estimated.horizontal is None


def test_run_gives_a_short_answer_with_nothing_twice_and_details_give_the_rest(here):
    Path("log.csv").write_text(Path("log.csv").read_text().replace("\n17", "\n?", 100))
    done = shell(f"owr run {SAMPLE} --max horizontal.p95=0.001 --max availability=0.9 2>&1")
    lines = done.stdout.splitlines()
    assert done.returncode == 3 and len(lines) <= 30 and lines[0].startswith("Verdict: failed")
    assert done.stdout.count("skipped 100") == done.stdout.count("within 0.1 cm") == 1
    assert "Errors (cm)" in lines and "Residuals" not in done.stdout
    assert "Residuals" in owr("run", *SAMPLE.split(), "--details").out


@pytest.mark.parametrize("command", ["run", "report", "track", "calibrate"])
def test_the_help_groups_its_options(command):
    sections = re.split(r"(?m)^(\S.*):$", owr(command, "--help").out)
    by_heading = dict(zip(sections[1::2], sections[2::2], strict=True))
    assert "--anchors" in by_heading["Options"] and "--column" in by_heading["Reading files"]
    assert max(text.count("\n  --") for text in by_heading.values()) <= 12


@pytest.mark.parametrize(("bias_m", "noise_m"), [(0.035, 0.005), (0.0, 0.03)])
def test_a_height_error_of_three_centimetres_is_nothing_to_fix(bias_m, noise_m):
    truth = rows(STEADY_S)
    z_m = values(truth, "z") + np.random.default_rng(0).normal(bias_m, noise_m, len(truth))
    fixes = with_columns(truth, z=z_m).append_column("sigma_z", pa.array([0.01] * len(truth)))
    assert reported(fixes, truth).fix_first == []


def test_heights_that_are_diluted_but_good_get_no_finding(here):
    site = simulated("ceiling", duration_s=10.0, noise_m=0.005)
    with collecting():
        found = owrcli.run(site.log, site.anchors, output=here / "out")
    assert found.fix_first == []


def test_delays_that_only_tags_show_are_not_said_to_be_both_known_and_unknown():
    site = simulated("master", duration_s=10.0)
    with collecting():
        shown = owrcli.calibrate(site.log, site.anchors)._repr_html_()
    assert "No link measures a delay, but the tags show the biases of 8 of 8" in shown
    assert "The links cannot determine the delay" in shown


def ran(site, here, **options):
    with collecting():
        return owrcli.run(site.ranges, site.anchors, site.truth, output=here / "out", **options)


def test_rows_that_have_a_position_are_not_said_to_have_too_few_anchors_for_one(here):
    found = ran(walk(CEILING[:3], low=(3, 1, 1), high=(7, 3, 1), span_s=15), here)
    (few,) = [finding for finding in found.findings if finding.code == "few_anchors"]
    assert found.availability > 0.99 and "no anchor was to spare" in few.text
    assert not re.search("too few|no position", f"{few.text} {few.effect} {few.title}".lower())


def test_heights_are_not_called_poor_where_no_row_has_one(here):
    tripods = [(x, y, 1.5) for x, y, _ in SIX_ON_THE_CEILING]
    found = ran(walk(tripods, low=(1, 1, 1), high=(7, 5, 1), span_s=15), here)
    assert found.counts.horizontal == found.counts.solved
    assert "poor_height" not in [finding.code for finding in found.findings]


def test_a_3d_error_is_not_quoted_for_rows_that_have_no_height():
    fixes = rows(STEADY_S, status=["ok"] * 600 + ["horizontal"] * 400)
    shown = reported(fixes, rows(STEADY_S))._repr_html_()
    assert "The horizontal error is" in shown and "The 3-D error is" not in shown
    assert re.search(r"3-D</td><td[^>]*>600<", shown)


def test_an_anchor_has_one_share_left_out(here):
    site = walk(HIGH_AND_LOW, span_s=20)
    site = site.plus(1.0 * ((site.anchor == 2) & (np.abs(site.since_s - 10) < 2)))
    site = site.where((site.anchor != 2) | (site.since_s > 4))
    shown = ran(site, here)._repr_html_()
    assert shown.count(">A3</td>") == 1 and ">\nspells<" in shown


def test_compared_runs_keep_their_own_findings_and_names(here):
    for folder, time_s in (("monday", STEADY_S), ("friday", outside(STEADY_S, 20, 40))):
        (here / "site" / folder).mkdir(parents=True)
        pyarrow.csv.write_csv(rows(time_s), f"site/{folder}/tracks.csv")
    files = ("site/monday/tracks.csv", "site/friday/tracks.csv")
    found = owr("report", *files, "--json").json
    assert [[one["code"] for one in run["findings"]] for run in found["runs"]] == [[], ["outage"]]
    assert found["verdict"] == "usable with faults"
    shown = flowed(owr("report", *files).out)
    assert " monday/tracks.csv: There is" in shown and " friday/tracks.csv: There is" in shown
    assert "friday/tracks.csv: Tag T had no position" in shown and "show no fault" not in shown


def test_the_plot_draws_horizontal_rows(here):
    fixes = rows(STEADY_S, status=["ok"] * 600 + ["horizontal"] * 400)
    reported(fixes, rows(STEADY_S), plot="p.svg")
    assert ": 1,000 fixes" in Path("p.svg").read_text()


def test_the_plot_breaks_the_truth_at_a_gap(here):
    def line(time_s):
        return pa.table(
            {"tag": ["T"] * len(time_s), "time": time_s, "x": time_s / 30, "y": 0 * time_s}
        )

    def longest_blank(time_s):
        """Return how many pixels of the truth's row are blank, between its two ends."""
        reported(line(time_s), line(time_s), plot="p.png")
        picture = np.array(Image.open("p.png").convert("L"))[:, 150:600]
        marked = np.flatnonzero(picture[(picture < 200)[150:-200].sum(axis=1).argmax() + 150] < 240)
        return np.diff(marked).max()

    assert longest_blank(STEADY_S) < 5 and longest_blank(outside(STEADY_S, 30, 60)) > 50
