"""What a layout is predicted to give, and where more anchors are proposed."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

import owrcli
from tests.benchmarks import plans
from tests.benchmarks.plans import HALL, RACKS, anchors_table, walls_table
from tests.support import collecting, owr, read_table, slow, values, xyz

pytestmark = pytest.mark.filterwarnings("ignore::owrcli.OwrWarning")

ROOM = (0, 0, 10, 10)
BOX = anchors_table([(x, y, z) for z in (0.2, 3) for x in (0, 10) for y in (0, 10)])
CORNERS = anchors_table([(0, 0, 3), (10, 0, 3), (10, 10, 3), (0, 10, 3)])


def saved(table, name):
    pyarrow.csv.write_csv(table, name)
    return name


def cells(*given, **options):
    owrcli.plan(*given, cells="cells.parquet", **options)
    return read_table(Path("cells.parquet"))


def test_the_middle_of_a_square_has_the_textbooks_dilution():
    level = CORNERS.drop_columns("z")
    for measure in ("ranges", "differences"):
        plan = owrcli.plan(level, (4.99, 4.99, 5.01, 5.01), measure=measure)
        sigma_m = np.hypot(plan.assumed.noise, plan.assumed.lasting)
        errors = plan.errors.horizontal  # each axis has sigma / sqrt(2), so Rayleigh's quantiles
        assert errors.rms == pytest.approx(sigma_m, rel=1e-3)
        assert (errors.p50, errors.p95) == pytest.approx(
            [0.833 * sigma_m, 1.731 * sigma_m], rel=0.04
        )
        assert plan.errors.vertical is None


@pytest.mark.parametrize("scene", ["office", "ranging"])
def test_a_plan_like_a_site_predicts_its_fixes(scene):
    site = owrcli.simulate(scene, anchors=BOX, tags=8, duration=10, snr=-6, height=1.2)
    recording = owrcli.Recording(site.log, BOX)
    plan = owrcli.plan(BOX, (0.5, 0.5, 9.5, 9.5), height=1.2, like=recording.calibrate())
    measured = owrcli.report(recording.locate().table, site.truth).errors
    assert plan.measure == ("ranges" if scene == "ranging" else "differences")
    assert plan.errors.horizontal.rms == pytest.approx(measured.horizontal.rms, rel=0.25)
    assert plan.errors.vertical.p95 == pytest.approx(measured.vertical.p95, rel=0.25)


def test_errors_that_last_and_the_reach_are_taken_from_the_site():
    hall = owrcli.simulate("hall", duration=8, reach=25)
    assumed = owrcli.plan(BOX, like=owrcli.calibrate(hall.log, hall.anchors)).assumed
    assert assumed.reach == pytest.approx(25, abs=0.5) and assumed.lasting < 0.02

    room = owrcli.simulate("patterns", duration=40)
    with collecting() as said:
        assumed = owrcli.plan(BOX, like=owrcli.calibrate(room.log, room.anchors)).assumed
    assert 0.04 < assumed.lasting < 0.12 and assumed.noise == pytest.approx(0.03, abs=0.01)
    assert assumed.reach_from == "usual" and "does not show the reach" in said[-1]


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0", "0.3.0"])
def test_an_older_calibration_gives_what_it_has_and_says_what_it_lacks(release):
    older = next((Path(__file__).parents[1] / "data" / release).glob("calibration*.json"))
    with collecting() as said:
        assumed = owrcli.plan(BOX, like=older).assumed
    assert assumed.noise == pytest.approx(0.03, abs=0.01) and "usual figures stand in" in said[0]


def test_a_wall_blocks_what_goes_through_it_and_not_what_goes_over(here):
    def in_view(*wall):
        table = cells(CORNERS, (0, 4, 10, 6), walls=walls_table([wall]))
        return {
            round(x, 2): n
            for x, n in zip(values(table, "x"), values(table, "anchors"), strict=True)
        }

    assert set(in_view(5, -1, 5, 11).values()) == {2}
    assert set(in_view(0, 0, 10, 0).values()) == {4}  # two anchors hang on it
    # From z = 1 at x to z = 3 at 10, a path clears 1.5 m at x = 5 if (5 - x) / (10 - x) > 1 / 4.
    low = in_view(5, -1, 5, 11, 1.5)
    assert (low[3.25], low[3.35], low[6.65], low[6.75]) == (4, 2, 2, 4)


def test_anchors_beyond_reach_are_not_in_view(here):
    table = cells(CORNERS, ROOM, reach=9, measure="ranges")
    distance_m = np.linalg.norm(
        np.column_stack([values(table, "x"), values(table, "y"), np.ones(len(table))])[:, None]
        - xyz(CORNERS),
        axis=2,
    )
    assert values(table, "anchors").tolist() == (distance_m <= 9).sum(axis=1).tolist()
    assert np.isnan(values(table, "horizontal")[values(table, "anchors") < 3]).all()


def test_a_wrong_anchor_shows_only_with_one_to_spare():
    assert owrcli.plan(CORNERS, ROOM).checked == 0
    assert owrcli.plan(CORNERS, ROOM, measure="ranges", known_height=True).checked == 1
    assert owrcli.plan(BOX, ROOM).checked > 0.9


def test_anchors_along_one_wall_give_no_position():
    wall = anchors_table([(x, 0, z) for x in (0, 5, 10) for z in (0.3, 3)])
    plan = owrcli.plan(wall, (0, 1, 10, 5), measure="ranges")
    assert plan.availability == 0 and plan.errors.horizontal is None
    assert plan.worst[0].horizontal is None and plan.most_needed is None


def test_four_level_anchors_place_a_blink_only_if_its_height_is_known():
    assert owrcli.plan(CORNERS, ROOM).errors.horizontal is None
    assert owrcli.plan(CORNERS, ROOM, measure="ranges").errors.horizontal.p95 < 0.5
    assert owrcli.plan(CORNERS.drop_columns("z"), ROOM).errors.horizontal.p95 < 0.5


def test_a_calibration_whose_conditions_are_damaged_is_refused(here):
    saved_one = json.loads((Path(__file__).parents[1] / "data/0.4.0/calibration.json").read_text())
    saved_one["conditions"]["noise"] = -1
    Path("c.json").write_text(json.dumps(saved_one))
    with pytest.raises(owrcli.OwrError, match="Calibrate again"):
        owrcli.plan(BOX, like="c.json")


def test_the_loss_of_each_anchor_is_as_a_plan_without_it():
    layout = anchors_table([(0, 0, 3), (1, 0, 0.3), (10, 0, 3), (10, 1, 0.3), (5, 10, 3)])
    options = {"measure": "ranges", "known_height": True}
    plan = owrcli.plan(layout, ROOM, **options)
    assert plan.most_needed == "A5"
    for n, anchor in enumerate(plan.anchors.values()):
        without = owrcli.plan(layout.take([k for k in range(5) if k != n]), ROOM, **options)
        assert anchor.coverage_without == pytest.approx(without.coverage, abs=0.01)


def test_the_worst_places_are_where_the_anchors_are_not():
    worst = owrcli.plan(BOX, (0, 0, 25, 10), measure="ranges").worst
    assert worst[0].x > 24 and all(place.x > 15 for place in worst)


def test_the_chosen_masters_relate_every_clock_of_a_long_hall(here):
    anchors = saved(owrcli.simulate("hall", duration=0.2).anchors, "hall.csv")
    plan = owrcli.plan(anchors, reach=22)
    # From the middle, each end is three hops along one side, and one more across.
    assert len(plan.masters) <= 7 and max(one.hops for one in plan.anchors.values()) == 4
    assert owrcli.plan(anchors, reach=22, measure="ranges").masters == []

    masters = re.search(r"--masters\s+(\S+)", owr("plan", anchors, "--reach", 22).out)[1]
    owr("simulate", "hall", "--masters", masters, "--duration", 5, "-o", "tried")
    log = read_table(Path("tried/log.csv"))
    assert {name for name in values(log, "sender") if name[0] == "A"} == set(plan.masters)
    fixes = owrcli.locate(log, anchors)
    assert not any(values(fixes, "unsynced")[100:])


def test_anchors_that_see_none_of_the_others_are_named_and_then_joined():
    rooms = anchors_table([(x + dx, y, 3) for dx in (0, 11) for x in (0, 10) for y in (0, 6)])
    options = {"area": (0, 0, 21, 10), "walls": walls_table([(10.5, -1, 10.5, 9)])}
    (finding,) = owrcli.plan(rooms, **options).findings
    assert finding.code == "apart" and finding.anchors == ["A5", "A6", "A7", "A8"]
    assert owrcli.plan(rooms, add=1, **options).findings == []


def test_limits_fail_where_most_of_the_floor_has_no_position(here):
    anchors = saved(BOX, "box.csv")
    owr("plan", anchors, "--max", "horizontal.p95=0.3", "--max", "coverage=0.95")
    assert "FAILED" in owr("plan", anchors, "--max", "horizontal.p95=0.1", status=3).out
    wide = ("--area", "0,0,100,10", "--max", "horizontal.p95=9", "--json")
    assert "but availability is" in owr("plan", anchors, *wide, status=3).err


def test_added_anchors_go_low_under_a_ceiling_and_are_saved(here):
    ceiling = saved(owrcli.simulate("ceiling", duration=0.2).anchors, "ceiling.csv")
    plan = owr("plan", ceiling, "--add", 2, "-o", "more.csv", "--json").json
    more = read_table(Path("more.csv"))
    assert values(more, "id").tolist() == [*(f"A{n}" for n in range(1, 7)), "N1", "N2"]
    assert xyz(more)[:6] == pytest.approx(xyz(read_table(Path(ceiling))))
    assert xyz(more)[6:, 2].min() < 1
    before, _, after = plan["steps"]
    assert after["vertical"] < 0.6 * before["vertical"]
    assert owr("plan", "more.csv", "--area", "0,0,12,8", "--json").json["errors"] == plan["errors"]


def test_a_layout_from_nothing_is_as_good_as_the_corners():
    plan = owrcli.plan(area=ROOM, add=8)
    assert plan.coverage > 0.99
    corners = anchors_table([(x, y, z) for z in (0.5, 3) for x in (0.2, 9.8) for y in (0.2, 9.8)])
    assert plan.errors.horizontal.rms < 1.1 * owrcli.plan(corners, ROOM).errors.horizontal.rms


def test_only_the_listed_candidates_are_proposed():
    line = anchors_table([(0, 0, 3), (5, 0, 3), (10, 0, 3)])
    hooks = pa.table({"id": ["near", "far", "A1"], "x": [7.5, 5, 2], "y": [0, 10, 9], "z": [3] * 3})
    options = {"measure": "ranges", "known_height": True, "candidates": hooks}
    assert list(owrcli.plan(line, ROOM, add=2, **options).anchors)[3:] in (
        ["far", "N1"],
        ["N1", "far"],
    )
    with pytest.raises(owrcli.OwrError, match="room for only 3 more"):
        owrcli.plan(line, ROOM, add=4, **options)


def test_no_anchor_is_proposed_inside_a_wall():
    """Such a place would seem to see both rooms."""
    walls = walls_table([(0.2, 0, 0.2, 10), (5, 0, 5, 8)])
    plan = owrcli.plan(area=(-5, 0, 5.2, 10), walls=walls, add=10, measure="ranges")
    x, y = np.array([one.position[:2] for one in plan.anchors.values()]).T
    assert (abs(x - 0.2) > 0.09).all() and ((abs(x - 5) > 0.09) | (y > 8)).all()


def test_a_finding_gives_a_plan_command_that_runs(here):
    site = owrcli.simulate("ceiling", duration=6)
    Path("site").mkdir()
    anchors = saved(site.anchors, "site/my anchors.csv")
    found = owr("run", saved(site.log, "log.csv"), "--anchors", anchors, "-o", "out", "--json").json
    (command,) = re.findall(r"try: owr (plan .*)", "\n".join(f["text"] for f in found["findings"]))
    plan = owr(*shlex.split(command), "--json").json
    assert plan["area"] == [0, 0, 12, 8] and plan["height"] == pytest.approx(1.3, abs=0.4)
    assert plan["steps"][-1]["vertical"] < plan["steps"][0]["vertical"]


def test_a_large_floor_gets_coarse_cells_and_a_far_one_loses_no_digits():
    assert owrcli.plan(BOX, (0, 0, 5000, 2000)).cell == [100, 100]
    far = anchors_table(xyz(BOX) + np.array([500_000, 5_000_000, 400]))
    with pytest.raises(owrcli.OwrError, match="--height"):
        owrcli.plan(far)
    errors = owrcli.plan(far, height=401).errors
    assert errors.vertical.rms == pytest.approx(owrcli.plan(BOX).errors.vertical.rms)


def test_walls_as_a_spreadsheet_saves_them(here):
    header = "X0 (cm);Y0 (cm);X1 (cm);Y1 (cm);Height (m)"
    text = "\r\n".join(["Regale", "", header, "500;-100;500;1100;1,5", "0;0;9;0"])
    Path("walls.csv").write_bytes(text.encode("utf-16"))
    plain = walls_table([(5, -1, 5, 11, 1.5)])
    assert cells(CORNERS, walls="walls.csv") == cells(CORNERS, walls=plain)
    in_mm = walls_table([(5000, -1000, 5000, 11000, 1500)])
    assert cells(CORNERS, walls=in_mm, units={"walls": "mm"}) == cells(CORNERS, walls=plain)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"walls": walls_table([(1, 1, 1, 1)])}, "row 1: this wall begins and ends"),
        ({"walls": walls_table([(0, 0, 9000, 0)])}, "--unit walls=mm"),
        ({"walls": walls_table([(0, n, 1, n) for n in range(5000)])}, "too many walls"),
        ({"walls": BOX}, "x0"),
        ({"add": 1, "candidates": pa.table(dict.fromkeys("xyz", range(5000)))}, "too many cand"),
        ({"add": 1, "candidates": BOX.drop_columns("z")}, "(?s)no column z(?!.*--anchors)"),
        ({"candidates": BOX}, "Give --add too"),
        ({"area": (0, 0, 0, 5)}, "no size"),
        ({"limits": {"range.p95": 1}}, "no figure"),
        ({"anchors": None}, "no anchors to judge"),
        ({"anchors": None, "add": 4}, "Give --area"),
    ],
)
def test_what_cannot_be_planned_is_refused(options, said):
    with pytest.raises(owrcli.OwrError, match=said):
        owrcli.plan(**{"anchors": BOX} | options)


def test_a_wall_with_a_failed_formula_is_not_taken_for_a_comment(here):
    Path("walls.csv").write_text("x0,y0,x1,y1\n1,1,2,2\n# the door\n#REF!,3,4,4\n5,5,6,6\n")
    with pytest.raises(owrcli.OwrError, match="line 4: x0 is"):
        owrcli.plan(BOX, walls="walls.csv")


def test_no_output_replaces_an_input(here):
    walls = saved(walls_table([(5, 2, 5, 8)]), "walls.csv")
    for name in (saved(BOX, "box.csv"), walls):
        said = owr("plan", "box.csv", "--walls", walls, "--add", 1, "-o", name, status=1).err
        assert "would be lost" in said


def test_the_picture_has_the_ids_as_text_over_a_floor_plan(here):
    from PIL import Image

    Image.new("RGB", (20, 20), "white").save("floor.png")
    odd = BOX.set_column(0, "id", [["$x^$", *"BCDEFGH"]])
    owrcli.plan(odd, plot="plan.svg", floor_plan="floor.png", floor_extent=ROOM)
    drawn = Path("plan.svg").read_text()
    assert "$x^$" in drawn and "Anchors in view" in drawn and drawn.count("<image") >= 4


@pytest.mark.parametrize("scene", ["office", "ranging"])
def test_a_simulated_wall_delays_or_stops_what_goes_through_it(scene):
    walls = walls_table([(5, -1, 5, 11)])
    options = {"anchors": BOX, "area": (0, 0, 4, 10), "tags": 2, "duration": 4}
    site = owrcli.simulate(scene, walls=walls, **options)
    assert xyz(site.truth)[:, 0].max() < 4
    far = owrcli.simulate(scene, walls=walls, reach=15, **options).log
    heard = values(far.filter(pa.compute.equal(far["sender"], "T1")), "receiver").tolist()
    assert heard.count("A3") < 0.7 * heard.count("A1")
    if scene == "office":
        links = {link.ends: link for link in owrcli.calibrate(site.log, BOX).links}
        through, clear = (links[frozenset(("A1", other))] for other in ("A3", "A2"))
        assert through.range - through.distance > clear.range - clear.distance + 0.2


@pytest.mark.parametrize("racks", [*map(slow, RACKS)])
def test_the_proposed_hall_beats_a_grid_when_it_is_tried(racks):
    walls = walls_table(RACKS[racks])
    share, p95_m = plans.tried(plans.proposed(walls), walls, seeds=[1])
    promised_m = owrcli.plan(area=HALL, walls=walls, add=20, ceiling=7).errors.horizontal.p95
    assert p95_m < promised_m
    for grid in plans.GRIDS.values():
        grid_share, grid_p95_m = plans.tried(anchors_table(grid), walls, seeds=[1])
        assert share > grid_share and p95_m < grid_p95_m


@pytest.mark.slow
def test_real_layouts_with_fewer_anchors_are_predicted():
    ratios = np.concatenate([plans.scaled_ratios(name) for name in plans.LARGE_RUNS])
    assert plans.share_within(ratios, 1.5) >= 0.75
