"""Standard error: warnings, progress and the closing line."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from owrcli.common.context import Context
from owrcli.common.findings import NOTE, Finding
from owrcli.common.text import printable

# A run shorter than this shows no progress bar.
_PATIENCE_S = 0.7


def say(text: str) -> None:
    print(f"owr: {printable(text)}", file=sys.stderr, flush=True)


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
def running(warn: bool = True, shows_findings: bool = False) -> Iterator[Context]:
    """Yield the context of one command.

    Findings go to standard error as they come. They do not if `warn` is off, or if the command
    `shows_findings` itself on the same screen.
    """
    from owrcli.common.workers import usable_cores
    from owrcli.pipeline.reading import context_for

    def on_finding(finding: Finding) -> None:
        say(f"{'note' if finding.level == NOTE else 'warning'}: {finding.text}")

    warn = warn and not (shows_findings and sys.stdout.isatty() and sys.stderr.isatty())
    bar = _Bar()
    context = context_for(click.get_current_context().meta.get("owr.reading", {}))
    context.on_finding = on_finding if warn else None
    context.on_progress = bar.update if sys.stderr.isatty() else None
    context.jobs = context.jobs or usable_cores()
    try:
        yield context
        context.finish_reading()
    except Exception:
        for finding in () if warn else context.findings:
            on_finding(finding)
        raise
    finally:
        bar.close()
    if context.summary:
        say(context.summary)
