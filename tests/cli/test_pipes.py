"""The commands join up in a pipe, and say how when they are joined wrongly."""

import json

import pytest

from tests.support import owr, shell

SITE = "log.csv --anchors anchors.csv"
CALIBRATE = f"owr calibrate {SITE} -o -"
REPORT = "owr report --truth truth.csv --json"


@pytest.mark.parametrize(
    "line",
    [
        f"{CALIBRATE} | owr locate {SITE} --calibration - | {REPORT}",
        f"owr track {SITE} --calibration <({CALIBRATE}) | {REPORT}",
        f"{CALIBRATE} | owr run {SITE} --calibration - --truth truth.csv -o out --json",
    ],
)
def test_a_calibration_comes_through_a_pipe(here, line):
    done = shell(line)
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert report["counts"]["matched"] == 150
    assert report["errors"]["spatial"]["p95"] < 0.15


def test_a_piped_calibration_is_applied(here):
    calibration = owr("calibrate", *SITE.split(), "-o", "-").json
    replayed = [
        owr("replay", *SITE.split(), "--sync", "paper", "--calibration", "-", stdin=json.dumps(one))
        for one in (calibration, calibration | {"reference": "A4"})
    ]
    assert [ran.out.splitlines()[1].split(",")[4] for ran in replayed] == ["A1", "A4"]


@pytest.mark.parametrize(
    ("calibrate", "then", "cause"),
    [
        ("", f"locate {SITE} --calibration -", "the tables that owr calibrate prints"),
        ("", "locate --anchors anchors.csv", "the tables that owr calibrate prints"),
        ("", "report", "the tables that owr calibrate prints"),
        ("-o -", "locate --anchors anchors.csv", "a calibration, not a table"),
    ],
)
def test_a_wrong_pipe_is_told_the_right_one(here, calibrate, then, cause):
    printed = owr("calibrate", *SITE.split(), *calibrate.split()).out
    error = owr(*then.split(), stdin=printed, status=1).err
    assert f"standard input holds {cause}" in error
    assert "-o - | owr locate LOG --anchors FILE --calibration - | owr report" in error


def test_the_log_and_the_calibration_cannot_share_standard_input(here):
    ran = owr("locate", "--anchors", "anchors.csv", "--calibration", "-", stdin="{}", status=1)
    assert "Name the recording's file" in ran.err


def test_a_piped_log_is_enough_to_fit_the_truths_clock(here):
    options = ("--anchors", "anchors.csv", "--truth", "truth.csv", "--time-offset", "auto")
    piped = owr("calibrate", *options, "--json", stdin=(here / "log.csv").read_text()).json
    assert piped["anchors"] == owr("calibrate", "log.csv", *options, "--json").json["anchors"]


def test_a_calibration_that_never_came_is_called_empty(here):
    done = shell(f"owr calibrate absent.csv -o - | owr locate {SITE} --calibration -")
    assert done.returncode == 1
    assert "standard input is empty" in done.stderr
