"""The verdict that comes first, and the findings that go with it."""

import re
from collections.abc import Mapping, Sequence

from owrcli.assessment.reporting.document import Run
from owrcli.common.findings import NOTE, Finding, first_sentence, ranked, to_act_on, with_symptoms
from owrcli.common.text import length, listing
from owrcli.formats.calibration import Detectable
from owrcli.presentation.views.sheet import Sheet

ALL_CLEAR = "Nothing looks wrong."

# With its verdict, this many findings fit on a terminal's first screen.
_FIRST_FINDINGS = 3
# An option, the command's name, or a name with an underscore.
_OF_THE_COMMAND_LINE = r"--|\bowr\b|[a-z]_[a-z]"


def add_verdict(
    sheet: Sheet, verdict: str, findings: Sequence[Finding], all_clear: str = ALL_CLEAR
) -> None:
    """Add the verdict and the first findings to act on, or `all_clear` if there are none."""
    sheet.heading("Verdict")
    sheet.line(verdict)
    if not to_act_on(findings):
        sheet.line(all_clear)
    add_first_findings(sheet, findings)


def add_first_findings(sheet: Sheet, findings: Sequence[Finding], has_rest: bool = True) -> None:
    """Add the first findings to act on. The rest are counted if the sheet `has_rest`, or listed."""
    to_fix = to_act_on(findings)
    if not to_fix:
        return
    sheet.heading("What to fix first")
    texts = [_in_full(finding) for finding in to_fix[:_FIRST_FINDINGS]]
    more = to_fix[_FIRST_FINDINGS:]
    if not has_rest:
        texts += [first_sentence(finding.text)[0] for finding in more]
    _add_numbered(sheet, texts, start=1)
    if more and has_rest:
        sheet.line(f"{len(more)} more at the end.")


def nothing_found(detectable: Mapping[str, Detectable]) -> str:
    """Say that no fault was found, how large a one would have shown, and where none would have."""
    floor_m = [one.floor for one in detectable.values() if one.floor is not None]
    height_m = [one.height for one in detectable.values() if one.height is not None]
    if not floor_m:
        return "No fault was found, but the recording shows too little to check any anchor's place."
    said = f"{ALL_CLEAR} An anchor would have shown if it were {length(max(floor_m))} off sideways"
    if height_m:
        said += f", or {length(max(height_m))} in height"
    unchecked = [name for name, one in detectable.items() if one.floor is None]
    if unchecked:
        said += f". {listing(unchecked)} could not be checked"
    no_height = [name for name, one in detectable.items() if one.height is None]
    no_height = [name for name in no_height if name not in unchecked]
    if no_height:
        said += f". The height of {listing(no_height) if height_m else 'the anchors'} could not be"
        said += " checked"
    return f"{said}."


def add_other_findings(sheet: Sheet, findings: Sequence[Finding]) -> None:
    """Add the findings that `add_verdict` had no room for, and then the notes."""
    more = to_act_on(findings)[_FIRST_FINDINGS:]
    if more:
        sheet.heading("More findings")
        _add_numbered(sheet, [_in_full(finding) for finding in more], start=_FIRST_FINDINGS + 1)
    notes = [finding for finding in ranked(findings) if finding.level == NOTE]
    if notes:
        sheet.heading("Notes")
        sheet.table(["", ""], [["-", note.text] for note in notes], left=(0, 1))


def _add_numbered(sheet: Sheet, texts: list[str], start: int) -> None:
    rows = [[f"{number}.", text] for number, text in enumerate(texts, start)]
    sheet.table(["", ""], rows, left=(0, 1))


def _in_full(finding: Finding) -> str:
    """Say what was seen, how much it matters, and what to do."""
    first, rest = first_sentence(finding.text)
    parts = (first, finding.effect, rest or finding.action)
    return with_symptoms(" ".join(part for part in parts if part), finding)


def row_noun(run: Run) -> str:
    """Return the word for one of the things that a run's counts are of."""
    return {"ranges": "range", "differences": "blink"}.get(run.table, "row")


def seen(finding: Finding) -> str:
    """Return what was seen, which is the first sentence, unless it needs the command line."""
    sentence, _ = first_sentence(finding.text)
    # "log.csv: two anchors" becomes "Two anchors".
    sentence = re.sub(r"^\S+\.\w+: (\w)", lambda start: start[1].upper(), sentence)
    without_files = re.sub(r"\S+\.[a-z]+\b", "", sentence)  # a file's name is the user's own
    return "" if re.search(_OF_THE_COMMAND_LINE, without_files) else sentence
