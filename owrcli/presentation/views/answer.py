"""The verdict that comes first, and the findings that go with it."""

import re
from collections.abc import Sequence

from owrcli.assessment.reporting.document import LABELS, Run
from owrcli.common.findings import NOTE, Finding, ranked, to_act_on
from owrcli.common.text import counted, length
from owrcli.presentation.views.sheet import Sheet, percent

# With its verdict, this many findings fit on a terminal's first screen.
TOP = 3
_SENTENCE_END = r"(?<=[^ ]\.) (?=[A-Z]|owr |--)"
_OF_THE_COMMAND_LINE = r"--|\bowr\b|[a-z]_[a-z]"


def first(out: Sheet, verdict: str, findings: Sequence[Finding], all_clear: str) -> None:
    """`all_clear` is said if no finding asks for anything."""
    out.heading("Verdict")
    out.line(verdict)
    if not (acted_on := to_act_on(findings)):
        out.line(all_clear)
        return
    out.heading("What to fix first")
    _numbered(out, acted_on[:TOP], 1)
    if len(acted_on) > TOP:
        out.line(f"{len(acted_on) - TOP} more at the end.")


def last(out: Sheet, findings: Sequence[Finding]) -> None:
    if more := to_act_on(findings)[TOP:]:
        out.heading("More findings")
        _numbered(out, more, TOP + 1)
    if notes := [finding for finding in ranked(findings) if finding.level == NOTE]:
        out.heading("Notes")
        out.table(["", ""], (["-", note.text] for note in notes), left=(0, 1))


def _numbered(out: Sheet, findings: Sequence[Finding], start: int) -> None:
    rows = ([f"{n}.", _in_full(one)] for n, one in enumerate(findings, start))
    out.table(["", ""], rows, left=(0, 1))


def _in_full(finding: Finding) -> str:
    """Say what was seen, how much it matters, and what to do."""
    what, *rest = re.split(_SENTENCE_END, finding.text, maxsplit=1)
    return " ".join(filter(None, (what, finding.effect, *(rest or [finding.action]))))


def accuracy(run: Run) -> str:
    """Say in a sentence or two how good a run is."""
    said = f"{percent(run.availability)} of {counted(run.counts.frames, noun(run))} "
    said += "are usable." if run.errors.range or run.errors.difference else "have a position."
    kinds = ["range", "difference", *(["spatial"] if not run.fixed_height else []), "horizontal"]
    if run.counts.horizontal > run.counts.solved / 2:
        kinds = ["horizontal"]
    for kind in kinds:
        if found := getattr(run.errors, kind):
            return (
                f"{said} The {LABELS[kind]} error is {length(found.p50)} at the median, and within "
                f"{length(found.p95)} for 95%."
            )
    return f"{said} No truth was matched, so their error is not measured."


def noun(run: Run) -> str:
    return {"ranges": "range", "differences": "blink"}.get(run.table, "row")


def seen(finding: Finding) -> str:
    """Return what was seen, which is the first sentence, unless it needs the command line."""
    sentence = re.split(_SENTENCE_END, finding.text, maxsplit=1)[0]
    sentence = re.sub(r"^\S+\.\w+: (\w)", lambda start: start[1].upper(), sentence)
    in_words = re.sub(r"\S+\.[a-z]+\b", "", sentence)  # a file's name is the user's own
    return "" if re.search(_OF_THE_COMMAND_LINE, in_words) else sentence
