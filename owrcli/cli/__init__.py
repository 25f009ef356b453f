"""The `owr` command. A command's module imports the library only when it runs."""

import gc
import os
import signal
import sys
import warnings
from contextlib import suppress
from typing import Any

import click

from owrcli import __version__
from owrcli.cli import (
    calibrate,
    clocks,
    ingest,
    inspect,
    locate,
    plan,
    replay,
    report,
    run,
    simulate,
    survey,
    track,
)
from owrcli.cli.process import keep_pandas_out, tune_process
from owrcli.cli.terminal import say
from owrcli.errors import OwrError

_STAGES = (
    run,
    plan,
    simulate,
    ingest,
    inspect,
    clocks,
    survey,
    calibrate,
    replay,
    locate,
    track,
    report,
)


class _Owr(click.Group):
    """Lists the commands in the order of their use, and ends each on one line if it fails."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except OwrError as error:
            say(f"error: {error}")
            status = 1
        except MemoryError:
            say("error: Out of memory. Give fewer --jobs, or split the input into shorter files.")
            status = 1
        except KeyboardInterrupt:
            with suppress(OSError):  # the terminal may be gone
                say("interrupted")
            status = 130
        except BrokenPipeError:  # the reader has what it wanted
            status = 0
        raise click.exceptions.Exit(status)


@click.group(
    cls=_Owr,
    commands=[stage.command for stage in _STAGES],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 88},
)
@click.version_option(__version__, prog_name="owr")
def owr() -> None:
    """From recorded UWB anchor timestamps to positions and an error report.

    run does everything. The others are its stages: their tables go to standard output, and the
    next reads them from a pipe. Exit status: 0 done,
    1 bad input, 2 bad usage, 3 a --max limit failed.

    \b
    Example:
      owr simulate office -o site
      owr run site/log.csv --anchors site/anchors.csv --truth site/truth.csv -o results
    """


def main() -> None:
    tune_process()
    keep_pandas_out()
    if not sys.warnoptions:  # what bears on a result is said as a finding, in the user's terms
        warnings.simplefilter("ignore")
    # So that a partial output is removed. Under nohup, a hang-up stays ignored.
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:
            signal.signal(getattr(signal, name), signal.default_int_handler)
    try:
        owr(prog_name="owr")
    finally:
        _drop_unwritable_output()
        gc.freeze()  # or Python would search all its modules for garbage on the way out


def _drop_unwritable_output() -> None:
    """A closed pipe or a full disk has been dealt with. Python would report it again on exit."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
