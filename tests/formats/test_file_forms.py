"""Tables as they were saved give what the clean ones give: logs, anchors and truth alike."""

import gzip
import re
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import owrcli
from owrcli.formats.columns.units import TIME_UNITS
from owrcli.formats.values import cells
from owrcli.formats.values.times import epoch_unit
from tests.support import SAMPLES, assert_same_fixes, collecting, owr, values, with_columns


def lines(change):
    return lambda text: "".join(line + "\n" for line in change(text.splitlines())).encode()


def iso(match):
    return datetime.fromtimestamp(float(match[0]), UTC).isoformat()


FORMS = {
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf16": lambda t: t.encode("utf-16"),
    "utf16 without a mark": lambda t: t.encode("utf-16-be"),
    "code page": lambda t: ("Meßprotokoll Büro\n" + t).encode("cp1252"),
    "crlf": lambda t: t.replace("\n", "\r\n").encode(),
    "cr": lambda t: t.replace("\n", "\r").encode(),
    "no last line end": lambda t: t.rstrip().encode(),
    "gzip": lambda t: gzip.compress(t.encode()),
    "zstd": lambda t: pa.compress(t.encode(), "zstd", asbytes=True),
    "tabs": lambda t: t.replace(",", "\t").encode(),
    "semicolons and decimal commas": lambda t: t.replace(",", ";").replace(".", ",").encode(),
    "spaces after commas": lambda t: t.replace(",", ", ").encode(),
    "quoted": lines(lambda rows: ['"' + row.replace(",", '","') + '"' for row in rows]),
    "title and comments": lambda t: f"Site 4, Monday\n# sender, id, x\n\n{t}# end\n".encode(),
    "blank rows": lines(lambda rows: [*rows[:3], "", "," * rows[0].count(","), *rows[3:], ""]),
    "header case": lines(
        lambda rows: [" " + rows[0].upper().replace("_", " ").replace(",", " , "), *rows[1:]]
    ),
    "index column": lines(
        lambda rows: [f"{n - 1 if n else ''},{row}" for n, row in enumerate(rows)]
    ),
    "repeated header": lines(lambda rows: [*rows[:5], rows[0], *rows[5:]]),
    "ticks as floats": lambda t: re.sub(r"(?m),(\d{6,})(?=,|$)", r",\1.0", t).encode(),
    "ticks as hex": lambda t: re.sub(
        r"(?m),(\d{6,})(?=,|$)", lambda m: f",0x{int(m[1]):X}", t
    ).encode(),
    "iso times": lambda t: re.sub(r"17600\d{5}\.\d+", iso, t).encode(),
}


def error_m(log="log.csv", anchors="anchors.csv", truth="truth.csv"):
    found = owrcli.report(owrcli.locate(log, anchors), truth)
    assert found.counts.matched == 150
    return found.errors.spatial.rms


@pytest.fixture(scope="module")
def clean_error_m(sample_fixes):
    return owrcli.report(sample_fixes, SAMPLES / "truth.csv").errors.spatial.rms


@pytest.mark.parametrize("table", ["log", "anchors", "truth"])
@pytest.mark.parametrize("form", FORMS)
def test_a_form_reads_like_the_clean_file(here, clean_error_m, table, form):
    Path("saved").write_bytes(FORMS[form](Path(f"{table}.csv").read_text()))
    with collecting() as said:
        assert error_m(**{table: "saved"}) == pytest.approx(clean_error_m, abs=1e-6)
    assert len(said) == (form == "code page")


def test_another_code_page_can_be_named(here):
    Path("f.csv").write_bytes("tag,x,y\nМетка,1,2\n".encode("cp1251"))  # noqa: RUF001
    assert list(owr("report", "f.csv", "--json", "--encoding", "cp1251").json["tags"]) == ["Метка"]


@pytest.mark.parametrize("cut", [4, 14, 25])
def test_a_last_line_cut_off_is_skipped_and_said(here, sample_fixes, cut):
    whole = Path("log.csv").read_bytes()
    Path("log.csv").write_bytes(whole[:-cut])
    with pytest.warns(owrcli.OwrWarning, match=f"line {whole.count(10)}"):
        assert_same_fixes(
            owrcli.locate("log.csv", "anchors.csv").slice(0, 140), sample_fixes.slice(0, 140)
        )


def test_parquet_types(here, clean_error_m):
    for name in ("log", "anchors", "truth"):
        text = re.sub(
            r"\bT(\d)", r"10\1", re.sub(r"\bA(\d)", r"\1", Path(f"{name}.csv").read_text())
        )
        table = pyarrow.csv.read_csv(pa.BufferReader(text.encode()))
        for column in set(table.column_names) & {"rx_ticks", "tx_ticks", "seq", "receiver"}:
            table = with_columns(table, **{column: table[column].cast(pa.uint64())})
        for column in set(table.column_names) & {"sender", "tag"}:
            table = with_columns(
                table, **{column: table[column].cast(pa.string()).dictionary_encode()}
            )
        if name != "anchors":
            stamps = pa.array(
                np.rint(values(table, "time") * 1e6).astype(np.int64), pa.timestamp("us", "UTC")
            )
            table = with_columns(table, time=stamps)
        pq.write_table(table, f"{name}.parquet")
    assert error_m("log.parquet", "anchors.parquet", "truth.parquet") == pytest.approx(
        clean_error_m, abs=1e-6
    )


@pytest.mark.parametrize(
    ("kind", "good", "bad"),
    [("ticks", 5, -1), ("integer", 0, -1), ("number", 1.5, 1e30), ("time", 1.5, -np.inf)],
)
def test_a_column_that_needs_no_converting_is_still_checked(kind, good, bad):
    column = pa.array([good, good, None, bad])
    converted, wrong = cells.convert(column.slice(1), kind)
    assert converted.to_pylist() == [good, None, None] and wrong.tolist() == [False, False, True]
    assert cells.convert(pa.array([1.0, np.nan]), kind)[0].to_pylist() == [1, None]
    assert cells.convert(column.slice(0, 0), kind)[0].to_pylist() == []


@pytest.mark.parametrize(
    "part_of",
    [lambda row: row.split(",")[2], lambda row: row[:10], lambda row: row.split(",")[1][0]],
    ids=["one an anchor", "one a second", "frames and blinks apart"],
)
def test_several_files_in_any_order(here, sample_fixes, part_of):
    header, *rows = Path("log.csv").read_text().splitlines()
    parts = sorted({part_of(row) for row in rows}, reverse=True)
    for part in parts:
        Path(part).write_text(
            "\n".join([header, *(row for row in rows if part_of(row) == part), ""])
        )
    assert_same_fixes(owrcli.locate(parts, "anchors.csv"), sample_fixes, within_m=1e-4)


def test_a_file_sorted_by_receiver(here, sample_fixes):
    log = pyarrow.csv.read_csv("log.csv").sort_by("receiver")
    assert_same_fixes(owrcli.locate(log, "anchors.csv"), sample_fixes, within_m=1e-4)
    with pytest.raises(owrcli.OwrError, match=r"sorted by receiver.*ambiguous"):
        owrcli.locate(log.drop_columns("time"), "anchors.csv")


@pytest.mark.parametrize("wild", ["0", "99999999999", ""])
@pytest.mark.parametrize("row", [1, 900, -1])
def test_one_wild_time(here, sample_fixes, wild, row):
    rows = Path("log.csv").read_text().splitlines()
    rows[row] = wild + rows[row][rows[row].index(",") :]
    Path("log.csv").write_text("\n".join([*rows, ""]))
    with pytest.warns(owrcli.OwrWarning, match="wild time in 1 row"):
        assert_same_fixes(owrcli.locate("log.csv", "anchors.csv"), sample_fixes)


@pytest.mark.parametrize("ending", ["csv", "parquet", "jsonl", "csv.gz"])
def test_what_owr_writes_it_reads(here, clean_error_m, ending):
    owr("ingest", "log.csv", "-o", f"l.{ending}")
    owr("replay", f"l.{ending}", "--anchors", "anchors.csv", "-o", f"d.{ending}")
    owr("locate", f"d.{ending}", "--anchors", "anchors.csv", "-o", f"f.{ending}")
    owr("track", f"f.{ending}", "-o", f"t.{ending}")
    plain, tracked = (owrcli.report(f"{n}.{ending}", "truth.csv").errors.spatial.rms for n in "ft")
    assert plain == pytest.approx(clean_error_m, abs=3e-4) and tracked < plain / 2


@pytest.mark.parametrize("table", ["log", "differences"])
@pytest.mark.parametrize("wild_s", [0.0, 5e9])
def test_a_run_of_wild_times(here, table, wild_s):
    rows = owrcli.ingest("log.csv") if table == "log" else owrcli.replay("log.csv", "anchors.csv")
    time_s = values(rows, "time").copy()
    time_s[501:506] = wild_s
    with pytest.warns(owrcli.OwrWarning, match="wild time in 5 rows"):
        assert_same_fixes(
            owrcli.locate(with_columns(rows, time=time_s), "anchors.csv"),
            owrcli.locate(rows, "anchors.csv"),
        )


def test_two_garbled_ids_do_not_make_a_tag_an_anchor(here):
    text = Path("log.csv").read_text()
    Path("log.csv").write_text(
        text.replace(",A1,A2,", ",T1,A2,", 1).replace(",A1,A3,", ",A1,T1,", 1)
    )
    assert owrcli.report(owrcli.locate("log.csv", "anchors.csv")).tags["T1"].solved == 75


@pytest.mark.parametrize(
    ("cell", "read", "wrong"),
    [
        ("A2 ", "A2", False),
        ("\tA2", "A2", False),
        ("A2\u00a0", "A2", False),
        ("'=A2", "=A2", False),
        ("", None, False),
        ("A\0", None, True),
        ("A" * 257, None, True),
    ],
)
def test_one_odd_id_among_plain_ones_is_cleaned_or_refused(cell, read, wrong):
    ids, marks = cells.convert(pa.array(["A1", cell]), "id")
    assert ids.to_pylist() == ["A1", read] and marks.tolist() == [False, wrong]


def test_a_dictionary_of_ids_may_hold_an_empty_entry():
    _, offsets, text = pa.array(["A1", "A2"]).buffers()
    entries = pa.Array.from_buffers(pa.string(), 2, [pa.py_buffer(b"\x01"), offsets, text])
    column = pa.DictionaryArray.from_arrays(pa.array([0, 1]), entries)
    assert cells.convert(column, "id")[0].indices.to_pylist() == [0, None]


@pytest.mark.parametrize("unit_s", [1.0, 1e-3, 1e-6, 1e-9])
def test_times_stored_as_floats_may_count_small_units_since_1970(unit_s):
    found = epoch_unit(pa.array((1_760_000_000 + np.arange(5.0)) / unit_s))
    assert TIME_UNITS[found or "s"] == unit_s
