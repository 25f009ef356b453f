"""The page invents nothing, and leads to the culprit."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

import owrcli
from tests.assessment.test_availability import STEADY_S, outside, reported, rows
from tests.marks import FILES, write_walk
from tests.planting import random_walk_m, room
from tests.presentation.test_page import NASTY, drawn, points, traces
from tests.support import collecting, owr, values, with_columns
from tests.walks import HIGH_AND_LOW, walk

pytestmark = pytest.mark.slow


def layout(page, chart, path):
    return page.evaluate(f"document.getElementById('{chart}').layout.{path}")


def line(time_s, **columns):
    """A tag that creeps along x, so that a gap leaves it less than a step's length away."""
    place = {"x": time_s / 30, "y": 0 * time_s + 0.1}
    return pa.table({"tag": ["T"] * len(time_s), "time": time_s} | place | columns)


def bridged_s(trace):
    """Return the longest step in time that a line is drawn across."""
    time_s = np.array(trace["x"], dtype=float)
    return np.nanmax(
        np.where(np.isnan(np.array(trace["y"], dtype=float)), np.nan, time_s)[1:] - time_s[:-1]
    )


def test_lines_truth_and_playback_break_at_a_gap(here, opened):
    reported(line(outside(STEADY_S, 30, 34)), line(STEADY_S), html="r.html")
    page = opened("r.html")
    assert max(map(bridged_s, page.evaluate("document.getElementById('axes').data"))) < 0.2
    truth_x_m = np.array(traces(page)["truth"]["x"], dtype=float)
    assert np.nanmax(np.diff(truth_x_m)) < 0.01
    page.fill("#moment", "32")
    assert len(points(traces(page)["tag"])) == len(points(traces(page)["truth"])) == 0
    page.fill("#moment", "35")
    assert points(traces(page)["trail"])[:, 0].min() == pytest.approx(34 / 30, abs=0.01)


def test_a_dead_zone_is_red_and_not_unvisited(here, opened):
    reported(line(outside(STEADY_S, 30, 60)), line(STEADY_S), html="r.html")
    page = opened("r.html")
    (cells,) = page.evaluate("document.getElementById('cell-availability').data")
    by_place = dict(zip(cells["x"], cells["z"][0], strict=True))
    assert {share for x_m, share in by_place.items() if 1.1 < x_m < 1.9} == {0}
    assert points(traces(page)["not heard here"])[:, 0] == pytest.approx(1.5, abs=0.51)
    unheard = traces(page, "statuses")["not heard"]
    assert np.interp([15, 45], unheard["x"], unheard["y"]).tolist() == [0, 100]

    reported(line(outside(STEADY_S, 30, 60)), html="r.html")
    note = opened("r.html").inner_text("#cell-note")
    assert "not visited" not in note and "none was heard there" in note


def test_rows_with_no_height_have_their_own_status_and_card(here, opened):
    fixes = rows(STEADY_S, status=["ok"] * 600 + ["horizontal"] * 400)
    reported(fixes, rows(STEADY_S), html="r.html")
    page = opened("r.html")
    assert np.mean(traces(page, "statuses")["horizontal"]["y"]) == pytest.approx(40, abs=1)
    assert "of the 60.0% with a height" in page.inner_text("[data-figure='errors.spatial']")
    assert "no truth here" not in traces(page)


def test_the_verdict_comes_first_and_a_missed_mark_is_on_the_map(here, opened):
    write_walk(here, unheard="Dock 2")
    Path("stops.csv").write_text(Path("stops.csv").read_text().replace("Door", NASTY))
    owr("run", *FILES, "-o", "out", "--max", "horizontal.p95=0.3", status=3)
    page = opened("out/report.html")
    verdict = page.inner_text("#verdict")
    assert verdict.startswith("Failed 1 of 2 limits") and "horizontal.p95" not in verdict
    assert "none at Dock 2" in verdict and NASTY in verdict and page.locator("img").count() == 0
    assert {"Aisle", "Dock 2: no position"} <= set(
        page.locator("#map .annotation").all_text_contents()
    )


def test_compared_runs_have_their_own_findings_and_keep_the_tag_and_the_scale(here, opened):
    def both(time_s):
        return pa.concat_tables([rows(time_s, "T1"), rows(time_s, "T2")])

    poor = both(outside(STEADY_S, 20, 40))
    poor = with_columns(poor, x=values(poor, "x") + np.resize([-0.9, 0.9], len(poor)))
    for folder, fixes in (("monday", both(STEADY_S)), ("friday", poor)):
        (here / "secret" / folder).mkdir(parents=True)
        pyarrow.csv.write_csv(fixes, f"secret/{folder}/tracks.csv")
    files = ("secret/monday/tracks.csv", "secret/friday/tracks.csv")
    owr("report", *files, "--truth", files[0], "--html", "r.html")
    page = opened("r.html")
    assert "secret" not in page.inner_text("main")
    _, of_runs = page.inner_text("#verdict").split("What to fix first")
    monday, friday = of_runs.split("friday/tracks.csv")
    assert "No fault" in monday and "from 20 s to 40 s" in friday

    page.select_option("#tag", label="T2")
    scale = layout(page, "map", "coloraxis.cmax")
    page.select_option("#run", label="friday/tracks.csv")
    assert list(drawn(page)) == ["tag T2"] and layout(page, "map", "coloraxis.cmax") == scale
    assert scale == pytest.approx(0.9 * page.evaluate("unit.scale"), rel=0.01)
    assert "T2: 800 rows, and a position for 80.0%" in page.inner_text("#tag-figures")
    assert "Horizontal error 90 cm" in page.inner_text("#tag-figures")


@pytest.fixture
def with_a_dead_anchor(here):
    """A2 stops at 20 s, and A5 reads longest."""
    site = walk([*HIGH_AND_LOW, (0, 3, 1.5), (8, 3, 1.5)], span_s=40)
    site = site.plus(0.8 * ((site.anchor == 4) & (np.abs(site.since_s - 8) < 1.5)))
    site = site.where((site.anchor != 1) | (site.since_s < 20))
    with collecting():
        owrcli.run(site.ranges, site.anchors, output="out")
    return "out/report.html"


def test_the_first_finding_chooses_the_anchor_and_leads_to_its_time(with_a_dead_anchor, opened):
    page = opened(with_a_dead_anchor)
    assert page.input_value("#anchor") == "A2"
    page.select_option("#anchor", "A5")
    page.click("#verdict .lead >> nth=0")
    assert page.input_value("#anchor") == "A2"
    assert 0 <= round(page.locator("#anchor").bounding_box()["y"]) < 800
    assert layout(page, "dots", "shapes[0].x0") == pytest.approx(20, abs=1)
    assert float(page.input_value("#moment")) == pytest.approx(20, abs=1)


def test_a_paused_moment_survives_zooming_resizing_and_printing(with_a_dead_anchor, opened):
    page = opened(with_a_dead_anchor)
    page.fill("#moment", "10")
    place_m = points(traces(page)["tag"])
    whole_m = np.ptp(layout(page, "map", "xaxis.range"))
    page.click("#zoom")
    zoomed_m = np.ptp(layout(page, "map", "xaxis.range"))
    assert zoomed_m != whole_m
    for step in (
        lambda: None,
        lambda: page.pdf(format="A4"),
        lambda: page.set_viewport_size({"width": 700, "height": 800}),
    ):
        step()
        page.wait_for_timeout(200)
        assert points(traces(page)["tag"]) == pytest.approx(place_m)
        assert page.inner_text("#clock") == "10.0 s"


@pytest.mark.parametrize("width", [390, 1400])
def test_labels_of_close_anchors_do_not_collide(here, opened, width):
    place_m = np.array([(0, 0), (0.7, 0), (0, 0.9), (1.4, 0.6), (1.4, 0.6), (50, 30)]).T
    ids = [f"anchor-{n}" for n in range(6)]
    anchors = pa.table({"id": ids, "x": place_m[0], "y": place_m[1], "z": np.arange(6.0)})
    reported(rows(STEADY_S), anchors=anchors, html="r.html")
    labels = opened("r.html", width).locator("#map .annotation-text")
    assert sorted(labels.all_text_contents()) == ids
    for one, other in combinations([label.bounding_box() for label in labels.all()], 2):
        apart = [
            one[at] + one[size] <= other[at] or other[at] + other[size] <= one[at]
            for at, size in (("x", "width"), ("y", "height"))
        ]
        assert any(apart)


def test_a_table_that_scrolls_says_so(here, opened):
    reported(rows(STEADY_S), rows(STEADY_S), html="r.html")
    assert "Scroll the table sideways" in opened("r.html", 390).inner_text("#distribution")
    assert "Scroll the table" not in opened("r.html", 1400).inner_text("main")


def test_a_poor_clock_is_named_and_its_curves_are_drawn(here, opened):
    site = room(1).clock_ahead("A3", random_walk_m(1, wander=2.0))
    with collecting():
        owrcli.run(site.log, site.anchors, output="out")
        alone = owrcli.clocks(site.log, site.anchors)
    page = opened("out/report.html")
    assert "clock is unsteady" in page.inner_text("#verdict") and "A3" in page.inner_text(
        "#verdict"
    )
    allan, timing = (
        {one["name"]: one["y"] for one in page.evaluate(f"document.getElementById('{chart}').data")}
        for chart in ("allan", "timing")
    )
    expected = [1e9 * point.deviation for point in alone.anchors["A3"].allan]
    assert allan["A3"] == pytest.approx(expected, rel=0.01)
    assert timing["live"] == pytest.approx([100 * row.live for row in alone.timing], rel=0.01)
