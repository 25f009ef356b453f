"""Qualisys's exports, TUM files, and outputs that would replace an input."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
from scipy.spatial.transform import Rotation

import owrcli
from tests.formats.walk import FIXES, PATH_M, ROUNDS, TIME_S
from tests.support import owr, values, xyz

pytestmark = pytest.mark.filterwarnings("ignore::owrcli.OwrWarning")
TURNS = Rotation.from_euler("xz", np.arange(ROUNDS)[:, None] * [0.01, 0.04])
QUATERNIONS = dict(zip(("qx", "qy", "qz", "qw"), TURNS.as_quat().T, strict=True))


def qualisys(rigid, titled, timed):
    """Write an export of two bodies, of which the second is the walk. It is lost in frame 8."""
    names = ["wand", "my cart"]
    top = ["FILE_VERSION\t2.0.0", f"NO_OF_FRAMES\t{ROUNDS}", "FREQUENCY\t10", "DESCRIPTION\t--"]
    top += ["TIME_STAMP\t2025-10-09, 08:53:20.000\t100.0", f"DATA_INCLUDED\t{3 + 3 * rigid}D"]
    top.append("\t".join(["BODY_NAMES" if rigid else "MARKER_NAMES", *names]))
    top.append("" if rigid else "TRAJECTORY_TYPES\tMeasured\tMeasured")
    if titled:
        rest = "Y Z Roll Pitch Yaw Residual".split() + [f"Rot[{n}]" for n in range(9)]  # noqa: SIM905
        each = (
            [f"{name} X", *rest, ""] if rigid else [f"{name} {a}" for a in "XYZ"] for name in names
        )
        top.append("\t".join(["Frame", "Time"] * timed + [title for own in each for title in own]))
    for n in range(ROUNDS):
        cells = [str(n + 1), f"{n / 10:.5f}"] * timed
        for shift_m in (1, 0):
            own = list(1000 * (PATH_M[n] + shift_m))
            if rigid:
                own += [0, 0, 0, 0.5, *TURNS[n].as_matrix().T.ravel()]
            cells += [f"{value * (n != 7):.5f}" for value in own] + [""] * rigid
        top.append("\t".join(cells))
    Path("qtm.tsv").write_text("\r\n".join([*top, ""]), newline="")
    return "qtm.tsv"


@pytest.mark.parametrize("rigid", [False, True])
@pytest.mark.parametrize("titled", [False, True])
@pytest.mark.parametrize("timed", [False, True])
def test_qualisyss_exports(here, rigid, titled, timed):
    name = qualisys(rigid, titled, timed)
    assert "wand, my cart" in owr("ingest", name, status=1).err
    table = owrcli.ingest(name, bodies="my cart")
    seen = np.arange(ROUNDS) != 7
    assert xyz(table)[seen] == pytest.approx(PATH_M[seen]) and np.isnan(xyz(table)[7]).all()
    assert values(table, "time") == pytest.approx(np.arange(ROUNDS) / 10)
    if rigid:
        read = np.stack([values(table, column) for column in QUATERNIONS], axis=1)
        assert (Rotation.from_quat(read[seen]) * TURNS[seen].inv()).magnitude().max() < 1e-4
    found = owrcli.report(FIXES, name, bodies="my cart", time_offset=-TIME_S[0])
    assert found.errors.spatial.p95 < 0.001


def test_a_qualisys_export_that_a_spreadsheet_saved_again(here):
    text = Path(qualisys(True, True, True)).read_text()
    rows = [line.replace(".", ",").split("\t") for line in text.splitlines()]
    width = max(map(len, rows))
    lines = (";".join(row + [""] * (width - len(row))) for row in rows)
    Path("qtm.csv").write_text("\n".join([*lines, ""]), encoding="utf-8-sig")
    assert owrcli.ingest("qtm.csv", bodies="wand") == owrcli.ingest("qtm.tsv", bodies="wand")


def fixes_with(**columns):
    return pa.table({name: FIXES[name] for name in FIXES.column_names} | columns)


def tum_of(table, *options):
    pyarrow.csv.write_csv(table, "given.csv")
    ran = owr("ingest", "given.csv", "-o", "out.tum", *options)
    return np.loadtxt("out.tum"), ran.err


def test_truth_goes_to_tum_as_it_is_and_back(here):
    rows, said = tum_of(fixes_with(**QUATERNIONS))
    assert rows == pytest.approx(
        np.column_stack([TIME_S, PATH_M, TURNS.as_quat()]), abs=1e-6, rel=0
    )
    assert "no attitude" not in said
    assert owr("ingest", "out.tum", "--to", "tum").out == Path("out.tum").read_text()
    rows, said = tum_of(FIXES)
    assert (rows[:, 4:] == [0, 0, 0, 1]).all() and "60 rows had no attitude" in said


def test_rows_with_no_height_are_counted_or_written_flat(here):
    status = np.where(np.arange(ROUNDS) < 20, "horizontal", "ok")
    status[:5] = "imprecise"
    z = pa.array(PATH_M[:, 2], mask=status != "ok")
    rows, said = tum_of(fixes_with(z=z, status=status))
    assert rows[:, 1:4] == pytest.approx(PATH_M[20:])
    assert "leaves out 20 of 60 rows, of which 15 lack only a height" in said
    rows, said = tum_of(fixes_with(z=z, status=status)[:20])
    assert rows[:, 1:4] == pytest.approx(PATH_M[5:20] * [1, 1, 0]) and "all have z = 0" in said


def test_a_tum_file_is_never_empty(here):
    pyarrow.csv.write_csv(fixes_with(status=["valid"] * ROUNDS), "theirs.csv")
    assert "none of the 60 rows" in owr("ingest", "theirs.csv", "-o", "t.tum", status=1).err
    assert not Path("t.tum").exists()
    assert len(owr("ingest", "theirs.csv", "--to", "tum", "--ok", "valid").out.splitlines()) == 60


def test_one_tag_of_a_finished_track_is_chosen(here):
    assert "Choose one with --tag" in owr("ingest", "truth.csv", "--to", "tum", status=1).err
    rows = owr("ingest", "truth.csv", "--to", "tum", "--tag", "T2").out.splitlines()
    assert len(rows) == Path("truth.csv").read_text().count("T2")


RUN = "run log.csv --anchors anchors.csv --truth truth.csv -o results"


@pytest.mark.parametrize(
    "command",
    [
        f"{RUN} --notes kept.txt --residuals kept.txt",
        f"{RUN} --notes kept.txt --errors ./kept.txt",
        f"{RUN} --residuals truth.csv",
        "clocks log.csv --anchors anchors.csv --series anchors.csv",
        "calibrate log.csv --anchors anchors.csv --exchanges anchors.csv",
        "ingest log.csv --messages kept.txt -o kept.txt",
        "track log.csv --anchors anchors.csv --format kept.txt -o kept.txt",
    ],
)
def test_no_output_replaces_any_input(here, command):
    Path("kept.txt").write_text("Hall 3\n")
    before = {path: path.read_bytes() for path in here.iterdir()}
    assert "also an input" in owr(*command.split(), status=1).err
    assert {path: path.read_bytes() for path in here.iterdir()} == before


def test_python_guards_its_inputs_too(here):
    with pytest.raises(owrcli.OwrError, match="also an input"):
        owrcli.calibrate("log.csv", "anchors.csv", exchanges="anchors.csv")
