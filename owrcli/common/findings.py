"""What a run has to tell its user, and how much each thing matters."""

import tomllib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Annotated

SERIOUS = "serious"  # results cannot be relied on
WARNING = "warning"  # the user should act
NOTE = "note"  # nothing needs doing
LEVELS = (SERIOUS, WARNING, NOTE)

# Losing this share of a recording's rows costs no accuracy that can be measured.
_HARMLESS_SHARE = 0.01


@cache
def catalogue() -> dict[str, dict[str, str]]:
    """Return each kind of finding by its code, the most harmful first."""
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

    def __post_init__(self) -> None:
        usual = {"level": WARNING} | catalogue().get(self.code, {})
        for name in usual:
            if not getattr(self, name):
                object.__setattr__(self, name, usual[name])


def ranked(findings: Iterable[Finding]) -> list[Finding]:
    """Return each finding once, sorted by level, and then with causes before their symptoms."""
    place = {code: number for number, code in enumerate(catalogue())}
    level = {name: number for number, name in enumerate(LEVELS)}
    return sorted(
        dict.fromkeys(findings),
        key=lambda one: (level.get(one.level, 0), place.get(one.code, len(place))),
    )


def to_act_on(findings: Iterable[Finding]) -> list[Finding]:
    """Return the findings that are more than notes, ranked."""
    return [one for one in ranked(findings) if one.level != NOTE]


def by_share(lost: int, total: int) -> str:
    """Return the level of a finding about rows that were lost."""
    return NOTE if lost <= _HARMLESS_SHARE * total else WARNING
