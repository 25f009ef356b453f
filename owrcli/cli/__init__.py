"""The `owr` command. A command's module imports the library only when it runs."""

import os
import signal
import sys
from contextlib import suppress
from typing import NoReturn

import click

from owrcli import __version__
from owrcli.cli import calibrate, ingest, inspect, locate, replay, report, simulate, survey, track
from owrcli.cli.process import tune_process
from owrcli.cli.terminal import say
from owrcli.errors import OwrError

_STAGES = (simulate, ingest, inspect, survey, calibrate, replay, locate, track, report)


class _InOrder(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    cls=_InOrder,
    commands=[stage.command for stage in _STAGES],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 88},
)
@click.version_option(__version__, prog_name="owr")
def owr() -> None:
    """From recorded UWB anchor timestamps to positions and an error report.

    Tables go to standard output, and the next command reads them from a pipe. Exit status: 0 done,
    1 bad input, 2 bad usage, 3 a --max limit failed.

    \b
    Example:
      owr simulate office -o site
      owr locate site/log.csv --anchors site/anchors.csv > fixes.csv
      owr report fixes.csv --truth site/truth.csv
    """


def main() -> NoReturn:
    tune_process()
    # So that a partial output is removed. Under nohup, a hang-up stays ignored.
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:
            signal.signal(getattr(signal, name), signal.default_int_handler)
    try:
        with owr.make_context("owr", sys.argv[1:]) as context:
            owr.invoke(context)
        status = 0
    except click.exceptions.Exit as done:
        status = done.exit_code
    except click.ClickException as error:
        error.show()
        status = error.exit_code
    except OwrError as error:
        say(f"error: {error}")
        status = 1
    except MemoryError:
        say("error: Out of memory. Split the input into shorter files.")
        status = 1
    except KeyboardInterrupt:
        with suppress(OSError):  # the terminal may be gone
            say("interrupted")
        status = 130
    except BrokenPipeError:  # the reader has what it wanted
        status = 0
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):  # already reported, or a closed pipe
            stream.flush()
    # Outputs are closed and temporary files have no names, so Python's slow teardown has nothing
    # to do. After an error it could also wait for ever on a thread that is reading a pipe.
    os._exit(status)
