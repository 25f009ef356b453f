"""Real processes: pipes, exit statuses, and outputs that lose nothing."""

import csv
import io
import json
import os
import pty
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import owrcli
from tests.support import OWR, SAMPLES, owr, shell

LOCATE = "owr locate log.csv --anchors anchors.csv"


def test_every_command_in_one_pipe(here):
    done = shell(
        "gzip < log.csv | owr ingest --to parquet | owr replay --anchors anchors.csv"
        " | owr locate - --anchors anchors.csv --to jsonl | owr track"
        " | owr report --truth truth.csv --json"
    )
    found = json.loads(done.stdout)
    assert found["counts"]["matched"] == 150 and found["errors"]["spatial"]["p95"] < 0.05
    assert len(done.stderr.splitlines()) == 5  # one closing line each


def test_a_pipe_gives_the_files_fixes(here):
    assert (
        shell("cat log.csv | owr locate --anchors anchors.csv").stdout == shell(LOCATE).stdout != ""
    )


def test_head_ends_quietly(here):
    owr("simulate", "office", "-o", ".", "--force")
    done = shell(f"{LOCATE} | head -1")
    assert (done.returncode, done.stderr) == (0, "") and done.stdout.startswith(
        "tag,seq,time,x,y,z,status"
    )


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("owr locate nothing.csv --anchors anchors.csv", 1, "nothing.csv: No such file"),
        ("owr locate log.csv", 2, "--anchors"),
        (f"{LOCATE} | owr report --truth truth.csv --max spatial.max=0.001", 3, "spatial.max is"),
        (f"{LOCATE} > /dev/full", 1, "No space left"),
        ("owr --version >&2", 0, owrcli.__version__),
    ],
)
def test_exit_statuses(here, command, status, message):
    done = shell(command)
    assert done.returncode == status and message in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize("output", ["log.csv", "./anchors.csv", "link.csv"])
def test_an_input_is_never_overwritten(here, output):
    Path("link.csv").symlink_to("log.csv")
    before = Path(output).read_bytes()
    assert "also an input" in owr(*LOCATE.split()[1:], "-o", output, status=1).err
    assert Path(output).read_bytes() == before


def test_a_full_disk_leaves_the_old_output(here):
    Path("f.csv").write_text(shell(LOCATE).stdout)
    Path("out.csv").write_text("old")
    before = sorted(os.listdir())  # noqa: PTH208
    done = shell("ulimit -f 20; owr track f.csv -o out.csv")
    assert done.returncode == 1 and "Cannot write" in done.stderr
    assert Path("out.csv").read_text() == "old" and sorted(os.listdir()) == before  # noqa: PTH208


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_an_interrupt_leaves_nothing_behind(here, stop):
    command = [*OWR, "locate", "--anchors", "anchors.csv", "-o", "out.csv"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        while not list(here.glob(".owr-*")):
            assert process.poll() is None
            time.sleep(0.02)
        time.sleep(0.1)
        process.send_signal(stop)
        assert process.wait(30) == 130 and process.stderr.read() == "owr: interrupted\n"
    assert sorted(path.name for path in here.iterdir()) == ["anchors.csv", "log.csv", "truth.csv"]


@pytest.mark.parametrize(
    "name", ["=cmd|'/c calc'!A1", "+x", "-1+2", "@SUM(A1)", "'=a", 'a,"b"', "0131", "NA", "-5"]
)
def test_ids_are_no_formulas_and_read_back(here, name):
    spelled = ("'" + name if name[0] == "'" else name).replace('"', '""')
    Path("log.csv").write_text(Path("log.csv").read_text().replace(",T1,", f',"{spelled}",'))
    fixes = owr(*LOCATE.split()[1:]).out
    cells = {row["tag"] for row in csv.DictReader(io.StringIO(fixes))}
    assert not any(cell.startswith(("=", "+", "@", "-1")) for cell in cells)
    assert set(owr("report", "--json", stdin=fixes).json["tags"]) == {name, "T2"}


def test_tum_and_json_lines(here, sample_fixes):
    assert "--tag" in owr(*LOCATE.split()[1:], "-o", "all.tum", status=1).err
    owr(*LOCATE.split()[1:], "--tag", "T1", "-o", "t.tum")
    rows = [json.loads(line) for line in owr(*LOCATE.split()[1:], "--to", "jsonl").out.splitlines()]
    assert [row["x"] for row in rows] == pytest.approx(sample_fixes["x"].to_pylist(), abs=1e-6)
    poses = [
        [float(cell) for cell in line.split(" ")] for line in Path("t.tum").read_text().splitlines()
    ]
    assert poses == [
        [r["time"], r["x"], r["y"], r["z"], 0, 0, 0, 1] for r in rows if r["tag"] == "T1"
    ]


def on_a_terminal(code, **environment):
    ours, theirs = pty.openpty()
    usual = {name: value for name, value in os.environ.items() if name != "NO_COLOR"}
    process = subprocess.Popen(
        [sys.executable, "-c", code],
        stdout=theirs,
        stderr=theirs,
        env=usual | {"TERM": "xterm"} | environment,
    )
    os.close(theirs)
    shown = b""
    try:
        while chunk := os.read(ours, 1 << 16):
            shown += chunk
    except OSError:  # Linux's way to say that the other side closed
        pass
    os.close(ours)
    assert process.wait() == 0
    return shown.decode()


def test_a_terminal_gets_progress_and_styles_unless_no_color(here):
    run = "import sys, owrcli.cli as c; sys.argv[1:] = ['inspect', 'log.csv']; "
    run += "c.terminal._PATIENCE_S = {}; c.main()"
    shown = on_a_terminal(run.format(0))
    assert "\x1b[1m" in shown and "counting blinks" in shown
    assert "\x1b" not in on_a_terminal(run.format(999), NO_COLOR="1")


def test_control_characters_in_an_id_do_not_reach_a_terminal(here):
    Path("log.csv").write_text(Path("log.csv").read_text().replace(",T1,", ",\x1b[2JT\x07,"))
    run = f"import sys, owrcli.cli as c; sys.argv[1:] = {LOCATE.split()[1:]}; "
    shown = on_a_terminal(run + "c.terminal._PATIENCE_S = 999; c.main()")
    assert "\\x1b[2JT\\x07," in shown and "\x1b" not in shown and "\x07" not in shown
    assert "\x1b[2JT\x07" in shell(LOCATE).stdout


def test_simulate_replaces_only_what_it_wrote_and_writes_all_or_none(here):
    def files(folder):
        return {path.name: path.read_bytes() for path in Path(folder).iterdir()}

    real, short = files("."), ("simulate", "office", "--duration", 1)
    assert "may be real data" in owr(*short, "-o", ".", status=1).err and files(".") == real
    owr(*short, "-o", "site")
    first = files("site")
    owr(*short, "-o", "site", "--seed", 2)
    assert files("site")["log.csv"] != first["log.csv"]
    Path("site/truth.csv").write_bytes(real["truth.csv"])
    mixed = files("site")
    assert "truth.csv exists" in owr(*short, "-o", "site", status=1).err and files("site") == mixed
    owr(*short, "-o", "site", "--force")
    assert files("site") == first


def test_help_does_not_import_numpy():
    code = "import sys, owrcli.cli; print(sorted({'numpy', 'pyarrow', 'rich'} & set(sys.modules)))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
        == "[]\n"
    )


def test_a_command_does_not_load_pandas(tmp_path):
    pytest.importorskip("pandas")
    files = f"{SAMPLES}/log.csv --anchors {SAMPLES}/anchors.csv -o {tmp_path}/out"
    done = shell(f"PYTHONPROFILEIMPORTTIME=1 owr run {files}")
    assert done.returncode == 0 and (tmp_path / "out/report.html").exists()
    assert "pyarrow.lib" in done.stderr and "pandas.core" not in done.stderr
