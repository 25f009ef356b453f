"""Checks that the ids in a log are the ids in the anchors file."""

import re
from collections.abc import Sequence

from owrcli.context import listing
from owrcli.errors import OwrError
from owrcli.files.anchors import Anchors


def _loosely(name: str) -> str:
    """What is left of an id after a spreadsheet or a change of case."""
    return re.sub(r"(?<![0-9])0+(?=[0-9a-f])|\.0$", "", name.casefold().removeprefix("0x"))


def check_spelling(file: str, strangers: Sequence[str], heard: set[str], anchors: Anchors) -> None:
    """Refuse ids that are an anchor's but for case or leading zeros, unless both are in use."""
    silent = {_loosely(name): name for name in anchors.ids if name not in heard}
    twins = [(name, silent[_loosely(name)]) for name in strangers if _loosely(name) in silent]
    if twins:
        pairs = listing(f'"{found}" for "{known}"' for found, known in twins)
        raise OwrError(
            f"{file} spells ids differently from {anchors.file}: {pairs}. They differ only in "
            "case or leading zeros, and ids are text. Spell them alike in both files."
        )


def look_alikes(strangers: Sequence[str], known: Sequence[str]) -> str:
    """Return a sentence on ids that nearly match, or nothing."""
    loose = {_loosely(name): name for name in known}
    twins = [f'"{n}" and "{loose[_loosely(n)]}"' for n in strangers if _loosely(n) in loose]
    return f" {listing(twins)} differ only in case or leading zeros." if twins else ""
