"""What every stage of one run shares: how to read, and where warnings and progress go."""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from owrcli.common.findings import Finding

if TYPE_CHECKING:  # the command starts without numpy
    from owrcli.common.geodesy import Origin


@dataclass
class Context:
    """Reading options, and the findings so far. The library reports here and never prints."""

    strict: bool = False
    encoding: str | None = None
    on_finding: Callable[[Finding], None] | None = None
    on_progress: Callable[[str, int, int | None], None] | None = None
    columns: Mapping[str, str] = field(default_factory=dict)  # the user's header for each
    units: Mapping[str, str] = field(default_factory=dict)  # and the unit that it is in
    ok_words: Sequence[str] = ()  # other systems' statuses that mean ok
    format: str | PathLike[str] | None = None  # of the recording, where its content does not tell
    topic: str | None = None
    truth_topic: str | None = None
    sheets: Sequence[str] = ()
    bodies: Mapping[str, str] = field(default_factory=dict)  # of the truth, each with its tag or ""
    interval: float | None = None  # seconds between rounds that have no time
    date_order: str | None = None
    origin: "Origin | None" = None  # of x and y, once a file in degrees or the user has given one
    given_origin: Sequence[float] | None = None
    jobs: int | None = None  # worker processes; None for a few threads
    findings: list[Finding] = field(default_factory=list)
    paths: set[str] = field(default_factory=set)  # of the files that were opened
    columns_found: set[str] = field(default_factory=set)  # the keys of `columns` that fitted
    summary: str = ""  # the closing line of counts
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def warn(self, code: str, text: str, level: str = "") -> None:
        """`level` overrules the one that is usual for that code."""
        self.record(Finding(code, text, level))

    def record(self, finding: Finding) -> None:
        """Keep a finding, once."""
        with self._lock:
            if finding in self.findings:
                return
            self.findings.append(finding)
        if self.on_finding:
            self.on_finding(finding)

    def finish_reading(self) -> None:
        """Call once every input has been opened."""
        for key, header in self.columns.items():
            if header and key not in self.columns_found:
                text = f"No input has the header of --column {key}={header}, so that had no effect."
                self.warn("unused_column", text)

    def without_folders(self, text: str) -> str:
        """Shorten each file's path to its name, for what is handed on to others."""
        for path in sorted(self.paths, key=len, reverse=True):
            text = text.replace(path, Path(path).name or path)
        return text

    def progress(self, stage: str, done: int, total: int | None = None) -> None:
        if self.on_progress:
            self.on_progress(stage, done, total)

    def finish_progress(self) -> None:
        """Clear the terminal of progress, before results are printed there."""
        self.progress("", 0)
