"""What a run has to tell its user, and how much each thing matters."""

import re
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Annotated, Any

SERIOUS = "serious"  # results cannot be relied on
WARNING = "warning"  # the user should act
NOTE = "note"  # nothing needs doing
LEVELS = (SERIOUS, WARNING, NOTE)

# Losing this share of a recording's rows costs no accuracy that can be measured.
_HARMLESS_SHARE = 0.01
# The space after a full stop, if a capital, a command or an option follows.
_SENTENCE_END = r"(?<=[^ ]\.) (?=[A-Z]|owr |--)"


@cache
def catalogue() -> dict[str, dict[str, Any]]:
    """Return each kind of finding by its code, with causes before their symptoms."""
    return tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))


@dataclass(frozen=True)
class Finding:
    """Something the user should know. What is left empty comes from its code's usual entry."""

    code: Annotated[str, "For programs."]
    text: Annotated[str, "What was seen, and what to do with owr."]
    level: Annotated[str, "serious, warning or note."] = ""
    title: str = ""
    effect: Annotated[str, "How much it matters."] = ""
    action: Annotated[str, "What to do, in words that need no command line."] = ""

    anchors: Annotated[list[str], "The anchors that it is about."] = field(
        default_factory=list, hash=False
    )
    tags: Annotated[list[str], "The tags that it is about."] = field(
        default_factory=list, hash=False
    )
    start: Annotated[float | None, "When it began, on the clock of the rows' time (s)."] = None
    end: Annotated[float | None, "When it ended, or else when the recording did (s)."] = None
    harm: Annotated[float | None, "The RMS error that it adds to fixes unless mended (m)."] = None
    symptoms: Annotated[dict[str, str], "The text of each finding that it explains, by code."] = (
        field(default_factory=dict, hash=False)
    )

    def __post_init__(self) -> None:
        usual = {"level": WARNING} | catalogue().get(self.code, {})
        for name in ("level", "title", "effect", "action"):
            if not getattr(self, name):
                object.__setattr__(self, name, usual.get(name, ""))


def first_sentence(text: str) -> tuple[str, str]:
    """Split a finding's text into what was seen, and the rest."""
    first, *rest = re.split(_SENTENCE_END, text, maxsplit=1)
    return first, "".join(rest)


def with_symptoms(text: str, finding: Finding) -> str:
    """Add to a text what was seen of each of the finding's symptoms."""
    seen = [first_sentence(symptom)[0] for symptom in finding.symptoms.values()]
    return f"{text} It may also explain this: {' '.join(seen)}" if seen else text


def culprits(findings: Iterable[Finding], symptom: str) -> set[str]:
    """Return the anchors that are named by any of these findings which explains that symptom."""
    return {name for one in findings if _can_explain(one, symptom) for name in one.anchors}


def ranked(findings: Iterable[Finding]) -> list[Finding]:
    """Return each cause once, with its symptoms folded under it, and the most harmful first."""
    causes = in_order(dict.fromkeys(findings))
    for n in reversed(range(len(causes))):
        _fold(causes[n], causes)
    return in_order(causes)


def in_order(findings: Iterable[Finding]) -> list[Finding]:
    """Sort by level, and then as the catalogue does.

    The findings of one level whose harm was measured come together, in order of that harm.
    """
    findings = list(findings)
    place = {code: number for number, code in enumerate(catalogue())}

    def rank(one: Finding) -> tuple[int, int, float]:
        alike = [one]
        if one.harm is not None:
            alike = [it for it in findings if it.level == one.level and it.harm is not None]
        first_place = min(place.get(it.code, len(place)) for it in alike)
        return _severity(one.level), first_place, -(one.harm or 0)

    return sorted(findings, key=rank)


def _severity(level: str) -> int:
    return LEVELS.index(level) if level in LEVELS else 0


def _can_explain(cause: Finding, code: str) -> bool:
    return cause.level != NOTE and code in catalogue().get(cause.code, {}).get("explains", ())


def _fold(symptom: Finding, findings: list[Finding]) -> None:
    """Move a symptom under its first cause in the list, if the causes name all its anchors.

    The cause is then as serious as the symptom was.
    """
    if not set(symptom.anchors) <= culprits(findings, symptom.code):
        return
    for n, cause in enumerate(findings):
        shares_subject = not symptom.anchors or set(symptom.anchors) & set(cause.anchors)
        if _can_explain(cause, symptom.code) and shares_subject:
            symptoms = cause.symptoms | {symptom.code: symptom.text} | symptom.symptoms
            level = min(cause.level, symptom.level, key=_severity)
            findings[n] = replace(cause, symptoms=symptoms, level=level)
            findings.remove(symptom)
            return


def to_act_on(findings: Iterable[Finding]) -> list[Finding]:
    """Return the findings that are more than notes, ranked."""
    return [one for one in ranked(findings) if one.level != NOTE]


def by_share(lost: int, total: int) -> str:
    """Return the level of a finding about rows that were lost."""
    return NOTE if lost <= _HARMLESS_SHARE * total else WARNING
