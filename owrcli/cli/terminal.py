"""Standard error: warnings, progress and the closing line."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from owrcli.common.findings import NOTE, Finding, with_symptoms
from owrcli.common.reporter import Reporter
from owrcli.common.text import printable

if TYPE_CHECKING:  # the command starts without numpy
    from owrcli.formats.options import Reading

# A run shorter than this shows no progress bar.
_PATIENCE_S = 0.7


def say(text: str) -> None:
    print(f"owr: {printable(text)}", file=sys.stderr, flush=True)


def is_one_screen() -> bool:
    """Return whether standard output and standard error go to one terminal, pipe or file."""
    try:
        is_same = os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (OSError, ValueError):  # one of them is no file
        is_same = False
    return is_same or (sys.stdout.isatty() and sys.stderr.isatty())


class _Bar:
    def __init__(self) -> None:
        self._started = time.monotonic()
        self._progress: Any = None
        self._stage = ""

    def update(self, stage: str, done: int, total: int | None) -> None:
        if not stage:
            self.close()
        if not stage or time.monotonic() - self._started < _PATIENCE_S:
            return
        if self._progress is None:
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

            text = TextColumn("{task.description} {task.fields[count]}", markup=False)
            self._progress = Progress(
                text,
                BarColumn(),
                TimeElapsedColumn(),
                console=Console(stderr=True),
                auto_refresh=False,  # its thread would keep workers from being forked
                transient=True,
                redirect_stdout=False,
            )
            self._progress.start()
        if stage != self._stage:
            for task in self._progress.task_ids:
                self._progress.remove_task(task)
            self._task = self._progress.add_task(printable(stage)[-40:], total=total, count="")
            self._stage = stage
        count = f"{done / total:.0%}" if total else f"{done:,} rows"
        self._progress.update(self._task, completed=done, count=count, refresh=True)

    def close(self) -> None:
        if self._progress:
            self._progress.stop()


@contextmanager
def running(
    output: str | None = None, *, warn: bool = True, shows_findings: bool = False
) -> "Iterator[Reading]":
    """Yield one command's reading of files, with a reporter that prints to standard error.

    `output` is the file that -o names. Findings are printed as they come. They are not if
    `warn` is off, or if the command `shows_findings` itself on the same screen; then they are
    printed only if it fails.
    """
    from owrcli.common.workers import usable_cores
    from owrcli.formats.options import Reading, ReadOptions

    options = ReadOptions.of(click.get_current_context().meta.get("owr.reading", {}))
    options = replace(options, jobs=options.jobs or usable_cores())
    as_they_come = warn and not (shows_findings and is_one_screen())
    bar = _Bar()
    reporter = Reporter(
        on_finding=_say_finding if as_they_come else None,
        on_progress=bar.update if sys.stderr.isatty() else None,
    )
    reading = Reading(options, reporter)
    reading.files.writes(output)
    try:
        yield reading
        reading.finish()
    except Exception:
        if not as_they_come:
            for finding in reporter.findings:
                _say_finding(finding)
        raise
    finally:
        bar.close()
    if reporter.summary:
        say(reporter.summary)


def _say_finding(finding: Finding) -> None:
    say(f"{'note' if finding.level == NOTE else 'warning'}: {with_symptoms(finding.text, finding)}")
