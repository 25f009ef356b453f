"""Long logs are shared among processes, and cost what their rows cost."""

import os
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import owrcli
from owrcli.formats.options import Reading
from owrcli.pipeline.inputs import open_inputs, read
from owrcli.pipeline.options import LogOptions
from owrcli.recording.clocks import log_clocks
from tests.support import ROOT, figures, shell, simulated, slow

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks workers")


# The test runner has threads, so whatever must fork runs in a process of its own.
ALONE = """
import os, signal, threading, time, warnings
from owrcli.cli.process import tune_process
tune_process()
import owrcli, pytest
from owrcli.common.workers import share_out
from owrcli.recording.clocks import log_clocks
from tests.support import collecting, simulated
warnings.simplefilter("error", DeprecationWarning)
forks = []
os.register_at_fork(before=lambda: forks.append(len(os.listdir("/proc/self/task"))))
def workers(items, jobs):
    def work(_):
        time.sleep(0.05)
        return os.getpid(), threading.get_ident()
    return set(share_out(work, range(items), jobs))
"""


def alone(script):
    """Run a script after `ALONE` in a new interpreter, and fail if it does."""
    command = [sys.executable, "-c", ALONE + textwrap.dedent(script)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(("command", "scene"), [("locate", "lossy"), slow("track", "downlink")])
def test_results_do_not_depend_on_the_workers(command, scene):
    alone(f"""
        log_clocks.WINDOW_ROWS = 5_000
        site = simulated("{scene}", duration_s=40.0, tags=1, repeats=0.05)
        found = []
        for jobs in (1, 3, None):
            with collecting() as said:
                table = owrcli.{command}(site.log, site.anchors, jobs=jobs)
            found.append((table, said, owrcli.inspect(site.log, site.anchors, jobs=jobs).counts))
        assert found[0] == found[1] == found[2] and found[0][2]["repeats"] > 100
        assert set(forks) == {{1}}
    """)


def test_only_a_long_log_starts_processes_and_only_while_no_thread_runs():
    alone("""
        assert len({pid for pid, _ in workers(9, 3)} - {os.getpid()}) == 3
        forks.clear()
        workers(2, 3)
        workers(9, 1)
        workers(9, None)
        threading.Thread(target=time.sleep, args=[60], daemon=True).start()
        assert len(workers(16, 8)) <= 2 and forks == []
    """)


def test_a_thread_that_is_ending_is_waited_for():
    alone("""
        threading.Thread(target=time.sleep, args=[0.02]).start()
        assert len(workers(9, 2)) == 2 and forks == [1, 1]
    """)


def test_a_workers_error_and_its_death_are_errors():
    alone("""
        def refuse(number):
            raise owrcli.OwrError(f"item {number}")
        def die(number):
            if number == 5:
                os.kill(os.getpid(), signal.SIGKILL)
        with pytest.raises(owrcli.OwrError, match="item 0"):
            list(share_out(refuse, range(9), 2))
        with pytest.raises(owrcli.OwrError, match="worker process died"):
            list(share_out(die, range(9), 2))
    """)


def test_the_progress_bar_starts_no_thread():
    alone("""
        from owrcli.cli import terminal
        terminal._PATIENCE_S = 0
        os.environ["FORCE_COLOR"] = "1"
        terminal._Bar().update("solving", 1, 2)
        assert len(workers(9, 2)) == len(forks) == 2
    """)


# Runs `owr locate` on the sample as if it were long, with workers that never finish.
STUCK = """
import os, sys, time, owrcli.cli, owrcli.recording.clocks.log_clocks as log_clocks
def stuck(*_):
    os.write(1, b"%d\\n" % os.getpid())
    time.sleep(99)
log_clocks.WINDOW_ROWS = 500
log_clocks.WINDOW_S = (1, 240)
log_clocks.fit_window = stuck
sys.argv[1:] = "locate log.csv --anchors anchors.csv --jobs 2 -o out.csv".split()
owrcli.cli.main()
"""


@pytest.mark.parametrize(("whom", "status"), [("group", 130), ("parent", -9), ("worker", 1)])
def test_whatever_stops_a_run_stops_all_its_workers(here, whom, status):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(
        [sys.executable, "-c", STUCK], **pipes, text=True, start_new_session=True
    ) as run:
        workers = [int(run.stdout.readline()) for _ in range(2)]
        assert run.pid not in workers
        if whom == "group":
            os.killpg(run.pid, signal.SIGINT)
        else:
            os.kill(run.pid if whom == "parent" else workers[0], signal.SIGKILL)
        err = run.communicate(timeout=30)[1]  # the pipes close only when every worker has gone
    assert run.returncode == status and "Traceback" not in err and not Path("out.csv").exists()
    assert {130: "owr: interrupted\n", -9: "", 1: "worker process died"}[status] in err


def test_a_sparse_log_takes_few_windows_and_loses_nothing():
    changes = {"frame_interval_s": 2.0, "blink_interval_s": 10.0, "wander": 0.02, "tags": 1}
    site = simulated("office", duration_s=3600.0, protocol="master", **changes)
    reading = Reading()
    log = read(open_inputs([site.log], None, LogOptions(), reading), reading).rows
    assert len(log_clocks.log_windows(log)) <= 4
    found = figures((owrcli.locate(site.log, site.anchors), site.truth))
    assert found.ok > 0.99 and found.p50 < 8


def test_it_is_an_ordinary_click_program(here):
    words = "COMP_WORDS='owr locate --jo' COMP_CWORD=2 _OWR_COMPLETE=bash_complete owr"
    assert shell(words).stdout == "plain,--jobs\n"
    assert shell("python -m cProfile -m owrcli --version").stdout.count("function calls") == 1


def test_an_error_does_not_wait_for_the_rest_of_a_pipe(here):
    command = [sys.executable, "-m", "owrcli", "inspect", "--strict"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0) as run:
        header, rows = Path("log.csv").read_bytes().split(b"\n", 1)
        with pytest.raises(BrokenPipeError):
            run.stdin.write(header + b"\nbad line\n")
            for _ in range(400):
                run.stdin.write(rows)
        assert run.wait(30) == 1 and b"line 2" in run.stderr.read()
