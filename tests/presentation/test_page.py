"""The page, in a real browser."""

import json
import re
import shlex
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from PIL import Image

import owrcli
from tests import vehicles
from tests.support import SAMPLES, owr, read_table, simulated, values, xyz
from tests.walks import BOX, walk

REPORT = ("report", "f.csv", "--truth", "truth.csv", "--anchors", "anchors.csv")
NASTY = "</script><b>x</b><img src=http://localhost:9/x onerror=alert(1)>{{7*7}}%{y}&lt;"


def drawn(page):
    """Return the map's traces of fixes, by name."""
    traces = page.evaluate("document.getElementById('map').data.filter(t => t.meta == 'fixes')")
    assert page.locator("#map .point").count() >= sum(len(trace["x"]) for trace in traces)
    return {trace["name"]: trace for trace in traces}


def data_of(name):
    return json.loads(re.search(r'id="data"[^>]*>(.*?)</script>', Path(name).read_text())[1])


def test_the_page_shows_the_jsons_figures_and_a_tag_can_be_chosen(here, opened, sample_fixes):
    owr("locate", "log.csv", "--anchors", "anchors.csv", "-o", "f.csv")
    owr("calibrate", "log.csv", "--anchors", "anchors.csv", "-o", "c.json")
    Image.new("RGB", (60, 40), "red").save("plan.png")
    options = ["--calibration", "c.json", "--max", "spatial.p95=0.05", "--max", "availability=0.9"]
    options += ["--floor-plan", "plan.png", "--floor-extent=-1,-1,14,11"]
    found = owr(*REPORT, *options, "--html", "r.html", "--json", status=3).json
    page = opened("r.html")
    for kind, figures in list(found["errors"].items())[:3]:
        text = page.inner_text(f"[data-figure='errors.{kind}']")
        assert re.findall(r"([\d.]+) cm", text) == [
            f"{100 * figures[n]:.1f}" for n in ("p50", "p95")
        ]
    assert "100.0%" in page.inner_text("[data-figure=availability]")
    assert "Failed 1 of 2 limits" in page.inner_text("#verdict")
    assert f"{100 * found['tags']['T2']['errors']['spatial']['p95']:.1f}" in page.inner_text(
        "#counts"
    )
    assert "A3-A5" in page.inner_text("#calibration")
    assert page.locator("#map image").get_attribute("href").startswith("data:image/png")

    assert list(drawn(page)) == ["tag T1", "tag T2"]
    page.select_option("#tag", label="T2")
    own = [row["x"] for row in sample_fixes.to_pylist() if row["tag"] == "T2"]
    assert list(drawn(page)) == ["tag T2"]
    assert drawn(page)["tag T2"]["x"] == pytest.approx(own, abs=1e-4)
    width = "(([a, b]) => b - a)(document.getElementById('map').layout.xaxis.range)"
    whole_m = page.evaluate(width)
    page.click("#zoom")
    assert np.ptp(own) < page.evaluate(width) < whole_m
    page.check("#tags input >> nth=0")
    assert len(drawn(page)) == 2

    first, command = Path("r.html").read_bytes(), page.inner_text("#origin pre")
    owr(*shlex.split(command.replace("\\\n", ""))[1:], status=3)
    assert Path("r.html").read_bytes() == first


def test_ids_and_file_names_stay_text_in_each_of_several_runs(here, opened):
    for name in ("log.csv", "truth.csv", "anchors.csv"):
        Path(name).write_text(Path(name).read_text().replace("T1", NASTY).replace("A3", "<i>A3"))
    owr("locate", "log.csv", "--anchors", "anchors.csv", "-o", "f.csv")
    owr("track", "f.csv", "--tag", NASTY, "-o", "<u>'t.csv")
    owr("replay", "log.csv", "--anchors", "anchors.csv", "-o", "d.csv")
    owr(*REPORT, "<u>'t.csv", "d.csv", "--html", "r.html")
    page = opened("r.html")
    assert page.locator("img, i, u, td b, a[href]").count() == 0
    assert NASTY in page.inner_text("#counts") and "<u>'t.csv" in page.inner_text("#runs")
    assert "<i>A3" in page.text_content("#map") and "}%{y}&lt;" in page.text_content("#axes")
    page.select_option("#run", index=1)
    assert len(drawn(page)) == 1 and "T2\t0\t0.0%" in page.inner_text("#counts")
    page.select_option("#run", index=2)
    assert "difference" in page.inner_text("#distribution") and page.is_hidden("#cells")


@pytest.mark.slow
def test_a_page_without_truth_times_or_any_fix(here, opened):
    Path("f.csv").write_text("tag,x,y\n" + "".join(f"T,{5 + n % 3 / 100},2\n" for n in range(30)))
    Path("none.csv").write_text("tag,x,y,status\nT,,,ambiguous\n")
    owr("report", "f.csv", "none.csv", "--html", "r.html")
    page = opened("r.html")
    assert "1.00 cm" in page.inner_text("[data-figure='scatter.horizontal']")
    page.click("#zoom")
    assert page.evaluate("document.getElementById('map').layout.xaxis.range[0]") > 4.9
    page.select_option("#run", index=1)
    page.click("#zoom")
    assert page.inner_text("#shown").startswith("0 points")


@pytest.mark.slow
def test_many_fixes_of_many_tags_and_a_photograph_stay_under_8_mb(here):
    rng, row = np.random.default_rng(0), np.arange(200_000)
    place = {axis: rng.uniform(0, 900, len(row)) + 5e6 for axis in "xyz"}
    truth = pa.table({"tag": (row % 100).astype(str), "time": row * 4.321} | place)
    fixes = pa.table(
        dict(zip(truth.column_names, truth.columns, strict=True)) | {"x": place["x"][::-1]}
    )
    Image.fromarray(rng.integers(0, 255, (1500, 1500, 3), np.uint8)).save("plan.bmp")
    owrcli.report(fixes, truth, html="r.html", floor_plan="plan.bmp", floor_extent=[0, 0, 9, 9])
    assert Path("r.html").stat().st_size < 8e6 and len(data_of("r.html")["runs"][0]["tags"]) == 100


@pytest.mark.parametrize(
    ("scene", "options"), [("office", {}), ("ceiling", {"height": 1.3}), ("ranging", {})]
)
def test_on_a_clean_site_the_cells_measure_what_the_layout_predicts(here, scene, options):
    site = simulated(scene, duration_s=30.0, tags=4, tag_height_m=(1.3, 1.3 + 0.5 * (not options)))
    owrcli.report(
        owrcli.locate(site.log, site.anchors, **options), site.truth, site.anchors, html="r.html"
    )
    cells = data_of("r.html")["runs"][0]["cells"]
    measured_m, predicted_m = (np.array(cells[n], dtype=float) for n in ("error", "predicted"))
    assert np.nanmedian(measured_m / predicted_m) == pytest.approx(1, abs=0.15)
    assert cells["noise"] == pytest.approx(0.021 if scene == "ranging" else 0.03, abs=0.005)


def test_rows_with_no_position_count_against_the_cell_that_they_were_in(here):
    x = np.tile(np.arange(0.05, 10, 0.1), 20)
    status = np.where((x > 6) & (x < 8), "ambiguous", "ok")
    truth = {"tag": ["T"] * len(x), "time": np.arange(len(x)) / 10, "x": x, "y": 0 * x + 0.1}
    owrcli.report(pa.table(truth | {"status": status}), pa.table(truth), html="r.html")
    cells = data_of("r.html")["runs"][0]["cells"]
    assert cells["availability"] == [[0 if 6 < x_m < 8 else 1 for x_m in cells["x"]]]


def test_the_floor_plan_lies_under_the_plot(here, sample_fixes):
    plan = Image.new("RGB", (2, 2), "white")
    plan.putpixel((0, 0), (255, 0, 0))
    plan.resize((200, 200), Image.NEAREST).save("plan.png")
    for extent, on_top in (([-1, -1, 11, 11], True), ([-1, 11, 11, -1], False)):
        owrcli.report(sample_fixes, plot="r.png", floor_plan="plan.png", floor_extent=extent)
        picture = np.array(Image.open("r.png").convert("RGB")).astype(int)
        rows, columns = np.nonzero((picture == (255, 102, 102)).all(axis=2))
        assert columns.mean() < picture.shape[1] / 2 and (rows.mean() < len(picture) / 2) == on_top


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--html r.html --floor-plan log.csv --floor-extent 0,0,1,1", "as PNG or JPEG"),
        ("--html r.html --floor-plan none.png --floor-extent 0,0,1,1", "No such file"),
        ("--html r.html --floor-plan none.png", "--floor-extent"),
        ("--html r.html --floor-plan none.png --floor-extent 0,0,0,1", "no area"),
        ("--floor-plan none.png --floor-extent 0,0,1,1", "--html or --plot"),
        ("--html truth.csv", "also an input"),
    ],
)
def test_mistakes_are_named_and_write_nothing(here, options, message):
    assert message in owr("report", "truth.csv", *options.split(), status=1).err
    assert not Path("r.html").exists()


def test_without_its_libraries_the_remedy_is_named(here, monkeypatch):
    monkeypatch.setitem(sys.modules, "plotly", None)
    ran = owr("report", SAMPLES / "truth.csv", "--html", "r.html", status=1)
    assert "owrcli[plot]. Run: pip install plotly" in ran.err


def traces(page, chart="map"):
    found = page.evaluate(f"document.getElementById('{chart}').data")
    return {trace.get("meta") or trace.get("name"): trace for trace in found}


def points(trace):
    return np.array([(x, y) for x, y in zip(trace["x"], trace["y"], strict=True) if x is not None])


@pytest.mark.slow
@pytest.mark.parametrize("width", [400, 1600])
def test_the_slider_plays_a_tag_with_its_anchors(here, opened, width):
    made = walk(BOX, span_s=20)
    late_m = 1.0 * ((made.anchor == 2) & (abs(made.time_s - made.time_s[0] - 10) < 2))
    ranges = replace(made, range_m=made.range_m + late_m).ranges
    owrcli.run(ranges, made.anchors, made.truth, output="out", height=1)
    page = opened("out/report.html", width)
    assert page.evaluate("document.documentElement.scrollWidth") == width
    page.fill("#moment", "10")
    shown, tracks = traces(page), read_table(here / "out/tracks.csv")
    row = np.abs(values(tracks, "time") - values(tracks, "time")[0] - 10).argmin()
    place_m, sigma_m = xyz(tracks)[row, :2], xyz(tracks, "sigma_")[row, :2]
    assert points(shown["tag"])[0] == pytest.approx(place_m, abs=1e-3)
    assert points(shown["truth"])[0] == pytest.approx(place_m, abs=0.1)
    assert np.ptp(points(shown["ellipse"]), axis=0) == pytest.approx(4.9 * sigma_m, rel=0.1)
    assert (
        points(shown["blocked"])[1] == pytest.approx(BOX[2][:2]) and len(points(shown["used"])) >= 8
    )
    assert 45 < len(points(shown["trail"])) < 55 and page.is_visible("#key")
    page.click("#play")
    page.wait_for_function("() => document.getElementById('moment').value > 10.3")
    page.click("#play")
    assert page.inner_text("#play") == "Play"
    assert points(traces(page)["tag"])[0] != pytest.approx(place_m, abs=1e-3)
    page.click("#whole")
    assert len(drawn(page)) == 1 and page.is_hidden("#key")

    assert page.input_value("#anchor") == "A3"
    assert points(traces(page, "dots")["left out"]).mean(axis=0) == pytest.approx(
        [10, 100], rel=0.1
    )
    with page.expect_download() as saved:
        page.click("#save")
    assert '"A3",' in Path(saved.value.path()).read_text()
    cards = page.locator(".card").all_inner_texts()
    assert len(cards) == 2 and not any("ertical" in card for card in cards)


@pytest.mark.slow
@pytest.mark.parametrize("width", [400, 1600])
def test_two_hundred_tags_are_searched_and_a_chart_of_some_says_so(here, opened, width):
    row = np.arange(2000)
    fixes = {
        "tag": [f"cart{n % 200}" for n in row],
        "time": row // 200,
        "x": row % 200,
        "y": row // 200,
    }
    owrcli.report(pa.table(fixes), html="r.html")
    page = opened("r.html", width)
    assert page.locator("input[type=checkbox]").count() == 0
    assert "6 of the 200 tags" in page.inner_text("#time")
    page.fill("#search", "CART1, t19")
    assert len(drawn(page)) == 12 and "12 of the 200 tags" in page.inner_text("#shown")
    assert page.evaluate("document.documentElement.scrollWidth") == width


@pytest.mark.slow
def test_a_customers_page_has_their_title_and_no_folders_or_commands(here, opened):
    (site := here / "my secret folder").mkdir()
    survey = (
        Path("anchors.csv").read_text().replace("A2", "@").replace("A5", "A2").replace("@", "A5")
    )
    (site / "survey.csv").write_text(survey)
    (site / "notes.txt").write_text(f"First line\n{NASTY}")
    options = ["--title", NASTY, "--notes", site / "notes.txt", "--truth", here / "truth.csv"]
    owr("run", here / "log.csv", "--anchors", site / "survey.csv", *options, "-o", site / "out")
    for name in ("report.html", "calibration.json"):
        text = (site / "out" / name).read_text()
        assert "secret folder" not in text and str(here) not in text and "survey.csv" in text
    page = opened(site / "out/report.html")
    assert page.inner_text("h1") == NASTY and f"First line\n{NASTY}" in page.inner_text("#notes")
    verdict = page.inner_text("#verdict")
    assert "A2 and A5 seem swapped" in verdict and not re.search(r"--|owr", verdict)
    assert len(points(traces(page, "links")["reads long or short"])) == 4 * 16
    assert page.pdf(format="A4").startswith(b"%PDF")


def test_playback_draws_a_bodys_heading(here, opened):
    cart = vehicles.Vehicle(duration_s=20, arms_m=((0.5, 0, 1), (-0.5, 0, 1)))
    owrcli.run(cart.ranges, vehicles.ANCHORS, cart.truth(), output="out", bodies=cart.bodies)
    page = opened("out/report.html")
    page.fill("#moment", "10")
    shown = traces(page)
    tail, tip = points(shown["heading"])[:2]
    assert tail == pytest.approx(points(shown["tag"])[0]) and len(points(shown["used"])) >= 8
    assert np.angle(complex(*(tip - tail)) / np.exp(1j * cart.yaw_at(10))) == pytest.approx(
        0, abs=0.1
    )
    assert page.is_visible("#key-heading") and "The heading is off by" in page.inner_text("body")
