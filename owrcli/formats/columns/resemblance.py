"""Guess which table a file was meant to be, and which headers are the columns that it lacks.

Nothing is read by a guess. It only goes into a message, for the user to confirm.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from owrcli.formats.columns.layout import Layout, TableRequest, lay_out
from owrcli.formats.columns.naming import UNUSED, normalise
from owrcli.formats.options import Reading
from owrcli.formats.tables import FIXES, LOG

# What each column's header may have in it, the likeliest first. The columns choose in this order.
_LOOKS_LIKE = {
    "difference": [r"tdoa|diff"],
    "arrival": [r"toa|arriv"],
    "range": [r"range|rango|dist|entfernung|abstand|距离", r"(^|[_.])(d|dis)($|_)"],
    "distance": [r"range|dist|len|tape|entfernung|abstand|距离"],
    "rx_ticks": [r"tick|rx|rec.*(stamp|time|ts)", r"^stamp$"],
    "time": [
        r"time|stamp|zeit|tiempo|temps|tijd|时间",
        r"date|clock|epoch|milli|micro|elapsed|(^|_)(sec|secs|seconds|ms|t|ts|at|utc)($|_)",
    ],
    "reference": [r"ref|master", r"(id|anchor|anc)_?[a1i]$"],
    "anchor": [
        r"(id|anchor|anc)_?[b2j]$",
        r"(^|[^a-z])an[ck]|beacon|station|base|respond|receiver|基站",
        r"addr|adres|node|mac|^to$|^from$|(^|[_.])id$",
    ],
    "sender": [r"send|from|tx|source|tag"],
    "receiver": [r"receiv|^to$|dest|anchor"],
    "from": [r"from|von|start|[a1]$"],
    "to": [r"to|nach|end|[b2]$"],
    "id": [r"id|name|anc|node|nr|no$"],
    "x": [r"(^|[^a-z])x($|[^a-z])", r"^x|[^aem]x$"],
    "y": [r"(^|[^a-z])y($|[^a-z])", r"^y|[^aertc]y$"],
    "z": [r"(^|[^a-z])z($|[^a-z])", r"^z.{0,5}$|[^h]z$"],
    "tag": [r"tag|^from$|sender"],
}
# Cells that can only be times: Unix times from 2001 in any unit, dates, and times of day.
_TIME_CELL = r"[12]\d{9}(\d{3}){0,3}([.,]\d+)?|.*\d\d?:\d\d:\d\d.*"
# A file resembles a table if it scores this much.
_LEAST_SCORE = 0.4
# A guess counts for this share of a header that is known.
_GUESS_WORTH = 0.8
# Many tables have a time and ids, so the column of what was measured counts as much as this many.
_MEASURED_WORTH = 3


@dataclass(frozen=True)
class Resemblance:
    """A layout that lacks columns, and the header that each of them may be."""

    layout: Layout
    lacking: list[str]
    guesses: dict[str, str]

    @property
    def score(self) -> float:
        """How much the file is like this table, from 0 to 1."""
        spec = self.layout.spec
        needed = [name for name in spec.required if name not in ("tag", "time")]
        weights = dict.fromkeys(needed, 1) | {spec.required[-1]: _MEASURED_WORTH}
        found = 0.0
        for name, weight in weights.items():
            if name not in self.lacking:
                found += weight
            elif name in self.guesses:
                found += weight * _GUESS_WORTH
        return found / sum(weights.values())

    @property
    def is_close(self) -> bool:
        return self.score >= _LEAST_SCORE

    def options(self, wanted: TableRequest) -> str:
        """Return the options that would read the file, with HEADER for what cannot be guessed."""
        choices = dict.fromkeys(self.lacking, "HEADER") | self.guesses
        words = [wanted.column_option(name, header) for name, header in choices.items()]
        if self.needs_interval:
            words.remove(wanted.column_option("time", "HEADER"))
            words.append("--interval 0.1")
        return " ".join(words)

    @property
    def needs_interval(self) -> bool:
        return "time" in self.lacking and "time" not in self.guesses


def closest_table(
    headers: Sequence[str], wanted: TableRequest, reading: Reading, row: Sequence[str] = ()
) -> Resemblance:
    """Return the wanted table that the headers are most like. `row` may have one row's cells."""
    layouts = [lay_out(headers, spec, wanted, reading) for spec in wanted.specs]
    return max((resemblance(layout, row) for layout in layouts), key=lambda one: one.score)


def resemblance(layout: Layout, row: Sequence[str] = ()) -> Resemblance:
    """Guess at the headers of the columns that this layout lacks."""
    lacking = list(layout.missing)
    if layout.spec is FIXES and "tag" in lacking:  # with a time, they need no tag
        lacking[lacking.index("tag")] = "time"
    sought = set(lacking)
    if "x" in lacking:
        sought.add("z")
    if "tag" in layout.spec.required:
        sought.add("tag")
    if layout.spec is LOG:
        sought.add("time")

    free = free_headers(layout)
    guesses: dict[str, str] = {}
    for name in _LOOKS_LIKE:
        if name in sought and name not in layout.names:
            header = likely_header(name, free) or _by_content(name, layout, free, guesses, row)
            if header is not None:
                guesses[name] = header
                free.remove(header)
    return Resemblance(layout, lacking, guesses)


def are_numbers(cells: Sequence[str]) -> bool:
    """Whether a line's cells are mostly numbers, as no header's are."""
    return 2 * sum(cell.strip(" +-")[:1].isdigit() for cell in cells) > len(cells)


def free_headers(layout: Layout) -> list[str]:
    """Return the headers that no column has taken, or that was only taken to tell bodies apart."""
    taken = layout.column_names - {"body"} | {UNUSED}
    pairs = zip(layout.headers, layout.names, strict=True)
    return [header for header, name in pairs if name not in taken]


def likely_header(name: str, headers: Sequence[str]) -> str | None:
    """Return the header that looks most like this column's, if any does."""
    for pattern in _LOOKS_LIKE[name]:
        for header in headers:
            if re.search(pattern, normalise(header)):
                return header
    return None


def _by_content(
    name: str, layout: Layout, free: list[str], guesses: dict[str, str], row: Sequence[str]
) -> str | None:
    """Return a header whose cell is a time; or for the anchor, a range's place in its list."""
    if name == "time":
        for header, cell in zip(layout.headers, row, strict=False):
            if header in free and re.fullmatch(_TIME_CELL, cell.strip()):
                return header
    if name == "anchor":
        ranges = layout.header_of("range") if "range" in layout.names else guesses.get("range")
        if f"{ranges}.#" in free:
            return f"{ranges}.#"
    return None
