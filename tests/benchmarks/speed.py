"""Time and weigh whole processes: `make bench`. Needs about 2 GB of temporary files."""

import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pyarrow.csv
import pyarrow.parquet

from owrcli.simulation.scenes import hall
from tests.benchmarks import baselines, plans
from tests.benchmarks.accuracy import header, row
from tests.support import OWR, SAMPLES, simulated, xyz
from tests.vehicles import ANCHORS, Vehicle

LIVE = ("--sync", "live")

# A child's peak memory starts from its parent's, so a small process does the launching.
LAUNCHER = """
import resource, subprocess, sys, time
source = subprocess.Popen(["cat", sys.argv[1]], stdout=subprocess.PIPE) if sys.argv[1] else None
start = time.perf_counter()
done = subprocess.run(sys.argv[2:], stdin=source and source.stdout, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(done.returncode)
"""


def run(*arguments, piped="", repeats=1, program=OWR):
    """Return the best time (s) of a command, and the peak memory (MB) of its largest process."""
    command = [sys.executable, "-c", LAUNCHER, str(piped), *program, *map(str, arguments)]
    runs = [subprocess.run(command, capture_output=True, check=True) for _ in range(repeats)]
    seconds, peak = np.array([done.stdout.split() for done in runs], dtype=float).T
    return seconds.min(), peak.max() * (1 if sys.platform == "darwin" else 1024) / 1e6


def site(folder, *options):
    for ending in ("parquet", "csv"):
        run("simulate", *options, "-o", folder, "--to", ending)
    return folder


def timed(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def solver_rate(solver):
    """The solver alone, on arrivals that are already synchronised. It must get them right."""
    found = simulated("busy", duration_s=3.0)
    cuts = np.flatnonzero(np.diff(found.ideal.blink)) + 1
    blinks = list(
        zip(np.split(found.ideal.anchor, cuts), np.split(found.ideal.range_m, cuts), strict=True)
    )
    seconds, positions_m = min(
        (timed(solver, xyz(found.anchors), blinks) for _ in range(3)), key=lambda r: r[0]
    )
    assert np.median(np.linalg.norm(positions_m - xyz(found.truth), axis=1)) < 0.1
    return len(blinks) / seconds


def speed(folder):
    busy, loop = site(folder / "busy", "busy"), solver_rate(baselines.scipy_loop)
    blinks = pyarrow.parquet.read_metadata(busy / "truth.parquet").num_rows
    header("Busy site, 300 s", "Seconds", "Fixes a second", "Times the scipy loop")

    def report(name, seconds):
        row(name, f"{seconds:.2f}", f"{blinks / seconds:,.0f}", f"{blinks / seconds / loop:.1f}")

    for ending in ("parquet", "csv"):
        files = (
            busy / f"log.{ending}",
            "--anchors",
            busy / "anchors.csv",
            "-o",
            busy / f"f.{ending}",
        )
        report(
            f"`owr locate`, whole process, {ending} in and out", run("locate", *files, repeats=5)[0]
        )
    files = (busy / "log.parquet", "--anchors", busy / "anchors.csv", "-o", busy / "t.parquet")
    report("`owr locate --sync live`, Parquet", run("locate", *files, *LIVE, repeats=5)[0])
    report("`owr clocks`", run("clocks", *files[:3], repeats=2)[0])
    seconds, peak = run("track", *files, repeats=2)
    report(f"`owr track` from the log, Parquet, in {peak:.0f} MB", seconds)
    log = (busy / "log.parquet", "--anchors", busy / "anchors.csv")
    truth, saved, tracks = ("--truth", busy / "truth.parquet"), busy / "c.json", busy / "t.csv"
    report("`owr run`, with truth", run("run", *log, *truth, "-o", busy / "out", repeats=2)[0])
    stages = (
        ("calibrate", *log, "-o", saved),
        ("track", *log, "-o", tracks),
        ("report", tracks, *truth, *log[1:], "--calibration", saved, "--html", busy / "r.html"),
    )
    report(
        "the same by `calibrate`, `track` and `report`", sum(run(*s, repeats=2)[0] for s in stages)
    )
    report("scipy loop, solver alone (scaled from 3 s of the site)", blinks / loop)
    if find_spec("gtsam"):
        report("gtsam, solver alone (scaled likewise)", blinks / solver_rate(baselines.gtsam_loop))
    report(
        "Arrow reading the Parquet log", timed(pyarrow.parquet.read_table, busy / "log.parquet")[0]
    )
    report("Arrow reading the CSV log", timed(pyarrow.csv.read_csv, busy / "log.csv")[0])
    header("Start-up", "Seconds")
    row("`owr --help`", f"{run('--help', repeats=5)[0]:.2f}")
    sample = ("locate", SAMPLES / "log.csv", "--anchors", SAMPLES / "anchors.csv")
    row("`owr locate` on the sample log", f"{run(*sample, repeats=5)[0]:.2f}")


def growth(folder):
    sites = [site(folder / str(seconds), "busy", "--duration", seconds) for seconds in (120, 1200)]
    header("Command", "120 s: time, memory", "1,200 s: time, memory", "Time grows", "Memory grows")

    def report(name, short, long):
        cells = (f"{seconds:.1f} s, {peak:.0f} MB" for seconds, peak in (short, long))
        row(name, *cells, f"{long[0] / short[0]:.1f} x", f"{long[1] / short[1]:.2f} x")

    for command in ("ingest", "calibrate", "replay", "locate"):
        on_file, on_pipe = [], []
        for at in sites:
            options = [] if command == "ingest" else ["--anchors", at / "anchors.csv"]
            on_file.append(run(command, at / "log.parquet", *options, "-o", at / "out.parquet"))
            on_pipe.append(run(command, *options, piped=at / "log.csv"))
        report(f"`{command}`, Parquet files", *on_file)
        report(f"`{command}`, CSV pipes", *on_pipe)
    report(
        "`track` from fixes",
        *(run("track", at / "out.parquet", "-o", at / "t.parquet") for at in sites),
    )
    report("`locate --sync live`", *(solve("locate", at, *LIVE) for at in sites))
    report("`track` from the log", *(solve("track", at) for at in sites))
    report(
        "`report`",
        *(run("report", at / "out.parquet", "--truth", at / "truth.parquet") for at in sites),
    )
    page = ("--anchors", sites[0] / "anchors.csv", "--html", folder / "r.html")
    report(
        "`report --html`",
        *(
            run("report", at / "out.parquet", "--truth", at / "truth.parquet", *page)
            for at in sites
        ),
    )
    whole = ("log.parquet", "--anchors", "anchors.csv", "--truth", "truth.parquet", "-o", "out")
    report("`run`", *(run("run", *(w if w[0] == "-" else at / w for w in whole)) for at in sites))
    sites = [
        site(folder / f"down{seconds}", "downlink", "--duration", seconds, "--tags", 20)
        for seconds in (120, 1200)
    ]
    for command in ("locate", "track"):
        report(f"`{command}`, downlink with 20 tags", *(solve(command, at) for at in sites))


def solve(command, at, *options):
    files = (at / "log.parquet", "--anchors", at / "anchors.csv", "-o", at / "t.parquet")
    return run(command, *files, *options)


def days(folder):
    """A long, sparse log: one master's beacon every 2 s, and one blink every 10 s."""
    slow = {"frame_interval_s": 2.0, "blink_interval_s": 10.0, "wander": 0.02, "tags": 1}
    made = simulated("office", duration_s=3 * 86_400.0, protocol="master", **slow)
    pyarrow.parquet.write_table(made.log, folder / "log.parquet")
    pyarrow.csv.write_csv(made.anchors, folder / "anchors.csv")
    header("Three days, one master", "Rows", "Seconds", "Memory (MB)")
    seconds, peak = solve("locate", folder)
    row("`owr locate`", f"{len(made.log):,}", f"{seconds:.1f}", f"{peak:.0f}")


def allocator(folder):
    """What `cli/process.py` is worth."""
    untuned = "import owrcli.cli as c; c.process._reuse_freed_memory = lambda: None; c.main()"
    at = site(folder, "busy")
    given = ("locate", at / "log.parquet", "--anchors", at / "anchors.csv", "--to", "parquet")
    header("`owr locate`, busy site, 300 s", "Seconds", "Memory (MB)")
    for name, program in (
        ("one heap", OWR),
        ("default allocators", [sys.executable, "-c", untuned]),
    ):
        seconds, peak = run(*given, repeats=5, program=program)
        row(name, f"{seconds:.2f}", f"{peak:.0f}")


def halls(folder):
    header("Hall, 60 s, 22 m reach", "Rows", "Seconds", "Memory (MB)", "Seconds a million rows")
    for columns, rows in ((13, 2), (25, 8)):
        layout = folder / f"hall{columns}.csv"
        pyarrow.csv.write_csv(hall(columns, rows).table(), layout)
        at = site(
            folder / layout.stem,
            "hall",
            "--anchors",
            layout,
            "--duration",
            60,
            "--tags",
            columns * rows // 2,
        )
        count = pyarrow.parquet.read_metadata(at / "log.parquet").num_rows
        seconds, peak = run(
            "locate", at / "log.parquet", "--anchors", layout, "-o", at / "f.parquet"
        )
        row(
            f"{columns * rows} anchors",
            f"{count:,}",
            f"{seconds:.1f}",
            f"{peak:.0f}",
            f"{seconds / count * 1e6:.1f}",
        )


def vehicles(folder):
    header("One vehicle, two tags at 25 Hz", "20 min: time, memory", "2 h: time, memory")
    runs = {"`track`": [], "with `--bodies`": [], "and `--odometry`": []}
    for duration_s in (1_200, 7_200):
        cart = Vehicle(duration_s=duration_s, arms_m=((0, 0.3, 1), (0, -0.3, 1)), round_s=0.04)
        tables = {"r": cart.ranges, "a": ANCHORS, "b": cart.bodies, "o": cart.odometry}
        for name, table in tables.items():
            pyarrow.parquet.write_table(table, folder / name)
        given = ["track", folder / "r", "-o", folder / "t.parquet"]
        for found, option in zip(runs.values(), ("anchors", "bodies", "odometry"), strict=True):
            given += [f"--{option}", folder / option[0]]
            found.append(run(*given))
    for name, found in runs.items():
        row(name, *(f"{seconds:.1f} s, {peak:.0f} MB" for seconds, peak in found))


def planning(folder):
    walls = folder / "racks.csv"
    grid = folder / "grid.csv"
    pyarrow.csv.write_csv(plans.walls_table(next(iter(plans.RACKS.values()))), walls)
    pyarrow.csv.write_csv(plans.anchors_table(next(iter(plans.GRIDS.values()))), grid)
    floor = ("--area", "0,0,60,40", "--walls", walls)
    header("`owr plan`, 60 by 40 m with eight racks", "Seconds", "Memory (MB)")
    for name, given in (("Map 20 anchors", [grid]), ("Propose 20 anchors", ["--add", 20])):
        seconds, peak = run("plan", *given, *floor, repeats=3)
        row(name, f"{seconds:.2f}", f"{peak:.0f}")


if __name__ == "__main__":
    for part in (speed, allocator, growth, halls, days, vehicles, planning):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))
