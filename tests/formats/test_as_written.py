"""Files as people write them give the clean files' fixes, with a line on how they were read."""

import gzip
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pyarrow.compute as pc
import pytest

import owrcli
from tests.support import (
    assert_same_fixes,
    collecting,
    on_layout,
    owr,
    read_table,
    shell,
    values,
    xyz,
)

LOCATE = ("locate", "log.csv", "--anchors", "anchors.csv")
UNIX_TIME = r"17600\d{5}\.\d+"


def edit(name, change):
    Path(name).write_text(change(Path(name).read_text()))


def headed(header):
    return lambda text: header + text[text.index("\n") :]


def in_mm(text):
    return re.sub(r"(?<=,)[\d.]+", lambda m: f"{float(m[0]) * 1000:.0f}", text)


def times(spell):
    return lambda text: re.sub(UNIX_TIME, lambda m: spell(float(m[0])), text)


def round_midnight(time_s):
    hours, rest_s = divmod((time_s - 1_760_000_004) % 86_400, 3600)
    return f"{hours:02.0f}:{rest_s // 60:02.0f}:{rest_s % 60:09.6f}"


WRITTEN = {
    "units in brackets": ("anchors", headed("Name, X (m), Y (m), Z (m)"), '"Name" as id'),
    "anchor_id": ("anchors", headed("anchor_id,x,y,height"), '"height" as z'),
    "millimetres": (
        "anchors",
        lambda t: headed("id,x [mm],y [mm],z_mm")(in_mm(t)),
        '"x [mm]" as x',
    ),
    "timestamp and seq_num": (
        "log",
        headed("timestamp,sender,receiver,seq_num,tx_ticks,rx_ticks"),
        '"timestamp" as time, "seq_num" as seq',
    ),
    "case": ("anchors", str.lower, '"A1" as "a1"'),
    "zeros": ("anchors", lambda t: t.replace("A3", "A03"), '"A3" as "A03"'),
    "0x": ("anchors", lambda t: t.replace("A", "0xa"), '"A1" as "0xa1"'),
    "0x in the truth": ("truth", lambda t: t.replace("T", "0xt"), '"T1" as "0xt1"'),
} | {
    f"{table} in {unit}": (table, times(lambda s, n=n: f"{round(s * 1e6) * n / 1e3:.0f}"), unit)
    for table in ("log", "truth")
    for unit, n in (("milliseconds", 1), ("microseconds", 10**3), ("nanoseconds", 10**6))
}


@pytest.mark.parametrize("how", WRITTEN)
def test_it_reads_like_the_clean_file_and_says_how(here, sample_fixes, how):
    table, change, line = WRITTEN[how]
    edit(f"{table}.csv", change)
    with collecting() as said:
        fixes = owrcli.locate("log.csv", "anchors.csv")
        found = owrcli.report(fixes.drop_columns("seq"), "truth.csv")
    assert len(said) == 1 and line in said[0]
    assert_same_fixes(fixes, sample_fixes)
    assert values(fixes, "time") == pytest.approx(values(sample_fixes, "time"), abs=2e-3, rel=0)
    assert found.counts.matched >= 146 and found.errors.spatial.p50 < 0.05


def test_any_other_header_can_be_named(here, sample_fixes):
    edit("log.csv", headed("logged_at,sender,receiver,seq,tx_ticks,stamp"))
    assert "--column rx_ticks=stamp --column time=logged_at" in owr(*LOCATE, status=1).err
    owr(*LOCATE, "--column", "rx_ticks=stamp", "--column", "time=logged_at", "-o", "f.csv")
    fixes = read_table(Path("f.csv"))
    assert_same_fixes(fixes, sample_fixes)
    assert values(fixes, "time")[0] > 1.7e9
    with pytest.raises(owrcli.OwrError, match="rx_tics"):
        owrcli.locate("log.csv", "anchors.csv", columns={"rx_tics": "stamp"})


def test_times_of_day_across_midnight(here, sample_fixes):
    for name in ("log.csv", "truth.csv"):
        edit(name, times(round_midnight))
    with collecting() as said:
        fixes = owrcli.locate("log.csv", "anchors.csv")
    assert len(said) == 1 and "midnight" in said[0]
    assert_same_fixes(fixes, sample_fixes)
    found = owrcli.report(fixes.drop_columns("seq"), "truth.csv")
    assert found.counts.matched >= 146 and found.errors.spatial.p50 < 0.05


def test_anchors_with_no_z_are_a_plane(here):
    site = on_layout(
        [(0, 0, 0), (10, 0, 0), (10, 8, 0), (0, 8, 0), (5, 0, 0)],
        duration_s=5.0,
        tag_height_m=(0.0, 0.0),
    )
    with pytest.warns(owrcli.OwrWarning, match="no z.*one plane.*--height"):
        fixes = owrcli.locate(site.log, site.anchors.drop_columns("z"))
    assert (
        np.mean(values(fixes, "status") == "ok") > 0.95 and np.nanmax(np.abs(xyz(fixes)[:, 2])) == 0
    )
    assert owrcli.report(fixes, site.truth).errors.horizontal.p95 < 0.08


def test_truth_needs_no_tag_where_there_is_one(sample_fixes, here):
    truth = read_table(Path("truth.csv"))
    truth = truth.filter(pc.equal(truth["tag"], "T2")).drop_columns("tag")
    found = owrcli.report(sample_fixes, truth, tags=["T2"])
    assert found.counts.matched == 75 and found.errors.spatial.p50 < 0.06
    with pytest.raises(owrcli.OwrError, match="--tag"):
        owrcli.report(sample_fixes, truth)


@pytest.mark.parametrize("given", ["parts", "parts/*.csv"])
def test_a_folder_or_a_quoted_pattern(here, sample_fixes, given):
    header, *rows = Path("log.csv").read_text().splitlines(keepends=True)
    Path("parts").mkdir()
    for n in range(3):
        Path(f"parts/{n}.csv").write_text("".join([header, *rows[2000 * n : 2000 * (n + 1)]]))
    Path("parts/anchors.txt").write_text(Path("anchors.csv").read_text())
    assert_same_fixes(owrcli.locate(given, "anchors.csv"), sample_fixes)
    assert "also an input" in owr("locate", given, *LOCATE[2:], "-o", "parts/1.csv", status=1).err


def test_a_damaged_workbook_is_to_be_saved_as_csv(here):
    with zipfile.ZipFile("anchors.xlsx", "w") as book:
        book.writestr("[Content_Types].xml", "<Types/>")
        book.writestr("xl/workbook.xml", "<workbook/>")
    assert "as CSV" in owr(*LOCATE[:3], "anchors.xlsx", status=1).err


def test_a_group_that_fills_no_column_draws_a_warning(here):
    Path("raw.txt").write_text("A1 A2 500 600\n")
    pattern = r"(?P<sender>\w+) (?P<receiver>\w+) (?P<tx_ts>\d+) (?P<rx_ticks>\d+)"
    Path("f.toml").write_text(f"[[record]]\npattern = '{pattern}'\n")
    with pytest.warns(owrcli.OwrWarning, match="tx_ts"):
        owrcli.ingest("raw.txt", "f.toml")


def test_another_systems_word_for_ok(here):
    Path("f.csv").write_text(owr(*LOCATE).out.replace(",ok,", ",valid,"))
    assert "say valid. To count them, give --ok" in owr("report", "f.csv", status=None).err
    assert owr("report", "f.csv", "--ok", "valid", "--json").json["counts"]["solved"] == 150
    assert owr("track", "f.csv", "--ok", "valid").out.count(",ok,") == 150


@pytest.mark.parametrize(
    "ids",
    [
        (2**63 + 2**62 + 1, 2**63 + 2**62 + 2),
        ("2024-05-01", "2024-05-02"),
        (1.50, 1.5e0 + 1),
        ("1", "01"),
    ],
)
@pytest.mark.parametrize("extra", [{}, {"cir": [1, 2.5, {"a": "x"}]}, {"note": 'said "n": 1, ok'}])
def test_json_lines_never_infer_an_ids_type(here, sample_fixes, ids, extra):
    names = dict(zip(("T1", "T2"), ids, strict=True))
    rows = read_table(Path("log.csv")).to_pylist()
    lines = (json.dumps(r | {"sender": names.get(r["sender"], r["sender"])} | extra) for r in rows)
    Path("log.jsonl").write_text("\n".join(lines) + "\n")
    fixes = owrcli.locate("log.jsonl", "anchors.csv")
    assert set(values(fixes, "tag")) == set(map(str, ids))
    assert_same_fixes(fixes, sample_fixes)


def test_json_lines_with_a_new_key_on_every_row_are_refused(here):
    row = '{{"sender": "T1", "receiver": "A1", "rx_ticks": 5, "k{}": 1}}\n'
    Path("log.jsonl").write_text("".join(map(row.format, range(5000))))
    assert "over 2,000 different keys" in owr("inspect", "log.jsonl", status=1).err


def test_a_huge_anchors_file_is_refused_within_2_gb(here):
    Path("a.gz").write_bytes(
        gzip.compress(b"id,x,y,z\n") + gzip.compress(b"A,1,2,3\n" * 10**6) * 60
    )
    done = shell("ulimit -v 2000000; owr locate log.csv --anchors a.gz")
    assert done.returncode == 1 and "the limit is 1,000" in done.stderr
