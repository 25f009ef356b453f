"""A file that cannot be read is told what it resembles, and which options would read it."""

import re
import shlex
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import owrcli
from tests.formats import walk
from tests.formats.walk import ANCHORS, ANCHORS_M, FIXES, PATH_M, RANGE_M, RANGES, TIME_S
from tests.support import collecting, owr, read_table, shared, slow, values, with_columns, xyz


def saved(table, name="given.csv", headers=None):
    pyarrow.csv.write_csv(table.rename_columns(headers or table.column_names), name)
    return name


def advised(*command):
    """Run a command that fails, and return the first options that it advises, and all it said."""
    said = owr(*command, status=1).err
    options = re.search(r"[Gg]ive ((?:--[\w-]+ (?:'[^']*'|[^\s,]*[^\s,.]) ?)+)", said)[1]
    return shlex.split(options), said


@pytest.mark.parametrize(
    ("table", "headers", "kind"),
    [
        (RANGES, ["Zeit", "Anker", "Entfernung (m)"], "ranges"),
        (RANGES, ["when", "node", "it's a distance"], "ranges"),
        (RANGES.drop_columns("time"), ["Adresse", "Distanz"], "ranges"),
        (FIXES, ["logged_at", "X_est", "Y_est", "Z_est"], "fixes"),
        (FIXES.drop_columns("time"), ["X", "Y", "Z"], "fixes"),
    ],
)
def test_the_advised_options_read_the_table(here, table, headers, kind):
    said = owr("ingest", saved(table, headers=headers), status=1).err
    assert f"most like a table of {kind}" in said and f"Found: {', '.join(headers)}" in said
    options = shlex.split(re.search(r"give (.*?)(\. [A-Z]|\.$| \(with)", said)[1])
    owr("ingest", "given.csv", *options, "-o", "out.csv")
    read = read_table(Path("out.csv"))
    if kind == "ranges":
        walk.assert_the_walks_ranges(read)
    else:
        assert xyz(read) == pytest.approx(PATH_M)


def test_pairs_under_other_names_get_their_sign_right(here):
    first = np.tile([0, 1, 2, 3], 60)
    second = (first + 1) % 4
    rounds = np.arange(60).repeat(4)
    columns = {
        "idA": np.array(walk.IDS)[first],
        "idB": np.array(walk.IDS)[second],
        "tdoa_meas": RANGE_M[rounds, second] - RANGE_M[rounds, first],
    }
    options, said = advised("ingest", saved(pa.table(columns)))
    assert "table of differences" in said
    owr("locate", "given.csv", "--anchors", saved(ANCHORS, "a.csv"), *options, "-o", "f.csv")
    assert np.nanmedian(np.abs(xyz(read_table(Path("f.csv"))) - PATH_M)[:, :2]) < 0.1


@pytest.mark.parametrize(
    "line",
    [
        "[10:00:0{0}.5 local] tag reporting: {{'A1': {{'x': 0, 'y': 0, 'dist_to': 28{0}0}}}}",
        "The robot drove on for {0} m, turned left, and waited by the door",
        "I ({0}00) uwb: anchor=3 range=2.{0}5 rssi=-80",
    ],
)
def test_free_text_is_called_free_text(here, line):
    Path("script.log").write_text("".join(line.format(n) + "\n" for n in range(9)))
    said = owr("track", "script.log", status=1).err
    assert "is free text" in said and "--format" in said


def test_a_table_like_no_other_is_not_told_of_one_tables_columns(here):
    Path("stock.csv").write_text("fruit;price\napple;3\npear;4\n")
    said = owr("ingest", "stock.csv", status=1).err
    assert "like those of no table" in said and "Found: fruit, price" in said


@pytest.mark.parametrize("header", ["stamp", "Unix Time", "elapsed [ms]"])
def test_usual_names_for_a_time_are_found(here, header):
    time = {"stamp": np.rint(10 * TIME_S).astype(int) * 10**8, "Unix Time": TIME_S}
    column = time.get(header, 100 * np.arange(60)).repeat(4)
    name = saved(with_columns(RANGES, time=column), headers=[header, "anchor", "range"])
    walk.assert_the_walks_ranges(owrcli.ingest(name))


def test_positions_are_not_read_in_silence_beside_ranges_or_without_their_times(here):
    both = FIXES.append_column("Anker", [["A"] * 60]).append_column("Distanz", [RANGE_M[:, 0]])
    assert "--column anchor=Anker --column range=Distanz" in owr("track", saved(both)).err
    named = saved(FIXES.append_column("tag", [["T"] * 60]), headers=["Zeit", *"xyz", "tag"])
    assert "give --column time=Zeit" in owr("ingest", named).err
    both = both.rename_columns({"Anker": "Address", "Distanz": "Range"})
    assert values(owrcli.ingest(saved(both)), "range") == pytest.approx(RANGE_M[:, 0])


@pytest.mark.parametrize("table", [RANGES, FIXES])
@pytest.mark.parametrize(("unit", "seconds"), [("days", 86_400), ("h", 3_600), ("min", 60)])
def test_times_in_a_long_unit_are_refused_with_that_unit(here, table, unit, seconds):
    since_s = values(table, "time") - TIME_S[0]
    options, _ = advised("ingest", saved(with_columns(table, time=since_s / seconds)))
    assert options == ["--unit", f"time={unit}"]
    read = owrcli.ingest("given.csv", units={"time": unit})
    assert values(read, "time") == pytest.approx(since_s, abs=1e-4)


def test_minutes_show_by_the_tags_speed_where_rounds_are_slow(here):
    time_s = np.arange(300) / 2
    place_m = np.stack([4 + 3 * np.cos(time_s / 4), 3 + 2 * np.sin(time_s / 4), 1 + 0 * time_s], 1)
    range_m = np.linalg.norm(place_m[:, None] - ANCHORS_M, axis=2).ravel()
    table = pa.table({"time": time_s.repeat(4), "anchor": walk.IDS * 300, "range": range_m})
    assert len(owrcli.ingest(table)) == 1200
    with pytest.raises(owrcli.OwrError, match="--unit time=min"):
        owrcli.ingest(with_columns(table, time=time_s.repeat(4) / 60))


@pytest.mark.parametrize("table", [RANGES, FIXES])
def test_times_that_were_rounded_to_one_value_are_refused(here, table):
    as_float32 = with_columns(table, time=(values(table, "time") + 77).astype(np.float32))
    by_a_sheet = with_columns(table, time=np.full(len(table), "1.76E+09"))
    for rounded in (as_float32, saved(as_float32), saved(by_a_sheet, "sheet.csv")):
        with pytest.raises(owrcli.OwrError, match="lost their last digits"):
            owrcli.track(rounded, ANCHORS)


@pytest.mark.parametrize(("unit", "factor"), [("mm", 1000), ("cm", 100)])
def test_the_advice_names_the_unit_that_fits(here, unit, factor):
    def scaled(table, names):
        return saved(
            with_columns(table, **{n: factor * values(table, n) for n in names}), "big.csv"
        )

    anchors = saved(ANCHORS, "a.csv")
    ranges = saved(RANGES)
    assert advised("track", scaled(FIXES, "xyz"))[0] == ["--unit", f"fixes={unit}"]
    assert xyz(owrcli.ingest("big.csv", units={"fixes": unit})) == pytest.approx(PATH_M)
    options, _ = advised("track", ranges, "--anchors", scaled(ANCHORS, "xyz"))
    assert options == ["--unit", f"anchors={unit}"]
    options, _ = advised("track", scaled(RANGES, ["range"]), "--anchors", anchors)
    assert options == ["--unit", f"range={unit}"]
    assert f"give --unit range={unit}" in owr("ingest", "big.csv").err


def test_degrees_are_not_taken_for_a_length(here):
    degrees = with_columns(ANCHORS, x=8.5 + ANCHORS_M[:, 0] / 75e3, y=47 + ANCHORS_M[:, 1] / 111e3)
    said = owr("track", saved(RANGES), "--anchors", saved(degrees, "a.csv"), status=1).err
    assert "lat and lon" in said and "--unit" not in said


def test_fast_vehicles_are_not_taken_for_millimetres():
    time_s = np.arange(100) / 10
    car = pa.table({"time": time_s, "x": 35 * time_s, "y": 0 * time_s})
    assert len(owrcli.ingest(car)) == 100


def kinds():
    """Each kind of table, with the commands that read it as given.csv."""
    log = owrcli.simulate("office", duration=1.5, tags=1)
    arrival_ns = 1e9 * (TIME_S - TIME_S[0])[:, None] + RANGE_M / 0.3
    arrivals = RANGES.drop_columns("range").append_column("toa_ns", [arrival_ns.ravel()])
    tape = pa.table({"from": list("AAABBC"), "to": list("BCDCDD"), "distance": [6, 7.81, 5] * 2})
    placed = "--anchors walk.csv"
    return {
        "log": (log.log, ["locate given.csv --anchors site.csv", "ingest given.csv"]),
        "anchors": (ANCHORS, ["locate ranges.csv --anchors given.csv"]),
        "differences": (
            owrcli.ingest(arrivals),
            [f"track given.csv {placed}", "inspect given.csv"],
        ),
        "ranges": (RANGES, [f"track given.csv {placed}", "inspect given.csv"]),
        "arrivals": (arrivals, [f"locate given.csv {placed}", "ingest given.csv"]),
        "distances": (tape, ["survey given.csv"]),
        "fixes": (
            owrcli.locate(RANGES, ANCHORS).select(["tag", "time", *"xyz", "status", "sigma_x"]),
            [f"{c} given.csv" for c in ("track", "report", "inspect", "ingest --to tum")],
        ),
        "truth": (FIXES, ["report fixes.csv --truth given.csv"]),
    }, log.anchors


NAMES = "time stamp date seq tag anchor range x lat toa valid body frame start end id qw from"
CHANGE = st.tuples(
    st.integers(0, 50),
    st.one_of(
        st.none(),
        st.sampled_from([*NAMES.split(), "", "field.range", "Zeit"]),
        st.sampled_from([0.0, -1.0, 1e-9, 1 / 86_400, 1 / 60, 1e-3, 100.0, 1e3, 1e9]),
    ),
)


@pytest.mark.filterwarnings("ignore::owrcli.OwrWarning")
@pytest.mark.parametrize("examples", [6, slow(40)])
@pytest.mark.parametrize(
    "kind", ["log", "anchors", "differences", "ranges", "arrivals", "distances", "fixes", "truth"]
)
def test_dropped_renamed_and_rescaled_columns_give_no_traceback(here, kind, examples):
    tables, site = kinds()
    whole, commands = tables[kind]
    for table, name in ((site, "site"), (ANCHORS, "walk"), (RANGES, "ranges"), (FIXES, "fixes")):
        saved(table, f"{name}.csv")

    @settings(max_examples=examples, suppress_health_check=list(HealthCheck))
    @given(st.lists(CHANGE, min_size=1, max_size=2))
    def check(changes):
        headers = whole.column_names
        columns = whole.columns
        for place, change in changes:
            place %= len(columns)
            if change is None:
                del headers[place], columns[place]
            elif isinstance(change, str):
                headers[place] = change
            elif pa.types.is_floating(columns[place].type) or headers[place].endswith("ticks"):
                columns[place] = pa.array(change * columns[place].to_numpy(), from_pandas=True)
        saved(pa.table(columns, headers))
        for command in commands:
            ran = owr(*command.split(), status=None)
            assert ran.status in (0, 1) and ran.err

    check()


@pytest.mark.parametrize(
    ("name", "options", "rows", "first"),
    [
        ("pozyx-script.txt", {}, 5, {"x": 2.0}),
        ("pozyx-array.json", {}, 5, {"x": 2.0}),
        ("trek-pc.txt", {}, 20, {"range": 2.891}),
        ("trek-clone-4.log", {}, 80, {"range": 2.891}),
        ("leaps-lep.log", {}, 5, {"x": 2.0}),
        ("leaps-les1.log", {}, 20, {"range": 2.89, "time": 1.0}),
        ("nlink-tagframe0.bag", {}, 20, {"range": 2.891, "tag": "9"}),
        ("gtec-mm.bag", {}, 80, {"range": 2.891}),
        ("two-tags.bag", {"topic": "/dwm1001/tag/*/position"}, 40, {"tag": "AB12"}),
        ("ros2-no-definitions", {"messages": "."}, 20, {"range": 2.891}),
        ("ros2-zstd-message/ros2-zstd-message.db3", {}, 20, {"range": 2.891}),
        ("qualisys.tsv", {}, 5, {"x": 2.0, "time": 0.0}),
        ("posx.csv", {}, 5, {"x": 2.0}),
        ("range-and-pose.csv", {}, 5, {"range": 2.89, "anchor": "17"}),
        ("stamp-and-antenna.csv", {}, 300, {"time": 1_700_000_000.001}),
        ("listener-banner.log", {}, 40, {"x": 2.0}),
    ],
)
def test_imitations_of_owners_files(monkeypatch, name, options, rows, first):
    monkeypatch.chdir(shared("kits/owners"))
    with collecting():
        table = owrcli.ingest(name, **options)
    assert len(table) == rows
    for key, value in first.items():
        expected = value if isinstance(value, str) else pytest.approx(value, abs=1e-3, rel=0)
        assert table[key][0].as_py() == expected
