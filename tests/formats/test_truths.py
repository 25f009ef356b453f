"""Truth from motion capture and satellites, and the lever arm."""

import numpy as np
import pyarrow as pa
import pytest
from scipy.spatial.transform import Rotation

import owrcli
from owrcli.common.geodesy import Origin
from tests.formats.walk import ANCHORS, ANCHORS_M, IDS, PATH_M, RANGES, START_S, TIME_S, joined
from tests.formats.walk import FIXES as WALK
from tests.support import collecting, values, xyz

ARM_M = np.array([0.2, -0.05, 0.1])
_STEP = np.arange(len(TIME_S))
TURNS = Rotation.from_euler("ZYX", np.stack([_STEP / 3, np.sin(_STEP / 2), np.cos(_STEP / 5)], 1))
BODY_M = PATH_M - TURNS.apply(ARM_M)
TO_Y_UP = Rotation.from_euler("x", -90, degrees=True)


def motive(kind="Quaternion", unit="Millimeters", scale=1000, labels=("Type", "Name", "ID")):
    turns = TO_Y_UP * TURNS
    turns = turns.as_quat() if kind == "Quaternion" else turns.as_euler("XYZ", degrees=True)
    axes = "X,Y,Z,W"[: 2 * turns.shape[1] - 1] + ",X,Y,Z,"
    width = turns.shape[1] + 4
    quantities = ["Rotation"] * turns.shape[1] + ["Position"] * 3 + ["Mean Marker Error"]
    lines = [
        f"Format Version,1.23,Take Notes,,Rotation Type,{kind},Length Units,{unit}",
        "",
        f",{labels[0]}" + ",Rigid Body" * 2 * width + ",Rigid Body Marker" * 3,
        f",{labels[1]}" + ",wand" * width + ",cart" * width + ",cart:Marker1" * 3,
        f",{labels[2]}" + ",1" * (2 * width + 3),
        ",," + ",".join(2 * quantities + ["Position"] * 3),
        f"Frame,Time (Seconds),{axes},{axes},X,Y,Z",
    ]
    for n, (turn, place) in enumerate(zip(turns, scale * TO_Y_UP.apply(BODY_M), strict=True)):
        cart = joined([*turn, *place, 0], 6) if n != 7 else "," * (width - 1)
        lines.append(f"{n},{n / 10},{joined([1] * width)},{cart},1,2,3")
    return "\n".join([*lines, ""])


def vicon(unit):
    turns = TURNS.as_quat() if unit == "" else TURNS.as_rotvec(degrees=unit == "deg")
    axes = ["RX", "RY", "RZ", "RW"][: turns.shape[1]]
    width = len(axes) + 3
    lines = [
        "Objects",
        "10",
        ",,Global Angle wand:wand" + "," * width + "Global Angle cart:cart" + "," * (width - 1),
        ",".join(["Frame", "Sub Frame", *[*axes, "TX", "TY", "TZ"] * 2]),
        ",".join(["", "", *([unit] * len(axes) + ["mm"] * 3) * 2]),
    ]
    for n, (turn, place) in enumerate(zip(turns, 1000 * BODY_M, strict=True)):
        cart = f",{joined([*turn, *place], 6)}" if n != 7 else ""
        lines.append(f"{n + 1},0,{joined([1] * width)}{cart}")
    return "\n".join([*lines, "", ""])


@pytest.mark.parametrize(
    "text",
    [
        motive(),
        motive("XYZ", "Meters", 1, ("", "", "")),
        vicon("rad"),
        vicon("deg"),
        "sep=,\n" + vicon(""),
    ],
    ids=range(5),
)
def test_an_export_gives_the_antennas_track(here, text):
    (here / "take.csv").write_text(text)
    with pytest.raises(owrcli.OwrError, match=r"wand, cart.*--body"):
        owrcli.report(WALK, "take.csv")
    options = {"time_offset": -START_S, "lever_arm": ARM_M, "max_gap": 0.15, "truth_unit": "mm"}
    for bodies in ("cart", {"cart": "T", "wand": "U"}):
        found = owrcli.report(WALK, "take.csv", bodies=bodies, **options)
        assert found.counts.matched == 59 and found.errors.spatial.max < 1e-4


def test_motives_axes_can_be_overruled(here):
    (here / "take.csv").write_text(motive())
    found = owrcli.report(WALK, "take.csv", bodies="cart", time_offset=-START_S, truth_axes="z-up")
    assert found.axes["z"].bias > 3


def truth(body_m=BODY_M, turns=TURNS):
    columns = zip(
        ("x", "y", "z", "qx", "qy", "qz", "qw"), (*body_m.T, *turns.as_quat().T), strict=True
    )
    return pa.table({"time": TIME_S} | dict(columns))


def noisy(bias_m=0.0, seed=0):
    noise_m = np.random.default_rng(seed).normal(0, 0.02, PATH_M.shape) + bias_m
    noise_m[5] += 3
    return pa.table({"time": TIME_S} | dict(zip("xyz", (PATH_M + noise_m).T, strict=True)))


def test_a_turning_body_shows_its_arm_apart_from_a_bias_or_a_frame():
    turn = Rotation.from_euler("z", 0.5)
    elsewhere = truth(turn.apply(BODY_M) + 4, turn * TURNS)
    for given, options in ((truth(), {}), (elsewhere, {"align": "rigid"})):
        found = owrcli.report(noisy(0.05), given, lever_arm="auto", **options).lever_arm
        assert found.arm == pytest.approx(ARM_M, abs=0.025) and max(found.sigma) < 0.07


def test_a_body_that_never_tips_leaves_the_arms_height_in_doubt():
    level = Rotation.from_euler("z", _STEP[:, None] / 3)
    given = truth(PATH_M - level.apply(ARM_M), level)
    found = owrcli.report(noisy(), given, lever_arm="auto", align="shift").lever_arm
    assert found.arm == pytest.approx([0.2, -0.05, 0], abs=0.02) and found.sigma[2] > 0.3
    assert found.sigma[2] < 0.6


def test_without_attitude_an_arm_can_only_be_upright():
    assert owrcli.report(WALK, WALK, lever_arm=(0, 0, 1)).axes["z"].bias == pytest.approx(-1)
    for arm in ((1, 0, 0), "auto"):
        with pytest.raises(owrcli.OwrError, match="no attitude"):
            owrcli.report(WALK, WALK, lever_arm=arm)


@pytest.mark.parametrize(
    ("arm", "offset"), [(ARM_M, -START_S), ("auto", -START_S), (ARM_M, "auto")]
)
def test_calibrate_takes_the_arm_and_the_clock(here, arm, offset):
    (here / "take.csv").write_text(vicon("rad"))
    options = {"bodies": "cart", "lever_arm": arm, "time_offset": offset}
    found = owrcli.calibrate(RANGES, ANCHORS, truth="take.csv", **options)
    fixes = owrcli.locate(RANGES, ANCHORS, calibration=found)
    assert found.learnt and xyz(fixes) == pytest.approx(PATH_M, abs=0.05)


def test_a_degree_has_its_known_length():
    # At 45 degrees, a degree is 111.132 km north and 78.847 km east.
    east_m, north_m = Origin(45, 179.9995).to_metres(np.array([45.001]), np.array([-179.9995]))
    assert (east_m[0], north_m[0]) == pytest.approx((78.846, 111.132), abs=0.002)
    far = Origin(-33.9, 151.2, 800)
    places_m = np.array([[3000.0, -20], [-4000, 10]])
    assert far.to_metres(*far.to_degrees(*places_m)) == pytest.approx(places_m, abs=1e-6)


def in_degrees(places_m, **columns):
    latitude, longitude = Origin(47, 8, 400.3).to_degrees(places_m[:, 0], places_m[:, 1])
    return pa.table(columns | {"Latitude": latitude, "lng": longitude, "alt": places_m[:, 2] + 400})


def test_a_site_in_degrees():
    anchors, true = in_degrees(ANCHORS_M, id=IDS), in_degrees(PATH_M, time=TIME_S)
    with collecting() as said:
        tracks = owrcli.track(RANGES, anchors)
    assert "east and north of 47.000000000, 8.000000000" in said[0]
    assert xyz(tracks) == pytest.approx(PATH_M + np.array([0, 0, 400]), abs=0.05)
    assert values(tracks, "lat") == pytest.approx(values(true, "Latitude"), abs=3e-7)
    assert values(tracks, "lon") == pytest.approx(values(true, "lng"), abs=3e-7)
    moved = owrcli.locate(RANGES, anchors, origin=(47.01, 8.01))
    assert values(moved, "y").max() < -1000
    for fixes, site in (
        (tracks, anchors),
        (tracks, None),
        (moved, None),
        (moved, anchors),
        (owrcli.track(moved), None),
    ):
        assert owrcli.report(fixes, true, site).errors.horizontal.max < 0.03


def test_truth_in_degrees_for_a_site_in_metres():
    true = in_degrees(PATH_M, time=TIME_S)
    with pytest.raises(owrcli.OwrError, match="--origin"):
        owrcli.report(WALK, true)
    for options in ({"origin": (47, 8)}, {"align": "rigid"}):
        assert owrcli.report(WALK, true, **options).errors.horizontal.max < 0.001


def test_a_unit_that_is_given_twice_applies_once():
    true = pa.table({"time": TIME_S} | dict(zip("xyz", 1000 * PATH_M.T, strict=True)))
    assert (
        owrcli.report(WALK, true, truth_unit="mm", units={"truth": "mm"}).errors.spatial.max < 1e-6
    )


def test_vicons_euler_angles_are_not_taken_for_helical(here):
    (here / "take.csv").write_text(vicon("deg").replace("Global Angle", "Global Angle (Euler XYZ)"))
    with pytest.raises(owrcli.OwrError, match="Export quaternions"):
        owrcli.report(WALK, "take.csv", bodies=["cart"], lever_arm=ARM_M)


def test_a_motive_export_without_its_rows_of_names_is_refused(tmp_path):
    lines = motive().splitlines()
    (tmp_path / "take.csv").write_text("\n".join(lines[:2] + lines[6:]))
    with pytest.raises(owrcli.OwrError, match="has no body with a position"):
        owrcli.report(WALK, tmp_path / "take.csv")
