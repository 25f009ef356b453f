"""Times of arrival that another system has already put on one clock."""

from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import owrcli
from owrcli.formats import arrivals
from tests.formats.walk import ANCHORS, IDS, PATH_M, RANGE_M, ROUNDS, START_S
from tests.support import owr, values, xyz

pytestmark = pytest.mark.filterwarnings("ignore::owrcli.OwrWarning")
LIGHT_M_S = 299_702_547
PER_SECOND = {"s": 1, "ns": 10**9, "m": LIGHT_M_S}


def rows(unit="s", start_s=START_S, wrap_s=None, relative=False):
    """Yield each arrival's cells. The host logs each up to 30 ms late."""
    lag_s = np.random.default_rng(0).uniform(0, 0.03, RANGE_M.shape)
    for n in range(ROUNDS):
        for k, anchor in enumerate(IDS):
            arrival = start_s + Decimal(n) / 10 + Decimal(RANGE_M[n, k]) / LIGHT_M_S
            if relative:
                arrival = Decimal(RANGE_M[n, k] - RANGE_M[n, 0]) / LIGHT_M_S
            if wrap_s:
                arrival %= wrap_s
            spelled = f"{arrival * PER_SECOND[unit]:.{14 if unit == 's' else 5}f}"
            time = f"{START_S + n / 10 + lag_s[n, k]:.3f}"
            yield {"time": time, "tag": "T1", "seq": n % 16, "anchor": anchor, "arrival": spelled}


def saved(cells, columns, header=None, name="toa.csv", delimiter=","):
    lines = [delimiter.join(str(row[column]) for column in columns.split()) for row in cells]
    Path(name).write_text("\n".join([delimiter.join((header or columns).split()), *lines, ""]))
    return name


def assert_exact(table):
    assert list(values(table, "reference")) == [IDS[0]] * 3 * ROUNDS
    expected_m = (RANGE_M[:, 1:] - RANGE_M[:, :1]).ravel()
    assert values(table, "difference") == pytest.approx(expected_m, abs=2e-5)
    assert np.diff(values(table, "time")[::3]) == pytest.approx(0.1, abs=0.03)


@pytest.mark.parametrize(
    ("unit", "header"), [("s", "arrival"), ("ns", "toa_ns"), ("ns", "ToA"), ("m", "toa(m)")]
)
@pytest.mark.parametrize("columns", ["time tag seq anchor", "time anchor", "seq anchor", "anchor"])
def test_unix_arrivals_keep_every_digit(here, unit, header, columns):
    assert_exact(owrcli.ingest(saved(rows(unit), f"{columns} arrival", f"{columns} {header}")))


@pytest.mark.parametrize("changes", [{"relative": True}, {"wrap_s": 1}])
@pytest.mark.parametrize("columns", ["time seq anchor arrival", "time anchor arrival"])
def test_arrivals_that_wrap_or_count_from_each_blink_need_a_time(here, changes, columns):
    assert_exact(owrcli.ingest(saved(rows(**changes), columns)))
    with pytest.raises(owrcli.OwrError, match="--column time=HEADER, or --interval"):
        owrcli.ingest(saved(rows(**changes), "seq anchor arrival"))
    assert_exact(owrcli.ingest("toa.csv", interval=0.1))


def test_a_file_for_each_anchor_and_small_windows(here, monkeypatch):
    monkeypatch.setattr(arrivals, "_WINDOW_ROWS", 50)
    files = [
        saved([row for row in rows() if row["anchor"] == name], "time anchor arrival", name=name)
        for name in IDS
    ]
    assert_exact(owrcli.ingest(files))


def test_a_column_for_each_anchor(here):
    cells = list(rows("ns", start_s=5))
    wide = [{row["anchor"]: row["arrival"] for row in cells[n : n + 4]} for n in range(0, 240, 4)]
    assert_exact(owrcli.ingest(saved(wide, " ".join(IDS), " ".join(f"toa_{a}_ns" for a in IDS))))


def test_as_a_spreadsheet_on_windows_saves_it(here):
    text = Path(saved(rows(start_s=5), "time tag anchor arrival", delimiter=";")).read_text()
    text = "Export 7\n\n" + text.replace(".", ",").replace("arrival", "Time of arrival [s]")
    Path("toa.csv").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert_exact(owrcli.ingest("toa.csv"))


def test_the_commands_take_them_as_differences(here):
    name = saved(rows(), "time tag seq anchor arrival")
    fixes = owrcli.locate(name, ANCHORS, bounds=[0, 0, 0, 8, 6, 3])
    assert np.nanmedian(np.abs(xyz(fixes) - PATH_M)[:, :2]) < 0.03 and len(fixes) == ROUNDS
    assert owr("inspect", name, "--json").json["heard_by"] == {"4": ROUNDS}


def test_what_is_skipped_is_counted(here):
    cells = list(rows())
    cells += [cells[9], cells[20] | {"arrival": ""}]
    said = owr("ingest", saved(cells, "time anchor arrival")).err
    assert "skipped 1 with no arrival; skipped 1 that came twice" in said


@pytest.mark.parametrize("start_s", [START_S, 30_000_000])
def test_arrivals_that_went_through_a_float_are_refused(here, start_s):
    cells = [row | {"arrival": float(row["arrival"])} for row in rows(start_s=start_s)]
    cells = [row | {"arrival": f"{row['arrival']:.13f}"} for row in cells]
    as_floats = pa.Table.from_pylist([row | {"arrival": float(row["arrival"])} for row in cells])
    for given in (saved(cells, "time anchor arrival"), as_floats):
        with pytest.raises(owrcli.OwrError, match="lost their last digits"):
            owrcli.ingest(given)


@pytest.mark.parametrize("unit", ["ns", "m"])
@pytest.mark.parametrize("columns", ["time seq anchor arrival", "anchor arrival"])
def test_a_unit_that_nothing_states_is_asked_for(here, unit, columns):
    with pytest.raises(owrcli.OwrError, match="--unit arrival=ns or --unit arrival=m"):
        owrcli.ingest(saved(rows(unit, start_s=5), columns))
    assert_exact(owrcli.ingest("toa.csv", units={"arrival": unit}))
