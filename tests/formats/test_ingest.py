"""Format descriptions, on small look-alikes of real layouts."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import owrcli
from tests.support import assert_same_fixes, collecting, owr, simulated

HZ = 63_897_600_000


def write(name, rows):
    Path(name).write_text("".join(f"{row}\n" for row in rows))
    return name


def stamps(log):
    return log.select(["sender", "receiver", "tx_ticks", "rx_ticks"]).to_pylist()


def test_cle(here):
    site, rows = simulated("master", duration_s=5.0), []
    for r in site.log.to_pylist():
        kind = "CS_TX" if r["receiver"] is None else "BLINK" if r["sender"][0] == "T" else "CS_RX"
        cells = (
            r["time"],
            kind,
            r["receiver"] or r["sender"],
            r["sender"],
            r["seq"],
            (r["rx_ticks"] or r["tx_ticks"]) / HZ,
        )
        rows += [
            "\t".join(map(str, cells)) + "\t1.5\t1" * (kind == "BLINK"),
            f"{r['time']}\tCLE: CSS\t1\t4\tx 1 2",
        ]
    with collecting() as said:
        assert stamps(owrcli.ingest(write("raw.log", rows), "cle")) == stamps(site.log)
    assert said == []


def test_ctu(here, sample_fixes):
    rows = pyarrow.csv.read_csv("log.csv").to_pylist()
    syncs = (
        f"{r['sender']},{r['receiver']},{r['tx_ticks']},{r['rx_ticks']},{r['time'] * 1e3:.1f}"
        for r in rows
        if r["tx_ticks"]
    )
    blinks = (
        f"{r['sender']},{r['receiver']},{r['rx_ticks']},{r['time'] * 1e3:.0f},{r['seq']}"
        for r in rows
        if not r["tx_ticks"]
    )
    log = owrcli.ingest([write("b", blinks), write("s", syncs)], "ctu")
    assert log["time"].to_pylist() == sorted(log["time"].to_pylist())
    assert_same_fixes(owrcli.locate(log, "anchors.csv"), sample_fixes)


def test_ghent(here):
    raw = write(
        "raw.csv",
        [",note,RAWT1,T1,T2,T3,T4,T5,T6,tag_ID,anchor_ID", '0,"6d,",9,11,12.0,13,14,15,16,1,3'],
    )
    assert [tuple(row.values()) for row in stamps(owrcli.ingest(raw, "ghent"))] == [
        ("1", "3", 11, 12),
        ("3", "1", 13, 14),
        ("1", "3", 15, 16),
    ]


def test_text_lines_with_the_receiver_in_the_files_name(here):
    layout = write(
        "f.toml",
        [
            'stamps = "hex"',
            'time_unit = "iso"',
            r"file_name = 'node-(?P<receiver>\w+)\.txt'",
            "[[record]]",
            r"pattern = '\[(?P<time>\S+)\] RX from=(?P<sender>\w+) ts=(?P<rx_ticks>\w+)'",
        ],
    )
    raw = write(
        "node-007.txt",
        [
            "boot v1.2",
            "\x1b[32m[2026-01-01T00:00:01.5Z] RX from=0131 ts=1E5\x1b[0m",
            "",
            "low battery",
        ],
    )
    ran = owr("ingest", raw, "--format", layout)
    assert ran.out.splitlines()[1] == "1767225601.500000,0131,007,,,485"
    assert '2 lines matched no record; the first is line 1: "boot v1.2"' in ran.err
    assert "line 1" in owr("ingest", raw, "--format", layout, "--strict", status=1).err


@pytest.mark.parametrize("kind", ["jsonl", "parquet", "csv"])
def test_kinds_of_record_in_one_table(here, kind):
    rows = [
        {
            "kind": "tx",
            "us": 2_000_000,
            "from": "M",
            "n": 5,
            "ns": 1_700_000_000_000_000_001,
            "to": None,
        },
        {"kind": "rx", "us": 1_500_000, "from": "M", "n": 5, "ns": 1000, "to": "B"},
        {"kind": "battery", "us": 3, "from": "M", "n": None, "ns": None, "to": None},
    ]
    table = pa.Table.from_pylist(rows)
    {
        "jsonl": lambda: write("raw", map(json.dumps, rows)),
        "parquet": lambda: pq.write_table(table, "raw"),
        "csv": lambda: pyarrow.csv.write_csv(table, "raw"),
    }[kind]()
    shared = 'time = "us"\nsender = "from"\nseq = "n"'
    layout = write(
        "f.toml",
        [
            'stamps = "ns"',
            'time_unit = "us"',
            "[[record]]",
            'when = { kind = "tx" }',
            shared,
            'tx_ticks = "ns"',
            "[[record]]",
            'when = { kind = "rx" }',
            shared,
            'receiver = "to"',
            'rx_ticks = "ns"',
        ],
    )
    ran = owr("ingest", "raw", "--format", layout)
    assert ran.out.splitlines()[1:] == [
        "1.500000,M,B,5,,63898",
        f"2.000000,M,,5,{(1_700_000_000 * HZ + 64) % 2**40},",
    ]
    assert "matched no record" in ran.err


def test_positions_in_parquet_and_constants(here):
    pq.write_table(pa.table({"a": [7], "b": [123]}), "raw")
    layout = write(
        "f.toml", ["[[record]]", "sender = 1", "rx_ticks = 2", 'receiver = { value = "A1" }']
    )
    assert stamps(owrcli.ingest("raw", layout)) == [
        {"sender": "7", "receiver": "A1", "tx_ticks": None, "rx_ticks": 123}
    ]


@pytest.mark.parametrize(
    ("description", "message"),
    [
        ("[[record]", "not valid TOML"),
        ("[[record]]\nsendr = 1", "sendr is not a known key"),
        ("[[record]]\nsender = 1", "needs sender, with receiver and rx_ticks"),
        ('stamps = "furlongs"\n[[record]]', "one of ticks, hex"),
        ("[[record]]\npattern = '(?P<sender>a)(?=b)'", "RE2"),
        ("[[record]]\npattern = '(?P<sender>zz)'\ntx_ticks = 'stamp'", "no group stamp"),
        ("[[record]]\nsender = 1\ntx_ticks = 'a'", "all by name, or all by position"),
        ("[[record]]\nsender = 'who'\ntx_ticks = 'tx_ticks'", "no column who"),
        ("[[record]]\npattern = '(?P<sender>zz)(?P<tx_ticks>1)'", "matched no record"),
    ],
)
def test_a_wrong_description_is_explained(here, description, message):
    assert (
        message
        in owr("ingest", "log.csv", "--format", write("f.toml", [description]), status=1).err
    )


def test_inspect_counts_what_is_there():
    site = simulated("lossy")
    found = owrcli.inspect(site.log, site.anchors)
    assert found.counts["rows"] == len(site.log) and found.counts["blinks"] == len(site.truth)
    assert found.counts["blink_receptions"] == len(site.ideal.blink)
    assert found.counts["repeats"] == pytest.approx(0.05 * len(site.log), rel=0.15)
    assert found.span == pytest.approx(np.ptp(site.log["time"].to_numpy()))
    assert [tag.rate_hz for tag in found.tags.values()] == pytest.approx([10] * 4, abs=0.01)
    assert len(found.links) == 56
    assert sum(link.loss for link in found.links) / 56 == pytest.approx(0.15, abs=0.01)
    assert {anchor.wraps for anchor in found.anchors.values()} == {2, 3}
    assert sum(found.heard_by.values()) == len(site.truth)


def test_ragged_lists_hex_numbers_and_times_of_day(here):
    raw = write(
        "raw",
        [
            '{"t": "08:00:01.5", "id": "T", "n": "1A", '
            '"rx": [{"a": "A", "ts": 5}, {"a": "B", "ts": 6}]}',
            '{"t": "08:00:02.5", "id": "T", "n": "1B", "rx": [{"a": "B", "ts": 7}]}',
        ],
    )
    heard = ", ".join(f'{{ receiver = "rx.{n}.a", rx_ticks = "rx.{n}.ts" }}' for n in range(3))
    layout = write(
        "f.toml",
        [
            'seq_unit = "hex"',
            "[[record]]",
            'time = "t"',
            'sender = "id"',
            'seq = "n"',
            f"receptions = [{heard}]",
        ],
    )
    assert owr("ingest", raw, "--format", layout).out.splitlines()[1:] == [
        "28801.500000,T,A,26,,5",
        "28801.500000,T,B,26,,6",
        "28802.500000,T,B,27,,7",
    ]
