"""Several tags on one body, and a vehicle's odometry."""

import re
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

import owrcli
from owrcli.recording.measurements import stored_table
from tests.benchmarks.vehicles import about_their_middle, real
from tests.support import (
    each_seed,
    of_tag,
    owr,
    read_table,
    slow,
    values,
    with_columns,
    xyz,
)
from tests.vehicles import ANCHORS, START_S, Vehicle, during

pytestmark = pytest.mark.filterwarnings("ignore::owrcli.OwrWarning")

TWO = ((0.3, 0.3, 1.0), (-0.1, -0.3, 1.2))
CART = Vehicle(arms_m=TWO)
ROBOT = Vehicle()


def tracked(ranges, **options):
    return owrcli.Recording(ranges, ANCHORS).track(**options)


def said(positions, code):
    (text,) = [finding.text for finding in positions.findings if finding.code == code]
    return text


def changed(table, start_s=-9, end_s=999, **changes):
    inside = during(table, start_s, end_s)
    columns = {name: values(table, name) for name in changes}
    return with_columns(
        table, **{n: np.where(inside, changes[n](one), one) for n, one in columns.items()}
    )


def saved(table, name):
    pyarrow.csv.write_csv(table, name)
    return name


@each_seed
def test_two_tags_give_one_track_with_an_honest_heading(seed):
    cart = CART.but(seed=seed)
    rows = tracked(cart.ranges, bodies=cart.bodies).table
    errors = cart.errors(rows)
    assert set(values(rows, "tag")) == {"cart"} and np.diff(errors.time_s) == pytest.approx(
        0.1, abs=1e-5
    )
    assert errors.rms_deg < 4 and errors.yaw_cover > 0.9 and not np.isnan(errors.yaw_deg).any()
    assert errors.rms_m < 0.06 and errors.cover > 0.9
    assert np.nanmedian(errors.position_m[:, 2]) == pytest.approx(0, abs=0.15)


@pytest.mark.parametrize(
    "options",
    [{}, {"height": 1.1}, {"bounds": [0, 0, 0.9, 24, 18, 1.3]}, {"rate": 2, "start": "+10"}],
)
def test_a_body_whose_tags_blink(options):
    cart = CART.but(duration_s=30)
    ranges = cart.ranges
    range_m = values(ranges, "range").reshape(-1, len(ANCHORS))
    differences = with_columns(ranges, range=(range_m - range_m[:, :1]).ravel())
    differences = differences.rename_columns({"range": "difference"})
    differences = differences.append_column("reference", [["A"] * len(ranges)])
    differences = differences.filter(values(ranges, "anchor") != "A")
    errors = cart.errors(tracked(differences, bodies=cart.bodies, **options).table)
    assert errors.rms_deg < 6 and errors.yaw_cover > 0.9 and errors.rms_m < 0.08


def test_tags_on_no_body_are_as_they_were_and_have_no_yaw():
    walker = with_columns(Vehicle(seed=5).ranges, tag=np.full(1800, "W"))
    ranges = pa.concat_tables([CART.ranges, walker]).sort_by("time")
    recording = owrcli.Recording(ranges, ANCHORS)
    alone = recording.track().table
    rows = recording.track(bodies=CART.bodies, odometry=CART.odometry).table
    assert "yaw" not in alone.column_names and set(values(rows, "tag")) == {"cart", "W"}
    assert xyz(of_tag(rows, "W")) == pytest.approx(xyz(of_tag(alone, "W")), abs=0.002)
    assert of_tag(rows, "W")["yaw"].null_count == len(of_tag(rows, "W"))
    for name in ("cart", "T2"):
        chosen = recording.track(bodies=CART.bodies, tags=name).table
        assert set(values(chosen, "tag")) == {"cart"} and chosen["yaw"].null_count == 0


@pytest.mark.parametrize("seed", [9, slow(3), slow(5), slow(8)])
@pytest.mark.parametrize("still_heard", ["", "A"])
def test_with_one_tag_lost_the_yaw_is_empty_and_the_sigmas_cover_the_arm(still_heard, seed):
    cart = CART.but(seed=seed)
    ranges = cart.ranges
    is_cut = (values(ranges, "tag") == "T2") & (values(ranges, "anchor") != still_heard)
    rows = tracked(ranges.filter(~(during(ranges, 15, 50) & is_cut)), bodies=cart.bodies).table
    errors = cart.errors(rows)
    alone = errors.between(22, 43)
    assert np.isnan(alone.yaw_deg).all() and alone.cover > 0.95 and alone.rms_m < 0.5
    assert errors.yaw_cover > 0.9 and errors.between(52, 60).rms_deg < 5


@each_seed
def test_a_parked_body_is_not_accused_of_its_paths_steady_errors(seed):
    cart = CART.but(seed=seed, duration_s=30, parked_s=(-9, 99))
    ranges = cart.ranges
    steady_m = np.resize(np.random.default_rng(seed).normal(0, 0.08, 12), len(ranges))
    found = tracked(
        with_columns(ranges, range=values(ranges, "range") + steady_m), bodies=cart.bodies
    )
    assert set(values(found.table, "tag")) == {"cart"}


def test_one_height_for_tags_that_have_two_is_named():
    tall = CART.but(duration_s=15, arms_m=((0.3, 0.3, 0.5), (-0.1, -0.3, 2.0)))
    assert "1.50 m apart" in said(tracked(tall.ranges, bodies=tall.bodies, height=1), "tag_heights")


@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_wrong_spacing_is_named_and_bends_no_track(factor):
    stated = CART.but(arms_m=tuple((factor * x, factor * y, z) for x, y, z in TWO))
    found = tracked(CART.ranges, bodies=stated.bodies)
    apart_cm = int(re.search(r"T1 and T2 are (\d+) cm apart", said(found, "tag_spacing"))[1])
    assert apart_cm == pytest.approx(72, abs=3)
    assert CART.errors(of_tag(found.table, "T1")).rms_m < 0.06


def test_tags_on_two_vehicles_are_no_body():
    other = with_columns(Vehicle(seed=5).ranges, tag=np.full(1800, "T2"))
    assert said(tracked(pa.concat_tables([ROBOT.ranges, other]), bodies=CART.bodies), "tag_spacing")


@each_seed
def test_odometry_cuts_the_error_and_gives_an_honest_heading(seed):
    robot = ROBOT.but(seed=seed)
    recording = owrcli.Recording(robot.ranges, ANCHORS)
    found = recording.track(odometry=robot.odometry)
    errors = robot.errors(found.table)
    assert errors.rms_m < 0.85 * robot.errors(recording.track().table).rms_m and errors.cover > 0.9
    assert errors.rms_deg < 1.5 and errors.yaw_cover > 0.9 and not np.isnan(errors.yaw_deg).any()
    assert "idle_odometry" not in [finding.code for finding in found.findings]


@pytest.mark.parametrize(
    "robot",
    [
        ROBOT,
        ROBOT.but(yaw_scale=1.6, speed_scale=0.9, lag_s=-1.1, arms_m=((1.5, -0.4, 2),)),
        ROBOT.but(round_s=1.0, wheel_step_s=0.1, bias_rad_s=-0.03, arms_m=((-0.5, 0, 1),)),
    ],
)
def test_the_constants_are_learnt_and_printed(robot):
    text = said(tracked(robot.ranges, odometry=robot.odometry), "odometry")
    speed, turn, bias, lag, lead, side = map(float, re.findall(r"([-+]?\d\.\d+)[^\d(]*\(", text))
    assert (speed, turn) == pytest.approx((robot.speed_scale, robot.yaw_scale), rel=0.02)
    assert bias == pytest.approx(robot.bias_rad_s, abs=0.004)
    assert (lag, lead, side) == pytest.approx((robot.lag_s, *robot.arms_m[0][:2]), abs=0.08)


@pytest.mark.parametrize(("end_s", "most_m"), [(25, 0.06), (45, 0.15)])
def test_a_gap_is_bridged_with_growing_sigmas_and_no_anchors(here, end_s, most_m):
    ranges = saved(ROBOT.ranges.filter(~during(ROBOT.ranges, 20, end_s)), "ranges.csv")
    given = ("--anchors", saved(ANCHORS, "a.csv"), "--odometry", saved(ROBOT.odometry, "o.csv"))
    assert "rest on odometry alone" in owr("track", ranges, *given, "-o", "t.parquet").err
    rows = read_table(Path("t.parquet"))
    assert (values(rows, "anchors") == 0).tolist() == during(rows, 20.01, end_s - 0.01).tolist()
    errors = ROBOT.errors(rows)
    inside = errors.between(20, end_s)
    assert inside.rms_m < most_m and inside.cover > 0.9 and inside.rms_deg < 2
    size_m = np.linalg.norm(inside.sigma_m[:, :2], axis=1)
    assert size_m[len(size_m) // 2] > max(size_m[0], size_m[-1])


def test_a_gap_with_no_odometry_gets_no_rows():
    ranges, odometry = (one.filter(~during(one, 20, 30)) for one in (ROBOT.ranges, ROBOT.odometry))
    assert not during(tracked(ranges, odometry=odometry).table, 20.5, 29.5).any()


def test_a_gap_across_two_windows_is_bridged(monkeypatch):
    monkeypatch.setattr(stored_table, "_WINDOW_ROWS", 300)
    ranges = ROBOT.ranges.filter(~during(ROBOT.ranges, 20, 35))
    errors = ROBOT.errors(tracked(ranges, odometry=ROBOT.odometry).table)
    assert np.diff(errors.time_s) == pytest.approx(0.1, abs=1e-5)
    assert errors.rms_m < 0.05 and errors.rms_deg < 1.5


FAULTS = {
    "spinning": lambda o: changed(o, 20, 23, speed=lambda speed: 2 * speed),
    "creeping": lambda o: changed(o, 20, 26, speed=lambda speed: 1.2 * speed),
    "skidding": lambda o: changed(o, 20, 22, yaw_rate=lambda rate: rate + 1),
    "frozen": lambda o: changed(o, 20, 35, speed=np.zeros_like, yaw_rate=np.zeros_like),
    "dead": lambda o: changed(o, 20, speed=np.zeros_like, yaw_rate=np.zeros_like),
    "silent": lambda o: o.filter(~during(o, 20, 35)),
    "ended": lambda o: o.filter(~during(o, 30, 99)),
}


@pytest.mark.parametrize("seed", [1, slow(2), slow(3)])
@pytest.mark.parametrize("fault", FAULTS)
def test_wheels_that_slip_or_stop_do_not_bend_the_track(fault, seed):
    robot = ROBOT.but(seed=seed)
    recording = owrcli.Recording(robot.ranges, ANCHORS)
    found = recording.track(odometry=FAULTS[fault](robot.odometry))
    errors = robot.errors(found.table).between(18, 37)
    alone = robot.errors(recording.track().table).between(18, 37)
    assert errors.rms_m < 1.1 * alone.rms_m and errors.cover > 0.9 and errors.yaw_cover > 0.9
    assert "rest on the radios alone" in said(found, "idle_odometry")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"yaw_rate": np.negative}, "yaw rate has the wrong sign"),
        ({"yaw_rate": np.degrees}, "--unit yaw_rate=deg/s"),
        ({"speed": lambda speed: 3.6 * speed}, "--unit speed=km/h"),
        ({"speed": lambda speed: 1000 * speed}, "--unit speed=mm/s"),
        ({"speed": np.negative}, "nearly always negative"),
        ({"speed": np.zeros_like}, "too little motion"),
        ({"time": lambda time: time + 7}, "about 7 s earlier"),
        ({"time": lambda time: time - 3600}, "another clock: its times are"),
        ({"yaw_rate": lambda _: values(Vehicle(11).odometry, "yaw_rate")}, "does not go the way"),
    ],
)
def test_odometry_that_disagrees_is_named_and_not_used(changes, cause):
    recording = owrcli.Recording(ROBOT.ranges, ANCHORS)
    found = recording.track(odometry=changed(ROBOT.odometry, **changes))
    assert cause in said(found, "wrong_odometry")
    assert found.table.drop_columns(["yaw", "sigma_yaw"]) == recording.track().table
    assert found.table["yaw"].null_count == len(found.table)


def test_a_code_for_no_answer_among_the_speeds_is_skipped_and_counted():
    odometry = changed(ROBOT.odometry, 20.01, 20.03, speed=lambda speed: speed + 65535)
    found = tracked(ROBOT.ranges, odometry=odometry)
    assert "skipped 1 row" in said(found, "wild_odometry")
    errors = ROBOT.errors(found.table)
    assert errors.rms_m < 0.03 and errors.rms_deg < 1.5 and not np.isnan(errors.yaw_deg).any()


def test_a_vehicle_that_seems_to_go_mostly_in_reverse_is_named():
    robot = ROBOT.but(reversing_s=10)
    found = tracked(robot.ranges, odometry=changed(robot.odometry, speed=np.negative))
    assert "off by half a turn" in said(found, "mostly_backwards")


def test_odometry_that_drives_along_another_axis_leaves_the_tags_heading():
    backwards = changed(CART.odometry, speed=np.negative)
    found = tracked(CART.ranges, bodies=CART.bodies, odometry=backwards)
    assert "another axis" in said(found, "wrong_odometry") and CART.errors(found.table).rms_deg < 4


def test_a_vehicle_keeps_its_heading_while_it_is_parked():
    robot = ROBOT.but(duration_s=120, parked_s=(40, 130), round_s=0.5)
    errors = robot.errors(tracked(robot.ranges, odometry=robot.odometry).table).between(50, 120)
    assert errors.rms_deg < 5 and errors.yaw_cover > 0.9 and not np.isnan(errors.yaw_deg).any()


def test_both_files_as_a_spreadsheet_saves_them(here):
    def sheet(name, header, rows):
        lines = [";".join(str(cell).replace(".", ",") for cell in row) for row in rows]
        Path(name).write_bytes("\r\n".join(["Wagen 1", "", header, *lines, ""]).encode("utf-16"))
        return name

    odometry = CART.odometry
    columns = (
        values(odometry, "time"),
        3.6 * values(odometry, "speed"),
        np.degrees(values(odometry, "yaw_rate")),
    )
    places = [("cart", f"T{n}", *(100 * np.array(arm_m))) for n, arm_m in enumerate(TWO, 1)]
    rows = owrcli.track(
        CART.ranges,
        ANCHORS,
        odometry=sheet("o.csv", "Time;Speed (km/h);Yaw rate [deg/s]", zip(*columns, strict=True)),
        bodies=sheet("b.csv", "Body;Tag;X (cm);Y (cm);Z (cm)", places),
    )
    plain = owrcli.track(CART.ranges, ANCHORS, bodies=CART.bodies, odometry=odometry)
    assert values(rows, "yaw") == pytest.approx(values(plain, "yaw"), abs=1e-3)
    assert CART.errors(rows).rms_deg < 1.5


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bodies": with_columns(CART.bodies, tag=np.array(["T1", "T1"]))}, "comes twice"),
        ({"bodies": with_columns(CART.bodies, tag=np.array(["X", "Y"]))}, "none of its tags"),
        ({"bodies": with_columns(CART.bodies, x=np.array([300.0, 0]))}, "--unit bodies=cm"),
        ({"bodies": CART.bodies.drop_columns("tag")}, "tag"),
        ({"bodies": with_columns(CART.bodies, body=np.array(["T2"] * 2)).slice(0, 1)}, "Rename"),
        ({"odometry": CART.odometry.drop_columns("tag")}, "names no tag"),
        ({"odometry": CART.odometry.drop_columns("yaw_rate")}, "yaw_rate"),
        ({"odometry": CART.odometry.slice(0, 0)}, "no rows"),
    ],
)
def test_files_that_do_not_fit_the_recording_are_refused(options, cause):
    with pytest.raises(owrcli.OwrError, match=cause):
        owrcli.track(CART.ranges.slice(0, 600), ANCHORS, **options)


def test_finished_fixes_take_no_bodies_and_no_output_replaces_them(here):
    with pytest.raises(owrcli.OwrError, match="need the measurements"):
        owrcli.track(CART.truth(), bodies=CART.bodies)
    given = (saved(CART.ranges, "r.csv"), "--anchors", saved(ANCHORS, "a.csv"))
    bodies = saved(CART.bodies, "b.csv")
    assert "would be lost" in owr("track", *given, "--bodies", bodies, "-o", bodies, status=1).err


def test_the_report_measures_the_heading_and_tum_has_it(here):
    truth = CART.truth()
    turned = truth.drop_columns(["qx", "qy", "qz", "qw"])
    yaw = np.angle(np.exp(1j * (CART.yaw_at(values(truth, "time") - START_S) + np.radians(5))))
    rows = turned.append_column("yaw", [pa.array(yaw, mask=during(truth, 10, 20))])
    rows = rows.append_column("sigma_yaw", [np.radians(np.tile([2.0, 3.0], 600))])
    report = owrcli.report(rows, truth, limits={"heading.rms": 4})
    heading = report.heading
    assert (heading.errors_deg.rms, heading.bias_deg) == pytest.approx((5, 5), abs=0.01)
    assert heading.within_sigma == pytest.approx(0.5, abs=0.01) and heading.unknown == 199
    assert report.verdict == "failed"
    assert (
        "off by 5.0 degrees RMS"
        in owr("report", saved(rows, "r.csv"), "--truth", saved(truth, "t.csv")).out
    )
    assert owrcli.report(rows, turned).heading is None

    with_yaw = with_columns(rows, yaw=np.angle(np.exp(1j * (yaw - np.radians(5)))))
    assert owrcli.report(rows, with_yaw).heading.bias_deg == pytest.approx(5, abs=0.01)
    seldom = turned.append_column("yaw", [pa.array(yaw, mask=during(truth, 5, 99))])
    (doubt,) = owrcli.report(seldom, truth, limits={"heading.rms": 6}).doubts
    assert "heading error was measured on only 101 rows" in doubt

    in_degrees = with_columns(rows, yaw=np.degrees(yaw))
    assert "yaw_unit" in [finding.code for finding in owrcli.report(in_degrees, truth).findings]
    assert owrcli.report(in_degrees, truth, units={"yaw": "deg"}).heading.bias_deg == pytest.approx(
        5, abs=0.01
    )

    owr("ingest", "r.csv", "-o", "r.tum")
    *_, qz, qw = np.loadtxt("r.tum").T
    assert 2 * np.arctan2(qz, qw)[:100] == pytest.approx(yaw[:100], abs=1e-5)


def test_an_aligned_truth_turns_its_heading_too():
    truth = CART.truth()
    x, y, _ = xyz(truth).T
    yaw = np.angle(np.exp(1j * (CART.yaw_at(values(truth, "time") - START_S) + np.pi / 2)))
    rows = with_columns(truth.select(["tag", "time", *"xyz"]), x=-y, y=x).append_column(
        "yaw", [yaw]
    )
    assert owrcli.report(rows, truth, align="rigid").heading.errors_deg.max < 0.01


def test_run_prints_what_it_learnt_once(here):
    robot = ROBOT.but(duration_s=30)
    given = ("--anchors", saved(ANCHORS, "a.csv"), "--odometry", saved(robot.odometry, "o.csv"))
    shown = owr("run", saved(robot.ranges, "r.csv"), *given, "-o", "out").out
    assert " ".join(shown.split()).count("has a speed scale of 1.0") == 1


def test_run_takes_both_kinds_of_bodies(here):
    cart = CART.but(duration_s=20)
    truth = cart.truth("mocap").rename_columns({"tag": "body"})
    names = {"truth_bodies": {"mocap": "cart"}, "bodies": saved(cart.bodies, "b.csv")}
    report = owrcli.run(cart.ranges, ANCHORS, truth, output="out", **names)
    assert (
        report.heading.errors_deg.rms < 5
        and "--bodies=b.csv" in Path("out/report.html").read_text()
    )
    as_before = owrcli.run(cart.ranges, ANCHORS, truth, output="out", bodies="mocap=T1")
    assert as_before.tags["T1"].matched > 150


def test_a_real_mower():
    ranges, anchors, odometry, truth, poses = real(
        "plaza-1", "ranges", "anchors", "odometry", "truth", "poses"
    )
    rows = owrcli.track(ranges, anchors, odometry=odometry)
    report = owrcli.report(rows, truth)
    heading = owrcli.report(rows, poses).heading
    assert report.errors.horizontal.rms < 0.24 and report.counts.solved > 0.99 * len(rows)
    assert min(axis.within_sigma for axis in report.axes.values()) > 0.85
    assert heading.errors_deg.rms < 5 and heading.within_sigma > 0.85


@pytest.mark.parametrize("period_s", [slow(20), slow(30), slow(60)])
def test_a_real_mower_through_gaps(period_s):
    ranges, anchors, odometry, truth = real("plaza-1", "ranges", "anchors", "odometry", "truth")
    whole = owrcli.report(owrcli.track(ranges, anchors, odometry=odometry), truth)
    ranges = read_table(ranges)
    rows = owrcli.track(
        ranges.filter(values(ranges, "time") % period_s >= 5), anchors, odometry=odometry
    )
    inside = owrcli.report(rows.filter(values(rows, "time") % period_s < 5), truth)
    assert inside.errors.horizontal.rms < 1.5 * whole.errors.horizontal.rms
    assert inside.counts.solved > 0.85 * 50 * 1900 / period_s


def test_a_real_drone():
    log, anchors, bodies, poses = real("miluv", "log", "anchors", "bodies", "poses")
    report = owrcli.report(owrcli.track(log, anchors, bodies=bodies, counter_bits=32), poses)
    assert report.errors.horizontal.rms < 0.18 and report.heading.errors_deg.rms < 17
    assert report.heading.measured > 0.9 * report.counts.frames


def test_a_real_rig_that_is_held_tilted():
    """It is pitched by 35 degrees, so only the point between its tags can be placed as they are."""
    ranges, anchors, bodies, truth, poses = real(
        "starloc-s2", "ranges", "anchors", "bodies", "truth", "poses"
    )
    recording = owrcli.Recording(ranges, anchors)
    alone = owrcli.report(recording.track(), truth)
    centred, middle_m = about_their_middle(read_table(bodies))
    report = owrcli.report(recording.track(bodies=centred), poses, lever_arm=middle_m)
    assert report.heading.errors_deg.rms < 11 and report.heading.unknown == 0
    assert report.errors.horizontal.rms <= alone.errors.horizontal.rms
