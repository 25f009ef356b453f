"""Tables as people's scripts, spreadsheets and data frames hold them."""

import inspect
import json
import sys
import zipfile
from datetime import UTC, datetime

import numpy as np
import openpyxl
import pandas
import polars
import pytest

import owrcli
from owrcli.cli import owr as group
from tests.formats import walk
from tests.formats.walk import ANCHORS, FIXES, IDS, PATH_M, RANGE_M, RANGES, TIME_S, capture, joined
from tests.formats.walk import assert_the_walks_ranges as assert_walk
from tests.support import collecting, owr, values, xyz

ROWS = list(zip(*RANGES.to_pydict().values(), strict=True))


def read(here, text, anchors=ANCHORS, **options):
    (here / "t.txt").write_text(text)
    return owrcli.ingest("t.txt", anchors=anchors, **options)


def wide(header, scale=1, row="{time},{ranges}"):
    cells = ({"time": t, "ranges": joined(scale * r)} for t, r in zip(TIME_S, RANGE_M, strict=True))
    return "\n".join([header, *(row.format(**one) for one in cells), ""])


@pytest.mark.parametrize(
    ("pattern", "scale", "options"),
    [
        ("{}", 1, {}),
        ("{} (mm)", 1000, {}),
        ("0x{}", 100, {"units": {"range": "cm"}}),
        ("range_{} [mm]", 1000, {"anchors": None}),
        ("Distance to {}", 1, {}),
        ("{}_dist_cm", 100, {}),
        ("d_{}", 1, {}),
    ],
)
def test_a_column_for_each_anchor(here, pattern, scale, options):
    header = ",".join(["time", *map(pattern.format, IDS), "battery", "x", "y"])
    table = read(here, wide(header, scale, "{time},{ranges},3.7,1,2"), **options)
    assert_walk(table)
    assert [name[-4:] for name in values(table, "anchor")[:4]] == IDS


def test_wide_tables_with_less(here):
    by_place = {"time": 1} | {f"range_{name}": place for place, name in enumerate(IDS, 2)}
    assert_walk(read(here, wide(""), columns=by_place))
    assert_walk(read(here, wide(",".join(IDS), row="{ranges}"), interval=0.1))
    with pytest.warns(owrcli.OwrWarning, match="no range from 2 empty or unreadable cells"):
        assert len(read(here, "time,1A2B,0CA8\n1,,2.5\n2,3.5,ERR\n")) == 2
    with pytest.raises(owrcli.OwrError, match="give --interval"):
        read(here, wide(",".join(IDS), row="{ranges}"))


def test_a_column_for_an_anchor_that_the_survey_lacks_is_said(here):
    (here / "t.csv").write_text(wide(",".join(["time", *IDS])))
    with collecting() as said:
        owrcli.locate("t.csv", ANCHORS[:3], height=1)
    assert any("anchor D20C is not in" in text for text in said)


def test_numbered_pairs_of_columns(here):
    header = "time," + ",".join(f"id{n},dist{n}" for n in range(4))
    pairs = [",".join(map("{},{}".format, IDS, ranges)) for ranges in RANGE_M]
    assert_walk(read(here, "\n".join([header, *map("{},{}".format, TIME_S, pairs), ""])))


def test_a_table_with_no_tag_is_of_one_tag_whatever_the_truth_calls_it():
    fixes = owrcli.locate(RANGES, ANCHORS)
    assert set(values(fixes, "tag")) == {"T"}
    for ours in (fixes, FIXES):
        assert owrcli.report(ours, FIXES.append_column("tag", [["cart"] * 60])).counts.matched == 60


def test_a_column_that_may_hold_tags_is_never_passed_over():
    one, two = (RANGES.append_column("device", [list(tags) * 120]) for tags in ("aa", "ab"))
    assert len(owrcli.ingest(one)) == len(owrcli.ingest(two, columns={"tag": ""})) == 240
    with pytest.raises(owrcli.OwrError, match="--column tag=device"):
        owrcli.ingest(two)


@pytest.mark.parametrize("top", ["", "# run 3\n", "A title, with, commas\n", "when{0}who{0}far\n"])
@pytest.mark.parametrize("mark", [",", ";", " "])
def test_columns_by_position(here, top, mark):
    text = top.format(mark) + "".join(mark.join(map(str, row)) + "\n" for row in ROWS)
    with collecting() as said:
        table = read(here, text, "anchors.csv", columns={"time": 1, "anchor": 2, "range": 3})
    assert_walk(table)
    assert not any("garbled" in text for text in said)


def test_a_column_can_be_named_for_one_file():
    truth = FIXES.append_column("px", [PATH_M[:, 0] + 1])
    fixes = FIXES.append_column("px", [PATH_M[:, 0] + 5])
    assert owrcli.report(fixes, truth, columns={"truth.x": "px"}).axes["x"].bias == pytest.approx(
        -1
    )
    with pytest.raises(owrcli.OwrError, match="names no file"):
        owrcli.report(fixes, truth, columns={"fixes.x": "px"})


def test_rows_that_the_kit_marks_as_not_valid_are_counted():
    with collecting() as said:
        table = owrcli.ingest(
            RANGES.append_column("good", [[1, 0] * 120]), columns={"valid": "good"}
        )
    assert len(table) == 120 and "120 rows marked as not valid" in said[0]


@pytest.mark.parametrize("style", ["%H:%M:%S.%f -> ", "[%a %b %d %H:%M:%S.%f %Y] ", "%s.%f "])
def test_a_sketchs_own_table_in_a_terminal(here, style):
    def rows(n):
        return ["tag,anchor,range"] * (n == 0) + [*map("U,{},{}".format, IDS, RANGE_M[n])]

    def objects(n):
        return [json.dumps({"tag": "U", "anchor": a, "range": r}) for _, a, r in ROWS[4 * n :][:4]]

    for kit in (rows, objects):
        assert_walk(table := read(here, capture(kit, style)))
        assert set(values(table, "tag")) == {"U"}


def test_paths_into_nested_json(here):
    def lists(n):
        links = [{"id": a, "d": {"m": r}} for a, r in zip(IDS, RANGE_M[n], strict=True)]
        return [json.dumps({"t": TIME_S[n], "links": links, "ids": IDS, "m": list(RANGE_M[n])})]

    for anchor, range_ in (("links.id", "links.d.m"), ("ids", "m"), ("m.#", "m")):
        assert_walk(
            read(here, capture(lists, ""), columns={"anchor": anchor, "range": range_, "tag": ""})
        )
    with pytest.raises(owrcli.OwrError, match="one object on each line"):
        read(here, json.dumps(RANGES.to_pylist(), indent=1))


@pytest.mark.parametrize(
    ("written", "order", "meant"),
    [
        ("09.10.2025 8:53:20,5", None, "2025-10-09 08:53:20.5"),
        ("9.1.25 08:53", None, "2025-01-09 08:53"),
        ("2025/10/9 8:53:20", None, "2025-10-09 08:53:20"),
        ("10/13/2025 1:53:20 PM", None, "2025-10-13 13:53:20"),
        ("13/10/2025, 12:53:20 am", None, "2025-10-13 00:53:20"),
        ("10/10/2025 12:53:20 PM", None, "2025-10-10 12:53:20"),
        ("09/10/2025 08:53:20", "mdy", "2025-09-10 08:53:20"),
        ("09-10-2025 08:53:20", "dmy", "2025-10-09 08:53:20"),
        ("8:53:20.25", None, "1970-01-01 08:53:20.25"),
    ],
)
def test_dates(here, written, order, meant):
    table = read(here, f"time;anchor;range\n{written};A;1\n", date_order=order)
    assert table["time"][0].as_py() == datetime.fromisoformat(meant).replace(tzinfo=UTC).timestamp()


def test_a_date_that_could_be_two_is_an_error(here):
    with pytest.raises(owrcli.OwrError, match=r"line 2: .*09/10/2025.* --date-order"):
        read(here, "time,anchor,range\n09/10/2025 08:53:20,A,1\n")


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ("Point,Easting,Northing,Elevation", "60 ok"),
        ("Pt,E (m),N (m),H", "60 ok"),
        (",x,y,z", "60 ok"),
        ("id,x,y,Elevation,Mounting height", "Choose one, as in --column anchors.z=elevation"),
    ],
)
def test_a_surveyors_headers(here, header, words):
    rows = (f"{name},{joined(place)}" for name, place in zip(IDS, walk.ANCHORS_M, strict=True))
    (here / "a.csv").write_text("\n".join([header, *rows]))
    assert words in owr("locate", "--anchors=a.csv", stdin=capture(walk.qm33), status=None).err


def test_an_index_is_not_taken_for_ids(here):
    ANCHORS.drop_columns("id").to_pandas().to_csv("a.csv")
    assert "--column anchors.id=1" in owr("locate", "log.csv", "--anchors=a.csv", status=1).err


def test_ids_printed_as_floats():
    ranges = RANGES.set_column(1, "anchor", [[f"{n}.000e+000" for n in range(1, 5)] * 60])
    fixes = owrcli.locate(ranges, ANCHORS.set_column(0, "id", [list("1234")]))
    assert xyz(fixes) == pytest.approx(PATH_M, abs=0.05)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_one_workbook_holds_ranges_and_anchors(here):
    dated = [(datetime.fromtimestamp(t, UTC).replace(tzinfo=None), a, r) for t, a, r in ROWS]
    ranges = [["Walk 1"], [], ["Time", "Anchor", "Range", "Note"], *dated]
    survey = [ANCHORS.column_names, *(list(row.values()) for row in ANCHORS.to_pylist())]
    book = workbook("site.dat", survey=survey, walk=ranges)
    fixes = owrcli.locate(book, book)
    assert xyz(fixes) == pytest.approx(PATH_M, abs=0.05)
    assert values(fixes, "time") == pytest.approx(TIME_S, abs=1e-3)
    book = workbook("two.xlsx", one=ranges[:9], two=ranges)
    assert "--sheet" in owr("ingest", book, status=1).err
    assert_walk(owrcli.ingest(book, sheet="two"))


def test_a_workbook_past_the_limit_damaged_or_without_its_extra(here, monkeypatch):
    with zipfile.ZipFile("big.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/workbook.xml", b" " * (129 << 20))
    assert "the limit for a workbook is 128 MiB" in owr("ingest", "big.xlsx", status=1).err
    (here / "cut.xlsx").write_bytes((here / workbook("a.xlsx")).read_bytes()[:900])
    assert "damaged workbook" in owr("ingest", "cut.xlsx", status=1).err
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert "owrcli[excel]" in owr("ingest", "a.xlsx", status=1).err


def test_data_frames_go_wherever_a_table_does():
    expected = owrcli.track(RANGES, ANCHORS)
    for frame in (lambda table: table.to_pandas(), polars.from_arrow):
        assert owrcli.track([frame(RANGES)], frame(ANCHORS)) == expected
        assert owrcli.report(frame(expected), frame(FIXES), frame(ANCHORS)).counts.matched == 60
        assert len(owrcli.calibrate(frame(RANGES), frame(ANCHORS), truth=frame(FIXES)).anchors) == 4
    with pytest.raises(owrcli.OwrError, match="Collect it first"):
        owrcli.track(polars.from_arrow(RANGES).lazy(), ANCHORS)


def test_durations_and_timestamps_keep_their_units():
    frame = RANGES.to_pandas().astype({"anchor": "category"})
    since = pandas.to_timedelta(np.rint((frame.time - walk.START_S) * 1000), "ms")
    for time in (since, since.astype("timedelta64[ms]"), since + pandas.Timestamp(0, tz="CET")):
        assert_walk(owrcli.ingest(frame.assign(time=time).set_index("time"), units={"time": "us"}))
        assert_walk(owrcli.ingest(polars.from_pandas(frame.assign(time=time))))


def test_results_show_in_a_notebook_with_names_as_text():
    ranges = RANGES.append_column("tag", [["<b>"] * 240])
    results = [f(ranges, ANCHORS) for f in (owrcli.inspect, owrcli.calibrate)]
    pages = [one._repr_html_() for one in (*results, owrcli.report(owrcli.track(ranges, ANCHORS)))]
    assert all("<table>" in page and "<b>" not in page for page in pages)
    assert "&lt;b&gt;" in pages[-1]


def test_the_api_has_every_option_of_the_commands():
    names = {"--column": "columns", "--unit": "units", "--body": "bodies", "--tag": "tags"}
    names["--max"] = "limits"
    printing = {"--output", "--to", "--json", "--absolute", "--details", "--list", "--force"}
    for name, command in group.commands.items():
        flags = {option.opts[-1] for option in command.params if option.opts[-1][0] == "-"}
        wanted = {names.get(flag, flag[2:].replace("-", "_")) for flag in flags - printing}
        assert wanted <= set(inspect.signature(getattr(owrcli, name)).parameters), name
    with pytest.raises(TypeError, match="colums"):
        owrcli.track(RANGES, colums={})


def test_a_column_that_fits_no_input_is_said():
    with pytest.warns(owrcli.OwrWarning, match="--column range=distnace"):
        owrcli.ingest(RANGES, columns={"range": "distnace"})


def test_a_date_beside_a_time_of_day(here):
    table = read(here, "date,time,anchor,range\n09.10.2025,08:53:20,A,1\n10.10.2025,08:53:20,A,1\n")
    assert values(table, "time").tolist() == [walk.START_S, walk.START_S + 86_400]


def test_a_short_year_could_be_first(here):
    text = "time,anchor,range\n25/10/09 08:53:20,A,1\n"
    assert read(here, text, date_order="ymd")["time"][0].as_py() == walk.START_S
    with pytest.raises(owrcli.OwrError, match="--date-order"):
        read(here, text)


def test_a_table_with_no_header_is_told_so(here):
    with pytest.raises(owrcli.OwrError, match=r"no header.*--column time=1"):
        read(here, "1.5,7,3.2\n1.6,8,3.3\n")


def test_a_frame_with_mixed_notes_and_an_unnamed_index():
    frame = RANGES.to_pandas().assign(note=[1, "a"] * 120)
    assert_walk(
        owrcli.ingest(frame.set_index(pandas.to_datetime(frame.pop("time").values, unit="s")))
    )
