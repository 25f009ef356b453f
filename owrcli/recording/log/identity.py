"""Match the ids of one file to those of another, where they are spelled differently."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from owrcli.common.arrays import Ints
from owrcli.common.reporter import Reporter
from owrcli.common.text import listing, loose_id
from owrcli.errors import OwrError
from owrcli.formats.arrow import Names, whole


def respelled(names: Sequence[str], known: Sequence[str]) -> dict[str, str]:
    """Match each name to the one known id that it is but for 0x, case, zeros or an exponent.

    An id that is also in use as the known ones spell it is another node's.
    """
    loose, used = Counter(map(loose_id, known)), set(names)
    free = {
        loose_id(name): name for name in known if name not in used and loose[loose_id(name)] == 1
    }
    twins = [name for name in used - set(known) if loose_id(name) in free]
    rivals = Counter(map(loose_id, twins))
    return {name: free[loose_id(name)] for name in sorted(twins) if rivals[loose_id(name)] == 1}


def report_respelled(file: str, other: str, twins: dict[str, str], reporter: Reporter) -> None:
    if twins:
        pairs = listing((f'"{found}" as "{known}"' for found, known in twins.items()), 4)
        reporter.warn("read_as", f"{file}: read {pairs}, as {other} spells them.")


class LooseNames(Names):
    """Codes under which another spelling of a known id is that id."""

    def __init__(self, known: Sequence[str], file: str) -> None:
        super().__init__(known)
        self._known, self._file = list(known), file
        self._twins: dict[str, str] = {}
        self._exact: set[str] = set()

    def encode(self, column: Any) -> Ints:
        column = whole(column)
        column = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
        entries = column.dictionary.to_pylist()
        self._exact |= set(entries) & set(self._known)
        if fresh := [n for n in entries if n and n not in self._codes and n not in self._twins]:
            self._twins |= respelled([*fresh, *self._exact, *self._twins.values()], self._known)
        if not self._twins:
            return super().encode(column)
        if both := [
            f'"{n}" and "{known}"' for n, known in self._twins.items() if known in self._exact
        ]:
            raise OwrError(
                f"The input has both {listing(both)}, which differ only in case or leading zeros. "
                "Spell each node one way, and give different nodes different ids."
            )
        spelled = pa.array([self._twins.get(name, name) for name in entries], pa.string())
        return super().encode(pa.DictionaryArray.from_arrays(column.indices, spelled))

    def report(self, file: str, reporter: Reporter) -> None:
        report_respelled(file, self._file, self._twins, reporter)


def look_alikes(strangers: Sequence[str], known: Sequence[str]) -> str:
    """Return a sentence on ids that nearly match, or nothing."""
    loose = {loose_id(name): name for name in known}
    twins = [f'"{n}" and "{loose[loose_id(n)]}"' for n in strangers if loose_id(n) in loose]
    return f" {listing(twins)} differ only in case or leading zeros." if twins else ""
