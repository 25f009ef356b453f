"""Where a run's findings and progress go. The library reports here, and never prints."""

import threading
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

from owrcli.common.findings import Finding


class Reporter:
    """Keeps the findings of one run, and passes them and its progress on as they come."""

    def __init__(
        self,
        on_finding: Callable[[Finding], None] | None = None,
        on_progress: Callable[[str, int, int | None], None] | None = None,
    ) -> None:
        self.findings: list[Finding] = []
        self.summary = ""  # the closing line of counts
        self.paths: set[str] = set()  # of the files that were read, which findings may name
        self._on_finding = on_finding
        self._on_progress = on_progress
        self._lock = threading.Lock()

    def warn(
        self,
        code: str,
        text: str,
        level: str = "",
        *,
        anchors: Iterable[str] = (),
        tags: Iterable[str] = (),
    ) -> None:
        """Record a finding. `level` overrules the one that is usual for its code."""
        self.record(Finding(code, text, level, anchors=list(anchors), tags=list(tags)))

    def record(self, finding: Finding) -> None:
        """Keep a finding and pass it on, unless it has been recorded before."""
        with self._lock:
            if finding in self.findings:
                return
            self.findings.append(finding)
        if self._on_finding:
            self._on_finding(finding)

    def record_all(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            self.record(finding)

    def progress(self, stage: str, done: int, total: int | None = None) -> None:
        """Pass on how much of a stage is done. `total` is None while it is unknown."""
        if self._on_progress:
            self._on_progress(stage, done, total)

    def finish_progress(self) -> None:
        """Clear the terminal of progress, before results are printed there."""
        self.progress("", 0)

    def for_others(self, finding: Finding) -> Finding:
        """Return a finding whose texts have no folders."""
        symptoms = {code: self.without_folders(text) for code, text in finding.symptoms.items()}
        return replace(finding, text=self.without_folders(finding.text), symptoms=symptoms)

    def without_folders(self, text: str) -> str:
        """Shorten each file's path to its name, in text that will be handed on to others."""
        for path in sorted(self.paths, key=len, reverse=True):
            text = text.replace(path, Path(path).name or path)
        return text
