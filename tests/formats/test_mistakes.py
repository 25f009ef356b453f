"""Mistakes are named, with the remedy, and damage never gives a traceback."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from tests.support import SAMPLES, owr, slow


def edit(name, change):
    Path(name).write_text(change(Path(name).read_text()))


def last_cell(spell):
    return lambda text: re.sub(r"(?m),(\d{4,})$", lambda m: "," + spell(int(m[1])), text)


def scaled(factor):
    return lambda text: re.sub(r"\d+\.\d+", lambda m: f"{float(m[0]) * factor:.9f}", text)


MISTAKES = {
    "spreadsheet": ("log", last_cell(lambda n: f"{n:.5E}"), ["line 2", "rx_ticks", "spreadsheet"]),
    "float32": ("log", last_cell(lambda n: str(int(np.float32(n)))), ["rx_ticks", "float32"]),
    "rounded half": (
        "log",
        lambda t: t[:150_000] + last_cell(lambda n: str(n // 1000 * 1000))(t[150_000:]),
        ["rx_ticks", "lost their last digits"],
    ),
    "missing column": (
        "log",
        lambda t: t.replace("rx_ticks", "stamp"),
        ["rx_ticks", "Found: time, sender"],
    ),
    "missing y": ("anchors", lambda t: t.replace(",y", ",north"), ["no column y", "north"]),
    "no tx_ticks": (
        "log",
        lambda t: t.replace("tx_ticks", "sent"),
        ["no frames between anchors", "tx_ticks"],
    ),
    "absent receiver": (
        "anchors",
        lambda t: re.sub("A8.*\n", "", t),
        ["receiver A8", "Add each position"],
    ),
    "repeated id": ("anchors", lambda t: t.replace("A3", "A2"), ["line 4", '"A2" is repeated']),
    "millimetres": ("anchors", scaled(1000), ["not metres"]),
    "centimetres": ("anchors", scaled(100), ["not metres"]),
    "feet": ("anchors", scaled(1 / 0.3048), ["not metres", "feet"]),
    "degrees": ("anchors", scaled(1e-5), ["not metres"]),
    "milliseconds": (
        "log",
        lambda t: re.sub(r"(?m)^1760000(\d+)\.(\d{3})", r"\1\2.", t),
        ["milliseconds"],
    ),
    "swapped": ("log", lambda t: t.replace("tx_ticks,rx_ticks", "rx_ticks,tx_ticks"), ["swapped"]),
    "wrong slot": ("log", lambda t: Path("anchors.csv").read_text(), ["columns of anchors"]),
    "empty": ("log", lambda t: "", ["log.csv is empty"]),
    "header only": ("log", lambda t: t[: t.index("\n") + 1], ["no rows"]),
    "long line": ("log", lambda t: t + "x" * 2_000_000, ["line 5510", "limit"]),
    "many anchors": (
        "anchors",
        lambda t: t + "".join(f"B{n},{n},0,0\n" for n in range(1000)),
        ["limit is 1,000"],
    ),
    "many tags": (
        "log",
        lambda t: t + "".join(f"1760000001,X{n},A1,,,5\n" for n in range(50_500)),
        ["limit of 50,000"],
    ),
}


@pytest.mark.parametrize("command", ["locate", "inspect"])
@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_is_named(here, command, mistake):
    table, change, parts = MISTAKES[mistake]
    edit(f"{table}.csv", change)
    ran = owr(command, "log.csv", "--anchors", "anchors.csv", status=None)
    said = " ".join((ran.err + ran.out * (command == "inspect")).split())
    assert [part for part in parts if part not in said] == []
    if command == "locate":
        assert ran.status == (mistake != "absent receiver")
        assert "\nA8," not in ran.out


@pytest.mark.parametrize("command", ["locate", "inspect"])
@pytest.mark.parametrize(
    ("scene", "options", "remedy"),
    [
        ("office", ["--counter-bits", 32], "--counter-bits 40"),
        ("office", ["--counter-bits", 48], "--counter-bits 40"),
        ("office-32bit", ["--counter-bits", 36], "--counter-bits 32"),
        ("office", ["--tick-hz", 1e9], "--tick-hz 63897600000"),
        ("paper", [], "--radio paper"),
    ],
)
def test_wrong_counter_settings(here, command, scene, options, remedy):
    owr("simulate", scene, "-o", ".", "--force", "--duration", 5 if "32" in scene else 20)
    assert remedy in owr(command, "log.csv", "--anchors", "anchors.csv", *options, status=1).err


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        ("tag,east,y\nT1,1,1\n", "no column x"),
        ("tag,x,y\nT1,1,1\nT1,2,2\n", "line 3: a second position"),
        ("tag,start,end,x,y\nT1,5,4,1,1\n", "line 2: a stop needs"),
        ("tag,start,end,x,y\nT1,0,4,1,1\nT1,3,6,2,2\n", "line 3: stops overlap"),
        ("tag,x,y\nX9,1,1\n", "X9"),
        ("tag,x,y\nT1,5000,7000\nT2,3000,4000\n", "metres"),
    ],
)
def test_mistakes_in_truth(here, truth, message):
    Path("truth.csv").write_text(truth)
    fixes = owr("locate", "log.csv", "--anchors", "anchors.csv").out
    assert message in owr("report", "--truth", "truth.csv", stdin=fixes, status=None).err


def test_garbled_lines_are_skipped_counted_and_shown(here):
    def garble(every):
        rows = (SAMPLES / "log.csv").read_text().splitlines()
        Path("log.csv").write_text(
            "".join((f"{r[:22]}~?" if n % every == 7 else r) + "\n" for n, r in enumerate(rows))
        )

    locate = ("locate", "log.csv", "--anchors", "anchors.csv")
    garble(1000)
    err = owr(*locate).err
    assert "skipped 6 garbled lines" in err and "line 8" in err and "~?" in err and "150 ok" in err
    assert "line 8" in owr(*locate, "--strict", status=1).err
    garble(8)
    assert "too many" in owr(*locate, status=1).err


EXAMPLES = int(os.environ.get("OWR_DAMAGE_EXAMPLES", 12))
PIECES = [
    b"",
    b",",
    b"\n",
    b'"',
    b"\0",
    b"\xff",
    b"-",
    b"9" * 12,
    b"e99",
    b"nan",
    b"inf",
    b".",
    b"A1",
    b"T1",
    b";",
]
DAMAGE = st.lists(
    st.tuples(st.floats(0, 1), st.sampled_from([0, 1, 5, 40, 10**6]), st.sampled_from(PIECES)),
    min_size=1,
    max_size=5,
)
USES = {
    "log.csv": [
        "locate log.csv --anchors anchors.csv",
        "inspect log.csv",
        "calibrate log.csv --anchors anchors.csv",
        "replay log.csv --anchors anchors.csv --sync paper",
    ],
    "log.parquet": ["locate log.parquet --anchors anchors.csv"],
    "anchors.csv": ["locate log.csv --anchors anchors.csv"],
    "truth.csv": [
        "report f.csv --truth truth.csv --time-offset auto",
        "calibrate log.csv --anchors anchors.csv --truth truth.csv",
    ],
    "d.csv": [
        "locate d.csv --anchors anchors.csv",
        "report d.csv --anchors anchors.csv --truth truth.csv",
    ],
    "f.csv": ["track f.csv", "report f.csv --truth truth.csv --anchors anchors.csv"],
    "f.jsonl": ["track f.jsonl"],
    "c.json": ["locate log.csv --anchors anchors.csv --calibration c.json"],
}


@pytest.mark.parametrize(
    "name", [slow(n) if n in ("d.csv", "truth.csv", "f.jsonl") else n for n in USES]
)
def test_damage_never_gives_a_traceback(here, name):
    owr("simulate", "office", "-o", ".", "--force", "--duration", 2, "--tags", 2)
    owr("ingest", "log.csv", "-o", "log.parquet")
    for command, output in (
        ("replay", "d.csv"),
        ("locate", "f.csv"),
        ("locate", "f.jsonl"),
        ("calibrate", "c.json"),
    ):
        owr(command, "log.csv", "--anchors", "anchors.csv", "-o", output)
    whole = Path(name).read_bytes()

    @settings(
        max_examples=EXAMPLES, suppress_health_check=list(HealthCheck), phases=[Phase.generate]
    )
    @given(DAMAGE)
    def check(damage):
        data = whole
        for share, length, piece in damage:
            at = int(share * len(data))
            data = data[:at] + piece + data[at + length :]
        Path(name).write_bytes(data)
        for use in USES[name]:
            ran = owr(*use.split(), status=None)
            assert ran.status in (0, 1) and ran.err

    check()
