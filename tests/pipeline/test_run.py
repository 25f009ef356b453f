"""One command from a recording to its diagnosis."""

import ast
import json
import re
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import owrcli
from owrcli.common.findings import LEVELS, NOTE, catalogue
from owrcli.common.radio import RADIOS
from owrcli.estimation.fixes.status import STATUSES
from owrcli.formats.files.source import Source
from tests.support import ROOT, owr, read_table, shared, simulated, slow, values, with_columns, xyz
from tests.walks import BOX, CEILING, walk

SITE = ("log.csv", "--anchors", "anchors.csv")
AT_ONE_METRE = """scale-error always-blocked two-anchors-at-times compact-array frozen-ranges
failure-code failure-code-32 batched-times one-time-a-round"""
FIRST = {
    "horizontal": "above-the-anchors take-off",
    "blocked_anchor": "always-blocked",
    "own_clocks": "anchors-uptime",
    "batched_times": "batched-times",
    "blocked": "body-shadow reflections-slow",
    "poor_geometry": "compact-array",
    "failure_code": "failure-code failure-code-32",
    "bias_from_blinks": "four-anchors-whole-delay",
    "frequency_steps": "frequency-steps frequency-steps-refused self-trimming",
    "counter_slips": "slips",
    "poor_clock": "bad-crystal",
    "stale_ranges": "frozen-ranges frozen-reader",
    "late_tag": "woken woken-one",
    "slabs": "storeys",
    "outage": "tags-unheard",
    "stopped_tag": "tag-dies",
    "unknown_wraps": "gap-without-host-time",
    "host_step": "host-clock-steps-back",
    "logger_stalls": "logger-stalls",
    "bias_from_ranges": "long-ranges long-ranges-each",
    "height_or_delay": "long-ranges-still",
    "shared_time": "one-time-a-round",
    "scale_error": "scale-error range-bias",
    "coarse_rx": "raw-receive-stamps",
    "reflections": "reflections-10hz",
    "slow_tags": "slow-blinks",
    "stamp_in_next_frame": "stamp-in-next-frame",
    "swapped_anchors": "swapped-anchors",
    "truth_differs": "truth-in-another-frame truth-late",
    "stopped_anchor": "two-anchors-at-times",
    "shared_id": "two-anchors-one-id",
    "floors": "two-floors",
    "shared_tag": "two-tags-one-id",
    "misplaced_anchor": "wrong-sign x-and-y-exchanged",
}


def codes(found):
    return [finding.code for finding in found.findings]


@pytest.mark.parametrize(
    ("name", "code"), [slow(name, code) for code in FIRST for name in FIRST[code].split()]
)
def test_the_first_finding_is_the_cause(tmp_path, name, code):
    folder = shared(f"faults/{name}")
    recording = next(path for stem in ("log", "ranges") for path in folder.glob(f"{stem}.*"))
    height = 1 if name in AT_ONE_METRE.split() else None
    found = owrcli.run(
        recording, folder / "anchors.csv", folder / "truth.csv", output=tmp_path, height=height
    )
    assert codes(found)[0] == code


def first_of(made, here, **options):
    return owrcli.run(made.ranges, made.anchors, output=here / "out", height=1, **options)


def test_residuals_find_an_obstacle_with_no_truth(here):
    made = walk(BOX)
    x_m = np.interp(made.time_s, values(made.truth, "time"), values(made.truth, "x"))
    made = replace(made, range_m=made.range_m + 0.8 * ((made.anchor == 1) & (x_m < 2.5)))
    found = first_of(made, here, residuals="r.csv")
    assert codes(found)[0] == "blocked" and "anchor A2 (" in found.findings[0].text
    assert [name for name, one in found.residuals.items() if one.longest_at] == ["A2"]
    assert found.residuals["A2"].longest_at[0] < 2.5
    assert found.residuals["A1"].spread == pytest.approx(0.05, abs=0.01)
    rows = read_table(here / "r.csv")
    late = (values(rows, "anchor") == "A2") & (values(rows, "x") < 2.4)
    assert np.median(values(rows, "residual")[late]) == pytest.approx(0.8, abs=0.05)
    assert np.mean(values(rows, "status")[late] == "left_out") > 0.9


def test_a_blinks_residuals_are_free_of_its_clock_term(here):
    owr("locate", *SITE, "--residuals", "r.csv")
    assert np.std(values(read_table(here / "r.csv"), "residual")) == pytest.approx(0.02, abs=0.01)


def test_what_the_geometry_the_rate_and_reflections_cost_is_named(here):
    plain = walk(BOX, span_s=30)
    assert first_of(plain, here).fix_first == []
    late_m = np.random.default_rng(0).exponential(0.12, len(plain.range_m))
    cases = {
        "reflections": replace(plain, range_m=plain.range_m + late_m),
        "poor_geometry": walk(np.array(CEILING) / 12 + (0, -2, 1), span_s=30),
        "slow_tags": walk(BOX, rate_hz=0.05, span_s=900, pace=0.01, spacing_s=0.001),
    }
    assert {code: codes(first_of(made, here))[0] for code, made in cases.items()} == {
        c: c for c in cases
    }


def test_it_writes_what_its_stages_do_and_reads_the_recording_once(here, monkeypatch):
    opened, open_ = [], Source._open
    monkeypatch.setattr(
        Source, "_open", lambda self, path: (opened.append(path), open_(self, path))
    )
    found = owr("run", *SITE, "--truth", "truth.csv", "-o", "new/out", "--json").json
    assert opened.count("log.csv") == 1
    assert Path("new/out/tracks.csv").read_text() == owr("track", *SITE).out
    saved, alone = (
        json.loads(Path("new/out/calibration.json").read_text()),
        owr("calibrate", *SITE, "--json").json,
    )
    assert saved["anchors"] == alone["anchors"] and saved["firmware"] == alone["firmware"]
    apart = owr("report", "new/out/tracks.csv", "--truth", "truth.csv", "--json").json
    assert found["errors"]["spatial"] == pytest.approx(apart["errors"]["spatial"], abs=1e-5)
    assert found["fix_first"][0]["code"] == "long_links" and apart["fix_first"] == []
    limit = ("--truth", "truth.csv", "--max", "spatial.p95=0.001")
    assert (
        "failed"
        in owr(
            "run", *SITE[1:], *limit, "-o", "new/out", stdin=Path("log.csv").read_text(), status=3
        ).err
    )


def test_it_replaces_only_what_it_wrote(here):
    owr("run", *SITE, "-o", ".")
    Path("report.html").write_text("mine")
    before = {path: path.read_bytes() for path in here.iterdir()}
    assert "report.html exists" in owr("run", *SITE, "-o", ".", "--tag", "T1", status=1).err
    assert "also an input" in owr("run", "tracks.csv", "-o", ".", status=1).err
    assert {path: path.read_bytes() for path in here.iterdir()} == before


def test_without_the_plot_extra_the_rest_is_written_and_no_old_page_stays(here, monkeypatch):
    owr("run", *SITE, "-o", "out")
    monkeypatch.setitem(sys.modules, "plotly", None)
    assert "pip install plotly" in owr("run", *SITE, "-o", "out").err
    assert sorted(path.name for path in Path("out").glob("[!.]*")) == [
        "calibration.json",
        "tracks.csv",
    ]


def test_positions_alone_get_a_track_and_a_page_but_no_clean_bill(here):
    said = owr("run", "truth.csv", "--anchors", "anchors.csv", "-o", "out").out
    assert "Nothing looks wrong" not in said and "were not checked" in said
    assert sorted(path.name for path in Path("out").glob("[!.]*")) == ["report.html", "tracks.csv"]


@pytest.mark.parametrize("command", ["run -o out", "calibrate", "inspect"])
def test_the_answer_is_on_the_first_screen(here, command):
    lines = owr(*command.split(), *SITE).out.splitlines()
    assert lines[0].startswith("Verdict") and any("A3-A5" in line for line in lines[:10])


def test_what_asks_for_nothing_is_a_note(here):
    text = Path("log.csv").read_text().replace("time,", "timestamp,", 1)
    few, many = (text.replace("\n17", "\n?", count) for count in (1, 100))
    said = owr("locate", *SITE[1:], stdin=few).err
    assert said.count("owr: note:") == 2 and "warning" not in said
    assert "warning: standard input: skipped 100" in owr("locate", *SITE[1:], stdin=many).err


def test_ranges_are_not_called_blinks(here):
    made = walk(BOX, span_s=5, spacing_s=1e-9)
    made.ranges.to_pandas().to_csv("r.csv"), made.anchors.to_pandas().to_csv("a.csv")
    for command in ("run -o out", "locate", "inspect", "calibrate", "report"):
        ran = owr(*command.split(), "r.csv", "--anchors", "a.csv")
        assert "blink" not in (ran.out + ran.err).lower(), command


def test_advice_on_height_fits_the_site():
    made = walk(BOX, span_s=20)
    noise_m = np.random.default_rng(0).normal(0, (0.01, 0.01, 0.2), (len(made.truth), 3))
    fixes = with_columns(made.truth, **dict(zip("xyz", (xyz(made.truth) + noise_m).T, strict=True)))
    for anchors, advised in ((made.anchors, False), (walk(CEILING).anchors, True)):
        (finding,) = owrcli.report(fixes, made.truth, anchors).fix_first
        assert finding.code == "height" and ("high and low" in finding.text) == advised


@pytest.mark.parametrize(
    ("start", "end"),
    [("2", "4"), ("+2", "1760000004"), ("08:53:22", "2025-10-09T08:53:24Z")],
)
def test_a_part_of_the_recording(here, start, end):
    whole = owrcli.track("log.csv", "anchors.csv")
    inside = whole.filter(abs(values(whole, "time") - 1760000003) <= 1)
    part = {"start": start, "end": end}
    assert owrcli.track("log.csv", "anchors.csv", **part) == inside
    assert len(owrcli.locate("log.csv", "anchors.csv", **part)) == len(inside) == 40
    assert len(owrcli.track(whole, **part)) == owrcli.report(whole, **part).counts.frames == 40


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--start 500", "no rows between"),
        ("--start 3 --end 2", "after"),
        ("--end noon", "not a time"),
    ],
)
def test_a_part_that_is_not_there(here, options, words):
    for command in (("run", *SITE, "-o", "out"), ("report", "truth.csv")):
        assert words in owr(*command, *options.split(), status=1).err


def test_the_firmwares_corrections_take_the_delays_out_of_a_log():
    site = simulated("office", duration_s=10.0)
    firmware = owrcli.calibrate(site.log, site.anchors).firmware
    ticks = {name: correction.ticks for name, correction in firmware.anchors.items()}
    assert max(map(abs, ticks.values())) > 10 and not firmware.only_sums

    def corrected(column, radio, sign):
        """The radio adds its register to a send stamp, and takes it off a receive stamp."""
        stamps = site.log[column].fill_null(0).to_numpy()
        added = sign * np.array([ticks.get(name, 0) for name in values(site.log, radio)])
        return np.where(stamps > 0, (stamps + added) % 2**40, 0)

    log = with_columns(
        site.log,
        tx_ticks=corrected("tx_ticks", "sender", 1),
        rx_ticks=corrected("rx_ticks", "receiver", -1),
    )
    assert all(
        abs(c.ticks) <= 1 for c in owrcli.calibrate(log, site.anchors).firmware.anchors.values()
    )


def test_ranges_show_only_the_sum_of_a_tags_and_an_anchors_delay():
    made, late_m = walk(BOX), np.linspace(0.3, 0.6, len(BOX))
    ranges = replace(made, range_m=made.range_m + late_m[made.anchor]).ranges
    for truth in (None, made.truth):
        found = owrcli.calibrate(ranges, made.anchors, truth=truth, height=1)
        tag = sum(correction.ticks for correction in found.firmware.tags.values())
        sums = np.array([c.ticks + tag for c in found.firmware.anchors.values()])
        assert sums * RADIOS["dw1000"].tick_m == pytest.approx(late_m, abs=0.04)
        assert "Only the sum" in found._repr_html_()


def test_every_finding_says_how_much_it_matters_and_what_to_do_in_plain_words():
    used = {
        "stale_ranges",
        "stale_differences",
        "bias_from_ranges",
        "bias_from_blinks",
        *STATUSES[1:],
    }
    for path in (ROOT / "owrcli").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            name = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
            if name.endswith(("warn", "Finding")) and isinstance(node.args[0], ast.Constant):
                used.add(node.args[0].value)
    assert len(used) > 80 and used - {"outlier"} <= set(catalogue())
    for code, entry in catalogue().items():
        words = [text for name, text in entry.items() if name != "explains"]
        assert entry["level"] in LEVELS and (entry["level"] == NOTE or len(words) == 4), code
        assert not re.search(r"--|\bowr\b|_", " ".join(words)), code
        assert set(entry.get("explains", ())) <= set(catalogue()) - {code}, code
