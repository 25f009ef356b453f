"""What every stage of one run shares: how to read, and where warnings and progress go."""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Finding:
    """Something the user should know: `code` is for programs, `text` for people."""

    code: str
    text: str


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
    jobs: int | None = None  # worker processes; None for a few threads
    findings: list[Finding] = field(default_factory=list)
    summary: str = ""  # the closing line of counts
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def warn(self, code: str, text: str) -> None:
        """Record a finding, once."""
        finding = Finding(code, text)
        with self._lock:
            if finding in self.findings:
                return
            self.findings.append(finding)
        if self.on_finding:
            self.on_finding(finding)

    def progress(self, stage: str, done: int, total: int | None = None) -> None:
        if self.on_progress:
            self.on_progress(stage, done, total)

    def finish_progress(self) -> None:
        """Clear the terminal of progress, before results are printed there."""
        self.progress("", 0)
