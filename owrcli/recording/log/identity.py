"""Match the ids of one file to those of another, where they are spelled differently."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from owrcli.common.arrays import Ints
from owrcli.common.reporter import Reporter
from owrcli.common.text import listing, loose_id
from owrcli.errors import OwrError
from owrcli.formats.arrow import Names, as_array

# A message shows this many respelled ids, and counts the rest.
_MOST_SHOWN = 4


def respelled(names: Sequence[str], known: Sequence[str]) -> dict[str, str]:
    """Match each name to the one known id that it is but for 0x, case, zeros or an exponent.

    An id that is also in use as the known ones spell it is another node's.
    """
    used = set(names)
    known_spellings = Counter(loose_id(name) for name in known)
    unclaimed = {
        loose_id(name): name
        for name in known
        if name not in used and known_spellings[loose_id(name)] == 1
    }
    candidates = [name for name in used - set(known) if loose_id(name) in unclaimed]
    claims = Counter(loose_id(name) for name in candidates)
    return {
        name: unclaimed[loose_id(name)]
        for name in sorted(candidates)
        if claims[loose_id(name)] == 1
    }


def report_respelled(file: str, other: str, known_as: dict[str, str], reporter: Reporter) -> None:
    """Say which ids of `file` were read as the file `other` spells them, if any were."""
    if known_as:
        pairs = listing((f'"{name}" as "{known}"' for name, known in known_as.items()), _MOST_SHOWN)
        reporter.warn("read_as", f"{file}: read {pairs}, as {other} spells them.")


class LooseNames(Names):
    """Codes under which another spelling of a known id is that id. `file` lists the known ones."""

    def __init__(self, known: Sequence[str], file: str) -> None:
        super().__init__(known)
        self._known = list(known)
        self._file = file
        self._known_as: dict[str, str] = {}  # the other spellings that have been seen
        self._seen_exactly: set[str] = set()  # the known ids that have been seen as they are

    def encode(self, column: Any) -> Ints:
        column = as_array(column)
        if not pa.types.is_dictionary(column.type):
            column = column.dictionary_encode()
        entries = column.dictionary.to_pylist()
        self._learn_spellings(entries)
        if not self._known_as:
            return super().encode(column)
        self._refuse_two_spellings()
        spelled = pa.array([self._known_as.get(name, name) for name in entries], pa.string())
        return super().encode(pa.DictionaryArray.from_arrays(column.indices, spelled))

    def report(self, file: str, reporter: Reporter) -> None:
        """Say which ids of `file` were respelled."""
        report_respelled(file, self._file, self._known_as, reporter)

    def _learn_spellings(self, names: list[str | None]) -> None:
        self._seen_exactly |= set(self._known).intersection(names)
        new = [
            name
            for name in names
            if name and name not in self._codes and name not in self._known_as
        ]
        if new:
            claimed = [*self._seen_exactly, *self._known_as.values()]
            self._known_as |= respelled([*new, *claimed], self._known)

    def _refuse_two_spellings(self) -> None:
        both = [
            f'"{name}" and "{known}"'
            for name, known in self._known_as.items()
            if known in self._seen_exactly
        ]
        if both:
            raise OwrError(
                f"The input has both {listing(both)}, which differ only in case or leading zeros. "
                "Spell each node one way, and give different nodes different ids."
            )


def look_alikes(strangers: Sequence[str], known: Sequence[str]) -> str:
    """Return a sentence on ids that nearly match, with a space before it, or nothing."""
    by_loose_id = {loose_id(name): name for name in known}
    pairs = [
        f'"{name}" and "{by_loose_id[loose_id(name)]}"'
        for name in strangers
        if loose_id(name) in by_loose_id
    ]
    return f" {listing(pairs)} differ only in case or leading zeros." if pairs else ""
